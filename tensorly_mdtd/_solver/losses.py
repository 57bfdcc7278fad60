"""Huber's loss, the Poisson loss, and any other by reweighted least squares."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from .. import losses
from .._backend.algebra import (
    Factors,
    apply_gram,
    column_peaks,
    column_sums,
    product,
    safe_divisor,
    zero_outside,
)
from .._backend.arrays import (
    Tensor,
    epsilon,
    largest_number,
    namespace,
    ones,
    to_backend,
    to_numpy,
    zeros,
)
from .._backend.tracing import (
    is_traced,
    known_true,
    maximum,
    minimum,
    read_scalar,
    read_scalars,
    repeat,
    select,
)
from .._base.utils import cached_property
from .._data.dense import weighted_grams
from .._data.in_memory import without_zeros
from .._data.interface import Data, Rule, Terms, divergence_terms, ratio
from ..losses import Huber, Loss, Poisson
from .data_term import Blocks, DataTerm, LastBlock, Misfit, SquaredTerm
from .splitting import users_call
from .state import EventBound, Quadratic, State

# A non-negative model gets this share of the data's size, to keep off its bound.
_FLOOR = 1e-10
_MOST_HALVINGS = 20


def _slopes(loss: Loss, x: Tensor, m: Tensor, unit: float) -> Tensor:
    return loss.gradient(x, m) / unit


def _weights(loss: Loss, x: Tensor, m: Tensor, unit: float) -> Tensor:
    return abs(loss.curvature(x, m) + 0 * m)


def _newton_point(loss: Loss, x: Tensor, m: Tensor, unit: float) -> Tensor:
    return (m - loss.gradient(x, m) / safe_divisor(abs(loss.curvature(x, m)))) / unit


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
        size = safe_divisor(data.norm / data.n_observed**0.5)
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
        level = None if getattr(curvature, "ndim", 0) else read_scalar(curvature)
        return replace(term, level=level, steepness=safe_divisor(flat.spread**0.5))

    def _flat(self, size: float) -> State:
        factors = [ones((length, 1), self.context) for length in self.data.shape]
        return State(size * ones((1,), self.context), factors, factors)

    def _rule(self, function: Callable[..., Any]) -> Rule:
        return Rule(_Applied(function, self.terms.loss), (self.unit, self.floor))

    def sums(self, state: State, last: LastBlock | None = None) -> list[Tensor]:
        return self.data.sums(self._rule(_terms), state.model)

    def misfit(self, sums: list[float], state: State) -> Misfit:
        loss, error, spread, weight = sums
        mean = safe_divisor(weight / self.data.n_observed)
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
            return select(is_best, (state, loss, True), (half, lower, False))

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
        return maximum(gain, misfit.resolution * (tol > 0))


# The threshold, in standard deviations of the noise. On Gaussian noise this loses 1%
# of the precision of squared error, and the scale holds with up to 23% of outliers.
DEVIATIONS = 2.0
# The mean of min(z^2, DEVIATIONS^2) for a standard normal z.
_CLIPPED_VARIANCE = 0.9205369256
# The cutoff, as a multiple of the largest value that the data seems to need.
_FAR = 10
# With this share of cells that are not zero, the zeros hardly move the scale.
_FEW_ZEROS = 0.9


def _clipped(values: Tensor, model: Tensor, threshold: float, cutoff: float) -> Tensor:
    residuals = values - model
    inside = namespace(model).clip(residuals, -threshold, threshold)
    return model + zero_outside(inside, abs(residuals) <= cutoff)


def _huber_terms(
    values: Tensor, model: Tensor, threshold: float, cutoff: float
) -> Terms:
    """Squares inside the threshold. Outside it the count, magnitudes and squares."""
    model -= values
    sizes = abs(model)
    outer = zero_outside(sizes, beyond := sizes > threshold)
    inner, capped = sizes - outer, namespace(outer).clip(outer, None, cutoff)
    return [(inner, inner), (beyond,), (capped,), (outer, outer)]


def winsorize(
    data: Data, model: Factors, threshold: float, cutoff: float = math.inf
) -> Data:
    """The data that is a model plus its residual: clipped, or 0 past ``cutoff``."""
    return data.mapped(Rule(_clipped, (threshold, cutoff), ((0, 0),), threshold), model)


@dataclass(frozen=True)
class HuberTerm(DataTerm):
    """``r^2 / 2`` for residuals up to ``threshold``, and straight lines beyond.

    The lines end at ``cutoff``. A value that far off, such as -9999, would otherwise
    be worth a component of its own.
    """

    threshold: float = math.inf
    cutoff: float = math.inf
    # The data's own robust scale. Without it, the threshold stays as it is.
    typical: float | None = None
    # Where many cells are zero: about the lower quartile of the others' magnitudes.
    small: float = math.inf

    follows_noise: ClassVar[bool] = True

    @classmethod
    def on(cls, data: Data, unit: float, threshold: float | None) -> Self:
        if threshold is not None:
            return cls(data, threshold=threshold)
        loss = cls(data).self_scaling()
        if (loss.typical or 0) < largest_number(data.context) ** -0.35:
            raise ValueError(
                "tensor's largest values are so far above the others that its dtype "
                "cannot hold the squares of both. Set them to NaN, or convert it to "
                "float64."
            )
        return loss

    @property
    def outlier_threshold(self) -> float:
        return self.threshold

    def badness(self, misfit: Misfit) -> float:
        # Each fit has its own threshold, so their losses cannot be compared.
        return misfit.spread

    def sums(self, state: State, last: LastBlock | None = None) -> list[Tensor]:
        at_zero = (0, 1), (0, 0), (0, 0), (0, 0)
        rule = Rule(
            _huber_terms, (self.threshold, self.cutoff), at_zero, self.threshold
        )
        return self.data.sums(rule, state.model)

    def misfit(self, sums: list[float], state: State) -> Misfit:
        inner_squares, n_outer, outer_magnitudes, outer_squares = sums
        threshold = select(n_outer > 0, self.threshold, 0.0)
        clipped = n_outer * threshold**2
        loss = (inner_squares - clipped) / 2 + threshold * outer_magnitudes
        spread = inner_squares + clipped
        noise = 16 * epsilon(self.context) * (loss + spread**0.5 * self.gradient_norm)
        return Misfit(loss, inner_squares + outer_squares, spread, noise, tuple(sums))

    def blocks(self, start: State, boldness: float = 0.0) -> Blocks:
        return self.bound(start).blocks(start)

    def bound(self, state: State) -> SquaredTerm:
        """Squared error on ``M + clip(X - M)``: an upper bound, up to a constant."""
        data = winsorize(self.data, state.model, self.threshold, self.cutoff)
        return SquaredTerm(data, self.fills_gaps)

    def surrogate(self) -> DataTerm:
        return SquaredTerm(self.data, self.fills_gaps)

    def of_cells(self, values: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        threshold = self.threshold if self.threshold < math.inf else None
        return Huber(threshold).value(values, predicted)

    @cached_property
    def _n_cells(self) -> float:
        """Exact zeros are left out: where they are many, they would zero the scale."""
        return maximum(self.data.described.n_non_zero, 1)

    @property
    def gradient_norm(self) -> float:
        return (self.typical or self.threshold) * self._n_cells**0.5

    def deviation(self, misfit: Misfit, freedom: float) -> float:
        """The noise's scale, which zeros must not shrink, nor stray values swell.

        A few stray cells can be most of those that are not zero. So those alone may
        raise the scale of all the cells only as far as the data's small values.
        """
        of_all = self._scale(misfit, freedom * self.data.n_observed)
        of_others = self._scale(misfit, freedom * self._n_cells)
        return max(of_all, min(of_others, self.small))

    def _scale(self, misfit: Misfit, n_cells: float) -> float:
        """One Newton step on Huber's equation ``mean(min(r^2, c^2 s^2)) = b s^2``."""
        inner_squares, n_outer, *_ = misfit.sums
        room = _CLIPPED_VARIANCE * n_cells - DEVIATIONS**2 * n_outer
        if room <= 0:
            return self.threshold / DEVIATIONS
        return math.sqrt(inner_squares / room)

    def around(self, start: State) -> Self:
        if self.typical is None:
            return self
        peaks = product([start.weights, *map(column_peaks, start.factors)])
        largest = max(
            read_scalar(namespace(peaks).max(peaks)), DEVIATIONS * self.typical
        )
        cutoff = _FAR * largest
        return replace(self, cutoff=cutoff, threshold=min(self.threshold, cutoff))

    def adapted(self, misfit: Misfit, freedom: float) -> Self:
        if self.typical is None:
            return self
        floor = max(1e-6, 100 * epsilon(self.data.context)) * self.typical
        wanted = max(DEVIATIONS * self.deviation(misfit, freedom), floor)
        # Small refinements would keep moving the target that the fit settles on.
        return (
            replace(self, threshold=wanted) if wanted < 0.97 * self.threshold else self
        )

    def self_scaling(self) -> Self:
        """Measure the data's own scale, so that the threshold can follow the noise."""
        context = self.data.context
        nothing = [zeros((length, 1), context) for length in self.data.shape]
        zero = State(zeros((1,), context), nothing, nothing)
        if not self.data.norm:
            return replace(self, typical=1.0)
        typical = self._typical(zero)
        if self._n_cells > _FEW_ZEROS * self.data.n_observed:
            return replace(self, typical=typical)
        small, most = typical, 0.75 * self._n_cells
        while replace(self, threshold=small / 2).measure(zero).sums[1] <= most:
            small /= 2
        loss = replace(self, small=small)
        return replace(loss, typical=loss._typical(zero))

    def _typical(self, zero: State) -> float:
        loss = self
        while True:
            deviation = loss.deviation(loss.measure(zero), 1)
            if not 0 < DEVIATIONS * deviation < 0.97 * loss.threshold:
                return deviation
            loss = replace(loss, threshold=DEVIATIONS * deviation)


