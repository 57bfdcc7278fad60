"""The ``dictionaries`` argument: each entry made a dictionary that fits its mode."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._api.optional import is_instance
from .._api.types import ByMode, GraphLike
from .._api.warnings import warn
from .._containers.labels import (
    Labels,
    as_amounts,
    as_numbers,
    check_coordinates,
    describe_mode,
    labels_of,
    per_mode,
)
from .._solver.analysis import analyse
from ..dictionaries import (
    Dictionary,
    dct,
    fourier,
    graph_fourier,
    identity,
    ramanujan,
    spline,
    wavelet,
)
from ..dictionaries._adjacency import Graph, is_graph, read_graph
from ..dictionaries._dictionary import align_dictionary, assumes_even_steps

Name: TypeAlias = Literal[
    "auto", "dct", "fourier", "ramanujan", "spline", "wavelet", "identity"
]
Entry: TypeAlias = Dictionary | GraphLike | Name | None
Dictionaries: TypeAlias = ByMode[Entry] | Name | None

# A complete graph basis takes the cube of the nodes to find: about a second for these.
_MOST_NODES_FOR_ALL_ATOMS = 2000
_ATOMS_OF_A_LARGE_GRAPH = 200


def read_dictionaries(
    entries: Any, shape: tuple[int, ...], labels: Labels | None
) -> tuple[list[Dictionary | None], frozenset[int], frozenset[int]]:
    """Give each mode its checked dictionary or None.

    Also list the modes named ``"auto"``, and those named ``"spline"``. They hold
    stand-ins until the data has chosen, so that options can be checked.
    """
    if entries is None or isinstance(entries, str):
        entries = [entries] * len(shape)
    if not isinstance(entries, Mapping | list | tuple):
        raise TypeError(
            "dictionaries must be a list with one entry per mode, a {mode: "
            f"dictionary}} dict or one name for all, not a {type(entries).__name__}."
        )
    # Modes that are given the very same graph or matrix share the work on it.
    built: dict[int, Dictionary] = {}

    def read(entry: Any, mode: int) -> Dictionary:
        if isinstance(entry, str):
            return _named(entry, shape[mode], labels.coords[mode] if labels else None)
        if id(entry) not in built:
            built[id(entry)] = _as_dictionary(entry, mode, shape, labels)
        return _fitting(built[id(entry)], mode, shape, labels)

    dictionaries: list[Dictionary | None] = []
    given = per_mode(entries, len(shape), labels, "dictionaries", None)
    for mode, entry in enumerate(given):
        try:
            dictionaries.append(None if entry is None else read(entry, mode))
        except (TypeError, ValueError) as error:
            where = f"dictionaries, {describe_mode(mode, labels)}"
            raise type(error)(f"In {where}: {error}") from None
    auto, splines = (
        frozenset(m for m, e in enumerate(given) if isinstance(e, str) and e == name)
        for name in ("auto", "spline")
    )
    for mode, atoms in enumerate(dictionaries):
        if mode not in auto and atoms is not None and assumes_even_steps(atoms):
            kind = "the joined" if atoms.kind == "concatenate" else atoms.kind
            check_coordinates(labels, mode, f"{kind} atoms")
    return dictionaries, auto, splines


def uneven_places(coordinates: np.ndarray | None) -> np.ndarray | None:
    """A mode's coordinates as numbers, if they have a scale and uneven steps."""
    places = None if coordinates is None else as_numbers(as_amounts(coordinates))
    if places is None or len(places) < 2:
        return None
    steps = np.diff(places)
    return None if steps[0] and np.allclose(steps, steps[0], 1e-6, 0) else places


def count_places(length: int, coordinates: np.ndarray | None) -> int:
    """The number of distinct places along a mode."""
    places = uneven_places(coordinates)
    return length if places is None else len(np.unique(places))


