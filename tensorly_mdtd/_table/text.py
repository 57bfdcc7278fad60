"""Numbers and dates that were left as text: read if unambiguous, else refused."""

import datetime
import re
import unicodedata
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from .._api.optional import require
from .._api.warnings import warn
from .._text.calendar_text import Moments
from .._text.natural_order import likely_moments
from .._text.numerals import number_readings, read_number

if TYPE_CHECKING:
    import pandas

Zone: TypeAlias = str | datetime.tzinfo

_PADDING = re.compile(r"^[\s\0\u200b\ufeff]+|[\s\0\u200b\ufeff]+$")
_SHORT = "whose year has only two digits, so that it has several readings"
_NO_VALUE = {"", "na", "n/a", "#n/a", "nan", "null", "none"}
# Leading zeros and exponents mark identifiers, such as 007 or 1E5.
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,17})(\.[0-9]+)?")
_CLOCK = re.compile(r"\d{1,2}:[0-5]\d(:[0-5]\d)?")
_YEAR_FIRST = re.compile(r"\d{4}([-/.])\d{1,2}\1\d{1,2}([T ].*)?")
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4}),?( .*)?")
_SHORT_YEAR = re.compile(r"(\d\d?/\d\d?/|\d\d\.\d\d\.|\d\d?-[A-Za-z]{3}-)\d\d( .*)?")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_MONTH_NAME = re.compile(
    rf"([a-z]+, )?(\d\d?[ -]{_MONTH}|{_MONTH}( \d\d?)?),?[ -]\d{{4}}(,? .*)?", re.I
)
_COMPACT = re.compile(r"\d{4}(-\d\d|\d{4}(T.*)?)")
_OFFSET = re.compile(
    r"[T ]\d[\d:.,]* ?(?:[AP]M ?)?(Z|UTC|GMT|[+-]\d\d?(?::?\d\d)?)$", re.I
)


def trim(text: str) -> str:
    """Drop the padding, and spell accented letters in one way."""
    return unicodedata.normalize("NFC", _PADDING.sub("", text))


def read_labels(
    texts: Sequence[str], column: Hashable, timezone: Zone | None
) -> "pandas.Index":
    """Read distinct keys as what they plainly are: dates, numbers or text."""
    pd = require("pandas", "labels")
    mostly_dates = 2 * sum(map(_looks_like_date, texts)) > len(texts)
    if mostly_dates or all(map(_CLOCK.fullmatch, texts)):
        return read_times(texts, column, timezone)
    if all(map(_PLAIN_NUMBER.fullmatch, texts)):
        numbers = pd.Index(pd.to_numeric(list(texts)))
        # Versions 1.1 and 1.10 are two labels, but one number.
        if numbers.is_unique:
            return numbers
    return pd.Index(texts, dtype=object)


def read_numbers(texts: Sequence[str], column: Hashable) -> np.ndarray:
    """Read numbers, with whichever decimal mark suits all of them."""
    given = np.array([text.lower() not in _NO_VALUE for text in texts], dtype=bool)
    spelled = [text for text, kept in zip(texts, given, strict=True) if kept]
    readings = number_readings(spelled)
    if len(readings) != 1:
        raise _number_error(spelled, column)
    numbers = np.full(len(texts), np.nan)
    numbers[given] = readings[0]
    return numbers


def _number_error(texts: Sequence[str], column: Hashable) -> ValueError:
    """Name the entry at fault, with a fix that loses no other entry's value."""
    unread = [
        text
        for text in texts
        if read_number(text, ".", ",") is None and read_number(text, ",", ".") is None
    ]
    if not unread:
        commas = [text for text in texts if re.search("[,\uff0c]", text)]
        # With no comma to blame, name an entry that a decimal point does not suit.
        misfits = [text for text in texts if read_number(text, ".", ",") is None]
        doubtful, mark = (commas or misfits)[0], "comma" if commas else "full stop"
        return ValueError(
            f"Column {column!r} holds {doubtful!r}, and does not settle whether a "
            f"{mark} marks decimals or thousands. Pass decimal= or thousands= to "
            "pandas when reading the file."
        )
    text = unread[0]
    if re.fullmatch(r"\D*\(.*\d.*\)\D*", text):
        fix = (
            "If brackets mark negatives, rewrite them with "
            r".str.replace(r'\((.*)\)', r'-\1', regex=True)."
        )
    elif re.fullmatch(r".*\d ?[-\u2212]", text):
        fix = (
            "If the sign trails, move it with "
            r".str.replace(r'(.*\d) ?\D$', r'-\1', regex=True)."
        )
    elif re.search(r"\d", text) and not text.startswith("#"):
        fix = "Remove units and symbols with .str.replace, then use pandas.to_numeric."
    else:
        fix = f"If it marks a gap, pass na_values=[{text!r}] when reading the file."
    return ValueError(f"Column {column!r} holds {text!r}, which is not a number. {fix}")


def _looks_like_date(text: str) -> bool:
    forms = (_YEAR_FIRST, _YEAR_LAST, _SHORT_YEAR, _MONTH_NAME)
    return any(form.fullmatch(text) for form in forms)


def read_times(
    texts: Sequence[str], column: Hashable, timezone: Zone | None
) -> "pandas.Index":
    """Read dates, or times of day, which become durations since midnight."""
    pd = require("pandas", "labels")
    if all(map(_CLOCK.fullmatch, texts)):
        return pd.to_timedelta([t if t.count(":") == 2 else f"{t}:00" for t in texts])
    for text in texts:
        if re.search(r"(UTC|GMT) ?[+-]", text, re.I):
            raise _date_error(column, text, "whose offset has two opposite readings")
    for text in texts:
        known = _looks_like_date(text) or _COMPACT.fullmatch(text)
        if not known or _SHORT_YEAR.fullmatch(text):
            return _calendar_times(texts, column, text)
    return _with_zone(_instants(texts, column), texts, column, timezone)


