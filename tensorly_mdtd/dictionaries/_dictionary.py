"""The Dictionary class, and how dictionaries are checked, aligned and joined."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any, Generic, TypeVar, overload

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, DTypeLike

from .._backend.arrays import Tensor, backend_of, convert_like, full_precision
from .._backend.resources import check_memory
from .._base.checks import check_integer, warn
from .._base.types import Array, Shaped, TensorLike
from .._labels.alignment import matched_rows, positions_of
from .._labels.containers import labels_of_rows
from .._labels.coordinates import as_plain_numbers
from .._labels.formats import is_sparse, stored_cells
from .._labels.modes import Labels, describe_mode, is_numbering
from .._labels.unwrapping import as_array, read_dense, read_with_nan
from ._operators import (
    Joined,
    Matrix,
    Operator,
    Product,
    SparseMatrix,
    is_faster_as_matrix,
    take_rows,
)

ATOM_PROPERTIES = ("frequencies", "periods", "positions", "roughness")
_ORDERED_KINDS = "dct", "fourier", "ramanujan", "spline", "wavelet"
# The matrix itself, a temporary, and the copy that a Dictionary keeps.
_BYTES_PER_ENTRY = 24

Given = TypeVar("Given")
Held = TypeVar("Held")


class _Field(Generic[Given, Held]):
    """A field, None by default, that ``__post_init__`` converts to another type."""

    def __set_name__(self, kind: type, name: str) -> None:
        self._name = name

    def __set__(self, owner: Any, given: Given) -> None:
        vars(owner)[self._name] = given

    def __get__(self, owner: Any, kind: type | None = None) -> Held:
        return owner and vars(owner)[self._name]


class _LazyMatrix(_Field[TensorLike | Operator, np.ndarray]):
    """A field that is held as an operator, and written out when first read."""

    def __get__(self, owner: Any, kind: type | None = None) -> np.ndarray:
        if owner is None:
            raise AttributeError("matrix")  # tells dataclasses that it has no default
        if "matrix" not in vars(owner):
            vars(owner)["matrix"] = _read_only(owner.operator.matrix())
        return vars(owner)["matrix"]


@dataclass(frozen=True, eq=False, repr=False)
class Dictionary:
    """Atoms in columns, with a description of each.

    The builders in :mod:`tensorly_mdtd.dictionaries` return these. Make one
    yourself to tell plots and smoothness weights what your own atoms are.
    Properties that are not given, or that do not apply to an atom, are NaN.

    Parameters
    ----------
    matrix : array_like of shape (length, n_atoms)
        The atoms. They are copied, in float64, and not rescaled. A sparse matrix
        stays sparse, and another ``Dictionary`` keeps its fast transform.
    kind : str
        The family's name, for display.
    frequencies : array_like of shape (n_atoms,), optional
        Cycles per sample, or the Laplacian's eigenvalue for a graph atom.
    periods : array_like of shape (n_atoms,), optional
        Samples per cycle; infinite for a constant atom.
    positions : array_like of shape (n_atoms,), optional
        The row at which a localised atom is centred.
    roughness : array_like of shape (n_atoms,), optional
        About how often the atom changes sign along the mode. The ``smoothness``
        option weights an atom's penalty by ``(1 + roughness) ** smoothness``.
    labels : array_like of shape (length,), optional
        The name of each row, matched against a labelled tensor's coordinates. By
        default, the labels of the rows of ``matrix``, if it is a frame or a DataArray.
    loose_labels : bool, default False
        Match by position, with a warning, if a mode has none of these labels. Labels
        that come with ``matrix`` are always loose.
    points : ndarray of shape (length, n_dimensions), optional
        Where each row lies, up to a common scale. Set by ``spatial``, and used by
        :func:`~tensorly_mdtd.impute` to fill a silent sensor from those near it.
    recipe : dict, optional
        ``{"builder": name, "arguments": {...}}``, from which a saved model
        rebuilds the atoms. Set by the analytic builders.
    has_graph : bool, default False
        Whether the rows are the nodes of a graph, and so have no order. It is true of
        the graph and spatial builders' atoms, and of whatever is joined to those.

    Notes
    -----
    Fits, and ``dictionary @ codes``, use a fast transform or a sparse product where
    the atoms have one. Reading ``matrix``, or calling ``numpy.asarray``, writes
    every atom out, which takes ``8 * length * n_atoms`` bytes.

    Examples
    --------
    >>> import numpy as np
    >>> trend = Dictionary(np.vander(np.arange(5), 2, True), roughness=[0, 1])
    >>> trend
    Dictionary(custom, 5 rows, 2 atoms)
    >>> trend @ np.array([1.0, 2.0])
    array([1., 3., 5., 7., 9.])
    """

    matrix: _LazyMatrix = _LazyMatrix()
    _: KW_ONLY
    kind: str = "custom"
    frequencies: _Field[ArrayLike | None, np.ndarray] = _Field()
    periods: _Field[ArrayLike | None, np.ndarray] = _Field()
    positions: _Field[ArrayLike | None, np.ndarray] = _Field()
    roughness: _Field[ArrayLike | None, np.ndarray] = _Field()
    labels: _Field[Iterable[Hashable] | None, np.ndarray | None] = _Field()
    loose_labels: bool = False
    recipe: dict[str, Any] | None = None
    points: np.ndarray | None = None
    has_graph: bool = False

    def __post_init__(self) -> None:
        state = vars(self)
        state["operator"] = _as_operator(matrix := state.pop("matrix"))
        length, n_atoms = self.shape
        for name in ATOM_PROPERTIES:
            given = np.full(n_atoms, np.nan) if state[name] is None else state[name]
            values = np.array(read_with_nan(given, name), float)
            state[name] = _check_length(values, name, n_atoms, "atom")
        if self.labels is None:
            state["labels"] = labels_of_rows(matrix)
            state["loose_labels"] = self.labels is not None
        if self.labels is not None:
            state["labels"] = _check_length(
                label_array(self.labels), "labels", length, "row"
            )
        if self.points is not None:
            points = np.array(read_dense(self.points, "points"), float)
            if points.shape[:-1] != (length,) or not np.isfinite(points).all():
                raise ValueError(f"points needs {length} rows of finite coordinates.")
            state["points"] = _read_only(points)
        if np.any(self.roughness < 0) or np.any(np.isinf(self.roughness)):
            raise ValueError("roughness must be finite and at least 0.")
        if np.any(self.positions < 0) or np.any(self.positions >= length):
            raise ValueError(f"positions must be rows, from 0 to {length - 1}, or NaN.")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "matrix"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickled and copied arrays come back writable.
        for name, value in state.items():
            is_array = isinstance(value, np.ndarray)
            vars(self)[name] = _read_only(value) if is_array else value

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows and of atoms."""
        return get_operator(self).shape

    @property
    def n_atoms(self) -> int:
        """The number of atoms."""
        return self.shape[1]

    def __array__(
        self, dtype: DTypeLike | None = None, copy: bool | None = None
    ) -> np.ndarray:
        return np.array(self.matrix, dtype=dtype, copy=copy)

    @overload
    def __matmul__(self, codes: np.ndarray | Sequence[Any]) -> np.ndarray: ...  # type: ignore[overload-overlap]
    @overload
    def __matmul__(self, codes: Shaped) -> Array: ...
    @full_precision
    def __matmul__(self, codes: TensorLike) -> np.ndarray | Array:
        """Combine the atoms, on the backend and in the precision of ``codes``."""
        given: Tensor = codes if hasattr(codes, "dtype") else np.asarray(codes)
        atoms = get_operator(self)
        if is_faster_as_matrix(atoms) or not _is_dense_real(given):
            matrix = convert_like(self.matrix, given)
            if backend_of(given) == "pytorch" and _is_dense_real(given):
                given = given.to(matrix.dtype)  # PyTorch does not promote in a product
            return matrix @ given
        if len(given) != self.n_atoms:
            raise ValueError(
                f"codes need one row per atom ({self.n_atoms}), but have shape "
                f"{tuple(given.shape)}."
            )
        # The product gives integers a float dtype, and the identity a new array.
        columns = given.reshape(len(given), -1) * convert_like(np.ones(1), given)
        product = atoms.on(lambda array: convert_like(array, given)).matmat(columns)
        return product[:, 0] if given.ndim == 1 else product

    def __repr__(self) -> str:
        return f"Dictionary({self.kind}, {self.shape[0]} rows, {self.n_atoms} atoms)"


