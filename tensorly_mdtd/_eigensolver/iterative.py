"""SciPy's iterative eigensolvers, and the test that their eigenpairs must pass.

ARPACK's Lanczos method runs on the inverse of ``L - shift``, and suits any spectrum if
the LU factors are sparse. LOBPCG is for ill-conditioned graphs whose factors fill in.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import (
    connected_components,
    minimum_spanning_tree,
    reverse_cuthill_mckee,
)
from scipy.sparse.linalg import (
    ArpackError,
    ArpackNoConvergence,
    LinearOperator,
    SuperLU,
    eigsh,
    lobpcg,
    splu,
)

from .._backend.algebra import column_norms
from .._machine.memory import check_memory
from .._machine.threads import serial_blas

# Rounds within which the worst residual must fall tenfold.
_PATIENCE = 5
MatVec = Callable[[np.ndarray], np.ndarray]
_MAX_RESIDUAL = 2e-10
_ARPACK_RESTARTS = 5
_PROBE_STEPS = 12
_LOBPCG_STEPS = 40


class NotConverged(Exception):
    """An iteration did not reach the accuracy that the eigenvectors need."""


class Eigenpairs(NamedTuple):
    """Ascending eigenvalues, a bound on the error of each, and vectors in columns."""

    values: np.ndarray
    errors: np.ndarray
    vectors: np.ndarray


def round_off(
    values: np.ndarray, degree: np.ndarray | float, n_nodes: int
) -> np.ndarray:
    """Bound how far round-off moves eigenvalues among nodes of the given degree."""
    growth = 10 + min(n_nodes**0.5, 100)
    return 1e-12 * np.abs(values) + 2e-15 * growth * degree


def _local_degrees(degrees: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Find ``|D v|``, the size of the terms that cancel in ``L v``.

    It is the scale of a residual: the largest degree would excuse too much at a hub.
    """
    return np.sqrt(np.einsum("i,ij,ij->j", degrees**2, vectors, vectors))


def residual_tolerances(
    degrees: np.ndarray, values: np.ndarray, vectors: np.ndarray
) -> np.ndarray:
    """Say how small a block method must make ``|L v - lambda v|``."""
    # A residual as large as a tiny eigenvalue would blur it into its neighbours.
    tolerances = np.minimum(
        1e-10 * _local_degrees(degrees, vectors), 1e-3 * np.abs(values)
    )
    return tolerances + 1e-14 * degrees.max()


def is_stalled(history: list[float]) -> bool:
    """Tell whether the worst residual of each round has stopped falling."""
    return len(history) > _PATIENCE and not history[-1] < history[-1 - _PATIENCE] / 10


def error_bounds(
    degrees: np.ndarray,
    values: np.ndarray,
    vectors: np.ndarray,
    residuals: np.ndarray,
) -> np.ndarray:
    """Bound the errors of converged Ritz values, given ``|L v - lambda v|``."""
    n_nodes = len(vectors)
    local = _local_degrees(degrees, vectors) + values.max()
    overall = round_off(values, degrees.max(), n_nodes)
    return np.minimum(round_off(values, local, n_nodes) + residuals, overall)


def _find_hubs(laplacian: scipy.sparse.csr_array) -> np.ndarray:
    """Mark the nodes with so many links that an elimination should leave them last."""
    return np.diff(laplacian.indptr) > 10 * math.sqrt(laplacian.shape[0])


def separator_size(laplacian: scipy.sparse.csr_array) -> int:
    """Estimate the side of the largest dense block in an LU factorisation."""
    is_hub = _find_hubs(laplacian)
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


def _lu_inverse(
    laplacian: scipy.sparse.csr_array, shift: float, n_below: int
) -> MatVec | None:
    """Invert ``L - shift``, unless over ``n_below`` eigenvalues lie below the shift."""
    matrix = laplacian - shift * scipy.sparse.eye_array(laplacian.shape[0])
    try:
        factors, order = _factorize_hubs_last(matrix, _find_hubs(laplacian))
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


