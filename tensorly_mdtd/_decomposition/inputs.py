"""The tensor, its mask, its dictionaries and the rank, checked against each other."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._backend.arrays import active_library, library_of, on_backend
from .._backend.gradients import without_gradient
from .._backend.resources import check_memory
from .._base.checks import MAX_RANK, check_integer, warn
from .._base.types import ByMode, GraphLike
from .._base.utils import is_instance
from .._data.interface import Data
from .._data.opening import is_stored, open_data, sliceable_mask
from .._data.weighted import check_weighable, without_weightless
from .._labels.alignment import Alignment, alignment
from .._labels.containers import (
    bare_mask,
    is_labelled,
    labels_of,
    materialize,
    split_labels,
    wrap_like,
)
from .._labels.coordinates import as_amounts, as_numbers, check_coordinates
from .._labels.formats import is_sparse
from .._labels.modes import Labels, describe_mode, per_mode
from .._labels.unwrapping import as_array, read_dense, read_with_nan
from .._solver.coding import Coding, analyse_dictionary, plain_coding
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
from ..dictionaries._dictionary import (
    align_dictionary,
    assumes_even_steps,
    subsample_rows,
)
from ..dictionaries._operators import Operator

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
            return _build_by_name(
                entry, shape[mode], labels.coords[mode] if labels else None
            )
        if id(entry) not in built:
            built[id(entry)] = _as_dictionary(entry, mode, shape, labels)
        return _match_rows(built[id(entry)], mode, shape, labels)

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


def _build_by_name(
    name: str, length: int, coordinates: np.ndarray | None
) -> Dictionary:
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
    _match_rows(nodes, mode, shape, labels)
    return graph_fourier(entry, _graph_atom_count(graph))


def _from_matrix(matrix: Any, mode: int, labels: Labels | None) -> Dictionary:
    if labels is None or (own := labels_of(matrix)) is None or len(own.dims) != 2:
        return Dictionary(matrix)
    if isinstance(own.dims[1], str) and own.dims[1] == labels.dims[mode]:
        return _from_matrix(matrix.T, mode, labels)
    # pandas makes a RangeIndex of years, but also of a slice's row numbers.
    ranged = is_instance(getattr(matrix, "index", None), "pandas", "RangeIndex")
    # Two frames share their row numbers, as pandas would have it.
    rows = own.coords[0] if labels.from_frame else own.explicit_coords(0)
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


def _match_rows(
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
    analyse_dictionary(dictionary)  # refuses atoms that are all zero
    return dictionary


Rank: TypeAlias = int | float | Literal["same"]


class SplineBasis(NamedTuple):
    """The user's splines, and the matrix that turns the solver's codes into theirs."""

    splines: Dictionary
    change: Operator


@dataclass(frozen=True)
class Inputs:
    """What the user passed, in checked form. A stored tensor has not been read."""

    data: Data
    dictionaries: list[Dictionary | None]
    labels: Labels | None
    auto_modes: frozenset[int] = frozenset()  # whose dictionaries the data chooses
    spline_modes: frozenset[int] = frozenset()  # whose splines the data sizes
    spline_bases: Mapping[int, SplineBasis] = field(default_factory=dict)
    cell_weights: Data | None = None  # of length 1 along modes where they repeat

    def with_dictionary(
        self, mode: int | tuple[int, ...], atoms: Dictionary | None
    ) -> Self:
        """The same inputs, with other atoms on one mode or several."""
        modes = mode if isinstance(mode, tuple) else (mode,)
        pairs = enumerate(self.dictionaries)
        return replace(
            self, dictionaries=[atoms if m in modes else d for m, d in pairs]
        )

    def coordinates(self, mode: int) -> np.ndarray | None:
        """A mode's coordinates, if it has any."""
        return None if self.labels is None else self.labels.coords[mode]

    @property
    def largest_weight(self) -> float:
        """The largest of the ``cell_weights``, by which the solver's are divided."""
        return 1.0 if self.cell_weights is None else self.cell_weights.summary.maximum

    @property
    def codings(self) -> list[Coding]:
        """Each mode's analysed dictionary, in NumPy."""
        return [
            plain_coding(length) if atoms is None else analyse_dictionary(atoms).coding
            for length, atoms in zip(self.data.shape, self.dictionaries, strict=True)
        ]


