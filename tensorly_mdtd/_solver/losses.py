"""Huber's loss, the Poisson loss, and any other by reweighted least squares."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from .._backend import algebra, arrays, tracing
from .._backend.algebra import Factors, column_sums, product, safe_divisor, zero_outside
from .._backend.arrays import Tensor, epsilon, namespace
from .._backend.tracing import known_true, maximum, minimum, read_scalar, select
from .._data.dense import weighted_grams
from .._data.in_memory import without_zeros
from .._data.interface import Data, Rule, Terms, divergence_terms, ratio
from ..losses import Huber, Loss, Poisson, Squared
from .data_term import DataTerm, LastBlock, Misfit, SquaredTerm, Surrogates
from .splitting import users_call
from .state import PoissonBound, Quadratic, State

# A non-negative model gets this share of the data's size, to keep off its bound.
_FLOOR = 1e-10
# Predicted rates of held-out counts are moved toward the mean count by this share.
_SMOOTHING = 0.01
# Huber's threshold, in standard deviations of the noise. On Gaussian noise this loses
# 1% of the efficiency of squared error, and the scale holds with up to 23% of outliers.
DEVIATIONS = 2.0
# The mean of min(z^2, DEVIATIONS^2) for a standard normal z.
_CLIPPED_VARIANCE = 0.9205369256
# A threshold is lowered only below this share of itself, so that the fit can settle.
_MIN_REDUCTION = 0.97
# Huber's cutoff, as a multiple of the largest value that the data seems to need.
_CUTOFF = 10
# With this share of cells that are not zero, the zeros hardly move the scale.
_FEW_ZEROS = 0.9
_MAX_HALVINGS = 20


def _clip_residuals(x: Tensor, m: Tensor, threshold: float, cutoff: float) -> Tensor:
    residuals = x - m
    inside = namespace(m).clip(residuals, -threshold, threshold)
    return m + zero_outside(inside, abs(residuals) <= cutoff)


def _huber_terms(x: Tensor, m: Tensor, threshold: float, cutoff: float) -> Terms:
    """Squares inside the threshold. Outside it the count, magnitudes and squares."""
    m -= x
    sizes = abs(m)
    outer = zero_outside(sizes, beyond := sizes > threshold)
    inner, capped = sizes - outer, namespace(outer).clip(outer, None, cutoff)
    return [(inner, inner), (beyond,), (capped,), (outer, outer)]


def winsorize(
    data: Data, model: Factors, threshold: float, cutoff: float = math.inf
) -> Data:
    """The data that is a model plus its residual: clipped, or 0 past ``cutoff``."""
    rule = Rule(_clip_residuals, (threshold, cutoff), ((0, 0),), threshold)
    return data.mapped(rule, model)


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
    quartile: float = math.inf

    follows_noise: ClassVar[bool] = True

    @classmethod
    def on(cls, data: Data, unit: float, threshold: float | None) -> Self:
        if threshold is not None:
            return cls(data, threshold=threshold)
        loss = cls(data).self_scaling()
        if (loss.typical or 0) < arrays.largest_number(data.context) ** -0.35:
            raise ValueError(
                "tensor's largest values are so far above the others that its dtype "
                "cannot hold the squares of both. Set them to NaN, or convert it to "
                "float64."
            )
        return loss

    def majorizer(self, state: State) -> SquaredTerm:
        """Squared error on ``M + clip(X - M)``: an upper bound, up to a constant."""
        data = winsorize(self.data, state.model, self.threshold, self.cutoff)
        return SquaredTerm(data, self.fills_gaps)

    def surrogates(self, start: State, nonmonotone: float = 0.0) -> Surrogates:
        return self.majorizer(start).surrogates(start)

    def sums(self, state: State, last: LastBlock | None = None) -> list[Tensor]:
        limits, at_zero = (self.threshold, self.cutoff), ((0, 1), *[(0, 0)] * 3)
        rule = Rule(_huber_terms, limits, at_zero, self.threshold)
        return self.data.sums(rule, state.model)

    def misfit(self, sums: list[float], state: State) -> Misfit:
        inner_squares, n_outer, outer_magnitudes, outer_squares = sums
        threshold = select(n_outer > 0, self.threshold, 0.0)
        clipped = n_outer * threshold**2
        loss = (inner_squares - clipped) / 2 + threshold * outer_magnitudes
        spread = inner_squares + clipped
        noise = 16 * epsilon(self.context) * (loss + spread**0.5 * self.gradient_norm)
        return Misfit(loss, inner_squares + outer_squares, spread, noise, tuple(sums))

    def of_cells(self, values: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        threshold = self.threshold if self.threshold < math.inf else None
        return Huber(threshold).value(values, predicted)

    def for_start(self, start: State) -> Self:
        if self.typical is None:
            return self
        peaks = product([start.weights, *map(algebra.column_peaks, start.factors)])
        peak = read_scalar(namespace(peaks).max(peaks))
        cutoff = _CUTOFF * max(peak, DEVIATIONS * self.typical)
        return replace(self, cutoff=cutoff, threshold=min(self.threshold, cutoff))

    def adapt(self, misfit: Misfit, dof_share: float) -> Self:
        if self.typical is None:
            return self
        floor = max(1e-6, 100 * epsilon(self.context)) * self.typical
        wanted = max(DEVIATIONS * self._noise_scale(misfit, dof_share), floor)
        is_lower = wanted < _MIN_REDUCTION * self.threshold
        return replace(self, threshold=wanted) if is_lower else self

    @property
    def gradient_norm(self) -> float:
        return (self.typical or self.threshold) * self._n_non_zero**0.5

    @property
    def outlier_threshold(self) -> float:
        return self.threshold

    def badness(self, misfit: Misfit) -> float:
        # Each fit has its own threshold, so their losses cannot be compared.
        return misfit.spread

    @property
    def _n_non_zero(self) -> float:
        return maximum(self.data.described.n_non_zero, 1)

    def _noise_scale(self, misfit: Misfit, dof_share: float) -> float:
        """One Newton step on Huber's equation ``mean(min(r^2, c^2 s^2)) = b s^2``.

        Many exact zeros would shrink the scale, so it is also taken without them. But
        the other cells may be mostly outliers, and raise it only to their quartile.
        """
        (inner_squares, n_outer, *_), scales = misfit.sums, []
        for n_cells in (self.data.n_observed, self._n_non_zero):
            room = _CLIPPED_VARIANCE * (dof_share * n_cells) - DEVIATIONS**2 * n_outer
            current = self.threshold / DEVIATIONS
            scales.append(math.sqrt(inner_squares / room) if room > 0 else current)
        return max(scales[0], min(scales[1], self.quartile))

    def self_scaling(self) -> Self:
        """Measure the data's own scale, so that the threshold can follow the noise."""
        if not self.data.norm:
            return replace(self, typical=1.0)
        zero, typical = self.constant_model(0.0), self._data_scale()
        if self._n_non_zero > _FEW_ZEROS * self.data.n_observed:
            return replace(self, typical=typical)
        quartile, most = typical, 0.75 * self._n_non_zero
        while replace(self, threshold=quartile / 2).measure(zero).sums[1] <= most:
            quartile /= 2
        loss = replace(self, quartile=quartile)
        return replace(loss, typical=loss._data_scale())

    def _data_scale(self) -> float:
        """Solve Huber's equation for a model of zeros."""
        loss, zero = self, self.constant_model(0.0)
        while True:
            scale = loss._noise_scale(loss.measure(zero), 1)
            if not 0 < DEVIATIONS * scale < _MIN_REDUCTION * loss.threshold:
                return scale
            loss = replace(loss, threshold=DEVIATIONS * scale)


