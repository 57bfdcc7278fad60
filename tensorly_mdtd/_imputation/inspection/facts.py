"""What is plainly true of a series: that it only rises, or is always zero at night."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..gappy_arrays import or_else
from .layout import Layout, folded

_FEWEST_STEPS = 20  # all one way, which chance would hardly give
# Zeros at one time of day are a rule if they are this many, and this unlikely.
_FEWEST_ZEROS, _BY_CHANCE = 5, 0.05


@dataclass(frozen=True)
class Facts:
    """Of each series of an array: its fibres along ``time``, in row-major order."""

    time: int
    shape: tuple[int, ...]  # of the other modes
    signs: np.ndarray  # 1 if it only rises, -1 if it only falls, else 0
    rising: np.ndarray  # the series that do either, times their signs
    zeros: np.ndarray  # by series and step of the period, whether it is always zero

    @classmethod
    def of(cls, values: np.ndarray, layout: Layout) -> Self | None:
        """Look at an array on the layout's grid. None if nothing is plainly true."""
        if (
            time := layout.time
            if layout.time is not None
            else next(iter(layout.ordered), None)
        ) is None:
            return None
        moved = np.moveaxis(values, time, -1)
        series = moved.reshape(-1, moved.shape[-1])
        signs = 1 * _only_rises(series) - _only_rises(-series)
        zeros = np.zeros((len(series), 1), bool)
        if (
            layout.periods
            and (series == 0).any()
            and layout.periods[0] <= series.shape[1]
        ):
            cycles = folded(series, 1, layout.periods[0])
            n_seen, n_zeros = (~np.isnan(cycles)).sum(axis=1), (cycles == 0).sum(axis=1)
            share = n_zeros.sum(1, keepdims=True) / np.maximum(
                n_seen.sum(1, keepdims=True), 1
            )
            zeros = (
                (n_zeros == n_seen)
                & (n_seen >= _FEWEST_ZEROS)
                & (share**n_seen < _BY_CHANCE)
            )
        if not (signs.any() or zeros.any()):
            return None
        rising = series[signs != 0] * signs[signs != 0, None]
        return cls(time, moved.shape[:-1], signs, rising, zeros)

    def bounds(self, coords: np.ndarray) -> np.ndarray:
        """The lowest and the highest value that each missing cell can have."""
        ends = np.repeat([[-np.inf], [np.inf]], coords.shape[1], axis=1)
        steady, cells, signs, is_zero = self._find(coords)
        before, after = (part[cells] for part in _envelopes(self.rising))
        ends[:, steady] = np.sort(
            signs * [or_else(before, -np.inf), or_else(after, np.inf)], axis=0
        )
        ends[:, is_zero] = 0
        return ends

    def kept_by(self, values: np.ndarray, coords: np.ndarray) -> np.ndarray:
        """Values of missing cells, moved no further than the facts demand."""
        values = values.clip(*self.bounds(coords))
        steady, cells, signs, _ = self._find(coords)
        filled = self.rising.copy()
        filled[cells] = signs * values[steady]
        values[steady] = signs * np.mean(_envelopes(filled), axis=0)[cells]
        return values

    def _find(
        self, coords: np.ndarray
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...], np.ndarray, np.ndarray]:
        """The cells in one-way series, their places and signs there, and the zeros."""
        steps = coords[self.time]
        series = np.ravel_multi_index(
            tuple(np.delete(coords, self.time, 0)), self.shape
        )
        steady = self.signs[series] != 0
        cells = (np.cumsum(self.signs != 0) - 1)[series[steady]], steps[steady]
        is_zero = self.zeros[series, steps % self.zeros.shape[1]]
        return steady, cells, self.signs[series[steady]], is_zero


def _only_rises(series: np.ndarray) -> np.ndarray:
    highest = np.fmax.accumulate(series, axis=1)
    n_rises = (highest[:, 1:] > highest[:, :-1]).sum(axis=1)
    return (n_rises >= _FEWEST_STEPS) & ~(series < highest).any(axis=1)


def _envelopes(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each step, the highest value so far and the lowest from there on."""
    return np.fmax.accumulate(series, 1), np.fmin.accumulate(series[:, ::-1], 1)[
        :, ::-1
    ]
