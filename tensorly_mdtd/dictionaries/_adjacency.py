"""Reading a graph, in any supported form, into one sparse matrix."""

from collections import Counter
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse

from .._api.checks import preview
from .._api.optional import is_instance
from .._api.types import GraphLike
from .._api.warnings import warn
from .._containers.carriers import as_array, in_numpy
from .._containers.labels import is_numbering, labels_of, positions_of
from .._containers.sparse import is_sparse, stored_cells
from .._machine.memory import check_memory
from ._dictionary import label_array

if TYPE_CHECKING:
    import networkx


class LabelledAdjacency(scipy.sparse.csr_array):
    """A SciPy matrix that knows its nodes' names. What is computed from it does not."""

    labels: np.ndarray | None = None


class Graph(NamedTuple):
    """An undirected graph without self-loops, its nodes in a canonical order.

    ``weights`` are divided by ``scale``, so that sums of them cannot overflow.
    The caller's node ``i``, named ``labels[i]``, is row ``rows[i]`` of them.
    """

    weights: scipy.sparse.csr_array
    scale: float
    rows: np.ndarray
    labels: np.ndarray | None
    loose_labels: bool


def read_graph(adjacency: GraphLike) -> Graph:
    """Check a graph and average the two directions of each edge."""
    matrix, labels, column_labels = _split_labels(adjacency)
    sources, targets, weights, n_nodes = _edges(matrix)
    rows = np.arange(n_nodes)
    if labels is not None:
        check_distinct(labels, "adjacency", "node")
        rows = label_ranks(labels)
    if labels is not None and column_labels is not None:
        what = "adjacency's columns and of its rows"
        targets = positions_of(column_labels, labels, what)[targets]
    edge = (sources != targets) & (weights > 0)
    scale = float(weights[edge].max()) if edge.any() else 1.0
    sources, targets = rows[sources[edge]], rows[targets[edge]]
    half = edge_matrix(weights[edge] / scale / 2, sources, targets, n_nodes)
    if (by_columns := _names_only_columns(adjacency)) and (half != half.T).nnz:
        warn(
            "adjacency is not symmetric, and its rows have no labels, so they are "
            "taken to be in the order of its columns. A pandas frame can label both."
        )
    loose = by_columns or isinstance(adjacency, LabelledAdjacency)
    return Graph(half + half.T, scale, rows, labels, loose)


def is_graph(entry: Any) -> bool:
    """Whether ``entry`` is a graph, and not atoms. Refuse one that could be either."""
    if is_instance(entry, "networkx", "Graph"):
        return True
    try:
        matrix, rows, columns = _split_labels(entry)
        sources, targets, weights, n_nodes = _edges(matrix)
    except (TypeError, ValueError):
        return False
    named = False  # whether the columns name the same things as the rows
    if rows is not None and columns is not None and set(rows) == set(columns):
        named = not is_numbering(rows)
        targets = positions_of(columns, rows, "its columns and of its rows")[targets]
    links = edge_matrix(weights, sources, targets, n_nodes)
    loops, linked = links.diagonal(), links > 0
    # With one entry in each row, as in a permuted identity, atoms are orthogonal.
    branches = linked.sum(axis=1).max() > 1
    # Links that all run one way, as in a triangle, also make steps and ramps.
    two_way = linked.multiply(linked.T).sum() > np.count_nonzero(loops)
    symmetric = abs(links - links.T).max() <= 1e-6 * links.max()
    nominal_loops = not (loops.all() and np.ptp(loops))  # all alike, or some absent
    like_graph = branches and (named or (two_way and (symmetric or nominal_loops)))
    # Bumps centred on each row look like a graph with self-loops.
    if linked.nnz and like_graph == loops.any():
        raise ValueError(
            "this square, non-negative matrix could be a graph or atoms. Pass "
            "graph_fourier(matrix) for a graph, or Dictionary(matrix) for atoms."
        )
    return bool(like_graph)


def edge_matrix(
    weights: np.ndarray, sources: np.ndarray, targets: np.ndarray, n_nodes: int
) -> scipy.sparse.csr_array:
    """Put each directed edge's weight at ``[source, target]``. Repeats add up."""
    # Narrow indices speed up every product with the Laplacian.
    narrow = scipy.sparse.get_index_dtype(maxval=n_nodes)
    ends = sources.astype(narrow), targets.astype(narrow)
    return scipy.sparse.csr_array((weights, ends), shape=(n_nodes, n_nodes))


def _names_only_columns(adjacency: Any) -> bool:
    labels = labels_of(adjacency)
    return labels is not None and labels.from_frame and labels.coords[0] is None


