"""Any loss by iteratively reweighted least squares, and the likelihoods that use it."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from .._backend import arrays, tracing
from .._backend.algebra import safe_divisor
from .._backend.arrays import Tensor, epsilon, namespace
from .._backend.tracing import maximum, read_scalar, select
from .._data.interface import Data, Rule, Terms, weighted_grams
from ..losses import BY_NAME, Loss
from .data_term import DataTerm, LastBlock, Misfit, SquaredTerm, Surrogates
from .splitting import call_on_backend
from .state import Quadratic, State

# A non-negative model gets this share of the data's size, to keep off its bound.
FLOOR = 1e-10
_MAX_HALVINGS = 20
# A dispersion is changed only by more than this share, so that the fit can settle.
_MIN_CHANGE = 0.02


def _curvatures(loss: Loss, x: Tensor, m: Tensor, unit: float) -> Tensor:
    return abs(loss.curvature(x, m) + 0 * m)


def _weighted_response(loss: Loss, x: Tensor, m: Tensor, unit: float) -> Tensor:
    """The working response, times the curvature."""
    return (_curvatures(loss, x, m, unit) * m - loss.gradient(x, m)) / unit


def _working_response(loss: Loss, x: Tensor, m: Tensor, unit: float) -> Tensor:
    """Where a Newton step takes each cell of the model."""
    return (m - loss.gradient(x, m) / safe_divisor(abs(loss.curvature(x, m)))) / unit


def _general_terms(loss: Loss, x: Tensor, m: Tensor, unit: float) -> Terms:
    """The loss, the squared error and gradient, the curvature, and Pearson's sum."""
    slopes, weights = loss.gradient(x, m) / unit, _curvatures(loss, x, m, unit)
    errors = (x - getattr(loss, "mean", lambda m: m)(m)) / unit
    values, steps = loss.value(x, m) / (unit * unit), slopes / safe_divisor(weights)
    return [(values,), (errors, errors), (slopes, slopes), (weights,), (slopes, steps)]


class _CellFunction:
    """One of those with its loss, which sees the data in the user's units."""

    def __init__(self, function: Callable[..., Any], loss: Loss) -> None:
        self.function, self.loss = function, loss

    def __call__(
        self, x: Tensor, m: Tensor, unit: float, floor: float, *fields: float
    ) -> Any:
        # Fields come as numbers, so that a new dispersion needs no new compilation.
        loss = self.loss
        if fields:
            vars(loss := copy.copy(loss)).update(
                zip(vars(self.loss), fields, strict=True)
            )
        with np.errstate(all="ignore"):  # in gaps, and in steps that will be undone
            m = m + floor
            return call_on_backend(
                lambda m: self.function(loss, x * unit, m * unit, unit), m
            )

    # Compiled code is looked up by these, and a loss need not be hashable.
    def __hash__(self) -> int:
        return hash((self.function, id(self.loss)))

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, _CellFunction) and hash(self) == hash(other)


