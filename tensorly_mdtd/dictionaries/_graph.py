"""Dictionaries on the nodes of a graph, from its Laplacian."""

import numpy as np

from .._api.checks import check_choice, check_integer
from .._api.types import GraphLike
from .._api.warnings import warn
from .._eigensolver import Spectrum, laplacian_spectrum
from .._machine.memory import check_memory
from ._adjacency import Graph, read_graph
from ._atoms import check_atom_count
from ._dictionary import Dictionary

_MAX_SCALES = 40


def graph_fourier(
    adjacency: GraphLike, n_atoms: int | None = None, normalized: bool = False
) -> Dictionary:
    """Build the graph Fourier basis: the Laplacian's eigenvectors, smoothest first.

    Parameters
    ----------
    adjacency : matrix of shape (n_nodes, n_nodes), or NetworkX graph
        Non-negative edge weights: a tensor of any backend, a sparse array, a
        DataFrame or a DataArray. Labelled columns are matched to the rows by label.
        A NetworkX edge weighs its ``"weight"``, or 1, and parallel edges add up.
    n_atoms : int, optional
        How many atoms to keep; all ``n_nodes`` by default. A few atoms of a large
        sparse graph are found without an array of shape (n_nodes, n_nodes).
    normalized : bool
        Use the Laplacian ``I - D^(-1/2) A D^(-1/2)`` instead of ``D - A``.

    Returns
    -------
    Dictionary of shape (n_nodes, n_atoms)
        Orthonormal, with rows in the order of the nodes given, and their
        ``labels`` if they have any. ``frequencies`` holds the eigenvalues, and
        ``roughness`` counts the eigenvalues strictly below each.

    Warns
    -----
    UserWarning
        If ``n_atoms`` keeps only some of the atoms of a repeated eigenvalue.

    Notes
    -----
    A directed graph is read as ``(A + A.T) / 2``, and self-loops are ignored.

    Each atom lies on one connected component. Every component, an isolated node
    included, has one atom of frequency 0 under either Laplacian. Among equal
    frequencies, larger components come first.

    An atom's largest entry in magnitude is positive (the earliest, if several are
    within 0.1%). Labelled nodes are solved in the order of their sorted labels, so
    the order in which they are listed changes only the order of the rows.

    Examples
    --------
    >>> import numpy as np
    >>> path = np.eye(4, k=1) + np.eye(4, k=-1)
    >>> atoms = graph_fourier(path, n_atoms=2)
    >>> atoms.matrix.T.round(2)
    array([[ 0.5 ,  0.5 ,  0.5 ,  0.5 ],
           [ 0.65,  0.27, -0.27, -0.65]])
    >>> atoms.frequencies.round(2)
    array([0.  , 0.59])
    """
    check_choice(normalized, "normalized", (False, True))
    graph = read_graph(adjacency)
    n_nodes = len(graph.rows)
    n_atoms = check_atom_count(n_atoms, n_nodes, "nodes")
    check_memory(
        48 * n_nodes * n_atoms,
        f"A graph Fourier basis of {n_nodes:,} nodes and {n_atoms:,} atoms",
        "Keep only the smoothest atoms, for example with n_atoms=50.",
    )
    spectrum = laplacian_spectrum(graph.weights, n_atoms, normalized)
    frequencies = _in_given_units(spectrum.values, graph, normalized)
    if spectrum.is_split:
        warn(split_message(frequencies[-1], spectrum.ranks[-1], n_atoms))
    return Dictionary(
        spectrum.vectors[graph.rows],
        kind="graph_fourier",
        frequencies=frequencies,
        roughness=spectrum.ranks,
        labels=graph.labels,
        loose_labels=graph.loose_labels,
    )


def _in_given_units(values: np.ndarray, graph: Graph, normalized: bool) -> np.ndarray:
    with np.errstate(over="ignore"):
        return values if normalized else values * graph.scale


