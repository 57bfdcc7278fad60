"""Hand a tensor back filled, in the form that it came in."""

import sys
from typing import Any

import numpy as np
import scipy.sparse

from ..._base.backend import backend_of, float_dtype, to_backend, to_numpy
from ..._base.labels import like, split_labels
from ..._data.dense import DenseData


def filled_like(tensor: Any, data: Any, gaps: np.ndarray, values: np.ndarray) -> Any:
    """Put ``values`` in the ``gaps``, keeping the storage and labels of ``tensor``."""
    original, labels = split_labels(tensor)
    if isinstance(data, DenseData):
        filled: Any = np.array(to_numpy(data.tensor))
        filled[tuple(gaps)] = values
        filled = filled if labels is not None else to_backend(filled, data.context)
    else:
        coords = np.concatenate([data.stored.coords, gaps], axis=1)
        merged = np.append(data.values, values).astype(float_dtype(original.dtype))
        filled = _sparse_like(original, coords, merged)
    return like(tensor, filled)


def _sparse_like(original: Any, coords: np.ndarray, values: np.ndarray) -> Any:
    shape = tuple(original.shape)
    if backend_of(original) == "pytorch":
        built = sys.modules["torch"].sparse_coo_tensor(
            coords, values, shape, device=original.device, check_invariants=False
        )
        return built.coalesce().to_sparse(layout=original.layout)
    if scipy.sparse.issparse(original):
        return type(original)(scipy.sparse.coo_array((values, tuple(coords)), shape))
    built = sys.modules["sparse"].COO(coords, values, shape)
    return built.asformat(type(original).__name__.lower())
