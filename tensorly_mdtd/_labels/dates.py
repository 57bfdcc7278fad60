"""Dates, parts of a year and clock times that are written as text.

Labels are normalized, with numbers for their words, so that pandas can parse them in
any language and locale, in each ``strptime`` layout that fits.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from .._base.utils import require

_MONTH_NAMES = """
january february march april may june july august september october november december
januar februar marz april mai juni juli august september oktober november dezember
janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre
enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre
gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre
dicembre
janeiro fevereiro marco abril maio junho julho agosto setembro outubro novembro dezembro
januari februari maart april mei juni juli augustus september oktober november december
"""
_DAY_NAMES = """
monday tuesday wednesday thursday friday saturday sunday
montag dienstag mittwoch donnerstag freitag samstag sonntag
lundi mardi mercredi jeudi vendredi samedi dimanche
lunes martes miercoles jueves viernes sabado domingo
lunedi martedi mercoledi giovedi venerdi sabato domenica
segunda terca quarta quinta sexta sabado domingo
maandag dinsdag woensdag donderdag vrijdag zaterdag zondag
mo tu we th fr sa su
mo di mi do fr sa so
"""


def _abbreviations(tag: str, names: str, period: int) -> dict[str, str]:
    """Number from 1 each name, and each beginning of one that has a single meaning."""
    meanings = defaultdict(set)
    for place, name in enumerate(names.split()):
        for length in range(min(3, len(name)), len(name) + 1):
            meanings[name[:length]].add(f"{tag}{place % period + 1}")
    return {name: min(found) for name, found in meanings.items() if len(found) == 1}


# A tag and a number stand for a word: B a month, A a weekday and W a week. Q, H and S
# are a quarter, a half and a season, with the number of their first month.
_MONTHS = _abbreviations("B", _MONTH_NAMES, 12) | {"mrz": "B3", "mrt": "B3"}
_WEEKDAYS = _abbreviations("A", _DAY_NAMES, 7) | {"weds": "A3"}
_SEASONS = {"spring": "S1", "summer": "S4", "autumn": "S7", "winter": "S10"}
NAMES = _SEASONS | {"fall": "S7"} | _WEEKDAYS | _MONTHS
_SUBSTITUTIONS: dict[str, Any] = {
    r" (of|de|at|feira)\b|\bfy |(?<=\d{4}) m\b": "",
    r"^A\d (?=\w+ \w)": "",  # beside a date, the weekday is redundant
    r"\b(?:w|wk|week|cw|kw) (\d\d?)\b": r"W\1",
    r"\b([1-4]) (q|qtr|quarter|h)\b": r"\2 \1",
    r"\b(?:q|qtr|quarter) ([1-4])\b": lambda found: f"Q{3 * int(found[1]) - 2}",
    r"\b[hs] ([12])\b": lambda found: f"H{6 * int(found[1]) - 5}",
}
_FULL = "%Y %m %d|%Y B%m %d|%d B%m %Y|B%m %d %Y"
# A spreadsheet exchanges day and month where it can, and leaves other dates as text.
_SWAPPED = "%Y %d %m"
# The likelier come first. Layouts that one column may mix are joined by a bar.
_LAYOUTS = [
    *(f"{a}|{b} %Y" for a in (_FULL, _SWAPPED) for b in ("%d %m", "%m %d")),
    *("%d %m %y", "%m %d %y", "%y %m %d", "%d B%m %y", "B%m %d %y"),
    *(f"{a} {y}|{y} {a}" for a in ("B%m", "Q%m", "H%m", "W%j") for y in ("%Y", "%y")),
    *("%m %Y|%Y %m", "%m %y", "%y %m", "%d %m", "%m %d"),
    *("%d B%m|B%m %d", "B%m", "A%d", "W%j", "Q%m", "S%m", ""),
]
# Dates with no year get one of these, both of which start on a Monday.
COMMON_YEAR, _LEAP_YEAR = "2001", "2024"
# The days in a step, and the steps in a cycle, by the finest part of a layout.
_STEPS = {"A": (1, 7), "%d": (1, 365), "W": (7, 52), "": (1 / 24, 24)}
_MONTHS_IN = {"Q": 3, "S": 3, "H": 6, "": 1}
_YEAR = re.compile("%[Yy]")
_COMPACT = re.compile(r"^((?:19|20)\d\d)(\d\d)(\d\d)(?:[t ]?(?=[01]\d|2[0-4])|$)")
_CLOCK = re.compile(
    r"(?:(?<=\d)t|(?<=\d{4}-\d\d-\d\d) |(?<=\W\d{4}) (?=\d\d?\.\d\d)"
    r"|(?:^|[ :])(?=\d\d?(?:[:h.]\d\d)? ?[ap]\.?m\b|\d\d?[:h]\d\d))"
    r"(\d\d?)(?:[:h.]?([0-5]\d)(?:[:.]?([0-5]\d(?:[.,]\d+)?))?)?(?: ?([ap])\.?m\.?)?"
    r" ?(z|utc|gmt|[+-][01]?\d(?::?[0-5]\d)?)?$"
)
# A span of the day stands for its start, unless only its end says AM or PM.
_SPAN = re.compile(r"^(\D*[\d:h]{4,5}(?!.*m)|\D*[\d: ]+[ap]m) ?[-\u2013] ?\d+[:h ap].*")
_PARTS = re.compile(r"(\d+|[a-z]+)(?:(?<=\d)(?:st|nd|rd|th)\b)?")
_WORD = re.compile(r"[^\W\d_]+")
_NO_DATE = re.compile(r"[^a-z\d ,./'\u2019_-]|^-|\d,\d|^\d\d?\.\d\d?$")


class Reading(NamedTuple):
    """One way to read labels as times.

    ``places`` counts the labels' own steps, such as months, and ``cycle`` is the number
    of steps after which labels with no year come round again. ``zoned`` has a label
    for each offset from UTC that occurs.
    """

    times: Any
    layout: str
    places: np.ndarray
    cycle: int | None
    zoned: Mapping[Any, str]

    @property
    def run(self) -> float:
        """The share of the labels that lie within a step of the next, or a week."""
        gaps = np.diff(np.unique(self.places)).round(6)
        return float(np.mean((gaps <= 1) | (gaps == 7))) if len(gaps) else 0.0


def read_dates(texts: Sequence[str]) -> Reading:
    """Read one date in each label, or one time of day.

    Otherwise a ``ValueError`` gives the label at fault, with the reason as a clause.
    """
    readings, text = date_readings(texts), texts[0]
    if not readings:
        failed = [reading.times.isna() for reading in _all_readings(tuple(texts))]
        text = texts[min(failed, key=np.sum).argmax()] if failed else text
        raise ValueError(f"{text!r}, which is not a valid date in a known form")
    first = readings[0]
    differs = np.any([other.times != first.times for other in readings], axis=0)
    if first.cycle and first.layout:
        reason = "which has no year"
    elif "fy" in text.casefold():
        reason = "whose fiscal year may begin in any month"
    elif differs.any():
        text = texts[differs.argmax()]
        short = ", or its year of two digits," * ("%y" in first.layout)
        reason = f"in which the day or the month{short} may come first"
    elif None in first.zoned and len(first.zoned) > 1:
        text, reason = first.zoned[None], "which has no UTC offset, unlike other times"
    else:
        return first
    raise ValueError(f"{text!r}, {reason}")


def as_months(numbers: Any) -> list[str]:
    """Spell out months such as 06.2022 that were read as floats; none if they are not.

    They are told by their four decimals, which count through successive years.
    """
    if numbers.dtype.kind != "f" or not np.all((numbers > 1) & (numbers < 13)):
        return []
    fractions, months = np.modf(np.asarray(numbers))
    years = np.unique(np.round(fractions * 10**4, 6))
    successive = set(np.diff(years)) == {1} and years[0] in range(1800, 2200)
    return [f"{n:07.4f}" for n in numbers] if successive and np.ptp(months) else []


def date_readings(texts: Sequence[str]) -> list[Reading]:
    """The valid readings; of those, the ones that best make a run, if any does.

    So Nov-23, Dec-23 and Jan-24 are three months, and not three scattered days.
    """
    valid = [found for found in _all_readings(tuple(texts)) if not found.times.hasnans]
    # An exchange is suspected only if undoing it scatters the dates no further.
    spans = {x.layout: x.times.max() - x.times.min() for x in valid}
    tightest = [layout for layout in spans if spans[layout] == min(spans.values())]
    valid = [x for x in valid if _SWAPPED not in x.layout or x.layout in tightest]
    best = max((found.run for found in valid), default=0)
    # Only an unbroken run settles whether the day or the month comes first.
    orders = {found.layout.split("|")[-1][:5] for found in valid}
    settled = best == 1 or (best > 0.5 and not orders >= {"%d %m", "%m %d"})
    return [found for found in valid if found.run == best or not settled]


def strip_shared_words(texts: Sequence[str]) -> Sequence[str]:
    """Drop the words that all labels share, as in sales_jan, if dates then remain."""
    if not texts or date_readings(texts):
        return texts
    shared = [word for word in _WORD.findall(texts[0]) if all(word in t for t in texts)]
    drop = partial(re.compile(rf"(?<![^\W_])({'|'.join(shared)})(?![^\W_])").sub, "")
    cores = list(map(drop, texts)) if shared and _WORD.search(drop(texts[0])) else []
    return cores if date_readings(cores) else texts


@lru_cache(maxsize=4)  # a fit asks about the same labels many times
def _all_readings(texts: tuple[str, ...]) -> list[Reading]:
    """Read labels in each layout that fits the first, with NaT for those that fail."""
    # Most text is no date, which its first label shows without pandas.
    if not texts or not _fitting_layouts(_normalize([_split_clock(texts[0])[0]])):
        return []
    pd = require("pandas", "labels")
    days, clocks, offsets = zip(*map(_split_clock, texts), strict=True)
    codes, distinct = pd.factorize(np.array(days, object))
    words, clock = _normalize(distinct), pd.to_timedelta(clocks)
    zones = {o: pd.Timestamp(f"2000-01-01 00:00 {o}").tz for o in set(offsets)}
    shifts = {o: zone and zone.utcoffset(None) for o, zone in zones.items()}
    zoned = {shifts[offset]: text for offset, text in zip(offsets, texts, strict=True)}
    shift = pd.to_timedelta([shifts[offset] for offset in offsets if offset])
    zone, readings = zones[offsets[0]] if len(zoned) == 1 else "UTC", []
    for layout in _fitting_layouts(words):
        times = _parse_days(words, layout)[codes] + clock
        if None not in zoned:
            times = (times - shift).tz_localize("UTC").tz_convert(zone)
        readings.append(Reading(times, layout, *_count_steps(times, layout), zoned))
    return readings


def _split_clock(text: str) -> tuple[str, str, str]:
    """A label's date in plain small letters, its clock time and its offset from UTC."""
    text = text.casefold().strip()
    if not text.isascii():
        text = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
    text = text.replace("noon", "12 pm").replace("midnight", "12 am")
    text = found[1] if (found := _SPAN.match(text)) else text
    if found := _COMPACT.match(text):
        text = f"{'-'.join(found.groups())} {text[found.end() :]}".strip()
    if not (found := _CLOCK.search(text)):
        return text or "?", "00:00:00", ""
    hour, minute, second, half, offset = found.groups("")
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    clock = f"{hours}:{minute or '00'}:{second.replace(',', '.') or '00'}"
    return text[: found.start()], clock, offset.upper()


