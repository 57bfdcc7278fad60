"""The rhythms in a factor column, read from its code."""

from typing import NamedTuple

import numpy as np

from ..dictionaries import Dictionary
from ..dictionaries._dictionary import operator_of

_MIN_SHARE = 0.1
# Up to the sixth, so that hourly data keeps its day (24) apart from its week (168).
_MAX_HARMONIC = 6
# A faint long period does not explain a harmonic more than this much stronger.
_MAX_HARMONIC_RATIO = 4


class Rhythm(NamedTuple):
    """A period, in steps, and its share of a factor's variation about its mean."""

    period: float
    share: float


def dominant_periods(atoms: Dictionary, code: np.ndarray) -> list[Rhythm]:
    """List the rhythms of ``atoms @ code``, strongest first."""
    length = atoms.shape[0]
    periodic = np.isfinite(atoms.periods) & (atoms.periods > 0)
    periodic &= np.isnan(atoms.positions)
    lines = _spectrum(atoms, code, periodic)
    # Ramanujan atoms have exact periods. Others sample the frequencies on a grid,
    # and spread a rhythm that falls between two of them over its neighbours.
    resolution = 1 / length if np.any(atoms.periods[periodic] % 1) else 0.0
    if resolution:
        lines = _merge_neighbours(lines, resolution)
    # Whatever does not come round twice is a trend.
    lines = [line for line in lines if 2 * line.period <= length + 1e-6]
    return _merge_harmonics(lines, resolution)


def _spectrum(
    atoms: Dictionary, code: np.ndarray, periodic: np.ndarray
) -> list[Rhythm]:
    """Share the variation among the periods of the atoms in use.

    An atom's share is its covariance with the whole column. Unlike squared codes,
    these add up to one even if atoms overlap, cancel or differ in norm.
    """
    used = periodic & (code != 0)
    if not used.any():
        return []
    operator = operator_of(atoms)
    column = operator.synthesise(code[:, None])[:, 0]
    centred = column - column.mean()
    variation = centred @ centred
    if variation <= 1e-12 * (column @ column):
        return []
    shares = (code * operator.correlate(centred[:, None])[:, 0])[used] / variation
    periods, groups = np.unique(atoms.periods[used], return_inverse=True)
    return list(map(Rhythm, periods.tolist(), np.bincount(groups, shares).tolist()))


def _merge_neighbours(lines: list[Rhythm], resolution: float) -> list[Rhythm]:
    """Gather the lines around each peak, and estimate the period between them."""
    periods, shares = np.array(lines).reshape(-1, 2).T
    frequencies, free, peaks = 1 / periods, np.ones(len(lines), dtype=bool), []
    for peak in np.argsort(-shares):
        if not free[peak] or shares[peak] < 1e-3:
            continue
        near = free & (np.abs(frequencies - frequencies[peak]) < 1.75 * resolution)
        free &= ~near
        # A sinusoid's frequency is the mean of its two nearest, by amplitude.
        pair = np.flatnonzero(near)[np.argsort(-shares[near])[:2]]
        amplitudes = np.sqrt(np.maximum(shares[pair], 0))
        frequency = float(np.average(frequencies[pair], weights=amplitudes))
        peaks.append(Rhythm(1 / frequency, float(shares[near].sum())))
    return peaks


def _merge_harmonics(lines: list[Rhythm], resolution: float) -> list[Rhythm]:
    """Credit a period with its halves, thirds and so on, which give it its shape."""
    periods, shares = np.array(lines).reshape(-1, 2).T
    bases = np.array([_rounded(period, resolution) for period in periods.tolist()])
    family = _are_harmonics(periods, bases[:, None], resolution)
    family &= shares <= _MAX_HARMONIC_RATIO * shares[:, None]
    np.fill_diagonal(family, True)
    rhythms = []
    # A line may be a harmonic of two periods; the one that explains more gets it.
    while np.any((totals := family @ shares) >= _MIN_SHARE):
        best = totals.argmax()
        rhythms.append(Rhythm(float(bases[best]), min(float(totals[best]), 1.0)))
        free = ~family[best]
        family &= free & free[:, None]
    return rhythms


def _rounded(period: float, resolution: float) -> float:
    """Prefer a whole period where the mode is too short to tell the difference."""
    whole = max(1, round(period))
    return float(whole) if abs(1 / whole - 1 / period) < 0.45 * resolution else period


def _are_harmonics(
    periods: np.ndarray, bases: np.ndarray, resolution: float
) -> np.ndarray:
    """Whether ``1 / period`` is close to ``k / base`` for a small whole ``k > 1``."""
    orders = np.round(bases / periods)
    plausible = (orders >= 2) & (orders <= _MAX_HARMONIC)
    # On a grid of frequencies, the slowest divide nearly all the others.
    plausible &= (orders - 1) * bases * resolution <= 1.01
    # A rhythm whose strength drifts has lines slightly off its exact harmonics.
    slack = np.clip(0.01 / periods, 0.5 * resolution, 1.5 * resolution) + 1e-12
    return plausible & (np.abs(1 / periods - orders / bases) <= slack)
