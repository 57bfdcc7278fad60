"""The starting points that ``init`` and ``n_init`` ask for."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from .._arguments.init import GivenStart
from .._arguments.inputs import Inputs
from .._backend.algebra import column_peaks, non_zero
from .._backend.arrays import HOST, largest_number, to_backend
from .._backend.tracing import is_traced
from .._solver.analysis import analyse
from .._solver.initialization import initial_state
from .._solver.problem import Problem
from .._solver.run import Start
from .._solver.state import State

# The name of a start, a user's model, or the state of an earlier fit.
Init: TypeAlias = str | GivenStart | Start


def state_of(given: GivenStart, inputs: Inputs, problem: Problem, unit: float) -> State:
    """Put a user's model in the solver's terms."""
    context = HOST if isinstance(given.weights, np.ndarray) else problem.context
    xp, weights, codes = context.xp, given.weights / unit, []
    for code, dictionary in zip(given.codes, inputs.dictionaries, strict=True):
        if dictionary is not None:
            code = code * to_backend(analyse(dictionary).norms[:, None], context)
        weights = weights * (peaks := column_peaks(code))
        codes.append(code / non_zero(peaks))
    is_known = not is_traced(weights)
    most = 1e-4 * largest_number(problem.context) ** 0.5
    if is_known and not abs(weights).max() <= most:
        raise ValueError("init is far larger than the tensor. Rescale its weights.")
    # A negative weight gives its sign to a mode that may have one.
    signed = [
        m for m, coding in enumerate(problem.codings) if coding.restriction is None
    ]
    for mode in (signed or problem.free_modes)[:1]:
        codes[mode] = xp.where(weights < 0, -codes[mode], codes[mode])
    if not (signed or problem.free_modes) and is_known and (weights < 0).any():
        raise ValueError(
            "init has a negative weight, but every mode is fixed and non-negative."
        )
    weights, *codes = (to_backend(x, problem.context) for x in (abs(weights), *codes))
    return problem.state_from(weights, codes)


def starts(
    problem: Problem,
    rank: int,
    first: str | Start,
    n_init: int,
    rng: np.random.RandomState,
) -> Iterator[Start]:
    """Yield ``n_init`` starts. After a given one, the rest share its fixed modes."""
    modes = range(len(problem.codings))
    unrestricted = replace(problem, free_modes=tuple(modes))
    if isinstance(first, str):
        for _ in range(n_init):
            yield Start(initial_state(unrestricted, first, rank, rng))
        return
    yield first
    for _ in range(n_init - 1 if problem.free_modes else 0):
        fresh = initial_state(unrestricted, "auto", rank, rng)
        if len(problem.free_modes) < len(modes):
            sources = [fresh if m in problem.free_modes else first.state for m in modes]
            codes = [source.codes[mode] for mode, source in enumerate(sources)]
            fresh = problem.state_from(fresh.weights, codes)
        yield Start(fresh)
