"""Huber's loss and the Poisson loss, each lowered by a majorizer of its own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from .._backend import algebra, arrays, tracing
from .._backend.algebra import Factors, column_sums, product, safe_divisor, zero_outside
from .._backend.arrays import Tensor, epsilon, namespace
from .._backend.tracing import known_true, maximum, minimum, read_scalar, select
from .._data.interface import Data, Rule, Terms, divergence_terms, ratio
from .._data.opening import without_zeros
from ..losses import Huber, Poisson
from .data_term import DataTerm, LastBlock, Misfit, SquaredTerm, Surrogates
from .irls import FLOOR, BernoulliTerm, GammaTerm, NegativeBinomialTerm
from .state import PoissonBound, State

# Predicted rates of held-out counts are moved toward the mean count by this share.
_SMOOTHING = 0.01
# Huber's threshold, in standard deviations of the noise. On Gaussian noise this loses
# 1% of the efficiency of squared error, and the scale holds with up to 23% of outliers.
HUBER_DEVIATIONS = 2.0
# The mean of min(z^2, DEVIATIONS^2) for a standard normal z.
_CLIPPED_VARIANCE = 0.9205369256
# A threshold is lowered only below this share of itself, so that the fit can settle.
_MIN_REDUCTION = 0.97
# Huber's cutoff, as a multiple of the largest value that the data seems to need.
_CUTOFF = 10
# With this share of cells that are not zero, the zeros hardly move the scale.
_FEW_ZEROS = 0.9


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
    return data.map(rule, model)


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
    def on(cls, data: Data, unit: float, parameter: float | None) -> Self:
        if parameter is not None:
            return cls(data, threshold=parameter / unit)
        loss = replace(cls(data.unweighted).self_scaling(), data=data)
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

    def working_data(self, state: State) -> Data:
        return self.majorizer(state).data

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

    def cell_losses(self, values: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        threshold = self.threshold if self.threshold < math.inf else None
        return Huber(threshold).value(values, predicted)

    def for_start(self, start: State) -> Self:
        if self.typical is None:
            return self
        peaks = product([start.weights, *map(algebra.column_peaks, start.factors)])
        peak = read_scalar(namespace(peaks).max(peaks))
        cutoff = _CUTOFF * max(peak, HUBER_DEVIATIONS * self.typical)
        return replace(self, cutoff=cutoff, threshold=min(self.threshold, cutoff))

    def adapt(self, misfit: Misfit, dof_share: float) -> Self:
        if self.typical is None:
            return self
        floor = max(1e-6, 100 * epsilon(self.context)) * self.typical
        wanted = max(HUBER_DEVIATIONS * self._noise_scale(misfit, dof_share), floor)
        is_lower = wanted < _MIN_REDUCTION * self.threshold
        return replace(self, threshold=wanted) if is_lower else self

    @property
    def gradient_norm(self) -> float:
        count = self._n_non_zero * self.data.mean_weight
        return (self.typical or self.threshold) * count**0.5

    def parameters(self, misfit: Misfit, dof_share: float, unit: float) -> dict:
        return {"huber_threshold": self.threshold * unit}

    def ranking_loss(self, misfit: Misfit) -> float:
        # Each fit has its own threshold, so their losses cannot be compared.
        return misfit.spread

    @property
    def _n_non_zero(self) -> float:
        return maximum(self.data.summary.n_non_zero, 1)

    def _noise_scale(self, misfit: Misfit, dof_share: float) -> float:
        """One Newton step on Huber's equation ``mean(min(r^2, c^2 s^2)) = b s^2``.

        Many exact zeros would shrink the scale, so it is also taken without them. But
        the other cells may be mostly outliers, and raise it only to their quartile.
        """
        (inner_squares, n_outer, *_), scales = misfit.sums, []
        for n_cells in (self.data.n_observed, self._n_non_zero):
            room = _CLIPPED_VARIANCE * (dof_share * n_cells * self.data.mean_weight)
            room -= HUBER_DEVIATIONS**2 * n_outer
            current = self.threshold / HUBER_DEVIATIONS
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
            if not 0 < HUBER_DEVIATIONS * scale < _MIN_REDUCTION * loss.threshold:
                return scale
            loss = replace(loss, threshold=HUBER_DEVIATIONS * scale)


@dataclass(frozen=True)
class PoissonTerm(DataTerm):
    """``x log(x / m) - x + m`` over the observed cells: half the Poisson deviance."""

    mean: float = 1.0  # of the counts
    one_count: float = 0.0  # the smallest that is not zero, if there is any

    degree: ClassVar[int] = 1
    models_rates: ClassVar[bool] = True

    @classmethod
    def on(cls, data: Data, unit: float, parameter: float | None) -> Self:
        values = data.summary
        mean = safe_divisor(values.total / data.n_observed / data.mean_weight)
        one_count = select(values.total > 0, values.smallest, 0.0)
        return cls(without_zeros(data), mean=mean, one_count=one_count)

    def surrogates(self, start: State, nonmonotone: float = 0.0) -> Surrogates:
        data, rule = self.data, Rule(ratio, (FLOOR * self.mean,), ((0, 0),))
        one_count = self.one_count * nonmonotone

        def majorizer(state: State, mode: int) -> PoissonBound:
            model = list(state.factors)
            model[mode] = model[mode] * state.weights
            ratios = data.map_mttkrp(rule, model, mode)
            exposure = data.mask_mttkrp(state.factors, mode)
            return PoissonBound(model[mode], ratios, exposure, one_count)

        return majorizer

    def sums(self, state: State, last: LastBlock | None = None) -> list[Tensor]:
        rule = Rule(divergence_terms, (FLOOR * self.mean,), ((1, 0), (0, 1), (0, 1)))
        return self.data.sums(rule, state.model)

    def misfit(self, sums: list[float], state: State) -> Misfit:
        data, (loss, error, energy) = self.data, sums
        loss += FLOOR * data.summary.total  # the floor counts in the last term too
        # The gradient 1 - x / m has the variance var(x) / m^2, and a cell counts as
        # much as the model is large there.
        energy = select(energy == 0, safe_divisor(data.squared_norm), energy)
        spread = data.n_observed * self._variance(error) / energy
        resolution = 16 * epsilon(data.context) * (data.summary.total + abs(loss))
        return Misfit(maximum(loss, 0.0), error, spread, resolution)

    def _variance(self, squared_error: float) -> float:
        """The counts' total variance, up to Poisson's: one count times their sum.

        Bursts give real counts a far larger residual, and thresholds set by that
        would remove real structure. Values that are not counts have no clear unit,
        and get a hundredth of their mean.
        """
        values = self.data.summary
        mean = values.total / safe_divisor(values.n_non_zero)
        unit = maximum(self.one_count, mean / 100)
        return minimum(squared_error, unit * values.total)

    def cell_losses(self, values: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        # One count where the rate is zero must not outweigh all the other cells.
        return Poisson().value(values, predicted + _SMOOTHING * (self.mean - predicted))

    def has_zero_likelihood(self, state: State) -> bool:
        """Whether a model gives some count a rate of zero."""
        if all(known_true(self.context.xp.all(f > 0)) for f in state.factors):
            return False
        # A count that rests on the floor alone gains log(10) when that is raised so.
        terms = self, replace(self, mean=10 * self.mean)
        low, high = tracing.read_scalars([term.sums(state)[0] for term in terms])
        return low - high > self.data.summary.smallest

    @property
    def gradient_norm(self) -> float:
        return self.data.n_observed**0.5

    @property
    def model_norm(self) -> float:
        # That of the mean count everywhere: the counts' own norm is mostly noise.
        data = self.data.unweighted
        return data.summary.total / data.n_observed * math.sqrt(data.size)

    def deviances(
        self, misfits: Sequence[Misfit], n_parameters: np.ndarray, floor: float
    ) -> tuple[list[float], int]:
        # Real counts are overdispersed; the closest fit says by how much.
        values, least = self.data.summary, 1e-10 * self.data.squared_norm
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
        return self._variance(misfit.squared_error) / (self.data.summary.total or 1)

    def ridge_unit(self, misfit: Misfit) -> float:
        # An exponential prior on each rate, whose mean is the largest count.
        values = self.data.summary
        dispersion = misfit.squared_error / safe_divisor(values.total)
        return self.data.observed_share * dispersion / safe_divisor(values.maximum)

    def tolerance(self, misfit: Misfit, penalty: float, tol: float) -> float:
        # The total count stands where the squared norm does for squared error.
        total, precision = self.data.summary.total, epsilon(self.context)
        level = maximum(2 * (misfit.loss + penalty), precision * total)
        return max(tol, 2 * precision) * (level * total) ** 0.5


# The data term of each loss that has a name.
LOSSES: dict[str, type[DataTerm]] = {
    "squared": SquaredTerm,
    "poisson": PoissonTerm,
    "huber": HuberTerm,
    "bernoulli": BernoulliTerm,
    "gamma": GammaTerm,
    "negative_binomial": NegativeBinomialTerm,
}
