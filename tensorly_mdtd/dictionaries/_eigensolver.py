"""The lowest eigenpairs of a graph Laplacian, at any size.

A Chebyshev polynomial suits well-conditioned graphs of even degrees. An inverse of
``L - shift`` suits any spectrum, as the shift can move up to just under a cluster.

Uneven degrees stretch the spectrum, which slows any polynomial of the Laplacian. Here
each Ritz pair gets a correction ``w`` from ``(L - theta) w = L x - theta x``, solved
roughly by a Chebyshev iteration with the diagonal as preconditioner. Single precision
is enough for that, as the residuals and the Rayleigh-Ritz step are in double.

Which method is quickest depends on the graph:

- meshes and trees, with or without hubs, have small separators: ``eigsh`` on an LU;
- expanders fill an LU in, but are well conditioned: ``eigsh`` on a polynomial;
- with uneven degrees they are so only once scaled by them: block Davidson;
- the rest, such as an expander with a long tail: ``lobpcg``.

Every method verifies its pairs, and one that stalls hands over to the next. Only the
Davidson method is not SciPy's, whose solvers take several times as long on its graphs.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import pairwise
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

from .._backend.algebra import column_norms, peak_signs
from .._backend.resources import check_memory, map_in_threads, n_threads, serial_blas

# Rounds within which the worst residual must fall tenfold.
_PATIENCE = 5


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


def local_degrees(degrees: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Find ``|D v|``, the size of the terms that cancel in ``L v``.

    It is the scale of a residual: the largest degree would excuse too much at a hub.
    """
    return np.sqrt(np.einsum("i,ij,ij->j", degrees**2, vectors, vectors))


def residual_goals(
    degrees: np.ndarray, values: np.ndarray, vectors: np.ndarray
) -> np.ndarray:
    """Say how small a block method must make ``|L v - lambda v|``."""
    # A residual as large as a tiny eigenvalue would blur it into its neighbours.
    goals = np.minimum(1e-10 * local_degrees(degrees, vectors), 1e-3 * np.abs(values))
    return goals + 1e-14 * degrees.max()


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
    local = local_degrees(degrees, vectors) + values.max()
    overall = round_off(values, degrees.max(), n_nodes)
    return np.minimum(round_off(values, local, n_nodes) + residuals, overall)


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


# Columns multiplied at once: in single precision a row of them fills a cache line.
_WIDTH = 16
_MIN_DEGREE = 14
_MAX_DEGREE = 100
# A round aims to divide the slowest wanted residual by about exp(_GAIN).
_GAIN = 5.0
# Eigenvectors that would grow by more than exp(_MAX_GROWTH) are lifted out of the way.
_MAX_GROWTH = 2.5


class _Ritz(NamedTuple):
    """Ritz pairs ``(theta, x)``, from the null pair up, and ``L x - theta x``."""

    values: np.ndarray
    vectors: np.ndarray
    residuals: np.ndarray
    norms: np.ndarray


def davidson(
    laplacian: scipy.sparse.csr_array, null: np.ndarray, count: int
) -> Eigenpairs:
    """Find the lowest ``count + 1`` pairs orthogonal to ``null``.

    A random block wider than that sees every repetition of their eigenvalues. Its
    spare vectors widen the gap to the rest of the spectrum, which sets the pace.
    """
    degrees, last = laplacian.diagonal(), count + 1
    width = _WIDTH * math.ceil((1.1 * last + 6) / _WIDTH)
    vectors, projected = null[:, None], np.zeros((1, 1))
    block = np.random.default_rng(0).standard_normal((len(null), width))
    history: list[float] = []
    while not is_stalled(history):
        values, vectors = _rayleigh_ritz(laplacian, vectors, projected, block, width)
        block = laplacian @ vectors
        projected = vectors.T @ block
        block -= vectors * values
        norms = column_norms(block)
        goals = residual_goals(degrees, values, vectors)
        # The spare vectors need only be told apart from the wanted ones.
        excess = norms / (goals + 0.5 * np.maximum(values - values[last], 0))
        history.append(excess[1 : last + 1].max())
        if history[-1] <= 1:
            wanted = slice(1, last + 1)
            values, vectors = values[wanted], vectors[:, wanted]
            errors = error_bounds(degrees, values, vectors, norms[wanted])
            return Eigenpairs(values, errors, vectors)
        # Long iterations are wasted while the shifts are still far off.
        max_degree = min(_MIN_DEGREE * 1.5 ** (len(history) - 1), _MAX_DEGREE)
        active = 1 + np.flatnonzero(excess[1:] > 1)
        block = _single(block)
        corrector = _Corrector(laplacian, _Ritz(values, vectors, block, norms))
        block = corrector.correct(active, last, max_degree)
        del corrector  # it holds the residuals
    raise NotConverged


