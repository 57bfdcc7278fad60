"""A pass over a dense tensor by array operations, on tiles that stay in cache."""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._backend.algebra import inner, khatri_rao, total, zero_outside
from .._backend.arrays import (
    Context,
    Tensor,
    cast,
    context_of,
    is_cpu,
    namespace,
    zeros,
)
from .._backend.tracing import add_at, fold, window


def aligned_zeros(shape: Sequence[int], dtype: np.dtype) -> np.ndarray:
    """Such an array of zeros."""
    size = math.prod(shape)
    buffer = np.zeros(size + 64 // dtype.itemsize, dtype)
    skip = -buffer.ctypes.data % 64 // dtype.itemsize
    return buffer[skip : skip + size].reshape(shape)


def aligned_copy(matrix: Any, width: int, dtype: np.dtype) -> np.ndarray:
    """Such a copy of a matrix, with zeros up to ``width`` columns."""
    copy = aligned_zeros((len(matrix), width), dtype)
    copy[:, : matrix.shape[1]] = matrix
    return copy


Triple: TypeAlias = tuple[int, ...]  # for slices, rows and columns

MOST_SUMS = 4


class Step(NamedTuple):
    """A rule's function, with the place of its model and the count of its numbers."""

    function: Callable[..., Any]
    model: int
    n_numbers: int
    vanishes: bool  # where both values are zero


class Plan(NamedTuple):
    """What is fixed when a pass is compiled.

    The cells go through the ``steps``, and the gaps become zeros. The result is
    contracted along ``axis``, 1 or 2, or else its ``terms`` are summed.
    """

    steps: tuple[Step, ...]
    axis: int | None = None
    terms: Step | None = None

    def applied(
        self,
        values: Any,
        models: Sequence[Any],
        numbers: Sequence[Any],
        zeroed: Callable[[Any], Any],
    ) -> Any:
        """The cells or their terms, for arrays or for vectors."""
        for function, model, count, _ in self.steps:
            values = function(values, models[model], *numbers[:count])
            numbers = numbers[count:]
        if self.terms is None:
            return zeroed(values)
        function, model, _, vanishes = self.terms
        if vanishes:
            return function(zeroed(values), zeroed(models[model]), *numbers)
        terms = function(values, models[model], *numbers)
        return [tuple(map(zeroed, term)) for term in terms]


class Job(NamedTuple):
    """The arrays of a pass, with the tensor's axes merged into three."""

    values: Tensor  # of any real dtype, and with anything in the gaps
    observed: Tensor | None
    models: Sequence[Sequence[Tensor]]  # each has three factors
    numbers: Sequence[float]
    matrix: Tensor | None  # of shape (length of the contracted axis, width)

    @property
    def widths(self) -> list[int]:
        """The number of columns in each of the products."""
        matrices = [self.matrix, *(model[0] for model in self.models)]
        return [matrix.shape[1] for matrix in matrices if matrix is not None]

    @property
    def work(self) -> int:
        """The number of multiplications, with reading a cell counted as a few."""
        return math.prod(self.values.shape) * (4 + sum(self.widths))

    def shaped(self, shape: Triple) -> "Job":
        """Merge the axes, which JAX does without a copy only while it compiles."""
        reshape = namespace(self.values).reshape
        observed = None if self.observed is None else reshape(self.observed, shape)
        return self._replace(values=reshape(self.values, shape), observed=observed)

    def result_shape(self, plan: Plan) -> tuple[int, ...]:
        """The width and the two axes that remain, or room for the sums."""
        if plan.axis is None:
            return (MOST_SUMS,)
        shape = self.values.shape
        return self.widths[0], shape[0], shape[3 - plan.axis]


class Box(NamedTuple):
    """A part of a job's tensor."""

    start: Triple
    size: Triple


# A processor's tiles fit in its cache. A GPU wants few calls, so its are larger.
_CACHED_CELLS, _DEVICE_CELLS, _DEVICE_TILES = 2**17, 2**22, 32
_LONG_ROW = 512


def tile_cells(size: int, context: Context) -> int:
    """The most cells in a tile of a tensor of this size."""
    if is_cpu(context.xp, context.device):
        return _CACHED_CELLS
    return max(_DEVICE_CELLS, size // _DEVICE_TILES)


def tiles_of(box: Box, n_cells: int, in_order: bool = False) -> Iterator[Box]:
    """Cut a box into tiles of about equal size, and with long rows.

    Tiles that are ``in_order`` follow each other in the box's row-major order.
    """
    _, n_rows, n_columns = box.size
    longest = n_cells if in_order else max(n_cells // n_rows, _LONG_ROW)
    columns = min(n_columns, n_cells, longest)
    rows = min(n_rows, n_cells // columns)
    most = n_cells // (n_rows * n_columns) or 1, rows, columns
    cuts = []
    for first, length, side in zip(*box, most, strict=True):
        step = math.ceil(length / math.ceil(length / side))
        cuts.append(
            [(first + i, min(step, length - i)) for i in range(0, length, step)]
        )
    for sides in itertools.product(*cuts):
        yield Box(*zip(*sides, strict=True))


def cells_in(plan: Plan, job: Job, context: Context, tile: Box) -> Tensor:
    """Take a plan's steps on one tile."""
    values, models = cast(window(job.values, *tile), context), []
    for model in job.models:
        outer, rows, last = (_rows(f, tile, axis) for axis, f in enumerate(model))
        models.append(context.xp.reshape(khatri_rao([outer, rows]) @ last.T, tile.size))
    seen = None if job.observed is None else window(job.observed, *tile)
    if plan.steps and not context.is_numpy:
        values = zero_outside(values, seen)  # or a NaN there would spoil the gradient
    with np.errstate(all="ignore"):  # the gaps may hold anything
        return plan.applied(
            values, models, job.numbers, lambda a: zero_outside(a, seen)
        )


def _rows(matrix: Tensor, tile: Box, axis: int) -> Tensor:
    return window(matrix, (tile.start[axis], 0), (tile.size[axis], matrix.shape[1]))


def totals_of(terms: list[tuple[Tensor, ...]]) -> list[Tensor]:
    """Sum each of a rule's terms: one array, or the product of two."""
    return [inner(*term) if len(term) == 2 else _sum(term[0], terms) for term in terms]


def _sum(term: Tensor, terms: list[tuple[Tensor, ...]]) -> Tensor:
    # The standard cannot add up flags.
    is_numpy = isinstance(term, np.ndarray)
    return total(term if is_numpy else cast(term, context_of(terms[0][0])))


def add_box(plan: Plan, job: Job, context: Context, box: Box, out: Tensor) -> Tensor:
    """Add a box's result to ``out``, in place unless the backend is JAX."""
    xp = namespace(out)

    def add(size: Triple, out: Tensor, start: Triple) -> Tensor:
        tile = Box(start, size)
        cells = cells_in(plan, job, context, tile)
        if plan.axis is None:
            return add_at(out, (0,), xp.stack(totals_of(cells)))
        # With the thin matrix on the left, BLAS streams through the tile once.
        matrix = _rows(job.matrix, tile, plan.axis).T
        if plan.axis == 1:
            piece = xp.permute_dims(matrix[None, ...] @ cells, (1, 0, 2))
        else:
            piece = matrix @ xp.reshape(cells, (-1, size[2])).T
            piece = xp.reshape(piece, (-1, *size[:2]))
        return add_at(out, (0, start[0], start[3 - plan.axis]), piece)

    starts = defaultdict(list)
    n_cells = tile_cells(math.prod(job.values.shape), context)
    if not job.models and job.observed is None and job.values.dtype == context.dtype:
        n_cells *= 8  # nothing but the result is written
    for tile in tiles_of(box, n_cells):
        starts[tile.size].append(tile.start)
    for size, alike in starts.items():
        out = fold(functools.partial(add, size), out, alike)
    return out


def whole_pass(plan: Plan, shape: Triple, context: Context, job: Job) -> Tensor:
    """A pass on a backend that has threads of its own."""
    job = job.shaped(shape)
    out = zeros(job.result_shape(plan), context)
    out = add_box(plan, job, context, Box((0, 0, 0), shape), out)
    return context.xp.reshape(out, (out.shape[0], -1)) if plan.axis else out
