"""Constraints on a factor: non-negativity, and the base class of your own."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from ._backend.algebra import positive_part
from ._backend.arrays import Tensor

__all__ = ["Constraint", "NonNegative"]


class Constraint(ABC):
    """A constraint or a regularization on one factor, known by its proximal step.

    Pass an instance in ``constraints``. The scale of a component may lie in any of its
    factors, so a constraint must not depend on the scale of a column. A set must hold
    every positive multiple of its members' columns, and a penalty must be a sum over
    the columns that grows in proportion to each.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_mdtd import dictionary_parafac
    >>> class SumsToZero(Constraint):
    ...     def prox(self, x, step):
    ...         return x - x.mean(0)
    >>> table = np.outer([1.0, 2.0, 6.0], [1.0, 1.0])
    >>> model = dictionary_parafac(table, 1, constraints={0: SumsToZero()})
    >>> model.to_tensor()[:, 0].round(6)
    array([-2., -1.,  3.])
    """

    @abstractmethod
    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        """The ``y`` that minimises ``step * value(y) + |y - x|^2 / 2`` in the set.

        Parameters
        ----------
        x : tensor of shape (length, rank)
        step : float, or tensor of shape () or (rank,)
            It may be 0. A hard constraint ignores it, and returns the projection.

        Returns
        -------
        tensor of shape (length, rank)
        """

    def value(self, x: Tensor) -> Tensor:
        """The penalty on some columns, of shape (length, n). A hard one has none."""
        return 0.0


@dataclass(frozen=True)
class NonNegative(Constraint):
    """No entry is negative. This is ``"non_negative"``.

    Examples
    --------
    >>> import numpy as np
    >>> NonNegative().prox(np.array([[2.0, -1.0]]), 1.0)
    array([[2., 0.]])
    """

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        return positive_part(x)
