"""The same data is filled as well however it is laid out."""

import warnings

import numpy as np
import pandas as pd
import pytest
from series import coverage, drifting, gaps_in, lines, rmse, sensors

from tensorly_mdtd import MDTDImputer, impute, load, save

QUICK = {"rank": 2, "n_init": 1, "random_state": 0}
SITES = ["quay", "hill", "park", "mill"]


def long_table(n_hours=200):
    """Rows by time and site, of two variables in different units."""
    rng, hours = (
        np.random.default_rng(0),
        pd.date_range("2024", periods=n_hours, freq="h"),
    )
    values = rng.normal(0, 4, (4, 2)) + drifting(rng, (n_hours, 4, 2), 0.97)
    index = pd.MultiIndex.from_product([hours, SITES], names=["time", "site"])
    return pd.DataFrame(values.reshape(-1, 2) * [1, 50], index, ["heat", "flow"])


LONG = long_table()
HIDDEN = pd.DataFrame(gaps_in(LONG.shape), LONG.index, LONG.columns)
GAPPY = LONG.mask(HIDDEN)


def beside_lines(filled, given):
    """The error over that of interpolating each site, in the worse column."""
    truth, gaps = LONG.loc[given.index], given.isna()
    simple = GAPPY.groupby(level="site").transform(lines).loc[given.index]
    return max(
        rmse(filled[c], truth[c], gaps[c]) / rmse(simple[c], truth[c], gaps[c])
        for c in given
    )


@pytest.fixture(scope="module")
def imputer():
    return MDTDImputer(**QUICK).fit(GAPPY[:600])


@pytest.mark.parametrize(
    "arrange",
    [
        lambda t: t,
        lambda t: t.sort_index(level="site"),
        lambda t: t.sample(frac=0.97, random_state=0),
    ],
    ids=["by time", "by site", "shuffled, with absent rows"],
)
def test_rows_with_two_levels_are_filled_within_each_site(arrange):
    given = arrange(GAPPY)
    filled = impute(given, **QUICK)
    pd.testing.assert_frame_equal(filled.mask(given.isna()), given)
    assert beside_lines(filled, given) < 1.2


def test_times_that_repeat_for_each_site_are_unstacked():
    imputer = MDTDImputer(**QUICK)
    filled = imputer.fit_transform(GAPPY.droplevel("site"))
    assert beside_lines(filled.set_axis(GAPPY.index), GAPPY) < 1.2
    assert imputer.forecast(1).index.tolist() == [pd.Timestamp("2024-01-09 08:00")] * 4


def test_a_stacked_frame_gets_the_fill_of_the_frame():
    table = sensors(200, 4).mask(gaps_in((200, 4)))
    imputer = MDTDImputer(**QUICK)
    stacked = imputer.fit_transform(table.stack(future_stack=True))
    np.testing.assert_allclose(stacked.unstack(), impute(table, **QUICK), atol=1e-6)
    assert rmse(imputer.models_[0].to_tensor()[:, 0], stacked, slice(None)) < 0.5


def test_an_unstacked_table_is_still_described_as_a_table(imputer):
    found, (model,) = imputer.settings_, imputer.models_
    assert (found["ordered_modes"], found["variable_mode"], model.shape) == (
        (0,),
        1,
        (600, 2),
    )
    assert (
        rmse(model.to_tensor()[:, 0], LONG["heat"][:600], slice(None))
        < 0.5 * LONG["heat"].std()
    )
    cells = np.stack(np.nonzero(HIDDEN[:600].to_numpy()))
    filled = imputer.transform(GAPPY[:600]).to_numpy()
    np.testing.assert_array_equal(imputer.values_at(cells), filled[tuple(cells)])
    assert 0.8 < coverage(imputer.interval(0.9), LONG[:600], HIDDEN[:600]) < 0.99


def test_later_times_and_other_sites_are_new_slices(imputer, tmp_path):
    save(tmp_path / "imputer", imputer)
    later = GAPPY[600:].drop("hill", level="site")
    with warnings.catch_warnings(action="error"):
        assert beside_lines(imputer.transform(later), later) < 1.2
        pd.testing.assert_frame_equal(
            load(tmp_path / "imputer").transform(later), imputer.transform(later)
        )
        others = MDTDImputer(**QUICK).fit(GAPPY.drop("hill", level="site"))
        hill = GAPPY.xs("hill", level="site", drop_level=False)
        assert beside_lines(others.transform(hill), hill) < 1.5


def test_rows_that_extend_two_levels_are_filled_with_a_warning(imputer):
    strange = GAPPY[600:].rename({"hill": "dale"})
    with pytest.warns(UserWarning, match="do not extend just one level"):
        filled = imputer.transform(strange).set_axis(GAPPY.index[600:])
    assert beside_lines(filled, GAPPY[600:]) < 1.3


@pytest.mark.parametrize(
    ("count", "outcome"), [(1, "the last counts"), (200, "as one series")]
)
def test_a_row_that_is_repeated_with_other_values_is_named(count, outcome):
    with pytest.warns(UserWarning, match=f"'quay'. is repeated.*{outcome}"):
        impute(pd.concat([LONG[:count] * 9, GAPPY[:200]]), **QUICK)


