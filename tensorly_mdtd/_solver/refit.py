"""The atoms that the refit may use."""

from .._backend.arrays import Tensor, library_of, to_backend
from .ao_admm import AOADMM
from .losses import Misfit
from .penalty import Penalty
from .problem import Problem
from .settings import Settings
from .state import State

_TRIAL_SWEEPS = 2
_KEPT_RATE = 0.1
_TIED = 0.9999


def support_of(problem: Problem, settings: Settings, state: State) -> Penalty:
    """No penalty, but the zeros of the penalised modes and dead components stay."""
    alive = state.weights > 0
    supports = []
    for coding, code, value in zip(
        problem.codings, state.codes, settings.l1_reg, strict=True
    ):
        used = (code != 0) | (value == 0)
        if coding.cone is not None and coding.lifts:
            used = used | (coding.cone.lift != 0)
        whole = value == 0 and alive.all()
        supports.append(
            None if whole else to_backend(used & alive, problem.data.context)
        )
    return Penalty([None] * len(supports), supports=supports)


def _pruned_modes(problem: Problem, settings: Settings) -> list[int]:
    left = {m for m, value in enumerate(settings.l1_reg) if value is None}
    judged = left - set(settings.learned)
    return [mode for mode in problem.free_modes if settings.prune or mode in judged]


def unshrunk(
    problem: Problem, settings: Settings, state: State, misfit: Misfit
) -> State:
    """Roughly undo the penalty's shrinkage, if any mode's atoms are to be judged."""
    if not _pruned_modes(problem, settings):
        return state
    solver = AOADMM(problem, state, misfit, extrapolate=False)
    support = support_of(problem, settings, state)
    for _ in range(_TRIAL_SWEEPS):
        solver.sweep(support)
    return solver.state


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
        if thresholds is None or (counts and not coding.lifts):
            continue
        block = state.codes[mode] * state.weights
        kept = _significant(block, problem.loss.curvature(state, mode), thresholds)
        if coding.lifts:
            # Where a column's small atoms keep it non-negative, they are no noise.
            lifted = coding.feasible(kept, block, _KEPT_RATE if counts else 0)
            kept = library_of(kept).where((lifted == kept).all(0), kept, block)
        state = state.with_block(mode, coding, kept)
    return state


def _significant(block: Tensor, curvature: Tensor, thresholds: Tensor) -> Tensor:
    """Keep the entries with ``curvature |v| > threshold``, and each column's best."""
    evidence = abs(block) * curvature / thresholds
    best = library_of(evidence).amax(evidence, 0)
    # Repeated or mirrored atoms tie, and round-off must not choose between them.
    return block * ((evidence > 1) | (evidence >= _TIED * best))
