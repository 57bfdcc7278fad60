"""What is being fitted."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol, Self

import numpy as np
import tensorly as tl

from .._base.backend import Tensor, epsilon, to_backend
from .._data import Data
from .coding import Coding
from .loss import Loss, Misfit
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
        """Squared errors below this differ only by round-off, or by when fits stop."""
        return max(epsilon(self.data.context) / 10, 1e-10) * self.data.squared_norm

    def n_parameters(self, rank: int) -> int:
        """The degrees of freedom of a model without penalties."""
        sizes = self.span_sizes
        if len(sizes) == 2:
            rank = min(rank, *sizes)
            return rank * (sum(sizes) - rank)
        return rank * (sum(sizes) - len(sizes) + 1)

    def state_from(self, weights: Tensor, codes: Sequence[Tensor]) -> State:
        """Normalise codes of any scale, moving that scale to the weights."""
        unit_codes, factors = [], []
        for coding, code in zip(self.codings, codes, strict=True):
            flat = tl.ones(code.shape, **self.data.context) / len(code) ** 0.5
            norms, unit_code, factor = split_block(coding, code, flat)
            weights = weights * norms
            unit_codes.append(unit_code)
            factors.append(factor)
        return State(weights, unit_codes, factors)

    def noise_level(self, rank: int, misfit: Misfit) -> float:
        """Estimate the noise on one coefficient, from a model's residual."""
        n_cells = self.data.n_observed
        freedom = max(n_cells - self.n_parameters(rank), n_cells / 4)
        return self.loss.noise(misfit, freedom)


class Solver(Protocol):
    """Something that improves ``state`` one sweep at a time."""

    state: State
    misfit: Misfit

    def sweep(self, penalty: Penalty) -> float:
        """Update every free mode, and return how much is still being gained."""
