"""Per-slice Gram matrices of a dense tensor with gaps, by the cheaper of two ways."""

import functools
import math

import numpy as np

from .._backend.algebra import Factors
from .._backend.arrays import (
    Tensor,
    beside,
    concatenate,
    take_columns,
    to_numpy,
)
from .passes.contraction import Contraction

# Visiting a cell by its indices costs about this many cells of a dense product.
_GATHER_COST = 5
_ENTRIES_PER_BLOCK = 2**18


class RowGrams:
    """Computes ``Data.row_grams`` for the 0/1 tensor ``weights``, here ``W``.

    ``G[i, r, s] = sum_jk W[i, j, k] (B[j, r] B[j, s]) (C[k, r] C[k, s])`` is an MTTKRP
    of ``W`` with a column for each pair ``r <= s``. At a high rank with few observed
    cells, it is cheaper to list those cells and add up their outer products.
    """

    def __init__(self, weights: Contraction, n_observed: int) -> None:
        self._weights, self._n_observed = weights, n_observed
        self._pairs: dict[int, tuple[Tensor, Tensor]] = {}
        self._lists: dict[int, Tensor | None] = {}
        self._triangles: dict[int, list[Tensor]] = {}

    def __call__(self, factors: Factors, mode: int) -> Tensor:
        """Return one matrix per slice, of shape (length, rank, rank)."""
        rank = factors[0].shape[1]
        if (
            rank > 2 * _GATHER_COST
            and (cells := self._cell_lists(mode, factors[0])) is not None
        ):
            return self._gathered(factors, mode, cells)
        # The MTTKRP of the weights with the products of all pairs of columns.
        if rank not in self._triangles:
            self._triangles[rank] = [beside(i, factors[0]) for i in _triangle(rank)]
        rows, columns, places = self._triangles[rank]
        for other, factor in enumerate(factors):
            if self._pairs.get(other, (None,))[0] is not factor:
                self._pairs[other] = factor, (factor.T[rows] * factor.T[columns]).T
        pairs = [self._pairs[other][1] for other in range(len(factors))]
        triangles = self._weights.mttkrp(pairs, mode)
        return take_columns(triangles, places).reshape(-1, rank, rank)

    def _cell_lists(self, mode: int, factor: Tensor) -> Tensor | None:
        """Each slice's observed cells, padded with -1, if few enough are observed."""
        size = math.prod(self._weights.cells.shape)
        if mode not in self._lists and _GATHER_COST * self._n_observed <= size:
            axis = self._weights.modes.index(mode)
            observed = np.moveaxis(to_numpy(self._weights.cells.values) > 0, axis, 0)
            slices, *others = np.nonzero(observed)
            places = np.arange(len(slices)) - np.searchsorted(slices, slices)
            shape = len(observed), int(places.max(initial=0)) + 1
            self._lists[mode] = None
            if _GATHER_COST * math.prod(shape) <= size:
                cells = np.full((len(others), *shape), -1, np.int32)
                cells[:, slices, places] = others
                self._lists[mode] = beside(cells, factor)
        return self._lists.get(mode)

    def _gathered(self, factors: Factors, mode: int, cells: Tensor) -> Tensor:
        first, *rest = (factors[m] for m in self._weights.modes if m != mode)
        # The padding picks this last row of zeros.
        padded = [concatenate([first, 0 * first[:1]]), *rest]
        step = max(1, _ENTRIES_PER_BLOCK // (cells.shape[2] * first.shape[1]))
        starts = range(0, cells.shape[1], step)
        return concatenate([_grams_at(padded, cells[:, i : i + step]) for i in starts])


def _grams_at(factors: Factors, cells: Tensor) -> Tensor:
    rows = factors[0][cells[0]]
    for factor, indices in zip(factors[1:], cells[1:], strict=True):
        rows *= factor[indices]
    return rows.swapaxes(1, 2) @ rows


@functools.lru_cache(maxsize=16)
def _triangle(rank: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The upper triangle's rows and columns, and each entry's place in it."""
    rows, columns = np.triu_indices(rank)
    places = np.empty((rank, rank), dtype=np.intp)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return rows, columns, places.ravel()
