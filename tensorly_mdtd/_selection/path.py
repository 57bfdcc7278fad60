"""The regularization path: the trade between a model's size and its error."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._backend.arrays import full_precision, to_numpy
from .._base.checks import check_integer, check_non_negative, spawn
from .._base.types import Mode, Seed, TensorLike
from .._base.utils import progress_bar
from .._decomposition.config import (
    Constraints,
    LossLike,
    NonNegative,
    PerMode,
    read_config,
)
from .._decomposition.diagnostics import warn_undetermined
from .._decomposition.dictionary_selection import select_dictionaries
from .._decomposition.fit import Fit, prepare, run_fit, run_fits
from .._decomposition.inputs import Dictionaries, read_inputs, read_ranks
from .._model.cp_tensor import DictionaryCPTensor
from .._solver.loop import Start

_MOST_STEPS = 10_000


@full_precision
def penalty_path(
    tensor: TensorLike,
    rank: int | Iterable[int],
    dictionaries: Dictionaries,
    *,
    loss: LossLike = "squared",
    non_negative: NonNegative = False,
    constraints: Constraints = None,
    symmetric: Iterable[Mode] | None = None,
    l1_regs: int | Sequence[float] = 20,
    smoothness: PerMode = 0.0,
    refit: bool = True,
    mask: TensorLike | None = None,
    cell_weights: TensorLike | None = None,
    n_iter_max: int = 50,
    tol: float | None = 1e-7,
    random_state: Seed = None,
    verbose: bool | int = False,
) -> list[DictionaryCPTensor]:
    """Raise the penalty step by step, and return the Pareto-optimal models.

    Each fit starts from the one before it. The refit first drops atoms whose unshrunk
    coefficients fall below the threshold.

    Parameters
    ----------
    tensor, dictionaries, loss, non_negative, mask, smoothness, refit
        As in :func:`dictionary_parafac`. At least one mode needs a dictionary.
    constraints, symmetric, cell_weights, random_state, verbose
        As in :func:`dictionary_parafac`.
    rank : int or iterable of int
        One path is traced for each. Dead components are dropped from the models.
    l1_regs : int or sequence of float, default 20
        How many thresholds to space evenly, in logarithm, from the noise level to
        where little remains. They act on every mode, so plain factors become sparse
        too. Thresholds that you list act only on the modes that have a dictionary;
        give a plain mode ``"identity"`` to include it.
    n_iter_max, tol
        The limits of each fit, and again of its refit.

    Returns
    -------
    list of DictionaryCPTensor
        By ascending ``nnz`` and descending loss, which for squared error is also
        ``report.errors[-1]``: no model found is both smaller and better than one
        of these.

    Examples
    --------
    >>> from tensorly_mdtd.datasets import make_synthetic
    >>> data = make_synthetic((60, 40, 30), rank=2, random_state=0)
    >>> path = penalty_path(data.tensor, 2, data.dictionaries, random_state=0)
    >>> smallest, best = path[0], path[-1]
    >>> smallest.nnz < best.nnz, smallest.report.errors[-1] > best.report.errors[-1]
    (True, True)
    """
    inputs = read_inputs(tensor, dictionaries, mask, cell_weights=cell_weights)
    is_listed = np.iterable(rank) and not isinstance(rank, str)
    ranks = read_ranks(rank if is_listed else [rank], inputs, "rank")
    if all(atoms is None for atoms in inputs.dictionaries):
        raise ValueError(
            'penalty_path needs a dictionary on at least one mode. Pass "auto", or '
            '"identity" for sparse plain factors.'
        )
    steps, n_iter_max = _read_steps(l1_regs), check_integer(n_iter_max, "n_iter_max")
    config = read_config(
        inputs,
        ranks[-1],
        loss=loss,
        non_negative=non_negative,
        constraints=constraints,
        symmetric=symmetric,
        smoothness=smoothness,
        refit=refit,
        n_iter_max=n_iter_max,
        tol=tol,
        linesearch=True,
        random_state=random_state,
    )
    config = select_dictionaries(config)
    prepared = prepare(config)
    dictionaries = config.inputs.dictionaries
    modes = [
        m for m, atoms in enumerate(dictionaries) if atoms or isinstance(steps, int)
    ]
    warn_undetermined(prepared, dict.fromkeys(modes))
    debiasing = {
        "n_iter_max": 2 * n_iter_max,
        "n_refit_reserved": n_iter_max,
        "prune": True,
    }
    total = len(ranks) * (steps if isinstance(steps, int) else len(steps))
    with progress_bar(verbose, total, "fit") as advance:

        def follow(size: int, rng: np.random.RandomState) -> list[tuple[Any, float]]:
            last = run_fit(replace(config, rank=size, rng=rng, l1_reg={}), prepared)
            grid = _threshold_grid(last, steps) if isinstance(steps, int) else steps
            found = []
            for value in grid:
                last = last.again(
                    l1_reg=dict.fromkeys(modes, float(value)),
                    init=Start(last.run.before_refit or last.state, warm=True),
                    overrides=debiasing if refit else {},
                )
                n_alive = max(1, int((to_numpy(last.state.weights) > 0).sum()))
                model = last.model(last.state.truncate(n_alive))
                found.append((model, last.training_loss))
                advance(1, f"rank={size}, nnz={model.nnz}")
            return found

        pairs = zip(ranks, spawn(config.rng, len(ranks)), strict=True)
        paths = run_fits((partial(follow, *pair) for pair in pairs), config)
        return list(_pareto_front([point for path in paths for point in path]))


def _read_steps(l1_regs: Any) -> int | list[float]:
    if not isinstance(l1_regs, Iterable):
        if check_integer(l1_regs, "l1_regs") > _MOST_STEPS:
            raise ValueError(
                f"l1_regs asks for {l1_regs:,} fits, but the limit is {_MOST_STEPS:,}. "
                "To give one threshold, put it in a list."
            )
        return int(l1_regs)
    if not (values := sorted(check_non_negative(v, "l1_regs") for v in l1_regs)):
        raise ValueError("l1_regs is empty. Give thresholds, or how many to choose.")
    return values


def _threshold_grid(pilot: Fit, count: int) -> np.ndarray:
    """Thresholds from the noise level to where components keep few atoms."""
    state, unit = pilot.state, pilot.prepared.penalty_unit
    # The gradient that a whole component leaves if it is taken away.
    pulls = state.weights * pilot.run.problem.loss.curvature(state, 0)
    highest = unit * (float(to_numpy(pulls).max()) / (2 * len(state.factors)) or 1)
    lowest = min(max(pilot.noise, 1e-5 * highest), highest / 10)
    return np.geomspace(lowest, highest, count)


def _pareto_front(
    found: Sequence[tuple[DictionaryCPTensor, float]],
) -> Iterator[DictionaryCPTensor]:
    """Yield, smallest first, each model that fits better than all smaller ones."""
    lowest = math.inf
    for model, loss in sorted(found, key=lambda pair: (pair[0].nnz, pair[1])):
        if loss < lowest:
            lowest = loss
            yield model
