"""Put the slices of a mode on even steps by their labels, and continue those."""

import datetime
import itertools
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import preview, warn
from .._base.utils import require
from .._labels.coordinates import (
    as_numbers,
    is_time,
    parse_coordinates,
    warn_if_day_month_swapped,
)
from .._labels.dates import date_readings, read_dates
from .._labels.modes import Labels, describe_mode
from .._labels.natural_order import natural_places
from .masked import observed_mean

MOST_GROWTH = 3  # absent steps may make a mode this many times as long
# Repeats are revisions if they differ by this share of what successive dates do.
_REVISION = 0.25
_DAY = datetime.timedelta(days=1)
# Monthly stamps may wander by this many days, as the middles of the months do.
_WANDER = 3
REPEATS = "Drop the repeats, or add the column or level that tells their series apart."


class Spacing(NamedTuple):
    """An ordered mode: its length and rows on the grid, and how rough it is."""

    length: int
    rows: np.ndarray | None = None
    places: np.ndarray | None = None
    step: float | None = None  # if the order is that of the coordinates
    seconds: float | None = None  # the step, if the coordinates are times
    roughness: float = 1.0


def pandas() -> Any:
    """The module, which whatever has labels needs."""
    return require("pandas", "labels")


def read_labels(coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The labels that are not blank, as what they spell; and flags for them."""
    meant = parse_coordinates(coordinates)
    if meant.dtype.kind in "iu" and meant.min() > 10**5:
        # A file's 20240131 is read as a number. A month stands for its first day.
        days = np.where(meant < 10**6, 100 * meant + 1, meant).astype(str)
        meant = dates if is_time(dates := parse_coordinates(days)) else meant
    known = pandas().notna(meant) | isinstance(meant[0], str)
    return meant[known], known


def is_dated(coordinates: np.ndarray | None) -> bool:
    """Whether a mode's labels are times, or spell them."""
    return coordinates is not None and is_time(read_labels(coordinates)[0])


def is_a_date(label: object) -> bool:
    """Whether a label is text that could be read as a date with a year."""
    readings = date_readings([label]) if isinstance(label, str) else []
    return any(reading.cycle is None for reading in readings)


def places_of(coordinates: np.ndarray | None) -> np.ndarray | None:
    """Numbers for a mode's indices, if its labels imply any. Only times may repeat."""
    if coordinates is None:
        return None
    meant, known = read_labels(coordinates)
    if not known.any() or (places := as_numbers(meant)) is None:
        places = natural_places(coordinates)
        return None if places is None else places.argsort(stable=True).argsort() * 1.0
    fewest = max(min(len(known), 2), 0 if is_time(meant) else len(places))
    if len(np.unique(places)) < fewest or not np.isfinite(places).all():
        return None
    if known.all():
        return places
    # A row with no label takes a step that its neighbours leave open. Failing that it
    # goes before the first, where it shifts no season and starts no forecast.
    step, taken = median_step(np.diff(np.sort(places))), np.sort(places)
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


def median_step(intervals: Any) -> Any:
    """The lower median of the positive ones among numbers or durations."""
    positive = intervals[intervals > 0 * intervals]
    return positive[positive.argsort()[(len(positive) - 1) // 2]]


def whole_steps(intervals: np.ndarray, step: float) -> np.ndarray:
    """The steps in each interval. The longest are cut if they would swamp the rest."""
    steps = np.maximum(np.round(intervals / step), intervals > 0)
    while steps.sum() > MOST_GROWTH * len(steps) + 1000:
        steps = np.minimum(steps, steps.max() // 2)
    return steps.astype(int)


def on_steps(
    places: np.ndarray, values: np.ndarray, mode: int, step: float | None = None
) -> Spacing:
    """Put the slices of a mode on a grid of their usual step, with room for others."""
    if are_copies(values, mode, places):
        places, index = np.unique(places, return_inverse=True)
    else:
        index = np.argsort(order := np.argsort(places, kind="stable"))
        places = places[order]
    step = step or median_step(np.diff(places))
    # A repeat pushes the later rows on, until an absent step makes room.
    ranks, steps = np.arange(len(places)), whole_steps(np.diff(places), step)
    rows = ranks + np.maximum.accumulate(np.append(0, steps.cumsum()) - ranks)
    grid, first = np.arange(rows[-1] + 1), np.append(True, steps > 0)
    even = np.allclose(np.diff(places), np.diff(rows) * step, 1e-6, 0)
    uneven = None if even else np.interp(grid, rows[first], places[first])
    moved = None if np.array_equal(rows[index], grid) else rows[index]
    return Spacing(len(grid), moved, uneven, step)


def warn_of_dates(values: np.ndarray, mode: int, labels: Labels | None) -> None:
    """Name the dates of a mode that cannot be trusted to place their slices."""
    if labels is None or (coordinates := labels.coords[mode]) is None:
        return
    (meant, known), name = read_labels(coordinates), describe_mode(mode, labels)
    if known.any() and is_a_date(meant[0]):
        try:
            read_dates([str(label) for label in meant])
        except ValueError as error:
            warn(
                f"The labels of {name} look like dates, but hold {error}. So they are "
                "taken for equal steps. Convert them with pandas.to_datetime."
            )
    elif is_time(meant) and (places := places_of(coordinates)) is not None:
        times = pandas().Index(meant)
        if not known.all():
            warn(
                f"Index {preview(np.flatnonzero(~known))} of {name} has no label, so "
                "its place in time is a guess. Drop such slices, or give their dates."
            )
        if times.has_duplicates and not are_copies(values, mode, places):
            warn(
                f"Some dates of {name} are repeated with other values: "
                f"{preview(times[times.duplicated()].unique(), 3)}. Each repeat is "
                f"taken for a further step. {REPEATS}"
            )
        if times.dtype.kind == "M":
            warn_if_day_month_swapped(times.tz_localize(None).to_numpy("M8[D]"), name)


def future_labels(coordinates: np.ndarray | None, steps: int) -> Any:
    """Go on from a mode's latest coordinate; None if they do not say how."""
    if coordinates is None or places_of(coordinates) is None:
        return None
    known = read_labels(coordinates)[0]
    if (places := as_numbers(known)) is None or len(known) < 2:
        return None
    known = known[np.unique(places, return_index=True)[1]]
    if not is_time(known):
        return known[-1] + np.arange(1, steps + 1) * median_step(np.diff(known))
    future = _future_times(known, steps)
    if coordinates.dtype.kind in "iu":  # that spell dates, as 20240131 does
        digits = len(str(coordinates[0]))
        return future.strftime("%Y%m%d%H%M%S").str[:digits].to_numpy().astype(np.int64)
    return future


def order_in_time(coordinates: np.ndarray | None) -> np.ndarray | slice:
    """The order in which slices lead up to the ``future_labels``."""
    if (places := places_of(coordinates)) is None:
        return slice(None)
    if (np.diff(places) <= 0).all() and places[0] > places[-1]:
        return slice(None, None, -1)
    # Numbers in no order may be mere names, as those of a shuffled frame's rows are.
    return np.argsort(places, kind="stable") if is_dated(coordinates) else slice(None)


def _future_times(known: np.ndarray, steps: int) -> Any:
    """Go on from periods, dates, durations or the dates of a model's calendar."""
    pd, last = pandas(), known[-1]
    if isinstance(last, pd.Period):
        step = median_step(np.diff([x.ordinal for x in known])) // last.freq.n or 1
        return pd.period_range(last, periods=steps * step + 1)[step::step]
    if known.dtype.kind == "M" or isinstance(last, datetime.date):
        zone = getattr(last, "tzinfo", None)
        future = _future_dates(pd.to_datetime(known, utc=True).tz_convert(zone), steps)
        return pd.Index(future.date) if type(last) is datetime.date else future
    step, is_model = median_step(np.diff(known)), hasattr(last, "calendar")
    future = _by_month(known, steps) if is_model else None
    future = future or [last + count * step for count in range(1, steps + 1)]
    return (require("xarray", "labels").CFTimeIndex if is_model else pd.Index)(future)


def _future_dates(known: Any, steps: int) -> Any:
    """Go on by the local calendar if the dates keep to one, or else by elapsed time."""
    pd, clock = pandas(), known.tz_localize(None)
    step, future = pd.Series(known).diff().quantile(0.5, "lower"), None
    # Days in UTC have two times of day where the clocks change, and local days one.
    local, utc = (len(set(x.time)) for x in (clock, pd.to_datetime(known, utc=True)))
    rule = pd.DatetimeIndex(clock, freq="infer").freq if len(clock) > 2 else None
    if rule and step > _DAY / 2:
        future = pd.date_range(clock[-1], periods=steps + 1, freq=rule)[1:]
    elif local <= utc:
        future = _by_month(list(clock), steps) or _by_week(clock, steps)
    if future is None:
        ahead = pd.timedelta_range(step, periods=steps, freq=step)
        return (known[-1] + ahead).as_unit(known.unit)
    future = pd.DatetimeIndex(future).as_unit(known.unit)
    if known.tz is None:
        return future
    # The clocks may show a time twice, or skip it.
    return future.tz_localize(known.tz, np.ones(steps, bool), "shift_forward")


def _by_month(known: Any, steps: int) -> list[Any] | None:
    """Go on from dates that keep their place in the month, if these do."""
    pd, last = pandas(), known[-1]
    months = np.array([12 * date.year + date.month - 1 for date in known])
    if (np.diff(months) == 0).any():
        return None
    ahead = median_step(np.diff(months)) * np.arange(1, steps + 1)
    days = [date.day for date in known]
    if not hasattr(last, "calendar"):
        rules = [
            lambda n: pd.DateOffset(months=n, day=31),
            lambda n: pd.DateOffset(months=n, day=max(days)),
            pd.offsets.BMonthBegin,
            pd.offsets.BMonthEnd,
        ]
        for rule in rules:
            if all(date + rule(0) == date for date in known):
                return [last + rule(n) for n in ahead.tolist()]
    if np.ptp(days) > _WANDER or len(known) < 4:
        return None
    # Each month is stamped as it was the last time that it came round.
    latest, future = {date.month: date for date in known}, []
    for year, month in (divmod(n, 12) for n in (months[-1] + ahead).tolist()):
        model = latest.get(month + 1, last)
        first = model.replace(year=year, month=month + 1, day=1)
        future.append(first.replace(day=min(model.day, first.daysinmonth)))
    return future


def _by_week(clock: Any, steps: int) -> list[Any] | None:
    """Go on by the local clock: in whole days, or skipping what is always skipped."""
    days, step = clock.normalize(), median_step(clock[1:] - clock[:-1])
    counts, span = (clock - days).value_counts(), (days[-1] - days[0]).days + 1
    slots = sorted(counts.index[2 * counts >= counts.max()])  # the usual times of day
    # It takes two weeks to tell a day of rest from an absent one, unless at a weekend.
    passed = {(days[0] + n * _DAY).weekday() for n in range(min(span, 7))}
    rest = passed - set(days.day_of_week)
    rest = rest if span > 14 or rest == {5, 6} else set()
    if len(slots) == 1 and step >= _DAY and not (rest and step.days < 7):
        return [days[-1] + slots[0] + n * step.round("D") for n in range(1, steps + 1)]
    has_nights = span > 2 and len(slots) * step < 0.9 * _DAY
    regular = len(clock) >= 0.7 * len(slots) * (span - 1) * (7 - len(rest)) / 7
    if not (regular and (rest or has_nights)):
        return None
    ahead = (days[-1] + count * _DAY for count in itertools.count())
    times = (day + slot for day in ahead if day.weekday() not in rest for slot in slots)
    return list(itertools.islice((time for time in times if time > clock[-1]), steps))
