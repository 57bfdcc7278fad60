"""Compiled loops for blocks whose rows stand alone, with a row in each vector lane.

NumPy takes a call of LAPACK for each small matrix, and a dozen passes for each step of
ADMM. These kernels work on a few rows at a time, while those are in the nearest cache.
They do the same arithmetic, so results differ only by round-off.

Their *table* holds transposed blocks of shape (n_rows, rank), and then any matrices.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._backend.resources import once
from .._data.vectors import Kernel, Pointer, Program, Value, processor
from .regularization import BlockPenalty

# The fields of a penalty that hold numbers, which broadcast to a block.
_TERMS = "thresholds", "support", "precisions", "group"


def invert(matrices: np.ndarray) -> np.ndarray:
    """Invert positive definite matrices of shape (n_rows, rank, n_columns)."""
    n_rows, rank, _ = matrices.shape
    table = _run(_inversion(matrices.dtype), [], matrices, n_rows, rank, 0)
    return table.transpose(2, 0, 1)


def admm_steps(
    matrices: np.ndarray,
    rhs: np.ndarray,
    rho: Any,
    penalty: BlockPenalty,
    point: tuple[np.ndarray, np.ndarray],
    n_steps: Any,
    relaxation: float,
) -> list[np.ndarray]:
    """Iterate as ``split_rows`` does, from its codes and their shifted copy.

    ``matrices`` is each row's Gram matrix, or the inverse of ``G + rho I`` for them
    all. The penalty has a constraint only if that clips.
    """
    terms = {name: x for name in _TERMS if (x := getattr(penalty, name)) is not None}
    clips = penalty.constraint is not None
    kernel = _admm(rhs.dtype, matrices.ndim == 2, tuple(terms), clips, relaxation)
    blocks = [*point, 0, rhs, rho, *terms.values()]
    table = _run(kernel, blocks, matrices, len(rhs), 3, n_steps)
    return [table[0].T, table[1].T, table[2].T]


def _run(
    kernel: Kernel,
    blocks: Sequence[Any],
    matrices: np.ndarray,
    n_rows: int,
    n_results: int,
    n_steps: Any,
) -> np.ndarray:
    """Run a kernel on its table, and return the first ``n_results`` blocks of that.

    Models that lie side by side take their turns in the kernel.
    """
    dtype, is_shared = matrices.dtype, matrices.ndim == 2
    (rank, n_columns), lanes = matrices.shape[-2:], processor()[2] // dtype.itemsize
    # An odd number of vectors keeps a row's entries apart in the cache.
    width = (-(-n_rows // lanes) | 1) * lanes
    n_blocks = len(blocks) + rank * (not is_shared)
    # After the table comes room for the rows in hand, with three more blocks.
    size = n_blocks * n_columns * width + (n_blocks + 4) * rank * lanes
    memory = np.empty(size, dtype)
    skipped = -(address := memory.ctypes.data) % (lanes * dtype.itemsize)
    table = np.ndarray((n_blocks, n_columns, width), dtype, memory, skipped)
    table[..., n_rows:] = 1
    rows = table[..., :n_rows].transpose(0, 2, 1)
    for place, block in enumerate(blocks):
        rows[place] = block
    if not is_shared:
        rows[len(blocks) :] = matrices.transpose(1, 0, 2)
    shared = np.ascontiguousarray(matrices.T) if is_shared else 0
    counts = np.full(n_columns, n_steps).astype(int)[::rank].tolist()
    kernel(
        [n_rows, width, rank, n_columns, n_blocks, address + skipped, shared, *counts]
    )
    return table[:n_results, :, :n_rows].copy()


class _RowWriter:
    """The arguments that the kernels share, and their loops."""

    def __init__(self, dtype: np.dtype) -> None:
        self.program = program = Program(dtype)
        self.n_rows, self.width, self.rank = (program.size() for _ in range(3))
        self.n_columns, self.n_blocks = program.size(), program.size()
        self.table, self.shared = program.address(), program.address()
        self.scratch = self.table + self.n_blocks * self.n_columns * self.width

    def compile(self, work: Callable[[Value], Any]) -> Kernel:
        """Do the work for each model, given its argument: the number of steps."""
        table, shared = self.table, self.shared

        def visit(first: Value, index: Value) -> list[Value]:
            self.table = table + first * self.width
            self.shared = shared + first * self.rank
            work((self.program.rest + index).number())
            return [index + 1]

        self.program.loop(self.n_columns, self.rank, visit, [self.rank * 0])
        return self.program.compile()

    def entry(self, block: Value | int, column: Value) -> Pointer:
        """The place of a block's column, for the rows in hand."""
        return self.scratch + (self.rank * block + column) * self.program.lanes

    def each_column(self, body: Callable[[Value], Any]) -> None:
        """Loop up to the rank."""
        self.program.loop(self.rank, 1, body)

    def each_row(
        self, work: Callable[[Value], Any], n_read: Any, n_written: Any
    ) -> None:
        """Fetch so many blocks for each vector of rows, work, and put so many back."""
        loop = self.program.loop

        def visit(row: Value) -> None:
            def copy(is_read: bool, block: Value, r: Value) -> None:
                far = self.table + ((self.n_columns * block + r) * self.width + row)
                near = self.entry(block, r)
                near.store(far.vector()) if is_read else far.store(near.vector())

            loop(n_read, 1, lambda b: self.each_column(partial(copy, True, b)))
            work(row)
            loop(n_written, 1, lambda b: self.each_column(partial(copy, False, b)))

        loop(self.n_rows, self.program.lanes, visit)

    def invert(self, first: int) -> None:
        """Gauss-Jordan elimination, in place, of the matrix from block ``first`` on."""

        def eliminate(k: Value) -> None:
            own = partial(self.entry, k + first)
            scale = 1 / own(k).vector()
            own(k).store(self.program.constant(1))
            self.each_column(lambda s: own(s).store(own(s).vector() * scale))

            def subtract(r: Value) -> None:
                with self.program.builder.if_then((r != k).code):
                    its = partial(self.entry, r + first)
                    share = its(k).vector()
                    its(k).store(self.program.constant(0))
                    self.each_column(
                        lambda s: its(s).store(
                            its(s).vector() - share * own(s).vector()
                        )
                    )

            self.each_column(subtract)

        self.each_column(eliminate)


