"""Matrices of atoms as linear operators, on any backend."""

import functools
import itertools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar, TypeAlias

import numpy as np
import scipy.fft
import scipy.sparse

from .._backend.algebra import sum_into_rows
from .._backend.arrays import Tensor, float_dtype, namespace, to_device_of
from .._backend.resources import check_memory
from .._backend.tracing import jit
from .._base.utils import cached_property

# Moves a NumPy array of floats to some backend, precision and device.
Convert: TypeAlias = Callable[[np.ndarray], Tensor]

_ENTRIES_PER_BLOCK = 2**21  # 16 MB of atoms are written out at a time
_PROBES = 32  # Hutchinson's estimate then has a standard error of a quarter at most


class Operator(ABC):
    """A matrix ``A`` of shape (length, n_atoms), known by its products.

    It is built in NumPy, in float64. After ``on``, only the products work.
    """

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The number of rows and of atoms."""

    @abstractmethod
    def matmat(self, codes: Tensor) -> Tensor:
        """``A @ codes``, for a matrix of codes."""

    @abstractmethod
    def rmatmat(self, factor: Tensor) -> Tensor:
        """``A.T @ factor``: the inner product of each atom with each column."""

    def on(self, convert: Convert) -> "Operator":
        """The same operator, for arrays of the kind that ``convert`` makes."""
        return self

    def normalize(self) -> tuple["Operator", np.ndarray]:
        """The atoms scaled to unit norm, and the norms that they had, zeros included.

        Only explicit matrices have other norms: the rest are built with unit atoms.
        """
        return self, np.ones(self.shape[1])

    def columns(self, atoms: np.ndarray) -> np.ndarray:
        """Write out the atoms with these numbers."""
        picks = np.zeros((self.shape[1], len(atoms)))
        picks[atoms, np.arange(len(atoms))] = 1
        return self.matmat(picks)

    def matrix(self) -> np.ndarray:
        """Write out every atom."""
        length, n_atoms = self.shape
        check_memory(
            8.0 * length * n_atoms,
            f"The matrix of a dictionary of {length:,} rows and {n_atoms:,} atoms",
            "Fits need no matrix; `dictionary @ codes` gives the atoms that you pick.",
        )
        matrix = np.empty(self.shape)
        for atoms in self._blocks():
            matrix[:, atoms[0] : atoms[-1] + 1] = self.columns(atoms)
        return matrix

    def gram(self) -> np.ndarray:
        """``A.T @ A``."""
        return np.hstack([self.rmatmat(self.columns(a)) for a in self._blocks()])

    def _blocks(self) -> list[np.ndarray]:
        """The atoms' numbers, in runs that are short enough to write out."""
        n_atoms, step = self.shape[1], max(1, _ENTRIES_PER_BLOCK // max(self.shape))
        return np.split(np.arange(n_atoms), range(step, n_atoms, step))

    def atom_energy(self, rows: np.ndarray) -> np.ndarray:
        """Each atom's sum of squares over the marked rows, to within about a half."""
        return _energy(self.rmatmat, rows)

    def row_energy(self, atoms: np.ndarray) -> np.ndarray:
        """Each row's sum of squares over the marked atoms, to within about a half."""
        return _energy(self.matmat, atoms)


def _energy(product: Callable[[Tensor], Tensor], marked: np.ndarray) -> np.ndarray:
    """Hutchinson's estimate: for random signs ``s``, ``E (a @ s)^2`` is ``|a|^2``."""
    rng = np.random.RandomState(0)
    probes = (rng.choice([-1.0, 1.0], (len(marked), 4)) for _ in range(_PROBES // 4))
    squares = [(product(p * marked[:, None]) ** 2).sum(axis=1) for p in probes]
    return np.sum(squares, axis=0) / _PROBES


@dataclass(frozen=True)
class Identity(Operator):
    """One atom for each row."""

    length: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.length, self.length

    def matmat(self, codes: Tensor) -> Tensor:
        return codes

    def rmatmat(self, factor: Tensor) -> Tensor:
        return factor


@dataclass(frozen=True, eq=False)
class Matrix(Operator):
    """Atoms that are written out."""

    array: Tensor

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[0], self.array.shape[1]

    def matmat(self, codes: Tensor) -> Tensor:
        return self.array @ codes

    def rmatmat(self, factor: Tensor) -> Tensor:
        return self.array.T @ factor

    def on(self, convert: Convert) -> Operator:
        return Matrix(convert(self.array))

    def normalize(self) -> tuple[Operator, np.ndarray]:
        # Dividing by the peaks first keeps the squares from over- or underflowing.
        peaks = np.maximum(self.array.max(axis=0), -self.array.min(axis=0))
        atoms = self.array / np.where(peaks > 0, peaks, 1)
        norms = np.sqrt(np.einsum("ij,ij->j", atoms, atoms))
        atoms /= np.where(peaks > 0, norms, 1)
        return Matrix(atoms), norms * peaks

    def columns(self, atoms: np.ndarray) -> np.ndarray:
        return self.array[:, atoms]

    def matrix(self) -> np.ndarray:
        return self.array

    def atom_energy(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self.array**2

    def row_energy(self, atoms: np.ndarray) -> np.ndarray:
        return self.array**2 @ atoms


@dataclass(frozen=True, eq=False)
class Product(Operator):
    """``left @ right``."""

    left: Operator
    right: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[0], self.right.shape[1]

    @jit
    def matmat(self, codes: Tensor) -> Tensor:
        return self.left.matmat(self.right.matmat(codes))

    @jit
    def rmatmat(self, factor: Tensor) -> Tensor:
        return self.right.rmatmat(self.left.rmatmat(factor))

    def on(self, convert: Convert) -> Operator:
        return Product(self.left.on(convert), self.right.on(convert))


@dataclass(frozen=True, eq=False)
class Joined(Operator):
    """The atoms of several operators, side by side."""

    parts: tuple[Operator, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.parts[0].shape[0], sum(part.shape[1] for part in self.parts)

    @cached_property
    def _places(self) -> list[tuple[Operator, slice]]:
        ends = itertools.accumulate((part.shape[1] for part in self.parts), initial=0)
        places = itertools.starmap(slice, itertools.pairwise(ends))
        return list(zip(self.parts, places, strict=True))

    @jit
    def matmat(self, codes: Tensor) -> Tensor:
        terms = (part.matmat(codes[place, :]) for part, place in self._places)
        return functools.reduce(operator.add, terms)

    @jit
    def rmatmat(self, factor: Tensor) -> Tensor:
        return namespace(factor).concat([part.rmatmat(factor) for part in self.parts])

    def on(self, convert: Convert) -> Operator:
        return Joined(tuple(part.on(convert) for part in self.parts))

    def atom_energy(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate([part.atom_energy(rows) for part in self.parts])

    def row_energy(self, atoms: np.ndarray) -> np.ndarray:
        energies = [part.row_energy(atoms[place]) for part, place in self._places]
        return np.sum(energies, axis=0)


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

    def matmat(self, codes: Tensor) -> Tensor:
        return self.array @ codes

    def rmatmat(self, factor: Tensor) -> Tensor:
        return self._transposed @ factor

    def on(self, convert: Convert) -> Operator:
        values = convert(self.array.data)
        if isinstance(values, np.ndarray):
            return (
                self if values.dtype == self.array.dtype else self._with_values(values)
            )
        return _Triplets(
            _triplets(self.array, convert), _triplets(self._transposed, convert)
        )

    def _with_values(self, values: np.ndarray) -> "SparseMatrix":
        """The same pattern of non-zeros, with other values."""
        layout = values, self.array.indices, self.array.indptr
        return SparseMatrix(scipy.sparse.csr_array(layout, self.shape))

    def normalize(self) -> tuple[Operator, np.ndarray]:
        # Dividing by the peaks first keeps the squares from over- or underflowing.
        atoms, peaks = self.array.indices, np.zeros(self.shape[1])
        np.maximum.at(peaks, atoms, np.abs(self.array.data))
        values = self.array.data / np.where(peaks > 0, peaks, 1)[atoms]
        norms = np.sqrt(np.bincount(atoms, values**2, len(peaks)))
        values /= np.where(peaks > 0, norms, 1)[atoms]
        return self._with_values(values), norms * peaks

    def gram(self) -> np.ndarray:
        return (self._transposed @ self.array).toarray()

    def atom_energy(self, rows: np.ndarray) -> np.ndarray:
        return self._transposed.power(2) @ rows

    def row_energy(self, atoms: np.ndarray) -> np.ndarray:
        return self.array.power(2) @ atoms


def _triplets(array: scipy.sparse.csr_array, convert: Convert) -> tuple[Tensor, ...]:
    """A matrix's rows, columns and values on a device, by row, and then its height."""
    values = convert(array.data[:, None])
    indices = (to_device_of(i.astype(np.int64), values) for i in array.tocoo().coords)
    return *indices, values, array.shape[0]


@dataclass(frozen=True, eq=False)
class _Triplets(Operator):
    """A sparse matrix on the other backends: ``_triplets`` of it and its transpose."""

    forward: tuple[Tensor, ...]
    adjoint: tuple[Tensor, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.forward[-1], self.adjoint[-1]

    @jit
    def matmat(self, codes: Tensor) -> Tensor:
        rows, columns, values, length = self.forward
        terms = values * namespace(codes).take(codes, columns, axis=0)
        return sum_into_rows(rows, terms, length)

    def rmatmat(self, factor: Tensor) -> Tensor:
        return _Triplets(self.adjoint, self.forward).matmat(factor)


@dataclass(frozen=True)
class _Waves(Operator):
    """Orthonormal atoms ``Re(p_j exp(2 pi i k_j t / span))``, applied by a real FFT.

    Atom ``j`` makes ``k_j`` cycles in ``span = padding * length`` samples.
    """

    padding: ClassVar[int]
    length: int
    n_atoms: int
    # The ``_tables`` after ``on``, so that no product has to upload them.
    moved: tuple[Tensor, ...] | None = field(default=None, compare=False, repr=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.length, self.n_atoms

    @abstractmethod
    def harmonics(self) -> tuple[np.ndarray, np.ndarray]:
        """Each atom's ``k_j`` and ``p_j / |p_j|``."""

    def _sum_by_frequency(self, terms: Tensor) -> Tensor:
        """Add up the rows of atoms that make the same number of cycles."""
        return terms

    @cached_property
    def _tables(self) -> tuple[np.ndarray, ...]:
        """What multiplies codes before ``irfft``, what follows ``rfft``, and ``k``."""
        span, (cycles, phases) = self.padding * self.length, self.harmonics()
        # The constant and the alternating atom are their own mirror images.
        copies = np.where(2 * cycles % span, 2, 1)
        phasors = np.sqrt(copies / self.length) * phases
        return (phasors * span / copies)[:, None], phasors.conj()[:, None], cycles

    def on(self, convert: Convert) -> Operator:
        like, (*phasors, cycles) = convert(np.zeros(1)), self._tables
        dtype = np.result_type(float_dtype(like.dtype), 1j)
        tables = *(table.astype(dtype) for table in phasors), cycles
        return replace(self, moved=tuple(to_device_of(table, like) for table in tables))

    @jit
    def matmat(self, codes: Tensor) -> Tensor:
        spectrum = self._sum_by_frequency(codes * (self.moved or self._tables)[0])
        waves = namespace(codes).fft.irfft(
            spectrum, n=self.padding * self.length, axis=0
        )
        return waves[: self.length, :]

    @jit
    def rmatmat(self, factor: Tensor) -> Tensor:
        xp, (_, conjugates, cycles) = namespace(factor), self.moved or self._tables
        spectrum = xp.fft.rfft(factor, n=self.padding * self.length, axis=0)
        return xp.real(xp.take(spectrum, cycles, axis=0) * conjugates)


class Cosines(_Waves):
    """The DCT-II basis: atom ``k`` is ``cos(pi k (t + 1/2) / length)``."""

    padding = 2

    def harmonics(self) -> tuple[np.ndarray, np.ndarray]:
        cycles = np.arange(self.n_atoms)
        return cycles, np.exp(1j * np.pi * cycles / (2 * self.length))

    def matmat(self, codes: Tensor) -> Tensor:
        if isinstance(codes, np.ndarray):  # SciPy's own transform is twice as fast
            return scipy.fft.idct(codes.T, n=self.length, norm="ortho").T
        return super().matmat(codes)

    def rmatmat(self, factor: Tensor) -> Tensor:
        if isinstance(factor, np.ndarray):
            return scipy.fft.dct(factor.T, norm="ortho").T[: self.n_atoms]
        return super().rmatmat(factor)


class Sinusoids(_Waves):
    """The real Fourier basis: the constant, then a cosine and a sine in turn."""

    padding = 1

    def harmonics(self) -> tuple[np.ndarray, np.ndarray]:
        phases = np.ones(self.n_atoms, complex)
        phases[2::2] = -1j
        return np.arange(1, self.n_atoms + 1) // 2, phases

    def _sum_by_frequency(self, terms: Tensor) -> Tensor:
        # Zeros stand in for the sines that the first and last frequency may lack.
        zeros = [0 * terms[:1, :]]
        pairs = namespace(terms).concat([*zeros, terms, *zeros[self.n_atoms % 2 :]])
        return pairs[::2, :] + pairs[1::2, :]


def take_rows(atoms: Operator, rows: np.ndarray) -> Operator:
    """The operator ``atoms[rows]``."""
    if isinstance(atoms, Matrix | SparseMatrix):
        return type(atoms)(atoms.array[rows])
    picks = scipy.sparse.eye_array(atoms.shape[0], format="csr")[rows]
    return Product(SparseMatrix(picks), atoms)


def is_faster_as_matrix(atoms: Operator) -> bool:
    """Whether the atoms are so few, or so short, that a matrix product is quickest."""
    length, n_atoms = atoms.shape
    small = length * n_atoms <= (2**22 if n_atoms <= 64 else 2**16)
    return isinstance(atoms, Matrix) or (small and not isinstance(atoms, Identity))


def have_same_atoms(one: Operator, other: Operator) -> bool:
    """Whether two operators are equal up to round-off, judged by random codes."""
    if one is other or one.shape != other.shape:
        return one is other
    norms = one.normalize()[1][:, None]
    codes = np.random.RandomState(0).standard_normal((len(norms), 2))
    codes /= np.where(norms > 1e-300, norms, 1)
    with np.errstate(all="ignore"):
        difference = np.abs(one.matmat(codes) - other.matmat(codes)).max()
    return bool(difference <= 1e-12)
