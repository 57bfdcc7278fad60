"""The natural order of text labels: numbers, ranges, months or ``Week 9``."""

import itertools
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .dates import date_readings, strip_shared_words

# The true minus sign, and the full-width marks of East Asian keyboards.
_MARKS = str.maketrans("\u2212\uff0d\uff0b\uff0e\uff0c", "--+.,")
_DIGITS = r"(?:\d+(?:[.,'\u2019]\d+|\s\d{3}\b)*|(?<![^\W\d])[.,]\d+)(?:[eE][+-]\d+)?"
# After a letter, a dash is a hyphen (Week-9) unless only a minus fits (t-1, t+1).
_QUANTITIES = [
    re.compile(rf"(\D*?)({sign}{_DIGITS})(\D*(?:(?<=[^\s\d.,])\d)?)")
    for sign in (r"(?:(?<![^\W\d])[-+\u2212])?", r"[-+\u2212]?")
]
_COUNTER = re.compile(r"\d{1,18}")  # which fits an int64
# One end of a range, and then the three forms of a range: 5-9, <5 and 15+.
_END = r"(-?(?:\d+(?:\.\d+)?|inf))"
_BETWEEN = re.compile(
    rf"\D*?{_END}\D*?(?:(?<!\de)-|\u2013|\bto\b|, )\s*[^\w.-]?{_END}\D*"
)
_BELOW = re.compile(rf"(?:<=?|\u2264|under|below|less than|up to)\D*?{_END}\D*")
_ABOVE = re.compile(
    rf"(?:>=?|\u2265|over|above|more than)\D*?{_END}\D*"
    rf"|\D*?{_END}\D*(?:\+|over|more|older|above)\D*"
)
# The power of ten of each SI prefix. Micro has two signs in Unicode, and a stand-in.
_PREFIXES = dict(zip("pn\xb5\u03bcumc", (-12, -9, -6, -6, -6, -3, -2), strict=True))
_PREFIXES |= {"": 0, "k": 3, "K": 3, "M": 6, "G": 9, "T": 12}
_SECONDS = {
    name: seconds
    for names, seconds in {
        "msec": 1e-3,
        "s sec second": 1,
        "min minute": 60,
        "h hr hour": 3600,
        "d day": 86_400,
        "w wk week": 604_800,
        "mo month": 2_629_800,
        "y yr year": 31_557_600,
    }.items()
    for name in names.split()
}


def natural_places(labels: Iterable[object]) -> np.ndarray | None:
    """Numbers that sort text labels by their meaning, and count steps where they can.

    It is None unless the labels are all text, and have exactly one natural order. A
    whole cycle may start anywhere, so Sunday to Saturday is in order as it stands.
    """
    given = list(labels)
    texts = [str(label) for label in given if isinstance(label, str)]
    if len(texts) < len(given) or not texts:
        return None
    for reading in date_readings(texts) if len(texts) > 3 else ():
        steps, cycle = np.diff(reading.places, append=reading.places[0]), reading.cycle
        if cycle and np.allclose(steps % cycle, cycle / len(steps)):
            return np.arange(len(texts))
    found = list(possible_orders(texts).values())
    return found[0] if len(found) == 1 else None


def possible_orders(texts: Sequence[str]) -> dict[tuple[int, ...], np.ndarray]:
    """Each order in which labels can be read, the likeliest first, and their places."""
    if not (readings := _range_readings(texts) or _calendar_readings(texts)):
        readings = quantity_readings(texts)
        # Labels that are one number, as 1.1 and 1.10 are, may be versions instead.
        if not readings or len(set(readings[0])) < len(set(texts)):
            readings += _counter_readings(texts)
    found: dict[tuple[int, ...], np.ndarray] = {}
    for places in readings:
        found.setdefault(tuple(np.argsort(places, kind="stable")), np.array(places))
    return found


def number_readings(texts: Sequence[str]) -> list[list[float]]:
    """Read numbers with each decimal mark that suits all of them."""
    texts, readings = [text.translate(_MARKS) for text in texts], []
    for decimal, grouping in (".,", ",."):
        gap = re.compile(rf"[{grouping}\s'\u2019]")
        whole = rf"(\d*|[1-9]\d{{0,2}}({gap.pattern}\d{{3}})+)"
        number = rf"[+-]?(?=[{decimal}]?\d){whole}([{decimal}]\d*)?([eE][+-]?\d+)?"
        if all(map(re.compile(number).fullmatch, texts)):
            readings.append([float(gap.sub("", t).replace(",", ".")) for t in texts])
    # Unless some label has a comma, 1.250 is read as 1.25 and not also as 1250.
    return readings if any("," in text for text in texts) else readings[:1]


