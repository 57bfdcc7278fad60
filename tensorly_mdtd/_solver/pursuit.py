"""Sparsify codes along the directions that the observed cells cannot see.

An overcomplete dictionary, or a slice with no observed cell, leaves the fit flat in
some directions. Only the penalty acts there, and sweeps move at a speed proportional
to it, so on clean data they would stop far from the sparsest codes.
"""

from .._backend.arrays import Tensor
from .losses import Misfit
from .penalty import BlockPenalty, Penalty
from .problem import Problem
from .state import State
from .visibility import Visibility

_STEPS = 300


def sparser(problem: Problem, state: State, misfit: Misfit, penalty: Penalty) -> State:
    """Lower the penalty without changing any observed cell, or return ``state``."""
    for mode in problem.free_modes:
        thresholds = penalty.thresholds[mode]
        if thresholds is None or (visible := problem.visibility(mode)) is None:
            continue
        coding = problem.codings[mode]
        codes = coding.feasible(_pursuit(visible, state.codes[mode], thresholds))
        moved = state.with_block(mode, coding, codes * state.weights)
        before, after = penalty.value(state), penalty.value(moved)
        if not visible.exact or coding.cone:
            # Barely seen directions, and a return to the cone, do change the fit.
            after += problem.loss.measure(moved).loss - misfit.loss - misfit.resolution
        if after < 0.9999 * before:
            state = moved
    return state


def _pursuit(visible: Visibility, codes: Tensor, thresholds: Tensor) -> Tensor:
    """Chambolle-Pock steps on ``|thresholds * Z|_1``, with ``seen(Z - codes) = 0``."""
    penalty = BlockPenalty(thresholds / thresholds.mean())
    sparse, dual = codes, 0 * codes
    for _ in range(_STEPS):
        before, sparse = sparse, penalty.prox(sparse - dual, 0.3 / len(codes) ** 0.5)
        dual = dual + visible.seen(2 * sparse - before - codes)
    return codes + visible.unseen(sparse - codes)
