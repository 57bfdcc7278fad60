"""Regularization that follows the data: an empirical Bayes prior, and thresholds.

Each component's coefficients in one band of roughness come from one scale mixture of
normals. A hidden Markov chain links the mixtures of neighbouring bands, so that few
coefficients borrow strength from those around them, and long empty tails are pooled.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._backend.algebra import column_major, column_norms
from .._backend.arrays import Tensor, epsilon, to_backend, to_numpy
from .._backend.tracing import jit, known_true
from .coding import Factorised
from .data_term import Misfit
from .problem import Problem
from .regularization import Penalty
from .state import Settings, State

# Magnitudes are rounded to steps of an eighth of the noise, which widen further out.
_STEPS, _N_LEVELS = 16, 150
# The variances that a coefficient may have, in units of the noise's.
_VARIANCES = np.append(0, 0.5 * 2.5 ** np.arange(21))
# The shares of exact zeros and of spikes, in a band that is dense, thinned, sparse, or
# dense with spikes.
_KINDS = np.array([[0, 1e-3], [0.5, 1e-3], [0.9, 1e-3], [0, 0.1]])
# The probabilities that the next band is like this one, and that it is empty.
_STAY, _END = 0.5, 0.01
# The odds of a change of kind, and of leaving an empty band, beside other changes.
_OTHER_KIND, _RESUME = 0.1, 0.02
# The first bands hold one atom each, and later ones this share more than the last.
_WIDENING = 1 / 6
# A pilot needs only this share of a threshold, to settle the codes that no cell shows.
_PILOT_SHARE = 0.01


class Posterior(NamedTuple):
    """The posterior of each coefficient, given those around it."""

    gains: np.ndarray  # the posterior mean, over the noisy coefficient
    kept: np.ndarray  # whether it is more likely there than not
    evidence: float  # the log marginal likelihood of them all


def roughness_bands(roughness: np.ndarray) -> np.ndarray:
    """Number each atom's band. Where no roughness is known, their order stands in."""
    if np.isnan(roughness).all():
        roughness = np.arange(len(roughness))
    places = np.rint(np.log1p(np.nan_to_num(roughness) * _WIDENING) / _WIDENING)
    return np.unique(places, return_inverse=True)[1]


def posterior(scores: np.ndarray, bands: np.ndarray) -> Posterior:
    """The posterior of scores of shape (n_atoms, rank), with noise of unit variance.

    The bands are pooled if that is likelier, as when the atoms' order means nothing.
    """
    banded = _posterior(scores, bands)
    pooled = _posterior(scores, 0 * bands) if bands.any() else banded
    return max(banded, pooled, key=lambda found: found.evidence)


def _posterior(scores: np.ndarray, bands: np.ndarray) -> Posterior:
    """The same for one choice of bands, from a histogram of each."""
    log_densities, gains, zeros = _mixtures()
    shape = bands.max() + 1, scores.shape[1], _N_LEVELS
    levels = np.rint(_STEPS * np.arcsinh(np.abs(scores) / 2)).clip(0, _N_LEVELS - 1)
    places = bands[:, None], np.arange(shape[1]), levels.astype(int)
    cells = np.ravel_multi_index(places, shape).ravel()
    histogram = np.bincount(cells, minlength=np.prod(shape)).reshape(shape)
    chances, evidence = _forward_backward(histogram @ log_densities)
    kept = (chances @ zeros.T)[places] < 0.5
    return Posterior((chances @ gains.T)[places], kept, evidence)


def _forward_backward(log_likelihoods: np.ndarray) -> tuple[np.ndarray, float]:
    """Each mixture's posterior by band and component, and the log likelihood of all."""
    highest, moves = log_likelihoods.max(axis=2, keepdims=True), _transitions()
    likelihoods = np.exp(log_likelihoods - highest)
    chances, totals = likelihoods.copy(), np.empty_like(highest)
    before = np.full(len(moves), 1 / len(moves))
    for band, total in zip(chances, totals, strict=True):
        band *= before
        total[:] = band.sum(axis=1, keepdims=True)
        band /= total
        before = band @ moves
    after = np.ones(len(moves))
    for index in reversed(range(len(chances))):
        chances[index] *= after
        after = (after * likelihoods[index] / totals[index]) @ moves.T
    return chances, float((highest + np.log(totals)).sum())


