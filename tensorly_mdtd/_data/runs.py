"""The sparse MTTKRP at high ranks, on a copy of the cells that is sorted by slice.

Adding every cell to its row of the result in memory takes a load and a store per
vector. Over a run of cells of one slice, the row can stay in registers instead.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._backend.algebra import Factors
from .._machine.threads import map_in_threads, n_threads, once
from .passes.alignment import aligned_copy, aligned_zeros
from .passes.vectors import Program, Value, processor

_DOUBLE = np.dtype(float)
# Cells are sorted within chunks, whose rows of the first factor stay in cache.
_CHUNK, _CELLS_PER_RUN = 2**18, 64
# Below the first the copy gains too little, and the second fills the registers.
_LEAST_RANK, _MOST_VECTORS = 25, 28


def suits(rank: int) -> bool:
    """Whether this processor has the kernel, and it is worth its copy at this rank."""
    return _LEAST_RANK <= rank <= _MOST_VECTORS * processor()[2] // 8


class Runs:
    """A sparse tensor's cells, in runs that share their index along ``mode``."""

    def __init__(
        self, coords: np.ndarray, values: np.ndarray, length: int, mode: int
    ) -> None:
        self._length, self._mode = length, mode
        step = max(_CHUNK, _CELLS_PER_RUN * length)

        def sort(first: int) -> list[np.ndarray]:
            place = slice(first, first + step)
            parts = [*coords[:, place], values[place]]
            own = parts.pop(mode).astype(np.min_scalar_type(length))
            if (own[1:] < own[:-1]).any():
                order = np.argsort(own, kind="stable")
                own, *parts = (part.take(order) for part in (own, *parts))
            starts = np.append(0, np.flatnonzero(own[1:] != own[:-1]) + 1)
            edges = np.append(starts, len(own)).astype(np.int64)
            return [own[starts].astype(np.uint32), edges, *parts]

        self._chunks = map_in_threads(sort, range(0, len(values), step))

    def mttkrp(self, factors: Factors) -> np.ndarray:
        """The product, in float64."""
        rank, lanes = factors[0].shape[1], processor()[2] // 8
        n_vectors = math.ceil(rank / lanes)
        others = [
            aligned_copy(factor, n_vectors * lanes, _DOUBLE)
            for mode, factor in enumerate(factors)
            if mode != self._mode
        ]
        kernel, count = _kernel(len(others), n_vectors), len(self._chunks)
        results = aligned_zeros(
            (min(n_threads(), count), self._length, n_vectors * lanes), _DOUBLE
        )

        def add(thread: int) -> None:
            for chunk in self._chunks[thread :: len(results)]:
                arrays = results[thread], *chunk, *others
                kernel([len(chunk[0]), *(array.ctypes.data for array in arrays)])

        map_in_threads(add, range(len(results)))
        return results[:, :, :rank].sum(axis=0)


@once
def _kernel(n_others: int, n_vectors: int) -> Callable[[Sequence[int]], None]:
    program = Program(_DOUBLE)
    n_runs, out = program.size(), program.address()
    slices, edges = program.address(np.uint32), program.address(np.int64)
    coords = [program.address(np.uint32) for _ in range(n_others)]
    values, factors = program.address(), [program.address() for _ in coords]
    width = n_vectors * program.lanes
    offsets = range(0, width, program.lanes)

    def add_run(run: Value) -> None:
        first, row = (edges + run).number(), out + (slices + run).index() * width

        def add_cell(place: Value, *sums: Value) -> list[Value]:
            products = [(values + first + place).repeated()] * n_vectors
            for factor, indices in zip(factors, coords, strict=True):
                other = factor + (indices + first + place).index() * width
                pairs = zip(products, offsets, strict=True)
                products = [product * (other + r).vector() for product, r in pairs]
            return [total + term for total, term in zip(sums, products, strict=True)]

        count, held = (edges + run + 1).number() - first, [row + r for r in offsets]
        sums = program.loop(count, 1, add_cell, [place.vector() for place in held])
        for place, total in zip(held, sums, strict=True):
            place.store(total)

    program.loop(n_runs, 1, add_run)
    return program.compiled()
