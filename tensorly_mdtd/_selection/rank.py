"""Choose the rank among candidates.

BIC takes the residual for independent noise of one size. Structure or uneven noise
makes its rank too high, and bursty counts too low. Core consistency collapses early
where components overlap, and a half of the samples can miss a compound.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple, Self

import numpy as np

from .._backend.arrays import full_precision, to_numpy
from .._base.checks import (
    check_choice,
    check_random_state,
    spawn,
    warn,
)
from .._base.types import Mode, Seed, TensorLike
from .._base.utils import progress_bar
from .._data.observations import observations_of
from .._data.opening import in_safe_units, without_zeros
from .._decomposition.config import (
    Config,
    Constraints,
    LossLike,
    NonNegative,
    PerMode,
    read_config,
)
from .._decomposition.constraints import read_constraints
from .._decomposition.diagnostics import warn_degenerate, warn_undetermined
from .._decomposition.dictionary_selection import select_dictionaries
from .._decomposition.fit import Fit, Prepared, prepare, run_fit, run_fits
from .._decomposition.holdout import Splitter, concatenate_holdouts
from .._decomposition.inputs import (
    Dictionaries,
    load_in_memory,
    read_inputs,
    read_ranks,
    subsample,
)
from .._decomposition.parafac import decompose
from .._labels.modes import mode_index
from .._model.cp_tensor import DictionaryCPTensor
from .._solver.loop import Start
from .._solver.problem import Problem
from .core_consistency import WHY_NOT, consistency_of, is_telling
from .resampling import MIN_AGREEMENT, Refitter, unit_factors

_CONSISTENT, _OVERDISPERSED = 80, 2
# An elbow is a fall in error over the largest that follows it, both in logarithms.
_CLEAR_ELBOW, _CLEARER, _CLIFF = 2, 1.5, 2.5
# Two components whose cosine is below this are as good as degenerate.
_OPPOSED = -0.85


class Evidence(NamedTuple):
    """What each candidate's fit shows. A score that does not apply is NaN."""

    ranks: Sequence[int]
    scores: dict[str, np.ndarray]  # the published ones, which ``weigh`` adds to
    falls: np.ndarray  # the logarithm of the fall in error, per component added
    consistency: np.ndarray
    degenerate: np.ndarray  # with components that cancel, or are dead
    least_fall: float = 0.0  # any component gains its share of the degrees of freedom
    dispersion: float = 0.0  # the variance of counts over Poisson's; 0 for other data

    @classmethod
    def of(cls, fits: Sequence[Fit], scores: dict[str, np.ndarray]) -> Self:
        """Gather what takes no further fit."""
        problem, shape = fits[0].prepared.problem, fits[0].config.inputs.data.shape
        ranks = [fit.state.rank for fit in fits]
        misfits = np.maximum(
            [f.training_loss for f in fits], problem.error_floor or 1e-300
        )
        errors = max(fits[0].error, 1e-5) * np.sqrt(misfits / misfits[0])
        logs = np.minimum.accumulate(np.log(errors))
        falls = -np.diff(logs, prepend=0) / np.diff(ranks, prepend=0)
        consistency = scores["core_consistency"] * (1 if is_telling(shape) else np.nan)
        degenerate = np.array([_is_unsound(fit.model()) for fit in fits])
        share = max(problem.n_parameters(1), 1) / problem.data.n_observed
        dispersion = 0.0
        if problem.loss.models_rates and (values := problem.data.summary).total:
            variance = min(fit.run.misfit.squared_error for fit in fits)
            dispersion = variance / (values.smallest * values.total)
        return cls(ranks, scores, falls, consistency, degenerate, share, dispersion)

    @property
    def elbows(self) -> np.ndarray:
        """The last is 1, as nothing follows it. So is that of rank 1, at most."""
        later = np.maximum.accumulate(self.falls[::-1])[::-1][1:]
        elbows = np.append(self.falls[:-1] / np.maximum(later, self.least_fall), 1.0)
        elbows[0] = min(elbows[0], 1) if self.ranks[0] == 1 else elbows[0]
        return elbows

    @property
    def cliffs(self) -> np.ndarray:
        """The consistent ranks at which the error drops sharply, then levels off."""
        sharp = np.minimum(self.elbows, np.exp(self.falls)) >= _CLIFF
        return sharp & (self.consistency >= _CONSISTENT)


