"""Time a partial graph Fourier basis on large sparse graphs of several families."""

import warnings

import networkx as nx
import numpy as np
import scipy.sparse
from common import Table, in_new_process, peak_memory, timed
from scipy.sparse.csgraph import laplacian
from scipy.spatial import KDTree

from tensorly_mdtd.datasets import make_synthetic
from tensorly_mdtd.dictionaries import graph_fourier

Adjacency = scipy.sparse.csr_array


def grid(n_nodes: int, dimensions: int = 2) -> Adjacency:
    """A lattice with equal sides, most of whose eigenvalues are repeated."""
    side = round(n_nodes ** (1 / dimensions))
    graph = path = scipy.sparse.eye_array(side, k=1) + scipy.sparse.eye_array(
        side, k=-1
    )
    for _ in range(dimensions - 1):
        graph = scipy.sparse.kronsum(graph, path)
    return Adjacency(graph)


def nearest_neighbors(n_nodes: int) -> Adjacency:
    """Random points in the plane, each linked to its ten nearest."""
    points = np.random.default_rng(0).random((n_nodes, 2))
    targets = KDTree(points).query(points, 11)[1][:, 1:].ravel()
    sources = np.repeat(np.arange(n_nodes), 10)
    graph = Adjacency((np.ones(len(sources)), (sources, targets)), (n_nodes, n_nodes))
    return graph.maximum(graph.T)


def block_model(n_nodes: int) -> Adjacency:
    """The paper's block model, with about 39 edges at each node."""
    data = make_synthetic((n_nodes, 1, 1), n_atoms=(1, 1), max_period=1, random_state=0)
    return data.graphs[0]


def heavy_tailed(n_nodes: int) -> Adjacency:
    """Preferential attachment, with three edges from each new node."""
    graph = nx.barabasi_albert_graph(n_nodes, 3, seed=0)
    return nx.to_scipy_sparse_array(graph, dtype=float)


def wheel(n_nodes: int) -> Adjacency:
    """A ring and a hub linked to all of it, whose lowest eigenvalues crowd at 1."""
    return nx.to_scipy_sparse_array(nx.wheel_graph(n_nodes), dtype=float)


FAMILIES = {
    "Grid, 2-D": grid,
    "Grid, 3-D": lambda n_nodes: grid(n_nodes, 3),
    "Ten nearest neighbours": nearest_neighbors,
    "Block model": block_model,
    "Preferential attachment": heavy_tailed,
    "Wheel": wheel,
}


def measure(family: str, n_nodes: int) -> tuple:
    """The residual is the largest ``|L v - lambda v|`` over the largest degree."""
    graph = FAMILIES[family](n_nodes)
    warnings.filterwarnings("ignore", ".* splits the repeated eigenvalue")
    with peak_memory() as memory:
        atoms, seconds = timed(graph_fourier, graph, 50)
    matrix, basis = laplacian(graph), atoms.matrix
    residuals = np.linalg.norm(matrix @ basis - basis * atoms.frequencies, axis=0)
    residual = residuals.max() / matrix.diagonal().max()
    return family, len(basis), seconds, memory["peak"], f"{residual:.0e}"


def bases() -> Table:
    """Each graph gets a new process, so that its peak memory is its own."""
    yield "Graph", "Nodes", "Seconds", "Peak GB", "Residual"
    for family in FAMILIES:
        yield in_new_process(measure, family, 100_000)
    yield in_new_process(measure, "Wheel", 12_000)
