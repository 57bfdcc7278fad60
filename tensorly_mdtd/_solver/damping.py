"""The prior that keeps components on the data's scale.

The likelihood of a CP model need not have a maximiser. The loss may keep falling, ever
more slowly, as components grow and cancel each other, or grow inside the gaps. The
prior adds to every cell a faint observation that each component is zero there. That
gives the fit a minimum, and keeps each block's form. A fit with no growth gets none.
"""

import math
from typing import NamedTuple

import numpy as np

from .._backend.algebra import cross_gram, non_zero
from .._backend.arrays import concatenate, to_numpy
from .problem import Problem, Solver
from .state import State

# A component is off the data's scale at this multiple of it. Only an exact model may
# stay there, and none needs the second multiple.
_CEILING, _ABSURD = 2.5, 20
# A component cancels if others together take away this share of it. Sound models get
# that far too, so the prior waits for one partner to take the second, or a slow fit.
_CANCELLED, _OPPOSED = 0.35, 0.9
_RECOVERED = 0.1  # the prior alone does not bring the share down this far
_SWEEPS_PER_LOOK, _PATIENCE = 5, 300
_GROWTH = 1.1
# Strengths are in the loss's ``damping_unit``. The first holds cancelling components
# for a few parts in 10,000 of the error, and growth that the second would stop is idle.
# Few cells resist growth in a gap, so that needs the third, for a few parts in 1,000.
_CANCELLING, _IDLE, _IN_GAPS, _STRONGEST = 1e-3, 5e-3, 0.1, 1.0


class Extent(NamedTuple):
    """How large the components are beside the data, and how they cancel."""

    sizes: np.ndarray  # norms, over the data's
    shares: np.ndarray  # [r, s] is max(-cosine(r, s), 0) min(size_s / size_r, 1)
    peak: float  # with gaps, about the largest cell over the largest observed one

    @classmethod
    def of(cls, problem: Problem, state: State) -> "Extent":
        """Measure a model, with one transfer from its device."""
        data, rank = problem.data, len(state.weights)
        parts = [state.weights[None], cross_gram(state.factors, state.factors)]
        if not data.complete:
            # Entry [r, s] is component s at the cell where component r is largest.
            rows = (factor[abs(factor).argmax(0)] for factor in state.factors)
            parts.append(math.prod(rows) * state.weights)
        found = to_numpy(concatenate(parts)).astype(float)
        (weights,), gram, heights = np.split(found, [1, 1 + rank])
        norms, peak = np.sqrt(np.diag(gram)), 0.0
        sizes = weights * norms * math.sqrt(data.observed_share) / (data.norm or 1)
        opposed = (-gram / non_zero(np.outer(norms, norms))).clip(0)
        matched = np.minimum.outer(sizes, sizes) / non_zero(sizes)[:, None]
        if len(heights):
            peak = np.abs(heights.sum(axis=1)).max() / (data.described.largest or 1)
        return cls(sizes, opposed * matched, peak)

    def cancelling(self, least: float = _CANCELLED) -> np.ndarray:
        """Flag the most cancelled components, if they lose so much, and partners."""
        totals = self.shares.sum(axis=1)
        worst = totals > (0.7 * totals.max() if totals.max() > least else math.inf)
        shares = self.shares[worst]
        return worst | (shares >= shares.max(axis=1, keepdims=True) / 2).any(axis=0)

    @property
    def largest(self) -> float:
        """The larger of the peak and of any cancelling component's size."""
        return float(self.sizes[self.cancelling()].max(initial=self.peak))


def can_cancel(problem: Problem) -> bool:
    """A matrix's components can be rotated apart, and non-negative ones only add up."""
    long = [mode for mode, length in enumerate(problem.data.shape) if length > 1]
    signed = any(coding.cone is None for coding in problem.codings)
    return len(long) > 2 and signed


