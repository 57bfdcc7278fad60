"""Match a labelled dictionary to a labelled mode."""

import numpy as np

from .._base.labels import Labels, describe_mode, matched_rows
from ._dictionary import Dictionary, with_rows


def align_dictionary(
    dictionary: Dictionary, mode: int, labels: Labels | None
) -> Dictionary:
    """Put a labelled dictionary's rows in the order of the mode's labels."""
    if dictionary.labels is None:
        return dictionary
    wanted = None if labels is None else labels.coords[mode]
    what = f"the dictionary and of {describe_mode(mode, labels)}"
    loose = dictionary.loose_labels or bool(labels and labels.from_frame)
    return with_rows(dictionary, row_order(wanted, dictionary.labels, what, loose))


def row_order(
    wanted: np.ndarray | None, given: np.ndarray, what: str, loose: bool
) -> np.ndarray:
    """The order that matches a dictionary's rows, or a graph's nodes, to a mode."""
    order = np.arange(len(given))
    if given.dtype.kind != "m" and set(given) == set(order):
        # Nodes named 0..n-1 are the mode's indices, whatever order they came in.
        given, order = order, np.argsort(given)
    rows = None if wanted is None else matched_rows(wanted, given, what, loose)
    return order if rows is None else order[rows]
