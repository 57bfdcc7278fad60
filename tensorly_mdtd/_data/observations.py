"""The cells of a tensor in memory, for tasks that list, change or hide them.

The solver needs none of this, and sees only ``Observations.data``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from .._backend.arrays import Tensor, to_backend, to_numpy
from .._backend.resources import check_memory
from .._labels.formats import StoredCells, cell_keys, isin_cells, merge_cells
from .dense import DenseData, dense_data
from .interface import Data

# A sparse tensor gets a full mask if it has at most this many cells per listed one.
_DENSE_ENOUGH = 20
# The gaps of a sparse tensor of up to this many cells can always be listed.
_ALWAYS_LISTED = 2**20


class Observations(ABC):
    """Lists, edits and hides the cells of ``data``, whatever its storage.

    Cells are given as ``coords`` of shape (order, n), in row-major order.
    """

    data: Data

    @property
    @abstractmethod
    def non_negative(self) -> bool:
        """Whether no observed value is below zero."""

    @abstractmethod
    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Observations":
        """Apply a function that leaves zero alone to every observed value."""

    @abstractmethod
    def slices_times(self, mode: int, factors: np.ndarray) -> "Observations":
        """Multiply each slice of a mode by its own factor."""

    @abstractmethod
    def without(self, coords: np.ndarray) -> "Observations":
        """The same data with these observed cells missing."""

    @abstractmethod
    def slices(self, mode: int, rows: np.ndarray) -> Data:
        """The data made of these slices of a mode, which may repeat."""

    @abstractmethod
    def mask(self) -> np.ndarray | None:
        """A new array, True where observed; None if that would densify the data."""

    @abstractmethod
    def listed_cells(self) -> np.ndarray:
        """The observed cells, apart from a sparse tensor's unstored zeros."""

    @abstractmethod
    def gap_cells(self) -> np.ndarray:
        """The missing cells."""

    @abstractmethod
    def values_at(self, coords: np.ndarray) -> np.ndarray:
        """The data at ``coords`` in float64, with NaN where it is missing."""

    @abstractmethod
    def array(self) -> np.ndarray:
        """A new array of every cell in float64, with NaN in the gaps."""

    def entries(self) -> StoredCells | None:
        """A sparse tensor's listed cells, with NaN in those that are gaps."""
        return None

    @property
    def n_listed(self) -> int:
        """The number of cells that are held."""
        return self.data.n_visited

    def observed_cells(self) -> np.ndarray:
        """Every observed cell, or the listed ones if there is no room for a mask."""
        mask = self.mask()
        return self.listed_cells() if mask is None else np.stack(np.nonzero(mask))


def observations_of(data: Data) -> Observations:
    """Reach the cells of data that is in memory."""
    if isinstance(data, DenseData):
        return _DenseObservations(data)
    zeros_observed = hasattr(data, "gaps")
    return (_ZeroFilledObservations if zeros_observed else _StoredObservations)(data)


class _DenseObservations(Observations):
    data: DenseData

    def __init__(self, data: DenseData) -> None:
        self.data = data

    @property
    def non_negative(self) -> bool:
        return self.data.described.minimum >= 0

    def mapped(self, function: Callable[[Tensor], Tensor]) -> Observations:
        values = function(self.data.tensor)
        return _DenseObservations(
            dense_data(values, self.data.observed, self.data.home)
        )

    def slices_times(self, mode: int, factors: np.ndarray) -> Observations:
        column = factors.reshape(-1, *[1] * (len(self.data.shape) - mode - 1))
        return self.mapped(lambda v: v * to_backend(column, self.data.context))

    def without(self, coords: np.ndarray) -> Observations:
        observed = self.mask()
        observed[tuple(coords)] = False
        return _DenseObservations(dense_data(self.data.given, observed, self.data.home))

    def slices(self, mode: int, rows: np.ndarray) -> Data:
        return self.data.part((slice(None),) * mode + (rows,))

    def mask(self) -> np.ndarray:
        if self.data.observed is None:
            return np.ones(self.data.shape, dtype=bool)
        return np.array(to_numpy(self.data.observed), order="C")

    def listed_cells(self) -> np.ndarray:
        return self.observed_cells()

    def gap_cells(self) -> np.ndarray:
        return np.stack(np.nonzero(~self.mask()))

    def values_at(self, coords: np.ndarray) -> np.ndarray:
        values = to_numpy(self.data.given)[tuple(coords)].astype(float)
        return np.where(self.mask()[tuple(coords)], values, np.nan)

    def array(self) -> np.ndarray:
        values = np.array(to_numpy(self.data.given), float, order="C")
        return values if self.data.complete else np.where(self.mask(), values, np.nan)


