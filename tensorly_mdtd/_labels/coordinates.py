"""Coordinates as places along a line, and whether those make even steps."""

import contextlib
import datetime
import re
from typing import Any

import numpy as np

from .._backend.arrays import to_numpy
from .._base.checks import warn
from .dates import as_months, read_dates
from .modes import Labels, describe_mode
from .natural_order import natural_places, quantity_readings

_BLANKS = "None", "nan", "NaT", "<NA>"
_DECIMAL = re.compile(r"[1-9]\d*\.\d+")
# Steps count as even within this share, which admits months, and days of 23 hours.
_SLACK = 0.25
# Rounded coordinates count as even too, within this share of a step of an even grid.
_DRIFT = 0.15
_HOUR = np.timedelta64(1, "h")
# What may be wrong with coordinates, each with its remedy.
_ORDER = "are out of order", "Sort the tensor along that mode."
_MISSING = "are not all known", "Fill them in, or drop those slices."
_REPEATS = "repeat", "Combine the slices that share a label."
UNEVEN = (
    "are unevenly spaced",
    "Reindex the tensor to even steps, with NaN in the new slices, or use "
    '"spline", which follows the coordinates.',
)


def parse_coordinates(coordinates: np.ndarray) -> np.ndarray:
    """Coordinates as the dates or numbers that they spell, if they have one reading.

    Blank labels among dates become NaT.
    """
    plain = as_plain_numbers(coordinates)
    # Text such as 1650.5 is a number before it is a month, but 06.2022 is none.
    decimals = plain is not coordinates and all(map(_DECIMAL.fullmatch, coordinates))
    labels = as_months(plain) or ([] if decimals else coordinates)
    if not all(isinstance(label, str) or str(label) in _BLANKS for label in labels):
        return plain
    texts = [label.strip() if isinstance(label, str) else "" for label in labels]
    known = np.array(list(map(bool, texts)))
    with contextlib.suppress(ValueError):
        found = read_dates(list(filter(None, texts))) if known.any() else None
        # Two short numbers, as in 3-15, are more often a name than a month.
        if found and found.layout not in ("", "%m %y", "%y %m"):
            return np.array(found.times[np.cumsum(known) - 1].where(known))
    return plain


def as_plain_numbers(coordinates: np.ndarray) -> np.ndarray:
    """Coordinates as floats, if they are all text that spells numbers."""
    if all(isinstance(label, str) for label in coordinates):
        with contextlib.suppress(ValueError):
            return np.array(coordinates.tolist(), float)
    return coordinates


def as_amounts(coordinates: np.ndarray) -> np.ndarray:
    """As ``parse_coordinates``, but text such as 240 nm becomes its number too."""
    coordinates = parse_coordinates(coordinates)
    if (places := natural_places(coordinates)) is not None:
        for amounts in map(np.array, quantity_readings(coordinates.tolist())):
            # The numbers are not the scale if Week 1 follows Week 52.
            if np.all(np.diff(amounts[places.argsort()]) >= 0):
                return amounts
    return coordinates


def has_order(coordinates: np.ndarray) -> bool:
    """Numbers, dates and text with a natural order do. Names, such as Oslo, do not."""
    if all(isinstance(label, tuple) for label in coordinates):
        # Several levels in one mode, such as (year, month).
        levels = (dict.fromkeys(level) for level in zip(*coordinates, strict=False))
        return all(has_order(np.fromiter(level, object)) for level in levels)
    return _places(coordinates) is not None


def is_time(coordinates: np.ndarray | None) -> bool:
    """Whether coordinates are dates, times or durations."""
    if coordinates is None or not len(coordinates):
        return False
    meant, marks = parse_coordinates(coordinates), ("year", "total_seconds")
    return meant.dtype.kind in "mM" or any(hasattr(meant[0], name) for name in marks)


def as_numbers(coordinates: Any) -> np.ndarray | None:
    """Coordinates as floats, with NaN for missing ones; None if they have no scale.

    Dates and durations become seconds after the first.
    """
    if np.ma.is_masked(coordinates):
        return np.full(len(coordinates), np.nan)
    values = to_numpy(coordinates)
    if values.dtype.kind in "iu":
        # Large integers, such as nanosecond stamps, differ in digits that floats lack.
        return (values - values.min()).astype(f"u{values.itemsize}").astype(float)
    if values.dtype.kind == "f":
        return values.astype(float)
    if values.dtype.kind in "mM":
        if np.datetime_data(values.dtype)[0] in "YM":
            values = values.astype(f"{values.dtype.kind}8[s]")
        return (values - values[0]) / np.timedelta64(1, "s")
    if values.dtype.kind != "O" or any(isinstance(v, str | bytes) for v in values):
        return None
    # A pandas period stands for its start.
    starts: list[Any] = [getattr(value, "start_time", value) for value in values]
    try:
        steps = [start - starts[0] for start in starts]
        steps = [s.total_seconds() if hasattr(s, "total_seconds") else s for s in steps]
        return np.array(steps, float)
    except (TypeError, ValueError):
        return None


