"""What is being fitted."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol, Self

import numpy as np

from .._backend.arrays import Tensor, epsilon, ones, to_backend
from .._data import Data
from .coding import Coding
from .losses import Loss, Misfit, SquaredLoss
from .penalty import Penalty
from .state import State, split_block
from .visibility import Visibility, visibility


@dataclass(frozen=True)
class Problem:
    """A loss on some data, and each mode's dictionary in the data's coordinates."""

    loss: Loss
    codings: Sequence[Coding]  # on the data's backend
    numpy_codings: Sequence[Coding]
    free_modes: Sequence[int]
    _visibility: dict[int, Visibility | None] = field(default_factory=dict)

    @classmethod
    def of(cls, loss: Loss, codings: Sequence[Coding]) -> Self:
        """Pose a loss with codings in NumPy, and all modes free."""
        convert = functools.partial(to_backend, context=loss.data.context)
        moved = [coding.on(convert) for coding in codings]
        return cls(loss, moved, codings, range(len(codings)))

    @property
    def data(self) -> Data:
        """The tensor that the loss measures."""
        return self.loss.data

    @property
    def constrained(self) -> bool:
        """Whether any factor is held non-negative."""
        return any(coding.cone is not None for coding in self.codings)

    def relaxed(self) -> Self:
        """The problem that algebra can start on: squared error, and no constraint."""
        loss = SquaredLoss(self.data, self.loss.fills_gaps)
        codings = [replace(coding, cone=None) for coding in self.codings]
        return replace(self, loss=loss, codings=codings)

    @property
    def n_atoms(self) -> list[int]:
        """The number of code rows of each mode."""
        return [coding.atoms.shape[1] for coding in self.codings]

    @property
    def span_sizes(self) -> list[int]:
        """The dimension of the space that each mode's factors lie in."""
        return [coding.dimension for coding in self.codings]

    def visibility(self, mode: int) -> Visibility | None:
        """What the data can see of a mode's codes, if not everything."""
        data, coding = self.data, self.numpy_codings[mode]
        if mode not in self._visibility and not coding.is_identity:
            counts = np.ones(data.shape[mode]) if data.complete else data.counts[mode]
            found = visibility(coding, counts == 0)
            convert = functools.partial(to_backend, context=data.context)
            self._visibility[mode] = found and found.on(convert)
        return self._visibility.get(mode)

    @property
    def error_floor(self) -> float:
        """Spreads below this differ only by round-off, or by when fits stop."""
        return max(epsilon(self.data.context) / 10, 1e-10) * self.loss.gradient_norm**2

    @property
    def gradient_floor(self) -> float:
        """Gradients below this are round-off, not signal."""
        return max(8 * epsilon(self.data.context), 1e-7) * self.loss.gradient_norm

    def n_parameters(self, rank: int) -> int:
        """``R (sum_i d_i - N + 1)`` for spans d_i; for a matrix, less its rotations."""
        sizes = self.span_sizes
        if len(sizes) == 2:
            rank = min(rank, *sizes)
            return rank * (sum(sizes) - rank)
        return rank * (sum(sizes) - len(sizes) + 1)

    def state_from(self, weights: Tensor, codes: Sequence[Tensor]) -> State:
        """Normalise codes of any scale, moving that scale to the weights."""
        unit_codes, factors = [], []
        for coding, code in zip(self.codings, codes, strict=True):
            flat = ones(code.shape, self.data.context) / len(code) ** 0.5
            norms, unit_code, factor = split_block(coding, code, flat)
            weights = weights * norms
            unit_codes.append(unit_code)
            factors.append(factor)
        return State(weights, unit_codes, factors)

    def freedom(self, rank: int) -> float:
        """The share of the observed cells that a model's parameters do not use up."""
        return max(1 - self.n_parameters(rank) / self.data.n_observed, 1 / 4)

    def dispersion(self, rank: int, misfit: Misfit) -> float:
        """The loss's ``dispersion``, allowing for the parameters that were fitted."""
        return self.loss.dispersion(misfit) / self.freedom(rank)

    def noise_level(self, rank: int, misfit: Misfit) -> float:
        """Estimate the noise in the gradient along one unit-norm component.

        It is ``sqrt(p * spread / (n - k))``, for n observed cells that are the share p
        of all, and k parameters.
        """
        per_cell = misfit.spread / (self.freedom(rank) * self.data.n_observed)
        return math.sqrt(per_cell * self.data.observed_share)

    def begun(self, start: State) -> tuple[Self, Misfit]:
        """The problem for a fit that begins at ``start``, and the misfit there."""
        loss = self.loss.around(start)
        return replace(self, loss=loss).adapted(start, loss.measure(start))

    def adapted(self, state: State, misfit: Misfit) -> tuple[Self, Misfit]:
        """Let the loss follow a model's noise, and measure the model by the result."""
        if not self.loss.follows_noise:
            return self, misfit
        loss = self.loss.adapted(misfit, self.freedom(len(state.weights)))
        if loss is self.loss:
            return self, misfit
        return replace(self, loss=loss).adapted(state, loss.measure(state))


class Solver(Protocol):
    """Something that improves ``state`` one sweep at a time."""

    problem: Problem
    state: State
    misfit: Misfit

    def sweep(self, penalty: Penalty) -> float:
        """Update every free mode, and return how much is still being gained."""
