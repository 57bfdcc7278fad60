"""The fill of one tensor's gaps, with the size of the error to expect."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._containers.sparse import cell_keys
from .layout import Layout
from .panel import Panel
from .training import Weighing


class Estimates(NamedTuple):
    """One entry per cell."""

    fill: np.ndarray
    usual_error: np.ndarray
    kinds: np.ndarray
    variables: np.ndarray

    @classmethod
    def of(cls, panel: Panel, weighing: Weighing) -> "Estimates":
        """Combine a panel's methods."""
        fill = weighing.fill(panel)
        variables = panel.units.variables(panel.coords)
        return cls(
            fill, weighing.usual_error(panel, fill), panel.around.kinds, variables
        )

    def take(self, places: np.ndarray) -> "Estimates":
        """Those of some of the cells."""
        return Estimates(*(part[places] for part in self))

    def interval(
        self, weighing: Weighing, level: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The ends of an interval around each fill."""
        if weighing.calibration is None:
            raise ValueError("Too few cells are observed to calibrate intervals.")
        width = self.usual_error * weighing.calibration.quantiles(
            level, self.kinds, self.variables
        )
        return self.fill - width, self.fill + width


@dataclass(frozen=True)
class Listed:
    """The estimates of all the gaps of a dense tensor, in row-major order."""

    gaps: np.ndarray
    estimates: Estimates

    @classmethod
    def of(
        cls, gaps: np.ndarray, panel: Panel, layout: Layout, weighing: Weighing
    ) -> "Listed":
        """Pick a tensor's ``gaps`` from a panel of the whole grid."""
        places = panel.indices_of(layout.cells_on_grid(gaps))
        return cls(gaps, Estimates.of(panel, weighing).take(places))

    def at(self, coords: np.ndarray) -> Estimates:
        """The estimates of some of the gaps."""
        if np.array_equal(coords, self.gaps):
            return self.estimates
        keys, known = cell_keys(coords, self.gaps)
        return self.estimates.take(np.searchsorted(known, keys))
