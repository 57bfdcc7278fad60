"""Cells that should not be believed, and patterns that a fill should keep."""

from collections.abc import Collection
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from .._base.checks import preview, warn
from .._data.observations import Observations
from .._decomposition.holdout import CLUSTERED, clustering_of
from .._labels.coordinates import is_time
from .._labels.modes import Labels, describe_mode
from .layout import Layout
from .masked import (
    along,
    join_cycles,
    other_modes,
    slice_quantiles,
    split_cycles,
    unfolding,
)

# A value is a code, and zeros are a pattern, if their chance is less than this.
_BY_CHANCE = 1 / 20
_LIGHTEST_TAIL = 8  # the highest power by which a tail is taken to fall
# A code of another variable need only lie this far out, in lengths of the tail.
_APART = 0.1
_FEWEST_IN_A_TAIL = 20  # with fewer distinct values, their whole range is the tail
_FEWEST_CELLS, _MOST_CODES = 8, 3
# A spike stands this many upper-quartile steps beyond its neighbours.
_SPIKE, _WINDOW = 6, 7
_FEWEST_RISES, _FEWEST_ZEROS = 20, 5  # that make a pattern


def screen(
    values: np.ndarray,
    mode: int | None,
    labels: Labels | None,
    usual: np.ndarray | None = None,
    known: Collection[float] = (),
) -> np.ndarray:
    """Blank and name the codes for missing readings in each slice of ``mode``.

    New data is judged beside the ``usual`` quantiles and the ``known`` codes.
    """
    if usual is None and values.size < _FEWEST_CELLS * values.shape[mode or 0]:
        mode = None  # the slices are too short to show their ranges
    rows = unfolding(values, mode)
    if usual is None:
        usual = rows[:, :0]
    elif (np.isnan(rows) | (rows == rows.clip(usual[:, :1], usual[:, -1:]))).all():
        return values  # all lie within the fitted ranges
    both = np.hstack([rows, usual])
    found = [_codes_among(row, known) for row in both]
    if codes := {code for own in found for code in own}.difference(known):
        found = [_codes_among(row, {*known, *codes}) for row in both]
    flags = np.zeros(values.shape, bool)
    for index in np.flatnonzero(list(map(len, found))):
        own: Any = ... if mode is None else (*[slice(None)] * mode, index)
        flags[own] = np.isin(values[own], np.setdiff1d(found[index], usual[index]))
    _warn_of_codes(np.argwhere(flags).T, values[flags], labels)
    return np.where(flags, np.nan, values)


def screen_sparse(cells: Observations, labels: Labels | None) -> Any:
    """The same for a sparse tensor. The cells that were left out are returned too."""
    values = cells.values_at(coords := cells.listed_cells())
    flags = np.isin(values, _codes_among(values, ()))
    _warn_of_codes(coords[:, flags], values[flags], labels)
    return cells.without(coords[:, flags]) if flags.any() else cells, coords[:, flags]


def _codes_among(values: np.ndarray, known: Collection[float]) -> list[float]:
    """The extreme values of one variable that stand for missing readings.

    A value that lies z lengths of the tail beyond the others has the chance
    ``(1 + z) ** -power``. A tail may be heavy, but its values seldom repeat, so the
    power grows with each repeat, as far as enough other values show the tail.
    """
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    found: list[float] = []
    for side in (1, -1) if counts.sum() >= _FEWEST_CELLS else ():
        ordered = side * distinct[::side] / 2  # halves cannot overflow
        # One code can hide another, so begin with the innermost.
        for place in range(max(len(ordered) - _MOST_CODES, 2), len(ordered)):
            value, edge = distinct[::side][place], ordered[place - 1]
            middle = (place - 1) // 2 if place >= _FEWEST_IN_A_TAIL else 0
            # Zero is often a reading that repeats: of no rain, or of no power.
            repeats = counts[::side][place] if value else 1
            power = min(repeats, (place + 5) / 10, _LIGHTEST_TAIL)
            z = _APART if value and value in known else _BY_CHANCE ** (-1 / power) - 1
            if (ordered[place] - edge) / z > edge - ordered[middle]:
                found += distinct[::side][place:].tolist()
                break
    return found


def _warn_of_codes(coords: np.ndarray, found: np.ndarray, labels: Any) -> None:
    """Name the values, and the first cell that holds one."""
    if not len(found):
        return
    pairs = zip(labels.coords if labels else [None] * len(coords), coords, strict=True)
    first = ", ".join(str(at[0] if own is None else own[at[0]]) for own, at in pairs)
    warn(
        f"Some observed values look like codes for missing readings: "
        f"{preview([f'{value:g}' for value in np.unique(found)])}. "
        f"Cells that hold one: {len(found):,}, the first at ({first}). They are left "
        "out of the fit, and returned as they are. Set them to NaN to have them filled."
    )