def _rayleigh_ritz(
    laplacian: scipy.sparse.csr_array,
    vectors: np.ndarray,
    projected: np.ndarray,
    block: np.ndarray,
    width: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Find the null pair and ``width`` more in the span of ``X`` and a new block.

    ``X`` is orthonormal with the null vector first, and ``projected`` is ``X' L X``.
    """
    # The second pass removes the round-off of the first.
    for _ in range(2):
        block -= vectors @ (vectors.T @ block)
    basis, images = _orthonormal_mixtures(block.T @ block), laplacian @ block
    across = (vectors.T @ images)[1:] @ basis
    within = basis.T @ (block.T @ images) @ basis
    del images
    whole = np.block([[projected[1:, 1:], across], [across.T, within]])
    values, rotation = np.linalg.eigh(whole)
    # The null vector is exact, and stays as it is.
    rotation = scipy.linalg.block_diag(1, rotation[:, :width])
    vectors = vectors @ rotation[: len(projected)]
    vectors += block @ (basis @ rotation[len(projected) :])
    return np.append(0.0, values[:width]), vectors


def _orthonormal_mixtures(gram: np.ndarray) -> np.ndarray:
    """Find ``B`` with ``B' gram B = I``, leaving out nearly dependent directions."""
    scales = 1 / np.sqrt(np.maximum(gram.diagonal(), np.finfo(float).tiny))
    squares, mixtures = np.linalg.eigh(gram * scales * scales[:, None])
    kept = squares > 1e-8
    return scales[:, None] * mixtures[:, kept] / np.sqrt(squares[kept])


class _Lift(NamedTuple):
    """A term ``U H U'`` that lifts the modes ``U``, in columns, above the shifts.

    ``meters`` read ``-H U' w`` off the trunk. However inexact they are, the term
    changes a solution only along ``U``.
    """

    on_trunk: np.ndarray
    on_leaves: np.ndarray
    meters: np.ndarray


class _Corrector:
    """Roughly solves ``(L - theta) w = r`` for one round's Ritz pairs.

    A set of leaves, no two of them linked, is eliminated exactly. With ``W`` the
    weights and ``D`` the degrees, that leaves on the other nodes, the trunk,

        S = L_tt - theta - W_tl (D_l - theta)^-1 W_lt,

    which is shorter and better conditioned. A Chebyshev iteration on ``S``, scaled by
    its diagonal, damps what lies above the block's eigenvalues.
    """

    def __init__(self, laplacian: scipy.sparse.csr_array, ritz: _Ritz) -> None:
        self.ritz, self.degrees = ritz, laplacian.diagonal()
        low, high = ritz.values[[1, -1]]
        links = scipy.sparse.diags_array(self.degrees, format="csr") - laplacian
        is_leaf = _independent_set(links, self.degrees > 1.25 * high)
        trunk, leaves = self.parts = np.flatnonzero(~is_leaf), np.flatnonzero(is_leaf)
        diagonal = self.degrees - low
        diagonal -= links.power(2) @ (is_leaf / np.where(is_leaf, diagonal, 1))
        # The floor keeps the scales finite, and within the range of single precision.
        floor = 0.1 * self.degrees + high - low + 1e-20 * self.degrees.max()
        self.scales = np.maximum(diagonal, floor)[:, None] ** -0.5
        scaling = scipy.sparse.diags_array(self.scales[:, 0], format="csr")
        links = (scaling @ links @ scaling)[trunk].astype(np.float32).sorted_indices()
        self.within, self.across = links[:, trunk], links[:, leaves].tocsc()
        self.lift = self._lift()
        self.top = _System(self, ritz.values[1:2], 1).top()
        # An eigenvalue of L at a distance g is one of the scaled S at about g / mass.
        highest = ritz.vectors[trunk, -8:] / self.scales[trunk]
        mass = max(np.mean(column_norms(highest) ** 2), 1e-100)
        gaps = (high - ritz.values) / (mass * self.top)
        self.rates = np.arccosh(1 + 2 * np.minimum(gaps, 1))

    def _lift(self) -> _Lift:
        ritz, distances = self.ritz, self.ritz.values[-1] - self.ritz.values
        # Lifting a vector that is still vague would hold back the search.
        n_sharp = 1 + np.argmin(ritz.norms[1:] < distances[1:])
        on_trunk, on_leaves = self.gather(ritz.vectors[:, :n_sharp])
        pivots = self.diagonals(ritz.values[1:2])[1]
        meters = on_trunk + self.across @ (on_leaves / pivots)
        shares = self.scales[self.parts[0], 0] ** -2 @ (meters * on_trunk)
        meters *= -1.5 * distances[:n_sharp] / np.maximum(shares, 0.1)
        return _Lift(on_trunk, on_leaves, meters)

    def gather(self, block: np.ndarray) -> list[np.ndarray]:
        """Scale a block, and part it into the trunk's rows and the leaves'."""
        return [_single(block[nodes] * self.scales[nodes]) for nodes in self.parts]

    def diagonals(self, shifts: np.ndarray) -> list[np.ndarray]:
        """Find the scaled ``D - theta`` in those two parts, a column for each shift."""
        return self.gather((self.degrees[:, None] - shifts) * self.scales)

    def correct(self, active: np.ndarray, last: int, max_degree: float) -> np.ndarray:
        """Find the active pairs' corrections, each up to a factor and in any order."""
        slowest = max(self.rates[last], _GAIN / max_degree)

        def solve(columns: np.ndarray) -> np.ndarray:
            pace = max(self.rates[columns[-1]], slowest)
            return self._solve(columns, max(round(_GAIN / pace), _MIN_DEGREE))

        # The highest columns take longest, so they start first.
        groups = np.array_split(active, math.ceil(len(active) / _WIDTH))[::-1]
        # Each thread holds several arrays of _WIDTH columns.
        return np.hstack(map_in_threads(solve, groups, most=4)).astype(float)

    def _solve(self, columns: np.ndarray, degree: int) -> np.ndarray:
        ritz, growths = self.ritz, degree * self.rates
        n_lifted = 1 + int(np.sum(growths[1:] > growths[columns[-1]] + _MAX_GROWTH))
        system = _System(self, ritz.values[columns], n_lifted)
        residuals = ritz.residuals.take(columns, axis=1) / ritz.norms[columns]
        source, leaves = self.gather(residuals)
        del residuals
        leaves /= system.pivots
        source += self.across @ leaves
        rates = np.clip(growths[columns], 2, 12) / degree
        trunk = _chebyshev_preconditioner(system, source, rates, self.top, degree)
        leaves += system.leaves_of(trunk, system.lift.meters.T @ trunk)
        solution = np.empty((len(self.scales), len(columns)), np.float32)
        solution[self.parts[0]], solution[self.parts[1]] = trunk, leaves
        return solution * _single(self.scales)


class _System:
    """``S``, with a shift for each column and its most negative modes lifted."""

    def __init__(self, of: _Corrector, shifts: np.ndarray, n_lifted: int) -> None:
        self.within, self.across, self.back = of.within, of.across, of.across.T
        self.diagonal, self.pivots = of.diagonals(shifts)
        self.lift = _Lift(*(_single(part[:, :n_lifted]) for part in of.lift))

    def leaves_of(self, block: np.ndarray, lifts: np.ndarray) -> np.ndarray:
        """Solve for the leaves, given the trunk."""
        leaves = self.back @ block
        leaves += np.dot(self.lift.on_leaves, lifts)
        leaves /= self.pivots
        return leaves

    def links(self, block: np.ndarray) -> np.ndarray:
        """Multiply by ``diagonal - S``."""
        lifts = self.lift.meters.T @ block
        image = self.across @ self.leaves_of(block, lifts)
        image += self.within @ block
        image += np.dot(self.lift.on_trunk, lifts)
        return image

    def top(self) -> float:
        """Estimate from above the largest eigenvalue, for a single shift."""

        def apply(vector: np.ndarray) -> np.ndarray:
            links = self.links(_single(vector[:, None]))
            return self.diagonal[:, 0] * vector - links[:, 0]

        probe = np.random.default_rng(0).standard_normal(len(self.diagonal))
        return 1.05 * max(quadrature(apply, probe, 16)[0][-1], 1.0)


def _independent_set(links: scipy.sparse.csr_array, allowed: np.ndarray) -> np.ndarray:
    """Mark allowed nodes of which no two are linked, preferring those of few links."""
    noise = np.random.default_rng(0).random(len(allowed))
    priority = 1 / (np.diff(links.indptr) + noise)
    chosen, free = np.zeros_like(allowed), allowed.copy()
    for _ in range(4):
        bids = priority * free
        chosen |= bids > np.maximum.reduceat(bids[links.indices], links.indptr[:-1])
        free &= ~chosen & (links @ chosen == 0)
    return chosen


def _chebyshev_preconditioner(
    system: _System, source: np.ndarray, rates: np.ndarray, top: float, degree: int
) -> np.ndarray:
    """Solve ``S w = source`` but for a residual ``T_k(c - 2 S / top) / T_k(c) source``.

    Here ``c = cosh(rates)``, and the iterates are ``T_k(c) w_k top / 4``.
    """
    factor = np.float32(4 / top)
    diagonal = _single(2 * np.cosh(rates)) - factor * system.diagonal
    previous, current = np.zeros_like(source), source / 2
    limit = 1e4 * degree * np.abs(source).max()
    for k in range(1, degree):
        # Modes below zero grow, and must not drown the others in round-off.
        if k % 3 == 0 and not current.max() < limit * np.cosh(k * rates.max()):
            break
        following = system.links(current)
        following *= factor
        following -= previous
        following += np.multiply(diagonal, current, out=previous)
        following += np.multiply(source, _single(np.cosh(k * rates)), out=previous)
        previous, current = current, following
    else:
        k = degree
    return current * _single(factor / np.cosh(k * rates))


def _single(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, np.float32)


_STEPS_PER_RUN = 40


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
                    M=forest_inverse(laplacian, null, shift),
                    Y=null[:, None],
                    tol=1e-15 * degrees.max(),
                    maxiter=_STEPS_PER_RUN,
                    largest=False,
                )
        except ValueError as error:
            raise NotConverged from error
        # Round-off can let the null vector back in.
        block = np.linalg.qr(np.column_stack([null, block])).Q[:, 1:]
        values, vectors = values[wanted], block[:, wanted]
        norms = column_norms(laplacian @ vectors - vectors * values)
        history.append(np.max(norms / residual_goals(degrees, values, vectors)))
        if history[-1] <= 1:
            errors = error_bounds(degrees, values, vectors, norms)
            return Eigenpairs(values, errors, vectors)
        shift = max(values[0] - 2 * norms[0], 0)
    raise NotConverged