def _forest_preconditioner(
    laplacian: scipy.sparse.csr_array, null: np.ndarray, shift: float
) -> MatVec:
    """Invert the diagonal and a heaviest spanning forest, which cause no fill.

    As a preconditioner that is exact on tails and trees, and on dominant edges.
    """
    is_kept = scipy.sparse.diags_array(1.0 * ~_find_hubs(laplacian))
    links = is_kept @ scipy.sparse.triu(laplacian, 1) @ is_kept
    forest = minimum_spanning_tree(links)
    forest = forest + forest.T
    # A diagonal that outweighs the forest along the null vector makes it definite.
    least = 1e-14 * laplacian.diagonal() - forest @ null / null
    diagonal = np.maximum(np.abs(laplacian.diagonal() - shift), least)
    return _factorize(forest + scipy.sparse.diags_array(diagonal)).solve


class _LockedPairs:
    """The converged eigenpairs: ``rows`` holds the null vector, then theirs."""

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
        kept = residuals <= _MAX_RESIDUAL * _local_degrees(degrees, vectors) + noise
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
        n_locked = len(self.values)
        n_trusted = n_locked if n_locked <= count else n_settled
        return max(count - n_trusted, 1)

    def lowest(self, count: int) -> Eigenpairs:
        """Return the lowest ``count`` pairs."""
        order = np.argsort(self.values, kind="stable")[:count]
        return Eigenpairs(
            self.values[order], self.errors[order], self.rows[1 + order].T
        )


