"""Sums over a whole tensor that need no temporary of its size, and do not overflow."""

import math
import sys

import numpy as np

from .arrays import Tensor, backend_of, library_of, to_numpy
from .tracing import compiled


def sum_of_squares(tensor: Tensor) -> float:
    """Sum the squares of a contiguous tensor, with no temporary of its size."""
    if backend_of(tensor) == "jax":
        return float(_fused_sum_of_squares(tensor))
    # Short runs keep float32 sums accurate.
    flat, run = tensor.reshape(-1), 2**16 if tensor.itemsize < 8 else 2**30
    with np.errstate(all="ignore"):
        pieces = (flat[start : start + run] for start in range(0, len(flat), run))
        return sum(float(piece @ piece) for piece in pieces)


@compiled()
def _fused_sum_of_squares(tensor: Tensor) -> Tensor:
    return (tensor * tensor).sum()


def count_true(flags: Tensor) -> int:
    """Count the flags that are set, with no temporary of their number."""
    if backend_of(flags) != "jax":
        return int(library_of(flags).count_nonzero(flags))
    # By rows, since JAX's integers may have only 32 bits.
    return int(to_numpy(_fused_counts(flags)).sum(dtype=np.int64))


@compiled()
def _fused_counts(flags: Tensor) -> Tensor:
    return sys.modules["jax"].lax.map(lambda row: row.sum(), flags)


def frobenius_norm(tensor: Tensor) -> float:
    """The norm of a contiguous tensor, even where its square over- or underflows."""
    squares = sum_of_squares(tensor)
    if math.isnan(squares) or 1e-20 < squares < 1e30 or 0 in tensor.shape:
        return math.sqrt(squares)
    largest = max(float(tensor.max()), -float(tensor.min()))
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