def _split_labels(adjacency: Any) -> tuple[Any, np.ndarray | None, np.ndarray | None]:
    """Return the bare matrix, its rows' labels and any that its columns have."""
    if is_instance(adjacency, "networkx", "Graph"):
        return _networkx_matrix(adjacency), label_array(adjacency), None
    if isinstance(adjacency, LabelledAdjacency):
        return adjacency, adjacency.labels, None
    axes = getattr(labels_of(adjacency), "coords", ())
    first, second, *_ = *(axis for axis in axes if axis is not None), None, None
    if _is_sparse_frame(adjacency):
        return adjacency.sparse.to_coo(), first, second
    return as_array(adjacency, "adjacency"), first, second


def _networkx_matrix(graph: "networkx.Graph") -> scipy.sparse.coo_array:
    # NetworkX's converter adds parallel edges up, which would hide a negative one.
    index = {node: row for row, node in enumerate(graph)}
    edges = list(graph.edges(data="weight", default=1))
    ends = np.array([(index[u], index[v]) for u, v, _ in edges], int).reshape(-1, 2)
    weights = _checked_weights(np.array([weight for _, _, weight in edges]))
    if not graph.is_directed():
        ends, weights = np.vstack([ends, ends[:, ::-1]]), np.tile(weights, 2)
    return scipy.sparse.coo_array((weights, tuple(ends.T)), shape=(len(index),) * 2)


def _is_sparse_frame(frame: Any) -> bool:
    if not is_instance(frame, "pandas", "DataFrame"):
        return False
    return {getattr(dtype, "fill_value", None) for dtype in frame.dtypes} == {0}


def _edges(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Return each edge's two ends and its weight, and the number of nodes."""
    if is_sparse(matrix):
        n_nodes = _node_count(tuple(matrix.shape))
        (sources, targets), weights, _, fill_value = stored_cells(matrix, "adjacency")
        if fill_value != 0:
            raise ValueError(
                f"adjacency has the fill value {fill_value}. Use 0 for 'no edge'."
            )
        return sources, targets, _checked_weights(weights), n_nodes
    if np.ma.is_masked(matrix := in_numpy(matrix, "adjacency")):
        raise ValueError("adjacency has masked entries. Use 0 for 'no edge'.")
    n_nodes = _node_count(matrix.shape)
    matrix = _checked_weights(matrix)
    sources, targets = np.nonzero(matrix)
    return sources, targets, matrix[sources, targets], n_nodes


def _node_count(shape: tuple[int, ...]) -> int:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(
            "adjacency must be a NetworkX graph or a square matrix with one row and "
            f"one column per node, and at least one node, but has shape {shape}. "
            "Turn a list of edges into one of those first."
        )
    check_memory(64 * shape[0], f"A graph of {shape[0]:,} nodes", "Use fewer nodes.")
    return shape[0]


def _checked_weights(weights: np.ndarray) -> np.ndarray:
    if weights.dtype.kind == "O" and all(hasattr(w, "__float__") for w in weights.flat):
        weights = weights.astype(float)
    if weights.dtype.kind not in "biuf":
        raise TypeError(
            f"adjacency must hold real numbers as weights, not {weights.dtype}."
        )
    weights = weights.astype(float, copy=False)
    if not np.isfinite(weights).all():
        raise ValueError("adjacency holds NaN or infinity. Use 0 for 'no edge'.")
    if (weights < 0).any():
        raise ValueError(
            "adjacency holds negative weights, but weights must be similarities of "
            "at least 0. Clip them or take absolute values, and pass the graph "
            "itself, not its Laplacian."
        )
    return weights


def check_distinct(labels: np.ndarray, name: str, unit: str) -> None:
    """Refuse labels that give two rows of the argument ``name`` the same name."""
    repeated = [label for label, count in Counter(labels).items() if count > 1]
    if repeated:
        raise ValueError(
            f"{name} repeats the labels {preview(repeated)}. Name each {unit} once."
        )


def label_ranks(labels: np.ndarray) -> np.ndarray:
    """Give each label its place in an order that depends on the labels alone."""
    if labels.dtype.kind != "O":
        return np.argsort(np.argsort(labels, kind="stable"))
    try:
        order = sorted(range(len(labels)), key=labels.__getitem__)
        # Sets compare without an error, yet have no total order.
        ordered = all(labels[a] < labels[b] for a, b in pairwise(order))
    except TypeError:
        ordered = False
    if not ordered:
        order = sorted(range(len(labels)), key=lambda row: _spelling(labels[row]))
    return np.argsort(order)


def _spelling(label: object) -> str:
    if isinstance(label, frozenset):
        return repr(sorted(map(_spelling, label)))
    return repr(label)
