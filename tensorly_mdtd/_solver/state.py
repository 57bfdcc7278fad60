"""A fit's settings, its variables, a sweep's plan, and the loss's surrogates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from .._backend.algebra import (
    absorb_weights,
    apply_gram,
    column_sums,
    inner,
    positive_part,
    safe_divisor,
    zero_outside,
)
from .._backend.arrays import Tensor, namespace, to_device_of, to_numpy
from .._backend.tracing import may_be_true


@dataclass(frozen=True)
class Settings:
    """Hyperparameters, with penalties in the units of the data that the solver sees."""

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
    n_refit_reserved: int | None = None  # sweeps saved for the refit; None is a fifth
    tol: float = 1e-8
    extrapolate: bool | None = True  # None leaves plain, complete CP as parafac's
    damps: bool = False  # apply a ridge penalty if components diverge

    @property
    def learned(self) -> list[int]:
        """The modes whose priors are learned. Algorithm 1 has only thresholds."""
        automatic = [mode for mode, value in enumerate(self.l1_reg) if value is None]
        return [] if self.solver == "paper" else automatic

    @property
    def penalised(self) -> bool:
        """Whether the objective has any regularization."""
        return self.weight_reg > 0 or any(value != 0 for value in self.l1_reg)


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

    def truncate(self, rank: int) -> "State":
        """Keep the ``rank`` components with the largest weights."""
        return self.take(np.argsort(-to_numpy(self.weights), kind="stable")[:rank])

    def take(self, kept: np.ndarray) -> "State":
        """These components, in this order."""
        take, kept = namespace(self.weights).take, to_device_of(kept, self.weights)
        codes, factors = ([take(m, kept, axis=1) for m in group] for group in self[1:])
        return State(take(self.weights, kept), codes, factors)


class Plan(NamedTuple):
    """The numbers that steer one sweep."""

    n_steps: list[float]  # of ADMM, for each free variable
    slack: float = 0.0  # a rise in the objective that is only round-off
    momentum: float = 0.0
    nonmonotone: float = 0.0  # 1 lets the loss take steps that may go uphill
    backtracking: float = 1.0  # multiplies a curvature that is no bound


class Quadratic(NamedTuple):
    """``1/2 <F, F G> - <F, rhs>``, with one Gram matrix for all rows or one for each.

    For squared error, ``rhs`` is the MTTKRP.
    """

    rhs: Tensor
    gram: Tensor

    def descent(self, factor: Tensor) -> Tensor:
        """The negative gradient at ``factor``."""
        return self.rhs - apply_gram(self.gram, factor)

    def decrease(self, factor: Tensor, move: Tensor) -> Tensor:
        """The decrease along ``move``, accurate however small it is."""
        return inner(move, self.descent(factor + move / 2))


class PoissonBound(NamedTuple):
    """``sum(exposure * F - counts * log F)``, the EM majorizer of the Poisson loss.

    It touches the loss at ``factor``, where ``ratios`` is the MTTKRP of ``X / M`` and
    ``exposure`` that of the mask. Multiplicative updates can neither reach zero nor
    leave it. Given the size of ``one_count`` they may, and are then nonmonotone.
    """

    factor: Tensor
    ratios: Tensor
    exposure: Tensor
    one_count: float = 0.0

    @property
    def counts(self) -> Tensor:
        """The E step: the counts that each entry accounts for."""
        counts = self.factor * self.ratios
        if not may_be_true(self.one_count != 0):
            return counts
        # A falling entry under a hundredth of a count is never a cell's only cause.
        rising = positive_part(self.ratios - self.exposure) / safe_divisor(self.ratios)
        kept = zero_outside(counts, (rising > 0) | (counts > self.one_count / 100))
        return namespace(counts).maximum(kept, rising * (self.one_count / 10))

    def descent(self, factor: Tensor) -> Tensor:
        """The loss's negative gradient, if ``factor`` is where the bound touches it."""
        return self.ratios - self.exposure

    def as_divisor(self, sizes: Tensor) -> Tensor:
        """``sizes``, with one count for a zero: a constant would depend on the unit."""
        return namespace(sizes).where(sizes == 0, safe_divisor(self.one_count), sizes)

    def column_decreases(self, move: Tensor) -> Tensor:
        """Each column's decrease along ``move``, accurate however small it is."""
        xp = namespace(move)
        logs = xp.log1p(xp.clip(move / self.as_divisor(self.factor), 1e-6 - 1))
        return column_sums(self.counts * logs - self.exposure * move)


Surrogate: TypeAlias = Quadratic | PoissonBound