def sized_spline(
    length: int, coordinates: np.ndarray | None, n_atoms: int | None = None
) -> Dictionary:
    """Cubic splines along a mode, by default twice the root of its places in number.

    With one atom for each place they are straight pieces, which can take any values
    and cannot swing between them.
    """
    places, count = uneven_places(coordinates), count_places(length, coordinates)
    n_atoms = n_atoms or min(count, round(2 * math.sqrt(count)))
    degree = min(1 if n_atoms == count > 4 else 3, n_atoms - 1)
    return spline(length if places is None else places, n_atoms, degree)


_BUILDERS: dict[str, Callable[[int], Dictionary]] = {
    "auto": dct,
    "dct": dct,
    "fourier": fourier,
    # Every period that comes round twice, up to a month of days.
    "ramanujan": lambda length: ramanujan(length, min(length // 2 or 1, 31)),
    "wavelet": wavelet,
    "identity": identity,
}


def _named(name: str, length: int, coordinates: np.ndarray | None) -> Dictionary:
    if name == "spline":
        return sized_spline(length, coordinates)
    if name not in _BUILDERS:
        known = ", ".join(map(repr, sorted([*_BUILDERS, "spline"])))
        raise ValueError(
            f"no dictionary is named {name!r}. Use one of {known}; or build one with "
            "tensorly_mdtd.dictionaries, or pass None for a plain mode."
        )
    return _BUILDERS[name](length)


def _as_dictionary(
    entry: Any, mode: int, shape: tuple[int, ...], labels: Labels | None
) -> Dictionary:
    if isinstance(entry, Dictionary):
        return entry
    if not is_graph(entry):
        return _from_matrix(entry, mode, labels)
    # Nodes that do not match the mode are refused before the costly part.
    graph = read_graph(entry)
    level = np.ones((len(graph.rows), 1))
    nodes = Dictionary(level, labels=graph.labels, loose_labels=graph.loose_labels)
    _fitting(nodes, mode, shape, labels)
    return graph_fourier(entry, _graph_atom_count(graph))


def _from_matrix(matrix: Any, mode: int, labels: Labels | None) -> Dictionary:
    if labels is None or (own := labels_of(matrix)) is None or len(own.dims) != 2:
        return Dictionary(matrix)
    if isinstance(own.dims[1], str) and own.dims[1] == labels.dims[mode]:
        return _from_matrix(matrix.T, mode, labels)
    # pandas makes a RangeIndex of years, but also of a slice's row numbers.
    ranged = is_instance(getattr(matrix, "index", None), "pandas", "RangeIndex")
    # Two frames share their row numbers, as pandas would have it.
    rows = own.coords[0] if labels.from_frame else own.naming(0)
    return Dictionary(matrix, labels=rows, loose_labels=ranged)


def _graph_atom_count(graph: Graph) -> int | None:
    if (n_nodes := len(graph.rows)) <= _MOST_NODES_FOR_ALL_ATOMS:
        return None
    n_parts = connected_components(graph.weights, return_labels=False)
    # Each connected part uses up one atom for its constant.
    if (n_atoms := n_parts - 1 + _ATOMS_OF_A_LARGE_GRAPH) >= n_nodes:
        return None
    warn(
        f"The graph has {n_nodes:,} nodes, so only its {n_atoms:,} smoothest atoms "
        "are used. Pass graph_fourier(graph, n_atoms) to choose how many."
    )
    return n_atoms


def _fitting(
    dictionary: Dictionary, mode: int, shape: tuple[int, ...], labels: Labels | None
) -> Dictionary:
    """Match the dictionary's rows to the mode's, or say why they do not."""
    dictionary = align_dictionary(dictionary, mode, labels)
    rows, n_atoms = dictionary.shape
    if rows != shape[mode]:
        remedy = "Build it for that length."
        if n_atoms == shape[mode]:
            remedy = "Atoms go in columns: transpose it."
        elif rows in shape:
            remedy = f"Was it meant for mode {shape.index(rows)}?"
        raise ValueError(
            f"the dictionary has {rows} rows, but the mode has length {shape[mode]}. "
            f"{remedy}"
        )
    analyse(dictionary)  # refuses atoms that are all zero
    return dictionary
