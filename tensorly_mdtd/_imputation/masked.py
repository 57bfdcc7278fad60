"""Sums and straight lines along the modes of an array with gaps."""

import numpy as np


def other_modes(order: int, mode: int) -> tuple[int, ...]:
    """Every mode but one."""
    return tuple(other for other in range(order) if other != mode)


def along(vector: np.ndarray, mode: int, order: int) -> np.ndarray:
    """Shape a vector so that it broadcasts along one mode."""
    return vector.reshape([-1 if other == mode else 1 for other in range(order)])


def observed_mean(values: np.ndarray, modes: int | tuple[int, ...]) -> np.ndarray:
    """The mean over ``modes``, which keep length 1; NaN where nothing is observed."""
    seen = ~np.isnan(values)
    counts = seen.sum(modes, keepdims=True)
    totals = np.where(seen, values, 0).sum(modes, keepdims=True)
    return np.where(counts > 0, totals / counts.clip(1).astype(float), np.nan)


def or_else(values: np.ndarray, fallback: np.ndarray | float) -> np.ndarray:
    """``values``, with ``fallback`` where they are NaN."""
    return np.where(np.isnan(values), fallback, values)


def nearest_observed(seen: np.ndarray, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """Per cell, the index of the observed cell at or before it, and at or after it.

    Where there is none, they are -1 and the mode's length.
    """
    length = seen.shape[mode]
    steps = along(np.arange(length, dtype=np.int32), mode, seen.ndim)
    before = np.maximum.accumulate(np.where(seen, steps, -1), mode)
    after = np.minimum.accumulate(np.flip(np.where(seen, steps, length), mode), mode)
    return before, np.flip(after, mode)


def interpolated(
    values: np.ndarray, mode: int, places: np.ndarray | None = None
) -> np.ndarray:
    """Bridge gaps by straight lines, and hold the ends. Empty fibres stay NaN."""
    seen, length = ~np.isnan(values), values.shape[mode]
    gaps = np.nonzero(~seen)
    before, after = (index[gaps] for index in nearest_observed(seen, mode))
    before, after = (
        np.where(before < 0, after, before),
        np.where(after == length, before, after),
    )
    before, after = before.clip(0, length - 1), after.clip(0, length - 1)
    first, last = (
        values[(*gaps[:mode], end, *gaps[mode + 1 :])] for end in (before, after)
    )
    places = np.arange(length) if places is None else places
    span = places[after] - places[before]
    share = (places[gaps[mode]] - places[before]) / np.where(span > 0, span, np.inf)
    filled = values.copy()
    filled[gaps] = first + share * (last - first)
    return filled
