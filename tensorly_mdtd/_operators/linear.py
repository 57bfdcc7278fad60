"""What an operator can do, the plainest ones, and the ways to combine them."""

import functools
import itertools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._api.caching import cached_property
from .._backend.arrays import Tensor, namespace
from .._backend.tracing import compiled
from .._machine.memory import check_memory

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

    @compiled
    def synthesise(self, codes: Tensor) -> Tensor:
        return self.left.synthesise(self.right.synthesise(codes))

    @compiled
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

    @compiled
    def synthesise(self, codes: Tensor) -> Tensor:
        terms = (part.synthesise(codes[place, :]) for part, place in self._places)
        return functools.reduce(operator.add, terms)

    @compiled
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
