"""Estimate each band's covariance across the series, from few coefficients.

A band's own scatter matrix is noisy, so its correlations are a mixture::

    R = w_1 own + w_2 pooled + w_3 I + sum_k w_k pooled * T_k

``pooled`` draws on the neighbouring bands, products are entrywise, and
``T_k`` are a graph's tapers. Every term is positive semi-definite. The weights
maximise the Gaussian likelihood of coefficients that the terms have not seen.
"""

from collections.abc import Sequence

import numpy as np

from .bands import Bands

_FOLDS = 4  # one in this many coefficients is set aside to weigh the terms
# A series' variance in a band leans on the others' with this many samples' weight.
_BORROWED = 2
# Exact copies and constant series must not make a covariance singular.
_RIDGE, _LEAST_VARIANCE = 1e-6, 1e-12


def band_covariances(
    bands: Bands,
    rows: np.ndarray,
    tapers: Sequence[np.ndarray],
    weights: np.ndarray | None,
    rng: np.random.RandomState,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the covariances, and the mixture's ``weights`` after a few more steps."""
    counts, squares = bands.counts[:, None], bands.sums(rows * rows)
    levels = squares.mean(axis=1, keepdims=True) / counts + _LEAST_VARIANCE
    deviations = np.sqrt((squares + _BORROWED * levels) / (counts + _BORROWED))
    rows = rows / np.repeat(deviations, bands.counts, axis=0)
    held = rng.permutation(len(rows)) % _FOLDS == 0
    test, train = bands.scatter(rows, held), bands.scatter(rows, ~held)
    n_test = bands.sums(held)
    terms = _terms(bands, train, tapers)
    n_steps = 6 if weights is None else 2
    if weights is None:
        weights = np.full((len(terms), len(test)), 1 / len(terms))
    for _ in range(n_steps):
        # At the maximum, tr(P B P S) = n tr(P B) for each term B, with P = R^-1.
        precisions = np.linalg.inv(_mixture(weights, terms))
        found, expected = (
            np.array([np.einsum("bij,bij->b", term, matrices) for term in terms])
            for matrices in (precisions @ test @ precisions, precisions)
        )
        found, expected = (
            (weights * part).clip(0) @ bands.closeness + 1e-9
            for part in (found, expected * n_test)
        )
        weights = weights * (found / expected).clip(0.1, 10)
    # Few coefficients say little of the sum's size, which is that of correlations.
    mixture = _mixture(weights, _terms(bands, train + test, tapers))
    mixture *= (rows.shape[1] / np.einsum("bii->b", mixture))[:, None, None]
    return mixture * deviations[:, :, None] * deviations[:, None, :], weights


def _terms(
    bands: Bands, scatter: np.ndarray, tapers: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """The terms of the mixture, of which the scatter grows with its sample."""
    n_series = scatter.shape[1]
    identity = np.broadcast_to(np.eye(n_series), scatter.shape)
    pooled = np.tensordot(bands.closeness, scatter, 1)
    spread = np.sqrt(np.einsum("bii->bi", pooled) + 1e-3)
    correlations = pooled / spread[:, :, None] / spread[:, None, :]
    return [
        scatter / (bands.counts + n_series)[:, None, None],
        pooled / (bands.closeness @ bands.counts + n_series)[:, None, None],
        identity,
        *(correlations * taper for taper in tapers),
    ]


def _mixture(weights: np.ndarray, terms: Sequence[np.ndarray]) -> np.ndarray:
    total = np.zeros(terms[0].shape)
    for weight, term in zip(weights, terms, strict=True):
        total += weight[:, None, None] * term
    diagonal = np.einsum("bii->bi", total)
    diagonal += _RIDGE * (1 + diagonal.max(axis=1, keepdims=True))
    return total
