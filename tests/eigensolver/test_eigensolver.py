import tracemalloc

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from graph_checks import assert_lowest_eigenpairs, assert_same
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import laplacian

from tensorly_mdtd._eigensolver import iterative, spectrum
from tensorly_mdtd._eigensolver.davidson import davidson
from tensorly_mdtd._eigensolver.iterative import (
    NotConverged,
    forest_lobpcg,
    separator_size,
    shift_invert_lanczos,
)
from tensorly_mdtd.dictionaries import Dictionary, graph_fourier

pytestmark = pytest.mark.filterwarnings("ignore:.* splits the repeated")


def matrix_of(graph):
    return nx.to_numpy_array(graph)


def two_grids(bridge):
    grid = matrix_of(nx.grid_2d_graph(12, 12))
    adjacency = scipy.linalg.block_diag(grid, grid)
    adjacency[0, -1] = adjacency[-1, 0] = bridge
    return adjacency


def expander(power=0):
    adjacency = matrix_of(nx.barabasi_albert_graph(400, 3, seed=0))
    degrees = adjacency.sum(axis=0) ** power
    return degrees * adjacency * degrees[:, None]


def expander_with_tail():
    graph = nx.barabasi_albert_graph(300, 3, seed=0)
    nx.add_path(graph, range(299, 400))
    return matrix_of(graph)


def with_hubs(adjacency, n_hubs=1):
    spokes = np.ones((adjacency.shape[0], n_hubs))
    blocks = [[scipy.sparse.csr_array(adjacency), spokes], [spokes.T, None]]
    return scipy.sparse.block_array(blocks, format="csr")


def with_wild_weights(adjacency):
    upper = np.triu(10 ** np.random.default_rng(0).uniform(-4, 4, adjacency.shape))
    return adjacency * (upper + upper.T)


def two_wheels():
    graph = nx.disjoint_union(nx.wheel_graph(200), nx.wheel_graph(250))
    graph.add_edge(1, 201)
    return matrix_of(graph)


HARD_GRAPHS = {
    "torus": lambda: matrix_of(nx.grid_graph([7, 7, 7], periodic=True)),
    "hypercube": lambda: matrix_of(nx.hypercube_graph(8)),
    "ring": lambda: matrix_of(nx.cycle_graph(300)),
    "star": lambda: matrix_of(nx.star_graph(300)),
    "tree": lambda: matrix_of(nx.balanced_tree(3, 5)),
    "weak bridge": lambda: two_grids(1e-18),
    "expander": expander,
    "uneven expander": lambda: expander(2),
    "wild expander": lambda: with_wild_weights(expander()),
    "expander with tail": expander_with_tail,
    "expander with hub": lambda: with_hubs(expander()).toarray(),
    "grid with hubs": lambda: with_hubs(two_grids(1), 3).toarray(),
    "wheel": lambda: matrix_of(nx.wheel_graph(400)),
    "wild wheel": lambda: with_wild_weights(matrix_of(nx.wheel_graph(400))),
    "two wheels": two_wheels,
    "windmill": lambda: matrix_of(nx.windmill_graph(100, 4)),
    "lollipop": lambda: matrix_of(nx.lollipop_graph(40, 300)),
    "bipartite": lambda: matrix_of(nx.complete_bipartite_graph(5, 300)),
}


EVEN = [
    "torus",
    "hypercube",
    "ring",
    "star",
    "tree",
    "weak bridge",
    "expander",
]
SUITED = {
    shift_invert_lanczos: list(HARD_GRAPHS),
    forest_lobpcg: list(HARD_GRAPHS),
    davidson: [*EVEN, "expander with hub", "grid with hubs", "windmill", "bipartite"],
}


def laplacian_and_null(adjacency, normalized=False):
    matrix = scipy.sparse.csr_array(laplacian(adjacency, normed=normalized))
    null = adjacency.sum(axis=0) ** (0.5 * normalized)
    return matrix, null / np.linalg.norm(null)


