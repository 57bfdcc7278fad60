"""Put the slices of a mode on even steps, by their dates or numbers."""

from typing import NamedTuple

import numpy as np

from ..._api.checks import preview
from ..._api.warnings import warn
from ..._containers.labels import Labels, as_meant, as_numbers, describe_mode, is_time
from ..._containers.labels.matching import label_keys
from ..._containers.labels.spacing import wall_clock
from ..._text.natural_order import natural_order
from .layout import Layout

# New dates that follow the fitted ones are filled beside this many of those.
_CONTEXT = 128
# Absent steps may make a mode this many times as long.
_MOST_GROWTH = 3
# This share of dates may repeat, as when a row is logged twice or the clocks go back.
_MOST_REPEATS = 0.1


class Line(NamedTuple):
    """An ordered mode: its length and rows on the grid, and how rough it is."""

    length: int
    rows: np.ndarray | None
    places: np.ndarray | None
    roughness: float
    step: float | None = None  # if the order is that of the coordinates
    dated: bool = False

    @property
    def seconds(self) -> float | None:
        """The step, if the coordinates are times."""
        return self.step if self.dated else None


def places_of(coordinates: np.ndarray | None) -> np.ndarray | None:
    """Numbers for a mode's indices, if its coordinates imply any."""
    if coordinates is None:
        return None
    if (places := as_numbers(as_meant(coordinates))) is None:
        order = natural_order(coordinates)
        return None if order is None else np.argsort(order).astype(float)
    repeats = _MOST_REPEATS * len(places) * is_time(coordinates)
    distinct = len(np.unique(places)) >= len(places) - repeats
    return places if distinct and np.isfinite(places).all() else None


def on_steps(
    places: np.ndarray, roughness: float, dated: bool, step: float | None = None
) -> Line:
    """Put places on a grid of their usual step, with room for absent ones."""
    order = np.argsort(places, kind="stable")
    intervals = np.diff(places[order])
    step = step or float(np.quantile(intervals[intervals > 0], 0.5, method="lower"))
    steps = np.maximum(np.round(intervals / step), intervals > 0)
    while steps.sum() > _MOST_GROWTH * len(places) + 1000:
        steps = np.minimum(steps, steps.max() // 2)
    # A repeat pushes the later rows on, until an absent step makes room.
    ranks = np.arange(len(places))
    sorted_rows = ranks + np.maximum.accumulate(
        np.append(0, np.cumsum(steps)).astype(int) - ranks
    )
    rows, length = sorted_rows[np.argsort(order)], int(sorted_rows[-1]) + 1
    even = np.allclose(intervals, np.diff(sorted_rows) * step, 1e-6, 0)
    return Line(
        length,
        None if np.array_equal(rows, np.arange(length)) else rows,
        None if even else np.interp(np.arange(length), sorted_rows, places[order]),
        roughness,
        step,
        dated,
    )


def warn_of_unlabelled_slices(labels: Labels | None, layout: Layout) -> None:
    """Name slices with no label, such as blank rows, in ordered modes."""
    for mode in layout.ordered if labels else ():
        coords = labels.coords[mode] if labels else None
        keys = [] if coords is None else label_keys(coords)
        if blank := [index for index, key in enumerate(keys) if key is None]:
            warn(
                f"Index {preview(blank)} of {describe_mode(mode, labels)} has no "
                "label, so all slices are taken as equal steps, in the order given. "
                "Drop such slices, or label them."
            )


def warn_of_swapped_dates(labels: Labels | None, layout: Layout) -> None:
    """Say so if dates jump by months, and would not with day and month exchanged."""
    if labels is None or layout.time is None or layout.rows[layout.time] is None:
        return
    times = labels.coords[layout.time]
    if times is None or (clock := wall_clock(as_meant(times))) is None:
        return
    days, months, years = (clock.astype(f"M8[{unit}]") for unit in "DMY")
    day, month = (days - months).astype(int), (months - years).astype(int)
    swapped = np.where(
        day < 12, (years.astype("M8[M]") + day).astype("M8[D]") + month, days
    )
    jumps, others = (np.abs(np.diff(d).astype(int)) for d in (days, swapped))
    if 5 * others.sum() < jumps.sum() and (jumps > 27).sum() > 2:
        step = int(np.argmax(jumps > 27))
        warn(
            f"The dates of {describe_mode(layout.time, labels)} jump by months, as "
            f"from {days[step]} to {days[step + 1]}, and would not with day and month "
            "exchanged. If they were read the wrong way round, pass dayfirst or format "
            "to pandas."
        )


def on_fitted_steps(
    values: np.ndarray,
    labels: Labels | None,
    layout: Layout,
    mode: int,
    fitted: Labels | None,
    past: np.ndarray,
) -> tuple[np.ndarray, Layout]:
    """Space new slices by their coordinates, after any fitted ones close before."""
    old, own = (_coordinates(each, mode) for each in (fitted, labels))
    step = layout.steps[mode]
    if step is None or old is None or own is None or (places := places_of(own)) is None:
        return layout.on_grid(values, np.nan), layout
    earlier = np.empty(0, int)
    both = old.dtype.kind == own.dtype.kind and not isinstance(own[0], str)
    if both and (joint := places_of(np.concatenate([old, own]))) is not None:
        before = joint[len(old) :].min() - joint[: len(old)]
        earlier = np.flatnonzero((before > 0) & (before <= _CONTEXT * step))
        places = np.append(joint[earlier], joint[len(old) :])
    if len(earlier):
        values = np.concatenate([past.take(earlier, mode), values], mode)
    line = on_steps(places, 1.0, True, step)
    rows = np.arange(line.length) if line.rows is None else line.rows
    values = layout.with_mode(mode, line.length, rows).on_grid(values, np.nan)
    return values, layout.with_mode(
        mode, line.length, rows[len(earlier) :], line.places
    )


def _coordinates(labels: Labels | None, mode: int) -> np.ndarray | None:
    names = None if labels is None else labels.naming(mode)
    return None if names is None else as_meant(names)
