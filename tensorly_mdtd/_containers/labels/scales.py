"""Coordinates as places along a line."""

import contextlib
import re
from typing import Any

import numpy as np

from ..._backend.arrays import to_numpy
from ..._text.dates import as_months, read_dates
from ..._text.natural_order import natural_order
from ..._text.numerals import quantity_readings

_BLANKS = "None", "nan", "NaT", "<NA>"
_DECIMAL = re.compile(r"[1-9]\d*\.\d+")


def as_meant(coordinates: np.ndarray) -> np.ndarray:
    """Coordinates as the dates or numbers that they spell, if they have one reading.

    Blank labels among dates become NaT.
    """
    plain = as_plain_numbers(coordinates)
    # Text such as 1650.5 is a number before it is a month, but 06.2022 is none.
    decimals = plain is not coordinates and all(map(_DECIMAL.fullmatch, coordinates))
    dates = _dates(as_months(plain) or ([] if decimals else coordinates))
    return plain if dates is None else dates


def as_plain_numbers(coordinates: np.ndarray) -> np.ndarray:
    """Coordinates as floats, if they are all text that spells numbers."""
    if all(isinstance(label, str) for label in coordinates):
        with contextlib.suppress(ValueError):
            return np.array(coordinates.tolist(), float)
    return coordinates


def _dates(labels: Any) -> np.ndarray | None:
    texts = []
    for label in labels:
        if not isinstance(label, str) and str(label) not in _BLANKS:
            return None
        texts.append(label.strip() if isinstance(label, str) else "")
    known = np.array(list(map(bool, texts)))
    with contextlib.suppress(ValueError):
        found = read_dates(list(filter(None, texts))) if known.any() else None
        # Two short numbers, as in 3-15, are more often a name than a month.
        if found and found.layout not in ("", "%m %y", "%y %m"):
            return np.array(found.times[np.cumsum(known) - 1].where(known))
    return None


def as_amounts(coordinates: np.ndarray) -> np.ndarray:
    """Like ``as_meant``, but text such as 240 nm or Week 9 becomes its number too."""
    coordinates = as_meant(coordinates)
    if (order := natural_order(coordinates)) is not None:
        for amounts in map(np.array, quantity_readings(coordinates.tolist())):
            # The numbers are not the scale if Week 1 follows Week 52.
            if np.all(np.diff(amounts[order]) >= 0):
                return amounts
    return coordinates


def has_order(coordinates: np.ndarray) -> bool:
    """Numbers, dates and text with a natural order do. Names, such as Oslo, do not."""
    if all(isinstance(label, tuple) for label in coordinates):
        # Several levels in one mode, such as (year, month).
        levels = (dict.fromkeys(level) for level in zip(*coordinates, strict=False))
        return all(has_order(np.fromiter(level, object)) for level in levels)
    on_a_scale = as_numbers(as_meant(coordinates)) is not None
    return on_a_scale or natural_order(coordinates) is not None


def is_time(coordinates: np.ndarray | None) -> bool:
    """Whether coordinates are dates, times or durations."""
    if coordinates is None or not len(coordinates):
        return False
    coordinates = as_meant(coordinates)
    first = coordinates[0]
    return coordinates.dtype.kind in "mM" or any(
        hasattr(first, name) for name in ("year", "total_seconds")
    )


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
