"""Coordinates as places along a line."""

from typing import Any

import numpy as np

from ..backend import to_numpy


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
