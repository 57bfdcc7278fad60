"""What an imputer does with ``lazy`` or ``out``."""

from functools import partial
from typing import Any

import numpy as np

from ..._arguments.inputs import Inputs, read_inputs, unlabelled_mask
from ..._backend.arrays import to_numpy
from ..._containers.carriers import settled_exactly
from ..._containers.labels import Labels, check_coordinates, is_time, labelled, like
from ..._machine.threads import serial_blas
from ...dictionaries._dictionary import implies_order
from ..bounds import FillLimits, check_not_categorical, dtypes_of, read_limits
from ..input_tensor import as_matrix
from ..preparation import open_modes
from ..state import ImputerState
from . import blocks
from .one_model import OneModel
from .out import checked_out, write


def filled_in_blocks(imputer: Any, tensor: Any, mask: Any) -> tuple[Any, ImputerState]:
    """Return the fill that an ``MDTDImputer`` asks for, and what its sample showed."""
    tensor, out = settled_exactly(tensor), imputer.out
    values, entries, seen, labels = as_matrix(tensor, imputer.dictionaries, mask)
    inputs = read_inputs(values, entries, seen, labels)
    given = blocks.as_dask(values, unlabelled_mask(seen, inputs.labels))
    kept = (..., 0) if labels else ...  # a series loses its second mode again
    check_not_categorical(dtypes := dtypes_of(tensor), given)
    limits = read_limits(imputer.bounds, imputer.where, inputs, dtypes)
    if out is not None:
        array, order = checked_out(out, given[kept], tensor, mask)
    filled, sampled = _filled(imputer, given, inputs, entries, limits)
    if out is not None:
        write(array, order.of_values(filled[kept]), order.of_values(given[kept]))
        return out, sampled._state
    from_frame = inputs.labels and inputs.labels.from_frame
    return filled[kept] if from_frame else like(tensor, filled[kept]), sampled._state


def _filled(
    imputer: Any, given: Any, inputs: Inputs, entries: Any, limits: FillLimits
) -> tuple[Any, Any]:
    """The fill of a Dask array, and the imputer that was fitted to its sample."""
    da, mode, labels = blocks.dask_array(), _long_mode(inputs), inputs.labels
    lower, upper, exists = limits.lower, limits.upper, limits.exists
    array = given if exists.all() else da.where(exists, given, np.nan)
    if not exists.any():
        raise ValueError("where leaves no cell. True marks the cells that exist.")
    sample, rows = blocks.sample_of(array, mode)
    # New slices cannot have limits of their own, so they get the widest at first.
    along = () if mode is None else mode
    stated = np.where(limits.floor == 0, np.nan, lower)
    widest = stated.min(along, keepdims=True), upper.max(along, keepdims=True)
    sampled = type(imputer)(**imputer.get_params()).set_params(
        dictionaries=_atoms_of_sample(inputs, entries, sample.shape),
        bounds=[blocks.taken(end, rows) for end in widest],
        where=blocks.taken(exists.any(along, keepdims=True), rows),
        mask=None,
        lazy=False,
        out=None,
    )

    def named(part: Any) -> Any:  # as options may name the modes
        names = labels and Labels(labels.dims, (None,) * part.ndim, "list")
        return labelled(part, names) if names else part

    filled = to_numpy(sampled.fit_transform(named(sample)))
    for some in sampled.settings_["ordered_modes"]:
        check_coordinates(labels, some, "fills of stored data")
    if sample.shape == given.shape:
        filled = da.from_array(filled, given.chunks)
    elif mode is None:
        filled = OneModel(sampled, rows, inputs.dictionaries, limits, named)(array)
    else:
        sampled.transform(sample.take([0], mode), mode=mode)  # prepares for the others
        fill, array = partial(_new_slices, sampled, mode), _in_slices(array, mode)
        filled = blocks.with_halo(fill, array, mode)
    parts = given.rechunk(filled.chunks), filled, lower, upper, exists
    return da.core.elemwise(_limited, *parts, dtype=given.dtype), sampled


def _long_mode(inputs: Inputs) -> int | None:
    """A mode whose slices are small enough for the sample to hold many: time, if so."""
    data, coords = inputs.data, inputs.labels and inputs.labels.coords
    modes = {
        mode: (bool(coords and is_time(coords[mode])), length)
        for mode, length in enumerate(data.shape)
        if blocks.FEWEST_SLICES * (data.size // length) <= blocks.SAMPLE_CELLS
        and not ((atoms := inputs.dictionaries[mode]) and atoms.has_graph)
    }
    return max(modes, key=modes.__getitem__, default=None)


def _atoms_of_sample(inputs: Inputs, entries: Any, sides: Any) -> dict[int, Any]:
    """Atoms belong to a whole mode. A part of one gets cosines, if it is ordered."""
    atoms: dict[int, Any] = {}
    for mode in set(range(len(sides))) - open_modes(entries, inputs):
        given, whole = inputs.dictionaries[mode], sides[mode] == inputs.data.shape[mode]
        ordered = given is not None and implies_order(given)
        atoms[mode] = given if whole else "dct" if ordered else None
    return atoms


def _in_slices(array: Any, mode: int) -> Any:
    """Cut along one mode only, and there into chunks that are worth a halo."""
    own = array.chunks[mode]
    most = blocks.BLOCK_CELLS * array.shape[mode] // array.size // 2
    suits = min(own[:-1], default=0) >= blocks.HALO and max(own) <= most
    others = dict.fromkeys(range(array.ndim), -1)
    return array.rechunk(others | {mode: own if suits else most})


@serial_blas()  # Dask gives each core a block of its own
def _new_slices(imputer: Any, mode: int, block: np.ndarray) -> np.ndarray:
    has_gaps = not np.isfinite(block).all()
    return to_numpy(imputer.transform(block, mode=mode)) if has_gaps else block


def _limited(given: Any, filled: Any, lower: Any, upper: Any, exists: Any) -> Any:
    filled = np.where(exists, filled.clip(lower, upper), np.nan)
    return np.where(np.isnan(given), filled, given).astype(given.dtype, copy=False)
