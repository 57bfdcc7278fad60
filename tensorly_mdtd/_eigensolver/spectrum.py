"""A graph Laplacian's lowest eigenpairs, in a form that does not depend on chance."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from .._backend.algebra import peak_signs
from .methods import lowest_eigenpairs


class Spectrum(NamedTuple):
    """Ascending eigenvalues and their vectors, in columns.

    ``ranks`` counts the eigenvalues strictly below each one. ``is_split`` tells
    whether the last eigenvalue has further vectors, which were left out.
    """

    values: np.ndarray
    vectors: np.ndarray
    ranks: np.ndarray
    is_split: bool


class _Piece(NamedTuple):
    """Eigenpairs of one connected component, and the error of each eigenvalue."""

    nodes: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    vectors: np.ndarray


def laplacian_spectrum(
    weights: scipy.sparse.csr_array, count: int, normalized: bool
) -> Spectrum:
    """Solve each connected component apart, and merge the lowest ``count`` pairs."""
    n_components, membership = connected_components(weights, directed=False)
    sizes = np.bincount(membership)
    starts = np.concatenate([[0], np.cumsum(sizes)])
    grouped = np.argsort(membership, kind="stable")
    # Every component has one zero eigenvalue; the rest are competed for.
    n_positive = max(count - n_components, 0)
    pieces = []
    for component in np.argsort(-sizes, kind="stable")[:count]:
        nodes = grouped[starts[component] : starts[component + 1]]
        pieces.append(_solve(weights[nodes][:, nodes], nodes, n_positive, normalized))
    spectrum = _merge(pieces, len(membership), count)
    return spectrum._replace(is_split=spectrum.is_split or n_components > count)


def _solve(
    weights: scipy.sparse.csr_array, nodes: np.ndarray, count: int, normalized: bool
) -> _Piece:
    """Find a component's null vector and at least ``count`` further eigenpairs.

    For weights ``W`` and degrees ``D``, ``L = D - W`` has the null vector ``1``, and
    the normalised ``D^(-1/2) L D^(-1/2)`` has ``D^(1/2) 1``.
    """
    if len(nodes) == 1:
        return _Piece(nodes, np.zeros(1), np.zeros(1), np.ones((1, 1)))
    scale = weights.data.max()
    weights.data /= scale
    degrees = weights.sum(axis=1)
    laplacian = scipy.sparse.diags_array(degrees, format="csr") - weights
    null = np.ones(len(nodes))
    if normalized:
        null, scale = np.sqrt(degrees), 1.0
        scaling = scipy.sparse.diags_array(1 / null, format="csr")
        laplacian = scaling @ laplacian @ scaling
    null /= np.linalg.norm(null)
    if count == 0:
        return _Piece(nodes, np.zeros(1), np.zeros(1), null[:, None])
    count = min(count, len(nodes) - 1)
    values, errors, vectors = lowest_eigenpairs(laplacian, null, count)
    for group in np.split(vectors, np.unique(_ranks(values, errors))[1:], axis=1):
        group[:] = _canonical_basis(group)
    # Round-off must not carry a positive eigenvalue down to the exact zeros.
    values = np.maximum(values, 2 * errors)
    return _Piece(
        nodes,
        np.append(0.0, scale * values),
        np.append(0.0, scale * errors),
        np.column_stack([null, vectors]),
    )


def _ranks(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """For ascending values, find the first that cannot be told apart from each."""
    distinct = np.diff(values) > errors[1:] + errors[:-1]
    return np.maximum.accumulate(np.append(0, np.arange(1, len(values)) * distinct))


def _canonical_basis(vectors: np.ndarray) -> np.ndarray:
    """Choose a basis, signs included, that depends only on the span of ``vectors``."""
    if vectors.shape[1] > 1:
        probes = np.random.RandomState(0).standard_normal(vectors.shape[::-1])
        vectors = vectors @ np.linalg.qr((probes @ vectors).T).Q
    return vectors * peak_signs(vectors)


def _merge(pieces: list[_Piece], n_nodes: int, count: int) -> Spectrum:
    values = np.concatenate([piece.values for piece in pieces])
    errors = np.concatenate([piece.errors for piece in pieces])
    order = np.argsort(values, kind="stable")
    values, ranks = values[order], _ranks(values[order], errors[order])
    # Equal eigenvalues keep the order of their components, whatever the round-off.
    columns = np.argsort(order[np.lexsort([order, ranks])])
    vectors = np.zeros((n_nodes, count))
    ends = np.cumsum([len(piece.values) for piece in pieces])
    for piece, places in zip(pieces, np.split(columns, ends[:-1]), strict=True):
        kept = places < count
        vectors[np.ix_(piece.nodes, places[kept])] = piece.vectors[:, kept]
    is_split = count < len(ranks) and ranks[count] == ranks[count - 1]
    return Spectrum(values[ranks[:count]], vectors, ranks[:count], bool(is_split))