def label_array(labels: Any) -> np.ndarray:
    """Copy labels to a vector, without turning tuples to rows or numbers to text."""
    if hasattr(labels, "dtype"):
        return np.array(labels)
    labels = list(labels)
    if len(set(map(type, labels))) == 1 and np.isscalar(labels[0]):
        return np.array(labels)
    return np.fromiter(labels, dtype=object, count=len(labels))


def _read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def _check_length(values: np.ndarray, name: str, length: int, unit: str) -> np.ndarray:
    """Refuse all but one value for each row or atom, and make them read-only."""
    if values.shape != (length,):
        raise ValueError(
            f"{name} needs one value per {unit} ({length}), but has shape "
            f"{values.shape}."
        )
    return _read_only(values)


def _is_dense_real(codes: Tensor) -> bool:
    """Whether ``codes`` is a dense vector or matrix of real numbers."""
    known = type(codes) is np.ndarray or backend_of(codes) != "numpy"
    real = not any(word in str(codes.dtype) for word in ("complex", "object"))
    return known and real and codes.ndim in (1, 2) and not is_sparse(codes)


def _as_operator(atoms: Any) -> Operator:
    """Check atoms of any form, and copy them unless they are an operator already."""
    if isinstance(atoms, Operator):
        return atoms
    if isinstance(atoms, Dictionary):
        return get_operator(atoms)
    atoms = as_array(atoms, "the dictionary")
    if is_sparse(atoms):
        if getattr(atoms, "fill_value", 0) == 0:
            coords, values, shape, _ = stored_cells(atoms, "A dictionary")
            _check_entries(values, shape)
            entries = values.astype(float), tuple(coords)
            return SparseMatrix(scipy.sparse.csr_array(entries, shape))
        check_memory(8.0 * atoms.size, "The dictionary", "Use fewer atoms.")
        atoms = atoms.todense()
    if np.ma.is_masked(matrix := read_dense(atoms, "the dictionary")):
        raise ValueError("A dictionary cannot have masked entries.")
    _check_entries(matrix, matrix.shape)
    return Matrix(np.array(matrix, dtype=np.float64, order="C"))


