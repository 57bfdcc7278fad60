"""A dictionary as the solver sees it: orthonormal, factorised, or matrix-free."""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from .._backend.algebra import (
    apply_gram,
    batch_rank,
    column_norms,
    column_sums,
    identity_like,
    inverse,
    safe_divisor,
    zero_outside,
)
from .._backend.arrays import Tensor, namespace, precision_of
from .._backend.resources import check_memory
from .._backend.tracing import repeat
from .._base.utils import cached_property
from ..dictionaries import _operators as operators
from ..dictionaries._dictionary import Dictionary, get_operator
from ..dictionaries._operators import Convert, Identity, Matrix, Operator
from .splitting import Cone, ConstraintSplit, find_cone

# Keeps a start's codes small where a dictionary is badly conditioned.
START_RIDGE = 1e-4
# Directions weaker than this share of the strongest are outside the span.
_SPAN_CUTOFF = 1e-7
# An SVD of the first number of entries takes under a second.
_QUICK_SVD, _LARGEST_SVD = 2**20, 2**25
# With more atoms, products with their singular vectors cost more than they save.
_MAX_ATOMS_TO_FACTORISE = 1024
_POWER_STEPS, _MAX_CG_STEPS = 40, 200

LinearMap: TypeAlias = Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Coding(ABC):
    """Unit-norm atoms ``A``, and the small problems that can be solved with them."""

    atoms: Operator
    _: KW_ONLY
    constraint: ConstraintSplit | None = None
    lipschitz: float = 1.0  # the largest eigenvalue of ``A.T A``
    mean_eigenvalue: float = 1.0  # about their geometric mean, if that is known
    has_uneven_rows: bool = False  # a plain mode, whose cells have weights

    orthonormal: ClassVar[bool] = False
    # Whether ``encode`` and ``sylvester`` are closed forms, rather than iterations.
    direct: ClassVar[bool] = True

    @cached_property
    def is_identity(self) -> bool:
        """Whether each row of the factor stands alone."""
        return isinstance(self.atoms, Identity)

    @cached_property
    def splits(self) -> bool:
        """Whether the factor has a constraint that is not one on the codes."""
        return self.constraint is not None and not self.constraint.on_codes

    @property
    @abstractmethod
    def span(self) -> Operator:
        """An orthonormal basis of a space that holds the atoms."""

    @property
    def dimension(self) -> int:
        """The number of independent atoms, or a bound on it."""
        return min(self.span.shape[1], self.atoms.shape[1])

    @abstractmethod
    def encode(self, factor: Tensor, ridge: float = 0.0) -> Tensor:
        """The smallest codes ``Y`` that minimise ``|A Y - F|^2 + ridge |Y|^2``."""

    @abstractmethod
    def sylvester(self, gram: Tensor, rho: Tensor) -> LinearMap:
        """A function that solves ``A.T A Y gram + rho Y = C`` for ``Y``."""

    def project(self) -> "Coding":
        """The same atoms, for data that has been projected on ``span``."""
        return self

    def on(self, convert: Convert) -> "Coding":
        """Move from NumPy to the backend that ``convert`` gives."""
        return convert_fields(self, convert)

    def restore(self, block: Tensor, near: Tensor = None, share: float = 0) -> Tensor:
        """Make ``block`` feasible. If non-negative, it keeps ``share`` of ``near``."""
        if self.constraint is None:
            return block
        if near is None:
            return self.constraint.restore(self.atoms, block)
        floor = share * (self.decode(near) if self.splits else near)
        return self.constraint.restore(self.atoms, block, floor)

    def decode(self, codes: Tensor) -> Tensor:
        """The factor, without what round-off or ADMM has left of infeasibility."""
        if self.is_identity:
            return codes
        factor = self.atoms.matmat(codes)
        return self.constraint.prox(factor, 0.0) if self.constraint else factor

    def normalise(self, block: Tensor, previous: Tensor) -> tuple[Tensor, ...]:
        """Return the column norms, the unit-norm codes and their factor.

        An empty column keeps its previous direction, so that it can come back.
        """
        norms = column_norms(block)
        if type(norms) is np.ndarray and np.count_nonzero(norms) == len(norms):
            codes = block / norms
        else:
            codes = block / safe_divisor(norms)
            codes = namespace(block).where(norms == 0, previous, codes)
        return norms, codes, self.decode(codes)


class Orthonormal(Coding):
    """``A.T A = I``."""

    orthonormal: ClassVar[bool] = True

    @property
    def span(self) -> Operator:
        return self.atoms

    def encode(self, factor: Tensor, ridge: float = 0.0) -> Tensor:
        # A ridge would only rescale each column, which no caller needs.
        return self.atoms.rmatmat(factor)

    def sylvester(self, gram: Tensor, rho: Tensor) -> LinearMap:
        return partial(apply_gram, inverse(gram + rho * identity_like(gram)))

    def project(self) -> Coding:
        return plain_coding(self.atoms.shape[1])


