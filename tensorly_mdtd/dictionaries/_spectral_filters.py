"""Functions of a Laplacian that make its lowest eigenvalues the largest, by far.

Lanczos needs few steps on such a function. Which is cheapest depends on the graph:

- meshes and trees have tiny eigenvalues but small separators: a sparse LU inverse;
- expanders fill an LU in, but are well conditioned: a Chebyshev polynomial;
- expanders with very uneven degrees are well conditioned only once scaled by them:
  an inverse by preconditioned conjugate gradients.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import cg, splu

Transform = Callable[[np.ndarray], np.ndarray]

_PROBE_STEPS = 200
# The polynomial's largest value is about exp(_GROWTH); more would cost accuracy.
_GROWTH = 7.0
_CHEAP_DEGREE = 45
# Beyond this the probe is too coarse, and the degree understates the real cost.
_TRUSTED_DEGREE = 300
# Products by the Laplacian that a polynomial gets for the cost of one CG step.
_CG_STEP_COST = 6
_CHEAP_SEPARATOR = 3000
_MAX_SEPARATOR = 10_000
_MAX_CG_STEPS = 2000


class NotConverged(Exception):
    """An iteration did not reach the accuracy that the eigenvectors need."""


def choose_transform(
    laplacian: scipy.sparse.csr_array,
    null: np.ndarray,
    count: int,
    random: np.random.RandomState,
) -> Transform:
    """Pick the cheapest transform for ``count`` eigenpairs, from quick probes."""
    probe = random.standard_normal(len(null))
    probe -= null * (null @ probe)
    cutoff = _cutoff(laplacian, probe, count)
    top = max(_upper_bound(laplacian), 2 * cutoff)
    degree = math.ceil(_GROWTH / math.acosh((top + cutoff) / (top - cutoff)))
    if degree <= _CHEAP_DEGREE:
        return _chebyshev(laplacian, cutoff, top, degree)
    # The shift makes the matrix definite, however weak the graph's weakest cut.
    shifted = laplacian + 1e-14 * top * scipy.sparse.eye_array(len(null), format="csr")
    separator = _separator_size(laplacian)
    if separator <= max(_CHEAP_SEPARATOR, 10 * math.sqrt(len(null))):
        return _lu_inverse(shifted)
    is_trusted = degree <= _TRUSTED_DEGREE
    worthwhile = degree // _CG_STEP_COST if is_trusted else _MAX_CG_STEPS // 4
    try:
        _cg_inverse(shifted, max(worthwhile, 1))(probe)
    except NotConverged:
        if not is_trusted and separator <= _MAX_SEPARATOR:
            return _lu_inverse(shifted)
        return _chebyshev(laplacian, cutoff, top, degree)
    return _cg_inverse(shifted, _MAX_CG_STEPS)


def _cutoff(laplacian: scipy.sparse.csr_array, probe: np.ndarray, count: int) -> float:
    """Find a value safely above ``count`` eigenvalues, yet near them.

    Lanczos steps from a random vector give a quadrature of the eigenvalues' density.
    """
    vector, previous = probe / np.linalg.norm(probe), np.zeros_like(probe)
    diagonal: list[float] = []
    beside = [0.0]
    while len(diagonal) < _PROBE_STEPS:
        image = laplacian @ vector - beside[-1] * previous
        diagonal.append(vector @ image)
        image -= diagonal[-1] * vector
        beside.append(float(np.linalg.norm(image)))
        if beside[-1] <= 1e-10 * diagonal[0]:
            break
        vector, previous = image / beside[-1], vector
    nodes, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside[1:-1])
    below = len(probe) * np.cumsum(vectors[0] ** 2)
    # The margin covers the randomness of the probe's share in each eigenvector.
    enough = int(np.searchsorted(below, 2 * count + 40))
    cutoff = 1.02 * nodes[min(enough + 1, len(nodes) - 1)]
    return max(cutoff, 1e-6 * nodes[-1])


def _upper_bound(laplacian: scipy.sparse.csr_array) -> float:
    """Bound the largest eigenvalue by the Collatz-Wielandt formula."""
    magnitudes, vector = abs(laplacian), np.ones(laplacian.shape[0])
    for _ in range(10):
        vector = magnitudes @ vector
        vector = np.maximum(vector / vector.max(), 1e-100)
    return float(np.max(magnitudes @ vector / vector))


def _separator_size(laplacian: scipy.sparse.csr_array) -> int:
    """Estimate the side of the largest dense block in an LU factorisation."""
    n_nodes = laplacian.shape[0]
    places = np.argsort(reverse_cuthill_mckee(laplacian, symmetric_mode=True))
    first_seen = np.minimum.reduceat(places[laplacian.indices], laplacian.indptr[:-1])
    front = np.cumsum(np.bincount(first_seen, minlength=n_nodes) - 1)
    # A tree has wide fronts and no fill: only edges that close a cycle cause any.
    n_cycles = (laplacian.nnz - n_nodes) // 2 - (n_nodes - 1)
    return min(int(front.max()), n_cycles)


def _chebyshev(
    laplacian: scipy.sparse.csr_array, cutoff: float, top: float, degree: int
) -> Transform:
    """A polynomial within [-1, 1] from ``cutoff`` to ``top`` that soars below."""
    identity = scipy.sparse.eye_array(laplacian.shape[0], format="csr")
    doubled = ((top + cutoff) * identity - 2 * laplacian) * (2 / (top - cutoff))
    # Rows of equal length in a run, and hubs side by side, multiply faster.
    order = np.argsort(np.diff(doubled.indptr), kind="stable")
    doubled, places = doubled[order][:, order], np.argsort(order)

    def transform(vector: np.ndarray) -> np.ndarray:
        vector = vector[order]
        previous, vector = vector, doubled @ vector / 2
        for _ in range(degree - 1):
            following = doubled @ vector
            following -= previous
            previous, vector = vector, following
        return vector[places]

    return transform


def _lu_inverse(matrix: scipy.sparse.csr_array) -> Transform:
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options=options).solve


def _cg_inverse(matrix: scipy.sparse.csr_array, max_steps: int) -> Transform:
    jacobi = scipy.sparse.diags_array(1 / matrix.diagonal())

    def transform(vector: np.ndarray) -> np.ndarray:
        solution, failed = cg(matrix, vector, rtol=1e-12, maxiter=max_steps, M=jacobi)
        if failed:
            raise NotConverged
        return solution

    return transform