def split_message(value: float, n_below: int, n_atoms: int) -> str:
    """Say that ``n_atoms`` cuts through a repeated eigenvalue, and where to cut."""
    start = f"n_atoms={n_atoms} splits the repeated eigenvalue {value:.6g}"
    if n_below == 0:
        return (
            f"{start}: the graph has more connected components than that, and the "
            "smallest get no atom at all. Raise n_atoms, or connect the graph."
        )
    return (
        f"{start}, so the choice among its atoms is arbitrary. Use "
        f"n_atoms={n_below}, or raise it to keep them all."
    )


def graph_wavelet(
    adjacency: GraphLike, n_scales: int = 3, normalized: bool = False
) -> Dictionary:
    """Build spectral graph wavelets: a bump and ripples around every node.

    With Laplacian ``L``, its largest eigenvalue ``m`` and scales ``s_j = 2^j / m``,
    the atoms are the columns of the heat kernel ``exp(-s_J L)``, ``J = n_scales``,
    then those of the Mexican hats ``s_j L exp(-s_j L)`` for ``j = J - 1, ..., 0``.
    They suit factors that are confined to a part of the graph.

    Parameters
    ----------
    adjacency : matrix of shape (n_nodes, n_nodes), or NetworkX graph
        As for :func:`graph_fourier`. All its eigenvectors are computed.
    n_scales : int
        The number of wavelets per node. Each one more adds a wider one.
    normalized : bool
        Use the normalised Laplacian.

    Returns
    -------
    Dictionary of shape (n_nodes, n_atoms)
        Overcomplete, with ``n_nodes * (n_scales + 1)`` atoms, less those that
        vanish, as an isolated node's wavelets do. ``positions`` holds each atom's
        node. ``frequencies`` and ``roughness`` are those of the graph Fourier
        atoms, averaged by their share in the atom's energy.

    Examples
    --------
    >>> import numpy as np
    >>> path = np.eye(5, k=1) + np.eye(5, k=-1)
    >>> atoms = graph_wavelet(path, n_scales=1)
    >>> atoms.matrix[:, atoms.positions == 2].T.round(2)
    array([[ 0.12,  0.39,  0.81,  0.39,  0.12],
           [-0.14, -0.3 ,  0.88, -0.3 , -0.14]])
    """
    check_choice(normalized, "normalized", (False, True))
    check_integer(n_scales, "n_scales", most=_MAX_SCALES)
    graph = read_graph(adjacency)
    n_nodes = len(graph.rows)
    check_memory(
        24 * n_nodes**2 * (int(n_scales) + 2),
        f"Wavelets at {n_scales} scales on {n_nodes:,} nodes",
        "Lower n_scales, or use graph_fourier with n_atoms.",
    )
    spectrum = laplacian_spectrum(graph.weights, n_nodes, normalized)
    spectrum = spectrum._replace(vectors=spectrum.vectors[graph.rows])
    relative = spectrum.values / (spectrum.values[-1] or 1)
    scaled = [2.0**j * relative for j in range(n_scales, -1, -1)]
    kernels = [np.exp(-scaled[0]), *(x * np.exp(-x) for x in scaled[1:])]
    bands = [_band(spectrum, kernel, np.argsort(graph.rows)) for kernel in kernels]
    matrix, positions, values, ranks = map(np.hstack, zip(*bands, strict=True))
    return Dictionary(
        matrix,
        kind="graph_wavelet",
        frequencies=_in_given_units(values, graph, normalized),
        positions=positions,
        roughness=ranks,
        labels=graph.labels,
        loose_labels=graph.loose_labels,
    )


def _band(
    spectrum: Spectrum, kernel: np.ndarray, nodes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Filter a spike at each node: the atoms, their nodes, frequency and roughness."""
    codes = spectrum.vectors[nodes] * kernel
    norms = np.linalg.norm(codes, axis=1)
    kept = norms > 1e-10
    codes = codes[kept] / norms[kept, None]
    values, ranks = np.stack([spectrum.values, spectrum.ranks]) @ codes.T**2
    return spectrum.vectors @ codes.T, nodes[kept], values, ranks
