"""The support on which codes are refitted without their penalty.

An overcomplete dictionary, or a slice with no observed cell, leaves the fit flat in
some directions. Only the penalty acts there, and sweeps move at a speed proportional
to it, so on clean data they would stop far from the sparsest codes.
"""

from .._backend.algebra import zero_outside
from .._backend.arrays import Tensor, cast, namespace
from .._backend.tracing import jit, repeat, select
from .ao_admm import thorough_sweeps
from .coding import Visibility
from .data_term import Misfit
from .problem import Problem
from .regularization import BlockPenalty, Penalty
from .state import Settings, State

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
        state, has_moved = select(gains, moved, state), has_moved | gains
    return state, has_moved


@jit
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


_TRIAL_SWEEPS = 2
_KEPT_RATE = 0.1
_TIED = 0.9999


def support_of(problem: Problem, settings: Settings, state: State) -> Penalty:
    """No penalty, but the zeros of the penalised modes and dead components stay."""
    coded = tuple(value != 0 for value in settings.l1_reg)
    return Penalty([None] * len(coded), supports=_supports(problem, coded, state))


@jit
def _supports(problem: Problem, coded: tuple[bool, ...], state: State) -> list[Tensor]:
    supports = []
    for coding, codes, has_zeros in zip(
        problem.codings, state.codes, coded, strict=True
    ):
        used = (state.weights > 0)[None, :]
        if has_zeros:
            lift = coding.restriction and coding.restriction.lift
            used = used & ((codes != 0) if lift is None else (codes != 0) | (lift != 0))
        supports.append(cast(used, problem.context))
    return supports


def _pruned_modes(problem: Problem, settings: Settings) -> list[int]:
    left = {m for m, value in enumerate(settings.l1_reg) if value is None}
    judged = left - set(settings.learned)
    return [mode for mode, *_ in problem.variables if settings.prune or mode in judged]


def unshrunk(problem: Problem, settings: Settings, state: State) -> State:
    """Roughly undo the penalty's shrinkage, if any mode's atoms are to be judged."""
    if not _pruned_modes(problem, settings):
        return state
    support = support_of(problem, settings, state)
    return thorough_sweeps(problem, support, state, _TRIAL_SWEEPS)[0]


def without_noise_atoms(
    problem: Problem, settings: Settings, state: State, penalty: Penalty
) -> State:
    """Drop the atoms whose ``unshrunk`` coefficients fall below their threshold.

    Where components are correlated, the lasso takes in spurious atoms to make up
    for its own shrinkage. Without the shrinkage, they fall below the threshold.
    """
    for mode in _pruned_modes(problem, settings):
        coding, thresholds = problem.codings[mode], penalty.thresholds[mode]
        counts = problem.loss.models_rates
        # A bump may be the only cause of some counts, however small its code is.
        if thresholds is None or (counts and not coding.splits):
            continue
        block = state.codes[mode] * state.weights
        kept = _significant(block, problem.loss.curvature(state, mode), thresholds)
        if coding.splits:
            # Where a column's small atoms keep it non-negative, they are no noise.
            lifted = coding.feasible(kept, block, _KEPT_RATE if counts else 0)
            xp = namespace(kept)
            kept = xp.where(xp.all(lifted == kept, axis=0), kept, block)
        state = problem.with_block(state, mode, kept)
    return state


def _significant(block: Tensor, curvature: Tensor, thresholds: Tensor) -> Tensor:
    """Keep the entries with ``curvature |v| > threshold``, and each column's best."""
    evidence = abs(block) * curvature / thresholds
    best = namespace(evidence).max(evidence, axis=0)
    # Repeated or mirrored atoms tie, and round-off must not choose between them.
    return zero_outside(block, (evidence > 1) | (evidence >= _TIED * best))
