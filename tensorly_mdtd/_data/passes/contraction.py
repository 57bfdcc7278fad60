"""Products of a dense tensor with factors, with no unfolded copy of a large one."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from ..._api.caching import cached_property
from ..._backend.algebra import Factors, khatri_rao, same_objects
from ..._backend.arrays import Tensor, namespace, permuted
from .cellwise import Cellwise, cellwise

# Temporaries up to this many entries are never worth splitting.
_SMALL = 2**22
# Up to this many cells times columns, calls cost more than sharing products saves.
_TINY = 2**15
# A pass reads shorter rows than this slowly.
_SHORT_ROW = 16


@dataclass(eq=False)
class Contraction:
    """A dense tensor that shares its large products between modes.

    Each pass over the tensor contracts a run of neighbouring axes, and the result
    serves every mode until one of those factors changes. Contracting the factor
    that was updated last makes a sweep of an order-3 tensor cost 1.5 passes.
    """

    cells: Cellwise
    modes: tuple[int, ...]  # the mode that each of its axes stands for

    # The latest run's start, stop and factors, and its result.
    _latest = cast(tuple[int, int, Factors | None, Tensor], (0, 0, None, None))

    @cached_property
    def _unfoldings(self) -> dict[int, np.ndarray]:
        return {}

    def _unshared(self, others: list[np.ndarray], axis: int) -> np.ndarray:
        """An MTTKRP in two calls, on a copy that has the wanted axis first."""
        if (fibres := self._unfoldings.get(axis)) is None:
            values = self.cells.values
            moved = values.transpose(
                axis, *(a for a in range(values.ndim) if a != axis)
            )
            fibres = self._unfoldings[axis] = moved.reshape(-1, len(others[-1])).T
        partial = others.pop().T.dot(fibres)
        if not others:
            return partial.T
        columns = khatri_rao(others).T
        stack = partial.reshape(len(columns), -1, columns.shape[1])
        return (stack @ columns[:, :, None])[:, :, 0].T

    def by_axis(self, per_mode: Factors) -> list[Tensor]:
        """Reorder one item per mode to one per axis."""
        return [per_mode[mode] for mode in self.modes]

    def mttkrp(self, factors: Factors, mode: int) -> Tensor:
        """The unfolding along ``mode`` times the other factors' Khatri-Rao product."""
        axis, ordered = self.modes.index(mode), self.by_axis(factors)
        cells, width = self.cells, factors[0].shape[1]
        is_numpy = type(cells.values) is np.ndarray
        if is_numpy and width * cells.values.size <= _TINY and cells.is_built:
            del ordered[axis]
            return self._unshared(ordered, axis)
        start, stop, contracted, partial = self._latest
        if start <= axis < stop or not same_objects(contracted, ordered[start:stop]):
            run, widest = _plan(cells.shape, self.modes, mode, width, cells.rebuilds)
            if width > widest:
                return self._in_column_blocks(factors, mode, widest)
            (start, stop), self._latest, partial = run, Contraction._latest, None
            partial = cells.contracted(ordered[start:stop], start)
            self._latest = start, stop, ordered[start:stop], partial
        rest = ordered[:start] + ordered[stop:]
        place = axis if axis < start else axis - (stop - start)
        return _contract_rest(rest[:place], rest[place + 1 :], partial)

    def _in_column_blocks(self, factors: Factors, mode: int, width: int) -> Tensor:
        rank = factors[0].shape[1]
        parts = (slice(i, min(i + width, rank)) for i in range(0, rank, width))
        blocks = [self.mttkrp([f[:, part] for f in factors], mode) for part in parts]
        return self.cells.context.xp.concat(blocks, axis=1)

    def project(self, bases: Sequence[Tensor | None]) -> Tensor:
        """Multiply each mode by its basis, transposed, cheapest first."""
        cells, modes = self.cells, list(self.modes)
        pending = {mode: b for mode, b in enumerate(bases) if b is not None}

        def saving(mode: int) -> float:
            length, width = pending[mode].shape
            return 1 / width - 1 / length

        for mode in sorted(pending, key=saving, reverse=True):
            axis, shape = modes.index(mode), list(cells.shape)
            core = cells.contracted([pending[mode]], axis)
            del shape[axis]
            modes.insert(0, modes.pop(axis))
            core = cells.context.xp.reshape(core, (-1, *shape))
            cells = cellwise(core, None, cells.context)
        return permuted(cells.built(), np.argsort(modes).tolist())


@functools.lru_cache(maxsize=1024)
def _plan(
    shape: tuple[int, ...],
    modes: tuple[int, ...],
    mode: int,
    width: int,
    rebuilds: bool,
) -> tuple[tuple[int, int], int]:
    """Choose the run of axes to contract, and the most columns to take at once.

    Among runs with a small result and a quick pass, the best is the one whose factors
    a sweep will change last, as it can be reused longest. Failing that, the smallest
    result wins.
    """
    order, size = len(shape), math.prod(shape)

    def entries_per_column(run: tuple[int, int]) -> int:
        length = math.prod(shape[run[0] : run[1]])
        return size // length + length

    def preference(run: tuple[int, int]) -> tuple[bool, bool, int, int]:
        served = min((other - mode) % order for other in modes[run[0] : run[1]])
        small = entries_per_column(run) * width <= max(size // 8, 2**14)
        row = math.prod(shape[run[1] :] or shape[run[0] :])
        # A model is rebuilt from a factor as long as the rows.
        quick = row >= _SHORT_ROW and not (rebuilds and row * row > size)
        return small, small and quick, served if small else 0, -entries_per_column(run)

    runs = [
        (start, stop)
        for start in range(order)
        for stop in range(start + 1, order + 1)
        if mode not in modes[start:stop]
    ]
    run = max(runs, key=preference)
    return run, max(1, max(size // 4, _SMALL) // entries_per_column(run))


def _contract_rest(before: Factors, after: Factors, partial: Tensor) -> Tensor:
    """Finish an MTTKRP: sum a partial product over the axes around the wanted one."""
    xp, width = namespace(partial), partial.shape[0]
    if after:
        columns = khatri_rao(after).T
        stack = xp.reshape(partial, (width, -1, columns.shape[1]))
        partial = stack @ columns[:, :, None]
    if before:
        columns = khatri_rao(before).T
        stack = xp.reshape(partial, (width, columns.shape[1], -1))
        partial = columns[:, None, :] @ stack
    return xp.reshape(partial, (width, -1)).T
