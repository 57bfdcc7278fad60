"""The atoms that the refit may use."""

import math

import tensorly as tl

from .._base.backend import Tensor, column_norms, compiled, to_backend
from .ao_admm import AOADMM
from .loss import Misfit
from .penalty import Penalty
from .problem import Problem
from .settings import Settings
from .state import State

_TRIAL_SWEEPS = 2


def support_of(problem: Problem, settings: Settings, state: State) -> Penalty:
    """No penalty, but the zeros of the penalised modes and dead components stay."""
    alive = state.weights > 0
    supports = [
        None
        if value == 0 and alive.all()
        else to_backend(((code != 0) | (value == 0)) & alive, problem.data.context)
        for code, value in zip(state.codes, settings.l1_reg, strict=True)
    ]
    return Penalty([None] * len(supports), supports=supports)


def without_noise_atoms(
    problem: Problem,
    settings: Settings,
    state: State,
    misfit: Misfit,
    penalty: Penalty,
) -> State:
    """Drop the atoms whose unshrunk coefficients fall below their threshold.

    Where components are correlated, the lasso takes in spurious atoms to make up
    for its own shrinkage. Without the shrinkage, they fall below the threshold.
    """
    modes = [
        mode
        for mode in problem.free_modes
        if settings.prune or settings.l1_reg[mode] is None
    ]
    if not modes:
        return state
    solver = AOADMM(problem, state, misfit, extrapolate=False)
    support = support_of(problem, settings, state)
    for _ in range(_TRIAL_SWEEPS):
        solver.sweep(support)
    state = solver.state
    for mode in modes:
        if (thresholds := penalty.thresholds[mode]) is not None:
            others = [f for other, f in enumerate(state.factors) if other != mode]
            curvature = (
                problem.data.observed_share * math.prod(map(column_norms, others)) ** 2
            )
            block = _significant(
                state.codes[mode] * state.weights, curvature, thresholds
            )
            state = state.with_block(mode, problem.codings[mode], block)
    return state


@compiled()
def _significant(block: Tensor, curvature: Tensor, thresholds: Tensor) -> Tensor:
    evidence = abs(block) * curvature / thresholds
    return block * ((evidence > 1) | (evidence == tl.max(evidence, axis=0)))
