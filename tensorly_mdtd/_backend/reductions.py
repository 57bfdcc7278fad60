"""Sums over a whole tensor that need no temporary of its size, and do not overflow."""

import math
import sys

import numpy as np

from .algebra import total
from .arrays import Tensor, backend_of, namespace, to_numpy
from .tracing import compiled, is_traced, number

_RUN = 2**16  # short runs keep float32 sums accurate


def sum_of_squares(tensor: Tensor) -> float:
    """Sum the squares of a contiguous tensor, with no temporary of its size."""
    if not isinstance(tensor, np.ndarray):
        return number(_sum_of_squares(tensor))
    flat, run = tensor.reshape(-1), _RUN if tensor.itemsize < 8 else 2**30
    with np.errstate(all="ignore"):
        pieces = (flat[start : start + run] for start in range(0, len(flat), run))
        return sum(float(piece @ piece) for piece in pieces)


@compiled
def _sum_of_squares(tensor: Tensor) -> Tensor:
    xp, size = namespace(tensor), math.prod(tensor.shape)
    if size <= _RUN or backend_of(tensor) == "jax":  # which fuses the two steps
        return total(tensor * tensor)
    flat, whole = xp.reshape(tensor, (-1,)), size - (size % _RUN or _RUN)
    runs = xp.linalg.vector_norm(xp.reshape(flat[:whole], (-1, _RUN)), axis=1)
    return total(runs * runs) + _sum_of_squares(flat[whole:])


def count_true(flags: Tensor) -> int:
    """Count the flags that are set, with no temporary of their number."""
    if backend_of(flags) != "jax":
        return int(namespace(flags).count_nonzero(flags))
    # By rows, since JAX's integers may have only 32 bits.
    counts = _row_counts(flags)
    if is_traced(counts):
        return counts.sum(dtype=float)
    return int(to_numpy(counts).sum(dtype=np.int64))


@compiled
def _row_counts(flags: Tensor) -> Tensor:
    return sys.modules["jax"].lax.map(lambda row: row.sum(), flags)


def frobenius_norm(tensor: Tensor) -> float:
    """The norm of a contiguous tensor, even where its square over- or underflows."""
    squares, xp = sum_of_squares(tensor), namespace(tensor)
    unknown = is_traced(squares) or math.isnan(squares)
    if unknown or 1e-20 < squares < 1e30 or 0 in tensor.shape:
        return squares**0.5
    largest = max(number(xp.max(tensor)), -number(xp.min(tensor)))
    if largest in (0, math.inf):
        return largest
    unit = power_of_two(largest)
    return unit * math.sqrt(sum_of_squares(divided(tensor, unit)))


def power_of_two(value: float) -> float:
    """The largest power of two up to ``value``. Dividing by it loses no digit."""
    return 2.0 ** (math.frexp(value)[1] - 1)


def divided(tensor: Tensor, divisor: float) -> Tensor:
    """Divide in two steps, since the dtype may not hold the divisor's reciprocal."""
    first = 2.0 ** (math.frexp(divisor)[1] // 2)
    return tensor / first / (divisor / first)
