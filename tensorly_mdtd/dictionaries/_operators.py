"""Matrices of atoms as linear operators, on any backend."""

import functools
import itertools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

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

_ENTRIES_PER_BLOCK = 2**21
_PROBES = 32


class Operator(ABC):
    """A matrix ``A`` of shape (length, n_atoms), known by its products.

    It is built in NumPy, in float64. After ``on``, only the products work.
    """

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The number of rows and of atoms."""

    @abstractmethod
    def synthesise(self, codes: Tensor) -> Tensor:
        """``A @ codes``, for a matrix of codes."""

    @abstractmethod
    def correlate(self, factor: Tensor) -> Tensor:
        """``A.T @ factor``: the inner product of each atom with each column."""

    def on(self, convert: Convert) -> "Operator":
        """The same operator, for arrays of the kind that ``convert`` makes."""
        return self

    def normalised(self) -> tuple["Operator", np.ndarray]:
        """The atoms scaled to unit norm, and the norms that they had, zeros included.

        Only explicit matrices have other norms: the rest are built with unit atoms.
        """
        return self, np.ones(self.shape[1])

    def columns(self, atoms: np.ndarray) -> np.ndarray:
        """Write out the atoms with these numbers."""
        picks = np.zeros((self.shape[1], len(atoms)))
        picks[atoms, np.arange(len(atoms))] = 1
        return self.synthesise(picks)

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
        return np.hstack([self.correlate(self.columns(a)) for a in self._blocks()])

    def _blocks(self) -> Iterator[np.ndarray]:
        n_atoms, step = self.shape[1], max(1, _ENTRIES_PER_BLOCK // max(self.shape))
        for start in range(0, n_atoms, step):
            yield np.arange(start, min(start + step, n_atoms))

    def atom_energy(self, rows: np.ndarray) -> np.ndarray:
        """Each atom's sum of squares over the marked rows, to within about a half."""
        return _energy(self.correlate, rows)

    def row_energy(self, atoms: np.ndarray) -> np.ndarray:
        """Each row's sum of squares over the marked atoms, to within about a half."""
        return _energy(self.synthesise, atoms)


def _energy(product: Callable[[Tensor], Tensor], marked: np.ndarray) -> np.ndarray:
    """With random signs ``s``, the mean of ``(a @ s)^2`` is the sum of ``a^2``."""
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

    def synthesise(self, codes: Tensor) -> Tensor:
        return codes

    def correlate(self, factor: Tensor) -> Tensor:
        return factor


