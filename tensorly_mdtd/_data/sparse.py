"""Sparse tensors, in their two meanings: unstored cells are zero, or missing."""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np

from .._base.algebra import Factors, cross_gram, model_mttkrp, same_values
from .._base.backend import (
    Context,
    Tensor,
    frobenius_norm,
    is_single,
    sum_of_squares,
    to_backend,
    to_numpy,
)
from .._base.sparse_input import among, cell_keys, merged
from .cells import Cells
from .interface import Bases, InMemory, projected_shape
from .threads import serial_blas

# Projecting may cost as much as this many sweeps.
_PROJECTION_SWEEPS = 30
# So few cells can all be listed, and need no care over threads.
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

    @property
    def minimum(self) -> float:
        return float(self.values.min(initial=0))

    def mapped(self, function: Callable[[Tensor], Tensor]) -> InMemory:
        data = copy.copy(self)
        Sparse.__init__(data, self.stored, function(self.values), self.context)
        return data

    def slices_times(self, mode: int, factors: np.ndarray) -> InMemory:
        return self.mapped(lambda values: values * factors[self.stored.coords[mode]])

    def listed_cells(self) -> np.ndarray:
        return self.stored.coords.astype(np.int64)

    def values_at(self, coords: np.ndarray) -> np.ndarray:
        values, stored = (
            np.full(coords.shape[1], np.nan),
            among(coords, self.stored.coords),
        )
        keys, stored_keys = cell_keys(coords[:, stored], self.stored.coords)
        values[stored] = self.values[np.searchsorted(stored_keys, keys)]
        return values

    def _stored_without(self, coords: np.ndarray) -> tuple[Cells, np.ndarray]:
        kept = ~among(self.stored.coords, coords)
        return Cells(self.stored.coords[:, kept], self.shape), self.values[kept]


class StoredOnly(Sparse):
    """Only the stored cells are observed."""

    def __init__(self, stored: Cells, values: np.ndarray, context: Context) -> None:
        super().__init__(stored, values, context)
        self.n_observed = len(stored)

    def gap_cells(self) -> np.ndarray:
        if self.size > max(_SMALL, 2 * self.n_observed):
            raise ValueError(
                f"Filling all {self.size - self.n_observed:,} missing cells would make "
                "this sparse tensor dense. Pass the cells that you need as coords."
            )
        cells = np.indices(self.shape).reshape(len(self.shape), -1)
        return cells[:, ~among(cells, self.stored.coords)]

    def without(self, coords: np.ndarray) -> InMemory:
        return StoredOnly(*self._stored_without(coords), self.context)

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

    def gap_cells(self) -> np.ndarray:
        return self.gaps.coords.astype(np.int64)

    def values_at(self, coords: np.ndarray) -> np.ndarray:
        values = np.nan_to_num(super().values_at(coords))
        return np.where(among(coords, self.gaps.coords), np.nan, values)

    def without(self, coords: np.ndarray) -> InMemory:
        gaps = Cells(merged(self.gaps.coords, coords), self.shape)
        return ZeroFilled(*self._stored_without(coords), gaps, self.context)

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

    def compressed(self, bases: Bases, rank: int) -> Tensor | None:
        shape = projected_shape(self.shape, bases)
        n_cells = math.prod(shape)
        cheap = n_cells // max(shape) <= _PROJECTION_SWEEPS * len(shape) * rank
        smaller = n_cells < min(len(self.stored), self.size)
        return self.project(bases) if self.complete and cheap and smaller else None


def _gram(factors: Factors, skip: int | None) -> np.ndarray:
    wide = [to_numpy(factor).astype(np.float64, copy=False) for factor in factors]
    return to_numpy(cross_gram(wide, wide, skip=skip))