def _normalize(days: Sequence[str]) -> list[str]:
    """Put single spaces between the parts of dates, and tagged numbers for words."""
    parts = [["?"] if _NO_DATE.search(day) else _PARTS.findall(day) for day in days]
    used = set().union(*parts)
    # "Mar" is a month, unless it stands among French or Spanish weekdays.
    names = _WEEKDAYS if used & _MONTHS.keys() < used & _WEEKDAYS.keys() else NAMES
    words = [" ".join(names.get(part, part) for part in day) for day in parts]
    for pattern, spelling in _SUBSTITUTIONS.items():
        words = list(map(partial(re.compile(pattern).sub, spelling), words))
    return words


def _shape(text: str) -> str:
    """Blank out the numbers of a normalized date, or the fields of a layout."""
    return re.sub(r"%\w|\d\d?", "#", re.sub(r"%Y|\b\d{4}\b", "Y", text))


def _fitting_layouts(words: Sequence[str]) -> list[str]:
    """Each set of layouts that fits the first date, less those that no date has."""
    shapes, found = set(map(_shape, words)), []
    for layouts in _LAYOUTS:
        used = [layout for layout in layouts.split("|") if _shape(layout) in shapes]
        if _shape(words[0]) in map(_shape, used) and used != [_SWAPPED]:
            found.append("|".join(used))
    return list(dict.fromkeys(found))