def _check_entries(values: np.ndarray, shape: tuple[int, ...]) -> None:
    """Refuse all but a non-empty matrix of finite real numbers."""
    if values.dtype.kind == "c":
        raise TypeError(
            "A dictionary must be real, not complex. Use its real and imaginary "
            "parts as separate atoms, as fourier() does."
        )
    if values.dtype.kind not in "biuf":
        raise TypeError(
            f"A dictionary must be a matrix of numbers, not of {values.dtype}. For a "
            "graph, pass graph_fourier(graph)."
        )
    if len(shape) != 2 or 0 in shape:
        raise ValueError(
            "A dictionary must be a non-empty matrix with atoms in columns, but has "
            f"shape {shape}."
        )
    if not np.isfinite(values).all():
        raise ValueError("A dictionary must be finite, but holds NaN or infinity.")


def concatenate(*parts: TensorLike | Sequence[TensorLike]) -> Dictionary:
    """Join dictionaries, so that a factor can mix their atoms.

    Parameters
    ----------
    *parts : Dictionary or matrix of shape (length, n_atoms)
        Given one by one or as a single list. Atoms are scaled to unit norm and keep
        their properties. None is dropped, even if two parts share it.

    Returns
    -------
    Dictionary of shape (length, total number of atoms)

    Notes
    -----
    Labelled rows, a DataFrame's or DataArray's too, are matched by label to those
    of the first labelled part. Unlabelled parts are taken to be in that order
    already, except that the labels ``0, ..., length - 1`` mean their row numbers.

    Examples
    --------
    >>> from tensorly_mdtd.dictionaries import ramanujan, spline
    >>> season_and_trend = concatenate(ramanujan(48, 3), spline(48, 4))
    >>> season_and_trend.periods
    array([inf,  2.,  3.,  3., nan, nan, nan, nan])
    """
    if len(parts) == 1 and isinstance(parts[0], list | tuple):
        parts = tuple(parts[0])
    if not parts:
        raise ValueError("concatenate needs at least one dictionary in parts.")
    checked = [_check_part(part, index) for index, part in enumerate(parts)]
    if len(set(lengths := [part.shape[0] for part in checked])) > 1:
        raise ValueError(
            f"All parts need the same number of rows, but they have {lengths}. Build "
            "them for the same mode, with atoms in columns."
        )
    labelled = [part for part in checked if part.labels is not None]
    if (labels := labelled[0].labels if labelled else None) is not None:
        if len(labelled) < len(parts) and set(labels) == set(range(len(labels))):
            labels = np.arange(len(labels))
        for index, part in enumerate(checked):
            if part.labels is not None:
                what = f"parts[{index}] and of the first labelled part"
                checked[index] = permute_rows(
                    part, positions_of(labels, part.labels, what)
                )
    operators = [get_operator(part).normalize()[0] for part in checked]
    atoms: Operator = Joined(tuple(operators))
    if all(isinstance(part, Matrix) for part in operators):
        check_size(*atoms.shape, "Use fewer atoms.")
        atoms = Matrix(np.hstack([part.matrix() for part in operators]))
    recipes = [None if labelled else part.recipe for part in checked]
    return Dictionary(
        atoms,
        kind="concatenate",
        labels=labels,
        loose_labels=all(part.loose_labels for part in labelled),
        recipe=make_recipe("concatenate", parts=recipes) if all(recipes) else None,
        has_graph=any(part.has_graph for part in checked),
        points=next((part.points for part in checked if part.points is not None), None),
        **{
            name: np.concatenate([getattr(part, name) for part in checked])
            for name in ATOM_PROPERTIES
        },
    )


