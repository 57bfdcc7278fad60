"""The directions of a mode's codes that the observed slices can see."""

from dataclasses import dataclass

import numpy as np

from .._backend.arrays import Tensor
from .._operators import Matrix, Operator, take_rows
from .._operators.linear import Convert
from .analysis import QUICK_SVD, SPAN_CUTOFF
from .coding import Coding, Factorised, conjugate_gradients


@dataclass(frozen=True, eq=False)
class Visibility:
    """A symmetric map of norm 1, whose null space is what no observed row shows.

    It is ``gain * B.T B`` for ``B = rows``, or the identity less that.
    """

    rows: Operator
    gain: float = 1.0
    complement: bool = False
    exact: bool = True  # whether the map is the projection on what is seen

    def seen(self, codes: Tensor) -> Tensor:
        """Apply the map."""
        part = self.rows.correlate(self.rows.synthesise(codes)) * self.gain
        return codes - part if self.complement else part

    def unseen(self, codes: Tensor) -> Tensor:
        """The part of ``codes`` in the null space, or nearly so if not ``exact``."""
        seen = self.seen(codes)
        return codes - (seen if self.exact else conjugate_gradients(self.seen, seen))

    def on(self, convert: Convert) -> "Visibility":
        """Move from NumPy to the backend that ``convert`` gives."""
        return Visibility(self.rows.on(convert), self.gain, self.complement, self.exact)


def visibility(coding: Coding, empty: np.ndarray) -> Visibility | None:
    """Describe a coding in NumPy with these rows unobserved; None if all is seen."""
    atoms, (length, n_atoms) = coding.atoms, coding.atoms.shape
    if coding.orthonormal and not empty.any():
        return None
    if coding.orthonormal and length == n_atoms:
        return Visibility(take_rows(atoms, np.flatnonzero(empty)), complement=True)
    if isinstance(coding, Factorised) and not empty.any():
        seen = coding.right.T
    elif isinstance(atoms, Matrix) or length * n_atoms <= QUICK_SVD:
        _, values, directions = np.linalg.svd(atoms.matrix()[~empty], False)
        seen = directions[values > SPAN_CUTOFF]
    else:
        observed = take_rows(atoms, np.flatnonzero(~empty)) if empty.any() else atoms
        found = Visibility(observed, 1 / float(coding.largest), exact=False)
        return found if np.abs(found.unseen(probes(n_atoms))).max() > 1e-2 else None
    return Visibility(Matrix(seen)) if len(seen) < n_atoms else None


def probes(n_atoms: int) -> np.ndarray:
    """A few fixed random codes, which have some of every direction."""
    return np.random.RandomState(0).standard_normal((n_atoms, 4))
