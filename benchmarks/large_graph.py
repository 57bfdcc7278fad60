"""Time a partial graph Fourier basis on large sparse graphs of several families.

    python benchmarks/large_graph.py [--nodes 100000] [--atoms 50] [family ...]

Each family runs in a fresh process, so its peak memory, which includes the graph
and the interpreter, is its own. The residual is the largest ``|L v - lambda v|``
over the largest diagonal entry of ``L``.
"""

import argparse
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import networkx as nx
import numpy as np
import scipy.sparse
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
    "grid": grid,
    "grid_3d": lambda n_nodes: grid(n_nodes, 3),
    "nearest_neighbors": nearest_neighbors,
    "block_model": block_model,
    "heavy_tailed": heavy_tailed,
    "wheel": wheel,
}


def measure(family: str, n_nodes: int, n_atoms: int, normalized: bool) -> str:
    """Build one basis and describe it in a row of the table."""
    graph = FAMILIES[family](n_nodes)
    warnings.filterwarnings("ignore", ".* splits the repeated eigenvalue")
    start = time.perf_counter()
    atoms = graph_fourier(graph, n_atoms, normalized)
    seconds = time.perf_counter() - start
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    matrix, basis = laplacian(graph, normed=normalized), atoms.matrix
    residuals = np.linalg.norm(matrix @ basis - basis * atoms.frequencies, axis=0)
    residual = residuals.max() / matrix.diagonal().max()
    overlap = np.abs(basis.T @ basis - np.eye(n_atoms)).max()
    return (
        f"{family:<18}{len(basis):>9,}{graph.nnz // 2:>11,}{seconds:>9.1f}"
        f"{residual:>10.0e}{overlap:>11.0e}{peak:>9.2f}"
    )


def main() -> None:
    """Print one row per family."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(FAMILIES)}")
    parser.add_argument("--nodes", type=int, default=100_000)
    parser.add_argument("--atoms", type=int, default=50)
    parser.add_argument("--normalized", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.families) - set(FAMILIES):
        parser.error(f"unknown families: {', '.join(sorted(unknown))}")
    print(
        f"{'family':<18}{'nodes':>9}{'edges':>11}{'seconds':>9}{'residual':>10}"
        f"{'|VtV - I|':>11}{'peak GB':>9}"
    )
    for family in options.families or FAMILIES:
        with ProcessPoolExecutor(1) as pool:
            settings = options.nodes, options.atoms, options.normalized
            print(pool.submit(measure, family, *settings).result(), flush=True)


if __name__ == "__main__":
    main()
