"""The labels of every labelled type: read, matched and put back in one place."""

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
from .matching import align_like, alignment, matched_rows, paired_axes, positions_of
from .modes import (
    Labels,
    as_index,
    describe_mode,
    index_of,
    is_numbering,
    mode_index,
    per_mode,
)
from .scales import (
    as_amounts,
    as_meant,
    as_numbers,
    check_coordinates,
    even_order,
    has_order,
    is_time,
    sort_order,
)
