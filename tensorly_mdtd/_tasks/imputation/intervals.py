"""Split-conformal intervals, wider where the held-out errors were larger."""

import math

import numpy as np

from ..validation.holdout import Holdout

_CELLS_PER_BIN, _MOST_BINS = 300, 12


class Calibration:
    """One set of errors per kind of gap; rare kinds share those of all the cells."""

    def __init__(self, holdout: Holdout, predicted: np.ndarray) -> None:
        columns = np.stack([predicted, holdout.values, holdout.weights])
        self._pooled = _Errors(*columns)
        self._by_kind = {
            kind: _Errors(*columns[:, holdout.kinds == kind])
            for kind in np.flatnonzero(np.bincount(holdout.kinds) >= _CELLS_PER_BIN)
        }

    def half_width(
        self, predicted: np.ndarray, kinds: np.ndarray, level: float
    ) -> np.ndarray:
        """How far from ``predicted`` the truth lies, with probability ``level``."""
        width = np.empty(len(predicted))
        for kind in np.unique(kinds):
            errors, cells = self._by_kind.get(kind, self._pooled), kinds == kind
            width[cells] = errors.quantile(level) * errors.usual(predicted[cells])
        return width


class _Errors:
    """Held-out errors, each divided by the usual error at its predicted value."""

    def __init__(
        self, predicted: np.ndarray, values: np.ndarray, weights: np.ndarray
    ) -> None:
        errors = np.abs(predicted - values)
        n_bins = min(max(len(errors) // _CELLS_PER_BIN, 1), _MOST_BINS)
        bins = np.array_split(np.argsort(predicted, kind="stable"), n_bins)
        self._centres = np.array([predicted[cells].mean() for cells in bins])
        usual = np.array([np.average(errors[c], weights=weights[c]) for c in bins])
        self._usual = np.maximum(usual, 1e-3 * usual.max() or 1)
        scores = errors / self.usual(predicted)
        order = np.argsort(scores)
        self._scores, self._shares = (
            scores[order],
            np.cumsum(weights[order]) / weights.sum(),
        )

    def usual(self, predicted: np.ndarray) -> np.ndarray:
        """The mean absolute error of cells predicted like these."""
        return np.interp(predicted, self._centres, self._usual)

    def quantile(self, level: float) -> float:
        """The multiple of the usual error that a new cell stays within."""
        count = len(self._scores)
        if (needed := level * (count + 1) / count) > 1:
            raise ValueError(
                f"Only {count} cells like these could be held out, and level={level} "
                f"needs {math.ceil(level / (1 - level))}. Lower the level."
            )
        place = min(int(np.searchsorted(self._shares, needed - 1e-12)), count - 1)
        return float(self._scores[place])
