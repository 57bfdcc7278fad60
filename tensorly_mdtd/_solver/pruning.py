"""Steps between sweeps that make a model smaller.

Basis pursuit finds sparser codes for the same fit, duplicate components are merged, and
a support is chosen for the debiasing refit.
"""

import numpy as np

from .._backend.algebra import zero_outside
from .._backend.arrays import Tensor, cast, namespace, to_backend, to_numpy
from .._backend.tracing import jit, repeat, select
from .ao_admm import Iterate, plain_sweeps
from .coding import NullSpace
from .data_term import Misfit
from .initialization import make_feasible
from .problem import Problem
from .regularization import BlockPenalty, Penalty
from .state import Settings, State

_PURSUIT_STEPS = 300
# The cosine above which columns may be duplicates. The objective decides.
_PARALLEL = 0.999
# Unpenalised sweeps that roughly undo the shrinkage, before atoms are tested.
_TRIAL_SWEEPS = 2
# Dropping atoms must leave this share of every rate.
_MIN_RATE = 0.1


def pursuit_modes(problem: Problem, penalty: Penalty) -> list[int]:
    """The variables that have an l1 penalty and a null space."""
    penalised = (mode for mode in problem.variables if mode in penalty.thresholds)
    return [mode for mode in penalised if problem.null_space(mode)]


def basis_pursuit(
    problem: Problem, penalty: Penalty, now: Iterate
) -> tuple[State, bool]:
    """Lower the penalty without changing any observed cell, and say if that worked.

    An overcomplete dictionary, or a slice with no observed cell, leaves the loss flat
    in some directions. Only the penalty acts there, and sweeps move at a speed
    proportional to it, so on clean data they would stop far from the sparsest codes.
    """
    state, misfit, has_moved = now.state, now.misfit, False
    for mode in pursuit_modes(problem, penalty):
        space = problem.null_space(mode)
        assert space is not None
        moved = _chambolle_pock(problem, space, mode, penalty.thresholds[mode], state)
        before, after = (problem.regularization(penalty, s) for s in (state, moved))
        if not space.exact or problem.codings[mode].constraint:
            # Barely seen directions, and a return to feasibility, do change the fit.
            after += problem.loss.measure(moved).loss - misfit.loss - misfit.resolution
        is_lower = after < 0.9999 * before
        state, has_moved = select(is_lower, moved, state), has_moved | is_lower
    return state, has_moved


