"""Weigh the evidence on the rank of real data, where no one score is enough.

BIC takes the residual for independent noise of one size. Structure or uneven noise
makes its rank too high, and bursty counts too low. Core consistency collapses early
where components overlap, and a half of the samples can miss a compound.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from .._decomposition.fitter import Fit
from .._model import DictionaryCPTensor
from .consistency import is_telling
from .resampling import AGREED, unit_factors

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
        problem, shape = fits[0].fitter.problem, fits[0].fitter.inputs.data.shape
        ranks = [fit.state.rank for fit in fits]
        misfits = np.maximum([f.badness for f in fits], problem.error_floor or 1e-300)
        errors = max(fits[0].error, 1e-5) * np.sqrt(misfits / misfits[0])
        logs = np.minimum.accumulate(np.log(errors))
        falls = -np.diff(logs, prepend=0) / np.diff(ranks, prepend=0)
        consistency = scores["core_consistency"] * (1 if is_telling(shape) else np.nan)
        degenerate = np.array([_is_unsound(fit.model()) for fit in fits])
        share = max(problem.n_parameters(1), 1) / problem.data.n_observed
        dispersion = 0.0
        if problem.loss.models_rates and (values := problem.data.described).total:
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
    if not stands:
        # A NaN among the published scores would win a user's argmax.
        if np.isfinite(halves := find_halves()).all():
            scores["halves"] = halves
        best = _highest_sound(evidence, halves, bound)
        if np.isfinite(halves[best]):
            said.append(f"halves of the samples agree to {halves[best]:.2f}")
    elif (not clear or dispersion > _OVERDISPERSED) and (held_out := find_held_out()):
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
    agreed, unsplit = halves >= AGREED, np.isnan(halves)
    allowed = ~evidence.degenerate & (np.arange(len(elbows)) <= bound)
    # Where no check applies, as on a matrix, the error alone has to do.
    blind, clear = unsplit & np.isnan(evidence.consistency), elbows >= _CLEAR_ELBOW
    # Halves that disagree are overruled only by a clear elbow.
    sound = (consistent & (agreed | clear)) | (blind & clear)
    sound |= (agreed | (consistent & unsplit)) & (elbows >= 1)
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
