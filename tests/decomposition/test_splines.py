"""The size of named splines, and ``smoothness`` on any."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import distance, full, quiet_fit

from tensorly_mdtd import impute, load, penalty_path, save
from tensorly_mdtd.dictionaries import spline

_rng = np.random.default_rng(0)
OTHERS = [_rng.random((n, 2)) ** 2 for n in (9, 8)]


def measured(curves, noise):
    clean = full((np.ones(2), [*OTHERS, curves]))
    errors = np.random.default_rng(1).standard_normal(clean.shape)
    return clean + noise * clean.std() * errors, clean


def peaks(length, width):
    places = np.linspace(0, 1, length)[:, None]
    return np.exp(-(((places - [0.35, 0.6]) / width) ** 2))


def roughness(model):
    return np.linalg.norm(np.diff(model.factors[2], 2, axis=0))


@pytest.mark.parametrize("options", [{}, {"non_negative": True}, {"loss": "huber"}])
@pytest.mark.parametrize(("length", "width"), [(18, 0.05), (60, 0.02), (200, 0.2)])
def test_named_splines_follow_what_the_data_shows(length, width, options):
    tensor, _ = measured(peaks(length, width), 0.03)
    model = quiet_fit(tensor, 2, {2: "spline"}, **options)
    assert model.report.errors[-1] < 1.1 * quiet_fit(tensor, 2).report.errors[-1]
    assert width < 0.1 or model.dictionaries[2].n_atoms < 25


def test_more_noise_supports_fewer_splines():
    quiet, loud = (
        quiet_fit(measured(peaks(200, 0.1), noise)[0], 2, {2: "spline"}).dictionaries[2]
        for noise in (0.01, 2)
    )
    assert loud.n_atoms < 0.7 * quiet.n_atoms


def test_a_fast_rhythm_gets_enough_splines():
    ripples = 0.2 * np.cos(np.outer(np.arange(300), [0.9, 0.8]))
    tensor, clean = measured(peaks(300, 0.2) * (1 + ripples), 0.1)
    model = quiet_fit(tensor, 2, {2: "spline"}, l1_reg=0)
    assert distance(model, clean) < 0.03 and model.dictionaries[2].n_atoms < 250


def test_splines_stay_wide_enough_to_bridge_empty_slices():
    tensor, clean = measured(peaks(100, 0.15), 0.001)
    tensor[:, :, 45:52] = np.nan
    assert distance(quiet_fit(tensor, 2, {2: "spline"}, l1_reg=0), clean) < 0.01


def test_irregular_visits_get_few_splines():
    rng = np.random.default_rng(0)
    days = np.sort(rng.uniform(0, 1, 160))
    curves = np.stack([np.exp(-3 * days), days**2], axis=1)
    scores = rng.gamma(4, 0.25, (32, 2))
    clean = full((np.ones(2), [scores, rng.standard_normal((12, 2)), curves]))
    seen = np.arange(32)[:, None, None] == rng.permutation(160) // 5
    values = np.where(seen, clean + rng.normal(0, 0.1, clean.shape), np.nan)
    visits = xr.DataArray(values, {"day": days}, ["subject", "feature", "day"])
    model = quiet_fit(visits, 2, {"day": "spline"}, l1_reg="cv")
    assert model.dictionaries[2].n_atoms <= 10
    assert distance(model, clean) < 0.1


def test_headers_that_spell_numbers_place_the_splines():
    places = np.r_[0:30:1, 30:100:5]
    values = np.outer([1, 2, 3], places**3.0)
    model = quiet_fit(
        pd.DataFrame(values, columns=places.astype(str)), 1, {1: "spline"}
    )
    np.testing.assert_allclose(model.dictionaries[1], spline(places, 4))


@pytest.mark.parametrize("non_negative", [False, True])
def test_smoothness_smooths_and_the_codes_are_for_the_given_atoms(
    non_negative, tmp_path
):
    (tensor, clean), atoms = measured(peaks(100, 0.2), 1), spline(100, 50)
    options = {"non_negative": non_negative, "l1_reg": 0.01, "refit": False}
    rough, smooth = (
        quiet_fit(tensor, 2, {2: atoms}, smoothness=power, **options)
        for power in (0, 1)
    )
    assert roughness(smooth) < 0.3 * roughness(rough)
    assert distance(smooth, clean) < 0.8 * distance(rough, clean)
    assert smooth.dictionaries[2] is atoms
    np.testing.assert_allclose(atoms @ smooth.codes[2], smooth.factors[2], atol=1e-12)
    save(tmp_path / "model.npz", smooth)
    assert distance(load(tmp_path / "model.npz"), smooth) < 1e-12


def test_smoothness_acts_in_paths_and_fills_too():
    (tensor, clean), atoms = measured(peaks(100, 0.2), 1), {2: spline(100, 50)}
    rough, smooth = (
        penalty_path(tensor, 2, atoms, l1_regs=[0.01], smoothness=s, random_state=0)[0]
        for s in (0, 1)
    )
    assert roughness(smooth) < 0.5 * roughness(rough)
    tensor[:, :, 40:55] = np.nan
    options = {"rank": 2, "l1_reg": 0.01, "local": False, "n_init": 1}
    rough, smooth = (
        impute(tensor, atoms, smoothness=s, random_state=0, **options)[:, :, 40:55]
        for s in (0, 1)
    )
    hidden = clean[:, :, 40:55]
    assert distance(smooth, hidden) < 0.5 * distance(rough, hidden)
    searched = impute(tensor, atoms, rank=2, local=False, random_state=0)
    assert distance(searched[:, :, 40:55], hidden) < 0.15


@pytest.mark.parametrize("as_pair", [False, True])
def test_a_fitted_curve_can_be_held_fixed_under_the_same_name(as_pair):
    tensor, _ = measured(peaks(100, 0.1), 0.05)
    model = quiet_fit(tensor, 2, {2: "spline"})
    init = tuple(model) if as_pair else model
    again = quiet_fit(2 * tensor, 2, {2: "spline"}, init=init, fixed_modes=2)
    np.testing.assert_array_equal(again.factors[2], model.factors[2])
    assert distance(again, 2 * full(model)) < 0.01