def check_coordinates(labels: Labels | None, mode: int, user: str) -> None:
    """Warn unless a mode's coordinates are even steps.

    ``user`` is what assumes even steps, as a plural for the message: "dct atoms".
    Labels with no order of their own pass, and so does a descending order.
    """
    coordinates = None if labels is None else labels.coords[mode]
    if coordinates is None or (found := find_spacing_fault(coordinates)) is None:
        return
    (fault, remedy), step = found
    warn(
        f"The coordinates of {describe_mode(mode, labels)} {fault}: "
        f"{coordinates[step + 1]} follows {coordinates[step]}. But {user} take the "
        f"slices for equal steps, so periods and smoothness will be wrong. {remedy}"
    )


def warn_if_day_month_swapped(days: np.ndarray, name: str) -> None:
    """Say so if dates jump by months, and would not with day and month exchanged."""
    months, years = days.astype("M8[M]"), days.astype("M8[Y]")
    day, month = (days - months).astype(int), (months - years).astype(int)
    swapped = np.where(
        day < 12, (years.astype("M8[M]") + day).astype("M8[D]") + month, days
    )
    jumps, others = (np.abs(np.diff(d).astype(int)) for d in (days, swapped))
    monthly = len(np.unique(months)) == len(months)
    if 5 * others.sum() < jumps.sum() and (jumps > 27).sum() > 2 and not monthly:
        step = int(np.argmax(jumps > 27))
        warn(
            f"The dates of {name} jump by months, as from {days[step]} to "
            f"{days[step + 1]}, and would not with day and month exchanged. If they "
            "were read the wrong way round, pass dayfirst or format to pandas."
        )


def sort_order(coordinates: np.ndarray) -> np.ndarray:
    """The order that sorts the coordinates. Names and repeats stay as they are."""
    if find_spacing_fault(coordinates) and len(set(coordinates)) == len(coordinates):
        return np.argsort(_places(coordinates))
    return np.arange(len(coordinates))


def even_order(coordinates: np.ndarray | None, length: int) -> np.ndarray | None:
    """The order in which a mode's slices make even steps, if there is one."""
    if coordinates is None:
        return np.arange(length)
    order = sort_order(coordinates)
    return None if find_spacing_fault(coordinates[order]) else order


def find_spacing_fault(coordinates: np.ndarray) -> tuple[tuple[str, str], int] | None:
    """What is wrong, if anything, and the step that shows it."""
    if len(coordinates) < 3 or (places := _places(coordinates)) is None:
        return None
    steps = np.diff(places)
    if not np.isfinite(steps).all():
        return _MISSING, int(np.argmin(np.isfinite(steps)))
    direction = -1 if np.sum(steps < 0) > np.sum(steps > 0) else 1
    steps = steps * direction
    grid, step = np.linspace(places[0], places[-1], len(places), retstep=True)
    odd, drift = _odd_steps(steps), np.abs(places - grid).max()
    if not odd.any() or drift < _DRIFT * abs(step):
        return None
    if _follows_calendar(parse_coordinates(coordinates)[::direction]):
        return None
    if (steps < 0).any():
        return _ORDER, int(np.argmax(steps < 0))
    if (steps == 0).any():
        return _REPEATS, int(np.argmax(steps == 0))
    return UNEVEN, int(np.argmax(odd * steps))


def _places(coordinates: np.ndarray) -> Any:
    """Numbers that place the coordinates along a line; None for mere names."""
    places = as_numbers(as_amounts(coordinates))
    return natural_places(coordinates) if places is None else places


def _odd_steps(steps: np.ndarray) -> np.ndarray:
    """Flag the steps that are not positive, or are far from the median."""
    usual = np.quantile(steps, 0.5, method="lower")
    return (np.abs(steps - usual) > _SLACK * usual) | (steps <= 0)


def _follows_calendar(times: Any) -> bool:
    """Whether only nights, weekends or changes of the clocks break the steps."""
    if times.dtype.kind != "M":
        times = [getattr(label, "start_time", label) for label in times]
        if not all(isinstance(time, datetime.date) for time in times):
            return False
        times = [t.replace(tzinfo=None) if hasattr(t, "tzinfo") else t for t in times]
    clock = np.array(times, "M8[us]")  # the local one
    days = clock.astype("M8[D]")
    weekdays = (days.astype(np.int64) + 3) % 7  # from Monday
    steps = np.diff(clock) / _HOUR
    usual = np.median(steps)
    # Clocks go an hour forward or back in the small hours of a Sunday.
    months = clock.astype("M8[M]").astype(np.int64) % 12 + 1
    may_change = (weekdays == 6) & (clock - days <= 4 * _HOUR)
    may_change &= np.isin(months, (3, 4, 9, 10, 11))
    shifted = may_change[1:] & np.isclose(np.abs(steps - usual), 1)
    if not _odd_steps(np.where(shifted, usual, steps)).any():
        return True
    # A slot is a time of day.
    slots, slot = np.unique(clock - days, return_inverse=True)
    if len(slots) > 2 and _odd_steps(np.diff(slots) / _HOUR).any():
        return False
    # It takes a few weeks to tell a day of rest from a day that is absent.
    weeks = [np.ones(7, bool)] + [np.arange(7) < 5] * bool(weekdays.max() < 5)
    if len(set(weekdays)) >= 5 and np.ptp(days) >= 20 * 24 * _HOUR:
        weeks.append(np.isin(np.arange(7), weekdays))
    # Number the slots of all working days in turn; the times must skip none of them.
    counts = (np.busday_count(days[0], days, week.tolist()) for week in weeks)
    return any(np.all(np.diff(count * len(slots) + slot) == 1) for count in counts)
