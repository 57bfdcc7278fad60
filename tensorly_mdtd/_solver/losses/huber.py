"""Huber's loss, for data with stray values."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from ..._api.caching import cached_property
from ..._backend.algebra import Factors, column_peaks, product, zeroed
from ..._backend.arrays import Tensor, epsilon, largest_number, namespace, zeros
from ..._backend.tracing import choose, larger, number
from ..._data import Data, Rule
from ..._data.passes.rules import Terms
from ...losses import Huber
from ..state import State
from .interface import Blocks, DataTerm, LastBlock, Misfit
from .squared import SquaredTerm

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
    return model + zeroed(inside, abs(residuals) <= cutoff)


def _terms(values: Tensor, model: Tensor, threshold: float, cutoff: float) -> Terms:
    """Squares inside the threshold. Outside it the count, magnitudes and squares."""
    model -= values
    sizes = abs(model)
    outer = zeroed(sizes, beyond := sizes > threshold)
    inner, capped = sizes - outer, namespace(outer).clip(outer, None, cutoff)
    return [(inner, inner), (beyond,), (capped,), (outer, outer)]


def cleaned(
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
        rule = Rule(_terms, (self.threshold, self.cutoff), at_zero, self.threshold)
        return self.data.sums(rule, state.model)

    def misfit(self, sums: list[float], state: State) -> Misfit:
        inner_squares, n_outer, outer_magnitudes, outer_squares = sums
        threshold = choose(n_outer > 0, self.threshold, 0.0)
        clipped = n_outer * threshold**2
        loss = (inner_squares - clipped) / 2 + threshold * outer_magnitudes
        spread = inner_squares + clipped
        noise = 16 * epsilon(self.context) * (loss + spread**0.5 * self.gradient_norm)
        return Misfit(loss, inner_squares + outer_squares, spread, noise, tuple(sums))

    def blocks(self, start: State, boldness: float = 0.0) -> Blocks:
        return self.bound(start).blocks(start)

    def bound(self, state: State) -> SquaredTerm:
        """Squared error on ``M + clip(X - M)``: an upper bound, up to a constant."""
        data = cleaned(self.data, state.model, self.threshold, self.cutoff)
        return SquaredTerm(data, self.fills_gaps)

    def surrogate(self) -> DataTerm:
        return SquaredTerm(self.data, self.fills_gaps)

    def of_cells(self, values: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        threshold = self.threshold if self.threshold < math.inf else None
        return Huber(threshold).value(values, predicted)

    @cached_property
    def _n_cells(self) -> float:
        """Exact zeros are left out: where they are many, they would zero the scale."""
        return larger(self.data.described.n_non_zero, 1)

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
        largest = max(number(namespace(peaks).max(peaks)), DEVIATIONS * self.typical)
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
