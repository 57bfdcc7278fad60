"""Ways to continue a history, which has one row per step and one column per series."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import uniform_filter1d
from scipy.spatial.distance import cdist

from ..blending.filler import Filler
from ..blending.panel import Panel

# Older seasons have drifted; but four weeks of days are searched for like ones.
_MOST_SEASONS, _MOST_ANALOGUES = 8, 28
# These keep an autoregression quick, as it is fitted anew at every origin.
_MOST_COMPONENTS, _LONGEST_MEMORY, LONGEST_HISTORY = 8, 60, 2000


@dataclass(frozen=True)
class Rule(Filler):
    """Fills the cells after the last. ``path(history, steps)`` gives that many rows.

    The panel's data holds the standardised history, and its cells go step by step.
    """

    label: str
    path: Callable[[np.ndarray, int], np.ndarray]

    @property
    def name(self) -> str:
        return self.label

    def predict(self, panel: Panel) -> np.ndarray:
        history, coords = panel.data.source, panel.coords
        ahead = coords[panel.data.new_mode, :: history.shape[1]] - len(history)
        steps = int(ahead[-1]) + 1
        rows = np.broadcast_to(self.path(history, steps), (steps, history.shape[1]))
        return panel.data.units.backward(rows[ahead].ravel(), coords)


def rules_for(periods: Sequence[int]) -> Iterator[Rule]:
    """All the rules. A blend of them lets an anomaly fade."""
    yield Rule("last_value", lambda history, steps: history[-1])
    yield Rule("mean", lambda history, steps: history.mean(axis=0))
    yield Rule("drift", _drift)
    for period in periods:
        yield Rule(f"last_season_{period}", partial(_last_season, period, 0))
        yield Rule(f"usual_season_{period}", partial(_usual_season, period))
        yield Rule(f"season_with_trend_{period}", partial(_last_season, period, 1))
        yield Rule(f"analogues_{period}", partial(_analogues, periods[0], period))
    yield Rule("autoregression", _autoregression)


def _drift(history: np.ndarray, steps: int) -> np.ndarray:
    recent = history[-max(4, 2 * steps) :]
    slope = (recent[-1] - recent[0]) / max(len(recent) - 1, 1)
    return history[-1] + np.arange(1, steps + 1)[:, None] * slope


def _seasons(history: np.ndarray, period: int, most: int = _MOST_SEASONS) -> np.ndarray:
    """The last whole seasons, of shape (count, period, n_series)."""
    period = min(period, len(history))
    count = min(len(history) // period, most)
    return history[len(history) - count * period :].reshape(count, period, -1)


def _last_season(
    period: int, trend: int, history: np.ndarray, steps: int
) -> np.ndarray:
    """Repeat it, with ``trend`` times the mean growth from season to season."""
    seasons = _seasons(history, period)
    growth = (seasons[-1] - seasons[0]).mean(axis=0) / max(len(seasons) - 1, 1)
    cycles, phases = np.divmod(np.arange(steps), seasons.shape[1])
    return seasons[-1][phases] + trend * growth * (1 + cycles[:, None])


def _usual_season(period: int, history: np.ndarray, steps: int) -> np.ndarray:
    usual = _seasons(history, period).mean(axis=0)
    smooth = uniform_filter1d(usual, 2 * (len(usual) // 128) + 1, axis=0, mode="wrap")
    return smooth[np.arange(steps) % len(usual)]


def _analogues(period: int, lag: int, history: np.ndarray, steps: int) -> np.ndarray:
    """Average the seasons that are like the one ``lag`` steps before each coming one.

    A season at the squared distance d has the weight ``exp(-2 d / d_nearest)``.
    """
    seasons = _seasons(history, period, _MOST_ANALOGUES)
    flat = seasons.reshape(len(seasons), -1)
    distances = cdist(flat[-(lag // period) :], flat, "sqeuclidean")
    nearest = np.sort(distances)[:, [min(1, len(flat) - 1)]] + 1e-12
    weights = np.exp(-2 * np.maximum(distances / nearest, 1))
    coming = (weights @ flat / weights.sum(1)[:, None]).reshape(-1, history.shape[1])
    return coming[np.arange(steps) % len(coming)]


def _autoregression(history: np.ndarray, steps: int) -> np.ndarray:
    """Continue each principal component by its own ``x_t = sum_k a_k x_(t-k)``."""
    history = history[-LONGEST_HISTORY:]
    level, order = history.mean(axis=0), min(len(history) // 4, _LONGEST_MEMORY)
    centred = history - level
    if order < 1:
        return level
    # A sketch of the main directions is enough, and spares a large decomposition.
    sketch = np.random.RandomState(0).standard_normal(
        (len(history), 2 * _MOST_COMPONENTS)
    )
    basis = np.linalg.qr(centred.T @ (centred @ (centred.T @ sketch)))[0]
    directions = (
        np.linalg.svd(centred @ basis, full_matrices=False)[2][:_MOST_COMPONENTS]
        @ basis.T
    )
    scores = directions @ centred.T
    lags = sliding_window_view(scores, order + 1, axis=1)
    grams = lags.mT @ lags
    ridge = (1e-6 * grams[:, :1, :1] + 1e-100) * np.eye(order)
    slopes = np.linalg.solve(grams[:, :-1, :-1] + ridge, grams[:, :-1, -1:])[..., 0]
    reach = 2 * np.abs(scores).max(axis=1)  # a fit may be unstable
    path = np.hstack([scores[:, -order:], np.zeros((len(scores), steps))])
    for step in range(steps):
        path[:, order + step] = (
            (slopes * path[:, step : order + step]).sum(axis=1).clip(-reach, reach)
        )
    return level + path[:, order:].T @ directions
