"""Forecast from several earlier points, weigh the rules by that, and go on."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from ..._api.checks import check_integer
from ..._containers.labels import as_meant, describe_mode, is_time, mode_index
from ..._holdout.holdout import Holdout
from ..._machine.memory import check_memory
from ..blending.blend import Blend
from ..blending.blender import Blender, CellFills
from ..blending.ensemble import Ensemble, validated
from ..blending.panel import Fold, Panel
from ..gappy_arrays import interpolated, or_else
from ..inspection.facts import Facts
from ..inspection.seasons import CALENDAR, periods_of, variogram_of
from ..inspection.steps import places_of
from ..inspection.surroundings import Surroundings
from ..state import ImputerState
from .calendar import coming_labels, order_in_time
from .rules import rules_for

# These keep a forecast to about a second.
_MOST_ORIGINS, _MOST_CELLS = 24, 400_000
# With fewer steps no rule can run, and with fewer cells weights would be noise.
_SHORTEST_HISTORY, _FEWEST_CELLS_IN_PHASE = 3, 500


@dataclass(frozen=True)
class Forecast:
    """The fills of the coming slices of ``mode``, one step after another."""

    state: ImputerState
    mode: int
    labels: Any
    coords: np.ndarray  # of the fills, on the grid of the other modes
    fills: CellFills
    blender: Blender

    def tensor(self, values: np.ndarray) -> Any:
        """Values of the coming cells, in the type of the fitted tensor."""
        state, steps = self.state, int(self.coords[self.mode].max()) + 1
        layout, mode, labels = (
            state.layout.with_mode(self.mode, steps),
            self.mode,
            self.labels,
        )
        array = np.empty(layout.shape)
        array[tuple(self.coords)] = values
        if layout.levels and mode < len(layout.levels.lengths):
            levels, labels = layout.levels.continued(
                state.tensor.inputs.labels, mode, steps, labels
            )
            layout = replace(layout, levels=levels)
        array, mode = layout.off_grid(array), layout.mode_in_tensor(mode)
        cells = np.indices(array.shape).reshape(array.ndim, -1)
        array = state.limits.for_new_slices(mode)(array.ravel(), cells).reshape(
            array.shape
        )
        return state.tensor.dense(array, {mode: labels})


def forecast_of(state: ImputerState, steps: Any, mode: Any) -> Forecast:
    """Continue the filled tensor along one mode."""
    steps, mode = check_integer(steps, "steps"), _time_mode(state, mode)
    history = _History(state, mode)
    given = state.grid_labels
    per_step, advice = 400.0 * history.rows.shape[1], "Ask for fewer steps."
    check_memory(per_step * steps, "This forecast", advice)
    labels = coming_labels(given.coords[mode], steps) if given else None
    horizons = _horizons(state, mode, labels, steps)
    check_memory(per_step * horizons[-1], "This forecast", advice)
    rules, reach = list(rules_for(history.periods)), history.reach(int(horizons[-1]))
    # Rules are cheap, and one that adds little near by may count far ahead.
    ensemble = validated(rules, history.folds(reach), sparing=False) or Ensemble(
        rules, Blender(Blend.of_one(rules[0].name)), history.data.units
    )
    panel = history.panel(
        len(history.rows), horizons, np.arange(history.rows.shape[1]), reach
    )
    fills = ensemble.blender.fills(ensemble.run(panel))
    ahead, coords = panel.coords[mode] - len(history.rows) + 1, panel.coords.copy()
    coords[mode] = np.searchsorted(horizons, ahead)
    # Beyond what could be validated, errors are taken to grow as a random walk's do.
    usual = fills.usual_errors * np.maximum(ahead / reach, 1) ** 0.5
    fills = fills._replace(usual_errors=usual).keeping(
        history.facts(int(horizons[-1])), panel.coords
    )
    return Forecast(state, mode, labels, coords, fills, ensemble.blender)


def _time_mode(state: ImputerState, mode: Any) -> int:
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


def _horizons(state: ImputerState, mode: int, labels: Any, steps: int) -> np.ndarray:
    """How many rows of the grid each label lies ahead: Monday is three after Friday."""
    ahead = np.arange(1, steps + 1)
    given = state.grid_labels
    step = state.layout.steps[mode]
    if labels is None or not (given and step) or state.layout.rows[mode] is None:
        return ahead
    places = places_of(
        np.concatenate([as_meant(np.asarray(given.coords[mode])), np.asarray(labels)])
    )
    if places is None:
        return ahead
    intervals = np.diff(places[-steps:], prepend=places[:-steps].max())
    return np.cumsum(np.maximum(np.round(intervals / step), 1)).astype(int)


class _History:
    """The filled tensor without its units, as one row per step."""

    def __init__(self, state: ImputerState, mode: int) -> None:
        data, self.layout, self.mode = state.data(), state.layout, mode
        if (units := data.units).mode == mode:
            centre, size = (
                units.centres.mean(keepdims=True),
                units.sizes.mean(keepdims=True),
            )
            units = replace(units, mode=None, centres=centre, sizes=size)
        self.data = replace(data, units=units, new_mode=mode)
        labels, order = state.grid_labels, cast(Any, slice(None))
        if labels is not None and self.layout.rows[mode] is None:
            # The grid leaves rows as they are if they have atoms, or if a time repeats.
            order = order_in_time(labels.coords[mode])
        self._is_reordered = not np.array_equal(
            steps := np.arange(self.layout.shape[mode]), steps[order]
        )
        filled, observed = (
            np.moveaxis(units.forward(values), mode, 0)[order]
            for values in (state.filled_array(), data.source)
        )
        self.slice_shape = filled.shape[1:]
        self.rows = or_else(interpolated(filled.reshape(len(filled), -1), 0), 0)
        self.observed = observed.reshape(len(filled), -1)
        dated = labels is not None and is_time(labels.coords[mode])
        self.periods = _likely_periods(
            self.rows, self.layout.steps[mode] if dated else None
        )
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
        restless = np.abs(
            np.diff(history[-50:], axis=0, prepend=0)[len(history) > 1 :]
        ).mean(axis=0)
        features = np.array(
            [np.log(ahead), np.tile(np.log(restless + 0.01), len(horizons))]
        )
        shares = 1 / (2.0**kinds * len(columns) ** 0.5)
        panel = Panel(replace(self.data, source=history), coords, np.arange(len(ahead)))
        ones, panel.facts = np.ones(len(ahead), int), None
        panel.around = Surroundings(
            kinds, ones, series, shares, origin * ones, features
        )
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

    def _relevance(self, origins: np.ndarray) -> np.ndarray:
        """Favour recent origins, and those that followed what the end follows."""
        span = min(min(self.periods, default=1), origins.min())
        ends = [self.rows[end - span : end] for end in (len(self.rows), *origins)]
        distances = np.array([np.mean((end - ends[0]) ** 2) for end in ends[1:]])
        ages = (len(self.rows) - origins) / len(self.rows)
        return np.exp(-3 * ages) / (distances + 0.1 * distances.mean() + 1e-12)

    def facts(self, steps: int) -> Facts | None:
        """What is plainly true of the series, with room for this many more steps."""
        if self.mode != self.layout.time or self._is_reordered:
            return None
        widths = [(0, steps * (m == self.mode)) for m in range(len(self.layout.shape))]
        return replace(
            self.data, source=np.pad(self.data.source, widths, constant_values=np.nan)
        ).facts

    def reach(self, steps: int) -> int:
        """How many of these steps ahead the history is long enough to try."""
        return min(steps, max((len(self.rows) - self._first) // 2, 1))

    def folds(self, reach: int) -> Iterator[Fold]:
        """Hide all that follows each of several origins."""
        if self._first >= len(self.rows):
            return
        origins, rng = self._origins(self._first, reach), np.random.RandomState(0)
        most = max(_MOST_CELLS // (reach * len(origins)), 16)
        for origin, relevance in zip(origins, self._relevance(origins), strict=True):
            columns = np.sort(rng.permutation(self.rows.shape[1])[:most])
            truth = self.observed[origin : origin + reach, columns].ravel()
            panel = self.panel(origin, np.arange(1, reach + 1), columns, reach)
            panel.wanted = seen = np.flatnonzero(~np.isnan(truth))
            if len(seen):
                coords, weights = panel.coords[:, seen], np.full(len(seen), relevance)
                values = self.data.units.backward(truth[seen], coords)
                yield Fold(
                    panel, Holdout(coords, values, weights, panel.around.kinds[seen])
                )


def _likely_periods(rows: np.ndarray, seconds: float | None) -> list[int]:
    """More than are sure, as validation will sort them out."""
    periods, variogram = set(periods_of(rows, 0, seconds)), variogram_of(rows, 0)
    for span in CALENDAR if seconds else ():
        if (
            2 <= (steps := span / (seconds or 1)) <= len(rows) / 2
            and abs(steps - round(steps)) < 0.3
        ):
            periods.add(round(steps))
    dips = variogram / np.maximum(np.maximum.accumulate(or_else(variogram, 0)), 1e-12)
    if not periods and len(dips) > 3 and np.nanmin(dips[2:], initial=1) < 0.9:
        periods.add(2 + int(np.nanargmin(dips[2:])))
    if len(periods) == 1 and 7 * (day := min(periods)) <= len(rows) / 2 and day > 12:
        periods.add(7 * day)  # an unlabelled cycle is most often a day
    return sorted(periods)
