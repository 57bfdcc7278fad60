"""Regular grids for times and numbers, with their empty steps kept."""

import datetime
import math
import numbers
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from .._api.optional import require
from .._api.warnings import warn
from .._machine.memory import check_memory
from .calendars import calendar_grid, cftime_grid
from .columns import is_cftime

if TYPE_CHECKING:
    import pandas

Frequency: TypeAlias = (
    "str | datetime.timedelta | np.timedelta64 | pandas.offsets.BaseOffset"
)
Step: TypeAlias = "Frequency | float | np.number"

_BYTES_PER_STEP = 32
# In nanoseconds: a second, and the most by which round-off moves a time.
_SECOND, _HAIR = 10**9, 10**6
# Times that all lie within this share of a step from the grid were meant to be on it.
_WANDER = 0.05


def is_number(step: object) -> bool:
    """Whether ``step`` is a plain number, as opposed to a length of time."""
    return isinstance(step, numbers.Real) and not isinstance(step, np.timedelta64)


def on_grid(
    labels: "pandas.Index", step: Any, column: Hashable, snap: bool
) -> tuple[np.ndarray, "pandas.Index"]:
    """Return each sorted label's place on a grid of ``step``, and that grid."""
    kind = labels.dtype.kind
    if is_number(step):
        if kind not in "iuf":
            raise TypeError(
                f"freq for column {column!r} is the number {step}, but the column "
                f"holds {labels.dtype}. For times, give a frequency such as 'D'."
            )
        return _number_grid(labels.to_numpy(), step, column, snap)
    if kind not in "mM" and not is_cftime(labels):
        raise TypeError(
            f"freq for column {column!r} is {step!r}, but the column holds "
            f"{labels.dtype} such as {labels[0]}. Give a number as the step, or "
            "convert the column with pandas.to_datetime(..., unit= or format=)."
        )
    return _time_grid(labels, _offset(step, column), column, snap)


def _time_grid(
    times: "pandas.Index",
    offset: "pandas.offsets.BaseOffset",
    column: Hashable,
    snap: bool,
) -> tuple[np.ndarray, "pandas.Index"]:
    pd = require("pandas", "labels")
    daily = isinstance(offset, pd.offsets.Day)
    length = None
    if daily or isinstance(offset, pd.offsets.Tick):
        length = pd.Timedelta(days=offset.n) if daily else pd.Timedelta(offset)
        _check_length((times[-1] - times[0]) / length, times, column)
    elif times.dtype.kind == "m":
        raise ValueError(
            f"freq for column {column!r} is {offset.freqstr!r}, but durations need a "
            "step of fixed length, such as 'h' or '7D'."
        )
    times = _without_round_off(times, offset, length)
    if is_cftime(times):
        return cftime_grid(times, offset, column, snap)
    if length is None or (daily and times.dtype.kind == "M"):
        return calendar_grid(times, offset, column, snap)
    return _elapsed_grid(times, length, column, snap)


