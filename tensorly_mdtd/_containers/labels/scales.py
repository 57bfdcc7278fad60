"""Coordinates as places along a line."""

import contextlib
import re
from typing import Any

import numpy as np

from ..._backend.arrays import to_numpy

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T]\d\d:[\d:.]+)?)?")


def as_meant(coordinates: np.ndarray) -> np.ndarray:
    """Coordinates, read as dates or numbers if they are text that spells those."""
    is_text = all(isinstance(label, str) for label in coordinates)
    parsed = _parsed(coordinates) if is_text else None
    return coordinates if parsed is None else parsed


def is_time(coordinates: np.ndarray | None) -> bool:
    """Whether coordinates are dates, times or durations."""
    if coordinates is None or not len(coordinates):
        return False
    coordinates = as_meant(coordinates)
    first = coordinates[0]
    return coordinates.dtype.kind in "mM" or any(
        hasattr(first, name) for name in ("year", "total_seconds")
    )


def _parsed(texts: np.ndarray) -> np.ndarray | None:
    """Text that spells ISO dates or plain numbers, as those."""
    dated = all(_ISO_DATE.fullmatch(text) for text in texts)
    with contextlib.suppress(ValueError):
        return np.array(texts.tolist(), "M8[us]" if dated else float)
    return None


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
