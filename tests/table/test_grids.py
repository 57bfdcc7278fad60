"""Round-off, snapping, business steps and the calendars of climate models."""

import datetime

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tensorly_mdtd import tensor_from_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def counts_of(keys, step, **options):
    freq = None if step is None else {"key": step}
    frame = pd.DataFrame({"key": keys})
    tensor = tensor_from_table(frame, ["key"], freq=freq, **options)
    return pd.Series(tensor.values, tensor.get_index("key"))


@pytest.mark.parametrize("freq", ["100ms", "10min", "h", "D", "MS", "B", "bh"])
@pytest.mark.parametrize("zone", [None, "Europe/Oslo"])
def test_round_off_does_not_move_a_time(freq, zone):
    steps = pd.date_range("2024-04-01", periods=5, freq=freq, tz=zone)
    found = counts_of(steps + pd.to_timedelta([-3, 0, 2, -40, -1], unit="us"), freq)
    assert (list(found.index), found.tolist()) == (list(steps), [1] * 5)


def test_round_off_in_durations_and_in_finer_stamps():
    assert counts_of(pd.to_timedelta([-1, 10**9 - 1]), "s").index[0] == pd.Timedelta(0)
    stamps = pd.date_range("2024", periods=12, freq="10min") - pd.Timedelta("1us")
    assert counts_of(stamps, "h").tolist() == [6, 6]


def test_exact_events_and_ends_of_periods_stay_where_they_are():
    events = ["2024-01-01 09:12:00.250", "2024-01-01 09:59:59.9999"]
    assert counts_of(events, "h").tolist() == [2]
    assert counts_of(["2024-01-01 08:00", "2024-01-01 23:59:59.999"], "D").size == 1
    months = pd.period_range("2024-01", periods=3, freq="M")
    assert list(counts_of(months.end_time, "MS").index) == list(months.start_time)


@pytest.mark.parametrize(
    "keys",
    [np.float32(np.arange(470, 490) / 10), 47 + np.cumsum([0] + [0.1] * 19) - 1e-12],
)
def test_round_off_does_not_move_a_number(keys):
    found = counts_of(keys, 0.1)
    assert (found.index[0], found.tolist()) == (47, [1] * 20)


def test_stamps_that_wander_are_named_or_snapped():
    steps = pd.date_range("2024-01-01 00:10", periods=4, freq="10min")
    stamps = steps + pd.to_timedelta([-1, 1, -7, 0], unit="s")
    with pytest.warns(UserWarning, match="00:09:59 fell into.*snap=True"):
        assert counts_of(stamps, "10min").tolist() == [1, 0, 2, 0, 1]
    found = counts_of(stamps, "10min", snap=True)
    assert (list(found.index), found.tolist()) == (list(steps), [1] * 4)


@pytest.mark.parametrize(
    ("keys", "step", "first"),
    [
        ([5, 26], 10, 10),
        ([-0.26, -0.06], 0.1, -0.3),
        (["0:58", "3:04"], "h", pd.Timedelta("1h")),
        (["2024-01-01 23:58", "2024-01-03 23:59"], "D", pd.Timestamp("2024-01-02")),
        (["2023-12-30", "2024-03-02"], "MS", pd.Timestamp("2024-01-01")),
        (["2024-01-08", "2024-01-20"], "W", pd.Timestamp("2024-01-07")),
        (["2024-01-04", "2024-01-07"], "B", pd.Timestamp("2024-01-04")),
        (["2024-01-05 15:59", "2024-01-08 09:58"], "bh", pd.Timestamp("2024-01-05 16")),
    ],
)
def test_snapping_takes_the_nearest_step(keys, step, first):
    found = counts_of(keys, step, snap=True)
    assert (found.index[0], found.tolist()) == (first, [1, 0, 1])


def test_snapping_only_some_modes():
    frame = pd.DataFrame({"day": ["2024-01-01 20:00"], "depth": [9.9]})
    freq = {"day": "D", "depth": 5}
    tensor = tensor_from_table(frame, list(freq), freq=freq, snap=["depth"])
    assert (tensor.day.dt.day.item(), tensor.depth.item()) == (1, 10)


