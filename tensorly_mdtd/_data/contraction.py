"""MTTKRPs and sums over a dense array: at once if it is small, or else in passes."""

import ctypes
import functools
import importlib
import itertools
import math
import os
import sys
import typing
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, Self

import numpy as np

from .._backend.algebra import (
    Factors,
    balanced_split,
    khatri_rao,
    mode_product,
    reconstruct,
    same_objects,
    zero_outside,
)
from .._backend.arrays import (
    Context,
    Tensor,
    cast,
    namespace,
    ones,
    permute_dims,
    zeros,
)
from .._backend.resources import map_in_threads, n_threads, once
from .._backend.tracing import is_traced, jit
from . import tiles
from .interface import Bases, Rule, sum_terms
from .tiles import Box, Pass, Step, Triple

# Fewer cells than the first are fitted in less time than the kernel takes to compile.
# Up to the second, temporaries stay in cache, and only the kernel is faster than that.
_WORTH_COMPILING, _WORTH_TILES = 2**18, 2**21
# In multiplications: a thread with less than the first costs more to wake than it
# saves, and the second keeps short the kernel's calls, which cannot be interrupted.
_LEAST_WORK, _MOST_WORK = 2**22, 2**32
# A thread would read shorter runs of slices, rows and columns slowly.
_SHORTEST = 1, 24, 128
# A pass is slow with fewer rows than the first, or with fewer columns than the second.
_ENOUGH_ROWS, _ENOUGH_COLUMNS = 64, 16
# Temporaries up to this many entries are never worth splitting.
_SMALL = 2**22


def load_kernels(name: str = "_data.kernel") -> ModuleType | None:
    """A module of kernels, if Numba's LLVM is there, is on, and may run new code."""
    return _import_kernels(name) if os.getenv("NUMBA_DISABLE_JIT", "0") == "0" else None


@once
def _import_kernels(name: str) -> ModuleType | None:
    try:
        module = importlib.import_module(f"..{name}", __package__)
        module.processor()
    except (ImportError, OSError):
        return None
    return module


@functools.cache
def keep_free_memory() -> None:
    """Free a large block that was never touched, and so never took memory.

    glibc keeps free memory up to twice the largest block that it has seen freed, if
    that is under 32 MiB. With less, each temporary faults its pages in anew, and a
    Huber fit of 60^3 cells takes three times as long.
    """
    if sys.platform == "linux":
        (libc := ctypes.CDLL(None)).malloc.restype = ctypes.c_void_p
        libc.free(ctypes.c_void_p(libc.malloc(2**25 - 2**16)))


def wrap_array(
    values: Tensor, mask: Tensor | None, context: Context
) -> "EagerArray | LazyArray":
    """Wrap a contiguous array of any real dtype, with anything in its gaps."""
    keep_free_memory()
    size = math.prod(values.shape)
    may_compile = context.is_numpy and size >= _WORTH_COMPILING
    if size > _WORTH_TILES or (may_compile and load_kernels()):
        return LazyArray(values, mask, context)
    values = zero_outside(cast(values, context), mask)
    return EagerArray(values, None if mask is None else cast(mask, context), context)


@dataclass(frozen=True, eq=False)
class EagerArray:
    """A small array, whose cells are computed at once and kept, with zeros in its gaps.

    Models and factors are given in the order of the array's axes.
    """

    values: Tensor
    mask: Tensor | None
    context: Context  # the precision and the place in which cells are computed

    steps = ()  # none is pending
    holds_cells = True

    def map(self, rule: Rule, model: Factors) -> Self:
        """The array of what a rule gives for each cell and the model's value there."""
        values = self._weigh(rule, self._apply(rule, model))
        return type(self)(values, self.mask, self.context)

    def sums(self, rule: Rule, model: Factors) -> list[Tensor]:
        """The sums of the terms that a rule gives."""
        terms = self._apply(rule, model)
        return sum_terms([tuple(self._weigh(rule, a) for a in term) for term in terms])

    def _apply(self, rule: Rule, model: Factors) -> Any:
        """Evaluate a rule. If it vanishes with x and m, a product masks it quickest."""
        fitted = reconstruct(model)
        if self.mask is not None and rule.at_zero:
            fitted *= self.mask
        return rule(self.values, fitted)

    def _weigh(self, rule: Rule, result: Tensor) -> Tensor:
        """Mask the result of any other rule, which may be NaN in the gaps."""
        is_masked = rule.at_zero or self.mask is None
        return result if is_masked else zero_outside(result, self.mask != 0)

    @jit
    def contract(self, factors: Factors, start: int) -> Tensor:
        """Contract the axes from ``start`` on, to shape (width, remaining cells)."""
        before = math.prod(self.values.shape[:start])
        return mode_product(self.values, khatri_rao(factors), before)

    def pieces(self) -> Iterator[Tensor]:
        """All the cells in row-major order, as flat arrays of modest size."""
        yield self.context.xp.reshape(self.values, (-1,))


