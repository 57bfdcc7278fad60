"""The cells of a tensor in memory, for tasks that list, change or hide them.

The solver needs none of this, and sees only ``Observations.data``.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from .._backend.arrays import Tensor, to_backend, to_numpy
from .._backend.resources import check_memory
from .._labels.formats import StoredCells, cell_keys, isin_cells, merge_cells
from .cells import Cells
from .dense import dense_data
from .interface import Data
from .sparse import Sparse, ZeroFilled

# A sparse tensor gets a full mask if it has at most this many cells per listed one.
_DENSE_ENOUGH = 20
# The gaps of a sparse tensor of up to this many cells can always be listed.
_ALWAYS_LISTED = 2**20


def observations_of(data: Data) -> "Observations":
    """Reach the cells of data that is in memory."""
    return (_SparseObservations if isinstance(data, Sparse) else Observations)(data)


class Observations:
    """Lists, edits and hides the cells of dense ``data``; a subclass, of sparse.

    Cells are given as ``coords`` of shape (order, n), in row-major order.
    """

    def __init__(self, data: Data) -> None:
        self.data: Any = data

    @property
    def non_negative(self) -> bool:
        """Whether no observed value is below zero."""
        return self.data.summary.minimum >= 0

    @property
    def n_listed(self) -> int:
        """The number of cells that are held."""
        return self.data.n_visited + len(getattr(self.data, "gaps", ()))

    def map(self, function: Callable[[Tensor], Tensor]) -> "Observations":
        """Apply a function that leaves zero alone to every observed value."""
        data = self.data
        return Observations(dense_data(function(data.tensor), data.observed, data.home))

    def scale_slices(self, mode: int, factors: np.ndarray) -> "Observations":
        """Multiply each slice of a mode by its own factor."""
        column = factors.reshape(-1, *[1] * (len(self.data.shape) - mode - 1))
        return self.map(lambda v: v * to_backend(column, self.data.context))

    def without(self, coords: np.ndarray) -> "Observations":
        """The same data with these observed cells missing."""
        observed = self._full_mask()
        observed[tuple(coords)] = False
        return Observations(dense_data(self.data.given, observed, self.data.home))

    def slices(self, mode: int, rows: np.ndarray) -> Data:
        """The data made of these slices of a mode, which may repeat."""
        return self.data.part((slice(None),) * mode + (rows,))

    def mask(self) -> np.ndarray | None:
        """A new array, True where observed; None if that would densify the data."""
        n_held = max(self.data.n_visited, self.n_listed - self.data.n_visited)
        return None if self.data.size > _DENSE_ENOUGH * n_held else self._full_mask()

    def _full_mask(self) -> np.ndarray:
        """The same at any size."""
        if self.data.complete:
            return np.ones(self.data.shape, dtype=bool)
        return np.array(to_numpy(self.data.observed), order="C")

    def listed_cells(self) -> np.ndarray:
        """The observed cells, apart from a sparse tensor's unstored zeros."""
        return np.stack(np.nonzero(self._full_mask()))

    def observed_cells(self) -> np.ndarray:
        """Every observed cell, or the listed ones if there is no room for a mask."""
        mask = self.mask()
        return self.listed_cells() if mask is None else np.stack(np.nonzero(mask))

    def gap_cells(self) -> np.ndarray:
        """The missing cells."""
        return np.stack(np.nonzero(~self._full_mask()))

    def values_at(self, coords: np.ndarray) -> np.ndarray:
        """The data at ``coords`` in float64, with NaN where it is missing."""
        data, cells = self.data, tuple(coords)
        seen = data.complete or to_numpy(data.observed)[cells]
        return np.where(seen, to_numpy(data.given)[cells].astype(float), np.nan)

    def array(self) -> np.ndarray:
        """A new array of every cell in float64, with NaN in the gaps."""
        values = np.array(to_numpy(self.data.given), float, order="C")
        return np.where(self._full_mask(), values, np.nan)

    def entries(self) -> StoredCells | None:
        """A sparse tensor's listed cells, with NaN in those that are gaps."""
        return None


