from fractions import Fraction

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
import sparse
import tensorly as tl
import xarray as xr
from graph_checks import assert_lowest_eigenpairs, assert_same
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import laplacian

from tensorly_mdtd.dictionaries import dct, graph_fourier, graph_wavelet


def matrix_of(graph):
    return nx.to_numpy_array(graph)


def weighted(n_nodes=9):
    random = np.random.default_rng(0)
    upper = np.triu(random.integers(0, 4, (n_nodes, n_nodes)), 1).astype(float)
    return upper + upper.T


@pytest.mark.parametrize("normalized", [False, True])
@pytest.mark.parametrize("n_atoms", [1, 4, 8, 9])
def test_atoms_are_the_lowest_eigenvectors(n_atoms, normalized):
    atoms = graph_fourier(weighted(), n_atoms, normalized)
    assert (atoms.shape, atoms.kind) == ((9, n_atoms), "graph_fourier")
    assert atoms.labels is None and atoms.recipe is None
    assert_lowest_eigenpairs(atoms, weighted(), normalized)


def test_a_path_gives_cosines_with_the_stated_sign():
    atoms = graph_fourier(nx.path_graph(8))
    assert_allclose(atoms, dct(8).matrix * [1, 1, 1, -1, 1, -1, -1, -1], atol=1e-12)
    assert_array_equal(atoms.roughness, np.arange(8))


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        lambda matrix: matrix.astype(np.uint8),
        lambda matrix: matrix.astype(int) * Fraction(1),
        scipy.sparse.csr_matrix,
        scipy.sparse.dok_array,
        sparse.COO,
        nx.from_numpy_array,
        lambda matrix: nx.from_numpy_array(matrix.astype(int), True, nx.MultiGraph),
        lambda matrix: nx.from_numpy_array(matrix, create_using=nx.DiGraph),
        pd.DataFrame,
        lambda matrix: pd.DataFrame(matrix).astype("Int64"),
        lambda matrix: pd.DataFrame(matrix).astype(pd.SparseDtype(float, 0)),
        xr.DataArray,
        lambda matrix: xr.DataArray(sparse.COO(matrix), {"dim_1": np.arange(9)}),
        lambda matrix: matrix + np.diag(np.arange(9)),
        lambda matrix: 2 * np.triu(matrix),
    ],
)
@pytest.mark.parametrize("normalized", [False, True])
def test_every_form_of_a_graph_gives_the_same_atoms(convert, normalized):
    atoms = graph_fourier(convert(weighted()), normalized=normalized)
    assert_same(atoms, graph_fourier(weighted(), normalized=normalized))


def test_tensors_of_any_backend_are_read(backend):
    assert_same(graph_fourier(tl.tensor(weighted())), graph_fourier(weighted()))


def test_input_is_unchanged_and_stored_zeros_are_not_edges():
    adjacency = scipy.sparse.csr_array(([0.0, 4, 3], ([0, 1, 2], [1, 2, 2])))
    assert_allclose(graph_fourier(adjacency).frequencies, [0, 0, 4])
    assert_array_equal(adjacency.data, [0, 4, 3])


@pytest.mark.parametrize("scale", [1e-310, 1e-9, 3.7, 1e307])
def test_the_scale_of_weights_changes_only_the_frequencies(scale):
    ring = matrix_of(nx.cycle_graph(12))
    atoms, expected = graph_fourier(scale * ring), graph_fourier(ring)
    assert_allclose(atoms, expected, atol=1e-10)
    assert_allclose(atoms.frequencies, scale * expected.frequencies)


def test_round_off_changes_neither_signs_nor_bases():
    grid = matrix_of(nx.grid_2d_graph(5, 5))
    noise = 4e-16 * np.random.default_rng(0).standard_normal(grid.shape)
    assert_same(graph_fourier(grid * (1 + noise)), graph_fourier(grid))


@pytest.mark.parametrize("normalized", [False, True])
def test_each_component_has_one_zero_frequency_largest_first(normalized):
    triangle = 1 - np.eye(3)
    adjacency = scipy.linalg.block_diag(0, triangle, triangle)
    atoms = graph_fourier(adjacency, normalized=normalized)
    assert_lowest_eigenpairs(atoms, adjacency, normalized)
    assert_array_equal(atoms.roughness, [0, 0, 0, 3, 3, 3, 3])
    assert_array_equal(atoms.matrix.argmax(axis=0)[:3], [1, 4, 0])
    assert_array_equal(graph_fourier(nx.empty_graph(3), None, normalized), np.eye(3))


def test_components_and_bridges_may_be_far_weaker_than_the_rest():
    path = matrix_of(nx.path_graph(3))
    adjacency = scipy.linalg.block_diag(path, 1e-30 * path)
    assert_allclose(graph_fourier(adjacency).frequencies, [0, 0, 1e-30, 3e-30, 1, 3])
    adjacency = scipy.linalg.block_diag(path, path)
    adjacency[2, 3] = 1e-30
    atoms = graph_fourier(adjacency, 2)
    assert_allclose(atoms.matrix.T * 6**0.5, [[1] * 6, [1] * 3 + [-1] * 3])


