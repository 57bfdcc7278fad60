"""Sparse products by runs of rows, which SciPy computes without the GIL."""

from itertools import pairwise

import numpy as np
import scipy.sparse

Rows = tuple[slice, scipy.sparse.csr_array]


def split_rows(matrix: scipy.sparse.csr_array, n_parts: int) -> list[Rows]:
    """Cut a matrix into runs of rows with about as many entries each."""
    cuts = np.searchsorted(matrix.indptr, np.linspace(0, matrix.nnz, n_parts + 1))
    return [(slice(*ends), matrix[slice(*ends)]) for ends in pairwise(np.unique(cuts))]
