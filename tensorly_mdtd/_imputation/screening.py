"""Cells that should not be believed, and gaps that should not be filled."""

from collections.abc import Collection

import numpy as np
from scipy.ndimage import median_filter

from .._base.checks import preview, warn
from .._data.observations import Observations
from .._decomposition.holdout import CLUSTERED, clustering_of
from .._labels.coordinates import is_time
from .._labels.modes import Labels, describe_mode
from .layout import Layout, folded, unfolded
from .masked import along, or_else, other_modes

# A value is a code if the tail of its variable gives it less than this chance.
_BY_CHANCE = 1 / 20
_LIGHTEST_TAIL = 8  # the highest power by which that chance is taken to fall
# A code of another variable need only lie this far out, in lengths of the tail.
_APART = 0.1
_FEWEST_IN_A_TAIL = 20  # with fewer distinct values, their whole range is the tail
_FEWEST_CELLS, _MOST_CODES, _N_QUANTILES = 8, 3, 40
# A spike stands this many upper-quartile steps beyond its neighbours.
_SPIKE, _WINDOW = 6, 7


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
            gap, tail = ordered[place] - edge, edge - ordered[middle]
            # Zero is often a reading that repeats: of no rain, or of no power.
            repeats = counts[::side][place] if value else 1
            power = min(repeats, (place + 5) / 10, _LIGHTEST_TAIL)
            least = (
                _APART if value and value in known else _BY_CHANCE ** (-1 / power) - 1
            )
            if gap / least > tail:
                found += distinct[::side][place:].tolist()
                break
    return found


def code_cells(
    values: np.ndarray,
    mode: int | None,
    usual: np.ndarray | None = None,
    known: Collection[float] = (),
) -> np.ndarray:
    """Flag codes in each slice of ``mode``, beside any ``usual_values`` of it."""
    if usual is None and values.size < _FEWEST_CELLS * values.shape[mode or 0]:
        mode = None  # the slices are too short to show their ranges
    parts = values[None] if mode is None else np.moveaxis(values, mode, 0)
    usual = np.empty((len(parts), 0)) if usual is None else usual
    rows = parts.reshape(len(parts), -1)
    if (
        usual.size
        and (np.isnan(rows) | (rows == rows.clip(usual[:, :1], usual[:, -1:]))).all()
    ):
        return np.zeros(values.shape, bool)  # all lie within the fitted ranges
    both = [np.append(*pair) for pair in zip(rows, usual, strict=True)]
    found = [_codes_among(part, known) for part in both]
    if codes := {code for own in found for code in own}.difference(known):
        found = [_codes_among(part, {*known, *codes}) for part in both]
    flags = np.zeros(parts.shape, bool)
    for index in np.flatnonzero(list(map(len, found))):
        flags[index] = np.isin(parts[index], np.setdiff1d(found[index], usual[index]))
    return flags[0] if mode is None else np.moveaxis(flags, 0, mode)


def usual_values(values: np.ndarray, mode: int | None) -> np.ndarray:
    """Per slice of ``mode``, evenly spaced quantiles from its lowest to its highest."""
    rows = values.reshape(1, -1) if mode is None else np.moveaxis(values, mode, 0)
    rows = np.sort(rows.reshape(len(rows), -1))
    last = (~np.isnan(rows)).sum(axis=1, keepdims=True) - 1
    places = last * np.linspace(0, 1, _N_QUANTILES)
    return np.take_along_axis(rows, places.astype(int), 1)


def screened(
    values: np.ndarray,
    mode: int | None,
    labels: Labels | None,
    usual: np.ndarray | None = None,
    known: Collection[float] = (),
) -> np.ndarray:
    """Blank the cells that look like codes for missing readings, and name them."""
    flags = code_cells(values, mode, usual, known)
    _warn_of_codes(np.stack(np.nonzero(flags)), values[flags], labels)
    return np.where(flags, np.nan, values)


def screened_sparse(
    cells: Observations, labels: Labels | None
) -> tuple[Observations, np.ndarray]:
    """The same for a sparse tensor. The cells that were left out are returned too."""
    values = cells.values_at(coords := cells.listed_cells())
    flags = code_cells(values, None)
    _warn_of_codes(coords[:, flags], values[flags], labels)
    return cells.without(coords[:, flags]) if flags.any() else cells, coords[:, flags]


def _warn_of_codes(
    coords: np.ndarray, found: np.ndarray, labels: Labels | None
) -> None:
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


def spikes_of(values: np.ndarray, layout: Layout) -> np.ndarray:
    """Flag cells far beyond their neighbours, or else beyond their whole series.

    A peak that comes back on the next day, or along any other order, is no spike.
    """
    rest = other_modes(values.ndim, layout.series)
    if not layout.ordered:
        heights = np.abs(values - _quantile(values, 0.5, rest))
        return _are_extreme(heights, heights, rest)
    flags = _are_extreme(*_peaks(values, layout.ordered[0]), rest)
    for mode in set(layout.ordered[1:]) - {layout.series}:
        flags &= _are_extreme(*_peaks(values, mode), rest, _SPIKE / 2)
    for period in layout.periods[:1] if layout.time is not None else ():
        peaks = _peaks(folded(values, layout.time, period), layout.time or 0)
        heights, steps = (unfolded(part, layout, period) for part in peaks)
        flags &= _are_extreme(heights, steps, rest, _SPIKE / 2)
    return flags


def _peaks(values: np.ndarray, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """How far each cell is from the median of those around it, and from the last."""
    lines = np.moveaxis(values, mode, -1)
    seen = ~np.isnan(lines)
    # At the end of a series, its own cells are still the window's majority.
    observed, found = lines[seen], np.full((2, *lines.shape), np.nan, np.float32)
    found[0][seen] = np.abs(observed - median_filter(observed, _WINDOW))
    found[1][seen] = np.abs(np.diff(observed, prepend=observed[0]))
    return np.moveaxis(found[0], -1, mode), np.moveaxis(found[1], -1, mode)


def _are_extreme(
    heights: np.ndarray, steps: np.ndarray, rest: tuple[int, ...], times: float = _SPIKE
) -> np.ndarray:
    usual = _quantile(np.where(steps > 0, steps, np.nan), 0.75, rest)
    return or_else(heights, 0) > times * or_else(usual, np.inf)


def _quantile(values: np.ndarray, level: float, modes: tuple[int, ...]) -> np.ndarray:
    """A quantile of each slice's observed cells, or NaN if it has none."""
    (kept,) = set(range(values.ndim)) - set(modes)
    rows = np.moveaxis(values, kept, 0).reshape(values.shape[kept], -1)
    rows = np.sort(rows[:, :: rows.shape[1] // 20_000 + 1], axis=1)
    places = (level * ((~np.isnan(rows)).sum(axis=1) - 1)).astype(int)
    return along(rows[np.arange(len(rows)), places], kept, values.ndim)


def warn_of_land(
    gaps: np.ndarray, seen: np.ndarray, layout: Layout, labels: Labels | None
) -> None:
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
        if np.sum(clustering_of(never)[axes] > CLUSTERED) > 1 or (
            dated and by_chance * never.size < 0.01
        ):
            warn(
                f"{never.sum():,} places are never observed along "
                f"{describe_mode(mode, labels)}, and are filled from others. "
                "If they do not exist, as land in a map of the sea, pass where."
            )
            return
