"""Sparsify codes along the directions that the observed cells cannot see.

An overcomplete dictionary, or a slice with no observed cell, leaves the fit flat in
some directions. Only the penalty acts there, and sweeps move at a speed proportional
to it, so on clean data they would stop far from the sparsest codes.
"""

from .._backend.arrays import Tensor, namespace
from .._backend.tracing import choose, compiled, repeat
from .losses import Misfit
from .penalty import BlockPenalty, Penalty
from .problem import Problem
from .state import State
from .visibility import Visibility

_STEPS = 300


def can_pursue(problem: Problem, penalty: Penalty) -> list[int]:
    """The penalised variables that have such directions."""
    modes = (mode for mode, *_ in problem.variables)
    return [
        m for m in modes if penalty.thresholds[m] is not None and problem.visibility(m)
    ]


def sparser(
    problem: Problem, state: State, misfit: Misfit, penalty: Penalty
) -> tuple[State, bool]:
    """Lower the penalty without changing any observed cell, and say if that worked."""
    has_moved = False
    for mode in can_pursue(problem, penalty):
        visible = problem.visibility(mode)
        assert visible is not None
        moved = _pursued(problem, visible, mode, penalty.thresholds[mode], state)
        before, after = problem.price(penalty, state), problem.price(penalty, moved)
        if not visible.exact or problem.codings[mode].restriction:
            # Barely seen directions, and a return to feasibility, do change the fit.
            after += problem.loss.measure(moved).loss - misfit.loss - misfit.resolution
        gains = after < 0.9999 * before
        state, has_moved = choose(gains, moved, state), has_moved | gains
    return state, has_moved


@compiled
def _pursued(
    problem: Problem, visible: Visibility, mode: int, thresholds: Tensor, state: State
) -> State:
    """Chambolle-Pock steps on ``|thresholds * Z|_1``, with ``seen(Z - codes) = 0``."""
    codes = state.codes[mode]
    penalty = BlockPenalty(thresholds / namespace(codes).mean(thresholds))
    prox = penalty.proximal(0.3 / codes.shape[0] ** 0.5)

    def step(point: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        before, dual = point
        sparse = prox(before - dual)
        return sparse, dual + visible.seen(2 * sparse - before - codes)

    sparse = repeat(step, (codes, 0 * codes), _STEPS)[0]
    sparse = problem.codings[mode].feasible(codes + visible.unseen(sparse - codes))
    return problem.with_block(state, mode, sparse * state.weights)
