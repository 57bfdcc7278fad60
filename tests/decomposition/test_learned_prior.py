"""The empirical Bayes prior: atoms help where they can, and do no harm elsewhere."""

import dask.array
import networkx as nx
import numpy as np
import pytest
import sparse
import tensorly as tl
from helpers import distance, full, on_backend, quiet_fit, random_mask, to_numpy

from tensorly_mdtd import dictionary_parafac, load, save
from tensorly_mdtd.dictionaries import (
    concatenate,
    dct,
    fourier,
    identity,
    ramanujan,
    spline,
    wavelet,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

_rng = np.random.default_rng(0)
PLACES = np.arange(120)[:, None]
CURVES = np.exp(-(((PLACES - [40, 75]) / 14) ** 2))
SIDES = [_rng.random((8, 2)) ** 2, _rng.random((7, 2)) ** 2]
CLEAN = full((np.array([20.0, 15]), [SIDES[0], CURVES, SIDES[1]]))
NOISE = _rng.standard_normal(CLEAN.shape)
NOISY = CLEAN + 2 * NOISE


def fit(tensor, dictionaries, rank=2, **options):
    return dictionary_parafac(tensor, rank, dictionaries, random_state=0, **options)


def mismatch(model, curves=CURVES):
    found = to_numpy(model.factors[1]).astype(float)
    with tl.backend_context("numpy"):
        return 1 - tl.metrics.congruence_coefficient(curves, found)[0]


def around(factor):
    return full((np.array([20.0, 15]), [SIDES[0], factor, SIDES[1]]))


def test_smooth_curves_are_found_far_better_than_by_plain_cp(backend):
    model = fit(on_backend(NOISY), {1: "dct"})
    assert mismatch(model) < 0.3 * mismatch(quiet_fit(on_backend(NOISY), 2))
    assert np.count_nonzero(to_numpy(model.codes[1])) < 30
    assert model.report.learned == (1,) and model.report.n_refit == 0


@pytest.mark.parametrize(
    ("tensor", "options"),
    [
        (NOISY, {"mask": random_mask(CLEAN.shape, 0.6)}),
        (NOISY, {"mask": random_mask(CLEAN.shape, 0.3), "gaps": "fill"}),
        (NOISY, {"non_negative": True}),
        (NOISY, {"weight_reg": 1.0}),
        (NOISY, {"l1_reg": [0.1, "auto", 0]}),
        (NOISY.astype("f4"), {}),
        (np.where(random_mask(CLEAN.shape, 0.03), NOISY, 300), {"loss": "huber"}),
        (np.random.default_rng(1).poisson(CLEAN / 4), {"loss": "poisson"}),
        (sparse.COO(np.random.default_rng(1).poisson(CLEAN / 9)), {"loss": "poisson"}),
        (dask.array.from_array(NOISY, (4, 120, 7)), {}),
        (NOISY * 1e150, {}),
    ],
    ids=[
        "gaps",
        "fill",
        "signs",
        "ridge",
        "mixed",
        "single",
        "huber",
        "counts",
        "sparse",
        "dask",
        "huge",
    ],
)
def test_the_prior_beats_plain_cp_with_any_loss_constraint_and_storage(tensor, options):
    model = fit(tensor, {1: "dct"}, **options)
    plain = quiet_fit(tensor, 2, **{**options, "l1_reg": 0})
    assert mismatch(model) < 0.5 * mismatch(plain)
    assert np.all(
        np.diff(model.report.objective[model.report.n_ramp :])
        <= 1e-6 * model.report.objective[-1]
    )


@pytest.mark.parametrize("noise", [0.02, 0.5, 2])
@pytest.mark.parametrize("atoms", ["dct", "fourier", "wavelet", "identity"])
def test_atoms_that_do_not_suit_the_factor_do_no_harm(atoms, noise):
    clean = around(np.random.default_rng(1).standard_normal((120, 2)) / 2)
    tensor = clean + noise * NOISE
    plain = distance(quiet_fit(tensor, 2), clean)
    assert distance(fit(tensor, {1: atoms}), clean) < 1.05 * plain


def test_a_bare_matrix_serves_as_its_dictionary_does():
    assert (
        distance(fit(NOISY, {1: np.asarray(dct(120))}), fit(NOISY, {1: "dct"})) < 1e-6
    )


def test_a_complete_basis_starts_where_plain_cp_does():
    model = fit(NOISY, {1: "wavelet"})
    assert model.report.errors[0] == pytest.approx(quiet_fit(NOISY, 2).report.errors[0])


def test_codes_that_trail_off_keep_their_tail():
    signs = np.random.default_rng(0).choice([-1, 1], (120, 2))
    clean = around(dct(120) @ (2 * signs / (1 + PLACES)))
    model = fit(clean + 0.3 * NOISE, {1: "dct"})
    assert distance(model, clean) < distance(quiet_fit(clean + 0.3 * NOISE, 2), clean)
    assert np.count_nonzero(model.codes[1]) > 100


@pytest.mark.parametrize("seed", range(6))
def test_a_weak_component_with_sharp_edges_survives(seed):
    rng = np.random.default_rng(seed)
    boxes = 1.0 * (np.arange(60)[:, None] >= [12, 28, 44])
    factors = [rng.random((11, 3)), boxes, rng.random((13, 3))]
    clean = full((np.ones(3), factors))
    tensor = clean + 0.8 * clean.std() * rng.standard_normal(clean.shape)
    model, plain = fit(tensor, {1: "dct"}, 3), quiet_fit(tensor, 3)
    assert mismatch(model, boxes) < 1.3 * mismatch(plain, boxes)


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize(
    "atoms",
    [
        dct(120),
        fourier(120),
        wavelet(120),
        ramanujan(120, 9),
        spline(120, 25),
        concatenate(dct(120), identity(120)),
        np.random.default_rng(0).standard_normal((120, 150)),
    ],
    ids=["dct", "fourier", "wavelet", "ramanujan", "spline", "joined", "random"],
)
def test_sparse_codes_come_back_sparse(atoms, noise):
    rng, matrix = np.random.default_rng(2), np.asarray(atoms)
    codes = np.zeros((matrix.shape[1], 2))
    for column in codes.T:
        column[rng.choice(len(column), 4, replace=False)] = rng.uniform(1, 2, 4)
    clean = around(matrix / np.linalg.norm(matrix, axis=0) @ codes)
    model = fit(clean + noise * NOISE, {1: atoms})
    assert model.codes[1][codes.any(axis=1)].any(axis=1).all()
    assert 8 <= np.count_nonzero(model.codes[1]) <= (10 if noise else 8)


def test_the_prior_vanishes_on_exact_data():
    assert distance(fit(CLEAN, {1: "dct"}), CLEAN) < 1e-6


def test_a_refit_keeps_the_chosen_atoms_and_undoes_the_shrinkage():
    shrunk, refitted = fit(NOISY, {1: "dct"}), fit(NOISY, {1: "dct"}, refit=True)
    np.testing.assert_array_equal(refitted.codes[1] != 0, shrunk.codes[1] != 0)
    assert refitted.report.errors[-1] < shrunk.report.errors[-1]


def test_smoothness_penalises_rough_atoms_under_the_prior():
    tensor = CLEAN + 0.1 * NOISE
    assert fit(tensor, {1: "dct"}, smoothness=2).nnz < fit(tensor, {1: "dct"}).nnz


def test_the_papers_solver_keeps_one_threshold():
    model = fit(NOISY, {1: "dct"}, solver="paper")
    assert model.report.learned == () and model.report.n_refit > 0
    assert model.report.l1_reg[1] == pytest.approx(2 * (2 * np.log(240)) ** 0.5, 0.05)


def test_a_saved_model_says_what_was_learned(tmp_path):
    save(tmp_path / "model.npz", fit(NOISY, {1: "dct"}))
    assert load(tmp_path / "model.npz").report.learned == (1,)


@pytest.mark.parametrize("l1_reg", ["auto", 50])
def test_a_fixed_mode_pays_no_penalty(l1_reg):
    factors = [SIDES[0], np.random.default_rng(1).standard_normal((120, 2)), SIDES[1]]
    tensor = around(factors[1]) + 20 * NOISE
    options = {"init": (np.ones(2), factors), "fixed_modes": [1], "refit": False}
    model = fit(tensor, {1: "dct"}, l1_reg=l1_reg, **options)
    assert distance(model, full(fit(tensor, None, **options))) < 1e-4
    assert model.report.l1_reg == (0, 0, 0)


def scattered_groups():
    """Counts among four groups, and a graph that knows nothing of them."""
    rng = np.random.default_rng(0)
    members = 1.0 * (rng.permutation(48)[:, None] % 8 == np.arange(4))
    rates = full((np.full(4, 6.0), [members, members, rng.random((10, 4))]))
    return rng.poisson(rates), nx.path_graph(48)


def test_graph_atoms_do_not_enlarge_a_model_of_counts():
    counts, graph = scattered_groups()
    with pytest.warns(UserWarning, match="mode 0 and mode 1. They were fitted there"):
        model = fit(counts, [graph, graph, None], 4, loss="poisson")
    assert model.nnz == fit(counts, None, 4, loss="poisson").nnz


def test_graph_atoms_that_lose_to_the_identity_are_named():
    counts, graph = scattered_groups()
    with pytest.warns(UserWarning, match='mode 0. Pass "identity"'):
        model = fit(counts, [graph, None, None], 4)
    assert fit(counts, ["identity", None, None], 4).nnz < model.nnz - 100


@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_graph_atoms_that_suit_the_factor_are_kept(loss):
    counts = np.random.default_rng(0).poisson(around(CURVES + 0.3))
    model = fit(counts, {1: nx.path_graph(120)}, loss=loss)
    assert model.dictionaries[1].kind == "graph_fourier"