def lanczos_quadrature(
    operator: MatVec, start: np.ndarray, n_steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Find the nodes and weights of the Gauss lanczos_quadrature of a spectral density.

    Lanczos steps ``b_k v_(k+1) = A v_k - a_k v_k - b_(k-1) v_(k-1)`` from ``start``
    build a tridiagonal matrix. Its eigenvalues are the nodes, in ascending order, and
    the squared first entries of its eigenvectors are the weights.
    """
    vector, previous = start / np.linalg.norm(start), np.zeros_like(start)
    diagonal: list[float] = []
    off_diagonal = [0.0]
    while len(diagonal) < n_steps:
        image = operator(vector) - off_diagonal[-1] * previous
        diagonal.append(vector @ image)
        image -= diagonal[-1] * vector
        off_diagonal.append(float(np.linalg.norm(image)))
        if off_diagonal[-1] <= 1e-10 * abs(diagonal[0]):
            break
        vector, previous = image / off_diagonal[-1], vector
    nodes, vectors = scipy.linalg.eigh_tridiagonal(diagonal, off_diagonal[1:-1])
    return nodes, vectors[0] ** 2


# ARPACK alternates between NumPy's BLAS and SciPy's, and the idle threads of one
# would spin on the cores that the other needs.
@serial_blas()
def shift_invert_lanczos(
    laplacian: scipy.sparse.csr_array, null: np.ndarray, count: int
) -> Eigenpairs:
    """Find the lowest ``count + 1`` pairs, moving the shift up to a cluster.

    The inverse of ``L - shift`` has the eigenvalues ``1 / (lambda - shift)``, so those
    just above the shift are the largest, and a nearer shift spreads them further.
    """
    locked = _LockedPairs(laplacian, null)
    # This makes the matrix definite, however weak the graph's weakest cut.
    shift, inverse = _move_shift(locked, 0.0, -2e-14 * laplacian.diagonal().max())
    is_stuck, is_new = False, True
    while wanted := locked.n_wanted(count):
        if is_stuck or is_new:
            step, is_clustered = _probe_gap(locked, inverse, wanted)
            can_move = step > 1e-13 * abs(shift)
            if can_move and (is_clustered or is_stuck):
                del inverse
                shift, inverse = _move_shift(locked, shift, step)
                is_stuck, is_new = False, True
                continue
            if is_stuck:
                raise NotConverged
        n_known = len(locked.values)
        is_new = not _run_arpack(locked, inverse, wanted)
        is_stuck = len(locked.values) == n_known
    return locked.lowest(count + 1)


def _probe_gap(
    locked: _LockedPairs, inverse: MatVec, wanted: int
) -> tuple[float, bool]:
    """Estimate the gap from the shift to the next eigenvalue, and detect a cluster.

    There is one if far more than are wanted lie within a tenth of the gap from it,
    unless they are equal, which does not slow Lanczos down.
    """
    start = locked.start()
    nodes, weights = lanczos_quadrature(locked.restrict(inverse), start, _PROBE_STEPS)
    is_near = nodes > 0.9 * nodes[-1]
    is_spread = np.any(is_near & (nodes < (1 - 1e-6) * nodes[-1]))
    is_many = len(start) * weights[is_near].sum() > wanted + 10
    return 1 / nodes[-1], bool(is_spread and is_many)


def _move_shift(locked: _LockedPairs, shift: float, gap: float) -> tuple[float, MatVec]:
    """Take the shift most of the way to the next eigenvalue, but never past it."""
    for target in shift + gap * np.array([0.97, 0.8, 0.5, 0.1]):
        n_known_below = 1 + int(np.count_nonzero(locked.values < target))
        if inverse := _lu_inverse(locked.laplacian, target, n_known_below):
            return target, inverse
    raise NotConverged


def _run_arpack(locked: _LockedPairs, inverse: MatVec, count: int) -> bool:
    """Add up to ``count`` pairs to ``locked``, and tell whether the run succeeded."""
    n_nodes = locked.rows.shape[1]
    try:
        _, vectors = eigsh(
            LinearOperator((n_nodes, n_nodes), locked.restrict(inverse), dtype=float),
            count,
            which="LA",
            v0=locked.start(),
            ncv=2 * count + 30,
            maxiter=_ARPACK_RESTARTS,
            tol=1e-12,
            rng=0,  # for the fresh start vectors that ARPACK draws
        )
    except ArpackNoConvergence as error:
        if error.eigenvectors.size:
            locked.add(error.eigenvectors, has_lowest=False)
        return False
    except ArpackError:
        return False
    return locked.add(vectors, has_lowest=True)


@serial_blas()
def forest_lobpcg(
    laplacian: scipy.sparse.csr_array, null: np.ndarray, count: int
) -> Eigenpairs:
    """Find the lowest ``count + 1`` pairs, with a spanning forest as preconditioner.

    After each run the preconditioner's shift moves up to just under the lowest pair.
    """
    degrees, wanted = laplacian.diagonal(), slice(count + 1)
    shape = len(null), count + count // 5 + 9
    check_memory(
        140 * shape[0] * shape[1],
        f"Finding {count:,} eigenvectors among {len(null):,} connected nodes",
        "Quicker methods did not converge: lower n_atoms.",
    )
    block = np.random.default_rng(0).standard_normal(shape)
    shift = 0.0
    history: list[float] = []
    while not is_stalled(history):
        try:
            # It warns whenever a run ends early, which the residuals tell as well.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module=rf"scipy\.|{__name__}")
                values, block = lobpcg(
                    laplacian,
                    block,
                    M=_forest_preconditioner(laplacian, null, shift),
                    Y=null[:, None],
                    tol=1e-15 * degrees.max(),
                    maxiter=_LOBPCG_STEPS,
                    largest=False,
                )
        except ValueError as error:
            raise NotConverged from error
        # Round-off can let the null vector back in.
        block = np.linalg.qr(np.column_stack([null, block])).Q[:, 1:]
        values, vectors = values[wanted], block[:, wanted]
        norms = column_norms(laplacian @ vectors - vectors * values)
        history.append(np.max(norms / residual_tolerances(degrees, values, vectors)))
        if history[-1] <= 1:
            errors = error_bounds(degrees, values, vectors, norms)
            return Eigenpairs(values, errors, vectors)
        shift = max(values[0] - 2 * norms[0], 0)
    raise NotConverged
