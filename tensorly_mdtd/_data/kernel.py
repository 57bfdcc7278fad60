"""Compiled passes over dense and sparse tensors, which keep their sums in registers.

BLAS copies its operands before it multiplies them, which for a thin product takes
longer than the arithmetic. The dense kernel reads each cell once, and there
reconstructs the model, applies the rules and contracts.

The sparse kernels take float64 factors whose rows are whole vectors, and are compiled
for one length of row, so that a cell needs no loop.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._backend.algebra import product
from .._backend.resources import once
from .tiles import Box, Pass, Step, aligned_copy, apply_steps
from .vectors import Kernel, Pointer, Program, Value, processor

# A tile has 6 rows of 2 vectors, which leaves 4 of AVX2's 16 registers for operands.
_ROWS, _VECTORS = 6, 2
# The factors' share of a run of columns should stay in the second-level cache.
_CACHED_BYTES = 2**18
# Beyond this many columns BLAS's copies are worth their time, and it is as fast.
_WIDEST = 128


def dense_pass(
    job: Pass, dtype: np.dtype, vector_bytes: int | None = None
) -> Callable[[Box, np.ndarray], None] | None:
    """A function that adds the result for a box, of a tile or more, to an array.

    There is none without AVX2, at unsuitable sizes, or if a rule does what the
    kernel's vectors cannot.
    """
    vector_bytes = vector_bytes or processor()[2]
    lanes, (_, n_rows, n_columns) = vector_bytes // dtype.itemsize, job.shape
    columns, ranks = _VECTORS * lanes, [model[0].shape[1] for model in job.models]
    has_room = n_rows >= _ROWS and n_columns >= columns and max(job.widths) <= _WIDEST
    if vector_bytes < 32 or not has_room:
        return None
    inputs = [job.values] if job.mask is None else [job.values, job.mask]
    width = padded = 0 if job.matrix is None else job.matrix.shape[1]
    if job.axis == 2:
        padded = lanes if width <= lanes else -(-width // columns) * columns
    if job.matrix is not None:
        inputs.append(aligned_copy(job.matrix, padded, dtype))
    for *leading, last in job.models:
        inputs += [np.ascontiguousarray(factor, dtype) for factor in leading]
        inputs.append(aligned_copy(last.T, len(last), dtype))
    inputs += [np.array(rule.numbers, dtype) for rule, _ in job.steps]
    n_tiles = _CACHED_BYTES // ((padded + sum(ranks)) * columns * dtype.itemsize)
    sizes = [*job.shape, max(n_tiles, 4) * columns, width, padded, *ranks]
    # A rule's numbers are arguments, so one kernel serves all their values.
    steps = tuple(
        (rule._replace(numbers=(0,) * len(rule.numbers), reach=0), model)
        for rule, model in job.steps
    )
    is_masked, is_narrow = job.mask is not None, job.axis == 2 and padded == lanes
    kind = steps, job.axis, job.values.dtype, is_masked, is_narrow
    if (run := _dense_kernel(dtype, vector_bytes, *kind)) is None:
        return None

    def add(box: Box, out: np.ndarray) -> None:
        sums = out if job.axis else np.zeros((len(out), lanes))
        run([*box.start, *box.size, sums, *sizes, *inputs])
        if not job.axis:
            out += sums.sum(axis=1)

    return add


@once
def _dense_kernel(dtype: np.dtype, vector_bytes: int, *kind: Any) -> Kernel | None:
    """Compile one kind of pass."""
    program = Program(dtype, vector_bytes)
    try:
        _DenseWriter(program, *kind).write()
        return program.compile()
    except Exception:  # of a user's function; if it is at fault, tiles will say so
        return None


class _DenseWriter:
    """Writes the loops over slices, runs of columns, rows and tiles.

    A tile at the box's edge is moved back to fit, and the cells that it shares with
    the one before count as gaps. So no loop needs a remainder.
    """

    def __init__(
        self,
        program: Program,
        steps: Sequence[Step],
        axis: int | None,
        stored: np.dtype,
        is_masked: bool,
        is_narrow: bool,
    ) -> None:
        self.program, self.axis = program, axis
        self.lanes, self.columns = program.lanes, _VECTORS * program.lanes
        self.n_across = 1 if is_narrow else _VECTORS
        models = range(len({model for _, model in steps}))
        # The arguments, in the order in which ``dense_pass`` gives them.
        size, address = program.size, program.address
        self.start, self.size = [size(), size(), size()], [size(), size(), size()]
        self.out = address(None if axis else np.float64)
        self.shape = [size(), size(), size()]
        self.run, self.width, self.padded = size(), size(), size()
        self.ranks = [size() for _ in models]
        self.values = address(stored)
        self.mask = address(np.uint8) if is_masked else None
        self.matrix: Any = address() if axis else None
        self.models = [[address(), address(), address()] for _ in models]
        self.steps = [(rule, model, address()) for rule, model in steps]
        # Room for a tile, its rows' totals, and their weights in each model.
        self.tile = program.zeros(_ROWS * self.columns)
        self.totals = program.zeros(_ROWS * _WIDEST)
        self.weights = [program.zeros(_ROWS * _WIDEST) for _ in models]

    def write(self) -> None:
        """The loops over slices, runs of columns and rows."""
        loop, (n_slices, n_rows, n_columns) = self.program.loop, self.size

        def add_run(index: Value, first: Value) -> None:
            loop(n_rows, _ROWS, functools.partial(self._rows, index, first))

        def add_slice(index: Value) -> None:
            loop(n_columns, self.run, functools.partial(add_run, self.start[0] + index))

        loop(n_slices, 1, add_slice)

    def _place(self, axis: int, wanted: Value, length: int) -> tuple[Value, Value]:
        """Where a tile begins along an axis, and how far it was moved back."""
        place = wanted.clip(None, self.size[axis] - length)
        return self.start[axis] + place, wanted - place

    def _rows(self, index: Value, first: Value, wanted: Value) -> None:
        """One row of tiles in a run of columns."""
        loop = self.program.loop
        row, n_done = self._place(1, wanted, _ROWS)
        for model, rank in enumerate(self.ranks):
            loop(rank, 1, functools.partial(self._weigh, model, index, row))
        loop(
            (self.size[2] - first).clip(None, self.run),
            self.columns,
            lambda column: self._tile(index, row, n_done, first + column),
        )
        if self.axis == 2:
            loop(self.width, 1, functools.partial(self._flush, index, row))

    def _weigh(self, model: int, index: Value, row: Value, component: Value) -> None:
        """Multiply the entries of a model's first two factors, for a tile's rows."""
        (outer, rows, _), rank = self.models[model], self.ranks[model]
        weight = (outer + (index * rank + component)).number()
        for i in range(_ROWS):
            own = (rows + ((row + i) * rank + component)).number()
            (self.weights[model] + component * _ROWS + i).store(weight * own)

    def _tile(self, index: Value, row: Value, n_done: Value, wanted: Value) -> None:
        """Take the steps on one tile, and add its part to the result."""
        program, (_, n_rows, n_columns) = self.program, self.shape
        column, n_skipped = self._place(2, wanted, self.columns)
        models = [self._reconstruct(model, column) for model in range(len(self.models))]
        results = []
        for place, (i, v) in enumerate(np.ndindex(_ROWS, _VECTORS)):
            cell = (index * n_rows + row + i) * n_columns + column + v * self.lanes
            seen = program.lanes_from(n_skipped - v * self.lanes)
            seen, below = (n_done <= i).choose(seen, 0), cell + n_columns * _ROWS
            if self.mask is not None:
                seen = seen & (self.mask + cell).flags()
                if v == 0:
                    (self.mask + below).prefetch()
            if v * self.lanes * self.values.dtype.itemsize % 64 == 0:
                (self.values + below).prefetch()
            values, fitted = (self.values + cell).vector(), [m[place] for m in models]
            steps = [self._bind(*step) for step in self.steps]
            weigh = functools.partial(seen.choose, otherwise=0)
            results.append(apply_steps(steps, not self.axis, values, fitted, weigh))
        if self.axis is None:
            self._add_terms(results)
        elif self.axis == 1:
            self._contract_rows(results, index, row, column)
        else:
            self._contract_columns(results, column)

    @staticmethod
    def _bind(rule: Any, model: int, numbers: Pointer) -> Step:
        """Load a rule's numbers, where they are needed: registers are few."""
        loaded = [(numbers + n).repeated() for n in range(len(rule.numbers))]
        return rule._replace(numbers=loaded), model

    def _products(
        self, sums: Sequence[Value], numbers: Sequence[Pointer], row: Pointer
    ) -> list[Value]:
        """Add the outer product of some numbers and the vectors of a row."""
        n_vectors = len(sums) // len(numbers)
        vectors = [(row + v * self.lanes).vector() for v in range(n_vectors)]
        added = []
        for i, address in enumerate(numbers):
            number = address.repeated()
            added += [
                sums[i * n_vectors + v] + number * x for v, x in enumerate(vectors)
            ]
        return added

    def _reconstruct(self, model: int, column: Value) -> Sequence[Value]:
        """A model's values on a tile."""

        def add(component: Value, *sums: Value) -> list[Value]:
            weights = self.weights[model] + component * _ROWS
            row = self.models[model][2] + (component * self.shape[2] + column)
            return self._products(sums, [weights + i for i in range(_ROWS)], row)

        zeros = [self.program.constant(0)] * (_ROWS * _VECTORS)
        return self.program.loop(self.ranks[model], 1, add, zeros)

    def _add_terms(self, results: Sequence[Sequence[Sequence[Value]]]) -> None:
        """Add a tile's terms to the sums, which are in float64."""
        one = self.program.constant(1)
        for number, terms in enumerate(zip(*results, strict=True)):
            products = (functools.reduce(operator.mul, term, one) for term in terms)
            total = functools.reduce(operator.add, products)
            (self.out + number * self.lanes).add_wide(total)

    def _contract_rows(
        self, tile: Sequence[Value], index: Value, row: Value, column: Value
    ) -> None:
        """Add the product of the matrix's rows and a tile to the result."""

        def add(component: Value) -> None:
            line = (component * self.shape[0] + index) * self.shape[2] + column
            places = [self.out + line + v * self.lanes for v in range(_VECTORS)]
            sums = [place.vector() for place in places]
            for i in range(_ROWS):
                number = (self.matrix + (row + i) * self.width + component).repeated()
                sums = [s + number * tile[i * _VECTORS + v] for v, s in enumerate(sums)]
            for place, total in zip(places, sums, strict=True):
                place.store(total)

        self.program.loop(self.width, 1, add)

    def _contract_columns(self, tile: Sequence[Value], column: Value) -> None:
        """Here the vectors run along the components, so the tile goes by memory."""
        for place, vector in enumerate(tile):
            (self.tile + place * self.lanes).store(vector)

        def add_some(first: Value) -> None:
            def add(k: Value, *sums: Value) -> list[Value]:
                cells = [self.tile + k + i * self.columns for i in range(_ROWS)]
                row = self.matrix + ((column + k) * self.padded + first)
                return self._products(sums, cells, row)

            places = [
                self.totals + (self.padded * i + first) + v * self.lanes
                for i, v in np.ndindex(_ROWS, self.n_across)
            ]
            sums = [place.vector() for place in places]
            added = self.program.loop(self.columns, 1, add, sums)
            for place, total in zip(places, added, strict=True):
                place.store(total)

        self.program.loop(self.padded, self.n_across * self.lanes, add_some)

    def _flush(self, index: Value, row: Value, component: Value) -> None:
        """Move the totals of a row of tiles to the result."""
        line = self.out + ((component * self.shape[0] + index) * self.shape[1] + row)
        for i in range(_ROWS):
            place = self.totals + (self.padded * i + component)
            (line + i).store((line + i).number() + place.number())
            place.store(0.0)


