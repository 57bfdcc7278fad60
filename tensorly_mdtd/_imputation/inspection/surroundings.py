"""How hard each gap is to fill, judged by the cells around it."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..._data import Observations
from ..gappy_arrays import nearest_observed, observed_mean, or_else
from .layout import MOST_ORDERED_MODES, Layout

_WINDOWS = 49, 7  # steps over which restlessness is measured, wide and near
_FAR = 100  # steps beyond the ends, where nothing is observed


class Surroundings(NamedTuple):
    """One entry per cell, along the last axis."""

    kinds: np.ndarray  # which fibres through the cell are wholly missing, as bits
    series: np.ndarray
    # Cells that are lost together err together, so each counts as a share of one.
    shares: np.ndarray
    features: np.ndarray  # what may tell the size of the error: first, the log of depth

    def take(self, places: np.ndarray) -> "Surroundings":
        """Those of some of the cells."""
        return Surroundings(*(part[..., places] for part in self))


def bare_surroundings(cells: Observations, coords: np.ndarray) -> Surroundings:
    """For a sparse tensor, where only the kind of gap is known."""
    if (seen := cells.mask()) is not None:
        kinds, shares = _kinds(seen, coords)
    else:
        pairs = zip(cells.data.counts, coords, strict=True)
        kinds = 2 ** np.arange(len(coords)) @ [n[rows] == 0 for n, rows in pairs]
        shares = np.where(kinds > 0, 1 / _FAR, 1)
    return Surroundings(kinds, 0 * kinds, shares, np.zeros((1, len(kinds))))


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
    seen, cells, features = ~np.isnan(values), tuple(coords), []
    kinds, shares = _kinds(seen, coords)
    for mode in layout.ordered[:MOST_ORDERED_MODES]:
        length, steps = values.shape[mode], coords[mode]
        before, after = (index[cells] for index in nearest_observed(seen, mode))
        back = np.where(before < 0, length + _FAR, steps - before)
        ahead = np.where(after == length, length + _FAR, after - steps)
        # A Brownian bridge has this variance.
        features.append(np.log(1.0 * back * ahead / (back + ahead)))
        if mode == layout.ordered[0]:
            depth = np.minimum(back, ahead)
            shares /= np.where(depth > _FAR, np.where(kinds, 1, _FAR), 2 * depth - 1)
            features.append(_restlessness(values, mode)[cells])
    beside = np.broadcast_to(seen.mean(layout.series, keepdims=True), seen.shape)
    features = [*(features or [0 * shares]), beside[cells] ** 0.5]
    return Surroundings(kinds, coords[layout.series], shares, np.array(features, "f4"))


def _restlessness(values: np.ndarray, mode: int) -> np.ndarray:
    """The log of how much each series changes from step to step nearby."""
    changes = np.abs(np.diff(values, axis=mode, prepend=np.nan)).astype("f4") ** 0.5
    level = or_else(observed_mean(changes, mode), 0)
    level = np.where(level > 0, level, level.max() or 1).astype("f4")
    for window in _WINDOWS:
        total, count = (
            window * uniform_filter1d(array.astype("f4"), window, mode)
            for array in (or_else(changes, 0), ~np.isnan(changes))
        )
        # A window with few observed pairs leans on the wider one.
        level = (total.clip(0) + level) / (count + 1)
    return np.log(level)
