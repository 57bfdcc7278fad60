import tracemalloc

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from graph_checks import assert_lowest_eigenpairs, assert_same
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import laplacian

from tensorly_mdtd._backend import resources as threads
from tensorly_mdtd.dictionaries import _eigensolver as choice
from tensorly_mdtd.dictionaries import _eigensolver as davidson
from tensorly_mdtd.dictionaries import _eigensolver as inverses
from tensorly_mdtd.dictionaries import _eigensolver as lanczos
from tensorly_mdtd.dictionaries import _eigensolver as lobpcg
from tensorly_mdtd.dictionaries import graph_fourier

pytestmark = pytest.mark.filterwarnings("ignore:.* splits the repeated")


def matrix_of(graph):
    return nx.to_numpy_array(graph)


@pytest.fixture
def partial_only(monkeypatch):
    """Send small graphs through the solver for large ones, with no fallback."""
    monkeypatch.setattr(choice, "_ALWAYS_DENSE", 0)
    monkeypatch.setattr(choice, "_DENSE_AS_LAST_RESORT", 0)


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
    "twins": lambda: two_grids(0),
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


def polynomial(matrix, null, count):
    window = lanczos.find_window(matrix, count)
    return lanczos.polynomial_lanczos(matrix, null, count, window)


METHODS = {
    "lu": lanczos.inverse_lanczos,
    "lobpcg": lobpcg.forest_lobpcg,
    "polynomial": polynomial,
    "davidson": davidson.davidson,
}


def use_only(monkeypatch, *names):
    methods = [METHODS[name] for name in names]
    monkeypatch.setattr(choice, "_sparse_methods", lambda *_: methods)


@pytest.mark.parametrize("normalized", [False, True])
@pytest.mark.parametrize("name", HARD_GRAPHS)
def test_partial_solver_misses_nothing(partial_only, name, normalized):
    adjacency = HARD_GRAPHS[name]()
    atoms = graph_fourier(adjacency, 14, normalized)
    assert_lowest_eigenpairs(atoms, adjacency, normalized)
    assert_array_equal(graph_fourier(adjacency, 14, normalized), atoms)


EVEN = [
    "torus",
    "hypercube",
    "ring",
    "star",
    "tree",
    "twins",
    "weak bridge",
    "expander",
]
SUITED = {
    "lu": list(HARD_GRAPHS),
    "lobpcg": list(HARD_GRAPHS),
    "polynomial": EVEN,
    "davidson": [*EVEN, "expander with hub", "grid with hubs", "windmill", "bipartite"],
}


@pytest.mark.parametrize("normalized", [False, True])
@pytest.mark.parametrize(
    ("method", "name"), [(method, name) for method in SUITED for name in SUITED[method]]
)
def test_each_method_misses_nothing(
    partial_only, monkeypatch, method, name, normalized
):
    use_only(monkeypatch, method)
    adjacency = HARD_GRAPHS[name]()
    atoms = graph_fourier(adjacency, 14, normalized)
    assert_lowest_eigenpairs(atoms, adjacency, normalized)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", METHODS)
def test_all_solvers_choose_the_same_atoms_and_see_the_same_splits(
    request, monkeypatch, method
):
    torus = HARD_GRAPHS["torus"]()
    expected = graph_fourier(torus, 19)
    request.getfixturevalue("partial_only")
    use_only(monkeypatch, method)
    assert_same(graph_fourier(torus, 19), expected, atol=1e-8)
    with pytest.warns(UserWarning, match="Use n_atoms=7"):
        graph_fourier(torus, 18)


@pytest.mark.parametrize("method", ["davidson", "polynomial"])
def test_threads_change_no_atom(partial_only, monkeypatch, method):
    use_only(monkeypatch, method)
    monkeypatch.setattr(lanczos, "_ENTRIES_PER_THREAD", 100)
    found = []
    for n_threads in (1, 3):
        for module in (lanczos, threads):
            monkeypatch.setattr(module, "n_threads", lambda n=n_threads: n)
        found.append(graph_fourier(expander(), 20))
    assert_same(*found, atol=1e-8)


def test_separators_are_small_for_meshes_and_trees_only_whatever_their_hubs():
    def size(adjacency):
        return inverses.separator_size(scipy.sparse.csr_array(laplacian(adjacency)))

    grid = matrix_of(nx.grid_2d_graph(20, 20))
    assert size(grid) <= 21
    assert size(with_hubs(grid, 2)) <= 23
    assert size(HARD_GRAPHS["tree"]()) == 0
    assert size(expander()) > 100


def test_a_shift_past_an_unknown_eigenvalue_is_noticed(monkeypatch):
    graph = nx.wheel_graph(3000)
    expected, room = graph_fourier(graph, 7), lanczos._room

    def overestimate(*args):
        distance, is_crowded = room(*args)
        return 1.5 * distance, is_crowded

    monkeypatch.setattr(lanczos, "_room", overestimate)
    use_only(monkeypatch, "lu")
    monkeypatch.setattr(choice, "_DENSE_AS_LAST_RESORT", 0)
    assert_same(graph_fourier(graph, 7), expected, atol=1e-8)


@pytest.mark.parametrize("failure", ["restarts", "residual"])
def test_unconverged_vectors_are_never_returned(partial_only, monkeypatch, failure):
    # The first makes Lanczos too slow, the second converge to the wrong vectors.
    weights = np.linspace(1, 2, 400) ** 9
    adjacency = expander()
    slow = -laplacian(adjacency)
    wrong = {"restarts": slow.__matmul__, "residual": weights.__mul__}[failure]
    monkeypatch.setattr(lanczos, "_chebyshev", lambda *_: wrong)
    monkeypatch.setattr(lanczos, "_POLYNOMIAL_RESTARTS", 5)
    use_only(monkeypatch, "polynomial")
    with pytest.raises(RuntimeError, match="did not converge"):
        graph_fourier(adjacency, 5)
    monkeypatch.setattr(choice, "_DENSE_AS_LAST_RESORT", 400)
    assert_lowest_eigenpairs(graph_fourier(adjacency, 5), adjacency)


def test_a_method_that_stalls_hands_over(partial_only, monkeypatch):
    # Corrections of one step are too rough for a long tail.
    monkeypatch.setattr(davidson, "_MIN_DEGREE", 1)
    monkeypatch.setattr(davidson, "_MAX_DEGREE", 1)
    adjacency = expander_with_tail()
    use_only(monkeypatch, "davidson")
    with pytest.raises(RuntimeError, match="did not converge"):
        graph_fourier(adjacency, 5)
    use_only(monkeypatch, "davidson", "lobpcg")
    assert_lowest_eigenpairs(graph_fourier(adjacency, 5), adjacency)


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


def test_lobpcg_copes_with_a_tail_that_is_barely_held(partial_only, monkeypatch):
    graph = nx.barabasi_albert_graph(300, 3, seed=0)
    nx.add_path(graph, range(299, 600), weight=1e-5)
    use_only(monkeypatch, "lobpcg")
    assert_lowest_eigenpairs(graph_fourier(graph, 8), nx.to_numpy_array(graph))


def test_a_tail_of_tiny_weights_has_its_own_tiny_eigenvalues():
    graph = nx.barabasi_albert_graph(10_000, 3, seed=0)
    nx.add_path(graph, range(9999, 10_500), weight=1e-6)
    # The expander all but holds one end of the path still.
    waves = 2 - 2 * np.cos(np.pi * np.arange(1, 9, 2) / 1001)
    assert_allclose(graph_fourier(graph, 5).frequencies[1:], 1e-6 * waves, rtol=0.05)
