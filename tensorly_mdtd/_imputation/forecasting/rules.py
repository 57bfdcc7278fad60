"""Ways to continue a history, which has one row per step and one column per series."""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import uniform_filter1d

_MOST_SEASONS, _MOST_ANALOGUES = 8, 28
_MOST_COMPONENTS, _LONGEST_MEMORY, _MOST_STEPS = 8, 60, 2000


def continuations(
    history: np.ndarray, steps: int, periods: Sequence[int]
) -> dict[str, np.ndarray]:
    """By name, arrays of ``steps`` rows. A blend of them lets an anomaly fade."""
    ahead, recent = np.arange(1, steps + 1)[:, None], history[-max(4, 2 * steps) :]
    slope = (recent[-1] - recent[0]) / max(len(recent) - 1, 1)
    found = {
        "last_value": history[-1],
        "mean": history.mean(axis=0),
        "recent_mean": recent.mean(axis=0),
        "drift": history[-1] + ahead * slope,
    }
    for period in periods:
        for name, values in _seasonal(
            history, steps, min(period, len(history))
        ).items():
            found[f"{name}_{period}"] = values
    # Where slices are whole days, each is a season.
    for period, longer in itertools.pairwise([1, *periods, 0]):
        found[f"like_the_last_{period}"] = _analogues(history, steps, period, period)
        if 0 < longer <= _MOST_ANALOGUES * period and longer % period == 0:
            found[f"like_last_season_{longer}"] = _analogues(
                history, steps, period, longer
            )
    found["autoregression"] = _autoregression(history[-_MOST_STEPS:], steps)
    shape = steps, history.shape[1]
    return {name: np.broadcast_to(values, shape) for name, values in found.items()}


def _seasonal(history: np.ndarray, steps: int, period: int) -> dict[str, np.ndarray]:
    count = min(len(history) // period, _MOST_SEASONS)
    seasons = history[len(history) - count * period :].reshape(count, period, -1)
    last, usual, phases = seasons[-1], seasons.mean(axis=0), np.arange(steps) % period
    growth = (last - seasons[0]).mean(axis=0) / max(count - 1, 1)
    smooth = _smoothed(usual)[phases]
    return {
        "last_season": last[phases],
        "usual_season": smooth,
        "season_at_recent_level": smooth + (last - usual).mean(axis=0),
        "season_from_last_value": smooth + (last - usual)[-1],
        "season_with_trend": last[phases]
        + growth * (1 + np.arange(steps) // period)[:, None],
    }


def _smoothed(season: np.ndarray) -> np.ndarray:
    return uniform_filter1d(season, 2 * (len(season) // 128) + 1, axis=0, mode="wrap")


def _analogues(history: np.ndarray, steps: int, period: int, lag: int) -> np.ndarray:
    """Average the seasons that are like the one ``lag`` steps before each coming one.

    A season at the squared distance d has the weight ``exp(-2 d / d_nearest)``. Working
    days are like each other, so this takes the noise out of one of them.
    """
    period = min(period, len(history))
    count = min(len(history) // period, _MOST_ANALOGUES)
    seasons = history[len(history) - count * period :].reshape(count, period, -1)
    cycle, coming = min(max(lag // period, 1), count), []
    for number in range(count - cycle, count)[: -(-steps // period)]:
        distances = ((seasons - seasons[number]) ** 2).mean(axis=(1, 2))
        distances[number] = nearest = np.sort(distances)[min(1, count - 1)]
        weights = np.exp(-2 * (distances - nearest) / (nearest or 1e-12))
        coming.append(_smoothed(np.tensordot(weights / weights.sum(), seasons, 1)))
    whole = np.concatenate(coming)
    return whole[np.arange(steps) % len(whole)]


def _autoregression(history: np.ndarray, steps: int) -> np.ndarray:
    """Continue each principal component by its own ``x_t = sum_k a_k x_(t-k)``."""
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
