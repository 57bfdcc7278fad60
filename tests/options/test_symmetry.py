"""Modes that share one factor."""

import numpy as np
import pandas as pd
import pytest
import sparse
import tensorly as tl
import xarray as xr
from helpers import distance, full, on_backend, quiet_fit, random_mask
from numpy.testing import assert_allclose, assert_array_equal
from tensorly.metrics import congruence_coefficient

import tensorly_mdtd as mdtd
from tensorly_mdtd.dictionaries import dct, fourier

_rng = np.random.default_rng(0)
PEOPLE = np.exp(-(((np.arange(18)[:, None] - [5, 12]) / 4) ** 2))
FACTORS = [PEOPLE, PEOPLE, _rng.random((12, 2))]
CLEAN = full((np.full(2, 8.0), FACTORS))
_noise = _rng.standard_normal(CLEAN.shape)
NOISY = CLEAN + 0.2 * (_noise + _noise.swapaxes(0, 1))
COUNTS = _rng.poisson(CLEAN)
OFF_DIAGONAL = ~np.eye(18, dtype=bool)[:, :, None]


@pytest.mark.parametrize(
    ("tensor", "options"),
    [
        (NOISY, {}),
        (NOISY, {"mask": OFF_DIAGONAL}),
        (NOISY, {"non_negative": [1], "loss": "huber"}),
        (NOISY, {"constraints": {1: "unimodal"}}),
        (NOISY, {"dictionaries": {1: "dct"}}),
        (NOISY, {"dictionaries": {1: "dct"}, "l1_reg": "cv"}),
        (NOISY, {"dictionaries": {0: "spline"}}),
        (NOISY, {"dictionaries": "auto", "normalize_factors": False}),
        (sparse.COO.from_numpy(COUNTS), {"loss": "poisson"}),
        (COUNTS, {"loss": "negative_binomial", "mask": OFF_DIAGONAL}),
    ],
    ids=lambda value: "" if hasattr(value, "shape") else "-".join(value),
)
def test_the_modes_share_one_factor_under_any_option(tensor, options):
    model = quiet_fit(tensor, 2, symmetric=(0, 1), **options)
    assert model.converged and model.report.symmetric == (0, 1)
    assert_array_equal(model.factors[0], model.factors[1])
    assert model.dictionaries[0] is model.dictionaries[1]
    assert congruence_coefficient(FACTORS, model.factors)[0] > 0.99


def test_a_symmetric_matrix_gets_its_eigenvalues_of_either_sign():
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((9, 4)))[0]
    matrix = basis * [9, -6, 3, 0.5] @ basis.T
    model = quiet_fit(matrix, 3, symmetric=(0, 1))
    assert_array_equal(*model.factors)
    assert distance(model, basis * [9, -6, 3, 0] @ basis.T) < 1e-3
    assert (model.weights < 0).sum() == 1


def test_three_modes_can_share_a_factor():
    factor = np.random.default_rng(0).standard_normal((7, 2))
    tensor = full((np.array([2.0, -1.0]), [factor] * 3))
    model = quiet_fit(tensor, 2, symmetric=(0, 1, 2))
    assert distance(model, tensor) < 1e-6
    assert_array_equal(model.factors[0], model.factors[2])


def test_every_backend_gives_one_model(backend):
    options = {"symmetric": (0, 1), "init": (None, FACTORS), "tol": 0, "n_iter_max": 4}
    model = quiet_fit(on_backend(NOISY), 2, **options)
    with tl.backend_context("numpy"):
        assert distance(model, quiet_fit(NOISY, 2, **options)) < 1e-6


@pytest.mark.parametrize("mode", [0, 2])
def test_studies_keep_the_symmetry(mode, tmp_path):
    options = {"symmetric": (0, 1), "mode": mode, "random_state": 0}
    found = mdtd.estimate_rank(NOISY, range(1, 5), method="holdout", **options)
    assert found.rank == 2
    assert mdtd.validate(NOISY, 2, **options).halves.min() > 0.99
    mdtd.save(tmp_path / "model", found.model)
    model = mdtd.load(tmp_path / "model")
    drawn = mdtd.bootstrap(model, NOISY, mode=mode, n_resamples=10, random_state=0)
    assert np.array_equal(drawn.factors[0], drawn.factors[1]) == (mode == 2)
    scores = mdtd.MDTD.from_model(model).transform(NOISY, mode)
    assert_allclose(scores, model.factors[mode], atol=1e-3)


def test_a_gap_is_filled_from_its_mirror_image():
    seen = random_mask(NOISY.shape, 0.2)
    imputer = mdtd.MDTDImputer(symmetric=(0, 1), rank=2, n_init=1, random_state=0)
    filled, either = imputer.fit_transform(NOISY, seen), seen | seen.swapaxes(0, 1)
    assert_allclose(filled[either], NOISY[either])
    assert_allclose(filled, filled.swapaxes(0, 1))
    assert np.std((filled - CLEAN)[~either]) < 0.15
    lower, upper = imputer.interval()
    assert_array_equal(lower < upper, ~either)


def test_an_edge_list_becomes_a_square_tensor():
    edges = pd.DataFrame({"from": [10, 2, 2], "to": [2, 7, 7]})
    counts = mdtd.tensor_from_table(edges, ["from", "to"], same_labels=["from", "to"])
    assert counts["from"].values.tolist() == counts["to"].values.tolist() == [2, 7, 10]
    assert_array_equal(counts, [[0, 2, 0], [0, 0, 0], [1, 0, 0]])
    options = {"same_labels": ["from", "to"], "coords": {"to": [10, 7, 2, 1]}}
    listed = mdtd.tensor_from_table(edges, ["from", "to"], **options)
    assert listed["from"].values.tolist() == [10, 7, 2, 1]


def labelled(columns):
    return xr.DataArray(NOISY, {"i": range(18), "j": columns}, list("ijt"))


@pytest.mark.parametrize(
    ("tensor", "options", "message"),
    [
        (NOISY, {"symmetric": (0, 2)}, "equal lengths"),
        (NOISY, {"symmetric": (0,)}, "two modes"),
        (
            NOISY,
            {"dictionaries": [dct(18), fourier(18), None]},
            "different dictionaries",
        ),
        (NOISY, {"l1_reg": [1, 2, 0]}, "l1_reg"),
        (NOISY, {"solver": "paper"}, "paper"),
        (NOISY, {"fixed_modes": [0]}, "fix only some"),
        (labelled(range(17, -1, -1)), {}, "different orders"),
        (labelled(range(1, 19)), {}, "do not match"),
    ],
)
def test_modes_that_cannot_share_a_factor_are_refused(tensor, options, message):
    with pytest.raises(ValueError, match=message):
        quiet_fit(tensor, 2, **{"symmetric": (0, 1), **options})
