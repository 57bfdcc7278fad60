"""Merge components that are the same in every mode.

Twins can share their weight in any proportion at the same objective, so round-off
would decide what the model looks like.
"""

import numpy as np

from .._backend.arrays import to_backend, to_numpy
from .feasibility import made_feasible
from .losses import Misfit
from .penalty import Penalty
from .problem import Problem
from .state import State

# Only a screen: the objective decides.
_ALIKE = 0.999


def without_duplicates(
    problem: Problem, state: State, misfit: Misfit, penalty: Penalty
) -> tuple[State, Misfit]:
    """Give each twin's weight to the other, wherever the objective does not rise."""
    if len(problem.free_modes) < len(state.factors):
        return state, misfit  # fixed factors say which components there are
    for kept, dropped in _alike_pairs(state):
        if (merged := _merged(problem, state, kept, dropped)) is None:
            continue
        after = problem.loss.measure(merged)
        objective = misfit.loss + problem.price(penalty, state)
        slack = max(
            misfit.resolution,
            problem.loss.negligible(misfit, objective - misfit.loss, 0),
        )
        if after.loss + problem.price(penalty, merged) <= objective + slack:
            state, misfit = merged, after
    return state, misfit


def _alike_pairs(state: State) -> list[tuple[int, int]]:
    """Pair each component with the first before it that is parallel in every mode."""
    alive = to_numpy(state.weights) > 0
    alike = np.triu(np.outer(alive, alive), 1)
    for factor in state.factors:
        if not alike.any():
            return []
        columns = to_numpy(factor).astype(float)
        gram = columns.T @ columns
        alike &= gram**2 > _ALIKE**2 * np.outer(np.diag(gram), np.diag(gram))
    return [(int(alike[:, j].argmax()), int(j)) for j in np.flatnonzero(alike.any(0))]


def _merged(problem: Problem, state: State, kept: int, dropped: int) -> State | None:
    """Average two components by their sizes, which is exact to first order."""
    pair, weights = [kept, dropped], to_numpy(state.weights).astype(float)
    # These turn both columns of a mode into unit vectors that point the same way.
    scales = []
    for factor in state.factors:
        columns = to_numpy(factor)[:, pair].astype(float)
        scales.append(
            np.copysign(np.linalg.norm(columns, axis=0), columns[:, 0] @ columns)
        )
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
    return made_feasible(problem, problem.state_from(merged, codes))