Method = Callable[[scipy.sparse.csr_array, np.ndarray, int], Eigenpairs]

_ALWAYS_DENSE = 1000
_DENSE_AS_LAST_RESORT = 10_000
_CHEAP_DEGREE = 45
# Beyond this the probe is too coarse, and the degree understates the real cost.
_TRUSTED_DEGREE = 300
_CHEAP_SEPARATOR = 3000
# How much scaling by the degrees must shrink the spectrum to pay for a block method.
_WORTHWHILE_SCALING = 50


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
    # Rows of equal length in a run, and hubs side by side, multiply faster.
    order = np.argsort(np.diff(laplacian.indptr), kind="stable")
    ordered = laplacian[order][:, order].sorted_indices()
    for method in _sparse_methods(ordered, count):
        with suppress(NotConverged):
            pairs = method(ordered, null[order], count)
            return pairs._replace(vectors=pairs.vectors[np.argsort(order)])
    if n_nodes <= _DENSE_AS_LAST_RESORT:
        return _dense(laplacian, null, count)
    raise RuntimeError(
        f"The lowest eigenvectors of adjacency's component of {n_nodes:,} nodes "
        "did not converge with any method. Try weights of a narrower range."
    )


def _sparse_methods(laplacian: scipy.sparse.csr_array, count: int) -> Iterator[Method]:
    """Offer the methods that may work, the likely quickest first."""
    n_nodes, separator = laplacian.shape[0], separator_size(laplacian)
    affordable = max(_CHEAP_SEPARATOR**2, 100 * n_nodes, 2 * laplacian.nnz)
    is_lu_cheap = separator**2 <= affordable
    degree, iterative = _iterative_methods(laplacian, count)
    is_lu_first = is_lu_cheap and degree > _CHEAP_DEGREE
    if is_lu_first:
        yield inverse_lanczos
    yield from iterative
    if is_lu_cheap and not is_lu_first:
        yield inverse_lanczos
    yield forest_lobpcg
    if not is_lu_cheap:
        check_memory(
            12 * separator**2,
            f"Factorising the Laplacian of {n_nodes:,} connected nodes",
            "Quicker methods did not converge: try weights of a narrower range.",
        )
        yield inverse_lanczos


