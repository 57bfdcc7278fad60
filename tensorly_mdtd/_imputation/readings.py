"""The observed cells that a fill is made from."""

from dataclasses import dataclass

import numpy as np

from .._backend.arrays import Context
from .._data import Observations, observations_of
from .._data.dense import dense_data


@dataclass(frozen=True)
class Readings:
    """Cells for the solver and, if they are dense, an array with NaN in the gaps."""

    cells: Observations
    values: np.ndarray | None = None

    @classmethod
    def of(cls, values: np.ndarray, context: Context) -> "Readings":
        """Wrap a dense array, for fits in the precision and on the device given."""
        return cls(observations_of(dense_data(values, None, context)), values)

    def without(self, coords: np.ndarray) -> "Readings":
        """The same readings with these cells missing."""
        if self.values is None:
            return Readings(self.cells.without(coords))
        values = self.values.copy()
        values[tuple(coords)] = np.nan
        return Readings.of(values, self.cells.data.home)
