"""The starting points that ``init`` and ``n_init`` ask for."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from .._arguments.init import GivenStart
from .._arguments.inputs import Inputs
from .._backend.arrays import largest_number, to_backend
from .._solver.analysis import analyse
from .._solver.initialization import initial_state
from .._solver.loop import Start
from .._solver.problem import Problem
from .._solver.state import State

# The name of a start, a user's model, or the state of an earlier fit.
Init: TypeAlias = str | GivenStart | Start


def state_of(given: GivenStart, inputs: Inputs, problem: Problem, unit: float) -> State:
    """Put a user's model in the solver's terms."""
    weights, codes = given.weights / unit, []
    for code, dictionary in zip(given.codes, inputs.dictionaries, strict=True):
        if dictionary is not None:
            code = code * analyse(dictionary).norms[:, None]
        peaks = np.abs(code).max(axis=0)
        weights = weights * peaks
        codes.append(code / np.where(peaks > 0, peaks, 1))
    if not np.abs(weights).max() <= 1e-4 * largest_number(problem.data.context) ** 0.5:
        raise ValueError("init is far larger than the tensor. Rescale its weights.")
    # A negative weight gives its sign to a mode that may have one.
    signed = [m for m, coding in enumerate(problem.codings) if coding.cone is None]
    if (weights < 0).any():
        if not (signed := signed or list(problem.free_modes)):
            raise ValueError(
                "init has a negative weight, but every mode is fixed and non-negative."
            )
        codes[signed[0]] = codes[signed[0]] * np.where(weights < 0, -1, 1)
    context = problem.data.context
    return problem.state_from(
        to_backend(np.abs(weights), context), [to_backend(c, context) for c in codes]
    )


def starts(
    problem: Problem,
    rank: int,
    first: str | Start,
    n_init: int,
    rng: np.random.RandomState,
) -> Iterator[Start]:
    """Yield ``n_init`` starts. After a given one, the rest share its fixed modes."""
    modes = range(len(problem.codings))
    unrestricted = replace(problem, free_modes=modes)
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