def assert_method_finds_the_lowest(method, adjacency, count, normalized=False):
    # The methods get the nodes in the order of their numbers of links.
    order = np.argsort(np.count_nonzero(adjacency, axis=0), kind="stable")
    adjacency = adjacency[np.ix_(order, order)]
    matrix, null = laplacian_and_null(adjacency, normalized)
    values, _, vectors = method(matrix, null, count)
    atoms = Dictionary(np.c_[null, vectors], frequencies=np.r_[0, values])
    assert atoms.n_atoms == count + 2
    assert_lowest_eigenpairs(atoms, adjacency, normalized)


@pytest.mark.parametrize("normalized", [False, True])
@pytest.mark.parametrize(
    ("method", "name"), [(method, name) for method in SUITED for name in SUITED[method]]
)
def test_each_method_misses_nothing(method, name, normalized):
    assert_method_finds_the_lowest(method, HARD_GRAPHS[name](), 13, normalized)


def test_lobpcg_copes_with_a_tail_that_is_barely_held():
    graph = nx.barabasi_albert_graph(300, 3, seed=0)
    nx.add_path(graph, range(299, 600), weight=1e-5)
    assert_method_finds_the_lowest(forest_lobpcg, matrix_of(graph), 7)


def large_expander():
    return matrix_of(nx.barabasi_albert_graph(1100, 3, seed=0))


# Components of over 1,000 nodes go to the sparse methods.
LARGE_GRAPHS = {
    "torus": lambda: matrix_of(nx.grid_graph([11, 11, 11], periodic=True)),
    "hypercube": lambda: matrix_of(nx.hypercube_graph(10)),
    "star": lambda: matrix_of(nx.star_graph(1100)),
    "tree": lambda: matrix_of(nx.balanced_tree(3, 6)),
    "expander": large_expander,
    "wild expander": lambda: with_wild_weights(large_expander()),
    "expander with hub": lambda: with_hubs(large_expander()).toarray(),
    "expander and grids": lambda: scipy.linalg.block_diag(
        large_expander(), two_grids(0)
    ),
}


@pytest.mark.parametrize("normalized", [False, True])
@pytest.mark.parametrize("name", LARGE_GRAPHS)
def test_a_partial_basis_misses_nothing_and_repeats_exactly(name, normalized):
    adjacency = LARGE_GRAPHS[name]()
    atoms = graph_fourier(adjacency, 14, normalized)
    assert_lowest_eigenpairs(atoms, adjacency, normalized)
    assert_array_equal(graph_fourier(adjacency, 14, normalized), atoms)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(11, 11, 11), (33, 33)])
def test_a_partial_basis_starts_the_full_one_and_sees_its_splits(shape):
    torus = nx.grid_graph(shape, periodic=True)
    n_first = 1 + 2 * len(shape)
    n_atoms = 1 + 2 * len(shape) ** 2  # the three lowest eigenvalues, whole
    full, part = graph_fourier(torus), graph_fourier(torus, n_atoms)
    assert_allclose(part, full.matrix[:, :n_atoms], atol=1e-8)
    assert_array_equal(part.roughness, full.roughness[:n_atoms])
    with pytest.warns(UserWarning, match=f"Use n_atoms={n_first}"):
        graph_fourier(torus, n_atoms - 1)


def test_threads_change_no_atom(monkeypatch):
    found = []
    for n_threads in ("1", "3"):
        monkeypatch.setenv("OMP_NUM_THREADS", n_threads)
        found.append(graph_fourier(large_expander(), 20))
    assert_same(*found, atol=1e-8)


def test_davidson_gives_up_on_an_ill_conditioned_graph():
    path = nx.to_scipy_sparse_array(nx.path_graph(10_000), dtype=float)
    with pytest.raises(NotConverged):
        davidson(*laplacian_and_null(path), 5)


