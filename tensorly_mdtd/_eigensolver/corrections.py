"""Rough solutions of ``(L - theta) w = r``, many at once and in single precision.

A set of leaves, no two of them linked, is eliminated exactly. With ``W`` the weights
and ``D`` the degrees, that leaves on the other nodes, the trunk,

    S = L_tt - theta - W_tl (D_l - theta)^-1 W_lt,

which is shorter and better conditioned. A Chebyshev iteration on ``S``, scaled by its
diagonal, damps what lies above the block's eigenvalues and favours what lies below.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .lanczos import quadrature

# A round aims to divide the slowest wanted residual by about exp(_GAIN).
_GAIN = 5.0
# Eigenvectors that would grow by more than exp(_MAX_GROWTH) are lifted out of the way.
_MAX_GROWTH = 2.5
MIN_DEGREE = 14


class NodeSplit(NamedTuple):
    """A Laplacian's blocks, with each node multiplied by its entry of ``scales``."""

    trunk: np.ndarray
    leaves: np.ndarray
    degrees: np.ndarray
    scales: np.ndarray
    within: scipy.sparse.csr_array
    across: scipy.sparse.csc_array

    def gather(self, block: np.ndarray) -> tuple[np.ndarray, ...]:
        """Scale a block, and part it into the trunk's rows and the leaves'."""
        return tuple(
            _single(block[nodes]) * _single(self.scales[nodes, None])
            for nodes in (self.trunk, self.leaves)
        )

    def diagonal(self, nodes: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """Find the scaled ``D - theta`` on some nodes, a column for each shift."""
        squares = self.scales[nodes, None] ** 2
        degrees = _single(self.degrees[nodes, None] * squares)
        return degrees - _single(squares) * _single(shifts)


def split_nodes(
    laplacian: scipy.sparse.csr_array, low: float, high: float
) -> NodeSplit:
    """Choose leaves and scales that suit shifts from ``low`` to ``high``."""
    degrees = laplacian.diagonal()
    links = scipy.sparse.diags_array(degrees, format="csr") - laplacian
    is_leaf = _independent_set(links, degrees > 1.25 * high)
    leaves, trunk = np.flatnonzero(is_leaf), np.flatnonzero(~is_leaf)
    links = links[trunk]
    within, across = links[:, trunk], links[:, leaves]
    diagonal = degrees - low
    diagonal[trunk] -= across.power(2) @ (1 / diagonal[leaves])
    # The floor keeps the scales finite, and within the range of single precision.
    floor = 0.1 * degrees + high - low + 1e-20 * degrees.max()
    scales = np.maximum(diagonal, floor) ** -0.5
    return NodeSplit(
        trunk,
        leaves,
        degrees,
        scales,
        _scaled(within, scales[trunk], scales[trunk]),
        _scaled(across, scales[trunk], scales[leaves]).tocsc(),
    )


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


def _scaled(
    matrix: scipy.sparse.csr_array, left: np.ndarray, right: np.ndarray
) -> scipy.sparse.csr_array:
    rows, columns = (scipy.sparse.diags_array(s, format="csr") for s in (left, right))
    scaled = (rows @ matrix @ columns).astype(np.float32)
    scaled.sort_indices()
    return scaled


def _single(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, np.float32)


class _Lift(NamedTuple):
    """A term ``U C U'`` that lifts the modes ``U``, in rows, above the shifts.

    ``meters`` read ``-C U' w`` off the trunk. However inexact they are, the term
    changes a solution only along ``U``.
    """

    on_trunk: np.ndarray
    on_leaves: np.ndarray
    meters: np.ndarray

    def first(self, count: int) -> "_Lift":
        """Keep the lowest ``count`` modes."""
        return _Lift(*(rows[:count] for rows in self))


def _lift(
    split: NodeSplit, modes: Sequence[np.ndarray], heights: np.ndarray, shift: float
) -> _Lift:
    parts = split.trunk, split.leaves, split.trunk
    lift = _Lift(*(np.empty((len(modes), len(part)), np.float32) for part in parts))
    pivots = 1 / split.diagonal(split.leaves, np.array([shift]))
    squares = split.scales[split.trunk] ** 2
    for i, mode in enumerate(modes):
        on_trunk, on_leaves = split.gather(mode[:, None])
        meter = (on_trunk + split.across @ (pivots * on_leaves))[:, 0]
        lift.on_trunk[i], lift.on_leaves[i] = on_trunk[:, 0], on_leaves[:, 0]
        share = meter @ (lift.on_trunk[i] / squares)
        lift.meters[i] = meter * (-heights[i] / max(share, 0.1))
    return lift


class _System:
    """``S``, with a shift for each column and its most negative modes lifted."""

    def __init__(self, split: NodeSplit, shifts: np.ndarray, lift: _Lift) -> None:
        self.split, self.back, self.lift = split, split.across.T, lift
        self.diagonal = split.diagonal(split.trunk, shifts)
        self.pivots = 1 / split.diagonal(split.leaves, shifts)

    def leaves_of(self, block: np.ndarray, lifts: np.ndarray) -> np.ndarray:
        """Solve for the leaves, given the trunk."""
        leaves = self.back @ block
        leaves += np.dot(self.lift.on_leaves.T, lifts)
        leaves *= self.pivots
        return leaves

    def links(self, block: np.ndarray) -> np.ndarray:
        """Multiply by ``diagonal - S``."""
        lifts = self.lift.meters @ block
        image = self.split.across @ self.leaves_of(block, lifts)
        image += self.split.within @ block
        image += np.dot(self.lift.on_trunk.T, lifts)
        return image

    def top(self) -> float:
        """Estimate from above the largest eigenvalue, for a single shift."""

        def apply(vector: np.ndarray) -> np.ndarray:
            links = self.links(_single(vector[:, None]))
            return self.diagonal[:, 0] * vector - links[:, 0]

        probe = np.random.default_rng(0).standard_normal(len(self.diagonal))
        return 1.05 * max(quadrature(apply, probe, 16)[0][-1], 1.0)


class Ritz(NamedTuple):
    """The null vector, and Ritz pairs with the norms of their residuals."""

    null: np.ndarray
    values: np.ndarray
    vectors: np.ndarray
    norms: np.ndarray


class Corrector:
    """Turns the residuals of one round's Ritz pairs into corrections."""

    def __init__(
        self, split: NodeSplit, ritz: Ritz, count: int, max_degree: float
    ) -> None:
        self.split, self.values = split, ritz.values
        distances = ritz.values[-1] - ritz.values
        # Lifting a vector that is still vague would hold back the search.
        n_sharp = int(np.argmin(ritz.norms < distances))
        modes = [ritz.null, *ritz.vectors.T[:n_sharp]]
        heights = 1.5 * np.append(ritz.values[-1], distances)
        self.lift = _lift(split, modes, heights, ritz.values[count // 2])
        self.top = _System(split, ritz.values[:1], self.lift.first(1)).top()
        # An eigenvalue of L at a distance g is one of the scaled S at about g / mass.
        highest = ritz.vectors[split.trunk, -8:] / split.scales[split.trunk, None]
        mass = max(np.mean(np.sum(highest**2, axis=0)), 1e-100)
        self.rates = np.arccosh(1 + 2 * np.minimum(distances / (mass * self.top), 1))
        paces = np.maximum(self.rates, max(self.rates[count - 1], _GAIN / max_degree))
        self.degrees = np.maximum(np.round(_GAIN / paces).astype(int), MIN_DEGREE)

    def correct(self, residuals: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Overwrite some unit residuals by their corrections, each up to a factor."""
        split, degree = self.split, self.degrees[columns[-1]]
        growths = degree * self.rates
        n_lifted = 1 + int(np.sum(growths > growths[columns[-1]] + _MAX_GROWTH))
        system = _System(split, self.values[columns], self.lift.first(n_lifted))
        source, leaves = split.gather(residuals)
        leaves *= system.pivots
        source += split.across @ leaves
        rates = np.clip(growths[columns], 2, 12) / degree
        trunk = _chebyshev(system, source, rates, self.top, degree)
        leaves += system.leaves_of(trunk, system.lift.meters @ trunk)
        residuals[split.trunk], residuals[split.leaves] = trunk, leaves
        residuals *= _single(split.scales[:, None])
        return residuals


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
