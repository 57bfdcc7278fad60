"""The one vector instruction that the sparse MTTKRP spends its time in.

A loop over a row of unknown length pays for alias checks and a remainder in every
cell. Rows padded to whole vectors need neither, which nearly halves the time.
LLVM splits the vector on processors with narrower registers.
"""

from collections.abc import Sized
from typing import Any

import numpy as np

from .._api.optional import require
from .passes.alignment import aligned_zeros

LANES = 8

_numba = require("numba", "sparse")
_ir = require("llvmlite.ir", "sparse")


def padded_zeros(*shape: int) -> np.ndarray:
    """Zeros whose last axis is rounded up to whole vectors, each on a cache line."""
    return aligned_zeros((*shape[:-1], -(-shape[-1] // LANES) * LANES), np.dtype(float))


def vector_count(rank: int) -> Sized:
    """Something as long as a row has vectors.

    A tuple's length is part of its type, so short rows get an unrolled kernel.
    """
    count = -(-rank // LANES)
    return (0,) * count if count <= 16 else np.empty(count)


def _interpreted(
    out: np.ndarray, i: int, a: np.ndarray, j: int, b: np.ndarray, k: int, scale: float
) -> None:
    """``out[i:] += a[j:] * b[k:] * scale`` on ``LANES`` entries, by flat index."""
    out.flat[i : i + LANES] += a.flat[j : j + LANES] * b.flat[k : k + LANES] * scale


@_numba.extending.intrinsic
def _vectorised(
    typing_context: Any, out: Any, i: Any, a: Any, j: Any, b: Any, k: Any, scale: Any
) -> Any:
    """The same, as one instruction."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector, index = _ir.VectorType(_ir.DoubleType(), LANES), _ir.IntType(32)

        def address(n: int) -> Any:
            array = context.make_array(signature.args[n])(context, builder, values[n])
            entry = builder.gep(array.data, [values[n + 1]])
            return builder.bitcast(entry, vector.as_pointer())

        first = builder.insert_element(vector(None), values[6], index(0))
        product = builder.shuffle_vector(
            first, first, _ir.VectorType(index, LANES)(None)
        )
        for n in (2, 4):
            loaded = builder.load(address(n), align=8)
            product = builder.fmul(product, loaded, flags=["contract"])
        total = builder.fadd(
            builder.load(address(0), align=8), product, flags=["contract"]
        )
        builder.store(total, address(0), align=8)

    return _numba.void(out, i, a, j, b, k, scale), generate


add_product: Any = _interpreted if _numba.config.DISABLE_JIT else _vectorised
