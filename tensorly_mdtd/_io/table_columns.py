"""The columns of any library's table, found by name and read as keys or as values."""

import datetime
import numbers
import re
import unicodedata
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.checks import preview
from .._base.utils import require
from .._labels.frames import in_pandas
from .._labels.natural_order import number_readings

_PADDING = re.compile(r"^[\s\0\u200b\ufeff]+|[\s\0\u200b\ufeff]+$")
_NO_VALUE = {"", "na", "n/a", "#n/a", "nan", "null", "none"}
# For each form of text that is no number, a fix that loses no other entry's value.
_FIXES = {
    r"\D*\(.*\d.*\)\D*": "If brackets mark negatives, rewrite them with "
    r".str.replace(r'\((.*)\)', r'-\1', regex=True).",
    r".*\d ?[-\u2212]": "If the sign trails, move it with "
    r".str.replace(r'(.*\d) ?\D$', r'-\1', regex=True).",
    r"(?!#).*\d.*": "Remove units and symbols, then use pandas.to_numeric.",
    r"(?s).*": "If it marks a gap, pass na_values=[{!r}] when reading the file.",
}


class Keys(NamedTuple):
    """Row ``i`` has the label ``labels[codes[i]]``, or none where the code is -1."""

    codes: np.ndarray
    labels: pd.Index

    def recoded(self, places: np.ndarray, labels: pd.Index) -> "Keys":
        """Move the old label ``j`` to ``labels[places[j]]``."""
        return Keys(np.append(places, -1).astype(np.int64)[self.codes], labels)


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
        return _plain(frame.iloc[:, headers.index(name)].rename(name))
    if name in headers:
        raise ValueError(
            f"{argument} names {name!r}, but {headers.count(name)} columns have that "
            "name. Rename or drop all but one."
        )
    if name is not None and name in frame.index.names:
        return _plain(frame.index.get_level_values(name).to_series())
    raise ValueError(
        f"{argument} names the column {name!r}, but the table has "
        f"{preview([repr(header) for header in headers], 20)}. If those look wrong, "
        "check the separator, header row and encoding with which it was read."
    )


def _plain(column: pd.Series) -> pd.Series:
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


def is_blank(rows: pd.DataFrame) -> np.ndarray:
    """Mark the rows that hold nothing but space, as spreadsheets leave them."""
    cells = (column.tolist() for _, column in rows.items())
    spaces = [[isinstance(x, str) and not _trim(x) for x in c] for c in cells]
    return np.all(rows.isna().to_numpy(bool) | np.array(spaces, bool).T, axis=1)


def is_text(labels: pd.Index) -> bool:
    """Whether an index holds only strings."""
    return labels.inferred_type == "string"


def inferred(labels: pd.Index) -> pd.Index:
    """Infer the labels' type again, which unwraps nullable, Arrow and object ones."""
    if isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex):
        return labels
    return pd.Index(labels.tolist(), tupleize_cols=False)


def distinct_keys(column: pd.Series) -> Keys:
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
    keys = Keys(codes.astype(np.int64), labels := inferred(labels))
    spelled = (str, numbers.Number, datetime.date)
    if labels.dtype.kind != "O" or not all(isinstance(x, spelled) for x in labels):
        return keys
    texts = np.array([_trim(str(label)) or None for label in labels], dtype=object)
    places, distinct = pd.factorize(texts)
    return keys.recoded(places, pd.Index(distinct, dtype=object))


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
        codes, labels = distinct_keys(column)
        if labels.dtype.kind in "biuf":
            distinct = labels.to_numpy(dtype=float)
        else:
            distinct = read_numbers([str(label) for label in labels], column.name)
        values = np.append(distinct, np.nan)[codes]
    if np.isinf(values).any():
        raise ValueError(
            f"Column {column.name!r} holds infinity, first in row "
            f"{column.index[np.isinf(values).argmax()]}. Replace it with NaN to "
            "treat it as missing."
        )
    return values


def read_numbers(texts: Sequence[str], column: Hashable) -> np.ndarray:
    """Read numbers, with whichever decimal mark suits all of them."""
    readings = number_readings(
        given := [t for t in texts if t.lower() not in _NO_VALUE]
    )
    if len(readings) == 1:
        found = dict(zip(given, readings[0], strict=True))
        return np.array([found.get(text, np.nan) for text in texts])
    for text in given:
        if not number_readings([text]):
            fix = next(fix for form, fix in _FIXES.items() if re.fullmatch(form, text))
            raise ValueError(
                f"Column {column!r} holds {text!r}, which is not a number. "
                + fix.format(text)
            )
    doubtful = max(given, key=lambda t: (bool(re.search("[,\uff0c]", t)), t.count(".")))
    raise ValueError(
        f"Column {column!r} holds {doubtful!r}, and does not settle whether a comma or "
        "a full stop marks decimals. Pass decimal= or thousands= to pandas."
    )
