"""Dictionaries from the Laplacian of a graph, given or built on scattered points."""

import itertools
import re
from collections.abc import Hashable
from typing import Any, Literal

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.special import cosdg, sindg

from .._backend.algebra import peak_signs
from .._backend.resources import check_memory
from .._base.checks import check_choice, check_integer, preview, warn
from .._base.types import GraphLike, TensorLike
from .._labels.containers import labels_of, labels_of_rows
from .._labels.formats import is_sparse
from .._labels.unwrapping import read_with_nan
from ._adjacency import as_floats, check_distinct, edge_matrix, label_ranks, read_graph
from ._dictionary import Dictionary, check_atom_count
from ._eigensolver import Spectrum, laplacian_spectrum

_MAX_SCALES = 40  # wider wavelets resolve only eigenvalues that are round-off
# A site's weights fall by exp(-_DECAY) on the way to the last of its neighbours.
_NEIGHBORS, _DECAY = 8, 3.0
# Distances tie if they differ by less than this share of the local spacing.
_TIE = 0.01
# The eigenvalue of a weaker bridge would drown in round-off.
_WEAKEST_BRIDGE = 1e-6
_ANGLE_NAMES = {
    "latitude": {"lat", "lats", "latitude", "latitudes"},
    "longitude": {"lon", "lons", "lng", "long", "longitude", "longitudes"},
}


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
    n_atoms = _check_basis(len(graph.rows), n_atoms, "nodes")
    spectrum = laplacian_spectrum(graph.weights, n_atoms, normalized)
    with np.errstate(over="ignore"):
        frequencies = spectrum.values * (1 if normalized else graph.scale)
    _warn_if_split(spectrum, frequencies[-1])
    return Dictionary(
        spectrum.vectors[graph.rows],
        kind="graph_fourier",
        has_graph=True,
        frequencies=frequencies,
        roughness=spectrum.ranks,
        labels=graph.labels,
        loose_labels=graph.loose_labels,
    )


def _check_basis(length: int, n_atoms: int | None, unit: str) -> int:
    """Return the number of atoms, unless finding them would not fit in memory."""
    n_atoms = check_atom_count(n_atoms, length, unit)
    check_memory(
        length * (48 * n_atoms + 1000),
        f"A graph Fourier basis of {length:,} {unit} and {n_atoms:,} atoms",
        "Keep only the smoothest atoms, for example with n_atoms=50.",
    )
    return n_atoms


