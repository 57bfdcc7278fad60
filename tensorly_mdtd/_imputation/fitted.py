"""A fitted imputer's state, and the questions that it answers."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._containers.labels import Labels, as_meant
from .answer import Estimates, Listed
from .cp.trials import average
from .given import Given
from .layout import Layout
from .limits import Limits
from .local.graph import Graph
from .local.lines import other_modes
from .local.simple import interpolation_along
from .new_slices import Extension, rehearsed
from .order import on_steps, places_of
from .panel import CP, Panel
from .preparation import screened, screened_sparse
from .readings import Readings
from .screening import spikes_of
from .training import Trained, Weighing
from .units import Units

# New dates that follow the fitted ones are filled beside this many of those.
_CONTEXT = 128


class Completion(NamedTuple):
    """A tensor, and how to estimate its missing cells."""

    given: Given
    estimate: Callable[[np.ndarray], Estimates]
    weighing: Weighing
    limits: Limits
    unfillable: Sequence[np.ndarray] = ()

    def fill(self, gaps: np.ndarray) -> np.ndarray:
        """The values of missing cells."""
        return self.limits(self.estimate(gaps).fill, gaps)

    def interval(self, gaps: np.ndarray, level: float) -> list[np.ndarray]:
        """The ends of their intervals, which are unbounded in unfillable slices."""
        ends = self.estimate(gaps).interval(self.weighing, level)
        for indices, lost in zip(gaps, self.unfillable, strict=False):
            for end, far in zip(ends, (-np.inf, np.inf), strict=True):
                end[np.isin(indices, lost)] = far
        return [self.limits(end, gaps) for end in ends]


@dataclass(frozen=True)
class Fitted:
    """The tensor, and what was learned from it."""

    given: Given
    layout: Layout
    units: Units
    graphs: Mapping[int, Graph]
    limits: Limits
    trained: Trained
    listed: Listed | None  # the fill, unless the tensor is sparse
    unfillable: Sequence[np.ndarray]
    ignored: np.ndarray  # observed cells that were left out, on the grid
    has_spikes: bool
    extensions: dict[int, Extension] = field(default_factory=dict)

    def completion(self) -> Completion:
        """Of the fitted tensor itself."""
        estimate = self.listed.at if self.listed else self._sparse_estimates
        return Completion(
            self.given, estimate, self.trained.weighing, self.limits, self.unfillable
        )

    def _sparse_estimates(self, coords: np.ndarray) -> Estimates:
        panel = Panel.sparse(self.given.cells, coords, self.units)
        panel.add_means(self.trained.means)
        panel.estimates[CP] = average(self.trained.members, coords)
        return Estimates.of(panel, self.trained.weighing)

    def trusted_values(self) -> np.ndarray | None:
        """The observed cells that were learned from, on the grid."""
        if self.given.values is None:
            return None
        values = np.where(self.limits.exists, self.given.values, np.nan)
        values = self.layout.on_grid(values, np.nan)
        values[tuple(self.ignored)] = np.nan
        return values

    def filled_values(self) -> np.ndarray | None:
        """The same with the gaps filled. Ignored and absent cells stay NaN."""
        if (values := self.trusted_values()) is not None and self.listed:
            gaps = self.listed.gaps
            cells = tuple(self.layout.cells_on_grid(gaps))
            values[cells] = self.completion().fill(gaps)
        return values

    def extension(self, mode: int) -> Extension:
        """Get ready for new slices of a mode, if that has not been done."""
        if mode not in self.extensions:
            values = self.trusted_values()
            readings = (
                Readings(self.given.on_active_backend().cells).without(self.ignored)
                if values is None
                else Readings.of(values, self.given.context)
            )
            self.extensions[mode] = rehearsed(
                self.trained,
                readings,
                self.filled_values(),
                self.layout,
                self.graphs,
                self.units,
                mode,
            )
        return self.extensions[mode]

    def completion_of(
        self, new: Given, mode: int, limits: Limits | None = None
    ) -> Completion:
        """Of new slices of ``mode``, whose other modes are in the fitted order."""
        limits = limits or self.limits.for_new_slices(mode)
        limits, extension = limits.given(new.cells.non_negative), self.extension(mode)
        layout = self.layout.with_mode(mode, new.inputs.data.shape[mode])
        weighing = extension.weighing
        panel_of = functools.partial(extension.panel, self.trained, graphs=self.graphs)
        if self.listed is None:
            readings = screened_sparse(new)

            def estimate(coords: np.ndarray) -> Estimates:
                return Estimates.of(panel_of(readings, layout, coords=coords), weighing)

            return Completion(new, estimate, weighing, limits)
        values = new.dense_values()
        gaps = np.stack(np.nonzero(np.isnan(values)))
        values = np.where(limits.exists, values, np.nan)
        values = screened(values, new, self.units.mode)
        values, layout = self._on_grid(values, new, layout, mode)
        if self.has_spikes and mode in layout.ordered:
            values[spikes_of(values, layout)] = np.nan
        panel = panel_of(Readings.of(values, new.context), layout, coords=gaps)
        self._trust_own_readings(panel, mode)
        listed = Listed.of(gaps, panel, layout, weighing)
        lost = [
            rows[:0] if m == mode else rows for m, rows in enumerate(self.unfillable)
        ]
        return Completion(new, listed.at, weighing, limits, lost)

    def _trust_own_readings(self, panel: Panel, mode: int) -> None:
        """Interpolate series that were silent during the fit, and now speak."""
        series, ordered = self.layout.series, self.layout.ordered
        if series == mode or not ordered:
            return
        if (lines := panel.estimates.get(interpolation_along(ordered[0]))) is None:
            return
        counts, rows = np.ones(self.layout.shape[series]), self.layout.rows[series]
        counts[slice(None) if rows is None else rows] = self.series_counts
        speaks = panel.around.kinds & 2 ** ordered[0] == 0
        own = (counts[panel.coords[series]] == 0) & speaks
        for estimate in panel.estimates.values():
            estimate[own] = lines[own]

    @functools.cached_property
    def series_counts(self) -> np.ndarray:
        """The number of observed cells in each series of a dense tensor."""
        seen = ~np.isnan(self.given.dense_values())
        return seen.sum(axis=other_modes(seen.ndim, self.layout.series))

    @functools.cached_property
    def _past(self) -> np.ndarray:
        """The trusted cells of a dense tensor, in its own order."""
        return self.layout.off_grid(np.asarray(self.trusted_values()))

    def _on_grid(
        self, values: np.ndarray, new: Given, layout: Layout, mode: int
    ) -> tuple[np.ndarray, Layout]:
        """Space new slices by their coordinates, after any fitted ones close before."""
        old, own = (
            _coordinates(given.inputs.labels, mode) for given in (self.given, new)
        )
        step = layout.steps[mode]
        if (
            step is None
            or old is None
            or own is None
            or (places := places_of(own)) is None
        ):
            return layout.on_grid(values, np.nan), layout
        earlier = np.empty(0, int)
        both = old.dtype.kind == own.dtype.kind and not isinstance(own[0], str)
        if both and (joint := places_of(np.concatenate([old, own]))) is not None:
            before = joint[len(old) :].min() - joint[: len(old)]
            earlier = np.flatnonzero((before > 0) & (before <= _CONTEXT * step))
            places = np.append(joint[earlier], joint[len(old) :])
        if len(earlier):
            values = np.concatenate([self._past.take(earlier, mode), values], mode)
        line = on_steps(places, 1.0, True, step)
        rows = np.arange(line.length) if line.rows is None else line.rows
        values = layout.with_mode(mode, line.length, rows).on_grid(values, np.nan)
        own_rows = rows[len(earlier) :]
        return values, layout.with_mode(mode, line.length, own_rows, line.places)


def _coordinates(labels: Labels | None, mode: int) -> np.ndarray | None:
    names = None if labels is None else labels.naming(mode)
    return None if names is None else as_meant(names)
