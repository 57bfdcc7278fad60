"""Find a tensor's gaps, and hand it back filled, in the form that it came in."""

import sys
from typing import Any

import numpy as np
import scipy.sparse

from .._backend import backend_of, float_dtype, to_backend, to_numpy
from .._data import is_stored
from .._data.dense import Array
from .._labels import split_labels
from .._limits import check_memory
from .._sparse_input import among, cell_keys, is_sparse

# A tensor of which only stored cells are observed is filled whole up to this size.
_SMALL_SPARSE = 2**20


def loaded(tensor: Any) -> Any:
    """Read a stored tensor into memory, as validation has to hide single cells."""
    values, labels = split_labels(tensor)
    if not is_stored(values):
        return tensor
    if not is_sparse(getattr(values, "_meta", None)):
        check_memory(
            10 * 8.0 * np.prod(values.shape, dtype=float),
            f"Holding a tensor of shape {values.shape} for validation",
            "Fit it with dictionary_parafac, which reads blocks, and call values_at.",
        )
    values = values.compute() if hasattr(values, "compute") else np.array(values)
    return values if labels is None else tensor.copy(data=values)


def gap_cells(data: Any) -> np.ndarray:
    """The missing cells of data in memory, in row-major order."""
    if isinstance(data, Array):
        return np.stack(np.nonzero(~data.observed_cells()))
    if hasattr(data, "gaps"):
        return data.gaps.coords.astype(np.int64)
    if data.size > max(_SMALL_SPARSE, 2 * data.n_observed):
        raise ValueError(
            f"Filling all {data.size - data.n_observed:,} missing cells would make "
            "this sparse tensor dense. Pass the cells that you need as coords."
        )
    cells = np.indices(data.shape).reshape(len(data.shape), -1)
    return cells[:, ~among(cells, data.stored.coords)]


def known_values(data: Any, coords: np.ndarray) -> np.ndarray:
    """The data at ``coords``, with NaN where it is missing."""
    if isinstance(data, Array):
        place = tuple(coords)
        return np.where(
            data.observed_cells()[place], to_numpy(data.tensor)[place], np.nan
        )
    values = np.full(coords.shape[1], np.nan)
    if hasattr(data, "gaps"):
        values[~among(coords, data.gaps.coords)] = 0
    stored = among(coords, data.stored.coords)
    keys, stored_keys = cell_keys(coords[:, stored], data.stored.coords)
    values[stored] = data.values[np.searchsorted(stored_keys, keys)]
    return values


def filled_like(tensor: Any, data: Any, gaps: np.ndarray, values: np.ndarray) -> Any:
    """Put ``values`` in the ``gaps``, keeping the storage and labels of ``tensor``."""
    original, labels = split_labels(tensor)
    if isinstance(data, Array):
        filled: Any = np.array(to_numpy(data.tensor))
        filled[tuple(gaps)] = values
        filled = filled if labels is not None else to_backend(filled, data.context)
    else:
        coords = np.concatenate([data.stored.coords, gaps], axis=1)
        merged = np.append(data.values, values).astype(float_dtype(original.dtype))
        filled = _sparse_like(original, coords, merged)
    return filled if labels is None else tensor.copy(data=filled)


def _sparse_like(original: Any, coords: np.ndarray, values: np.ndarray) -> Any:
    shape = tuple(original.shape)
    if backend_of(original) == "pytorch":
        built = sys.modules["torch"].sparse_coo_tensor(
            coords, values, shape, device=original.device, check_invariants=False
        )
        return built.coalesce()
    if scipy.sparse.issparse(original):
        return scipy.sparse.coo_array((values, tuple(coords)), shape).asformat(
            original.format
        )
    built = sys.modules["sparse"].COO(coords, values, shape)
    return built.asformat(type(original).__name__.lower())
