"""What the solver may ask of a loss on some data, and squared error's answers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from .._backend.algebra import (
    Factors,
    component_energies,
    cross_gram,
    gram_of,
    inner,
    safe_divisor,
)
from .._backend.arrays import Context, Tensor, epsilon, ones
from .._backend.tracing import cond, jit, maximum, minimum, read_scalar, read_scalars
from .._data.interface import Data
from ..losses import Squared
from .state import Quadratic, State, Surrogate

# Gives the loss, or a surrogate of it, as a function of one mode's factor.
Surrogates: TypeAlias = Callable[[State, int], Surrogate]
# The mode that a sweep updated last, and its surrogate, which may spare a pass.
LastBlock: TypeAlias = tuple[int, Surrogate]


class Misfit(NamedTuple):
    """How far a model is from the data."""

    loss: float
    squared_error: float  # reported whatever the loss
    spread: float  # the squared norm of the loss's gradient over the cells
    resolution: float = 0.0  # losses closer than this differ only by round-off
    sums: tuple[float, ...] = ()  # whatever else the loss has measured


@dataclass(frozen=True)
class DataTerm(ABC):
    """A sum over the observed cells, which the solver lowers one factor at a time.

    Only ``sums`` and ``surrogates`` run inside a sweep, where they may use no more than
    the fields and the data's passes. The defaults are those of squared error.
    """

    data: Data
    # Whether gaps are filled from the model, rather than left out exactly.
    fills_gaps: bool = False

    # Scaling the data and the model by c scales the loss by c ** degree.
    degree: ClassVar[int] = 2
    # Whether each surrogate lies above the loss.
    majorizes: ClassVar[bool] = True
    # Whether ``model_norm`` and ``model_peak`` are known, which damping needs.
    has_scale: ClassVar[bool] = True
    # Whether a cell's loss may keep falling as the model grows there.
    is_separable: ClassVar[bool] = False
    # Whether ``adapt`` may give another loss.
    follows_noise: ClassVar[bool] = False
    # Whether it is plain least squares, which algebra and projections can solve.
    is_quadratic: ClassVar[bool] = False
    # Whether the data are counts, and the model their rates, which cannot be negative.
    models_rates: ClassVar[bool] = False

    @classmethod
    def on(cls, data: Data, unit: float, parameter: float | None) -> Self:
        """Check data that has been divided by ``unit``, and build the term on it.

        A ``parameter`` is held, and is in the user's units.
        """
        return cls(data)

    @property
    def context(self) -> Context:
        """Where models lie."""
        return self.data.context

    @abstractmethod
    def surrogates(self, start: State, nonmonotone: float = 0.0) -> Surrogates:
        """Prepare a sweep from ``start``. If ``nonmonotone`` is 1, it may go uphill."""

    @abstractmethod
    def sums(self, state: State, last: LastBlock | None = None) -> list[Tensor]:
        """The scalars that make a model's misfit."""

    @abstractmethod
    def misfit(self, sums: list[float], state: State) -> Misfit:
        """The misfit, once those have been read."""

    @abstractmethod
    def cell_losses(self, values: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """The loss at single cells, such as those that were held out."""

    def measure(self, state: State) -> Misfit:
        """The misfit of a model."""
        return self.misfit(read_scalars(self._compiled_sums(state)), state)

    @jit
    def _compiled_sums(self, state: State) -> list[Tensor]:
        return self.sums(state)

    def constant_model(self, value: float) -> State:
        """The model of rank 1 that has ``value`` in every cell."""
        factors = [ones((length, 1), self.context) for length in self.data.shape]
        return State(value * ones((1,), self.context), factors, factors)

    def least_squares(self) -> "DataTerm":
        """A squared error whose solution is a start for this loss."""
        return SquaredTerm(self.data, self.fills_gaps)

    def rescale(self, start: State) -> State:
        """Put a start from ``least_squares`` on the scale that this loss needs."""
        return start

    def for_start(self, start: State) -> Self:
        """The loss for a fit that begins at ``start``."""
        return self

    def adapt(self, misfit: Misfit, dof_share: float) -> Self:
        """The loss to go on with at this noise: itself, or one nowhere higher."""
        return self

    @property
    def gradient_norm(self) -> float:
        """The size of the gradient with no model, beside which round-off is judged."""
        return self.data.norm

    @property
    def model_norm(self) -> float:
        """About the norm that a good model has over all the cells, gaps included."""
        data = self.data.unweighted
        return data.norm / data.observed_share**0.5

    @property
    def model_peak(self) -> float:
        """About the largest cell that a good model has."""
        return self.data.summary.largest

    @property
    def ridge_degree(self) -> int:
        """The power of a component's cells that damping charges for."""
        return 1 if self.models_rates else 2

    def parameters(self, misfit: Misfit, dof_share: float, unit: float) -> dict:
        """What the loss has learned of the noise, as fields of a report."""
        return {}

    def working_data(self, state: State) -> Data:
        """The data on which least squares stands in for this loss, near a model."""
        return self.data

    def ranking_loss(self, misfit: Misfit) -> float:
        """A number that orders fits of the same data, the closest first."""
        return misfit.loss

    def excess_loss(self, misfit: Misfit) -> float:
        """About how far the loss is above that of an exact model."""
        return misfit.loss

    def dof_share(self, n_parameters: float) -> float:
        """The residual degrees of freedom, as a share of the observed cells."""
        return maximum(1 - n_parameters / self.data.n_observed, 1 / 4)

    def deviances(
        self, misfits: Sequence[Misfit], n_parameters: np.ndarray, floor: float
    ) -> tuple[list[float], int]:
        """``-2 log(likelihood)`` of rival fits, up to a constant; and the sample size.

        With Gaussian noise that is ``n log(spread)``, for spreads above the ``floor``.
        """
        n_cells, scale = self.data.n_observed, self.gradient_norm**2 or 1
        shares = (max(misfit.spread, floor) / scale for misfit in misfits)
        return [n_cells * math.log(share or 1) for share in shares], n_cells

    @jit
    def curvature(self, state: State, mode: int) -> Tensor:
        """Per component, about the loss's second derivative along a unit atom."""
        if (data := self.data) is data.unweighted:
            return data.observed_share * component_energies(state.factors, skip=mode)
        rows = data.mask_mttkrp([factor * factor for factor in state.factors], mode)
        return self.context.xp.mean(rows, axis=0)

    def dispersion(self, misfit: Misfit) -> float:
        """The gradient's variance, over the curvature."""
        return misfit.spread / self.data.n_observed

    def ridge_unit(self, misfit: Misfit) -> float:
        """The ridge at which a zero in each cell says no more than the data's size."""
        total = self.dispersion(misfit) * self.data.n_observed
        return total / safe_divisor(self.model_norm**2)

    def tolerance(self, misfit: Misfit, penalty: float, tol: float) -> float:
        """The decrease of the objective in a sweep at which a fit has converged.

        With squared error and no penalty, this is parafac's test on the change in
        relative error.
        """
        norm, precision = self.gradient_norm, epsilon(self.data.context)
        level = abs(misfit.spread + 2 * penalty) ** 0.5
        # An offset swells the norm, so round-off ends a fit only on the error's scale.
        unresolved = minimum(2 * precision * norm, math.sqrt(precision) * level)
        return maximum(tol * norm, unresolved) * level + (4 * precision * norm) ** 2


class SquaredTerm(DataTerm):
    """``1/2 |X - M|^2`` over the observed cells."""

    is_quadratic: ClassVar[bool] = True

    def surrogates(self, start: State, nonmonotone: float = 0.0) -> Surrogates:
        data, fill = self.data, start.model if self.fills_gaps else None
        if fill is None and not data.complete:
            return lambda state, mode: normal_equations(data, state.factors, mode, None)
        # Each Gram matrix serves until its factor changes, which saves 5% of a sweep.
        known: list[tuple[Tensor, Tensor]] = [(None, None)] * len(start.factors)

        def surrogate(state: State, mode: int) -> Quadratic:
            gram = None
            for other, factor in enumerate(state.factors):
                if other != mode:
                    if known[other][0] is not factor:
                        known[other] = factor, gram_of(factor, factor)
                    gram = known[other][1] if gram is None else gram * known[other][1]
            return Quadratic(data.mttkrp(state.factors, mode, fill), gram)

        return surrogate

    def sums(self, state: State, last: LastBlock | None = None) -> list[Tensor]:
        if last is None or self.fills_gaps:
            return [self.data.squared_error(state.model)]
        # |X - M|^2 = |X|^2 + 2 q(F), where q is the block's quadratic.
        factor = state.factors[last[0]] * state.weights
        return [self.data.squared_norm - 2 * inner(factor, last[1].descent(factor / 2))]

    def misfit(self, sums: list[float], state: State) -> Misfit:
        data, error = self.data, sums[0]
        noise = 16 * epsilon(data.context) * data.squared_norm

        # Expanding the square loses every digit of a tiny error, so that one is
        # measured again from the residual where the data allows.
        def remeasure() -> Misfit:
            if (found := data.precise_squared_error(state.model)) is None:
                return squared_misfit(maximum(error, noise), noise)
            exact = read_scalar(found)
            return squared_misfit(exact, noise * exact**0.5 / safe_divisor(data.norm))

        return cond(error > 8 * noise, lambda: squared_misfit(error, noise), remeasure)

    def final_misfit(self, misfit: Misfit, state: State) -> Misfit:
        """A fit's last misfit, at the price of one more pass if that adds digits."""
        data = self.data
        if misfit.squared_error > 1e5 * epsilon(data.context) * data.squared_norm:
            return misfit
        exact = data.precise_squared_error(state.model)
        return misfit if exact is None else squared_misfit(read_scalar(exact))

    def cell_losses(self, values: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        return Squared().value(values, predicted)


def normal_equations(
    data: Data, factors: Factors, mode: int, fill: Factors | None
) -> Quadratic:
    """The squared loss as a function of one factor: the MTTKRP and the Gram matrix.

    Gaps that hold the model ``fill`` add ``(M - fill)^2 / 2`` each: a majorizer that
    touches at ``fill``, and has one Gram matrix for all rows.
    """
    rhs = data.mttkrp(factors, mode, fill)
    if fill is not None or data.complete:
        return Quadratic(rhs, cross_gram(factors, factors, skip=mode))
    return Quadratic(rhs, data.row_grams(factors, mode))


def squared_misfit(squared_error: float, resolution: float = 0.0) -> Misfit:
    """The misfit of a model with this error, under the squared loss."""
    return Misfit(squared_error / 2, squared_error, squared_error, resolution)
