"""Stored data as a Dask array: reading it, sampling it, and mapping over it."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias
from uuid import uuid4

import numpy as np

from ..._api.optional import require
from ..._backend.arrays import float_dtype, to_numpy
from ..._containers.carriers import as_array
from ..._containers.exactness import exceeds_floats, too_large
from ..._containers.sparse import is_sparse
from ..._containers.stored import StoredArray, with_nan
from ..._data import sliceable_mask
from ..._data.masks import as_boolean
from ..gappy_arrays import other_modes

BLOCK_CELLS = 2**21  # small enough that each core can fill a block of its own
HALO = 48  # slices that a block borrows from either neighbour
SAMPLE_CELLS = 400_000  # tuned in about ten seconds
# Stretches keep the order within them, and with fewer slices no field is learned.
_STRETCHES, FEWEST_SLICES = 4, 100
# The sample may double, by this many short stretches, to meet series that it missed.
_MORE_STRETCHES = 16

Rows: TypeAlias = Mapping[int, np.ndarray]


def dask_array() -> Any:
    """The module ``dask.array``."""
    return require("dask.array", "dask")


def block_sizes(array: Any, chunks: Any = "auto") -> Any:
    """Dask's chunks for an array, which by default are made of its own."""
    own = getattr(array, "shards", None) or getattr(array, "chunks", None)
    return dask_array().core.normalize_chunks(
        chunks, array.shape, 8 * BLOCK_CELLS, np.dtype(float), own
    )


def as_dask(tensor: Any, mask: Any) -> Any:
    """Floats in chunks, with NaN in every gap."""
    array = as_array(tensor, "tensor")
    if is_sparse(array) or is_sparse(getattr(array, "_meta", None)):
        raise TypeError(
            "lazy and out would make a sparse tensor dense. Use coords instead."
        )
    dtype, mask = float_dtype(array.dtype), sliceable_mask(mask, tuple(array.shape))
    array = _chunked(array, "auto")
    masks = [] if mask is None else [_chunked(mask, array.chunks).rechunk(array.chunks)]
    return array.map_blocks(_with_nan, dtype, *masks, meta=np.empty(0, dtype))


def _chunked(values: Any, chunks: Any) -> Any:
    if isinstance(values, dask_array().Array):
        return values
    if isinstance(values, np.memmap):  # which Dask would copy into memory
        values = StoredArray(values.__getitem__, values.shape, values.dtype, None)
    if not isinstance(values, np.ndarray | StoredArray):
        values = values if is_sparse(values) else to_numpy(values)
    meta, chunks = np.empty(0, values.dtype), block_sizes(values, chunks)
    return dask_array().from_array(values, chunks, False, asarray=False, meta=meta)


def _with_nan(block: Any, dtype: np.dtype, mask: Any = None) -> np.ndarray:
    if exceeds_floats(np.ma.filled(block, 0)):
        raise too_large("by lazy and out")
    values = with_nan(block).astype(dtype, copy=False)
    if mask is not None:
        seen = as_boolean(mask.todense() if is_sparse(mask) else mask)
        values = np.where(seen, values, dtype.type(np.nan))
    return values


def taken(array: Any, rows: Rows) -> Any:
    """Some ``rows`` of some modes. A mode of length 1 is left to broadcast."""
    for mode, some in rows.items():
        if array.shape[mode] > 1:
            array = array[(*[slice(None)] * mode, some)]
    return array


def with_halo(
    function: Callable[[np.ndarray], np.ndarray], array: Any, mode: int
) -> Any:
    """Apply a function to each block, widened along ``mode`` by its neighbours."""
    depth = {mode: min(HALO, max(array.chunks[mode]))}
    name = f"halo-{uuid4().hex}"  # or Dask would hash all that the function holds
    return array.map_overlap(function, depth, "none", meta=array._meta, name=name)


def sample_of(array: Any, along: int | None) -> tuple[np.ndarray, Rows]:
    """Cut the mode ``along``, or else the longest ones, to a few stretches.

    Returns the sample and each mode's rows. It has a negative value if the data has.
    """
    sides, rows = list(array.shape), {}
    while math.prod(sides) > SAMPLE_CELLS:
        mode = int(np.argmax(sides)) if along is None else along
        sides[mode] = int(0.95 * sides[mode])
    for mode, (length, side) in enumerate(zip(array.shape, sides, strict=True)):
        stretch = np.arange(side) * _STRETCHES // side
        rows[mode] = np.arange(side) + stretch * (length - side) // (_STRETCHES - 1)
    sample = taken(array, rows).compute()
    if not (sample < 0).any() and (array < 0).any():
        cell = np.unravel_index((array < 0).argmax().compute(), array.shape)
        rows = {mode: np.union1d(some, cell[mode]) for mode, some in rows.items()}
    if along is not None and sample.size < array.size:
        rows[along] = np.union1d(rows[along], _rows_of_missed(array, sample, along))
    grown = sample.shape != tuple(map(len, rows.values()))
    return taken(array, rows).compute() if grown else sample, rows


def _rows_of_missed(array: Any, sample: np.ndarray, along: int) -> np.ndarray:
    """The stretches that best show the slices of other modes that ``sample`` lacks."""
    da, width = dask_array(), max(sample.shape[along] // _MORE_STRETCHES, 1)
    found = []
    for mode in other_modes(array.ndim, along):
        shown = (~np.isnan(sample)).sum(other_modes(sample.ndim, mode))
        if len(missed := np.flatnonzero(shown < FEWEST_SLICES / 10)):
            seen = ~da.isnan(taken(array, {mode: missed}))
            counts = da.einsum(seen * 1, range(array.ndim), [along, mode])
            counts = da.coarsen(np.sum, counts, {0: width}, trim_excess=True)
            found.append(da.where(counts.any(0), counts.argmax(0), -1))
    votes = Counter(int(best) for part in da.compute(*found) for best in part)
    del votes[-1]  # slices that are never seen
    starts = width * np.array([*dict(votes.most_common(_MORE_STRETCHES))], int)
    return np.add.outer(starts, np.arange(width)).ravel()
