"""A summary of a tensor's values, which adds up across its blocks."""

import math
from dataclasses import dataclass
from typing import Any

from .._backend.arrays import Tensor, namespace
from .._backend.tracing import compiled, is_traced, larger, numbers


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
        lowest, highest, smallest, total, count = numbers(_summary(values))
        whole: Any = count if is_traced(count) else round(count)
        return cls(-larger(-lowest, 0.0), larger(highest, 0.0), smallest, total, whole)

    @property
    def largest(self) -> float:
        """The largest magnitude."""
        return larger(self.maximum, -self.minimum)

    def __add__(self, other: "Values") -> "Values":
        return Values(
            min(self.minimum, other.minimum),
            max(self.maximum, other.maximum),
            min(self.smallest, other.smallest),
            self.total + other.total,
            self.n_non_zero + other.n_non_zero,
        )


@compiled
def _summary(values: Tensor) -> list[Tensor]:
    xp = namespace(values)
    smallest = xp.min(xp.where(values > 0, values, math.inf))
    count = xp.astype(xp.asarray(xp.count_nonzero(values)), values.dtype)
    return [xp.min(values), xp.max(values), smallest, xp.sum(values), count]
