"""The lowest positive eigenpairs of a connected graph's Laplacian."""

import inspect

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from .._base.limits import check_memory
from ._spectral_filters import NotConverged, Transform, choose_transform

Eigenpairs = tuple[np.ndarray, np.ndarray]

_ALWAYS_DENSE = 1000
_DENSE_AS_LAST_RESORT = 10_000
_MAX_RESTARTS = 100
_MAX_RESIDUAL = 1e-10
# Newer SciPy draws fresh start vectors from this argument, unseeded by default.
_ARPACK_SEED = {"rng": 0} if "rng" in inspect.signature(eigsh).parameters else {}


def lowest_eigenpairs(
    laplacian: scipy.sparse.csr_array, null: np.ndarray, count: int
) -> Eigenpairs:
    """Find the ``count`` lowest pairs orthogonal to ``null``, in ascending order.

    The next pair, if there is one, comes too: it shows whether the last is repeated.
    """
    n_nodes = len(null)
    nearly_full = n_nodes <= _DENSE_AS_LAST_RESORT and laplacian.nnz > n_nodes**2 / 10
    if n_nodes <= _ALWAYS_DENSE or count > n_nodes / 10 or nearly_full:
        return _dense(laplacian, null, count)
    try:
        return _partial(laplacian, null, count)
    except (ArpackError, NotConverged) as error:
        if n_nodes <= _DENSE_AS_LAST_RESORT:
            return _dense(laplacian, null, count)
        raise RuntimeError(
            f"The lowest eigenvectors of adjacency's component of {n_nodes:,} nodes "
            "did not converge, as its lowest eigenvalues are too close together for "
            "the range of its degrees. Try normalized=True, weights of a narrower "
            "range, or dropping nodes that are linked to nearly all others."
        ) from error


def uncertainty(values: np.ndarray, laplacian: scipy.sparse.csr_array) -> np.ndarray:
    """Bound how far round-off may have moved computed eigenvalues."""
    growth = 10 + min(laplacian.shape[0] ** 0.5, 100)
    return 1e-12 * np.abs(values) + 2e-15 * growth * laplacian.diagonal().max()


def _dense(
    laplacian: scipy.sparse.csr_array, null: np.ndarray, count: int
) -> Eigenpairs:
    n_nodes = len(null)
    check_memory(
        32 * n_nodes**2,
        f"Finding {count:,} eigenvectors among {n_nodes:,} connected nodes",
        f"Keep n_atoms below {n_nodes // 10:,}.",
    )
    # Lifting the known null vector above the spectrum keeps it out of the others.
    matrix = np.outer(3 * laplacian.diagonal().max() * null, null)
    matrix += laplacian.toarray()
    values, vectors = scipy.linalg.eigh(matrix.T, overwrite_a=True, driver="evd")
    # A repeated last eigenvalue comes whole, so its basis is that of a full solve.
    last = values[min(count, n_nodes - 2)]
    stop = np.searchsorted(values, last + 2 * uncertainty(last, laplacian), "right")
    return values[:stop], vectors[:, :stop].copy()


def _partial(
    laplacian: scipy.sparse.csr_array, null: np.ndarray, count: int
) -> Eigenpairs:
    """Run Lanczos until a fresh start finds nothing below what is already known.

    One run sees a single vector of each eigenspace, so it can miss repetitions.
    """
    random = np.random.RandomState(0)
    transform = choose_transform(laplacian, null, count, random)
    values, known, wanted = np.zeros(0), null[None], count
    for _ in range(2 * count + 2):
        found, vectors = _next_pairs(laplacian, transform, known, wanted, random)
        # No unknown eigenvalue lies below the lowest of a run.
        floor = found[0] + 2 * uncertainty(found[0], laplacian)
        n_settled = np.count_nonzero(values <= floor)
        values, known = np.append(values, found), np.vstack([known, vectors.T])
        if n_settled >= count:
            order = np.argsort(values, kind="stable")[: count + 1]
            return values[order], known[1 + order].T
        is_first_check = len(values) == len(found) == count
        wanted = 1 if is_first_check else max(count - np.sum(values <= floor), 1)
    raise NotConverged  # pragma: no cover (each run settles at least one pair)


def _next_pairs(
    laplacian: scipy.sparse.csr_array,
    transform: Transform,
    known: np.ndarray,
    count: int,
    random: np.random.RandomState,
) -> Eigenpairs:
    """Find from 1 to ``count`` verified pairs orthogonal to the rows of ``known``."""

    def deflate(vectors: np.ndarray) -> np.ndarray:
        return vectors - known.T @ (known @ vectors)

    # Deflating the input too stops round-off along known vectors from growing.
    operator = LinearOperator(
        laplacian.shape, lambda v: deflate(transform(deflate(v))), dtype=float
    )
    _, vectors = eigsh(
        operator,
        count,
        which="LA",
        v0=deflate(random.standard_normal(known.shape[1:])),
        ncv=2 * count + 30,
        maxiter=_MAX_RESTARTS,
        tol=_MAX_RESIDUAL / 100,
        **_ARPACK_SEED,
    )
    vectors = deflate(vectors)
    images = laplacian @ vectors
    values, rotation = scipy.linalg.eigh(vectors.T @ images, vectors.T @ vectors)
    vectors = vectors @ rotation
    residuals = np.linalg.norm(images @ rotation - vectors * values, axis=0)
    # A dominant pair spoils the accuracy of the rest, which the next run finds again.
    verified = residuals <= 2 * _MAX_RESIDUAL * laplacian.diagonal().max()
    if not verified[0]:
        raise NotConverged
    return values[verified], vectors[:, verified]
