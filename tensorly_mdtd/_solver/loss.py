"""The data term of the objective: all that the solver knows about it."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from .._base.algebra import Factors, cross_gram
from .._base.backend import Tensor, compiled, epsilon
from .._data import Data
from .block import Quadratic
from .state import State


class Misfit(NamedTuple):
    """How far a model is from the data."""

    loss: float
    squared_error: float  # reported whatever the loss
    resolution: float = 0.0  # losses closer than this differ only by round-off


class LastBlock(NamedTuple):
    """The block that a sweep updated last, which may spare a pass over the data."""

    mode: int
    fit: Quadratic


@dataclass(frozen=True)
class Loss(ABC):
    """A sum over the observed cells, which the solver lowers one factor at a time."""

    data: Data
    # Whether gaps are filled from the model, rather than left out exactly.
    fills_gaps: bool = False

    @abstractmethod
    def measure(self, state: State, last: LastBlock | None = None) -> Misfit:
        """The loss of a model."""

    @abstractmethod
    def anchor(self, state: State) -> Factors | None:
        """The model at which the bounds of a sweep from ``state`` touch the loss.

        None if the sweep needs no bounds, and minimises the loss itself.
        """

    @abstractmethod
    def block(self, factors: Factors, mode: int, anchor: Factors | None) -> Quadratic:
        """The loss, or its upper bound, as a function of one factor."""

    @abstractmethod
    def noise(self, misfit: Misfit, freedom: float) -> float:
        """The spread that noise gives the gradient along one unit-norm component.

        ``freedom`` is the number of observed cells less that of the parameters.
        """

    @abstractmethod
    def negligible(self, objective: float, tol: float) -> float:
        """The decrease of the objective in a sweep at which a fit has converged."""

    def sharpened(self, misfit: Misfit, state: State) -> Misfit:
        """A fit's last misfit, at the price of one more pass if that adds digits."""
        return misfit


class SquaredLoss(Loss):
    """``1/2 |X - M|^2`` over the observed cells."""

    def measure(self, state: State, last: LastBlock | None = None) -> Misfit:
        data = self.data
        if last is None or self.fills_gaps:
            error = data.squared_error(state.model)
        else:
            # |X - M|^2 = |X|^2 + 2 q(F), where q is the block's quadratic.
            value = _block_value(last.fit, state.factors[last.mode], state.weights)
            error = data.squared_norm + 2 * float(value)
        # Expanding the square loses every digit of a tiny error, so that one is
        # measured again from the residual where the data allows.
        noise = 16 * epsilon(data.context) * data.squared_norm
        if error > 8 * noise:
            return squared_misfit(error, noise)
        if (precise := data.precise_squared_error(state.model)) is None:
            return squared_misfit(max(error, noise), noise)
        return squared_misfit(precise, noise * math.sqrt(precise) / (data.norm or 1))

    def anchor(self, state: State) -> Factors | None:
        # Filled cells add (M - anchor)^2, which is zero at the anchor itself.
        return state.model if self.fills_gaps else None

    def block(self, factors: Factors, mode: int, anchor: Factors | None) -> Quadratic:
        rhs = self.data.mttkrp(factors, mode, anchor)
        if self.data.complete or anchor is not None:
            return Quadratic(rhs, cross_gram(factors, factors, skip=mode))
        return Quadratic(rhs, self.data.row_grams(factors, mode))

    def noise(self, misfit: Misfit, freedom: float) -> float:
        return math.sqrt(misfit.squared_error / freedom * self.data.observed_share)

    def negligible(self, objective: float, tol: float) -> float:
        # With no penalty, this is parafac's test on the change in relative error.
        norm, precision = self.data.norm, epsilon(self.data.context)
        level = max(math.sqrt(2 * objective), math.sqrt(precision) * norm)
        return max(tol, 2 * precision) * level * norm

    def sharpened(self, misfit: Misfit, state: State) -> Misfit:
        data = self.data
        if misfit.squared_error > 1e5 * epsilon(data.context) * data.squared_norm:
            return misfit
        precise = data.precise_squared_error(state.model)
        return misfit if precise is None else squared_misfit(precise)


def squared_misfit(squared_error: float, resolution: float = 0.0) -> Misfit:
    """The misfit of a model with this error, under the squared loss."""
    return Misfit(squared_error / 2, squared_error, resolution)


@compiled()
def _block_value(fit: Quadratic, factor: Tensor, weights: Tensor) -> Tensor:
    return fit.value(factor * weights)
