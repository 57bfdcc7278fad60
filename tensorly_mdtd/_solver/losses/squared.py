"""Squared error."""

import math
from typing import ClassVar

import numpy as np

from ..._backend.algebra import Factors, cross_gram
from ..._backend.arrays import epsilon
from ..._data import Data
from ..state import State
from ..terms import Quadratic
from .interface import Blocks, LastBlock, Loss, Misfit


class SquaredLoss(Loss):
    """``1/2 |X - M|^2`` over the observed cells."""

    is_quadratic: ClassVar[bool] = True

    def measure(self, state: State, last: LastBlock | None = None) -> Misfit:
        data = self.data
        if last is None or self.fills_gaps:
            error = data.squared_error(state.model)
        else:
            # |X - M|^2 = |X|^2 + 2 q(F), where q is the block's quadratic.
            assert isinstance(last.fit, Quadratic)
            value = last.fit.value(state.factors[last.mode] * state.weights)
            error = data.squared_norm + 2 * float(value)
        # Expanding the square loses every digit of a tiny error, so that one is
        # measured again from the residual where the data allows.
        noise = 16 * epsilon(data.context) * data.squared_norm
        if error > 8 * noise:
            return squared_misfit(error, noise)
        if (precise := data.precise_squared_error(state.model)) is None:
            return squared_misfit(max(error, noise), noise)
        return squared_misfit(precise, noise * math.sqrt(precise) / (data.norm or 1))

    def blocks(self, start: State, bold: bool = False) -> Blocks:
        fill = start.model if self.fills_gaps else None
        return lambda state, mode: quadratic(self.data, state.factors, mode, fill)

    def of_cells(self, values: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        return (values - predicted) ** 2 / 2

    def sharpened(self, misfit: Misfit, state: State) -> Misfit:
        data = self.data
        if misfit.squared_error > 1e5 * epsilon(data.context) * data.squared_norm:
            return misfit
        precise = data.precise_squared_error(state.model)
        return misfit if precise is None else squared_misfit(precise)


def quadratic(
    data: Data, factors: Factors, mode: int, fill: Factors | None
) -> Quadratic:
    """The squared loss as a function of one factor.

    Gaps that hold the model ``fill`` add ``(M - fill)^2 / 2`` each: an upper bound
    that touches at ``fill``, and has one Gram matrix for all rows.
    """
    rhs = data.mttkrp(factors, mode, fill)
    if data.complete or fill is not None:
        return Quadratic(rhs, cross_gram(factors, factors, skip=mode))
    return Quadratic(rhs, data.row_grams(factors, mode))


def squared_misfit(squared_error: float, resolution: float = 0.0) -> Misfit:
    """The misfit of a model with this error, under the squared loss."""
    return Misfit(squared_error / 2, squared_error, squared_error, resolution)
