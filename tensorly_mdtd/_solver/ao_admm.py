"""The default solver: alternate between the variables, with safeguarded momentum."""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

from .._backend.algebra import component_energies, identity_like
from .._backend.arrays import JAX, Tensor, epsilon, namespace
from .._backend.tracing import (
    cond,
    jit,
    logical_not,
    maximum,
    may_be_true,
    read,
    select,
)
from .admm import MOST_STEPS, Duals, next_steps, solve_block
from .data_term import Blocks, Misfit
from .problem import Iterate, Problem, Swept
from .regularization import NO_PENALTY, Costs, Penalty
from .ridge import outline_of
from .state import Quadratic, State, Term

# Momentum leaves this share of a non-negative entry, as zeros are slow to come back.
_KEPT_SHARE = 0.2
_PATIENCE, _LONG = 5, 35
_FIRST_STEPS = 16.0
# What multiplies the curvature after a step that was too long, and after another.
_BACKTRACK, _RELAX = 3.0, 0.8


class Plan(NamedTuple):
    """The numbers that steer one sweep."""

    n_steps: list[float]  # of ADMM, for each free variable
    slack: float = 0.0  # a rise in the objective that is only round-off
    momentum: float = 0.0
    boldness: float = 0.0  # 1 lets the loss take steps that may go uphill
    caution: float = 1.0  # multiplies a curvature that is no bound


@jit
def sweep(
    problem: Problem,
    penalty: Penalty,
    plan: Plan,
    outlines: bool,
    previous: State,
    state: State,
    duals: list[Duals],
) -> tuple[State, list[Duals], list[list[Tensor]], Tensor | None]:
    """Update every free variable once. This is a pure function, and reads no value.

    Besides the state and the duals, return groups of scalars: the loss's sums, the
    penalty if there is one, and each block's outcome. Last is any outline of it.
    """
    if may_be_true(plan.momentum != 0):
        state = _extrapolated(problem, state, previous, plan.momentum)
    blocks, codings = problem.loss.blocks(state, plan.boldness), problem.codings
    costs: list[Costs | None] = [None] * len(codings)
    if is_priced := penalty.is_priced or problem.has_priced_constraints:
        for mode, coding in enumerate(codings):
            if mode != problem.variables[0][0]:  # which is updated before it is needed
                costs[mode] = penalty.costs(mode, state, coding)
    later, outcomes = [], []
    for modes, dual, n_steps in zip(
        problem.variables, duals, plan.n_steps, strict=True
    ):
        mode = modes[0]
        coding, costs[mode] = codings[mode], None
        fit = _term(problem, blocks, state, modes, plan.caution)
        block, dual, outcome = solve_block(
            coding,
            penalty.damped(_anchored(problem, fit, state, mode), mode, state.factors),
            penalty.block(mode, state, costs, coding) if is_priced else NO_PENALTY,
            state.codes[mode] * state.weights,
            dual,
            n_steps,
            plan.slack,
        )
        state = problem.with_block(state, mode, block)
        for each in modes * is_priced:
            costs[each] = penalty.costs(each, state, coding)
        later.append(dual)
        outcomes.append(outcome)
    sums = problem.loss.sums(state, (mode, fit) if problem.descends else None)
    price = penalty.value(state, costs, problem.loss.degree)
    outline = outline_of(problem, state) if outlines else None
    return state, later, [sums, [] if price is None else [price], *outcomes], outline


def _extrapolated(
    problem: Problem, now: State, before: State, momentum: float
) -> State:
    """Nesterov's point, ``x + momentum (x - x_before)``."""
    state = now
    for mode, *_ in problem.variables:
        codes = now.codes[mode]
        ahead = codes + momentum * (codes - before.codes[mode])
        ahead = problem.codings[mode].feasible(ahead, codes, _KEPT_SHARE)
        state = problem.with_block(state, mode, ahead)
    weights = now.weights + momentum * (now.weights - before.weights)
    lowest = _KEPT_SHARE * now.weights if problem.constrained else 0.0
    return state._replace(weights=namespace(weights).clip(weights, lowest))


def _term(
    problem: Problem,
    blocks: Blocks,
    state: State,
    modes: tuple[int, ...],
    caution: float,
) -> Term:
    """The loss as a function of one variable.

    Its modes all move at once, so each takes only its share of their mean step.
    """
    fit = blocks(state, modes[0])
    if problem.descends:
        return fit
    if others := [blocks(state, mode) for mode in modes[1:]]:
        means = (sum(parts) / len(modes) for parts in zip(fit, *others, strict=True))
        fit = type(fit)(*means)
    if not isinstance(fit, Quadratic):
        return fit
    return fit.steeper(state.factors[modes[0]] * state.weights, caution * len(modes))