@dataclass(frozen=True, eq=False)
class LazyArray:
    """A large array with the same methods, whose cells each pass computes anew."""

    values: Tensor
    mask: Tensor | None
    context: Context
    steps: tuple[Step, ...] = ()
    models: tuple[Factors, ...] = ()

    @property
    def holds_cells(self) -> bool:
        """Whether ``values`` holds the cells exactly as they are."""
        as_given = self.mask is None and not self.steps
        return as_given and self.values.dtype == self.context.dtype

    def map(self, rule: Rule, model: Factors) -> Self:
        is_known = self.models and same_objects(self.models[-1], model)
        models = self.models if is_known else (*self.models, model)
        steps = *self.steps, (rule, len(models) - 1)
        return replace(self, steps=steps, models=models)

    def sums(self, rule: Rule, model: Factors) -> list[Tensor]:
        count = len(rule.at_zero or rule(*(ones((1,), self.context) for _ in "xm")))
        totals = _run(self.map(rule, model)._plan(None), (count,), self.context)
        return [totals[i] for i in range(count)]

    @jit
    def contract(self, factors: Factors, start: int) -> Tensor:
        matrix, stop = khatri_rao(factors), start + len(factors)
        if math.prod(self.values.shape[stop:]) > 1:
            job, kept = self._plan(1, matrix, start, stop), 2
        else:
            job, kept = self._plan(2, matrix, None, start), 1
        shape = matrix.shape[1], job.shape[0], job.shape[kept]
        return self.context.xp.reshape(_run(job, shape, self.context), (shape[0], -1))

    def pieces(self) -> Iterator[Tensor]:
        job, size = self._plan(0), math.prod(self.values.shape)
        # In a trace, each piece would lengthen the program.
        most = size if is_traced(self.values) else tiles.tile_cells(size, self.context)
        for tile in tiles.tiles_of(Box((0, 0, 0), job.shape), most, in_order=True):
            yield self._piece(job, tile.size, np.array(tile.start))

    @jit
    def _piece(self, job: Pass, size: Triple, start: Tensor) -> Tensor:
        tile = Box(tuple(start if is_traced(start) else start.tolist()), size)
        cells = tiles.evaluate_tile(job, self.context, tile)
        return self.context.xp.reshape(cells, (-1,))

    def _plan(
        self,
        axis: int | None,
        matrix: Tensor | None = None,
        first_row: int | None = None,
        first_column: int | None = None,
    ) -> Pass:
        """Merge the axes into slices, rows and columns, which begin at these."""
        shape, context = tuple(self.values.shape), self.context
        cut = balanced_split(shape) if first_column is None else first_column
        if first_row is None:
            enough = (n for n in range(cut) if math.prod(shape[n:cut]) >= _ENOUGH_ROWS)
            first_row = max(enough, default=0)
        groups = slice(first_row), slice(first_row, cut), slice(cut, None)
        merged = tuple(math.prod(shape[group]) for group in groups)
        models = [
            [khatri_rao(m[g] or [ones((1, m[0].shape[1]), context)]) for g in groups]
            for m in self.models
        ]
        return Pass(self.values, self.mask, merged, self.steps, models, axis, matrix)


