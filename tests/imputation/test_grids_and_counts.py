"""Maps with clouds and land, and counts whose totals must be right."""

import warnings

import numpy as np
import pandas as pd
import pytest
import sparse
import xarray as xr
from helpers import full
from scipy.ndimage import gaussian_filter
from series import gaps_in, rmse

from tensorly_mdtd import MDTDImputer, impute
from tensorly_mdtd._decomposition.holdout import GapPattern
from tensorly_mdtd.dictionaries import dct

QUICK = {"rank": 2, "n_init": 1, "random_state": 0}


def smooth_noise(seed, shape, widths):
    noise = gaussian_filter(np.random.default_rng(seed).normal(size=shape), widths)
    return noise / noise.std()


SEA = 288 + smooth_noise(0, (30, 16, 18), (2, 2, 2))
CLOUDS = smooth_noise(1, SEA.shape, (0, 2, 2)) > 0.5
LAND = np.add.outer(np.arange(16), np.arange(18)) < 8


def test_clouds_are_filled_and_land_stays_empty():
    coords = {"time": pd.date_range("2024", periods=30), "y": range(16), "x": range(18)}
    given = xr.DataArray(np.where(CLOUDS | LAND, np.nan, SEA), coords)
    imputer = MDTDImputer(where=given.notnull().any("time").T, **QUICK)
    with warnings.catch_warnings(action="error"):
        filled = imputer.fit_transform(given)
    assert (np.isnan(filled) == LAND).all()
    assert (np.isnan(imputer.interval()[0]) == LAND).all()
    in_time = given.interpolate_na("time").fillna(288)
    assert rmse(filled, SEA, CLOUDS & ~LAND) < 0.6 * rmse(in_time, SEA, CLOUDS & ~LAND)


def test_filled_land_is_named():
    with pytest.warns(UserWarning, match="36 places are never observed along mode 0"):
        impute(np.where(CLOUDS | LAND, np.nan, SEA), local=False, **QUICK)


def test_held_out_cells_form_clouds_too():
    clouds = smooth_noise(1, (60, 24, 24), (0, 2, 2)) > 0.5
    hidden = np.zeros(clouds.shape, bool)
    hidden[tuple(GapPattern(~clouds, ()).draw(np.random.RandomState(0))[0])] = True
    assert 0.12 < hidden.sum() / (~clouds).sum() < 0.25
    for pairs in (hidden[:, 1:] & hidden[:, :-1], hidden[..., 1:] & hidden[..., :-1]):
        assert pairs.sum() > 0.6 * hidden.sum()


def test_many_series_are_split_into_groups_of_like_ones():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(150, 2))[:, rng.integers(2, size=300)] + rng.normal(
        0, 0.1, (150, 300)
    )
    table = table.cumsum(axis=0)
    hidden = gaps_in(table.shape)
    imputer = MDTDImputer(**{**QUICK, "rank": 1})
    assert (
        rmse(imputer.fit_transform(pd.DataFrame(table).mask(hidden)), table, hidden)
        < 0.15
    )
    assert imputer.errors_["gaussian"] < 0.15


def rare_counts(shape, mean, seed=0):
    rng = np.random.default_rng(seed)
    rates = full((np.ones(3), [rng.gamma(0.7, 1, (length, 3)) for length in shape]))
    rates *= mean / rates.mean()
    return rng.poisson(rates) * 1.0, rates


@pytest.mark.parametrize("options", [{}, {"stabilizer": "sqrt", "rank": 3}])
def test_filled_counts_add_up(options):
    counts, rates = rare_counts((30, 25, 40), 0.2)
    hidden = gaps_in(counts.shape, share=0.2)
    imputer = MDTDImputer(random_state=0, **options)
    filled = imputer.fit_transform(counts, ~hidden)
    assert filled[hidden].sum() == pytest.approx(rates[hidden].sum(), rel=0.05)
    if not options:
        assert imputer.settings_["loss"] == "poisson"
        assert rmse(filled, rates, hidden) < 0.3 * rmse(counts, rates, hidden)


def test_sparse_counts_add_up_too():
    counts, rates = rare_counts((50, 40, 40), 0.05)
    hidden = gaps_in(counts.shape, share=0.1)
    given = sparse.COO.from_numpy(np.where(hidden, np.nan, counts))
    filled = impute(given, rank=3, n_init=1, random_state=0)
    assert filled.nnz <= given.nnz
    assert filled.todense()[hidden].sum() == pytest.approx(
        rates[hidden].sum(), rel=0.08
    )


def test_hubers_loss_is_chosen_where_errors_have_heavy_tails():
    rng = np.random.default_rng(0)
    clean = full((np.ones(2), [rng.normal(size=(n, 2)) for n in (20, 18, 16)]))
    noise = np.where(rng.random(clean.shape) < 0.05, 5, 0.02) * rng.normal(
        size=clean.shape
    )
    hidden = gaps_in(clean.shape, share=0.2)
    imputer = MDTDImputer(local=False, **QUICK)
    assert rmse(imputer.fit_transform(clean + noise, ~hidden), clean, hidden) < 0.05
    assert imputer.settings_["loss"] == "huber"


def test_the_models_can_be_held_non_negative():
    counts, _ = rare_counts((12, 10, 8), 5)
    imputer = MDTDImputer(non_negative=True, **QUICK).fit(
        counts, ~gaps_in(counts.shape)
    )
    assert min(factor.min() for factor in imputer.models_[0].factors) >= 0


def test_counts_get_no_poisson_model_if_the_atoms_cannot_be_positive():
    rng = np.random.default_rng(0)
    counts = np.where(rng.random((12, 30)) < 0.2, np.nan, rng.poisson(1, (12, 30)))
    imputer = MDTDImputer({0: np.asarray(dct(12))[:, 1:4]}, n_init=1, random_state=0)
    assert np.isfinite(imputer.fit_transform(counts)).all()
    assert "poisson" not in {row["fitted_loss"] for row in imputer.validation_}
