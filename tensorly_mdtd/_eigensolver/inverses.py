"""Two ways to solve ``(L - shift) x = b``, and what the direct one would cost."""

import math

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import (
    connected_components,
    minimum_spanning_tree,
    reverse_cuthill_mckee,
)
from scipy.sparse.linalg import LinearOperator, SuperLU, cg, splu

from .accuracy import NotConverged
from .lanczos import Found, MatVec, ShiftTooHigh

_MAX_CG_STEPS = 5000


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


def lu_inverse(shift: float, found: Found) -> MatVec:
    """Factorise ``L - shift``, for graphs with small separators."""
    matrix = _shifted(found.laplacian, shift)
    try:
        factors, order = _factorize_hubs_last(matrix, find_hubs(found.laplacian))
    except RuntimeError as error:
        raise ShiftTooHigh from error
    # By Sylvester's law there is a negative pivot for each eigenvalue below the shift.
    n_known_below = 1 + np.sum(found.values < shift)
    if shift > 0 and np.sum(factors.U.diagonal() < 0) > n_known_below:
        raise ShiftTooHigh
    if order is None:
        return factors.solve
    places = np.argsort(order)
    return lambda vector: factors.solve(vector[order])[places]


def cg_inverse(shift: float, found: Found) -> MatVec:
    """Invert by conjugate gradients, for graphs whose factors would fill in."""
    matrix = _shifted(found.laplacian, shift)
    forest = _factorize(_forest_part(found, shift), "MMD_AT_PLUS_A")

    def apply(vector: np.ndarray) -> np.ndarray:
        image = matrix @ vector
        if shift > 0 and vector @ image < 0:
            raise ShiftTooHigh
        return image

    def inverse(vector: np.ndarray) -> np.ndarray:
        # Eigenvectors below the shift must stay out, or the system is indefinite.
        below = found.rows[np.append(True, found.values < max(2 * shift, 0))]

        def deflate(vector: np.ndarray) -> np.ndarray:
            return vector - (below @ vector) @ below

        def completed(function: MatVec) -> LinearOperator:
            """The identity on those eigenvectors, so that round-off there dies out."""

            def product(vector: np.ndarray) -> np.ndarray:
                rest = deflate(vector)
                return deflate(function(rest)) + (vector - rest)

            return LinearOperator(matrix.shape, product, dtype=float)

        solution, failed = cg(
            completed(apply),
            deflate(vector),
            rtol=1e-13,
            maxiter=_MAX_CG_STEPS,
            M=completed(forest.solve),
        )
        if failed:
            raise NotConverged
        return deflate(solution)

    # A first solve meets negative curvature if the shift is too high.
    inverse(found.start())
    return inverse


def _shifted(laplacian: scipy.sparse.csr_array, shift: float) -> scipy.sparse.csr_array:
    return laplacian - shift * scipy.sparse.eye_array(laplacian.shape[0], format="csr")


def _factorize(matrix: scipy.sparse.csr_array, ordering: str) -> SuperLU:
    return splu(matrix.tocsc(), ordering, 0.0, options={"SymmetricMode": True})


def _factorize_hubs_last(
    matrix: scipy.sparse.csr_array, is_hub: np.ndarray
) -> tuple[SuperLU, np.ndarray | None]:
    """Return the factors, and the order of the nodes in them if it has changed."""
    if is_hub.all() or not is_hub.any():
        return _factorize(matrix, "MMD_AT_PLUS_A"), None
    # Minimum degree takes a time quadratic in a hub's links, so it gets none of them.
    rest = np.flatnonzero(~is_hub)
    places = _factorize(matrix[rest][:, rest], "MMD_AT_PLUS_A").perm_c
    order = np.append(rest[np.argsort(places)], np.flatnonzero(is_hub))
    return _factorize(matrix[order][:, order], "NATURAL"), order


def _forest_part(found: Found, shift: float) -> scipy.sparse.csr_array:
    """Keep the diagonal and a heaviest spanning forest, which factorise without fill.

    As a preconditioner that is exact on tails and trees, and on dominant edges.
    """
    laplacian, null = found.laplacian, found.rows[0]
    is_kept = scipy.sparse.diags_array(1.0 * ~find_hubs(laplacian))
    links = is_kept @ scipy.sparse.triu(laplacian, 1) @ is_kept
    forest = minimum_spanning_tree(links)
    forest = forest + forest.T
    # A diagonal that outweighs the forest along the null vector makes it definite.
    least = 1e-14 * laplacian.diagonal() - forest @ null / null
    diagonal = np.maximum(np.abs(laplacian.diagonal() - shift), least)
    return scipy.sparse.csr_array(forest + scipy.sparse.diags_array(diagonal))
