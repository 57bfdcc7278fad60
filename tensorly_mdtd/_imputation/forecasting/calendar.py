"""The labels of the steps after the last."""

import datetime
import itertools
from typing import Any

import numpy as np

from ..._api.optional import require
from ..._containers.labels import as_numbers, is_time
from ..inspection.steps import is_dated, places_of, read_labels

_DAY = datetime.timedelta(days=1)
# Monthly stamps may wander by this many days, as the middles of the months do.
_WANDER = 3


def coming_labels(coordinates: np.ndarray | None, steps: int) -> Any:
    """Go on from a mode's latest coordinate; None if they do not say how."""
    if coordinates is None or places_of(coordinates) is None:
        return None
    known = read_labels(coordinates)[0]
    if (places := as_numbers(known)) is None or len(known) < 2:
        return None
    known = known[np.unique(places, return_index=True)[1]]
    if not is_time(known):
        return known[-1] + np.arange(1, steps + 1) * _usual(np.diff(known))
    coming = _coming_times(known, steps)
    if coordinates.dtype.kind in "iu":  # that spell dates, as 20240131 does
        digits = len(str(coordinates[0]))
        return coming.strftime("%Y%m%d%H%M%S").str[:digits].to_numpy().astype(np.int64)
    return coming


def order_in_time(coordinates: np.ndarray | None) -> np.ndarray | slice:
    """The order in which slices lead up to the ``coming_labels``."""
    if (places := places_of(coordinates)) is None:
        return slice(None)
    if (np.diff(places) <= 0).all() and places[0] > places[-1]:
        return slice(None, None, -1)
    # Numbers in no order may be mere names, as those of a shuffled frame's rows are.
    return np.argsort(places, kind="stable") if is_dated(coordinates) else slice(None)


def _usual(steps: Any) -> Any:
    return sorted(steps)[(len(steps) - 1) // 2]


def _coming_times(known: np.ndarray, steps: int) -> Any:
    pd, last = require("pandas", "labels"), known[-1]
    if isinstance(last, pd.Period):
        step = _usual(np.diff([period.ordinal for period in known])) // last.freq.n or 1
        return pd.period_range(last, periods=steps * step + 1)[step::step]
    if known.dtype.kind == "M" or isinstance(last, datetime.date):
        zone = getattr(last, "tzinfo", None)
        coming = _coming_dates(pd.to_datetime(known, utc=True).tz_convert(zone), steps)
        return pd.Index(coming.date) if type(last) is datetime.date else coming
    step, is_model = _usual(np.diff(known)), hasattr(last, "calendar")
    coming = _by_month(known, steps) if is_model else None
    coming = coming or [last + count * step for count in range(1, steps + 1)]
    return (require("xarray", "labels").CFTimeIndex if is_model else pd.Index)(coming)


def _coming_dates(known: Any, steps: int) -> Any:
    """Go on by the local calendar if the dates keep to one, or else by elapsed time."""
    pd, clock = require("pandas", "labels"), known.tz_localize(None)
    step, coming = pd.Series(known).diff().quantile(0.5, "lower"), None
    # Days in UTC have two times of day where the clocks change, and local days one.
    local, utc = (len(set(x.time)) for x in (clock, pd.to_datetime(known, utc=True)))
    rule = pd.DatetimeIndex(clock, freq="infer").freq if len(clock) > 2 else None
    if rule and step > _DAY / 2:
        coming = pd.date_range(clock[-1], periods=steps + 1, freq=rule)[1:]
    elif local <= utc:
        coming = _by_month(list(clock), steps) or _by_week(clock, steps)
    if coming is None:
        ahead = pd.timedelta_range(step, periods=steps, freq=step)
        return (known[-1] + ahead).as_unit(known.unit)
    coming = pd.DatetimeIndex(coming).as_unit(known.unit)
    if known.tz is None:
        return coming
    # The clocks may show a time twice, or skip it.
    return coming.tz_localize(known.tz, np.ones(steps, bool), "shift_forward")


def _by_month(known: Any, steps: int) -> list[Any] | None:
    """Go on from dates that keep their place in the month, if these do."""
    pd, last = require("pandas", "labels"), known[-1]
    months = np.array([12 * date.year + date.month - 1 for date in known])
    if (np.diff(months) == 0).any():
        return None
    ahead = _usual(np.diff(months)) * np.arange(1, steps + 1)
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
    latest, coming = {date.month: date for date in known}, []
    for year, month in (divmod(n, 12) for n in (months[-1] + ahead).tolist()):
        model = latest.get(month + 1, last)
        first = model.replace(year=year, month=month + 1, day=1)
        coming.append(first.replace(day=min(model.day, first.daysinmonth)))
    return coming


def _by_week(clock: Any, steps: int) -> list[Any] | None:
    """Go on by the local clock: in whole days, or skipping what is always skipped."""
    days, step = clock.normalize(), _usual(clock[1:] - clock[:-1])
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
    coming = (days[-1] + count * _DAY for count in itertools.count())
    times = (
        day + slot for day in coming if day.weekday() not in rest for slot in slots
    )
    return list(itertools.islice((time for time in times if time > clock[-1]), steps))
