"""The columns of any library's table, found by name and read as keys or as values."""

import datetime
import numbers
import re
import unicodedata
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.checks import preview, warn
from .._base.utils import require
from .._labels.dates import COMMON_YEAR, as_months, read_dates, strip_shared_words
from .._labels.frames import in_pandas
from .._labels.natural_order import number_readings

_PADDING = re.compile(r"^[\s\0\u200b\ufeff]+|[\s\0\u200b\ufeff]+$")
_NO_VALUE = {"", "na", "n/a", "#n/a", "nan", "null", "none"}
# Leading zeros and exponents mark identifiers, such as 007 or 1E5.
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,17})(\.[0-9]+)?")
_PLAIN_CLOCK = re.compile(r"\d{1,2}:[0-5]\d(:[0-5]\d)?")
# Text in these forms becomes dates unasked. Other forms keep their spelling.
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_PLAIN_DATE = re.compile(
    r"(?i)(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3\d{4}"
    r"|(\d\d?/\d\d?/|\d\d\.\d\d\.|\d\d?-[a-z]{3}-)\d\d"
    rf"|([a-z]+, )?(\d\d?[ -]{_MONTH}|{_MONTH}( \d\d?)?),?[ -]\d{{4}})([T, ].*)?"
)


class Keys(NamedTuple):
    """Row ``i`` has the label ``labels[codes[i]]``, or none where the code is -1."""

    codes: np.ndarray
    labels: pd.Index

    def recode(self, places: np.ndarray, labels: pd.Index) -> "Keys":
        """Move the old label ``j`` to ``labels[places[j]]``."""
        return Keys(np.append(places, -1).astype(np.int64)[self.codes], labels)

    def relabel(self, labels: pd.Index) -> "Keys":
        """Replace each label, merging those that become equal and dropping nulls."""
        places, distinct = labels.factorize()
        return self.recode(places, distinct.rename(self.labels.name))


def as_frame(table: Any) -> pd.DataFrame:
    """Return a pandas table as it is, and any other as one."""
    if isinstance(table, pd.DataFrame):
        return table
    nw = require("narwhals", "labels")
    frame = nw.from_native(table, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        raise TypeError(
            "frame must be a pandas, Polars or Arrow DataFrame, not "
            f"{type(table).__name__}. Read the data with one of those first."
        )
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    result = in_pandas(frame)
    for name, dtype in frame.schema.items():
        if dtype == nw.Enum:  # Polars 1 does not tell Arrow that it has an order
            result[name] = pd.Categorical(frame[name].to_list(), dtype.categories, True)
    return result


def find_column(frame: pd.DataFrame, name: Hashable, argument: str) -> pd.Series:
    """Return the column or index level ``name``, whatever space pads its header."""
    headers = list(frame.columns)
    if name not in headers:
        headers = [_trim(x) if isinstance(x, str) else x for x in headers]
    if headers.count(name) == 1:
        return _from_arrow(frame.iloc[:, headers.index(name)].rename(name))
    if name in headers:
        raise ValueError(
            f"{argument} names {name!r}, but {headers.count(name)} columns have that "
            "name. Rename or drop all but one."
        )
    if name is not None and name in frame.index.names:
        return _from_arrow(frame.index.get_level_values(name).to_series())
    raise ValueError(
        f"{argument} names the column {name!r}, but the table has "
        f"{preview([repr(header) for header in headers], 20)}. If those look wrong, "
        "check the separator, header row and encoding with which it was read."
    )


def _from_arrow(column: pd.Series) -> pd.Series:
    """Give Arrow's times and dictionaries the types that pandas has for them."""
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    pa = require("pyarrow", "labels")
    array = pa.array(column)
    if pa.types.is_dictionary(kind := array.type):
        # Polars' indices are unsigned, which older versions of PyArrow cannot convert.
        signed = pa.dictionary(pa.int32(), kind.value_type, ordered=True)
        # An unordered one only compresses, and lists labels as the rows met them.
        array = array.cast(signed if kind.ordered else kind.value_type)
    converted = array.to_pandas(integer_object_nulls=True)
    return converted.set_axis(column.index).rename(column.name)


def _trim(text: str) -> str:
    """Drop the padding, and spell accented letters in one way."""
    return unicodedata.normalize("NFC", _PADDING.sub("", text))


def blank_rows(rows: pd.DataFrame) -> np.ndarray:
    """Mark the rows that hold nothing but space, as spreadsheets leave them."""
    cells = (column.tolist() for _, column in rows.items())
    spaces = [[isinstance(x, str) and not _trim(x) for x in c] for c in cells]
    return np.all(rows.isna().to_numpy(bool) | np.array(spaces, bool).T, axis=1)


def is_number(step: object) -> bool:
    """Whether ``step`` is a plain number, as opposed to a length of time."""
    return isinstance(step, numbers.Real) and not isinstance(step, np.timedelta64)


def is_text(labels: pd.Index) -> bool:
    """Whether an index holds only strings."""
    return labels.inferred_type == "string"


def infer_type(labels: pd.Index) -> pd.Index:
    """Infer the labels' type again, which unwraps nullable, Arrow and object ones."""
    if isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex):
        return labels
    return pd.Index(labels.tolist(), tupleize_cols=False)


