"""MTTKRPs and sums over a dense tensor, on threads, by the kernel or by tiles.

Models and factors are given in the order of the array's axes.
"""

import ctypes
import functools
import importlib
import math
import os
import sys
import typing
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Self

import numpy as np

from .._backend.algebra import (
    Factors,
    balanced_split,
    khatri_rao,
    reconstruct,
    same_objects,
    zero_outside,
)
from .._backend.arrays import Context, Tensor, cast, namespace, ones, permute_dims
from .._backend.resources import map_in_threads, n_threads, once
from .._backend.tracing import is_traced, jit
from .._base.utils import cached_property
from .interface import Rule
from .tiles import (
    Box,
    Job,
    Plan,
    Step,
    Triple,
    add_box,
    aligned_zeros,
    cells_in,
    tile_cells,
    tiles_of,
    totals_of,
    whole_pass,
)

# Work is counted in multiplications. With less than this, a thread costs more to wake
# than it saves.
_WORK_PER_SHARE = 2**22
# The kernel cannot be interrupted, so a share has at most about this much.
_MOST_WORK = 2**32
# Shorter runs of slices, rows and columns would be read slowly.
_SHORTEST = 1, 24, 128


def threaded_pass(plan: Plan, job: Job, context: Context) -> np.ndarray:
    """The result of a job whose arrays have three axes."""
    dtype, shape = np.dtype(context.dtype), job.values.shape
    work = job.work
    add: Callable[[Box, np.ndarray], object]
    add = functools.partial(add_box, plan, job, context)
    kernel = usable_kernel()
    if kernel is not None and kernel.covers(job, dtype):
        add = kernel.prepared(plan, job, dtype) or add
    if (wanted := work // _WORK_PER_SHARE) > 1:
        wanted = min(wanted, n_threads() * (1 + work // _MOST_WORK))
    axis, boxes = _shares(shape, plan.axis, wanted)
    # Shares that add to the same entries each get a result of their own.
    n_results = len(boxes) if plan.axis in (None, axis) else 1
    results = aligned_zeros(
        (n_results, *job.result_shape(plan)), dtype if plan.axis else np.dtype(float)
    )
    map_in_threads(lambda i: add(boxes[i], results[i % n_results]), range(len(boxes)))
    return results[0] if n_results == 1 else results.sum(axis=0)


@functools.lru_cache(maxsize=256)
def _shares(
    shape: Triple, contracted: int | None, wanted: int
) -> tuple[int, list[Box]]:
    """Choose an axis, if possible one that is not contracted, and cut along it."""
    counts = [
        min(length // shortest, wanted) or 1
        for length, shortest in zip(shape, _SHORTEST, strict=True)
    ]
    axis = max(range(3), key=lambda a: counts[a] / (4 if a == contracted else 1))
    boxes = []
    for share in range(counts[axis]):
        start, size = [0, 0, 0], list(shape)
        start[axis] = share * shape[axis] // counts[axis]
        size[axis] = (share + 1) * shape[axis] // counts[axis] - start[axis]
        boxes.append(Box(tuple(start), tuple(size)))
    return axis, boxes


@once
def usable_kernel() -> ModuleType | None:
    """The kernel, if Numba's compiler is there and on, and the processor suits."""
    if os.environ.get("NUMBA_DISABLE_JIT", "0") != "0":
        return None
    try:
        kernel = importlib.import_module(".kernel", __package__)
    except (ImportError, OSError):
        return None
    return kernel if kernel.processor()[2] else None


# Fewer cells than the first are fitted in less time than the kernel takes to compile.
# Up to the second, temporaries stay in cache, and only the kernel is faster than that.
_WORTH_COMPILING, _WORTH_TILES = 2**18, 2**21
# Leading axes are merged into the rows of a pass until it has this many.
_ENOUGH_ROWS = 64


def cellwise(values: Tensor, observed: Tensor | None, context: Context) -> "Cellwise":
    """Wrap a contiguous array of any real dtype, with anything in its gaps."""
    _make_room()
    size = math.prod(values.shape)
    may_compile = context.is_numpy and size >= _WORTH_COMPILING
    if size > _WORTH_TILES or (may_compile and usable_kernel()):
        return Tiled(values, observed, context)
    values = cast(values, context)
    if observed is None:
        return Whole(values, None, context)
    return Whole(zero_outside(values, observed), cast(observed, context), context)


@functools.cache
def _make_room() -> None:
    """Free a large block that was never touched, and so never took memory.

    glibc keeps free memory up to twice the largest block that it has seen freed, if
    that is under 32 MiB. With less, each temporary faults its pages in anew, which
    takes several times as long as the arithmetic on it.
    """
    if sys.platform == "linux":
        (libc := ctypes.CDLL(None)).malloc.restype = ctypes.c_void_p
        libc.free(ctypes.c_void_p(libc.malloc(2**25 - 2**16)))


@dataclass(frozen=True, eq=False)
class Cellwise(ABC):
    """``context`` is the precision and the place in which cells are computed."""

    values: Tensor
    observed: Tensor | None
    context: Context

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the axes."""
        return tuple(self.values.shape)

    @property
    def is_built(self) -> bool:
        """Whether ``values`` holds these cells, exactly as they are."""
        return True

    @property
    def rebuilds(self) -> bool:
        """Whether every pass has to rebuild a model."""
        return False

    @abstractmethod
    def then(self, rule: Rule, model: Factors) -> Self:
        """The tensor of what a rule gives for each cell and the model's value there."""

    @abstractmethod
    def sums(self, rule: Rule, model: Factors) -> list[Tensor]:
        """The sums of the terms that a rule gives."""

    @abstractmethod
    def contracted(self, factors: Factors, start: int) -> Tensor:
        """Contract the axes from ``start`` on with ``factors``.

        The result has shape (width, remaining cells).
        """

    def weights(self) -> Self:
        """The tensor that is 1 where observed, and 0 elsewhere."""
        return type(self)(self.observed, None, self.context)

    def pieces(self) -> Iterator[Tensor]:
        """All the cells in row-major order, as flat arrays of modest size."""
        yield self.context.xp.reshape(self.values, (-1,))

    def built(self) -> Tensor:
        """All the cells at once."""
        if self.is_built:
            return self.values
        xp = self.context.xp
        return xp.reshape(xp.concat(list(self.pieces())), self.shape)


class Whole(Cellwise):
    """A small tensor, whose cells are computed at once and kept."""

    def _rebuilt(self, rule: Rule, model: Factors) -> Tensor:
        rebuilt = reconstruct(model)
        if self.observed is not None and rule.at_zero:
            rebuilt *= self.observed
        return rebuilt

    def _outside_gaps(self, rule: Rule, cells: Tensor) -> Tensor:
        is_zero = rule.at_zero or self.observed is None
        return cells if is_zero else zero_outside(cells, self.observed != 0)

    def then(self, rule: Rule, model: Factors) -> Self:
        values = self._outside_gaps(rule, rule(self.values, self._rebuilt(rule, model)))
        return type(self)(values, self.observed, self.context)

    def sums(self, rule: Rule, model: Factors) -> list[Tensor]:
        terms = rule(self.values, self._rebuilt(rule, model))
        if not rule.at_zero:
            terms = [tuple(self._outside_gaps(rule, p) for p in t) for t in terms]
        return totals_of(terms)

    @jit
    def contracted(self, factors: Factors, start: int) -> Tensor:
        xp, matrix, shape = self.context.xp, khatri_rao(factors).T, self.shape
        before, (width, length) = math.prod(shape[:start]), matrix.shape
        if before * length == math.prod(shape):
            return matrix @ xp.reshape(self.values, (before, length)).T
        if before == 1:
            return matrix @ xp.reshape(self.values, (length, -1))
        stack = matrix[None, ...] @ xp.reshape(self.values, (before, length, -1))
        return xp.reshape(xp.permute_dims(stack, (1, 0, 2)), (width, -1))


@dataclass(frozen=True, eq=False)
class Tiled(Cellwise):
    """A larger one, whose cells are computed anew in each pass."""

    steps: tuple[Step, ...] = ()
    models: tuple[Factors, ...] = ()
    numbers: tuple[float, ...] = ()

    @property
    def is_built(self) -> bool:
        as_given = self.observed is None and not self.steps
        return as_given and self.values.dtype == self.context.dtype

    @property
    def rebuilds(self) -> bool:
        return bool(self.steps)

    def then(self, rule: Rule, model: Factors) -> Self:
        known = bool(self.models) and same_objects(self.models[-1], model)
        models = self.models if known else (*self.models, model)
        step = Step(
            rule.function, len(models) - 1, len(rule.numbers), bool(rule.at_zero)
        )
        numbers = self.numbers + rule.numbers
        return replace(self, steps=(*self.steps, step), models=models, numbers=numbers)

    def sums(self, rule: Rule, model: Factors) -> list[Tensor]:
        source, cuts = self.then(rule, model), self._cuts(balanced_split(self.shape))
        totals = source._run(cuts, Plan(self.steps, None, source.steps[-1]))
        return [totals[i] for i in range(len(rule.at_zero or ()) or totals.shape[0])]

    @jit
    def contracted(self, factors: Factors, start: int) -> Tensor:
        matrix, stop = khatri_rao(factors), start + len(factors)
        if math.prod(self.shape[stop:]) > 1:
            return self._run((start, stop), Plan(self.steps, 1), matrix)
        return self._run(self._cuts(start), Plan(self.steps, 2), matrix)

    def pieces(self) -> Iterator[Tensor]:
        shape, job = self._job(self._cuts(balanced_split(self.shape)), None)
        size = math.prod(shape)
        # In a trace, each piece would lengthen the program.
        n_cells = size if is_traced(self.values) else tile_cells(size, self.context)
        for tile in tiles_of(Box((0, 0, 0), shape), n_cells, in_order=True):
            yield self._piece(job, shape, tile.size, np.array(tile.start))

    @jit
    def _piece(self, job: Job, shape: Triple, size: Triple, start: Tensor) -> Tensor:
        tile = Box(tuple(start if is_traced(start) else start.tolist()), size)
        cells = cells_in(Plan(self.steps), job.shaped(shape), self.context, tile)
        return self.context.xp.reshape(cells, (-1,))

    def _cuts(self, first_column: int) -> tuple[int, int]:
        """The first axis of the rows, and that of the columns."""
        first_row = first_column
        while (
            first_row and math.prod(self.shape[first_row:first_column]) < _ENOUGH_ROWS
        ):
            first_row -= 1
        return first_row, first_column

    def _job(self, cuts: tuple[int, int], matrix: Tensor | None) -> tuple[Triple, Job]:
        groups = slice(cuts[0]), slice(*cuts), slice(cuts[1], None)
        first, second, third = (math.prod(self.shape[group]) for group in groups)
        models = [
            [
                khatri_rao(model[group] or [ones((1, model[0].shape[1]), self.context)])
                for group in groups
            ]
            for model in self.models
        ]
        job = Job(self.values, self.observed, models, self.numbers, matrix)
        return (first, second, third), job

    def _run(
        self, cuts: tuple[int, int], plan: Plan, matrix: Tensor | None = None
    ) -> Tensor:
        shape, job = self._job(cuts, matrix)
        if not self.context.is_numpy:
            return whole_pass(plan, shape, self.context, job)
        result = threaded_pass(plan, job.shaped(shape), self.context)
        return result.reshape(len(result), -1) if plan.axis else result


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
    _latest = typing.cast(tuple[int, int, Factors | None, Tensor], (0, 0, None, None))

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
        return permute_dims(cells.built(), np.argsort(modes).tolist())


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
