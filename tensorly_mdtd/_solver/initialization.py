"""The start that suits a problem's loss and constraints."""

import math
from dataclasses import replace

import numpy as np

from .._backend.algebra import cross_gram, non_zero, total
from .._backend.arrays import ones, to_backend, zeros
from .._backend.tracing import choose, compiled, is_traced, repeat
from .ao_admm import AOADMM
from .coding import DAMPING
from .feasibility import made_feasible
from .penalty import Penalty
from .problem import Iterate, Problem
from .sketch import auto_start, random_start, svd_start
from .state import State

STARTS = {"auto": auto_start, "svd": svd_start, "random": random_start}

_RACING_SWEEPS = 20
_MOST_RACERS = 6
# The racing starts together may visit about this many cells and components a sweep.
_RACING_WORK = 2**24


def initial_state(
    problem: Problem, name: str, rank: int, rng: np.random.RandomState
) -> State:
    """Build the start that ``init`` names."""
    if problem.loss.outlier_threshold is not None:
        return _robust_start(problem, name, rank, rng)
    if problem.loss.models_rates and name == "auto":
        # Counts have many local minima, and squared error is a poor guide to them.
        n_counts = problem.data.described.n_non_zero
        work = (problem.data.size if is_traced(n_counts) else max(n_counts, 1)) * rank
        # Atoms leave fewer minima, and make a sweep dearer.
        most = 2 if any(coding.splits for coding in problem.codings) else _MOST_RACERS
        count = min(max(_RACING_WORK // work, 1), most)
        return _race(
            problem, [_level_start(problem, rank, rng, 0.1) for _ in range(count)]
        )
    return _squared_start(problem, name, rank, rng)


def _squared_start(
    problem: Problem, name: str, rank: int, rng: np.random.RandomState
) -> State:
    if name == "random" and problem.constrained:
        return _level_start(problem, rank, rng, 1.0)
    state = made_feasible(problem, STARTS[name](problem.relaxed(), rank, rng))
    state = problem.loss.rescaled(state)
    if name == "svd" or not problem.constrained:
        return state
    # Algebra is exact if the constraints are slack, but can be far off if they bind.
    return _race(problem, [state, _level_start(problem, rank, rng, 1.0)])


def _level_start(
    problem: Problem, rank: int, rng: np.random.RandomState, jitter: float
) -> State:
    """Positive factors of the data's size, which vary by the share ``jitter``.

    From nearly equal components, the strongest patterns split off first.
    """
    data, codes = problem.data, []
    for coding in problem.host.codings:
        length, n_atoms = coding.atoms.shape
        drawn = 1 - jitter * rng.random_sample(
            (length if coding.splits else n_atoms, rank)
        )
        if coding.restriction is not None and coding.splits:
            drawn = coding.encode(drawn, DAMPING)
            drawn = coding.restriction.raised(coding.atoms, drawn, 0.05)
        codes.append(to_backend(drawn, data.context))
    state = problem.state_from(ones((rank,), data.context), codes)
    state = _with_norm(problem, problem.loss.model_norm, made_feasible(problem, state))
    return problem.loss.rescaled(state)


@compiled
def _with_norm(problem: Problem, norm: float, state: State) -> State:
    scale = norm / non_zero(total(cross_gram(state.model, state.model))) ** 0.5
    return state._replace(weights=state.weights * scale)


def _race(problem: Problem, states: list[State]) -> State:
    """Sweep a little from each start. Ties go to the earlier one."""
    if len(states) == 1:
        return states[0]
    best, *others = (_swept(problem, state, _RACING_SWEEPS) for state in states)
    for other in others:
        lead = 1e-4 * abs(best.misfit.loss) + 1e3 * best.misfit.resolution
        best = choose(other.misfit.loss < best.misfit.loss - lead, other, best)
    return best.state


def _swept(problem: Problem, state: State, count: int) -> Iterate:
    solver, penalty = AOADMM(), Penalty([None] * len(problem.codings))
    first = solver.begin(problem, state, problem.loss.measure(state))
    return repeat(
        lambda now: solver.sweep(problem, penalty, now).iterate,
        first._replace(price=problem.price(penalty, state)),
        count,
        until=lambda now: now.progress <= now.misfit.resolution,
    )


def _robust_start(
    problem: Problem, name: str, rank: int, rng: np.random.RandomState
) -> State:
    """Start on data that ever larger models have cleaned of outliers.

    A component that is fitted to an outlier would never let go of it.
    """
    context = problem.data.context
    nothing = [zeros((n_atoms, 1), context) for n_atoms in problem.n_atoms]
    state = problem.state_from(zeros((1,), context), nothing)
    # The last rank comes twice, so that a model of that rank has cleaned the data.
    for size in [*sorted({1, math.ceil(rank / 2), rank}), rank]:
        loss = problem.begun(state)[0].loss
        cleaned = replace(problem, loss=loss.bound(state))
        state = _squared_start(cleaned, name if size == rank else "auto", size, rng)
        state = _swept(replace(problem, loss=loss), state, 3).state
    return state