def weigh(
    evidence: Evidence,
    find_halves: Callable[[], np.ndarray],
    find_held_out: Callable[[], tuple[np.ndarray, int] | None],
) -> tuple[int, str]:
    """The index of the winner, and what was measured. Both finders cost more fits."""
    ranks, scores, _, consistency, degenerate, _, dispersion = evidence
    best = bound = int(np.argmin(scores["bic"]))
    said = [f"BIC is lowest at rank {ranks[bound]}"]
    score, clear = consistency[bound], evidence.elbows[bound] >= _CLEAR_ELBOW
    stands = score >= _CONSISTENT or (np.isnan(score) and (clear or bound == 0))
    stands &= bound < len(ranks) - 1 and not degenerate[bound]
    # Consistency and congruence are sums of squares, which a few bursts can decide.
    stands |= dispersion > 0 and not evidence.cliffs[:bound].any()
    # Past a cliff, held-out cells would reward the small components of shifting peaks.
    is_doubtful = not clear or (
        dispersion > _OVERDISPERSED and not evidence.cliffs[bound]
    )
    if not stands:
        # A NaN among the published scores would win a user's argmax.
        if np.isfinite(halves := find_halves()).all():
            scores["halves"] = halves
        best = _highest_sound(evidence, halves, bound)
        if np.isfinite(halves[best]):
            said.append(f"halves of the samples agree to {halves[best]:.2f}")
    elif is_doubtful and (held_out := find_held_out()):
        # The noise may not be what BIC assumes, so held-out cells decide.
        scores["holdout"], first = held_out
        bound = int(np.argmin(scores["holdout"]))
        sound = ~degenerate & ((dispersion > 0) | ~(consistency < _CONSISTENT))
        best = int(max(np.flatnonzero(sound[: first + 1]), default=0))
        said.append(
            f"held-out error is lowest at rank {ranks[bound]}, and within a standard "
            f"error of that at rank {ranks[first]}"
        )
    scores["auto"] = 1.0 + (degenerate | (np.arange(len(ranks)) > bound))
    scores["auto"][best] = 0
    return best, _reason(evidence, best, said)


def _highest_sound(evidence: Evidence, halves: np.ndarray, bound: int) -> int:
    """The last sound candidate up to ``bound``, unless a lower one is far clearer."""
    elbows, consistent = evidence.elbows, evidence.consistency >= _CONSISTENT
    agreed, unsplit = halves >= MIN_AGREEMENT, np.isnan(halves)
    allowed = ~evidence.degenerate & (np.arange(len(elbows)) <= bound)
    # Where no check applies, as on a matrix, the error alone has to do.
    blind, clear = unsplit & np.isnan(evidence.consistency), elbows >= _CLEAR_ELBOW
    # Halves that disagree are overruled only by a clear elbow.
    sound = (consistent & (agreed | clear)) | (blind & clear)
    sound |= (agreed | (consistent & unsplit)) & (elbows >= 1)
    # With no elbow below the top, every candidate may be too low for halves to agree.
    sound[-1] |= consistent[-1] & (elbows <= 1).all()
    if not len(found := np.flatnonzero(sound & allowed)):
        return bound if blind.all() else int(np.argmax(elbows * consistent * allowed))
    best = found[-1]
    clearer = clear & (elbows >= _CLEARER * elbows[best])
    # Shifting peaks add small components that every sample shares, well past a cliff.
    cliffs = evidence.cliffs & (clearer | ~consistent[best])
    rivals = [i for i in found[:-1] if cliffs[i] or (clearer[i] and i == best - 1)]
    return int(max(rivals, default=best))


def _reason(evidence: Evidence, index: int, checks: list[str]) -> str:
    factors, consistency = np.exp(evidence.falls[index:]), evidence.consistency[index]
    said = [f"the error falls by a factor of {factors[0]:.3g} there"]
    if len(factors) > 1:
        said[0] += f" and of {factors[1]:.3g} at the next"
        said[0] += ", which is degenerate" if evidence.degenerate[index + 1] else ""
    if not np.isnan(consistency):
        score = f"{consistency:.0f}" if consistency > 0 else "below 0"
        said.append(f"core consistency is {score}")
    reason = f"Rank {evidence.ranks[index]}: {'; '.join(said + checks)}."
    if evidence.elbows[index] < _CLEAR_ELBOW:
        reason += " There is no clear elbow: try the neighbouring ranks with validate."
    return reason


def _is_unsound(model: DictionaryCPTensor) -> bool:
    """Whether components cancel each other, or are dead."""
    cosines = np.prod([factor.T @ factor for factor in unit_factors(model)], axis=0)
    cancels = cosines.min() < _OPPOSED or bool(model.report and model.report.degenerate)
    return bool(cancels or not np.diag(cosines).all())


