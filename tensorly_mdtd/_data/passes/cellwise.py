"""A dense tensor, with rules applied to its cells and zeros in its gaps.

Models and factors are given in the order of the array's axes.
"""

import copy
import ctypes
import functools
import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeAlias

import numpy as np

from ..._backend.algebra import (
    Factors,
    balanced_split,
    khatri_rao,
    reconstruct,
    same_objects,
)
from ..._backend.arrays import (
    Context,
    Tensor,
    cast,
    floats,
    library_of,
    ones,
    to_numpy,
    zeroed,
)
from ..._backend.tracing import compiled
from .job import Box, Job, Plan, Step, Triple
from .shares import threaded_pass, usable_kernel
from .tiles import cells_in, tile_cells, tiles_of, totals_of, whole_pass

Rule: TypeAlias = Callable[..., Any]

# Fewer cells than the first are fitted in less time than the kernel takes to compile.
# Up to the second, temporaries stay in cache, and only the kernel is faster than that.
_WORTH_COMPILING, _WORTH_TILES = 2**18, 2**21
# Leading axes are merged into the rows of a pass until it has this many.
_ENOUGH_ROWS = 64


def cellwise(values: Tensor, observed: Tensor | None, context: Context) -> "Cellwise":
    """Wrap a contiguous array of any real dtype, with anything in its gaps."""
    _make_room()
    size = math.prod(values.shape)
    may_compile = context.backend == "numpy" and size >= _WORTH_COMPILING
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


class Cellwise(ABC):
    """``context`` is the precision and the place in which cells are computed."""

    def __init__(
        self, values: Tensor, observed: Tensor | None, context: Context
    ) -> None:
        self.values, self.observed, self.context = values, observed, context
        self.shape = tuple(values.shape)

    @property
    def is_built(self) -> bool:
        """Whether ``values`` holds these cells, exactly as they are."""
        return True

    @property
    def rebuilds(self) -> bool:
        """Whether every pass has to rebuild a model."""
        return False

    @abstractmethod
    def then(self, rule: Rule, model: Factors, *numbers: float) -> Self:
        """The tensor of ``rule(cell, model's cell, *numbers)``."""

    @abstractmethod
    def sums(self, rule: Rule, model: Factors | None, *numbers: float) -> list[float]:
        """The sums of the terms that a rule gives, with or without a model."""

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
        yield self.values.reshape(-1)

    def built(self) -> Tensor:
        """All the cells at once."""
        if self.is_built:
            return self.values
        pieces = list(self.pieces())
        return library_of(self.values).concatenate(pieces).reshape(self.shape)


class Whole(Cellwise):
    """A small tensor, whose cells are computed at once and kept."""

    def _applied(
        self, rule: Rule, model: Factors | None, numbers: tuple[float, ...]
    ) -> Any:
        if model is None:
            return rule(self.values, *numbers)
        rebuilt = reconstruct(model)
        if self.observed is not None:
            rebuilt *= self.observed
        return rule(self.values, rebuilt, *numbers)

    def then(self, rule: Rule, model: Factors, *numbers: float) -> Self:
        values = self._applied(rule, model, numbers)
        return type(self)(values, self.observed, self.context)

    def sums(self, rule: Rule, model: Factors | None, *numbers: float) -> list[float]:
        return floats(totals_of(self._applied(rule, model, numbers)))

    def contracted(self, factors: Factors, start: int) -> Tensor:
        matrix = khatri_rao(factors).T
        width, length = matrix.shape
        stack = self.values.reshape(math.prod(self.shape[:start]), length, -1)
        if stack.shape[2] == 1:
            return matrix @ stack[:, :, 0].T
        return (matrix[None] @ stack).swapaxes(0, 1).reshape(width, -1)


class Tiled(Cellwise):
    """A larger one, whose cells are computed anew in each pass."""

    def __init__(
        self, values: Tensor, observed: Tensor | None, context: Context
    ) -> None:
        super().__init__(values, observed, context)
        self._steps: tuple[Step, ...] = ()
        self._models: tuple[Factors, ...] = ()
        self._numbers: tuple[float, ...] = ()

    @property
    def is_built(self) -> bool:
        as_given = self.observed is None and not self._steps
        return as_given and self.values.dtype == self.context.dtype

    @property
    def rebuilds(self) -> bool:
        return bool(self._steps)

    def then(self, rule: Rule, model: Factors, *numbers: float) -> Self:
        result, step = self._with(rule, model, numbers)
        result._steps += (step,)
        return result

    def _with(
        self, rule: Rule, model: Factors | None, numbers: tuple[float, ...]
    ) -> tuple[Self, Step]:
        """A copy that has a rule's model and numbers, and the step that uses them."""
        result = copy.copy(self)
        result._numbers += numbers
        if model is None:
            return result, Step(rule, None, len(numbers))
        if not (self._models and same_objects(self._models[-1], model)):
            result._models += (model,)
        return result, Step(rule, len(result._models) - 1, len(numbers))

    def sums(self, rule: Rule, model: Factors | None, *numbers: float) -> list[float]:
        cuts = self._cuts(balanced_split(self.shape))
        source, terms = self._with(rule, model, numbers)
        return to_numpy(source._run(cuts, Plan(self._steps, None, terms))).tolist()

    def contracted(self, factors: Factors, start: int) -> Tensor:
        matrix, stop = khatri_rao(factors), start + len(factors)
        if math.prod(self.shape[stop:]) > 1:
            return self._run((start, stop), Plan(self._steps, 1), matrix)
        return self._run(self._cuts(start), Plan(self._steps, 2), matrix)

    def pieces(self) -> Iterator[Tensor]:
        shape, job = self._job(self._cuts(balanced_split(self.shape)), None)
        plan, size = Plan(self._steps), math.prod(shape)
        n_cells = tile_cells(size, self.context)
        for tile in tiles_of(Box((0, 0, 0), shape), n_cells, in_order=True):
            yield _piece(plan, shape, self.context, tile.size, tile.start, job)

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
                khatri_rao(
                    model[group]
                    or [ones((1, model[0].shape[1]), self.context.of_factors)]
                )
                for group in groups
            ]
            for model in self._models
        ]
        job = Job(self.values, self.observed, models, self._numbers, matrix)
        return (first, second, third), job

    def _run(
        self, cuts: tuple[int, int], plan: Plan, matrix: Tensor | None = None
    ) -> Tensor:
        shape, job = self._job(cuts, matrix)
        if not isinstance(self.values, np.ndarray):
            return whole_pass(plan, shape, self.context, job)
        result = threaded_pass(plan, job.shaped(shape), self.context)
        return result.reshape(len(result), -1) if plan.axis else result


@compiled(0, 1, 2, 3)
def _piece(
    plan: Plan, shape: Triple, context: Context, size: Triple, start: Triple, job: Job
) -> Tensor:
    return cells_in(plan, job.shaped(shape), context, Box(start, size)).reshape(-1)
