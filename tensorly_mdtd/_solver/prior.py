"""Regularization that follows the data: an empirical Bayes prior and noise thresholds.

Each component's coefficients in one band of roughness come from one scale mixture of
normals. A hidden Markov chain links the mixtures of neighbouring bands, so that few
coefficients borrow strength from those around them, and long empty tails are pooled.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Tensor, epsilon, to_backend, to_numpy
from .._backend.tracing import jit, known_true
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
# The chances that the next band is like this one, and that it is empty.
_STAY, _END = 0.5, 0.01
# The odds of a change of kind, and of leaving an empty band, beside other changes.
_OTHER_KIND, _RESUME = 0.1, 0.02
# The first bands hold one atom each, and later ones this share more than the last.
_WIDENING = 1 / 6


class Posterior(NamedTuple):
    """What the coefficients around it say of each one."""

    gains: np.ndarray  # the posterior mean, over the noisy coefficient
    kept: np.ndarray  # whether it is more likely there than not
    evidence: float  # the log marginal likelihood of them all


def bands_of(roughness: np.ndarray) -> np.ndarray:
    """Number each atom's band. Where no roughness is known, their order stands in."""
    if np.isnan(roughness).all():
        roughness = np.arange(len(roughness))
    places = np.rint(np.log1p(np.nan_to_num(roughness) * _WIDENING) / _WIDENING)
    return np.unique(places, return_inverse=True)[1]


def posterior(scores: np.ndarray, bands: np.ndarray) -> Posterior:
    """Judge coefficients of shape (n_atoms, rank), whose noise has unit variance.

    The bands are pooled if that is likelier, as when the atoms' order means nothing.
    """
    banded = _posterior(scores, bands)
    pooled = _posterior(scores, 0 * bands) if bands.any() else banded
    return max(banded, pooled, key=lambda found: found.evidence)


def _posterior(scores: np.ndarray, bands: np.ndarray) -> Posterior:
    log_densities, gains, zeros = _mixtures()
    shape = bands.max() + 1, scores.shape[1], _N_LEVELS
    levels = np.rint(_STEPS * np.arcsinh(np.abs(scores) / 2)).clip(0, _N_LEVELS - 1)
    places = bands[:, None], np.arange(shape[1]), levels.astype(int)
    counts = np.bincount(
        np.ravel_multi_index(places, shape).ravel(), minlength=np.prod(shape)
    )
    chances, evidence = _forward_backward(counts.reshape(shape) @ log_densities)
    kept = (chances @ zeros.T)[places] < 0.5
    return Posterior((chances @ gains.T)[places], kept, evidence)


def _forward_backward(log_likelihoods: np.ndarray) -> tuple[np.ndarray, float]:
    """Each mixture's chance by band and component, and the log likelihood of all."""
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
    """By level and mixture: the log density, the gain, and the chance of a zero."""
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
    """The chance of each mixture after each. Variances fall sooner than they rise."""
    kinds, steps = np.divmod(np.arange(len(_KINDS) * len(_VARIANCES)), len(_VARIANCES))
    rise, empty = steps - steps[:, None], steps == 0
    moves = np.exp(-np.maximum(rise, -rise / 2))
    moves *= np.where(kinds == kinds[:, None], 1, _OTHER_KIND)
    moves *= (1 - _STAY) / moves.sum(axis=1, keepdims=True)
    moves += _STAY * np.eye(len(moves))
    moves[np.ix_(empty, ~empty)] *= _RESUME
    moves[:, 0] += _END
    return moves / moves.sum(axis=1, keepdims=True)


# Each lesson starts from sparser codes than the last, so it sees less of their noise.
_LESSONS, _SWEEPS_PER_LESSON = 3, 4


class Evidence(NamedTuple):
    """What the data says of one mode's factor, with the other factors held."""

    descent: np.ndarray  # the loss's negative gradient
    curvature: np.ndarray
    noise: np.ndarray  # the gradient's standard deviation along a unit atom

    def scores(self, block: np.ndarray, descent: np.ndarray) -> np.ndarray:
        """Each entry's size after a Newton step of its own, in standard errors."""
        return np.abs(self.curvature * block + descent) / self.noise

    def code_scores(self, problem: Problem, state: State, mode: int) -> np.ndarray:
        """The scores of the mode's codes."""
        block = to_numpy(state.codes[mode]) * to_numpy(state.weights)
        return self.scores(
            block, problem.host.codings[mode].atoms.correlate(self.descent)
        )


@jit
def _descents(problem: Problem, modes: tuple[int, ...], state: State) -> list[Tensor]:
    blocks = problem.loss.blocks(state)
    return [blocks(state, m).descent(state.factors[m] * state.weights) for m in modes]


def evidence_of(
    problem: Problem, state: State, misfit: Misfit, modes: list[int]
) -> Iterator[Evidence]:
    """Measure these modes, for about the price of a sweep."""
    dispersion, least = (
        problem.dispersion(state.rank, misfit),
        problem.gradient_floor / 4,
    )
    for mode, descent in zip(
        modes, _descents(problem, tuple(modes), state), strict=True
    ):
        curvature = to_numpy(problem.loss.curvature(state, mode)).astype(float)
        noise = np.sqrt(dispersion * curvature).clip(least or 1e-30)
        yield Evidence(to_numpy(descent), curvature, noise)


