"""Any loss, by reweighted least squares. The solver shortens steps that overshoot."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from ..._backend.algebra import apply_gram, non_zero
from ..._backend.arrays import Tensor, epsilon, ones, to_backend, to_numpy
from ..._backend.tracing import choose, is_traced, larger, number, repeat
from ..._data import Data, Rule
from ..._data.grams import weighted_grams
from ..._data.passes.rules import Terms
from ...losses import Loss
from ..restriction import users_call
from ..state import State
from ..terms import Quadratic
from .interface import Blocks, DataTerm, LastBlock, Misfit
from .squared import SquaredTerm

# A non-negative model gets this share of the data's size, to keep off its bound.
_FLOOR = 1e-10
_MOST_HALVINGS = 20


def _slopes(loss: Loss, x: Tensor, m: Tensor, unit: float) -> Tensor:
    return loss.gradient(x, m) / unit


def _weights(loss: Loss, x: Tensor, m: Tensor, unit: float) -> Tensor:
    return abs(loss.curvature(x, m) + 0 * m)


def _newton_point(loss: Loss, x: Tensor, m: Tensor, unit: float) -> Tensor:
    return (m - loss.gradient(x, m) / non_zero(abs(loss.curvature(x, m)))) / unit


def _terms(loss: Loss, x: Tensor, m: Tensor, unit: float) -> Terms:
    slopes, expected = _slopes(loss, x, m, unit), getattr(loss, "mean", lambda m: m)(m)
    values, misses = loss.value(x, m) / (unit * unit), (x - expected) / unit
    return [
        (values,),
        (misses, misses),
        (slopes, slopes),
        (_weights(loss, x, m, unit),),
    ]


class _Applied:
    """One of those with its loss, which sees the data in the user's units."""

    def __init__(self, function: Callable[..., Any], loss: Loss) -> None:
        self.function, self.loss = function, loss

    def __call__(self, x: Tensor, m: Tensor, unit: float, floor: float) -> Any:
        def applied(m: Tensor) -> Any:
            return self.function(self.loss, x * unit, m, unit)

        with np.errstate(all="ignore"):  # in gaps, and in steps that will be undone
            return users_call(applied, (m + floor) * unit)

    # Compiled code is looked up by these, and a loss need not be hashable.
    def __hash__(self) -> int:
        return hash((self.function, id(self.loss)))

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, _Applied) and hash(self) == hash(other)


@dataclass(frozen=True)
class GeneralTerm(DataTerm):
    """The sum of a ``Loss`` over the observed cells."""

    terms: _Applied = field(kw_only=True)
    unit: float = 1.0
    floor: float = 0.0
    level: float | None = None  # the curvature, if it is one number for all cells
    steepness: float = 1.0  # the gradient's norm at a flat model

    is_bounded: ClassVar[bool] = False

    @classmethod
    def of(cls, loss: Loss, data: Data, unit: float) -> Self:
        """Check a loss on data that has been divided by ``unit``, and pose it."""
        size = non_zero(data.norm / data.n_observed**0.5)
        size *= getattr(loss, "lower_bound", -math.inf) == 0
        term = cls(data, terms=_Applied(_terms, loss), unit=unit, floor=_FLOOR * size)
        flat = term.measure(term._flat(size))
        if not is_traced(flat.loss) and not math.isfinite(flat.loss + flat.spread):
            raise ValueError(
                f"loss or its gradient is not finite where the model is {size * unit:g}"
                ". Is every cell in its range? If it needs a positive model, set its "
                "lower_bound to 0."
            )
        pair = ones((2,), data.context)
        curvature = users_call(loss.curvature, pair, pair)
        level = None if getattr(curvature, "ndim", 0) else number(curvature)
        return replace(term, level=level, steepness=non_zero(flat.spread**0.5))

    def _flat(self, size: float) -> State:
        factors = [ones((length, 1), self.context) for length in self.data.shape]
        return State(size * ones((1,), self.context), factors, factors)

    def _rule(self, function: Callable[..., Any]) -> Rule:
        return Rule(_Applied(function, self.terms.loss), (self.unit, self.floor))

    def sums(self, state: State, last: LastBlock | None = None) -> list[Tensor]:
        return self.data.sums(self._rule(_terms), state.model)

    def misfit(self, sums: list[float], state: State) -> Misfit:
        loss, error, spread, weight = sums
        mean = non_zero(weight / self.data.n_observed)
        size = abs(loss) + spread**0.5 * self.steepness / mean
        return Misfit(loss, error, spread, 16 * epsilon(self.context) * size, (mean,))

    def blocks(self, start: State, boldness: float = 0.0) -> Blocks:
        if (level := self.level) is not None:
            targets = self.data.mapped(self._rule(_newton_point), start.model)
            squared = SquaredTerm(targets, self.fills_gaps).blocks(start)
            return lambda *place: Quadratic(*(level * part for part in squared(*place)))

        def reweighted(state: State, mode: int) -> Quadratic:
            model, factors = state.model, state.factors
            weights = self.data.mapped(self._rule(_weights), model)
            grams = weighted_grams(lambda pairs: weights.mttkrp(pairs, mode), factors)
            slopes = self.data.mapped(self._rule(_slopes), model).mttkrp(factors, mode)
            return Quadratic(
                apply_gram(grams, factors[mode] * state.weights) - slopes, grams
            )

        return reweighted

    def surrogate(self) -> DataTerm:
        if getattr(self.terms.loss, "lower_bound", -math.inf) == 0:
            return SquaredTerm(self.data, self.fills_gaps)
        targets = self.data.mapped(self._rule(_newton_point), self._flat(0.0).model)
        return SquaredTerm(targets, self.fills_gaps)

    def rescaled(self, start: State) -> State:
        """Halve a start while that lowers the loss, as a link may magnify it."""

        def halved(now: tuple[Any, ...]) -> tuple[Any, ...]:
            state, loss, _ = now
            half = state._replace(weights=state.weights / 2)
            lower = self.measure(half).loss
            is_best = (loss <= lower) & (lower < math.inf)
            return choose(is_best, (state, loss, True), (half, lower, False))

        first = start, self.measure(start).loss, False
        return repeat(halved, first, _MOST_HALVINGS, until=lambda now: now[2])[0]

    def of_cells(self, values: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        x, m = (to_backend(array, self.context) for array in (values, predicted))
        return to_numpy(self._rule(_terms)(x, m)[0][0]).astype(float)

    @property
    def gradient_norm(self) -> float:
        return self.steepness

    def excess(self, misfit: Misfit) -> float:
        # The loss may have any offset, so this is what a Newton step would gain.
        return misfit.spread / misfit.sums[0] / 2

    def deviances(
        self, misfits: Sequence[Misfit], n_parameters: np.ndarray, floor: float
    ) -> tuple[list[float], int]:
        spare = np.maximum(1 - n_parameters / self.data.n_observed, 1 / 4)
        scale = float(np.min([self.dispersion(misfit) for misfit in misfits] / spare))
        return [2 * m.loss / (scale or 1) for m in misfits], self.data.n_observed

    def curvature(self, state: State, mode: int) -> Tensor:
        mean = self.level or self.measure(state).sums[0]
        return mean * super().curvature(state, mode)

    def dispersion(self, misfit: Misfit) -> float:
        return super().dispersion(misfit) / misfit.sums[0]

    def negligible(self, misfit: Misfit, penalty: float, tol: float) -> float:
        mean = misfit.sums[0]
        gain = super().negligible(misfit, penalty * mean, tol) / mean
        return larger(gain, misfit.resolution * (tol > 0))