class _SparseObservations(Observations):
    """The same for a sparse tensor, whose unstored cells are missing or zero."""

    @property
    def _gaps(self) -> Cells | None:
        """The missing cells, if the other unstored ones are zeros."""
        return self.data.gaps if isinstance(self.data, ZeroFilled) else None

    def map(self, function: Callable[[Tensor], Tensor]) -> Observations:
        return observations_of(replace(self.data, values=function(self.data.values)))

    def scale_slices(self, mode: int, factors: np.ndarray) -> Observations:
        return self.map(lambda v: v * factors[self.data.stored.coords[mode]])

    def without(self, coords: np.ndarray) -> Observations:
        data, kept = self.data, ~isin_cells(self.data.stored.coords, coords)
        stored = Cells(data.stored.coords[:, kept], data.shape)
        data = replace(data, stored=stored, values=data.values[kept])
        if self._gaps is not None:
            gaps = Cells(merge_cells(self._gaps.coords, coords), data.shape)
            data = replace(data, gaps=gaps)
        return observations_of(data)

    def slices(self, mode: int, rows: np.ndarray) -> Data:
        stored, sources = _in_slices(self.data.stored, mode, rows)
        data = replace(self.data, stored=stored, values=self.data.values[sources])
        if self._gaps is None:
            return data
        return replace(data, gaps=_in_slices(self._gaps, mode, rows)[0])

    def _full_mask(self) -> np.ndarray:
        background = self._gaps is not None
        others = self.data.gaps if background else self.data.stored
        observed = np.full(self.data.shape, background)
        observed[tuple(others.coords)] = not background
        return observed

    def listed_cells(self) -> np.ndarray:
        return self.data.stored.coords.astype(np.int64)

    def gap_cells(self) -> np.ndarray:
        if self._gaps is not None:
            return self._gaps.coords.astype(np.int64)
        size, n_observed = self.data.size, self.data.n_observed
        if size > max(_ALWAYS_LISTED, 2 * n_observed):
            raise ValueError(
                f"Filling all {size - n_observed:,} missing cells would make this "
                "sparse tensor dense. Pass the cells that you need as coords."
            )
        return super().gap_cells()

    def values_at(self, coords: np.ndarray) -> np.ndarray:
        cells = self.data.stored.coords
        values, stored = np.full(coords.shape[1], np.nan), isin_cells(coords, cells)
        if self._gaps is not None:
            values[~isin_cells(coords, self._gaps.coords)] = 0
        keys, stored_keys = cell_keys(coords[:, stored], cells)
        values[stored] = self.data.values[np.searchsorted(stored_keys, keys)]
        return values

    def array(self) -> np.ndarray:
        what = "Filling these slices as a dense array"
        check_memory(80.0 * self.data.size, what, "Pass fewer at a time.")
        array = np.where(self._full_mask(), 0.0, np.nan)
        array[tuple(self.data.stored.coords)] = self.data.values
        return array

    def entries(self) -> StoredCells:
        coords, values, shape = self.listed_cells(), self.data.values, self.data.shape
        if self._gaps is None:
            return StoredCells(coords, values, shape, np.nan)
        values = np.append(values, np.full(len(self._gaps), np.nan))
        return StoredCells(np.hstack([coords, self.gap_cells()]), values, shape, 0.0)


def _in_slices(cells: Cells, mode: int, rows: np.ndarray) -> tuple[Cells, np.ndarray]:
    """The cells of these slices, in row-major order, and where each was listed."""
    count, shape = len(cells), list(cells.shape)
    places = cells.coords[mode].astype(np.int64), np.arange(count)
    members = scipy.sparse.csr_array((np.ones(count), places), (shape[mode], count))
    slices, sources = members[rows].nonzero()
    coords, shape[mode] = cells.coords[:, sources].astype(np.int64), len(rows)
    coords[mode] = slices
    order = np.lexsort(coords[::-1])
    return Cells(coords[:, order], tuple(shape)), sources[order]
