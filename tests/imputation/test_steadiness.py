"""Errors that hold for long gaps, plain facts of a variable, and the other fillers."""

import warnings

import numpy as np
import pandas as pd
import pytest
import sparse
from scipy.ndimage import distance_transform_edt, gaussian_filter
from series import coverage, gaps_in, rmse, sensors

from tensorly_mdtd import MDTDImputer, load, save

QUICK = {"rank": 2, "n_init": 1, "random_state": 0}
HOURS = pd.date_range("2024-03-01", periods=480, freq="h")


@pytest.mark.parametrize("where", [np.s_[:150], np.s_[-150:], np.s_[300:600]])
def test_intervals_hold_in_long_gaps_and_beyond_the_ends(where):
    covered, ratios = [], []
    for seed in range(3):
        walks = np.random.default_rng(seed).normal(size=(900, 8)).cumsum(axis=0)
        hidden, imputer = gaps_in(walks.shape, share=0.03), MDTDImputer(**QUICK)
        hidden[where] = True
        error = rmse(imputer.fit_transform(walks, ~hidden), walks, hidden)
        covered.append(coverage(imputer.interval(0.9), walks, hidden))
        ratios.append(imputer.error_ / error)
    assert np.mean(covered) > 0.78
    assert 0.6 < np.mean(ratios) < 1.6


@pytest.mark.parametrize("seed", range(3))
def test_clouds_are_filled_better_than_from_the_nearest_pixel(seed):
    rng = np.random.default_rng(0)
    sea = gaussian_filter(rng.normal(size=(6, 50, 60)), (0, 5, 5))
    clouds = gaussian_filter(rng.normal(size=sea.shape), (0, 4, 4)) > 0
    nearest = sea[tuple(distance_transform_edt(clouds, (99, 1, 1), False, True))]
    imputer = MDTDImputer(**{**QUICK, "random_state": seed})
    assert rmse(imputer.fit_transform(sea, ~clouds), sea, clouds) < 0.8 * rmse(
        nearest, sea, clouds
    )
    assert imputer.errors_["surface"] < imputer.errors_["sum_of_means"] / 2
    assert coverage(imputer.interval(0.9), sea, clouds) == pytest.approx(0.9, abs=0.06)


@pytest.mark.parametrize("seed", [1, 12, 20, 29])
def test_the_field_of_a_short_series_does_not_run_away(seed):
    rng = np.random.default_rng(seed)
    clean = 2 * np.sin(np.arange(200) * np.pi / 12) + rng.normal(0, 0.1, 200).cumsum()
    series, hidden = pd.Series(clean, HOURS[:200])[:100], (rng.random(200) < 0.15)[:100]
    imputer = MDTDImputer(rank=1, n_init=1, random_state=seed)
    assert rmse(imputer.fit_transform(series.mask(hidden)), series, hidden) < 0.25
    assert imputer.errors_["gaussian"] < 0.25


def test_a_column_that_is_never_negative_stays_so_beside_a_signed_one():
    rng = np.random.default_rng(0)
    amounts = np.exp(1.5 * rng.normal(size=(300, 1)) + rng.normal(0, 0.5, (300, 3)))
    table = np.column_stack([amounts, rng.normal(size=300)])
    imputer = MDTDImputer(stabilizer="none", **QUICK)
    imputer.fit(table, ~gaps_in(table.shape, share=0.2))
    assert (imputer.interval(0.9)[0].min(axis=0) >= 0).tolist() == [True] * 3 + [False]
    lower, _ = imputer.interval(0.95, tensor=[[-1, np.nan, 0, 0], [np.nan, 0, 0, 0]])
    assert lower[1, 0] < 0 == lower[0, 1]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_meter_runs_one_way_in_fills_new_rows_and_forecasts(sign):
    use = np.random.default_rng(0).gamma(0.3, 1, (480, 3)) * (HOURS.hour > 12)[:, None]
    meter = pd.DataFrame(sign * (use.cumsum(axis=0) + 900), HOURS)
    gappy = meter.mask(gaps_in(meter.shape, n_outages=12))
    imputer = MDTDImputer(**QUICK)
    old = imputer.fit_transform(gappy[:400])
    for following in (imputer.transform(gappy[400:]), imputer.forecast(30)):
        assert (sign * pd.concat([old, following]).diff()).min(axis=None) > -1e-9
    lower, upper = imputer.interval(0.9)
    assert ((upper > lower) == gappy[:400].isna()).all(axis=None)


