"""The default solver: alternate between the modes, with safeguarded momentum."""

import collections
import math

from .._backend.algebra import energies
from .._backend.arrays import Tensor, epsilon, identity_like
from .block import solve_block
from .losses import LastBlock, Misfit
from .penalty import Penalty
from .problem import Problem
from .state import State
from .terms import Quadratic, Term

# Momentum leaves this share of a non-negative entry, as zeros are slow to come back.
_KEPT_SHARE = 0.2
_PATIENCE, _LONG = 5, 35


class AOADMM:
    """Sweeps that never raise the objective."""

    def __init__(
        self, problem: Problem, state: State, misfit: Misfit, extrapolate: bool
    ) -> None:
        self.state, self.misfit = state, misfit
        self.problem, self._extrapolate = problem, extrapolate
        self._duals: list[Tensor | None] = [None] * len(problem.codings)
        self._n_rounds = [1] * len(problem.codings)
        self._previous = state
        self._streak = 0  # sweeps since the momentum was last dropped
        self._gain, self._n_sweeps = math.inf, 0
        # A block may wait for its dual, so one idle sweep does not show convergence.
        patience = _PATIENCE if any(coding.lifts for coding in problem.codings) else 1
        self._recent = collections.deque([math.inf], maxlen=patience)

    def sweep(self, penalty: Penalty) -> float:
        """Update every free mode, and return the objective's recent decrease.

        A bold sweep that overshoots is undone, and shows nothing. But where only bold
        steps can leave a zero, they alone can show convergence.
        """
        self._n_sweeps += 1
        needs_bold = self.problem.loss.has_bold_steps
        measurable = self._gain > self.misfit.resolution
        bold = self._streak > 1 and (needs_bold or (self._extrapolate and measurable))
        if bold:
            start = self._extrapolated() if self._extrapolate else self.state
            state, misfit, _ = self._update(start, penalty, bold=True)
            gain = self.misfit.loss - misfit.loss
            gain += penalty.value(self.state) - penalty.value(state)
            if gain <= misfit.resolution:
                self._streak = 0
                return max(self._recent) if needs_bold else math.inf
        else:
            state, misfit, gains = self._update(self.state, penalty)
            gain = float(gains)
        self._previous, self.state, self.misfit = self.state, state, misfit
        # With much momentum, a sweep may cross the valley and gain nothing by chance.
        self._recent.append(max(gain, self._gain) if self._n_sweeps > _LONG else gain)
        self._streak, self._gain = self._streak + 1, gain
        return math.inf if needs_bold and not bold else max(self._recent)

    def _extrapolated(self) -> State:
        """Nesterov's point: ``x + k / (k + 2) (x - x_before)`` after ``k`` sweeps.

        A fit that takes long is in a flat valley, where more momentum pays.
        """
        lag = 2 if self._n_sweeps <= _LONG else 0.5
        momentum = self._streak / (self._streak + lag)
        now, before = self.state, self._previous
        state = now
        for mode in self.problem.free_modes:
            coding = self.problem.codings[mode]
            codes = now.codes[mode]
            ahead = codes + momentum * (codes - before.codes[mode])
            ahead = coding.feasible(ahead, codes, _KEPT_SHARE)
            state = state.with_block(mode, coding, ahead)
        weights = now.weights + momentum * (now.weights - before.weights)
        if self.problem.constrained:
            weights = weights + (_KEPT_SHARE * now.weights - weights).clip(0)
        return state._replace(weights=weights.clip(0))

    def _update(
        self, state: State, penalty: Penalty, bold: bool = False
    ) -> tuple[State, Misfit, Tensor]:
        """Return the state after a sweep, its misfit, and the sum of the gains."""
        problem, gain = self.problem, 0.0
        if not problem.free_modes:
            return state, self.misfit, gain
        blocks = problem.loss.blocks(state, bold)
        for mode in problem.free_modes:
            fit = blocks(state, mode)
            block, self._duals[mode], block_gain, self._n_rounds[mode] = solve_block(
                problem.codings[mode],
                penalty.damped(self._anchored(fit, state, mode), mode, state.factors),
                penalty.block(mode, state),
                state.codes[mode] * state.weights,
                self._duals[mode],
                self._n_rounds[mode],
            )
            state = state.with_block(mode, problem.codings[mode], block)
            gain = gain + block_gain
        return state, problem.loss.measure(state, LastBlock(mode, fit)), gain

    def _anchored(self, fit: Term, state: State, mode: int) -> Term:
        """Charge a little for a move in any cell, observed or not.

        A component that has left the observed cells is still seen there through
        round-off, and would grow without bound to fit that. The charge is zero at the
        current factor, so it changes no solution.
        """
        if not isinstance(fit, Quadratic) or fit.gram.ndim == 2:
            return fit
        data = self.problem.data
        share = epsilon(data.context) * data.observed_share
        pulls = share * energies(state.factors, skip=mode)
        return Quadratic(
            fit.rhs + state.factors[mode] * (pulls * state.weights),
            fit.gram + identity_like(fit.gram) * pulls,
        )