def read_inputs(
    tensor: Any,
    dictionaries: Any,
    mask: Any,
    labels: Labels | None = None,
    differentiable: bool = False,
    cell_weights: Any = None,
) -> Inputs:
    """Check that the tensor, the mask and the dictionaries belong together.

    A tensor that has no labels of its own may be given ``labels``.
    """
    tensor, own = split_labels(tensor)
    labels = own or labels
    if (
        not differentiable
        or is_sparse(tensor)
        or library_of(tensor) != active_library()
    ):
        tensor = without_gradient(tensor, "tensor")
    data = open_data(tensor, unlabelled_mask(mask, labels))
    checked, auto, splines = read_dictionaries(dictionaries, data.shape, labels)
    return with_weights(Inputs(data, checked, labels, auto, splines), cell_weights)


def with_weights(inputs: Inputs, given: Any) -> Inputs:
    """Check ``cell_weights``. Cells of weight 0 become gaps."""
    if given is None:
        return inputs
    check_weighable(data := inputs.data)
    given = unlabelled_mask(
        without_gradient(given, "cell_weights"), inputs.labels, name="cell_weights"
    )
    if not is_sparse(given):
        given = np.array(
            read_with_nan(given, "cell_weights"), float, ndmin=len(data.shape)
        )
    lengths = zip(given.shape, data.shape, strict=False)
    if len(given.shape) != len(data.shape) or any(
        n not in (1, own) for n, own in lengths
    ):
        raise ValueError(
            f"cell_weights has shape {given.shape}, which does not broadcast to the "
            f"tensor's {data.shape}. Give the other modes length 1, as keepdims does."
        )
    with on_backend("numpy"):
        weights = open_data(
            given if is_sparse(given) else np.where(np.isinf(given), np.nan, given)
        )
    return replace(inputs, data=without_weightless(data, weights), cell_weights=weights)


def unlabelled_mask(
    mask: Any, labels: Labels | None, free: int | None = None, name: str = "mask"
) -> Any:
    """Order a labelled mask as the tensor is, and take its labels off."""
    if labels is None or (theirs := labels_of(mask)) is None:
        return bare_mask(mask)
    order = alignment(theirs, labels, name, free, repeats=True)
    values = bare_mask(order.apply(mask))
    if None not in order.axes:
        return values
    spread = tuple(None if axis is None else slice(None) for axis in order.axes)
    return values[...][spread]


def check_rank(rank: Any, shape: tuple[int, ...], name: str = "rank") -> int:
    """Return a rank whose factors fit in memory.

    As in TensorLy, a fraction is the model's size over the tensor's, and "same" is 1.0.
    """
    is_share = isinstance(rank, float | np.floating) and 0 < rank <= 1
    if is_share or (isinstance(rank, str) and rank == "same"):
        share = float(rank) if is_share else 1.0
        rank = max(round(math.prod(shape) * share / sum(shape)), 1)
    rank = check_integer(rank, name)
    if rank > MAX_RANK:
        raise ValueError(f"{name} is {rank}, but the limit is {MAX_RANK}.")
    check_memory(
        12 * 8.0 * rank * sum(shape),
        f"The factors of a tensor of shape {shape} at rank {rank}",
        "Lower the rank, or drop the indices that are never used.",
    )
    return rank


def read_ranks(ranks: Any, inputs: Inputs, name: str) -> list[int]:
    """Return distinct candidate ranks in ascending order."""
    if isinstance(ranks, str) or not isinstance(ranks, Iterable):
        raise TypeError(f"{name} must list the candidates, such as range(1, 11).")
    if not (found := {check_rank(rank, inputs.data.shape, name) for rank in ranks}):
        raise ValueError(f"{name} is empty. List the candidates, such as range(1, 11).")
    return sorted(found)


