"""The periods of a factor's columns: spectral peaks, tested against a red-noise null.

A factor is about the projection of a series on its atoms' span. That keeps the
periodogram at the frequencies whose sinusoids lie in the span, and only there. So each
line is compared with the nearest of those, whatever the dictionary.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import softmax

from .._solver.coding import analyse_dictionary
from ..dictionaries import Dictionary

OVERSAMPLING = 16  # the periodogram's zero padding, as a multiple of the length
_FALSE_ALARMS = 0.01  # the chance that noise shows a period at any frequency
_MAX_P_VALUE = 0.02  # above which backward elimination drops a single line
_MIN_SHARE = 0.1  # of the strongest period's share
_MAX_LINES = 12  # two periods with all their harmonics
# Up to the sixth, so that hourly data keeps its day (24) apart from its week (168).
_MAX_HARMONIC = 6
# A faint long period does not explain a harmonic more than this much stronger.
# With no limit, simulated series showed twice as many wrong periods.
_MAX_HARMONIC_RATIO = 4
# With more cycles than this, a peak needs no least-squares fit, which is slow.
_MANY_CYCLES = 50
_WHOLE_CYCLES = 1.1  # the multiple of the best residual that whole cycles may leave
# The ordinates that estimate the noise at a line, and the fewest that will do.
_NEIGHBOURS, _MIN_ORDINATES = 24, 4
# A frequency is in the span if this many random probes lose less than this there.
_N_PROBES, _MAX_LOSS = 4, 0.05
# The null spectra: white noise passed through an AR(1) filter, up to three times.
# One pass alone doubled the false alarms on simulated series.
_NULL_PHIS = np.tile([0, 0.3, 0.5, 0.7, 0.8, 0.9, 1], 3)[:, None]
_NULL_PASSES = np.repeat([1, 2, 3], 7)[:, None]


def periodogram(series: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """The power at any frequencies, to within ``1 / OVERSAMPLING`` of a cycle."""
    size = OVERSAMPLING * len(series)
    steps = np.round(np.minimum(frequencies, 1 - frequencies) * size).astype(int)
    return np.abs(np.fft.rfft(series - series.mean(), size)[steps]) ** 2 / len(series)


def gain(frequencies: float | np.ndarray, phi: float | np.ndarray) -> np.ndarray:
    """The power gain of the prewhitening filter ``x[t] - phi * x[t - 1]``."""
    return 1 + phi**2 - 2 * phi * np.cos(2 * np.pi * frequencies)


class Regression(NamedTuple):
    """A series as a trend, spectral lines and noise."""

    shares: np.ndarray  # of the variance, for each line
    power: np.ndarray  # of each line, beyond what the others explain
    residual: np.ndarray
    phi: float  # the residual's AR(1) coefficient
    innovations: np.ndarray  # the residual, prewhitened


class RedNoise(NamedTuple):
    """The null hypothesis, at the frequencies that a dictionary spans."""

    frequencies: np.ndarray
    trend: np.ndarray

    @classmethod
    def within(cls, atoms: Dictionary, order: np.ndarray, extra: np.ndarray) -> Self:
        """Find which Fourier frequencies, or ``extra`` ones, the span holds."""
        length, coding = len(order), analyse_dictionary(atoms).coding
        trend = np.vander(np.linspace(-1, 1, length), 2)
        # Noise that is projected on the span loses nothing at those frequencies.
        probes = np.random.default_rng(0).standard_normal((length, _N_PROBES))
        given = np.hstack([probes, trend])
        kept = coding.atoms.matmat(coding.encode(given[np.argsort(order)]))[order]
        grid = np.arange(1, length // 2 + 1) / length
        both = np.append(grid, extra)
        lost = [periodogram(probe, both) for probe in (given - kept).T[:_N_PROBES]]
        spanned = both[np.mean(lost, axis=0) < _MAX_LOSS]
        # Frequencies within a cycle of each other tell the same.
        spanned = spanned[np.unique(np.round(spanned * length), return_index=True)[1]]
        if len(spanned) < _MIN_ORDINATES:  # only the fit's noise is left to judge by
            return cls(grid, trend)
        return cls(spanned, np.column_stack([kept[:, -2], trend[:, -1]]))

    def regress(self, series: np.ndarray, lines: np.ndarray) -> Regression:
        """Fit the trend and the lines to a centred series (Cochrane-Orcutt)."""
        phasors = np.exp(2j * np.pi * np.outer(np.arange(len(series)), lines))
        design = np.hstack([phasors.view(float), self.trend])  # cosine, sine, ...
        noise = series - design @ np.linalg.lstsq(design, series, 1e-9)[0]
        phi = np.clip(noise[1:] @ noise[:-1] / (noise @ noise or 1), 0, 0.99)
        target, whitened = (part[1:] - phi * part[:-1] for part in (series, design))
        covariance = np.linalg.pinv(whitened.T @ whitened, 1e-12, hermitian=True)
        beta = covariance @ (whitened.T @ target)
        pairs = np.arange(2 * len(lines)).reshape(-1, 2)
        precisions = np.linalg.pinv(covariance[pairs[..., None], pairs[:, None]], 1e-9)
        power = np.einsum("li,lij,lj->l", beta[pairs], precisions, beta[pairs])
        # Unlike squared amplitudes, covariances add up even where lines overlap.
        shares = beta * (series @ design) / (series @ series)
        power /= 2 * gain(lines, phi)
        innovations = np.append(target - whitened @ beta, 0)
        return Regression(shares[pairs].sum(axis=1), power, noise, phi, innovations)

    def p_values(self, fit: Regression, lines: np.ndarray, floor: float) -> np.ndarray:
        """F tests against the neighbours, averaged over the spectra that fit those.

        The noise has a power of at least ``floor``, though a fit may have removed it.
        """
        # The regression has emptied the frequencies at the lines.
        apart = np.abs(self.frequencies[:, None] - lines).min(axis=1) * len(self.trend)
        frequencies, p_values = self.frequencies[apart > 0.5], []
        noise = periodogram(fit.innovations, frequencies)
        noise = noise / gain(frequencies, fit.phi) + floor
        for line, power in zip(lines, fit.power, strict=True):
            near = np.argsort(np.abs(frequencies - line))[:_NEIGHBOURS]
            gains = gain(frequencies[near], _NULL_PHIS) / gain(line, _NULL_PHIS)
            gains = gains**_NULL_PASSES
            totals = gains @ noise[near]
            # Whittle's likelihood, with the level of the spectrum integrated out.
            evidence = np.log(gains).sum(axis=1) - len(near) * np.log(totals)
            p_values.append(softmax(evidence) @ (1 + power / totals) ** -len(near))
        return np.array(p_values)


class Periodicity(NamedTuple):
    """A period, in steps, and its share of a factor's variance."""

    period: float
    share: float