def names_dates(texts: Sequence[str]) -> bool:
    """Whether labels such as Q1 2024 or Nov-23 each name a part of some year."""
    return any(moments.cycle is None for moments in likely_moments(texts))


def _calendar_times(
    texts: Sequence[str], column: Hashable, example: str
) -> "pandas.Index":
    """Read what pandas does not: quarters, weeks, short years, 9 AM and the like."""
    pd = require("pandas", "labels")
    readings = likely_moments(texts)
    if readings and not readings[0].fields:
        midnight = datetime.datetime(readings[0].starts[0].year, 1, 1)
        return pd.to_timedelta([start - midnight for start in readings[0].starts])
    if reason := _doubt(readings, texts, example):
        raise _date_error(column, example, reason)
    starts = readings[0].starts
    if "short_year" in readings[0].fields:
        warn(
            f"Column {column!r} holds years of two digits, and {texts[0]!r} was read "
            f"as {starts[0]:%Y-%m-%d}. To choose the reading, convert the column with "
            "pandas.to_datetime(..., format=...)."
        )
    return pd.DatetimeIndex(starts)


def _doubt(readings: list[Moments], texts: Sequence[str], example: str) -> str | None:
    """Say why labels do not stand for one date each, unless they do."""
    if not readings:
        short = bool(_SHORT_YEAR.fullmatch(example))
        return _SHORT if short else "which is not a date in a known form"
    first = readings[0]
    if first.cycle is not None:
        return "which may have no year" if readings[1:] else "which has no year"
    if "fiscal" in first.fields:
        return "whose fiscal year may begin in any month"
    if "week" in first.fields and len(set(first.starts)) < len(texts):
        return "but its weeks are not numbered as in ISO 8601"
    numeric = "day" in first.fields and not re.match(r"\d*\W*[^\W\d]", example)
    swappable = numeric and all(start.day <= 12 for start in first.starts)
    if swappable or any(other.starts != first.starts for other in readings):
        short = "short_year" in first.fields
        return _SHORT if short else "in which the day or the month may come first"
    return None


def _instants(texts: Sequence[str], column: Hashable) -> "pandas.DatetimeIndex":
    """Parse to UTC, in the one order of day and month that suits every date."""
    readings = [_parse(texts, day_first=False)]
    if any(map(_YEAR_LAST.fullmatch, texts)):
        readings.append(_parse(texts, day_first=True))
    valid = [reading for reading in readings if not reading.hasnans]
    if not valid:
        failed = min((reading.isna() for reading in readings), key=np.sum)
        raise _date_error(column, texts[failed.argmax()], "which is not a valid date")
    differs = valid[0] != valid[-1]
    if differs.any():
        reason = "in which either the day or the month may come first"
        raise _date_error(column, texts[differs.argmax()], reason)
    return valid[0]


def _year_first(text: str, day_first: bool) -> str:
    """Rewrite a date such as 3/4/2024 in ISO's order, and leave any other as it is."""
    if not (found := _YEAR_LAST.fullmatch(text)):
        return text
    first, _, second, year, clock = found.groups("")
    day, month = (first, second) if day_first else (second, first)
    return f"{year}-{month:0>2}-{day:0>2}{clock}"


def _parse(texts: Sequence[str], day_first: bool) -> "pandas.DatetimeIndex":
    """Parse to UTC, with NaT for each text that is not a valid date."""
    pd = require("pandas", "labels")
    spelled = [_year_first(text, day_first) for text in texts]
    times = pd.to_datetime(spelled, format="ISO8601", utc=True, errors="coerce")
    if times.hasnans:
        times = pd.to_datetime(spelled, format="mixed", utc=True, errors="coerce")
        # The lenient parser would read 2024-13-01 as the 13th of January.
        swapped = [bool(re.match(r"\d{4}[-/.](1[3-9]|[2-9]\d)", t)) for t in spelled]
        times = times.where(~np.array(swapped))
    return times


def _with_zone(
    times: "pandas.DatetimeIndex",
    texts: Sequence[str],
    column: Hashable,
    zone: Zone | None,
) -> "pandas.DatetimeIndex":
    """Give times parsed as UTC the offset that their text had, or none."""
    pd = require("pandas", "labels")
    found = map(_OFFSET.search, texts)
    # One text for each offset that occurs, and one under None if any has no offset.
    examples = {m and m[1].upper(): text for m, text in zip(found, texts, strict=True)}
    if None in examples:
        if len(examples) > 1:
            reason = "which has no UTC offset, while other times have one"
            raise _date_error(column, examples[None], reason)
        return times.tz_localize(None)
    if zone is not None:
        return times
    zones = [pd.Timestamp(f"2000-01-01 00:00 {offset}") for offset in examples]
    if len(set(zones)) > 1:
        raise ValueError(
            f"Column {column!r} holds times with several UTC offsets, as in "
            f"{sorted(examples.values())[:2]}. Pass timezone= to say where days "
            "begin, such as 'Europe/Paris' or 'UTC'."
        )
    return times.tz_convert(zones[0].tz)


def _date_error(column: Hashable, text: str, reason: str) -> ValueError:
    return ValueError(
        f"Column {column!r} holds {text!r}, {reason}. Correct it, or convert the "
        "column with pandas.to_datetime(..., format=...). If these are not dates, "
        "keep them as text with .astype('category')."
    )