@functools.cache
def _mixtures() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By level and mixture: the log density, the gain, and a zero's probability."""
    own, totals = np.eye(len(_VARIANCES)), 1 + _VARIANCES
    # A spike stands clear of the noise and of its band, and its size has a heavy tail.
    spikes = np.triu(np.ones_like(own)) * (_VARIANCES > 4) * totals**-0.15
    spikes /= spikes.sum(axis=1, keepdims=True)
    shares = np.vstack([(1 - z - s) * own + z * own[0] + s * spikes for z, s in _KINDS])
    sizes = 2 * np.sinh(np.arange(_N_LEVELS)[:, None] / _STEPS)
    normals = np.exp(-(sizes**2) / (2 * totals)) / np.sqrt(totals)
    densities = normals @ shares.T
    gains = (normals * _VARIANCES / totals) @ shares.T / densities
    return np.log(densities), gains, normals[:, :1] * shares[:, 0] / densities


@functools.cache
def _transitions() -> np.ndarray:
    """The Markov chain's transition matrix. Variances fall sooner than they rise."""
    kinds, steps = np.divmod(np.arange(len(_KINDS) * len(_VARIANCES)), len(_VARIANCES))
    rise, empty = steps - steps[:, None], steps == 0
    moves = np.exp(-np.maximum(rise, -rise / 2))
    moves *= np.where(kinds == kinds[:, None], 1, _OTHER_KIND)
    moves *= (1 - _STAY) / moves.sum(axis=1, keepdims=True)
    moves += _STAY * np.eye(len(moves))
    moves[np.ix_(empty, ~empty)] *= _RESUME
    moves[:, 0] += _END
    return moves / moves.sum(axis=1, keepdims=True)


class ScoreStatistics(NamedTuple):
    """The score statistics of one mode's factor, with the other factors held."""

    descent: np.ndarray  # the loss's negative gradient
    curvature: np.ndarray
    noise: np.ndarray  # the gradient's standard deviation along a unit atom

    def scores(self, block: np.ndarray, descent: np.ndarray) -> np.ndarray:
        """Each entry's size after a Newton step of its own, in standard errors."""
        return np.abs(self.curvature * block + descent) / self.noise

    def code_scores(self, problem: Problem, state: State, mode: int) -> np.ndarray:
        """The scores of the mode's codes."""
        atoms, weights = problem.host.codings[mode].atoms, to_numpy(state.weights)
        block = to_numpy(state.codes[mode]) * weights
        return self.scores(block, atoms.rmatmat(self.descent))


def score_statistics(
    problem: Problem, state: State, misfit: Misfit, modes: list[int]
) -> Iterator[ScoreStatistics]:
    """Measure these modes, for about the price of a sweep."""
    dispersion = problem.loss.dispersion(misfit) / problem.dof_share(state.rank)
    floor = problem.gradient_floor / 4 or 1e-30
    for mode, descent in zip(modes, _descents(problem, modes, state), strict=True):
        curvature = to_numpy(problem.loss.curvature(state, mode)).astype(float)
        noise = np.sqrt(dispersion * curvature).clip(floor)
        yield ScoreStatistics(to_numpy(descent), curvature, noise)


@jit
def _descents(problem: Problem, modes: list[int], state: State) -> list[Tensor]:
    loss = problem.loss.surrogates(state)
    return [loss(state, m).descent(state.factors[m] * state.weights) for m in modes]