def _iterative_methods(
    laplacian: scipy.sparse.csr_array, count: int
) -> tuple[float, list[Method]]:
    """Rate a graph by the polynomial degree it needs, and list methods without LU."""
    is_hub = find_hubs(laplacian)
    # Hubs move the low eigenvalues of the other nodes up, but not apart.
    rest = _without(laplacian, is_hub) if is_hub.any() else laplacian
    if rest.count_nonzero() == 0:
        return np.inf, [davidson]
    window = find_window(rest, count)
    # Scaled by the degrees d, the spectrum has a width of about 2 d.
    is_even = window.top <= _WORTHWHILE_SCALING * 2 * np.median(rest.diagonal())
    if is_even and window.degree <= _TRUSTED_DEGREE and not is_hub.any():
        return window.degree, [partial(polynomial_lanczos, window=window), davidson]
    return window.degree, [davidson]


def _without(
    laplacian: scipy.sparse.csr_array, is_hub: np.ndarray
) -> scipy.sparse.csr_array:
    """Build the Laplacian of the links among the nodes that are not hubs."""
    rest = laplacian[~is_hub][:, ~is_hub]
    links = rest - scipy.sparse.diags_array(rest.diagonal(), format="csr")
    return links - scipy.sparse.diags_array(links.sum(axis=1), format="csr")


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
    errors = round_off(values, laplacian.diagonal().max(), n_nodes)
    # A repeated last eigenvalue comes whole, so its basis is that of a full solve.
    last = min(count, n_nodes - 2)
    stop = np.searchsorted(values, values[last] + 2 * errors[last], "right")
    return Eigenpairs(values[:stop], errors[:stop], vectors[:, :stop].copy())


