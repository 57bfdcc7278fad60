import tracemalloc

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from graph_checks import assert_lowest_eigenpairs, assert_same
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import laplacian

from tensorly_mdtd.dictionaries import graph_fourier
from tensorly_mdtd.dictionaries._eigensolver import (
    chebyshev_filter,
    davidson,
    design_filter,
    filtered_lanczos,
    separator_size,
    shift_invert_lanczos,
)

pytestmark = pytest.mark.filterwarnings("ignore:.* splits the repeated")


def matrix_of(graph):
    return nx.to_numpy_array(graph)


def two_grids(bridge):
    grid = matrix_of(nx.grid_2d_graph(12, 12))
    adjacency = scipy.linalg.block_diag(grid, grid)
    adjacency[0, -1] = adjacency[-1, 0] = bridge
    return adjacency


def expander(power=0, n_nodes=400):
    adjacency = matrix_of(nx.barabasi_albert_graph(n_nodes, 3, seed=0))
    degrees = adjacency.sum(axis=0) ** power
    return degrees * adjacency * degrees[:, None]


def expander_with_tail(length=100, weight=1):
    graph = nx.barabasi_albert_graph(300, 3, seed=0)
    nx.add_path(graph, range(299, 300 + length), weight=weight)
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
    "expander with weak tail": lambda: expander_with_tail(300, 1e-5),
    "expander with hub": lambda: with_hubs(expander()).toarray(),
    "grid with hubs": lambda: with_hubs(two_grids(1), 3).toarray(),
    "wheel": lambda: matrix_of(nx.wheel_graph(400)),
    "wild wheel": lambda: with_wild_weights(matrix_of(nx.wheel_graph(400))),
    "two wheels": two_wheels,
    "windmill": lambda: matrix_of(nx.windmill_graph(100, 4)),
    "lollipop": lambda: matrix_of(nx.lollipop_graph(40, 300)),
    "bipartite": lambda: matrix_of(nx.complete_bipartite_graph(5, 300)),
}


def filtered(matrix, null, count):
    band, degree = design_filter(matrix, count)
    return filtered_lanczos(
        chebyshev_filter(matrix, *band, degree), matrix, null, count
    )


def eigenproblem(adjacency, normalized=False):
    """A sparse Laplacian and its unit null vector."""
    adjacency = adjacency / adjacency.max()
    null = adjacency.sum(axis=0) ** (0.5 * normalized)
    matrix = scipy.sparse.csr_array(laplacian(adjacency, normed=normalized))
    return matrix, null / np.linalg.norm(null)


EVEN = ["torus", "hypercube", "ring", "star", "tree", "weak bridge", "expander"]


@pytest.mark.parametrize("normalized", [False, True])
@pytest.mark.parametrize("name", HARD_GRAPHS)
def test_each_method_finds_every_lowest_eigenpair(name, normalized):
    matrix, null = eigenproblem(HARD_GRAPHS[name](), normalized)
    expected, scale = np.linalg.eigvalsh(matrix.toarray()), matrix.diagonal().max()
    for method in [shift_invert_lanczos, davidson, *[filtered] * (name in EVEN)]:
        values, _, vectors = method(matrix, null, 13)
        assert_allclose(values, expected[1:15], rtol=1e-9, atol=1e-12 * scale)
        assert_allclose(matrix @ vectors, vectors * values, atol=1e-9 * scale)
        basis = np.column_stack([null, vectors])
        assert_allclose(basis.T @ basis, np.eye(15), atol=1e-12)


# Each is just too large for the dense solver, and suits another method.
LARGE_GRAPHS = {
    "torus": lambda: matrix_of(nx.grid_graph([11, 10, 10], periodic=True)),
    "two rings": lambda: matrix_of(
        nx.union(nx.cycle_graph(1002), nx.cycle_graph(range(-334, 0)))
    ),
    "expander with hub": lambda: with_hubs(expander(0, 1100)).toarray(),
    "wild expander": lambda: with_wild_weights(expander(0, 1100)),
}


@pytest.mark.parametrize("name", LARGE_GRAPHS)
def test_a_partial_basis_is_right_and_repeatable(name):
    adjacency = LARGE_GRAPHS[name]()
    atoms = graph_fourier(adjacency, 14)
    assert_lowest_eigenpairs(atoms, adjacency)
    assert_array_equal(graph_fourier(adjacency, 14), atoms)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "count"), [("torus", 7), ("expander with hub", 7)])
def test_a_partial_basis_is_the_start_of_the_complete_one(name, count):
    adjacency = LARGE_GRAPHS[name]()
    atoms, complete = graph_fourier(adjacency, count), graph_fourier(adjacency)
    assert_allclose(atoms, complete.matrix[:, :count], atol=1e-8)
    assert_array_equal(atoms.roughness, complete.roughness[:count])


def test_a_partial_basis_warns_of_a_split_eigenvalue():
    with pytest.warns(UserWarning, match="Use n_atoms=3"):
        graph_fourier(LARGE_GRAPHS["torus"](), 6)


def test_threads_change_no_atom(monkeypatch):
    adjacency, found = LARGE_GRAPHS["expander with hub"](), []
    for n_threads in "1", "3":
        monkeypatch.setenv("OMP_NUM_THREADS", n_threads)
        found.append(graph_fourier(adjacency, 20))
    assert_same(*found, atol=1e-8)


def test_a_filter_in_threads_is_the_chebyshev_polynomial(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    values = np.linspace(0, 4, 2_000_000)
    matrix = scipy.sparse.diags_array(values, format="csr")
    found = chebyshev_filter(matrix, 1, 4, 3)(np.ones(len(values)))
    scaled = (5 - 2 * values) / 3
    assert np.abs(found - (4 * scaled**2 - 3) * scaled).max() < 1e-12


def test_separators_are_small_for_meshes_and_trees_only_whatever_their_hubs():
    def size(adjacency):
        return separator_size(scipy.sparse.csr_array(laplacian(adjacency)))

    grid = matrix_of(nx.grid_2d_graph(20, 20))
    assert size(grid) <= 21
    assert size(with_hubs(grid, 2)) <= 23
    assert size(HARD_GRAPHS["tree"]()) == 0
    assert size(expander()) > 100


def test_the_shift_never_passes_an_eigenvalue_that_its_probe_missed():
    # The probe's first start has almost nothing of this eigenvector.
    start = np.random.RandomState(0).standard_normal(3000)
    values = 1 + 9 * np.linspace(0, 1, 3000) ** 2
    values[0], values[1 + np.abs(start[1:]).argmin()] = 0, 0.96
    matrix = scipy.sparse.diags_array(values, format="csr")
    found, _, _ = shift_invert_lanczos(matrix, np.eye(1, 3000)[0], 3)
    assert_allclose(found, np.sort(values)[1:5])


def test_vectors_that_are_no_eigenvectors_are_never_returned():
    weights = np.linspace(1, 2, 400) ** 9
    assert filtered_lanczos(weights.__mul__, *eigenproblem(expander()), 5) is None


def test_a_filter_that_does_not_converge_gives_up():
    matrix, null = eigenproblem(matrix_of(nx.path_graph(1000)))
    assert filtered_lanczos(lambda x: -(matrix @ (matrix @ x)), matrix, null, 5) is None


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
