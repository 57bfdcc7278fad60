"""What the tests of graph bases and of the eigensolver both check."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import laplacian


def assert_lowest_eigenpairs(atoms, adjacency, normalized=False):
    matrix = laplacian(adjacency, normed=normalized)
    scale, basis = matrix.diagonal().max(), atoms.matrix
    expected = np.linalg.eigvalsh(matrix)[: atoms.n_atoms]
    assert_allclose(atoms.frequencies, expected, rtol=1e-9, atol=1e-12 * scale)
    assert_allclose(matrix @ basis, basis * atoms.frequencies, atol=1e-9 * scale)
    assert_allclose(basis.T @ basis, np.eye(atoms.n_atoms), atol=1e-12)


def assert_same(first, second, atol=1e-10):
    assert_allclose(first, second, atol=atol)
    assert_allclose(first.frequencies, second.frequencies)
    assert_allclose(first.roughness, second.roughness)