def test_unconverged_vectors_are_never_returned(monkeypatch):
    def stall(*_, **__):
        raise NotConverged

    def wrong_vectors(operator, count, **_):
        return None, np.eye(operator.shape[0], count)

    monkeypatch.setattr(spectrum, "davidson", stall)
    monkeypatch.setattr(iterative, "eigsh", wrong_vectors)
    adjacency = large_expander()
    assert_lowest_eigenpairs(graph_fourier(adjacency, 5), adjacency)
    monkeypatch.setattr(spectrum, "forest_lobpcg", stall)
    assert_lowest_eigenpairs(graph_fourier(adjacency, 5), adjacency)
    with pytest.raises(RuntimeError, match="did not converge"):
        graph_fourier(nx.path_graph(10_001), 5)


def test_a_shift_past_an_unknown_eigenvalue_is_noticed(monkeypatch):
    wheel = laplacian_and_null(nx.to_scipy_sparse_array(nx.wheel_graph(3000)) * 1.0)
    expected = shift_invert_lanczos(*wheel, 6).values
    quadrature = iterative.lanczos_quadrature

    def overestimate_the_gap(*arguments):
        nodes, weights = quadrature(*arguments)
        return nodes / 1.5, weights

    monkeypatch.setattr(iterative, "lanczos_quadrature", overestimate_the_gap)
    assert_allclose(shift_invert_lanczos(*wheel, 6).values, expected, rtol=1e-12)


def test_separators_are_small_for_meshes_and_trees_only_whatever_their_hubs():
    def size(adjacency):
        return separator_size(scipy.sparse.csr_array(laplacian(adjacency)))

    grid = matrix_of(nx.grid_2d_graph(20, 20))
    assert size(grid) <= 21
    assert size(with_hubs(grid, 2)) <= 23
    assert size(HARD_GRAPHS["tree"]()) == 0
    assert size(expander()) > 100


@pytest.mark.parametrize("normalized", [False, True])
def test_a_large_wheel_has_the_waves_of_its_rim(normalized):
    atoms = graph_fourier(nx.wheel_graph(12_000), 11, normalized)
    steps = 2 * np.pi / 11_999 * np.repeat(np.arange(1, 6), 2)
    lowest = 1 / 3 if normalized else 1
    rises = lowest * (2 - 2 * np.cos(steps))
    assert_allclose(atoms.frequencies[1:] - lowest, rises, rtol=1e-5)
    assert_array_equal(atoms.roughness, [0, 1, 1, 3, 3, 5, 5, 7, 7, 9, 9])
    waves = np.exp(1j * np.outer(steps, np.arange(11_999))) * (2 / 11_999) ** 0.5
    assert_allclose(np.abs(np.diag(waves @ atoms.matrix[1:, 1:])), 1, rtol=1e-8)


def test_hubs_do_not_blur_the_eigenvalues_of_a_long_fan():
    atoms = graph_fourier(with_hubs(2 * scipy.sparse.eye_array(40_000, k=1), 2), 5)
    rises = 2 - 2 * np.cos(np.pi * np.arange(1, 5) / 40_000)
    assert_allclose(atoms.frequencies[1:] - 2, rises, rtol=1e-3)
    assert_array_equal(atoms.roughness, np.arange(5))


def test_a_large_grid_needs_no_square_array():
    paths = [scipy.sparse.eye_array(length, k=1) * 2 for length in (50, 101)]
    waves = [2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in (50, 101)]
    tracemalloc.start()
    try:
        atoms = graph_fourier(scipy.sparse.kronsum(*paths), 20)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 5050**2
    assert_allclose(atoms.frequencies, np.sort(np.add.outer(*waves), None)[:20])


def test_a_tail_of_tiny_weights_has_its_own_tiny_eigenvalues():
    graph = nx.barabasi_albert_graph(10_000, 3, seed=0)
    nx.add_path(graph, range(9999, 10_500), weight=1e-6)
    # The expander all but holds one end of the path still.
    waves = 2 - 2 * np.cos(np.pi * np.arange(1, 9, 2) / 1001)
    assert_allclose(graph_fourier(graph, 5).frequencies[1:], 1e-6 * waves, rtol=0.05)
