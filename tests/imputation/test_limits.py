"""Declared limits are hard, and those that were only seen yield to the evidence."""

import datetime
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sparse
from series import gaps_in, lines, rmse, sensors

from tensorly_mdtd import MDTDImputer, impute, load, save
from tensorly_mdtd.datasets import load_weather

HOURS = pd.date_range("2024-01-01", periods=480, freq="h")
QUICK = {"rank": 1, "n_init": 1, "random_state": 0}


def cold_snap(start=200):
    """Three thermometers in two units. The first misses the only frost."""
    rng = np.random.default_rng(1)
    air = 8 + 4 * np.sin(np.arange(480) / 11) + rng.normal(0, 0.5, 480)
    air[start : start + 12] -= 15
    truth = pd.DataFrame({"hill": air, "vale": 1.8 * air + 34, "town": air + 14}, HOURS)
    truth += rng.normal(0, 0.1, truth.shape)
    hidden = gaps_in(truth.shape, share=0.03)
    hidden[start - 2 : start + 14] = [True, False, False]
    return truth, hidden


def test_neighbours_outweigh_a_floor_that_was_only_seen():
    truth, hidden = cold_snap()
    imputer = MDTDImputer(random_state=0)
    filled = imputer.fit_transform(truth.mask(hidden))
    assert truth.hill.min() < -9 and filled.hill.min() < -4
    kelvin = impute(truth.mask(hidden) + 273, random_state=0)
    np.testing.assert_allclose(filled, kelvin - 273, atol=0.01)
    lower, upper = imputer.interval(0.9)
    assert ((lower < filled) & (filled < upper)).to_numpy()[hidden].all()


def test_neighbours_outweigh_a_floor_in_new_rows():
    truth, hidden = cold_snap(440)
    gappy = truth.mask(hidden)
    filled = MDTDImputer(random_state=0).fit(gappy[:400]).transform(gappy[400:])
    assert abs(filled - truth).hill[438:454].max() < 2


def test_a_real_winter_is_filled_below_zero():
    truth = (load_weather()["temp"][7000:] - 32) / 1.8
    filled = impute(truth.assign(JFK=truth.JFK.where(truth.JFK > 0)), random_state=0)
    frost = truth.JFK < -2
    assert abs(filled - truth).JFK[frost].mean() < 1.5


def test_a_declared_bound_is_hard():
    truth, hidden = cold_snap()
    imputer = MDTDImputer(bounds=(0, None), random_state=0)
    assert imputer.fit_transform(truth.mask(hidden)).hill.min() == 0
    assert imputer.interval(0.9)[0].hill.min() == 0


@pytest.mark.parametrize("convert", [lambda t: t, pl.from_pandas, pa.table])
def test_the_range_of_a_dtype_is_hard(convert):
    truth, hidden = cold_snap()
    given = truth.assign(hill=truth.hill.clip(0).round(), warm=truth.hill > 8)
    given = given.astype({"hill": "UInt8", "warm": "boolean"}).mask(
        hidden[:, [0, 1, 2, 0]]
    )
    imputer = MDTDImputer(random_state=0).fit(convert(given.reset_index(drop=True)))
    lower, upper = (np.asarray(end, float) for end in imputer.interval(0.9))
    assert lower[:, [0, 3]].min() == 0 and upper[:, 3].max() == 1


