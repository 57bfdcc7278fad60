"""Match a labelled dictionary to a labelled mode."""

import numpy as np

from .._base.labels import Labels, describe_mode, matched_rows
from ._dictionary import Dictionary, with_rows


def align_dictionary(
    dictionary: Dictionary, mode: int, labels: Labels | None
) -> Dictionary:
    """Put a labelled dictionary's rows in the order of the mode's labels."""
    given = dictionary.labels
    if given is None:
        return dictionary
    # Nodes named 0..n-1 are the mode's indices, whatever order they came in.
    numbered = set(given) == set(range(len(given)))
    order = np.argsort(given) if numbered else np.arange(len(given))
    if labels is not None and (wanted := labels.coords[mode]) is not None:
        what = f"the dictionary and of {describe_mode(mode, labels)}"
        given = np.arange(len(given)) if numbered else given
        rows = matched_rows(wanted, given, what, labels.from_frame)
        order = order if rows is None else order[rows]
    return with_rows(dictionary, order)