def _run(job: Pass, result_shape: tuple[int, ...], context: Context) -> Tensor:
    """Make a pass: in NumPy on our own threads, and by the kernel if that can."""
    shape, whole = job.shape, Box((0, 0, 0), job.shape)
    add = functools.partial(tiles.add_tiles, job, context)
    if not context.is_numpy:
        return add(whole, zeros(result_shape, context))
    if kernels := load_kernels():
        add = kernels.dense_pass(job, context.dtype) or add
    work = job.values.size * (4 + sum(job.widths))  # reading a cell counts as a few
    wanted = min(work // _LEAST_WORK, n_threads() * (1 + work // _MOST_WORK))
    counts = [min(n // m, wanted) or 1 for n, m in zip(shape, _SHORTEST, strict=True)]
    # Boxes that add to the same entries each need a result of their own, so an axis
    # that is not contracted is better to cut.
    axis = max(range(3), key=lambda a: counts[a] / (4 if a == job.axis else 1))
    boxes = tiles.split_box(whole, (*[1] * axis, counts[axis], *[1] * (2 - axis)))
    n_results = len(boxes) if job.axis in (None, axis) else 1
    dtype = context.dtype if job.axis else float
    results = tiles.aligned_zeros((n_results, *result_shape), dtype)
    map_in_threads(lambda i: add(boxes[i], results[i % n_results]), range(len(boxes)))
    return results[0] if n_results == 1 else results.sum(axis=0)


@dataclass(eq=False)
class Contraction:
    """A dense tensor that shares its large products between modes: a dimension tree.

    Each pass over the tensor contracts a run of neighbouring axes, and the result
    serves every mode until one of those factors changes. Contracting the factor
    that was updated last makes a sweep of an order-3 tensor cost 1.5 passes.
    """

    array: EagerArray | LazyArray
    modes: tuple[int, ...]  # the mode that each of its axes stands for

    # The latest run's start and stop, its factors, and its result.
    _latest = typing.cast(Any, (0, 0, None, None))

    def by_axis(self, per_mode: Factors) -> list[Tensor]:
        """Reorder one item per mode to one per axis."""
        return [per_mode[mode] for mode in self.modes]

    def by_mode(self, array: Tensor) -> Tensor:
        """Put the axes of an array like this one in the order of the modes."""
        return permute_dims(array, np.argsort(self.modes).tolist())

    def map(self, rule: Rule, model: Factors) -> "Contraction":
        """The tensor of what a rule gives for each cell and the model's value there."""
        return Contraction(self.array.map(rule, self.by_axis(model)), self.modes)

    def to_tensor(self) -> Tensor:
        """All the cells at once, with zeros in the gaps. May be a copy."""
        array, xp = self.array, self.array.context.xp
        if array.holds_cells:
            return self.by_mode(array.values)
        flat = xp.concat([*array.pieces()])
        return self.by_mode(xp.reshape(flat, array.values.shape))

    def mttkrp(self, factors: Factors, mode: int) -> Tensor:
        """The unfolding along ``mode`` times the other factors' Khatri-Rao product."""
        axis, ordered = self.modes.index(mode), self.by_axis(factors)
        array, width = self.array, factors[0].shape[1]
        start, stop, contracted, partial = self._latest
        if start <= axis < stop or not same_objects(contracted, ordered[start:stop]):
            shape, has_model = tuple(array.values.shape), bool(array.steps)
            (start, stop), most = _choose_run(shape, self.modes, mode, width, has_model)
            if width > most:
                parts = (slice(i, min(i + most, width)) for i in range(0, width, most))
                blocks = [self.mttkrp([f[:, p] for f in factors], mode) for p in parts]
                return array.context.xp.concat(blocks, axis=1)
            self._latest, partial = Contraction._latest, None  # frees its memory first
            partial = array.contract(ordered[start:stop], start)
            self._latest = start, stop, ordered[start:stop], partial
        rest = ordered[:start] + ordered[stop:]
        place = axis if axis < start else axis - (stop - start)
        return _contract_rest(rest[:place], rest[place + 1 :], partial)

    def project(self, bases: Bases) -> Tensor:
        """Multiply each mode by its basis, transposed, cheapest first."""
        array, modes, context = self.array, list(self.modes), self.array.context
        pending = [(mode, b) for mode, b in enumerate(bases) if b is not None]
        pending.sort(key=lambda pair: 1 / pair[1].shape[0] - 1 / pair[1].shape[1])
        for mode, basis in pending:
            axis, shape = modes.index(mode), list(array.values.shape)
            del shape[axis]
            modes.insert(0, modes.pop(axis))
            core = context.xp.reshape(array.contract([basis], axis), (-1, *shape))
            array = wrap_array(core, None, context)
        return Contraction(array, tuple(modes)).to_tensor()


@functools.lru_cache(maxsize=1024)
def _choose_run(
    shape: tuple[int, ...], modes: Sequence[int], mode: int, width: int, has_model: bool
) -> tuple[tuple[int, int], int]:
    """Choose the run of axes to contract, and the most columns to take at once.

    Among runs with a small result and a quick pass, the best is the one whose factors
    a sweep will change last, as it can be reused longest. Failing that, the smallest
    result wins.
    """
    order, size = len(shape), math.prod(shape)
    # A result that stays in the cache is worth a larger share of the tensor.
    room = max(size // 8, min(size // 2, 2**17), 2**14)

    def entries_per_column(run: tuple[int, int]) -> int:
        length = math.prod(shape[run[0] : run[1]])
        return size // length + length

    def preference(run: tuple[int, int]) -> tuple[bool, bool, int, int]:
        served = min((other - mode) % order for other in modes[run[0] : run[1]])
        small = entries_per_column(run) * width <= room
        row = math.prod(shape[run[1] :] or shape[run[0] :])
        # A model is reconstructed from a factor as long as the rows.
        quick = row >= _ENOUGH_COLUMNS and not (has_model and row * row > size)
        return small, small and quick, served if small else 0, -entries_per_column(run)

    runs = itertools.combinations(range(order + 1), 2)
    run = max((r for r in runs if mode not in modes[r[0] : r[1]]), key=preference)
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