def _parse_days(words: Sequence[str], layouts: str) -> Any:
    """Parse normalized dates, each in the layout that has its shape."""
    pd, shapes = require("pandas", "labels"), np.array(list(map(_shape, words)))
    leap = any(re.fullmatch("29 B?0?2|B?0?2 29", date) for date in words)
    year = "" if _YEAR.search(layouts) else f" {_LEAP_YEAR if leap else COMMON_YEAR}"
    days = np.full(len(words), "NaT", "M8[us]")
    for layout in layouts.split("|"):
        fits = np.flatnonzero(shapes == _shape(layout)).tolist()
        dates, form = [words[at] + year for at in fits], layout + (year and " %Y")
        days[fits] = pd.to_datetime(dates, format=form, errors="coerce")
    times = pd.DatetimeIndex(days)
    if "%y" in layouts and not times.hasnans:
        # On a circle of 100 years, the series ends where the widest gap begins.
        years = np.unique(times.year)
        last = years[np.diff(years, append=years[0] + 100).argmax()]
        times = times.where(times.year <= last, times - pd.DateOffset(years=100))
    if "W" in layouts:  # read as days of the year; week 1 is that of the 4th of January
        later = times + pd.to_timedelta(6 * times.day_of_year - 3, "D")
        mondays = later - pd.to_timedelta(later.day_of_week, "D")
        times = mondays.where((mondays + pd.Timedelta(days=3)).year == times.year)
    # Beside one other number, as in 1-5000, four digits are seldom a year.
    return times if "%d" in layouts else times.where(abs(times.year - 1950) <= 350)


def _count_steps(times: Any, layout: str) -> tuple[np.ndarray, int | None]:
    """Count the steps to each time, and those in a cycle."""
    day, dated = np.timedelta64(1, "D"), _YEAR.search(layout)
    if "%m" in layout and ("%d" not in layout or (dated and times.day.nunique() == 1)):
        step = next(months for tag, months in _MONTHS_IN.items() if tag in layout)
        months = 12 * times.year + times.month + (times - times.normalize()) / day / 32
        return np.array(months / step), None if dated else 12 // step
    days, cycle = next(entry for tag, entry in _STEPS.items() if tag in layout)
    return np.array((times - times[0]) / day / days), None if dated else cycle
