"""A table's columns, found by name and read as keys or as values."""

import datetime
import numbers
from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._api.checks import preview
from .._api.optional import is_instance, require
from .frames import plain, plain_labels
from .text import read_numbers, trim

if TYPE_CHECKING:
    import pandas


class Keys(NamedTuple):
    """Row ``i`` has the label ``labels[codes[i]]``, or none where the code is -1."""

    codes: np.ndarray
    labels: "pandas.Index"

    def recoded(self, places: np.ndarray, labels: "pandas.Index") -> "Keys":
        """Move the old label ``j`` to ``labels[places[j]]``."""
        return Keys(np.append(places, -1).astype(np.int64)[self.codes], labels)


def find_column(
    frame: "pandas.DataFrame", name: Hashable, argument: str
) -> "pandas.Series":
    """Return the column or index level ``name``, whatever space pads its header."""
    headers = list(frame.columns)
    found = [place for place, header in enumerate(headers) if header == name]
    if not found:
        trimmed = [trim(x) if isinstance(x, str) else x for x in headers]
        found = [place for place, header in enumerate(trimmed) if header == name]
    if len(found) == 1:
        return plain(frame.iloc[:, found[0]].rename(name))
    if found:
        raise ValueError(
            f"{argument} names {name!r}, but {len(found)} columns have that name. "
            "Rename or drop all but one."
        )
    if name is not None and name in frame.index.names:
        return plain(frame.index.get_level_values(name).to_series())
    raise ValueError(
        f"{argument} names the column {name!r}, but the table has "
        f"{preview([repr(header) for header in headers], 20)}. If those look wrong, "
        "check the separator, header row and encoding with which it was read."
    )


def blank_rows(frame: "pandas.DataFrame") -> np.ndarray:
    """Mark the rows that hold nothing but space, as spreadsheets leave them."""
    blank = frame.isna().to_numpy(copy=True)
    for place, (_, column) in enumerate(frame.items()):
        spaces = [isinstance(x, str) and not trim(x) for x in column.tolist()]
        blank[:, place] |= np.array(spaces, dtype=bool)
    return blank.all(axis=1)


def is_text(labels: "pandas.Index") -> bool:
    """Whether an index holds only strings."""
    return labels.inferred_type == "string"


def is_cftime(labels: "pandas.Index") -> bool:
    """Whether an index holds only dates in the calendars of climate models."""
    return len(labels) > 0 and all(is_instance(x, "cftime", "datetime") for x in labels)


def is_dated(labels: "pandas.Index") -> bool:
    """Whether an index holds dates, in any calendar."""
    return labels.dtype.kind == "M" or is_cftime(labels)


def distinct_keys(column: "pandas.Series") -> Keys:
    """Find a column's distinct entries. Text is trimmed, and is no key if blank."""
    pd = require("pandas", "labels")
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
    labels = plain_labels(labels)
    keys = Keys(codes.astype(np.int64), labels)
    spelled = (str, numbers.Number, datetime.date)
    if labels.dtype.kind != "O" or not all(isinstance(x, spelled) for x in labels):
        return keys
    texts = np.array([trim(str(label)) or None for label in labels], dtype=object)
    places, distinct = pd.factorize(texts)
    return keys.recoded(places, pd.Index(distinct, dtype=object))


def read_values(column: "pandas.Series") -> np.ndarray:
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
