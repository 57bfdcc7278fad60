"""Hold back components that grow without bound and cancel each other.

A tensor need not have a best CP model of a given rank: the error may keep falling,
ever more slowly, as two or more components diverge. A ridge on the components' squared
norms gives such a fit a minimum, and keeps each block a least-squares problem.
"""

import math
from typing import NamedTuple

import numpy as np

from .._backend.algebra import cross_gram, non_zero
from .._backend.arrays import concatenate, to_numpy
from .losses import Misfit
from .problem import Problem, Solver
from .state import State

# Sizes are norms over the data's. Damping brings components below the first of these,
# and no model needs to cancel components as large as the second.
_CEILING, _ABSURD = 2.5, 20
# A component cancels if others together take away this share of it. Sound models get
# that far too, so damping waits for one partner to take the second, or a slow fit.
_CANCELLED, _OPPOSED = 0.35, 0.9
_RECOVERED = 0.1  # a ridge alone does not bring the share down this far
_SWEEPS_PER_LOOK, _PATIENCE = 5, 300
_GROWTH = 1.1
# Ridges, in squared relative errors. Growth that the second would stop is not worth
# having. The first is put on then, and costs a few parts in 10,000 of the error.
_FIRST, _WORTHWHILE = 1e-3, 5e-3
# A fit that settles within the patience can afford a weaker ridge, if the first one
# costs more than about this share of its squared error.
_DEAREST = 1e-3


class Overlap(NamedTuple):
    """Each component's size, and the share of it that each other one cancels."""

    sizes: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, problem: Problem, state: State) -> "Overlap":
        """The share ``[r, s]`` is ``max(-cosine(r, s), 0) min(size_s / size_r, 1)``."""
        # One transfer brings both from a device.
        both = [cross_gram(state.factors, state.factors), state.weights[None]]
        gram, (weights,) = np.split(to_numpy(concatenate(both)).astype(float), [-1])
        norms, data = np.sqrt(np.diag(gram)), problem.data
        whole = (data.norm or 1) / math.sqrt(data.observed_share)
        sizes = weights * norms / whole
        opposed = (-gram / non_zero(np.outer(norms, norms))).clip(0)
        matched = np.minimum.outer(sizes, sizes) / non_zero(sizes)[:, None]
        return cls(sizes, opposed * matched)

    def cancelling(self, least: float = _CANCELLED) -> np.ndarray:
        """Flag the most cancelled components, if they lose so much, and partners."""
        totals = self.shares.sum(axis=1)
        worst = totals > (0.7 * totals.max() if totals.max() > least else math.inf)
        shares = self.shares[worst]
        return worst | (shares >= shares.max(axis=1, keepdims=True) / 2).any(axis=0)

    def largest(self) -> float:
        """The size of the largest cancelling component, or 0."""
        return float(self.sizes[self.cancelling()].max(initial=0))


def can_diverge(problem: Problem) -> bool:
    """Matrices always have a best model, and non-negative components cannot cancel."""
    long = [mode for mode, length in enumerate(problem.data.shape) if length > 1]
    signed = any(coding.cone is None for coding in problem.codings)
    return len(long) > 2 and len(problem.free_modes) > 1 and signed


class Damper:
    """Watches one run, and sets its ``ridge``."""

    def __init__(self, active: bool) -> None:
        self._active, self._n_sweeps = active, 0
        self._has_let_go = self._has_eased = False
        self._strength, self._unit = 0.0, 0.0
        self._size, self._objective = math.inf, math.inf  # at the last decision

    @property
    def ridge(self) -> float:
        """The penalty on half the sum of the components' squared norms."""
        return self._strength * self._unit

    def observe(self, solver: Solver, objective: float) -> None:
        """Take note of a sweep."""
        self._n_sweeps += 1
        if self._active and self._n_sweeps % _SWEEPS_PER_LOOK == 0:
            overlap = self._look(solver)
            if self._strength:
                self._adjust(overlap)
            else:
                self._watch(overlap, objective, solver.misfit)

    def allows_stop(self, solver: Solver) -> bool:
        """Refuse to stop above the ceiling, unless exact, or with too dear a ridge."""
        if not self._active:
            return True
        overlap = self._look(solver)
        exact = solver.misfit.spread <= solver.problem.error_floor
        if overlap.largest() > (_ABSURD if exact else _CEILING):
            self._strength = self._strength or _FIRST
            return False
        cost = self._strength * np.sum(overlap.sizes[overlap.cancelling(0)] ** 2)
        may_ease = self._strength == _FIRST and not self._has_eased
        if may_ease and cost > 1.5 * _DEAREST and self._n_sweeps < _PATIENCE:
            # The components will grow, so that the cost falls as the ridge's root.
            self._strength, self._has_eased = _FIRST * (_DEAREST / cost) ** 2, True
            return False
        return True

    def degenerate(self, problem: Problem, state: State) -> tuple[int, ...]:
        """The components that were held back, or that cancel and are too large."""
        if not can_diverge(problem):
            return ()
        overlap = Overlap.of(problem, state)
        if not self._strength and overlap.largest() <= _CEILING:
            return ()
        return tuple(np.flatnonzero(overlap.cancelling(0)).tolist())

    def _look(self, solver: Solver) -> Overlap:
        """Measure the components. The ridge follows the error down, in steps."""
        data = solver.problem.data
        unit = data.observed_share * solver.misfit.spread / (data.squared_norm or 1)
        if unit < 0.8 * self._unit or not self._strength:
            self._unit = unit
        return Overlap.of(solver.problem, solver.state)

    def _watch(self, overlap: Overlap, objective: float, misfit: Misfit) -> None:
        """Begin once cancelling components have grown by a tenth, to little gain."""
        size = float(np.linalg.norm(overlap.sizes[overlap.cancelling()]))
        if size > _ABSURD:
            self._strength = _FIRST
        elif size > _GROWTH * self._size:
            gain = (self._objective - objective) / math.log(size / self._size)
            opposed = overlap.shares.max() > _OPPOSED or overlap.largest() > _CEILING
            idle = gain < _WORTHWHILE * misfit.spread * size**2
            if idle and (opposed or self._n_sweeps > _PATIENCE):
                self._strength = _FIRST
        elif size >= self._size:
            return
        self._size, self._objective = size or math.inf, objective

    def _adjust(self, overlap: Overlap) -> None:
        """Press harder above the ceiling, and let go if the fit has left its swamp."""
        size = overlap.largest()
        if size > max(_CEILING, self._size / _GROWTH):
            self._strength *= 2
        self._size = size or math.inf
        if not overlap.cancelling(_RECOVERED).any() and not self._has_let_go:
            self._strength, self._has_let_go = 0.0, True