@jit
def _chambolle_pock(
    problem: Problem, space: NullSpace, mode: int, thresholds: Tensor, state: State
) -> State:
    """Minimise ``|thresholds * Z|_1``, with ``Z - codes`` in the null space."""
    codes = state.codes[mode]
    penalty = BlockPenalty(thresholds / namespace(codes).mean(thresholds))
    prox = penalty.proximal(0.3 / codes.shape[0] ** 0.5)

    def step(point: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        before, dual = point
        sparse = prox(before - dual)
        return sparse, dual + space.seen(2 * sparse - before - codes)

    sparse = repeat(step, (codes, 0 * codes), _PURSUIT_STEPS)[0]
    sparse = problem.codings[mode].restore(codes + space.unseen(sparse - codes))
    return problem.with_block(state, mode, sparse * state.weights)


def merge_duplicates(
    problem: Problem, penalty: Penalty, now: Iterate
) -> tuple[State, Misfit]:
    """Merge components that are parallel in every mode, unless the objective rises.

    They can share their weight in any proportion, so round-off would decide the model.
    """
    state, misfit = now.state, now.misfit
    if len(problem.free_modes) < len(state.factors):
        return state, misfit  # fixed factors say which components there are
    for kept, dropped in _parallel_pairs(state):
        if (merged := _merge(problem, state, kept, dropped)) is None:
            continue
        after = problem.loss.measure(merged)
        old, new = (problem.regularization(penalty, s) for s in (state, merged))
        slack = max(misfit.resolution, problem.loss.tolerance(misfit, old, 0))
        if after.loss + new <= misfit.loss + old + slack:
            state, misfit = merged, after
    return state, misfit


def _parallel_pairs(state: State) -> list[tuple[int, int]]:
    """Pair each component with the first before it that is parallel in every mode."""
    alive = to_numpy(state.weights) > 0
    alike = np.triu(np.outer(alive, alive), 1)
    for factor in state.factors:
        if not alike.any():
            return []
        columns = to_numpy(factor).astype(float)
        gram = columns.T @ columns
        alike &= gram**2 > _PARALLEL**2 * np.outer(np.diag(gram), np.diag(gram))
    return [(int(alike[:, j].argmax()), int(j)) for j in np.flatnonzero(alike.any(0))]


def _merge(problem: Problem, state: State, kept: int, dropped: int) -> State | None:
    """Average two components by their sizes, which is exact to first order."""
    pair, weights = [kept, dropped], to_numpy(state.weights).astype(float)
    columns = [to_numpy(factor)[:, pair].astype(float) for factor in state.factors]
    # These turn both columns of a mode into unit vectors that point the same way.
    scales = [np.copysign(np.linalg.norm(c, axis=0), c[:, 0] @ c) for c in columns]
    sizes = weights[pair] * np.prod(scales, axis=0)
    if not weights[kept] or abs(total := sizes.sum()) < 1e-3 * np.abs(sizes).sum():
        return None
    if problem.constrained and sizes.min() < 0:
        return None  # a difference of two columns may be negative
    # Matrices that mix the columns let a gradient pass.
    mixtures = [np.eye(state.rank) for _ in range(len(scales) + 1)]
    for mixture, scale in zip(mixtures, scales, strict=False):
        mixture[pair, kept] = sizes / total / scale
    mixtures[0][:, kept] *= np.sign(total)
    mixtures[-1][pair, kept] = np.sign(total) * np.prod(scales, axis=0)
    mixtures[-1][dropped, dropped] = 0
    pairs = zip([*state.codes, state.weights], mixtures, strict=True)
    *codes, merged = (part @ to_backend(m, problem.context) for part, m in pairs)
    return make_feasible(problem, problem.state_from(merged, codes))


def fix_support(problem: Problem, settings: Settings, state: State) -> Penalty:
    """No penalty, but the zeros of the penalised modes and dead components stay."""
    is_sparse = [bool(value != 0) for value in settings.l1_reg]
    return Penalty(supports=dict(enumerate(_supports(problem, is_sparse, state))))


@jit
def _supports(problem: Problem, is_sparse: list[bool], state: State) -> list[Tensor]:
    supports = []
    for mode, coding in enumerate(problem.codings):
        codes, used = state.codes[mode], (state.weights > 0)[None, :]
        if is_sparse[mode]:
            lift = coding.constraint and coding.constraint.lift
            used = used & ((codes != 0) if lift is None else (codes != 0) | (lift != 0))
        supports.append(cast(used, problem.context))
    return supports


def drop_spurious_atoms(
    problem: Problem, settings: Settings, state: State, penalty: Penalty
) -> State:
    """Drop the atoms whose debiased coefficients fall below their threshold.

    Where components are correlated, the lasso takes in spurious atoms to make up for
    its own shrinkage. This is done on request, and under the universal threshold.
    """
    is_universal = [v is None and not settings.learned for v in settings.l1_reg]
    if modes := [m for m in problem.variables if settings.prune or is_universal[m]]:
        support = fix_support(problem, settings, state)
        state = plain_sweeps(problem, support, state, _TRIAL_SWEEPS)[0]
    xp, has_rates = problem.context.xp, problem.loss.models_rates
    for mode in modes:
        coding, block = problem.codings[mode], state.codes[mode] * state.weights
        # A bump may be the only cause of some counts, however small its code is.
        if mode not in penalty.thresholds or (has_rates and not coding.splits):
            continue
        curvature = problem.loss.curvature(state, mode)
        kept = hard_threshold(block, curvature, penalty.thresholds[mode])
        if coding.splits:
            # Where a column's small atoms keep it non-negative, they are no noise.
            lifted = coding.restore(kept, block, _MIN_RATE * has_rates)
            kept = xp.where(xp.all(lifted == kept, axis=0), kept, block)
        state = problem.with_block(state, mode, kept)
    return state


def hard_threshold(block: Tensor, curvature: Tensor, thresholds: Tensor) -> Tensor:
    """Keep the entries with ``curvature |v| > threshold``, and each column's best."""
    scores = abs(block) * curvature / thresholds
    best = namespace(scores).max(scores, axis=0)
    # Repeated or mirrored atoms tie, and round-off must not choose between them.
    return zero_outside(block, (scores > 1) | (scores >= 0.9999 * best))
