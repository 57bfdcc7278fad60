"""Check a tensor and its mask, and choose the data object that fits them."""

from typing import Any

import numpy as np

from .._backend.algebra import power_of_two
from .._backend.arrays import (
    Context,
    backend_of,
    float_context,
    largest_number,
    lies_in,
    namespace,
)
from .._backend.resources import check_memory
from .._backend.tracing import is_live, is_traced
from .._base.checks import MAX_ORDER
from .._base.utils import is_instance, require
from .._labels.formats import (
    StoredCells,
    is_sparse,
    is_stored,
    isin_cells,
    merge_cells,
    stored_cells,
)
from .._labels.unwrapping import as_array, read_dense
from .cells import Cells
from .chunked import Chunked, DaskChunks, FileChunks
from .contraction import load_kernels
from .dense import Dense, dense_data
from .interface import Data
from .sparse import Sparse, ZeroFilled

_ACCEPTED = (
    "an array of the active TensorLy backend, a NumPy (masked) array or memmap, a "
    "sparse array (pydata/sparse, SciPy or PyTorch), a Zarr, HDF5, netCDF or Dask "
    "array, an xarray.DataArray, or a pandas, Polars or Arrow table"
)
# Below this many cells, a whole dense fit is quicker than loading the compiler.
_WORTH_LISTING = 2**18


def open_data(tensor: Any, mask: Any = None) -> Data:
    """Check a tensor's type and shape, and wrap it with its mask, unless it is open."""
    if isinstance(tensor, Data):
        return tensor
    tensor, mask = _check_tensor(tensor), as_array(mask, "mask")
    if is_stored(tensor):
        mask = sliceable_mask(mask, tuple(tensor.shape))
        source = DaskChunks if _is_dask(tensor) else FileChunks
        return Chunked(source(tensor, mask, open_chunk))
    home = float_context(tensor.dtype, like=tensor)
    return _open_in_memory(tensor, mask.compute() if _is_dask(mask) else mask, home)


def open_chunk(values: Any, mask: Any) -> Data:
    """Wrap one chunk of a stored tensor, in NumPy."""
    return _open_in_memory(values, mask, float_context(values.dtype).in_numpy)


def _is_dask(array: Any) -> bool:
    return is_instance(array, "dask.array", "Array")


def _check_tensor(given: Any) -> Any:
    """Return an array of a known kind that has cells, which hold real numbers."""
    tensor = as_array(given, "tensor")
    is_dense = isinstance(tensor, np.ndarray) or backend_of(tensor) != "numpy"
    if not (is_dense or is_stored(tensor) or is_sparse(tensor)):
        raise TypeError(f"tensor cannot be a {type(given).__name__}. Pass {_ACCEPTED}.")
    shape, dtype = tuple(tensor.shape), tensor.dtype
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
    if "complex" in str(dtype):
        raise TypeError(
            "tensor is complex, and only real data can be fitted. Stack its real and "
            "imaginary parts along a new mode, or fit its magnitude."
        )
    if getattr(dtype, "kind", "f") not in "biuf" and "float" not in str(dtype):
        raise TypeError(
            f"tensor must hold real numbers, not {dtype}. Pass {_ACCEPTED}."
        )
    return tensor


def _open_in_memory(tensor: Any, mask: Any, home: Context) -> Data:
    """Wrap a dense or sparse tensor."""
    if is_sparse(tensor):
        return _open_sparse(stored_cells(tensor), mask, home)
    # A mask that lies beside its tensor stays there. That of a traced one is read.
    stays = lies_in(tensor, home) and lies_in(mask, home) and not is_traced(tensor)
    observed = None if mask is None else dense_mask(mask, tuple(tensor.shape), stays)
    if np.ma.isMaskedArray(tensor):
        unmasked = ~np.ma.getmaskarray(tensor)
        observed = unmasked if observed is None else observed & unmasked
        tensor = tensor.data
    return dense_data(tensor, observed, home)


def _open_sparse(cells: StoredCells, mask: Any, home: Context) -> Data:
    """Sort a sparse tensor's cells into values and gaps, by its mask and its NaNs."""
    coords, values, shape, fill_value = cells
    if max(shape) >= 2**32:
        raise ValueError(
            f"tensor has shape {shape}; a mode may have at most 2**32 - 1 indices."
        )
    if fill_value != 0 and not np.isnan(fill_value):
        raise ValueError(
            f"tensor has the fill value {fill_value}. Use 0 if its unstored cells are "
            "observed zeros, or NaN if they are missing."
        )
    gaps, stored_only = coords[:, :0], fill_value != 0
    if mask is not None:
        listed, listed_are_observed = _listed_cells(mask, shape)
        keep = isin_cells(coords, listed) == listed_are_observed
        coords, values = coords[:, keep], values[keep]
        if not listed_are_observed:
            gaps = listed
        elif not stored_only:
            spread = np.zeros(listed.shape[1])
            spread[isin_cells(listed, coords)] = values
            coords, values, stored_only = listed, spread, True
    if (unknown := np.isnan(values)).any():
        gaps = merge_cells(gaps, coords[:, unknown])
        coords, values = coords[:, ~unknown], values[~unknown]
    if stored_only:
        return Sparse(Cells(coords, shape), values, home)
    return ZeroFilled(Cells(coords, shape), values, home, Cells(gaps, shape))