def read_like(
    labels: Labels | None,
    tensor: Any,
    mask: Any,
    free: int | None = None,
    differentiable: bool = False,
    cell_weights: Any = None,
) -> Inputs:
    """Read a tensor in the order of a fitted model's labels, except along ``free``."""
    theirs = labels_of(tensor := materialize(tensor))
    if labels is None:
        return read_inputs(tensor, None, mask, None, differentiable, cell_weights)
    if theirs is None:
        # A bare tensor is in the model's order, whatever the mask calls its modes.
        loose = replace(labels, source="pandas")
        mask, weights = (unlabelled_mask(x, loose, free) for x in (mask, cell_weights))
        return read_inputs(tensor, None, mask, None, differentiable, weights)
    order = alignment(theirs, labels, "tensor", free)
    if cell_weights is not None and order.moves and not is_labelled(cell_weights):
        cell_weights = order.apply_to_array(np.broadcast_to(cell_weights, tensor.shape))
    tensor, mask = reorder_inputs(tensor, mask, order)
    return read_inputs(tensor, None, mask, cell_weights=cell_weights)


def reorder_inputs(tensor: Any, mask: Any, order: Alignment) -> tuple[Any, Any]:
    """Put a labelled tensor in another order, and its mask with it."""
    if mask is not None and order.moves:
        mask = unlabelled_mask(mask, labels_of(tensor))
        mask = order.apply_to_array(sliceable_mask(mask, tuple(tensor.shape)))
    return order.apply(tensor), mask


def subsample(
    inputs: Inputs, n_cells: int, whole: Collection[int] = ()
) -> tuple[Inputs, list[np.ndarray]]:
    """Take about ``n_cells``, or all if they are few or sparse, and list their rows.

    The modes in ``whole`` keep every slice, and those with atoms are cut last.
    """
    shape = inputs.data.shape
    others = [mode for mode in range(len(shape)) if mode not in whole]
    plain = [mode for mode in others if inputs.dictionaries[mode] is None]
    sides = list(shape)
    for modes, fewest in ((plain, 32), (others, 32), (others, 4)):
        while math.prod(sides) > n_cells and any(sides[m] > fewest for m in modes):
            longest = max(modes, key=sides.__getitem__)
            sides[longest] = max(int(0.9 * sides[longest]), fewest)
    # Even steps could fall in with a period. The seed is not the caller's to use up.
    rng = np.random.default_rng(0)
    rows = [
        np.sort(rng.choice(length, side, replace=False))
        for length, side in zip(shape, sides, strict=True)
    ]
    data = inputs.data.sample(rows)
    if data.shape == shape:
        return replace(inputs, data=data), [np.arange(n) for n in shape]
    atoms: list[Dictionary | None] = [
        given and subsample_rows(given, some)
        for given, some in zip(inputs.dictionaries, rows, strict=True)
    ]
    if (weights := inputs.cell_weights) is not None:
        pairs = zip(rows, weights.shape, strict=True)
        weights = weights.sample([some if n > 1 else np.arange(1) for some, n in pairs])
    return Inputs(data, atoms, None, cell_weights=weights), rows


def load_in_memory(tensor: Any) -> Any:
    """Read a stored tensor into memory, as validation has to hide single cells.

    A labelled tensor keeps its type, and any other comes back as an array.
    """
    values = as_array(tensor := materialize(tensor), "tensor")
    if not is_stored(values):
        return tensor if is_labelled(tensor) else values
    if is_sparse(getattr(values, "_meta", None)):
        return wrap_like(tensor, values.compute())
    check_memory(
        10 * 8.0 * np.prod(values.shape, dtype=float),
        f"Holding a tensor of shape {values.shape} for validation",
        "To fill it, pass lazy=True or out to impute. dictionary_parafac reads blocks.",
    )
    if not is_labelled(tensor):
        return read_dense(values, "tensor")
    return wrap_like(tensor, read_with_nan(values, "tensor"))
