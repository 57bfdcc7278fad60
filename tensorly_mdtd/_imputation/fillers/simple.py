"""The cheapest fillers: straight lines, and means of neighbours or slices."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._backend.arrays import to_backend, to_numpy
from ..._data import Data
from ..._model import cp_values_at
from ..blending.filler import Filler, FittedSlices, Setup
from ..blending.panel import Panel
from ..blending.totals import UNBIASED
from ..gappy_arrays import interpolated, or_else
from ..inspection.layout import MOST_ORDERED_MODES
from ..scale import Scale


@dataclass(frozen=True)
class Interpolation(Filler):
    """Straight lines along an ordered mode."""

    mode: int

    @property
    def name(self) -> str:
        return f"interpolation_{self.mode}"

    @classmethod
    def proposed(cls, setup: Setup) -> Iterable[Filler]:
        return map(cls, setup.data.layout.ordered[:MOST_ORDERED_MODES])

    def predict(self, panel: Panel) -> np.ndarray:
        data = panel.data
        lines = interpolated(data.values, self.mode, data.layout.places[self.mode])
        return panel.values_in(or_else(lines, data.sum_of_means))


@dataclass(frozen=True)
class Neighbours(Filler):
    """The mean of the observed nodes nearby on a mode's graph."""

    mode: int

    @property
    def name(self) -> str:
        return f"neighbours_{self.mode}"

    @classmethod
    def proposed(cls, setup: Setup) -> Iterable[Filler]:
        return map(cls, setup.data.graphs)

    def predict(self, panel: Panel) -> np.ndarray:
        data, rows = panel.data, np.moveaxis(panel.data.values, self.mode, 0)
        found = data.graphs[self.mode].neighbour_mean(rows.reshape(len(rows), -1))
        found = np.moveaxis(found.reshape(rows.shape), 0, self.mode)
        return panel.values_in(or_else(found, data.sum_of_means))

    def for_new_slices(self, fitted: FittedSlices) -> Self | None:
        return self if self.mode in fitted.data.graphs else None


class SumOfMeans(Filler):
    """A level for each series, plus what all the series show at that place."""

    name = "sum_of_means"

    def predict(self, panel: Panel) -> np.ndarray:
        return panel.values_in(panel.data.sum_of_means)

    def for_new_slices(self, fitted: FittedSlices) -> Self | None:
        return self if fitted.data.pools_slices else None


@dataclass(frozen=True)
class ProductOfMeans(Filler):
    """One vector per mode, whose product has the observed total in every slice.

    This is the Poisson model of rank 1, for non-negative data in one unit. In turn,
    ``a_i = sum x_ijk / sum b_j c_k``, with both sums over slice i's observed cells.
    """

    vectors: Sequence[np.ndarray] = ()

    name = UNBIASED

    @classmethod
    def proposed(cls, setup: Setup) -> Iterable[Filler]:
        data = setup.data
        return [cls()] if data.cells.non_negative and data.units.mode is None else []

    def learned(self, panel: Panel) -> Self:
        if panel.data.new_mode is not None:
            return self
        unit = panel.data.units.sizes
        data = panel.data.for_solver(Scale(sizes=unit))
        vectors = [np.ones(length) for length in data.shape]
        totals = [_totals(data, mode) for mode in range(len(vectors))]
        for mode in [*range(len(vectors))] * 3:
            exposure = _exposure(data, vectors, mode)
            seen = exposure > 1e-9 * exposure.max()
            vectors[mode] = totals[mode] / np.where(seen, exposure, 1)
            vectors[mode][~seen] = vectors[mode][seen].mean() if seen.any() else 0
        return type(self)([vectors[0] * unit, *vectors[1:]])

    def predict(self, panel: Panel) -> np.ndarray:
        vectors, mode = self.vectors, panel.data.new_mode
        if mode is not None:
            vectors = self._with_new_slices(panel.data.cells.data, mode)
        return cp_values_at(np.ones(1), [v[:, None] for v in vectors], panel.coords)

    def _with_new_slices(self, data: Data, mode: int) -> list[np.ndarray]:
        """Give each new slice its own observed total, or else the usual one."""
        peaks = [vector.max() for vector in self.vectors]
        vectors = [v / (peak or 1) for v, peak in zip(self.vectors, peaks, strict=True)]
        usual = self.vectors[mode].mean() * np.prod(np.delete(peaks, mode))
        vectors[mode] = np.ones(data.shape[mode])
        exposure = _exposure(data, vectors, mode)
        rates = _totals(data, mode) / np.maximum(exposure, 1e-6)
        vectors[mode] = np.where(exposure > 1e-6, rates, usual)
        return vectors


def _totals(data: Data, mode: int) -> np.ndarray:
    ones = [to_backend(np.ones((length, 1)), data.context) for length in data.shape]
    return to_numpy(data.mttkrp(ones, mode))[:, 0].astype(float)


def _exposure(data: Data, vectors: Sequence[np.ndarray], mode: int) -> np.ndarray:
    columns = [to_backend(vector[:, None], data.context) for vector in vectors]
    return to_numpy(data.mask_mttkrp(columns, mode))[:, 0].astype(float)