def _check_part(part: Any, index: int) -> Dictionary:
    """Make a dictionary of one of ``concatenate``'s parts, with no empty atom."""
    try:
        part = part if isinstance(part, Dictionary) else Dictionary(part)
    except (TypeError, ValueError) as error:
        raise type(error)(f"parts[{index}] cannot be joined. {error}") from None
    if (empty := np.flatnonzero(get_operator(part).normalize()[1] == 0)).size:
        raise ValueError(
            f"Atom {empty[0]} of parts[{index}] is all zeros, so it cannot be scaled "
            "to unit norm. Remove it."
        )
    return part


def get_operator(dictionary: Dictionary) -> Operator:
    """The atoms, in the form in which they are held."""
    return vars(dictionary)["operator"]


def implies_order(dictionary: Dictionary) -> bool:
    """Whether the atoms take their rows for steps along a line."""
    periodic = bool(np.isfinite(dictionary.periods).any())
    return not dictionary.has_graph and (periodic or dictionary.kind in _ORDERED_KINDS)


def laplacian_atoms(dictionary: Dictionary) -> np.ndarray:
    """Flag the atoms that are eigenvectors of a graph's Laplacian."""
    is_wave = np.isnan(dictionary.periods) & np.isnan(dictionary.positions)
    return dictionary.has_graph & is_wave & np.isfinite(dictionary.frequencies)


def assumes_even_steps(dictionary: Dictionary) -> bool:
    """Whether the atoms take their rows, which have no labels, for equal steps."""
    spaced = bool(np.isfinite(dictionary.periods).any()) or dictionary.kind == "wavelet"
    return dictionary.labels is None and (spaced or _has_length(dictionary.recipe))


def _has_length(recipe: dict[str, Any] | None) -> bool:
    """Whether a recipe, or a part of it, spaces its samples evenly by a count."""
    if recipe is None or recipe.get("builder") == "identity":
        return False
    arguments = recipe.get("arguments", {})
    parts = arguments.get("parts", ())
    return isinstance(arguments.get("length"), int) or any(map(_has_length, parts))


