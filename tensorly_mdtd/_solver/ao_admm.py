"""The default solver: alternate between the modes, with safeguarded momentum."""

import math

from .._base.backend import Tensor, compiled
from .block import solve_block
from .loss import LastBlock, Misfit
from .penalty import Penalty
from .problem import Problem
from .state import State


class AOADMM:
    """Sweeps that never raise the objective."""

    def __init__(
        self, problem: Problem, state: State, misfit: Misfit, extrapolate: bool
    ) -> None:
        self.state, self.misfit = state, misfit
        self._problem, self._extrapolate = problem, extrapolate
        self._duals: list[Tensor | None] = [None] * len(problem.codings)
        self._previous = state
        self._streak = 0  # sweeps since the momentum was last dropped
        self._gain = math.inf

    def sweep(self, penalty: Penalty) -> float:
        """Update every free mode, and return the decrease in the objective.

        A sweep whose momentum overshoots is undone, and returns infinity.
        """
        measurable = self._gain > self.misfit.resolution
        if self._extrapolate and self._streak > 1 and measurable:
            state, misfit, _ = self._update(self._extrapolated(), penalty)
            gain = self.misfit.loss - misfit.loss
            gain += penalty.value(*self.state[:2]) - penalty.value(*state[:2])
            if gain <= misfit.resolution:
                self._streak = 0
                return math.inf
        else:
            state, misfit, gain = self._update(self.state, penalty)
        self._previous, self.state, self.misfit = self.state, state, misfit
        self._streak, self._gain = self._streak + 1, gain
        return gain

    def _extrapolated(self) -> State:
        """Nesterov's point: ``x + k / (k + 2) (x - x_before)`` after ``k`` sweeps."""
        momentum = self._streak / (self._streak + 2)
        now, before = self.state, self._previous
        state = now
        for mode in self._problem.free_modes:
            codes = _ahead(now.codes[mode], before.codes[mode], momentum)
            state = state.with_block(mode, self._problem.codings[mode], codes)
        return state._replace(
            weights=_ahead(now.weights, before.weights, momentum).clip(0)
        )

    def _update(self, state: State, penalty: Penalty) -> tuple[State, Misfit, float]:
        """Return the state after a sweep, its misfit, and the sum of the gains."""
        problem, gain = self._problem, 0.0
        if not problem.free_modes:
            return state, self.misfit, gain
        anchor = problem.loss.anchor(state)
        for mode in problem.free_modes:
            fit = problem.loss.block(state.factors, mode, anchor)
            block, self._duals[mode], block_gain = solve_block(
                problem.codings[mode],
                fit,
                penalty.block(mode, state.codes),
                state.codes[mode] * state.weights,
                self._duals[mode],
            )
            state = state.with_block(mode, problem.codings[mode], block)
            gain += block_gain
        return state, problem.loss.measure(state, LastBlock(mode, fit)), gain


@compiled()
def _ahead(now: Tensor, before: Tensor, momentum: float) -> Tensor:
    return now + momentum * (now - before)
