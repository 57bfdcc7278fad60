"""A list of cells, and the kernels run over it in threads."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._backend.algebra import Factors
from .._machine.threads import EXCLUSIVE, map_in_threads, n_threads
from . import kernels
from .simd import padded_zeros, vector_count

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
