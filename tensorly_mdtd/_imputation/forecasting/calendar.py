"""The labels of the steps after the last."""

import contextlib
import datetime
import itertools
from typing import Any

import numpy as np

from ..._api.optional import require
from ..._containers.labels import as_meant, as_numbers, is_time

# How a whole number of so many digits may spell a date.
_STAMPS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# Monthly stamps may wander by this many days, as the middles of the months do.
_WANDER = 3


def coming_labels(coordinates: np.ndarray | None, steps: int) -> Any:
    """Go on from a mode's latest coordinate; None if they do not say how."""
    if coordinates is None:
        return None
    places = as_numbers(coordinates := as_meant(coordinates))
    if places is None or not np.isfinite(places).all():
        return None
    # A time may repeat, as an hour does when the clocks go back.
    known = coordinates[np.unique(places, return_index=True)[1]]
    if len(known) < (2 if is_time(known) else max(len(coordinates), 2)):
        return None
    if is_time(known):
        return _coming_times(known, steps)
    if (spelled := _spelled_dates(known)) is not None:
        layout = _STAMPS[len(str(known[0]))]
        return (
            _coming_dates(spelled, steps).strftime(layout).to_numpy().astype(np.int64)
        )
    return known[-1] + np.arange(1, steps + 1) * _usual(np.diff(known))


def order_in_time(coordinates: np.ndarray | None) -> np.ndarray | slice:
    """The order in which slices lead up to the ``coming_labels``."""
    places = None if coordinates is None else as_numbers(as_meant(coordinates))
    if places is None or not np.isfinite(places).all():
        return slice(None)
    if (np.diff(places) <= 0).all() and places[0] > places[-1]:
        return slice(None, None, -1)
    # Numbers in no order may be mere names, as those of a shuffled frame's rows are.
    return np.argsort(places, kind="stable") if is_time(coordinates) else slice(None)