class Spectrum(NamedTuple):
    """Ascending eigenvalues and their vectors, in columns.

    ``ranks`` counts the eigenvalues strictly below each one. ``is_split`` tells
    whether the last eigenvalue has further vectors, which were left out.
    """

    values: np.ndarray
    vectors: np.ndarray
    ranks: np.ndarray
    is_split: bool


class _Piece(NamedTuple):
    """Eigenpairs of one connected component, and the error of each eigenvalue."""

    nodes: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    vectors: np.ndarray


def laplacian_spectrum(
    weights: scipy.sparse.csr_array, count: int, normalized: bool
) -> Spectrum:
    """Solve each connected component apart, and merge the lowest ``count`` pairs."""
    n_components, membership = connected_components(weights, directed=False)
    sizes = np.bincount(membership)
    starts = np.concatenate([[0], np.cumsum(sizes)])
    grouped = np.argsort(membership, kind="stable")
    # Every component has one zero eigenvalue; the rest are competed for.
    n_positive = max(count - n_components, 0)
    pieces = []
    for component in np.argsort(-sizes, kind="stable")[:count]:
        nodes = grouped[starts[component] : starts[component + 1]]
        pieces.append(_solve(weights[nodes][:, nodes], nodes, n_positive, normalized))
    spectrum = _merge(pieces, len(membership), count)
    return spectrum._replace(is_split=spectrum.is_split or n_components > count)


