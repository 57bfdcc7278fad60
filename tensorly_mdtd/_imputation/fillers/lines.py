"""Fillers that join a gap's nearest observed cells, along an order or a graph."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..blending.filler import Filler, FittedSlices, Setup
from ..blending.panel import Panel
from ..gappy_arrays import interpolated, or_else
from ..inspection.layout import MOST_ORDERED_MODES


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
class Anomalies(Filler):
    """The sum of means, plus straight lines through the differences from it."""

    mode: int

    @property
    def name(self) -> str:
        return f"anomalies_{self.mode}"

    @classmethod
    def proposed(cls, setup: Setup) -> Iterable[Filler]:
        return map(cls, setup.data.layout.ordered[:1])

    def predict(self, panel: Panel) -> np.ndarray:
        data, means = panel.data, panel.data.sum_of_means
        lines = interpolated(
            data.values - means, self.mode, data.layout.places[self.mode]
        )
        return panel.values_in(means + or_else(lines, 0))

    def for_new_slices(self, fitted: FittedSlices) -> Self | None:
        return self if fitted.data.pools_slices else None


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
