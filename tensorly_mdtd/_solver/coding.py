"""A dictionary analysed once: the identity, orthonormal, or general."""

import weakref
from typing import NamedTuple

import numpy as np

from .._base.backend import Context, Tensor, to_backend
from .._base.limits import check_memory
from ..dictionaries import Dictionary

# Directions weaker than this share of the strongest are outside the span.
_SPAN_CUTOFF = 1e-7


class Coding(NamedTuple):
    """Unit-norm atoms, with ``atoms = span @ diag(singular) @ right.T``.

    ``atoms`` and ``span`` are None where they are the identity. ``singular`` and
    ``right`` are None where the atoms are orthonormal.
    """

    atoms: Tensor | None = None
    span: Tensor | None = None
    singular: Tensor | None = None
    right: Tensor | None = None

    def synthesise(self, codes: Tensor) -> Tensor:
        """Turn codes into a factor."""
        return codes if self.atoms is None else self.atoms @ codes

    def correlate(self, factor: Tensor) -> Tensor:
        """Take the inner product of each atom with each column."""
        return factor if self.atoms is None else self.atoms.T @ factor

    def to_span(self, factor: Tensor) -> Tensor:
        """A factor's coordinates in the orthonormal basis of the atoms' span."""
        return factor if self.span is None else self.span.T @ factor

    def from_span(self, coordinates: Tensor) -> Tensor:
        """The factor with these coordinates."""
        return coordinates if self.span is None else self.span @ coordinates

    def encode(self, factor: Tensor, damping: float = 0.0) -> Tensor:
        """The least-squares codes of smallest norm; ``damping`` is a ridge."""
        coordinates = self.to_span(factor)
        if self.singular is None:
            return coordinates
        gain = self.singular / (self.singular**2 + damping)
        return self.right @ (coordinates * gain[:, None])

    def projected(self) -> "Coding":
        """The same atoms, for data that has been projected on their span."""
        if self.singular is None or self.right is None:
            return Coding()
        return self._replace(atoms=(self.right * self.singular).T, span=None)

    def on(self, context: Context) -> "Coding":
        """Move to the active backend."""
        atoms = None if self.atoms is None else to_backend(self.atoms, context)
        rest = (
            atoms if m is self.atoms else None if m is None else to_backend(m, context)
            for m in self[1:]
        )
        return Coding(atoms, *rest)


class Analysis(NamedTuple):
    """A dictionary's coding in NumPy, and the norms that its atoms had."""

    coding: Coding
    norms: np.ndarray


_ANALYSES: weakref.WeakKeyDictionary[Dictionary, Analysis] = weakref.WeakKeyDictionary()


def analyse(dictionary: Dictionary) -> Analysis:
    """Analyse a dictionary, or recall the result, since it cannot change."""
    if (analysis := _ANALYSES.get(dictionary)) is None:
        analysis = _ANALYSES[dictionary] = _analyse(dictionary.matrix)
    return analysis


def _analyse(matrix: np.ndarray) -> Analysis:
    largest = np.maximum(matrix.max(axis=0), -matrix.min(axis=0))
    largest[largest == 0] = 1
    atoms = matrix / largest
    norms = np.sqrt(np.einsum("ij,ij->j", atoms, atoms))
    norms[norms == 0] = 1
    atoms /= norms
    if _is_orthonormal(atoms):
        return Analysis(Coding(atoms, atoms), norms * largest)
    check_memory(
        8.0 * (3 * atoms.size + 4 * min(atoms.shape) ** 2),
        f"Analysing a non-orthogonal dictionary of shape {atoms.shape}",
        "Use fewer atoms, or an orthonormal dictionary.",
    )
    left, singular, right = np.linalg.svd(atoms, full_matrices=False)
    kept = singular > _SPAN_CUTOFF * singular[0]
    coding = Coding(atoms, left[:, kept], singular[kept], right[kept].T)
    return Analysis(coding, norms * largest)


def _is_orthonormal(atoms: np.ndarray) -> bool:
    # Probing costs a few products; the Gram matrix of a complete basis is cubic.
    probes = np.random.RandomState(0).standard_normal((atoms.shape[1], 4))
    return bool(np.abs(atoms.T @ (atoms @ probes) - probes).max() < 1e-10)
