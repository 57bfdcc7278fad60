"""A dictionary as the solver sees it: orthonormal, factorised, or matrix-free."""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from .._backend.algebra import (
    apply_gram,
    column_norms,
    column_sums,
    identity_like,
    inverse,
    safe_divisor,
    zero_outside,
)
from .._backend.arrays import Tensor, context_of, epsilon, namespace
from .._backend.resources import check_memory
from .._backend.tracing import repeat
from .._base.utils import cached_property
from ..dictionaries import Dictionary
from ..dictionaries._dictionary import operator_of
from ..dictionaries._operators import (
    Convert,
    Identity,
    Matrix,
    Operator,
    Product,
    take_rows,
    writes_out_faster,
)
from .splitting import Cone, ConstraintSplit, find_cone

_MOST_CG_STEPS = 200
# Keeps a start's codes small where a dictionary is badly conditioned.
DAMPING = 1e-4

Solve: TypeAlias = Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Coding(ABC):
    """Unit-norm atoms ``A``, and the small problems that can be solved with them."""

    atoms: Operator
    restriction: ConstraintSplit | None = field(default=None, kw_only=True)

    orthonormal: ClassVar[bool] = False
    # Whether ``encode`` and ``ridge`` are closed forms, rather than iterations.
    direct: ClassVar[bool] = True

    @cached_property
    def is_identity(self) -> bool:
        """Whether each row of the factor stands alone."""
        return isinstance(self.atoms, Identity)

    @cached_property
    def splits(self) -> bool:
        """Whether the factor has a constraint that is not one on the codes."""
        return self.restriction is not None and not self.restriction.on_codes

    @property
    @abstractmethod
    def span(self) -> Operator:
        """An orthonormal basis of a space that holds the atoms."""

    @property
    def dimension(self) -> int:
        """The number of independent atoms, or a bound on it."""
        return min(self.span.shape[1], self.atoms.shape[1])

    @property
    def noise_gain(self) -> Tensor:
        """How much more noise a least-squares code has than a lone atom's would."""
        return 1.0

    @property
    @abstractmethod
    def largest(self) -> Tensor:
        """The largest eigenvalue of ``A.T A``."""

    @abstractmethod
    def encode(self, factor: Tensor, damping: float = 0.0) -> Tensor:
        """The smallest codes ``Y`` that minimise ``|A Y - F|^2 + damping |Y|^2``."""

    @abstractmethod
    def ridge(self, scale: float, rho: float) -> Solve:
        """A function that solves ``(scale A.T A + rho) Y = C`` for ``Y``."""

    @abstractmethod
    def sylvester(self, gram: Tensor, rho: Tensor) -> Solve:
        """The same for ``A.T A Y gram + rho Y = C``: the paper's closed form."""

    def on(self, convert: Convert) -> "Coding":
        """Move from NumPy to the backend that ``convert`` gives."""
        moved: dict[str, Any] = {}
        for name in (entry.name for entry in fields(self)):
            if isinstance(part := getattr(self, name), Operator | ConstraintSplit):
                moved[name] = part.on(convert)
            elif isinstance(part, np.ndarray):
                moved[name] = convert(part)
        return replace(self, **moved)

    def feasible(
        self, block: Tensor, near: Tensor | None = None, share: float = 0
    ) -> Tensor:
        """Make ``block`` feasible. If non-negative, it keeps ``share`` of ``near``."""
        if self.restriction is None:
            return block
        if near is not None and self.splits:
            near = self.factor_of(near)
        floor = 0.0 if near is None else share * near
        return self.restriction.raised(self.atoms, block, floor)

    def factor_of(self, codes: Tensor) -> Tensor:
        """The factor, without what round-off or ADMM has left of infeasibility."""
        if self.is_identity:
            return codes
        factor = self.atoms.synthesise(codes)
        return (
            factor if self.restriction is None else self.restriction.prox(factor, 0.0)
        )

    def projected(self) -> "Coding":
        """The same atoms, for data that has been projected on ``span``."""
        return self


@dataclass(frozen=True, eq=False)
class Orthonormal(Coding):
    """``A.T A = I``."""

    orthonormal: ClassVar[bool] = True

    @property
    def span(self) -> Operator:
        return self.atoms

    @property
    def largest(self) -> Tensor:
        return 1.0

    def encode(self, factor: Tensor, damping: float = 0.0) -> Tensor:
        # Damping would only rescale each column, which no caller needs.
        return self.atoms.correlate(factor)

    def ridge(self, scale: float, rho: float) -> Solve:
        return lambda side: side / (scale + rho)

    def sylvester(self, gram: Tensor, rho: Tensor) -> Solve:
        return partial(apply_gram, inverse(gram + rho * identity_like(gram)))

    def projected(self) -> Coding:
        return plain_coding(self.atoms.shape[1])