@dataclass(frozen=True, eq=False)
class Factorised(Coding):
    """``A = left @ diag(singular) @ right.T``, with no singular value of zero."""

    left: Operator
    singular: Tensor
    right: Tensor

    @property
    def span(self) -> Operator:
        return self.left

    def encode(self, factor: Tensor, ridge: float = 0.0) -> Tensor:
        gains = self.singular / (self.singular**2 + ridge)
        return self.right @ (self.left.rmatmat(factor) * gains[:, None])

    def sylvester(self, gram: Tensor, rho: Tensor) -> LinearMap:
        # The term C / rho covers the null space of an overcomplete dictionary.
        squares, right, turned = self.singular[:, None] ** 2, self.right, self.right.T
        if isinstance(gram, np.ndarray) and not batch_rank():
            # In the Gram matrix's eigenvectors, it falls apart into single entries.
            values, e = np.linalg.eigh(gram)
            gains = 1 / (squares * values.clip(0) + rho) - 1 / rho
            return lambda c: c / rho + right @ ((gains * (turned @ c @ e)) @ e.T)
        # An eigensolver would wait for the device, so each row gets an inverse.
        identity = identity_like(gram)
        inverses = inverse(squares[:, :, None] * gram + rho * identity)
        if right.shape[0] == right.shape[1]:
            return lambda c: right @ apply_gram(inverses, turned @ c)
        inverses = inverses - identity / rho
        return lambda c: c / rho + right @ apply_gram(inverses, turned @ c)

    def ridge_solver(self, scale: float) -> LinearMap:
        """A function that solves ``(scale A.T A + I) Y = C`` for ``Y``."""
        gains = 1 / (self.singular[:, None] ** 2 * scale + 1) - 1
        return lambda c: c + self.right @ (gains * (self.right.T @ c))

    @cached_property
    def _projected_atoms(self) -> Operator:
        """One object for all fits, by which a batch knows them to be the same."""
        return Matrix((self.right * self.singular).T)

    def project(self) -> Coding:
        left = Identity(len(self.singular))
        return replace(self, atoms=self._projected_atoms, left=left)


class MatrixFree(Coding):
    """Atoms too many to factorise, known only by their products."""

    direct: ClassVar[bool] = False

    @property
    def span(self) -> Operator:
        return Identity(self.atoms.shape[0])

    def encode(self, factor: Tensor, ridge: float = 0.0) -> Tensor:
        return self._solve(1.0, ridge, self.atoms.rmatmat(factor))

    def sylvester(self, gram: Tensor, rho: Tensor) -> LinearMap:
        values, basis = namespace(gram).linalg.eigh(gram)
        return lambda c: self._solve(abs(values), rho, c @ basis) @ basis.T

    def _solve(self, scale: Tensor, rho: Tensor, rhs: Tensor) -> Tensor:
        """Solve ``(scale A.T A + rho I) Y = rhs``."""
        forward, adjoint = self.atoms.matmat, self.atoms.rmatmat
        return conjugate_gradients(lambda y: scale * adjoint(forward(y)) + rho * y, rhs)


def plain_coding(length: int) -> Coding:
    """The coding of a mode with no dictionary."""
    return Orthonormal(Identity(length))


def non_negative_cone(coding: Coding) -> Cone | None:
    """How to keep a NumPy coding's factor non-negative; None if that cannot be done."""
    constant = coding.encode(np.ones((coding.atoms.shape[0], 1)), START_RIDGE)
    return find_cone(coding.atoms, constant)


def convert_fields(item: Any, convert: Convert) -> Any:
    """Move a dataclass's arrays from NumPy to the backend that ``convert`` gives."""
    moved = {}
    for name in (entry.name for entry in fields(item)):
        if isinstance(part := getattr(item, name), np.ndarray):
            moved[name] = convert(part)
        elif isinstance(part, Operator):
            moved[name] = part.on(convert)
        elif isinstance(part, ConstraintSplit):
            moved[name] = convert_fields(part, convert)
    return replace(item, **moved)


