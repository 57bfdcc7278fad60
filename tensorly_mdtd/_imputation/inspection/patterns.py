"""What a series keeps to in time: its periods, its direction, and zeros at night."""

import numpy as np
import scipy.fft

from ..gappy_arrays import observed_mean, or_else
from .layout import Layout, folded

_DAY = 86_400
CALENDAR = _DAY, 7 * _DAY, 365.25 * _DAY
# Two cycles could be chance, and a period of two steps is only noise.
_FEWEST_CYCLES, _SHORTEST = 3, 3
# How far the variogram must dip at a calendar's period, and at any other.
_DIP_IF_EXPECTED, _DIP = 0.92, 0.7
_MOST_CELLS = 10**6  # enough for a steady variogram
_FEWEST_STEPS = 20  # all one way, which chance would hardly give
# Zeros at one time of day are a pattern if they are this many, and this unlikely.
_FEWEST_ZEROS, _BY_CHANCE = 5, 0.05


def periods_of(scaled: np.ndarray, mode: int, seconds: float | None) -> tuple[int, ...]:
    """The lags at which the data repeats itself, given the ``seconds`` in a step."""
    variogram = variogram_of(scaled, mode)
    if len(variogram) <= _SHORTEST + 1:
        return ()
    # Values a period apart differ less than values at some shorter lag do.
    dips = variogram / np.maximum(np.fmax.accumulate(variogram), 1e-12)
    dips[:_SHORTEST] = 1
    dips = or_else(dips, 1)
    found: list[int] = []
    for span in CALENDAR if seconds else ():
        steps = span / (seconds or 1)
        lag = round(steps)
        if _SHORTEST <= lag < len(dips) and abs(steps - lag) < 0.3:
            # A week counts only if it says more than a day does.
            before = variogram[found[-1]] * _DIP_IF_EXPECTED if found else np.inf
            if dips[lag] < _DIP_IF_EXPECTED and variogram[lag] < before:
                found.append(lag)
    if found:
        return tuple(found)
    turning = np.append((dips[1:-1] <= dips[:-2]) & (dips[1:-1] <= dips[2:]), False)
    lags = np.flatnonzero(turning & (dips[1:] < _DIP)) + 1
    if not len(lags):
        return ()
    # The first deep dip is the period. Noise may split it, so take its lowest point.
    first = lags[dips[lags] <= dips[lags].min() + 0.2][0]
    near = lags[(lags >= first) & (lags < 1.4 * first)]
    return (int(near[np.argmin(variogram[near])]),)


def variogram_of(scaled: np.ndarray, mode: int) -> np.ndarray:
    """At each lag h, the mean of ``(x[t + h] - x[t]) ** 2`` over the observed pairs.

    Expanded, it is a sum of correlations among x, its squares and its mask, which the
    FFT gives for all lags at once.
    """
    length = scaled.shape[mode]
    rows = np.moveaxis(scaled, mode, -1).reshape(-1, length)
    rows = rows[:: rows.size // _MOST_CELLS + 1]
    size = scipy.fft.next_fast_len(length + length // _FEWEST_CYCLES + 2, real=True)
    values = or_else(rows - observed_mean(rows, 1), 0)
    seen, first, second = (
        scipy.fft.rfft(part, size)
        for part in (1.0 * ~np.isnan(rows), values, values**2)
    )
    pairs, squares = (
        scipy.fft.irfft(spectrum.sum(axis=0), size)[: length // _FEWEST_CYCLES + 2]
        for spectrum in (
            abs(seen) ** 2,
            2 * ((second * seen.conj()).real - abs(first) ** 2),
        )
    )
    return squares.clip(0) / np.where(pairs > 9.5, pairs, np.nan)


def keep_patterns(
    observed: np.ndarray, layout: Layout, coords: np.ndarray, fills: np.ndarray
) -> np.ndarray:
    """The nearest values to the ``fills`` of missing cells that keep the patterns."""
    if not layout.ordered:
        return fills
    time = layout.ordered[0] if layout.time is None else layout.time
    filled = observed.copy()
    filled[tuple(coords)] = fills
    seen, series = (np.moveaxis(array, time, -1) for array in (observed, filled))
    for sign in (1, -1):
        rises = _only_rises(sign * seen)
        lowest, highest = _envelopes(sign * seen[rises])
        between = (sign * series[rises]).clip(
            or_else(lowest, -np.inf), or_else(highest, np.inf)
        )
        series[rises] = sign * np.mean(_envelopes(between), axis=0)
    if layout.periods and layout.periods[0] <= seen.shape[-1] and (seen == 0).any():
        phases = np.arange(seen.shape[-1]) % layout.periods[0]
        series[_always_zero(seen, layout.periods[0])[..., phases]] = 0
    return filled[tuple(coords)]


def _only_rises(series: np.ndarray) -> np.ndarray:
    highest = np.fmax.accumulate(series, axis=-1)
    n_rises = (highest[..., 1:] > highest[..., :-1]).sum(axis=-1)
    return (n_rises >= _FEWEST_STEPS) & ~(series < highest).any(axis=-1)


def _envelopes(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each step, the highest value so far and the lowest from there on."""
    to_come = np.fmin.accumulate(series[:, ::-1], axis=1)[:, ::-1]
    return np.fmax.accumulate(series, axis=1), to_come


def _always_zero(series: np.ndarray, period: int) -> np.ndarray:
    """Flag each series' steps of the period that had nothing but zeros."""
    cycles = folded(series, series.ndim - 1, period)
    n_seen, n_zeros = (~np.isnan(cycles)).sum(axis=-2), (cycles == 0).sum(axis=-2)
    share = n_zeros.sum(-1, keepdims=True) / n_seen.sum(-1, keepdims=True).clip(1)
    unlikely = (n_seen >= _FEWEST_ZEROS) & (share**n_seen < _BY_CHANCE)
    return (n_zeros == n_seen) & unlikely