@pytest.mark.parametrize(
    ("step", "snap", "error", "message"),
    [
        (None, True, ValueError, "snap needs freq"),
        (1, ["day"], ValueError, r"no step for \['day'\]"),
        (1, "nearest", TypeError, "snap must"),
    ],
)
def test_bad_snap(step, snap, error, message):
    with pytest.raises(error, match=message):
        counts_of([1], step, snap=snap)


def test_business_days_and_hours_skip_the_weekend():
    keys = ["2024-03-01 15:20", "2024-03-01 16:59", "2024-03-04 10:00"]
    assert counts_of(keys, "B").tolist() == [2, 1]
    assert counts_of([*keys, "2024-03-16"], "BMS").tolist() == [4]
    hourly = counts_of(keys, "bh")
    assert (hourly.index.hour.tolist(), hourly.tolist()) == (
        [15, 16, 9, 10],
        [1, 1, 0, 1],
    )
    shifted = counts_of(keys, pd.offsets.BusinessHour(start="09:30", end="17:30"))
    assert shifted.index.strftime("%H:%M").tolist() == [
        "14:30",
        "15:30",
        "16:30",
        "09:30",
    ]
    assert shifted.tolist() == [1, 0, 1, 1]


@pytest.mark.parametrize(
    ("time", "step", "message"),
    [
        ("2024-03-03 12:00", "B", "Sunday 2024-03-03.*Friday 2024-03-01"),
        (
            "2024-03-04 12:00",
            pd.offsets.CDay(holidays=["2024-03-04"]),
            "Monday.*Friday",
        ),
        ("2024-03-04 17:00", "bh", "17:00:00 was put with Monday 2024-03-04 16"),
        ("2024-03-04 08:00", "bh", "08:00:00 was put with Friday 2024-03-01 16"),
        ("2024-08-31", "BME", "Saturday 2024-08-31.*Monday 2024-09-30"),
        ("2024-06-01", "BMS", "Saturday 2024-06-01.*Wednesday 2024-05-01"),
        ("2024-03-02 10:00", "cbh", "Saturday.*Friday 2024-03-01 16"),
    ],
)
def test_times_outside_business_are_named(time, step, message):
    with pytest.warns(UserWarning, match=message):
        assert counts_of([time, "2024-03-05 10:00"], step).sum() == 2


@pytest.mark.parametrize(("calendar", "n_days"), [("noleap", 3), ("360_day", 5)])
def test_cftime_calendars(calendar, n_days):
    def date(*fields):
        return cftime.datetime(2024, *fields, calendar=calendar)

    frame = pd.DataFrame({"key": [date(3, 1, 6), date(2, 27), date(3, 1)]})
    tensor = tensor_from_table(frame, ["key"], freq="D")
    assert tensor.values.tolist() == [1] + [0] * (n_days - 2) + [2]
    assert isinstance(tensor.get_index("key"), xr.CFTimeIndex)
    assert counts_of(frame.key, "MS").tolist() == [1, 2]
    assert counts_of(frame.key, "MS", snap=True).to_dict() == {date(3, 1): 3}
    early = [date(1, 1), date(1, 2) - datetime.timedelta(microseconds=5)]
    assert counts_of(early, "D").tolist() == [1, 1]
    assert counts_of([date(month, 16) for month in (1, 2, 3)], None).size == 3
    with pytest.warns(UserWarning, match="gap from 2024-02-27"):
        counts_of(frame.key, None)
    with pytest.raises(ValueError, match=f"{calendar} calendar lacks"):
        counts_of(frame.key, "B")


@pytest.mark.parametrize(
    "keys", [["9:15 AM", "11 am"], [datetime.time(9, 15, 0, 500), datetime.time(11)]]
)
def test_clock_times_go_on_a_grid(keys):
    found = counts_of(keys, "h")
    assert (found.index[0], found.tolist()) == (pd.Timedelta("9h"), [1, 0, 1])
