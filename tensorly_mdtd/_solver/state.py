"""A fit's settings, its iterate, and the surrogates of the loss in one factor."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from .._backend.algebra import (
    absorb_weights,
    apply_gram,
    column_norms,
    column_sums,
    inner,
    positive_part,
    safe_divisor,
    square_root,
    zero_outside,
)
from .._backend.arrays import Tensor, namespace, to_device_of, to_numpy
from .._backend.tracing import may_be_true
from .coding import Coding


@dataclass(frozen=True)
class Settings:
    """Options, with penalties in the units of the data that the solver sees."""

    l1_reg: Sequence[float | None]  # None is left to the data
    smoothness: Sequence[float]
    atom_weights: Sequence[np.ndarray | None]  # None is all ones
    bands: Sequence[np.ndarray] = ()  # the atoms that share a learned prior
    resampled: bool = False  # samples drawn with replacement have twice the variance
    weight_reg: float = 0.0
    refit: bool = True
    prune: bool = False  # drop weak atoms before the refit
    solver: str = "ao_admm"
    rho: float | None = None
    mask_weight: float = math.inf
    n_iter_max: int = 1000
    n_refit_kept: int | None = None  # sweeps saved for the refit; None is a fifth
    tol: float = 1e-8
    extrapolate: bool | None = True  # None leaves plain, complete CP as parafac's
    damps: bool = False  # hold back components that diverge

    @property
    def learned(self) -> list[int]:
        """The modes whose penalties are learned. Algorithm 1 has only thresholds."""
        left = [mode for mode, value in enumerate(self.l1_reg) if value is None]
        return [] if self.solver == "paper" else left

    @property
    def has_given_penalty(self) -> bool:
        """Whether any penalty is a number above zero."""
        return self.weight_reg > 0 or any(self.l1_reg)

    @property
    def penalised(self) -> bool:
        """Whether the objective has any penalty."""
        return self.has_given_penalty or None in self.l1_reg


class State(NamedTuple):
    """Weights, codes with unit-norm columns, and the factors that they make."""

    weights: Tensor
    codes: list[Tensor]
    factors: list[Tensor]

    @property
    def rank(self) -> int:
        """The number of components."""
        return self.weights.shape[0]

    @property
    def model(self) -> list[Tensor]:
        """The factors with the weights folded in."""
        return absorb_weights(self.weights, self.factors)

    def strongest(self, rank: int) -> "State":
        """Keep the ``rank`` components with the largest weights."""
        kept = np.argsort(-to_numpy(self.weights), kind="stable")[:rank]
        take, kept = namespace(self.weights).take, to_device_of(kept, self.weights)
        codes, factors = ([take(m, kept, axis=1) for m in group] for group in self[1:])
        return State(take(self.weights, kept), codes, factors)


def split_block(
    coding: Coding, block: Tensor, previous: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the column norms, the unit-norm codes and their factor.

    An empty column keeps its previous direction, so that it can come back.
    """
    norms = column_norms(block)
    if type(norms) is np.ndarray and np.count_nonzero(norms) == len(norms):
        codes = block / norms
    else:
        codes = namespace(block).where(
            norms == 0, previous, block / safe_divisor(norms)
        )
    return norms, codes, coding.factor_of(codes)


class Quadratic(NamedTuple):
    """``1/2 <F, F G> - <F, rhs>``, with one ``G`` for all rows or one for each."""

    rhs: Tensor
    gram: Tensor

    def value(self, factor: Tensor) -> Tensor:
        """The value at ``factor``."""
        return inner(factor, apply_gram(self.gram, factor) / 2 - self.rhs)

    def descent(self, factor: Tensor) -> Tensor:
        """The negative gradient at ``factor``."""
        return self.rhs - apply_gram(self.gram, factor)

    def gain(self, old: Tensor, move: Tensor) -> Tensor:
        """The decrease along ``move``, accurate however small it is."""
        return inner(move, self.descent(old + move / 2))

    def steeper(self, factor: Tensor, times: float) -> "Quadratic":
        """The one with this gradient at ``factor``, and ``times`` the curvature."""
        pull = (times - 1) * apply_gram(self.gram, factor)
        return Quadratic(self.rhs + pull, times * self.gram)


class EventBound(NamedTuple):
    """``sum(exposure * F - events * log F)``, with ``events = pull * factor``.

    This is the EM bound on the Poisson loss, which it touches at ``factor``. The
    loss has the gradient ``exposure - pull`` there. Multiplicative steps can neither
    reach zero nor leave it; with ``event``, the size of one count, they may.
    """

    factor: Tensor
    pull: Tensor
    exposure: Tensor
    event: float = 0.0

    @property
    def events(self) -> Tensor:
        """The counts that each entry accounts for."""
        events = self.factor * self.pull
        if not may_be_true(self.event != 0):
            return events
        # A falling entry under a hundredth of a count is never a cell's only cause.
        rising = positive_part(self.pull - self.exposure) / safe_divisor(self.pull)
        kept = zero_outside(events, (rising > 0) | (events > self.event / 100))
        return namespace(events).maximum(kept, rising * (self.event / 10))

    def descent(self, factor: Tensor) -> Tensor:
        """The loss's negative gradient, if ``factor`` is where the bound touches it."""
        return self.pull - self.exposure

    def as_divisor(self, sizes: Tensor) -> Tensor:
        """``sizes``, with one count for a zero: a constant would depend on the unit."""
        return namespace(sizes).where(sizes == 0, safe_divisor(self.event), sizes)

    def gains(self, move: Tensor) -> Tensor:
        """Each column's decrease along ``move``, accurate however small it is."""
        xp = namespace(move)
        logs = xp.log1p(xp.clip(move / self.as_divisor(self.factor), 1e-6 - 1))
        return column_sums(self.events * logs - self.exposure * move)


Term: TypeAlias = Quadratic | EventBound


def positive_root(square: Tensor, linear: Tensor, constant: Tensor) -> Tensor:
    """The ``x >= 0`` with ``square x^2 + linear x = constant >= 0``."""
    total = abs(linear) + square_root(linear * linear + 4 * square * constant)
    # Each sign of ``linear`` has its own form that is free of cancellation.
    return namespace(total).where(
        linear < 0,
        total / (2 * safe_divisor(square)),
        2 * constant / safe_divisor(total),
    )
