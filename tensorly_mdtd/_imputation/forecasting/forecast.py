"""Forecast from several earlier points, weigh the rules by that, and go on."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..._api.checks import check_integer
from ..._containers.labels import Labels, as_meant, describe_mode, is_time, mode_index
from ..._holdout.holdout import Holdout
from ..._machine.memory import check_memory
from ..blending.blend import Blend
from ..blending.ensemble import CellFills, Ensemble, validated
from ..blending.panel import Panel
from ..gappy_arrays import interpolated, or_else
from ..input_tensor import InputTensor
from ..inspection.observed import ObservedData, Surroundings
from ..inspection.patterns import CALENDAR, keep_patterns, periods_of
from ..inspection.steps import coming_labels, order_in_time, places_of
from ..new_slices import new_data, new_fills
from ..state import FilledTensor, ImputerState
from .rules import LONGEST_HISTORY, rules_for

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
        old, new = as_meant(dates), as_meant(history.labels)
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
            places = places_of(np.concatenate([as_meant(self.labels), coming]))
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
