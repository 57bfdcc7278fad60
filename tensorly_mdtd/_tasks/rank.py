"""Choose the rank among candidates."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from .._arguments.inputs import Inputs, loaded, read_inputs, read_ranks
from .._arguments.options import in_units, read_settings
from .._base.backend import Tensor, to_numpy
from .._base.checks import check_choice, check_integer, check_random_state
from .._base.progress import progress_bar
from .._base.types import Seed
from .._base.warnings import warn
from .._data import InMemory
from .._decomposition.gaps import (
    undetermined_slices,
    warn_undetermined,
    with_gap_method,
)
from .._decomposition.posing import in_safe_units, pose, unprojected
from .._decomposition.result import model_of, relative_error, report_of
from .._model import DictionaryCPTensor
from .._solver.growth import strongest
from .._solver.initialization import auto_start
from .._solver.loop import Run, Start, fit
from .._solver.problem import Problem, State
from .._solver.settings import Settings
from .consistency import consistency_of
from .validation.holdout import Splitter

METHODS = ("bic", "core_consistency", "holdout")
_CONSISTENCY_SLACK = 2
_LARGEST_CORE = 2**24
_CHALLENGES = 3


@dataclass(frozen=True, eq=False, repr=False)
class RankEstimate:
    """The result of :func:`estimate_rank`.

    Attributes
    ----------
    rank : int
        The rank that ``method`` picks.
    method : str
    ranks : tuple of int
        The candidates, in ascending order.
    scores : dict of arrays of shape (len(ranks),)
        ``"bic"``, ``"core_consistency"`` and the relative ``"error"``; with
        ``method="holdout"``, also the held-out RMSE as ``"holdout"``.
    model : DictionaryCPTensor
        The fit at the chosen rank.

    Examples
    --------
    >>> import tensorly as tl
    >>> tensor = tl.random.random_cp((6, 7, 8), 2, full=True, random_state=0)
    >>> estimate_rank(tensor, [1, 2, 3], random_state=0)
    RankEstimate(rank=2, method='bic', ranks=(1, 2, 3))
    """

    rank: int
    method: str
    ranks: tuple[int, ...]
    scores: dict[str, np.ndarray]
    model: DictionaryCPTensor

    def __repr__(self) -> str:
        choice = f"rank={self.rank}, method={self.method!r}"
        return f"RankEstimate({choice}, ranks={self.ranks})"


def estimate_rank(
    tensor: Tensor,
    ranks: Iterable[int],
    dictionaries: Any = None,
    *,
    mask: Tensor | None = None,
    method: str = "bic",
    l1_reg: Any = 0,
    n_init: int = 1,
    n_iter_max: int = 200,
    tol: float | None = 1e-8,
    random_state: Seed = None,
    verbose: bool | int = False,
) -> RankEstimate:
    """Fit each candidate rank, and pick one.

    Parameters
    ----------
    tensor, dictionaries, mask
        As in :func:`dictionary_parafac`.
    ranks : iterable of int
        The candidates.
    method : {"bic", "core_consistency", "holdout"}, default "bic"
        The lowest Bayesian information criterion; the highest rank whose core
        consistency is within 2 points of the best, which needs order 3 or more;
        or the lowest rank within two standard errors of the best error on held-out
        cells, which fits everything twice and holds the tensor in memory.
    l1_reg : float, "auto", list or dict, default 0
        As in :func:`dictionary_parafac`. With none, dictionaries only confine the
        factors to their spans, and the parameters can be counted exactly.
    n_init, n_iter_max, tol, random_state, verbose
        As in :func:`dictionary_parafac`, for each candidate.

    Returns
    -------
    RankEstimate
        The pick as ``rank``, with every candidate's scores.

    Warns
    -----
    UserWarning
        If the pick is the highest candidate, or the lowest and above 1.

    Examples
    --------
    >>> from tensorly_mdtd.datasets import make_synthetic
    >>> data = make_synthetic((60, 40, 30), rank=3, random_state=0)
    >>> estimate_rank(data.tensor, range(1, 6), data.dictionaries, random_state=0).rank
    3
    """
    check_choice(method, "method", METHODS)
    inputs = read_inputs(
        loaded(tensor) if method == "holdout" else tensor, dictionaries, mask
    )
    candidates = read_ranks(ranks, inputs, "ranks")
    if method == "core_consistency" and not _has_cores(candidates[-1], inputs):
        raise ValueError(
            "Core consistency needs a tensor of order 3 or more, and rank ** order of "
            f'at most {_LARGEST_CORE:,}. Use method="bic".'
        )
    settings = read_settings(
        inputs, l1_reg=l1_reg, n_iter_max=n_iter_max, tol=tol, linesearch=True
    )
    n_init, rng = check_integer(n_init, "n_init"), check_random_state(random_state)
    problem, unit = pose(inputs, candidates[-1])
    scaled = in_units(settings, unit, problem.data.norm)
    slices = undetermined_slices(inputs, problem, [v != 0 for v in settings.l1_reg])
    warn_undetermined(inputs, slices, "The model's values there are arbitrary.")

    with progress_bar(
        verbose, len(candidates) * (1 + (method == "holdout")), "rank"
    ) as advance:

        def fit_all(posed: Problem) -> list[Run]:
            return _fit_candidates(posed, scaled, candidates, n_init, rng, advance)

        runs = fit_all(problem)
        scores = _scores(problem, scaled, runs)
        best = int(np.argmin(scores["bic"]))
        if method == "core_consistency":
            best = _highest_consistent(problem, runs, scores["core_consistency"])
        elif method == "holdout":
            errors, best = _held_out_errors(inputs, fit_all, rng)
            scores["holdout"] = unit * errors
    rank = candidates[best]
    if method == "bic" and rank > 1 and np.isinf(scores["bic"]).all():
        raise ValueError(
            "Every candidate in ranks has as many parameters as there are observed "
            "cells, or more. Try lower ranks."
        )
    if rank == candidates[-1] or 1 < rank == candidates[0]:
        warn(
            f"The estimated rank, {rank}, is at the edge of the candidates. Widen "
            "ranks: the best may lie beyond."
        )
    report = report_of(runs[best], settings, unit, problem.data.norm)
    model = model_of(runs[best].state, inputs, unit, report)
    return RankEstimate(rank, method, tuple(candidates), scores, model)


def _has_cores(rank: int, inputs: Inputs) -> bool:
    order = len(inputs.dictionaries)
    return order > 2 and rank**order <= _LARGEST_CORE


def _fit_candidates(
    problem: Problem,
    settings: Settings,
    ranks: Sequence[int],
    n_init: int,
    rng: np.random.RandomState,
    advance: Callable[[int, str], None],
) -> list[Run]:
    def attempt(rank: int, n_starts: int, larger: State | None = None) -> Run:
        posed = with_gap_method(problem, rank, "auto")
        states = [auto_start(posed, rank, rng) for _ in range(n_starts)]
        states += [] if larger is None else [strongest(larger, rank)]
        return fit(posed, settings, map(Start, states))

    runs = []
    for rank in ranks:
        runs.append(attempt(rank, n_init))
        advance(1, f"rank={rank}")
    # A local minimum at the true rank would make the next one look necessary.
    challenged = {0}
    while (
        best := int(np.argmin([_bic(problem, settings, run) for run in runs]))
    ) not in challenged:
        challenged.add(best)
        again = attempt(ranks[best - 1], _CHALLENGES, runs[best].state)
        runs[best - 1] = min(runs[best - 1], again, key=lambda run: run.squared_error)
    return runs


def _bic(problem: Problem, settings: Settings, run: Run) -> float:
    n_cells, state = problem.data.n_observed, run.state
    n_parameters = problem.n_parameters(len(state.weights))
    for code, size, value in zip(
        state.codes, problem.span_sizes, settings.l1_reg, strict=True
    ):
        if value != 0:
            used = np.count_nonzero(to_numpy(code), axis=0)
            n_parameters -= int(np.maximum(size - used, 0).sum())
    if n_parameters >= n_cells:
        return math.inf
    error = max(run.squared_error, problem.error_floor) / (
        problem.data.squared_norm or 1
    )
    return n_cells * math.log(error or 1) + n_parameters * math.log(n_cells)


def _scores(
    problem: Problem, settings: Settings, runs: Sequence[Run]
) -> dict[str, np.ndarray]:
    def consistency(state: State) -> float:
        if len(state.weights) ** len(state.factors) > _LARGEST_CORE:
            return math.nan
        weights, *factors = (
            to_numpy(a).astype(float) for a in (state.weights, *state.factors)
        )
        return consistency_of(weights, factors, problem.data)

    return {
        "bic": np.array([_bic(problem, settings, run) for run in runs]),
        "core_consistency": np.array([consistency(run.state) for run in runs]),
        "error": np.array(
            [relative_error(run.squared_error, problem.data.norm) for run in runs]
        ),
    }


def _highest_consistent(
    problem: Problem, runs: Sequence[Run], scores: np.ndarray
) -> int:
    """The highest score often lies at too low a rank, so take the last good one."""
    best = int(np.argmax(scores))
    for index, run in enumerate(runs):
        if scores[index] >= scores.max() - _CONSISTENCY_SLACK and bool(
            (run.state.weights > 0).all()
        ):
            best = index
        # Every exact model is consistent, however many components it wastes.
        if run.squared_error <= problem.error_floor:
            return index
    return best


def _held_out_errors(
    inputs: Inputs, fit_all: Callable[[Problem], list[Run]], rng: np.random.RandomState
) -> tuple[np.ndarray, int]:
    """Return each candidate's RMSE, and the first that is as good as the best."""
    data = cast(InMemory, in_safe_units(inputs.data)[0])
    if (holdout := Splitter(data, inputs).draw(rng)) is None:
        raise ValueError(
            'Too few cells are observed to hold any out. Use method="bic".'
        )
    problem = unprojected(data.without(holdout.coords), inputs)
    squares = np.array(
        [(holdout.predict(run.state) - holdout.values) ** 2 for run in fit_all(problem)]
    )
    excess = squares - squares[np.argmin(squares @ holdout.weights)]
    mean = excess @ holdout.weights
    standard_error = np.sqrt((excess - mean[:, None]) ** 2 @ holdout.weights**2)
    good = mean <= 2 * standard_error + problem.error_floor / data.n_observed
    return np.sqrt(squares @ holdout.weights), int(np.argmax(good))
