"""The labels of every labelled type: read, matched and put back in one place."""

from .aligning import align_like, alignment, paired_axes
from .containers import (
    SOURCES,
    bare_mask,
    details_of,
    is_labelled,
    labelled,
    labels_of,
    labels_of_rows,
    like,
    settled,
    split_labels,
)
from .kinds import as_index, index_of
from .matching import is_numbering, matched_rows, positions_of
from .modes import Labels, describe_mode, mode_index, per_mode
from .scales import as_amounts, as_meant, as_numbers, has_order, is_time
from .spacing import check_coordinates, even_order, sort_order
