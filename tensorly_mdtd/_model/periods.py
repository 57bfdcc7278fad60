"""The periods of a factor's columns: their spectral lines, tested and grouped."""

from typing import NamedTuple

import numpy as np

from ..dictionaries import Dictionary
from .red_noise import FINER, RedNoise, gain, periodogram

_FALSE_ALARMS = 0.01  # the chance that noise shows a period at any frequency
_MIN_SHARE = 0.1  # of the strongest period's share
_MOST_LINES = 12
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
    atoms: Dictionary, factor: np.ndarray, floors: np.ndarray, order: np.ndarray
) -> list[list[Rhythm]]:
    """List each column's periods, strongest first, with the rows in this ``order``.

    ``floors`` is the power of the noise that the fit may have removed from each.
    """
    periodic = np.isfinite(atoms.periods) & (atoms.periods >= 2)
    periods = np.unique(atoms.periods[periodic & np.isnan(atoms.positions)])
    if not periods.size or len(factor) < 4:
        return [[] for _ in floors]
    # A pattern with a whole period has lines at the multiples of its frequency.
    wholes = periods[(periods % 1 == 0) & (2 * periods <= len(factor))].astype(int)
    period_at = {k / q: float(q) for q in wholes[::-1] for k in range(1, q // 2 + 1)}
    null = RedNoise.within(atoms, order, np.array([*period_at]))
    # Ramanujan atoms have exact periods. Others sample the frequencies on a grid.
    exact = None if np.any(periods % 1) else period_at
    return [
        _periods(column, null, floor, exact)
        for column, floor in zip(factor[order].T, floors, strict=True)
    ]


def _periods(
    column: np.ndarray, null: RedNoise, floor: float, exact: dict[float, float] | None
) -> list[Rhythm]:
    """Drop the weakest line, or period with its harmonics, until all stand out."""
    if column.var() <= 1e-12 * np.mean(column**2):
        return []
    length, column = len(column), column - column.mean()
    lines = _candidate_lines(column, null, exact)
    # A search among all frequencies has about three tries for each cycle.
    n_trials = len(exact) if exact else 3 * len(null.frequencies)
    while lines.size:
        fit = null.regress(column, lines)
        p_values = null.p_values(fit, lines, floor + 1e-12 * column.var())
        if p_values.max() > _BY_CHANCE:
            lines = np.delete(lines, p_values.argmax())
            continue
        periods = np.array([exact[f] if exact else 1 / f for f in lines])
        families = _families(periods, fit.shares, 0 if exact else 1 / length)
        weakest = max(families.values(), key=lambda own: p_values[own].min())
        if p_values[weakest].min() < _FALSE_ALARMS / n_trials:
            break
        lines = lines[~weakest]
    else:
        return []
    rhythms = []
    for period, own in families.items():
        if not exact:
            period = _fitted_period(column, null, period, lines, own)
        if 2 * period <= length + 1e-6:
            rhythms.append(Rhythm(period, min(float(fit.shares[own].sum()), 1.0)))
    return [r for r in rhythms if r.share >= _MIN_SHARE * rhythms[0].share > 0]


def _candidate_lines(
    column: np.ndarray, null: RedNoise, exact: dict[float, float] | None
) -> np.ndarray:
    """Take the highest peaks of the periodogram, each beside those before it."""
    length, lines, step = len(column), np.zeros(0), 1 / (FINER * len(column))
    # Whatever does not come round twice is a trend.
    grid = np.arange(round(1.9 * FINER), FINER * length // 2 + 1) * step
    free = grid if exact is None else np.array([*exact])
    for turn in range(min(_MOST_LINES, len(null.frequencies) // 2)):
        fit, around = null.regress(column, lines), np.add.outer([-step, 0, step], free)
        below, power, above = periodogram(fit.residual, around)
        if exact is None:
            power *= power >= np.maximum(below, above)
        if not power.any():
            break
        # In every other turn, prewhitening shows the peaks that slow noise would hide.
        best = free[np.argmax(power * gain(free, fit.memory * (turn % 2)))]
        lines = np.append(lines, best)
        free = free[np.abs(free - best) * length > (0.5 if exact else 1.5)]
    return lines


def _families(
    periods: np.ndarray, shares: np.ndarray, resolution: float
) -> dict[float, np.ndarray]:
    """Credit a period with its halves, thirds and so on, which give it its shape.

    Each flags its lines, and the strongest comes first.
    """
    bases = np.array([_rounded(period, resolution) for period in periods.tolist()])
    same = periods == periods[:, None]
    totals = same @ shares
    family = _are_harmonics(periods, bases[:, None], resolution)
    family = same | (family & (totals <= _MAX_HARMONIC_RATIO * totals[:, None]))
    families, free = {}, np.ones(len(periods), bool)
    # A line may be a harmonic of two periods; the one that explains more gets it.
    while free.any():
        best = np.where(free, (family & free) @ shares, -np.inf).argmax()
        families[float(periods[best])] = family[best] & free
        free = free & ~family[best]
    return families


def _fitted_period(
    column: np.ndarray, null: RedNoise, guess: float, lines: np.ndarray, own: np.ndarray
) -> float:
    """Fit a period's ``own`` lines beside the others, at periods near a guess."""
    if (best := (length := len(column)) / guess) > _MANY_CYCLES:
        return _rounded(guess, 1 / length)

    def unexplained(cycles: float) -> float:
        moved = np.round(lines * guess) * cycles / length
        return null.regress(column, np.where(own, moved, lines)).residual.var()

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
