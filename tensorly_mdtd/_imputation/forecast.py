"""Forecast by simple rules, stacked by their errors from rolling origins."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import uniform_filter1d
from scipy.spatial.distance import cdist

from .._backend.resources import check_memory
from .._base.checks import check_integer
from .._decomposition.holdout import Holdout
from .._labels.coordinates import is_time, parse_coordinates
from .._labels.modes import describe_mode, mode_index
from .ensemble import Ensemble, Estimates, cross_validate
from .grid import Covariates
from .layout import calendar_periods, find_periods
from .masked import interpolate, or_else, unfolding, with_item
from .new_slices import Match, complete_slices
from .screening import keep_patterns
from .stacking import Blend, FillTask
from .state import Completion, ImputerState
from .steps import Spacing, future_labels, order_in_time, places_of

# Older seasons have drifted; but four weeks of days are searched for like ones.
_MOST_SEASONS, _MOST_ANALOGUES = 8, 28
# These keep an autoregression quick, as it is fitted anew at every origin.
_MOST_COMPONENTS, _LONGEST_MEMORY, _LONGEST_HISTORY = 8, 60, 2000
# These keep a forecast to about a second.
_MOST_ORIGINS, _MOST_CELLS = 24, 400_000
# With fewer steps no rule can run, and with fewer cells weights would be noise.
_SHORTEST_HISTORY, _FEWEST_CELLS_IN_PHASE = 3, 500


def time_mode(state: ImputerState, mode: Any) -> int:
    """The mode of the grid along which to forecast."""
    layout, labels = state.layout, state.labels
    if state.gap_fills is None:
        raise ValueError("A forecast needs a dense tensor to be fitted.")
    if mode is not None and not (layout.levels and mode in (0, -2)):
        return mode_index(mode, len(layout.shape), labels, "mode")
    time, along = layout.time, sorted(set(layout.ordered) - {layout.series})
    dated = time is not None and labels and is_time(labels.coords[time])
    if time is not None and (dated or along == [time]):
        return time
    if layout.levels or (labels and labels.from_frame):
        return (time or 0) if layout.levels else 0
    named = " and ".join(describe_mode(m, labels) for m in along)
    found = f"{named} are ordered" if along else "no mode shows an order"
    raise ValueError(f"Say which mode is time, as in mode=0: {found}.")


def forecast(
    state: ImputerState, steps: Any, mode: int, newer: Match | None, level: float | None
) -> list[Any]:
    """Continue the fitted tensor, or ``newer`` slices; or bound that at a ``level``."""
    steps, own = check_integer(steps, "steps"), state.layout.mode_in_tensor(mode)
    done: Any = state.completion()
    latest = fitted = _History(done, mode, None)
    if newer is not None:
        done = complete_slices(state, newer.aligned, own, _LONGEST_HISTORY)
        if done is None or done.data.new_mode != mode:
            raise ValueError("history must hold further times of the fitted series.")
        latest = _History(done, mode, fitted.labels)
    if len(latest.rows) >= min(len(fitted.rows), _LONGEST_HISTORY):
        fitted = latest  # rules are best tried at the time of day of the forecast
    per_step, advice = 400.0 * fitted.rows.shape[1], "Ask for fewer steps."
    check_memory(per_step * steps, "This forecast", advice)
    horizons = latest.horizons(labels := future_labels(latest.labels, steps), steps)
    check_memory(per_step * horizons[-1], "This forecast", advice)
    latest.periods, reach = fitted.periods, fitted.reach(int(horizons[-1]))
    ensemble = cross_validate([], fitted.folds(reach))
    ensemble = ensemble or Ensemble([], fitted.data.units, Blend(("last_value",)))
    layout = state.layout.with_mode(mode, Spacing(steps))
    if (levels := layout.levels) and mode < len(levels.lengths):
        table = state.tensor.inputs.labels
        levels, labels = levels.future_rows(table, mode, steps, labels)
        layout = replace(layout, levels=levels)
    cells = latest.cells(np.arange(steps), np.arange(fitted.rows.shape[1]))
    data, limits = replace(done.data, layout=layout), done.limits.for_new_slices(own)
    fills = latest.extrapolate(ensemble, horizons, reach)
    done = Completion(state.tensor, data, ensemble, limits, (), None, cells, fills)
    shape = layout.off_grid(np.zeros(layout.shape, bool)).shape
    found = done.fill(np.indices(shape).reshape(len(shape), -1), level)
    return [state.tensor.wrap(values.reshape(shape), {own: labels}) for values in found]


class _History:
    """A filled tensor without its units, as one row per step."""

    def __init__(self, done: Completion, mode: int, earlier: Any) -> None:
        """``earlier`` labels lead up to its own, as a few would not show a calendar."""
        self.data, self.mode = done.data.as_new(mode), mode
        self.layout, filled = done.data.layout, done.data.source.copy()
        filled[tuple(done.cells)] = done.estimates.values
        labels = self.layout.labels(done.tensor.inputs.labels)
        self.labels: Any = labels.coords[mode] if labels else None
        # The grid leaves rows as they are if they have atoms, or if a time repeats.
        as_given = self.layout.rows[mode] is None
        self._order = order_in_time(self.labels) if as_given else slice(None)
        rows, self.observed = (
            unfolding(self.data.units.forward(values), mode)[self._order]
            for values in (filled, done.data.source)
        )
        self.rows = or_else(interpolate(rows, 0), 0)
        seconds = self.layout.steps[mode] if is_time(self.labels) else None
        self.periods = _likely_periods(self.rows, seconds)
        # Forecasts are tried in the later half, and from at least one season.
        half = len(rows) - max(len(rows) // 2, 1)
        self._first = max(half, min(self.periods, default=0), _SHORTEST_HISTORY)
        if self.labels is not None and is_time(earlier) and is_time(self.labels):
            old, new = parse_coordinates(earlier), parse_coordinates(self.labels)
            self.labels = np.append(old[old < new.min()], new)

    def horizons(self, future: Any, steps: int) -> np.ndarray:
        """How many rows of the grid each label lies ahead: Monday is 3 after Friday."""
        step, places = self.layout.steps[self.mode], None
        if future is not None and step and self.layout.rows[self.mode] is not None:
            places = places_of(np.concatenate([parse_coordinates(self.labels), future]))
        if places is None:
            return np.arange(1, steps + 1)
        intervals = np.diff(places[-steps:], prepend=places[:-steps].max())
        return np.cumsum(np.maximum(np.round(intervals / step), 1)).astype(int)

    def reach(self, steps: int) -> int:
        """How many of these steps ahead the history is long enough to try."""
        return min(steps, max((len(self.rows) - self._first) // 2, 1))

    def cells(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The grid's cells in some rows and columns, row by row."""
        shape = with_item(self.layout.shape, self.mode, 1)
        coords = np.stack(np.unravel_index(np.tile(columns, len(rows)), shape))
        coords[self.mode] = rows.repeat(len(columns))
        return coords

    def task(self, origin: int, horizons: Any, columns: Any, reach: int) -> FillTask:
        """Run the rules for the cells that lie ``horizons`` after ``origin`` rows."""
        history = self.rows[:origin, columns]
        coords = self.cells(origin - 1 + horizons, columns)
        # Horizons within a factor of two are one kind of gap, with weights of its own.
        ahead = np.minimum(horizons, reach).repeat(len(columns))
        kinds = np.log2(ahead).astype(int)
        steps = np.diff(history[-50:], axis=0, prepend=0)[len(history) > 1 :]
        volatility = np.tile(np.abs(steps).mean(axis=0) + 0.01, len(horizons))
        series = coords[self.layout.series] * (self.layout.series != self.mode)
        shares = 1 / (2.0**kinds * len(columns) ** 0.5)
        covariates = Covariates(kinds, series, shares, np.log([ahead, volatility]))
        task = FillTask(self.data, coords, covariates)
        for name, path in _rules(history, horizons[-1], self.periods):
            # A path that is shorter than the horizon is repeated.
            values = path.take(horizons - 1, axis=0, mode="wrap").ravel()
            task.predictions[name] = self.data.units.inverse(values, coords)
        return task

    def folds(self, reach: int) -> Iterator[FillTask]:
        """Hold out all that follows each of several origins."""
        (length, width), rng = self.rows.shape, np.random.RandomState(0)
        if self._first >= length:
            return
        # They lie at the time of day of the end, if enough do.
        origins = np.arange(length, self._first - 1, -min(self.periods, default=1))
        count = len(origins := origins[origins <= length - reach])
        if min(count, reach) < 2 or count * reach * width < _FEWEST_CELLS_IN_PHASE:
            first = max(self._first, length - _MOST_ORIGINS * max(reach, 4))
            origins = np.linspace(first, length - reach, _MOST_ORIGINS, dtype=int)
            origins = np.unique(origins)
        origins = origins[:_MOST_ORIGINS]
        most = max(_MOST_CELLS // (reach * len(origins)), 16)
        for origin in origins.tolist():
            columns = np.sort(rng.permutation(width)[:most])
            truth = self.observed[origin : origin + reach, columns].ravel()
            if len(seen := np.flatnonzero(~np.isnan(truth))):
                task = self.task(origin, np.arange(1, reach + 1), columns, reach)
                coords, kinds = task.coords[:, seen], task.covariates.kinds[seen]
                recency = np.full(len(seen), np.exp(3 * origin / length))
                values = self.data.units.inverse(truth[seen], coords)
                holdout = Holdout(coords, values, recency, kinds)
                yield replace(task, wanted=seen, holdout=holdout)

    def extrapolate(self, ensemble: Ensemble, horizons: Any, reach: int) -> Estimates:
        """The estimates of the coming slices, one step after another."""
        (length, width), mode = self.rows.shape, self.mode
        task = self.task(length, horizons, np.arange(width), reach)
        values, errors, variables = ensemble.predict(task)
        # Beyond what could be validated, errors are taken to grow as a random walk's.
        errors *= np.maximum(horizons.repeat(width) / reach, 1) ** 0.5
        if mode == self.layout.time:
            past = self.data.source[(*[slice(None)] * mode, self._order)]
            ahead = np.full(with_item(past.shape, mode, horizons[-1]), np.nan)
            whole = np.concatenate([past, ahead], mode)
            values = keep_patterns(whole, self.layout, task.coords, values)
        return Estimates(values, errors, variables)


def _likely_periods(rows: np.ndarray, seconds: float | None) -> list[int]:
    """More than are sure, as validation will sort them out."""
    found = set(find_periods(rows, 0, seconds))
    found.update(calendar_periods(seconds, 2, len(rows) / 2))
    if len(found) == 1 and 14 * (day := min(found)) <= len(rows) and day > 12:
        found.add(7 * day)  # an unlabelled cycle is most often a day
    return sorted(found)


def _rules(history: np.ndarray, steps: int, periods: Sequence[int]) -> Iterator[Any]:
    """Each rule's name and coming rows. A blend of them lets an anomaly fade."""
    yield "last_value", history[-1:]
    yield "mean", history.mean(axis=0, keepdims=True)
    recent, ahead = history[-max(4, 2 * steps) :], np.arange(steps)[:, None]
    slope = (recent[-1] - recent[0]) / max(len(recent) - 1, 1)
    yield "drift", history[-1] + (1 + ahead) * slope
    for period in periods:
        seasons = _seasons(history, period, _MOST_SEASONS)
        yield f"last_season_{period}", seasons[-1]
        usual, window = seasons.mean(axis=0), 2 * (seasons.shape[1] // 128) + 1
        yield f"usual_season_{period}", uniform_filter1d(usual, window, 0, mode="wrap")
        growth = (seasons[-1] - seasons[0]).mean(axis=0) / max(len(seasons) - 1, 1)
        cycles, phases = np.divmod(ahead, seasons.shape[1])
        yield f"trend_{period}", seasons[-1][phases[:, 0]] + growth * (1 + cycles)
        yield f"analogues_{period}", _analogues(history, periods[0], period)
    yield "autoregression", _autoregression(history[-_LONGEST_HISTORY:], steps)


def _seasons(history: np.ndarray, period: int, most: int) -> np.ndarray:
    """The last whole seasons, of shape (count, period, n_series)."""
    period = min(period, len(history))
    count = min(len(history) // period, most)
    return history[len(history) - count * period :].reshape(count, period, -1)


def _analogues(history: np.ndarray, period: int, lag: int) -> np.ndarray:
    """Average the seasons that are like the one ``lag`` steps before each coming one.

    A season at the squared distance d has the weight ``exp(-2 d / d_nearest)``.
    """
    seasons = unfolding(_seasons(history, period, _MOST_ANALOGUES), 0)
    distances = cdist(seasons[-(lag // period) :], seasons, "sqeuclidean")
    nearest = np.sort(distances)[:, [min(1, len(seasons) - 1)]] + 1e-12
    weights = np.exp(-2 * np.maximum(distances / nearest, 1))
    return (weights @ seasons / weights.sum(1)[:, None]).reshape(-1, history.shape[1])


def _autoregression(history: np.ndarray, steps: int) -> np.ndarray:
    """Continue each principal component by its own ``x_t = sum_k a_k x_(t-k)``."""
    level, order = history.mean(axis=0), min(len(history) // 4, _LONGEST_MEMORY)
    if order < 1:
        return level[None]
    # A sketch of the main directions is enough, and spares a large decomposition.
    centred, rng = history - level, np.random.RandomState(0)
    sketch = rng.standard_normal((len(history), 2 * _MOST_COMPONENTS))
    basis = np.linalg.qr(centred.T @ (centred @ (centred.T @ sketch)))[0]
    directions = np.linalg.svd(centred @ basis, False)[2][:_MOST_COMPONENTS] @ basis.T
    lags = sliding_window_view(scores := directions @ centred.T, order + 1, axis=1)
    grams = lags.mT @ lags
    ridge = (1e-6 * grams[:, :1, :1] + 1e-100) * np.eye(order)
    slopes = np.linalg.solve(grams[:, :-1, :-1] + ridge, grams[:, :-1, -1:])[..., 0]
    reach = 2 * np.abs(scores).max(axis=1)  # a fit may be unstable
    path = np.hstack([scores[:, -order:], np.zeros((len(scores), steps))])
    for end in range(order, order + steps):
        path[:, end] = np.vecdot(slopes, path[:, end - order : end]).clip(-reach, reach)
    return level + path[:, order:].T @ directions
