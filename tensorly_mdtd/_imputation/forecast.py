"""Forecast by several methods, weighted by their errors from earlier origins."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import uniform_filter1d
from scipy.spatial.distance import cdist

from .._backend.resources import check_memory
from .._base.checks import check_integer
from .._decomposition.holdout import Holdout
from .._labels.coordinates import is_time, parse_coordinates
from .._labels.modes import Labels, describe_mode, mode_index
from .ensemble import CellFills, Ensemble, validated
from .input_tensor import InputTensor
from .masked import interpolated, or_else
from .new_slices import new_data, new_fills
from .observed import ObservedData, Surroundings
from .order import CALENDAR, keep_patterns, periods_of
from .stacking import Blend, Filler, Panel
from .state import FilledTensor, ImputerState
from .steps import coming_labels, order_in_time, places_of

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


# These keep a forecast to about a second.
_MOST_ORIGINS, _MOST_CELLS = 24, 400_000
# With fewer steps no rule can run, and with fewer cells weights would be noise.
_SHORTEST_HISTORY, _FEWEST_CELLS_IN_PHASE = 3, 500


def forecast_of(
    state: ImputerState,
    steps: Any,
    mode: Any,
    newer: InputTensor | None,
    level: float | None,
) -> list[Any]:
    """Continue the fitted tensor, or ``newer`` slices; or bound that at a ``level``."""
    steps, mode = check_integer(steps, "steps"), time_mode(state, mode)
    fitted = _History(state.data(), state.filled_array(), state.grid_labels, mode)
    latest = fitted if newer is None else _newer_history(state, newer, mode)
    if len(latest.rows) >= min(len(fitted.rows), LONGEST_HISTORY):
        fitted = latest  # rules are best tried at the time of day of the forecast
    per_step, advice = 400.0 * fitted.rows.shape[1], "Ask for fewer steps."
    check_memory(per_step * steps, "This forecast", advice)
    labels = coming_labels(latest.labels, steps)
    horizons = latest.horizons(labels, steps)
    check_memory(per_step * horizons[-1], "This forecast", advice)
    rules, reach = list(rules_for(fitted.periods)), fitted.reach(int(horizons[-1]))
    # Rules are cheap, and one that adds little near by may count far ahead.
    ensemble = validated(rules, fitted.folds(reach), sparing=False) or Ensemble(
        rules, fitted.data.units, Blend.of_one(rules[0].name)
    )
    fills = latest.continued(ensemble, horizons, reach)
    layout = state.layout.with_mode(mode, steps)
    if layout.levels and mode < len(layout.levels.lengths):
        table = state.tensor.inputs.labels
        levels, labels = layout.levels.continued(table, mode, steps, labels)
        layout = replace(layout, levels=levels)
    places = np.arange(len(fills.values)).reshape(steps, *fitted.slice_shape)
    places, mode = (
        layout.off_grid(np.moveaxis(places, 0, mode)),
        layout.mode_in_tensor(mode),
    )
    fills, limits = fills.take(places.ravel()), state.limits.for_new_slices(mode)
    if newer is not None:
        limits = limits.lifted_at(np.argwhere(newer.cells.array() < 0).T)
    coming = FilledTensor(state.tensor, lambda _: fills, ensemble, limits)
    cells = np.indices(places.shape).reshape(places.ndim, -1)
    found = [coming.fill(cells)] if level is None else coming.interval(cells, level)
    return [state.tensor.dense(v.reshape(places.shape), {mode: labels}) for v in found]


def _newer_history(state: ImputerState, newer: InputTensor, mode: int) -> "_History":
    own = state.layout.mode_in_tensor(mode)
    exists = state.limits.for_new_slices(own).exists
    data = new_data(state, newer, own, exists, LONGEST_HISTORY)
    if data is None or data.new_mode != mode:
        raise ValueError("history must hold further times of the fitted series.")
    filled, labels = data.source.copy(), newer.inputs.labels
    gaps = np.isnan(filled)
    filled[gaps] = new_fills(state, data, np.stack(np.nonzero(gaps))).values
    if labels and data.layout.levels:
        labels = data.layout.levels.labels(labels)
    history, past = _History(data, filled, labels, mode), state.grid_labels
    dates: Any = past.coords[mode] if past else None
    if is_time(dates) and is_time(history.labels):
        # A few dates do not show the calendar.
        old, new = parse_coordinates(dates), parse_coordinates(history.labels)
        history.labels = np.append(old[old < new.min()], new)
    return history


def time_mode(state: ImputerState, mode: Any) -> int:
    """The mode of the grid along which to forecast."""
    layout, labels = state.layout, state.grid_labels
    if state.gap_fills is None:
        raise ValueError(
            "A forecast would be dense, so it needs a dense tensor to be fitted."
        )
    if mode is not None and not (layout.levels and mode in (0, -2)):
        return mode_index(mode, len(layout.shape), labels, "mode")
    time, along = layout.time, sorted(set(layout.ordered) - {layout.series})
    if time is not None and (
        along == [time] or (labels and is_time(labels.coords[time]))
    ):
        return time
    if layout.levels or (labels and labels.from_frame):
        return (time or 0) if layout.levels else 0
    named = " and ".join(describe_mode(m, labels) for m in along)
    found = f"{named} are ordered" if along else "no mode shows an order"
    raise ValueError(f"Say which mode is time, as in mode=0: {found}.")


class _History:
    """A filled tensor without its units, as one row per step."""

    def __init__(
        self, data: ObservedData, filled: Any, labels: Labels | None, mode: int
    ) -> None:
        units = data.units.pooled() if data.units.mode == mode else data.units
        self.data = replace(data, units=units, new_mode=mode)
        self.layout, self.mode = data.layout, mode
        self.labels: Any = labels.coords[mode] if labels else None
        # The grid leaves rows as they are if they have atoms, or if a time repeats.
        as_given = self.layout.rows[mode] is None
        self._order = order_in_time(self.labels) if as_given else slice(None)
        filled, observed = (
            np.moveaxis(units.forward(values), mode, 0)[self._order]
            for values in (filled, data.source)
        )
        self.slice_shape = filled.shape[1:]
        self.rows = or_else(interpolated(filled.reshape(len(filled), -1), 0), 0)
        self.observed = observed.reshape(len(filled), -1)
        seconds = self.layout.steps[mode] if is_time(self.labels) else None
        self.periods = _likely_periods(self.rows, seconds)
        # Forecasts are tried in the later half, and from at least one season.
        half = len(self.rows) - max(len(self.rows) // 2, 1)
        self._first = max(half, min(self.periods, default=0), _SHORTEST_HISTORY)

    def panel(
        self, origin: int, horizons: np.ndarray, columns: np.ndarray, reach: int
    ) -> Panel:
        """The cells of some columns that lie ``horizons`` after ``origin`` rows."""
        history = self.rows[:origin, columns]
        ahead = np.repeat(horizons, len(columns))
        others = np.unravel_index(np.tile(columns, len(horizons)), self.slice_shape)
        coords = np.insert(np.stack(others), self.mode, origin - 1 + ahead, axis=0)
        # Horizons within a factor of two are one kind of gap, with weights of its own.
        kinds = np.log2(np.minimum(ahead, reach)).astype(int)
        series = coords[self.layout.series] * (self.layout.series != self.mode)
        steps = np.diff(history[-50:], axis=0, prepend=0)[len(history) > 1 :]
        restless = np.tile(np.abs(steps).mean(axis=0) + 0.01, len(horizons))
        features = np.log([np.minimum(ahead, reach), restless])
        shares = 1 / (2.0**kinds * len(columns) ** 0.5)
        panel = Panel(replace(self.data, source=history), coords, np.arange(len(ahead)))
        panel.around = Surroundings(kinds, series, shares, features)
        return panel

    def _origins(self, first: int, reach: int) -> np.ndarray:
        """Points to forecast from: at the time of day of the end, if enough are."""
        length, period = len(self.rows), min(self.periods, default=1)
        in_phase = np.arange(length, first - 1, -period)
        in_phase = in_phase[in_phase <= length - reach]
        n_cells = len(in_phase) * reach * self.rows.shape[1]
        if len(in_phase) > 1 and reach > 1 and n_cells >= _FEWEST_CELLS_IN_PHASE:
            return in_phase[:_MOST_ORIGINS]
        first = max(first, length - _MOST_ORIGINS * max(reach, 4))
        return np.unique(np.linspace(first, length - reach, _MOST_ORIGINS).astype(int))

    def horizons(self, coming: Any, steps: int) -> np.ndarray:
        """How many rows of the grid each label lies ahead: Monday is 3 after Friday."""
        step, places = self.layout.steps[self.mode], None
        if coming is not None and step and self.layout.rows[self.mode] is not None:
            places = places_of(np.concatenate([parse_coordinates(self.labels), coming]))
        if places is None:
            return np.arange(1, steps + 1)
        intervals = np.diff(places[-steps:], prepend=places[:-steps].max())
        return np.cumsum(np.maximum(np.round(intervals / step), 1)).astype(int)

    def continued(
        self, ensemble: Ensemble, horizons: np.ndarray, reach: int
    ) -> CellFills:
        """The fills of the coming slices, one step after another."""
        length, width = self.rows.shape
        panel = self.panel(length, horizons, np.arange(width), reach)
        fills = ensemble.fills(panel)
        # Beyond what could be validated, errors are taken to grow as a random walk's.
        growth = np.maximum(horizons.repeat(width) / reach, 1) ** 0.5
        fills = fills._replace(usual_errors=fills.usual_errors * growth)
        if self.mode != self.layout.time:
            return fills
        past = np.moveaxis(self.data.source, self.mode, 0)[self._order]
        ahead = np.full((horizons[-1], *self.slice_shape), np.nan)
        whole = np.moveaxis(np.concatenate([past, ahead]), 0, self.mode)
        kept = keep_patterns(whole, self.layout, panel.coords, fills.values)
        return fills._replace(values=kept)

    def reach(self, steps: int) -> int:
        """How many of these steps ahead the history is long enough to try."""
        return min(steps, max((len(self.rows) - self._first) // 2, 1))

    def folds(self, reach: int) -> Iterator[Panel]:
        """Hide all that follows each of several origins."""
        if self._first >= len(self.rows):
            return
        origins, rng = self._origins(self._first, reach), np.random.RandomState(0)
        most = max(_MOST_CELLS // (reach * len(origins)), 16)
        for origin in origins:
            recency = np.exp(3 * origin / len(self.rows))
            columns = np.sort(rng.permutation(self.rows.shape[1])[:most])
            truth = self.observed[origin : origin + reach, columns].ravel()
            panel = self.panel(origin, np.arange(1, reach + 1), columns, reach)
            panel.wanted = seen = np.flatnonzero(~np.isnan(truth))
            if len(seen):
                coords, weights = panel.coords[:, seen], np.full(len(seen), recency)
                values = self.data.units.backward(truth[seen], coords)
                kinds = panel.around.kinds[seen]
                panel.holdout = Holdout(coords, values, weights, kinds)
                yield panel


def _likely_periods(rows: np.ndarray, seconds: float | None) -> list[int]:
    """More than are sure, as validation will sort them out."""
    periods = set(periods_of(rows, 0, seconds))
    for span in CALENDAR if seconds else ():
        steps = span / (seconds or 1)
        if 2 <= steps <= len(rows) / 2 and abs(steps - round(steps)) < 0.3:
            periods.add(round(steps))
    if len(periods) == 1 and 14 * (day := min(periods)) <= len(rows) and day > 12:
        periods.add(7 * day)  # an unlabelled cycle is most often a day
    return sorted(periods)
