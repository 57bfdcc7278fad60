"""Adjacency matrices: read from any supported form, or counted from a tensor."""

import itertools
from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from .._backend.resources import check_memory, machine_memory
from .._base.checks import check_integer, preview, warn
from .._base.types import GraphLike, HasDims, Mode, TensorLike
from .._base.utils import is_instance, require
from .._labels.alignment import positions_of
from .._labels.containers import labels_of, split_labels
from .._labels.formats import cell_keys, is_sparse, stored_cells
from .._labels.modes import is_numbering, mode_index
from .._labels.unwrapping import as_array, read_dense
from ._dictionary import label_array

if TYPE_CHECKING:
    import xarray

_ENTRIES_PER_BLOCK = 2**22  # co-occurrences are counted in blocks of 32 MB
# A weight and an index, in the blocks and again in the assembled graph.
_BYTES_PER_EDGE = 32

# From the numbers of some nodes to their rows of co-occurrence counts.
_Count = Callable[[np.ndarray], csr_array]


class LabelledAdjacency(csr_array):
    """A SciPy matrix that knows its nodes' names. What is computed from it does not."""

    labels: np.ndarray | None = None


class Graph(NamedTuple):
    """An undirected graph without self-loops, its nodes in a canonical order.

    ``weights`` are divided by ``scale``, so that sums of them cannot overflow.
    The caller's node ``i``, named ``labels[i]``, is row ``rows[i]`` of them.
    """

    weights: csr_array
    scale: float
    rows: np.ndarray
    labels: np.ndarray | None
    loose_labels: bool


class _Edges(NamedTuple):
    """Directed edges, and the labels of the matrix's first and second labelled axis."""

    weights: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    n_nodes: int
    labels: np.ndarray | None = None
    columns: np.ndarray | None = None


def read_graph(adjacency: GraphLike) -> Graph:
    """Check a graph and average the two directions of each edge."""
    weights, sources, targets, n_nodes, labels, columns = _read_edges(adjacency)
    rows = np.arange(n_nodes)
    if labels is not None:
        check_distinct(labels, "adjacency", "node")
        rows = label_ranks(labels)
        if columns is not None:
            what = "adjacency's columns and of its rows"
            targets = positions_of(columns, labels, what)[targets]
    edge = (sources != targets) & (weights > 0)
    scale = float(weights[edge].max()) if edge.any() else 1.0
    sources, targets = rows[sources[edge]], rows[targets[edge]]
    half = edge_matrix(weights[edge] / scale / 2, sources, targets, n_nodes)
    own = labels_of(adjacency)
    by_columns = own is not None and own.from_frame and own.coords[0] is None
    if by_columns and (half != half.T).nnz:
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
        weights, sources, targets, n_nodes, rows, columns = _read_edges(entry)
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
) -> csr_array:
    """Put each directed edge's weight at ``[source, target]``. Repeats add up."""
    # Narrow indices speed up every product with the Laplacian.
    narrow = scipy.sparse.get_index_dtype(maxval=n_nodes)
    ends = sources.astype(narrow), targets.astype(narrow)
    return csr_array((weights, ends), shape=(n_nodes, n_nodes))


def _read_edges(adjacency: Any) -> _Edges:
    """Check a graph of any form, and list its edges."""
    if is_instance(adjacency, "networkx", "Graph"):
        # NetworkX's converter adds parallel edges up, which would hide a negative one.
        index = {node: row for row, node in enumerate(adjacency)}
        edges = list(adjacency.edges(data="weight", default=1))
        if not adjacency.is_directed():
            edges += [(v, u, weight) for u, v, weight in edges]
        ends = np.array([(index[u], index[v]) for u, v, _ in edges], int).reshape(-1, 2)
        weights = _check_weights(np.array([weight for _, _, weight in edges]))
        n_nodes = _check_square((len(index),) * 2)
        return _Edges(weights, ends[:, 0], ends[:, 1], n_nodes, label_array(adjacency))
    labels = [c for c in getattr(labels_of(adjacency), "coords", ()) if c is not None]
    if isinstance(adjacency, LabelledAdjacency):
        labels = [adjacency.labels]
    is_frame = is_instance(adjacency, "pandas", "DataFrame")
    if is_frame and {getattr(t, "fill_value", None) for t in adjacency.dtypes} == {0}:
        adjacency = adjacency.sparse.to_coo()
    if is_sparse(matrix := as_array(adjacency, "adjacency")):
        n_nodes = _check_square(tuple(matrix.shape))
        (sources, targets), weights, _, fill_value = stored_cells(matrix, "adjacency")
        if fill_value != 0:
            raise ValueError(
                f"adjacency has the fill value {fill_value}. Use 0 for 'no edge'."
            )
        return _Edges(_check_weights(weights), sources, targets, n_nodes, *labels)
    if np.ma.is_masked(matrix := read_dense(matrix, "adjacency")):
        raise ValueError("adjacency has masked entries. Use 0 for 'no edge'.")
    n_nodes = _check_square(matrix.shape)
    sources, targets = np.nonzero(matrix := _check_weights(matrix))
    return _Edges(matrix[sources, targets], sources, targets, n_nodes, *labels)