@dataclass(frozen=True)
class PoissonTerm(DataTerm):
    """``x log(x / m) - x + m`` over the observed cells: half the Poisson deviance."""

    mean: float = 1.0  # of the counts
    one_count: float = 0.0  # the smallest that is not zero, if there is any

    degree: ClassVar[int] = 1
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
        one_count = select(values.total > 0, values.smallest, 0.0)
        return cls(without_zeros(data), mean=mean, one_count=one_count)

    def surrogates(self, start: State, nonmonotone: float = 0.0) -> Surrogates:
        data, rule = self.data, Rule(ratio, (_FLOOR * self.mean,), ((0, 0),))
        one_count = self.one_count * nonmonotone

        def majorizer(state: State, mode: int) -> PoissonBound:
            model = list(state.factors)
            model[mode] = model[mode] * state.weights
            ratios = data.mapped_mttkrp(rule, model, mode)
            exposure = data.mask_mttkrp(state.factors, mode)
            return PoissonBound(model[mode], ratios, exposure, one_count)

        return majorizer

    def sums(self, state: State, last: LastBlock | None = None) -> list[Tensor]:
        rule = Rule(divergence_terms, (_FLOOR * self.mean,), ((1, 0), (0, 1), (0, 1)))
        return self.data.sums(rule, state.model)

    def misfit(self, sums: list[float], state: State) -> Misfit:
        data, (loss, error, energy) = self.data, sums
        loss += _FLOOR * data.described.total  # the floor counts in the last term too
        # The gradient 1 - x / m has the variance var(x) / m^2, and a cell counts as
        # much as the model is large there.
        energy = select(energy == 0, safe_divisor(data.squared_norm), energy)
        spread = data.n_observed * self._variance(error) / energy
        resolution = 16 * epsilon(data.context) * (data.described.total + abs(loss))
        return Misfit(maximum(loss, 0.0), error, spread, resolution)

    def _variance(self, squared_error: float) -> float:
        """The counts' total variance, up to Poisson's: one count times their sum.

        Bursts give real counts a far larger residual, and thresholds set by that
        would remove real structure. Values that are not counts have no clear unit,
        and get a hundredth of their mean.
        """
        values = self.data.described
        mean = values.total / safe_divisor(values.n_non_zero)
        unit = maximum(self.one_count, mean / 100)
        return minimum(squared_error, unit * values.total)

    def of_cells(self, values: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        # One count where the rate is zero must not outweigh all the other cells.
        return Poisson().value(values, predicted + _SMOOTHING * (self.mean - predicted))

    def has_zero_likelihood(self, state: State) -> bool:
        """Whether a model gives some count a rate of zero."""
        if all(known_true(self.context.xp.all(f > 0)) for f in state.factors):
            return False
        # A count that rests on the floor alone gains log(10) when that is raised so.
        terms = self, replace(self, mean=10 * self.mean)
        low, high = tracing.read_scalars([term.sums(state)[0] for term in terms])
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
        # Real counts are overdispersed; the closest fit says by how much.
        values, least = self.data.described, 1e-10 * self.data.squared_norm
        fits = zip(misfits, n_parameters, strict=True)
        variance = min(max(m.squared_error, least) / self.dof_share(n) for m, n in fits)
        dispersion = float(variance) / (values.total or 1) or 1
        # Where counts are rare, it is they that carry the information, not the cells.
        return [2 * m.loss / dispersion for m in misfits], max(values.n_non_zero, 2)

    def curvature(self, state: State, mode: int) -> Tensor:
        # exposure / F, at the level sum(F^2) / sum(F) that carries the column.
        sums = product([column_sums(factor) for factor in state.factors])
        level = state.weights * column_sums(state.factors[mode] ** 2)
        return self.data.observed_share * sums / safe_divisor(level)

    def dispersion(self, misfit: Misfit) -> float:
        return self._variance(misfit.squared_error) / (self.data.described.total or 1)

    def ridge_unit(self, misfit: Misfit) -> float:
        # An exponential prior on each rate, whose mean is the largest count.
        values = self.data.described
        dispersion = misfit.squared_error / safe_divisor(values.total)
        return self.data.observed_share * dispersion / safe_divisor(values.maximum)

    def tolerance(self, misfit: Misfit, penalty: float, tol: float) -> float:
        # The total count stands where the squared norm does for squared error.
        total, precision = self.data.described.total, epsilon(self.context)
        level = maximum(2 * (misfit.loss + penalty), precision * total)
        return max(tol, 2 * precision) * (level * total) ** 0.5


def _gradients(loss: Loss, x: Tensor, m: Tensor, unit: float) -> Tensor:
    return loss.gradient(x, m) / unit


def _curvatures(loss: Loss, x: Tensor, m: Tensor, unit: float) -> Tensor:
    return abs(loss.curvature(x, m) + 0 * m)


def _working_response(loss: Loss, x: Tensor, m: Tensor, unit: float) -> Tensor:
    """Where a Newton step takes each cell of the model."""
    return (m - loss.gradient(x, m) / safe_divisor(abs(loss.curvature(x, m)))) / unit


def _general_terms(loss: Loss, x: Tensor, m: Tensor, unit: float) -> Terms:
    """The loss, the squared error, the squared gradient and the curvature."""
    slopes, weights = _gradients(loss, x, m, unit), _curvatures(loss, x, m, unit)
    errors = (x - getattr(loss, "mean", lambda m: m)(m)) / unit
    values = loss.value(x, m) / (unit * unit)
    return [(values,), (errors, errors), (slopes, slopes), (weights,)]


class _CellFunction:
    """One of those with its loss, which sees the data in the user's units."""

    def __init__(self, function: Callable[..., Any], loss: Loss) -> None:
        self.function, self.loss = function, loss

    def __call__(self, x: Tensor, m: Tensor, unit: float, floor: float) -> Any:
        function, loss = self.function, self.loss
        with np.errstate(all="ignore"):  # in gaps, and in steps that will be undone
            m = (m + floor) * unit
            return users_call(lambda m: function(loss, x * unit, m, unit), m)

    # Compiled code is looked up by these, and a loss need not be hashable.
    def __hash__(self) -> int:
        return hash((self.function, id(self.loss)))

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, _CellFunction) and hash(self) == hash(other)


