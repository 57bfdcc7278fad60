"""What the solver may ask of a loss on some data."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from ..._backend.algebra import energies, non_zero
from ..._backend.arrays import Context, Tensor, epsilon
from ..._backend.tracing import compiled, larger, numbers, smaller
from ..._data import Data
from ..state import State
from ..terms import Term

# Gives the loss, or an upper bound on it, as a function of one mode's factor.
Blocks: TypeAlias = Callable[[State, int], Term]
# The mode that a sweep updated last, and its term, which may spare a pass .
LastBlock: TypeAlias = tuple[int, Term]


class Misfit(NamedTuple):
    """How far a model is from the data."""

    loss: float
    squared_error: float  # reported whatever the loss
    # The sum of squares that the loss's gradient has over the cells.
    spread: float
    resolution: float = 0.0  # losses closer than this differ only by round-off
    sums: tuple[float, ...] = ()  # whatever else the loss has measured


@dataclass(frozen=True)
class DataTerm(ABC):
    """A sum over the observed cells, which the solver lowers one factor at a time.

    Only ``sums`` and ``blocks`` run inside a sweep, where they may use no more than
    the fields and the data's passes.
    """

    data: Data
    # Whether gaps are filled from the model, rather than left out exactly.
    fills_gaps: bool = False

    # Scaling the data and the model by c scales the loss by c ** degree.
    degree: ClassVar[int] = 2
    # Whether each block lies above the loss, and the model on the data's scale.
    is_bounded: ClassVar[bool] = True
    # Whether sweeps that the solver may undo are bolder than others.
    has_bold_steps: ClassVar[bool] = False
    # Whether ``adapted`` may give another loss.
    follows_noise: ClassVar[bool] = False
    # Whether it is plain least squares, which algebra and projections can solve.
    is_quadratic: ClassVar[bool] = False
    # Whether the data are counts, and the model their rates, which cannot be negative.
    models_rates: ClassVar[bool] = False

    @classmethod
    def on(cls, data: Data, unit: float, threshold: float | None) -> Self:
        """Check data that has been divided by ``unit``, and pose the loss on it.

        A ``threshold`` is the ``outlier_threshold`` to hold, in the same units.
        """
        return cls(data)

    @property
    def context(self) -> Context:
        """Where models lie."""
        return self.data.context

    @abstractmethod
    def sums(self, state: State, last: LastBlock | None = None) -> list[Tensor]:
        """The scalars that make a model's misfit."""

    @abstractmethod
    def misfit(self, sums: list[float], state: State) -> Misfit:
        """The misfit, once those have been read."""

    def measure(self, state: State) -> Misfit:
        """The misfit of a model."""
        return self.misfit(numbers(self._compiled_sums(state)), state)

    @compiled
    def _compiled_sums(self, state: State) -> list[Tensor]:
        return self.sums(state)

    @abstractmethod
    def blocks(self, start: State, boldness: float = 0.0) -> Blocks:
        """Prepare a sweep from ``start``. At a ``boldness`` of 1, it may go uphill."""

    @abstractmethod
    def surrogate(self) -> "DataTerm":
        """A squared error whose solution is a start for this loss."""

    def rescaled(self, start: State) -> State:
        """A start of the ``surrogate``, on the scale that this loss needs."""
        return start

    @abstractmethod
    def of_cells(self, values: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """The loss at single cells, such as those that were held out."""

    @property
    def gradient_norm(self) -> float:
        """The size of the gradient with no model, beside which round-off is judged."""
        return self.data.norm

    @property
    def model_norm(self) -> float:
        """About the norm that a good model has over all the cells, gaps included."""
        return self.data.norm / self.data.observed_share**0.5

    @property
    def outlier_threshold(self) -> float | None:
        """The residual beyond which a cell is discounted, if any is."""
        return None

    def bound(self, state: State) -> "DataTerm":
        """A loss with no such threshold that bounds this one, and meets it here."""
        return self

    def badness(self, misfit: Misfit) -> float:
        """A number that orders fits of the same data, the closest first."""
        return misfit.loss

    def excess(self, misfit: Misfit) -> float:
        """About how far the loss is above that of an exact model."""
        return misfit.loss

    def deviances(
        self, misfits: Sequence[Misfit], n_parameters: np.ndarray, floor: float
    ) -> tuple[list[float], int]:
        """``-2 log(likelihood)`` of rival fits, up to a constant; and the sample size.

        With Gaussian noise that is ``n log(spread)``, for spreads above the ``floor``.
        """
        n_cells, scale = self.data.n_observed, self.gradient_norm**2 or 1
        shares = (max(misfit.spread, floor) / scale for misfit in misfits)
        return [n_cells * math.log(share or 1) for share in shares], n_cells

    @compiled
    def curvature(self, state: State, mode: int) -> Tensor:
        """Per component, about the loss's second derivative along a unit atom."""
        return self.data.observed_share * energies(state.factors, skip=mode)

    def dispersion(self, misfit: Misfit) -> float:
        """The gradient's variance, over the curvature."""
        return misfit.spread / self.data.n_observed

    def damping_unit(self, misfit: Misfit) -> float:
        """The weight at which a zero in each cell says no more than the data's size."""
        data = self.data
        return data.observed_share * misfit.spread / non_zero(data.squared_norm)

    def negligible(self, misfit: Misfit, penalty: float, tol: float) -> float:
        """The decrease of the objective in a sweep at which a fit has converged.

        With squared error and no penalty, this is parafac's test on the change in
        relative error.
        """
        norm, precision = self.gradient_norm, epsilon(self.data.context)
        level = abs(misfit.spread + 2 * penalty) ** 0.5
        # An offset swells the norm, so round-off ends a fit only on the error's scale.
        unresolved = smaller(2 * precision * norm, math.sqrt(precision) * level)
        return larger(tol * norm, unresolved) * level + (4 * precision * norm) ** 2

    def rules_out_data(self, state: State) -> bool:
        """Whether a model makes some observed value impossible."""
        return False

    def around(self, start: State) -> Self:
        """The loss for a fit that begins at ``start``."""
        return self

    def adapted(self, misfit: Misfit, freedom: float) -> Self:
        """The loss to go on with: itself, or one that is nowhere higher.

        ``freedom`` is the share of the observed cells that parameters do not use up.
        """
        return self

    def sharpened(self, misfit: Misfit, state: State) -> Misfit:
        """A fit's last misfit, at the price of one more pass if that adds digits."""
        return misfit
