"""Find the order that turns one list of labels into another."""

import contextlib
import datetime
from collections import Counter
from collections.abc import Hashable
from typing import Any

import numpy as np

from ..._api.checks import preview
from ..._api.optional import is_instance, require
from .scales import as_meant, has_order


def positions_of(wanted: np.ndarray, given: np.ndarray, what: str) -> np.ndarray:
    """Find the order that turns the labels ``given`` into those ``wanted``."""
    rows = matched_rows(wanted, given, what, loose=False)
    assert rows is not None
    return rows


def matched_rows(
    wanted: np.ndarray, given: np.ndarray, what: str, loose: bool
) -> np.ndarray | None:
    """Like ``positions_of``; if ``loose``, None for labels that say nothing.

    Those are 0, 1, 2, ... beside other labels, which is how a frame says it has none.
    """
    # Some labels, such as dates of two calendars, refuse to be compared.
    with contextlib.suppress(TypeError, ValueError):
        if wanted.dtype == given.dtype and np.array_equal(wanted, given):
            return np.arange(len(given))
    rows = _permutation(wanted, given)
    if rows is None and loose:
        # A CSV file's header gives numbers and dates as text.
        rows = _permutation(as_meant(wanted), as_meant(given))
    if rows is not None or (loose and (is_numbering(wanted) or is_numbering(given))):
        return rows
    raise ValueError(
        f"The labels of {what} do not match. Labels "
        f"{_differences(wanted, given)}. Give both the same set of labels."
    )


def _permutation(wanted: np.ndarray, given: np.ndarray) -> np.ndarray | None:
    """Where each wanted label lies among those given, unless that is in doubt."""
    if (ours := label_keys(wanted)) == (theirs := label_keys(given)):
        return np.arange(len(given))
    position = {key: index for index, key in enumerate(theirs)}
    if len(position) == len(theirs) == len(ours) and position.keys() == set(ours):
        return np.array([position[key] for key in ours])
    return None


def is_reordering(one: np.ndarray | None, other: np.ndarray | None) -> bool:
    """Whether labels have changed places, as opposed to moving on like a window's."""
    if one is None or other is None:
        return False
    ours, theirs = (
        [key.strip().casefold() if isinstance(key, str) else key for key in keys]
        for keys in map(label_keys, (one, other))
    )
    shared = set(ours) & set(theirs)
    moved = any(a != b and a in shared for a, b in zip(ours, theirs, strict=False))
    named = moved and isinstance(one[0], str) and not has_order(one)
    return named or (moved and set(ours) == set(theirs))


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
    if is_instance(label, "cftime", "datetime"):
        real = label.calendar in ("standard", "proleptic_gregorian")
        if not real or label.year <= 1582:
            return label.calendar, label.isoformat()
        label = np.datetime64(label.isoformat())
    # pandas compares times across units, and never equates zoned and unzoned ones.
    if isinstance(label, np.timedelta64 | datetime.timedelta):
        return require("pandas", "labels").Timedelta(label)
    if isinstance(label, np.datetime64 | datetime.date):
        time = require("pandas", "labels").Timestamp(label)
        return time if time.tz is None else time.tz_convert("UTC")
    return label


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