def _check_square(shape: tuple[int, ...]) -> int:
    """Return the number of nodes of an adjacency matrix of this shape."""
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(
            "adjacency must be a NetworkX graph or a square matrix with one row and "
            f"one column per node, and at least one node, but has shape {shape}. "
            "Turn a list of edges into one of those first."
        )
    check_memory(64 * shape[0], f"A graph of {shape[0]:,} nodes", "Use fewer nodes.")
    return shape[0]


def _check_weights(weights: np.ndarray) -> np.ndarray:
    """Return edge weights as finite, non-negative floats."""
    weights = as_floats(weights, "adjacency", "Give each edge a number as its weight.")
    if not np.isfinite(weights).all():
        raise ValueError("adjacency holds NaN or infinity. Use 0 for 'no edge'.")
    if (weights < 0).any():
        raise ValueError(
            "adjacency holds negative weights, but weights must be similarities of "
            "at least 0. Clip them or take absolute values, and pass the graph "
            "itself, not its Laplacian."
        )
    return weights


def as_floats(values: np.ndarray, name: str, remedy: str) -> np.ndarray:
    """Convert real numbers of any type, with NaN for None, and refuse all else."""
    kind = values.dtype.kind
    boxed = kind == "O" and all(
        x is None or hasattr(x, "__float__") for x in values.flat
    )
    if kind not in "biuf" and not boxed:
        raise TypeError(
            f"{name} must hold real numbers, but holds {preview(values.ravel(), 3)} "
            f"({values.dtype}). {remedy}"
        )
    return values.astype(float, copy=False)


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
        ordered = all(labels[a] < labels[b] for a, b in itertools.pairwise(order))
    except TypeError:
        ordered = False
    if not ordered:
        order = sorted(range(len(labels)), key=lambda row: _spelling(labels[row]))
    return np.argsort(order)


def _spelling(label: object) -> str:
    """A label's text, which for a set does not depend on the order of its items."""
    if isinstance(label, frozenset):
        return repr(sorted(map(_spelling, label)))
    return repr(label)


@overload
def cooccurrence_graph(
    tensor: HasDims, mode: Mode, n_neighbors: int | None = None
) -> "xarray.DataArray | csr_array": ...
@overload
def cooccurrence_graph(
    tensor: TensorLike, mode: Mode, n_neighbors: int | None = None
) -> csr_array: ...
def cooccurrence_graph(
    tensor: TensorLike, mode: Mode, n_neighbors: int | None = None
) -> "xarray.DataArray | csr_array":
    """Link the indices of a mode by how often they are active together.

    The weight between ``i`` and ``j`` is the number of cells of the other modes in
    which both are non-zero. NaN and masked cells are not activity, and there are no
    self-loops.

    Parameters
    ----------
    tensor : tensor of order 2 or more
        Dense on any backend or on disk, sparse with fill value 0 or NaN, a
        DataArray of either, or a frame.
    mode : int or str
        The mode whose indices are the nodes, or a DataArray's name for it.
    n_neighbors : int, optional
        Keep an edge only if it is among this many strongest of either of its ends.
        Ties go to the lower index, or to the label that sorts first. The full graph
        is then never held in memory.

    Returns
    -------
    scipy.sparse.csr_array or DataArray of shape (length, length)
        Symmetric, in float64, ready for :func:`graph_fourier`. A DataArray's labels
        come back on a DataArray that wraps a ``sparse.COO``, which needs the
        ``sparse`` extra. A frame's are the SciPy array's attribute ``labels``, where
        the graph builders find them.

    Examples
    --------
    >>> import numpy as np
    >>> visits = np.array([[1, 4, 0], [2, 1, 1], [0, 0, 3]])
    >>> cooccurrence_graph(visits, mode=0).toarray()
    array([[0., 2., 0.],
           [2., 0., 1.],
           [0., 1., 0.]])
    """
    array, labels = split_labels(tensor)
    if not hasattr(array := as_array(array, "tensor"), "dtype"):
        array = np.asarray(array)
    if len(shape := tuple(array.shape)) < 2 or 0 in shape:
        raise ValueError(
            f"tensor needs at least two modes, none empty, but has shape {shape}."
        )
    axis = mode_index(mode, len(shape), labels, "mode")
    n_nodes = int(shape[axis])
    check_memory(64 * n_nodes, f"A graph of {n_nodes:,} nodes", "Use a shorter mode.")
    if n_neighbors is not None:
        n_neighbors = check_integer(n_neighbors, "n_neighbors")
    names = None if labels is None else labels.explicit_coords(axis)
    ranks = np.arange(n_nodes) if names is None else label_ranks(names)
    count, bounds = (_sparse_counter if is_sparse(array) else _dense_counter)(
        array, axis
    )
    graph = _assemble_graph(count, bounds, min(n_neighbors or n_nodes, n_nodes), ranks)
    if labels is None or names is None:
        return graph
    if labels.from_frame:
        graph = LabelledAdjacency(graph)
        graph.labels = names
        return graph
    sparse, xr = require("sparse", "sparse"), require("xarray", "labels")
    dim = labels.dims[axis]
    coords = [(dim, names), (f"{dim}_neighbor", names)]
    return xr.DataArray(sparse.COO(graph), coords)


