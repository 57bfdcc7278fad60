import numpy as np
import pytest
import scipy.sparse
import sparse
import tensorly as tl
import torch
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from tensorly_mdtd.dictionaries import cooccurrence_graph, graph_fourier


def activity(shape=(9, 5, 7)):
    values = [0, 2.5, -1, np.nan]
    return np.random.default_rng(0).choice(values, shape, p=[0.5, 0.2, 0.2, 0.1])


def by_definition(tensor, mode, n_neighbors=None):
    slices = np.moveaxis(np.nan_to_num(tensor) != 0, mode, 0)
    counts = np.array([[np.sum(a & b) for a in slices] for b in slices])
    np.fill_diagonal(counts, 0)
    kept = np.zeros(counts.shape, bool)
    for row, weights in zip(kept, counts, strict=True):
        row[np.argsort(-weights, kind="stable")[:n_neighbors]] = True
    return counts * (kept | kept.T)


def coo(tensor, fill_value=0.0):
    stored = ~np.isnan(tensor) if np.isnan(fill_value) else tensor != 0
    return sparse.COO(
        np.array(np.nonzero(stored)),
        tensor[stored],
        tensor.shape,
        has_duplicates=False,
        sorted=True,
        fill_value=fill_value,
    )


@pytest.mark.parametrize("convert", [np.asarray, coo])
@pytest.mark.parametrize("mode", [0, 1, -1])
@pytest.mark.parametrize("n_neighbors", [None, 2, 10**30])
def test_weights_count_shared_activity(convert, mode, n_neighbors):
    tensor = activity()
    graph = cooccurrence_graph(convert(tensor), mode, n_neighbors)
    expected = by_definition(tensor, mode, n_neighbors)
    assert isinstance(graph, scipy.sparse.csr_array)
    assert graph.nnz == np.count_nonzero(expected)
    assert_array_equal(graph.toarray(), expected)
    assert_array_equal(tensor, activity())


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        lambda tensor: np.nan_to_num(tensor) != 0,
        lambda tensor: np.ma.array(np.nan_to_num(tensor, nan=7), mask=np.isnan(tensor)),
        zarr.array,
        lambda tensor: coo(tensor, np.nan),
        lambda tensor: sparse.DOK(coo(tensor)),
        lambda tensor: sparse.GCXS(coo(tensor)),
        scipy.sparse.csc_matrix,
        lambda tensor: torch.tensor(tensor).to_sparse(),
        xr.DataArray,
    ],
)
def test_every_form_of_tensor_gives_the_same_graph(convert):
    tensor = activity((6, 20))
    graph = cooccurrence_graph(convert(tensor), 0)
    assert_array_equal(graph.toarray(), by_definition(tensor, 0))


def test_tensors_of_any_backend_are_read(backend):
    graph = cooccurrence_graph(tl.tensor(activity()), 1)
    assert_array_equal(graph.toarray(), by_definition(activity(), 1))


@pytest.mark.parametrize("convert", [np.asarray, coo])
def test_a_tensor_without_activity_gives_no_edges(convert):
    graph = cooccurrence_graph(convert(np.zeros((3, 4))), 0, n_neighbors=1)
    assert (graph.shape, graph.nnz) == ((3, 3), 0)


@pytest.mark.parametrize("convert", [np.asarray, coo])
def test_labels_reach_the_dictionary_and_break_ties(convert):
    order = [4, 0, 8, 2, 6, 1, 7, 3, 5]
    names = np.array(list("abcdefghi"))[order]
    tensor = xr.DataArray(
        convert(activity()[order]), {"user": names}, ("user", "x", "y")
    )
    graph = cooccurrence_graph(tensor, "user", n_neighbors=2)
    assert graph.dims == ("user", "user_neighbor")
    atoms = graph_fourier(graph)
    assert_array_equal(atoms.labels, names)
    expected = graph_fourier(by_definition(activity(), 0, 2))
    assert_allclose(atoms, expected.matrix[order], atol=1e-12)


def test_indices_do_not_overflow():
    last = 2**32 - 1
    # In wrapped 64-bit arithmetic the last cell would equal the first two.
    coords = [[0, 1, 1, 2], [0, 0, 0, 1], [0, 0, last, 0], [0, 0, last, 0]]
    tensor = sparse.COO(
        np.array(coords), np.ones(4), (3, 2, 2**32, 2**32), False, sorted=True
    )
    assert_array_equal(
        cooccurrence_graph(tensor, 0).toarray(), [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
    )


@pytest.mark.parametrize("convert", [np.asarray, coo])
@pytest.mark.parametrize("shape", [(2100, 3, 4), (4, 3, 400_000)])
def test_counts_add_up_over_blocks_of_rows_and_of_cells(convert, shape):
    tensor = activity(shape)
    active = np.nan_to_num(tensor).reshape(len(tensor), -1) != 0
    expected = 1.0 * active @ active.T
    np.fill_diagonal(expected, 0)
    assert_array_equal(cooccurrence_graph(convert(tensor), 0).toarray(), expected)


def test_a_graph_that_cannot_fit_is_refused_from_a_sample(monkeypatch):
    monkeypatch.setenv("TENSORLY_MDTD_MEMORY_LIMIT", "100MB")
    with pytest.raises(MemoryError, match=r"about 2,500,000,000 .* n_neighbors"):
        cooccurrence_graph(np.ones((50_000, 1)), 0)
    assert cooccurrence_graph(np.ones((1800, 1)), 0, n_neighbors=1).nnz == 2 * 1799
    assert cooccurrence_graph(np.eye(1800, 2), 0).nnz == 0


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((np.ones(3), 0), ValueError, "two modes"),
        ((np.ones((3, 0)), 0), ValueError, "none empty"),
        ((np.eye(3), 2), ValueError, "modes 0 to 1"),
        ((np.eye(3), "user"), ValueError, "no names"),
        ((np.eye(3), 0, 0), ValueError, "n_neighbors"),
        (([["a"]], 0), TypeError, "real numbers"),
        ((sparse.full((2, 2), 1.0), 0), ValueError, "fill value"),
        ((scipy.sparse.coo_array((10**13, 2)), 0), MemoryError, "nodes"),
    ],
)
def test_bad_arguments_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        cooccurrence_graph(*arguments)
