"""The ``init`` option: a model supplied by the user, or the name of a start."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.backend import epsilon, largest_number, to_backend, to_numpy
from .._base.checks import check_choice
from .._base.labels import describe_mode, rows_in_order
from .._model import DictionaryCPTensor
from .._solver.coding import analyse
from .._solver.growth import grown
from .._solver.initialization import auto_start, random_start, svd_start
from .._solver.loop import Start
from .._solver.problem import Problem, State
from .inputs import Inputs

_STARTS = {"auto": auto_start, "svd": svd_start, "random": random_start}


@dataclass(frozen=True)
class Given:
    """A user's start in NumPy, with codes for the dictionaries as they were given."""

    weights: np.ndarray
    factors: list[np.ndarray]
    codes: list[np.ndarray]
    fixed_modes: Collection[int]
    warm: bool


def read_init(
    init: Any, inputs: Inputs, rank: int, fixed: Collection[int]
) -> Given | str:
    """Check ``init`` against the tensor, the rank and the fixed modes."""
    if isinstance(init, str):
        return check_choice(init, "init", _STARTS)
    weights, factors = read_cp(init, inputs, "init")
    if len(weights) != rank:
        raise ValueError(f"init has rank {len(weights)}, but rank is {rank}.")
    known = _known_codes(init, inputs)
    codes = [
        _encode(factor, mode, inputs, mode in fixed) if code is None else code
        for mode, (factor, code) in enumerate(zip(factors, known, strict=True))
    ]
    for mode in fixed:
        if not factors[mode].any(axis=0).all():
            raise ValueError(f"init has a zero column in mode {mode}, which is fixed.")
    warm = isinstance(init, DictionaryCPTensor) and all(c is not None for c in known)
    return Given(weights, factors, codes, fixed, warm)


def read_cp(
    model: Any, inputs: Inputs, name: str
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Copy a CP model of the tensor's shape to NumPy, matching rows by label."""
    try:
        weights, given = model
        arrays = [to_numpy(factor) for factor in given]
        rank = arrays[0].shape[1]
    except (TypeError, ValueError, IndexError):
        raise TypeError(
            f"{name} must be a CPTensor or a (weights, factors) pair."
        ) from None
    arrays.append(np.ones(rank) if weights is None else to_numpy(weights))
    if any(
        array.dtype.kind not in "biuf" or not np.isfinite(array).all()
        for array in arrays
    ):
        raise ValueError(f"{name} must hold finite real numbers.")
    *factors, weights = (array.astype(float) for array in arrays)
    shapes = [factor.shape for factor in factors]
    if shapes != [(n, rank) for n in inputs.data.shape] or weights.shape != (rank,):
        raise ValueError(
            f"{name} has factors of shapes {shapes} and weights of shape "
            f"{weights.shape}, which do not fit a tensor of shape {inputs.data.shape}."
        )
    orders = rows_in_order(getattr(model, "labels", None), inputs.labels, name)
    return weights, [
        factor[orders.get(mode, slice(None))] for mode, factor in enumerate(factors)
    ]


def _known_codes(init: Any, inputs: Inputs) -> list[np.ndarray | None]:
    """The codes that ``init`` already has for these dictionaries."""
    known: list[np.ndarray | None] = [None] * len(inputs.dictionaries)
    if not isinstance(init, DictionaryCPTensor) or rows_in_order(
        init.labels, inputs.labels, "init"
    ):
        return known
    try:
        codes = init.codes
    except ValueError:  # its factors were edited, so they are all there is
        return known
    for mode, (ours, theirs) in enumerate(
        zip(inputs.dictionaries, init.dictionaries, strict=True)
    ):
        if ours is theirs or (
            ours and theirs and np.array_equal(ours.matrix, theirs.matrix)
        ):
            known[mode] = to_numpy(codes[mode]).astype(float)
    return known


def _encode(factor: np.ndarray, mode: int, inputs: Inputs, fixed: bool) -> np.ndarray:
    if (dictionary := inputs.dictionaries[mode]) is None:
        return factor
    coding, norms = analyse(dictionary)
    codes, peaks = coding.encode(factor), np.abs(factor).max(axis=0)
    if fixed:
        codes[np.abs(codes) < 1e-12 * peaks] = 0
        slack = epsilon(inputs.data.context) ** 0.5 * peaks
        if np.any(np.abs(coding.synthesise(codes) - factor) > slack):
            raise ValueError(
                f"{describe_mode(mode, inputs.labels).capitalize()} is fixed, but its "
                "factor in init is not a combination of its dictionary's atoms. Use "
                "None as that mode's dictionary."
            )
    return codes / norms[:, None]


def _state_of(given: Given, inputs: Inputs, problem: Problem, unit: float) -> State:
    weights, codes = given.weights / unit, []
    for code, dictionary in zip(given.codes, inputs.dictionaries, strict=True):
        if dictionary is not None:
            code = code * analyse(dictionary).norms[:, None]
        peaks = np.abs(code).max(axis=0)
        weights = weights * peaks
        codes.append(code / np.where(peaks > 0, peaks, 1))
    if not np.abs(weights).max() <= 1e-4 * largest_number(problem.data.context) ** 0.5:
        raise ValueError("init is far larger than the tensor. Rescale its weights.")
    codes[0] = codes[0] * np.where(weights < 0, -1, 1)
    context = problem.data.context
    return problem.state_from(
        to_backend(np.abs(weights), context), [to_backend(c, context) for c in codes]
    )


def starts(
    init: Given | str,
    inputs: Inputs,
    problem: Problem,
    unit: float,
    rank: int,
    n_init: int,
    rng: np.random.RandomState,
    will_sweep: bool,
) -> Iterator[Start]:
    """Yield ``n_init`` starts. After a given one, the rest share its fixed modes."""
    unrestricted = replace(problem, free_modes=range(len(problem.codings)))
    if isinstance(init, str):
        for _ in range(n_init):
            yield Start(_STARTS[init](unrestricted, rank, rng))
        return
    given = _state_of(init, inputs, problem, unit)
    if will_sweep and not init.fixed_modes and not bool((given.weights > 0).all()):
        # Dead components hold placeholder atoms, from which they rarely recover.
        yield Start(grown(problem, given, rank, rng))
        n_init = max(n_init, 2)
    else:
        yield Start(given, init.warm)
    for _ in range(n_init - 1 if problem.free_modes else 0):
        fresh = auto_start(unrestricted, rank, rng)
        modes = range(len(given.codes))
        codes = [(given if m in init.fixed_modes else fresh).codes[m] for m in modes]
        yield Start(problem.state_from(fresh.weights, codes))