def empirical_bayes(
    problem: Problem,
    settings: Settings,
    state: State,
    misfit: Misfit,
    given: Penalty,
    from_pilot: bool,
) -> Penalty:
    """Replace the ``given`` thresholds of the learned modes by what the data supports.

    A coefficient that is likely there gets a ridge. Any other gets a threshold that
    noise would not pass, so that it stays only if a constraint needs it.
    """
    rank, modes, context = state.rank, settings.learned, problem.context
    thresholds, precisions = {}, {}
    others = set(problem.free_modes) - set(modes)
    n_parameters = rank * sum(problem.span_sizes[mode] for mode in others)
    found = score_statistics(problem, state, misfit, modes)
    for mode, (descent, curvature, noise) in zip(modes, found, strict=True):
        noise = noise * math.sqrt(1 + settings.resampled)
        if (weights := settings.atom_weights[mode]) is not None:
            noise = noise * weights[:, None]
        scores = ScoreStatistics(descent, curvature, noise).code_scores(
            problem, state, mode
        )
        if from_pilot and isinstance(coding := problem.host.codings[mode], Factorised):
            # Correlated atoms inflate the variance of least-squares codes.
            scores /= column_norms((coding.right / coding.singular).T).clip(1)[:, None]
        gains, kept, _ = posterior(scores, settings.bands[mode])
        thresholds[mode] = ~kept * (scores + _universal_threshold(scores.size)) * noise
        # The posterior mean's own ridge is (1 - gain) / gain. On clear coefficients
        # that saves almost no error, yet turns alike components toward each other.
        precisions[mode] = kept * curvature * (1 - gains) ** 1.5 / gains
        n_parameters += gains[kept].sum()
    # Fitted noise adds its variance to the squared weights, once for each parameter.
    least = epsilon(context) * problem.data.norm or 1.0
    energy = float(np.sum(to_numpy(state.weights).astype(float) ** 2)) + least**2
    dispersion = problem.loss.dispersion(misfit) / problem.dof_share(rank)
    precisions[modes[0]] += n_parameters * dispersion / energy / 2
    thresholds, precisions = (
        {mode: column_major(to_backend(x, context)) for mode, x in by_mode.items()}
        for by_mode in (thresholds, precisions)
    )
    thresholds = given.thresholds | thresholds
    return Penalty(thresholds, given.weight_reg, {}, precisions, min_weight=least)


def _universal_threshold(n_coefficients: int) -> float:
    """``sqrt(2 log n)``: noise of unit variance is unlikely to lift any above it."""
    return math.sqrt(2 * math.log(max(n_coefficients, 2)))


class Schedule:
    """One l1 threshold for each mode: the given one, or the universal threshold.

    The latter follows the noise. It only ever falls, and so does the objective.
    """

    def __init__(
        self, problem: Problem, settings: Settings, rank: int, misfit: Misfit
    ) -> None:
        self._problem, self._settings, self._rank = problem, settings, rank
        self._atom_weights = [
            to_backend(np.ones((1, 1)) if w is None else w[:, None], problem.context)
            for w in settings.atom_weights
        ]
        self._set_thresholds(misfit)

    def update(self, misfit: Misfit) -> bool:
        """Follow a model's error, and say whether that changed a threshold."""
        before = self.l1_reg
        # Small refinements would keep moving the target that the fit settles on.
        if None in self._settings.l1_reg and misfit.spread < 0.98 * self._spread:
            self._set_thresholds(misfit)
        return self.l1_reg != before

    def _set_thresholds(self, misfit: Misfit) -> None:
        problem, rank = self._problem, self._rank
        noise, floor = problem.noise_level(rank, misfit), problem.gradient_floor
        self.l1_reg: list[float] = [
            max(noise * _universal_threshold(n * rank), floor)
            if given is None
            else given
            for n, given in zip(problem.n_atoms, self._settings.l1_reg, strict=True)
        ]
        self._spread: float = misfit.spread
        self.penalty = self.ramp(1.0)

    def ramp(self, strength: float) -> Penalty:
        """The ``penalty`` at a share of its strength."""
        if known_true(strength == 0):
            return Penalty()
        thresholds, settings = {}, self._settings
        for mode, value in enumerate(self.l1_reg):
            if mode in settings.learned:
                value *= _PILOT_SHARE if self._problem.null_space(mode) else 0
            if value:
                thresholds[mode] = self._atom_weights[mode] * (strength * value)
        weight_reg = settings.weight_reg * strength if settings.weight_reg else None
        return Penalty(thresholds, weight_reg)
