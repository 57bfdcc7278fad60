"""The lowest eigenpairs of a graph Laplacian ``L``, at any size.

Small components go to ``eigh``. The quickest method for a large one depends on it:

- meshes and trees have small separators: ``eigsh`` on a shifted inverse, by sparse LU;
- expanders fill an LU in, but are well conditioned: ``eigsh`` on a Chebyshev filter;
- with uneven degrees they are so only after scaling: a block Davidson method;
- the rest, such as those with weights over many orders of magnitude: ``lobpcg``.

Every method verifies its pairs, and one that stalls hands over to the next. Only the
Davidson method is not SciPy's, whose solvers take several times as long on its graphs.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse.linalg as sla
from scipy.sparse import csgraph, csr_array, diags_array, eye_array, triu

from .._backend.algebra import column_norms, peak_signs
from .._backend.resources import check_memory, map_in_threads, n_threads, serial_blas

MatVec = Callable[[np.ndarray], np.ndarray]
# Ascending eigenvalues, a bound on the error of each, and eigenvectors in columns.
Eigenpairs = tuple[np.ndarray, np.ndarray, np.ndarray]
# From a Laplacian, its null vector and a count to ``count + 1`` pairs; None if stalled.
Method = Callable[[csr_array, np.ndarray, int], Eigenpairs | None]

# ``eigh`` takes a tenth of a second for the first, and minutes for the second.
_ALWAYS_DENSE, _DENSE_AS_LAST_RESORT = 1000, 10_000
# Up to the first degree a filter beats a cheap LU. Beyond the second, the estimate of
# the spectral density is too coarse to place it.
_CHEAP_DEGREE, _MAX_DEGREE = 45, 300
# A thread pays only if its share of a product takes a millisecond or so.
_ENTRIES_PER_THREAD = 1_000_000
# Columns multiplied at once: in single precision a row of them fills a cache line.
_WIDTH = 16


class Spectrum(NamedTuple):
    """Ascending eigenvalues and their eigenvectors, in columns.

    ``ranks`` counts the eigenvalues strictly below each one. ``is_split`` tells
    whether the last eigenvalue has further eigenvectors, which were left out.
    """

    values: np.ndarray
    vectors: np.ndarray
    ranks: np.ndarray
    is_split: bool


def laplacian_spectrum(weights: csr_array, count: int, normalized: bool) -> Spectrum:
    """Solve each connected component apart, and merge the lowest ``count`` pairs."""
    n_components, membership = csgraph.connected_components(weights, directed=False)
    sizes = np.bincount(membership)
    grouped, ends = np.argsort(membership, kind="stable"), np.cumsum(sizes)
    chosen = np.argsort(-sizes, kind="stable")[:count]
    largest = [grouped[ends[index] - sizes[index] : ends[index]] for index in chosen]
    # Every component has one zero eigenvalue; the rest are competed for.
    n_positive = max(count - n_components, 0)
    solutions = (
        _solve_component(weights[nodes][:, nodes], n_positive, normalized)
        for nodes in largest
    )
    values, errors, bases = zip(*solutions, strict=True)
    order = np.argsort(np.concatenate(values), kind="stable")
    ascending = np.concatenate(values)[order]
    ranks = _ranks(ascending, np.concatenate(errors)[order])
    # Equal eigenvalues keep the order of their components, whatever the round-off.
    columns = np.argsort(order[np.lexsort([order, ranks])])
    vectors = np.zeros((len(membership), count))
    for nodes, basis in zip(largest, bases, strict=True):
        own, columns = np.split(columns, [basis.shape[1]])
        vectors[np.ix_(nodes, own[own < count])] = basis[:, own < count]
    is_split = n_components > count or bool(np.any(ranks[count:] < count))
    return Spectrum(ascending[ranks[:count]], vectors, ranks[:count], is_split)


def _solve_component(weights: csr_array, count: int, normalized: bool) -> Eigenpairs:
    """Find a connected graph's null vector, and ``count`` further eigenpairs or more.

    For weights ``W`` and degrees ``D``, ``L = D - W`` has the null vector ``1``, and
    the normalised ``D^(-1/2) L D^(-1/2)`` has ``D^(1/2) 1``.
    """
    if (n_nodes := weights.shape[0]) == 1:
        return np.zeros(1), np.zeros(1), np.ones((1, 1))
    scale = weights.data.max()
    weights.data /= scale
    degrees = weights.sum(axis=1)
    laplacian, null = diags_array(degrees, format="csr") - weights, np.ones(n_nodes)
    if normalized:
        null, scale = np.sqrt(degrees), 1.0
        scaling = diags_array(1 / null, format="csr")
        laplacian = scaling @ laplacian @ scaling
    null /= np.linalg.norm(null)
    if count == 0:
        return np.zeros(1), np.zeros(1), null[:, None]
    values, errors, vectors = _lowest_pairs(laplacian, null, min(count, n_nodes - 1))
    for group in np.split(vectors, np.unique(_ranks(values, errors))[1:], axis=1):
        group[:] = _canonical_basis(group)
    # Round-off must not carry a positive eigenvalue down to the exact zeros.
    values, errors = scale * np.maximum(values, 2 * errors), scale * errors
    return np.append(0, values), np.append(0, errors), np.column_stack([null, vectors])


def _ranks(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """For ascending values, find the first that cannot be told apart from each."""
    distinct = np.diff(values) > errors[1:] + errors[:-1]
    return np.maximum.accumulate(np.append(0, np.arange(1, len(values)) * distinct))


def _canonical_basis(vectors: np.ndarray) -> np.ndarray:
    """Choose a basis, signs included, that depends only on the span of ``vectors``."""
    if vectors.shape[1] > 1:
        probes = np.random.RandomState(0).standard_normal(vectors.shape[::-1])
        vectors = vectors @ np.linalg.qr((probes @ vectors).T).Q
    return vectors * peak_signs(vectors)


def _lowest_pairs(laplacian: csr_array, null: np.ndarray, count: int) -> Eigenpairs:
    """Find the ``count`` lowest pairs orthogonal to ``null``.

    The next pair, if there is one, comes too: it shows whether the last is repeated.
    """
    n_nodes = len(null)
    fits_dense = n_nodes <= _DENSE_AS_LAST_RESORT
    nearly_full = fits_dense and laplacian.nnz > n_nodes**2 / 10
    if n_nodes > _ALWAYS_DENSE and count <= n_nodes / 10 and not nearly_full:
        # Rows of equal length in a run, and hubs side by side, multiply faster.
        order = np.argsort(np.diff(laplacian.indptr), kind="stable")
        ordered = laplacian[order][:, order].sorted_indices()
        for method in _choose_methods(ordered, count):
            if pairs := method(ordered, null[order], count):
                return pairs[0], pairs[1], pairs[2][np.argsort(order)]
        if not fits_dense:
            raise RuntimeError(
                f"The lowest eigenvectors of adjacency's component of {n_nodes:,} "
                "nodes did not converge. Try weights of a narrower range."
            )
    check_memory(
        32 * n_nodes**2,
        f"Finding {count:,} eigenvectors among {n_nodes:,} connected nodes",
        f"Keep n_atoms below {n_nodes // 10:,}.",
    )
    # Lifting the known null vector above the spectrum keeps it out of the others.
    matrix = np.outer(3 * laplacian.diagonal().max() * null, null)
    matrix += laplacian.toarray()
    values, vectors = scipy.linalg.eigh(matrix.T, overwrite_a=True, driver="evd")
    errors = _round_off(values, laplacian.diagonal().max(), n_nodes)
    # A repeated last eigenvalue comes whole, so its basis is that of a full solve.
    last = min(count, n_nodes - 2)
    stop = np.searchsorted(values, values[last] + 2 * errors[last], "right")
    return values[:stop], errors[:stop], vectors[:, :stop].copy()


def _choose_methods(laplacian: csr_array, count: int) -> Iterator[Method]:
    """Offer the sparse methods that may work, the likely quickest first."""
    n_nodes, fill = laplacian.shape[0], separator_size(laplacian) ** 2
    # A dense block of 2,000 takes about a second.
    is_lu_cheap = fill <= max(2000**2, 100 * n_nodes, 2 * laplacian.nnz)
    band, degree = design_filter(laplacian, count)
    # Scaled by the degrees d, the spectrum has a width of about 2 d. The Davidson
    # method catches up with the filter where that is 15 times narrower.
    is_even = band[1] <= 30 * np.median(laplacian.diagonal())
    # Hubs crowd the low eigenvalues, closer than the estimated density can show.
    is_even &= not _find_hubs(laplacian).any()
    if is_even and degree <= (_CHEAP_DEGREE if is_lu_cheap else _MAX_DEGREE):
        yield partial(filtered_lanczos, chebyshev_filter(laplacian, *band, degree))
    if is_lu_cheap:
        yield shift_invert_lanczos
    yield davidson
    if not is_lu_cheap:
        check_memory(
            12 * fill,
            f"Factorising the Laplacian of {n_nodes:,} connected nodes",
            "Quicker methods did not converge: try weights of a narrower range.",
        )
        yield shift_invert_lanczos


def _find_hubs(matrix: csr_array) -> np.ndarray:
    """Mark the nodes with so many links that an elimination should leave them last."""
    return np.diff(matrix.indptr) > 10 * math.sqrt(matrix.shape[0])


def separator_size(laplacian: csr_array) -> int:
    """Estimate the side of the largest dense block in an LU factorisation."""
    is_hub = _find_hubs(laplacian)
    rest = laplacian[~is_hub][:, ~is_hub]
    if (n_nodes := rest.shape[0]) == 0:
        return len(is_hub)
    places = np.argsort(csgraph.reverse_cuthill_mckee(rest, symmetric_mode=True))
    first_seen = np.minimum.reduceat(places[rest.indices], rest.indptr[:-1])
    front = np.cumsum(np.bincount(first_seen, minlength=n_nodes) - 1)
    # A tree has wide fronts and no fill: only edges that close a cycle cause any.
    n_trees = csgraph.connected_components(rest, connection="strong")[0]
    n_cycles = (rest.nnz - n_nodes) // 2 - (n_nodes - n_trees)
    return int(min(front.max(), n_cycles) + is_hub.sum())


def quadrature(
    operator: MatVec, start: np.ndarray, n_steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate a spectral density by Lanczos quadrature: ascending nodes, and weights.

    The nodes are the eigenvalues of the Lanczos tridiagonal matrix, and the weights
    are the squared first entries of its eigenvectors.
    """
    vector, previous = start / np.linalg.norm(start), np.zeros_like(start)
    diagonal: list[float] = []
    subdiagonal = [0.0]
    for _ in range(n_steps):
        image = operator(vector) - subdiagonal[-1] * previous
        diagonal.append(vector @ image)
        image -= diagonal[-1] * vector
        subdiagonal.append(float(np.linalg.norm(image)))
        if subdiagonal[-1] <= 1e-10 * abs(diagonal[0]):
            break
        vector, previous = image / subdiagonal[-1], vector
    nodes, vectors = scipy.linalg.eigh_tridiagonal(diagonal, subdiagonal[1:-1])
    return nodes, vectors[0] ** 2


