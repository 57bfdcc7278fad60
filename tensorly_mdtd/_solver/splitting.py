"""A mode's constraints, kept while its factor stays equal to atoms times codes."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.optimize

from .._backend.algebra import positive_part, zero_outside
from .._backend.arrays import Tensor, namespace, on_backend_of, precision_of
from .._backend.tracing import repeat
from ..dictionaries import _operators as operators
from ..dictionaries._operators import Operator

# A combination of atoms counts as level if its lowest row is this share of its highest.
_LEVEL = 1e-3
_DYKSTRA_ROUNDS = 20


def call_on_backend(
    function: Callable[..., Any], array: Tensor, *arguments: Any
) -> Any:
    """Call a user's function on its array's backend, which is NumPy for sparse data."""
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
    lift: Tensor | None = None  # a code whose factor is positive
    level: Tensor | None = None  # that factor
    composes: bool = False  # whether the proximal steps, taken in turn, make theirs
    orders_components: bool = False  # whether columns are treated differently

    # Whether entries stand alone, and any positive one is feasible.
    only_clips: ClassVar[bool] = False

    @property
    def is_exact(self) -> bool:
        """Whether ``restore`` makes any block feasible."""
        return self.on_codes or self.only_clips

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        """The proximal step of all together, by Dykstra's algorithm."""
        if self.composes or len(self.proxes) == 1:
            for prox in self.proxes:
                x = call_on_backend(prox, x + 0.0, step * self.strength)
            return x
        xp = namespace(x)
        settled = 100 * precision_of(x.dtype) * xp.max(abs(x))

        def cycle(point: tuple[Any, ...]) -> tuple[Any, ...]:
            x, corrections, change = point[0], list(point[1]), 0 * settled
            for index, prox in enumerate(self.proxes):
                shifted, before = x + corrections[index], x
                x = call_on_backend(prox, shifted + 0.0, step * self.strength)
                corrections[index] = shifted - x
                change = change + xp.max(abs(x - before))
            return x, corrections, change

        first = cycle((x, [0 * x] * len(self.proxes)))
        return repeat(cycle, first, _DYKSTRA_ROUNDS, until=lambda p: p[2] <= settled)[0]

    def column_penalties(self, factor: Tensor) -> Tensor:
        """Each column's penalty. Feasibility is for ``prox`` to see to."""
        xp, zero = namespace(factor), 0 * factor[0, 0]
        columns = (factor[:, r : r + 1] for r in range(factor.shape[1]))
        sums = [
            sum((call_on_backend(v, c) for v in self.values), zero) for c in columns
        ]
        penalties = xp.stack(sums)
        return zero_outside(penalties, penalties < math.inf) * self.strength

    def restore(self, atoms: Operator, block: Tensor, floor: Tensor = 0.0) -> Tensor:
        """Make ``block`` feasible and, if non-negative, at least ``floor``."""
        if not self.on_codes:
            return block
        if self.non_negative:
            block = namespace(block).clip(block, floor)
        return self.prox(block, 0.0)


class Cone(ConstraintSplit):
    """Non-negativity alone: the codes whose factor has no negative entry.

    If the atoms are non-negative bumps, the codes are held non-negative too. Otherwise
    ADMM holds the factor nearly so, and adding some of ``lift`` removes what is left.
    """

    only_clips: ClassVar[bool] = True

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        return positive_part(x)

    def restore(self, atoms: Operator, block: Tensor, floor: Tensor = 0.0) -> Tensor:
        xp = namespace(block)
        if self.on_codes:
            return xp.clip(block, floor)
        shortfall = (floor - atoms.matmat(block)) / self.level
        return block + self.lift * positive_part(xp.max(shortfall, axis=0))


def find_cone(atoms: Operator, constant: np.ndarray) -> Cone | None:
    """Find how to keep these atoms' factor non-negative, if that can be done.

    ``constant`` is a column: the least-squares code of a constant factor.
    """
    if isinstance(atoms, operators.Identity):
        return Cone(on_codes=True)
    reached = atoms.row_energy(np.ones(atoms.shape[1], bool)) > 1e-20
    for lift in _candidate_lifts(atoms, constant, reached):
        level = atoms.matmat(lift)
        if level[reached].min() > _LEVEL * level.max():
            # Rows that no atom reaches are always zero, and need no lift.
            level = np.where(reached[:, None], level, np.inf)
            return Cone(on_codes=False, lift=lift, level=level)
        if _is_non_negative(atoms):  # bumps, of which no single one is level
            return Cone(on_codes=True)
    return None


def _candidate_lifts(
    atoms: Operator, constant: np.ndarray, reached: np.ndarray
) -> Iterator[np.ndarray]:
    """Codes that may be level. The fewer atoms, the fewer non-zeros a lift can add."""
    sums = atoms.rmatmat(np.ones((atoms.shape[0], 1)))
    yield np.sign(sums) * (np.arange(len(sums)) == np.abs(sums).argmax())[:, None]
    yield constant * (np.abs(constant) > 1e-2 * np.abs(constant).max())
    yield constant
    # Minimise |y|_1 with 1 <= A y <= 1 / (2 _LEVEL), by linear programming.
    rows = atoms.matrix()[reached]
    limits = scipy.optimize.LinearConstraint(np.hstack([rows, -rows]), 1, 0.5 / _LEVEL)
    parts = scipy.optimize.milp(np.ones(2 * rows.shape[1]), constraints=limits).x
    if parts is not None:
        yield np.subtract(*np.split(parts[:, None], 2))


def _is_non_negative(atoms: Operator) -> bool:
    """Whether the atoms are known to have no negative entry."""
    if isinstance(atoms, operators.Joined):
        return all(map(_is_non_negative, atoms.parts))
    if isinstance(atoms, operators.Product):
        return _is_non_negative(atoms.left) and _is_non_negative(atoms.right)
    if isinstance(atoms, operators.Matrix | operators.SparseMatrix):
        return bool(atoms.array.min() >= 0)
    return isinstance(atoms, operators.Identity)
