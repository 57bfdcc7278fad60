"""What an imputer does with ``lazy`` or ``out``."""

from typing import Any

from ..._api.checks import check_random_state
from ..._arguments.inputs import read_inputs, unlabelled_mask
from ..._containers.carriers import settled_exactly
from ..._containers.labels import labels_of, like
from ..bounds import read_limits
from ..input_tensor import as_matrix
from ..state import ImputerState
from .blocks import as_dask
from .out import Target
from .sampling import filled_lazily


def filled_in_blocks(imputer: Any, tensor: Any, mask: Any) -> tuple[Any, ImputerState]:
    """Return the fill that an ``MDTDImputer`` asks for, and what its sample showed."""
    tensor = settled_exactly(tensor)
    values, entries, seen, labels = as_matrix(tensor, imputer.dictionaries, mask)
    inputs = read_inputs(values, entries, seen, labels)
    array = as_dask(values, unlabelled_mask(seen, inputs.labels))
    # A series loses its second mode again.
    kept = (..., 0) if labels else ...
    target = None
    if imputer.out is not None:
        target = Target.of(imputer.out, array[kept], labels_of(tensor), (tensor, mask))
    limits = read_limits(imputer.bounds, imputer.where, array.shape, inputs.labels)
    rng = check_random_state(imputer.random_state)
    filled, sampled = filled_lazily(
        array, inputs, entries, limits, imputer._options(), rng, imputer.verbose
    )
    if target is not None:
        target.write(filled[kept])
        return imputer.out, sampled
    from_frame = inputs.labels and inputs.labels.from_frame
    return filled[kept] if from_frame else like(tensor, filled[kept]), sampled