def _is_active(values: Any) -> np.ndarray:
    """Mark the cells that are observed and not zero."""
    values = np.ma.filled(read_dense(values, "tensor"), 0)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"tensor must hold real numbers, not {values.dtype}.")
    return (values != 0) & ~np.isnan(values)


def _sparse_counter(tensor: Any, axis: int) -> tuple[_Count, np.ndarray]:
    """Count by products of the sparse unfolding. Also bound each row's non-zeros."""
    coords, values, shape, fill_value = stored_cells(tensor, "tensor")
    if _is_active(fill_value):
        raise ValueError(
            f"tensor has the fill value {fill_value}, which would make every "
            "unstored cell active. Use the fill value 0 or NaN."
        )
    coords = coords[:, _is_active(values)]
    (keys,) = cell_keys(np.delete(coords, axis, axis=0))
    # Only the columns in which some node is active are kept.
    _, columns, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    entries = np.ones(len(columns)), (coords[axis].astype(np.intp), columns)
    unfolding = csr_array(entries, (shape[axis], len(sizes)))
    transposed, bounds = unfolding.T.tocsr(), np.minimum(unfolding @ sizes, shape[axis])
    return lambda rows: unfolding[rows] @ transposed, bounds


def _dense_counter(tensor: Any, axis: int) -> tuple[_Count, np.ndarray]:
    """The same by dense products over slabs, so the tensor is never copied whole."""
    n_nodes, cuts = tensor.shape[axis], []
    room = max(_ENTRIES_PER_BLOCK // n_nodes, 1)
    for mode, length in reversed(list(enumerate(tensor.shape))):
        step = length if mode == axis else min(length, room)
        room //= 1 if mode == axis else step
        cuts.append([slice(at, at + step) for at in range(0, length, step)])

    def count(rows: np.ndarray) -> csr_array:
        counts = np.zeros((len(rows), n_nodes))
        for slab in itertools.product(*reversed(cuts)):
            active = np.moveaxis(_is_active(tensor[slab]), axis, 0)
            # Float32 counts exactly up to 2**24, which no slab's row exceeds.
            active = active.astype(np.float32, order="C").reshape(n_nodes, -1)
            counts += active[rows] @ active.T
        return csr_array(counts)

    return count, np.full(n_nodes, float(n_nodes))


def _assemble_graph(
    count: _Count, bounds: np.ndarray, n_neighbors: int, ranks: np.ndarray
) -> csr_array:
    """Count a block of rows at a time, and keep each row's strongest edges."""
    is_pruned, kept = n_neighbors < len(ranks), np.minimum(bounds, n_neighbors)
    worst = (1 + is_pruned) * kept.sum()
    if _BYTES_PER_EDGE * worst > machine_memory():
        # A sample of rows gives a quick refusal. They are drawn in proportion to their
        # bounds, so a few hubs cannot mislead.
        rows = np.searchsorted(np.cumsum(kept), np.arange(0.5, 64) / 64 * kept.sum())
        shares = np.minimum(np.diff(count(rows).indptr) / kept[rows], 1)
        _check_edge_count(int(worst * shares.mean()))
    starts = np.flatnonzero(np.diff(np.cumsum(bounds) // _ENTRIES_PER_BLOCK)) + 1
    blocks, n_edges = [], 0
    for rows in np.split(np.arange(len(ranks)), starts):
        block = count(rows)
        block.data[block.indices == np.repeat(rows, np.diff(block.indptr))] = 0
        for row in np.flatnonzero(np.diff(block.indptr) > n_neighbors):
            entries = slice(block.indptr[row], block.indptr[row + 1])
            counts = block.data[entries]
            merit = counts.astype(np.int64) * len(ranks) - ranks[block.indices[entries]]
            counts[np.argpartition(merit, -n_neighbors)[:-n_neighbors]] = 0
        block.eliminate_zeros()
        # The copy lets go of the room that the dropped entries took.
        blocks.append(block.copy())
        _check_edge_count(n_edges := n_edges + block.nnz)
    graph = scipy.sparse.vstack(blocks, format="csr")
    graph.sort_indices()
    return graph.maximum(graph.T) if is_pruned else graph


def _check_edge_count(n_edges: int) -> None:
    """Refuse a co-occurrence graph that would not fit in memory."""
    check_memory(
        _BYTES_PER_EDGE * n_edges,
        f"A co-occurrence graph with about {n_edges:,} stored weights",
        "Keep only each node's strongest edges, for example with n_neighbors=10.",
    )