def learned(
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
    rank, modes, context = state.rank, settings.learned, problem.data.context
    thresholds, precisions = list(given.thresholds), {}
    others = set(problem.free_modes) - set(modes)
    n_parameters = rank * sum(problem.span_sizes[mode] for mode in others)
    for mode, seen in zip(
        modes, evidence_of(problem, state, misfit, modes), strict=True
    ):
        seen = seen._replace(noise=seen.noise * math.sqrt(1 + settings.resampled))
        if (weights := settings.atom_weights[mode]) is not None:
            seen = seen._replace(noise=seen.noise * weights[:, None])
        scores = seen.code_scores(problem, state, mode)
        if from_pilot:
            scores /= problem.host.codings[mode].noise_gain
        gains, kept, _ = posterior(scores, settings.bands[mode])
        passed = scores + math.sqrt(2 * math.log(max(scores.size, 2)))
        thresholds[mode] = to_backend(~kept * passed * seen.noise, context)
        # The posterior mean's own ridge is (1 - gain) / gain. On clear coefficients
        # that saves almost no error, yet turns alike components toward each other.
        precisions[mode] = kept * seen.curvature * (1 - gains) ** 1.5 / gains
        n_parameters += gains[kept].sum()
    # Fitted noise adds its variance to the squared weights, once for each parameter.
    least = epsilon(context) * problem.data.norm or 1.0
    energy = float(np.sum(to_numpy(state.weights).astype(float) ** 2)) + least**2
    inflation = n_parameters * problem.dispersion(rank, misfit) / energy
    precisions[modes[0]] += inflation / 2
    moved = {mode: to_backend(values, context) for mode, values in precisions.items()}
    return replace(given, thresholds=thresholds, precisions=moved, least_weight=least)


class Learner:
    """Learns the penalties a few times over, and again whenever the noise halves."""

    def __init__(self, settings: Settings, given: Penalty) -> None:
        self.penalty = self._given = given
        self._settings, self._n_sweeps, self._spread = settings, 0, math.inf

    def observe(self, problem: Problem, state: State, misfit: Misfit) -> bool:
        """Prepare the next sweep's ``penalty``, and say whether it may be the last."""
        n_lessons, since = divmod(self._n_sweeps, _SWEEPS_PER_LESSON)
        if (n_lessons < _LESSONS and not since) or misfit.spread < self._spread / 4:
            self.penalty = learned(
                problem, self._settings, state, misfit, self._given, not self._n_sweeps
            )
            self._spread = misfit.spread
        self._n_sweeps += 1
        return n_lessons >= _LESSONS - 1


# A pilot needs only enough of a threshold to settle the codes that no cell shows.
_PILOT_SHARE = 0.01


class Schedule:
    """Automatic thresholds only ever fall, which keeps the objective falling too."""

    def __init__(
        self, problem: Problem, settings: Settings, rank: int, misfit: Misfit
    ) -> None:
        self._problem, self._settings, self._rank = problem, settings, rank
        self._lowest = misfit
        self._full: Penalty | None = None
        self._follows = None in settings.l1_reg
        self.l1_reg = self._thresholds()  # each mode's, at full strength
        self._atom_weights = [
            to_backend(
                np.ones((1, 1)) if given is None else given[:, None],
                problem.data.context,
            )
            for given in settings.atom_weights
        ]

    def observe(self, misfit: Misfit) -> None:
        """Take note of a model's error."""
        # Small refinements would keep moving the target that the fit settles on.
        if self._follows and misfit.spread < 0.98 * self._lowest.spread:
            self._lowest = misfit
            self.l1_reg, self._full = self._thresholds(), None

    def _thresholds(self) -> list[float]:
        """The given ones, and ``noise * sqrt(2 log(n_atoms * rank))`` for the rest."""
        problem, rank = self._problem, self._rank
        if not self._follows:
            return [value or 0.0 for value in self._settings.l1_reg]
        noise, floor = problem.noise_level(rank, self._lowest), problem.gradient_floor
        # Noise alone is unlikely to lift any of a mode's coefficients above this.
        return [
            max(noise * math.sqrt(2 * math.log(max(n * rank, 2))), floor)
            if given is None
            else given
            for n, given in zip(problem.n_atoms, self._settings.l1_reg, strict=True)
        ]

    def penalty(self, strength: float = 1.0) -> Penalty:
        """The penalty, at a share of its full strength."""
        if not known_true(strength == 1):
            return self._penalty(strength)
        self._full = self._full or self._penalty(1.0)
        return self._full

    def _penalty(self, strength: float) -> Penalty:
        if known_true(strength == 0):
            return Penalty([None] * len(self.l1_reg))
        values, weight_reg = list(self.l1_reg), self._settings.weight_reg
        for mode in self._settings.learned:
            values[mode] *= _PILOT_SHARE if self._problem.visibility(mode) else 0
        thresholds = [
            weights * (strength * value) if value else None
            for weights, value in zip(self._atom_weights, values, strict=True)
        ]
        return Penalty(thresholds, weight_reg * strength if weight_reg else None)
