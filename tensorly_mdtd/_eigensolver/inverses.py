"""Sparse factorisations of ``L - shift``, whole or in part, and what they cost."""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import (
    connected_components,
    minimum_spanning_tree,
    reverse_cuthill_mckee,
)
from scipy.sparse.linalg import SuperLU, splu

MatVec = Callable[[np.ndarray], np.ndarray]


def find_hubs(laplacian: scipy.sparse.csr_array) -> np.ndarray:
    """Mark the nodes with so many links that an elimination should leave them last."""
    return np.diff(laplacian.indptr) > 10 * math.sqrt(laplacian.shape[0])


def separator_size(laplacian: scipy.sparse.csr_array) -> int:
    """Estimate the side of the largest dense block in an LU factorisation."""
    is_hub = find_hubs(laplacian)
    rest = laplacian[~is_hub][:, ~is_hub] if is_hub.any() else laplacian
    n_nodes = rest.shape[0]
    if n_nodes == 0:
        return len(is_hub)
    places = np.argsort(reverse_cuthill_mckee(rest, symmetric_mode=True))
    first_seen = np.minimum.reduceat(places[rest.indices], rest.indptr[:-1])
    front = np.cumsum(np.bincount(first_seen, minlength=n_nodes) - 1)
    # A tree has wide fronts and no fill: only edges that close a cycle cause any.
    n_trees = connected_components(rest, connection="strong", return_labels=False)
    n_cycles = (rest.nnz - n_nodes) // 2 - (n_nodes - n_trees)
    return int(min(front.max(), n_cycles) + is_hub.sum())


def lu_inverse(
    laplacian: scipy.sparse.csr_array, shift: float, n_below: int
) -> MatVec | None:
    """Invert ``L - shift``, unless over ``n_below`` eigenvalues lie below the shift."""
    matrix = laplacian - shift * scipy.sparse.eye_array(laplacian.shape[0])
    try:
        factors, order = _factorize_hubs_last(matrix, find_hubs(laplacian))
    except RuntimeError:  # the shift is an eigenvalue
        return None
    # By Sylvester's law there is a negative pivot for each eigenvalue below the shift.
    if shift > 0 and np.sum(factors.U.diagonal() < 0) > n_below:
        return None
    if order is None:
        return factors.solve
    places = np.argsort(order)
    return lambda vector: factors.solve(vector[order])[places]


def _factorize(
    matrix: scipy.sparse.csr_array, ordering: str = "MMD_AT_PLUS_A"
) -> SuperLU:
    return splu(matrix.tocsc(), ordering, 0.0, options={"SymmetricMode": True})


def _factorize_hubs_last(
    matrix: scipy.sparse.csr_array, is_hub: np.ndarray
) -> tuple[SuperLU, np.ndarray | None]:
    """Return the factors, and the order of the nodes in them if it has changed."""
    if is_hub.all() or not is_hub.any():
        return _factorize(matrix), None
    # Minimum degree takes a time quadratic in a hub's links, so it gets none of them.
    rest = np.flatnonzero(~is_hub)
    places = _factorize(matrix[rest][:, rest]).perm_c
    order = np.append(rest[np.argsort(places)], np.flatnonzero(is_hub))
    return _factorize(matrix[order][:, order], "NATURAL"), order


def forest_inverse(
    laplacian: scipy.sparse.csr_array, null: np.ndarray, shift: float
) -> MatVec:
    """Invert the diagonal and a heaviest spanning forest, which cause no fill.

    As a preconditioner that is exact on tails and trees, and on dominant edges.
    """
    is_kept = scipy.sparse.diags_array(1.0 * ~find_hubs(laplacian))
    links = is_kept @ scipy.sparse.triu(laplacian, 1) @ is_kept
    forest = minimum_spanning_tree(links)
    forest = forest + forest.T
    # A diagonal that outweighs the forest along the null vector makes it definite.
    least = 1e-14 * laplacian.diagonal() - forest @ null / null
    diagonal = np.maximum(np.abs(laplacian.diagonal() - shift), least)
    return _factorize(forest + scipy.sparse.diags_array(diagonal)).solve
