"""Raise a model's rank, by adding components that are fitted to its residual."""

import numpy as np

from .._backend.algebra import cross_gram, model_mttkrp
from .._backend.arrays import to_backend, to_numpy
from .coding import DAMPING
from .problem import Problem
from .state import State

_SWEEPS = 3
_RIDGE = 0.1


def grown(
    problem: Problem, state: State | None, rank: int, rng: np.random.RandomState
) -> State:
    """Return ``state`` at ``rank``, with its dead components replaced too."""
    context = problem.data.context
    alive = (
        np.empty(0, int) if state is None else np.flatnonzero(to_numpy(state.weights))
    )
    if state is not None and len(alive) == rank:
        return state
    weights, codes = _residual_components(problem, state, rank - len(alive), rng)
    if state is not None:
        weights = np.append(to_numpy(state.weights)[alive], weights)
        codes = [
            np.hstack([to_numpy(old)[:, alive], new])
            for old, new in zip(state.codes, codes, strict=True)
        ]
    converted = [to_backend(code, context) for code in codes]
    return problem.state_from(to_backend(weights, context), converted)


def _residual_components(
    problem: Problem, state: State | None, count: int, rng: np.random.RandomState
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Run a few sweeps of ``F = rhs (G + ridge I)^-1`` on the residual, 0 in gaps."""
    data, model = problem.data, None if state is None else state.model
    factors = []
    for coding in problem.codings:
        size = coding.span.shape[1]
        drawn = rng.standard_normal((size, count))
        factors.append(
            coding.span.synthesise(to_backend(drawn / size**0.5, data.context))
        )
    for mode in [*range(len(factors))] * _SWEEPS:
        coding, rhs = problem.codings[mode], data.mttkrp(factors, mode, model)
        if model is not None:
            rhs = rhs - model_mttkrp(model, factors, mode)
        gram = to_numpy(cross_gram(factors, factors, skip=mode)) + _RIDGE * np.eye(
            count
        )
        solved = np.linalg.solve(gram, to_numpy(coding.span.correlate(rhs)).T).T
        weights = np.linalg.norm(solved, axis=0)
        unit = solved / np.where(weights > 0, weights, 1)
        factors[mode] = coding.span.synthesise(to_backend(unit, data.context))
    codes = [
        to_numpy(coding.encode(factor, DAMPING))
        for coding, factor in zip(problem.codings, factors, strict=True)
    ]
    # A first model must also make up for the zeros in the gaps.
    return weights / (problem.data.observed_share if state is None else 1), codes
