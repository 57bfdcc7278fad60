"""Sparse arrays as lists of cells, and arrays in files as lazy NumPy arrays."""

import base64
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._backend.arrays import backend_of, float_dtype, to_numpy
from .._backend.resources import EXCLUSIVE
from .._base.utils import is_instance, require

# The attributes that change a stored number, each with the value that does not.
PACKING = {"scale_factor": 1, "add_offset": 0, "least_significant_digit": None}
_DECODED = "scale_factor", "add_offset", "_Unsigned"
# Arrays whose libraries do not apply their fill values and scale themselves.
_RAW = ("zarr", "Array"), ("h5py", "Dataset"), ("h5netcdf", "Variable")


class StoredCells(NamedTuple):
    """Cells in row-major order, each once. The arrays may be the caller's own."""

    coords: np.ndarray
    values: np.ndarray
    shape: tuple[int, ...]
    fill_value: Any


def is_sparse(tensor: Any) -> bool:
    """Whether ``tensor`` is a pydata/sparse, SciPy or PyTorch sparse array."""
    if backend_of(tensor) == "pytorch":
        return "sparse" in str(tensor.layout)
    return scipy.sparse.issparse(tensor) or is_instance(tensor, "sparse", "SparseArray")


def stored_cells(tensor: Any, name: str = "tensor") -> StoredCells:
    """Read a sparse array. Repeated cells are summed, as their libraries do."""
    shape = tuple(int(length) for length in tensor.shape)
    if backend_of(tensor) == "pytorch":
        tensor = tensor.detach().to_sparse_coo().coalesce()
        if tensor.dense_dim():
            raise TypeError(
                f"{name} is a hybrid sparse tensor. Make every dimension sparse."
            )
        coords, values = to_numpy(tensor.indices()), to_numpy(tensor.values())
        return StoredCells(coords, values, shape, 0)
    tensor = tensor.asformat("coo")
    coords, values = np.asarray(tensor.coords), tensor.data
    if coords.size and (coords.min() < 0 or np.any(coords.max(axis=1) >= shape)):
        raise ValueError(f"{name} stores cells outside its shape {shape}.")
    if (np.diff(keys := cell_keys(coords)[0]) <= 0).any():
        order = np.argsort(keys, kind="stable")
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        values = np.add.reduceat(values[order], starts, dtype=values.dtype)
        coords = coords[:, order[starts]]
    return StoredCells(coords, values, shape, getattr(tensor, "fill_value", 0))


def cell_keys(*coords: np.ndarray) -> list[np.ndarray]:
    """Give each cell an int64 that sorts in row-major order, for any shape.

    Equal cells get equal keys across all the ``coords`` passed together.
    """
    ends = np.cumsum([part.shape[1] for part in coords])
    keys, span = np.zeros(ends[-1], dtype=np.int64), 1
    for indices in map(np.concatenate, zip(*coords, strict=True)):
        length = int(indices.max(initial=0)) + 1
        if span * length >= 2**63:
            # Replace the keys by their ranks, which keep the order and are small.
            distinct, keys = np.unique(keys, return_inverse=True)
            span = len(distinct)
        keys *= length
        keys += indices.astype(np.int64, copy=False)
        span *= length
    return np.split(keys, ends[:-1])


def isin_cells(coords: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Mark the cells of ``coords`` that are also in the sorted cells ``others``."""
    keys, other_keys = cell_keys(coords, others)
    if not other_keys.size:
        return np.zeros(len(keys), dtype=bool)
    places = np.minimum(np.searchsorted(other_keys, keys), len(other_keys) - 1)
    return other_keys[places] == keys


def merge_cells(coords: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Merge two sorted lists of cells that have none in common."""
    joined = np.concatenate([coords, others], axis=1, dtype=np.int64, casting="unsafe")
    if not coords.size or not others.size:
        return joined
    return joined[:, np.argsort(cell_keys(joined)[0], kind="stable")]


@dataclass(frozen=True, eq=False)
class StoredArray:
    """What every file format looks like to the rest of the package.

    Indexing gives a NumPy array, masked if the file marks any cells as missing.
    """

    read: Callable[[Any], np.ndarray]
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: Sequence[int] | None

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, place: Any) -> np.ndarray:
        part = self.read(place)
        return part if np.ma.is_masked(part) else np.asarray(part)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(with_nan(self[...]), dtype)


def is_stored(array: Any) -> bool:
    """Whether ``array`` lies in a file or on a cluster, not in this process."""
    kinds = [*_RAW, ("dask.array", "Array"), ("netCDF4", "Variable")]
    stored = any(is_instance(array, *kind) for kind in kinds)
    return stored or isinstance(array, np.memmap | StoredArray)