@dataclass(frozen=True)
class GeneralTerm(DataTerm):
    """The sum of a ``Loss`` over the observed cells.

    Its misfit's ``sums`` begin with the mean curvature, and Pearson's statistic: the
    sum of each squared gradient over its curvature.
    """

    terms: _CellFunction = field(kw_only=True)
    unit: float = 1.0
    floor: float = 0.0
    fields: tuple[float, ...] = ()  # of the loss, where a fit may change them
    fixed_curvature: float | None = None  # if it is one number for all cells
    initial: Misfit | None = None  # of a constant model

    majorizes: ClassVar[bool] = False
    has_scale: ClassVar[bool] = False

    @classmethod
    def of(cls, loss: Loss, data: Data, unit: float, *fields: float) -> Self:
        """Check a loss on data that has been divided by ``unit``, and build a term."""
        size = safe_divisor(data.norm / (data.n_observed * data.mean_weight) ** 0.5)
        size *= getattr(loss, "lower_bound", -math.inf) == 0
        terms = _CellFunction(cls._terms, loss)
        term = cls(data, terms=terms, unit=unit, floor=FLOOR * size, fields=fields)
        initial = term.measure(term.constant_model(size))
        if not (
            tracing.is_traced(total := initial.loss + initial.spread)
            or math.isfinite(total)
        ):
            raise ValueError(
                f"loss or its gradient is not finite where the model is {size * unit:g}"
                ". Is every cell in its range? If it needs a positive model, set its "
                "lower_bound to 0."
            )
        pair = arrays.ones((2,), data.context)
        curvature = call_on_backend(loss.curvature, pair, pair)
        fixed = None if getattr(curvature, "ndim", 0) else read_scalar(curvature)
        return replace(term, fixed_curvature=fixed, initial=initial)

    _terms = staticmethod(_general_terms)

    def _rule(self, function: Callable[..., Any]) -> Rule:
        numbers = self.unit, self.floor, *self.fields
        return Rule(_CellFunction(function, self.terms.loss), numbers)

    def _newton_step(self, state: State) -> SquaredTerm:
        """Squared error on the working response."""
        response = self.data.map(self._rule(_working_response), state.model)
        return SquaredTerm(response, self.fills_gaps)

    def surrogates(self, start: State, nonmonotone: float = 0.0) -> Surrogates:
        if (scale := self.fixed_curvature) is not None:
            squared = self._newton_step(start).surrogates(start)
            return lambda *block: Quadratic(*(scale * x for x in squared(*block)))
        # One quadratic model serves a sweep, so that its modes share their passes.
        weights = self.data.map(self._rule(_curvatures), start.model)
        response = self.data.map(self._rule(_weighted_response), start.model)
        known: dict = {}

        def surrogate(state: State, mode: int) -> Quadratic:
            grams = weighted_grams(
                lambda p: weights.mttkrp(p, mode), state.factors, known
            )
            return Quadratic(response.mttkrp(state.factors, mode), grams)

        return surrogate

    def sums(self, state: State, last: LastBlock | None = None) -> list[Tensor]:
        return self.data.sums(self._rule(self.terms.function), state.model)

    def misfit(self, sums: list[float], state: State) -> Misfit:
        loss, error, spread, curvature, *others = sums
        mean = safe_divisor(curvature / self.data.n_observed / self.data.mean_weight)
        initial = self.initial.sums[1] if self.initial else others[0]
        resolution = 16 * epsilon(self.context) * (abs(loss) + initial)
        return Misfit(loss, error, spread, resolution, (mean, *others))

    def cell_losses(self, values: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        x, m = (arrays.to_backend(array, self.context) for array in (values, predicted))
        return arrays.to_numpy(self._rule(_general_terms)(x, m)[0][0]).astype(float)

    def working_data(self, state: State) -> Data:
        gain = 1 / self.measure(state).sums[0]
        return add_residuals(self.terms.loss, self.data, state.model, gain)

    def least_squares(self) -> DataTerm:
        if getattr(self.terms.loss, "lower_bound", -math.inf) == 0:
            return super().least_squares()
        return self._newton_step(self.constant_model(0.0))

    def rescale(self, start: State) -> State:
        """Halve a start while that lowers the loss, as a link may magnify it."""

        def halve(now: tuple[Any, ...]) -> tuple[Any, ...]:
            state, loss, _ = now
            half = state._replace(weights=state.weights / 2)
            lower = self.measure(half).loss
            is_best = (loss <= lower) & (lower < math.inf)
            return select(is_best, (state, loss, True), (half, lower, False))

        first = start, self.measure(start).loss, False
        return tracing.repeat(halve, first, _MAX_HALVINGS, until=lambda now: now[2])[0]

    @property
    def gradient_norm(self) -> float:
        assert self.initial is not None
        return safe_divisor(self.initial.spread**0.5)

    def excess_loss(self, misfit: Misfit) -> float:
        # The loss may have any offset, so this is what a Newton step would gain.
        return misfit.sums[1] / 2

    def deviances(
        self, misfits: Sequence[Misfit], n_parameters: np.ndarray, floor: float
    ) -> tuple[list[float], int]:
        fits = zip(misfits, n_parameters, strict=True)
        scale = float(min(self.dispersion(m) / self.dof_share(n) for m, n in fits))
        return [
            2 * self.ranking_loss(m) / (scale or 1) for m in misfits
        ], self.data.n_observed

    def curvature(self, state: State, mode: int) -> Tensor:
        if self.fixed_curvature is not None:
            return self.fixed_curvature * super().curvature(state, mode)
        weights = self.data.map(self._rule(_curvatures), state.model)
        rows = weights.mttkrp([factor * factor for factor in state.factors], mode)
        return namespace(rows).mean(rows, axis=0)

    def dispersion(self, misfit: Misfit) -> float:
        return misfit.sums[1] / self.data.n_observed

    def tolerance(self, misfit: Misfit, penalty: float, tol: float) -> float:
        # Pearson's statistic stands where the squared error does for least squares.
        assert self.initial is not None
        level = abs(self.initial.sums[1] * (misfit.sums[1] + 2 * penalty)) ** 0.5
        return maximum(tol * level, misfit.resolution)


class BernoulliTerm(GeneralTerm):
    """The log loss of zeros and ones, for a model of log-odds."""

    is_separable: ClassVar[bool] = True
    has_scale: ClassVar[bool] = True

    @classmethod
    def on(cls, data: Data, unit: float, parameter: float | None) -> Self:
        return cls.of(BY_NAME["bernoulli"], data, unit)

    @property
    def model_peak(self) -> float:
        # No data can tell odds beyond its own number of cells from certainty.
        count = self.data.n_observed + 1.0
        return read_scalar(namespace(count).log(count))

    @property
    def model_norm(self) -> float:
        return self.model_peak * math.sqrt(self.data.size)

    def dispersion(self, misfit: Misfit) -> float:
        return self.data.mean_weight


class GammaTerm(GeneralTerm):
    """Half the gamma deviance, which is the same in any unit."""

    degree: ClassVar[int] = 0
    has_scale: ClassVar[bool] = True

    @classmethod
    def on(cls, data: Data, unit: float, parameter: float | None) -> Self:
        return cls.of(BY_NAME["gamma"], data, 1.0)

    def parameters(self, misfit: Misfit, dof_share: float, unit: float) -> dict:
        return {
            "dispersion": self.dispersion(misfit) / self.data.mean_weight / dof_share
        }


def _count_terms(loss: Any, x: Tensor, m: Tensor, unit: float) -> Terms:
    """Also the two sides of the moment equation, and the likelihood's own term.

    The first two weigh ``(x - m)^2 = m + dispersion m^2`` by its inverse variance.
    """
    shrink = 1 / (1 + loss.dispersion * m)
    errors, means = (x - m) * shrink, m * shrink
    constant = namespace(m).log1p(loss.dispersion * x) / (2 * unit * unit)
    moments = [(errors, errors), (means, shrink), (means, means), (constant,)]
    return [*_general_terms(loss, x, m, unit), *moments]


@dataclass(frozen=True)
class NegativeBinomialTerm(GeneralTerm):
    """Half the negative binomial deviance, with a dispersion that follows the noise."""

    is_held: bool = False

    has_scale: ClassVar[bool] = True
    follows_noise: ClassVar[bool] = True

    _terms = staticmethod(_count_terms)

    @classmethod
    def on(cls, data: Data, unit: float, parameter: float | None) -> Self:
        first = 1.0 if parameter is None else parameter
        term = cls.of(BY_NAME["negative_binomial"], data, unit, first)
        return replace(term, is_held=parameter is not None)

    def parameters(self, misfit: Misfit, dof_share: float, unit: float) -> dict:
        return {"dispersion": self.fields[0]}

    def adapt(self, misfit: Misfit, dof_share: float) -> Self:
        if self.is_held:
            return self
        squares, means, energy = misfit.sums[2:5]
        wanted = max((squares / dof_share - means) / safe_divisor(energy), 0.0)
        is_settled = math.isclose(
            wanted, self.fields[0], rel_tol=_MIN_CHANGE, abs_tol=1e-6
        )
        return self if is_settled else replace(self, fields=(wanted,))

    def ranking_loss(self, misfit: Misfit) -> float:
        # Nelder and Pregibon's quasi-likelihood, which compares across dispersions.
        return misfit.loss + misfit.sums[5]


def has_link(loss: Loss) -> bool:
    """Whether a loss's model is on another scale than the data."""
    return getattr(type(loss), "mean", Loss.mean) is not Loss.mean


def add_residuals(
    loss: Loss, data: Data, model: list[Tensor], gain: float = 1.0
) -> Data:
    """The data that differs from a model by its residuals, across any link."""
    if not has_link(loss):
        return data
    return data.map(
        Rule(lambda x, m: m + gain * (x - call_on_backend(loss.mean, m))), model
    )
