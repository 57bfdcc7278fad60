"""A dictionary as the solver sees it: orthonormal, factorised, or matrix-free."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar

import numpy as np

from .._backend.algebra import non_zero
from .._backend.arrays import Tensor, column_norms, context_of, epsilon
from .._operators import Identity, Matrix, Operator
from .._operators.linear import Convert
from .cone import Cone, find_cone

_MOST_CG_STEPS = 200
# Keeps a start's codes small where a dictionary is badly conditioned.
DAMPING = 1e-4


@dataclass(frozen=True, eq=False)
class Coding(ABC):
    """Unit-norm atoms ``A``, and the small problems that can be solved with them."""

    atoms: Operator
    cone: Cone | None = field(default=None, kw_only=True)  # if it is constrained

    orthonormal: ClassVar[bool] = False
    # Whether ``encode`` and ``ridge`` are closed forms, rather than iterations.
    direct: ClassVar[bool] = True

    @property
    def is_identity(self) -> bool:
        """Whether each row of the factor stands alone."""
        return isinstance(self.atoms, Identity)

    @property
    def lifts(self) -> bool:
        """Whether the factor has a constraint that is not one on the codes."""
        return self.cone is not None and not self.cone.on_codes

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
    def ridge(self, rhs: Tensor, scales: Tensor, rho: Tensor) -> Tensor:
        """Solve ``(scales[r] A.T A + rho) y = rhs[:, r]`` for each column."""

    def on(self, convert: Convert) -> "Coding":
        """Move from NumPy to the backend that ``convert`` gives."""
        moved: dict[str, Any] = {}
        for name in (entry.name for entry in fields(self)):
            if isinstance(part := getattr(self, name), Operator | Cone):
                moved[name] = part.on(convert)
            elif isinstance(part, np.ndarray):
                moved[name] = convert(part)
        return replace(self, **moved)

    def feasible(
        self, block: Tensor, near: Tensor | None = None, share: float = 0
    ) -> Tensor:
        """Bring ``block`` into the cone, and keep ``share`` of the point ``near``."""
        if self.cone is None:
            return block
        if near is not None and self.lifts:
            near = self.atoms.synthesise(near).clip(0)
        return self.cone.raised(
            self.atoms, block, 0.0 if near is None else share * near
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

    def ridge(self, rhs: Tensor, scales: Tensor, rho: Tensor) -> Tensor:
        return rhs / (scales + rho)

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

    def ridge(self, rhs: Tensor, scales: Tensor, rho: Tensor) -> Tensor:
        # The first term covers the null space of an overcomplete dictionary.
        gains = 1 / (self.singular[:, None] ** 2 * scales + rho) - 1 / rho
        return rhs / rho + self.right @ (gains * (self.right.T @ rhs))

    def projected(self) -> Coding:
        atoms, span = (self.right * self.singular).T, Identity(len(self.singular))
        return Factorised(Matrix(atoms), span, self.singular, self.right)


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
        return self.ridge(self.atoms.correlate(factor), 1.0, damping)

    def ridge(self, rhs: Tensor, scales: Tensor, rho: Tensor) -> Tensor:
        atoms = self.atoms
        return conjugate_gradients(
            lambda y: scales * atoms.correlate(atoms.synthesise(y)) + rho * y, rhs
        )


def conjugate_gradients(product: Callable[[Tensor], Tensor], rhs: Tensor) -> Tensor:
    """Solve ``product(x) = rhs`` by columns, for a positive semi-definite product."""
    squares = (rhs * rhs).sum(0)
    # Steps below this level would follow round-off into the null space.
    enough = epsilon(context_of(rhs)) ** 1.4 * squares
    solution, residual, direction = 0 * rhs, rhs, rhs
    for _ in range(_MOST_CG_STEPS):
        if not (squares > enough).any():
            break
        image = product(direction)
        length = (squares > enough) * squares / non_zero((direction * image).sum(0))
        solution, residual = solution + length * direction, residual - length * image
        before, squares = squares, (residual * residual).sum(0)
        direction = residual + squares / non_zero(before) * direction
    return solution
