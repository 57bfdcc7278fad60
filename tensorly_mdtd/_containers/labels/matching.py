"""Find the order that turns one list of labels into another."""

import contextlib
import datetime
from collections import Counter
from collections.abc import Hashable
from typing import Any

import numpy as np

from ..._api.checks import preview
from ..._api.optional import is_instance
from ..._api.warnings import warn
from .scales import as_meant

_ATTOSECONDS = {
    unit: 1000**power
    for power, unit in enumerate(["as", "fs", "ps", "ns", "us", "ms", "s"])
} | {"m": 60 * 10**18, "h": 3600 * 10**18, "D": 86400 * 10**18, "W": 604800 * 10**18}


def positions_of(wanted: np.ndarray, given: np.ndarray, what: str) -> np.ndarray:
    """Find the order that turns the labels ``given`` into those ``wanted``."""
    rows = matched_rows(wanted, given, what, loose=False)
    assert rows is not None
    return rows


def matched_rows(
    wanted: np.ndarray, given: np.ndarray, what: str, loose: bool
) -> np.ndarray | None:
    """Like ``positions_of``; if ``loose``, None for labels that say nothing.

    Those are 0, 1, 2, ... beside other labels, which is how a frame says that it
    has none, and two sets with nothing in common, which deserve a warning.
    """
    # Some labels, such as dates of two calendars, refuse to be compared.
    with contextlib.suppress(TypeError, ValueError):
        if wanted.dtype == given.dtype and np.array_equal(wanted, given):
            return np.arange(len(given))
    ours, theirs = label_keys(wanted), label_keys(given)
    if ours == theirs:
        return np.arange(len(given))
    rows = _permutation(ours, theirs)
    if rows is None and loose:
        # A CSV file's header gives numbers and dates as text.
        rows = _permutation(label_keys(as_meant(wanted)), label_keys(as_meant(given)))
    if rows is not None:
        return rows
    if loose and (is_numbering(wanted) or is_numbering(given)):
        return None
    if loose and len(ours) == len(theirs) and set(theirs).isdisjoint(ours):
        warn(
            f"The labels of {what} have nothing in common, such as "
            f"{_shown(given[0])} and {_shown(wanted[0])}, so they are matched by "
            "position. Give both the same labels, or pass an array."
        )
        return None
    raise ValueError(
        f"The labels of {what} do not match. Labels "
        f"{_differences(wanted, given)}. Give both the same set of labels."
    )


def _permutation(ours: list[Hashable], theirs: list[Hashable]) -> np.ndarray | None:
    """Where each of our keys lies among theirs, if both are the same distinct ones."""
    position = {key: index for index, key in enumerate(theirs)}
    if len(position) == len(theirs) == len(ours) and position.keys() == set(ours):
        return np.array([position[key] for key in ours])
    return None


def is_numbering(labels: np.ndarray) -> bool:
    """Whether the labels are 0, 1, 2, ..., in that order."""
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))


def label_keys(labels: np.ndarray) -> list[Hashable]:
    """Keys that are equal, and hash alike, exactly when two labels mean the same."""
    if labels.dtype.kind in "biuSU":
        return labels.tolist()
    return [_key(label) for label in labels]


def _key(label: Any) -> Hashable:
    if isinstance(label, str | int):
        return label
    if isinstance(label, tuple):
        return tuple(map(_key, label))
    if is_instance(label, "pandas.api.typing", "NAType") or label != label:
        return None  # NaN and NaT are not equal to themselves
    if isinstance(label, np.datetime64 | np.timedelta64):
        return _time_key(label)
    if isinstance(label, datetime.timedelta):
        return _time_key(getattr(label, "asm8", None) or np.timedelta64(label))
    if isinstance(label, datetime.date):
        return _date_key(label)
    if is_instance(label, "cftime", "datetime"):
        real = label.calendar in ("standard", "proleptic_gregorian")
        if real and label.year > 1582:
            return _time_key(np.datetime64(label.isoformat()))
        return label.calendar, label.isoformat()
    return label


def _date_key(date: Any) -> Hashable:
    """Times with a zone are compared in UTC, and never equal a time without one."""
    zoned = getattr(date, "tzinfo", None) is not None
    if zoned:
        date = date.astimezone(datetime.UTC).replace(tzinfo=None)
    key = _time_key(date.asm8 if hasattr(date, "asm8") else np.datetime64(date))
    return ("UTC", key) if zoned else key


def _time_key(time: Any) -> Hashable:
    """Count in Python's integers, as NumPy rounds or overflows between units."""
    if time.dtype.kind == "M" and np.datetime_data(time.dtype)[0] in "YM":
        time = time.astype("M8[D]")
    unit, multiple = np.datetime_data(time.dtype)
    count = int(time.astype(np.int64)) * multiple
    if unit not in _ATTOSECONDS:
        return "months", count * (12 if unit == "Y" else 1)
    return time.dtype.type, count * _ATTOSECONDS[unit]


def _differences(wanted: np.ndarray, given: np.ndarray) -> str:
    keys = label_keys(wanted), label_keys(given)
    ours, theirs = map(Counter, keys)
    shown = dict(zip(keys[0] + keys[1], [*wanted, *given], strict=True))
    problems = {
        "missing": [key for key in ours if key not in theirs],
        "unexpected": [key for key in theirs if key not in ours],
        "repeated": [key for key, count in (ours | theirs).items() if count > 1],
    }
    return "; ".join(
        f"{problem}: {preview([_shown(shown[key]) for key in found])}"
        for problem, found in problems.items()
        if found
    )


def _shown(label: Any) -> str:
    # Quotes tell the text "7" from the number 7.
    return repr(str(label)) if isinstance(label, str) else str(label)
