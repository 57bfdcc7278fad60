"""Products of a dense tensor with factors, with no unfolded copy of a large one."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import tensorly as tl

from .._base.algebra import Factors, khatri_rao, same_objects
from .._base.backend import Tensor, compiled, stacked_product
from .interface import Bases

# Temporaries up to this many entries are never worth splitting.
_SMALL = 2**22
# Up to this many cells times columns, calls cost more than sharing products saves.
_TINY = 2**17


class Contraction:
    """A dense tensor that shares its large products between modes.

    Each pass over the tensor contracts a run of neighbouring axes, and the result
    serves every mode until one of those factors changes. Contracting the factor
    that was updated last makes a sweep of an order-3 tensor cost 1.5 passes.
    """

    def __init__(self, array: Tensor, modes: Sequence[int]) -> None:
        self.array = array  # contiguous
        self.modes = tuple(modes)  # the mode that each of its axes stands for
        self._run = (0, 0)
        self._run_factors: Factors | None = None
        self._partial: Tensor = None
        self._unfoldings: dict[int, np.ndarray] = {}

    def by_axis(self, per_mode: Factors) -> list[Tensor]:
        """Reorder one item per mode to one per axis of ``array``."""
        return [per_mode[mode] for mode in self.modes]

    def mttkrp(self, factors: Factors, mode: int) -> Tensor:
        """The unfolding along ``mode`` times the other factors' Khatri-Rao product."""
        axis, ordered = self.modes.index(mode), self.by_axis(factors)
        if (
            isinstance(self.array, np.ndarray)
            and self.array.size * factors[0].shape[1] <= _TINY
        ):
            del ordered[axis]
            return self._unfolded(axis).dot(khatri_rao(ordered))
        start, stop = self._run
        if start <= axis < stop or not same_objects(
            self._run_factors, ordered[start:stop]
        ):
            shape, width = tuple(self.array.shape), factors[0].shape[1]
            (start, stop), widest = _plan(shape, self.modes, mode, width)
            if width > widest:
                return self._in_column_blocks(factors, mode, widest)
            self._partial = self._run_factors = None
            self._partial = _contract_run(self.array, ordered[start:stop], start=start)
            self._run, self._run_factors = (start, stop), ordered[start:stop]
        rest = ordered[:start] + ordered[stop:]
        place = axis if axis < start else axis - (stop - start)
        return _contract_rest(self._partial, rest[:place], rest[place + 1 :])

    def _unfolded(self, axis: int) -> np.ndarray:
        if axis not in self._unfoldings:
            others = (other for other in range(self.array.ndim) if other != axis)
            moved = self.array.transpose(axis, *others)
            self._unfoldings[axis] = moved.reshape(len(moved), -1)
        return self._unfoldings[axis]

    def _in_column_blocks(self, factors: Factors, mode: int, width: int) -> Tensor:
        blocks = [
            self.mttkrp([factor[:, start : start + width] for factor in factors], mode)
            for start in range(0, factors[0].shape[1], width)
        ]
        return tl.concatenate(blocks, axis=1)

    def project(self, bases: Bases) -> Tensor:
        """Multiply each mode by its basis, transposed, cheapest first."""
        core, modes = self.array, list(self.modes)
        pending = {mode: b for mode, b in enumerate(bases) if b is not None}

        def saving(mode: int) -> float:
            length, width = pending[mode].shape
            # An inner axis takes many small products instead of a large one.
            inner = 0 < modes.index(mode) < len(modes) - 1
            return (1 / width - 1 / length) / (1.5 if inner else 1)

        while pending:
            axis = modes.index(max(pending, key=saving))
            core = _multiply_axis(core, pending.pop(modes[axis]), axis=axis)
            if axis == len(modes) - 1:
                modes.insert(0, modes.pop())
        return tl.transpose(core, [modes.index(mode) for mode in range(core.ndim)])

    def slice_energy(self, mode: int) -> Tensor:
        """The sum of squares of each slice."""
        axis = self.modes.index(mode)
        view = self.array.reshape(
            math.prod(self.array.shape[:axis]), self.array.shape[axis], -1
        )
        return tl.einsum("aib,aib->i", view, view)


@functools.lru_cache(maxsize=1024)
def _plan(
    shape: tuple[int, ...], modes: tuple[int, ...], mode: int, width: int
) -> tuple[tuple[int, int], int]:
    """Choose the run of axes to contract, and the most columns to take at once.

    Among runs with a small result, the best is the one whose factors a sweep will
    change last, as it can be reused longest. Failing that, the smallest result wins.
    """
    order, size = len(shape), math.prod(shape)

    def entries_per_column(run: tuple[int, int]) -> int:
        length = math.prod(shape[run[0] : run[1]])
        return size // length + length

    def preference(run: tuple[int, int]) -> tuple[bool, int, int]:
        served = min((other - mode) % order for other in modes[run[0] : run[1]])
        small = entries_per_column(run) * width <= max(size // 8, 2**14)
        return small, served if small else 0, -entries_per_column(run)

    runs = [
        (start, stop)
        for start in range(order)
        for stop in range(start + 1, order + 1)
        if mode not in modes[start:stop]
    ]
    run = max(runs, key=preference)
    return run, max(1, max(size, _SMALL) // entries_per_column(run))


@compiled("start")
def _contract_run(array: Tensor, factors: Factors, start: int) -> Tensor:
    """Return the partial product, of shape (width, remaining cells)."""
    matrix = khatri_rao(factors).T
    width, length = matrix.shape
    before = math.prod(array.shape[:start])
    # With the thin matrix on the left, BLAS streams through the tensor once.
    if before == 1:
        return matrix @ array.reshape(length, -1)
    if before * length == math.prod(array.shape):
        return matrix @ array.reshape(-1, length).T
    return stacked_product(matrix, array.reshape(before, length, -1)).reshape(width, -1)


@compiled()
def _contract_rest(partial: Tensor, before: Factors, after: Factors) -> Tensor:
    """Finish an MTTKRP: sum a partial product over the axes around the wanted one."""
    width = len(partial)
    if after:
        columns = khatri_rao(after).T
        partial = partial.reshape(width, -1, columns.shape[1]) @ columns[:, :, None]
    if before:
        columns = khatri_rao(before).T
        partial = columns[:, None, :] @ partial.reshape(width, columns.shape[1], -1)
    return partial.reshape(width, -1).T


@compiled("axis")
def _multiply_axis(array: Tensor, basis: Tensor, axis: int) -> Tensor:
    """Contract one axis with ``basis``. The last axis comes out first."""
    shape = list(array.shape)
    length, shape[axis] = basis.shape
    if axis == len(shape) - 1:
        return (basis.T @ array.reshape(-1, length).T).reshape(shape[-1], *shape[:-1])
    stack = array.reshape(math.prod(shape[:axis]), length, -1)
    return (basis.T[None] @ stack).reshape(shape)