@dataclass(frozen=True, eq=False)
class Matrix(Operator):
    """Atoms that are written out."""

    array: Tensor

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[0], self.array.shape[1]

    def synthesise(self, codes: Tensor) -> Tensor:
        return self.array @ codes

    def correlate(self, factor: Tensor) -> Tensor:
        return self.array.T @ factor

    def on(self, convert: Convert) -> Operator:
        return Matrix(convert(self.array))

    def normalised(self) -> tuple[Operator, np.ndarray]:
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
    def synthesise(self, codes: Tensor) -> Tensor:
        return self.left.synthesise(self.right.synthesise(codes))

    @jit
    def correlate(self, factor: Tensor) -> Tensor:
        return self.right.correlate(self.left.correlate(factor))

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
    def synthesise(self, codes: Tensor) -> Tensor:
        terms = (part.synthesise(codes[place, :]) for part, place in self._places)
        return functools.reduce(operator.add, terms)

    @jit
    def correlate(self, factor: Tensor) -> Tensor:
        return namespace(factor).concat([part.correlate(factor) for part in self.parts])

    def on(self, convert: Convert) -> Operator:
        return Joined(tuple(part.on(convert) for part in self.parts))

    def columns(self, atoms: np.ndarray) -> np.ndarray:
        columns = np.empty((self.shape[0], len(atoms)))
        for part, place in self._places:
            if (own := (place.start <= atoms) & (atoms < place.stop)).any():
                columns[:, own] = part.columns(atoms[own] - place.start)
        return columns

    def atom_energy(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate([part.atom_energy(rows) for part in self.parts])

    def row_energy(self, atoms: np.ndarray) -> np.ndarray:
        energies = [part.row_energy(atoms[place]) for part, place in self._places]
        return np.sum(energies, axis=0)


def writes_out_faster(atoms: Operator) -> bool:
    """Whether the atoms are so few, or so short, that a matrix product is quickest."""
    length, n_atoms = atoms.shape
    small = length * n_atoms <= (2**22 if n_atoms <= 64 else 2**16)
    return isinstance(atoms, Matrix) or (small and not isinstance(atoms, Identity))


def same_atoms(one: Operator, other: Operator) -> bool:
    """Whether two operators are equal up to round-off, judged by random codes."""
    if one is other or one.shape != other.shape:
        return one is other
    norms = one.normalised()[1][:, None]
    codes = np.random.RandomState(0).standard_normal((len(norms), 2))
    codes /= np.where(norms > 1e-300, norms, 1)
    with np.errstate(all="ignore"):
        difference = np.abs(one.synthesise(codes) - other.synthesise(codes)).max()
    return bool(difference <= 1e-12)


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
    rows, columns = (
        to_device_of(i.astype(np.int64), values) for i in array.tocoo().coords
    )
    return _Rows(rows, columns, values, array.shape[0])


@dataclass(frozen=True, eq=False)
class _Entries(Operator):
    """The same on the other backends."""

    matrix_rows: _Rows
    transposed: _Rows

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix_rows.length, self.transposed.length

    @jit
    def synthesise(self, codes: Tensor) -> Tensor:
        return self.matrix_rows.times(codes)

    @jit
    def correlate(self, factor: Tensor) -> Tensor:
        return self.transposed.times(factor)


def take_rows(atoms: Operator, rows: np.ndarray) -> Operator:
    """The operator ``atoms[rows]``."""
    if isinstance(atoms, Matrix | SparseMatrix):
        return type(atoms)(atoms.array[rows])
    picks = scipy.sparse.eye_array(atoms.shape[0], format="csr")[rows]
    return Product(SparseMatrix(picks), atoms)


@dataclass(frozen=True)
class _Waves(Operator):
    """Orthonormal atoms ``Re(p_j exp(2 pi i k_j t / span))``, for ``t < length``.

    Atom ``j`` makes ``k_j`` cycles in ``span`` samples, and has the phasor ``p_j``.
    """

    length: int
    n_atoms: int
    # The ``_tables`` on a device, so that no product has to upload them.
    moved: tuple[Tensor, ...] | None = field(default=None, compare=False, repr=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.length, self.n_atoms

    @property
    @abstractmethod
    def span(self) -> int:
        """The number of samples in which every atom makes whole cycles."""

    @property
    @abstractmethod
    def cycles(self) -> np.ndarray:
        """Each atom's ``k_j``."""

    @abstractmethod
    def _phases(self) -> np.ndarray:
        """Each atom's ``p_j / |p_j|``."""

    @abstractmethod
    def _by_frequency(self, terms: Tensor) -> Tensor:
        """Add up the rows of atoms that make the same number of cycles."""

    def _tables(self, like: Tensor) -> tuple[Tensor, ...]:
        """The ``_phasors`` and the cycles, for products with such an array."""
        if self.moved is not None:
            return self.moved
        tables = *_phasors(self, float_dtype(like.dtype)), self.cycles
        return tuple(to_device_of(table, like) for table in tables)

    def on(self, convert: Convert) -> Operator:
        like = convert(np.zeros(1))
        is_numpy = isinstance(like, np.ndarray)
        return self if is_numpy else replace(self, moved=self._tables(like))

    @jit
    def synthesise(self, codes: Tensor) -> Tensor:
        spectrum = self._by_frequency(codes * self._tables(codes)[0])
        waves = namespace(codes).fft.irfft(spectrum, n=self.span, axis=0)
        return waves[: self.length, :]

    @jit
    def correlate(self, factor: Tensor) -> Tensor:
        xp, (_, conjugates, cycles) = namespace(factor), self._tables(factor)
        spectrum = xp.fft.rfft(factor, n=self.span, axis=0)
        return xp.real(xp.take(spectrum, cycles, axis=0) * conjugates)


@functools.lru_cache(maxsize=16)
def _phasors(waves: _Waves, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Columns of what multiplies a code before ``irfft``, and ``rfft``'s result."""
    # The constant and the alternating atom are their own mirror images in a spectrum.
    copies = np.where(2 * waves.cycles % waves.span, 2, 1)
    phasors = np.sqrt(copies / waves.length) * waves._phases()
    both = np.stack([phasors * waves.span / copies, phasors.conj()])
    forward, backward = both.astype(np.result_type(dtype, 1j))[:, :, None]
    return forward, backward


def _angles(times: np.ndarray, rates: np.ndarray, turn: int) -> np.ndarray:
    # Whole turns are removed in integers, so long series lose no accuracy.
    return np.outer(times, rates) % turn * (2 * np.pi / turn)


@dataclass(frozen=True)
class Cosines(_Waves):
    """The DCT-II basis: atom ``k`` is ``cos(pi k (t + 1/2) / length)``."""

    @property
    def span(self) -> int:
        return 2 * self.length

    @property
    def cycles(self) -> np.ndarray:
        return np.arange(self.n_atoms)

    def _phases(self) -> np.ndarray:
        return np.exp(1j * np.pi * self.cycles / self.span)

    def _by_frequency(self, terms: Tensor) -> Tensor:
        return terms

    def synthesise(self, codes: Tensor) -> Tensor:
        if isinstance(codes, np.ndarray):  # SciPy's own transform is twice as fast
            return scipy.fft.idct(codes.T, n=self.length, norm="ortho").T
        return super().synthesise(codes)

    def correlate(self, factor: Tensor) -> Tensor:
        if isinstance(factor, np.ndarray):
            return scipy.fft.dct(factor.T, norm="ortho").T[: self.n_atoms]
        return super().correlate(factor)

    def columns(self, atoms: np.ndarray) -> np.ndarray:
        angles = _angles(2 * np.arange(self.length) + 1, atoms, 4 * self.length)
        return np.cos(angles, out=angles) * np.abs(
            _phasors(self, np.dtype(float))[1][atoms, 0]
        )


@dataclass(frozen=True)
class Sinusoids(_Waves):
    """The real Fourier basis: the constant, then a cosine and a sine in turn."""

    @property
    def span(self) -> int:
        return self.length

    @property
    def cycles(self) -> np.ndarray:
        return np.arange(1, self.n_atoms + 1) // 2

    def _phases(self) -> np.ndarray:
        phases = np.ones(self.n_atoms, complex)
        phases[2::2] = -1j
        return phases

    def _by_frequency(self, terms: Tensor) -> Tensor:
        # Zeros stand in for the sines that the first and last frequency may lack.
        zeros = [0 * terms[:1, :]]
        pairs = namespace(terms).concat([*zeros, terms, *zeros[self.n_atoms % 2 :]])
        return pairs[::2, :] + pairs[1::2, :]

    def columns(self, atoms: np.ndarray) -> np.ndarray:
        angles = _angles(np.arange(self.length), (atoms + 1) // 2, self.length)
        phasors = _phasors(self, np.dtype(float))[1][atoms, 0]
        np.sin(angles, out=angles, where=phasors.real == 0)
        return np.cos(angles, out=angles, where=phasors.real != 0) * np.abs(phasors)
