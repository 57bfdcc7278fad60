"""The lowest positive eigenpairs of a connected graph's Laplacian.

Which method is quickest depends on the graph:

- meshes and trees, with or without hubs, have small separators: ``eigsh`` on an LU;
- expanders fill an LU in, but are well conditioned: ``eigsh`` on a polynomial;
- with uneven degrees they are so only once scaled by them: block Davidson;
- the rest, such as an expander with a long tail: ``lobpcg``.

Every method verifies its pairs, and one that stalls hands over to the next. Only the
Davidson method is not SciPy's, whose solvers take several times as long on its graphs.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse

from .._machine.memory import check_memory
from .accuracy import Eigenpairs, NotConverged, round_off
from .davidson import davidson
from .inverses import find_hubs, separator_size
from .lanczos import find_window, inverse_lanczos, polynomial_lanczos
from .lobpcg import forest_lobpcg

Method = Callable[[scipy.sparse.csr_array, np.ndarray, int], Eigenpairs]

_ALWAYS_DENSE = 1000
_DENSE_AS_LAST_RESORT = 10_000
_CHEAP_DEGREE = 45
# Beyond this the probe is too coarse, and the degree understates the real cost.
_TRUSTED_DEGREE = 300
_CHEAP_SEPARATOR = 3000
# How much scaling by the degrees must shrink the spectrum to pay for a block method.
_WORTHWHILE_SCALING = 50


def lowest_eigenpairs(
    laplacian: scipy.sparse.csr_array, null: np.ndarray, count: int
) -> Eigenpairs:
    """Find the ``count`` lowest pairs orthogonal to ``null``, in ascending order.

    The next pair, if there is one, comes too: it shows whether the last is repeated.
    """
    n_nodes = len(null)
    nearly_full = n_nodes <= _DENSE_AS_LAST_RESORT and laplacian.nnz > n_nodes**2 / 10
    if n_nodes <= _ALWAYS_DENSE or count > n_nodes / 10 or nearly_full:
        return _dense(laplacian, null, count)
    # Rows of equal length in a run, and hubs side by side, multiply faster.
    order = np.argsort(np.diff(laplacian.indptr), kind="stable")
    ordered = laplacian[order][:, order].sorted_indices()
    for method in _sparse_methods(ordered, count):
        with suppress(NotConverged):
            pairs = method(ordered, null[order], count)
            return pairs._replace(vectors=pairs.vectors[np.argsort(order)])
    if n_nodes <= _DENSE_AS_LAST_RESORT:
        return _dense(laplacian, null, count)
    raise RuntimeError(
        f"The lowest eigenvectors of adjacency's component of {n_nodes:,} nodes "
        "did not converge with any method. Try weights of a narrower range."
    )


def _sparse_methods(laplacian: scipy.sparse.csr_array, count: int) -> Iterator[Method]:
    """Offer the methods that may work, the likely quickest first."""
    n_nodes, separator = laplacian.shape[0], separator_size(laplacian)
    affordable = max(_CHEAP_SEPARATOR**2, 100 * n_nodes, 2 * laplacian.nnz)
    is_lu_cheap = separator**2 <= affordable
    degree, iterative = _iterative_methods(laplacian, count)
    is_lu_first = is_lu_cheap and degree > _CHEAP_DEGREE
    if is_lu_first:
        yield inverse_lanczos
    yield from iterative
    if is_lu_cheap and not is_lu_first:
        yield inverse_lanczos
    yield forest_lobpcg
    if not is_lu_cheap:
        check_memory(
            12 * separator**2,
            f"Factorising the Laplacian of {n_nodes:,} connected nodes",
            "Quicker methods did not converge: try weights of a narrower range.",
        )
        yield inverse_lanczos


def _iterative_methods(
    laplacian: scipy.sparse.csr_array, count: int
) -> tuple[float, list[Method]]:
    """Rate a graph by the polynomial degree it needs, and list methods without LU."""
    is_hub = find_hubs(laplacian)
    # Hubs move the low eigenvalues of the other nodes up, but not apart.
    rest = _without(laplacian, is_hub) if is_hub.any() else laplacian
    if rest.count_nonzero() == 0:
        return np.inf, [davidson]
    window = find_window(rest, count)
    # Scaled by the degrees d, the spectrum has a width of about 2 d.
    is_even = window.top <= _WORTHWHILE_SCALING * 2 * np.median(rest.diagonal())
    if is_even and window.degree <= _TRUSTED_DEGREE and not is_hub.any():
        return window.degree, [partial(polynomial_lanczos, window=window), davidson]
    return window.degree, [davidson]


def _without(
    laplacian: scipy.sparse.csr_array, is_hub: np.ndarray
) -> scipy.sparse.csr_array:
    """Build the Laplacian of the links among the nodes that are not hubs."""
    rest = laplacian[~is_hub][:, ~is_hub]
    links = rest - scipy.sparse.diags_array(rest.diagonal(), format="csr")
    return links - scipy.sparse.diags_array(links.sum(axis=1), format="csr")


def _dense(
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
