"""A dictionary as the solver sees it: orthonormal, factorised, or matrix-free."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, ClassVar, TypeAlias

import numpy as np

from .._api.caching import cached_property
from .._backend.algebra import (
    apply_gram,
    column_norms,
    column_sums,
    identity_like,
    inverse,
    non_zero,
    zeroed,
)
from .._backend.arrays import Tensor, context_of, epsilon, namespace
from .._backend.tracing import repeat
from .._operators import Identity, Matrix, Operator
from .._operators.linear import Convert
from .restriction import Cone, Restriction, find_cone

_MOST_CG_STEPS = 200
# Keeps a start's codes small where a dictionary is badly conditioned.
DAMPING = 1e-4

Solve: TypeAlias = Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Coding(ABC):
    """Unit-norm atoms ``A``, and the small problems that can be solved with them."""

    atoms: Operator
    restriction: Restriction | None = field(default=None, kw_only=True)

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
            if isinstance(part := getattr(self, name), Operator | Restriction):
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
        length = zeroed(before, before > enough) / non_zero(
            column_sums(direction * image)
        )
        solution, residual = solution + length * direction, residual - length * image
        squares = column_sums(residual * residual)
        return (
            solution,
            residual,
            residual + squares / non_zero(before) * direction,
            squares,
        )

    first = 0 * rhs, rhs, rhs, squares
    return repeat(
        step, first, _MOST_CG_STEPS, until=lambda now: xp.all(now[3] <= enough)
    )[0]
