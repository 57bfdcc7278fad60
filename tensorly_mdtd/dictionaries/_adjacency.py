"""Adjacency matrices: read from any supported form, or counted from a tensor."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import numpy as np
import scipy.sparse

from .._backend.resources import check_memory, machine_memory
from .._base.checks import check_integer, preview, warn
from .._base.types import GraphLike, HasDims, Mode, TensorLike
from .._base.utils import is_instance, require
from .._labels.alignment import positions_of
from .._labels.containers import labels_of, split_labels
from .._labels.formats import cell_keys, is_sparse, stored_cells
from .._labels.modes import is_numbering, mode_index
from .._labels.unwrapping import as_array, in_numpy
from ._dictionary import label_array

if TYPE_CHECKING:
    import networkx
    import xarray

_ENTRIES_PER_BLOCK = 2**22
# A weight and an index, in the blocks and again in the assembled graph.
_BYTES_PER_EDGE = 32
_SAMPLED_ROWS = 64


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
    weights = _check_weights(np.array([weight for _, _, weight in edges]))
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
        return sources, targets, _check_weights(weights), n_nodes
    if np.ma.is_masked(matrix := in_numpy(matrix, "adjacency")):
        raise ValueError("adjacency has masked entries. Use 0 for 'no edge'.")
    n_nodes = _node_count(matrix.shape)
    matrix = _check_weights(matrix)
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


def _check_weights(weights: np.ndarray) -> np.ndarray:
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


@overload
def cooccurrence_graph(
    tensor: HasDims, mode: Mode, n_neighbors: int | None = None
) -> "xarray.DataArray | scipy.sparse.csr_array": ...
@overload
def cooccurrence_graph(
    tensor: TensorLike, mode: Mode, n_neighbors: int | None = None
) -> scipy.sparse.csr_array: ...
def cooccurrence_graph(
    tensor: TensorLike, mode: Mode, n_neighbors: int | None = None
) -> "xarray.DataArray | scipy.sparse.csr_array":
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
    array = _check_tensor(array)
    axis = mode_index(mode, len(array.shape), labels, "mode")
    n_nodes = int(array.shape[axis])
    check_memory(64 * n_nodes, f"A graph of {n_nodes:,} nodes", "Use a shorter mode.")
    if n_neighbors is not None:
        n_neighbors = check_integer(n_neighbors, "n_neighbors")
    counter = (_SparseCounter if is_sparse(array) else _DenseCounter)(array, axis)
    if labels is None or (names := labels.naming(axis)) is None:
        return _assemble_graph(counter, n_neighbors, np.arange(n_nodes))
    if labels.from_frame:
        matrix = LabelledAdjacency(
            _assemble_graph(counter, n_neighbors, label_ranks(names))
        )
        matrix.labels = names
        return matrix
    sparse, xr = require("sparse", "sparse"), require("xarray", "labels")
    graph = sparse.COO(_assemble_graph(counter, n_neighbors, label_ranks(names)))
    dim = labels.dims[axis]
    return xr.DataArray(graph, coords=[(dim, names), (f"{dim}_neighbor", names)])


def _check_tensor(tensor: Any) -> Any:
    if not hasattr(tensor := as_array(tensor, "tensor"), "dtype"):
        tensor = np.asarray(tensor)
    shape = tuple(tensor.shape)
    if len(shape) < 2 or 0 in shape:
        raise ValueError(
            f"tensor needs at least two modes, none empty, but has shape {shape}."
        )
    return tensor


def _is_active(values: Any) -> np.ndarray:
    values = np.ma.filled(in_numpy(values, "tensor"), 0)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"tensor must hold real numbers, not {values.dtype}.")
    return (values != 0) & ~np.isnan(values)


class _SparseCounter:
    """Counts from a sparse matrix of nodes by the cells in which any is active."""

    def __init__(self, tensor: Any, axis: int) -> None:
        coords, values, shape, fill_value = stored_cells(tensor, "tensor")
        if _is_active(fill_value):
            raise ValueError(
                f"tensor has the fill value {fill_value}, which would make every "
                "unstored cell active. Use the fill value 0 or NaN."
            )
        coords = coords[:, _is_active(values)]
        (keys,) = cell_keys(np.delete(coords, axis, axis=0))
        _, cells, crowds = np.unique(keys, return_inverse=True, return_counts=True)
        self._by_node = scipy.sparse.csr_array(
            (np.ones(len(cells)), (coords[axis].astype(np.intp), cells)),
            shape=(shape[axis], len(crowds)),
        )
        self._by_cell = self._by_node.T.tocsr()
        self.row_bounds = np.minimum(self._by_node @ crowds, shape[axis])

    def count(self, rows: np.ndarray) -> scipy.sparse.csr_array:
        return self._by_node[rows] @ self._by_cell


class _DenseCounter:
    """Counts from matrix products over slabs, so the tensor is never copied whole."""

    def __init__(self, tensor: Any, axis: int) -> None:
        self._tensor, self._axis = tensor, axis
        self.row_bounds = np.full(tensor.shape[axis], float(tensor.shape[axis]))

    def count(self, rows: np.ndarray) -> scipy.sparse.csr_array:
        counts = np.zeros((len(rows), len(self.row_bounds)))
        for slab in self._slabs():
            active = np.moveaxis(_is_active(self._tensor[slab]), self._axis, 0)
            # Float32 counts exactly up to 2**24, which no slab's row exceeds.
            active = active.astype(np.float32, order="C").reshape(len(active), -1)
            counts += active[rows] @ active.T
        return scipy.sparse.csr_array(counts)

    def _slabs(self) -> Iterator[tuple[slice, ...]]:
        room = max(_ENTRIES_PER_BLOCK // len(self.row_bounds), 1)
        cuts = []
        for axis, length in reversed(list(enumerate(self._tensor.shape))):
            step = length if axis == self._axis else min(length, room)
            room //= 1 if axis == self._axis else step
            cuts.append([slice(at, at + step) for at in range(0, length, step)])
        return itertools.product(*reversed(cuts))


def _assemble_graph(
    counter: _SparseCounter | _DenseCounter, n_neighbors: int | None, ranks: np.ndarray
) -> scipy.sparse.csr_array:
    _check_fits(counter, n_neighbors)
    block_of_row = np.cumsum(counter.row_bounds) // _ENTRIES_PER_BLOCK
    nodes = np.arange(len(ranks))
    blocks, n_edges = [], 0
    for rows in np.split(nodes, np.flatnonzero(np.diff(block_of_row)) + 1):
        block = counter.count(rows)
        block.data[block.indices == np.repeat(rows, np.diff(block.indptr))] = 0
        if n_neighbors is not None:
            _drop_weakest(block, n_neighbors, ranks)
        block.eliminate_zeros()
        # The copy lets go of the room that the dropped entries took.
        blocks.append(block.copy())
        n_edges += block.nnz
        _check_edges(n_edges)
    graph = scipy.sparse.vstack(blocks, format="csr")
    graph.sort_indices()
    return graph if n_neighbors is None else graph.maximum(graph.T)


def _check_fits(
    counter: _SparseCounter | _DenseCounter, n_neighbors: int | None
) -> None:
    """Where the worst case is too large, judge the graph by a sample of its rows."""
    n_nodes = len(counter.row_bounds)
    limit, copies = (n_nodes, 1) if n_neighbors is None else (n_neighbors, 2)
    bounds = np.minimum(counter.row_bounds, min(limit, n_nodes))
    worst = copies * bounds.sum()
    if _BYTES_PER_EDGE * worst <= machine_memory():
        return
    # Rows are drawn in proportion to their bounds, so a few hubs cannot mislead.
    shares = (np.arange(_SAMPLED_ROWS) + 0.5) / _SAMPLED_ROWS
    rows = np.searchsorted(np.cumsum(bounds), shares * bounds.sum())
    sizes = np.diff(counter.count(rows).indptr)
    _check_edges(math.floor(worst * np.minimum(sizes / bounds[rows], 1).mean()))


def _check_edges(n_edges: int) -> None:
    check_memory(
        _BYTES_PER_EDGE * n_edges,
        f"A co-occurrence graph with about {n_edges:,} stored weights",
        "Keep only each node's strongest edges, for example with n_neighbors=10.",
    )


def _drop_weakest(block: scipy.sparse.csr_array, keep: int, ranks: np.ndarray) -> None:
    """Zero all but each row's ``keep`` largest counts, in place."""
    for row in np.flatnonzero(np.diff(block.indptr) > keep):
        entries = slice(block.indptr[row], block.indptr[row + 1])
        counts = block.data[entries]
        merit = counts.astype(np.int64) * len(ranks) - ranks[block.indices[entries]]
        counts[np.argpartition(merit, -keep)[:-keep]] = 0
