"""Patterns that a series has always kept: running one way, or being zero at night."""

import numpy as np

from ..gappy_arrays import or_else
from .layout import Layout, folded

_FEWEST_STEPS = 20  # all one way, which chance would hardly give
# Zeros at one time of day are a pattern if they are this many, and this unlikely.
_FEWEST_ZEROS, _BY_CHANCE = 5, 0.05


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
