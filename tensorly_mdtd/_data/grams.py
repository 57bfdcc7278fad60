"""Per-slice Gram matrices of a dense tensor with gaps, by the cheaper of two ways."""

import functools
import math
from collections.abc import Callable

import numpy as np

from .._backend.algebra import Factors
from .._backend.arrays import Tensor, namespace
from .passes.contraction import Contraction

# Visiting a cell by its indices costs about this many cells of a dense product.
_GATHER_COST = 5
_ENTRIES_PER_BLOCK = 2**18


def weighted_grams(mttkrp: Callable[[Factors], Tensor], factors: Factors) -> Tensor:
    """Per slice, the other factors' Gram matrix under the weights of a tensor ``W``.

    ``G[i, r, s] = sum_jk W[i, j, k] (B[j, r] B[j, s]) (C[k, r] C[k, s])`` is an MTTKRP
    of ``W`` with a column for each pair ``r <= s``.
    """
    return _matrices(
        mttkrp([_pairs(factor) for factor in factors]), factors[0].shape[1]
    )


def _pairs(factor: Tensor) -> Tensor:
    """A device takes every pair twice, which needs no indices to be uploaded."""
    if isinstance(factor, np.ndarray):
        rows, columns, _ = _triangle(factor.shape[1])
        return (factor.T[rows] * factor.T[columns]).T
    both = factor[:, :, None] * factor[:, None, :]
    return namespace(factor).reshape(both, (factor.shape[0], -1))


def _matrices(entries: Tensor, rank: int) -> Tensor:
    if isinstance(entries, np.ndarray):
        entries = np.ascontiguousarray(entries).take(_triangle(rank)[2], axis=1)
    return namespace(entries).reshape(entries, (-1, rank, rank))


class RowGrams:
    """Computes ``Data.row_grams``, which is ``weighted_grams`` for 0/1 ``weights``.

    At a high rank with few observed cells, it is cheaper for NumPy to list those
    cells and add up their outer products.
    """

    def __init__(self, weights: Contraction, n_observed: int) -> None:
        self._weights, self._n_observed = weights, n_observed
        self._pairs: dict[int, tuple[Tensor, Tensor]] = {}
        self._lists: dict[int, np.ndarray | None] = {}

    def __call__(self, factors: Factors, mode: int) -> Tensor:
        """Return one matrix per slice, of shape (length, rank, rank)."""
        rank = factors[0].shape[1]
        gathers = rank > 2 * _GATHER_COST and self._weights.cells.context.is_numpy
        if gathers and (cells := self._cell_lists(mode)) is not None:
            return self._gathered(factors, mode, cells)
        # Pairs that stay the same objects let modes share a pass.
        for other, factor in enumerate(factors):
            if self._pairs.get(other, (None,))[0] is not factor:
                self._pairs[other] = factor, _pairs(factor)
        pairs = [self._pairs[other][1] for other in range(len(factors))]
        return _matrices(self._weights.mttkrp(pairs, mode), rank)

    def _cell_lists(self, mode: int) -> np.ndarray | None:
        """Each slice's observed cells, padded with -1, if few enough are observed."""
        size = math.prod(self._weights.cells.shape)
        if mode not in self._lists and _GATHER_COST * self._n_observed <= size:
            axis = self._weights.modes.index(mode)
            observed = np.moveaxis(self._weights.cells.values > 0, axis, 0)
            slices, *others = np.nonzero(observed)
            places = np.arange(len(slices)) - np.searchsorted(slices, slices)
            shape = len(observed), int(places.max(initial=0)) + 1
            self._lists[mode] = None
            if _GATHER_COST * math.prod(shape) <= size:
                cells = np.full((len(others), *shape), -1, np.int32)
                cells[:, slices, places] = others
                self._lists[mode] = cells
        return self._lists.get(mode)

    def _gathered(self, factors: Factors, mode: int, cells: Tensor) -> Tensor:
        first, *rest = (factors[m] for m in self._weights.modes if m != mode)
        # The padding picks this last row of zeros.
        padded = [np.vstack([first, 0 * first[:1]]), *rest]
        step = max(1, _ENTRIES_PER_BLOCK // (cells.shape[2] * first.shape[1]))
        starts = range(0, cells.shape[1], step)
        return np.concatenate(
            [_grams_at(padded, cells[:, i : i + step]) for i in starts]
        )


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
