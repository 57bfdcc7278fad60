"""The Bernoulli, gamma and negative binomial losses."""

import dask.array as da
import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
import sparse
import tensorly as tl
import xarray as xr
from helpers import distance, full, on_backend, quiet_fit, random_mask
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from tensorly.metrics import congruence_coefficient

import tensorly_mdtd as mdtd
from tensorly_mdtd.losses import Bernoulli, Gamma, NegativeBinomial

NAMES = ["bernoulli", "gamma", "negative_binomial"]
# Each loss, a value that it takes, and SciPy's log-likelihood.
REFERENCES = {
    "bernoulli": (
        Bernoulli(),
        lambda x: x % 2,
        lambda x, m: scipy.stats.bernoulli.logpmf(x, scipy.special.expit(m)),
    ),
    "gamma": (
        Gamma(),
        lambda x: x + 0.5,
        lambda x, m: scipy.stats.expon.logpdf(x, scale=m),
    ),
    "negative_binomial": (
        NegativeBinomial(0.5),
        lambda x: x,
        lambda x, m: scipy.stats.nbinom.logpmf(x, 2, 2 / (2 + m)),
    ),
}


def planted(name, shape=(24, 20, 16), rank=2):
    rng = np.random.default_rng(0)
    if name == "bernoulli":
        factors = [rng.standard_normal((n, rank)) for n in shape]
        return 1.0 * (
            rng.logistic(size=shape) < full((np.ones(rank), factors))
        ), factors
    factors = [0.05 + rng.random((n, rank)) ** 2 for n in shape]
    means = full((np.full(rank, 40.0), factors))
    noisy = (
        rng.gamma(4, means / 4)
        if name == "gamma"
        else rng.poisson(rng.gamma(2, means / 2))
    )
    return 1.0 * noisy, factors


