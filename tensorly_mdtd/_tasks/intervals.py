"""Split-conformal intervals, wider where the held-out errors were larger."""

import math

import numpy as np

from .holdout import Holdout

_CELLS_PER_BIN, _MOST_BINS = 300, 12


class Calibration:
    """Held-out errors, each divided by the usual error at its predicted value."""

    def __init__(self, holdout: Holdout, predicted: np.ndarray) -> None:
        errors, weights = np.abs(predicted - holdout.values), holdout.weights
        n_bins = min(max(len(errors) // _CELLS_PER_BIN, 1), _MOST_BINS)
        bins = np.array_split(np.argsort(predicted, kind="stable"), n_bins)
        self._centres = np.array([predicted[cells].mean() for cells in bins])
        usual = np.array([np.average(errors[c], weights=weights[c]) for c in bins])
        self._usual = (
            np.maximum(usual, 1e-3 * usual.max()) if usual.any() else usual + 1
        )
        scores = errors / self._usual_error(predicted)
        order = np.argsort(scores)
        self._scores, self._shares = scores[order], np.cumsum(weights[order])

    def _usual_error(self, predicted: np.ndarray) -> np.ndarray:
        return np.interp(predicted, self._centres, self._usual)

    def half_width(self, predicted: np.ndarray, level: float) -> np.ndarray:
        """How far from ``predicted`` the truth lies, with probability ``level``."""
        count = len(self._scores)
        if (needed := level * (count + 1) / count) > 1:
            raise ValueError(
                f"Only {count} cells could be held out, and level={level} needs "
                f"{math.ceil(level / (1 - level))}. Lower the level."
            )
        place = min(int(np.searchsorted(self._shares, needed - 1e-12)), count - 1)
        return self._scores[place] * self._usual_error(predicted)
