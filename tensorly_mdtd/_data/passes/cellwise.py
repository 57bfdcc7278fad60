"""A dense tensor, with rules applied to its cells and zeros in its gaps.

Models and factors are given in the order of the array's axes.
"""

import ctypes
import functools
import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._backend.algebra import (
    Factors,
    balanced_split,
    khatri_rao,
    reconstruct,
    same_objects,
    zeroed,
)
from ..._backend.arrays import Context, Tensor, cast, ones
from ..._backend.tracing import compiled, is_traced
from .job import Box, Job, Plan, Step, Triple
from .rules import Rule
from .shares import threaded_pass, usable_kernel
from .tiles import cells_in, tile_cells, tiles_of, totals_of, whole_pass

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
    return Whole(zeroed(values, observed), cast(observed, context), context)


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
        return cells if is_zero else zeroed(cells, self.observed != 0)

    def then(self, rule: Rule, model: Factors) -> Self:
        values = self._outside_gaps(rule, rule(self.values, self._rebuilt(rule, model)))
        return type(self)(values, self.observed, self.context)

    def sums(self, rule: Rule, model: Factors) -> list[Tensor]:
        terms = rule(self.values, self._rebuilt(rule, model))
        if not rule.at_zero:
            terms = [tuple(self._outside_gaps(rule, p) for p in t) for t in terms]
        return totals_of(terms)

    @compiled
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

    @compiled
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

    @compiled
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
