"""The parts of the local methods, against answers worked out with full matrices."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.fft
import scipy.linalg
from series import drifting, gaps_in

from tensorly_mdtd import MDTDImputer
from tensorly_mdtd._imputation.gaussian_field import (
    Field,
    banded_axes,
    fit_field,
    graph_of,
)
from tensorly_mdtd._imputation.kriging import _window
from tensorly_mdtd._imputation.layout import find_periods
from tensorly_mdtd._imputation.masked import interpolate
from tensorly_mdtd._imputation.stacking import simplex_weights
from tensorly_mdtd.dictionaries import graph_fourier, spatial


def known_field(length=24, n_series=3):
    """A field, and the covariance of all its cells in row-major order."""
    rng, (axis,) = (
        np.random.default_rng(0),
        banded_axes(["cosines"], (length, n_series)),
    )
    roots = rng.normal(size=(len(axis.starts), n_series, 2 * n_series))
    covariances = roots @ roots.mT / (1 + np.arange(len(roots)))[:, None, None] ** 3
    basis = np.kron(
        scipy.fft.idct(np.eye(length), axis=0, norm="ortho"), np.eye(n_series)
    )
    whole = basis @ scipy.linalg.block_diag(*covariances[axis.bands(length)]) @ basis.T
    return Field([axis], covariances), whole


def conditional(covariance, values, gaps):
    missing, seen = gaps.ravel(), ~gaps.ravel()
    gains = np.linalg.solve(covariance[seen][:, seen], covariance[seen][:, missing]).T
    spread = covariance[missing][:, missing] - gains @ covariance[seen][:, missing]
    return gains @ values.ravel()[seen], spread


def test_the_mean_is_the_conditional_mean():
    field, covariance = known_field()
    values, gaps = (
        drifting(np.random.default_rng(1), (24, 3)),
        gaps_in((24, 3), share=0.4),
    )
    found = field.mean(np.where(gaps, 5, values), gaps, 10**6)
    np.testing.assert_array_equal(found[~gaps], values[~gaps])
    np.testing.assert_allclose(
        found[gaps], conditional(covariance, values, gaps)[0], atol=1e-7
    )


def test_draws_have_the_conditional_variance():
    field, covariance = known_field()
    values, gaps, rng = (
        np.zeros((24, 3)),
        gaps_in((24, 3), share=0.2),
        np.random.RandomState(0),
    )
    draws = [field.draw(values, gaps, rng)[gaps] for _ in range(400)]
    expected = np.diag(conditional(covariance, values, gaps)[1])
    np.testing.assert_allclose(np.var(draws, axis=0), expected, rtol=0.3)


def test_a_covariance_is_learned_through_the_gaps():
    rng, covariance = (
        np.random.default_rng(0),
        np.array([[1, 0.8, 0], [0.8, 1, -0.3], [0, -0.3, 2]]),
    )
    rows, gaps = (
        rng.multivariate_normal(np.zeros(3), covariance, 4000),
        gaps_in((4000, 3), share=0.3),
    )
    field = fit_field(
        rows * ~gaps, gaps, ["identity"], (), 20, np.random.RandomState(0)
    )
    np.testing.assert_allclose(field.covariances[0], covariance, atol=0.12)


def test_a_long_series_is_learned_from_its_best_stretch():
    gaps = np.ones((300_000, 10), bool)
    gaps[150_000:260_000] = False
    (window,) = _window(gaps, ["cosines"], 1)
    assert gaps[window].shape == (100_000, 10)
    assert not gaps[window].any()


@pytest.mark.parametrize("mode", [0, 1])
def test_interpolation_agrees_with_pandas(mode):
    rng = np.random.default_rng(0)
    places = rng.random(30).cumsum()
    table = pd.DataFrame(rng.normal(size=(30, 4)), places).mask(
        gaps_in((30, 4), share=0.5)
    )
    table[2] = np.nan
    found = interpolate(np.moveaxis(table.to_numpy(), 0, mode), mode, places)
    expected = table.interpolate("index", limit_direction="both")
    np.testing.assert_allclose(np.moveaxis(found, mode, 0), expected)


def test_a_graph_extends_a_smooth_signal_and_averages_neighbours():
    graph, known = graph_of(graph_fourier(nx.cycle_graph(40))), np.arange(40) % 4 > 0
    wave = np.cos(np.arange(40) * np.pi / 20)[:, None] + [0, 10]
    np.testing.assert_allclose(graph.krige(wave[known], known), wave[~known], atol=0.02)
    averaged = graph.neighbour_mean(np.where(known[:, None], wave, np.nan))
    np.testing.assert_allclose(averaged[~known], wave[~known], atol=0.04)


def test_places_give_ordinary_kriging():
    rng, known = np.random.default_rng(0), np.arange(30) % 5 > 0
    points = rng.random((30, 2))
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    covariance = np.exp(-distances / distances.mean())
    values = np.linalg.cholesky(covariance) @ rng.normal(size=(30, 300))
    best = conditional(covariance, values[:, :1], ~known)[1].diagonal().mean() ** 0.5
    found = graph_of(spatial(points)).krige(values[known], known)
    assert np.std(found - values[~known]) < 1.05 * best


def test_weights_have_the_least_error_on_the_simplex():
    gram = np.array([[1, 0.2, 1.1], [0.2, 2, 1.5], [1.1, 1.5, 4]])
    np.testing.assert_allclose(
        simplex_weights(gram, 1e12), np.array([1.8, 0.8, 0]) / 2.6, atol=1e-6
    )


@pytest.mark.parametrize("period", [4, 7, 24, 53])
def test_periods_are_found_in_noise_and_gaps(period):
    rng = np.random.default_rng(period)
    values = np.tile(rng.normal(size=(period, 3)), (12, 1)) + rng.normal(
        0, 0.4, (12 * period, 3)
    )
    values[gaps_in(values.shape, share=0.3)] = np.nan
    assert find_periods(values, 0, None) == (period,)


def test_a_week_is_found_beside_the_day():
    hours = np.arange(24 * 7 * 5)
    values = (np.sin(hours * np.pi / 12) * (1 + (hours // 24 % 7 < 5)))[:, None]
    assert find_periods(values, 0, 3600) == (24, 168)


@pytest.mark.parametrize("seed", range(5))
def test_noise_has_no_order_and_a_drift_no_period(seed):
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(40, 1, 1)) * rng.normal(size=(1, 30, 1)) + rng.normal(
        size=(40, 30, 20)
    )
    imputer = MDTDImputer(rank=1, local=False, n_init=1, n_iter_max=1, random_state=0)
    assert imputer.fit(noise).settings_["ordered_modes"] == ()
    found = imputer.fit(drifting(rng, (900, 12))).settings_
    assert (found["ordered_modes"], found["periods"]) == ((0,), ())