def _listed_cells(mask: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, bool]:
    """The cells that differ from the mask's background, and if those are observed."""
    if is_sparse(mask):
        cells = stored_cells(mask, "mask")
        _check_mask_shape(cells.shape, shape, exact=True)
        background = bool(as_boolean(cells.fill_value))
        return cells.coords[:, as_boolean(cells.values) != background], not background
    check_memory(
        float(np.prod(shape, dtype=float)),
        "A dense mask for this sparse tensor",
        "Pass a sparse mask with fill value 1 that stores the missing cells.",
    )
    return np.stack(np.nonzero(~dense_mask(mask, shape))), False


def _check_mask_shape(mask_shape: Any, shape: tuple[int, ...], exact: bool) -> None:
    """A mask has the tensor's shape; unless ``exact``, a mode of length 1 repeats."""
    if len(mask_shape) != len(shape) or any(
        given != length and (exact or given != 1)
        for given, length in zip(mask_shape, shape, strict=True)
    ):
        raise ValueError(
            f"mask has shape {tuple(mask_shape)}, but the tensor has shape {shape}. "
            "Give one entry per cell."
        )


def as_boolean(mask: Any) -> np.ndarray:
    """Read the entries of a mask: True where observed. A masked entry is not."""
    given = read_dense(mask, "mask")
    values = np.ma.filled(given, 0)
    if values.dtype.kind == "b":
        return values
    if values.dtype.kind in "iuf" and np.all((values == 0) | (values == 1)):
        return values == 1
    if np.ma.isMaskedArray(mask):
        raise TypeError(
            "mask is a NumPy masked array, which marks missing cells, while mask marks "
            "observed ones. Pass it as the tensor, or use mask=~np.ma.getmaskarray(a)."
        )
    raise ValueError(
        "mask may hold only True or 1 (observed) and False or 0 (missing); NaN "
        "and weights are not allowed."
    )


def _as_own_boolean(mask: Any) -> Any:
    """The same for a backend's array, which stays on its device if it is valid."""
    if backend_of(mask) == "numpy" or is_live(mask):
        return as_boolean(mask)
    if mask.dtype == (xp := namespace(mask)).bool:
        return mask
    is_valid = "complex" not in str(mask.dtype) and xp.all((mask == 0) | (mask == 1))
    return mask == 1 if not is_traced(is_valid) and is_valid else as_boolean(mask)


def dense_mask(mask: Any, shape: tuple[int, ...], stays: bool = False) -> np.ndarray:
    """Read a mask of any storage as one Boolean per cell; in NumPy unless it stays."""
    if is_sparse(mask):
        listed, listed_are_observed = _listed_cells(mask, shape)
        observed = np.full(shape, not listed_are_observed)
        observed[tuple(listed)] = listed_are_observed
        return observed
    read = _as_own_boolean if stays else as_boolean
    observed = mask != 0 if is_traced(mask) else read(mask)
    _check_mask_shape(observed.shape, shape, exact=False)
    return namespace(observed).broadcast_to(observed, shape)


def sliceable_mask(mask: Any, shape: tuple[int, ...]) -> Any:
    """Give a mask the tensor's full shape, without reading or densifying it."""
    if mask is None:
        return None
    mask = as_array(mask, "mask")
    # A stored mask that repeats along a mode is small enough to read.
    repeats = is_stored(mask) and not _is_dask(mask) and tuple(mask.shape) != shape
    if repeats or not (is_stored(mask) or is_sparse(mask)):
        return dense_mask(mask, shape)
    _check_mask_shape(mask.shape, shape, exact=not _is_dask(mask))
    if _is_dask(mask):
        return require("dask.array", "dask").broadcast_to(mask, shape)
    if is_stored(mask):
        return mask
    coords, values, _, fill_value = stored_cells(mask, "mask")
    return require("sparse", "sparse").COO(coords, values, shape, fill_value=fill_value)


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
    return data.divide(unit), unit


def without_zeros(data: Data) -> Data:
    """List the cells of a NumPy array that is nearly all zeros, given the kernels."""
    is_small = data.size < _WORTH_LISTING
    if is_small or not (isinstance(data, Dense) and data.context.is_numpy):
        return data
    n_listed = data.summary.n_non_zero + data.size - data.n_observed
    if n_listed > data.size / 8 or not load_kernels():
        return data
    values, gaps = data.given, data.observed is not None and ~data.observed
    cells = np.nonzero((values != 0) | gaps)
    listed = np.where(np.broadcast_to(gaps, data.shape)[cells], np.nan, values[cells])
    stored = StoredCells(np.stack(cells), listed, data.shape, 0)
    return _open_sparse(stored, None, data.home)
