"""Lanczos runs, by ARPACK, on functions of a Laplacian that make its low end stand out.

A Chebyshev polynomial suits well-conditioned graphs of even degrees. An inverse of
``L - shift`` suits any spectrum, as the shift can move up to just under a cluster.
"""

import math
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import ArpackError, ArpackNoConvergence, LinearOperator, eigsh

from .._backend.algebra import column_norms
from .._machine.threads import map_in_threads, n_threads, serial_blas
from .accuracy import (
    Eigenpairs,
    NotConverged,
    error_bounds,
    local_degrees,
    round_off,
)
from .inverses import MatVec, lu_inverse

Rows = tuple[slice, scipy.sparse.csr_array]

_MAX_RESIDUAL = 2e-10
_POLYNOMIAL_RESTARTS = 40
_INVERSE_RESTARTS = 5
_PROBE_STEPS = 12
_DENSITY_STEPS = 200
# A thread pays only if its share of a product takes a millisecond or so.
_ENTRIES_PER_THREAD = 1_000_000


class Window(NamedTuple):
    """Wanted eigenvalues lie from about ``low`` to ``cutoff``, all under ``top``."""

    low: float
    cutoff: float
    top: float

    @property
    def degree(self) -> int:
        """The degree at which the polynomial is exp(7) at ``low``, or exp(20) at zero.

        Larger values would cost accuracy.
        """
        return math.ceil(7 / max(self._rate(self.low), 7 / 20 * self._rate(0)))

    def _rate(self, value: float) -> float:
        return math.acosh(1 + 2 * (self.cutoff - value) / (self.top - self.cutoff))


class Found:
    """The verified eigenpairs so far: ``rows`` holds the null vector, then theirs."""

    def __init__(self, laplacian: scipy.sparse.csr_array, null: np.ndarray) -> None:
        self.laplacian, self.rows = laplacian, null[None]
        self.values, self.errors = np.zeros(0), np.zeros(0)
        self.random = np.random.RandomState(0)
        # No unknown eigenvalue lies below this.
        self.floor = -math.inf

    def deflate(self, vectors: np.ndarray) -> np.ndarray:
        """Remove the known eigenvectors from ``vectors``."""
        return vectors - self.rows.T @ (self.rows @ vectors)

    def restrict(self, operator: MatVec) -> MatVec:
        """Confine an operator to the unknown eigenvectors."""
        # Deflating the input too stops round-off along known vectors from growing.
        return lambda vector: self.deflate(operator(self.deflate(vector)))

    def start(self) -> np.ndarray:
        """Draw a fresh random mixture of the unknown eigenvectors."""
        return self.deflate(self.random.standard_normal(self.rows.shape[1:]))

    def add(self, vectors: np.ndarray, has_lowest: bool) -> bool:
        """Keep the accurate Ritz pairs in a span, and tell whether there were any."""
        laplacian, vectors = self.laplacian, self.deflate(vectors)
        images = laplacian @ vectors
        values, rotation = scipy.linalg.eigh(vectors.T @ images, vectors.T @ vectors)
        vectors, images = vectors @ rotation, images @ rotation
        images -= vectors * values
        residuals = column_norms(images)
        del images
        degrees = laplacian.diagonal()
        noise = round_off(values, degrees.max(), len(vectors))
        # A dominant pair spoils the accuracy of the rest, which a later run finds.
        kept = residuals <= _MAX_RESIDUAL * local_degrees(degrees, vectors) + noise
        errors = error_bounds(degrees, values, vectors, residuals)
        if has_lowest and kept[0]:
            self.floor = values[0] + 2 * errors[0]
        self.values = np.append(self.values, values[kept])
        self.errors = np.append(self.errors, errors[kept])
        self.rows = np.vstack([self.rows, vectors.T[kept]])
        return bool(kept.any())

    def n_wanted(self, count: int) -> int:
        """Say how many pairs the next run should look for, or 0 if none are missing.

        One run sees a single vector of each eigenspace, so it can miss repetitions.
        Runs go on until a fresh start finds nothing below what is already known.
        """
        n_settled = int(np.count_nonzero(self.values <= self.floor))
        if n_settled > count:
            return 0
        n_found = len(self.values)
        n_trusted = n_found if n_found <= count else n_settled
        return max(count - n_trusted, 1)

    def lowest(self, count: int) -> Eigenpairs:
        """Return the lowest ``count`` pairs."""
        order = np.argsort(self.values, kind="stable")[:count]
        return Eigenpairs(
            self.values[order], self.errors[order], self.rows[1 + order].T
        )


