"""Regular grids for times and numbers, with their empty steps kept."""

import math
import numbers
from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from pandas.tseries import offsets

from .._backend.resources import check_memory
from .._base.checks import warn
from .._base.utils import is_instance

# Each key's place on a grid, and the labels of that grid.
Grid: TypeAlias = tuple[np.ndarray, pd.Index]

_BYTES_PER_STEP = 32
# Times that all lie within this share of a step from the grid were meant to be on it.
_WANDER = 0.05


def is_number(step: object) -> bool:
    """Whether ``step`` is a plain number, as opposed to a length of time."""
    return isinstance(step, numbers.Real) and not isinstance(step, np.timedelta64)


def is_dated(labels: pd.Index) -> bool:
    """Whether an index holds dates, in any calendar."""
    in_cftime = (is_instance(label, "cftime", "datetime") for label in labels)
    return labels.dtype.kind == "M" or (len(labels) > 0 and all(in_cftime))


def on_grid(labels: pd.Index, step: Any, snap: bool) -> Grid:
    """Put sorted labels, which bear their column's name, on a grid of ``step``."""
    kind, column = labels.dtype.kind, labels.name
    if not (kind in "iuf" if is_number(step) else kind == "m" or is_dated(labels)):
        raise TypeError(
            f"freq for column {column!r} is {step!r}, but the column holds "
            f"{labels.dtype} such as {labels[0]}. Numbers take a number, and times a "
            "frequency such as 'D'. To make times, use pandas.to_datetime."
        )
    if is_number(step):
        return _number_grid(labels, step, snap)
    offset, length = _offset(step, column), None
    daily = isinstance(offset, offsets.Day)
    if daily or isinstance(offset, offsets.Tick):
        length = pd.Timedelta(days=offset.n) if daily else pd.Timedelta(offset)
        _check_length((labels[-1] - labels[0]) / length, labels)
    elif kind == "m":
        raise ValueError(
            f"freq for column {column!r} is {offset.freqstr!r}, but durations need a "
            "step of fixed length, such as 'h' or '7D'."
        )
    times = _without_round_off(labels, None if daily else length).rename(column)
    if kind == "O":
        return _cftime_grid(times, offset.freqstr, snap)
    if length is None or (daily and kind == "M"):
        return _calendar_grid(times, offset, snap)
    return _elapsed_grid(times, length, snap)


def _offset(step: Any, column: Hashable) -> offsets.BaseOffset:
    try:
        given = pd.Timedelta(step) if isinstance(step, np.timedelta64) else step
        offset = pd.tseries.frequencies.to_offset(given)
    except (TypeError, ValueError):
        offset = None
    if offset is None or offset.n <= 0:
        raise ValueError(
            f"freq for column {column!r} must be a positive pandas frequency, such "
            f"as '15min', 'h', 'D', 'W' or 'MS'; got {step!r}."
        )
    return offset


def _check_length(n_steps: float, labels: pd.Index) -> None:
    check_memory(
        _BYTES_PER_STEP * n_steps,
        f"A grid of {n_steps:.3g} steps for column {labels.name!r}, from {labels[0]} "
        f"to {labels[-1]},",
        "Use a coarser freq, or drop the outlying rows.",
    )


def _without_round_off(times: pd.Index, length: pd.Timedelta | None) -> pd.Index:
    """Remove the round-off of times that were once stored as floats.

    Such times all lie within a ``hair`` of a multiple of ``tick``, the longest span
    that divides both a second and the step. Any other times are left exact.
    """
    tick = pd.Timedelta(math.gcd(0 if length is None else length.value, 10**9))
    plain = times.tz_convert(None) if getattr(times, "tz", None) else times
    if times.dtype == object:
        plain = pd.to_timedelta([time.microsecond for time in times], "us")
    errors, hair = plain - plain.round(tick), tick / 1000
    if length is None:
        # The end of a day is often written as 23:59:59.999, or with more nines.
        hair *= 0.5 * (errors.max() >= pd.Timedelta(0))
    shifts = errors.to_pytimedelta() if times.dtype == object else errors
    return times - shifts if pd.Timedelta(0) < abs(errors).max() <= hair else times


def _number_grid(labels: pd.Index, step: Any, snap: bool) -> Grid:
    """Put ``x`` in step ``floor(x / step)``, or ``floor(x / step + 1/2)`` to snap."""
    keys, column = labels.to_numpy(), labels.name
    if isinstance(step, bool) or not 0 < step < math.inf:
        raise ValueError(f"freq for {column!r} must be a positive number, got {step}.")
    if not np.isfinite(keys).all():
        raise ValueError(f"Column {column!r} holds infinity. Drop those rows.")
    _check_length((float(keys[-1]) - float(keys[0])) / step, labels)
    if (whole := isinstance(step, numbers.Integral)) and keys.dtype.kind != "f":
        return _exact_grid(keys, int(step), snap)
    # Round-off leaves 0.3 / 0.1 short of 3, and far more so after single precision.
    ratio = keys / float(step)
    single = (keys == keys.astype("f4")).all() and (keys % 1).any()
    slack = 1e-9 + np.minimum(np.abs(ratio) * 2.0 ** (-23 if single else -50), 1e-2)
    places, grid = _exact_grid(np.floor(ratio + snap / 2 + slack).astype(int), 1, False)
    if whole:
        return places, grid * int(step)
    # At 15 digits, the label of 3 * 0.1 is 0.3.
    return places, pd.Index([float(f"{edge:.15g}") for edge in grid * float(step)])


