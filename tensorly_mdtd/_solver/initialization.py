"""The start that suits a problem's loss and constraints."""

import math
from dataclasses import replace

import numpy as np

from .._backend.algebra import cross_gram
from .._backend.arrays import ones, to_backend, zeros
from .ao_admm import AOADMM
from .coding import DAMPING
from .feasibility import made_feasible
from .penalty import Penalty
from .problem import Problem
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
        work = max(problem.data.described.n_non_zero, 1) * rank
        # Atoms leave fewer minima, and make a sweep dearer.
        most = 2 if any(coding.lifts for coding in problem.codings) else _MOST_RACERS
        count = min(max(_RACING_WORK // work, 1), most)
        return _race(
            problem, [_level_start(problem, rank, rng, 0.1) for _ in range(count)]
        )
    return _squared_start(problem, name, rank, rng)


def _squared_start(
    problem: Problem, name: str, rank: int, rng: np.random.RandomState
) -> State:
    if not problem.constrained:
        return STARTS[name](problem, rank, rng)
    if name == "random":
        return _level_start(problem, rank, rng, 1.0)
    state = made_feasible(problem, STARTS[name](problem.relaxed(), rank, rng))
    if name == "svd":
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
    for coding in problem.numpy_codings:
        length, n_atoms = coding.atoms.shape
        drawn = 1 - jitter * rng.random_sample(
            (length if coding.lifts else n_atoms, rank)
        )
        if coding.cone is not None and coding.lifts:
            drawn = coding.cone.raised(
                coding.atoms, coding.encode(drawn, DAMPING), 0.05
            )
        codes.append(to_backend(drawn, data.context))
    state = problem.state_from(ones((rank,), data.context), codes)
    norm = math.sqrt(float(cross_gram(state.model, state.model).sum()))
    scale = problem.loss.model_norm / (norm or 1)
    return state._replace(weights=state.weights * scale)


def _race(problem: Problem, states: list[State]) -> State:
    """Sweep a little from each start. Ties go to the earlier one."""
    if len(states) == 1:
        return states[0]
    best = None
    for state in states:
        solver = _swept(problem, state, _RACING_SWEEPS)
        if (
            best is None
            or solver.misfit.loss
            < (1 - 1e-4) * best.misfit.loss - 1e3 * best.misfit.resolution
        ):
            best = solver
    assert best is not None
    return best.state


def _swept(problem: Problem, state: State, count: int) -> AOADMM:
    solver = AOADMM(problem, state, problem.loss.measure(state), extrapolate=True)
    penalty = Penalty([None] * len(problem.codings))
    for _ in range(count):
        if solver.sweep(penalty) <= solver.misfit.resolution:
            break
    return solver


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