@pytest.mark.parametrize("convert", [lambda t: t, pa.table])
def test_gaps_among_categories_are_refused(convert):
    table = sensors(96, 2).reset_index(drop=True).assign(gear=np.arange(96) // 32 * 3)
    table = table.astype({"gear": "category"})
    imputer = MDTDImputer(**QUICK).fit(convert(table))
    table.iloc[40, 2] = np.nan
    for fill in (impute, imputer.transform):
        with pytest.raises(TypeError, match="categor"):
            fill(convert(table))


def test_real_rain_gets_no_negative_fill_and_no_closed_interval():
    truth = load_weather()[["precip", "dewp"]][:2000]
    gappy = truth.mask(gaps_in(truth.shape, n_outages=30))
    imputer = MDTDImputer(**QUICK)
    assert imputer.fit_transform(gappy).precip.min(axis=None) == 0
    lower, upper = imputer.interval(0.5)
    assert ((upper > lower) == gappy.isna()).all(axis=None)


def test_rain_is_covered_as_often_as_smooth_variables():
    truth = load_weather()[["precip", "temp", "visib"]][:5000].dropna()
    hidden = gaps_in(truth.shape, share=0.2)
    lower, upper = MDTDImputer(**QUICK).fit(truth.mask(hidden)).interval(0.9)
    covered = ((lower <= truth) & (truth <= upper)).astype(float).where(hidden).mean()
    assert covered.groupby("variable").mean().between(0.84, 0.96).all()


def test_a_constant_gets_an_open_interval():
    table = sensors(96, 2).assign(flat=5.0).mask(gaps_in((96, 3)))
    lower, upper = MDTDImputer(**QUICK).fit(table).interval(0.8)
    assert ((upper > lower) == table.isna()).all(axis=None)


def test_neighbours_outweigh_zeros_at_night():
    rng = np.random.default_rng(2)
    use = 50.0 * ((HOURS.hour > 7) & (HOURS.hour < 18)) * rng.uniform(0.7, 1.3, 480)
    use[313:317] = 45
    truth = pd.DataFrame(
        np.outer(use, [1, 2, 3]) * rng.normal(1, 0.01, (480, 3)), HOURS
    )
    hidden = gaps_in(truth.shape, share=0.05)
    hidden[311:319] = [True, False, False]
    filled = impute(truth.mask(hidden), random_state=0)
    assert filled[0][313:317].min() > 35
    assert (filled[use == 0] == 0).to_numpy()[hidden[use == 0]].mean() > 0.7


def readings():
    table = sensors(200, 3).copy()
    table.iloc[20:23, 0] = table.iloc[50:54, 0] = table.iloc[:4, 1] = np.nan
    return table


@pytest.mark.parametrize(
    "max_gap", [3, "3h", "200min", datetime.timedelta(hours=3), np.timedelta64(3, "h")]
)
def test_long_runs_stay_empty(max_gap, tmp_path):
    table, imputer = readings(), MDTDImputer(max_gap=max_gap, **QUICK)
    left = table.isna()
    left.iloc[20:23] = False
    assert imputer.fit_transform(table).isna().equals(left)
    save(tmp_path / "imputer", imputer)
    later = table.shift(200, freq="h")
    for result in load(tmp_path / "imputer").interval(0.5, tensor=later):
        np.testing.assert_array_equal(result.isna(), left)


def test_absent_rows_count_toward_a_run():
    table = readings().drop(readings().index[23])
    with warnings.catch_warnings(action="ignore"):
        assert impute(table, max_gap=3, **QUICK).iloc[20:23, 0].isna().all()


@pytest.mark.parametrize(
    ("tensor", "max_gap", "message"),
    [
        (readings(), -1, "at least 0"),
        (readings(), 1.5, "must be an integer"),
        (readings(), "soon", "number of steps, or a duration"),
        (readings(), "3", "number of steps, or a duration"),
        (readings().to_numpy(), "3h", "no mode has dates"),
        (sparse.COO([[0, 5], [1, 2]], [1.0, np.nan], (9, 9)), 3, "dense tensor"),
    ],
)
def test_a_bad_max_gap_is_refused(tensor, max_gap, message):
    with pytest.raises((TypeError, ValueError), match=message):
        impute(tensor, max_gap=max_gap)


def test_a_code_of_one_column_is_looked_for_in_the_others():
    rng = np.random.default_rng(0)
    table = sensors(300, 3) * [0.1, 60, 1] + [2, 150, 0]
    table = table.assign(s1=table.s1.abs(), s2=rng.normal(0, 90, 300).round())
    table.iloc[100:130, :2], table.iloc[[7, 8], 2], table.iloc[115] = -45, -45, np.nan
    imputer = MDTDImputer(**QUICK)
    with pytest.warns(UserWarning, match="-45. Cells that hold one: 58,"):
        assert (imputer.fit_transform(table).iloc[115, :2] > 0).all()
    with pytest.warns(UserWarning, match="-45. Cells that hold one: 1,"):
        imputer.transform(table[-1:].shift(1, freq="h").assign(s1=-45.0))


@pytest.mark.parametrize(("code", "repeats"), [(-123, 1), (-17, 9), (31.4, 9)])
def test_a_code_is_known_by_its_distance_and_not_its_digits(code, repeats):
    table = sensors(200, 3).mask(gaps_in((200, 3)))
    table.iloc[50 : 50 + repeats, 1] = code
    with pytest.warns(UserWarning, match=f"{code}. Cells that hold one: {repeats},"):
        impute(table, **QUICK)


@pytest.mark.filterwarnings("error")
def test_a_machine_that_is_off_reads_zero():
    on = np.arange(480) // 40 % 2
    power = pd.Series(on * np.random.default_rng(0).uniform(60, 90, 480), HOURS)
    gappy = power.mask(gaps_in((480,)))
    hidden = gappy.isna()
    assert rmse(impute(gappy, **QUICK), power, hidden) < rmse(
        lines(gappy), power, hidden
    )
