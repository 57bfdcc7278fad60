"""A matrix of atoms, and what is known about each of them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse

from .._base.backend import Tensor, match, to_numpy
from .._base.limits import check_memory
from .._base.optional import is_instance

ATOM_PROPERTIES = ("frequencies", "periods", "positions", "roughness")


@dataclass(frozen=True, eq=False, repr=False)
class Dictionary:
    """Atoms in columns, with a description of each.

    The builders in :mod:`tensorly_mdtd.dictionaries` return these. Make one
    yourself to tell plots and smoothness weights what your own atoms are.
    Properties that are not given, or that do not apply to an atom, are NaN.

    Parameters
    ----------
    matrix : array_like of shape (length, n_atoms)
        The atoms. They are copied, in float64, and not rescaled.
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
        The name of each row, matched against a labelled tensor's coordinates.
    recipe : dict, optional
        ``{"builder": name, "arguments": {...}}``, from which a saved model
        rebuilds the atoms. Set by the analytic builders.

    Examples
    --------
    >>> import numpy as np
    >>> trend = Dictionary(np.vander(np.arange(5), 2, True), roughness=[0, 1])
    >>> trend
    Dictionary(custom, 5 rows, 2 atoms)
    >>> trend @ np.array([1.0, 2.0])
    array([1., 3., 5., 7., 9.])
    """

    matrix: np.ndarray
    kind: str = field(default="custom", kw_only=True)
    frequencies: Any = field(default=None, kw_only=True)
    periods: Any = field(default=None, kw_only=True)
    positions: Any = field(default=None, kw_only=True)
    roughness: Any = field(default=None, kw_only=True)
    labels: Any = field(default=None, kw_only=True)
    recipe: dict[str, Any] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "matrix", _checked_matrix(self.matrix))
        for name in ATOM_PROPERTIES:
            given = getattr(self, name)
            values = np.full(self.n_atoms, np.nan) if given is None else given
            self._keep(name, np.array(values, float), self.n_atoms, "atom")
        if np.any(self.roughness < 0) or np.any(np.isinf(self.roughness)):
            raise ValueError("roughness must be finite and at least 0.")
        if np.any(self.positions < 0) or np.any(self.positions >= self.shape[0]):
            raise ValueError(
                f"positions must be rows, from 0 to {self.shape[0] - 1}, or NaN."
            )
        if self.labels is not None:
            self._keep("labels", label_array(self.labels), self.shape[0], "row")

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickled and copied arrays come back writable.
        for value in state.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        self.__dict__.update(state)

    def _keep(self, name: str, values: np.ndarray, length: int, unit: str) -> None:
        if values.shape != (length,):
            raise ValueError(
                f"{name} needs one value per {unit} ({length}), but has shape "
                f"{values.shape}."
            )
        values.flags.writeable = False
        object.__setattr__(self, name, values)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows and of atoms."""
        return self.matrix.shape[0], self.matrix.shape[1]

    @property
    def n_atoms(self) -> int:
        """The number of atoms."""
        return self.matrix.shape[1]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.matrix, dtype=dtype, copy=copy)

    def __matmul__(self, codes: Tensor) -> Tensor:
        """Combine the atoms, on the backend and in the precision of ``codes``."""
        if not hasattr(codes, "dtype"):
            codes = np.asarray(codes)
        return match(self.matrix, codes) @ codes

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


def _checked_matrix(matrix: Any) -> np.ndarray:
    if is_instance(matrix, "sparse", "SparseArray") or scipy.sparse.issparse(matrix):
        check_memory(
            8.0 * np.prod(matrix.shape, dtype=float),
            f"A dictionary of shape {matrix.shape}",
            "Use fewer atoms.",
        )
        matrix = matrix.todense()
    if np.ma.is_masked(matrix):
        raise ValueError("A dictionary cannot have masked entries.")
    matrix = to_numpy(matrix)
    if matrix.dtype.kind == "c":
        raise TypeError(
            "A dictionary must be real, not complex. Use its real and imaginary "
            "parts as separate atoms, as fourier() does."
        )
    if matrix.dtype.kind not in "biuf":
        raise TypeError(
            f"A dictionary must be a matrix of numbers, not of {matrix.dtype}. For a "
            "graph, pass graph_fourier(graph)."
        )
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(
            "A dictionary must be a non-empty matrix with atoms in columns, but has "
            f"shape {matrix.shape}."
        )
    if not np.isfinite(matrix).all():
        raise ValueError("A dictionary must be finite, but holds NaN or infinity.")
    matrix = np.array(matrix, dtype=np.float64, order="C")
    matrix.flags.writeable = False
    return matrix
