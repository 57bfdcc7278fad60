"""Atoms that are mostly zeros."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from .._api.caching import cached_property
from .._backend.arrays import Tensor, beside, sum_into_rows
from .._backend.tracing import compiled, traceable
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
        rows, atoms = (
            beside(indices.astype(np.int64), values)
            for indices in self.array.tocoo().coords
        )
        return _Entries(rows, atoms, values[:, None], *self.shape)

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


@traceable
@dataclass(frozen=True, eq=False)
class _Entries(Operator):
    """The same on PyTorch and JAX, as a list of entries."""

    rows: Tensor
    atoms: Tensor
    values: Tensor
    length: int
    n_atoms: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.length, self.n_atoms

    @compiled()
    def synthesise(self, codes: Tensor) -> Tensor:
        return sum_into_rows(self.rows, self.values * codes[self.atoms], self.length)

    @compiled()
    def correlate(self, factor: Tensor) -> Tensor:
        return sum_into_rows(self.atoms, self.values * factor[self.rows], self.n_atoms)


def take_rows(atoms: Operator, rows: np.ndarray) -> Operator:
    """The operator ``atoms[rows]``."""
    if isinstance(atoms, Matrix | SparseMatrix):
        return type(atoms)(atoms.array[rows])
    picks = scipy.sparse.eye_array(atoms.shape[0], format="csr")[rows]
    return Product(SparseMatrix(picks), atoms)
