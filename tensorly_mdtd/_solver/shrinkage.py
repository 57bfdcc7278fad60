"""Empirical Bayes shrinkage of noisy coefficients, band by band.

Each component's coefficients in one band of roughness come from one scale mixture of
normals. A hidden Markov chain links the mixtures of neighbouring bands, so that few
coefficients borrow strength from those around them, and long empty tails are pooled.
"""

import functools
from typing import NamedTuple

import numpy as np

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
