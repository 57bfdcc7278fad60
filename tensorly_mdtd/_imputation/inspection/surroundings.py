"""How hard each gap is to fill, judged by the cells around it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..._data import Observations
from ..gappy_arrays import nearest_observed, observed_mean, or_else
from .layout import MOST_ORDERED_MODES, Layout

DEPTH_FEATURE = 1  # the log of a bridge's variance, if any mode is ordered
_WINDOWS = 7, 49  # steps over which restlessness is measured, near and wide
_FAR = 100  # steps beyond the ends, where nothing is observed


class Surroundings(NamedTuple):
    """One entry per cell, along the last axis."""

    kinds: np.ndarray  # which fibres through the cell are wholly missing, as bits
    depths: np.ndarray  # steps to an observed cell along the smoothest mode
    series: np.ndarray
    # Cells that are lost together err together, so each counts as a share of one.
    shares: np.ndarray
    gaps: np.ndarray  # a number that the cells of one run have in common
    features: np.ndarray  # whatever else may tell the size of the error

    def take(self, places: np.ndarray) -> "Surroundings":
        """Those of some of the cells."""
        return Surroundings(*(part[..., places] for part in self))


def pooled(parts: Sequence[Surroundings]) -> Surroundings:
    """Join the cells of several splits."""
    return Surroundings(
        *(np.concatenate(part, -1) for part in zip(*parts, strict=True))
    )


def bare_surroundings(cells: Observations, coords: np.ndarray) -> Surroundings:
    """For a sparse tensor, where only the kind of gap is known."""
    if (seen := cells.mask()) is not None:
        kinds, shares = _kinds(seen, coords)
    else:
        empty = [
            counts[rows] == 0
            for counts, rows in zip(cells.data.counts, coords, strict=True)
        ]
        kinds = 2 ** np.arange(len(coords)) @ np.array(empty)
        shares = np.where(kinds > 0, 0.01, 1)
    ones = np.ones(len(kinds), int)
    return Surroundings(
        kinds, ones, 0 * ones, shares, np.arange(len(kinds)), np.empty((0, len(kinds)))
    )


def _kinds(seen: np.ndarray, coords: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's kind of gap, and its share of a fibre that is missing as a whole."""
    kinds, shares = np.zeros(coords.shape[1], int), np.ones(coords.shape[1])
    for mode, length in enumerate(seen.shape):
        if length > 1:
            empty = ~np.asarray(seen.any(axis=mode))[tuple(np.delete(coords, mode, 0))]
            kinds += empty * 2**mode
            shares[empty] = np.minimum(shares[empty], 1 / min(length, _FAR))
    return kinds, shares


def surroundings_of(
    values: np.ndarray, layout: Layout, coords: np.ndarray
) -> Surroundings:
    """Describe missing cells of standardised ``values``."""
    seen, cells = ~np.isnan(values), tuple(coords)

    def at_cells(array: np.ndarray) -> np.ndarray:
        return np.broadcast_to(array, values.shape)[cells]

    kinds, shares = _kinds(seen, coords)
    features = [at_cells(seen.mean(axis=layout.series, keepdims=True)) ** 0.5]
    depths: list[np.ndarray] = []
    beginnings = coords.copy()
    for mode in layout.ordered[:MOST_ORDERED_MODES]:
        length, steps = values.shape[mode], coords[mode]
        before, after = (index[cells] for index in nearest_observed(seen, mode))
        back = np.where(before < 0, length + _FAR, steps - before)
        ahead = np.where(after == length, length + _FAR, after - steps)
        if not depths:
            beginnings[mode] = before + 1
        depths.append(np.minimum(back, ahead))
        # A Brownian bridge has this variance.
        features.append(np.log(1.0 * back * ahead / (back + ahead)))
    for mode in layout.ordered[:1]:
        features += [
            at_cells(level) for level in _restlessness(values, mode, layout.series)
        ]
    depth = depths[0] if depths else np.ones(len(kinds), int)
    shares = shares / np.where(
        depth > _FAR, np.where(kinds > 0, 1, _FAR), 2 * depth - 1
    )
    for mode in range(values.ndim):
        beginnings[mode, kinds & 2**mode > 0] = 0
    gaps = np.ravel_multi_index(tuple(beginnings), values.shape)
    return Surroundings(
        kinds, depth, coords[layout.series], shares, gaps, np.array(features, "f4")
    )


def _restlessness(values: np.ndarray, mode: int, series: int) -> list[np.ndarray]:
    """How much values change from step to step nearby: in each series, and in all."""
    changes = (
        np.abs(np.diff(values, axis=mode, prepend=np.nan)).astype(np.float32) ** 0.5
    )
    levels = []
    for part in (changes, observed_mean(changes, series)):
        level = or_else(observed_mean(part, mode), 0)
        level = np.where(level > 0, level, level.max() or 1).astype(np.float32)
        for window in reversed(_WINDOWS):
            total, count = (
                window * uniform_filter1d(array.astype(np.float32), window, mode)
                for array in (or_else(part, 0), ~np.isnan(part))
            )
            # A window with few observed pairs leans on the wider one.
            level = (total.clip(0) + level) / (count + 1)
            levels.append(np.log(level))
    return levels[:3]