def _solve(
    weights: scipy.sparse.csr_array, nodes: np.ndarray, count: int, normalized: bool
) -> _Piece:
    """Find a component's null vector and at least ``count`` further eigenpairs.

    For weights ``W`` and degrees ``D``, ``L = D - W`` has the null vector ``1``, and
    the normalised ``D^(-1/2) L D^(-1/2)`` has ``D^(1/2) 1``.
    """
    if len(nodes) == 1:
        return _Piece(nodes, np.zeros(1), np.zeros(1), np.ones((1, 1)))
    scale = weights.data.max()
    weights.data /= scale
    degrees = weights.sum(axis=1)
    laplacian = scipy.sparse.diags_array(degrees, format="csr") - weights
    null = np.ones(len(nodes))
    if normalized:
        null, scale = np.sqrt(degrees), 1.0
        scaling = scipy.sparse.diags_array(1 / null, format="csr")
        laplacian = scaling @ laplacian @ scaling
    null /= np.linalg.norm(null)
    if count == 0:
        return _Piece(nodes, np.zeros(1), np.zeros(1), null[:, None])
    count = min(count, len(nodes) - 1)
    values, errors, vectors = lowest_eigenpairs(laplacian, null, count)
    for group in np.split(vectors, np.unique(_ranks(values, errors))[1:], axis=1):
        group[:] = _canonical_basis(group)
    # Round-off must not carry a positive eigenvalue down to the exact zeros.
    values = np.maximum(values, 2 * errors)
    return _Piece(
        nodes,
        np.append(0.0, scale * values),
        np.append(0.0, scale * errors),
        np.column_stack([null, vectors]),
    )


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


def _merge(pieces: list[_Piece], n_nodes: int, count: int) -> Spectrum:
    values = np.concatenate([piece.values for piece in pieces])
    errors = np.concatenate([piece.errors for piece in pieces])
    order = np.argsort(values, kind="stable")
    values, ranks = values[order], _ranks(values[order], errors[order])
    # Equal eigenvalues keep the order of their components, whatever the round-off.
    columns = np.argsort(order[np.lexsort([order, ranks])])
    vectors = np.zeros((n_nodes, count))
    ends = np.cumsum([len(piece.values) for piece in pieces])
    for piece, places in zip(pieces, np.split(columns, ends[:-1]), strict=True):
        kept = places < count
        vectors[np.ix_(piece.nodes, places[kept])] = piece.vectors[:, kept]
    is_split = count < len(ranks) and ranks[count] == ranks[count - 1]
    return Spectrum(values[ranks[:count]], vectors, ranks[:count], bool(is_split))