def permute_rows(dictionary: Dictionary, rows: np.ndarray) -> Dictionary:
    """Put the rows in another order."""
    if np.array_equal(rows, np.arange(len(rows))):
        return dictionary
    # The extra last place keeps unknown positions unknown.
    moved = np.append(np.argsort(rows), np.nan)
    return replace(
        dictionary,
        matrix=take_rows(get_operator(dictionary), rows),
        labels=None if dictionary.labels is None else dictionary.labels[rows],
        positions=moved[np.nan_to_num(dictionary.positions, nan=-1).astype(int)],
        points=None if dictionary.points is None else dictionary.points[rows],
        recipe=None,
    )


def subsample_rows(dictionary: Dictionary, rows: np.ndarray) -> Dictionary:
    """The atoms at some of the rows, scaled to about the norms that they had."""
    if len(rows) == (length := dictionary.shape[0]):
        return dictionary
    picks = scipy.sparse.eye_array(length, format="csr")[rows]
    scaled = SparseMatrix(picks * (length / len(rows)) ** 0.5)
    atoms = Product(scaled, get_operator(dictionary).normalize()[0])
    return Dictionary(atoms, roughness=dictionary.roughness)


def align_dictionary(
    dictionary: Dictionary, mode: int, labels: Labels | None
) -> Dictionary:
    """Put a labelled dictionary's rows in the order of the mode's labels."""
    if dictionary.labels is None:
        return dictionary
    wanted = None if labels is None else labels.coords[mode]
    what = f"the dictionary and of {describe_mode(mode, labels)}"
    loose = dictionary.loose_labels or bool(labels and labels.from_frame)
    return permute_rows(dictionary, match_rows(wanted, dictionary.labels, what, loose))


def match_rows(
    wanted: np.ndarray | None, given: np.ndarray, what: str, loose: bool
) -> np.ndarray:
    """The order that matches a dictionary's rows, or a graph's nodes, to a mode.

    Where the mode has no labels, numbers that count up by one are sorted.
    """
    numbers, order = as_plain_numbers(given), np.arange(len(given))
    if numbers.dtype.kind == "O" and all(isinstance(n, Real) for n in numbers):
        numbers = np.array(numbers.tolist())
    numbered = numbers.dtype.kind in "iuf"
    counts_up = numbered and np.all(np.diff(np.sort(numbers)) == 1)
    order = np.argsort(numbers) if counts_up else order
    # Nodes 0 to n - 1 are the mode's indices, whatever order they came in.
    are_indices = set(given) == set(range(len(given))) and numbered
    given = np.arange(len(given)) if are_indices else given[order]
    rows = None if wanted is None else matched_rows(wanted, given, what, loose)
    if rows is not None:
        return order[rows]
    is_shuffled = numbered and not are_indices and np.any(numbers[1:] < numbers[:-1])
    if is_shuffled and (wanted is None or is_numbering(wanted)):
        taken = "of their numbers" if counts_up else "in which they came"
        warn(
            f"The labels of {what} cannot be matched, as the mode has none. The "
            f"numbered rows are out of order, and are taken in the order {taken}. "
            "Label the tensor to be sure."
        )
    return order


def check_atom_count(n_atoms: Any, length: int, unit: str = "samples") -> int:
    """Return how many atoms of a basis to keep; ``None`` keeps them all."""
    if n_atoms is None:
        return length
    if check_integer(n_atoms, "n_atoms") > length:
        raise ValueError(
            f"n_atoms is {n_atoms}, but a basis on {length} {unit} has at most "
            f"{length} atoms. Lower n_atoms."
        )
    return int(n_atoms)


def check_size(length: int, n_atoms: int, remedy: str = "Lower n_atoms.") -> None:
    """Refuse a dictionary that would not fit in memory."""
    what = f"A dictionary of {length:,} rows and {n_atoms:,} atoms"
    check_memory(_BYTES_PER_ENTRY * length * n_atoms, what, remedy)


def make_recipe(builder: str, **arguments: Any) -> dict[str, Any]:
    """Describe a call of an analytic builder in JSON values."""
    return {"builder": builder, "arguments": arguments}
