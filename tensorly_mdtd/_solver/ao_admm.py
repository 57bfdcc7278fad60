"""The default solver: alternating optimisation with ADMM in each block, and momentum.

``sweep`` is the pure function that updates every mode. ``AOADMM.step`` plans one, reads
its outcome with a single wait for the device, and keeps it or undoes it.
"""

import math
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple, cast

from .._backend import algebra
from .._backend.arrays import JAX, Tensor, epsilon, namespace
from .._backend.batching import is_in_batch, share
from .._backend.tracing import cond, jit, maximum, may_be_true, read, select
from .admm import MAX_STEPS, Duals, next_steps, solve_block
from .batch import batch_key, sweep_together
from .data_term import Misfit, Surrogates
from .problem import Problem
from .regularization import Penalty
from .ridge import Damper, summarise
from .state import Plan, PoissonBound, Quadratic, State, Surrogate

# Momentum leaves this share of a non-negative entry, as zeros are slow to come back.
_KEPT_SHARE = 0.2
# A fit that takes this many sweeps is in a swamp, where more momentum pays.
_SWAMP = 35
# A block may wait for its dual, so it takes this many idle sweeps to show convergence.
_PATIENCE = 5
_FIRST_STEPS = 16.0
# What multiplies the curvature after a step that was too long, and after another.
_BACKTRACK, _RELAX = 3.0, 0.8


class Iterate(NamedTuple):
    """A state, its objective, and what else a solver carries from sweep to sweep."""

    state: State
    misfit: Misfit
    memory: Any
    regularization: float = 0.0  # which is to be updated if the penalty changes
    progress: float = math.inf  # how much of the objective is still being gained
    damper: Damper = Damper()

    @property
    def objective(self) -> float:
        """The loss plus the regularization."""
        return self.misfit.loss + self.regularization


@jit
def sweep(
    problem: Problem,
    penalty: Penalty,
    plan: Plan,
    summarises: bool,
    previous: State,
    state: State,
    duals: list[Duals],
) -> tuple[State, list[Duals], list[list[Tensor]], Tensor | None]:
    """Update every free variable once. This is a pure function, and reads no value.

    Besides the state and the duals, return groups of scalars: the loss's sums, the
    regularization if there is any, and each block's outcome. Last is any summary.
    """
    if may_be_true(plan.momentum != 0):
        state = _extrapolate(problem, state, previous, plan.momentum)
    surrogates = problem.loss.surrogates(state, plan.nonmonotone)
    first, codings = problem.free_modes[0], problem.codings
    # The first variable's costs are not needed before it has been updated.
    costs = {m: penalty.costs(m, state, c) for m, c in enumerate(codings) if m != first}
    next_duals, outcomes = [], []
    for mode, dual, n_steps in zip(problem.variables, duals, plan.n_steps, strict=True):
        coding, costs[mode] = codings[mode], None
        loss = _block_loss(problem, surrogates, state, mode, plan.backtracking)
        block, dual, outcome = solve_block(
            coding,
            _add_ridge(problem, loss, state, mode, penalty.ridge),
            penalty.block(mode, state, costs.values(), coding),
            state.codes[mode] * state.weights,
            dual,
            n_steps,
            plan.slack,
        )
        state = problem.with_block(state, mode, block)
        for each in problem.variables[mode]:
            costs[each] = penalty.costs(each, state, coding)
        next_duals.append(dual)
        outcomes.append(outcome)
    sums = problem.loss.sums(state, (mode, loss) if problem.majorizes else None)
    value = penalty.value(state, costs.values(), problem.loss.ridge_degree)
    scalars = [sums, [] if value is None else [value], *outcomes]
    return state, next_duals, scalars, summarise(problem, state) if summarises else None


_sweeps = partial(sweep_together, sweep)


