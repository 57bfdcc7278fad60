"""Weigh the evidence on the rank of real data, where no one score is enough.

BIC only bounds the rank, as real residuals are not independent noise. Core consistency
collapses early where components overlap, and a half of the samples can miss a compound.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._decomposition.fitter import Fit
from .._decomposition.sampling import Sample, sample_of
from .._model import DictionaryCPTensor
from .consistency import is_telling
from .resampling import Refitter, samples_needed, unit_factors
from .validation import AGREED

_CONSISTENT = 80
# An elbow is a fall in error over the largest that follows it, both in logarithms.
_CLEAR_ELBOW, _CLEARER, _CLIFF = 2, 1.5, 2.5
_FLAT = 0.005
_SAMPLE_CELLS, _N_SPLITS = 2**21, 3
# Two components whose cosine is below this are as good as degenerate.
_OPPOSED = -0.85


class Evidence(NamedTuple):
    """What each candidate's fit shows. A score that does not apply is NaN."""

    ranks: Sequence[int]
    errors: np.ndarray  # by the fit's own loss, over that of no model
    bic: np.ndarray
    consistency: np.ndarray
    degenerate: np.ndarray  # with components that cancel, or are dead

    @property
    def falls(self) -> np.ndarray:
        """The logarithm of the fall in error, for each component that was added."""
        logs = np.minimum.accumulate(np.log(self.errors))
        return -np.diff(logs, prepend=0) / np.diff(self.ranks, prepend=0)

    @property
    def elbows(self) -> np.ndarray:
        """The last is 1, as nothing follows it. So is that of rank 1, at most."""
        falls = self.falls
        later = np.maximum.accumulate(falls[::-1])[::-1][1:]
        elbows = np.append(falls[:-1] / np.maximum(later, _FLAT), 1.0)
        elbows[0] = min(elbows[0], 1) if self.ranks[0] == 1 else elbows[0]
        return elbows


class Verdict(NamedTuple):
    """The index of the winning candidate, and why it won."""

    best: int
    reason: str


def weigh(evidence: Evidence, find_halves: Callable[[], np.ndarray]) -> Verdict:
    """Pick the highest rank that is sound, unless a lower one is far clearer.

    ``find_halves`` gives each candidate's weakest agreement, at the cost of more fits.
    """
    ranks, elbows = evidence.ranks, evidence.elbows
    bound = int(np.argmin(evidence.bic))
    consistent = evidence.consistency >= _CONSISTENT
    unchecked = np.isnan(evidence.consistency)
    if bound < len(ranks) - 1 and not evidence.degenerate[bound]:
        clear = unchecked[bound] and (elbows[bound] >= _CLEAR_ELBOW or bound == 0)
        if consistent[bound] or clear:
            only_noise = "further components fit only noise"
            return _verdict(evidence, bound, np.nan, only_noise)
    halves = find_halves()
    agreed = halves >= AGREED
    # Where no check applies, as on a matrix, the error alone has to do.
    blind = unchecked & np.isnan(halves)
    # Past a degenerate rank, halves agree mostly because they share their start.
    before = np.cumsum(evidence.degenerate) == 0
    sound = (consistent | (agreed & before)) & (elbows >= 1) & ~evidence.degenerate
    # Halves that disagree are overruled only by a clear elbow.
    sound &= ~(halves < AGREED) | (elbows >= _CLEAR_ELBOW)
    sound |= blind & (elbows >= _CLEAR_ELBOW)
    found = np.flatnonzero(sound[: bound + 1])
    best = int(found[-1]) if len(found) else bound if blind.all() else 0
    clearer = elbows >= max(_CLEAR_ELBOW, _CLEARER * elbows[best])
    # Shifting peaks add small components that every sample shares, well past a cliff.
    cliff = consistent & (elbows >= _CLIFF) & (np.exp(evidence.falls) >= _CLIFF)
    cliff &= clearer | ~consistent[best]
    rivals = [i for i in found[:-1] if cliff[i] or (clearer[i] and i == best - 1)]
    best = int(max(rivals, default=best))
    return _verdict(evidence, best, halves[best], None)


