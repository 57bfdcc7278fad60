"""The labels of every labelled type: read, matched and put back in one place."""

from .aligning import Alignment, align_like, alignment, rows_in_order
from .containers import is_labelled, labels_of, labels_of_rows, like, split_labels
from .matching import is_numbering, matched_rows, positions_of
from .modes import Labels, describe_mode, mode_index, per_mode
from .scales import as_numbers

__all__ = [
    "Alignment",
    "Labels",
    "align_like",
    "alignment",
    "as_numbers",
    "describe_mode",
    "is_labelled",
    "is_numbering",
    "labels_of",
    "labels_of_rows",
    "like",
    "matched_rows",
    "mode_index",
    "per_mode",
    "positions_of",
    "rows_in_order",
    "split_labels",
]