@once
def _inversion(dtype: np.dtype) -> Kernel:
    code = _RowWriter(dtype)
    work = partial(code.each_row, lambda _: code.invert(0), code.rank, code.rank)
    return code.compile(lambda _: work())


@once
def _admm(
    dtype: np.dtype,
    is_shared: bool,
    names: tuple[str, ...],
    clips: bool,
    relaxation: float,
) -> Kernel:
    code, first = _RowWriter(dtype), 5 + len(names)
    program, n_blocks = code.program, code.n_blocks
    sparse, shifted, before, rhs, rho, *others = (
        partial(code.entry, block) for block in range(first)
    )
    target, squares, scales = (partial(code.entry, n_blocks + n) for n in range(3))
    terms = dict(zip(names, others, strict=True))
    group, zero = terms.pop("group", None), program.constant(0)

    def factorise(_: Value) -> None:
        def add_rho(r: Value) -> None:
            diagonal = code.entry(r + first, r)
            diagonal.store(diagonal.vector() + rho(r).vector())

        if not is_shared:
            code.each_column(add_rho)
            code.invert(first)

    def aim(r: Value) -> None:
        reflected = 2 * sparse(r).vector() - shifted(r).vector()
        target(r).store(rhs(r).vector() + rho(r).vector() * reflected)

    def move(r: Value) -> None:
        def add(s: Value, total: Value) -> list[Value]:
            if is_shared:
                inverse = (code.shared + (r * code.rank + s)).repeated()
            else:
                inverse = code.entry(r + first, s).vector()
            return [total + inverse * target(s).vector()]

        (dense,) = program.loop(code.rank, 1, add, [zero])
        before(r).store(old := shifted(r).vector())
        shifted(r).store(new := old + relaxation * (dense - sparse(r).vector()))
        fields: Any = {name: term(r).vector() for name, term in terms.items()}
        new = BlockPenalty(**fields).proximal(1 / rho(r).vector())(new)
        # Clipping commutes with the ridge, which follows it in the proximal step.
        sparse(r).store(new.clip(0) if clips else new)

    def step(_: Value) -> None:
        code.each_column(aim)
        code.each_column(move)

    def solve_rows(n_steps: Value) -> None:
        def solve(row: Value) -> None:
            factorise(row)
            program.loop(n_steps, 1, step)

        code.each_row(solve, n_blocks, 3)

    if group is None:
        return code.compile(solve_rows)

    # A column's norm needs all the rows, so each step shrinks those of the step before.
    def shrink(_: Value) -> None:
        code.each_column(
            lambda r: sparse(r).store(sparse(r).vector() * scales(r).vector())
        )

    def advance(row: Value) -> None:
        def add_squares(r: Value) -> None:
            own = program.lanes_from(n_left).choose(0, sparse(r).vector())
            squares(r).store(squares(r).vector() + own * own)

        n_left = code.n_rows - row
        shrink(row)
        step(row)
        code.each_column(add_squares)

    def rescale(r: Value) -> None:
        cut = group(r).repeated() / rho(r).repeated() + 1e-30
        norm = program.spread(squares(r).vector().sum()) ** 0.5
        scales(r).store(1 - cut / norm.clip(cut))

    def whole_step(_: Value) -> None:
        code.each_column(lambda r: squares(r).store(zero))
        code.each_row(advance, n_blocks, 3)
        code.each_column(rescale)

    def solve_columns(n_steps: Value) -> None:
        code.each_column(lambda r: scales(r).store(zero + 1))
        code.each_row(factorise, n_blocks, n_blocks)
        program.loop(n_steps, 1, whole_step)
        code.each_row(shrink, 1, 1)

    return code.compile(solve_columns)
