"""Turn a tensor in memory, and its mask, into the data object that fits them."""

from typing import Any

import numpy as np

from .._api.optional import require
from .._backend.arrays import Context, float_context
from .._containers.sparse import StoredCells, among, is_sparse, merged, stored_cells
from .._machine.memory import check_memory
from .._machine.threads import EXCLUSIVE
from .dense import DenseData, dense_data
from .interface import Data, InMemory
from .masks import as_boolean, check_mask_shape, dense_mask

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
        keep = among(coords, listed) == listed_are_observed
        coords, values = coords[:, keep], values[keep]
        if not listed_are_observed:
            gaps = listed
        elif not stored_only:
            spread = np.zeros(listed.shape[1])
            spread[among(listed, coords)] = values
            coords, values, stored_only = listed, spread, True
    if (unknown := np.isnan(values)).any():
        gaps = merged(gaps, coords[:, unknown])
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
