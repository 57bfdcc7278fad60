"""The order of a mode's labels, and warnings about labels that are in doubt."""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._api.checks import preview
from .._api.warnings import warn
from .._containers.labels.scales import UNEVEN, is_time, spacing_fault
from .._text.dates import NAMES, likely_readings
from .._text.natural_order import dates_within, natural_places, possible_orders
from .columns import Keys, is_text

_FIX = "List the labels in order in coords, or use an ordered pandas.Categorical."
_SPACING = re.compile(r"[\s\xad\u200b-\u200f\u2060\ufeff]+|\.$")


def label_order(labels: pd.Index) -> np.ndarray:
    """Return the indices that sort labels: text by its meaning, if it has one."""
    try:
        order = labels.argsort()
    except TypeError as error:
        raise TypeError(
            f"Column {labels.name!r} holds labels that cannot be sorted ({error}). "
            "Give them one type, or an order with pandas.Categorical."
        ) from error
    if not is_text(labels):
        return order
    # Starting from the alphabet keeps the rows' order out of ties and messages.
    if not (orders := possible_orders(texts := labels[order].tolist())):
        _warn_if_nearly_ordered(labels[order])
        return order
    # Of several natural orders, prefer one that agrees with the alphabet.
    first, *others = map(np.array, sorted(orders, key=lambda o: o != tuple(sorted(o))))
    # Codes of one width, such as R01C02, are made to be sorted as text.
    if others and (len(set(map(len, texts))) > 1 or likely_readings(texts)):
        start = (first != others[0]).argmax()
        taken, other = (_listed(labels[order[o[start:]]]) for o in (first, others[0]))
        warn(
            f"The labels in column {labels.name!r} have more than one natural order. "
            f"They were put as {taken}, but could be {other}. {_FIX}"
        )
    return order[first]


def _listed(labels: pd.Index) -> str:
    return preview([repr(label) for label in labels])


def _shape(text: str) -> str:
    """Blank out a label's numbers as #, and its calendar names as @."""
    named = re.sub(r"[a-z]{3,}", lambda w: "@" if w[0] in NAMES else w[0], text)
    return re.sub(r"[-+]?\d+([.,]\d+)?", "#", named)


def _warn_if_nearly_ordered(labels: pd.Index) -> None:
    """Speak up if most labels belong to a series that the alphabet scrambles."""
    shapes = labels.str.casefold().map(_shape)
    ((common, count),) = Counter(shapes).most_common(1)
    if count < 2 or 2 * count <= len(labels):
        return
    series, strays = labels[shapes == common], labels[shapes != common]
    orders = list(possible_orders(series.tolist()))
    if orders and (np.diff(orders[0]) < 0).any():
        reason = f"{strays[0]!r} has no place among labels such as {series[0]!r}"
    elif not orders and "@" in common:
        reason = f"the order of labels such as {series[0]!r} is not known"
    else:
        return
    warn(f"Column {labels.name!r} was sorted alphabetically, as {reason}. {_FIX}")


def warn_if_alphabetical(categories: pd.Index) -> None:
    """Speak up if ``astype("category")`` has scrambled a natural order."""
    places = natural_places(categories) if categories.is_monotonic_increasing else None
    if places is not None and (np.diff(places) < 0).any():
        natural = _listed(categories[places.argsort()])
        warn(
            f"Column {categories.name!r} keeps the alphabetical order of its "
            f"categories, but their natural order is {natural}. "
            f"Convert it with .astype(object) to get that. {_FIX}"
        )


def warn_if_alike(labels: pd.Index) -> None:
    """Name two labels that differ only in case or spacing, if there are any."""
    seen: dict[str, str] = {}
    for label in labels if is_text(labels) else ():
        bare = _SPACING.sub("", unicodedata.normalize("NFKC", label).casefold())
        if seen.setdefault(bare, label) != label:
            return warn(
                f"Column {labels.name!r} holds labels that differ only in case or "
                f"spacing, or by a final full stop, such as {seen[bare]!r} and "
                f"{label!r}. They were kept apart. Merge them with .replace() or "
                ".str.casefold(), or list them in coords if they differ."
            )


def warn_if_uneven(labels: pd.Index) -> None:
    """Name the widest gap between times that are in order but not in equal steps."""
    times = np.array(labels.tz_convert(None) if getattr(labels, "tz", None) else labels)
    texts = dates_within(labels.tolist() if is_text(labels) else [])
    if likely_readings(texts) or (not texts and is_time(times)):
        fault, step = spacing_fault(times) or (None, 0)
        if fault == UNEVEN:
            warn(
                f"The times in column {labels.name!r} are unevenly spaced, with a gap "
                f"from {labels[step]} to {labels[step + 1]}, but periodic and smooth "
                "atoms assume equal steps. Pass freq=, such as 'h' or 'D', to put them "
                "on a regular grid, or list every step in coords."
            )


def warn_if_nodes_differ(modes: Sequence[Keys]) -> None:
    """Speak up if two modes are the ends of an edge list, but list other nodes."""
    for one, two in itertools.combinations(modes, 2):
        ours, theirs = set(one.labels), set(two.labels)
        if not 0 < len(odd := ours ^ theirs) < len(ours & theirs):
            continue
        # Hours and days of the month share numbers too, but then some rows pair them.
        loops = two.labels.get_indexer(one.labels)[one.codes] == two.codes
        if is_text(one.labels) or not loops.any():
            warn(
                f"Columns {one.labels.name!r} and {two.labels.name!r} share most of "
                f"their labels, but only one has {_listed(sorted(odd, key=str))}. So "
                f"their modes, of lengths {len(ours)} and {len(theirs)}, do not line "
                "up. If they name the same things, give both the full list in coords."
            )
