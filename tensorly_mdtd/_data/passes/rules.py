"""What the losses do to single cells.

A rule takes the data's values, the model's, and some numbers. It runs on the arrays of
any backend and on the kernel's vectors, and gives zero where both values are zero, as
they are in the gaps. A rule for sums gives terms: an array, or two to multiply.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from ..._backend.arrays import Tensor, library_of

Terms: TypeAlias = list[tuple[Tensor, ...]]


@dataclass(frozen=True)
class Clip:
    """Maps ``r`` to ``clip(r, -threshold, threshold)``; 0 past ``cutoff``."""

    threshold: float
    cutoff: float = math.inf

    def __call__(self, residuals: Tensor) -> Tensor:
        kept = abs(residuals) <= self.cutoff
        return residuals.clip(-self.threshold, self.threshold) * kept


def excess(values: Tensor, model: Tensor) -> Tensor:
    """The model less the data. It overwrites the model's values, so it comes last."""
    model -= values
    return model


def squared_excess(values: Tensor, model: Tensor) -> Tensor:
    """Its square."""
    model -= values
    return model * model


def ratio(counts: Tensor, rates: Tensor, floor: float) -> Tensor:
    """Counts over their rates, which ``floor`` keeps from zero."""
    return counts / (rates + floor)


def cleaned(values: Tensor, model: Tensor, threshold: float, cutoff: float) -> Tensor:
    """The model plus its clipped residual."""
    return model + Clip(threshold, cutoff)(values - model)


def squares(residuals: Tensor) -> Terms:
    """The one term of the squared error."""
    return [(residuals, residuals)]


class CountSums(NamedTuple):
    """For counts ``x`` and a model's rates ``m``."""

    divergence: float  # of x log(x / (m + floor)) - x + m
    squared_error: float
    energy: float  # of m^2


def count_terms(counts: Tensor, rates: Tensor, floor: float) -> Terms:
    """The terms of ``CountSums``."""
    # Where a count is zero, the ratio only has to be positive.
    ratios = ratio(counts, rates, floor) + (counts == 0)
    logs = ratios.log() if hasattr(ratios, "log") else library_of(ratios).log(ratios)
    residuals = counts - rates
    return [(counts * logs - residuals,), (residuals, residuals), (rates, rates)]


class ResidualSums(NamedTuple):
    """For residuals ``r``, inside or outside a threshold on their magnitude."""

    inner_squares: float
    n_outer: float
    outer_magnitudes: float  # each at most the cutoff
    outer_squares: float


def residual_terms(residuals: Tensor, threshold: float, cutoff: float) -> Terms:
    """The terms of ``ResidualSums``."""
    sizes = abs(residuals)
    beyond = sizes > threshold
    outer = sizes * beyond
    inner = sizes - outer
    return [(inner, inner), (beyond,), (outer.clip(None, cutoff),), (outer, outer)]