class _SparseWriter:
    """The arguments that the sparse kernels share: a count, indices and factors."""

    def __init__(self, order: int, width: int) -> None:
        self.program = program = Program()
        self.count, self.offsets = program.size(), range(0, width, program.lanes)
        self.coords = [program.address(np.uint32) for _ in range(order)]
        self.factors = [program.address() for _ in range(order)]

    def index(self, mode: int, cell: Value) -> Value:
        """A cell's index along a mode."""
        return (self.coords[mode] + cell).index()

    def khatri_rao(self, cell: Value, offsets: range, first: int = 1) -> list[Value]:
        """Some vectors of the product of a cell's rows, from mode ``first`` on."""
        modes, width = range(len(self.factors) - 1, first - 1, -1), self.offsets.stop
        rows = [self.factors[mode] + self.index(mode, cell) * width for mode in modes]
        return [product([(row + r).vector() for row in rows]) for r in offsets]

    def model_at(self, cell: Value) -> Value:
        """The value of the factors' model."""
        terms = self.khatri_rao(cell, self.offsets, 0)
        return functools.reduce(operator.add, terms).sum()

    def compile(self, body: Callable[[Value], None]) -> Kernel:
        """Loop up to the count, taking its two halves in turn.

        Neighbouring cells often add to the same row, and would wait for each other.
        """
        half = (self.count + 1) >> 1

        def visit_two(index: Value) -> None:
            body(index)
            with self.program.builder.if_then((index + half < self.count).code, True):
                body(index + half)

        self.program.loop(half, 1, visit_two)
        return self.program.compile()


