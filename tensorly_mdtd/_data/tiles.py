"""A pass over a dense tensor by array operations, on tiles that stay in cache."""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._backend.algebra import Factors, khatri_rao, mode_product, zero_outside
from .._backend.arrays import Context, Tensor, cast, is_cpu
from .._backend.tracing import add_at, fold, may_have_gradient, window
from .interface import Rule, sum_terms

Triple: TypeAlias = tuple[int, ...]  # for slices, rows and columns
Step: TypeAlias = tuple[Rule, int]  # a rule, and the number of its model

# A processor's tiles fit in its cache. A GPU wants few calls, so its are larger.
_CACHED_CELLS, _DEVICE_CELLS, _DEVICE_TILES = 2**17, 2**24, 32
# Shorter rows than this are read slowly.
_LONG_ROW = 512


class Pass(NamedTuple):
    """One reading of a tensor whose axes are merged into three.

    The cells go through the ``steps``, and are weighted by the ``mask``. The result is
    contracted with ``matrix`` along ``axis``, 1 or 2. If that is None, the last step
    gives terms, which are summed. If it is 0, the cells themselves are wanted.
    """

    values: Tensor  # of any real dtype, and with anything in the gaps
    mask: Tensor | None
    shape: Triple  # JAX reshapes without a copy only while it compiles
    steps: tuple[Step, ...]
    models: Sequence[Factors]  # each has three factors
    axis: int | None
    matrix: Tensor | None  # of shape (length of the contracted axis, width)

    @property
    def widths(self) -> list[int]:
        """The number of columns in each of the products."""
        matrices = [self.matrix, *(model[0] for model in self.models)]
        return [matrix.shape[1] for matrix in matrices if matrix is not None]


class Box(NamedTuple):
    """A part of such a tensor."""

    start: Triple
    size: Triple


def aligned_zeros(shape: Sequence[int], dtype: Any = float) -> np.ndarray:
    """Zeros that begin on a cache line, so that no vector of them straddles two."""
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.zeros(n_bytes + 64, np.uint8)
    return np.ndarray(shape, dtype, buffer, -buffer.ctypes.data % 64)


def aligned_copy(matrix: np.ndarray, width: int, dtype: Any = float) -> np.ndarray:
    """Such a copy of a matrix, with zeros up to ``width`` columns."""
    copy = aligned_zeros((len(matrix), width), dtype)
    copy[:, : matrix.shape[1]] = matrix
    return copy


@functools.lru_cache(maxsize=256)
def split_box(box: Box, counts: Triple) -> list[Box]:
    """Cut each axis into so many parts of about equal length, in row-major order."""
    cuts = []
    for first, length, count in zip(*box, counts, strict=True):
        edges = [first + length * part // count for part in range(count + 1)]
        cuts.append([(low, high - low) for low, high in itertools.pairwise(edges)])
    return [Box(*zip(*sides, strict=True)) for sides in itertools.product(*cuts)]


def tile_cells(size: int, context: Context) -> int:
    """The most cells in a tile of a tensor of this size."""
    on_device = max(_DEVICE_CELLS, size // _DEVICE_TILES)
    return _CACHED_CELLS if is_cpu(context) else on_device


def tiles_of(box: Box, n_cells: int, in_order: bool = False) -> list[Box]:
    """Cut a box into tiles with long rows, or such as are ``in_order`` in memory."""
    _, n_rows, n_columns = box.size
    longest = n_cells if in_order else max(n_cells // n_rows, _LONG_ROW)
    columns = min(n_columns, n_cells, longest)
    most = n_cells // (n_rows * n_columns) or 1, n_cells // columns, columns
    pairs = zip(box.size, most, strict=True)
    return split_box(box, tuple(math.ceil(length / side) for length, side in pairs))


def apply_steps(
    steps: Sequence[Step],
    is_sum: bool,
    values: Any,
    models: Sequence[Any],
    weigh: Callable[[Any], Any],
) -> Any:
    """The weighted cells or terms of a pass, on arrays or on the kernel's vectors."""
    for rule, model in steps[: len(steps) - is_sum]:
        values = rule(values, models[model])
    if not is_sum:
        return weigh(values)
    rule, model = steps[-1]
    if rule.at_zero:  # the terms vanish with x and m, which are fewer arrays
        return rule(weigh(values), weigh(models[model]))
    return [tuple(map(weigh, term)) for term in rule(values, models[model])]


def evaluate_tile(job: Pass, context: Context, tile: Box) -> Any:
    """Take the steps of a pass on one tile."""

    def part(array: Tensor) -> Tensor:
        return window(context.xp.reshape(array, job.shape), *tile)

    values, models = cast(part(job.values), context), []
    for model in job.models:
        outer, rows, last = (_rows(f, tile, axis) for axis, f in enumerate(model))
        models.append(context.xp.reshape(khatri_rao([outer, rows]) @ last.T, tile.size))
    mask = None if job.mask is None else part(job.mask)
    weigh = functools.partial(zero_outside, kept=mask)
    if any(map(may_have_gradient, [values, *models] if job.steps else [])):
        values = weigh(values)  # or a NaN in a gap would spoil the gradient
    with np.errstate(all="ignore"):  # the gaps may hold anything
        return apply_steps(job.steps, job.axis is None, values, models, weigh)


def _rows(matrix: Tensor, tile: Box, axis: int) -> Tensor:
    """The rows of a factor that a tile needs."""
    return window(matrix, (tile.start[axis], 0), (tile.size[axis], matrix.shape[1]))


def add_tiles(job: Pass, context: Context, box: Box, out: Tensor) -> Tensor:
    """Add a box's result to ``out``, in place unless the backend is JAX."""
    xp = context.xp

    def add(size: Triple, out: Tensor, start: Triple) -> Tensor:
        tile = Box(start, size)
        cells = evaluate_tile(job, context, tile)
        if job.axis is None:
            return add_at(out, (0,), xp.stack(sum_terms(cells)))
        matrix, before = _rows(job.matrix, tile, job.axis), math.prod(size[: job.axis])
        piece = mode_product(cells, matrix, before)
        piece = xp.reshape(piece, (-1, size[0], size[3 - job.axis]))
        return add_at(out, (0, start[0], start[3 - job.axis]), piece)

    n_cells = tile_cells(math.prod(job.shape), context)
    if not job.models and job.mask is None and job.values.dtype == context.dtype:
        n_cells *= 8  # nothing but the result is written
    starts = defaultdict(list)  # by size, as JAX compiles each size once
    for tile in tiles_of(box, n_cells):
        starts[tile.size].append(tile.start)
    for size, alike in starts.items():
        out = fold(functools.partial(add, size), out, alike)
    return out