def dominant_periods(
    atoms: Dictionary, factor: np.ndarray, floors: np.ndarray, order: np.ndarray
) -> list[list[Periodicity]]:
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
        _significant_periods(column, null, floor, exact)
        for column, floor in zip(factor[order].T, floors, strict=True)
    ]


def _significant_periods(
    column: np.ndarray, null: RedNoise, floor: float, exact: dict[float, float] | None
) -> list[Periodicity]:
    """Drop the weakest line, or group of harmonics, until all are significant."""
    if column.var() <= 1e-12 * np.mean(column**2):
        return []
    length, column = len(column), column - column.mean()
    lines = _candidate_lines(column, null, exact)
    # A search among all frequencies has about three tries for each cycle.
    n_trials = len(exact) if exact else 3 * len(null.frequencies)
    while lines.size:
        fit = null.regress(column, lines)
        p_values = null.p_values(fit, lines, floor + 1e-12 * column.var())
        if p_values.max() > _MAX_P_VALUE:
            lines = np.delete(lines, p_values.argmax())
            continue
        periods = np.array([exact[f] if exact else 1 / f for f in lines])
        groups = _group_harmonics(periods, fit.shares, 0 if exact else 1 / length)
        weakest = max(groups.values(), key=lambda group: p_values[group].min())
        if p_values[weakest].min() < _FALSE_ALARMS / n_trials:
            break
        lines = lines[~weakest]
    else:
        return []
    found = []
    for period, group in groups.items():
        if not exact:
            period = _refine_period(column, null, period, lines, group)
        if 2 * period <= length + 1e-6:
            found.append(Periodicity(period, min(float(fit.shares[group].sum()), 1.0)))
    return [each for each in found if each.share >= _MIN_SHARE * found[0].share > 0]


