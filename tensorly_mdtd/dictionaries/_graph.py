"""Dictionaries from the Laplacian of a graph, given or built on scattered points."""

import itertools
import re
from collections.abc import Hashable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.special import cosdg, sindg

from .._backend.algebra import peak_signs
from .._backend.resources import check_memory
from .._base.checks import check_choice, check_integer, preview, warn
from .._base.types import GraphLike, TensorLike
from .._labels.containers import labels_of, labels_of_rows
from .._labels.formats import is_sparse
from .._labels.unwrapping import with_gaps_as_nan
from ._adjacency import Graph, check_distinct, edge_matrix, label_ranks, read_graph
from ._dictionary import Dictionary, check_atom_count
from ._eigensolver import Spectrum, laplacian_spectrum

_MAX_SCALES = 40
_NEIGHBORS = 8
# A weight falls by exp(-_DECAY) from a site to its farthest neighbour.
_DECAY = 3.0
# Distances tie if they differ by less than this share of the local spacing.
_TIE = 0.01
_WEIGHT_BITS = 16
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
    n_nodes = len(graph.rows)
    n_atoms = check_atom_count(n_atoms, n_nodes, "nodes")
    check_memory(
        48 * n_nodes * n_atoms,
        f"A graph Fourier basis of {n_nodes:,} nodes and {n_atoms:,} atoms",
        "Keep only the smoothest atoms, for example with n_atoms=50.",
    )
    spectrum = laplacian_spectrum(graph.weights, n_atoms, normalized)
    frequencies = _unscale_eigenvalues(spectrum.values, graph, normalized)
    if spectrum.is_split:
        warn(_split_message(frequencies[-1], spectrum.ranks[-1], n_atoms))
    return Dictionary(
        spectrum.vectors[graph.rows],
        kind="graph_fourier",
        has_graph=True,
        frequencies=frequencies,
        roughness=spectrum.ranks,
        labels=graph.labels,
        loose_labels=graph.loose_labels,
    )


def _unscale_eigenvalues(
    values: np.ndarray, graph: Graph, normalized: bool
) -> np.ndarray:
    with np.errstate(over="ignore"):
        return values if normalized else values * graph.scale


def _split_message(value: float, n_below: int, n_atoms: int) -> str:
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
    bands = [
        _filter_atoms(spectrum, kernel, np.argsort(graph.rows)) for kernel in kernels
    ]
    matrix, positions, values, ranks = map(np.hstack, zip(*bands, strict=True))
    return Dictionary(
        matrix,
        kind="graph_wavelet",
        has_graph=True,
        frequencies=_unscale_eigenvalues(values, graph, normalized),
        positions=positions,
        roughness=ranks,
        labels=graph.labels,
        loose_labels=graph.loose_labels,
    )


