"""``cell_weights``."""

import dask.array as da
import numpy as np
import pytest
import sparse
import tensorly as tl
import xarray as xr
from helpers import distance, full, on_backend, quiet_fit, random_mask
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tensorly_mdtd as mdtd
from tensorly_mdtd.dictionaries import dct
from tensorly_mdtd.losses import Huber, NegativeBinomial
from tensorly_mdtd.sklearn import Decomposer

_rng = np.random.default_rng(0)
CURVES = np.exp(-(((np.arange(30)[:, None] - [10, 18]) / 6) ** 2))
FACTORS = [0.1 + _rng.random((14, 2)), CURVES, 0.1 + _rng.random((8, 2))]
CLEAN = full((np.full(2, 10.0), FACTORS))
NOISY = CLEAN + 0.3 * _rng.standard_normal(CLEAN.shape)
COUNTS = _rng.poisson(CLEAN)
UNITS = 10 ** _rng.uniform(-2, 2, 8)
WEIGHTS = _rng.uniform(0.1, 3, CLEAN.shape)


@pytest.mark.parametrize(
    "options", [{}, {"non_negative": True}, {"dictionaries": {1: "dct"}}], ids=str
)
def test_inverse_variances_give_the_model_of_the_rescaled_data(options):
    model = quiet_fit(NOISY * UNITS, 2, cell_weights=UNITS**-2, **options)
    assert model.converged
    assert distance(full(model) / UNITS, quiet_fit(NOISY, 2, **options)) < 1e-3


@pytest.mark.parametrize(
    ("loss", "tensor"),
    [
        ("squared", NOISY),
        (Huber(0.2), NOISY),
        ("huber", NOISY),
        ("poisson", COUNTS),
        ("gamma", COUNTS + 1),
        (NegativeBinomial(0.1), COUNTS),
        ("bernoulli", _rng.logistic(size=CLEAN.shape) < CLEAN / 2),
    ],
    ids=lambda value: "" if hasattr(value, "shape") else str(value),
)
@settings(max_examples=3)
@given(st.lists(st.integers(0, 3), min_size=9, max_size=9))
def test_integer_weights_equal_repeated_cells(loss, tensor, repeats):
    repeats = np.array([2, 1, 3, 1, 1, *repeats])
    rows, options = np.repeat(np.arange(14), repeats), {"loss": loss, "tol": 1e-11}
    weighted = quiet_fit(tensor, 1, cell_weights=repeats[:, None, None], **options)
    repeated = quiet_fit(tensor[rows], 1, **options)
    # A threshold that follows the noise does so in steps of a few percent.
    is_exact = loss != "huber" and not (
        weighted.report.damping or repeated.report.damping
    )
    assert distance(full(weighted)[rows], repeated) < (1e-4 if is_exact else 0.05)
    if is_exact:
        assert weighted.report.losses[-1] == pytest.approx(repeated.report.losses[-1])


def test_a_weighted_fit_solves_each_rows_normal_equations():
    weights, factors = model = quiet_fit(NOISY, 2, cell_weights=WEIGHTS, tol=1e-13)
    design = np.einsum("jr,kr->jkr", *factors[1:]).reshape(-1, 2)
    for row, values, own in zip(factors[0] * weights, NOISY, WEIGHTS**0.5, strict=True):
        best = np.linalg.lstsq(design * own.reshape(-1, 1), (values * own).ravel())[0]
        assert_allclose(row, best, rtol=1e-4)
    assert model.report.losses[-1] == pytest.approx(
        np.sum(WEIGHTS * (NOISY - full(model)) ** 2) / 2
    )


def test_zeros_and_ones_are_a_mask_and_what_lies_under_them_has_no_effect():
    seen = random_mask(NOISY.shape, 0.3)
    weighted = quiet_fit(np.where(seen, NOISY, np.inf), 2, cell_weights=1.0 * seen)
    assert distance(weighted, quiet_fit(NOISY, 2, mask=seen)) < 1e-6