def design_filter(laplacian: csr_array, count: int) -> tuple[tuple[float, float], int]:
    """Choose a filter for ``count`` eigenvalues: the band to damp, and a degree."""
    probe = np.random.RandomState(0).standard_normal(laplacian.shape[0])
    nodes, weights = quadrature(laplacian.dot, probe, 200)
    counts = len(probe) * weights
    # The margin covers the randomness of the probe's share in each eigenvector.
    enough = int(np.searchsorted(np.cumsum(counts), 2 * count + 40))
    cutoff = max(1.02 * nodes[min(enough + 1, len(nodes) - 1)], 1e-6 * nodes[-1])
    # After so many steps the largest node is well within 1% of the largest eigenvalue.
    top = max(1.01 * nodes[-1], 2 * cutoff)
    # Round-off leaves nodes of no weight among the true ones.
    lowest = nodes[np.argmax((nodes > 1e-9 * nodes[-1]) & (counts > 1e-4))]
    distances = np.array([max(cutoff - lowest, 0), cutoff])
    rates = np.arccosh(1 + 2 * distances / (top - cutoff))
    # A gain above exp(7) at the lowest eigenvalue, or exp(20) at zero, costs accuracy.
    return (cutoff, top), math.ceil(1 / np.max(rates / [7, 20]))