def _warn_if_split(spectrum: Spectrum, last: float) -> None:
    """Say if ``n_atoms`` cuts through a repeated eigenvalue, and where to cut."""
    start = f"n_atoms={len(spectrum.values)} splits the repeated eigenvalue {last:.6g}"
    if spectrum.is_split and spectrum.ranks[-1] == 0:
        warn(
            f"{start}: the graph has more connected components than that, and the "
            "smallest get no atom at all. Raise n_atoms, or connect the graph."
        )
    elif spectrum.is_split:
        warn(
            f"{start}, so the choice among its atoms is arbitrary. Use "
            f"n_atoms={spectrum.ranks[-1]}, or raise it to keep them all."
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
    values, vectors, ranks, _ = laplacian_spectrum(graph.weights, n_nodes, normalized)
    scaled = [2.0**j * values / (values[-1] or 1) for j in range(n_scales, -1, -1)]
    bands = []
    for kernel in np.exp(-scaled[0]), *(x * np.exp(-x) for x in scaled[1:]):
        # Each row is the graph Fourier transform of a filtered spike at one node.
        norms = np.linalg.norm(codes := vectors * kernel, axis=1)
        kept = norms > 1e-10
        codes = (codes[kept] / norms[kept, None]).T
        means = np.stack([values, ranks]) @ codes**2
        bands.append(
            (vectors[graph.rows] @ codes, np.argsort(graph.rows)[kept], *means)
        )
    matrix, positions, frequencies, roughness = map(np.hstack, zip(*bands, strict=True))
    with np.errstate(over="ignore"):
        frequencies *= 1 if normalized else graph.scale
    return Dictionary(
        matrix,
        kind="graph_wavelet",
        has_graph=True,
        frequencies=frequencies,
        positions=positions,
        roughness=roughness,
        labels=graph.labels,
        loose_labels=graph.loose_labels,
    )


def spatial(
    points: TensorLike,
    n_atoms: int | None = None,
    metric: Literal["euclidean", "haversine"] = "euclidean",
) -> Dictionary:
    """Build smooth atoms on scattered points, such as sensors, smoothest first.

    They are the graph Fourier basis of a connected graph of near neighbours, whose
    weights follow the local spacing. So dense regions are resolved more finely, and
    a lone remote point follows its nearest neighbours.

    Parameters
    ----------
    points : matrix of shape (n_points, n_dimensions), or vector of shape (n_points,)
        Coordinates: a tensor of any backend, a DataFrame, a Series or a DataArray.
        All columns must be in one unit, whichever it is.
    n_atoms : int, optional
        How many atoms to keep; all ``n_points`` by default. A few atoms of many
        points are found without an array of shape (n_points, n_points).
    metric : {"euclidean", "haversine"}
        ``"haversine"`` measures along the globe, and takes two columns in degrees:
        latitude, then longitude. Columns with names such as ``"lon"`` and ``"lat"``
        are read by name, in either order.

    Returns
    -------
    Dictionary of shape (n_points, n_atoms)
        Orthonormal, with rows in the order of the points, and their ``labels`` if
        they have any. ``frequencies`` holds the graph's eigenvalues, which have no
        unit, and ``roughness`` counts the eigenvalues strictly below each.

    Warns
    -----
    UserWarning
        If ``n_atoms`` keeps only some of the atoms of a repeated eigenvalue, as
        symmetric layouts have.

    Notes
    -----
    Each point is linked to its 8 nearest, and to any that tie with the last, at a
    distance ``r``. It shares out a weight of 1 in proportion to ``exp(-3 d / r)``,
    and more if it receives less than 1 from the others. Separate clusters are
    joined weakly where they are closest, so the first atoms tell them apart.

    Points at one place are one node, and have equal rows. The atoms that tell them
    apart come after all others, at twice the highest frequency.

    Examples
    --------
    >>> spatial([0.0, 1.0, 2.0, 3.0], n_atoms=2).matrix.T.round(1)
    array([[ 0.5,  0.5,  0.5,  0.5],
           [ 0.6,  0.3, -0.3, -0.6]])
    >>> import pandas as pd
    >>> stations = pd.DataFrame(
    ...     {"lon": [178.4, -175.2, -171.8], "lat": [-18.1, -21.1, -13.8]},
    ...     index=["Suva", "Nuku'alofa", "Apia"],
    ... )
    >>> atoms = spatial(stations, metric="haversine")
    >>> atoms, atoms.labels[0]
    (Dictionary(spatial, 3 rows, 3 atoms), 'Suva')
    """
    on_sphere = (
        check_choice(metric, "metric", ("euclidean", "haversine")) != "euclidean"
    )
    coordinates, labels = _read_points(points)
    n_atoms = _check_basis(len(coordinates), n_atoms, "points")
    places = _unit_vectors(coordinates, points) if on_sphere else _rescale(coordinates)
    # Sorted sites make the atoms independent of the order of the points.
    sites, site_of = np.unique(places, axis=0, return_inverse=True)
    weights = _neighbor_graph(sites, on_sphere)
    spectrum = laplacian_spectrum(weights, min(n_atoms, len(sites)), False)
    spectrum = _extend_to_points(spectrum, site_of.ravel(), n_atoms, labels)
    _warn_if_split(spectrum, spectrum.values[-1])
    return Dictionary(
        spectrum.vectors,
        kind="spatial",
        has_graph=True,
        points=places,
        frequencies=spectrum.values,
        roughness=spectrum.ranks,
        labels=labels,
    )


def _read_points(points: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """Return finite coordinates in rows, and any labels of the rows."""
    if is_sparse(points):
        raise TypeError(
            "points must be dense coordinates, not a sparse array. For an adjacency "
            "matrix, use graph_fourier."
        )
    try:
        values = read_with_nan(points, "points")
    except ValueError as error:
        raise ValueError("points must all have equally many coordinates.") from error
    if values.ndim not in (1, 2) or values.size == 0:
        raise ValueError(
            "points must be a non-empty matrix with a row per point and a column per "
            f"coordinate, got {type(points).__name__} of shape {values.shape}."
        )
    remedy = "Give only coordinates, with any names as the index of a DataFrame."
    coordinates = as_floats(values, "points", remedy).reshape(len(values), -1)
    labels = labels_of_rows(points)
    unknown = np.flatnonzero(~np.isfinite(coordinates).all(axis=1))
    if unknown.size:
        raise ValueError(
            "points has missing or infinite coordinates in the rows "
            f"{preview(unknown if labels is None else labels[unknown])}. Fill them "
            "in, or drop those points."
        )
    if labels is not None:
        check_distinct(labels, "points", "point")
    return coordinates, labels


def _rescale(coordinates: np.ndarray) -> np.ndarray:
    """Rescale exactly, so that squared distances neither overflow nor vanish."""
    varying = coordinates * (coordinates != coordinates[0]).any(axis=0)
    scaled = np.ldexp(varying, -np.frexp(np.abs(varying).max())[1])
    return np.where(np.abs(scaled) < 1e-130, 0, scaled)


def _unit_vectors(degrees: np.ndarray, points: Any) -> np.ndarray:
    """Turn latitudes and longitudes into unit vectors, equal for equal places."""
    if degrees.shape[1] != 2:
        raise ValueError(
            "With metric='haversine', points needs two columns, latitude and "
            f"longitude, but has {degrees.shape[1]}."
        )
    names: Any = getattr(labels_of(points), "coords", [None])[-1]
    first, second = (None, None) if names is None else map(_read_angle_name, names)
    if first is not None and first == second:
        raise ValueError(
            f"Both columns of points, {list(names)}, are named as a {first}. Give "
            "one latitude and one longitude."
        )
    is_swapped = first == "longitude" or second == "latitude"
    latitude, longitude = degrees.T[::-1] if is_swapped else degrees.T
    for name, angles, limit in (
        ("latitude", latitude, 90),
        ("longitude", longitude, 360),
    ):
        if np.abs(angles).max() > limit:
            raise ValueError(
                f"points has the {name} {angles[np.abs(angles).argmax()]}, outside "
                f"-{limit} to {limit}. Give latitude, then longitude, in degrees; or "
                "use metric='euclidean' for projected coordinates."
            )
    # -0.1 and 359.9 are one meridian, but for round-off.
    latitude, longitude = latitude.round(11), (longitude % 360).round(11) % 360
    ring = cosdg(latitude)
    x, y = ring * cosdg(longitude), ring * sindg(longitude)
    return np.column_stack([x, y, sindg(latitude)])


def _read_angle_name(name: Hashable) -> str | None:
    """Read names such as ``LAT``, ``station_lon`` and ``decimalLatitude``."""
    words = {word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+", str(name))}
    found = [angle for angle, known in _ANGLE_NAMES.items() if words & known]
    return found[0] if len(found) == 1 else None


def _neighbor_graph(sites: np.ndarray, on_sphere: bool) -> csr_array:
    """Link distinct places in a connected graph, weighted as ``spatial`` states."""
    if (n_sites := len(sites)) == 1:
        return csr_array((1, 1))
    tree = KDTree(sites)
    distances, neighbors = tree.query(sites, [2, min(_NEIGHBORS + 1, n_sites)])
    # Two distances from a pair of sites tie if they are within the lesser slack.
    slack, reach = _TIE * distances[:, 0], distances[:, 1]
    radii = reach + np.minimum(slack, slack[neighbors[:, 1]])
    pairs = _pairs_within(tree, sites, radii)
    sources, targets = pairs[:, pairs[0] != pairs[1]]
    chords = np.linalg.norm(sites[sources] - sites[targets], axis=1), reach[sources]
    lengths = np.arcsin(np.minimum(np.stack(chords) / 2, 1)) if on_sphere else chords
    weights = np.exp(-_DECAY * lengths[0] / lengths[1])
    weights /= np.bincount(sources, weights)[sources]
    # A site of low degree would have one of the smoothest atoms to itself.
    weights *= np.maximum(2 - np.bincount(targets, weights, n_sites), 1)[sources]
    graph = edge_matrix(weights, sources, targets, n_sites)
    graph = graph + graph.T
    # As in Boruvka's algorithm, each round at least halves the number of clusters.
    while (clusters := connected_components(graph, directed=False)[1]).any():
        graph = graph + _bridges(tree, clusters, slack, reach)
    # Rounding makes weights that differ only by round-off equal, as on a grid.
    fractions, exponents = np.frexp(graph.data)
    graph.data = np.ldexp(np.rint(fractions * 2**16), exponents - 16)
    return graph


def _pairs_within(tree: KDTree, centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Pair each centre with every point of the tree within its radius, in two rows."""
    # The margin keeps a point that lies exactly on the radius.
    found = tree.query_ball_point(centres, radii * (1 + 1e-14))
    sources = np.repeat(np.arange(len(found)), list(map(len, found)))
    return np.stack([sources, np.fromiter(itertools.chain(*found), np.intp)])


def _bridges(
    tree: KDTree, clusters: np.ndarray, slack: np.ndarray, reach: np.ndarray
) -> csr_array:
    """Link every cluster to another, wherever they face each other across a gap."""
    sites, n_sites = tree.data, len(clusters)
    # Any two clusters differ in a bit of their numbers, so few trees find all gaps.
    bits = range(int(clusters.max()).bit_length())
    halves = [(clusters >> bit) % 2 == side for bit in bits for side in (0, 1)]
    gaps, partners = np.full(n_sites, np.inf), np.zeros(n_sites, np.intp)
    for half in halves:
        inside, outside = np.flatnonzero(half), np.flatnonzero(~half)
        distances, found = KDTree(sites[outside]).query(sites[inside])
        nearer = distances < gaps[inside]
        gaps[inside[nearer]] = distances[nearer]
        partners[inside[nearer]] = outside[found[nearer]]
    slack = np.minimum(slack, slack[partners])
    # Two sites face each other if no other lies nearer to their midpoint.
    clearance = tree.query((sites + sites[partners]) / 2)[0]
    is_facing = clearance > gaps / 2 * (1 + 1e-14) - slack
    # Each cluster's shortest link counts whatever the round-off.
    order = np.lexsort([gaps, clusters])
    shortest = order[np.unique(clusters[order], return_index=True)[1]]
    pairs = [[shortest, partners[shortest]]]
    for half in halves:
        ends, outside = np.flatnonzero(half & is_facing), np.flatnonzero(~half)
        ties = _pairs_within(KDTree(sites[outside]), sites[ends], (gaps + slack)[ends])
        pairs.append([ends[ties[0]], outside[ties[1]]])
    sources, targets = np.unique(np.hstack(pairs), axis=1)
    closeness = reach[sources] * reach[targets] / gaps[sources] ** 2
    weights = np.exp(-_DECAY) * np.maximum(closeness, _WEAKEST_BRIDGE)
    links = edge_matrix(weights, sources, targets, n_sites)
    return links.maximum(links.T)


def _extend_to_points(
    spectrum: Spectrum, site_of: np.ndarray, n_atoms: int, labels: np.ndarray | None
) -> Spectrum:
    """Give each point its site's row, and add atoms within sites if more are due."""
    values, vectors, ranks, is_split = spectrum
    n_sites, n_extra = len(vectors), n_atoms - len(values)
    if n_sites < len(site_of):
        # Repeated rows spoil orthogonality. QR keeps the span of every first few.
        roots = np.sqrt(np.bincount(site_of))[:, None]
        vectors = np.linalg.qr(roots * vectors).Q / roots
        vectors *= peak_signs(vectors)
    if n_extra == 0:
        return Spectrum(values, vectors[site_of], ranks, is_split)
    return Spectrum(
        np.append(values, np.full(n_extra, 2 * values[-1] or 1.0)),
        np.hstack([vectors[site_of], _contrasts(site_of, n_extra, labels)]),
        np.append(ranks, np.full(n_extra, n_sites)),
        n_atoms < len(site_of),
    )


def _contrasts(
    site_of: np.ndarray, count: int, labels: np.ndarray | None
) -> np.ndarray:
    """Helmert contrasts: each point against the earlier ones at its site."""
    order = np.lexsort([site_of] if labels is None else [label_ranks(labels), site_of])
    n_earlier = np.arange(len(order)) - np.searchsorted(site_of[order], site_of[order])
    contrasts = np.zeros((len(order), count))
    for atom, place in zip(contrasts.T, np.flatnonzero(n_earlier), strict=False):
        atom[order[place - n_earlier[place] : place]] = -1 / n_earlier[place]
        atom[order[place]] = 1
    contrasts /= np.linalg.norm(contrasts, axis=0)
    return contrasts
