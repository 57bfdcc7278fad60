"""Notice when TensorLy or a user has edited a model in place."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Tensor, float_dtype, to_numpy


def column_scales(current: np.ndarray, original: np.ndarray) -> np.ndarray | None:
    """What each column has been multiplied by; None after any other change."""
    if current.shape != original.shape:
        return None
    energy = np.sum(original**2, axis=0)
    scales = np.sum(current * original, axis=0) / np.where(energy, energy, 1)
    slack = (
        1e3 * np.finfo(float_dtype(original.dtype)).eps * np.abs(current).max(axis=0)
    )
    return scales if np.all(np.abs(current - original * scales) <= slack) else None


class Fingerprint(NamedTuple):
    """A projection of a model's tensor, which no rescaling or reordering changes."""

    shape: tuple[int, ...]
    value: float
    slack: float

    @classmethod
    def of(cls, weights: Tensor, factors: Sequence[Tensor]) -> "Fingerprint":
        """Multiply each mode by a fixed, irregular vector."""
        arrays = [to_numpy(factor) for factor in factors]
        shape, scales = tuple(map(len, arrays)), to_numpy(weights)
        if any(array.shape[1:] != scales.shape for array in arrays):
            return cls(shape, math.nan, 0.0)
        probes = [np.cos(np.arange(1.0, n + 1) ** 1.5 + m) for m, n in enumerate(shape)]
        pairs = list(zip(probes, arrays, strict=True))
        with np.errstate(all="ignore"):
            value = scales @ np.prod([p @ array for p, array in pairs], axis=0)
            sizes = [np.linalg.norm(array.astype(float), axis=0) for array in arrays]
            size = np.abs(scales) @ np.prod(sizes, axis=0)
        precision = float(np.finfo(float_dtype(scales.dtype)).eps)
        return cls(shape, float(value), 100 * precision * float(size))

    def matches(self, other: "Fingerprint") -> bool:
        """Whether the two tensors are the same, up to round-off."""
        close = self.value == other.value or abs(self.value - other.value) <= max(
            self.slack, other.slack
        )
        return self.shape == other.shape and close