@once
def sparse_values(order: int, width: int) -> Kernel:
    """Writes the model's value at each cell to one more array."""
    code = _SparseWriter(order, width)
    out = code.program.address()
    return code.compile(lambda cell: (out + cell).store(code.model_at(cell)))


@once
def sparse_mttkrp(
    order: int, width: int, by_runs: bool, function: Any = None, n_numbers: int = 0
) -> Kernel | None:
    """Adds an MTTKRP to an array. Its further arguments are that, numbers and values.

    The values first go through any rule's ``function``; if that cannot be compiled,
    there is no kernel. Each cell takes a load and a store of its row of the result.
    Over a run of cells in one slice, the row can stay in registers instead. So
    ``by_runs``, the count and the first indices are those of runs, whose edges are in
    a last array.
    """
    code = _SparseWriter(order, width)
    out, numbers, values = (code.program.address() for _ in range(3))
    edges: Any = code.program.address(np.int64) if by_runs else None

    def add_cell(offsets: range, cell: Value, *sums: Value) -> list[Value]:
        value, rows = (values + cell).number(), code.khatri_rao(cell, offsets)
        if function is not None:
            loaded = [(numbers + n).number() for n in range(n_numbers)]
            value = function(value, code.model_at(cell), *loaded)
        value = code.program.spread(value)
        return [total + value * row for total, row in zip(sums, rows, strict=True)]

    def add_run(run: Value) -> None:
        row = out + code.index(0, run) * width
        for start in range(0, len(code.offsets), _ROWS * _VECTORS):
            offsets = code.offsets[start : start + _ROWS * _VECTORS]
            sums: Sequence[Value] = [(row + r).vector() for r in offsets]
            if by_runs:
                first, last = ((edges + run + n).number() for n in (0, 1))
                add = functools.partial(add_cell, offsets)
                sums = code.program.loop(last, 1, add, sums, first)
            else:
                sums = add_cell(offsets, run, *sums)
            for r, total in zip(offsets, sums, strict=True):
                (row + r).store(total)

    with suppress(Exception):
        return code.compile(add_run)
    return None


@once
def sparse_grams(order: int, width: int, rank: int) -> Kernel:
    """Adds each cell's outer product to the upper triangle of its slice's matrix.

    Those matrices, of shape (rank, width), are in one more array.
    """
    code = _SparseWriter(order, width)
    out, lanes = code.program.address(), code.program.lanes
    entries = code.program.zeros(width)

    def add_cell(cell: Value) -> None:
        gram = out + code.index(0, cell) * (rank * width)
        vectors = code.khatri_rao(cell, code.offsets)

        def add_row(first: int, r: Value) -> None:
            entry, row = (entries + r).repeated(), gram + r * width
            for s in range(first, rank, lanes):
                (row + s).store((row + s).vector() + entry * vectors[s // lanes])

        for first in range(0, rank, lanes):
            (entries + first).store(vectors[first // lanes])
            add = functools.partial(add_row, first)
            code.program.loop(min(first + lanes, rank), 1, add, start=first)

    return code.compile(add_cell)
