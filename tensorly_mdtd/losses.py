"""Losses of single cells: the built-in ones, and the base class of your own."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from ._backend.algebra import safe_divisor
from ._backend.arrays import Tensor, namespace
from ._base.checks import check_non_negative

__all__ = [
    "Bernoulli",
    "Gamma",
    "Huber",
    "Loss",
    "NegativeBinomial",
    "Poisson",
    "Squared",
]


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
    support : str
        The values of ``x`` that ``is_valid`` accepts, in words, for the error.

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
    support: str = "other values"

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

    def is_valid(self, x: Tensor) -> Tensor:
        """Flag the values that the loss can take. A fit refuses any other."""
        return x == x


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

    lower_bound, support = 0.0, "counts"

    def is_valid(self, x: Tensor) -> Tensor:
        return x >= 0

    def value(self, x: Tensor, m: Tensor) -> Tensor:
        return x * namespace(m).log(safe_divisor(x / m)) - x + m

    def gradient(self, x: Tensor, m: Tensor) -> Tensor:
        return 1 - x / m

    def curvature(self, x: Tensor, m: Tensor) -> Tensor:
        return 1 / m


@dataclass(frozen=True)
class Bernoulli(Loss):
    """``log(1 + exp(m)) - x m`` for zeros and ones: ``loss="bernoulli"``.

    The model holds log-odds, and ``predict`` gives the probabilities.

    Examples
    --------
    >>> print(round(Bernoulli().value(1.0, 0.0), 3), Bernoulli().mean(0.0))
    0.693 0.5
    """

    support = "zeros and ones"

    def is_valid(self, x: Tensor) -> Tensor:
        return (x == 0) | (x == 1)

    def mean(self, m: Tensor) -> Tensor:
        # Below this limit, the exponential would overflow float32.
        return 1 / (1 + namespace(m).exp(-namespace(m).clip(m, -80.0)))

    def value(self, x: Tensor, m: Tensor) -> Tensor:
        xp, size = namespace(m), abs(m)
        return xp.log1p(xp.exp(-size)) + (size + m) / 2 - x * m

    def gradient(self, x: Tensor, m: Tensor) -> Tensor:
        return self.mean(m) - x

    def curvature(self, x: Tensor, m: Tensor) -> Tensor:
        # A cell that is confidently wrong has no curvature, and would throw a step far.
        chance = self.mean(m)
        return namespace(m).maximum(chance * (1 - chance), abs(chance - x) / 4)


@dataclass(frozen=True)
class Gamma(Loss):
    """``x / m - log(x / m) - 1``, half the gamma deviance: ``loss="gamma"``.

    It suits positive data whose noise is in proportion to its size. The variance is
    ``report.dispersion * m^2``.

    Examples
    --------
    >>> print(Gamma().value(3.0, 3.0))
    0.0
    """

    lower_bound, support = 0.0, "positive values"

    def is_valid(self, x: Tensor) -> Tensor:
        return x > 0

    def value(self, x: Tensor, m: Tensor) -> Tensor:
        return (ratio := x / m) - namespace(m).log(safe_divisor(ratio)) - 1

    def gradient(self, x: Tensor, m: Tensor) -> Tensor:
        return (1 - x / m) / m

    def curvature(self, x: Tensor, m: Tensor) -> Tensor:
        return 1 / (m * m)


@dataclass(frozen=True)
class NegativeBinomial(Loss):
    """Half the deviance of overdispersed counts: ``loss="negative_binomial"``.

    Their mean is ``m``, and their variance ``m + dispersion * m^2``.

    Parameters
    ----------
    dispersion : float, optional
        One over the number of successes. By default a fit estimates it, and gives it
        as ``report.dispersion``.

    Examples
    --------
    >>> print(round(NegativeBinomial(dispersion=1.0).value(0.0, 1.0), 3))
    0.693
    """

    dispersion: float | None = None

    lower_bound, support = 0.0, "counts"

    def __post_init__(self) -> None:
        if self.dispersion is not None:
            check_non_negative(self.dispersion, "dispersion")

    @property
    def _alpha(self) -> float:
        """The dispersion, kept off the Poisson limit, where a formula divides by 0."""
        return 1e-8 + (0.0 if self.dispersion is None else self.dispersion)

    def is_valid(self, x: Tensor) -> Tensor:
        return x >= 0

    def value(self, x: Tensor, m: Tensor) -> Tensor:
        xp, alpha = namespace(m), self._alpha
        spread = xp.log1p(alpha * (x - m) / (1 + alpha * m))
        return x * xp.log(safe_divisor(x / m)) - (x + 1 / alpha) * spread

    def gradient(self, x: Tensor, m: Tensor) -> Tensor:
        return (m - x) * self.curvature(x, m)

    def curvature(self, x: Tensor, m: Tensor) -> Tensor:
        return 1 / (m * (1 + self._alpha * m))


# The losses that have a name, which is also how a report and a file give them.
BY_NAME: dict[str, Loss] = {
    "squared": Squared(),
    "poisson": Poisson(),
    "huber": Huber(),
    "bernoulli": Bernoulli(),
    "gamma": Gamma(),
    "negative_binomial": NegativeBinomial(),
}


def resolve_loss(loss: str | Loss) -> Loss:
    """The loss itself, if its name is given."""
    return BY_NAME[loss] if isinstance(loss, str) else loss
