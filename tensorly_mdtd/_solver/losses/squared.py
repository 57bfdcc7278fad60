"""Squared error."""

from typing import ClassVar

import numpy as np

from ..._backend.algebra import Factors, cross_gram, gram_of, non_zero
from ..._backend.arrays import Tensor, epsilon
from ..._backend.tracing import branch, larger, number
from ..._data import Data
from ...losses import Squared
from ..state import State
from ..terms import Quadratic
from .interface import Blocks, DataTerm, LastBlock, Misfit


class SquaredTerm(DataTerm):
    """``1/2 |X - M|^2`` over the observed cells."""

    is_quadratic: ClassVar[bool] = True

    def sums(self, state: State, last: LastBlock | None = None) -> list[Tensor]:
        if last is None or self.fills_gaps:
            return [self.data.squared_error(state.model)]
        # |X - M|^2 = |X|^2 + 2 q(F), where q is the block's quadratic.
        mode, fit = last
        assert isinstance(fit, Quadratic)
        value = fit.value(state.factors[mode] * state.weights)
        return [self.data.squared_norm + 2 * value]

    def misfit(self, sums: list[float], state: State) -> Misfit:
        data, error = self.data, sums[0]
        noise = 16 * epsilon(data.context) * data.squared_norm

        # Expanding the square loses every digit of a tiny error, so that one is
        # measured again from the residual where the data allows.
        def remeasured() -> Misfit:
            if (found := data.precise_squared_error(state.model)) is None:
                return squared_misfit(larger(error, noise), noise)
            precise = number(found)
            return squared_misfit(precise, noise * precise**0.5 / non_zero(data.norm))

        return branch(
            error > 8 * noise, lambda: squared_misfit(error, noise), remeasured
        )

    def blocks(self, start: State, boldness: float = 0.0) -> Blocks:
        data, fill = self.data, start.model if self.fills_gaps else None
        if fill is None and not data.complete:
            return lambda state, mode: quadratic(data, state.factors, mode, None)
        # Each factor's Gram matrix serves until that factor changes.
        known: list[tuple[Tensor, Tensor]] = [(None, None)] * len(start.factors)

        def shared(state: State, mode: int) -> Quadratic:
            gram = None
            for other, factor in enumerate(state.factors):
                if other != mode:
                    if known[other][0] is not factor:
                        known[other] = factor, gram_of(factor, factor)
                    gram = known[other][1] if gram is None else gram * known[other][1]
            return Quadratic(data.mttkrp(state.factors, mode, fill), gram)

        return shared

    def surrogate(self) -> DataTerm:
        return self

    def of_cells(self, values: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        return Squared().value(values, predicted)

    def sharpened(self, misfit: Misfit, state: State) -> Misfit:
        data = self.data
        if misfit.squared_error > 1e5 * epsilon(data.context) * data.squared_norm:
            return misfit
        precise = data.precise_squared_error(state.model)
        return misfit if precise is None else squared_misfit(number(precise))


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
