"""Take a tensor into memory, and hand it back filled, in the form it came in."""

import sys
from typing import Any

import numpy as np
import scipy.sparse

from .._backend import backend_of, float_dtype, to_backend, to_numpy
from .._data import is_stored
from .._data.dense import Array
from .._labels import split_labels
from .._limits import check_memory
from .._sparse_input import is_sparse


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