def test_a_common_weight_scales_the_loss_against_the_penalty():
    options = {"dictionaries": {1: dct(30)}, "refit": False, "tol": 1e-12}
    weighted = quiet_fit(NOISY, 2, cell_weights=100.0, l1_reg=50, **options)
    plain = quiet_fit(NOISY, 2, l1_reg=0.5, **options)
    assert distance(weighted, plain) < 1e-4
    assert weighted.report.objective[-1] == pytest.approx(
        100 * plain.report.objective[-1]
    )


@pytest.mark.parametrize("gaps", ["exact", "fill"])
@pytest.mark.parametrize("store", [np.asarray, sparse.COO.from_numpy])
def test_sparse_cells_take_weights_too(store, gaps):
    seen = random_mask(NOISY.shape, 0.3)
    gappy, weights = np.where(seen, NOISY, np.nan), WEIGHTS * seen * (WEIGHTS > 0.3)
    stored = sparse.COO.from_numpy(gappy, fill_value=np.nan)
    model = quiet_fit(stored, 2, cell_weights=store(weights), gaps=gaps, tol=1e-12)
    assert distance(model, quiet_fit(gappy, 2, cell_weights=weights, tol=1e-12)) < 1e-4


def test_labelled_weights_are_matched_by_name_and_label():
    names = list("abcdefgh")
    tensor = xr.DataArray(NOISY * UNITS, {"what": names}, ("who", "when", "what"))
    weights = xr.DataArray(UNITS**-2, {"what": names})[::-1]
    estimator = mdtd.MDTD(2, cell_weights=weights, random_state=0).fit(tensor)
    model = estimator.decomposition_
    assert distance(model, quiet_fit(NOISY * UNITS, 2, cell_weights=UNITS**-2)) < 1e-9
    scores = estimator.transform(tensor[:5, :, ::-1].transpose("who", "what", "when"))
    assert_allclose(scores, model.factors[0][:5], atol=1e-3)


def test_every_backend_gives_one_model(backend):
    options = {"init": (None, FACTORS), "tol": 0, "n_iter_max": 4}
    model = quiet_fit(on_backend(NOISY), 2, cell_weights=on_backend(WEIGHTS), **options)
    with tl.backend_context("numpy"):
        assert (
            distance(model, quiet_fit(NOISY, 2, cell_weights=WEIGHTS, **options)) < 1e-6
        )


def test_studies_and_estimators_discount_noisy_cells():
    deviations = np.where(np.random.default_rng(1).random(CLEAN.shape) < 0.2, 100, 1.0)
    tensor, options = (
        CLEAN + deviations * (NOISY - CLEAN),
        {"cell_weights": deviations**-2, "random_state": 0},
    )
    for method in ("auto", "holdout"):
        found = mdtd.estimate_rank(tensor, [1, 2, 3], method=method, **options)
        assert found.rank == 2 and distance(found.model, CLEAN) < 0.03
    assert mdtd.validate(tensor, 2, **options).halves.min() > 0.99
    drawn = mdtd.bootstrap(found.model, tensor, n_resamples=10, **options)
    assert all(np.ptp(factors, axis=0).max() < 0.1 for factors in drawn.factors)
    assert (
        distance(quiet_fit(tensor, 2, {1: "dct"}, l1_reg="cv", **options), CLEAN) < 0.03
    )
    decomposer = Decomposer(2, cell_weights=UNITS**-2, random_state=0)
    rebuilt = decomposer.inverse_transform(decomposer.fit_transform(NOISY * UNITS))
    assert distance(rebuilt / UNITS, CLEAN) < 0.03


@pytest.mark.parametrize(
    ("tensor", "weights", "message"),
    [
        (NOISY, -WEIGHTS, "at least 0"),
        (NOISY, np.where(WEIGHTS > 2, np.nan, 1), "finite"),
        (NOISY, np.where(WEIGHTS > 2, np.inf, 1), "finite"),
        (NOISY, np.ones(14), "broadcast"),
        (NOISY, 0.0, "no observed cell"),
        (sparse.COO.from_numpy(COUNTS), WEIGHTS, "Unstored zeros"),
        (da.from_array(NOISY), WEIGHTS, "in memory"),
    ],
)
def test_weights_that_cannot_work_are_refused(tensor, weights, message):
    with pytest.raises(ValueError, match=message):
        quiet_fit(tensor, 1, cell_weights=weights)
