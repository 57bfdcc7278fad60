"""Numbers, quantities and ranges that are written as text."""

import itertools
import math
import re
from collections.abc import Sequence
from typing import Any

# The true minus sign, and the full-width marks of East Asian keyboards.
_MARKS = str.maketrans("\u2212\uff0d\uff0b\uff0e\uff0c", "--+.,")
_DIGITS = r"(?:\d+(?:[.,'\u2019]\d+|\s\d{3}\b)*|(?<![^\W\d])[.,]\d+)(?:[eE][+-]\d+)?"
# After a letter, a dash is a hyphen (Week-9) unless only a minus fits (t-1, t+1).
_QUANTITIES = [
    re.compile(rf"(\D*?)({sign}{_DIGITS})(\D*(?:(?<=[^\s\d.,])\d)?)")
    for sign in (r"(?:(?<![^\W\d])[-+\u2212])?", r"[-+\u2212]?")
]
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
_BASE_UNITS = ("m", "g", "s", "l", "L", "M", "Hz", "V", "A", "W", "Pa", "B", "mol", "")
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
        found = list(itertools.takewhile(bool, map(form.fullmatch, texts)))
        parts = [match.groups() for match in found if match]
        if len(parts) < len(texts):
            continue
        if len({before.strip().casefold() for before, _, _ in parts}) == 1:
            units = [after.strip() for _, _, after in parts]
            return [
                [n * scale[unit] for n, unit in zip(numbers, units, strict=True)]
                for scale in _scales(set(units))
                for numbers in number_readings([number for _, number, _ in parts])
            ]
    return []


def _scales(units: set[str]) -> list[dict[str, float]]:
    """The size of each unit, in every way in which they can be compared."""
    for base in _BASE_UNITS if len(units) > 1 else ():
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


def range_readings(texts: Sequence[str]) -> list[list[float]]:
    """Rank ranges that do not overlap, such as <5, 5-9, 10-14 and 15+."""
    spans: list[Any] = list(itertools.takewhile(bool, map(_span, texts)))
    if len(spans) < len(texts):
        return []
    ranked = sorted(set(spans))
    apart = all(a[1] <= b[0] for a, b in itertools.pairwise(ranked))
    words = {re.split(r"[-\d]", t)[0] for t in texts if _BETWEEN.fullmatch(t)}
    if not apart or all(low == high for low, high in spans) or len(words - {"["}) > 1:
        return []
    rank = {span: float(place) for place, span in enumerate(ranked)}
    return [[rank[span] for span in spans]]


def _span(text: str) -> tuple[float, float] | None:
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
