"""Dates, parts of a year and clock times that are written as text."""

import dataclasses
import datetime
import re
import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np

from .calendar_names import MONTHS, SEASONS, WEEKDAYS

# A letter for each part of a date. These match a label once ``_split`` has put one
# space between its words and numbers. The weekday "A" stands beside a day of the month,
# which makes it redundant, so it is not captured.
_FIELDS = {
    "Y": r"(?P<fiscal>fy )?(?P<year>(?:1[6-9]|2[0-2])\d\d)",
    "y": r"(?P<fiscal>fy )?(?P<short_year>\d\d)",
    "m": r"(?:m )?(?P<month>\d\d?|[a-z]{3,})",
    "n": r"(?P<month>\d\d?)",
    "b": r"(?P<month>[a-z]{3,})",
    "d": r"(?P<day>\d\d?)",
    "a": r"(?P<weekday>[a-z]+)(?: feira)?",
    "A": rf"(?:{'|'.join(WEEKDAYS)})",
    "w": r"(?:w|wk|week|cw|kw) (?P<week>\d\d?)",
    "q": r"(?=.{0,9}\bq)(?:q |qtr |quarter )?(?P<quarter>[1-4])(?: q| qtr| quarter)?",
    "h": r"[hs] (?P<half>[12])",
    "s": rf"(?P<season>{'|'.join(SEASONS)})",
}
# The likelier of two layouts comes first. The last is a clock time alone.
_LAYOUTS = [
    re.compile(" ".join(_FIELDS[field] for field in layout))
    for layout in (
        *("Ymd", "dmY", "mdY", "AdmY", "AmdY", "dmy", "mdy", "ynd"),
        *(pair for part in "mqwh" for y in "Yy" for pair in (part + y, y + part)),
        *("dm", "md", "Adm", "Amd", "b", "a", "w", "q", "s", ""),
    )
]
# Four groups: the hour, the minute, the second, and the "a" or "p" of AM or PM.
_TIME = r"(\d\d?)(?=[:h]\d\d| ?[ap]\.?m\b)(?:[:h.]([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?)?"
_TIME += r"(?: ?([ap])\.?m\.?)?"
# A span of the day stands for its start.
_CLOCK = re.compile(rf"(?:^|[ :]|(?<=\d)t){_TIME}(?: ?[-\u2013] ?{_TIME})?$")
_NOT_CALENDAR = re.compile(r"[^a-z\d ,./'\u2019_-]|^-|\d,\d|^\d\d?\.\d\d?$")
_ACCENTS = re.compile(r"[\u0300-\u036f]")
_FILLERS = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b|\b(?:of|de)\b")
# The months in each part of a year.
_PARTS = {"month": 1, "quarter": 3, "season": 3, "half": 6}
# As in strptime, the year 68 is 2068, and 69 is 1969.
_LAST_SHORT_YEAR = 2068

Fields = dict[str, str | None]


@dataclasses.dataclass(frozen=True)
class Moments:
    """One way to read labels as moments.

    ``places`` counts steps of the labels' own unit, such as months, and ``cycle``
    is the number of steps after which labels with no year come round again.
    """

    starts: list[datetime.datetime]
    places: np.ndarray
    fields: frozenset[str]
    cycle: int | None


def calendar_readings(texts: Sequence[str]) -> Iterator[Moments]:
    """Read labels in every layout that makes a valid moment of each."""
    split: list[tuple[str, float | None]] = []
    for text in texts:
        words, time = _split(text)
        if words is None or not any(form.fullmatch(words) for form in _LAYOUTS):
            return
        split.append((words, time))
    for layout in _LAYOUTS if split else []:
        rows = []
        for words, time in split:
            if not (found := layout.fullmatch(words)) or (not words and time is None):
                break
            rows.append(found.groupdict())
        else:
            if moments := _moments(rows, [time or 0.0 for _, time in split]):
                yield moments


def _split(text: str) -> tuple[str | None, float | None]:
    """Return a label's words and numbers, evenly spaced, and its time in seconds.

    The words are None if the label cannot be a moment, and the time if it has none.
    """
    text = _ACCENTS.sub("", unicodedata.normalize("NFKD", text.casefold().strip()))
    text = text.replace("noon", "12 pm").replace("midnight", "12 am")
    time = None
    if clock := _CLOCK.search(text):
        hour, minute, second = (float(part or 0) for part in clock.groups()[:3])
        if clock[4]:
            hour = hour % 12 + 12 * (clock[4] == "p")
        elif clock[8]:  # only a span's end says AM or PM, so its start is in doubt
            return None, None
        text, time = text[: clock.start()], 3600 * hour + 60 * minute + second
    if _NOT_CALENDAR.search(text):
        return None, None
    return " ".join(re.findall(r"\d+|[a-z]+", _FILLERS.sub(" ", text))), time


def _moments(rows: list[Fields], times: list[float]) -> Moments | None:
    """Turn each label's fields into a moment; None if any is not a valid date."""
    fields = frozenset(name for row in rows for name in row if row[name])
    dated = bool(fields & {"year", "short_year"})
    # Without a year, take one that starts on a Monday, and is a leap year if need be.
    for years in [_years(rows)] if dated else [[y] * len(rows) for y in (2001, 2024)]:
        try:
            starts = [
                _start(row, year) + datetime.timedelta(seconds=time)
                for row, year, time in zip(rows, years, times, strict=True)
            ]
        except (KeyError, ValueError):
            continue
        places, cycle = _places(starts, fields)
        return Moments(starts, places, fields, None if dated else cycle)
    return None


def _years(rows: list[Fields]) -> list[int]:
    """Give years of two digits the centuries that keep them closest together."""
    years = [int(row.get("year") or row["short_year"] or 0) for row in rows]
    if "year" in rows[0]:
        return years
    known = np.unique(years)
    # On a circle of 100 years, the series ends where the widest gap begins.
    last = int(known[np.diff(known, append=known[0] + 100).argmax()])
    latest = _LAST_SHORT_YEAR - (_LAST_SHORT_YEAR - last) % 100
    return [latest - (last - year) % 100 for year in years]


def _start(row: Fields, year: int) -> datetime.datetime:
    if week := row.get("week"):
        monday = datetime.datetime.fromisocalendar(year, 1, 1)
        return monday + datetime.timedelta(weeks=int(week) - 1)
    month = 1
    for part, months in _PARTS.items():
        if text := row.get(part):
            names = SEASONS if part == "season" else MONTHS
            month += months * ((int(text) if text.isdigit() else names[text]) - 1)
    weekday = row.get("weekday")
    day = WEEKDAYS[weekday] if weekday else int(row.get("day") or 1)
    return datetime.datetime(year, month, day)


def _places(
    starts: list[datetime.datetime], fields: frozenset[str]
) -> tuple[np.ndarray, int]:
    """Count the steps to each moment, and those in a cycle."""
    if "day" not in fields and (parts := fields & _PARTS.keys()):
        months = _PARTS[min(parts)]
        return np.array([12 * t.year + t.month for t in starts]) / months, 12 // months
    seconds = np.array([(t - starts[0]).total_seconds() for t in starts])
    units = {"week": (604_800, 52), "day": (86_400, 365), "weekday": (86_400, 7)}
    unit, cycle = next((units[name] for name in units if name in fields), (3600, 24))
    return seconds / unit, cycle