def chebyshev_filter(
    laplacian: csr_array, cutoff: float, top: float, degree: int
) -> MatVec:
    """Build the Chebyshev polynomial ``T((top + cutoff - 2 L) / (top - cutoff))``.

    It stays within [-1, 1] from the cutoff to the top, and soars below the cutoff.
    """
    identity = eye_array(laplacian.shape[0], format="csr")
    doubled = ((top + cutoff) * identity - 2 * laplacian) * (2 / (top - cutoff))
    n_parts = max(min(n_threads(), doubled.nnz // _ENTRIES_PER_THREAD), 1)
    cuts = np.searchsorted(doubled.indptr, np.linspace(0, doubled.nnz, n_parts + 1))
    parts = [(slice(*ends), doubled[slice(*ends)]) for ends in pairwise(cuts)]

    def advance(now: np.ndarray, past: np.ndarray, part: Any) -> None:
        rows, matrix = part
        np.subtract(matrix @ now, past[rows], out=past[rows])

    def polynomial(vector: np.ndarray) -> np.ndarray:
        previous, current = np.zeros_like(vector), vector.copy()
        for k in range(degree):
            map_in_threads(partial(advance, current, previous), parts)
            previous, current = current, previous if k else previous / 2
        return current

    return polynomial


def _round_off(values: np.ndarray, degree: np.ndarray, n_nodes: int) -> np.ndarray:
    """Bound how far round-off moves eigenvalues among nodes of the given degree."""
    return 1e-12 * np.abs(values) + 2e-15 * (10 + min(n_nodes**0.5, 100)) * degree


def _accuracy(
    laplacian: csr_array, values: np.ndarray, vectors: np.ndarray, norms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From the norms of ``L v - lambda v``, find their goals and the values' errors."""
    degrees, n_nodes = laplacian.diagonal(), len(vectors)
    # |D v| is the size of the terms that cancel in L v, and so of their round-off. The
    # largest degree would excuse too much in a graph with a hub.
    local = np.sqrt(np.einsum("i,ij,ij->j", degrees**2, vectors, vectors))
    # A residual as large as a tiny eigenvalue would blur it into its neighbours.
    goals = np.minimum(1e-10 * local, 1e-3 * np.abs(values)) + 1e-14 * degrees.max()
    errors = _round_off(values, local + values.max(), n_nodes) + norms
    return goals, np.minimum(errors, _round_off(values, degrees.max(), n_nodes))


class _DeflatedLanczos:
    """Runs of ``eigsh``, each deflated by the eigenpairs that are locked so far.

    One run sees a single vector of each eigenspace, so it can miss repetitions.
    Runs go on until a fresh start finds nothing below what is already known.
    """

    def __init__(self, laplacian: csr_array, null: np.ndarray, count: int) -> None:
        self.laplacian, self.count = laplacian, count
        # The null vector, and then the eigenvectors of ``values``, in rows.
        self.basis, self.values, self.errors = null[None], np.zeros(0), np.zeros(0)
        self.floor = -math.inf  # no unknown eigenvalue lies below it
        self.random = np.random.RandomState(0)

    @property
    def n_missing(self) -> int:
        """How many pairs the next run should look for."""
        n_settled = int(np.count_nonzero(self.values <= self.floor))
        n_trusted = len(self.values) if len(self.values) <= self.count else n_settled
        return 0 if n_settled > self.count else max(self.count - n_trusted, 1)

    def lowest(self) -> Eigenpairs:
        """Return the lowest ``count + 1`` pairs."""
        order = np.argsort(self.values, kind="stable")[: self.count + 1]
        return self.values[order], self.errors[order], self.basis[1 + order].T

    def restrict(self, operator: MatVec) -> tuple[MatVec, np.ndarray]:
        """Confine an operator to the unknown eigenvectors, and draw a start there."""
        start = self._deflate(self.random.standard_normal(self.basis.shape[1:]))
        # Deflating the input too stops round-off along known vectors from growing.
        return lambda vector: self._deflate(operator(self._deflate(vector))), start

    def run(self, operator: MatVec, max_restarts: int) -> bool:
        """Lock an operator's dominant eigenvectors, and tell if they converged."""
        product, start = self.restrict(operator)
        try:
            _, vectors = sla.eigsh(
                sla.LinearOperator(self.laplacian.shape, product, dtype=float),
                self.n_missing,
                which="LA",
                v0=start,
                ncv=2 * self.n_missing + 30,
                maxiter=max_restarts,
                tol=1e-12,
                rng=0,  # for the fresh start vectors that ARPACK draws
            )
        except sla.ArpackError as error:
            if isinstance(error, sla.ArpackNoConvergence) and error.eigenvectors.size:
                self._lock(error.eigenvectors, has_lowest=False)
            return False
        return self._lock(vectors, has_lowest=True)

    def _deflate(self, vectors: np.ndarray) -> np.ndarray:
        """Project out the known eigenvectors."""
        return vectors - self.basis.T @ (self.basis @ vectors)

    def _lock(self, vectors: np.ndarray, has_lowest: bool) -> bool:
        """Keep the accurate Ritz pairs in a span, and tell whether there were any."""
        laplacian, vectors = self.laplacian, self._deflate(vectors)
        projection = vectors.T @ (laplacian @ vectors)
        values, rotation = scipy.linalg.eigh(projection, vectors.T @ vectors)
        vectors = vectors @ rotation
        norms = column_norms(laplacian @ vectors - vectors * values)
        goals, errors = _accuracy(laplacian, values, vectors, norms)
        noise = _round_off(values, laplacian.diagonal().max(), len(vectors))
        # A dominant pair spoils the accuracy of the rest, which a later run finds.
        kept = norms <= 2 * goals + noise
        if has_lowest and kept[0]:
            self.floor = values[0] + 2 * errors[0]
        self.values = np.append(self.values, values[kept])
        self.errors = np.append(self.errors, errors[kept])
        self.basis = np.vstack([self.basis, vectors.T[kept]])
        return bool(kept.any())


# ARPACK alternates between NumPy's BLAS and SciPy's, and the idle threads of one
# would spin on the cores that the other needs.
@serial_blas()
def filtered_lanczos(
    polynomial: MatVec, laplacian: csr_array, null: np.ndarray, count: int
) -> Eigenpairs | None:
    """Run ``eigsh`` on a polynomial in ``L`` that is largest at its low end."""
    lanczos = _DeflatedLanczos(laplacian, null, count)
    while lanczos.n_missing:
        if not lanczos.run(polynomial, max_restarts=40):
            return None
    return lanczos.lowest()


@serial_blas()
def shift_invert_lanczos(
    laplacian: csr_array, null: np.ndarray, count: int
) -> Eigenpairs | None:
    """Run ``eigsh`` on the inverse of ``L - shift``.

    That has the eigenvalues ``1 / (lambda - shift)``. Where they crowd, the shift moves
    up to just under the lowest unknown one, which spreads them.
    """
    lanczos, identity = _DeflatedLanczos(laplacian, null, count), eye_array(len(null))
    # This makes the matrix definite, however weak the graph's weakest cut.
    shift, step = 0.0, -2e-14 * laplacian.diagonal().max()
    while abs(step) > 1e-13 * abs(shift):
        if not (factors := _factorize(laplacian - (shift + step) * identity)):
            break
        # By Sylvester's law, each eigenvalue below the shift gives a negative pivot.
        n_known = 1 + np.sum(lanczos.values < shift + step)
        if step > 0 and np.sum(factors.U.diagonal() < 0) > n_known:
            step /= 2
            continue
        shift += step
        distance, n_near = _probe(*lanczos.restrict(factors.solve))
        if n_near <= lanczos.n_missing + 10 or distance < 1e-12 * shift:
            while lanczos.run(factors.solve, max_restarts=5):
                if not lanczos.n_missing:
                    return lanczos.lowest()
            distance = _probe(*lanczos.restrict(factors.solve))[0]
        step, factors = 0.97 * distance, None
    return None


def _probe(inverse: MatVec, start: np.ndarray) -> tuple[float, float]:
    """Estimate the distance from the shift to the next eigenvalue, and how they crowd.

    That is the number within a tenth of that distance from it, unless they are equal,
    which costs Lanczos nothing.
    """
    nodes, weights = quadrature(inverse, start, 12)
    is_near = nodes > 0.9 * nodes[-1]
    is_spread = np.any(is_near & (nodes < (1 - 1e-6) * nodes[-1]))
    return 1 / nodes[-1], is_spread * len(start) * weights[is_near].sum()


def _factorize(matrix: csr_array) -> sla.SuperLU | None:
    """Factorise a symmetric matrix with diagonal pivots, unless one of them is zero."""
    # Minimum degree takes a time quadratic in a hub's links. COLAMD sets hubs aside.
    ordering = "COLAMD" if _find_hubs(matrix).any() else "MMD_AT_PLUS_A"
    try:
        return sla.splu(matrix.tocsc(), ordering, 0, options={"SymmetricMode": True})
    except RuntimeError:
        return None


class _Ritz(NamedTuple):
    """Ritz pairs ``(theta, x)``, from the null pair up, and ``L x - theta x``."""

    values: np.ndarray
    vectors: np.ndarray
    residuals: np.ndarray
    norms: np.ndarray


def davidson(laplacian: csr_array, null: np.ndarray, count: int) -> Eigenpairs | None:
    """Alternate Rayleigh-Ritz steps with corrections, and then with runs of ``lobpcg``.

    A random block wider than ``count`` sees every repetition of an eigenvalue. Its
    spare vectors widen the gap to the rest of the spectrum, which sets the pace.
    """
    last, width = count + 1, _WIDTH * math.ceil((1.1 * count + 7) / _WIDTH)
    block = np.random.default_rng(0).standard_normal((len(null), width))
    vectors, projection = null[:, None], np.zeros((1, 1))
    for uses_lobpcg in (False, True):
        # The worst residual, over its goal, must fall tenfold in five rounds.
        history = [math.inf]
        while len(history) < 7 or history[-1] < history[-6] / 10:
            values, vectors = _rayleigh_ritz(laplacian, vectors, projection, block)
            block = laplacian @ vectors
            projection = vectors.T @ block
            block -= vectors * values
            norms, block = column_norms(block), block.astype("f4")
            ritz = _Ritz(values, vectors, block, norms)
            goals, errors = _accuracy(laplacian, values, vectors, norms)
            # The spare vectors need only be told apart from the wanted ones.
            excess = norms / (goals + 0.5 * np.maximum(values - values[last], 0))
            history.append(excess[wanted := slice(1, last + 1)].max())
            if history[-1] <= 1:
                return values[wanted], errors[wanted], vectors[:, wanted]
            if uses_lobpcg:
                block = _forest_lobpcg(laplacian, ritz)
                vectors, projection = null[:, None], np.zeros((1, 1))
            else:
                # Long iterations are wasted while the Ritz values are still far off.
                max_degree = min(14 * 1.5 ** (len(history) - 2), 100)
                active = 1 + np.flatnonzero(excess[1:] > 1)
                block = _Corrector(laplacian, ritz).correct(active, last, max_degree)
            del ritz  # it holds the residuals
    return None


def _rayleigh_ritz(
    laplacian: csr_array, vectors: np.ndarray, projection: np.ndarray, block: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find the lowest Ritz pairs in the span of ``X`` and a new block.

    ``X`` is orthonormal with the null vector first, and ``projection`` is ``X' L X``.
    """
    width = max(block.shape[1], len(projection) - 1)
    # The second pass removes the round-off of the first.
    for _ in range(2):
        block -= vectors @ (vectors.T @ block)
    block /= np.maximum(column_norms(block), np.finfo(float).tiny)
    squares, basis = np.linalg.eigh(block.T @ block)
    basis = basis[:, squares > 1e-8] / np.sqrt(squares[squares > 1e-8])
    images = laplacian @ block
    across = (vectors.T @ images)[1:] @ basis
    within = basis.T @ (block.T @ images) @ basis
    del images
    whole = np.block([[projection[1:, 1:], across], [across.T, within]])
    # The true Gram matrix stops X's loss of orthogonality from building up.
    gram = scipy.linalg.block_diag((vectors.T @ vectors)[1:, 1:], np.eye(len(within)))
    values, rotation = scipy.linalg.eigh(whole, gram)
    # The null vector is exact, and stays as it is.
    rotation = scipy.linalg.block_diag(1, rotation[:, :width])
    vectors = vectors @ rotation[: len(projection)]
    vectors += block @ (basis @ rotation[len(projection) :])
    return np.append(0.0, values[:width]), vectors


class _Corrector:
    """Solves ``(L - theta) w = L x - theta x`` roughly, in single precision.

    A set of leaves, no two of them linked, is eliminated exactly. On the other nodes,
    the trunk, a Chebyshev iteration solves the Schur complement ``S``, scaled by its
    diagonal. That saves a fifth to a third of the time on 100,000 nodes.

    Ritz vectors ``U`` far below ``theta`` would grow and drown the rest. A Hotelling
    deflation ``U G'`` lifts them, and changes ``w`` only along ``U``, whatever ``G``.
    """

    def __init__(self, laplacian: csr_array, ritz: _Ritz) -> None:
        self.ritz, self.degrees = ritz, laplacian.diagonal()
        (low, high), gaps = ritz.values[[1, -1]], ritz.values[-1] - ritz.values
        links = diags_array(self.degrees, format="csr") - laplacian
        is_leaf = _independent_set(links, self.degrees > 1.25 * high)
        trunk, leaves = self.parts = np.flatnonzero(~is_leaf), np.flatnonzero(is_leaf)
        diagonal = self.degrees - low
        diagonal -= links.power(2) @ (is_leaf / np.where(is_leaf, diagonal, 1))
        # The floor keeps the scales finite, and within the range of single precision.
        floor = 0.1 * self.degrees + gaps[1] + 1e-20 * self.degrees.max()
        self.scales = np.maximum(diagonal, floor)[:, None] ** -0.5
        scaling = diags_array(self.scales[:, 0], format="csr")
        links = (scaling @ links @ scaling)[trunk].astype("f4").sorted_indices()
        self.within, self.across = links[:, trunk], links[:, leaves].tocsc()
        # Lifting a vector that is still vague would hold back the search.
        sharp = slice(1 + np.argmin(ritz.norms[1:] < gaps[1:]))
        on_trunk, on_leaves = self._split(ritz.vectors[:, sharp])
        diagonal, pivots = self._diagonals(low)
        duals = on_trunk + self.across @ (on_leaves / pivots)
        overlaps = self.scales[trunk, 0] ** -2 @ (duals * on_trunk)
        duals *= -1.5 * gaps[sharp] / np.maximum(overlaps, 0.1)
        self.lift = on_trunk, on_leaves, duals

        def schur(vector: np.ndarray) -> np.ndarray:
            image = self._sweep(vector[:, None].astype("f4"), pivots, null)[0]
            return diagonal[:, 0] * vector - image[:, 0]

        null = [part[:, :1].copy() for part in self.lift]
        probe = np.random.default_rng(0).standard_normal(len(trunk))
        self.top = 1.05 * max(quadrature(schur, probe, 16)[0][-1], 1.0)
        # An eigenvalue of L at a distance g is one of the scaled S at about g / mass.
        mass = np.mean(column_norms(ritz.vectors[trunk, -8:] / self.scales[trunk]) ** 2)
        self.rates = np.arccosh(1 + 2 * np.minimum(gaps / (mass * self.top + 1e-99), 1))

    def correct(self, active: np.ndarray, last: int, max_degree: float) -> np.ndarray:
        """Find the active pairs' corrections, each up to a factor and in any order."""
        # Aim to divide the slowest wanted residual by exp(5).
        solve = partial(self._solve, slowest=max(self.rates[last], 5 / max_degree))
        # The highest columns take longest, so they start first.
        groups = np.array_split(active, math.ceil(len(active) / _WIDTH))[::-1]
        # Each thread holds several arrays of _WIDTH columns.
        return np.hstack(map_in_threads(solve, groups, most=4)) * self.scales

    def _split(self, block: np.ndarray) -> list[np.ndarray]:
        """Scale a block, and part it into the trunk's rows and the leaves'."""
        return [(block[at] * self.scales[at]).astype("f4", "C") for at in self.parts]

    def _diagonals(self, shifts: np.ndarray) -> list[np.ndarray]:
        """Find the scaled ``D - theta`` in those two parts, a column for each shift."""
        return self._split((self.degrees[:, None] - shifts) * self.scales)

    def _sweep(
        self, block: np.ndarray, pivots: np.ndarray, lift: list[np.ndarray]
    ) -> Any:
        """From values on the trunk, find ``(diagonal - S) @ block`` and the leaves'."""
        on_trunk, on_leaves, duals = lift
        leaves = self.across.T @ block
        leaves += np.dot(on_leaves, amounts := duals.T @ block)
        leaves /= pivots
        image = self.across @ leaves
        image += self.within @ block
        image += np.dot(on_trunk, amounts)
        return image, leaves

    def _solve(self, columns: np.ndarray, slowest: float) -> np.ndarray:
        """Iterate on a group of columns, each with its own ``theta``."""
        degree = max(round(5 / max(self.rates[columns[-1]], slowest)), 14)
        growth, factor = degree * self.rates, np.float32(4 / self.top)
        n_lifted = 1 + np.sum(growth[1:] > growth[columns[-1]] + 2.5)
        lift = [part[:, :n_lifted].copy() for part in self.lift]
        rates = (np.clip(growth[columns], 2, 12) / degree).astype("f4")
        values, _, residuals, norms = self.ritz
        diagonal, pivots = self._diagonals(values[columns])
        diagonal = 2 * np.cosh(rates) - factor * diagonal
        source, leaves = self._split(residuals.take(columns, axis=1) / norms[columns])
        source += self.across @ (leaves / pivots)
        # The iterates are w_k cosh(k rates) / factor.
        previous, current = np.zeros_like(source), source / 2
        k, limit = 1, 1e4 * degree * np.abs(source).max()
        # Modes below theta that are not lifted grow, and must not drown the others.
        while k < degree and (
            k % 3 or current.max() < limit * np.cosh(k * rates.max())
        ):
            following = self._sweep(current, pivots, lift)[0]
            following *= factor
            following -= previous
            following += np.multiply(diagonal, current, out=previous)
            following += np.multiply(source, np.cosh(k * rates), out=previous)
            k, previous, current = k + 1, current, following
        solution = np.empty((len(self.scales), len(columns)), "f4")
        solution[self.parts[0]] = current = current * (factor / np.cosh(k * rates))
        solution[self.parts[1]] = (
            leaves / pivots + self._sweep(current, pivots, lift)[1]
        )
        return solution


def _independent_set(links: csr_array, allowed: np.ndarray) -> np.ndarray:
    """Mark allowed nodes of which no two are linked, preferring those of few links."""
    noise = np.random.default_rng(0).random(len(allowed))
    priority = 1 / (np.diff(links.indptr) + noise)
    chosen, free = np.zeros_like(allowed), allowed.copy()
    for _ in range(4):  # rounds of Luby's algorithm
        bids = priority * free
        chosen |= bids > np.maximum.reduceat(bids[links.indices], links.indptr[:-1])
        free &= ~chosen & (links @ chosen == 0)
    return chosen


@serial_blas()
def _forest_lobpcg(laplacian: csr_array, ritz: _Ritz) -> np.ndarray:
    """Improve the Ritz vectors by ``lobpcg``, or return them as they are if it fails.

    Its preconditioner is the diagonal and a heaviest spanning forest, which cause no
    fill, and are exact on tails, trees and dominant edges.
    """
    null, block = ritz.vectors[:, :1], ritz.vectors[:, 1:].copy()
    check_memory(
        160 * block.size,
        f"Finding eigenvectors among {len(null):,} connected nodes",
        "Quicker methods did not converge: lower n_atoms.",
    )
    degrees, no_hubs = laplacian.diagonal(), diags_array(1.0 * ~_find_hubs(laplacian))
    forest = csgraph.minimum_spanning_tree(no_hubs @ triu(laplacian, 1) @ no_hubs)
    forest = forest + forest.T
    shift = max(ritz.values[1] - 2 * ritz.norms[1], 0)
    # A diagonal that outweighs the forest along the null vector makes it definite.
    least = 1e-14 * degrees - forest @ null[:, 0] / null[:, 0]
    diagonal = diags_array(np.maximum(np.abs(degrees - shift), least))
    options = {"tol": 1e-15 * degrees.max(), "maxiter": 40, "largest": False}
    with suppress(ValueError), warnings.catch_warnings():
        # It warns whenever a run ends early, which the residuals tell as well.
        warnings.filterwarnings("ignore", module=rf"scipy\.|{__name__}")
        if lu := _factorize(forest + diagonal):
            _, block = sla.lobpcg(laplacian, block, M=lu.solve, Y=null, **options)
    return block