def _distinct_keys(column: pd.Series) -> Keys:
    """Find a column's distinct entries. Text is trimmed, and is no key if blank."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, labels = column.cat.codes.to_numpy(), column.cat.categories
    else:
        try:
            codes, labels = pd.factorize(column)
        except TypeError as error:
            raise TypeError(
                f"Column {column.name!r} holds entries that cannot be labels "
                f"({error}). Give each item a row with DataFrame.explode."
            ) from error
    labels = infer_type(labels).rename(column.name)
    keys = Keys(codes.astype(np.int64), labels)
    spelled = (str, numbers.Number, datetime.date)
    if labels.dtype.kind != "O" or not all(isinstance(x, spelled) for x in labels):
        return keys
    return keys.relabel(pd.Index([_trim(str(x)) or None for x in labels], dtype=object))


def read_keys(column: pd.Series, step: Any, wanted: pd.Index | None, zone: Any) -> Keys:
    """Read a column's keys as the numbers, times or text that they are."""
    labels = (keys := _distinct_keys(column)).labels
    name, timed = column.name, step is not None and not is_number(step)
    as_given = column.dtype == "category" or (wanted is not None and is_text(wanted))
    if timed and isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    elif timed and labels.inferred_type in ("string", "time") and len(labels):
        labels = _read_times(list(map(str, labels)), name, zone)
    elif is_text(labels) and is_number(step):
        labels = pd.Index(_read_numbers(labels.tolist(), name))
    elif is_text(labels) and not as_given:
        labels = _read_text(labels.tolist(), name, zone)
    plain = step is None and wanted is None and not as_given
    if (timed or plain) and (months := as_months(labels)):
        labels = _read_times(months, name, zone) if timed else pd.Index(months)
    if zone is not None and labels.dtype.kind == "M":
        labels = _localize(labels.rename(name), zone)
    # Different spellings of one number or instant are one key.
    return keys.relabel(labels)


def _read_text(texts: list[str], column: Hashable, zone: Any) -> pd.Index:
    """Read distinct keys as what they plainly are: dates, numbers or text."""
    mostly_dates = 2 * sum(bool(_PLAIN_DATE.fullmatch(t)) for t in texts) > len(texts)
    if mostly_dates or all(map(_PLAIN_CLOCK.fullmatch, texts)):
        return _read_times(texts, column, zone)
    if all(map(_PLAIN_NUMBER.fullmatch, texts)):
        numbers = pd.Index(pd.to_numeric(texts))
        # Versions 1.1 and 1.10 are two labels, but one number.
        if numbers.is_unique:
            return numbers
    return pd.Index(texts, dtype=object)


def _read_times(texts: list[str], column: Hashable, zone: Any) -> pd.Index:
    """Read dates, or times of day, which become durations since midnight."""
    try:
        times, layout, _, _, zoned = read_dates(strip_shared_words(texts))
    except ValueError as error:
        raise ValueError(
            f"Column {column!r} holds {error}. Correct it, or convert the column with "
            "pandas.to_datetime(..., format=...). If these are not dates, keep them as "
            "text with .astype('category')."
        ) from None
    if zone is None and len(zoned) > 1:
        raise ValueError(
            f"Column {column!r} holds times with several UTC offsets, as in "
            f"{sorted(zoned.values())[:2]}. Pass timezone= to say where days begin, "
            "such as 'Europe/Paris' or 'UTC'."
        )
    if "%y" in layout:
        warn(
            f"Column {column!r} holds years of two digits, and {texts[0]!r} was read "
            f"as {times[0]:%Y-%m-%d}. To choose the reading, convert the column with "
            "pandas.to_datetime(..., format=...)."
        )
    return times if layout else times.tz_localize(None) - np.datetime64(COMMON_YEAR)


def _localize(times: pd.Index, zone: Any) -> pd.Index:
    """Convert zoned times to ``zone``, and take others to be in it."""
    if times.tz is not None:
        return times.tz_convert(zone)
    zoned = times.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if zoned.hasnans:
        raise ValueError(
            f"Column {times.name!r} holds {times[zoned.isna()].min()}, which a clock "
            f"change in {zone} skips or repeats. Leave timezone out to go by the clock "
            "as written, or settle it with Series.dt.tz_localize."
        )
    return zoned


def read_values(column: pd.Series) -> np.ndarray:
    """Read a column of measurements as float64, with NaN where there is none."""
    if column.dtype.kind in "biuf":
        values = column.to_numpy(dtype=float, na_value=np.nan)
    elif column.dtype.kind in "cmM":
        raise TypeError(
            f"values names the column {column.name!r} of {column.dtype}, but real "
            "numbers are needed. Convert it first; for durations, use "
            ".dt.total_seconds()."
        )
    else:
        codes, labels = _distinct_keys(column)
        if labels.dtype.kind not in "biuf":
            labels = _read_numbers([str(label) for label in labels], column.name)
        values = np.append(labels, np.nan)[codes]
    if np.isinf(values).any():
        raise ValueError(
            f"Column {column.name!r} holds infinity, first in row "
            f"{column.index[np.isinf(values).argmax()]}. Replace it with NaN to "
            "treat it as missing."
        )
    return values


def _read_numbers(texts: Sequence[str], column: Hashable) -> np.ndarray:
    """Read numbers, with whichever decimal mark suits all of them."""
    given = [text for text in texts if text.lower() not in _NO_VALUE]
    if len(readings := number_readings(given)) == 1:
        found = dict(zip(given, readings[0], strict=True))
        return np.array([found.get(text, np.nan) for text in texts])
    if odd := next((text for text in given if not number_readings([text])), None):
        fix = f"If it marks a gap, pass na_values=[{odd!r}] when reading the file."
        if re.match(r"(?!#).*\d", odd):  # which holds a value, unlike #DIV/0!
            fix = "Use a leading minus and no units or symbols, then pandas.to_numeric."
        raise ValueError(
            f"Column {column!r} holds {odd!r}, which is not a number. {fix}"
        )
    doubtful = max(given, key=lambda t: (bool(re.search("[,\uff0c]", t)), t.count(".")))
    raise ValueError(
        f"Column {column!r} holds {doubtful!r}, and does not settle whether a comma or "
        "a full stop marks decimals. Pass decimal= or thousands= to pandas."
    )
