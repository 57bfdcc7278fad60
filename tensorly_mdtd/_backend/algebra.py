"""Linear and CP algebra, and reductions that need no temporary of a tensor's size.

Under ``side_by_side``, a matrix's columns are those of several models. A sum over a
model is then repeated for each of its columns, and their Gram matrices lie side by side
too, in shape (..., rank, all columns).
"""

import functools
import math
import operator
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg.lapack

from .arrays import Tensor, backend_of, context_of, is_cpu, namespace
from .tracing import is_traced, jit, read_scalar

Factors: TypeAlias = Sequence[Tensor]

# Up to this rank, a call costs more than its arithmetic, and BLAS starts no threads.
_SMALL = 32
_IN_NUMPY = np.ndarray, np.generic, float, int
# Cells are summed in runs: BLAS adds up long ones inaccurately in float32, and PyTorch
# and CuPy need a temporary. JAX needs none, but its integers may have only 32 bits.
_RUNS, _OTHER_RUNS = {"numpy": 2**16, "jax": 2**30}, 2**20
_MOST_DEVICE_RUNS = 32  # each costs a GPU several launches
_BATCH_RANK = ContextVar("batch_rank", default=0)

# The rank of each of the models that lie side by side, or 0 for a single model.
batch_rank = _BATCH_RANK.get


@contextmanager
def side_by_side(rank: int) -> Iterator[None]:
    """Take every ``rank`` columns for a model of their own; with 0, all for one."""
    token = _BATCH_RANK.set(rank)
    try:
        yield
    finally:
        _BATCH_RANK.reset(token)


def _by_model(array: Tensor, rank: int) -> Tensor:
    """Turn shape (..., n, all columns) into (..., n_models, rank, n)."""
    return namespace(array).reshape(
        array.mT, (*array.shape[:-2], -1, rank, array.shape[-2])
    )


def _by_column(stack: Tensor) -> Tensor:
    """Undo ``_by_model``."""
    shape = stack.shape
    return namespace(stack).reshape(stack, (*shape[:-3], -1, shape[-1])).mT


def join_columns(arrays: Sequence[Tensor]) -> Tensor:
    """Lay arrays side by side. In NumPy each keeps to a stretch of memory."""
    if isinstance(arrays[0], np.ndarray):
        return np.asfortranarray(np.concatenate([array.T for array in arrays]).T)
    return namespace(arrays[0]).concat(list(arrays), axis=-1)


def _over_models(reduce: Any, array: Tensor, rank: int) -> Tensor:
    """Reduce each model's entries, and give the result to each of its columns."""
    xp = namespace(array)
    columns = reduce(array, axis=0) if array.ndim == 2 else array
    return xp.repeat(reduce(xp.reshape(columns, (-1, rank)), axis=1), rank)


def safe_divisor(values: Tensor) -> Tensor:
    """Replace zeros by ones, for use as a divisor."""
    if isinstance(values, _IN_NUMPY) or backend_of(values) == "pytorch":
        return values + (values == 0)  # which is quicker, but not in the standard
    return namespace(values).where(values == 0, 1.0, values)


def positive_part(values: Tensor) -> Tensor:
    """Replace negative entries by zeros."""
    return namespace(values).clip(values, 0.0)


def zero_outside(array: Tensor, kept: Tensor | None) -> Tensor:
    """The array with zeros where ``kept`` is false, even in place of NaN."""
    if kept is None:
        return array
    if not isinstance(array, np.ndarray):
        return namespace(array).where(kept, array, 0.0)
    if kept is np.True_:
        return array
    # Clearing bits takes no branches, and so a fifth of the time of ``np.where``.
    bits = array.view(f"i{array.itemsize}") & np.negative(kept, dtype=np.int8)
    return bits.view(array.dtype)


def square_root(values: Tensor) -> Tensor:
    """The root, with a derivative of zero at zero rather than infinity."""
    if backend_of(values) == "numpy":
        return values**0.5
    return zero_outside(safe_divisor(values) ** 0.5, values != 0)


def column_sums(matrix: Tensor) -> Tensor:
    """The sum of each column."""
    return namespace(matrix).sum(matrix, axis=0)


