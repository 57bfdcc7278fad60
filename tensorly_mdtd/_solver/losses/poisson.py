"""The Poisson loss, for counts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from ..._api.caching import cached_property
from ..._backend.algebra import column_sums, non_zero, product
from ..._backend.arrays import Tensor, epsilon
from ..._backend.tracing import choose, larger, numbers, smaller, surely
from ..._data import Data, Rule
from ..._data.memory import without_zeros
from ..._data.passes.rules import divergence_terms, ratio
from ...losses import Poisson
from ..state import State
from ..terms import EventBound
from .interface import Blocks, DataTerm, LastBlock, Misfit
from .squared import SquaredTerm

# Every rate gets this share of the mean count, which keeps the logarithm finite.
_FLOOR = 1e-10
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
        if surely((lowest := values.minimum) < 0):
            raise ValueError(
                f'loss="poisson" needs counts, but tensor holds {lowest * unit:g}. '
                'Set markers of missing cells to NaN, or use loss="huber".'
            )
        mean = non_zero(values.total / data.n_observed)
        event = choose(values.total > 0, values.smallest, 0.0)
        return cls(without_zeros(data), mean=mean, event=event)

    @cached_property
    def _largest_variance(self) -> float:
        """The counts' total variance under Poisson's law: one event times their sum.

        Bursts give real counts a far larger residual, and thresholds set by that
        would remove real structure. Values that are not counts have no clear event,
        and get a hundredth of their mean.
        """
        values = self.data.described
        typical = values.total / non_zero(values.n_non_zero)
        return larger(self.event, typical / 100) * values.total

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
        energy = choose(energy == 0, non_zero(data.squared_norm), energy)
        spread = data.n_observed * smaller(error, self._largest_variance) / energy
        resolution = 16 * epsilon(data.context) * (data.described.total + abs(loss))
        return Misfit(larger(loss, 0.0), error, spread, resolution)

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
        if all(surely(xp.all(factor > 0)) for factor in state.factors):
            return False
        # A count that rests on the floor alone gains log(10) when that is raised so.
        low, high = numbers([self._sums(state, n * _FLOOR)[0] for n in (1, 10)])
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
        return self.data.observed_share * sums / non_zero(level)

    def dispersion(self, misfit: Misfit) -> float:
        variance = min(misfit.squared_error, self._largest_variance)
        return variance / (self.data.described.total or 1)

    def damping_unit(self, misfit: Misfit) -> float:
        # An exponential prior on each rate, whose mean is the largest count.
        values = self.data.described
        dispersion = misfit.squared_error / non_zero(values.total)
        return self.data.observed_share * dispersion / non_zero(values.maximum)

    def negligible(self, misfit: Misfit, penalty: float, tol: float) -> float:
        # The total count stands where the squared norm does for squared error.
        total, precision = self.data.described.total, epsilon(self.data.context)
        level = larger(2 * (misfit.loss + penalty), precision * total)
        return max(tol, 2 * precision) * (level * total) ** 0.5