def _extrapolate(problem: Problem, now: State, before: State, momentum: float) -> State:
    """Nesterov's point, ``x + momentum (x - x_before)``."""
    state = now
    for mode in problem.variables:
        codes = now.codes[mode]
        ahead = codes + momentum * (codes - before.codes[mode])
        ahead = problem.codings[mode].restore(ahead, codes, _KEPT_SHARE)
        state = problem.with_block(state, mode, ahead)
    weights = now.weights + momentum * (now.weights - before.weights)
    lowest = _KEPT_SHARE * now.weights if problem.constrained else 0.0
    return State(namespace(weights).clip(weights, lowest), state.codes, state.factors)


def _block_loss(
    problem: Problem, surrogates: Surrogates, state: State, mode: int, scale: float
) -> Surrogate:
    """The loss's surrogate in one variable, with ``scale`` times any mere curvature.

    A variable's modes all move at once, so each takes its share of their mean step.
    """
    loss, modes = surrogates(state, mode), problem.variables[mode]
    if problem.majorizes:
        return loss
    if others := [surrogates(state, other) for other in modes[1:]]:
        if (signs := problem.signs(state, modes[-1])) is not None:
            rhs, gram = cast(Quadratic, others[-1])
            others[-1] = Quadratic(rhs * signs, gram * (signs[:, None] * signs))
        means = (sum(parts) / len(modes) for parts in zip(loss, *others, strict=True))
        loss = type(loss)(*means)
    if isinstance(loss, PoissonBound):
        return loss
    factor, scale = state.factors[mode] * state.weights, scale * len(modes)
    # This keeps the gradient at the current factor.
    shift = (scale - 1) * algebra.apply_gram(loss.gram, factor)
    return Quadratic(loss.rhs + shift, scale * loss.gram)


def _add_ridge(
    problem: Problem, loss: Surrogate, state: State, mode: int, ridge: float
) -> Surrogate:
    """Add the damping, and where gaps are left out exactly, a proximal term.

    A component that has left the observed cells is still seen there through round-off,
    and would grow without bound to fit that. The proximal term charges a little for a
    move in any cell. It is zero at the current factor, so it changes no solution.
    """
    has_row_grams = isinstance(loss, Quadratic) and loss.gram.ndim == 3
    if not (has_row_grams or may_be_true(ridge != 0)):
        return loss
    if isinstance(loss, PoissonBound):
        others = state.factors[:mode] + state.factors[mode + 1 :]
        sums = algebra.product([*map(algebra.column_sums, others)])
        return loss._replace(exposure=loss.exposure + ridge * sums)
    (rhs, gram), energies = loss, 1.0
    if not problem.has_unit_factors:
        energies = algebra.component_energies(state.factors, skip=mode)
    if has_row_grams:
        proximal = epsilon(problem.context) * problem.data.observed_share
        rhs = rhs + state.factors[mode] * (proximal * energies * state.weights)
        ridge = ridge + proximal
    return Quadratic(rhs, gram + algebra.identity_like(gram) * (ridge * energies))


class Memory(NamedTuple):
    """What one sweep hands to the next."""

    previous: State
    duals: list[Duals]
    n_steps: list[float]
    recent: list[float]  # the latest decreases of the objective
    decrease: float = math.inf  # the very last
    streak: float = 0.0  # sweeps since the momentum was restarted
    n_sweeps: float = 0.0
    backtracking: float = 1.0