# Predictions are moved toward the mean count by this share.
_DOUBT = 0.01


@dataclass(frozen=True)
class PoissonTerm(DataTerm):
    """``x log(x / m) - x + m`` over the observed cells: half the Poisson deviance."""

    mean: float = 1.0  # of the counts
    event: float = 0.0  # the size of one, if there is any

    degree: ClassVar[int] = 1
    has_bold_steps: ClassVar[bool] = True
    models_rates: ClassVar[bool] = True

    @classmethod
    def on(cls, data: Data, unit: float, threshold: float | None) -> Self:
        values = data.described
        if known_true((lowest := values.minimum) < 0):
            raise ValueError(
                f'loss="poisson" needs counts, but tensor holds {lowest * unit:g}. '
                'Set markers of missing cells to NaN, or use loss="huber".'
            )
        mean = safe_divisor(values.total / data.n_observed)
        event = select(values.total > 0, values.smallest, 0.0)
        return cls(without_zeros(data), mean=mean, event=event)

    @cached_property
    def _largest_variance(self) -> float:
        """The counts' total variance under Poisson's law: one event times their sum.

        Bursts give real counts a far larger residual, and thresholds set by that
        would remove real structure. Values that are not counts have no clear event,
        and get a hundredth of their mean.
        """
        values = self.data.described
        typical = values.total / safe_divisor(values.n_non_zero)
        return maximum(self.event, typical / 100) * values.total

    def _sums(self, state: State, floor: float) -> list[Tensor]:
        rule = Rule(divergence_terms, (floor * self.mean,), ((1, 0), (0, 1), (0, 1)))
        return self.data.sums(rule, state.model)

    def sums(self, state: State, last: LastBlock | None = None) -> list[Tensor]:
        return self._sums(state, _FLOOR)

    def misfit(self, sums: list[float], state: State) -> Misfit:
        data, (loss, error, energy) = self.data, sums
        loss += _FLOOR * data.described.total  # the floor counts in the last term too
        # The gradient 1 - x / m has the variance var(x) / m^2, and a cell counts as
        # much as the model is large there.
        energy = select(energy == 0, safe_divisor(data.squared_norm), energy)
        spread = data.n_observed * minimum(error, self._largest_variance) / energy
        resolution = 16 * epsilon(data.context) * (data.described.total + abs(loss))
        return Misfit(maximum(loss, 0.0), error, spread, resolution)

    def blocks(self, start: State, boldness: float = 0.0) -> Blocks:
        data, rule = self.data, Rule(ratio, (_FLOOR * self.mean,), ((0, 0),))

        def bound(state: State, mode: int) -> EventBound:
            model = list(state.factors)
            model[mode] = model[mode] * state.weights
            pull = data.mapped_mttkrp(rule, model, mode)
            exposure = data.mask_mttkrp(state.factors, mode)
            return EventBound(model[mode], pull, exposure, self.event * boldness)

        return bound

    def surrogate(self) -> DataTerm:
        return SquaredTerm(self.data, self.fills_gaps)

    def of_cells(self, values: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        # One count where the rate is zero must not outweigh all the other cells.
        return Poisson().value(values, predicted + _DOUBT * (self.mean - predicted))

    def rules_out_data(self, state: State) -> bool:
        xp = self.context.xp
        if all(known_true(xp.all(factor > 0)) for factor in state.factors):
            return False
        # A count that rests on the floor alone gains log(10) when that is raised so.
        low, high = read_scalars([self._sums(state, n * _FLOOR)[0] for n in (1, 10)])
        return low - high > self.data.described.smallest

    @property
    def gradient_norm(self) -> float:
        return self.data.n_observed**0.5

    @property
    def model_norm(self) -> float:
        # That of the mean count everywhere: the counts' own norm is mostly noise.
        data = self.data
        return data.described.total / data.n_observed * math.sqrt(data.size)

    def deviances(
        self, misfits: Sequence[Misfit], n_parameters: np.ndarray, floor: float
    ) -> tuple[list[float], int]:
        data = self.data
        # Real counts vary more than Poisson's law says; the closest fit says how much.
        spare = np.maximum(1 - n_parameters / data.n_observed, 1 / 4)
        errors = [max(m.squared_error, 1e-10 * data.squared_norm) for m in misfits]
        dispersion = float(np.min(errors / spare)) / (data.described.total or 1) or 1
        # Where counts are rare, it is they that carry the information, not the cells.
        n_informative = max(data.described.n_non_zero, 2)
        return [2 * misfit.loss / dispersion for misfit in misfits], n_informative

    def curvature(self, state: State, mode: int) -> Tensor:
        # exposure / F, at the level sum(F^2) / sum(F) that carries the column.
        sums = product([column_sums(factor) for factor in state.factors])
        level = state.weights * column_sums(state.factors[mode] ** 2)
        return self.data.observed_share * sums / safe_divisor(level)

    def dispersion(self, misfit: Misfit) -> float:
        variance = min(misfit.squared_error, self._largest_variance)
        return variance / (self.data.described.total or 1)

    def damping_unit(self, misfit: Misfit) -> float:
        # An exponential prior on each rate, whose mean is the largest count.
        values = self.data.described
        dispersion = misfit.squared_error / safe_divisor(values.total)
        return self.data.observed_share * dispersion / safe_divisor(values.maximum)

    def negligible(self, misfit: Misfit, penalty: float, tol: float) -> float:
        # The total count stands where the squared norm does for squared error.
        total, precision = self.data.described.total, epsilon(self.data.context)
        level = maximum(2 * (misfit.loss + penalty), precision * total)
        return max(tol, 2 * precision) * (level * total) ** 0.5


# The losses with updates of their own, by the name that the ``loss`` option gives.
LOSSES: dict[str, type[DataTerm]] = {
    "squared": SquaredTerm,
    "poisson": PoissonTerm,
    "huber": HuberTerm,
}
NAMES: dict[type, str] = {
    losses.Squared: "squared",
    losses.Poisson: "poisson",
    losses.Huber: "huber",
}