def _usual(steps: Any) -> Any:
    return sorted(steps)[(len(steps) - 1) // 2]


def _spelled_dates(numbers: np.ndarray) -> Any:
    """Read whole numbers such as 202401102330 as dates, if they all spell one."""
    digits = len(str(numbers[0]))
    if numbers.dtype.kind not in "iu" or digits not in _STAMPS:
        return None
    # Six digits may be a serial number, unless they jump at the turn of a year.
    if digits == 6 and np.ptp(np.diff(numbers)) == 0 and numbers[0] % 100 != 1:
        return None
    with contextlib.suppress(ValueError):
        dates = [datetime.datetime.strptime(str(n), _STAMPS[digits]) for n in numbers]
        if dates[0].year >= 1800 and dates[-1].year < 2200:
            return require("pandas", "labels").DatetimeIndex(dates)
    return None


def _coming_times(known: np.ndarray, steps: int) -> Any:
    pd, last = require("pandas", "labels"), known[-1]
    if isinstance(last, pd.Period):
        step = _usual(np.diff([period.ordinal for period in known])) // last.freq.n or 1
        return pd.period_range(last, periods=steps * step + 1)[step::step]
    if type(last) is datetime.date:
        return pd.Index(_coming_dates(pd.DatetimeIndex(known), steps).date)
    if known.dtype.kind == "M" or isinstance(last, datetime.datetime):
        zone = getattr(last, "tzinfo", None)
        stamps = (
            pd.DatetimeIndex(known)
            if zone is None
            else pd.to_datetime(known, utc=True).tz_convert(zone)
        )
        return _coming_dates(stamps, steps)
    # Durations, and the dates of other calendars.
    coming = _by_month(known, steps) if hasattr(last, "calendar") else None
    step = _usual(np.diff(known))
    coming = coming or [last + count * step for count in range(1, steps + 1)]
    if hasattr(last, "calendar"):
        return require("xarray", "labels").CFTimeIndex(coming)
    return pd.Index(coming)


def _coming_dates(known: Any, steps: int) -> Any:
    """Go on by pandas' frequency, by months, by working days, or by the usual step."""
    pd = require("pandas", "labels")
    frequency = _frequency(known)
    if frequency is None:
        clock = known.tz_localize(None)
        coming = _by_month(list(clock), steps) or _by_week(clock, steps)
        if coming is not None:
            coming = pd.DatetimeIndex(coming).as_unit(known.unit)
            return coming.tz_localize(known.tz, np.ones(steps, bool), "shift_forward")
        # A rule such as the third Friday may hold of the end, if not of the whole.
        frequency = _frequency(known[-8:])
    frequency = frequency or _usual(known[1:] - known[:-1])
    return pd.date_range(known[-1], periods=steps + 1, freq=frequency, unit=known.unit)[
        1:
    ]


def _frequency(dates: Any) -> Any:
    """The frequency that pandas finds, if there are enough dates and none is absent."""
    index = require("pandas", "labels").DatetimeIndex
    return index(dates, freq="infer").freq if len(dates) > 2 else None


def _by_month(known: Any, steps: int) -> list[Any] | None:
    """Go on from dates that keep their place in the month, if these do."""
    months = np.array([12 * date.year + date.month - 1 for date in known])
    if (np.diff(months) == 0).any():
        return None
    firsts = [
        known[-1].replace(year=int(month // 12), month=int(month % 12 + 1), day=1)
        for month in months[-1] + _usual(np.diff(months)) * np.arange(1, steps + 1)
    ]
    day = max(date.day for date in known)
    rules = [_month_length, lambda date: min(day, _month_length(date))]
    if hasattr(known[0], "weekday") and len(known) > 2:
        rules += [
            lambda date: _working_days(date)[0],
            lambda date: _working_days(date)[-1],
        ]
    same_time = len({(date.hour, date.minute) for date in known}) == 1
    for rule in rules if same_time else ():
        if all(date.day == rule(date) for date in known):
            return [first.replace(day=rule(first)) for first in firsts]
    if day - min(date.day for date in known) > _WANDER or len(known) < 4:
        return None
    # Each month is stamped as it was the last time that it came round.
    latest = {date.month: date for date in known}
    models = (latest.get(first.month, known[-1]) for first in firsts)
    return [
        model.replace(
            year=first.year, month=first.month, day=min(model.day, _month_length(first))
        )
        for model, first in zip(models, firsts, strict=True)
    ]


def _month_length(date: Any) -> int:
    return date.daysinmonth if hasattr(date, "calendar") else date.days_in_month


def _working_days(date: Any) -> list[int]:
    """The days from Monday to Friday in a date's month."""
    first = (date.weekday() - date.day) % 7
    return [day for day in range(1, _month_length(date) + 1) if (first + day) % 7 < 5]


def _by_week(clock: Any, steps: int) -> list[Any] | None:
    """Go on by the local clock: in whole days, or skipping what is always skipped."""
    days, one_day = clock.normalize(), datetime.timedelta(days=1)
    step, slots = _usual(clock[1:] - clock[:-1]), sorted(set(clock - days))
    span = (days[-1] - days[0]).days + 1
    # It takes two weeks to tell a day of rest from an absent one, unless at a weekend.
    passed = {(days[0] + n * one_day).weekday() for n in range(min(span, 7))}
    rest = passed - set(days.day_of_week)
    rest = rest if span > 14 or rest == {5, 6} else set()
    if len(slots) == 1 and step > one_day and not (rest and step.days < 7):
        return [clock[-1] + count * step for count in range(1, steps + 1)]
    has_nights = span > 2 and len(slots) * step < 0.9 * one_day
    regular = len(clock) >= 0.7 * len(slots) * (span - 1) * (7 - len(rest)) / 7
    if not (regular and (rest or has_nights or len(slots) == 1)):
        return None
    coming = (days[-1] + count * one_day for count in itertools.count())
    times = (
        day + slot for day in coming if day.weekday() not in rest for slot in slots
    )
    return list(itertools.islice((time for time in times if time > clock[-1]), steps))
