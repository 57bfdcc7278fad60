"""Test spectral lines against a null of a trend and red noise.

A factor is about the projection of a series on its atoms' span. That keeps the
periodogram at the frequencies whose sinusoids lie in the span, and only there. So each
line is compared with the nearest of those, whatever the dictionary.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import softmax

from .._solver.analysis import analyse
from ..dictionaries import Dictionary

FINER = 16  # steps of the periodogram for each cycle along the series
_NEIGHBOURS, _FEWEST_ORDINATES = 24, 4
_N_PROBES, _MOST_LOST = 4, 0.05
# The null spectra: white noise passed through an AR(1) filter, up to three times.
_MEMORIES = np.tile([0, 0.3, 0.5, 0.7, 0.8, 0.9, 1], 3)[:, None]
_PASSES = np.repeat([1, 2, 3], 7)[:, None]


def periodogram(series: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """The power at any frequencies, to within ``1 / FINER`` of a cycle."""
    size = FINER * len(series)
    steps = np.round(np.minimum(frequencies, 1 - frequencies) * size).astype(int)
    return np.abs(np.fft.rfft(series - series.mean(), size)[steps]) ** 2 / len(series)


def gain(frequencies: float | np.ndarray, memory: float | np.ndarray) -> np.ndarray:
    """What ``x[t] - memory * x[t - 1]`` multiplies the power by."""
    return 1 + memory**2 - 2 * memory * np.cos(2 * np.pi * frequencies)


class Regression(NamedTuple):
    """A series as a trend, spectral lines and noise."""

    shares: np.ndarray  # of the variation, for each line
    power: np.ndarray  # of each line, beyond what the others explain
    residual: np.ndarray
    memory: float  # the residual's lag-one correlation
    innovations: np.ndarray  # the residual, prewhitened


class RedNoise(NamedTuple):
    """What a dictionary's span can show of the null."""

    frequencies: np.ndarray
    trend: np.ndarray

    @classmethod
    def within(cls, atoms: Dictionary, order: np.ndarray, extra: np.ndarray) -> Self:
        """Find which Fourier frequencies, or ``extra`` ones, the span holds."""
        length, coding = len(order), analyse(atoms).coding
        trend = np.vander(np.linspace(-1, 1, length), 2)
        # Noise that is projected on the span loses nothing at those frequencies.
        probes = np.random.default_rng(0).standard_normal((length, _N_PROBES))
        given = np.hstack([probes, trend])
        kept = coding.atoms.synthesise(coding.encode(given[np.argsort(order)]))[order]
        grid = np.arange(1, length // 2 + 1) / length
        both = np.append(grid, extra)
        lost = [periodogram(probe, both) for probe in (given - kept).T[:_N_PROBES]]
        held = both[np.mean(lost, axis=0) < _MOST_LOST]
        # Frequencies within a cycle of each other tell the same.
        held = held[np.unique(np.round(held * length), return_index=True)[1]]
        if len(held) < _FEWEST_ORDINATES:  # only the fit's noise is left to judge by
            return cls(grid, trend)
        return cls(held, np.column_stack([kept[:, -2], trend[:, -1]]))

    def regress(self, series: np.ndarray, lines: np.ndarray) -> Regression:
        """Fit the trend and the lines to a centred series (Cochrane-Orcutt)."""
        phasors = np.exp(2j * np.pi * np.outer(np.arange(len(series)), lines))
        design = np.hstack([phasors.view(float), self.trend])  # cosine, sine, ...
        noise = series - design @ np.linalg.lstsq(design, series, 1e-9)[0]
        memory = np.clip(noise[1:] @ noise[:-1] / (noise @ noise or 1), 0, 0.99)
        target, whitened = (part[1:] - memory * part[:-1] for part in (series, design))
        covariance = np.linalg.pinv(whitened.T @ whitened, 1e-12, hermitian=True)
        amounts = covariance @ (whitened.T @ target)
        pairs = np.arange(2 * len(lines)).reshape(-1, 2)
        precisions = np.linalg.pinv(covariance[pairs[..., None], pairs[:, None]], 1e-9)
        power = np.einsum("li,lij,lj->l", amounts[pairs], precisions, amounts[pairs])
        # Unlike squared amplitudes, covariances add up even where lines overlap.
        shares = amounts * (series @ design) / (series @ series)
        power /= 2 * gain(lines, memory)
        innovations = np.append(target - whitened @ amounts, 0)
        return Regression(shares[pairs].sum(axis=1), power, noise, memory, innovations)

    def p_values(self, fit: Regression, lines: np.ndarray, floor: float) -> np.ndarray:
        """F tests against the neighbours, averaged over the spectra that fit those.

        The noise has a power of at least ``floor``, though a fit may have removed it.
        """
        # The regression has emptied the frequencies at the lines.
        apart = np.abs(self.frequencies[:, None] - lines).min(axis=1) * len(self.trend)
        frequencies, p_values = self.frequencies[apart > 0.5], []
        noise = periodogram(fit.innovations, frequencies)
        noise = noise / gain(frequencies, fit.memory) + floor
        for line, power in zip(lines, fit.power, strict=True):
            near = np.argsort(np.abs(frequencies - line))[:_NEIGHBOURS]
            gains = gain(frequencies[near], _MEMORIES) / gain(line, _MEMORIES)
            totals = gains**_PASSES @ noise[near]
            # Whittle's likelihood, with the level of the spectrum integrated out.
            evidence = np.log(gains**_PASSES).sum(axis=1) - len(near) * np.log(totals)
            p_values.append(softmax(evidence) @ (1 + power / totals) ** -len(near))
        return np.array(p_values)