def test_solar_power_is_zero_at_night():
    sun = np.sin((HOURS.hour.to_numpy() - 6) * np.pi / 12).round(9).clip(0)[:, None]
    power = pd.DataFrame(sun * np.random.default_rng(0).uniform(2, 5, (480, 3)), HOURS)
    hidden, imputer = gaps_in(power.shape, n_outages=10), MDTDImputer(**QUICK)
    filled = imputer.fit_transform(power.mask(hidden))
    assert ((filled == 0) == (sun == 0)).all(axis=None)
    lower, upper = imputer.interval(0.9)
    assert (lower.to_numpy() >= 0).all() and ((upper > lower) == hidden).all(axis=None)
    assert ((imputer.forecast(24) == 0) == (sun[:24] == 0)).all(axis=None)


def test_one_new_row_is_screened_by_the_fitted_ranges():
    table = sensors(300, 23) + np.eye(23)[5] * 101_000
    imputer, row = (
        MDTDImputer(**QUICK).fit(table[:280]),
        table[280:281].assign(s1=np.nan),
    )
    with warnings.catch_warnings(action="error"):
        clean = imputer.transform(row)
    with pytest.warns(UserWarning, match="codes for missing readings: -9999"):
        spoiled = imputer.transform(row.assign(s0=-9999))
    assert spoiled["s1"].item() == pytest.approx(clean["s1"].item(), abs=0.3)


def test_rows_in_clusters_are_filled_from_similar_rows(tmp_path):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(40, 10))[rng.integers(40, size=900)] + rng.normal(
        0, 0.1, (900, 10)
    )
    hidden = gaps_in(rows.shape, share=0.2)
    given, imputer = np.where(hidden, np.nan, rows), MDTDImputer(**QUICK)
    assert rmse(imputer.fit_transform(given[:800]), rows[:800], hidden[:800]) < 0.3
    assert imputer.errors_["similar_rows"] < imputer.errors_["gaussian"]
    save(tmp_path / "imputer", imputer)
    loaded = load(tmp_path / "imputer")
    assert rmse(loaded.transform(given[800:]), rows[800:], hidden[800:]) < 0.3
    ends = loaded.interval(0.9, tensor=given[800:])
    assert coverage(ends, rows[800:], hidden[800:]) == pytest.approx(0.9, abs=0.07)


def test_new_rows_do_not_trust_donors_that_only_knew_themselves():
    rows = np.random.default_rng(0).normal(size=(600, 8))
    hidden = gaps_in(rows.shape, share=0.2)
    given = np.where(hidden, np.nan, rows)
    imputer = MDTDImputer(**QUICK).fit(given[:400])
    assert rmse(imputer.transform(given[400:]), rows[400:], hidden[400:]) < 1.1
    assert (
        coverage(imputer.interval(0.9, tensor=given[400:]), rows[400:], hidden[400:])
        > 0.82
    )


def test_sparse_ratings_get_a_shrunken_level_for_each_slice():
    rng, shape = np.random.default_rng(0), (400, 300, 20)
    levels = [rng.normal(0, 0.5, length) for length in shape]
    cells = np.unique(rng.integers(shape, size=(6000, 3)), axis=0)
    cells = rng.permutation(cells).T
    clean = sum(level[rows] for level, rows in zip(levels, cells, strict=True))
    known, values = cells[:, 500:], rng.normal(clean[500:], 1)
    ratings = sparse.COO(known, values, shape, fill_value=np.nan)
    imputer = MDTDImputer(**QUICK).fit(ratings[:350])
    old = cells[0, :500] < 350
    # With all else known, 14 ratings leave a level an error of 0.24.
    assert (
        rmse(imputer.values_at(cells[:, :500][:, old]), clean[:500][old], slice(None))
        < 0.38
    )
    wanted = cells[:, :500][:, ~old] - [[350], [0], [0]]
    middle = np.mean(imputer.interval(0.5, wanted, tensor=ratings[350:]), axis=0)
    assert rmse(middle, clean[:500][~old], slice(None)) < 0.42