METHODS = ("auto", "bic", "core_consistency", "holdout")
# Core consistencies within this many points of the best count as good.
_CONSISTENCY_SLACK = 2
_LARGEST_CORE = 2**24
# Further starts for the rank just below the best one.
_CHALLENGES = 3
_MOST_FOLDS, _ENOUGH_COUNTS = 5, 500
# The checks that "auto" may need are made on this many cells of a dense tensor.
_SAMPLE_CELLS = 2**21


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
        ``"bic"``, ``"core_consistency"`` and the relative ``"error"``. If cells were
        held out, ``"holdout"`` is the root of twice their mean loss, which for squared
        error is the RMSE. If the samples were split, and are enough for every
        candidate, ``"halves"`` is the lowest agreement that :func:`validate` finds.
        With ``method="auto"``, ``"auto"`` is 0 for the pick, 2 for any other rank that
        is degenerate or above BIC's (or the best held-out one), and otherwise 1.
    model : DictionaryCPTensor
        The fit at the chosen rank.
    reason : str
        With ``method="auto"``, what was measured at that rank. ``print`` shows it.

    Examples
    --------
    >>> import tensorly as tl
    >>> tensor = tl.random.random_cp((6, 7, 8), 2, full=True, random_state=0)
    >>> estimate_rank(tensor, [1, 2, 3], random_state=0)
    RankEstimate(rank=2, method='auto', ranks=(1, 2, 3))
    """

    rank: int
    method: str
    ranks: tuple[int, ...]
    scores: dict[str, np.ndarray]
    model: DictionaryCPTensor
    reason: str = ""

    def __str__(self) -> str:
        return self.reason or repr(self)

    def __repr__(self) -> str:
        choice = f"rank={self.rank}, method={self.method!r}"
        return f"RankEstimate({choice}, ranks={self.ranks})"


@full_precision
def estimate_rank(
    tensor: TensorLike,
    ranks: Iterable[int],
    dictionaries: Dictionaries = None,
    *,
    mask: TensorLike | None = None,
    cell_weights: TensorLike | None = None,
    method: Literal["auto", "bic", "core_consistency", "holdout"] = "auto",
    mode: Mode = 0,
    loss: LossLike = "squared",
    non_negative: NonNegative = False,
    constraints: Constraints = None,
    symmetric: Iterable[Mode] | None = None,
    l1_reg: PerMode = 0,
    n_init: int = 1,
    n_iter_max: int = 200,
    tol: float | None = 1e-8,
    random_state: Seed = None,
    verbose: bool | int = False,
) -> RankEstimate:
    """Fit each candidate rank, and pick one.

    Parameters
    ----------
    tensor, dictionaries, loss, non_negative, constraints, symmetric, mask, cell_weights
        As in :func:`dictionary_parafac`.
    ranks : iterable of int
        The candidates.
    method : {"auto", "bic", "core_consistency", "holdout"}, default "auto"
        ``"auto"`` weighs the fall in error, core consistency, degeneracy, and either
        held-out error or the agreement of split halves. The others take one score:
        the lowest Bayesian information criterion; the highest rank whose core
        consistency is within 2 points of the best, which needs order 3 or more;
        or the lowest rank within two standard errors of the best error on held-out
        cells, which fits everything twice and holds the tensor in memory.
    mode : int or str, default 0
        The mode that holds the samples, which ``"auto"`` may split in two.
    l1_reg : float, "auto", "cv", list or dict, default 0
        As in :func:`dictionary_parafac`. With none, dictionaries only confine the
        factors to their spans, and the parameters can be counted exactly. ``"cv"``
        compares the ranks in that way, and then tunes the model that it returns.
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
        load_in_memory(tensor) if method == "holdout" else tensor,
        dictionaries,
        mask,
        cell_weights=cell_weights,
    )
    candidates = read_ranks(ranks, inputs, "ranks")
    order = len(inputs.dictionaries)
    if method == "core_consistency" and (
        order < 3 or candidates[-1] ** order > _LARGEST_CORE
    ):
        raise ValueError(
            "Core consistency needs a tensor of order 3 or more, and rank ** order of "
            f'at most {_LARGEST_CORE:,}. Use method="bic".'
        )
    if method == "core_consistency" and not is_telling(inputs.data.shape):
        warn(f'Core consistency cannot choose here, so method="auto" did. {WHY_NOT}')
        method = "auto"
    mode = mode_index(mode, order, inputs.labels, "mode")
    requested = read_config(
        inputs,
        candidates[len(candidates) // 2],
        loss=loss,
        non_negative=non_negative,
        constraints=constraints,
        symmetric=symmetric,
        l1_reg=l1_reg,
        n_init=n_init,
        n_iter_max=n_iter_max,
        tol=tol,
        linesearch=True,
        random_state=random_state,
    )
    for end in (candidates[0], candidates[-1]) if constraints is not None else ():
        read_constraints(
            constraints,
            requested.inputs,
            end,
            requested.non_negative,
            requested.symmetric,
        )
    requested = select_dictionaries(requested)
    config, inputs = replace(requested, rank=candidates[-1]), requested.inputs
    if config.cross_validate:
        # A penalty that is tuned for each rank would hide the surplus components.
        config = replace(config, l1_reg={m: v for m, v in config.l1_reg.items() if v})
    prepared = prepare(config)
    problem = prepared.problem
    if method in ("auto", "bic") and all(v == 0 for v in config.l1_reg.values()):
        # With nothing to zero a parameter, their number is known before any fit.
        saturated = problem.n_parameters(candidates[0]) >= problem.data.n_observed
        _check_not_saturated(saturated, candidates)
    warn_undetermined(prepared, config.l1_reg)

    total = len(candidates) * (1 + (method == "holdout"))
    with progress_bar(verbose, total, "rank") as advance:

        def fit_all(prepared: Prepared) -> list[Fit]:
            return _fit_candidates(config, prepared, candidates, advance)

        def find_halves() -> np.ndarray:
            # The components of a matrix can be rotated, so they have no need to agree.
            if sum(length > 1 for length in inputs.data.shape) < 3:
                return np.full(len(fits), np.nan)
            (part, rows), found = (
                subsample(inputs, _SAMPLE_CELLS, config.whole_modes),
                [],
            )
            for model in map(Fit.model, fits):
                advance(0, f"halves at rank={model.rank}")
                # A seed gives every rank the splits that validate makes with it.
                splits = check_random_state(random_state)
                refitter = Refitter.of(model, part, mode, splits, rows)
                found.append(refitter.agreement_of_halves(n_init).min())
            return np.array(found)

        def find_held_out() -> tuple[np.ndarray, int] | None:
            may_list = config.term.majorizes and inputs.cell_weights is None
            listed = (
                replace(inputs, data=without_zeros(inputs.data)) if may_list else inputs
            )
            part = replace(
                config, inputs=subsample(listed, _SAMPLE_CELLS, config.whole_modes)[0]
            )
            return _held_out_errors(part, fit_all, n_errors=1)

        fits = fit_all(prepared)
        scores, reason = _scores(fits), ""
        if method in ("auto", "bic"):
            _check_not_saturated(bool(np.isinf(scores["bic"]).all()), candidates)
            best = int(np.argmin(scores["bic"]))
            if method == "auto":
                evidence = Evidence.of(fits, scores)
                best, reason = weigh(evidence, find_halves, find_held_out)
        elif method == "core_consistency":
            best = _highest_consistent(problem, fits, scores["core_consistency"])
        elif held_out := _held_out_errors(config, fit_all, n_errors=2):
            scores["holdout"], best = held_out
        else:
            raise ValueError(
                'Too few cells are observed to hold any out. Use method="bic".'
            )
    rank = candidates[best]
    if rank == candidates[-1] or 1 < rank == candidates[0]:
        warn(
            f"The estimated rank, {rank}, is at the edge of the candidates. Widen "
            "ranks: the best may lie beyond."
        )
    if config.cross_validate:
        model = decompose(replace(requested, rank=rank))
    else:
        model = fits[best].model()
        warn_degenerate(model)
    return RankEstimate(rank, method, tuple(candidates), scores, model, reason)


def _check_not_saturated(saturated: bool, candidates: Sequence[int]) -> None:
    if saturated and candidates[0] > 1:
        raise ValueError(
            "Every candidate in ranks has as many parameters as there are observed "
            "cells, or more. Try lower ranks."
        )


def _fit_candidates(
    config: Config,
    prepared: Prepared,
    ranks: Sequence[int],
    advance: Callable[[int, str], None],
) -> list[Fit]:
    """Fit every rank, then retry the one below the best BIC until the best stands.

    The retry starts from the best fit's strongest components, and from fresh starts.
    """
    fits, pairs = [], zip(ranks, spawn(config.rng, len(ranks)), strict=True)
    configs = (replace(config, rank=rank, rng=rng) for rank, rng in pairs)
    for fit in run_fits((partial(run_fit, c, prepared) for c in configs), config):
        fits.append(fit)
        advance(1, f"rank={fit.state.rank}")
    # A local minimum at the true rank would make the next one look necessary.
    challenged = {0}
    while (best := int(np.argmin(_bics(fits)))) not in challenged:
        challenged.add(best)
        rank = ranks[best - 1]
        pruned = Start(fits[best].state.truncate(rank))
        again = fits[best - 1].again(init=pruned, n_init=1 + _CHALLENGES)
        fits[best - 1] = min(fits[best - 1], again, key=lambda fit: fit.training_loss)
    return fits


def _bics(fits: Sequence[Fit]) -> np.ndarray:
    """``BIC = -2 log(likelihood) + k log n``, for ``n`` cells and ``k`` parameters.

    The loss gives the first term and ``n``. A model with a parameter for every
    observed cell scores inf.
    """
    problem = fits[0].prepared.problem
    counts = np.array([_n_parameters(fit) for fit in fits])
    misfits = [fit.run.misfit for fit in fits]
    deviances, n_cells = problem.loss.deviances(misfits, counts, problem.error_floor)
    bics = deviances + counts * math.log(n_cells)
    return np.where(counts < problem.data.n_observed, bics, np.inf)


def _n_parameters(fit: Fit) -> int:
    """Those of the unpenalised model, less the zeros in the penalised modes."""
    problem, state = fit.prepared.problem, fit.state
    count = problem.n_parameters(state.rank)
    for code, size, value in zip(
        state.codes, problem.span_sizes, fit.settings.l1_reg, strict=True
    ):
        if value != 0:
            used = np.count_nonzero(to_numpy(code), axis=0)
            count -= int(np.maximum(size - used, 0).sum())
    return count


def _scores(fits: Sequence[Fit]) -> dict[str, np.ndarray]:
    def consistency(fit: Fit) -> float:
        state, loss = fit.state, fit.run.problem.loss
        if state.rank ** len(state.factors) > _LARGEST_CORE:
            return math.nan
        weights, *factors = (
            to_numpy(a).astype(float) for a in (state.weights, *state.factors)
        )
        return consistency_of(weights, factors, loss)

    return {
        "bic": _bics(fits),
        "core_consistency": np.array([consistency(fit) for fit in fits]),
        "error": np.array([fit.error for fit in fits]),
    }


def _highest_consistent(
    problem: Problem, fits: Sequence[Fit], scores: np.ndarray
) -> int:
    """The highest score often lies at too low a rank, so take the last good one."""
    best = int(np.argmax(scores))
    for index, fit in enumerate(fits):
        is_close = scores[index] >= scores.max() - _CONSISTENCY_SLACK
        if is_close and to_numpy(fit.state.weights).all():
            best = index
        # Every exact model is consistent, however many components it wastes.
        if fit.run.misfit.spread <= problem.error_floor:
            return index
    return best


def _held_out_errors(
    config: Config, fit_all: Callable[[Prepared], list[Fit]], n_errors: int
) -> tuple[np.ndarray, int] | None:
    """Each candidate's RMSE, and the first within ``n_errors`` standard errors."""
    data, unit = config.inputs.data, in_safe_units(config.inputs.data)[1]
    cells = observations_of(data)
    splitter, holdouts, parts = (
        Splitter(cells, config.inputs, symmetric=config.symmetric),
        [],
        [],
    )
    for _ in range(_MOST_FOLDS):
        if (holdout := splitter.draw(config.rng)) is None:
            return None
        inputs = replace(config.inputs, data=cells.without(holdout.coords).data)
        training = prepare(replace(config, inputs=inputs), unit)
        fits = fit_all(training)
        # One loss judges all: that of the closest fit, where it follows the noise.
        loss = min(fits, key=lambda fit: fit.training_loss).run.problem.loss
        holdouts.append(holdout)
        parts.append(
            [
                loss.cell_losses(holdout.values / unit, holdout.predict(f.state))
                for f in fits
            ]
        )
        holdout = concatenate_holdouts(holdouts)
        # Where counts are rare, one split holds too few of them to tell ranks apart.
        if np.count_nonzero(holdout.values) >= min(
            _ENOUGH_COUNTS, len(holdout.values) / 4
        ):
            break
    assert holdout is not None
    squares = 2 * np.concatenate(parts, axis=1)
    excess = squares - squares[np.argmin(squares @ holdout.weights)]
    mean, standard_error = np.transpose([holdout.mean_and_error(e) for e in excess])
    floor = training.problem.error_floor / data.n_observed
    good = mean <= n_errors * standard_error + floor
    errors = unit ** (loss.degree / 2) * np.sqrt(squares @ holdout.weights)
    return errors, int(np.argmax(good))
