"""Sparse tensors, in their two meanings: unstored cells are zero, or missing."""

import copy
import math
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Self

import numpy as np
import scipy.special

from .._backend.algebra import (
    Factors,
    cross_gram,
    frobenius_norm,
    model_mttkrp,
    safe_divide,
    sum_of_squares,
)
from .._backend.arrays import Context, Tensor, is_single, to_backend
from .._backend.resources import check_memory, machine_memory, serial_blas
from .._base.utils import cached_property
from .._labels.formats import isin_cells
from .cells import Cells, Runs, suits_sorted_cells
from .interface import Data, InMemory, Rule, Values, divergence_terms, ratio
from .tiles import totals_of

_ENTRIES_PER_BLOCK = 2**20


def large_cells(
    model: Factors, level: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the cells whose magnitude exceeds ``level``, with their values.

    Indices are chosen one mode at a time. A choice is dropped if it cannot reach the
    level even with the largest entry of every later factor column.
    """
    factors = [factor.astype(float) for factor in model]
    peaks = np.array([np.abs(factor).max(axis=0) for factor in factors])

    def extend(
        cells: np.ndarray, rows: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        mode = len(cells)
        factor, last = factors[mode], mode == len(factors) - 1
        reach = factor if last else np.abs(factor) * peaks[mode + 1 :].prod(axis=0)
        step = max(1, _ENTRIES_PER_BLOCK // (len(factor) if last else factor.size))
        for start in range(0, len(rows), step):
            block = rows[start : start + step]
            values = (block if last else np.abs(block)) @ reach.T
            kept, indices = np.nonzero(np.abs(values) > level)
            longer = np.vstack([cells[:, start + kept], indices])
            if not last:
                yield from extend(longer, block[kept] * factor[indices])
            elif len(kept):
                yield longer, values[kept, indices]

    return extend(np.empty((0, 1), np.int64), np.ones((1, peaks.shape[1])))


# Projecting may cost as much as this many sweeps.
_PROJECTION_SWEEPS = 30
# So few cells need no care over threads.
_SMALL = 2**20


class Sparse(InMemory):
    """Observed ``values`` at ``stored`` cells."""

    def __init__(self, stored: Cells, values: np.ndarray, home: Context) -> None:
        self.stored, self.shape, self.home = stored, stored.shape, home
        self.values = np.ascontiguousarray(values, dtype=np.float64)
        self._model: Factors | None = None
        self._model_values = np.empty(0)
        self._runs: dict[int, Runs | None] = {}  # None after a mode's first use

    def mttkrp(
        self, factors: Factors, mode: int, fill: Factors | None = None
    ) -> Tensor:
        if fill is None or self.complete:
            return to_backend(self._stored_mttkrp(factors, mode), self.context)
        return self._filled_mttkrp(factors, mode, fill)

    def _stored_mttkrp(self, factors: Factors, mode: int) -> np.ndarray:
        """The MTTKRP of the values, by a sorted copy once that is likely to pay."""
        count, order = len(self.stored), len(self.shape)
        # Each copy holds the other modes' indices and the values.
        n_bytes = 4 * (order + 1) * order * count
        gains = count > _SMALL and suits_sorted_cells(factors[0].shape[1])
        if gains and n_bytes < machine_memory() / 4:
            if mode in self._runs and self._runs[mode] is None:
                coords, length = self.stored.coords, self.shape[mode]
                self._runs[mode] = Runs(coords, self.values, length, mode)
            if (by_slice := self._runs.setdefault(mode, None)) is not None:
                return by_slice.mttkrp(factors)
        return self.stored.mttkrp(self.values, factors, mode)

    def _kept_values(self, model: Factors) -> np.ndarray:
        """``_values_for``, cached: filling the gaps reuses the last model measured."""
        if self._model is None or not all(map(np.array_equal, self._model, model)):
            self._model_values = self._values_for(model)
        self._model = list(model)
        return self._model_values

    @abstractmethod
    def _values_for(self, fill: Factors) -> np.ndarray:
        """The residual at stored cells, or the model at the gaps, for any mode."""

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
        for cached in ("norm", "described", "_entropy"):
            vars(data).pop(cached, None)
        Sparse.__init__(data, self.stored, values, self.home)
        return data

    def divided(self, divisor: float) -> Self:
        return self.with_values(safe_divide(self.values, divisor))

    @cached_property
    def norm(self) -> float:
        return frobenius_norm(self.values)

    @cached_property
    def described(self) -> Values:
        return Values.of(self.values)

    @cached_property
    def _entropy(self) -> float:
        """The sum of ``x log x - x``."""
        logs = scipy.special.xlogy(self.values, self.values).sum()
        return float(logs) - self.described.total

    def mapped(self, rule: Rule, model: Factors) -> Data:
        return self.with_values(rule(self.values, self.stored.values_of(model)))

    def mapped_mttkrp(self, rule: Rule, model: Factors, mode: int) -> Tensor:
        if rule.function is not ratio:
            return super().mapped_mttkrp(rule, model, mode)
        product = self.stored.mttkrp(self.values, model, mode, *rule.numbers)
        return to_backend(product, self.context)

    def sums(self, rule: Rule, model: Factors) -> list[Tensor]:
        if rule.function is not divergence_terms:
            return self._sums(rule, model)
        logs, overlap, *stored = self.stored.rate_sums(
            self.values, model, *rule.numbers
        )
        total, energy = self._observed_moments(model, *stored)
        error = max(self.squared_norm - 2 * overlap + energy, 0.0)
        return [self._entropy - logs + total, error, energy]

    def _sums(self, rule: Rule, model: Factors) -> list[Tensor]:
        return totals_of(rule(self.values, self.stored.values_of(model)))

    def _observed_moments(
        self, model: Factors, total: float, energy: float
    ) -> tuple[float, float]:
        """The observed cells' sums of ``m`` and ``m^2``, given the stored cells'."""
        return total, energy

    def cells_beyond(self, model: Factors, threshold: float) -> np.ndarray:
        beyond = np.abs(self.values - self.stored.values_of(model)) > threshold
        return self.stored.coords[:, beyond].astype(np.int64)


class StoredOnly(Sparse):
    """Only the stored cells are observed."""

    def __init__(self, stored: Cells, values: np.ndarray, home: Context) -> None:
        super().__init__(stored, values, home)
        self.n_observed = len(stored)

    def _values_for(self, fill: Factors) -> np.ndarray:
        return self.values - self.stored.values_of(fill)

    def _filled_mttkrp(self, factors: Factors, mode: int, fill: Factors) -> Tensor:
        residual = self.stored.mttkrp(self._kept_values(fill), factors, mode)
        return model_mttkrp(fill, factors, mode) + to_backend(residual, self.context)

    def mask_mttkrp(self, factors: Factors, mode: int) -> Tensor:
        sums = self.stored.mttkrp(np.ones(len(self.stored)), factors, mode)
        return to_backend(sums, self.context)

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
        self, stored: Cells, values: np.ndarray, gaps: Cells, home: Context
    ) -> None:
        super().__init__(stored, values, home)
        self.gaps = gaps
        self.n_observed = self.size - len(gaps)

    def _values_for(self, fill: Factors) -> np.ndarray:
        return self.gaps.values_of(fill)

    def _filled_mttkrp(self, factors: Factors, mode: int, fill: Factors) -> Tensor:
        product = self._stored_mttkrp(factors, mode)
        product += self.gaps.mttkrp(self._kept_values(fill), factors, mode)
        return to_backend(product, self.context)

    def mask_mttkrp(self, factors: Factors, mode: int) -> Tensor:
        if self.complete:
            return super().mask_mttkrp(factors, mode)
        whole = _column_sums(factors, mode)
        sums = whole - self.gaps.mttkrp(np.ones(len(self.gaps)), factors, mode)
        # Round-off must not make an unobserved slice look observed.
        return to_backend(sums * (np.abs(sums) > 1e-13 * np.abs(whole)), self.context)

    def _observed_moments(
        self, model: Factors, total: float, energy: float
    ) -> tuple[float, float]:
        total = float(_column_sums(model, None).sum() - self._kept_values(model).sum())
        return total, self._observed_energy(model)

    def _observed_energy(self, model: Factors) -> float:
        """The model's sum of squares over all cells, less that over the gaps."""
        whole = float(_gram(model, None).sum())
        return whole - sum_of_squares(self._kept_values(model))

    def _large_zeros(
        self, model: Factors, threshold: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The unstored zeros where the model exceeds ``threshold``, and its values."""
        found, count = [(np.empty((len(model), 0), np.int64), np.empty(0))], 0
        for part in large_cells(model, threshold):
            found.append(part)
            count += len(part[1])
            check_memory(
                64.0 * len(model) * count,
                f"Listing over {count:,} unstored zeros that are far from the model",
                "If unstored cells are missing, not zero, use the fill value NaN.",
            )
        coords = np.hstack([cells for cells, _ in found])
        values = np.concatenate([values for _, values in found])
        zeros = ~isin_cells(coords, self.stored.coords) & ~isin_cells(
            coords, self.gaps.coords
        )
        return coords[:, zeros], values[zeros]

    def _listed(self, rule: Rule, model: Factors) -> tuple[np.ndarray, ...]:
        """The zeros beyond a rule's reach; both values at stored cells, and those."""
        if rule.at_zero is None:
            raise ValueError(
                "This loss would have to visit every unstored zero of the sparse "
                "tensor. Make it dense or, if those cells are missing, use the fill "
                "value NaN."
            )
        coords, large = self._large_zeros(model, rule.reach)
        values = np.append(self.values, np.zeros(len(large)))
        return coords, values, np.append(self.stored.values_of(model), large)

    def _sums(self, rule: Rule, model: Factors) -> list[Tensor]:
        _, values, modelled = self._listed(rule, model)
        total, energy = self._observed_moments(model, 0, 0)
        rest = total - modelled.sum(), max(energy - sum_of_squares(modelled), 0.0)
        return list(totals_of(rule(values, modelled)) + np.array(rule.at_zero) @ rest)

    def mapped(self, rule: Rule, model: Factors) -> Data:
        coords, values, modelled = self._listed(rule, model)
        assert rule.at_zero == ((0, 0),)
        cells = Cells(np.hstack([self.stored.coords, coords]), self.shape)
        return ZeroFilled(cells, rule(values, modelled), self.gaps, self.home)

    def cells_beyond(self, model: Factors, threshold: float) -> np.ndarray:
        zeros = self._large_zeros(model, threshold)[0]
        return np.hstack([super().cells_beyond(model, threshold), zeros])

    def row_grams(self, factors: Factors, mode: int) -> Tensor:
        grams = _gram(factors, mode) - self.gaps.row_grams(factors, mode)
        # Round-off must not make an unobserved slice look observed.
        grams[self.slice_counts(mode) == 0] = 0
        return to_backend(grams, self.context)

    def squared_error(self, model: Factors) -> float:
        overlap = float(self.values @ self.stored.values_of(model))
        energy = self._observed_energy(model)
        return max(self.squared_norm - 2 * overlap + energy, 0.0)

    def precise_squared_error(self, model: Factors) -> float | None:
        # The sums are in float64, which is precise beside float32 only.
        return self.squared_error(model) if is_single(self.context) else None

    def slice_errors(self, model: Factors, mode: int) -> np.ndarray:
        rows = model[mode].astype(np.float64)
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


def _column_sums(factors: Factors, skip: int | None) -> np.ndarray:
    sums = [factor.sum(axis=0, dtype=float) for factor in factors]
    return np.prod([row for mode, row in enumerate(sums) if mode != skip], axis=0)


def _gram(factors: Factors, skip: int | None) -> np.ndarray:
    wide = [factor.astype(np.float64, copy=False) for factor in factors]
    return cross_gram(wide, wide, skip)
