"""What is being fitted, and where the fit stands."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import tensorly as tl

from .._base.algebra import Factors, absorb, cross_gram
from .._base.backend import Tensor, compiled, epsilon
from .._data import Data
from .block import Quadratic
from .coding import Coding
from .penalty import Penalty, column_norms, non_zero


class State(NamedTuple):
    """Weights, codes with unit-norm columns, and the factors that they make."""

    weights: Tensor
    codes: Sequence[Tensor]
    factors: Sequence[Tensor]

    @property
    def model(self) -> list[Tensor]:
        """The factors with the weights folded in."""
        return absorb(self.weights, self.factors)

    def with_block(self, mode: int, coding: Coding, block: Tensor) -> "State":
        """Take one mode's codes, and the weights, from ``block``."""
        codes, factors = list(self.codes), list(self.factors)
        weights, codes[mode], factors[mode] = split_block(coding, block, codes[mode])
        return State(weights, codes, factors)


@compiled()
def split_block(
    coding: Coding, block: Tensor, previous: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the column norms, the unit-norm codes and their factor.

    An empty column keeps its previous direction, so that it can come back.
    """
    norms = column_norms(block)
    codes = tl.where(norms > 0, block / non_zero(norms), previous)
    return norms, codes, coding.synthesise(codes)


@dataclass(frozen=True)
class Problem:
    """Data, and each mode's dictionary in the data's coordinates."""

    data: Data
    codings: Sequence[Coding]
    free_modes: Sequence[int]
    # Whether gaps are filled from the model, rather than left out exactly.
    fills_gaps: bool = False
    # Per mode, the code directions that the data cannot see, once worked out.
    blind_spots: dict[int, Any] = field(default_factory=dict)

    @property
    def n_atoms(self) -> list[int]:
        """The number of code rows of each mode."""
        pairs = zip(self.data.shape, self.codings, strict=True)
        return [
            n if coding.atoms is None else coding.atoms.shape[1] for n, coding in pairs
        ]

    @property
    def span_sizes(self) -> list[int]:
        """The dimension of the space that each mode's factors lie in."""
        pairs = zip(self.data.shape, self.codings, strict=True)
        return [
            n if coding.span is None else coding.span.shape[1] for n, coding in pairs
        ]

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

    def resolved(self, squared_error: float, state: State) -> tuple[float, float]:
        """Return a usable squared error, and how far apart two must be to differ.

        Expanding the square loses every digit of a tiny error, so that one is
        measured again from the residual where the data allows.
        """
        noise = 16 * epsilon(self.data.context) * self.data.squared_norm
        if squared_error > 8 * noise:
            return squared_error, noise
        if (precise := self.data.precise_squared_error(state.model)) is None:
            return max(squared_error, noise), noise
        return precise, noise * math.sqrt(precise) / (self.data.norm or 1)

    def quadratic(self, factors: Factors, mode: int, fill: Factors | None) -> Quadratic:
        """The fit as a function of one factor, or its bound on filled data."""
        rhs = self.data.mttkrp(factors, mode, fill)
        if self.data.complete or fill is not None:
            return Quadratic(rhs, cross_gram(factors, factors, skip=mode))
        return Quadratic(rhs, self.data.row_grams(factors, mode))


class Solver(Protocol):
    """Something that improves ``state`` one sweep at a time."""

    state: State
    squared_error: float

    def sweep(self, penalty: Penalty) -> float:
        """Update every free mode, and return how much is still being gained."""