def _verdict(
    evidence: Evidence, index: int, halves: float, more: str | None
) -> Verdict:
    rank, factors = evidence.ranks[index], np.exp(evidence.falls)
    consistency, elbow = evidence.consistency[index], evidence.elbows[index]
    said = [f"the error falls by a factor of {factors[index]:.3g} there"]
    if following := index + 1 < len(factors):
        said[0] += f" and of {factors[index + 1]:.3g} at the next"
    if not np.isnan(consistency):
        score = f"{consistency:.0f}" if consistency > 0 else "below 0"
        said.append(f"core consistency is {score}")
    if not np.isnan(halves):
        said.append(f"halves of the samples agree to {halves:.2f}")
    if following and evidence.degenerate[index + 1] and not more:
        said.append("the next rank is degenerate")
    if more:
        said.append(more)
    signs = [
        elbow >= _CLEAR_ELBOW,
        elbow >= 2 * _CLIFF,
        consistency >= _CONSISTENT,
        halves >= AGREED,
        bool(more),
    ]
    count = sum(signs) if following else 0
    sureness = "That is uncertain: try the neighbouring ranks with validate."
    if count > 1:
        sureness = "That is clear." if count > 2 else "That is likely, but not certain."
    return Verdict(index, f"Rank {rank}: {'; '.join(said)}. {sureness}")


def weigh_fits(
    fits: Sequence[Fit],
    scores: dict[str, np.ndarray],
    mode: int,
    advance: Callable[[int, str], None],
) -> Verdict:
    """Gather the evidence for ``"auto"``, adding to ``scores`` what it had to find."""
    fitter, models = fits[0].fitter, [fit.model() for fit in fits]
    shape, ranks = fitter.inputs.data.shape, [model.rank for model in models]
    floor = fitter.problem.error_floor or 1e-300
    misfits = np.maximum([fit.badness for fit in fits], floor)
    errors = max(fits[0].error, 1e-5) * np.sqrt(misfits / misfits[0])
    consistency = scores["core_consistency"] * (1 if is_telling(shape) else np.nan)

    def find_halves() -> np.ndarray:
        found = np.full(len(ranks), np.nan)
        # The components of a matrix can be rotated, so they have no need to agree.
        if sum(length > 1 for length in shape) > 2:
            sample = sample_of(fitter.inputs, _SAMPLE_CELLS)
            for index, model in enumerate(models):
                advance(0, f"halves at rank={model.rank}")
                found[index] = _halves(model, sample, mode, fitter.rng)
        # A NaN among the published scores would win a user's argmax.
        if np.isfinite(found).all():
            scores["halves"] = found
        return found

    degenerate = np.array([_is_unsound(model) for model in models])
    evidence = Evidence(ranks, errors, scores["bic"], consistency, degenerate)
    verdict = weigh(evidence, find_halves)
    ruled_out = degenerate | (np.arange(len(ranks)) > np.argmin(scores["bic"]))
    scores["auto"] = 1.0 + ruled_out
    scores["auto"][verdict.best] = 0
    return verdict


def _is_unsound(model: DictionaryCPTensor) -> bool:
    """Whether components cancel each other, or are dead."""
    cosines = np.prod([factor.T @ factor for factor in unit_factors(model)], axis=0)
    cancels = cosines.min() < _OPPOSED or bool(model.report and model.report.degenerate)
    return bool(cancels or not np.diag(cosines).all())


def _halves(
    model: DictionaryCPTensor, sample: Sample, mode: int, rng: np.random.RandomState
) -> float:
    """The weakest component's agreement, in the median of a few quick splits."""
    refitter = Refitter.of(model, sample.inputs, mode, rng).within(sample)
    if len(refitter.samples) < samples_needed(model.rank):
        return math.nan
    splits = refitter.agreement_of_halves(_N_SPLITS, n_init=1)
    return float(np.median([agreement.min() for agreement in splits]))
