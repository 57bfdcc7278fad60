"""Losses of single cells: the built-in ones, and the base class of your own."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from ._backend.algebra import safe_divisor
from ._backend.arrays import Tensor, namespace
from ._base.checks import check_non_negative

__all__ = ["Huber", "Loss", "Poisson", "Squared"]


class Loss(ABC):
    """A function of a cell's value ``x`` and of the model's value ``m`` there.

    Pass an instance as ``loss``. Its methods get arrays of one shape, work entry by
    entry, and must not change them. Written with operators and with the functions of
    ``array_api_compat.array_namespace(m)``, they run on every backend.

    Attributes
    ----------
    lower_bound : float
        The lowest ``m`` that the loss takes: ``-inf``, or 0, which makes every factor
        non-negative.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_mdtd import dictionary_parafac
    >>> class PseudoHuber(Loss):
    ...     def value(self, x, m):
    ...         return (1 + (m - x) ** 2) ** 0.5 - 1
    ...     def gradient(self, x, m):
    ...         return (m - x) * self.curvature(x, m)
    ...     def curvature(self, x, m):
    ...         return 1 / (1 + (m - x) ** 2) ** 0.5
    >>> table = np.full((20, 20), 9.0) + 30 * np.eye(20)
    >>> model = dictionary_parafac(table, 1, loss=PseudoHuber(), random_state=0)
    >>> print(model.to_tensor().max().round(1))
    9.1
    """

    lower_bound: float = -math.inf

    @abstractmethod
    def value(self, x: Tensor, m: Tensor) -> Tensor:
        """The loss of each cell."""

    @abstractmethod
    def gradient(self, x: Tensor, m: Tensor) -> Tensor:
        """Its derivative with respect to ``m``."""

    @abstractmethod
    def curvature(self, x: Tensor, m: Tensor) -> Tensor:
        """Its second derivative, the Fisher weight, or a bound on either.

        This only sets the length of steps, and those that prove too long are
        shortened. One number for all cells makes a sweep far cheaper.
        """

    def mean(self, m: Tensor) -> Tensor:
        """The expected ``x``, from which a fit's errors are measured. By default m."""
        return m


@dataclass(frozen=True)
class Squared(Loss):
    """``(x - m)^2 / 2``, which is ``loss="squared"``.

    Examples
    --------
    >>> Squared().value(1.0, 4.0)
    4.5
    """

    def value(self, x: Tensor, m: Tensor) -> Tensor:
        return (m - x) ** 2 / 2

    def gradient(self, x: Tensor, m: Tensor) -> Tensor:
        return m - x

    def curvature(self, x: Tensor, m: Tensor) -> float:
        return 1.0


@dataclass(frozen=True)
class Huber(Loss):
    """Squared error up to a threshold, and straight lines beyond: ``loss="huber"``.

    Parameters
    ----------
    threshold : float, optional
        In the data's units. By default a fit lets it follow the noise.

    Examples
    --------
    >>> print(Huber(threshold=2.0).value(1.0, 4.0))
    4.0
    """

    threshold: float | None = None

    def __post_init__(self) -> None:
        given = self.threshold
        if given is not None and not check_non_negative(given, "threshold"):
            raise ValueError("threshold must be above 0.")

    def value(self, x: Tensor, m: Tensor) -> Tensor:
        slope = self.gradient(x, m)
        return slope * (m - x - slope / 2)

    def gradient(self, x: Tensor, m: Tensor) -> Tensor:
        limit = float(self.threshold or math.inf)
        return namespace(m).clip(m - x, -limit, limit)

    def curvature(self, x: Tensor, m: Tensor) -> float:
        return 1.0


@dataclass(frozen=True)
class Poisson(Loss):
    """``x log(x / m) - x + m``, half the Poisson deviance: ``loss="poisson"``.

    Examples
    --------
    >>> print(Poisson().value(0.0, 3.0))
    3.0
    """

    lower_bound = 0.0

    def value(self, x: Tensor, m: Tensor) -> Tensor:
        return x * namespace(m).log(safe_divisor(x / m)) - x + m

    def gradient(self, x: Tensor, m: Tensor) -> Tensor:
        return 1 - x / m

    def curvature(self, x: Tensor, m: Tensor) -> Tensor:
        return 1 / m
