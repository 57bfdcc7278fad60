"""Match a labelled dictionary to a labelled mode."""

from numbers import Real

import numpy as np

from .._api.warnings import warn
from .._containers.labels import Labels, describe_mode, is_numbering, matched_rows
from .._containers.labels.scales import as_plain_numbers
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
    """The order that matches a dictionary's rows, or a graph's nodes, to a mode.

    Where the mode has no labels, numbers that count up by one are sorted.
    """
    numbers, order = as_plain_numbers(given), np.arange(len(given))
    if numbers.dtype.kind == "O" and all(isinstance(n, Real) for n in numbers):
        numbers = np.array(numbers.tolist())
    numbered = numbers.dtype.kind in "iuf"
    counts_up = numbered and np.all(np.diff(np.sort(numbers)) == 1)
    order = np.argsort(numbers) if counts_up else order
    # Nodes 0 to n - 1 are the mode's indices, whatever order they came in.
    are_indices = set(given) == set(range(len(given))) and numbered
    given = np.arange(len(given)) if are_indices else given[order]
    if (
        wanted is not None
        and (rows := matched_rows(wanted, given, what, loose)) is not None
    ):
        return order[rows]
    unlabelled = wanted is None or is_numbering(wanted)
    if (
        unlabelled
        and numbered
        and not are_indices
        and np.any(numbers[1:] < numbers[:-1])
    ):
        taken = "of their numbers" if counts_up else "in which they came"
        warn(
            f"The labels of {what} cannot be matched, as the mode has none. The "
            f"numbered rows are out of order, and are taken in the order {taken}. "
            "Label the tensor to be sure."
        )
    return order