def quantity_readings(texts: Sequence[str]) -> list[list[float]]:
    """Read one number amid words that all labels share, as in Week 9 or 950 nm."""
    for form in _QUANTITIES:
        found: list[Any] = list(itertools.takewhile(bool, map(form.fullmatch, texts)))
        words = {match[1].strip().casefold() for match in found}
        if len(found) == len(texts) and len(words) == 1:
            units = [match[3].strip() for match in found]
            return [
                [n * size[unit] for n, unit in zip(numbers, units, strict=True)]
                for size in _unit_sizes(set(units))
                for numbers in number_readings([match[2] for match in found])
            ]
    return []


def _unit_sizes(units: set[str]) -> list[dict[str, float]]:
    """The size of each unit, in every way in which they can be compared."""
    shortest = min(sorted(units), key=len)
    for base in (shortest, shortest[1:]) if len(units) > 1 else ():
        sizes = {prefix + base: 10.0**power for prefix, power in _PREFIXES.items()}
        # Alone, only k, M and the like are multipliers: 5m is not 0.005.
        if units <= {unit for unit, size in sizes.items() if base or size >= 1}:
            return [sizes]
    stems = {unit: _stem(unit) for unit in units}
    if len(set(stems.values())) == 1:
        return [dict.fromkeys(units, 1.0)]
    # The other units say whether m is a minute or a month, if they lie to one side.
    others = [_SECONDS.get(stem, 0) for stem in stems.values() if stem != "m"]
    meanings = ["minute"] * (min(others) < _SECONDS["day"])
    meanings += ["month"] * (max(others) >= _SECONDS["day"])
    return [
        {unit: seconds[stem] for unit, stem in stems.items()}
        for seconds in (_SECONDS | {"m": _SECONDS[m]} for m in meanings)
        if seconds.keys() >= set(stems.values())
    ]


def _stem(unit: str) -> str:
    """Drop the ending of an ordinal or a plural."""
    unit = re.sub(r"^(st|nd|rd|th)\b", "", unit.casefold())
    return "msec" if unit == "ms" else re.sub(r"(?<=\w)s\b", "", unit)


def _range_readings(texts: Sequence[str]) -> list[Any]:
    """Rank ranges that do not overlap, such as <5, 5-9, 10-14 and 15+."""
    spans: list[Any] = list(itertools.takewhile(bool, map(_parse_range, texts)))
    if len(spans) < len(texts) or all(low == high for low, high in spans):
        return []
    ranked, ranks = np.unique(spans, axis=0, return_inverse=True)
    words = {re.split(r"[-\d]", t)[0] for t in texts if _BETWEEN.fullmatch(t)}
    apart = np.all(ranked[:-1, 1] <= ranked[1:, 0])
    return [ranks.ravel().astype(float)] if apart and len(words - {"["}) <= 1 else []


def _parse_range(text: str) -> tuple[float, float] | None:
    """The two ends of a range. A lone number is both; an open end is infinite."""
    text = re.sub(r"(?<=\d),(?=\d{3}\b)", "", text.casefold())
    if found := _BETWEEN.fullmatch(text):
        low, high = map(float, found.groups())
        return (low, high) if low < high else None
    if found := _BELOW.fullmatch(text):
        return -math.inf, float(found[1])
    if found := _ABOVE.fullmatch(text):
        return float(found[1] or found[2]), math.inf
    return (float(text),) * 2 if re.fullmatch(_END, text) else None


def _calendar_readings(texts: Sequence[str]) -> list[Any]:
    """Place the labels in time, once for each way to read them as dates."""
    found = []
    for reading in date_readings(strip_shared_words(texts)):
        found.append(places := reading.places)
        if reading.cycle and len(known := np.unique(places)) > 2:
            # Nov, Dec and Jan may be one winter, or the two ends of a year.
            gaps = np.diff(known)
            if 0 <= reading.cycle - np.ptp(known) <= 1 and np.sum(gaps > 1) == 1:
                found.append(places + reading.cycle * (places <= known[gaps.argmax()]))
    return found


def _counter_readings(texts: Sequence[str]) -> list[list[float]]:
    """Rank labels that differ only in whole numbers, read from either end."""
    words = _COUNTER.split(texts[0].casefold())
    if len(words) == 1 or any(_COUNTER.split(t.casefold()) != words for t in texts):
        return []
    keys = np.array([list(map(int, _COUNTER.findall(text))) for text in texts]).T
    return [np.lexsort(k).argsort().tolist() for k in (keys[::-1], keys)]
