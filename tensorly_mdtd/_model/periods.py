"""The rhythms in a factor column, read from its code."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..dictionaries import Dictionary
from ..dictionaries._dictionary import operator_of
from .red_noise import FINER, Background, power_at, residual, sinusoids

_MIN_SHARE = 0.1
# Up to the sixth, so that hourly data keeps its day (24) apart from its week (168).
_MAX_HARMONIC = 6
# A faint long period does not explain a harmonic more than this much stronger.
_MAX_HARMONIC_RATIO = 4
# With more cycles than this, a peak of the spectrum needs no closer fit.
_MANY_CYCLES = 50
_NO_WORSE = 1.1  # the multiple of the best residual that whole cycles may leave
_BY_CHANCE = 0.02  # the p-value from which a line is noise


class Rhythm(NamedTuple):
    """A period, in steps, and its share of a factor's variation about its mean."""

    period: float
    share: float


def dominant_periods(
    atoms: Dictionary, code: np.ndarray, threshold: float, order: np.ndarray | None
) -> list[Rhythm]:
    """List the rhythms of ``atoms @ code``, strongest first.

    Coefficients of unit-norm atoms below ``threshold`` were set to zero by the fit.
    The atoms run along the rows in this ``order``, if not as they stand.
    """
    length = atoms.shape[0]
    periodic = np.isfinite(atoms.periods) & (atoms.periods >= 2)
    periodic &= np.isnan(atoms.positions)
    if not code[periodic].any():
        return []
    column = operator_of(atoms).synthesise(code[:, None])[:, 0]
    lines = _spectrum(atoms, code, column, periodic & (code != 0))
    column = column if order is None else column[order]
    # Ramanujan atoms have exact periods. Others sample the frequencies on a grid,
    # and spread a rhythm that falls between two of them over its neighbours.
    resolution = 1 / length if np.any(atoms.periods[periodic] % 1) else 0.0
    if resolution:
        lines = _merge_neighbours(lines, column)
    # Whatever does not come round twice is a trend.
    lines = [
        line for line in lines if line.period <= length / (2 - 0.1 * bool(resolution))
    ]
    periods = atoms.periods[periodic]
    background = Background(
        1 / periods if resolution else _held(periods), threshold**2 / 4
    )
    while True:
        families = _merge_harmonics(lines, resolution)
        frequencies = [
            [1 / p for p in own] if resolution else _strongest(_held(own), column)
            for _, own in families
        ]
        kept = background.standing_out(column, frequencies)
        # A bump in the noise must not take the credit for a rhythm twice as fast.
        false = [
            families[index][0].period
            for index, chances in kept.items()
            if resolution and chances[np.argmin(frequencies[index])] > _BY_CHANCE
        ]
        if not false:
            break
        lines = [line for line in lines if line.period not in false]
    rhythms = []
    for index in kept:
        period, share = families[index][0]
        if resolution:
            others = [f for other in kept if other != index for f in frequencies[other]]
            period = _fitted_period(column, period, frequencies[index], others)
        rhythms.append(Rhythm(period, share))
    return [rhythm for rhythm in rhythms if 2 * rhythm.period <= length + 1e-6]


def _spectrum(
    atoms: Dictionary, code: np.ndarray, column: np.ndarray, used: np.ndarray
) -> list[Rhythm]:
    """Share the variation among the periods of the atoms in use.

    An atom's share is its covariance with the whole column. Unlike squared codes,
    these add up to one even if atoms overlap, cancel or differ in norm.
    """
    centred = column - column.mean()
    variation = centred @ centred
    if variation <= 1e-12 * (column @ column):
        return []
    overlaps = operator_of(atoms).correlate(centred[:, None])[:, 0]
    periods, groups = np.unique(atoms.periods[used], return_inverse=True)
    shares = np.bincount(groups, (code * overlaps)[used] / variation)
    return list(map(Rhythm, periods.tolist(), shares.tolist()))


def _merge_neighbours(lines: list[Rhythm], column: np.ndarray) -> list[Rhythm]:
    """Gather the lines around each peak, and find its top in a finer spectrum."""
    periods, shares = np.array(lines).reshape(-1, 2).T
    cycles, free, peaks = len(column) / periods, np.ones(len(lines), dtype=bool), []
    heights = np.abs(np.fft.rfft(column - column.mean(), FINER * len(column)))
    for peak in np.argsort(-shares):
        if not free[peak] or shares[peak] < 1e-3:
            continue
        near = free & (np.abs(cycles - cycles[peak]) < 1.75)
        free &= ~near
        lowest = min(max(round((cycles[peak] - 0.6) * FINER), 1), len(heights) - 1)
        top = lowest + np.argmax(heights[lowest : lowest + round(1.2 * FINER)])
        peaks.append(
            Rhythm(FINER * len(column) / float(top), float(shares[near].sum()))
        )
    return peaks


def _merge_harmonics(
    lines: list[Rhythm], resolution: float
) -> list[tuple[Rhythm, list[float]]]:
    """Credit a period with its halves, thirds and so on, which give it its shape.

    Each comes with the periods of its lines.
    """
    periods, shares = np.array(lines).reshape(-1, 2).T
    bases = np.array([_rounded(period, resolution) for period in periods.tolist()])
    family = _are_harmonics(periods, bases[:, None], resolution)
    family &= shares <= _MAX_HARMONIC_RATIO * shares[:, None]
    np.fill_diagonal(family, True)
    rhythms = []
    # A line may be a harmonic of two periods; the one that explains more gets it.
    while np.any((totals := family @ shares) >= _MIN_SHARE):
        best = totals.argmax()
        rhythm = Rhythm(float(periods[best]), min(float(totals[best]), 1.0))
        rhythms.append((rhythm, periods[family[best]].tolist()))
        free = ~family[best]
        family &= free & free[:, None]
    return rhythms


def _held(periods: ArrayLike) -> np.ndarray:
    """The frequencies that patterns with these whole periods can hold."""
    wholes = np.unique(periods).astype(int)
    return np.unique([k / p for p in wholes for k in range(1, p // 2 + 1)])


def _strongest(held: np.ndarray, column: np.ndarray) -> list[float]:
    """The few of these frequencies that carry the most of a column."""
    power = power_at(column, held)
    main = np.argsort(-power)[:_MAX_HARMONIC]
    return held[main[power[main] >= power.max() / 4]].tolist()


def _fitted_period(
    column: np.ndarray, period: float, own: list[float], others: list[float]
) -> float:
    """Fit a rhythm's sinusoids beside the others', at periods near a first guess."""
    length, orders = len(column), np.unique(np.round(np.array(own) * period))
    if length / period > _MANY_CYCLES:
        return _rounded(period, 1 / length)

    def unexplained(cycles: float) -> float:
        design = sinusoids(length, [*(orders * cycles / length), *others])
        return float(np.sum(residual(column, design) ** 2))

    best = length / period
    for reach in (0.3, 0.06, 0.012):
        best = min(best + reach * np.linspace(-1, 1, 7), key=unexplained)
    # Records often hold whole cycles, which win unless they fit clearly worse.
    whole = max(round(best), 1)
    if length % whole == 0 and unexplained(whole) <= _NO_WORSE * unexplained(best):
        return length / whole
    return _rounded(length / best, 1 / length)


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
