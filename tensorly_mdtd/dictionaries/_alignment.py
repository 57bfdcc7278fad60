"""Match a labelled dictionary to a labelled mode."""

import numpy as np

from .._base.labels import Labels, describe_mode, positions_of
from ._dictionary import Dictionary, with_rows


def align_dictionary(
    dictionary: Dictionary, mode: int, labels: Labels | None
) -> Dictionary:
    """Put a labelled dictionary's rows in the order of the mode's labels."""
    given = dictionary.labels
    if given is None:
        return dictionary
    wanted = None if labels is None else labels.coords[mode]
    if wanted is None:
        # Nodes named 0..n-1 are the mode's indices, whatever order they came in.
        wanted = np.arange(len(given))
        if set(given) != set(wanted):
            return dictionary
    what = f"the dictionary and of {describe_mode(mode, labels)}"
    return with_rows(dictionary, positions_of(wanted, given, what))
