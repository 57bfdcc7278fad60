"""A graph Laplacian's lowest eigenpairs, in a basis that does not depend on chance.

Which method is quickest depends on the graph:

- planar meshes and trees, with or without hubs, have sparse LU factors: ``eigsh`` in
  shift-invert mode, which also takes ill-conditioned graphs if it can afford them;
- expanders fill an LU in, but are well conditioned once scaled: block Davidson;
- the rest, such as an expander with a long tail: ``lobpcg``.

Every method verifies its pairs, and one that stalls hands over to the next. Only the
Davidson method is not SciPy's, whose solvers take five times as long or more on a
scale-free graph.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from .._backend.algebra import peak_signs
from .._machine.memory import check_memory
from .davidson import davidson
from .iterative import (
    Eigenpairs,
    NotConverged,
    forest_lobpcg,
    lanczos_quadrature,
    round_off,
    separator_size,
    shift_invert_lanczos,
)

Method = Callable[[scipy.sparse.csr_array, np.ndarray, int], Eigenpairs]

_ALWAYS_DENSE = 1000
_DENSE_AS_LAST_RESORT = 10_000
_CHEAP_SEPARATOR = 3000
_DENSITY_STEPS = 200
# Beyond this ratio of the mean degree to the wanted eigenvalues, an LU beats Davidson.
_MAX_CONDITION = 100


class Spectrum(NamedTuple):
    """Ascending eigenvalues and their vectors, in columns.

    ``ranks`` counts the eigenvalues strictly below each one. ``is_split`` tells
    whether the last eigenvalue has further vectors, which were left out.
    """

    values: np.ndarray
    vectors: np.ndarray
    ranks: np.ndarray
    is_split: bool


class _ComponentSpectrum(NamedTuple):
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
        pieces.append(
            _solve_component(weights[nodes][:, nodes], nodes, n_positive, normalized)
        )
    spectrum = _merge(pieces, len(membership), count)
    return spectrum._replace(is_split=spectrum.is_split or n_components > count)


def _solve_component(
    weights: scipy.sparse.csr_array, nodes: np.ndarray, count: int, normalized: bool
) -> _ComponentSpectrum:
    """Find a component's null vector and at least ``count`` further eigenpairs.

    For weights ``W`` and degrees ``D``, ``L = D - W`` has the null vector ``1``, and
    the normalised ``D^(-1/2) L D^(-1/2)`` has ``D^(1/2) 1``.
    """
    if len(nodes) == 1:
        return _ComponentSpectrum(nodes, np.zeros(1), np.zeros(1), np.ones((1, 1)))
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
        return _ComponentSpectrum(nodes, np.zeros(1), np.zeros(1), null[:, None])
    count = min(count, len(nodes) - 1)
    values, errors, vectors = _lowest_eigenpairs(laplacian, null, count)
    for group in np.split(vectors, np.unique(_ranks(values, errors))[1:], axis=1):
        group[:] = _canonical_basis(group)
    # Round-off must not carry a positive eigenvalue down to the exact zeros.
    values = np.maximum(values, 2 * errors)
    return _ComponentSpectrum(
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


def _merge(pieces: list[_ComponentSpectrum], n_nodes: int, count: int) -> Spectrum:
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


def _lowest_eigenpairs(
    laplacian: scipy.sparse.csr_array, null: np.ndarray, count: int
) -> Eigenpairs:
    """Find the ``count`` lowest pairs orthogonal to ``null``, in ascending order.

    The next pair, if there is one, comes too: it shows whether the last is repeated.
    """
    n_nodes = len(null)
    nearly_full = n_nodes <= _DENSE_AS_LAST_RESORT and laplacian.nnz > n_nodes**2 / 10
    if n_nodes <= _ALWAYS_DENSE or count > n_nodes / 10 or nearly_full:
        return _dense_eigenpairs(laplacian, null, count)
    # Rows of equal length in a run, and hubs side by side, multiply faster.
    order = np.argsort(np.diff(laplacian.indptr), kind="stable")
    ordered = laplacian[order][:, order].sorted_indices()
    for method in _sparse_methods(ordered, count):
        with suppress(NotConverged):
            pairs = method(ordered, null[order], count)
            return pairs._replace(vectors=pairs.vectors[np.argsort(order)])
    if n_nodes <= _DENSE_AS_LAST_RESORT:
        return _dense_eigenpairs(laplacian, null, count)
    raise RuntimeError(
        f"The lowest eigenvectors of adjacency's component of {n_nodes:,} nodes "
        "did not converge with any method. Try weights of a narrower range."
    )


def _sparse_methods(laplacian: scipy.sparse.csr_array, count: int) -> Iterator[Method]:
    """Offer the methods that may work, the likely quickest first."""
    n_nodes, separator = laplacian.shape[0], separator_size(laplacian)
    # The LU factors hold a dense block on the separator.
    is_lu_sparse = separator**2 <= 2 * laplacian.nnz
    is_lu_cheap = separator**2 <= max(_CHEAP_SEPARATOR**2, 100 * n_nodes)
    if is_lu_sparse or (is_lu_cheap and _is_ill_conditioned(laplacian, count)):
        yield from (shift_invert_lanczos, davidson, forest_lobpcg)
    elif is_lu_cheap:
        yield from (davidson, shift_invert_lanczos, forest_lobpcg)
    else:
        yield from (davidson, forest_lobpcg)
        check_memory(
            12 * separator**2,
            f"Factorising the Laplacian of {n_nodes:,} connected nodes",
            "Quicker methods did not converge: try weights of a narrower range.",
        )
        yield shift_invert_lanczos


def _is_ill_conditioned(laplacian: scipy.sparse.csr_array, count: int) -> bool:
    """Tell from the spectral density if the wanted eigenvalues are relatively tiny."""
    probe = np.random.RandomState(0).standard_normal(laplacian.shape[0])
    nodes, weights = lanczos_quadrature(laplacian.dot, probe, _DENSITY_STEPS)
    # The margin covers the randomness of the probe's share in each eigenvector.
    cutoff = np.interp(2 * count + 40, len(probe) * np.cumsum(weights), nodes)
    return bool(_MAX_CONDITION * cutoff < laplacian.diagonal().mean())


def _dense_eigenpairs(
    laplacian: scipy.sparse.csr_array, null: np.ndarray, count: int
) -> Eigenpairs:
    n_nodes = len(null)
    check_memory(
        32 * n_nodes**2,
        f"Finding {count:,} eigenvectors among {n_nodes:,} connected nodes",
        f"Keep n_atoms below {n_nodes // 10:,}.",
    )
    # Lifting the known null vector above the spectrum keeps it out of the others.
    matrix = np.outer(3 * laplacian.diagonal().max() * null, null)
    matrix += laplacian.toarray()
    values, vectors = scipy.linalg.eigh(matrix.T, overwrite_a=True, driver="evd")
    errors = round_off(values, laplacian.diagonal().max(), n_nodes)
    # A repeated last eigenvalue comes whole, so its basis is that of a full solve.
    last = min(count, n_nodes - 2)
    stop = np.searchsorted(values, values[last] + 2 * errors[last], "right")
    return Eigenpairs(values[:stop], errors[:stop], vectors[:, :stop].copy())
