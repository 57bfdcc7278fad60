"""A pass that holds a few rows of the tensor in the processor's registers.

BLAS copies its operands before it multiplies them, which for a thin product takes
longer than the arithmetic. This kernel reads each cell once, and there rebuilds the
model, applies the rules and contracts.
"""

import functools
import operator
from collections.abc import Callable, Sequence

import numpy as np

from .._backend.resources import once
from .tiles import MOST_SUMS, Box, Job, Plan, aligned_copy
from .vectors import Pointer, Program, Value, processor

# A tile has 6 rows of 2 vectors, which leaves 4 of AVX2's 16 registers for operands.
_ROWS, _VECTORS = 6, 2
# The factors' share of a run of columns should stay in the second-level cache.
_CACHED_BYTES = 2**18
# Beyond this many columns BLAS's copies are worth their time, and it is as fast.
_WIDEST = 128


def covers(job: Job, dtype: np.dtype) -> bool:
    """Whether the kernel suits the job's sizes."""
    _, n_rows, n_columns = job.values.shape
    has_room = (
        n_rows >= _ROWS and _VECTORS * processor()[2] <= n_columns * dtype.itemsize
    )
    return has_room and max(job.widths) <= _WIDEST


def prepared(
    plan: Plan, job: Job, dtype: np.dtype
) -> Callable[[Box, np.ndarray], None] | None:
    """A function that adds the result for a box, of a tile or more, to an array.

    There is none if a rule does what the kernel's vectors cannot.
    """
    lanes = processor()[2] // dtype.itemsize
    columns, ranks = _VECTORS * lanes, [model[0].shape[1] for model in job.models]
    inputs = [job.values] if job.observed is None else [job.values, job.observed]
    width = padded = 0 if job.matrix is None else job.matrix.shape[1]
    if plan.axis == 1:
        inputs.append(np.ascontiguousarray(job.matrix, dtype))
    elif plan.axis == 2:
        padded = lanes if width <= lanes else -(-width // columns) * columns
        inputs.append(aligned_copy(job.matrix, padded, dtype))
    for *leading, last in job.models:
        inputs += [np.ascontiguousarray(factor, dtype) for factor in leading]
        inputs.append(aligned_copy(last.T, len(last), dtype))
    if job.numbers:
        inputs.append(np.array(job.numbers, dtype))
    n_tiles = _CACHED_BYTES // ((padded + sum(ranks)) * columns * dtype.itemsize)
    shared = [*job.values.shape, max(n_tiles, 4) * columns, width, padded, *ranks]
    shared += [array.ctypes.data for array in inputs]
    masked, narrow = job.observed is not None, plan.axis == 2 and padded == lanes
    run = _kernel(plan, len(ranks), dtype, job.values.dtype, masked, narrow)
    if run is None:
        return None

    def add(box: Box, out: np.ndarray, _alive: object = inputs) -> None:
        sums = out if plan.axis else np.zeros((MOST_SUMS, lanes))
        run([*box.start, *box.size, sums.ctypes.data, *shared])
        if not plan.axis:
            out += sums.sum(axis=1)

    return add


@once
def _kernel(
    plan: Plan,
    n_models: int,
    dtype: np.dtype,
    stored: np.dtype,
    masked: bool,
    narrow: bool,
) -> Callable[[Sequence[int]], None] | None:
    program = Program(dtype)
    try:
        _Writer(program, plan, n_models, stored, masked, narrow).write()
        return program.compiled()
    except Exception:  # of a user's function; if it is at fault, tiles will say so
        return None


class _Writer:
    """Writes the loops over slices, runs of columns, rows and tiles.

    A tile at the box's edge is moved back to fit, and the cells that it shares with
    the one before count as gaps. So no loop needs a remainder.
    """

    def __init__(
        self,
        program: Program,
        plan: Plan,
        n_models: int,
        stored: np.dtype,
        masked: bool,
        narrow: bool,
    ) -> None:
        self.program, self.plan, self.masked = program, plan, masked
        self.lanes, self.columns = program.lanes, _VECTORS * program.lanes
        self.n_across = 1 if narrow else _VECTORS
        # The arguments, in the order in which ``prepared`` passes them.
        size, address = program.size, program.address
        self.start, self.size = [size(), size(), size()], [size(), size(), size()]
        self.out = address(None if plan.axis else np.float64)
        self.shape = [size(), size(), size()]
        self.run, self.width, self.padded = size(), size(), size()
        self.ranks = [size() for _ in range(n_models)]
        self.values = address(stored)
        if masked:
            self.observed = address(np.uint8)
        if plan.axis:
            self.matrix = address()
        self.models = [[address(), address(), address()] for _ in range(n_models)]
        count = sum(step.n_numbers for step in (*plan.steps, plan.terms) if step)
        first = address() if count else self.values
        self.numbers = [first + number for number in range(count)]
        # Room for a tile, its rows' totals, and their weights in each model.
        self.tile = program.zeros(_ROWS * self.columns)
        self.totals = program.zeros(_ROWS * _WIDEST)
        self.weights = [program.zeros(_ROWS * _WIDEST) for _ in range(n_models)]

    def write(self) -> None:
        loop, (n_slices, n_rows, n_columns) = self.program.loop, self.size
        loop(
            n_slices,
            1,
            lambda index: loop(
                n_columns,
                self.run,
                lambda first: loop(
                    n_rows,
                    _ROWS,
                    lambda row: self._rows(self.start[0] + index, row, first),
                ),
            ),
        )

    def _fitted(self, axis: int, wanted: Value, length: int) -> tuple[Value, Value]:
        """Where a tile begins along an axis, and how far it was moved back."""
        place = wanted.clip(None, self.size[axis] - length)
        return self.start[axis] + place, wanted - place

    def _rows(self, index: Value, wanted: Value, first: Value) -> None:
        loop = self.program.loop
        row, n_done = self._fitted(1, wanted, _ROWS)
        for model, rank in enumerate(self.ranks):
            loop(rank, 1, functools.partial(self._weigh, model, index, row))
        loop(
            (self.size[2] - first).clip(None, self.run),
            self.columns,
            lambda column: self._tile(index, row, n_done, first + column),
        )
        if self.plan.axis == 2:
            loop(self.width, 1, functools.partial(self._hand_over, index, row))

    def _weigh(self, model: int, index: Value, row: Value, component: Value) -> None:
        (outer, rows, _), rank = self.models[model], self.ranks[model]
        weight = (outer + (index * rank + component)).number()
        for i in range(_ROWS):
            own = (rows + ((row + i) * rank + component)).number()
            (self.weights[model] + component * _ROWS + i).store(weight * own)

    def _tile(self, index: Value, row: Value, n_done: Value, wanted: Value) -> None:
        program, (_, n_rows, n_columns) = self.program, self.shape
        column, n_skipped = self._fitted(2, wanted, self.columns)
        models = [self._rebuilt(model, column) for model in range(len(self.models))]
        results = []
        for place, (i, v) in enumerate(np.ndindex(_ROWS, _VECTORS)):
            cell = (index * n_rows + row + i) * n_columns + column + v * self.lanes
            seen = program.lanes_from(n_skipped - v * self.lanes)
            seen = (n_done <= i).choose(seen, 0)
            if self.masked:
                seen = seen & (self.observed + cell).flags()
            if v == 0 and self.masked:
                (self.observed + (cell + n_columns * _ROWS)).prefetch()
            if v * self.lanes * self.values.dtype.itemsize % 64 == 0:
                (self.values + (cell + n_columns * _ROWS)).prefetch()
            results.append(
                self.plan.applied(
                    (self.values + cell).vector(),
                    [model[place] for model in models],
                    [number.repeated() for number in self.numbers],
                    functools.partial(seen.choose, otherwise=0),
                )
            )
        if self.plan.axis is None:
            self._add_terms(results)
        elif self.plan.axis == 1:
            self._contract_rows(results, index, row, column)
        else:
            self._contract_columns(results, column)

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

    def _rebuilt(self, model: int, column: Value) -> Sequence[Value]:
        def add(component: Value, *sums: Value) -> list[Value]:
            weights = self.weights[model] + component * _ROWS
            row = self.models[model][2] + (component * self.shape[2] + column)
            return self._products(sums, [weights + i for i in range(_ROWS)], row)

        zeros = [self.program.constant(0)] * (_ROWS * _VECTORS)
        return self.program.loop(self.ranks[model], 1, add, zeros)

    def _add_terms(self, results: Sequence[Sequence[Sequence[Value]]]) -> None:
        one = self.program.constant(1)
        for number, terms in enumerate(zip(*results, strict=True)):
            products = (functools.reduce(operator.mul, term, one) for term in terms)
            total = functools.reduce(operator.add, products)
            (self.out + number * self.lanes).add_wide(total)

    def _contract_rows(
        self, tile: Sequence[Value], index: Value, row: Value, column: Value
    ) -> None:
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

    def _hand_over(self, index: Value, row: Value, component: Value) -> None:
        line = self.out + ((component * self.shape[0] + index) * self.shape[1] + row)
        for i in range(_ROWS):
            place = self.totals + (self.padded * i + component)
            total = place.number()
            (line + i).store((line + i).number() + total)
            place.store(total.zero())
