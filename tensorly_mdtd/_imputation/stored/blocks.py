"""Stored data as a Dask array: reading it, mapping over it and writing it."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._api.optional import require
from ..._backend.arrays import float_dtype, to_numpy
from ..._containers.carriers import as_array
from ..._containers.exactness import exceeds_floats, too_large
from ..._containers.sparse import is_sparse
from ..._containers.stored import StoredArray, with_nan
from ..._data import sliceable_mask
from ..._data.masks import as_boolean
from ..._machine.threads import serial_blas

BLOCK_CELLS = 2**21  # small enough that each core can fill a block of its own
HALO = 48  # slices that a block borrows from either neighbour


def as_dask(tensor: Any, mask: Any) -> Any:
    """Floats in chunks, with NaN in every gap."""
    da, array = require("dask.array", "dask"), as_array(tensor, "tensor")
    if is_sparse(array) or is_sparse(getattr(array, "_meta", None)):
        raise TypeError(
            "lazy and out would make a sparse tensor dense. Use coords instead."
        )
    dtype, mask = float_dtype(array.dtype), sliceable_mask(mask, tuple(array.shape))

    def chunked(values: Any, chunks: Any) -> Any:
        if isinstance(values, da.Array):
            return values
        if isinstance(values, np.memmap):  # which Dask would copy into memory
            values = StoredArray(values.__getitem__, values.shape, values.dtype, None)
        values = (
            values
            if hasattr(values, "chunks") or isinstance(values, np.ndarray)
            else to_numpy(values)
        )
        chunks = da.core.normalize_chunks(
            chunks,
            values.shape,
            8 * BLOCK_CELLS,
            np.dtype(float),
            getattr(values, "chunks", None),
        )
        return da.from_array(
            values,
            chunks,
            asarray=False,
            name=False,
            meta=np.empty([0] * values.ndim, values.dtype),
        )

    array = chunked(array, "auto")
    masks = [] if mask is None else [chunked(mask, array.chunks).rechunk(array.chunks)]
    return da.map_blocks(
        _with_nan,
        array,
        dtype,
        *masks,
        dtype=dtype,
        meta=np.empty([0] * array.ndim, dtype),
    )


def _with_nan(block: Any, dtype: np.dtype, mask: Any = None) -> np.ndarray:
    if exceeds_floats(np.ma.filled(block, 0)):
        raise too_large("by lazy and out")
    values = with_nan(block).astype(dtype, copy=False)
    if mask is None:
        return values
    return np.where(
        as_boolean(mask.todense() if is_sparse(mask) else mask),
        values,
        dtype.type(np.nan),
    )


def taken(array: Any, rows: Mapping[int, np.ndarray]) -> Any:
    """Some sorted ``rows`` of some modes, picked in each chunk where it lies."""
    picks, chunks = {}, list(array.chunks)
    for mode, some in rows.items():
        edges = np.cumsum([0, *array.chunks[mode]])
        parts = np.split(some, np.searchsorted(some, edges[1:-1]))
        # Chunks that hold none of the rows are not read.
        used = [number for number, part in enumerate(parts) if len(part)]
        array = array.blocks[(*[slice(None)] * mode, used)]
        picks[mode] = [parts[number] - edges[number] for number in used]
        chunks[mode] = tuple(map(len, picks[mode]))
    job = sys.modules["dask"].delayed(picks, traverse=False)
    return sys.modules["dask.array"].map_blocks(
        _picked, array, job, chunks=chunks, dtype=array.dtype, meta=array._meta
    )


def _picked(
    block: np.ndarray,
    picks: Mapping[int, Sequence[np.ndarray]],
    block_id: Sequence[int] = (),
) -> np.ndarray:
    for mode, parts in picks.items():
        block = block.take(parts[block_id[mode]], mode)
    return block


def mapped(
    array: Any, mode: int | None, fill: Callable[[np.ndarray, Any], np.ndarray]
) -> Any:
    """Apply ``fill(block, index)`` to each block, with a halo along ``mode``."""
    da, dask = sys.modules["dask.array"], sys.modules["dask"]
    halo = 0 if mode is None else min(HALO, max(array.chunks[mode]))
    if mode is not None:  # a chunk can lend only what it has
        merged = da.overlap.ensure_minimum_chunksize(halo, array.chunks[mode])
        array = array.rechunk({mode: merged})
    depths = {axis: halo * (axis == mode) for axis in range(array.ndim)}
    wide = (
        da.overlap.overlap(array, depths, "none", allow_rechunk=False)
        if halo
        else array
    )
    edges = [np.cumsum([0, *lengths]) for lengths in array.chunks]
    return da.map_blocks(
        _filled_block,
        wide,
        dask.delayed(_Job(fill, edges, depths), traverse=False),
        chunks=array.chunks,
        dtype=array.dtype,
        meta=array._meta,
    )


@dataclass(frozen=True)
class _Job:
    fill: Callable[[np.ndarray, Any], np.ndarray]
    edges: Sequence[np.ndarray]
    depths: dict[int, int]


def _filled_block(
    block: np.ndarray, job: _Job, block_id: Sequence[int] = ()
) -> np.ndarray:
    index, crop = [], []
    for axis, number in enumerate(block_id):
        start, stop = job.edges[axis][number : number + 2]
        first = max(start - job.depths[axis], 0)
        index.append(slice(first, first + block.shape[axis]))
        crop.append(slice(start - first, stop - first))
    if np.isinf(block).any():
        raise ValueError(
            "tensor has infinite observed cells. Set them to NaN, or mask them."
        )
    with serial_blas():  # Dask gives each core a block of its own
        filled = job.fill(block, index) if np.isnan(block).any() else block
    return filled[tuple(crop)].astype(block.dtype, copy=False)
