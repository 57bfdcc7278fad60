"""The Poisson loss, for counts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import scipy.special

from ..._api.caching import cached_property
from ..._backend.algebra import non_zero
from ..._backend.arrays import Tensor, epsilon
from ..._data import Data
from ..._data.memory import without_zeros
from ..state import State
from ..terms import EventBound
from .interface import Blocks, LastBlock, Loss, Misfit

# Every rate gets this share of the mean count, which keeps the logarithm finite.
_FLOOR = 1e-10
# Predictions are moved toward the mean count by this share.
_DOUBT = 0.01


@dataclass(frozen=True)
class PoissonLoss(Loss):
    """``x log(x / m) - x + m`` over the observed cells: half the Poisson deviance."""

    degree: ClassVar[int] = 1
    has_bold_steps: ClassVar[bool] = True
    models_rates: ClassVar[bool] = True

    @classmethod
    def on(cls, data: Data, unit: float, threshold: float | None) -> Self:
        if (lowest := data.described.minimum) < 0:
            raise ValueError(
                f'loss="poisson" needs counts, but tensor holds {lowest * unit:g}. '
                'Set markers of missing cells to NaN, or use loss="huber".'
            )
        return cls(without_zeros(data))

    @cached_property
    def _floor(self) -> float:
        return _FLOOR * (self.data.described.total / self.data.n_observed or 1)

    @cached_property
    def _largest_variance(self) -> float:
        """The counts' total variance under Poisson's law: one event times their sum.

        Bursts give real counts a far larger residual, and thresholds set by that
        would remove real structure. Values that are not counts have no clear event,
        and get a hundredth of their mean.
        """
        values = self.data.described
        if not values.n_non_zero:
            return 0.0
        return (
            max(values.smallest, values.total / values.n_non_zero / 100) * values.total
        )

    def measure(self, state: State, last: LastBlock | None = None) -> Misfit:
        data = self.data
        loss, error, energy = data.count_sums(state.model, self._floor)
        loss += _FLOOR * data.described.total  # the floor counts in the last term too
        # The gradient 1 - x / m has the variance var(x) / m^2, and a cell counts as
        # much as the model is large there.
        variance = min(error, self._largest_variance)
        spread = data.n_observed * variance / (energy or data.squared_norm or 1)
        resolution = 16 * epsilon(data.context) * (data.described.total + abs(loss))
        return Misfit(max(loss, 0.0), error, spread, resolution)

    def blocks(self, start: State, bold: bool = False) -> Blocks:
        data = self.data
        event = data.described.smallest if bold and data.described.total else None

        def bound(state: State, mode: int) -> EventBound:
            model = list(state.factors)
            model[mode] = model[mode] * state.weights
            pull = data.ratio_mttkrp(model, mode, self._floor)
            return EventBound(
                model[mode], pull, data.mask_mttkrp(state.factors, mode), event
            )

        return bound

    def of_cells(self, values: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        # One count where the rate is zero must not outweigh all the other cells.
        mean = self._floor / _FLOOR
        return scipy.special.kl_div(values, predicted + _DOUBT * (mean - predicted))

    def rules_out_data(self, state: State) -> bool:
        if all(bool((factor > 0).all()) for factor in state.factors):
            return False
        # A count that rests on the floor alone gains log(10) when that is raised so.
        low, high = (
            self.data.count_sums(state.model, scale * self._floor).divergence
            for scale in (1, 10)
        )
        return low - high > self.data.described.smallest

    @property
    def gradient_norm(self) -> float:
        return math.sqrt(self.data.n_observed)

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
        sums = math.prod(factor.sum(0) for factor in state.factors)
        level = state.weights * (state.factors[mode] ** 2).sum(0)
        return self.data.observed_share * sums / non_zero(level)

    def dispersion(self, misfit: Misfit) -> float:
        variance = min(misfit.squared_error, self._largest_variance)
        return variance / (self.data.described.total or 1)

    def damping_unit(self, misfit: Misfit) -> float:
        # An exponential prior on each rate, whose mean is the largest count.
        values = self.data.described
        dispersion = misfit.squared_error / (values.total or 1)
        return self.data.observed_share * dispersion / (values.maximum or 1)

    def negligible(self, misfit: Misfit, penalty: float, tol: float) -> float:
        # The total count stands where the squared norm does for squared error.
        total, precision = self.data.described.total, epsilon(self.data.context)
        level = max(2 * (misfit.loss + penalty), precision * total)
        return max(tol, 2 * precision) * math.sqrt(level * total)
