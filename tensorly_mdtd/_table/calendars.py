"""Grids whose steps follow a calendar: days, months, business hours and cftime."""

import datetime
from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from .._api.optional import require
from .._api.warnings import warn

if TYPE_CHECKING:
    import pandas


def calendar_grid(
    times: "pandas.DatetimeIndex",
    offset: "pandas.offsets.BaseOffset",
    column: Hashable,
    snap: bool,
) -> tuple[np.ndarray, "pandas.Index"]:
    """Bin sorted times by the local clock, however long each step lasts."""
    pd = require("pandas", "labels")
    clock = times.tz_localize(None)
    if isinstance(offset, pd.offsets.BusinessHour):
        places, grid = _business_hours(clock, offset)
    else:
        # The clock runs backwards when summer time ends.
        order = clock.argsort()
        sizes = pd.Series(0, index=clock[order]).resample(offset).size()
        places, grid = np.empty(len(times), dtype=np.int64), sizes.index
        places[order] = np.repeat(np.arange(len(sizes)), sizes.to_numpy())
    if snap:
        before, after = grid[0] - offset, grid[-1] + offset
        places, grid = _nearest(clock, grid.insert(len(grid), after).insert(0, before))
    elif offset.rule_code.upper().startswith(("B", "C")):  # business frequencies
        _warn_if_closed(clock, grid[places], offset, column)
    # Where clocks change at midnight, a day starts at its earliest instant.
    return places, grid.tz_localize(
        times.tz, ambiguous=np.ones(len(grid), bool), nonexistent="shift_forward"
    )


def cftime_grid(
    times: "pandas.Index",
    offset: "pandas.offsets.BaseOffset",
    column: Hashable,
    snap: bool,
) -> tuple[np.ndarray, "pandas.Index"]:
    """Bin sorted times in a climate model's calendar, such as one of 360 days."""
    xr, freq = require("xarray", "labels"), offset.freqstr
    ones = xr.DataArray(np.ones(len(times)), {"time": times.to_numpy()}, "time")
    try:
        sizes = ones.resample(time=freq).sum().fillna(0)
    except ValueError as error:
        raise ValueError(
            f"freq for column {column!r} is {freq!r}, which its {times[0].calendar} "
            "calendar lacks. Use hours, days, months or years, as in '7D' or 'MS'."
        ) from error
    grid = sizes.get_index("time")
    if snap:
        wider = grid.shift(-1, freq).union(grid).union(grid.shift(1, freq))
        return _nearest(times, wider)
    return np.repeat(np.arange(len(grid)), sizes.values.astype(np.int64)), grid


def _business_hours(
    clock: "pandas.DatetimeIndex", offset: "pandas.offsets.BusinessHour"
) -> tuple[np.ndarray, "pandas.Index"]:
    """Step on from an opening time; pandas cannot resample by business hours."""
    first = clock.min()
    opening = datetime.datetime.combine(first.date(), offset.start[0])
    start = offset.rollforward(opening)
    while start > first:
        start -= offset
    grid = require("pandas", "labels").date_range(start, clock.max(), freq=offset)
    # Comparing in one unit spares pandas a lossy conversion.
    steps = grid.as_unit(clock.unit)
    return _trimmed(steps.searchsorted(clock, side="right") - 1, steps)


def _nearest(
    times: "pandas.Index", grid: "pandas.Index"
) -> tuple[np.ndarray, "pandas.Index"]:
    """Place times on a grid that surrounds them. A tie goes to the later step."""
    at, steps = times.to_numpy(), grid.to_numpy()
    after = np.searchsorted(steps, at).clip(1, len(steps) - 1)
    return _trimmed(after - (at - steps[after - 1] < steps[after] - at), grid)


def _trimmed(
    places: np.ndarray, grid: "pandas.Index"
) -> tuple[np.ndarray, "pandas.Index"]:
    """Drop the empty steps at both ends of a grid."""
    return places - places.min(), grid[places.min() : places.max() + 1]


def _warn_if_closed(
    clock: "pandas.DatetimeIndex",
    steps: "pandas.DatetimeIndex",
    offset: "pandas.offsets.BaseOffset",
    column: Hashable,
) -> None:
    """Name a time that a weekend, a holiday or the night moves to another step."""
    pd = require("pandas", "labels")
    hourly = isinstance(offset, pd.offsets.BusinessHour)
    # pandas counts the very moment of closing as open.
    probes = clock.floor("min" if hourly else "D") + pd.Timedelta(seconds=1)
    closed = probes.isin([time for time in probes.unique() if _is_moved(time, offset)])
    if closed.any():
        time, step = clock[closed.argmax()], steps[closed.argmax()]
        warn(
            f"Column {column!r} holds times outside the business "
            f"{'hours' if hourly else 'days'} of freq={offset.freqstr!r}: "
            f"{time.day_name()} {time} was put with {step.day_name()} {step}. Drop "
            "such rows, or use steps with no closed times, such as 'h', 'D' or 'MS'."
        )


def _is_moved(time: "pandas.Timestamp", offset: "pandas.offsets.BaseOffset") -> bool:
    """Whether business is closed at ``time``, so that it joins another step."""
    pd = require("pandas", "labels")
    if isinstance(offset, pd.offsets.BusinessDay | pd.offsets.BusinessHour):
        return not offset.is_on_offset(time)
    # A business month or year loses the closed days at its edge to its neighbour.
    begins = type(offset).__name__.endswith("Begin")
    edge = offset.rollforward(time) if begins else offset.rollback(time)
    return edge != time and (edge.year, edge.month) == (time.year, time.month)