@pytest.mark.filterwarnings("error")
def test_splitting_a_repeated_eigenvalue_warns():
    ring = nx.cycle_graph(8)
    with pytest.warns(UserWarning, match="Use n_atoms=3"):
        atoms = graph_fourier(ring, 4)
    assert_allclose(atoms, graph_fourier(ring, 5).matrix[:, :4], atol=1e-12)
    assert_array_equal(atoms.roughness, [0, 1, 1, 3])
    with pytest.warns(UserWarning, match="Use n_atoms=2"):
        graph_fourier(nx.disjoint_union(nx.path_graph(3), nx.path_graph(3)), 3)
    with pytest.warns(UserWarning, match="more connected components"):
        graph_fourier(np.zeros((3, 3)), 2)


@pytest.mark.parametrize("build", [graph_fourier, graph_wavelet])
@pytest.mark.parametrize(
    "names",
    [
        list("hgfedcba"),
        [(i % 3, i) for i in range(8)],
        [1, "1", 2.5, ("a", 1), "b", 7, (2, "c"), -1],
        [frozenset({i, i + 8}) for i in range(8)],
    ],
)
def test_atoms_do_not_depend_on_the_order_of_nodes(build, names):
    order = [3, 0, 7, 5, 1, 6, 2, 4]
    shuffled = nx.empty_graph([names[i] for i in order])
    nx.add_cycle(shuffled, names)
    atoms, expected = build(shuffled), build(nx.cycle_graph(names))
    assert list(atoms.labels) == list(shuffled)
    assert_allclose(atoms, expected.matrix[order], atol=1e-12)


@pytest.mark.parametrize("convert", [pd.DataFrame, xr.DataArray])
def test_columns_are_matched_to_rows_by_label(convert):
    frame = pd.DataFrame(weighted(4), list("abcd"), list("abcd"))
    atoms = graph_fourier(convert(frame.loc[list("badc"), list("cabd")]))
    assert_array_equal(atoms.labels, list("badc"))
    assert_allclose(atoms, graph_fourier(weighted(4)).matrix[[1, 0, 3, 2]])


@pytest.mark.parametrize(
    ("adjacency", "error", "message"),
    [
        (np.ones((3, 2)), ValueError, "square"),
        (nx.Graph(), ValueError, "at least one node"),
        ("edges.csv", ValueError, "square"),
        (sparse.zeros((2, 2, 2)), ValueError, "square"),
        ([[0, np.nan], [1, 0]], ValueError, "NaN"),
        (scipy.sparse.csr_array([[0, np.inf], [1, 0]]), ValueError, "infinity"),
        (pd.DataFrame([[0, None], [1, 0]], dtype="Int64"), ValueError, "NaN"),
        ([[1, -1], [-1, 1]], ValueError, "negative"),
        (nx.MultiGraph([(0, 1), (0, 1, {"weight": -1})]), ValueError, "negative"),
        (nx.Graph([(0, 1, {"weight": "2"})]), TypeError, "real numbers"),
        (pd.DataFrame([["0", "1"], ["1", "0"]]), TypeError, "real numbers"),
        (nx.Graph([(0, 1, {"weight": None})]), ValueError, "NaN"),
        (1j * np.ones((2, 2)), TypeError, "real numbers"),
        (np.ma.masked_equal(np.eye(2), 0), ValueError, "masked"),
        (sparse.full((2, 2), 1.0), ValueError, "fill value"),
        (pd.DataFrame(np.eye(2), ["a", "b"], ["a", "c"]), ValueError, "do not match"),
        (pd.DataFrame(np.eye(2), ["a", "a"], ["a", "a"]), ValueError, "repeats"),
        (scipy.sparse.coo_array((10**13, 10**13)), MemoryError, "nodes"),
    ],
)
def test_bad_graphs_are_refused(adjacency, error, message):
    with pytest.raises(error, match=message):
        graph_fourier(adjacency)


def test_bad_options_are_refused():
    with pytest.raises(ValueError, match="at most 9 atoms"):
        graph_fourier(weighted(), 10)
    with pytest.raises(ValueError, match="normalized"):
        graph_fourier(weighted(), normalized="combinatorial")
    with pytest.raises(ValueError, match="n_scales must be at most"):
        graph_wavelet(weighted(), 2000)
    for build in (graph_fourier, graph_wavelet):
        with pytest.raises(MemoryError, match="n_atoms"):
            build(scipy.sparse.coo_array((10**6, 10**6)))


@pytest.mark.parametrize("normalized", [False, True])
def test_graph_wavelets_match_matrix_exponentials(normalized):
    matrix = laplacian(weighted(), normed=normalized)
    step = matrix / np.linalg.eigvalsh(matrix)[-1]
    hats = [scale * step @ scipy.linalg.expm(-scale * step) for scale in (2, 1)]
    expected = np.hstack([scipy.linalg.expm(-4 * step), *hats])
    expected /= np.linalg.norm(expected, axis=0)
    atoms = graph_wavelet(weighted(), 2, normalized)
    assert atoms.kind == "graph_wavelet"
    assert_allclose(atoms, expected, atol=1e-12)
    assert_allclose(atoms.frequencies, np.diag(expected.T @ matrix @ expected))
    assert_array_equal(atoms.positions, np.tile(np.arange(9), 3))
    assert np.all(np.diff(atoms.roughness.reshape(3, 9), axis=0) > 0)


def test_isolated_nodes_have_one_graph_wavelet_atom():
    atoms = graph_wavelet(scipy.linalg.block_diag(0, 1 - np.eye(2)), 1)
    assert_array_equal(atoms.positions, [0, 1, 2, 1, 2])
    assert_array_equal(graph_wavelet(np.zeros((2, 2))), np.eye(2))
