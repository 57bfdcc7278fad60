"""The labels of a forecast."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tensorly_mdtd import MDTDImputer

QUICK = {"rank": 1, "n_init": 1, "local": False, "random_state": 0}
MONTHS = pd.date_range("2018-01-01", periods=72, freq="MS")
OFFICE = pd.date_range("2024-01-01 09:00", periods=150, freq="bh")
ALL_DAYS = pd.date_range("2024-01-01", periods=90)
BERLIN = {"tz": "Europe/Berlin"}
HOURS = pd.date_range("2024-01-28", periods=105, freq="h")
# Each is cut before its last twelve labels, which the forecast must then give.
CALENDARS = {
    "month starts": MONTHS,
    "month ends": pd.date_range("2018-01-31", periods=72, freq="ME"),
    "last working days": pd.date_range("2018-01-31", periods=72, freq="BME"),
    "first working days": pd.date_range("2018-01-01", periods=72, freq="BMS"),
    "the 15th": MONTHS + pd.Timedelta(days=14),
    "the 30th": pd.DatetimeIndex(
        [d.replace(day=min(30, d.days_in_month)) for d in MONTHS]
    ),
    "quarters": pd.date_range("2000-01-01", periods=60, freq="QS")
    + pd.Timedelta(days=4),
    "years": pd.date_range("1960-07-01", periods=60, freq="12MS"),
    "date objects": pd.Index(MONTHS.date),
    "months in a zone": MONTHS.tz_localize("Europe/Berlin"),
    "days in a zone": pd.date_range("2024-01-20", periods=78, **BERLIN),
    "hours in a zone": pd.date_range("2024-03-28", periods=80, freq="h", **BERLIN),
    "weeks": pd.date_range("2023-01-02", periods=60, freq="W-MON"),
    "working days": pd.bdate_range("2024-01-01", periods=70),
    "a six-day week": ALL_DAYS[ALL_DAYS.day_of_week != 4],
    "office hours": OFFICE,
    "daylight": HOURS[(HOURS.hour > 5) & (HOURS.hour < 20)],
    "periods": pd.period_range("2000-01", periods=120, freq="M")[::2],
    "durations": pd.timedelta_range(0, periods=60, freq="5min"),
    "numbers for hours": pd.Index(HOURS.strftime("%Y%m%d%H%M").astype(np.int64)),
    "numbers for months": pd.Index(MONTHS.strftime("%Y%m").astype(np.int64)),
    "serial numbers": pd.Index(200_000 + np.arange(60)),
}


def forecast(index, steps=12):
    """A forecast for its labels alone, so the fit is as short as can be."""
    series = pd.Series(np.sin(np.arange(len(index))), index)
    return MDTDImputer(l1_reg=0, n_iter_max=1, **QUICK).fit(series).forecast(steps)


@pytest.mark.parametrize("form", ["whole", "one absent", "newest first"])
@pytest.mark.parametrize("name", CALENDARS)
def test_a_calendar_is_continued(name, form):
    known, coming = CALENDARS[name][:-12], CALENDARS[name][-12:]
    known = {"whole": known, "one absent": known.delete(-3)}.get(form, known[::-1])
    assert list(forecast(known).index) == list(coming)


@pytest.mark.parametrize("known", [15, 25], ids=["ahead", "behind"])
@pytest.mark.parametrize(
    ("zone", "first", "freq"),
    [
        ("America/Santiago", "2024-08-20", "D"),
        ("Europe/Berlin", "2024-03-12 02:30", "D"),
        ("America/New_York", "2024-10-15 01:00", "D"),
        ("Europe/Berlin", "2023-11-19 02:00", "7D"),
    ],
)
def test_a_time_of_day_that_the_clocks_skip_or_repeat(zone, first, freq, known):
    clock = pd.date_range(first, periods=known + 12, freq=freq)
    times = clock.tz_localize(zone, np.ones(len(clock), bool), "shift_forward")
    assert list(forecast(times[:known]).index) == list(times[known:])


def test_days_of_another_zone_keep_their_length():
    times = pd.date_range("2024-03-01", periods=72, tz="UTC").tz_convert(BERLIN["tz"])
    assert list(forecast(times[:-12]).index) == list(times[-12:])


def test_an_hour_that_repeats_keeps_the_dates():
    clock = pd.date_range("2024-10-25", periods=92, freq="h", **BERLIN).tz_localize(
        None
    )
    assert list(forecast(clock[:-12]).index) == list(clock[-12:])


def test_middles_of_months_in_a_model_calendar():
    starts = xr.date_range("2000", periods=49, freq="MS", calendar="noleap")
    middles = starts[:-1] + (starts[1:] - starts[:-1]) / 2
    series = xr.DataArray(np.sin(np.arange(36)), {"time": middles[:36]})
    coming = MDTDImputer(**QUICK).fit(series).forecast(12)
    assert list(coming.time.values) == list(middles[36:])


@pytest.mark.parametrize("index", [ALL_DAYS, pd.Index(1900 + np.arange(90))])
@pytest.mark.parametrize("atoms", [None, {0: "dct"}])
def test_rows_that_run_newest_first_are_continued_forward(index, atoms):
    rising = pd.DataFrame(np.outer(np.arange(90.0), [1, 2]), index)
    coming = MDTDImputer(atoms, **QUICK).fit(rising[::-1]).forecast(1)
    assert coming.index[0] > index[-1]
    assert coming.iloc[0, 0] == pytest.approx(90, abs=3)


def test_a_vast_forecast_is_refused_before_its_labels_are_made():
    with pytest.raises(MemoryError, match="fewer steps"):
        forecast(MONTHS, 10**12)
