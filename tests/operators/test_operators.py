"""Each operator does what its matrix does, on every backend."""

import jax
import numpy as np
import pytest
import scipy.sparse
import tensorly as tl
from helpers import to_numpy
from numpy.testing import assert_allclose

from tensorly_mdtd._backend.arrays import convert_like
from tensorly_mdtd._backend.tracing import jit
from tensorly_mdtd.dictionaries import (
    concatenate,
    dct,
    fourier,
    identity,
    spline,
    wavelet,
)
from tensorly_mdtd.dictionaries._dictionary import get_operator
from tensorly_mdtd.dictionaries._operators import (
    SparseMatrix,
    have_same_atoms,
    take_rows,
)


def operators(length, n_atoms):
    ramp = np.arange(1.0, length + 1)[:, None]
    built = {
        "dct": dct(length, n_atoms),
        "fourier": fourier(length, n_atoms),
        "wavelet": wavelet(length, n_atoms, name="bior2.2"),
        "spline": spline(length, n_atoms, min(3, n_atoms - 1)),
        "identity": identity(length),
        "joined": concatenate(fourier(length, n_atoms), ramp, identity(length)),
    }
    found = {name: get_operator(atoms) for name, atoms in built.items()}
    order = np.random.default_rng(0).permutation(length)
    return {**found, "shuffled": take_rows(found["dct"], order)}


KINDS = list(operators(2, 2))


@jit
def both_products(atoms, codes, factor):
    return atoms.matmat(codes), atoms.rmatmat(factor)


def check_products(atoms, dtype):
    rng, matrix = np.random.default_rng(0), atoms.matrix()
    factor, codes = (rng.standard_normal((n, 3)).astype(dtype) for n in atoms.shape)
    given = tl.tensor(codes), tl.tensor(factor)
    found = both_products(atoms.on(lambda array: convert_like(array, given[0])), *given)
    for product, expected in zip(
        found, (matrix @ codes, matrix.T @ factor), strict=True
    ):
        assert product.dtype == given[0].dtype
        assert_allclose(to_numpy(product), expected, atol=200 * np.finfo(dtype).eps)


@pytest.mark.parametrize("name", ["numpy", "pytorch"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("sizes", [(1, 1), (2, 2), (7, 7), (16, 1), (16, 6), (37, 9)])
def test_products_at_every_kind_of_size(name, kind, sizes):
    with tl.backend_context(name):
        check_products(operators(*sizes)[kind], np.float64)


@pytest.mark.parametrize("kind", KINDS)
def test_products_keep_float32_on_every_backend(backend, kind):
    check_products(operators(16, 12)[kind], np.float32)


def test_jax_tells_apart_atoms_that_differ_only_in_kind():
    codes = np.arange(16.0, dtype="f4")[:, None]
    for build in (dct, fourier):
        atoms = take_rows(get_operator(build(16)), np.arange(16))
        given = jax.numpy.asarray(codes)
        found = atoms.on(lambda array, like=given: convert_like(array, like)).matmat(
            given
        )
        assert_allclose(found, build(16).matrix @ codes, atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_gram_columns_and_energies(kind):
    atoms = operators(60, 40)[kind]
    matrix, picked = atoms.matrix(), np.array([39, 0, 7])
    assert_allclose(atoms.gram(), matrix.T @ matrix, atol=1e-13)
    assert_allclose(atoms.columns(picked), matrix[:, picked], atol=1e-14)
    rows, columns = (np.arange(n) < n / 2 for n in atoms.shape)
    for found, exact in [
        (atoms.atom_energy(rows), rows @ matrix**2),
        (atoms.row_energy(columns), matrix**2 @ columns),
    ]:
        assert np.all((exact / 3 - 1e-20 <= found) & (found <= 2 * exact + 1e-20))


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_sparse_atoms_of_any_scale_are_normalised(scale):
    matrix = scipy.sparse.csr_array(scale * np.array([[3.0, 0, 0], [-4, 0, 2]]))
    atoms, norms = SparseMatrix(matrix).normalize()
    assert_allclose(norms, [5 * scale, 0, 2 * scale])
    assert_allclose(atoms.matrix(), [[0.6, 0, 0], [-0.8, 0, 1]])


def test_equal_atoms_are_recognised_in_any_form():
    found = operators(20, 20)
    for kind, atoms in found.items():
        written = SparseMatrix(scipy.sparse.csr_array(atoms.matrix()))
        assert [name for name in found if have_same_atoms(found[name], written)] == [
            kind
        ]
