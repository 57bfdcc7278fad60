"""A graph on one mode of a tensor, from the cells in which its indices are active."""

import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import scipy.sparse

from .._api.checks import check_integer
from .._api.optional import require
from .._api.types import HasDims, Mode, TensorLike
from .._containers.carriers import as_array, in_numpy
from .._containers.labels import mode_index, split_labels
from .._containers.sparse import cell_keys, is_sparse, stored_cells
from .._machine.memory import check_memory, machine_memory
from ._adjacency import LabelledAdjacency, label_ranks

if TYPE_CHECKING:
    import xarray

_ENTRIES_PER_BLOCK = 2**22
# A weight and an index, in the blocks and again in the assembled graph.
_BYTES_PER_EDGE = 32
_SAMPLED_ROWS = 64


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
    array = _checked_tensor(array)
    axis = mode_index(mode, len(array.shape), labels, "mode")
    n_nodes = int(array.shape[axis])
    check_memory(64 * n_nodes, f"A graph of {n_nodes:,} nodes", "Use a shorter mode.")
    if n_neighbors is not None:
        n_neighbors = check_integer(n_neighbors, "n_neighbors")
    counter = (_SparseCounter if is_sparse(array) else _DenseCounter)(array, axis)
    if labels is None or (names := labels.naming(axis)) is None:
        return _graph(counter, n_neighbors, np.arange(n_nodes))
    if labels.from_frame:
        matrix = LabelledAdjacency(_graph(counter, n_neighbors, label_ranks(names)))
        matrix.labels = names
        return matrix
    sparse, xr = require("sparse", "sparse"), require("xarray", "labels")
    graph = sparse.COO(_graph(counter, n_neighbors, label_ranks(names)))
    dim = labels.dims[axis]
    return xr.DataArray(graph, coords=[(dim, names), (f"{dim}_neighbor", names)])


def _checked_tensor(tensor: Any) -> Any:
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


def _graph(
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