def _filter_atoms(
    spectrum: Spectrum, kernel: np.ndarray, nodes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Filter a spike at each node: the atoms, their nodes, frequency and roughness."""
    codes = spectrum.vectors[nodes] * kernel
    norms = np.linalg.norm(codes, axis=1)
    kept = norms > 1e-10
    codes = codes[kept] / norms[kept, None]
    values, ranks = np.stack([spectrum.values, spectrum.ranks]) @ codes.T**2
    return spectrum.vectors @ codes.T, nodes[kept], values, ranks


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
    metric = check_choice(metric, "metric", ("euclidean", "haversine"))
    on_sphere = metric != "euclidean"
    coordinates, labels, names = _read_points(points)
    n_points = len(coordinates)
    n_atoms = check_atom_count(n_atoms, n_points, "points")
    check_memory(
        n_points * (48 * n_atoms + 1000),
        f"A spatial basis of {n_points:,} points and {n_atoms:,} atoms",
        "Keep only the smoothest atoms, for example with n_atoms=50.",
    )
    places = _unit_vectors(coordinates, names) if on_sphere else _rescale(coordinates)
    # Sorted sites make the atoms independent of the order of the points.
    sites, site_of = np.unique(places, axis=0, return_inverse=True)
    weights = _neighbor_graph(sites, on_sphere)
    spectrum = laplacian_spectrum(weights, min(n_atoms, len(sites)), False)
    spectrum = _extend_to_points(spectrum, site_of.ravel(), n_atoms, labels)
    if spectrum.is_split:
        warn(_split_message(spectrum.values[-1], spectrum.ranks[-1], n_atoms))
    return Dictionary(
        spectrum.vectors,
        kind="spatial",
        has_graph=True,
        points=places,
        frequencies=spectrum.values,
        roughness=spectrum.ranks,
        labels=labels,
    )


def _read_points(points: Any) -> tuple[np.ndarray, np.ndarray | None, list[Hashable]]:
    """Return finite coordinates in rows, and any names of the rows and columns."""
    coordinates, labels = _as_matrix(points), labels_of_rows(points)
    _check_rows(coordinates, labels)
    own = labels_of(points)
    names = own.coords[1] if own and len(own.coords) == 2 else None
    return coordinates, labels, [] if names is None else list(names)


def _as_floats(values: np.ndarray, what: str) -> np.ndarray:
    kind = values.dtype.kind
    if kind == "O" and all(x is None or hasattr(x, "__float__") for x in values.flat):
        return values.astype(float)
    if kind not in "biuf":
        raise TypeError(
            f"{what} must hold real numbers, but holds {preview(values.ravel(), 3)} "
            f"({values.dtype}). Give only coordinates, with any names as the index "
            "of a DataFrame."
        )
    return values.astype(float)


def _as_matrix(points: Any) -> np.ndarray:
    if is_sparse(points):
        raise TypeError(
            "points must be dense coordinates, not a sparse array. For an adjacency "
            "matrix, use graph_fourier."
        )
    try:
        values = with_gaps_as_nan(points, "points")
    except ValueError as error:
        raise ValueError("points must all have equally many coordinates.") from error
    if values.ndim not in (1, 2) or values.size == 0:
        raise ValueError(
            "points must be a non-empty matrix with a row per point and a column per "
            f"coordinate, got {type(points).__name__} of shape {values.shape}."
        )
    values = _as_floats(values, "points")
    return values.reshape(len(values), -1)


def _check_rows(coordinates: np.ndarray, labels: np.ndarray | None) -> None:
    unknown = np.flatnonzero(~np.isfinite(coordinates).all(axis=1))
    if unknown.size:
        raise ValueError(
            "points has missing or infinite coordinates in the rows "
            f"{preview(unknown if labels is None else labels[unknown])}. Fill them "
            "in, or drop those points."
        )
    if labels is not None:
        check_distinct(labels, "points", "point")


def _rescale(coordinates: np.ndarray) -> np.ndarray:
    """Rescale exactly, so that squared distances neither overflow nor vanish."""
    varying = coordinates * (coordinates != coordinates[0]).any(axis=0)
    scaled = np.ldexp(varying, -np.frexp(np.abs(varying).max())[1])
    return np.where(np.abs(scaled) < 1e-130, 0, scaled)


def _unit_vectors(degrees: np.ndarray, names: Sequence[Hashable]) -> np.ndarray:
    """Turn latitudes and longitudes into unit vectors, equal for equal places."""
    if degrees.shape[1] != 2:
        raise ValueError(
            "With metric='haversine', points needs two columns, latitude and "
            f"longitude, but has {degrees.shape[1]}."
        )
    latitude, longitude = degrees.T[::-1] if _longitude_first(names) else degrees.T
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


def _longitude_first(names: Sequence[Hashable]) -> bool:
    first, second = map(_angle_type, names or ("", ""))
    if first is not None and first == second:
        raise ValueError(
            f"Both columns of points, {list(names)}, are named as a {first}. Give "
            "one latitude and one longitude."
        )
    return first == "longitude" or second == "latitude"


def _angle_type(name: Hashable) -> str | None:
    """Read names such as ``LAT``, ``station_lon`` and ``decimalLatitude``."""
    words = {word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+", str(name))}
    found = [angle for angle, known in _ANGLE_NAMES.items() if words & known]
    return found[0] if len(found) == 1 else None


class _Sites(NamedTuple):
    """Distinct places, and their distances to their first and last neighbours."""

    tree: KDTree
    spacing: np.ndarray
    reach: np.ndarray
    nearest: np.ndarray

    def distances(self, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        places = self.tree.data
        return np.linalg.norm(places[sources] - places[targets], axis=1)

    def slack(self, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """How far another distance may be from that of each pair, and still tie."""
        return _TIE * np.minimum(self.spacing[sources], self.spacing[targets])


def _neighbor_graph(places: np.ndarray, on_sphere: bool) -> scipy.sparse.csr_array:
    """Link distinct places in a symmetric, connected graph."""
    if len(places) == 1:
        return scipy.sparse.csr_array((1, 1))
    tree = KDTree(places)
    distances, nearest = tree.query(places, [2, min(_NEIGHBORS + 1, len(places))])
    sites = _Sites(tree, distances[:, 0], distances[:, 1], nearest[:, 1])
    graph = _local_links(sites, on_sphere)
    # Each round at least halves the number of clusters.
    while (clusters := connected_components(graph, directed=False)[1]).any():
        graph = graph + _bridges(sites, clusters)
    # Rounding makes weights that differ only by round-off equal, as on a grid.
    fractions, exponents = np.frexp(graph.data)
    leading_bits = np.rint(fractions * 2**_WEIGHT_BITS)
    graph.data = np.ldexp(leading_bits, exponents - _WEIGHT_BITS)
    return graph


def _local_links(sites: _Sites, on_sphere: bool) -> scipy.sparse.csr_array:
    """Link each site to its neighbours, with the weights that ``spatial`` states."""
    everyone = np.arange(sites.tree.n)
    radii = sites.reach + sites.slack(everyone, sites.nearest)
    sources, targets = _pairs_within(sites.tree, sites.tree.data, radii)
    sources, targets = sources[sources != targets], targets[sources != targets]
    lengths = np.stack([sites.distances(sources, targets), sites.reach[sources]])
    if on_sphere:
        lengths = np.arcsin(np.minimum(lengths / 2, 1))
    weights = np.exp(-_DECAY * lengths[0] / lengths[1])
    weights /= np.bincount(sources, weights)[sources]
    # A site of low degree would have one of the smoothest atoms to itself.
    received = np.bincount(targets, weights, len(everyone))
    weights *= np.maximum(2 - received, 1)[sources]
    links = edge_matrix(weights, sources, targets, len(everyone))
    return links + links.T


def _pairs_within(
    tree: KDTree, centres: np.ndarray, radii: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pair each centre with every point of the tree within its radius."""
    # The margin keeps a point that lies exactly on the radius.
    found = tree.query_ball_point(centres, radii * (1 + 1e-14))
    sources = np.repeat(np.arange(len(found)), list(map(len, found)))
    return sources, np.fromiter(itertools.chain.from_iterable(found), np.intp)


def _bridges(sites: _Sites, clusters: np.ndarray) -> scipy.sparse.csr_array:
    """Link every cluster to another, wherever they face each other across a gap."""
    places, size = sites.tree.data, len(clusters)
    gaps, partners = _nearest_outside(places, clusters)
    slack = sites.slack(np.arange(size), partners)
    # Two sites face each other if no other lies nearer to their midpoint.
    clearance = sites.tree.query((places + places[partners]) / 2)[0]
    facing = clearance > gaps / 2 * (1 + 1e-14) - slack
    # Each cluster's shortest link counts whatever the round-off.
    order = np.lexsort([gaps, clusters])
    shortest = order[np.unique(clusters[order], return_index=True)[1]]
    ends = np.flatnonzero(facing)
    sources, targets = _ties_outside(sites, clusters, ends, (gaps + slack)[ends])
    sources = np.append(sources, shortest)
    targets = np.append(targets, partners[shortest])
    sources, targets = np.unique([sources, targets], axis=1)
    closeness = sites.reach[sources] * sites.reach[targets] / gaps[sources] ** 2
    weights = np.exp(-_DECAY) * np.maximum(closeness, _WEAKEST_BRIDGE)
    links = edge_matrix(weights, sources, targets, size)
    return links.maximum(links.T)


def _bipartitions(clusters: np.ndarray) -> list[np.ndarray]:
    """Masks of sites, such that any two clusters lie on opposite sides of one."""
    bits = range(int(clusters.max()).bit_length())
    return [(clusters >> bit) % 2 == side for bit in bits for side in (0, 1)]


def _nearest_outside(
    places: np.ndarray, clusters: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each site, the distance to the nearest of another cluster, and its index."""
    gaps, partners = np.full(len(places), np.inf), np.zeros(len(places), np.intp)
    for half in _bipartitions(clusters):
        inside, outside = np.flatnonzero(half), np.flatnonzero(~half)
        distances, found = KDTree(places[outside]).query(places[inside])
        nearer = distances < gaps[inside]
        gaps[inside[nearer]] = distances[nearer]
        partners[inside[nearer]] = outside[found[nearer]]
    return gaps, partners


def _ties_outside(
    sites: _Sites, clusters: np.ndarray, ends: np.ndarray, radii: np.ndarray
) -> np.ndarray:
    """Pair each of ``ends`` with the sites of other clusters within its radius."""
    places, pairs = sites.tree.data, []
    for half in _bipartitions(clusters):
        inside, outside = half[ends], np.flatnonzero(~half)
        tree = KDTree(places[outside])
        sources, targets = _pairs_within(tree, places[ends[inside]], radii[inside])
        pairs.append([ends[inside][sources], outside[targets]])
    return np.hstack(pairs)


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