def test_every_site_is_forecast(imputer):
    coming, truth = imputer.forecast(2), LONG[600:608]
    assert list(coming.index) == list(truth.index) and coming.index.names == [
        "time",
        "site",
    ]
    assert np.abs((coming - truth) / [1, 50]).max(axis=None) < 1.5
    assert imputer.forecast(2, mode="time").equals(coming)


def test_years_and_months_stay_one_series():
    index = pd.MultiIndex.from_product([range(2000, 2020), range(1, 13)])
    walks = pd.DataFrame(
        np.random.default_rng(0).normal(size=(240, 3)).cumsum(0), index
    )
    assert MDTDImputer(**QUICK).fit(walks.mask(gaps_in(walks.shape))).forecast(
        3
    ).shape == (3, 3)


@pytest.mark.parametrize(("n_years", "spread"), [(25, 2.0), (6, 2.0), (25, 0.1)])
def test_years_in_columns_are_filled_as_by_straight_lines(n_years, spread):
    rng = np.random.default_rng(0)
    growth = rng.normal(0.01, 0.01, (80, 1)) + rng.normal(0, 0.002, (80, n_years))
    logs = rng.normal(15, spread, (80, 1)) + growth.cumsum(axis=1)
    truth = pd.DataFrame(np.exp(logs), columns=range(1990, 1990 + n_years))
    hidden = gaps_in(truth.shape)
    imputer, given = MDTDImputer(random_state=0), truth.mask(hidden)
    simple = rmse(np.log(lines(given.T).T), logs, hidden)
    assert (
        rmse(
            np.log(imputer.fit(given[:60]).transform(given[60:])),
            logs[60:],
            hidden[60:],
        )
        < 3 * simple
    )
    assert rmse(np.log(imputer.fit_transform(given)), logs, hidden) < 1.5 * simple


@pytest.mark.parametrize(("n_stations", "local"), [(20, True), (200, False)])
def test_months_are_found_either_way_round_with_a_tenth_seen(n_stations, local):
    rng = np.random.default_rng(0)
    year = np.sin(np.arange(180) * np.pi / 6) * rng.uniform(4, 9, (n_stations, 1))
    truth = rng.normal(10, 4, (n_stations, 1)) + year + rng.normal(0, 0.5, year.shape)
    hidden = gaps_in(truth.shape, share=0.9)
    for turn in (np.asarray, np.transpose):
        imputer = MDTDImputer(local=local, **QUICK)
        filled = imputer.fit_transform(turn(truth), turn(~hidden))
        assert imputer.settings_["periods"] == (12,)
        assert rmse(filled, turn(truth), turn(hidden)) < 0.8


def test_samples_may_be_the_columns():
    rng = np.random.default_rng(0)
    rows = np.tanh(rng.normal(size=(200, 2)) @ rng.normal(size=(2, 8)))
    hidden = gaps_in(rows.shape, share=0.2)
    tall = rmse(impute(rows, mask=~hidden, **QUICK), rows, hidden)
    wide = rmse(impute(rows.T, mask=~hidden.T, **QUICK).T, rows, hidden)
    assert wide == pytest.approx(tall, rel=0.1)


def test_a_small_variable_in_a_cube_has_a_scale_of_its_own():
    rng, sizes = np.random.default_rng(0), np.array([15, 40, 0.5])
    clean = (
        5
        + rng.normal(size=(30, 1, 3))
        + np.moveaxis(drifting(rng, (24, 30, 3), 0.9), 0, 1)
    )
    imputer, hidden = MDTDImputer(**QUICK), gaps_in(clean.shape, share=0.3)
    filled = imputer.fit_transform(clean * sizes, ~hidden) / sizes
    assert imputer.settings_["variable_mode"] == 2
    assert rmse(filled[..., 2], clean[..., 2], hidden[..., 2]) < 0.5


def test_a_repeated_date_keeps_the_others():
    table = sensors(480, 2)[np.random.default_rng(0).random(480) > 0.2]
    imputer = MDTDImputer(**QUICK).fit(pd.concat([table[:101], table[100:]]))
    assert imputer.settings_["periods"] == (24,)
    assert imputer.forecast(1).index[0] == table.index[-1] + pd.Timedelta("1h")


def test_dates_read_with_day_and_month_exchanged_are_named():
    days = pd.date_range("2024-01-01", periods=90)
    series = pd.Series(np.sin(np.arange(90) / 5), days).mask(gaps_in((90,)))
    wrong = [d.replace(month=d.day, day=d.month) if d.day <= 12 else d for d in days]
    with pytest.warns(UserWarning, match="2024-01-01 to 2024-02-01.*dayfirst"):
        impute(series.set_axis(wrong), **QUICK)
    with warnings.catch_warnings(action="error"):
        impute(series.sample(frac=1, random_state=0), **QUICK)


def test_labels_that_wrap_round_keep_the_given_order():
    longitudes = (np.arange(160, 200) + 180) % 360 - 180
    truth = pd.DataFrame(np.outer(np.arange(40.0), [1, -2, 3]), longitudes)
    given = truth.copy()
    given.iloc[19:21] = np.nan
    assert rmse(impute(given, **QUICK), truth, given.isna().to_numpy()) < 0.3
