"""Warnings about a finished mode: labels that look alike, and steps left out."""

import re
import unicodedata
from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from .._api.optional import is_instance
from .._api.warnings import warn
from .._text.natural_order import likely_moments
from .columns import is_cftime, is_text

if TYPE_CHECKING:
    import pandas

_SPACING = re.compile(r"[\s\xad\u200b-\u200f\u2060\ufeff]+|\.$")


def warn_if_alike(labels: "pandas.Index", column: Hashable) -> None:
    """Name two labels that differ only in case or spacing, if there are any."""
    if not is_text(labels):
        return
    seen: dict[str, str] = {}
    pairs = []
    for label in labels.tolist():
        bare = _SPACING.sub("", unicodedata.normalize("NFKC", label).casefold())
        if seen.setdefault(bare, label) != label:
            pairs.append(f"{seen[bare]!r} and {label!r}")
    if pairs:
        more = f", and {len(pairs) - 1:,} more such pairs" if pairs[1:] else ""
        warn(
            f"Column {column!r} holds labels that differ only in case or spacing, or "
            f"by a final full stop: {pairs[0]}{more}. They were kept apart. Merge them "
            "with .replace() or .str.casefold(), or list them in coords if they differ."
        )


def warn_if_uneven(labels: "pandas.Index", column: Hashable) -> None:
    """Name the widest gap between times that are in order but not in equal steps."""
    gaps = [np.diff(scale) for scale in _time_scales(labels)]
    if not gaps or any(map(_are_even, gaps)) or (gaps[0] <= 0).any():
        return
    before, after = map(str, labels[gaps[0].argmax() :][:2])
    warn(
        f"The times in column {column!r} are unevenly spaced, with a gap from "
        f"{before} to {after}, but periodic and smooth atoms assume equal steps. Pass "
        "freq=, such as 'h' or 'D', to put them on a regular grid, or list every "
        "step in coords."
    )


def _are_even(gaps: np.ndarray) -> bool:
    return len(gaps) == 0 or bool(gaps.min() > 0 and np.ptp(gaps) <= 1e-6 * gaps.min())


def _time_scales(labels: "pandas.Index") -> list[np.ndarray]:
    """Measure times on each scale that may be even: elapsed, by clock or in months."""
    if is_text(labels):
        return [
            scale
            for moments in likely_moments(labels.tolist())
            for scale in (moments.places, *_in_months(moments.starts))
        ]
    if is_cftime(labels):
        elapsed = [(time - labels[0]).total_seconds() for time in labels]
        return [np.array(elapsed), *_in_months(labels)]
    if labels.dtype.kind == "M":
        return [labels.asi8, labels.tz_localize(None).asi8, *_in_months(labels)]
    if labels.dtype.kind == "m" or is_instance(labels, "pandas", "PeriodIndex"):
        return [labels.asi8]
    return []


def _in_months(times: "pandas.Index") -> list[np.ndarray]:
    """Count months, if each time is in a month of its own and about as far into it."""
    months: list[int] = []
    for time in times:
        month = 12 * time.year + time.month
        if abs(time.day - times[0].day) > 3 or month in months[-1:]:
            return []
        months.append(month)
    return [np.array(months)]