def column_norms(matrix: Tensor) -> Tensor:
    """The Euclidean norm of each column."""
    if isinstance(matrix, np.ndarray):  # one pass, where the general form takes two
        return np.sqrt(np.vecdot(matrix.T, matrix.T))
    if backend_of(matrix) == "jax":  # whose norm has no derivative at zero
        return square_root(column_sums(matrix * matrix))
    return namespace(matrix).linalg.vector_norm(matrix, axis=0)


def column_peaks(matrix: Tensor) -> Tensor:
    """The largest magnitude in each column."""
    return namespace(matrix).max(abs(matrix), axis=0)


def peak_signs(columns: Tensor) -> Tensor:
    """The sign of each column's largest entry; of the earliest, among near ties."""
    xp = namespace(columns)
    # Symmetric atoms have peaks of equal size, which round-off would reorder.
    near = xp.astype(abs(columns) >= 0.999 * column_peaks(columns), xp.int8)
    peaks = xp.take_along_axis(columns, xp.argmax(near, axis=0)[None, :], axis=0)[0, :]
    return xp.where(peaks < 0, -1.0, xp.ones_like(peaks))


def inner(left: Tensor, right: Tensor) -> Tensor:
    """The sum of the entrywise product of two arrays; in NumPy, a Python float."""
    if batch_rank() and isinstance(left, np.ndarray) and left.ndim == 2:
        return total(np.vecdot(left.T, right.T))
    if batch_rank() or not isinstance(left, np.ndarray):
        return total(left * right)
    if left.flags.f_contiguous:
        left, right = left.T, right.T
    return float(left.ravel().dot(right.ravel()))


def total(array: Tensor) -> Tensor:
    """The sum of all entries; in NumPy, a Python float."""
    if rank := batch_rank():
        return _over_models(namespace(array).sum, array, rank)
    result = namespace(array).sum(array)
    return float(result) if isinstance(array, np.ndarray) else result


def largest(array: Tensor) -> Tensor:
    """The largest of all entries."""
    reduce, rank = namespace(array).max, batch_rank()
    return _over_models(reduce, array, rank) if rank else reduce(array)


def row_traces(grams: Tensor) -> Tensor:
    """The trace of each row's Gram matrix, in a shape that broadcasts to a factor."""
    xp = namespace(grams)
    if not (rank := batch_rank()):
        return xp.linalg.trace(grams)[:, None]
    return xp.repeat(xp.linalg.trace(_by_model(grams, rank)), rank, axis=1)


def column_major(matrix: Tensor) -> Tensor:
    """Lay a NumPy matrix out by columns. Its loops are slow along short rows."""
    return np.asfortranarray(matrix) if isinstance(matrix, np.ndarray) else matrix


def apply_gram(gram: Tensor, rows: Tensor) -> Tensor:
    """``gram @ row`` for each row: one symmetric matrix for all, or any for each."""
    if rank := batch_rank():
        grams, parts = _by_model(gram, rank), _by_model(rows, rank)
        if gram.ndim == 2:
            return _by_column(grams @ parts)
        if isinstance(rows, np.ndarray):
            return _by_column(np.einsum("nbrs,bsn->brn", grams, parts))
        parts = namespace(rows).reshape(rows, (rows.shape[0], -1, 1, rank))
        return namespace(rows).reshape(
            namespace(rows).sum(grams * parts, axis=3), rows.shape
        )
    if not isinstance(rows, np.ndarray):
        if gram.ndim == 2:
            return rows @ gram
        return namespace(rows).sum(gram * rows[:, None, :], axis=2)
    if gram.ndim == 3 and gram.strides[0] == gram.itemsize:
        return np.einsum("rsn,sn->rn", gram.transpose(1, 2, 0), column_major(rows).T).T
    if gram.ndim == 3:
        return (gram @ rows[:, :, None])[:, :, 0]
    # The result keeps the layout, as arithmetic on mixed layouts is slow.
    return gram.dot(rows.T).T if rows.flags.f_contiguous else rows.dot(gram.T)