def find_spikes(values: np.ndarray, layout: Layout) -> np.ndarray:
    """Flag cells far beyond a rolling median, or else beyond their series' median.

    A peak that comes back on the next day, or along any other order, is no spike.
    """

    def quantile(array: np.ndarray, level: float) -> np.ndarray:
        found = slice_quantiles(array, layout.series, level)
        return along(found, layout.series, values.ndim)

    def are_extreme(heights: np.ndarray, steps: np.ndarray, times: float) -> np.ndarray:
        return heights > times * quantile(np.where(steps > 0, steps, np.nan), 0.75)

    if not layout.ordered:
        heights = np.abs(values - quantile(values, 0.5))
        return are_extreme(heights, heights, _SPIKE)
    flags = are_extreme(*_peaks(values, layout.ordered[0]), _SPIKE)
    for mode in set(layout.ordered[1:]) - {layout.series}:
        flags &= are_extreme(*_peaks(values, mode), _SPIKE / 2)
    for period in layout.periods[:1]:
        peaks = _peaks(split_cycles(values, layout.time, period), layout.time or 0)
        heights, steps = (join_cycles(x, values.shape, layout.time) for x in peaks)
        flags &= are_extreme(heights, steps, _SPIKE / 2)
    return flags


def _peaks(values: np.ndarray, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """How far each cell is from the median of those around it, and from the last."""
    seen = ~np.isnan(lines := np.moveaxis(values, mode, -1))
    # At the end of a series, its own cells are still the window's majority.
    observed, found = lines[seen], np.full((2, *lines.shape), np.nan, np.float32)
    found[0][seen] = np.abs(observed - median_filter(observed, _WINDOW))
    found[1][seen] = np.abs(np.diff(observed, prepend=observed[0]))
    return np.moveaxis(found[0], -1, mode), np.moveaxis(found[1], -1, mode)


def keep_patterns(
    observed: np.ndarray, layout: Layout, coords: np.ndarray, fills: np.ndarray
) -> np.ndarray:
    """Keep monotone series so, and zero at the times of day when they always were."""
    if not layout.ordered:
        return fills
    time = layout.ordered[0] if layout.time is None else layout.time
    filled = observed.copy()
    filled[tuple(coords)] = fills
    seen, series = (np.moveaxis(array, time, -1) for array in (observed, filled))
    for sign in (1, -1):
        peak = np.fmax.accumulate(sign * seen, axis=-1)
        rises = (peak[..., 1:] > peak[..., :-1]).sum(axis=-1) >= _FEWEST_RISES
        rises &= ~(sign * seen < peak).any(axis=-1)
        lowest, highest = _envelopes(sign * seen[rises])
        between = np.fmin(np.fmax(sign * series[rises], lowest), highest)
        series[rises] = sign * np.mean(_envelopes(between), axis=0)
    period, length = min(layout.periods, default=0), seen.shape[-1]
    if 0 < period <= length and (seen == 0).any():
        cycles = split_cycles(seen, seen.ndim - 1, period)
        n_seen, n_zeros = (~np.isnan(cycles)).sum(axis=-2), (cycles == 0).sum(axis=-2)
        share = n_zeros.sum(-1, keepdims=True) / n_seen.sum(-1, keepdims=True).clip(1)
        unlikely = (n_seen >= _FEWEST_ZEROS) & (share**n_seen < _BY_CHANCE)
        series[((n_zeros == n_seen) & unlikely)[..., np.arange(length) % period]] = 0
    return filled[tuple(coords)]


def _envelopes(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each step, the highest value so far and the lowest from there on."""
    to_come = np.fmin.accumulate(series[:, ::-1], axis=1)[:, ::-1]
    return np.fmax.accumulate(series, axis=1), to_come


def warn_of_land(gaps: Any, seen: np.ndarray, layout: Layout, labels: Any) -> None:
    """Say so if places that are never observed are about to be filled."""
    # A slice that is empty throughout is a silent sensor or a lost day, and not land.
    for mode in range(seen.ndim):
        gaps = gaps & seen.any(axis=other_modes(seen.ndim, mode), keepdims=True)
    for mode, length in enumerate(seen.shape if seen.ndim > 2 else ()):
        never = np.asarray(~seen.any(axis=mode) & gaps.any(axis=mode))
        by_chance = (1 - seen.mean()) ** length
        if never.mean() <= max(4 * by_chance, 0.01) or by_chance > 0.1:
            continue
        axes = [other - (other > mode) for other in layout.ordered if other != mode]
        dated = mode == layout.time and labels and is_time(labels.coords[mode])
        is_map = np.sum(clustering_of(never)[axes] > CLUSTERED) > 1
        if is_map or (dated and by_chance * never.size < 0.01):
            return warn(
                f"{never.sum():,} places are never observed along "
                f"{describe_mode(mode, labels)}, and are filled from others. "
                "If they do not exist, as land in a map of the sea, pass where."
            )
