"""Put the slices of a mode on even steps, by their dates or numbers."""

from typing import NamedTuple

import numpy as np

from ..._api.checks import preview
from ..._api.optional import require
from ..._api.warnings import warn
from ..._containers.labels import Labels, as_meant, as_numbers, describe_mode, is_time
from ..._containers.labels.spacing import warn_of_exchange
from ..._text.dates import likely_readings, read_dates
from ..._text.natural_order import natural_order
from ..gappy_arrays import observed_mean

MOST_GROWTH = 3  # absent steps may make a mode this many times as long
# Repeats are revisions if they differ by this share of what successive dates do.
_REVISION = 0.25


class Line(NamedTuple):
    """An ordered mode: its length and rows on the grid, and how rough it is."""

    length: int
    rows: np.ndarray | None = None
    places: np.ndarray | None = None
    step: float | None = None  # if the order is that of the coordinates
    seconds: float | None = None  # the step, if the coordinates are times
    roughness: float = 1.0


def read_labels(coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The labels that are not blank, as what they spell; and flags for them."""
    meant = as_meant(coordinates)
    if meant.dtype.kind in "iu" and meant.min() > 10**5:
        # A file's 20240131 is read as a number. A month stands for its first day.
        dates = as_meant(
            np.array([str(n) + "01" * (n < 10**6) for n in meant.tolist()])
        )
        meant = dates if is_time(dates) else meant
    known = np.ones(len(meant), bool)
    if not isinstance(meant[0], str):
        known = require("pandas", "labels").notna(meant)
    return meant[known], known


def is_dated(coordinates: np.ndarray | None) -> bool:
    """Whether a mode's labels are times, or spell them."""
    return coordinates is not None and is_time(read_labels(coordinates)[0])


def is_a_date(label: object) -> bool:
    """Whether a label is text that could be read as a date with a year."""
    readings = likely_readings([label]) if isinstance(label, str) else []
    return any(reading.cycle is None for reading in readings)


def places_of(coordinates: np.ndarray | None) -> np.ndarray | None:
    """Numbers for a mode's indices, if its labels imply any. Only times may repeat."""
    if coordinates is None:
        return None
    meant, known = read_labels(coordinates)
    if not known.any() or (places := as_numbers(meant)) is None:
        order = natural_order(coordinates)
        return None if order is None else np.argsort(order).astype(float)
    fewest = max(min(len(known), 2), 0 if is_time(meant) else len(places))
    if len(np.unique(places)) < fewest or not np.isfinite(places).all():
        return None
    if known.all():
        return places
    # A row with no label takes a step that its neighbours leave open. Failing that it
    # goes before the first, where it shifts no season and starts no forecast.
    step, taken = usual_step(np.diff(np.sort(places))), np.sort(places)
    places = np.interp(np.arange(len(known)), np.flatnonzero(known), places)
    near = np.searchsorted(taken, [places - 0.6 * step, places + 0.6 * step])
    stray = ~known & (near[0] < near[1])
    places[stray] = taken[0] - step * np.arange(1, stray.sum() + 1)
    return places


def are_copies(values: np.ndarray, mode: int, keys: np.ndarray) -> bool:
    """Whether slices with equal keys are one reading, as where downloads overlap."""
    order = np.argsort(keys, kind="stable")
    if not (same := np.diff(keys[order]) == 0).any():
        return False
    changes = np.abs(np.diff(np.moveaxis(values, mode, 0)[order], axis=0))
    within, between = (observed_mean(changes[rows], 0) for rows in (same, ~same))
    few = 2 * same.sum() < len(keys)
    return not (within > (_REVISION * between if few else 0)).any()


def usual_step(intervals: np.ndarray) -> float:
    """The median of those intervals that have a length."""
    return float(np.quantile(intervals[intervals > 0], 0.5, method="lower"))


def whole_steps(intervals: np.ndarray, step: float) -> np.ndarray:
    """The steps in each interval. The longest are cut if they would swamp the rest."""
    steps = np.maximum(np.round(intervals / step), intervals > 0)
    while steps.sum() > MOST_GROWTH * len(steps) + 1000:
        steps = np.minimum(steps, steps.max() // 2)
    return steps.astype(int)


def on_steps(
    places: np.ndarray, values: np.ndarray, mode: int, step: float | None = None
) -> Line:
    """Put the slices of a mode on a grid of their usual step, with room for others."""
    if are_copies(values, mode, places):
        places, index = np.unique(places, return_inverse=True)
    else:
        index = np.argsort(order := np.argsort(places, kind="stable"))
        places = places[order]
    step = step or usual_step(np.diff(places))
    # A repeat pushes the later rows on, until an absent step makes room.
    ranks, steps = np.arange(len(places)), whole_steps(np.diff(places), step)
    rows = ranks + np.maximum.accumulate(np.append(0, steps.cumsum()) - ranks)
    grid, first = np.arange(rows[-1] + 1), np.append(True, steps > 0)
    even = np.allclose(np.diff(places), np.diff(rows) * step, 1e-6, 0)
    return Line(
        len(grid),
        None if np.array_equal(rows[index], grid) else rows[index],
        None if even else np.interp(grid, rows[first], places[first]),
        step,
    )


def warn_of_dates(values: np.ndarray, mode: int, labels: Labels | None) -> None:
    """Name the dates of a mode that cannot be trusted to place their slices."""
    if labels is None or (coordinates := labels.coords[mode]) is None:
        return
    (meant, known), name = read_labels(coordinates), describe_mode(mode, labels)
    if known.any() and is_a_date(meant[0]):
        _warn_of_unread([str(label) for label in meant], name)
    elif is_time(meant) and (places := places_of(coordinates)) is not None:
        times = require("pandas", "labels").Index(meant)
        if not known.all():
            warn(
                f"Index {preview(np.flatnonzero(~known))} of {name} has no label, so "
                "its place in time is a guess. Drop such slices, or give their dates."
            )
        if times.has_duplicates and not are_copies(values, mode, places):
            warn(
                f"Some dates of {name} are repeated with other values: "
                f"{preview(times[times.duplicated()].unique(), 3)}. Each repeat is "
                "taken for a further step. Drop the repeats, or if they belong to "
                "other series, add the column or level that tells those apart."
            )
        if times.dtype.kind == "M":
            warn_of_exchange(times.tz_localize(None).to_numpy("M8[D]"), name)


def _warn_of_unread(texts: list[str], name: str) -> None:
    """Give the reason why text has no one reading as dates."""
    try:
        read_dates(texts)
    except ValueError as error:
        warn(
            f"The labels of {name} look like dates, but hold {error}. So they are "
            "taken for equal steps. Convert them with pandas.to_datetime."
        )
