"""Fits with atoms that are never written out."""

import itertools
import pickle
import tracemalloc
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from helpers import (
    distance,
    full,
    objective,
    on_backend,
    quiet_fit,
    random_mask,
    to_numpy,
)

from tensorly_mdtd import dictionary_parafac, load, plot, save
from tensorly_mdtd.dictionaries import (
    Dictionary,
    concatenate,
    dct,
    fourier,
    identity,
    spline,
    wavelet,
)

# From this length on, none of these is written out or given an SVD.
LENGTH = 1800
KINDS = {
    "dct": dct,
    "thin dct": lambda n: dct(n, n // 3),
    "fourier": fourier,
    "wavelet": wavelet,
    "biorthogonal": lambda n: wavelet(n, name="bior4.4"),
    "few splines": lambda n: spline(n, 300),
    "splines": lambda n: spline(n, max(n // 4, 1030)),
    "identity": identity,
    "waves and spikes": lambda n: concatenate(dct(n), identity(n)),
    "waves and a step": lambda n: concatenate(
        fourier(n), np.arange(n)[:, None] > n / 3
    ),
    "sparse": lambda n: Dictionary(
        3 * scipy.sparse.eye_array(n) + scipy.sparse.eye_array(n, k=1)
    ),
}


def planted_on(atoms, noise=0.01):
    """A rank-2 tensor whose last factor has four of the first atoms in each column."""
    rng = np.random.default_rng(0)
    code = np.zeros((atoms.n_atoms, 2))
    code[[1, 8, 15, 22], 0], code[[4, 11, 18, 25], 1] = [3, -2, 2, 3], [2, 3, -3, 2]
    factors = [np.linalg.qr(rng.standard_normal((n, 2)))[0] for n in (5, 4)]
    clean = full((np.array([1.5, 1]), [*factors, atoms @ code]))
    return clean + noise * rng.standard_normal(clean.shape), clean, code


def supports(code):
    return sorted(np.flatnonzero(column).tolist() for column in to_numpy(code).T)


def violation(model, tensor, l1_reg, mask=True):
    """How far the last mode is from the lasso's optimality conditions."""
    atoms = np.asarray(model.dictionaries[2])
    residual = mask * (tensor - full(model))
    descent = atoms.T @ np.einsum("ijk,ir,jr->kr", residual, *model.factors[:2])
    descent /= np.linalg.norm(atoms, axis=0)[:, None]
    signs = np.sign(model.codes[2])
    return np.max(np.abs(descent - l1_reg * signs) - l1_reg * (signs == 0))


@pytest.mark.parametrize(
    ("kind", "gaps"), list(zip(KINDS, itertools.cycle(["exact", "fill", None])))
)
def test_a_fit_with_operators_is_optimal_for_their_matrix(kind, gaps):
    atoms = KINDS[kind](LENGTH)
    tensor = planted_on(atoms)[0]
    mask = random_mask(tensor.shape, 0.2 if gaps else 0)
    options = {"gaps": gaps or "auto", "l1_reg": 0.05, "refit": False, "tol": 1e-11}
    model = quiet_fit(tensor, 2, {2: atoms}, mask=mask, **options)
    assert violation(model, tensor, 0.05, mask) < 1e-5
    assert objective(model, tensor, mask) == pytest.approx(model.report.objective[-1])
    assert np.all(np.diff(model.report.objective[model.report.n_ramp :]) < 1e-12)


def test_matrix_free_splines_are_fitted_without_a_penalty():
    atoms = KINDS["splines"](LENGTH)
    tensor = planted_on(atoms)[0]
    assert violation(quiet_fit(tensor, 2, {2: atoms}, l1_reg=0), tensor, 0) < 1e-4


def test_algorithm_1_takes_matrix_free_splines():
    atoms = KINDS["splines"](LENGTH)
    tensor = planted_on(atoms, noise=0.002)[0]
    model, expected = (
        quiet_fit(tensor, 2, {2: atoms}, l1_reg=0.02, tol=1e-5, solver=solver)
        for solver in ("paper", "ao_admm")
    )
    assert distance(model, expected) < 1e-3


@pytest.mark.parametrize(
    ("backend", "kind", "hidden"),
    [
        *((name, "waves and spikes", 0) for name in ("numpy", "pytorch", "jax")),
        *itertools.product(["numpy", "pytorch"], ["fourier", "splines"], [0.2]),
    ],
    indirect=["backend"],
)
def test_the_planted_atoms_are_found_on_every_backend(backend, kind, hidden):
    atoms = KINDS[kind](LENGTH)
    tensor, clean, code = planted_on(atoms, noise=0.002)
    options = {"mask": random_mask(tensor.shape, hidden), "l1_reg": {2: 0.02}}
    model = quiet_fit(on_backend(tensor), 2, {2: atoms}, init="svd", **options)
    assert supports(model.codes[2]) == supports(code)
    assert distance(model, clean) < 0.003


@pytest.mark.parametrize("kind", ["dct", "thin dct", "waves and a step"])
def test_unobserved_steps_are_filled_from_sparse_codes(kind):
    atoms = KINDS[kind](LENGTH)
    tensor = planted_on(atoms, noise=0)[0]
    mask = np.broadcast_to(np.arange(LENGTH) // 10 != 75, tensor.shape)
    with warnings.catch_warnings(action="error"):
        model = dictionary_parafac(tensor, 2, {2: atoms}, mask=mask, random_state=0)
    assert distance(model, tensor) < 1e-3


@pytest.mark.parametrize(
    ("kind", "l1_reg"),
    [("dct", 0), ("splines", 0), ("splines", "auto"), ("identity", "auto")],
)
def test_steps_that_no_atom_reaches_are_named(kind, l1_reg):
    atoms = KINDS[kind](LENGTH)
    tensor = planted_on(atoms)[0]
    tensor[:, :, 1700:] = np.nan
    with pytest.warns(UserWarning, match=r"Nothing determines index 170\d, 170\d"):
        dictionary_parafac(
            tensor, 2, {2: atoms}, l1_reg=l1_reg, tol=1e-3, random_state=0
        )


@pytest.mark.parametrize("kind", KINDS)
def test_nothing_writes_a_long_dictionary_out(kind, tmp_path):
    length = 12_000
    plt.close(plot.atoms(dct(4)).figure)  # loads what drawing needs
    tracemalloc.start()
    try:
        atoms = KINDS[kind](length)
        tensor = planted_on(atoms)[0][:2, :2]
        tensor[0, 0, ::7] = np.nan
        if atoms.kind != "wavelet":  # on which basis pursuit would take seconds
            tensor[:, :, 50] = np.nan
        model = quiet_fit(
            tensor, 1, {2: atoms}, n_iter_max=2, l1_reg={2: 0.05}, init="svd"
        )
        again = quiet_fit(tensor, 1, {2: KINDS[kind](length)}, init=model, n_iter_max=0)
        save(tmp_path / "model.npz", model)
        copies = [
            again,
            load(tmp_path / "model.npz"),
            pickle.loads(pickle.dumps(model)),
        ]
        assert len(model.summary()) == 1
        for ax in (plot.atoms(atoms), plot.codes(model, 2)):
            plt.close(ax.figure)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < min(8 * length * atoms.n_atoms, 60e6)
    for other in copies:
        np.testing.assert_allclose(
            other.dictionaries[2] @ other.codes[2], model.factors[2], atol=1e-12
        )


def test_a_long_dictionary_is_matched_to_the_labels():
    atoms, order = dct(600), np.random.default_rng(0).permutation(600)
    tensor, clean, code = planted_on(atoms, noise=0)
    shuffled = xr.DataArray(tensor, {"t": np.arange(600)}, ["a", "b", "t"])[:, :, order]
    model = quiet_fit(shuffled, 2, {"t": Dictionary(atoms, labels=range(600))})
    assert supports(model.codes[2]) == supports(code)
    assert distance(model, clean[:, :, order]) < 1e-6
