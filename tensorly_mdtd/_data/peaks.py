"""Find the cells in which a CP model is large, without visiting the others."""

from collections.abc import Iterator

import numpy as np

from .._backend.algebra import Factors

_ENTRIES_PER_BLOCK = 2**20


def large_cells(
    model: Factors, level: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the cells whose magnitude exceeds ``level``, with their values.

    Indices are chosen one mode at a time. A choice is dropped if it cannot reach the
    level even with the largest entry of every later factor column.
    """
    factors = [factor.astype(float) for factor in model]
    peaks = np.array([np.abs(factor).max(axis=0) for factor in factors])

    def extend(
        cells: np.ndarray, rows: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        mode = len(cells)
        factor, last = factors[mode], mode == len(factors) - 1
        reach = factor if last else np.abs(factor) * peaks[mode + 1 :].prod(axis=0)
        step = max(1, _ENTRIES_PER_BLOCK // (len(factor) if last else factor.size))
        for start in range(0, len(rows), step):
            block = rows[start : start + step]
            values = (block if last else np.abs(block)) @ reach.T
            kept, indices = np.nonzero(np.abs(values) > level)
            longer = np.vstack([cells[:, start + kept], indices])
            if not last:
                yield from extend(longer, block[kept] * factor[indices])
            elif len(kept):
                yield longer, values[kept, indices]

    return extend(np.empty((0, 1), np.int64), np.ones((1, peaks.shape[1])))
