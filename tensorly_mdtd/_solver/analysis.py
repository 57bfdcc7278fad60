"""Find out once what a dictionary's atoms allow, and choose its coding."""

import weakref
from typing import NamedTuple

import numpy as np

from .._machine.memory import check_memory
from .._operators import Matrix, Operator, Product, writes_out_faster
from ..dictionaries import Dictionary
from ..dictionaries._dictionary import operator_of
from .coding import Coding, Factorised, MatrixFree, Orthonormal

# Directions weaker than this share of the strongest are outside the span.
SPAN_CUTOFF = 1e-7
# An SVD of this many entries takes under a second.
QUICK_SVD = 2**20
# With more atoms, products with their singular vectors cost more than they save.
_MOST_ATOMS_TO_FACTORISE = 1024
_LARGEST_SVD = 2**25
_POWER_STEPS = 40


class Analysis(NamedTuple):
    """A dictionary's coding in NumPy, and what its atoms were divided by."""

    coding: Coding
    norms: np.ndarray
    first_atom: int  # the first that is not zero


_ANALYSES: weakref.WeakKeyDictionary[Dictionary, Analysis] = weakref.WeakKeyDictionary()


def analyse(dictionary: Dictionary) -> Analysis:
    """Analyse a dictionary, or recall the result, since it cannot change."""
    if (analysis := _ANALYSES.get(dictionary)) is None:
        atoms, norms = operator_of(dictionary).normalised()
        if not norms.any():
            raise ValueError("every atom is zero. Use None for a plain mode.")
        coding = _coding(Matrix(atoms.matrix()) if writes_out_faster(atoms) else atoms)
        analysis = Analysis(coding, norms + (norms == 0), int(np.argmax(norms > 0)))
        _ANALYSES[dictionary] = analysis
    return analysis


def _coding(atoms: Operator) -> Coding:
    length, n_atoms = atoms.shape
    # Probing costs a few products; the Gram matrix of a complete basis is cubic.
    probes = np.random.RandomState(0).standard_normal((n_atoms, 4))
    if np.abs(atoms.correlate(atoms.synthesise(probes)) - probes).max() < 1e-10:
        return Orthonormal(atoms)
    if isinstance(atoms, Matrix):
        return _by_svd(atoms)
    few = n_atoms <= _MOST_ATOMS_TO_FACTORISE
    if few and (coding := _by_gram(atoms)):
        return coding
    if length * n_atoms <= (_LARGEST_SVD if few else QUICK_SVD):
        return _by_svd(atoms)
    for _ in range(_POWER_STEPS):
        probes = atoms.correlate(atoms.synthesise(probes / np.linalg.norm(probes)))
    # Power iteration comes from below. Steps stay stable if it is a quarter short.
    return MatrixFree(atoms, 1.02 * float(np.linalg.norm(probes)))


def _by_gram(atoms: Operator) -> Coding | None:
    """Factorise with nothing of the matrix's size, if squaring loses few digits."""
    squares, right = np.linalg.eigh(atoms.gram())
    if squares[0] < 1e-3 * squares[-1]:
        return None
    singular, right = np.sqrt(squares[::-1]), np.ascontiguousarray(right[:, ::-1])
    return Factorised.of(
        atoms, Product(atoms, Matrix(right / singular)), singular, right
    )


def _by_svd(atoms: Operator) -> Coding:
    length, n_atoms = atoms.shape
    check_memory(
        8.0 * (3 * length * n_atoms + 4 * min(length, n_atoms) ** 2),
        f"Analysing a non-orthogonal dictionary of shape {atoms.shape}",
        "Use fewer atoms, or an orthonormal dictionary.",
    )
    left, singular, right = np.linalg.svd(atoms.matrix(), full_matrices=False)
    kept = singular > SPAN_CUTOFF * singular[0]
    return Factorised.of(atoms, Matrix(left[:, kept]), singular[kept], right[kept].T)
