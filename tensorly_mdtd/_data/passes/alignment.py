"""NumPy arrays that begin on a cache line, as vector instructions prefer."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np


def aligned_zeros(shape: Sequence[int], dtype: np.dtype) -> np.ndarray:
    """Such an array of zeros."""
    size = math.prod(shape)
    buffer = np.zeros(size + 64 // dtype.itemsize, dtype)
    skip = -buffer.ctypes.data % 64 // dtype.itemsize
    return buffer[skip : skip + size].reshape(shape)


def aligned_copy(matrix: Any, width: int, dtype: np.dtype) -> np.ndarray:
    """Such a copy of a matrix, with zeros up to ``width`` columns."""
    copy = aligned_zeros((len(matrix), width), dtype)
    copy[:, : matrix.shape[1]] = matrix
    return copy
