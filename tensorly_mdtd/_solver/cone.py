"""Keep a mode's factor non-negative, while it stays equal to atoms times codes."""

from dataclasses import dataclass

import numpy as np
import scipy.optimize

from .._backend.arrays import Tensor, library_of
from .._operators import Identity, Joined, Matrix, Operator, Product, SparseMatrix
from .._operators.linear import Convert

# A combination of atoms counts as level if its lowest row is this share of its highest.
_LEVEL = 1e-3


@dataclass(frozen=True, eq=False)
class Cone:
    """The codes whose factor has no negative entry.

    If the atoms are non-negative bumps, the codes are held non-negative too, and both
    fields are None. Otherwise ADMM holds the factor nearly non-negative, and adding
    some of ``lift``, whose factor ``level`` is positive, removes what is left.
    """

    lift: Tensor | None = None
    level: Tensor | None = None

    @property
    def on_codes(self) -> bool:
        """Whether the constraint is simply that no code is negative."""
        return self.lift is None

    def raised(self, atoms: Operator, block: Tensor, floor: Tensor = 0.0) -> Tensor:
        """Raise ``block`` until what is constrained of it reaches ``floor``."""
        if self.on_codes:
            return block + (floor - block).clip(0)
        shortfall = (floor - atoms.synthesise(block)) / self.level
        return block + self.lift * library_of(block).amax(shortfall, 0).clip(0)

    def on(self, convert: Convert) -> "Cone":
        """Move from NumPy to the backend that ``convert`` gives."""
        if self.lift is None or self.level is None:
            return self
        return Cone(convert(self.lift), convert(self.level))


def find_cone(atoms: Operator, flat: np.ndarray) -> Cone | None:
    """Find how to keep these atoms' factor non-negative, if that can be done.

    ``flat`` is a column: the least-squares code of a constant.
    """
    if isinstance(atoms, Identity):
        return Cone()
    reached = atoms.row_energy(np.ones(atoms.shape[1], bool)) > 1e-20

    def lifting(lift: np.ndarray | None) -> Cone | None:
        if lift is None:
            return None
        level = atoms.synthesise(lift)
        if not level[reached].min() > _LEVEL * level.max():
            return None
        # Rows that no atom reaches are always zero, and need no lift.
        return Cone(lift, np.where(reached[:, None], level, np.inf))

    # The fewer atoms a lift has, the fewer non-zeros it can add to a model.
    sums = atoms.correlate(np.ones((atoms.shape[0], 1)))
    flattest = np.sign(sums) * (np.arange(len(sums)) == np.abs(sums).argmax())[:, None]
    if cone := lifting(flattest):
        return cone
    if _is_non_negative(atoms):
        return Cone()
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