@pytest.mark.parametrize("name", NAMES)
@given(st.integers(0, 20), st.floats(0.1, 10), st.floats(0.1, 10))
def test_a_loss_is_its_negative_log_likelihood_and_has_its_gradient(name, x, m, other):
    loss, valid, log_likelihood = REFERENCES[name]
    x = float(valid(x))
    change = loss.value(x, m) - loss.value(x, other)
    expected = log_likelihood(x, other) - log_likelihood(x, m)
    assert change == pytest.approx(expected, rel=1e-6, abs=1e-6)
    slope = (loss.value(x, m + 1e-6) - loss.value(x, m - 1e-6)) / 2e-6
    assert loss.gradient(x, m) == pytest.approx(slope, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_a_fit_reaches_the_optimum_that_lbfgs_finds_from_the_truth(name):
    (tensor, truth), (loss, _, log_likelihood) = planted(name), REFERENCES[name]
    model, ends = quiet_fit(tensor, 2, loss=loss), np.cumsum(tensor.shape)[:-1]

    def objective(entries):
        a, b, c = np.split(entries.reshape(-1, 2), ends)
        slopes = loss.gradient(tensor, means := np.einsum("ir,jr,kr->ijk", a, b, c))
        parts = (
            np.einsum(f"ijk,{own}", slopes, *others)
            for own, others in (
                ("jr,kr->ir", (b, c)),
                ("ir,kr->jr", (a, c)),
                ("ir,jr->kr", (a, b)),
            )
        )
        return -log_likelihood(tensor, means).sum(), np.vstack(list(parts)).ravel()

    start = np.vstack(truth).ravel() * (1 if name == "bernoulli" else 40 ** (1 / 3))
    bounds = scipy.optimize.Bounds(loss.lower_bound + 1e-9)
    best = scipy.optimize.minimize(
        objective, start, jac=True, bounds=bounds, method="L-BFGS-B"
    )
    assert model.converged
    assert -log_likelihood(tensor, full(model)).sum() <= best.fun * (1 + 1e-6)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize(
    ("name", "dispersion"),
    [("bernoulli", None), ("gamma", 0.25), ("negative_binomial", 0.5)],
)
def test_planted_factors_and_dispersions_are_recovered(name, dispersion, dtype):
    tensor, truth = planted(name, (70, 70, 70), 3)
    model = quiet_fit(tensor.astype(dtype), 3, loss=name)
    assert congruence_coefficient(truth, model.factors)[0] > 0.98
    assert model.report.dispersion == (
        dispersion and pytest.approx(dispersion, rel=0.04)
    )
    # The compiled passes have exponentials and logarithms of their own.
    loss = (
        NegativeBinomial(model.report.dispersion)
        if "binomial" in name
        else REFERENCES[name][0]
    )
    expected = loss.value(tensor, full(model) + 1e-10 * tensor.std()).sum()
    assert model.report.losses[-1] == pytest.approx(
        expected, rel={"f8": 1e-9, "f4": 1e-5}[dtype]
    )


def test_poisson_counts_get_no_dispersion():
    means = full((np.full(2, 40.0), planted("gamma")[1]))
    counts = np.random.default_rng(0).poisson(means)
    assert quiet_fit(counts, 2, loss="negative_binomial").report.dispersion < 0.005


@pytest.mark.parametrize("scale", [2.0**-60, 2.0**60])
def test_the_gamma_loss_has_no_unit(scale):
    tensor = planted("gamma")[0].astype("f4")
    model, scaled = (
        quiet_fit(tensor * s, 2, loss="gamma") for s in (1, np.float32(scale))
    )
    assert distance(full(scaled) / scale, full(model)) < 1e-2
    assert scaled.report.losses[-1] == pytest.approx(model.report.losses[-1], rel=1e-4)


def test_log_odds_stay_finite_where_the_data_is_separable():
    groups, seen = np.arange(20) % 3, random_mask((20, 20, 6), 0.1)
    links = (groups[:, None] == groups)[:, :, None] & (np.arange(6) < 4)
    model = quiet_fit(links, 4, loss="bernoulli", mask=seen)
    assert model.converged
    assert np.abs(model.predict() - links).max() < 0.05
    assert np.abs(full(model)).max() < 100


def test_a_few_separable_cells_are_held_by_damping():
    flags = np.random.default_rng(1).random((5, 30, 8)) < 0.6
    model = quiet_fit(flags, 2, loss="bernoulli")
    assert model.converged and model.report.damping > 0
    assert np.abs(full(model)).max() < 3 * np.log(flags.size)


def test_predictions_are_probabilities_with_labels(tmp_path):
    tensor = xr.DataArray(
        planted("bernoulli")[0], {"b": np.arange(20) * 5}, list("abc")
    )
    estimator = mdtd.MDTD(2, loss="bernoulli", random_state=0).fit(tensor)
    mdtd.save(tmp_path / "model", estimator)
    chances = mdtd.load(tmp_path / "model").predict()
    expected = scipy.special.expit(full(estimator.decomposition_))
    xr.testing.assert_allclose(chances, tensor.copy(data=expected))
    rebuilt = estimator.inverse_transform(estimator.transform(tensor))
    assert_allclose(rebuilt, expected, atol=1e-3)
    residuals = ((tensor - expected) ** 2).mean(["b", "c"]) ** 0.5
    assert_allclose(estimator.residual_scores(tensor), residuals, rtol=1e-3)


@pytest.mark.parametrize(
    "store",
    [np.asarray, da.from_array, lambda x: sparse.COO.from_numpy(x, fill_value=np.nan)],
)
@pytest.mark.parametrize(
    ("name", "bad"),
    [("bernoulli", 2), ("gamma", 0), ("negative_binomial", -1), ("poisson", -9)],
)
def test_the_first_cell_out_of_range_is_named(name, bad, store):
    tensor = np.ones((4, 5, 6))
    tensor[0, 0, 0], tensor[1, 2, 3], tensor[2, 0, 0] = np.nan, bad, bad
    with pytest.raises(ValueError, match=rf"holds {bad} at cell \(1, 2, 3\).* of 2 "):
        quiet_fit(store(tensor), 1, loss=name)


def test_a_cell_out_of_range_is_named_by_its_labels():
    tensor = xr.DataArray([[1, 0], [0, 7]], {"who": ["a", "b"], "what": ["x", "y"]})
    with pytest.raises(ValueError, match=r"\(b, y\)"):
        quiet_fit(tensor, 1, loss="bernoulli")


@pytest.mark.parametrize("name", NAMES)
def test_stored_cells_give_the_dense_model_and_unstored_zeros_are_refused(name):
    tensor = planted(name)[0]
    gappy = np.where(random_mask(tensor.shape, 0.3), tensor, np.nan)
    stored = sparse.COO.from_numpy(gappy, fill_value=np.nan)
    assert (
        distance(quiet_fit(stored, 2, loss=name), quiet_fit(gappy, 2, loss=name)) < 1e-4
    )
    with pytest.raises(ValueError, match="unstored zero"):
        quiet_fit(sparse.COO.from_numpy(tensor * (tensor > 0.9)), 2, loss=name)


@pytest.mark.parametrize("name", ["bernoulli", "negative_binomial"])
def test_every_backend_gives_one_model(name, backend):
    tensor, truth = planted(name)
    options = {"loss": name, "init": (None, truth), "tol": 0, "n_iter_max": 4}
    model = quiet_fit(on_backend(tensor), 2, **options)
    with tl.backend_context("numpy"):
        assert distance(model, quiet_fit(tensor, 2, **options)) < 1e-6


@pytest.mark.parametrize("name", NAMES)
def test_studies_use_the_loss(name):
    tensor, truth = planted(name)
    found = mdtd.estimate_rank(tensor, [1, 2, 3], loss=name, random_state=0)
    assert found.rank == 2 and mdtd.core_consistency(found.model, tensor) > 90
    assert mdtd.validate(tensor, 2, loss=name, random_state=0).starts.min() > 0.99
    drawn = mdtd.bootstrap(found.model, tensor, n_resamples=20, random_state=0)
    order = congruence_coefficient(found.model.factors, truth)[1]
    for mode in (0, 1):
        true = truth[mode][:, order] / np.linalg.norm(truth[mode][:, order], axis=0)
        true *= np.sign(np.sum(true * found.model.factors[mode], axis=0))
        lower, upper = drawn.interval(mode, 0.9)
        assert np.mean((lower <= true) & (true <= upper)) > 0.7


@pytest.mark.parametrize("name", NAMES)
def test_a_dictionary_brings_a_smooth_factor_closer(name):
    rng, curve = np.random.default_rng(0), 1.2 + np.sin(np.arange(60) / 9)[:, None]
    means = full(
        (np.ones(1), [0.5 + rng.random((8, 1)), curve, 0.5 + rng.random((6, 1))])
    )
    draws = (
        rng.logistic(size=means.shape) < means,
        rng.gamma(1, means),
        rng.poisson(rng.gamma(1, means)),
    )
    tensor = dict(zip(NAMES, draws, strict=True))[name]
    plain, coded = (
        quiet_fit(tensor, 1, {1: atoms}, loss=name) for atoms in (None, "dct")
    )
    misses = [
        1 - congruence_coefficient(curve, m.factors[1])[0] for m in (plain, coded)
    ]
    assert misses[1] < 0.5 * misses[0]
