"""Numba loops over a run of stored cells. They release the GIL.

A loop over a row of unknown length pays for alias checks and a remainder in every
cell. Rows padded to whole vectors need neither, which nearly halves the time.
LLVM splits the vector on processors with narrower registers.

``coords`` has shape (order, n). The factors are stacked in one matrix, so that one
compilation serves every order. Mode m starts at row ``offsets[m]``, and the
rows are padded with zeros to whole vectors.
"""

from collections.abc import Callable, Sized
from typing import Any

import numpy as np

from .._base.utils import require
from .tiles import aligned_zeros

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


def _kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the result on disk if there is a place for it."""
    njit = require("numba", "sparse").njit
    options = {
        "nogil": True,
        "fastmath": {"reassoc", "contract"},
        "error_model": "numpy",
    }
    try:
        return njit(function, cache=True, **options)
    except RuntimeError:  # neither the package's folder nor the user's is writable
        return njit(function, **options)


@_kernel
def mttkrp(
    coords: np.ndarray,
    stacked: np.ndarray,
    offsets: np.ndarray,
    start: np.uint64,
    stop: np.uint64,
    values: np.ndarray,
    mode: int,
    others: np.ndarray,
    vectors: Sized,
    floor: float | None,
    out: np.ndarray,
) -> None:
    """Add each value times the other factors' rows to its row of ``out``.

    ``vectors`` has one item per vector of a row; see ``simd.vector_count``. Given a
    ``floor``, each value is first divided by the model's value there plus that.
    """
    width, first, last = LANES * len(vectors), others[0], others[-1]
    rows, first_rows, last_rows = coords[mode], coords[first], coords[last]
    first_factor, last_factor = stacked[offsets[first] :], stacked[offsets[last] :]
    own_factor = stacked[offsets[mode] :]
    if len(others) == 2:
        # Neighbouring cells often add to the same short row, and would wait for each
        # other. Taking the two halves of the run in turn keeps both busy.
        n_parts = 2 if len(vectors) <= 4 else 1
        length = (stop - start) // np.uint64(n_parts)
        for early in range(start, start + length):
            for part in range(n_parts):
                cell = early + np.uint64(part) * length
                i, value = np.int64(rows[cell]) * width, values[cell]
                j = np.int64(first_rows[cell]) * width
                k = np.int64(last_rows[cell]) * width
                if floor is not None:
                    rate = _triple_sum(
                        own_factor,
                        rows[cell],
                        first_factor,
                        first_rows[cell],
                        last_factor,
                        last_rows[cell],
                        width,
                    )
                    value /= rate + floor
                for vector in range(len(vectors)):
                    r = vector * LANES
                    add_product(
                        out, i + r, first_factor, j + r, last_factor, k + r, value
                    )
        start += np.uint64(n_parts) * length
    row = np.empty((1, width))
    for rest in range(start, stop):
        row[:] = 1.0
        for other in others[:-1]:
            place = offsets[other] + coords[other, rest]
            for r in range(width):
                row[0, r] *= stacked[place, r]
        i, k = np.int64(rows[rest]) * width, np.int64(last_rows[rest]) * width
        value = values[rest]
        if floor is not None:
            rate = _triple_sum(
                own_factor, rows[rest], row, 0, last_factor, last_rows[rest], width
            )
            value /= rate + floor
        for r in range(0, width, LANES):
            add_product(out, i + r, row, r, last_factor, k + r, value)


@_kernel
def _triple_sum(
    a: np.ndarray, i: int, b: np.ndarray, j: int, c: np.ndarray, k: int, width: int
) -> float:
    total = 0.0
    for r in range(width):
        total += a[i, r] * b[j, r] * c[k, r]
    return total


@_kernel
def rate_sums(
    coords: np.ndarray,
    stacked: np.ndarray,
    offsets: np.ndarray,
    start: np.uint64,
    stop: np.uint64,
    values: np.ndarray,
    vectors: Sized,
    floor: float,
    out: np.ndarray,
) -> None:
    """Add the sums of ``x log(m + floor)``, ``x m``, ``m`` and ``m^2`` to ``out``."""
    width = LANES * len(vectors)
    second, last = stacked[offsets[1] :], stacked[offsets[-1] :]
    row, product = np.empty((1, width)), 1.0
    logs = overlap = total = energy = 0.0
    for cell in range(start, stop):
        i, k = coords[0, cell], coords[-1, cell]
        if len(coords) == 3:
            rate = _triple_sum(stacked, i, second, coords[1, cell], last, k, width)
        else:
            row[:] = 1.0
            for mode in range(1, len(coords) - 1):
                place = offsets[mode] + coords[mode, cell]
                for r in range(width):
                    row[0, r] *= stacked[place, r]
            rate = _triple_sum(stacked, i, row, 0, last, k, width)
        count = values[cell]
        overlap, total, energy = overlap + count * rate, total + rate, energy + rate**2
        if count == 1.0:
            # Most counts are 1, and a logarithm costs more than the rest of a cell.
            product *= rate + floor
            if not 1e-100 < product < 1e100:
                logs, product = logs + np.log(product), 1.0
        else:
            logs += count * np.log(rate + floor)
    out += np.array([logs + np.log(product), overlap, total, energy])


@_kernel
def model_values(
    coords: np.ndarray,
    stacked: np.ndarray,
    offsets: np.ndarray,
    start: np.uint64,
    stop: np.uint64,
    out: np.ndarray,
) -> None:
    """Write the model's value at each cell."""
    rank = stacked.shape[1]
    if len(coords) == 3:
        for cell in range(start, stop):
            i, total = coords[0, cell], 0.0
            j, k = offsets[1] + coords[1, cell], offsets[2] + coords[2, cell]
            for r in range(rank):
                total += stacked[i, r] * stacked[j, r] * stacked[k, r]
            out[cell] = total
        return
    row = np.empty(rank)
    for cell in range(start, stop):
        row[:] = 1.0
        for mode in range(len(coords)):
            j = offsets[mode] + coords[mode, cell]
            for r in range(rank):
                row[r] *= stacked[j, r]
        out[cell] = row.sum()


@_kernel
def row_grams(
    coords: np.ndarray,
    stacked: np.ndarray,
    offsets: np.ndarray,
    start: np.uint64,
    stop: np.uint64,
    mode: int,
    others: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add each cell's outer product to its slice's matrix in ``out``.

    The cells are sorted by ``mode``, so runs of them go to BLAS as one product.
    """
    rank = out.shape[1]
    rows, held = np.empty((256, rank)), 0
    for cell in range(start, stop):
        rows[held] = 1.0
        for other in others:
            j = offsets[other] + coords[other, cell]
            for r in range(rank):
                rows[held, r] *= stacked[j, r]
        held += 1
        i, following = coords[mode, cell], cell + np.uint64(1)
        if held == len(rows) or following == stop or coords[mode, following] != i:
            _add_gram(rows[:held], out[i])
            held = 0


@_kernel
def _add_gram(rows: np.ndarray, gram: np.ndarray) -> None:
    if len(rows) >= 8:
        gram += rows.T @ rows
        return
    for n in range(len(rows)):
        for r in range(len(gram)):
            for s in range(len(gram)):
                gram[r, s] += rows[n, r] * rows[n, s]
