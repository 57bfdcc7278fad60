"""The atoms that the refit may use."""

from .._backend.algebra import zeroed
from .._backend.arrays import Tensor, cast, namespace
from .._backend.tracing import compiled
from .ao_admm import thorough_sweeps
from .penalty import Penalty
from .problem import Problem
from .settings import Settings
from .state import State

_TRIAL_SWEEPS = 2
_KEPT_RATE = 0.1
_TIED = 0.9999


def support_of(problem: Problem, settings: Settings, state: State) -> Penalty:
    """No penalty, but the zeros of the penalised modes and dead components stay."""
    coded = tuple(value != 0 for value in settings.l1_reg)
    return Penalty([None] * len(coded), supports=_supports(problem, coded, state))


@compiled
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
    return zeroed(block, (evidence > 1) | (evidence >= _TIED * best))