class _StoredObservations(Observations):
    """A sparse tensor whose unstored cells are missing."""

    data: Any  # its class is not imported, as that needs Numba

    def __init__(self, data: Data) -> None:
        self.data = data

    @property
    def non_negative(self) -> bool:
        return float(self.data.values.min(initial=0)) >= 0

    def mapped(self, function: Callable[[Tensor], Tensor]) -> Observations:
        return type(self)(self.data.with_values(function(self.data.values)))

    def slices_times(self, mode: int, factors: np.ndarray) -> Observations:
        return self.mapped(lambda v: v * factors[self.data.stored.coords[mode]])

    def without(self, coords: np.ndarray) -> Observations:
        data = self.data
        kept = ~isin_cells(data.stored.coords, coords)
        stored = data.stored.with_coords(data.stored.coords[:, kept])
        gaps = self._gaps_with(coords)
        return type(self)(type(data)(stored, data.values[kept], *gaps, data.home))

    def _gaps_with(self, coords: np.ndarray) -> tuple[Any, ...]:
        return ()

    def slices(self, mode: int, rows: np.ndarray) -> Data:
        data = self.data
        stored, sources = _in_slices(data.stored, mode, rows)
        gaps = [_in_slices(data.gaps, mode, rows)[0]] if hasattr(data, "gaps") else []
        return type(data)(stored, data.values[sources], *gaps, data.home)

    def mask(self) -> np.ndarray | None:
        if self.data.size > _DENSE_ENOUGH * self._n_held():
            return None
        return self._full_mask()

    def _n_held(self) -> int:
        """The length of the longest list of cells that the data holds."""
        return self.data.n_visited

    def _full_mask(self) -> np.ndarray:
        observed = np.zeros(self.data.shape, dtype=bool)
        observed[tuple(self.data.stored.coords)] = True
        return observed

    def listed_cells(self) -> np.ndarray:
        return self.data.stored.coords.astype(np.int64)

    def gap_cells(self) -> np.ndarray:
        size, n_observed = self.data.size, self.data.n_observed
        if size > max(_ALWAYS_LISTED, 2 * n_observed):
            raise ValueError(
                f"Filling all {size - n_observed:,} missing cells would make this "
                "sparse tensor dense. Pass the cells that you need as coords."
            )
        return np.stack(np.nonzero(~self._full_mask()))

    def values_at(self, coords: np.ndarray) -> np.ndarray:
        cells = self.data.stored.coords
        values, stored = np.full(coords.shape[1], np.nan), isin_cells(coords, cells)
        keys, stored_keys = cell_keys(coords[:, stored], cells)
        values[stored] = self.data.values[np.searchsorted(stored_keys, keys)]
        return values

    def array(self) -> np.ndarray:
        coords, values, shape, fill_value = self.entries()
        what = "Filling these slices as a dense array"
        check_memory(80.0 * self.data.size, what, "Pass fewer at a time.")
        array = np.full(shape, fill_value)
        array[tuple(coords)] = values
        return array

    def entries(self) -> StoredCells:
        return StoredCells(
            self.listed_cells(), self.data.values, self.data.shape, np.nan
        )


def _in_slices(cells: Any, mode: int, rows: np.ndarray) -> tuple[Any, np.ndarray]:
    """The cells of these slices, in row-major order, and where each was listed."""
    count, shape = len(cells), list(cells.shape)
    places = cells.coords[mode].astype(np.int64), np.arange(count)
    members = scipy.sparse.csr_array((np.ones(count), places), (shape[mode], count))
    slices, sources = members[rows].nonzero()
    coords, shape[mode] = cells.coords[:, sources].astype(np.int64), len(rows)
    coords[mode] = slices
    order = np.lexsort(coords[::-1])
    return type(cells)(coords[:, order], tuple(shape)), sources[order]


class _ZeroFilledObservations(_StoredObservations):
    """A sparse tensor whose unstored cells are zero, except for its listed gaps."""

    def _gaps_with(self, coords: np.ndarray) -> tuple[Any, ...]:
        gaps = self.data.gaps
        return (gaps.with_coords(merge_cells(gaps.coords, coords)),)

    def entries(self) -> StoredCells:
        coords = np.concatenate([self.listed_cells(), self.gap_cells()], axis=1)
        values = np.append(self.data.values, np.full(len(self.data.gaps), np.nan))
        return StoredCells(coords, values, self.data.shape, 0.0)

    @property
    def n_listed(self) -> int:
        return self.data.n_visited + len(self.data.gaps)

    def _n_held(self) -> int:
        return max(self.data.n_visited, len(self.data.gaps))

    def _full_mask(self) -> np.ndarray:
        observed = np.ones(self.data.shape, dtype=bool)
        observed[tuple(self.data.gaps.coords)] = False
        return observed

    def gap_cells(self) -> np.ndarray:
        return self.data.gaps.coords.astype(np.int64)

    def values_at(self, coords: np.ndarray) -> np.ndarray:
        values = np.nan_to_num(super().values_at(coords))
        return np.where(isin_cells(coords, self.data.gaps.coords), np.nan, values)
