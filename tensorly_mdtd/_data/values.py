"""A summary of a tensor's values, which adds up across its blocks."""

import math
from dataclasses import dataclass

from .._backend.arrays import Tensor, library_of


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

    @property
    def largest(self) -> float:
        """The largest magnitude."""
        return max(self.maximum, -self.minimum)

    def __add__(self, other: "Values") -> "Values":
        return Values(
            min(self.minimum, other.minimum),
            max(self.maximum, other.maximum),
            min(self.smallest, other.smallest),
            self.total + other.total,
            self.n_non_zero + other.n_non_zero,
        )
