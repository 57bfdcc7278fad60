"""Means, quantiles and straight lines along the modes of an array with gaps."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def other_modes(order: int, mode: int | None) -> tuple[int, ...]:
    """Every mode but one."""
    return tuple(other for other in range(order) if other != mode)


def with_item(items: Sequence[Any], mode: int, item: Any, count: int = 1) -> Any:
    """A tuple with one ``item`` in place of the entries of ``count`` modes."""
    return (*items[:mode], item, *items[mode + count :])


def along(vector: np.ndarray, mode: int | None, order: int) -> np.ndarray:
    """Shape a vector so that it broadcasts along one mode, or along the first."""
    return vector.reshape(with_item([1] * order, (mode or 0) % order, -1))


def unfolding(values: np.ndarray, mode: int | None) -> np.ndarray:
    """One row for each slice of ``mode``, or one for the whole array."""
    slices = values[None] if mode is None else np.moveaxis(values, mode, 0)
    return slices.reshape(len(slices), -1)


def slice_counts(values: np.ndarray, mode: int) -> np.ndarray:
    """The number of observed cells in each slice."""
    return (~np.isnan(values)).sum(other_modes(values.ndim, mode))


def is_beyond_ends(counts: np.ndarray) -> np.ndarray:
    """Flag the slices before the first that has a cell, and after the last."""
    return (counts.cumsum() == 0) | (counts[::-1].cumsum()[::-1] == 0)


def slice_quantiles(values: np.ndarray, mode: int | None, levels: Any) -> np.ndarray:
    """One row of quantiles for each slice; NaN where nothing is observed."""
    rows = np.sort(unfolding(values, mode))
    last = slice_counts(rows, 0)[:, None] - 1
    return np.take_along_axis(rows, (last * levels).astype(int), 1)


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


def interpolate(values: np.ndarray, mode: int, places: Any = None) -> np.ndarray:
    """Bridge gaps by straight lines, and hold the ends. Empty fibres stay NaN."""
    seen, length = ~np.isnan(values), values.shape[mode]
    gaps, filled = np.nonzero(~seen), values.copy()
    before, after = (index[gaps] for index in nearest_observed(seen, mode))
    before = np.where(before < 0, after.clip(max=length - 1), before)
    after = np.where(after == length, before, after)
    first, last = (values[with_item(gaps, mode, end)] for end in (before, after))
    places = np.arange(length) if places is None else places
    span = places[after] - places[before]
    share = (places[gaps[mode]] - places[before]) / np.where(span > 0, span, np.inf)
    filled[gaps] = first + share * (last - first)
    return filled


def split_cycles(
    array: np.ndarray, mode: int | None, period: int | None, padded: bool = False
) -> np.ndarray:
    """Split a mode into cycles and steps within a cycle, if there is a ``period``.

    The last cycle is completed with NaN or, if ``padded``, from the one before.
    """
    if mode is None or not period:
        return array
    if short := -(length := array.shape[mode]) % period:
        rest = np.take(array, np.arange(length, length + short) - period, mode)
        array = np.concatenate([array, rest if padded else rest * np.nan], mode)
    return array.reshape(*array.shape[:mode], -1, period, *array.shape[mode + 1 :])


def join_cycles(array: np.ndarray, shape: Sequence[int], mode: int | None) -> Any:
    """Undo ``split_cycles``, given the original ``shape``."""
    return array.reshape(with_item(shape, mode or 0, -1))[tuple(map(slice, shape))]
