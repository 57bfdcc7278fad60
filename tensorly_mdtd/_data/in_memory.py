"""Check a tensor in memory and its mask, and choose the data object that fits them."""

from typing import Any

import numpy as np

from .._backend.arrays import Context, float_context, namespace
from .._backend.resources import EXCLUSIVE, check_memory
from .._backend.tracing import is_traced
from .._base.utils import require
from .._labels.formats import (
    StoredCells,
    is_sparse,
    isin_cells,
    merge_cells,
    stored_cells,
)
from .._labels.unwrapping import in_numpy
from .dense import DenseData, dense_data
from .interface import Data, InMemory

ACCEPTED = (
    "an array of the active TensorLy backend, a NumPy (masked) array or memmap, a "
    "sparse array (pydata/sparse, SciPy or PyTorch), a Zarr, HDF5, netCDF or Dask "
    "array, an xarray.DataArray, or a pandas, Polars or Arrow table"
)


def check_real(dtype: Any) -> None:
    """Refuse a tensor that does not hold real numbers."""
    if "complex" in str(dtype):
        raise TypeError(
            "tensor is complex, and only real data can be fitted. Stack its real and "
            "imaginary parts along a new mode, or fit its magnitude."
        )
    if getattr(dtype, "kind", "f") not in "biuf" and "float" not in str(dtype):
        raise TypeError(f"tensor must hold real numbers, not {dtype}. Pass {ACCEPTED}.")


def check_mask_shape(mask_shape: Any, shape: tuple[int, ...], exact: bool) -> None:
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
    given = in_numpy(mask, "mask")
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


def dense_mask(mask: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Read a mask of any storage as one Boolean per cell."""
    if is_sparse(mask):
        cells = stored_cells(mask, "mask")
        check_mask_shape(cells.shape, shape, exact=True)
        observed = np.full(shape, as_boolean(cells.fill_value))
        observed[tuple(cells.coords)] = as_boolean(cells.values)
        return observed
    observed = mask != 0 if is_traced(mask) else as_boolean(mask)
    check_mask_shape(observed.shape, shape, exact=False)
    return namespace(observed).broadcast_to(observed, shape)


# Below this many cells, a whole dense fit is quicker than loading the sparse kernels.
_WORTH_LISTING = 2**18


def open_in_memory(
    tensor: Any, mask: Any = None, home: Context | None = None
) -> InMemory:
    """Wrap a dense or sparse tensor, by default on the active backend."""
    context = home or float_context(tensor.dtype, like=tensor)
    if is_sparse(tensor):
        return _open_sparse(stored_cells(tensor), mask, context)
    observed = None if mask is None else dense_mask(mask, tuple(tensor.shape))
    if np.ma.isMaskedArray(tensor):
        unmasked = ~np.ma.getmaskarray(tensor)
        observed = unmasked if observed is None else observed & unmasked
        tensor = tensor.data
    return dense_data(tensor, observed, context)


def without_zeros(data: Data) -> Data:
    """List the cells of a NumPy array that is nearly all zeros, if Numba is there."""
    is_small = data.size < _WORTH_LISTING
    if is_small or not (isinstance(data, DenseData) and data.context.is_numpy):
        return data
    n_listed = data.described.n_non_zero + data.size - data.n_observed
    if n_listed > data.size / 8 or not _has_compiler():
        return data
    values = data.given
    gaps = False if data.observed is None else ~data.observed
    cells = np.nonzero((values != 0) | gaps)
    listed = np.where(np.broadcast_to(gaps, data.shape)[cells], np.nan, values[cells])
    return _open_sparse(
        StoredCells(np.stack(cells), listed, data.shape, 0), None, data.home
    )


def _has_compiler() -> bool:
    """Whether Numba imports and is switched on; the kernels crawl without it."""
    try:
        with EXCLUSIVE:
            return not require("numba", "sparse").config.DISABLE_JIT
    except ImportError:
        return False


def _open_sparse(cells: StoredCells, mask: Any, context: Context) -> InMemory:
    with EXCLUSIVE:  # imported here because these modules need Numba
        from .cells import Cells
        from .sparse import StoredOnly, ZeroFilled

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
    gaps = coords[:, :0]
    stored_only = bool(fill_value != 0)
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
        return StoredOnly(Cells(coords, shape), values, context)
    return ZeroFilled(Cells(coords, shape), values, Cells(gaps, shape), context)


def _listed_cells(mask: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, bool]:
    """The cells that differ from the mask's background, and if those are observed."""
    if is_sparse(mask):
        cells = stored_cells(mask, "mask")
        check_mask_shape(cells.shape, shape, exact=True)
        background = bool(as_boolean(cells.fill_value))
        return cells.coords[:, as_boolean(cells.values) != background], not background
    check_memory(
        float(np.prod(shape, dtype=float)),
        "A dense mask for this sparse tensor",
        "Pass a sparse mask with fill value 1 that stores the missing cells.",
    )
    return np.stack(np.nonzero(~dense_mask(mask, shape))), False