@dataclass(frozen=True)
class AOADMM:
    """Sweeps that never raise the objective."""

    extrapolate: bool = True

    def init(self, problem: Problem, state: State) -> Memory:
        """The memory before the first sweep."""
        duals = _zero_duals(problem, state.rank)
        waits = any(coding.splits for coding in problem.codings)
        recent = [math.inf] * (_PATIENCE if waits else 1)
        return Memory(state, duals, [_FIRST_STEPS] * len(duals), recent)

    def step(
        self, problem: Problem, penalty: Penalty, now: Iterate, damps: bool = False
    ) -> Iterate:
        """Take one sweep, unless it overshoots. If it ``damps``, look for divergence.

        A nonmonotone sweep that is undone shows nothing. But for rates, only those can
        leave a zero, and so they alone can show convergence.
        """
        if not problem.variables:
            return now._replace(progress=0.0)
        loss, (current, before, memory, old_value, _, damper) = problem.loss, now
        previous, duals, n_steps, recent, last, streak, n_sweeps, scale = memory
        in_swamp, pays = n_sweeps >= _SWAMP, last > before.resolution
        nonmonotone = (streak > 1) & (loss.models_rates | (self.extrapolate & pays))
        momentum = (nonmonotone & self.extrapolate) * streak
        momentum /= streak + 2 - 1.5 * in_swamp
        slack = loss.tolerance(before, old_value, 0.0)
        plan = Plan(n_steps, slack, momentum, 1.0 * nonmonotone, scale)
        if may_be_true(is_due := damps):
            damper = Damper(damper.n_sweeps + damps, *damper[1:])
            is_due = damps & (damper.n_sweeps >= damper.next_check)
        summarises = problem.context.library == JAX or is_due  # one program serves all

        call = problem, penalty, plan, summarises, previous, current, duals
        key = is_in_batch() and batch_key(problem, penalty, plan, current)
        state, duals, scalars, summary = (
            share(_sweeps, key, call) if key else sweep(*call)
        )
        (sums, values, *outcomes), summary = read(scalars, summary)

        misfit, value = loss.misfit(sums, state), sum(values, 0.0)
        decrease = before.loss - misfit.loss + (old_value - value)
        is_kept = select(nonmonotone, decrease > misfit.resolution, True)
        if problem.majorizes:
            # The blocks' own decreases are accurate however small. One that was refused
            # has about that much still to gain.
            of_blocks = sum([abs(outcome[0]) for outcome in outcomes])
            decrease = select(nonmonotone, decrease, of_blocks)
        else:
            is_kept &= decrease >= -misfit.resolution
        n_steps = [*map(next_steps, n_steps, outcomes, [slack] * len(outcomes))]

        def accept() -> Iterate:
            # With much momentum, a sweep may cross the valley and gain nothing.
            latest = select(in_swamp, maximum(decrease, last), decrease) * scale
            window = [*recent[1:], latest]
            shows = nonmonotone | (not loss.models_rates)
            progress = select(shows, reduce(maximum, window), math.inf)
            counts = streak + 1, n_sweeps + 1, maximum(scale * _RELAX, 1.0)
            memory = Memory(current, duals, n_steps, window, decrease, *counts)
            return Iterate(state, misfit, memory, value, progress, damper)

        def undo() -> Iterate:
            shows = nonmonotone & loss.models_rates
            progress = select(shows, reduce(maximum, recent), math.inf)
            counts = 0.0, n_sweeps + 1, scale * select(nonmonotone, 1.0, _BACKTRACK)
            memory = Memory(previous, duals, n_steps, recent, last, *counts)
            return Iterate(current, before, memory, old_value, progress, damper)

        now = cond(is_kept, accept, undo)
        if not may_be_true(is_due):
            return now
        update = partial(damper.update, problem, summary, misfit, now.objective)
        return now._replace(damper=cond(is_due & is_kept, update, lambda: damper))


def plain_sweeps(
    problem: Problem,
    penalty: Penalty,
    state: State,
    count: int,
    duals: list[Duals] | None = None,
    slack: float = 0.0,
) -> tuple[State, list[Duals]]:
    """Sweeps with many ADMM steps and no momentum. A solution is their fixed point."""
    plan = Plan([MAX_STEPS] * len(problem.variables), slack)
    duals = duals or _zero_duals(problem, state.rank)
    for _ in range(count if problem.variables else 0):
        state, duals, *_ = sweep(problem, penalty, plan, False, state, state, duals)
    return state, duals


def _zero_duals(problem: Problem, rank: int) -> list[Duals]:
    codings = (problem.codings[mode] for mode in problem.variables)
    return [Duals.zero(coding, rank, problem.context) for coding in codings]
