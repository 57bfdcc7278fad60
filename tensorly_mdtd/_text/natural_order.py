"""The order that a reader sees in text labels, such as months or ``Week 9``."""

import re
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .dates import Reading, likely_readings
from .numerals import quantity_readings, range_readings

_COUNTER = re.compile(r"\d{1,18}")
_WORD = re.compile(r"[^\W\d_]+")


def natural_places(labels: Iterable[object]) -> np.ndarray | None:
    """Place text labels by what they mean, if they have one natural order.

    A whole cycle may start anywhere, so Sunday to Saturday is in order as it stands.

    Parameters
    ----------
    labels : iterable
        The labels along a mode.

    Returns
    -------
    ndarray, or None
        Numbers that sort the labels, and count steps where they can. It is None if
        the labels are not all text, or have no natural order, or have several.

    Examples
    --------
    >>> natural_places(["Week 10", "Week 9", "Week 11"]).argsort()
    array([1, 0, 2])
    >>> natural_places(["north", "south"]) is None
    True
    """
    given = list(labels)
    texts = [str(label) for label in given if isinstance(label, str)]
    if len(texts) < len(given) or not texts:
        return None
    if any(map(_goes_once_round, likely_readings(texts))):
        return np.arange(len(texts))
    found = list(possible_orders(texts).values())
    return found[0] if len(found) == 1 else None


def possible_orders(texts: Sequence[str]) -> dict[tuple[int, ...], np.ndarray]:
    """Each order in which labels can be read, the likeliest first, and their places."""
    found: dict[tuple[int, ...], np.ndarray] = {}
    for places in range_readings(texts) or _calendar_places(texts) or _amounts(texts):
        found.setdefault(tuple(np.argsort(places, kind="stable")), np.array(places))
    return found


def dates_within(texts: Sequence[str]) -> Sequence[str]:
    """Drop the words that all labels share, as in sales_jan, if dates then remain."""
    if not texts or likely_readings(texts):
        return texts
    shared = [word for word in _WORD.findall(texts[0]) if all(word in t for t in texts)]
    drop = partial(re.compile(rf"(?<![^\W_])({'|'.join(shared)})(?![^\W_])").sub, "")
    cores = list(map(drop, texts)) if shared and _WORD.search(drop(texts[0])) else []
    return cores if likely_readings(cores) else texts


def _goes_once_round(reading: Reading) -> bool:
    """Whether the labels, as given, cover one cycle in equal steps from any start."""
    if reading.cycle is None or len(reading.places) < 4:
        return False
    steps = np.diff(reading.places, append=reading.places[0]) % reading.cycle
    return bool(np.allclose(steps, reading.cycle / len(steps)))


def _calendar_places(texts: Sequence[str]) -> list[Any]:
    """Place the labels in time, once for each way to read them as dates."""
    found = []
    for reading in likely_readings(dates_within(texts)):
        found.append(places := reading.places)
        if reading.cycle and len(known := np.unique(places)) > 2:
            # Nov, Dec and Jan may be one winter, or the two ends of a year.
            gaps = np.diff(known)
            if 0 <= reading.cycle - np.ptp(known) <= 1 and np.sum(gaps > 1) == 1:
                found.append(places + reading.cycle * (places <= known[gaps.argmax()]))
    return found


def _amounts(texts: Sequence[str]) -> list[list[float]]:
    """Read the labels as quantities, or failing that as counters such as 2.10."""
    readings = quantity_readings(texts)
    if readings and len(set(readings[0])) == len(set(texts)):
        return readings
    # Labels that are one number, as 1.1 and 1.10 are, may be versions instead.
    return readings + _counters(texts)


def _counters(texts: Sequence[str]) -> list[list[float]]:
    """Rank labels that differ only in whole numbers, read from either end."""
    frame = _COUNTER.split(texts[0].casefold())
    if len(frame) == 1 or any(_COUNTER.split(t.casefold()) != frame for t in texts):
        return []
    keys = np.array([list(map(int, _COUNTER.findall(text))) for text in texts]).T
    return [np.lexsort(k).argsort().tolist() for k in (keys[::-1], keys)]
