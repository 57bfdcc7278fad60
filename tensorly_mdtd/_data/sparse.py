"""Sparse tensors, in their two meanings: unstored cells are missing, or zero."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._backend.algebra import Factors, cross_gram, product, safe_divide
from .._backend.arrays import Context, Tensor, is_single, to_backend
from .._backend.resources import check_memory, machine_memory, serial_blas
from .._labels.formats import isin_cells
from .cells import Cells, Chunk, moments_and_sums
from .contraction import load_kernels
from .interface import Data, InMemory, Rule

# Fewer cells than this need no care over threads, nor a sorted copy.
_MANY_CELLS = 2**20
# From about this rank on, such a copy makes an MTTKRP a quarter faster.
_RANK_TO_SORT = 25
# Projecting may cost as much as this many sweeps.
_PROJECTION_SWEEPS = 30
_ENTRIES_PER_BLOCK = 2**20


@dataclass(eq=False)
class Sparse(InMemory):
    """A tensor of which only the ``stored`` cells are observed."""

    stored: Cells
    values: np.ndarray
    home: Context

    def __post_init__(self) -> None:
        self.values = np.ascontiguousarray(self.values, float)
        self.shape, self.n_observed = self.stored.shape, len(self.stored)
        self._runs: dict[int, list[Chunk] | None] = {}  # None after a mode's first use

    @property
    def n_visited(self) -> int:
        return len(self.stored)

    def pieces(self, views: bool = False) -> list[np.ndarray]:
        return [self.values]

    def thread_limits(self) -> AbstractContextManager[None]:
        return (
            serial_blas() if self.n_visited > _MANY_CELLS else super().thread_limits()
        )

    def divide(self, divisor: float) -> Self:
        return replace(self, values=safe_divide(self.values, divisor))

    def map(self, rule: Rule, model: Factors) -> Data:
        return replace(self, values=rule(self.values, self.stored.values_of(model)))

    def map_mttkrp(self, rule: Rule, model: Factors, mode: int) -> Tensor:
        result = self.stored.mttkrp(self.values, model, mode, rule)
        return to_backend(result, self.context)

    def sums(self, rule: Rule, model: Factors) -> list[Tensor]:
        return self.stored.sums(rule, self.values, model)[2:].tolist()

    def _mttkrp(self, factors: Factors, mode: int) -> Tensor:
        """By a sorted copy of the cells, once that is likely to pay."""
        count, order, runs = self.n_visited, len(self.shape), None
        gains = count > _MANY_CELLS and factors[0].shape[1] >= _RANK_TO_SORT
        # Each mode's copy holds the other modes' indices and the values.
        n_bytes = 4 * (order + 1) * order * count
        if gains and load_kernels() and n_bytes < machine_memory() / 4:
            if mode in self._runs and self._runs[mode] is None:
                self._runs[mode] = self.stored.sort_into_runs(self.values, mode)
            runs = self._runs.setdefault(mode, None)
        result = self.stored.mttkrp(self.values, factors, mode, runs=runs)
        return to_backend(result, self.context)

    def mask_mttkrp(self, factors: Factors, mode: int) -> Tensor:
        result = self.stored.mttkrp(np.ones(self.n_visited), factors, mode)
        return to_backend(result, self.context)

    def row_grams(self, factors: Factors, mode: int) -> Tensor:
        return to_backend(self.stored.row_grams(factors, mode), self.context)

    def slice_counts(self, mode: int) -> np.ndarray:
        return self.stored.slice_sums(mode)

    def cells_beyond(self, model: Factors, threshold: float) -> np.ndarray:
        beyond = np.abs(self.values - self.stored.values_of(model)) > threshold
        return self.stored.coords[:, beyond].astype(np.int64)

    def gains_by_projection(self, shape: tuple[int, ...], rank: int) -> bool:
        n_cells = math.prod(shape)
        cheap = n_cells // max(shape) <= _PROJECTION_SWEEPS * len(shape) * rank
        return self.complete and cheap and n_cells < self.n_visited


@dataclass(eq=False)
class ZeroFilled(Sparse):
    """A tensor whose unstored cells are observed zeros, except for the ``gaps``.

    Every term is that of complete data, corrected at the gaps alone.
    """

    gaps: Cells

    def __post_init__(self) -> None:
        super().__post_init__()
        self.n_observed = self.size - len(self.gaps)

    def _in_gaps(self, model: Factors) -> np.ndarray:
        """A model's values there, cached: a sweep fills in the last one measured."""
        if not (self._fill and all(map(np.array_equal, self._fill, model))):
            self._fill, self._filled = list(model), self.gaps.values_of(model)
        return self._filled

    def mttkrp(
        self, factors: Factors, mode: int, fill: Factors | None = None
    ) -> Tensor:
        result = self._mttkrp(factors, mode)
        if fill is not None and not self.complete:
            result += self.gaps.mttkrp(self._in_gaps(fill), factors, mode)
        return result

    def map(self, rule: Rule, model: Factors) -> Data:
        coords, large = self._zeros_beyond(model, _reach(rule))
        assert rule.at_zero == ((0, 0),)
        stored = rule(self.values, self.stored.values_of(model))
        values = np.append(stored, rule(np.zeros(len(large)), large))
        cells = Cells(np.hstack([self.stored.coords, coords]), self.shape)
        return replace(self, stored=cells, values=values)

    def map_mttkrp(self, rule: Rule, model: Factors, mode: int) -> Tensor:
        keeps_zeros = rule.at_zero == ((0, 0),) and rule.reach == math.inf
        return (Sparse if keeps_zeros else Data).map_mttkrp(self, rule, model, mode)

    def sums(self, rule: Rule, model: Factors) -> list[Tensor]:
        _, large = self._zeros_beyond(model, _reach(rule))
        listed = self.stored.sums(rule, self.values, model)
        if len(large):
            listed += moments_and_sums(rule, np.zeros(len(large)), large)
        # The other zeros need only the sums of m and m^2, which the factors give.
        in_gaps = self._in_gaps(model)
        total = _column_sums(model).sum() - in_gaps.sum() - listed[0]
        energy = max(_gram(model).sum() - in_gaps @ in_gaps - listed[1], 0.0)
        return (listed[2:] + np.array(rule.at_zero) @ (total, energy)).tolist()

    def _zeros_beyond(
        self, model: Factors, threshold: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The unstored zeros where the model exceeds ``threshold``, and its values."""
        found, count = [], 0
        for part in large_cells(model, threshold) if threshold < math.inf else ():
            found.append(part)
            count += len(part[1])
            check_memory(
                64.0 * len(model) * count,
                f"Listing over {count:,} unstored zeros that are far from the model",
                "If unstored cells are missing, not zero, use the fill value NaN.",
            )
        if not found:
            return np.empty((len(model), 0), np.int64), np.empty(0)
        coords, values = map(np.hstack, zip(*found, strict=True))
        stored, gap = (isin_cells(coords, c.coords) for c in (self.stored, self.gaps))
        return coords[:, ~(stored | gap)], values[~(stored | gap)]

    def cells_beyond(self, model: Factors, threshold: float) -> np.ndarray:
        zeros = self._zeros_beyond(model, threshold)[0]
        return np.hstack([super().cells_beyond(model, threshold), zeros])

    def mask_mttkrp(self, factors: Factors, mode: int) -> Tensor:
        if self.complete:
            return Data.mask_mttkrp(self, factors, mode)
        whole = _column_sums(factors, mode)
        sums = whole - self.gaps.mttkrp(np.ones(len(self.gaps)), factors, mode)
        # Round-off must not make an unobserved slice look observed.
        return to_backend(sums * (np.abs(sums) > 1e-13 * np.abs(whole)), self.context)

    def row_grams(self, factors: Factors, mode: int) -> Tensor:
        grams = _gram(factors, mode) - self.gaps.row_grams(factors, mode)
        grams[self.counts[mode] == 0] = 0  # and not round-off
        return to_backend(grams, self.context)

    def precise_squared_error(self, model: Factors) -> float | None:
        # The sums are in float64, which is precise beside float32 only.
        return self.squared_error(model) if is_single(self.context) else None

    def slice_errors(self, model: Factors, mode: int) -> np.ndarray:
        rows = model[mode].astype(float)
        errors = np.sum(rows @ _gram(model, mode) * rows, axis=1)
        errors -= self.gaps.slice_sums(mode, self._in_gaps(model) ** 2)
        excess = self.values * (self.values - 2 * self.stored.values_of(model))
        return (errors + self.stored.slice_sums(mode, excess)).clip(0)

    def slice_counts(self, mode: int) -> np.ndarray:
        return float(self.size // self.shape[mode]) - self.gaps.slice_sums(mode)


def _reach(rule: Rule) -> float:
    """The size of a model up to which a rule lets unstored zeros be skipped."""
    if rule.at_zero is None:
        raise ValueError(
            "This loss would have to visit every unstored zero of the sparse tensor. "
            "Make it dense or, if those cells are missing, use the fill value NaN."
        )
    return rule.reach


def _column_sums(factors: Factors, skip: int | None = None) -> np.ndarray:
    """Each component's sum over all modes but ``skip``, in float64."""
    return product([f.sum(0, dtype=float) for m, f in enumerate(factors) if m != skip])


def _gram(factors: Factors, skip: int | None = None) -> np.ndarray:
    """The components' Gram matrix over all modes but ``skip``, in float64."""
    wide = [factor.astype(float, copy=False) for factor in factors]
    return cross_gram(wide, wide, skip)


def large_cells(
    model: Factors, level: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the cells whose magnitude exceeds ``level``, with their values.

    This is branch and bound, one mode at a time. An index is dropped if it cannot reach
    the level even with the largest entry of every later factor column.
    """
    factors = [factor.astype(float) for factor in model]
    peaks = np.array([np.abs(factor).max(axis=0) for factor in factors])

    def extend(cells: np.ndarray, rows: np.ndarray) -> Iterator:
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