def quadrature(
    operator: MatVec, start: np.ndarray, n_steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Sketch a spectrum by Lanczos: ascending nodes, and ``start``'s share in each.

    The steps ``b_k v_(k+1) = A v_k - a_k v_k - b_(k-1) v_(k-1)`` build a tridiagonal
    matrix. Its eigenvalues are the nodes, and the squared first entries of its
    eigenvectors are the shares.
    """
    vector, previous = start / np.linalg.norm(start), np.zeros_like(start)
    diagonal: list[float] = []
    beside = [0.0]
    while len(diagonal) < n_steps:
        image = operator(vector) - beside[-1] * previous
        diagonal.append(vector @ image)
        image -= diagonal[-1] * vector
        beside.append(float(np.linalg.norm(image)))
        if beside[-1] <= 1e-10 * abs(diagonal[0]):
            break
        vector, previous = image / beside[-1], vector
    nodes, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside[1:-1])
    return nodes, vectors[0] ** 2


# ARPACK alternates between NumPy's BLAS and SciPy's, and the idle threads of one
# would spin on the cores that the other needs.
@serial_blas()
def polynomial_lanczos(
    laplacian: scipy.sparse.csr_array, null: np.ndarray, count: int, window: Window
) -> Eigenpairs:
    """Find the lowest ``count + 1`` pairs, which lie in the given window."""
    found = Found(laplacian, null)
    polynomial = _chebyshev(laplacian, window)
    while wanted := found.n_wanted(count):
        if not _run(found, polynomial, wanted, _POLYNOMIAL_RESTARTS):
            raise NotConverged
    return found.lowest(count + 1)


@serial_blas()
def inverse_lanczos(
    laplacian: scipy.sparse.csr_array, null: np.ndarray, count: int
) -> Eigenpairs:
    """Find the lowest ``count + 1`` pairs, moving the shift up when they crowd.

    The inverse of ``L - shift`` has the eigenvalues ``1 / (lambda - shift)``, so those
    just above the shift are the largest, and a nearer shift spreads them further.
    """
    found = Found(laplacian, null)
    # This makes the matrix definite, however weak the graph's weakest cut.
    shift, inverse = _move(found, 0.0, -2e-14 * laplacian.diagonal().max())
    is_stuck, is_new = False, True
    while wanted := found.n_wanted(count):
        if is_stuck or is_new:
            step, is_crowded = _room(found, inverse, wanted)
            can_move = step > 1e-13 * abs(shift)
            if can_move and (is_crowded or is_stuck):
                del inverse
                shift, inverse = _move(found, shift, step)
                is_stuck, is_new = False, True
                continue
            if is_stuck:
                raise NotConverged
        n_known = len(found.values)
        is_new = not _run(found, inverse, wanted, _INVERSE_RESTARTS)
        is_stuck = len(found.values) == n_known
    return found.lowest(count + 1)


def _room(found: Found, inverse: MatVec, wanted: int) -> tuple[float, bool]:
    """Estimate the distance from the shift to the next eigenvalue, and if they crowd.

    They do if far more than are wanted lie within a tenth of that distance from it,
    unless they are equal, which Lanczos takes in its stride.
    """
    start = found.start()
    nodes, shares = quadrature(found.restrict(inverse), start, _PROBE_STEPS)
    is_near = nodes > 0.9 * nodes[-1]
    is_spread = np.any(is_near & (nodes < (1 - 1e-6) * nodes[-1]))
    is_many = len(start) * shares[is_near].sum() > wanted + 10
    return 1 / nodes[-1], bool(is_spread and is_many)


def _move(found: Found, shift: float, room: float) -> tuple[float, MatVec]:
    """Take the shift most of the way to the next eigenvalue, but never past it."""
    for target in shift + room * np.array([0.97, 0.8, 0.5, 0.1]):
        n_known_below = 1 + int(np.count_nonzero(found.values < target))
        if inverse := lu_inverse(found.laplacian, target, n_known_below):
            return target, inverse
    raise NotConverged


def _run(found: Found, function: MatVec, count: int, max_restarts: int) -> bool:
    """Add up to ``count`` pairs to ``found``, and tell whether the run succeeded."""
    n_nodes = found.rows.shape[1]
    try:
        _, vectors = eigsh(
            LinearOperator((n_nodes, n_nodes), found.restrict(function), dtype=float),
            count,
            which="LA",
            v0=found.start(),
            ncv=2 * count + 30,
            maxiter=max_restarts,
            tol=1e-12,
            rng=0,  # for the fresh start vectors that ARPACK draws
        )
    except ArpackNoConvergence as error:
        if error.eigenvectors.size:
            found.add(error.eigenvectors, has_lowest=False)
        return False
    except ArpackError:
        return False
    return found.add(vectors, has_lowest=True)


def find_window(laplacian: scipy.sparse.csr_array, count: int) -> Window:
    """Locate the ``count`` lowest positive eigenvalues, from a sketch of them all."""
    probe = np.random.RandomState(0).standard_normal(laplacian.shape[0])
    nodes, shares = quadrature(laplacian.dot, probe, _DENSITY_STEPS)
    below = len(probe) * np.cumsum(shares)
    # The margin covers the randomness of the probe's share in each eigenvector.
    enough = int(np.searchsorted(below, 2 * count + 40))
    cutoff = max(1.02 * nodes[min(enough + 1, len(nodes) - 1)], 1e-6 * nodes[-1])
    # Round-off leaves nodes of no weight among the true ones.
    low = nodes[np.argmax((nodes > 1e-9 * nodes[-1]) & (len(probe) * shares > 1e-4))]
    # After so many steps the largest node is well within 1% of the largest eigenvalue.
    return Window(min(low, cutoff), cutoff, max(1.01 * nodes[-1], 2 * cutoff))


def _chebyshev(laplacian: scipy.sparse.csr_array, window: Window) -> MatVec:
    """Build ``T_k((top + cutoff - 2 L) / (top - cutoff))``, for the window's degree.

    The Chebyshev polynomial ``T_k`` stays within [-1, 1] from the cutoff to the top
    and soars below, so the lowest eigenvalues of ``L`` become the dominant ones.
    """
    _, cutoff, top = window
    identity = scipy.sparse.eye_array(laplacian.shape[0], format="csr")
    doubled = ((top + cutoff) * identity - 2 * laplacian) * (2 / (top - cutoff))
    n_parts = max(min(n_threads(), doubled.nnz // _ENTRIES_PER_THREAD), 1)
    cuts = np.searchsorted(doubled.indptr, np.linspace(0, doubled.nnz, n_parts + 1))
    parts = [(slice(*ends), doubled[slice(*ends)]) for ends in pairwise(cuts)]

    def advance(current: np.ndarray, previous: np.ndarray, part: Rows) -> None:
        rows, matrix = part
        np.subtract(matrix @ current, previous[rows], out=previous[rows])

    def polynomial(vector: np.ndarray) -> np.ndarray:
        previous, current = np.zeros_like(vector), vector.copy()
        for k in range(window.degree):
            map_in_threads(partial(advance, current, previous), parts)
            previous, current = current, previous if k else previous / 2
        return current

    return polynomial