def _candidate_lines(
    column: np.ndarray, null: RedNoise, exact: dict[float, float] | None
) -> np.ndarray:
    """Take the highest peaks of the periodogram, each beside those before it."""
    length, lines, step = len(column), np.zeros(0), 1 / (OVERSAMPLING * len(column))
    # Whatever does not come round twice is a trend.
    grid = np.arange(round(1.9 * OVERSAMPLING), OVERSAMPLING * length // 2 + 1) * step
    free = grid if exact is None else np.array([*exact])
    for turn in range(min(_MAX_LINES, len(null.frequencies) // 2)):
        fit, around = null.regress(column, lines), np.add.outer([-step, 0, step], free)
        below, power, above = periodogram(fit.residual, around)
        if exact is None:
            power *= power >= np.maximum(below, above)
        if not power.any():
            break
        # In every other turn, prewhitening shows the peaks that slow noise would hide.
        best = free[np.argmax(power * gain(free, fit.phi * (turn % 2)))]
        lines = np.append(lines, best)
        free = free[np.abs(free - best) * length > (0.5 if exact else 1.5)]
    return lines


def _group_harmonics(
    periods: np.ndarray, shares: np.ndarray, resolution: float
) -> dict[float, np.ndarray]:
    """Credit a period with its halves, thirds and so on, which give it its shape.

    Each period maps to a mask of its lines, and the strongest comes first.
    """
    bases = np.array([_round_period(period, resolution) for period in periods.tolist()])
    same = periods == periods[:, None]
    totals = same @ shares
    group = _are_harmonics(periods, bases[:, None], resolution)
    group = same | (group & (totals <= _MAX_HARMONIC_RATIO * totals[:, None]))
    groups, free = {}, np.ones(len(periods), bool)
    # A line may be a harmonic of two periods; the one that explains more gets it.
    while free.any():
        best = np.where(free, (group & free) @ shares, -np.inf).argmax()
        groups[float(periods[best])] = group[best] & free
        free = free & ~group[best]
    return groups


def _refine_period(
    column: np.ndarray,
    null: RedNoise,
    guess: float,
    lines: np.ndarray,
    group: np.ndarray,
) -> float:
    """Refine a period by least squares, moving only the lines in its ``group``."""
    if (best := (length := len(column)) / guess) > _MANY_CYCLES:
        return _round_period(guess, 1 / length)

    def misfit(cycles: float) -> float:
        moved = np.round(lines * guess) * cycles / length
        return null.regress(column, np.where(group, moved, lines)).residual.var()

    for reach in (0.3, 0.06, 0.012):
        best = min(best + reach * np.linspace(-1, 1, 7), key=misfit)
    # Records often hold whole cycles, which win unless they fit clearly worse.
    whole = max(round(best), 1)
    if length % whole == 0 and misfit(whole) <= _WHOLE_CYCLES * misfit(best):
        return length / whole
    return _round_period(length / best, 1 / length)


def _round_period(period: float, resolution: float) -> float:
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
    # A period whose amplitude drifts has lines slightly off its exact harmonics.
    slack = np.clip(0.01 / periods, 0.5 * resolution, 1.5 * resolution) + 1e-12
    return plausible & (np.abs(1 / periods - orders / bases) <= slack)