def cone_of(coding: Coding) -> Cone | None:
    """How to keep a NumPy coding's factor non-negative; None if that cannot be done."""
    flat = coding.encode(np.ones((coding.atoms.shape[0], 1)), DAMPING)
    return find_cone(coding.atoms, flat)


def plain_coding(length: int) -> Coding:
    """The coding of a mode with no dictionary."""
    return Orthonormal(Identity(length))


@dataclass(frozen=True, eq=False)
class Factorised(Coding):
    """``A = left @ diag(singular) @ right.T``, with no singular value of zero."""

    left: Operator
    singular: Tensor
    right: Tensor
    typical: float = 1.0  # about the geometric mean of the squared singular values

    @classmethod
    def of(
        cls, atoms: Operator, left: Operator, singular: np.ndarray, right: np.ndarray
    ) -> "Factorised":
        """Take a singular value decomposition in NumPy."""
        logs = np.log(singular**2 + 1e-3 * np.mean(singular**2))
        return cls(atoms, left, singular, right, float(np.exp(logs.mean())))

    @property
    def span(self) -> Operator:
        return self.left

    @property
    def largest(self) -> Tensor:
        return self.singular[0] ** 2

    @property
    def noise_gain(self) -> Tensor:
        return column_norms((self.right / self.singular).T).clip(1)[:, None]

    def encode(self, factor: Tensor, damping: float = 0.0) -> Tensor:
        gains = self.singular / (self.singular**2 + damping)
        return self.right @ (self.left.correlate(factor) * gains[:, None])

    def ridge(self, scale: float, rho: float) -> Solve:
        gains = 1 / (self.singular[:, None] ** 2 * scale + rho) - 1 / rho
        # The first term covers the null space of an overcomplete dictionary.
        return lambda side: side / rho + self.right @ (gains * (self.right.T @ side))

    def sylvester(self, gram: Tensor, rho: Tensor) -> Solve:
        squares, right, turned = self.singular[:, None] ** 2, self.right, self.right.T
        if isinstance(gram, np.ndarray):
            # In the Gram matrix's eigenvectors, it falls apart into single entries.
            values, vectors = np.linalg.eigh(gram)
            gains = 1 / (squares * values.clip(0) + rho) - 1 / rho
            return lambda side: (
                side / rho + right @ ((gains * (turned @ side @ vectors)) @ vectors.T)
            )
        # An eigensolver would wait for the device, so each row gets an inverse.
        identity = identity_like(gram)
        inverses = inverse(squares[:, :, None] * gram + rho * identity)
        if right.shape[0] == right.shape[1]:
            return lambda side: right @ apply_gram(inverses, turned @ side)
        inverses = inverses - identity / rho
        return lambda side: side / rho + right @ apply_gram(inverses, turned @ side)

    def projected(self) -> Coding:
        atoms, span = (self.right * self.singular).T, Identity(len(self.singular))
        return Factorised.of(Matrix(atoms), span, self.singular, self.right)


@dataclass(frozen=True, eq=False)
class MatrixFree(Coding):
    """Atoms too many to factorise, known only by their products."""

    bound: float

    direct: ClassVar[bool] = False

    @property
    def span(self) -> Operator:
        return Identity(self.atoms.shape[0])

    @property
    def largest(self) -> Tensor:
        return self.bound

    def encode(self, factor: Tensor, damping: float = 0.0) -> Tensor:
        return self.ridge(1.0, damping)(self.atoms.correlate(factor))

    def ridge(self, scale: float, rho: float) -> Solve:
        return partial(conjugate_gradients, lambda y: scale * self._gram(y) + rho * y)

    def sylvester(self, gram: Tensor, rho: Tensor) -> Solve:
        values, vectors = namespace(gram).linalg.eigh(gram)
        solve = self.ridge(abs(values), rho)
        return lambda side: solve(side @ vectors) @ vectors.T

    def _gram(self, codes: Tensor) -> Tensor:
        return self.atoms.correlate(self.atoms.synthesise(codes))


def conjugate_gradients(product: Solve, rhs: Tensor) -> Tensor:
    """Solve ``product(x) = rhs`` by columns, for a positive semi-definite product."""
    xp, squares = namespace(rhs), column_sums(rhs * rhs)
    # Steps below this level would follow round-off into the null space.
    enough = epsilon(context_of(rhs)) ** 1.4 * squares

    def step(now: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        solution, residual, direction, before = now
        image = product(direction)
        length = zero_outside(before, before > enough) / safe_divisor(
            column_sums(direction * image)
        )
        solution, residual = solution + length * direction, residual - length * image
        squares = column_sums(residual * residual)
        return (
            solution,
            residual,
            residual + squares / safe_divisor(before) * direction,
            squares,
        )

    first = 0 * rhs, rhs, rhs, squares
    return repeat(
        step, first, _MOST_CG_STEPS, until=lambda now: xp.all(now[3] <= enough)
    )[0]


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


def analyse_dictionary(dictionary: Dictionary) -> Analysis:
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
