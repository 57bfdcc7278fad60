"""A block Davidson method, for graphs that are well conditioned once scaled.

Uneven degrees stretch the spectrum, which slows any polynomial of the Laplacian. Here
each Ritz pair gets a correction ``w`` from ``(L - theta) w = L x - theta x``, solved
roughly by a Chebyshev iteration with the diagonal as preconditioner. Single precision
is enough for that, as the residuals and the Rayleigh-Ritz step are in double.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from .._backend.algebra import column_norms
from .._machine.threads import map_in_threads
from .accuracy import Eigenpairs, NotConverged, error_bounds, is_stalled, residual_goals
from .lanczos import quadrature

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
        trunk = _chebyshev(system, source, rates, self.top, degree)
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


def _chebyshev(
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
