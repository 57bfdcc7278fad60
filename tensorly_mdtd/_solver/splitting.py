"""A mode's constraints, kept while its factor stays equal to atoms times codes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import scipy.optimize

from .._backend.algebra import positive_part, zero_outside
from .._backend.arrays import Tensor, namespace, on_backend_of
from ..dictionaries._operators import (
    Convert,
    Identity,
    Joined,
    Matrix,
    Operator,
    Product,
    SparseMatrix,
)

# A combination of atoms counts as level if its lowest row is this share of its highest.
_LEVEL = 1e-3
_DYKSTRA_ROUNDS = 20


def users_call(function: Callable[..., Any], array: Tensor, *arguments: Any) -> Any:
    """Sparse and stored data is fitted in NumPy, which TensorLy must then follow."""
    with on_backend_of(array):
        return function(array, *arguments)


@dataclass(frozen=True, eq=False)
class ConstraintSplit:
    """Any constraints, known by their proximal steps and the values of their penalties.

    If they are ``on_codes``, the codes' own proximal step keeps them. Otherwise ADMM
    gives them a copy of the factor, which meets the codes' as the fit converges.
    """

    on_codes: bool
    non_negative: bool = True
    proxes: tuple[Callable[..., Tensor], ...] = ()
    values: tuple[Callable[..., Tensor], ...] = ()
    strength: float = 1.0  # of the penalties, in the solver's units
    # Codes whose factor, the level, is positive.
    lift: Tensor | None = field(default=None, kw_only=True)
    level: Tensor | None = field(default=None, kw_only=True)

    # Whether entries stand alone, and any positive one is feasible.
    only_clips: ClassVar[bool] = False

    @property
    def restores(self) -> bool:
        """Whether ``raised`` makes any block feasible."""
        return self.on_codes or self.only_clips

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        """The proximal step of all together, by Dykstra's algorithm."""
        corrections = [0.0] * len(self.proxes)
        for _ in range(_DYKSTRA_ROUNDS if len(self.proxes) > 1 else 1):
            for index, prox in enumerate(self.proxes):
                shifted = x + corrections[index]
                x = users_call(prox, shifted + 0.0, step * self.strength)
                corrections[index] = shifted - x
        return x

    def prices(self, factor: Tensor) -> Tensor:
        """Each column's penalty. Feasibility is for ``prox`` to see to."""
        xp, nothing = namespace(factor), 0 * factor[0, 0]
        columns = (factor[:, r : r + 1] for r in range(factor.shape[1]))
        prices = xp.stack(
            [sum((users_call(v, c) for v in self.values), nothing) for c in columns]
        )
        return zero_outside(prices, prices < math.inf) * self.strength

    def raised(self, atoms: Operator, block: Tensor, floor: Tensor = 0.0) -> Tensor:
        """Make ``block`` feasible and, if non-negative, at least ``floor``."""
        if not self.on_codes:
            return block
        if self.non_negative:
            block = namespace(block).clip(block, floor)
        return self.prox(block, 0.0)

    def on(self, convert: Convert) -> Self:
        """Move from NumPy to the backend that ``convert`` gives."""
        if self.lift is None or self.level is None:
            return self
        return replace(self, lift=convert(self.lift), level=convert(self.level))


class Cone(ConstraintSplit):
    """Non-negativity alone: the codes whose factor has no negative entry.

    If the atoms are non-negative bumps, the codes are held non-negative too. Otherwise
    ADMM holds the factor nearly so, and adding some of ``lift`` removes what is left.
    """

    only_clips: ClassVar[bool] = True

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        return positive_part(x)

    def raised(self, atoms: Operator, block: Tensor, floor: Tensor = 0.0) -> Tensor:
        xp = namespace(block)
        if self.on_codes:
            return xp.clip(block, floor)
        shortfall = (floor - atoms.synthesise(block)) / self.level
        return block + self.lift * positive_part(xp.max(shortfall, axis=0))


def find_cone(atoms: Operator, flat: np.ndarray) -> Cone | None:
    """Find how to keep these atoms' factor non-negative, if that can be done.

    ``flat`` is a column: the least-squares code of a constant.
    """
    if isinstance(atoms, Identity):
        return Cone(on_codes=True)
    reached = atoms.row_energy(np.ones(atoms.shape[1], bool)) > 1e-20

    def lifting(lift: np.ndarray | None) -> Cone | None:
        if lift is None:
            return None
        level = atoms.synthesise(lift)
        if not level[reached].min() > _LEVEL * level.max():
            return None
        # Rows that no atom reaches are always zero, and need no lift.
        return Cone(False, lift=lift, level=np.where(reached[:, None], level, np.inf))

    # The fewer atoms a lift has, the fewer non-zeros it can add to a model.
    sums = atoms.correlate(np.ones((atoms.shape[0], 1)))
    flattest = np.sign(sums) * (np.arange(len(sums)) == np.abs(sums).argmax())[:, None]
    if cone := lifting(flattest):
        return cone
    if _is_non_negative(atoms):
        return Cone(on_codes=True)
    return (
        lifting(flat * (np.abs(flat) > 1e-2 * np.abs(flat).max()))
        or lifting(flat)
        or lifting(_smallest_lift(atoms, reached))
    )


def _is_non_negative(atoms: Operator) -> bool:
    if isinstance(atoms, Joined | Product):
        parts = atoms.parts if isinstance(atoms, Joined) else (atoms.left, atoms.right)
        return all(map(_is_non_negative, parts))
    if isinstance(atoms, Matrix | SparseMatrix):
        return bool(atoms.array.min() >= 0)
    return isinstance(atoms, Identity)


def _smallest_lift(atoms: Operator, reached: np.ndarray) -> np.ndarray | None:
    """Minimise ``|y|_1`` with ``1 <= A y <= 1 / (2 _LEVEL)``, by linear programming."""
    rows = atoms.matrix()[reached]
    limits = scipy.optimize.LinearConstraint(np.hstack([rows, -rows]), 1, 0.5 / _LEVEL)
    found = scipy.optimize.milp(np.ones(2 * rows.shape[1]), constraints=limits).x
    return None if found is None else np.subtract(*np.split(found[:, None], 2))
