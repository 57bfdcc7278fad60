"""The base class, and the constraints whose projections are array operations."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .._backend.algebra import column_sums, positive_part, safe_divisor, zero_outside
from .._backend.arrays import Tensor, convert_like, namespace
from .._base.types import TensorLike
from .._labels.containers import labels_of_rows
from .._labels.unwrapping import read_with_nan

# Alternations between the directions of orthogonal columns and their lengths.
_PROCRUSTES_STEPS = 3


class Constraint(ABC):
    """A constraint or a regularization on one factor, known by its proximal step.

    Pass an instance in ``constraints``. The scale of a component may lie in any of its
    factors, so a constraint must not depend on the scale of a column. A set must hold
    every positive multiple of its members' columns, and a penalty must be a sum over
    the columns that grows in proportion to each.

    Attributes
    ----------
    orders_components : bool
        Whether columns are treated differently. The model then keeps their order. A
        fit finds this out for a constraint of your own.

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

    orders_components = False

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


@dataclass(frozen=True)
class Orthogonal(Constraint):
    """The columns are orthogonal to each other. This is ``"orthogonal"``.

    Parameters
    ----------
    non_negative : bool, default False
        Also have no negative entry, so that each row belongs to at most one column. A
        fit sets this on a non-negative mode.

    Examples
    --------
    >>> import numpy as np
    >>> factor = Orthogonal().prox(np.array([[2.0, 1.0], [1.0, 2.0]]), 1.0)
    >>> abs(factor.T @ factor).round(6)
    array([[4., 0.],
           [0., 4.]])
    """

    non_negative: bool = False

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        xp = namespace(x)
        if self.non_negative:
            is_peak = x == xp.max(x, axis=1)[:, None]
            is_first = xp.cumulative_sum(xp.astype(is_peak, x.dtype), axis=1) == 1
            return zero_outside(positive_part(x), is_peak & is_first)
        lengths = xp.linalg.vector_norm(x, axis=0)
        for _ in range(_PROCRUSTES_STEPS):
            # A floor keeps the directions of short columns out of round-off's hands.
            shares = lengths / safe_divisor(xp.max(lengths)) + 1e-3
            left, _, right = xp.linalg.svd(x * shares, full_matrices=False)
            lengths = column_sums((directions := left @ right) * x)
        return directions * lengths


class Known(Constraint):
    """Some entries of the factor are known, up to each column's scale.

    Column ``r`` of ``values`` describes component ``r``, so the model keeps its
    components in that order, and does not sort them by weight.

    Parameters
    ----------
    values : array_like of shape (length, k) or (length,)
        The first ``k`` columns of the factor, with NaN for entries that are unknown.
        Labelled rows are matched to the mode's labels.

    Examples
    --------
    >>> import numpy as np
    >>> Known([1.0, 2.0, np.nan]).prox(np.array([[4.0, 1], [3, 1], [7, 1]]), 1.0)
    array([[2., 1.],
           [4., 1.],
           [7., 1.]])
    """

    orders_components = True

    def __init__(self, values: TensorLike) -> None:
        array = np.array(read_with_nan(values, "values"), float)
        if array.ndim not in (1, 2) or np.isinf(array).any():
            raise ValueError(
                "values must be a vector or a matrix of finite numbers, and NaN where "
                f"an entry is unknown; got shape {array.shape}."
            )
        self.values = array.reshape(len(array), -1)
        self.labels = labels_of_rows(values)

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        padded = np.full(x.shape, np.nan)
        padded[:, : self.values.shape[1]] = self.values
        known = np.nan_to_num(padded)
        known /= safe_divisor(np.abs(known).max(axis=0))
        unit = convert_like(known / safe_divisor(np.linalg.norm(known, axis=0)), x)
        # A negative multiple would turn a spectrum upside down.
        scales = positive_part(column_sums(unit * x))
        return x * convert_like(np.isnan(padded), x) + unit * scales
