"""Atoms that are mostly zeros."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .._api.caching import cached_property
from .._backend.algebra import sum_into_rows
from .._backend.arrays import Tensor, beside, namespace
from .._backend.tracing import compiled
from .linear import Convert, Matrix, Operator, Product


@dataclass(frozen=True, eq=False)
class SparseMatrix(Operator):
    """A SciPy matrix, which serves NumPy arrays."""

    array: scipy.sparse.csr_array

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape

    @cached_property
    def _transposed(self) -> scipy.sparse.csr_array:
        return self.array.T.tocsr()

    def synthesise(self, codes: Tensor) -> Tensor:
        return self.array @ codes

    def correlate(self, factor: Tensor) -> Tensor:
        return self._transposed @ factor

    def on(self, convert: Convert) -> Operator:
        values = convert(self.array.data)
        if isinstance(values, np.ndarray):
            return self if values.dtype == self.array.dtype else self._holding(values)
        return _Entries(
            _listed(self.array, convert), _listed(self._transposed, convert)
        )

    def _holding(self, values: np.ndarray) -> "SparseMatrix":
        layout = values, self.array.indices, self.array.indptr
        return SparseMatrix(scipy.sparse.csr_array(layout, self.shape))

    def normalised(self) -> tuple[Operator, np.ndarray]:
        # Dividing by the peaks first keeps the squares from over- or underflowing.
        atoms, peaks = self.array.indices, np.zeros(self.shape[1])
        np.maximum.at(peaks, atoms, np.abs(self.array.data))
        values = self.array.data / np.where(peaks > 0, peaks, 1)[atoms]
        norms = np.sqrt(np.bincount(atoms, values**2, len(peaks)))
        values /= np.where(peaks > 0, norms, 1)[atoms]
        return self._holding(values), norms * peaks

    def gram(self) -> np.ndarray:
        return (self._transposed @ self.array).toarray()

    def atom_energy(self, rows: np.ndarray) -> np.ndarray:
        return self._transposed.power(2) @ rows

    def row_energy(self, atoms: np.ndarray) -> np.ndarray:
        return self.array.power(2) @ atoms


class _Rows(NamedTuple):
    """A matrix's entries, row by row."""

    rows: Tensor
    columns: Tensor
    values: Tensor
    length: int

    def times(self, matrix: Tensor) -> Tensor:
        terms = self.values * namespace(matrix).take(matrix, self.columns, axis=0)
        return sum_into_rows(self.rows, terms, self.length)


def _listed(array: scipy.sparse.csr_array, convert: Convert) -> _Rows:
    values = convert(array.data[:, None])
    rows, columns = (beside(i.astype(np.int64), values) for i in array.tocoo().coords)
    return _Rows(rows, columns, values, array.shape[0])


@dataclass(frozen=True, eq=False)
class _Entries(Operator):
    """The same on the other backends."""

    matrix_rows: _Rows
    transposed: _Rows

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix_rows.length, self.transposed.length

    @compiled
    def synthesise(self, codes: Tensor) -> Tensor:
        return self.matrix_rows.times(codes)

    @compiled
    def correlate(self, factor: Tensor) -> Tensor:
        return self.transposed.times(factor)


def take_rows(atoms: Operator, rows: np.ndarray) -> Operator:
    """The operator ``atoms[rows]``."""
    if isinstance(atoms, Matrix | SparseMatrix):
        return type(atoms)(atoms.array[rows])
    picks = scipy.sparse.eye_array(atoms.shape[0], format="csr")[rows]
    return Product(SparseMatrix(picks), atoms)
