"""The order of a mode's labels, with a warning where it is in doubt."""

import re
from collections import Counter
from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from .._api.checks import preview
from .._api.warnings import warn
from .._text.calendar_names import MONTHS, SEASONS, WEEKDAYS
from .._text.natural_order import likely_moments, natural_order, possible_orders
from .columns import is_text

if TYPE_CHECKING:
    import pandas

_NAMES = MONTHS.keys() | WEEKDAYS.keys() | SEASONS.keys()
_FIX = "List the labels in order in coords, or use an ordered pandas.Categorical."


def label_order(labels: "pandas.Index", column: Hashable) -> np.ndarray:
    """Return the indices that sort labels: text by its meaning, if it has one."""
    try:
        order = labels.argsort()
    except TypeError as error:
        raise TypeError(
            f"Column {column!r} holds labels that cannot be sorted ({error}). Give "
            "them one type, or an order with pandas.Categorical."
        ) from error
    if not is_text(labels):
        return order
    # Starting from the alphabet keeps the rows' order out of ties and messages.
    return order[_text_order(labels[order].tolist(), column)]


def _text_order(texts: list[str], column: Hashable) -> np.ndarray:
    """Put alphabetical labels in their natural order, and warn if it is in doubt."""
    alphabetical, orders = np.arange(len(texts)), possible_orders(texts)
    if not orders:
        _warn_if_nearly_ordered(texts, column)
        return alphabetical
    if len(orders) == 1:
        return orders[0]
    # Of several natural orders, prefer one that agrees with the alphabet.
    first, second, *_ = sorted(orders, key=lambda o: (o != alphabetical).any())
    # Codes of one width, such as R01C02, are made to be sorted as text.
    if len(set(map(len, texts))) > 1 or likely_moments(texts):
        start = (first != second).argmax()
        taken, other = (_listed(texts, order[start:]) for order in (first, second))
        warn(
            f"The labels in column {column!r} have more than one natural order. They "
            f"were put as {taken}, but could be {other}. {_FIX}"
        )
    return first


def _listed(texts: list[str], order: np.ndarray) -> str:
    return preview([repr(texts[place]) for place in order])


def _shape(text: str) -> str:
    """Blank out a label's numbers as #, and its calendar names as @."""
    named = re.sub(r"[a-z]{3,}", lambda w: "@" if w[0] in _NAMES else w[0], text)
    return re.sub(r"[-+]?\d+([.,]\d+)?", "#", named)


def _warn_if_nearly_ordered(texts: list[str], column: Hashable) -> None:
    """Speak up if most labels belong to a series that the alphabet scrambles."""
    shapes = [_shape(text.casefold()) for text in texts]
    ((common, count),) = Counter(shapes).most_common(1)
    if count < 2 or 2 * count <= len(texts):
        return
    series = [t for t, shape in zip(texts, shapes, strict=True) if shape == common]
    orders = possible_orders(series)
    if any((np.diff(order) < 0).any() for order in orders[:1]):
        stray = next(t for t, s in zip(texts, shapes, strict=True) if s != common)
        reason = f"{stray!r} has no place among labels such as {series[0]!r}"
    elif not orders and "@" in common:
        reason = f"the order of labels such as {series[0]!r} is not known"
    else:
        return
    warn(f"Column {column!r} was sorted alphabetically, because {reason}. {_FIX}")


def warn_if_alphabetical(categories: "pandas.Index", column: Hashable) -> None:
    """Speak up if ``astype("category")`` has scrambled a natural order."""
    if not is_text(categories) or not categories.is_monotonic_increasing:
        return
    order = natural_order(categories)
    if order is not None and (np.diff(order) < 0).any():
        warn(
            f"Column {column!r} keeps the alphabetical order of its categories, but "
            f"their natural order is {_listed(categories.tolist(), order)}. Convert "
            f"it with .astype(object) to get that. {_FIX}"
        )