def _anchored(problem: Problem, fit: Term, state: State, mode: int) -> Term:
    """Charge a little for a move in any cell, observed or not.

    A component that has left the observed cells is still seen there through
    round-off, and would grow without bound to fit that. The charge is zero at the
    current factor, so it changes no solution.
    """
    if not isinstance(fit, Quadratic) or fit.gram.ndim == 2:
        return fit
    share = epsilon(problem.context) * problem.data.observed_share
    pulls = share * component_energies(state.factors, skip=mode)
    return Quadratic(
        fit.rhs + state.factors[mode] * (pulls * state.weights),
        fit.gram + identity_like(fit.gram) * pulls,
    )


class Memory(NamedTuple):
    """What one sweep hands to the next."""

    previous: State
    duals: list[Duals]
    n_steps: list[float]
    recent: list[float]  # the latest gains
    gain: float = math.inf
    streak: float = 0.0  # sweeps since the momentum was last dropped
    n_sweeps: float = 0.0
    caution: float = 1.0


@dataclass(frozen=True)
class AOADMM:
    """Sweeps that never raise the objective."""

    extrapolate: bool = True
    descends = True

    def begin(self, problem: Problem, state: State, misfit: Misfit) -> Iterate:
        """The iterate before the first sweep."""
        duals = _no_duals(problem, state.rank)
        # A block may wait for its dual, so one idle sweep does not show convergence.
        waits = any(coding.splits for coding in problem.codings)
        recent = [math.inf] * (_PATIENCE if waits else 1)
        memory = Memory(state, duals, [_FIRST_STEPS] * len(duals), recent)
        return Iterate(state, misfit, memory)

    def sweep(
        self, problem: Problem, penalty: Penalty, now: Iterate, outlines: bool = False
    ) -> Swept:
        """Plan a sweep, read its outcome, and keep it unless it overshot.

        A bold sweep that is undone shows nothing. But where only bold steps can leave a
        zero, they alone can show convergence.
        """
        if not problem.variables:
            return Swept(now._replace(progress=0.0))
        loss, before, memory = problem.loss, now.misfit, now.memory
        previous, duals, n_steps, recent, last_gain, streak, n_sweeps, caution = memory
        needs_bold, is_long = loss.has_bold_steps, n_sweeps >= _LONG
        pays = self.extrapolate & (last_gain > before.resolution)
        bold = (streak > 1) & (needs_bold | pays)
        # A fit that takes long is in a flat valley, where more momentum pays.
        momentum = (bold & self.extrapolate) * streak / (streak + 2 - 1.5 * is_long)
        slack = loss.negligible(before, now.price, 0.0)
        plan = Plan(n_steps, slack, momentum, 1.0 * bold, caution)
        outlines = problem.context.library == JAX or outlines  # one program serves all
        state, duals, groups, outline = sweep(
            problem, penalty, plan, outlines, previous, now.state, duals
        )
        (sums, prices, *outcomes), outline = read(groups, outline)
        misfit, price = loss.misfit(sums, state), sum(prices, 0.0)
        gain = before.loss - misfit.loss + (now.price - price)
        kept = logical_not(bold) | (gain > misfit.resolution)
        if problem.descends:
            # The blocks' own gains are accurate however small. One that was refused
            # has about that much still to gain.
            gain = select(bold, gain, sum([abs(outcome[0]) for outcome in outcomes]))
        else:
            kept &= gain >= -misfit.resolution
        n_steps = [*map(next_steps, n_steps, outcomes, itertools.repeat(slack))]
        carried = duals, n_steps

        def advanced() -> Iterate:
            # With much momentum, a sweep may cross the valley and gain nothing.
            gains = [
                *recent[1:],
                select(is_long, maximum(gain, last_gain), gain) * caution,
            ]
            counts = streak + 1, n_sweeps + 1, maximum(caution * _RELAX, 1.0)
            shows = bold | (not needs_bold)
            progress = select(shows, functools.reduce(maximum, gains), math.inf)
            after = Memory(now.state, *carried, gains, gain, *counts)
            return Iterate(state, misfit, after, price, progress)

        def undone() -> Iterate:
            counts = 0.0, n_sweeps + 1, caution * select(bold, 1.0, _BACKTRACK)
            shows = bold & needs_bold
            progress = select(shows, functools.reduce(maximum, recent), math.inf)
            after = Memory(previous, *carried, recent, last_gain, *counts)
            return Iterate(now.state, before, after, now.price, progress)

        return Swept(cond(kept, advanced, undone), kept, outline)


def thorough_sweeps(
    problem: Problem,
    penalty: Penalty,
    state: State,
    count: int,
    duals: list[Duals] | None = None,
    slack: float = 0.0,
) -> tuple[State, list[Duals]]:
    """Sweeps with many steps and no momentum. A solution is their fixed point."""
    plan = Plan([MOST_STEPS] * len(problem.variables), slack)
    duals = duals or _no_duals(problem, state.rank)
    for _ in range(count if problem.variables else 0):
        state, duals, *_ = sweep(problem, penalty, plan, False, state, state, duals)
    return state, duals


def _no_duals(problem: Problem, rank: int) -> list[Duals]:
    codings = [problem.codings[modes[0]] for modes in problem.variables]
    return [Duals.zero(coding, rank, problem.context) for coding in codings]
