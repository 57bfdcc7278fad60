"""One description for the stored cells of every supported sparse format."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._api.optional import is_instance
from .._backend.arrays import backend_of, to_numpy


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
    if scipy.sparse.issparse(tensor):
        tensor = tensor.tocoo(copy=True)
        tensor.sum_duplicates()
        coords, fill_value = np.stack(tensor.coords), 0
    else:
        tensor = tensor.asformat("coo")
        coords, fill_value = tensor.coords, tensor.fill_value
    values = tensor.data
    if coords.size and (coords.min() < 0 or np.any(coords.max(axis=1) >= shape)):
        raise ValueError(f"{name} stores cells outside its shape {shape}.")
    if (np.diff(keys := cell_keys(coords)[0]) <= 0).any():
        order = np.argsort(keys, kind="stable")
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        values = np.add.reduceat(values[order], starts)
        coords = coords[:, order[starts]]
    return StoredCells(coords, values, shape, fill_value)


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


def among(coords: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Mark the cells of ``coords`` that are also in the sorted cells ``others``."""
    keys, other_keys = cell_keys(coords, others)
    if not other_keys.size:
        return np.zeros(len(keys), dtype=bool)
    places = np.minimum(np.searchsorted(other_keys, keys), len(other_keys) - 1)
    return other_keys[places] == keys


def merged(coords: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Merge two sorted lists of cells that have none in common."""
    joined = np.concatenate([coords, others], axis=1, dtype=np.int64, casting="unsafe")
    if not coords.size or not others.size:
        return joined
    return joined[:, np.argsort(cell_keys(joined)[0], kind="stable")]
