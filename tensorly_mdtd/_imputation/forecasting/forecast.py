"""Forecast from several earlier points, weigh the rules by that, and go on."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from ..._api.checks import check_integer
from ..._containers.labels import as_meant, describe_mode, mode_index
from ..._holdout.holdout import Holdout
from ..._machine.memory import check_memory
from ..answer import Estimates
from ..blend import Blend
from ..fitted import Fitted
from ..judge import Judge
from ..local.lines import interpolated, or_else
from ..order import is_time, places_of
from ..panel import Panel
from ..seasons import CALENDAR, periods_of, variogram_of
from ..surroundings import Surroundings
from ..training import Weighing, weighed
from .calendar import coming_labels, order_in_time
from .rules import continuations

_MOST_ORIGINS, _MOST_CELLS = 24, 400_000
_SHORTEST_HISTORY, _FEWEST_CELLS_IN_PHASE = 3, 500


@dataclass(frozen=True)
class Forecast:
    """Estimates of the coming slices of ``mode``, one step after another."""

    fitted: Fitted
    mode: int
    labels: Any
    coords: np.ndarray  # of the estimates, on the grid of the other modes
    estimates: Estimates
    weighing: Weighing

    def tensor(self, values: np.ndarray) -> Any:
        """Values of the coming cells, in the type of the fitted tensor."""
        fitted, steps = self.fitted, int(self.coords[self.mode].max()) + 1
        layout = fitted.layout.with_mode(self.mode, steps)
        array = np.empty(layout.shape)
        array[tuple(self.coords)] = values
        array, limits = layout.off_grid(array), fitted.limits.for_new_slices(self.mode)
        cells = np.indices(array.shape).reshape(array.ndim, -1)
        array = limits(array.ravel(), cells).reshape(array.shape)
        return fitted.given.dense(array, {self.mode: self.labels})


def forecast_of(fitted: Fitted, steps: Any, mode: Any) -> Forecast:
    """Continue the filled tensor along one mode."""
    steps, mode = check_integer(steps, "steps"), _time_mode(fitted, mode)
    history = _History(fitted, mode)
    given = fitted.given.inputs.labels
    per_step, advice = 400.0 * history.rows.shape[1], "Ask for fewer steps."
    check_memory(per_step * steps, "This forecast", advice)
    labels = coming_labels(given.coords[mode], steps) if given else None
    horizons = _horizons(fitted, mode, labels, steps)
    check_memory(per_step * horizons[-1], "This forecast", advice)
    weighing, reach = history.validated(int(horizons[-1]))
    panel = history.panel(
        len(history.rows), horizons, np.arange(history.rows.shape[1]), reach
    )
    estimates = Estimates.of(panel, weighing)
    # Beyond what could be validated, errors are taken to grow as a random walk's do.
    beyond = np.maximum(panel.around.gaps / reach, 1) ** 0.5
    coords = panel.coords.copy()
    coords[mode] = np.searchsorted(horizons, panel.around.gaps)
    estimates = estimates._replace(usual_error=estimates.usual_error * beyond)
    return Forecast(fitted, mode, labels, coords, estimates, weighing)


def _time_mode(fitted: Fitted, mode: Any) -> int:
    layout, labels = fitted.layout, fitted.given.inputs.labels
    if fitted.listed is None:
        raise ValueError(
            "A forecast would be dense, so it needs a dense tensor to be fitted."
        )
    if mode is not None:
        return mode_index(mode, len(layout.shape), labels, "mode")
    time, along = layout.time, sorted(set(layout.ordered) - {layout.series})
    if time is not None and (
        along == [time] or (labels and is_time(labels.coords[time]))
    ):
        return time
    if labels and labels.from_frame:
        return 0
    named = " and ".join(describe_mode(m, labels) for m in along)
    found = f"{named} are ordered" if along else "no mode shows an order"
    raise ValueError(f"Say which mode is time, as in mode=0: {found}.")


def _horizons(fitted: Fitted, mode: int, labels: Any, steps: int) -> np.ndarray:
    """How many rows of the grid each label lies ahead: Monday is three after Friday."""
    ahead = np.arange(1, steps + 1)
    given = fitted.given.inputs.labels
    step = fitted.layout.steps[mode]
    if labels is None or not (given and step) or fitted.layout.rows[mode] is None:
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

    def __init__(self, fitted: Fitted, mode: int) -> None:
        self.layout, self.units, self.mode = fitted.layout, fitted.units, mode
        if self.units.mode == mode:
            centre, size = (
                part.mean(keepdims=True)
                for part in (self.units.centres, self.units.sizes)
            )
            self.units = replace(self.units, mode=None, centres=centre, sizes=size)
        labels, order = fitted.given.inputs.labels, cast(Any, slice(None))
        if labels is not None and self.layout.rows[mode] is None:
            # The grid leaves rows as they are if they have atoms, or if a time repeats.
            order = order_in_time(labels.coords[mode])
        filled, observed = (
            np.moveaxis(self.units.forward(np.asarray(values)), mode, 0)[order]
            for values in (fitted.filled_values(), fitted.trusted_values())
        )
        self.slice_shape = filled.shape[1:]
        self.rows = or_else(interpolated(filled.reshape(len(filled), -1), 0), 0)
        self.observed = observed.reshape(len(filled), -1)
        dated = labels is not None and is_time(labels.coords[mode])
        self.periods = _likely_periods(
            self.rows, self.layout.steps[mode] if dated else None
        )

    def panel(
        self, origin: int, horizons: np.ndarray, columns: np.ndarray, reach: int
    ) -> Panel:
        """The rules' forecasts from ``origin`` rows, with the horizons as ``gaps``."""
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
        panel = Panel(
            coords,
            Surroundings(kinds, 0 * kinds + 1, series, shares, ahead, features),
            self.units,
        )
        for name, values in continuations(
            history, int(horizons[-1]), self.periods
        ).items():
            panel.estimates[name] = self.units.backward(
                values[horizons - 1].ravel(), coords
            )
        panel.simple = [
            "last_value",
            "mean",
            *(f"last_season_{p}" for p in self.periods),
        ]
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

    def validated(self, steps: int) -> tuple[Weighing, int]:
        """Weigh the rules on the later half, and say how far ahead that looked."""
        length, width = self.rows.shape
        first = max(
            length - max(length // 2, 1),
            min(self.periods, default=0),
            _SHORTEST_HISTORY,
        )
        reach = min(steps, max((length - first) // 2, 1))
        origins, rng = self._origins(first, reach), np.random.RandomState(0)
        most = max(_MOST_CELLS // (reach * len(origins)), 16)
        parts, truths = [], []
        for origin in origins if first < length else ():
            columns = np.sort(rng.permutation(width)[:most])
            truth = self.observed[origin : origin + reach, columns].ravel()
            panel = self.panel(origin, np.arange(1, reach + 1), columns, reach)
            panel.around = panel.around._replace(gaps=np.full(len(truth), origin))
            parts.append(panel.take(np.flatnonzero(~np.isnan(truth))))
            truths.append(truth[~np.isnan(truth)])
        if not sum(map(len, truths)):
            return Weighing(Blend.of_one("last_value")), reach
        held = Panel.joined(parts)
        values = self.units.backward(np.concatenate(truths), held.coords)
        weights = np.repeat(self._relevance(origins), list(map(len, truths)))
        holdout = Holdout(
            held.coords, values, weights / weights.sum(), held.around.kinds
        )
        n_series = self.layout.shape[self.layout.series]
        judge = Judge(holdout, self.units)
        by_series = self.units.mode == self.layout.series
        return weighed(held, judge, n_series, by_series, sparing=False), reach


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
