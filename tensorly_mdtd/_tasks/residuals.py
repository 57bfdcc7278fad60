"""Judge each cell's residual by a scale that it takes from the cells around it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._containers.sparse import cell_keys

# Gives each cell the mean of some values over its peers, of which only some count.
Peers = Callable[[np.ndarray, np.ndarray], np.ndarray]


def are_outliers(
    cells: np.ndarray, values: np.ndarray, expected: np.ndarray, limit: float
) -> np.ndarray:
    """Flag those of the sorted ``cells`` that are over ``limit`` deviations off."""
    residuals, round_off = values - expected, 1e-6 * np.abs(expected)
    misfits = np.abs(residuals) + round_off
    keys = [cell_keys(np.delete(cells, mode, 0))[0] for mode in range(len(cells))]
    peers: list[Peers] = [partial(_others, np.unique_inverse(k)[1]) for k in keys]

    def scale(sizes: np.ndarray, trim: float) -> np.ndarray:
        # Zeros and repeats, where they are many, would take the scale to zero.
        if not (telling := (values != 0) & (sizes > 0)).any():
            return np.array(np.inf)
        usual = _slice_scales(cells, sizes, telling, trim)
        ratios, every = (sizes / usual).clip(max=limit), np.ones(len(sizes), bool)
        local = np.max([_predicted(ratios, every, some) for some in peers], axis=0)
        return usual * np.maximum(local / ratios.mean(), 1)

    # A mode is ordered if neighbours predict clearly over half of the residuals.
    near, most = None, (count := np.sum(values != 0)) / 2 + count**0.5
    for rows, window in zip(cells, map(_neighbours, keys), strict=True):
        errors = np.abs(residuals - np.median(residuals[window], axis=0)) + round_off
        if (wins := np.sum((errors < np.abs(residuals)) & (values != 0))) > most:
            near, most, places = window, wins, rows
    if near is None:
        return np.abs(residuals) > limit * scale(misfits, limit)
    # The model then misses some of the signal, and such misfit has long tails.
    peers.append(lambda ratios, _: ratios[near].mean(axis=0))
    far = flags = np.abs(residuals) > 2 * limit * scale(misfits, 2 * limit)
    # As in Hampel's filter, an edge is no peak. Peaks come out a little lower for that.
    centres = np.median(values[near], axis=0)
    drift = np.sqrt(np.abs(places[near] - places).mean(axis=0).clip(1))  # across gaps
    reach = 0.85 * limit * drift * scale(np.abs(values - centres) / drift, 3 * limit)
    for _ in range(2):  # outliers must not serve as neighbours
        sound = np.where(flags, np.where(far, expected, centres), values)
        flags = np.abs(values - values.clip(*np.sort(sound[near], 0)[1:3])) > reach
    # Where neighbours would have shown so large an error, it is the model that errs.
    return flags | (far & (misfits < 2 * reach))


def _slice_scales(
    cells: np.ndarray, sizes: np.ndarray, telling: np.ndarray, trim: float
) -> np.ndarray:
    """A factor per slice: its geometric mean, and then a trimmed root mean square."""
    logs, level = np.log(np.where(telling, sizes, 1)), np.zeros(len(sizes))
    modes = [partial(_others, rows) for rows in cells]
    samples, *modes = sorted(modes, key=lambda m: _predicted(logs, telling, m).var())
    for slices in modes:
        level += _predicted(logs - level, telling, slices)
    # A sample that is fitted closely by chance must not narrow its own scale.
    least = np.exp(level + _predicted(logs - level, telling, samples).clip(0))
    scale = least * np.median((sizes / least)[telling]) / 0.6745
    for slices in 4 * modes:
        ratios = (sizes / scale).clip(max=trim)
        variances = _predicted(ratios**2, ratios < trim, slices)
        scale = np.maximum(scale * np.sqrt(variances.clip(0)), least)
    return scale


def _predicted(values: np.ndarray, counted: np.ndarray, peers: Peers) -> np.ndarray:
    """Regress values on their peers' mean, so that peers count as far as they tell."""
    mean = values[counted].mean()
    theirs = peers(values - mean, counted)
    known = theirs * counted
    return mean + theirs * np.clip(known @ (values - mean) / (known @ known or 1), 0, 1)


def _others(groups: np.ndarray, values: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """The mean of the other counted values in each one's group."""
    sums = np.bincount(groups, values * counted)[groups] - values * counted
    return sums / (np.bincount(groups, counted)[groups] - counted).clip(1)


def _neighbours(fibres: np.ndarray) -> np.ndarray:
    """The two observed cells on each side in a cell's fibre, mirrored at its ends."""
    order = np.argsort(fibres, kind="stable")
    near, keys = np.empty((4, len(order)), np.intp), fibres[order]
    for row, step in zip(near, (-2, -1, 1, 2), strict=True):
        inside = np.roll(keys, step) == keys
        row[order] = np.where(inside, np.roll(order, step), np.roll(order, -step))
    return near