@dataclass(frozen=True)
class GeneralTerm(DataTerm):
    """The sum of a ``Loss`` over the observed cells.

    Its misfit's ``sums`` hold the mean curvature.
    """

    terms: _CellFunction = field(kw_only=True)
    unit: float = 1.0
    floor: float = 0.0
    fixed_curvature: float | None = None  # if it is one number for all cells
    initial_gradient: float = 1.0  # its norm at a constant model

    majorizes: ClassVar[bool] = False

    @classmethod
    def of(cls, loss: Loss, data: Data, unit: float) -> Self:
        """Check a loss on data that has been divided by ``unit``, and build a term."""
        size = safe_divisor(data.norm / data.n_observed**0.5)
        size *= getattr(loss, "lower_bound", -math.inf) == 0
        terms = _CellFunction(_general_terms, loss)
        term = cls(data, terms=terms, unit=unit, floor=_FLOOR * size)
        value, _, spread, *_ = term.measure(term.constant_model(size))
        if not tracing.is_traced(value) and not math.isfinite(value + spread):
            raise ValueError(
                f"loss or its gradient is not finite where the model is {size * unit:g}"
                ". Is every cell in its range? If it needs a positive model, set its "
                "lower_bound to 0."
            )
        pair = arrays.ones((2,), data.context)
        curvature = users_call(loss.curvature, pair, pair)
        fixed = None if getattr(curvature, "ndim", 0) else read_scalar(curvature)
        norm = safe_divisor(spread**0.5)
        return replace(term, fixed_curvature=fixed, initial_gradient=norm)

    def _rule(self, function: Callable[..., Any]) -> Rule:
        return Rule(_CellFunction(function, self.terms.loss), (self.unit, self.floor))

    def _newton_step(self, state: State) -> SquaredTerm:
        """Squared error on the working response."""
        response = self.data.mapped(self._rule(_working_response), state.model)
        return SquaredTerm(response, self.fills_gaps)

    def surrogates(self, start: State, nonmonotone: float = 0.0) -> Surrogates:
        if (scale := self.fixed_curvature) is not None:
            squared = self._newton_step(start).surrogates(start)
            return lambda *block: Quadratic(*(scale * x for x in squared(*block)))

        def reweight(state: State, mode: int) -> Quadratic:
            data, model, factors = self.data, state.model, state.factors
            weights = data.mapped(self._rule(_curvatures), model)
            grams = weighted_grams(lambda pairs: weights.mttkrp(pairs, mode), factors)
            gradient = data.mapped(self._rule(_gradients), model).mttkrp(factors, mode)
            current = algebra.apply_gram(grams, factors[mode] * state.weights)
            return Quadratic(current - gradient, grams)

        return reweight

    def sums(self, state: State, last: LastBlock | None = None) -> list[Tensor]:
        return self.data.sums(self._rule(_general_terms), state.model)

    def misfit(self, sums: list[float], state: State) -> Misfit:
        loss, error, spread, curvature = sums
        mean = safe_divisor(curvature / self.data.n_observed)
        size = abs(loss) + spread**0.5 * self.initial_gradient / mean
        return Misfit(loss, error, spread, 16 * epsilon(self.context) * size, (mean,))

    def of_cells(self, values: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        x, m = (arrays.to_backend(array, self.context) for array in (values, predicted))
        return arrays.to_numpy(self._rule(_general_terms)(x, m)[0][0]).astype(float)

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
        return self.initial_gradient

    def excess(self, misfit: Misfit) -> float:
        # The loss may have any offset, so this is what a Newton step would gain.
        return misfit.spread / misfit.sums[0] / 2

    def deviances(
        self, misfits: Sequence[Misfit], n_parameters: np.ndarray, floor: float
    ) -> tuple[list[float], int]:
        fits = zip(misfits, n_parameters, strict=True)
        scale = float(min(self.dispersion(m) / self.dof_share(n) for m, n in fits))
        return [2 * m.loss / (scale or 1) for m in misfits], self.data.n_observed

    def curvature(self, state: State, mode: int) -> Tensor:
        mean = self.fixed_curvature or self.measure(state).sums[0]
        return mean * super().curvature(state, mode)

    def dispersion(self, misfit: Misfit) -> float:
        return super().dispersion(misfit) / misfit.sums[0]

    def tolerance(self, misfit: Misfit, penalty: float, tol: float) -> float:
        mean = misfit.sums[0]
        decrease = super().tolerance(misfit, penalty * mean, tol) / mean
        return maximum(decrease, misfit.resolution * (tol > 0))


# The losses with updates of their own, by the name that the ``loss`` option gives.
LOSSES: dict[str, type[DataTerm]] = {
    "squared": SquaredTerm,
    "poisson": PoissonTerm,
    "huber": HuberTerm,
}
NAMES: dict[type, str] = {Squared: "squared", Poisson: "poisson", Huber: "huber"}