class Damper:
    """Watches one run, and sets the strength of its prior."""

    def __init__(self, problem: Problem, active: bool) -> None:
        self._cancels = can_cancel(problem) and len(problem.free_modes) > 1
        gaps = not problem.data.complete and len(problem.free_modes) > 1
        self._active = active and (self._cancels or gaps)
        self._n_sweeps, self._has_let_go = 0, False
        self._strength, self._unit = 0.0, 0.0
        self._largest, self._spread = math.inf, math.inf  # at the last look
        self._size, self._objective = math.inf, math.inf  # when the growth began

    @property
    def ridge(self) -> float:
        """The weight of the prior's observations, beside that of a real one."""
        return self._strength * self._unit

    def observe(self, solver: Solver, objective: float, settled: bool) -> None:
        """Take note of a sweep. The fit may stop if that leaves ``ridge`` as it is."""
        self._n_sweeps += 1
        if not self._active or (self._n_sweeps % _SWEEPS_PER_LOOK and not settled):
            return
        problem, misfit = solver.problem, solver.misfit
        extent = Extent.of(problem, solver.state)
        extent = extent._replace(shares=extent.shares * self._cancels)
        # The prior follows the error down, in steps, and so fades on exact data.
        unit = problem.loss.damping_unit(misfit)
        if unit < 0.8 * self._unit or not self._strength:
            self._unit = unit
        exact = misfit.spread <= problem.error_floor
        lasting = settled or extent.largest > self._largest / _GROWTH
        # A fit that still gains fast may be changing a sign by way of a huge peak.
        gains = misfit.spread < (1 - _IDLE) * self._spread and not self._strength
        passing = gains and extent.peak > _CEILING and self._n_sweeps < _PATIENCE
        lasting &= settled or not passing
        if lasting and extent.largest > (_ABSURD if exact else _CEILING):
            in_gaps = extent.peak > _CEILING and not extent.cancelling(_OPPOSED).any()
            self._strength = max(
                2 * self._strength, _IN_GAPS if in_gaps else _CANCELLING
            )
            if extent._replace(peak=0.0).largest <= _CEILING:
                # A peak that the observed cells insist on is no fault.
                self._strength = min(self._strength, _STRONGEST)
        elif not self._strength:
            if not settled and self._grows_idly(extent, objective, misfit.spread):
                self._strength = _CANCELLING
        elif not self._has_let_go and self._has_recovered(extent):
            self._strength, self._has_let_go = 0.0, True
        elif settled and self._strength == _CANCELLING and self._n_sweeps < _PATIENCE:
            # A fit that settles early can afford less. Its components will grow, so the
            # cost falls only as the root of the strength.
            self._strength /= (
                max(np.sum(extent.sizes[extent.cancelling(0)] ** 2), 1) ** 2
            )
        self._largest, self._spread = extent.largest, misfit.spread

    def degenerate(self, problem: Problem, state: State) -> tuple[int, ...]:
        """The components that cancel, if they were held back or are too large."""
        if not self._cancels:
            return ()
        extent = Extent.of(problem, state)._replace(peak=0.0)
        if not self._strength and extent.largest <= _CEILING:
            return ()
        least = _RECOVERED if self._strength < _IN_GAPS else _CANCELLED
        return tuple(np.flatnonzero(extent.cancelling(least)).tolist())

    def _grows_idly(self, extent: Extent, objective: float, spread: float) -> bool:
        """Whether cancelling components have grown by a tenth, to little gain."""
        size, idle = float(np.linalg.norm(extent.sizes[extent.cancelling()])), False
        if size > _GROWTH * self._size:
            gain = (self._objective - objective) / math.log(size / self._size)
            suspect = extent.shares.max() > _OPPOSED or self._n_sweeps > _PATIENCE
            idle = suspect and gain < _IDLE * spread * size**2
        elif size >= self._size:
            return False
        self._size, self._objective = size or math.inf, objective
        return idle

    def _has_recovered(self, extent: Extent) -> bool:
        """Whether the fit has left the swamp in which it needed the prior."""
        return extent.peak < _GROWTH and not extent.cancelling(_RECOVERED).any()