def conjugate_gradients(product: LinearMap, rhs: Tensor) -> Tensor:
    """Solve ``product(x) = rhs`` by columns, for a positive semi-definite product."""
    xp, squares = namespace(rhs), column_sums(rhs * rhs)
    # Steps below this level would follow round-off into the null space.
    floor = precision_of(rhs.dtype) ** 1.4 * squares

    def step(now: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        solution, residual, direction, before = now
        image = product(direction)
        curvature = safe_divisor(column_sums(direction * image))
        length = zero_outside(before, before > floor) / curvature
        solution, residual = solution + length * direction, residual - length * image
        squares = column_sums(residual * residual)
        direction = residual + squares / safe_divisor(before) * direction
        return solution, residual, direction, squares

    first = 0 * rhs, rhs, rhs, squares
    return repeat(step, first, _MAX_CG_STEPS, until=lambda x: xp.all(x[3] <= floor))[0]


class Analysis(NamedTuple):
    """A dictionary's coding in NumPy, and what its atoms were divided by."""

    coding: Coding
    norms: np.ndarray
    first_atom: int  # the first that is not zero


_ANALYSES: weakref.WeakKeyDictionary[Dictionary, Analysis] = weakref.WeakKeyDictionary()


def analyse_dictionary(dictionary: Dictionary) -> Analysis:
    """Analyse a dictionary, or recall the result, since it cannot change."""
    if (analysis := _ANALYSES.get(dictionary)) is None:
        atoms, norms = get_operator(dictionary).normalize()
        if not norms.any():
            raise ValueError("every atom is zero. Use None for a plain mode.")
        if operators.is_faster_as_matrix(atoms):
            atoms = Matrix(atoms.matrix())
        first = int(np.argmax(norms > 0))
        analysis = Analysis(_choose_coding(atoms), norms + (norms == 0), first)
        _ANALYSES[dictionary] = analysis
    return analysis


def _choose_coding(atoms: Operator) -> Coding:
    """Steps 2 to 6 of Algorithm 1: factorise atoms that are not orthonormal."""
    (length, n_atoms), codes = atoms.shape, random_codes(atoms.shape[1])
    # Probing costs a few products; the Gram matrix of a complete basis is cubic.
    if np.abs(atoms.rmatmat(atoms.matmat(codes)) - codes).max() < 1e-10:
        return Orthonormal(atoms)
    is_dense, are_few = isinstance(atoms, Matrix), n_atoms <= _MAX_ATOMS_TO_FACTORISE
    if are_few and not is_dense:
        # This needs nothing of the matrix's size, but squaring may lose many digits.
        squares, right = np.linalg.eigh(atoms.gram())
        if squares[0] >= 1e-3 * squares[-1]:
            singular, right = np.sqrt(squares[::-1]), right[:, ::-1].copy()
            basis = operators.Product(atoms, Matrix(right / singular))
            return _factorised(atoms, basis, singular, right)
    if is_dense or length * n_atoms <= (_LARGEST_SVD if are_few else _QUICK_SVD):
        check_memory(
            8.0 * (3 * length * n_atoms + 4 * min(length, n_atoms) ** 2),
            f"Analysing a non-orthogonal dictionary of shape {atoms.shape}",
            "Use fewer atoms, or an orthonormal dictionary.",
        )
        left, singular, right = np.linalg.svd(atoms.matrix(), full_matrices=False)
        kept = singular > _SPAN_CUTOFF * singular[0]
        return _factorised(atoms, Matrix(left[:, kept]), singular[kept], right[kept].T)
    for _ in range(_POWER_STEPS):
        codes = atoms.rmatmat(atoms.matmat(codes / np.linalg.norm(codes)))
    # Power iteration comes from below. Steps stay stable if it is a quarter short.
    return MatrixFree(atoms, lipschitz=1.02 * float(np.linalg.norm(codes)))


def _factorised(atoms: Operator, left: Operator, values: Any, right: Any) -> Coding:
    """The coding of a singular value decomposition in NumPy."""
    mean = float(np.exp(np.log(values**2 + 1e-3 * np.mean(values**2)).mean()))
    top = float(values[0] ** 2)
    return Factorised(atoms, left, values, right, lipschitz=top, mean_eigenvalue=mean)


def random_codes(n_atoms: int) -> np.ndarray:
    """A few fixed random codes, which have some of every direction."""
    return np.random.RandomState(0).standard_normal((n_atoms, 4))


@dataclass(frozen=True, eq=False)
class NullSpace:
    """The codes that change no observed row, as the kernel of a map of norm 1.

    The map is ``gain * B.T B`` for ``B = rows``, or the identity less that.
    """

    rows: Operator
    gain: float = 1.0
    complement: bool = False
    exact: bool = True  # whether the map is a projection

    def seen(self, codes: Tensor) -> Tensor:
        """Apply the map."""
        part = self.rows.rmatmat(self.rows.matmat(codes)) * self.gain
        return codes - part if self.complement else part

    def unseen(self, codes: Tensor) -> Tensor:
        """Project ``codes`` on the null space, or nearly so if not ``exact``."""
        seen = self.seen(codes)
        return codes - (seen if self.exact else conjugate_gradients(self.seen, seen))


def find_null_space(coding: Coding, empty: np.ndarray) -> NullSpace | None:
    """The null space, if any, of a NumPy coding whose ``empty`` rows are unobserved."""
    atoms, (length, n_atoms) = coding.atoms, coding.atoms.shape
    if coding.orthonormal and not empty.any():
        return None
    if coding.orthonormal and length == n_atoms:
        hidden = operators.take_rows(atoms, np.flatnonzero(empty))
        return NullSpace(hidden, complement=True)
    if isinstance(coding, Factorised) and not empty.any():
        row_space = coding.right.T
    elif isinstance(atoms, Matrix) or length * n_atoms <= _QUICK_SVD:
        _, values, directions = np.linalg.svd(atoms.matrix()[~empty], False)
        row_space = directions[values > _SPAN_CUTOFF]
    else:
        if empty.any():
            atoms = operators.take_rows(atoms, np.flatnonzero(~empty))
        space = NullSpace(atoms, 1 / coding.lipschitz, exact=False)
        return (
            space if np.abs(space.unseen(random_codes(n_atoms))).max() > 1e-2 else None
        )
    return NullSpace(Matrix(row_space)) if len(row_space) < n_atoms else None