def _exact_grid(keys: np.ndarray, step: Any, snap: bool) -> Grid:
    """Bin integers or durations at the multiples of ``step``."""
    steps, rest = np.divmod(keys, step)
    steps += snap & (rest >= step - rest)
    grid = np.arange(steps.min(), steps.max() + 1, dtype=steps.dtype) * step
    return (steps - steps.min()).astype(np.int64), pd.Index(grid)


def _elapsed_grid(times: pd.Index, step: pd.Timedelta, snap: bool) -> Grid:
    """Steps of equal length from the first midnight, whatever the clocks do."""
    origin = np.timedelta64(0, "s")
    if times.dtype.kind == "M":
        clock = times[0].tz_localize(None)
        origin = times[0] - (clock - clock.normalize())
    shares = np.asarray((times - origin) % step / step)
    early, late = shares > 1 - _WANDER, shares < _WANDER
    if not snap and len(times) > 2 and (early | late).all() and 0 < early.mean() < 1:
        warn(
            f"The times in column {times.name!r} wander around the steps of freq, and "
            f"early ones such as {times[early.argmax()]} fell into the step before. "
            "Pass snap=True to move each to the nearest step."
        )
    places, grid = _exact_grid((times - origin).to_numpy(), step.asm8, snap)
    return places, origin + grid


def _calendar_grid(times: pd.Index, offset: offsets.BaseOffset, snap: bool) -> Grid:
    """Bin times by the local clock, however long each step lasts."""
    clock = times.tz_localize(None)
    if isinstance(offset, offsets.BusinessHour):  # by which pandas cannot resample
        start = (clock.min() - offset).normalize()
        grid = pd.date_range(start, clock.max(), freq=offset).as_unit(clock.unit)
        places, grid = _trimmed(grid.searchsorted(clock, side="right") - 1, grid)
    else:
        order = clock.argsort()  # the clock runs backwards when summer time ends
        sizes = pd.Series(0, index=clock[order]).resample(offset).size()
        places, grid = np.arange(len(sizes)).repeat(sizes)[order.argsort()], sizes.index
    if snap:
        before, after = grid[0] - offset, grid[-1] + offset
        places, grid = _nearest(clock, grid.insert(len(grid), after).insert(0, before))
    elif offset.rule_code.upper().startswith(("B", "C")):  # business frequencies
        _warn_if_closed(clock, grid[places], offset)
    # Where clocks change at midnight, a day starts at its earliest instant.
    earliest = np.ones(len(grid), bool)
    return places, grid.tz_localize(times.tz, earliest, nonexistent="shift_forward")


def _cftime_grid(times: pd.Index, freq: str, snap: bool) -> Grid:
    """Bin times in a climate model's calendar, such as one of 360 days."""
    ones = xr.DataArray(np.ones(len(times)), {"time": times.to_numpy()}, "time")
    try:
        sizes = ones.resample(time=freq).sum().fillna(0)
    except ValueError as error:
        raise ValueError(
            f"freq for column {times.name!r} is {freq!r}, which its {times[0].calendar}"
            " calendar lacks. Use hours, days, months or years, as in '7D' or 'MS'."
        ) from error
    grid = sizes.get_index("time")
    if snap:
        before, after = grid.shift(-1, freq), grid.shift(1, freq)
        return _nearest(times, before.union(grid).union(after))
    return np.arange(len(grid)).repeat(sizes.values.astype(np.int64)), grid


def _nearest(times: pd.Index, grid: pd.Index) -> Grid:
    """Place times on a grid that surrounds them. A tie goes to the later step."""
    at, steps = times.to_numpy(), grid.to_numpy()
    after = np.searchsorted(steps, at).clip(1, len(steps) - 1)
    return _trimmed(after - (at - steps[after - 1] < steps[after] - at), grid)


def _trimmed(places: np.ndarray, grid: pd.Index) -> Grid:
    """Drop the empty steps at both ends of a grid."""
    return places - places.min(), grid[places.min() : places.max() + 1]


def _warn_if_closed(clock: pd.Index, steps: pd.Index, offset: Any) -> None:
    """Name a time that a weekend, a holiday or the night moves to another step."""
    # pandas counts the very moment of closing as open.
    hourly = isinstance(offset, offsets.BusinessHour)
    probes = clock.floor("min" if hourly else "D") + pd.Timedelta(seconds=1)
    closed = probes.isin([time for time in probes.unique() if _is_moved(time, offset)])
    if closed.any():
        time, step = clock[closed.argmax()], steps[closed.argmax()]
        warn(
            f"Column {clock.name!r} holds times at which {offset.freqstr!r} is closed: "
            f"{time.day_name()} {time} was put with {step.day_name()} {step}. Drop "
            "such rows, or use steps with no closed times, such as 'h', 'D' or 'MS'."
        )


def _is_moved(time: pd.Timestamp, offset: offsets.BaseOffset) -> bool:
    """Whether business is closed at ``time``, so that it joins another step."""
    if isinstance(offset, offsets.BusinessDay | offsets.BusinessHour):
        return not offset.is_on_offset(time)
    # A business month or year loses the closed days at its edge to its neighbour.
    begins = type(offset).__name__.endswith("Begin")
    edge = offset.rollforward(time) if begins else offset.rollback(time)
    return edge != time and (edge.year, edge.month) == (time.year, time.month)