def inverse(matrices: Tensor) -> Tensor:
    """Invert one matrix or a stack of them."""
    if (rank := matrices.shape[-2]) != matrices.shape[-1]:  # they lie side by side
        return _by_column(inverse(_by_model(matrices, rank)))
    one_in_numpy = isinstance(matrices, np.ndarray) and matrices.ndim == 2
    if one_in_numpy and len(matrices) <= _SMALL:
        # NumPy's checks take several times as long as a small inverse itself.
        lapack = scipy.linalg.lapack
        solve = lapack.sgesv if matrices.itemsize == 4 else lapack.dgesv
        *_, solved, singular = solve(matrices, identity_like(matrices))
        if not singular:
            return solved
    if backend_of(matrices) == "pytorch":
        # Checking for a singular matrix would wait for the device, and ours are not.
        return sys.modules["torch"].linalg.inv_ex(matrices).inverse
    return namespace(matrices).linalg.inv(matrices)


def log_determinant(matrix: Tensor) -> Tensor:
    """That of a positive definite matrix; in NumPy, a Python float."""
    xp = namespace(matrix)
    if rank := batch_rank():
        return xp.repeat(xp.linalg.slogdet(_by_model(matrix, rank))[1], rank)
    if not isinstance(matrix, np.ndarray):
        return xp.linalg.slogdet(matrix)[1]
    pivots = scipy.linalg.lapack.dgetrf(matrix)[0].diagonal().tolist()
    return sum([math.log(abs(pivot)) if pivot else -math.inf for pivot in pivots])


