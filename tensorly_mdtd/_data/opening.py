"""Choose the data object for whatever the user passed."""

from typing import Any

import numpy as np

from .._backend.algebra import power_of_two
from .._backend.arrays import backend_of, largest_number
from .._base.checks import MAX_ORDER
from .._base.utils import is_instance, require
from .._labels.formats import is_sparse, is_stored, stored_cells
from .._labels.unwrapping import as_array
from .chunked import Blocked, DaskBlocks, FileBlocks
from .in_memory import (
    ACCEPTED,
    check_mask_shape,
    check_real,
    dense_mask,
    open_in_memory,
)
from .interface import Data


def _is_dask(array: Any) -> bool:
    return is_instance(array, "dask.array", "Array")


def open_data(tensor: Any, mask: Any = None) -> Data:
    """Check a tensor's type and shape, and wrap it with its mask, unless it is open."""
    if isinstance(tensor, Data):
        return tensor
    tensor, mask = _as_array(tensor), as_array(mask, "mask")
    _check_shape(tuple(tensor.shape))
    check_real(tensor.dtype)
    if not is_stored(tensor):
        return open_in_memory(tensor, mask.compute() if _is_dask(mask) else mask)
    mask = sliceable_mask(mask, tuple(tensor.shape))
    if _is_dask(tensor):
        return Blocked(DaskBlocks(tensor, mask))
    return Blocked(FileBlocks(tensor, mask))


def _as_array(given: Any) -> Any:
    tensor = as_array(given, "tensor")
    known = isinstance(tensor, np.ndarray) or backend_of(tensor) != "numpy"
    if known or is_stored(tensor) or is_sparse(tensor):
        return tensor
    raise TypeError(f"tensor cannot be a {type(given).__name__}. Pass {ACCEPTED}.")


def _check_shape(shape: tuple[Any, ...]) -> None:
    if not 2 <= len(shape) <= MAX_ORDER:
        raise ValueError(
            f"tensor must have 2 to {MAX_ORDER} modes, but has shape {shape}. "
            "Reshape it."
        )
    if 0 in shape:
        hint = " If it was read from a file, check the separator." * (shape[1:] == (0,))
        raise ValueError(
            f"tensor has no cells: mode {shape.index(0)} has length 0.{hint}"
        )


def sliceable_mask(mask: Any, shape: tuple[int, ...]) -> Any:
    """Give a mask the tensor's full shape, without reading or densifying it."""
    if mask is None:
        return None
    mask = as_array(mask, "mask")
    # A stored mask that repeats along a mode is small enough to read.
    repeats = is_stored(mask) and not _is_dask(mask) and tuple(mask.shape) != shape
    if repeats or not (is_stored(mask) or is_sparse(mask)):
        return dense_mask(mask, shape)
    check_mask_shape(mask.shape, shape, exact=not _is_dask(mask))
    if _is_dask(mask):
        return require("dask.array", "dask").broadcast_to(mask, shape)
    if is_stored(mask):
        return mask
    cells = stored_cells(mask, "mask")
    return require("sparse", "sparse").COO(
        cells.coords, cells.values, shape, fill_value=cells.fill_value
    )


def in_safe_units(data: Data) -> tuple[Data, float]:
    """Check the observed values; rescale those whose squares would leave the dtype."""
    if data.is_traced:
        return data, 1.0
    if data.n_observed == 0:
        raise ValueError(
            "tensor has no observed cell: all are NaN or masked. In mask, True or 1 "
            "means observed."
        )
    largest = largest_number(data.context)
    if not data.norm < largest:
        raise ValueError(
            "tensor has infinite observed cells, or a norm that its dtype cannot "
            "hold. Set infinite cells to NaN or mask them; rescale huge values."
        )
    if data.norm == 0 or largest**-0.2 < data.norm < largest**0.2:
        return data, 1.0
    unit = power_of_two(data.norm)
    return data.divided(unit), unit
