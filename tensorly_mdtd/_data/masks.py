"""Checks on what a mask and a tensor hold."""

from typing import Any

import numpy as np

from .._backend.arrays import namespace
from .._backend.tracing import is_traced
from .._containers.carriers import in_numpy
from .._containers.sparse import is_sparse, stored_cells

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