def identity_like(matrices: Tensor) -> Tensor:
    """The identity of the size, backend and precision of these square matrices."""
    rank, n_columns = matrices.shape[-2:]
    if isinstance(matrices, np.ndarray) and rank <= _SMALL:
        return _small_identity(rank, n_columns, matrices.dtype)
    # For PyTorch, the standard's function takes three operations.
    is_torch = backend_of(matrices) == "pytorch"
    library = sys.modules["torch"] if is_torch else namespace(matrices)
    _, dtype, device = context_of(matrices)
    identity = library.eye(rank, dtype=dtype, device=device)
    return (
        identity
        if rank == n_columns
        else library.tile(identity, (1, n_columns // rank))
    )


@functools.cache
def _small_identity(rank: int, n_columns: int, dtype: np.dtype) -> np.ndarray:
    identity = np.tile(np.eye(rank, dtype=dtype), (n_columns // rank, 1)).T
    identity.flags.writeable = False
    return identity


def sum_into_rows(rows: Tensor, terms: Tensor, length: int) -> Tensor:
    """Add each row of ``terms`` to its row of a new matrix. The standard has no way."""
    if (backend := backend_of(terms)) == "pytorch":
        return terms.new_zeros((length, terms.shape[1])).index_add_(0, rows, terms)
    if backend == "jax":
        return sys.modules["jax"].ops.segment_sum(terms, rows, length)
    # The rows are in ascending order, so each sum is a difference of running ones.
    xp = namespace(terms)
    edges = xp.searchsorted(rows, xp.arange(length + 1, device=rows.device))
    running = xp.cumulative_sum(terms, axis=0, dtype=xp.float64, include_initial=True)
    return xp.astype(xp.diff(xp.take(running, edges, axis=0), axis=0), terms.dtype)


def khatri_rao(factors: Factors) -> Tensor:
    """The column-wise Kronecker product, with the last factor varying fastest."""
    product = factors[0]
    for factor in factors[1:]:
        product = product[:, None, :] * factor
        product = namespace(factor).reshape(product, (-1, factor.shape[1]))
    return product


def product(arrays: Sequence[Tensor]) -> Tensor:
    """Multiply arrays entry by entry."""
    return functools.reduce(operator.mul, arrays)


def component_energies(factors: Factors, skip: int | None = None) -> Tensor:
    """Each component's squared norm, leaving out mode ``skip``."""
    return product([column_norms(f) for m, f in enumerate(factors) if m != skip]) ** 2


def gram_of(left: Tensor, right: Tensor) -> Tensor:
    """``left.T @ right``. On small NumPy arrays, ``dot`` takes half the time."""
    if rank := batch_rank():
        return _by_column(_by_model(right, rank) @ _by_model(left, rank).mT)
    return left.T.dot(right) if isinstance(left, np.ndarray) else left.T @ right


def cross_gram(left: Factors, right: Factors, skip: int | None = None) -> Tensor:
    """Inner products of two models' components, leaving out mode ``skip``.

    Entry (r, s) is the product over the modes n of ``left[n][:, r] @ right[n][:, s]``.
    """
    return product([gram_of(f, right[m]) for m, f in enumerate(left) if m != skip])


def model_mttkrp(model: Factors, factors: Factors, mode: int) -> Tensor:
    """The MTTKRP of the tensor that ``model`` stands for, without building it.

    That is ``X_(n) K``, where ``X_(n)`` is the tensor unfolded along ``mode`` and ``K``
    is the Khatri-Rao product of the other ``factors``.
    """
    return model[mode] @ cross_gram(model, factors, skip=mode)


def absorb_weights(weights: Tensor, factors: Factors) -> list[Tensor]:
    """Fold the weights into the first factor."""
    return [factors[0] * weights, *factors[1:]]


@functools.lru_cache(maxsize=256)
def balanced_split(shape: tuple[int, ...]) -> int:
    """The number of leading axes that makes the squarest unfolding of a tensor."""
    splits = range(1, len(shape))
    return min(splits, key=lambda n: max(math.prod(shape[:n]), math.prod(shape[n:])))


def reconstruct(model: Factors) -> Tensor:
    """Build the full tensor from two Khatri-Rao products of similar size.

    ``X[i, j, ...] = sum_r model[0][i, r] * model[1][j, r] * ...``
    """
    shape = tuple(factor.shape[0] for factor in model)
    split = balanced_split(shape)
    matrix = khatri_rao(model[:split]) @ khatri_rao(model[split:]).T
    return namespace(matrix).reshape(matrix, shape)


def mode_product(tensor: Tensor, matrix: Tensor, before: int) -> Tensor:
    """Contract the axes that follow ``before`` leading cells with a matrix's rows.

    The result has shape (width, remaining cells). With the thin matrix on the left,
    BLAS streams through the tensor once.
    """
    xp, (length, width), matrix = namespace(tensor), matrix.shape, column_major(matrix)
    if before * length == math.prod(tensor.shape):
        return matrix.T @ xp.reshape(tensor, (before, length)).T
    if before == 1:
        return matrix.T @ xp.reshape(tensor, (length, -1))
    stack = matrix.T[None, ...] @ xp.reshape(tensor, (before, length, -1))
    return xp.reshape(xp.permute_dims(stack, (1, 0, 2)), (width, -1))


def same_objects(left: Factors | None, right: Factors) -> bool:
    """Whether two lists hold the very same arrays, so that a cached result holds."""
    return left is not None and all(map(operator.is_, left, right))


def _runs(tensor: Tensor) -> Iterator[Tensor]:
    """The cells of a contiguous tensor, as flat views."""
    flat, size = namespace(tensor).reshape(tensor, (-1,)), math.prod(tensor.shape)
    fewest = 0 if is_cpu(context_of(tensor)) else size // _MOST_DEVICE_RUNS
    step = _RUNS.get(backend_of(tensor), max(_OTHER_RUNS, fewest))
    return (flat[start : min(start + step, size)] for start in range(0, size, step))


@jit
def _sum_of_squares(tensor: Tensor) -> Tensor:
    """Sum the squares of a contiguous tensor, with no temporary of its size."""
    with np.errstate(all="ignore"):
        return sum((inner(run, run) for run in _runs(tensor)), 0.0)


def count_true(flags: Tensor) -> int:
    """Count the flags that are set, where they lie."""
    return sum(int(namespace(flags).count_nonzero(run)) for run in _runs(flags))


def frobenius_norm(tensor: Tensor) -> float:
    """The norm of a contiguous tensor, even where its square over- or underflows."""
    squares, xp = read_scalar(_sum_of_squares(tensor)), namespace(tensor)
    unknown = is_traced(squares) or math.isnan(squares)
    if unknown or 1e-20 < squares < 1e30 or 0 in tensor.shape:
        return squares**0.5
    largest = max(read_scalar(xp.max(tensor)), -read_scalar(xp.min(tensor)))
    if largest in (0, math.inf):
        return largest
    unit = power_of_two(largest)
    return unit * math.sqrt(read_scalar(_sum_of_squares(safe_divide(tensor, unit))))


def power_of_two(value: float) -> float:
    """The largest power of two up to ``value``. Dividing by it loses no digit."""
    return 2.0 ** (math.frexp(value)[1] - 1)


def safe_divide(tensor: Tensor, divisor: float) -> Tensor:
    """Divide in two steps, since the dtype may not hold the divisor's reciprocal."""
    first = 2.0 ** (math.frexp(divisor)[1] // 2)
    return tensor / first / (divisor / first)