def as_stored(array: Any) -> Any:
    """Wrap a netCDF, HDF5 or Zarr array without reading it; leave anything else."""
    if is_instance(array, "netCDF4", "Variable"):
        # The library unpacks as it reads, so only a read tells the dtype.
        dtype = np.asanyarray(_read_netcdf(array, (slice(1),) * array.ndim)).dtype
        chunks = array.chunking()
        chunks = chunks if isinstance(chunks, list) else None
        return StoredArray(partial(_read_netcdf, array), array.shape, dtype, chunks)
    if is_instance(array, "dask.array", "Array") and np.isnan(array.shape).any():
        raise ValueError(
            "A Dask array has unknown chunk sizes. Call compute_chunk_sizes()."
        )
    if not any(is_instance(array, *kind) for kind in _RAW):
        return array
    attrs, dtype = dict(array.attrs), np.dtype(array.dtype)
    fills = fill_values(attrs, dtype)
    if "_ARRAY_DIMENSIONS" in attrs and getattr(array, "fill_value", None) is not None:
        # In Zarr's format 2, this is where xarray keeps _FillValue.
        fills += fill_values({"_FillValue": array.fill_value}, dtype)
    packing = {n: np.ravel(attrs[n])[0] for n in _DECODED if n in attrs}
    if "_Unsigned" in packing:  # HDF5 gives bytes, and the fills may have either sign
        packing["_Unsigned"] = packing["_Unsigned"].astype(str)
        fills = list(np.array(fills).astype(np.int64).astype(dtype))
    dtype = _read_raw(np.zeros(1, dtype), [], packing, ...).dtype
    # A rectilinear Zarr grid has chunks of several sizes, and so no ``chunks``.
    sizes = getattr(array, "read_chunk_sizes", None)
    chunks = [max(lengths, default=1) for lengths in sizes] if sizes else array.chunks
    read = partial(_read_raw, array, fills, packing)
    return StoredArray(read, tuple(array.shape), dtype, chunks)


def variable_values(variable: Any, fills: list[Any]) -> Any:
    """An xarray variable's array, with gaps for ``fills``. A lazy one stays lazy."""
    # xarray has no public way to ask, and reading ``data`` would load it for good.
    held = getattr(variable, "_data", None)
    is_lazy = is_instance(held, "xarray.core.indexing", "ExplicitlyIndexed")
    if not is_lazy or getattr(variable, "_in_memory", True):
        array = variable.data
        has_fills = fills and not is_sparse(array)
        return np.where(np.isin(array, fills), np.nan, array) if has_fills else array
    preferred = variable.encoding.get("preferred_chunks", {})
    chunks = [int(np.max(preferred.get(dim, 1))) for dim in variable.dims]
    read = partial(_read_raw, variable, fills, {})
    return StoredArray(read, variable.shape, variable.dtype, chunks)


def _read_netcdf(variable: Any, place: Any) -> np.ndarray:
    """The library crashes if two threads use it, and a fork must not find it in use."""
    xarrays_locks = sys.modules.get("xarray.backends.locks")
    with EXCLUSIVE, getattr(xarrays_locks, "NETCDFC_LOCK", nullcontext()):
        return variable[place]


def _read_raw(array: Any, fills: list[Any], packing: Any, place: Any) -> np.ndarray:
    """Read a part with its fill values masked, and have xarray unpack the rest."""
    # A fork must not inherit the lock that xarray takes on its file.
    with EXCLUSIVE if is_instance(array, "xarray", "Variable") else nullcontext():
        part = np.asarray(array[place])
    missing: Any = np.isin(part, fills) if fills else np.ma.nomask
    part = np.where(missing, 0, part) if missing.any() else part
    if packing:
        xr = require("xarray", "labels")
        cells = xr.Dataset({"x": ("cell", part.ravel(), packing)})
        part = xr.decode_cf(cells)["x"].values.reshape(part.shape)
    return np.ma.array(part, mask=missing)


def fill_values(attrs: Mapping[Any, Any], dtype: np.dtype) -> list[Any]:
    """The values that the CF conventions' attributes declare missing, NaN aside."""
    if dtype.kind not in "iuf":
        return []
    declared = [
        _number(value)
        for name in ("_FillValue", "missing_value")
        for value in np.ravel(attrs.get(name, [])).tolist()
    ]
    numbers = [value for value in declared if not math.isnan(value)]
    # An attribute is often more precise than the cells that it describes.
    with np.errstate(over="ignore"):
        return list(np.array(numbers, dtype)) if dtype.kind == "f" else numbers


def _number(value: Any) -> float:
    """An attribute's value as a number, or else NaN. Integers keep their digits."""
    if isinstance(value, int | float):
        return value
    try:
        return float(value)
    except (TypeError, ValueError):
        # In Zarr's format 3, xarray writes a double's eight bytes as text.
        if isinstance(value, str) and len(value) == 12 and value.endswith("="):
            return float(np.frombuffer(base64.b64decode(value), "<f8")[0])
        return math.nan


def with_nan(values: np.ndarray) -> np.ndarray:
    """Turn masked numbers into NaN, in a copy."""
    if not np.ma.is_masked(values) or values.dtype.kind not in "biuf":
        return np.asarray(values)
    return np.ma.filled(values.astype(float_dtype(values.dtype)), np.nan)
