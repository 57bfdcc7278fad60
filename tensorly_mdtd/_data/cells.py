"""A list of stored cells, and its MTTKRP on threads.

Adding every cell to its row of the result in memory takes a load and a store per
vector. Over a run of cells of one slice, the row can stay in registers instead.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._backend.algebra import Factors
from .._backend.resources import EXCLUSIVE, map_in_threads, n_threads, once
from . import sparse_kernels as kernels
from .sparse_kernels import padded_zeros, vector_count
from .tiles import aligned_copy, aligned_zeros
from .vectors import Program, Value, processor

# Below this many multiplications, starting a thread costs more than it saves.
_WORK_PER_THREAD = 2**21
# A kernel cannot be interrupted, so no call gets more than this to do.
_WORK_PER_CALL = 2**29


class Cells:
    """Cells of a tensor of the given shape. Results are NumPy arrays in float64."""

    def __init__(self, coords: np.ndarray, shape: tuple[int, ...]) -> None:
        self.coords = np.ascontiguousarray(coords, dtype=np.uint32)
        self.shape = shape
        self._offsets = np.cumsum([0, *shape[:-1]]).astype(np.uint64)
        self._sorted_by: dict[int, np.ndarray] = {0: self.coords}

    def __len__(self) -> int:
        return self.coords.shape[1]

    def with_coords(self, coords: np.ndarray) -> "Cells":
        """Other cells of the same tensor."""
        return Cells(coords, self.shape)

    def mttkrp(
        self,
        values: np.ndarray,
        factors: Factors,
        mode: int,
        floor: float | None = None,
    ) -> np.ndarray:
        """The MTTKRP of the tensor that holds ``values`` in these cells.

        Given a ``floor``, it holds ``values / (model + floor)`` for these factors.
        """
        length, rank = self.shape[mode], factors[0].shape[1]
        bounds = self._bounds(rank, most=len(self) // length)
        # Each thread has its own result, so the cells need no sorting.
        results = padded_zeros(len(bounds) - 1, length, rank)
        arguments = [
            (values, mode, self._others(mode), vector_count(rank), floor, out)
            for out in results
        ]
        self._run(kernels.mttkrp, self.coords, factors, bounds, rank, arguments)
        return results[:, :, :rank].sum(axis=0)

    def values_of(self, model: Factors) -> np.ndarray:
        """The model's value in each cell."""
        rank, out = model[0].shape[1], np.empty(len(self))
        bounds = self._bounds(rank, most=len(self))
        arguments = [(out,)] * (len(bounds) - 1)
        self._run(kernels.model_values, self.coords, model, bounds, rank, arguments)
        return out

    def rate_sums(
        self, values: np.ndarray, model: Factors, floor: float
    ) -> list[float]:
        """The sums of ``x log(m + floor)``, ``x m``, ``m`` and ``m^2``."""
        rank = model[0].shape[1]
        bounds = self._bounds(rank, most=len(self))
        sums = np.zeros((len(bounds) - 1, 4))
        arguments = [(values, vector_count(rank), floor, out) for out in sums]
        self._run(kernels.rate_sums, self.coords, model, bounds, rank, arguments)
        return sums.sum(axis=0).tolist()

    def row_grams(self, factors: Factors, mode: int) -> np.ndarray:
        """Per slice, the Gram matrix of the other factors over its cells."""
        if mode not in self._sorted_by:
            order = np.argsort(self.coords[mode], kind="stable")
            self._sorted_by[mode] = self.coords.take(order, axis=1)
        coords, rank = self._sorted_by[mode], factors[0].shape[1]
        bounds = self._bounds(rank**2, most=len(self))
        # Threads share the result, so no two may get cells of the same slice.
        bounds[1:-1] = np.searchsorted(coords[mode], coords[mode, bounds[1:-1]])
        out = np.zeros((self.shape[mode], rank, rank))
        arguments = [(mode, self._others(mode), out)] * (len(bounds) - 1)
        self._run(kernels.row_grams, coords, factors, bounds, rank**2, arguments)
        return out

    def slice_sums(self, mode: int, values: np.ndarray | None = None) -> np.ndarray:
        """Add up ``values`` per slice, or count the cells."""
        return np.bincount(self.coords[mode], values, self.shape[mode]).astype(float)

    def _others(self, mode: int) -> np.ndarray:
        return np.delete(np.arange(len(self.shape), dtype=np.uint64), mode)

    def _bounds(self, work_per_cell: int, most: int) -> np.ndarray:
        """Cut the cells into one run per thread, and return the edges of the runs."""
        wanted = min(len(self) * work_per_cell // _WORK_PER_THREAD, most)
        parts = min(wanted, n_threads()) if wanted > 1 else 1
        return np.arange(parts + 1) * len(self) // parts

    def _run(
        self,
        kernel: Callable[..., None],
        coords: np.ndarray,
        factors: Factors,
        bounds: np.ndarray,
        work_per_cell: int,
        arguments: list[tuple[Any, ...]],
    ) -> None:
        """Call a kernel on each run of cells in its own thread, with its arguments."""
        rank = factors[0].shape[1]
        stacked = padded_zeros(sum(self.shape), rank)
        np.concatenate(factors, out=stacked[:, :rank])
        step = max(1, _WORK_PER_CALL // work_per_cell)

        def work(run: tuple[int, int, tuple[Any, ...]]) -> None:
            start, stop, extra = run
            ends = np.uint64(start), np.uint64(min(start + step, stop))
            kernel(coords, stacked, self._offsets, *ends, *extra)

        with EXCLUSIVE:  # Numba compiles at the first call, even for no cells
            work((0, 0, arguments[0]))
        for done in range(0, np.diff(bounds).max(), step):
            runs = zip(bounds[:-1] + done, bounds[1:], arguments, strict=True)
            map_in_threads(work, [run for run in runs if run[0] < run[1]])


_DOUBLE = np.dtype(float)
# Cells are sorted within chunks, whose rows of the first factor stay in cache.
_CHUNK, _CELLS_PER_RUN = 2**18, 64
# Below the first the copy gains too little, and the second fills the registers.
_LEAST_RANK, _MOST_VECTORS = 25, 28


def suits_sorted_cells(rank: int) -> bool:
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
