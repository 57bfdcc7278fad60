"""The default solver: alternate between the modes, with safeguarded momentum."""

import math

from .._base.backend import Tensor, compiled
from .block import Quadratic, solve_block
from .penalty import Penalty
from .problem import Problem, State


class AOADMM:
    """Sweeps that never raise the objective."""

    def __init__(
        self, problem: Problem, state: State, squared_error: float, extrapolate: bool
    ) -> None:
        self.state, self.squared_error = state, squared_error
        self._problem, self._extrapolate = problem, extrapolate
        self._duals: list[Tensor | None] = [None] * len(problem.codings)
        self._previous = state
        self._streak = 0  # sweeps since the momentum was last dropped
        self._gain = math.inf
        # Objectives closer than this cannot be told apart by subtracting them.
        self._resolution = 0.0

    def sweep(self, penalty: Penalty) -> float:
        """Update every free mode, and return the decrease in the objective.

        A sweep whose momentum overshoots is undone, and returns infinity.
        """
        if self._extrapolate and self._streak > 1 and self._gain > self._resolution:
            return self._momentum_sweep(penalty)
        self._previous = self.state
        self.state, self.squared_error, self._gain = self._update(self.state, penalty)
        self._streak += 1
        return self._gain

    def _momentum_sweep(self, penalty: Penalty) -> float:
        state, squared_error, _ = self._update(self._extrapolated(), penalty)
        gain = (self.squared_error - squared_error) / 2
        gain += penalty.value(*self.state[:2]) - penalty.value(*state[:2])
        if gain <= self._resolution:
            self._streak = 0
            return math.inf
        self._previous, self.state, self.squared_error = (
            self.state,
            state,
            squared_error,
        )
        self._streak, self._gain = self._streak + 1, gain
        return gain

    def _extrapolated(self) -> State:
        momentum = self._streak / (self._streak + 2)
        now, before = self.state, self._previous
        state = now
        for mode in self._problem.free_modes:
            codes = _ahead(now.codes[mode], before.codes[mode], momentum)
            state = state.with_block(mode, self._problem.codings[mode], codes)
        return state._replace(
            weights=_ahead(now.weights, before.weights, momentum).clip(0)
        )

    def _update(self, state: State, penalty: Penalty) -> tuple[State, float, float]:
        """Return the state after a sweep, its squared error and the gain."""
        problem, gain = self._problem, 0.0
        if not problem.free_modes:
            return state, self.squared_error, gain
        fill = state.model if problem.fills_gaps else None
        for mode in problem.free_modes:
            coding, fit = (
                problem.codings[mode],
                problem.quadratic(state.factors, mode, fill),
            )
            block, self._duals[mode], block_gain = solve_block(
                coding,
                fit,
                penalty.block(mode, state.codes),
                state.codes[mode] * state.weights,
                self._duals[mode],
            )
            state, gain = state.with_block(mode, coding, block), gain + block_gain
        if problem.fills_gaps:
            error = problem.data.squared_error(state.model)
        else:
            excess = _twice_the_value(fit, state.factors[mode], state.weights)
            error = problem.data.squared_norm + float(excess)
        error, self._resolution = problem.resolved(error, state)
        return state, error, gain


@compiled()
def _ahead(now: Tensor, before: Tensor, momentum: float) -> Tensor:
    return now + momentum * (now - before)


@compiled()
def _twice_the_value(fit: Quadratic, factor: Tensor, weights: Tensor) -> Tensor:
    return 2 * fit.value(factor * weights)
