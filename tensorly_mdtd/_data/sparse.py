"""Sparse tensors, in their two meanings: unstored cells are zero, or missing."""

import copy
import math
from abc import abstractmethod
from contextlib import AbstractContextManager
from typing import Self

import numpy as np

from .._base.algebra import Factors, cross_gram, model_mttkrp, same_values
from .._base.backend import (
    Context,
    Tensor,
    divided,
    frobenius_norm,
    is_single,
    sum_of_squares,
    to_backend,
    to_numpy,
)
from .cells import Cells
from .interface import InMemory
from .threads import serial_blas

# Projecting may cost as much as this many sweeps.
_PROJECTION_SWEEPS = 30
# So few cells need no care over threads.
_SMALL = 2**20


class Sparse(InMemory):
    """Observed ``values`` at ``stored`` cells."""

    def __init__(self, stored: Cells, values: np.ndarray, context: Context) -> None:
        self.stored, self.shape, self.context = stored, stored.shape, context
        self.values = np.ascontiguousarray(values, dtype=np.float64)
        self.norm = frobenius_norm(self.values)
        self._model: Factors | None = None
        self._model_values = np.empty(0)

    def mttkrp(
        self, factors: Factors, mode: int, fill: Factors | None = None
    ) -> Tensor:
        if fill is None or self.complete:
            product = self.stored.mttkrp(self.values, factors, mode)
            return to_backend(product, self.context)
        return self._filled_mttkrp(factors, mode, fill)

    def _kept_values(self, model: Factors) -> np.ndarray:
        """``_values_for`` a model, kept because one just measured often fills next."""
        if not same_values(self._model, model):
            self._model_values = self._values_for(model)
        self._model = list(model)
        return self._model_values

    @abstractmethod
    def _values_for(self, fill: Factors) -> np.ndarray:
        """The cell values that filling needs, which all modes share."""

    @abstractmethod
    def _filled_mttkrp(self, factors: Factors, mode: int, fill: Factors) -> Tensor:
        """The MTTKRP of the filled tensor."""

    @property
    def n_visited(self) -> int:
        return len(self.stored)

    def at_work(self) -> AbstractContextManager[None]:
        return serial_blas() if len(self.stored) > _SMALL else super().at_work()

    def with_values(self, values: np.ndarray) -> Self:
        """The same cells, holding other values."""
        data = copy.copy(self)
        Sparse.__init__(data, self.stored, values, self.context)
        return data

    def divided(self, divisor: float) -> Self:
        return self.with_values(divided(self.values, divisor))


class StoredOnly(Sparse):
    """Only the stored cells are observed."""

    def __init__(self, stored: Cells, values: np.ndarray, context: Context) -> None:
        super().__init__(stored, values, context)
        self.n_observed = len(stored)

    def _values_for(self, fill: Factors) -> np.ndarray:
        return self.values - self.stored.values_of(fill)

    def _filled_mttkrp(self, factors: Factors, mode: int, fill: Factors) -> Tensor:
        residual = self.stored.mttkrp(self._kept_values(fill), factors, mode)
        return model_mttkrp(fill, factors, mode) + to_backend(residual, self.context)

    def row_grams(self, factors: Factors, mode: int) -> Tensor:
        return to_backend(self.stored.row_grams(factors, mode), self.context)

    def squared_error(self, model: Factors) -> float:
        return sum_of_squares(self._kept_values(model))

    def precise_squared_error(self, model: Factors) -> float | None:
        return self.squared_error(model)

    def slice_errors(self, model: Factors, mode: int) -> np.ndarray:
        return self.stored.slice_sums(mode, self._kept_values(model) ** 2)

    def slice_counts(self, mode: int) -> np.ndarray:
        return self.stored.slice_sums(mode)


class ZeroFilled(Sparse):
    """Unstored cells are observed zeros, except for the ``gaps``.

    Every term is that of complete data, corrected at the gaps alone.
    """

    def __init__(
        self, stored: Cells, values: np.ndarray, gaps: Cells, context: Context
    ) -> None:
        super().__init__(stored, values, context)
        self.gaps = gaps
        self.n_observed = self.size - len(gaps)

    def _values_for(self, fill: Factors) -> np.ndarray:
        return self.gaps.values_of(fill)

    def _filled_mttkrp(self, factors: Factors, mode: int, fill: Factors) -> Tensor:
        product = self.stored.mttkrp(self.values, factors, mode)
        product += self.gaps.mttkrp(self._kept_values(fill), factors, mode)
        return to_backend(product, self.context)

    def row_grams(self, factors: Factors, mode: int) -> Tensor:
        grams = _gram(factors, mode) - self.gaps.row_grams(factors, mode)
        # Round-off must not make an unobserved slice look observed.
        grams[self.slice_counts(mode) == 0] = 0
        return to_backend(grams, self.context)

    def squared_error(self, model: Factors) -> float:
        overlap = float(self.values @ self.stored.values_of(model))
        energy = _gram(model, None).sum() - sum_of_squares(self._kept_values(model))
        return max(self.squared_norm - 2 * overlap + float(energy), 0.0)

    def precise_squared_error(self, model: Factors) -> float | None:
        # The sums are in float64, which is precise beside float32 only.
        return self.squared_error(model) if is_single(self.context) else None

    def slice_errors(self, model: Factors, mode: int) -> np.ndarray:
        rows = to_numpy(model[mode]).astype(np.float64)
        errors = np.sum(rows @ _gram(model, mode) * rows, axis=1)
        errors -= self.gaps.slice_sums(mode, self._kept_values(model) ** 2)
        excess = self.values * (self.values - 2 * self.stored.values_of(model))
        return (errors + self.stored.slice_sums(mode, excess)).clip(0)

    def slice_counts(self, mode: int) -> np.ndarray:
        return float(self.size // self.shape[mode]) - self.gaps.slice_sums(mode)

    def gains_by_projection(self, shape: tuple[int, ...], rank: int) -> bool:
        n_cells = math.prod(shape)
        cheap = n_cells // max(shape) <= _PROJECTION_SWEEPS * len(shape) * rank
        return self.complete and cheap and n_cells < min(len(self.stored), self.size)


def _gram(factors: Factors, skip: int | None) -> np.ndarray:
    wide = [to_numpy(factor).astype(np.float64, copy=False) for factor in factors]
    return to_numpy(cross_gram(wide, wide, skip=skip))
