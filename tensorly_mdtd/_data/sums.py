"""Sums over observed cells, which add up across the blocks of a tensor."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from .._base.backend import Tensor, compiled, library_of, traceable


@dataclass(frozen=True)
class Values:
    """What the observed values are like. Zero counts as one of them."""

    minimum: float
    maximum: float
    smallest: float  # of the positive ones; infinite if there is none
    total: float
    n_non_zero: int

    @classmethod
    def of(cls, values: Tensor) -> "Values":
        """Describe an array of any backend that holds zeros in its gaps."""
        if 0 in values.shape:
            return cls(0.0, 0.0, math.inf, 0.0, 0)
        return cls(
            min(float(values.min()), 0.0),
            max(float(values.max()), 0.0),
            float(library_of(values).where(values > 0, values, math.inf).min()),
            float(values.sum()),
            int((values != 0).sum()),
        )

    def __add__(self, other: "Values") -> "Values":
        return Values(
            min(self.minimum, other.minimum),
            max(self.maximum, other.maximum),
            min(self.smallest, other.smallest),
            self.total + other.total,
            self.n_non_zero + other.n_non_zero,
        )


@traceable
@dataclass(frozen=True)
class Clip:
    """Maps ``r`` to ``clip(r, -threshold, threshold)``; 0 past ``cutoff``."""

    threshold: float
    cutoff: float = math.inf

    def __call__(self, residuals: Tensor) -> Tensor:
        kept = abs(residuals) <= self.cutoff
        return residuals.clip(-self.threshold, self.threshold) * kept


class CountSums(NamedTuple):
    """For counts ``x`` and a model's rates ``m``."""

    divergence: float  # of x log(x / (m + floor)) - x + m
    squared_error: float
    energy: float  # of m^2


class ResidualSums(NamedTuple):
    """For residuals ``r``, inside or outside a threshold on their magnitude."""

    inner_squares: float
    n_outer: float
    outer_magnitudes: float  # each at most the cutoff
    outer_squares: float


def count_sums(counts: Tensor, rates: Tensor, floor: float) -> CountSums:
    """Sum over arrays of any backend that both hold zeros in the gaps."""
    return CountSums(*map(float, _count_sums(counts, floor, rates)))


@compiled(by_array=True)
def _count_sums(counts: Tensor, floor: float, rates: Tensor) -> tuple[Tensor, ...]:
    # Where a count is zero, the ratio only has to be positive.
    logs = library_of(rates).log(counts / (rates + floor) + (counts == 0))
    residuals = counts - rates
    return (counts * logs - residuals).sum(), (residuals**2).sum(), (rates**2).sum()


def residual_sums(residuals: Tensor, clip: Clip) -> ResidualSums:
    """Sum over an array of any backend that holds zeros in the gaps."""
    return ResidualSums(*map(float, _residual_sums(clip, residuals)))


@compiled(by_array=True)
def _residual_sums(clip: Clip, residuals: Tensor) -> tuple[Tensor, ...]:
    sizes = abs(residuals).ravel()
    beyond = sizes > clip.threshold
    outer = sizes * beyond
    inner = sizes - outer
    return inner @ inner, beyond.sum(), outer.clip(0, clip.cutoff).sum(), outer @ outer