def _without_round_off(
    times: "pandas.Index",
    offset: "pandas.offsets.BaseOffset",
    length: "pandas.Timedelta | None",
) -> "pandas.Index":
    """Remove the round-off of times that were once stored as floats.

    Such times all lie within a ``hair`` of a multiple of ``tick``, the longest span
    that divides both a second and the step. Any other times are left exact.
    """
    pd = require("pandas", "labels")
    fraction = 0 if length is None else 1000 * length.microseconds + length.nanoseconds
    tick = math.gcd(fraction, _SECOND)
    hair = min(_HAIR, tick // 1000)
    if is_cftime(times):
        within = np.array([1000 * time.microsecond for time in times])
    else:
        per_second = np.timedelta64(1, "s") // np.timedelta64(1, times.unit)
        within = times.asi8 % per_second * (_SECOND // per_second)
    errors = (within + tick // 2) % tick - tick // 2
    if isinstance(offset, pd.offsets.Day) or length is None:
        # The end of a day is often written as 23:59:59.999, or with more nines.
        hair = 0 if (errors < 0).all() else hair // 2
    if not 0 < np.abs(errors).max() <= hair:
        return times
    shifts = pd.to_timedelta(errors, unit="ns")
    if is_cftime(times):
        return pd.Index(times.to_numpy() - shifts.to_pytimedelta())
    return times - shifts.as_unit(times.unit)


def _offset(step: Frequency, column: Hashable) -> "pandas.offsets.BaseOffset":
    pd = require("pandas", "labels")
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


def _check_length(
    n_steps: float, labels: "np.ndarray | pandas.Index", column: Hashable
) -> None:
    check_memory(
        _BYTES_PER_STEP * n_steps,
        f"A grid of {n_steps:.3g} steps for column {column!r}, from {labels.min()} "
        f"to {labels.max()},",
        "Use a coarser freq, or drop the outlying rows.",
    )


def _number_grid(
    labels: np.ndarray, step: Any, column: Hashable, snap: bool
) -> tuple[np.ndarray, "pandas.Index"]:
    """Put ``x`` in step ``floor(x / step)``, or ``floor(x / step + 1/2)`` to snap."""
    if isinstance(step, bool) or not 0 < step < math.inf:
        raise ValueError(
            f"freq for column {column!r} must be a positive number, got {step}."
        )
    if not np.isfinite(labels).all():
        raise ValueError(f"Column {column!r} holds infinity. Drop those rows.")
    _check_length((float(labels.max()) - float(labels.min())) / step, labels, column)
    whole = isinstance(step, numbers.Integral)
    if whole and labels.dtype.kind != "f":
        steps, rest = np.divmod(labels, int(step))
        steps += snap & (rest >= int(step) - rest)
    else:
        ratio = labels / float(step)
        steps = np.floor(ratio + 0.5 * snap + _round_off(labels, ratio))
    places = (steps - steps.min()).astype(np.int64)
    grid = np.arange(places.max() + 1, dtype=steps.dtype) + steps.min()
    pd = require("pandas", "labels")
    if whole:
        grid = grid.astype(np.int64) if grid.dtype.kind == "f" else grid
        return places, pd.Index(grid * int(step))
    # At 15 digits, the label of 3 * 0.1 is 0.3.
    return places, pd.Index([float(f"{edge:.15g}") for edge in grid * float(step)])


def _round_off(labels: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """By how much of a step numbers may fall short, as 0.3 / 0.1 does of 3."""
    slack = 4 * np.spacing(np.abs(ratio))
    if labels.dtype.kind != "f":
        return slack
    # Numbers whose last 29 bits are all zero were once in single precision.
    single = not (np.frexp(labels)[0] * 2**24 % 1).any() and (labels % 1).any()
    return slack + 1e-9 + single * np.minimum(np.abs(ratio) * 2.0**-23, 1e-2)


def _elapsed_grid(
    times: "pandas.DatetimeIndex | pandas.TimedeltaIndex",
    step: "pandas.Timedelta",
    column: Hashable,
    snap: bool,
) -> tuple[np.ndarray, "pandas.Index"]:
    """Steps of equal length, whatever the clocks do."""
    pd = require("pandas", "labels")
    first = times.min()
    if times.dtype.kind == "m":
        origin = first - first % step
    else:
        clock = first.tz_localize(None)
        origin = first - (clock - clock.normalize()) % step
    places = np.asarray((times - origin) // step)
    shares = np.asarray((times - origin) % step / step)
    if snap:
        places = places + (shares >= 0.5)
    else:
        _warn_if_wandering(times, shares, column)
    steps = np.arange(places.min(), places.max() + 1)
    return places - steps[0], origin + pd.Index(steps * step.asm8)


def _warn_if_wandering(
    times: "pandas.Index", shares: np.ndarray, column: Hashable
) -> None:
    early, late = shares > 1 - _WANDER, shares < _WANDER
    if len(times) > 2 and (early | late).all() and early.any() and late.any():
        warn(
            f"The times in column {column!r} wander around the steps of freq, and "
            f"early ones such as {times[early.argmax()]} fell into the step before. "
            "Pass snap=True to move each to the nearest step."
        )
