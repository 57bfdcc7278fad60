"""The order that a reader sees in text labels, such as months or ``Week 9``."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from .calendar_text import Moments, calendar_readings
from .numerals import quantity_readings, range_readings


def natural_order(labels: Iterable[object]) -> np.ndarray | None:
    """Sort text labels by what they mean, if they have one natural order.

    A whole cycle may start anywhere, so Sunday to Saturday is in order as it stands.

    Parameters
    ----------
    labels : iterable
        The labels along a mode.

    Returns
    -------
    ndarray of int, or None
        The indices that sort the labels. It is None if they are not all text, or
        have no natural order, or have several.

    Examples
    --------
    >>> natural_order(["Week 10", "Week 9", "Week 11"])
    array([1, 0, 2])
    >>> natural_order(["north", "south"]) is None
    True
    """
    given = list(labels)
    texts = [str(label) for label in given if isinstance(label, str)]
    if len(texts) < len(given) or not texts:
        return None
    if any(map(_goes_once_round, calendar_readings(texts))):
        return np.arange(len(texts))
    orders = possible_orders(texts)
    return orders[0] if len(orders) == 1 else None


def possible_orders(texts: Sequence[str]) -> list[np.ndarray]:
    """Return each order in which the labels can be read, the likeliest first."""
    readings = range_readings(texts) or _calendar_places(texts) or _amounts(texts)
    orders = (np.argsort(reading, kind="stable") for reading in readings)
    return list({order.tobytes(): order for order in orders}.values())


def likely_moments(texts: Sequence[str]) -> list[Moments]:
    """Read labels as moments, keeping the readings that make a run, if any does.

    So Nov-23, Dec-23 and Jan-24 are three months, and not three scattered days.
    """
    readings = [*calendar_readings(texts)] or [*calendar_readings(_unshared(texts))]
    return [moments for moments in readings if _is_run(moments.places)] or readings


def _unshared(texts: Sequence[str]) -> list[str]:
    """Drop the words that all labels share, as in sales_jan, if other words remain."""
    head, tail = _shared(texts), _shared([text[::-1] for text in texts])
    if not head and not tail:
        return []
    cores = [text[head : len(text) - tail] for text in texts]
    return cores if all(re.search(r"[^\W\d_]", core) for core in cores) else []


def _shared(texts: Sequence[str]) -> int:
    """Count the characters in the whole words that every label starts with."""
    # What the first and the last in the alphabet share, all those between share too.
    first, last = (re.split(r"([\W_]+)", text) for text in (min(texts), max(texts)))
    count = 0
    for word, other in zip(first, last, strict=False):
        if word != other or re.search(r"\d", word):
            break
        count += len(word)
    return count


def _is_run(places: np.ndarray) -> bool:
    """Whether most labels are within a step of the next."""
    gaps = np.diff(np.unique(places))
    return bool(2 * np.count_nonzero(gaps <= 1) > len(gaps))


def _goes_once_round(moments: Moments) -> bool:
    """Whether the labels, as given, cover one cycle in equal steps from any start."""
    if moments.cycle is None or len(moments.places) < 4:
        return False
    steps = np.diff(moments.places, append=moments.places[0]) % moments.cycle
    return bool(np.allclose(steps, moments.cycle / len(steps)))


def _calendar_places(texts: Sequence[str]) -> list[list[float]]:
    """Place the labels in time, once for each way to read them as moments."""
    readings = []
    for moments in likely_moments(texts):
        places = moments.places
        readings.append(places.tolist())
        if moments.cycle and len(known := np.unique(places)) > 2:
            # Nov, Dec and Jan may be one winter, or the two ends of a year.
            gaps = np.diff(known)
            across = known[0] + moments.cycle - known[-1]
            if 0 <= across <= 1 and np.count_nonzero(gaps > 1) == 1:
                turned = places + moments.cycle * (places <= known[gaps.argmax()])
                readings.append(turned.tolist())
    return readings


def _amounts(texts: Sequence[str]) -> list[list[float]]:
    """Read the labels as quantities, or failing that as counters such as 2.10."""
    readings = quantity_readings(texts)
    if readings and len(set(readings[0])) == len(set(texts)):
        return readings
    # Labels that are one number, as 1.1 and 1.10 are, may be versions instead.
    return readings + _counters(texts)


def _counters(texts: Sequence[str]) -> list[list[float]]:
    """Rank labels that differ only in whole numbers, read from either end."""
    frames, rows = set(), []
    for text in texts:
        pieces = re.split(r"(\d{1,100})", text.casefold())
        frames.add(tuple(pieces[::2]))
        if len(frames) > 1 or len(pieces) == 1:
            return []
        rows.append(tuple(map(int, pieces[1::2])))
    readings = []
    for keys in (rows, [row[::-1] for row in rows]):
        rank = {key: float(place) for place, key in enumerate(sorted(keys))}
        readings.append([rank[key] for key in keys])
    return readings
