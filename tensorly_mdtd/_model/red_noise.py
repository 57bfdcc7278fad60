"""Tell the rhythms of a series from what a wandering one shows by chance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

FINER = 32  # steps of the spectrum for each cycle along the series
_FALSE_ALARMS = 0.005  # the chance that noise shows a rhythm at any frequency
_NEIGHBOURS = 16  # the frequencies whose mean power is a line's background


def sinusoids(length: int, frequencies: Sequence[float]) -> np.ndarray:
    """A constant, and then a cosine and a sine for each frequency, in columns."""
    angles = 2 * np.pi * np.outer(np.arange(length), frequencies)
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(length, -1)
    return np.column_stack([np.ones(length), waves])


def residual(series: np.ndarray, design: np.ndarray) -> np.ndarray:
    """What least squares on the columns of ``design`` leaves."""
    return series - design @ np.linalg.lstsq(design, series, 1e-9)[0]


def power_at(series: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """The periodogram, at any frequencies."""
    size = FINER * len(series)
    heights = np.abs(np.fft.rfft(series - series.mean(), size))
    return heights[np.round(frequencies * size).astype(int)] ** 2 / len(series)


class Background(NamedTuple):
    """What a fit left of the noise in a series."""

    frequencies: np.ndarray  # the only ones that its atoms could follow
    hidden: float  # the variance per coefficient that thresholds may have removed

    def standing_out(
        self, series: np.ndarray, rhythms: Sequence[Sequence[float]]
    ) -> dict[int, np.ndarray]:
        """Find the rhythms, each given by its frequencies, that noise does not explain.

        They come strongest first. The weakest joins the noise, until all are
        significant. Each is returned with the p-values of its frequencies.
        """
        # Too many sinusoids would fit the noise itself, and leave none to compare with.
        totals = np.cumsum([len(rhythm) for rhythm in rhythms])
        kept = [
            i for i, total in enumerate(totals) if i == 0 or 8 * total <= len(series)
        ]
        while kept:
            lines = [line for index in kept for line in rhythms[index]]
            ends = np.cumsum([len(rhythms[index]) for index in kept])
            chances = np.split(self._chances(series, lines), ends[:-1])
            least = [some.min() for some in chances]
            if max(least) < _FALSE_ALARMS / (len(series) / 2):
                return dict(zip(kept, chances, strict=True))
            del kept[int(np.argmax(least))]
        return {}

    def _chances(self, series: np.ndarray, lines: Sequence[float]) -> np.ndarray:
        """The F test of each line against the frequencies nearby.

        Differencing by the noise's lag-one correlation first levels its spectrum.
        """
        length, design = len(series), sinusoids(len(series), lines)
        noise = residual(series, design)
        memory = noise[1:] @ noise[:-1] / (noise @ noise or 1)
        series, design = (part[1:] - memory * part[:-1] for part in (series, design))
        noise = residual(series, design)
        grid = np.unique(np.round(self.frequencies * length)) / length
        grid = grid[(grid > 0) & (grid <= 0.5)]
        # The fit has emptied the frequencies at the lines.
        free = np.abs(grid[:, None] - lines).min(axis=1) > 0.5 / length
        grid = grid[free] if free.any() else np.arange(1, length // 2 + 1) / length
        power, chances = power_at(noise, grid), []
        for index, frequency in enumerate(lines):
            without = residual(
                series, np.delete(design, [2 * index + 1, 2 * index + 2], 1)
            )
            near = np.argsort(np.abs(grid - frequency))[:_NEIGHBOURS]
            gain = abs(1 - memory * np.exp(2j * np.pi * frequency)) ** 2
            level = power[near].mean() + self.hidden * gain + 1e-24 * series.var()
            ratio = max(without @ without - noise @ noise, 0) / (2 * level or 1)
            chances.append(scipy.special.fdtrc(2, 2 * len(near), ratio))
        return np.array(chances)
