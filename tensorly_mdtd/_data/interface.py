"""What the solver may ask of a tensor, however it is stored."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._backend.algebra import (
    Factors,
    column_sums,
    cross_gram,
    inner,
    product,
    safe_divisor,
    total,
)
from .._backend.arrays import (
    Context,
    Tensor,
    namespace,
    ones,
    to_backend,
    to_device_of,
    to_numpy,
    zeros,
)
from .._backend.tracing import (
    detach,
    is_traced,
    jit,
    leaves,
    maximum,
    read_scalars,
    with_leaves,
)
from .._base.utils import cached_property

# What a rule for sums gives: for each sum, an array or two to multiply.
Terms: TypeAlias = list[tuple[Tensor, ...]]


class Rule(NamedTuple):
    """``function(x, m, *numbers)``, for the data's values and a model's.

    It runs on the arrays of any backend, and on the kernel's vectors. It may overwrite
    ``m``. A sparse tensor can skip its zeros only if the rule has ``at_zero``: for each
    result, the ``(a, b)`` that make it ``a m + b m^2`` at x = 0 and |m| <= ``reach``.
    """

    function: Callable[..., Any]
    numbers: tuple[float, ...] = ()
    at_zero: tuple[tuple[int, int], ...] | None = None
    reach: float = math.inf

    def __call__(self, values: Tensor, model: Tensor) -> Any:
        return self.function(values, model, *self.numbers)


def _excess(values: Tensor, model: Tensor) -> Tensor:
    model -= values
    return model


def _squared_excess(values: Tensor, model: Tensor) -> Tensor:
    model -= values
    return model * model


def _squares(values: Tensor, model: Tensor) -> Terms:
    model -= values
    return [(model, model)]


EXCESS = Rule(_excess, at_zero=((1, 0),))
SQUARED_EXCESS = Rule(_squared_excess, at_zero=((0, 1),))
SQUARES = Rule(_squares, at_zero=((0, 1),))


# Sparse tensors have fused kernels for these two.
def ratio(values: Tensor, model: Tensor, floor: float) -> Tensor:
    """``x / (m + floor)``."""
    return values / (model + floor)


def divergence_terms(values: Tensor, model: Tensor, floor: float) -> Terms:
    """``x log(x / (m + floor)) - x + m``, ``(x - m)^2`` and ``m^2``."""
    # Where a value is zero, the ratio only has to be positive.
    logs = namespace(model).log(safe_divisor(ratio(values, model, floor)))
    residuals = values - model
    return [(values * logs - residuals,), (residuals, residuals), (model, model)]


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
        lowest, highest, smallest, total, count = read_scalars(_summary(values))
        whole: Any = count if is_traced(count) else round(count)
        return cls(
            -maximum(-lowest, 0.0), maximum(highest, 0.0), smallest, total, whole
        )

    @property
    def largest(self) -> float:
        """The largest magnitude."""
        return maximum(self.maximum, -self.minimum)

    def __add__(self, other: "Values") -> "Values":
        return Values(
            min(self.minimum, other.minimum),
            max(self.maximum, other.maximum),
            min(self.smallest, other.smallest),
            self.total + other.total,
            self.n_non_zero + other.n_non_zero,
        )


@jit
def _summary(values: Tensor) -> list[Tensor]:
    xp = namespace(values)
    smallest = xp.min(xp.where(values > 0, values, math.inf))
    count = xp.astype(xp.asarray(xp.count_nonzero(values)), values.dtype)
    return [xp.min(values), xp.max(values), smallest, xp.sum(values), count]


# One matrix of shape (length, width) per mode, or None to leave the mode alone.
Bases: TypeAlias = Sequence[Tensor | None]


def projected_shape(shape: Sequence[int], bases: Bases) -> tuple[int, ...]:
    """The shape of a tensor after its projection on ``bases``."""
    pairs = zip(shape, bases, strict=True)
    return tuple(length if basis is None else basis.shape[1] for length, basis in pairs)


class Data(ABC):
    """A tensor with some or all of its cells observed.

    Arguments and results are tensors that lie in ``context``. A ``model`` is a list
    of factors with the weights folded in. Results are cached by the identity of
    the factors, so callers must never change one in place.
    """

    shape: tuple[int, ...]
    home: Context  # of the user's results
    n_observed: int
    norm: float  # of the observed cells

    @property
    def context(self) -> Context:
        """Where factors lie: in NumPy, unless a backend's array holds the cells."""
        return self.home.in_numpy

    @property
    def is_live(self) -> bool:
        """Whether the cells are traced, or a gradient is taken with respect to them."""
        return False

    @property
    def is_traced(self) -> bool:
        """Whether JAX is building a program, and does not know the cells yet."""
        return self.is_live and is_traced(self.norm)

    def detached(self) -> "Data":
        """The same data, with no gradient."""
        return with_leaves(self, [*map(detach, leaves(self))]) if self.is_live else self

    @property
    def size(self) -> int:
        """The number of cells, observed or not."""
        return math.prod(self.shape)

    @property
    def squared_norm(self) -> float:
        """The sum of squares of the observed cells."""
        return self.norm * self.norm

    @property
    def n_visited(self) -> int:
        """The number of cells that one pass over the data touches."""
        return self.size

    @property
    def complete(self) -> bool:
        """Whether every cell is observed."""
        return self.n_observed == self.size

    @property
    def observed_share(self) -> float:
        """The share of the cells that are observed."""
        return 1.0 if self.complete else self.n_observed / self.size

    @abstractmethod
    def mttkrp(
        self, factors: Factors, mode: int, fill: Factors | None = None
    ) -> Tensor:
        """The matricised tensor times the Khatri-Rao product of the other factors.

        For mode 0 of ``X`` with factors ``A, B, C``, that is the (length, rank) matrix
        ``M[i, r] = sum_jk X[i, j, k] B[j, r] C[k, r]``. Missing cells count as zero,
        or take the values of the model ``fill``.
        """

    @abstractmethod
    def slice_errors(self, model: Factors, mode: int) -> np.ndarray:
        """Per slice, the sum of squared residuals over its observed cells."""

    @abstractmethod
    def divided(self, divisor: float) -> "Data":
        """The same data in other units."""

    @property
    @abstractmethod
    def described(self) -> Values:
        """The range and the total of the observed values."""

    @abstractmethod
    def mapped(self, rule: Rule, model: Factors) -> "Data":
        """The data whose observed cells are what a rule gives for these and a model."""

    def mapped_mttkrp(self, rule: Rule, model: Factors, mode: int) -> Tensor:
        """The MTTKRP of that data, with the model's own factors."""
        return self.mapped(rule, model).mttkrp(model, mode)

    @abstractmethod
    def sums(self, rule: Rule, model: Factors) -> list[Tensor]:
        """Add up each of a rule's terms over the observed cells."""

    @abstractmethod
    def cells_beyond(self, model: Factors, threshold: float) -> np.ndarray:
        """The observed cells further than ``threshold`` from a model, in any order."""

    def cells_found(
        self, find: Callable[..., np.ndarray], model: Factors
    ) -> np.ndarray:
        """The cells that ``find(block, model)`` lists in each block, in any order."""
        return find(self, model)

    @abstractmethod
    def sample(self, rows: Sequence[np.ndarray]) -> "Data":
        """The cells at these ascending rows of each mode, in memory.

        Sparse data gives all its cells, as a part would hold too few.
        """

    def mask_mttkrp(self, factors: Factors, mode: int) -> Tensor:
        """The MTTKRP of the tensor that is 1 where observed and 0 elsewhere."""
        sums = [column_sums(f) for other, f in enumerate(factors) if other != mode]
        return ones((self.shape[mode], 1), self.context) * product(sums)

    def row_grams(self, factors: Factors, mode: int) -> Tensor:
        """Per slice, the Gram matrix of the other factors over its observed cells.

        For mode 0, ``G[i] = sum z z'`` over the observed ``(i, j, k)``, where
        ``z = B[j] * C[k]``. Row ``i`` of the least-squares factor then solves
        ``G[i] a = M[i]``, for the MTTKRP ``M``.
        """
        level = ones((self.shape[mode], 1, 1), self.context)
        return level * cross_gram(factors, factors, skip=mode)

    @jit
    def squared_error(self, model: Factors) -> Tensor:
        """The sum of squared residuals over the observed cells.

        For complete data ``X`` and a model ``M`` it is ``|X|^2 - 2 <X, M> + |M|^2``,
        which needs no reconstruction, but loses digits when the fit is close.
        """
        overlap = inner(self.mttkrp(model, 0), model[0])
        return abs(self.squared_norm - 2 * overlap + total(cross_gram(model, model)))

    def precise_squared_error(self, model: Factors) -> Tensor | None:
        """The same without cancellation, where the storage allows that cheaply."""
        return None

    def slice_counts(self, mode: int) -> np.ndarray:
        """The number of observed cells in each slice."""
        if self.complete:
            return np.full(self.shape[mode], float(self.size // self.shape[mode]))
        level = [ones((length, 1), self.context) for length in self.shape]
        return to_numpy(self.row_grams(level, mode))[:, 0, 0].astype(float)

    @cached_property
    def counts(self) -> list[np.ndarray]:
        """The ``slice_counts`` of every mode."""
        return [self.slice_counts(mode) for mode in range(len(self.shape))]

    def at_work(self) -> AbstractContextManager[None]:
        """A context to hold for the length of a fit."""
        return nullcontext()

    def gains_by_projection(self, shape: tuple[int, ...], rank: int) -> bool:
        """Whether a fit would be faster on a projection of this shape."""
        return False

    def compressed(self, bases: Bases) -> Tensor | None:
        """The projection on ``bases``, unless the data turns out to have gaps."""
        return self.project(bases)

    def project(self, bases: Bases, fill: Factors | None = None) -> Tensor:
        """Multiply each mode by its basis, transposed, using only MTTKRPs.

        ``core[a, b, c] = sum_ijk X[i, j, k] U[i, a] V[j, b] W[k, c]``. Each pair
        ``(b, c)`` is one column of an MTTKRP along the core's longest mode.
        """
        shape = projected_shape(self.shape, bases)
        lead = int(np.argmax(shape))
        rest = [mode for mode in range(len(shape)) if mode != lead]
        n_columns, step, blocks = math.prod(shape) // shape[lead], 64, []
        for start in range(0, n_columns, step):
            numbers = np.arange(start, min(start + step, n_columns))
            picks = np.unravel_index(numbers, [shape[mode] for mode in rest])
            factors = [
                self._columns(bases[mode], mode, pick)
                for mode, pick in zip(rest, picks, strict=True)
            ]
            unused = zeros((self.shape[lead], len(numbers)), self.context)
            factors.insert(lead, unused)
            block, basis = self.mttkrp(factors, lead, fill), bases[lead]
            blocks.append(block if basis is None else basis.T @ block)
        xp, sides = self.context.xp, tuple(shape[mode] for mode in (lead, *rest))
        return xp.moveaxis(xp.reshape(xp.concat(blocks, axis=1), sides), 0, lead)

    def _columns(self, basis: Tensor | None, mode: int, picks: np.ndarray) -> Tensor:
        if basis is not None:
            return self.context.xp.take(basis, to_device_of(picks, basis), axis=1)
        return to_backend(np.arange(self.shape[mode])[:, None] == picks, self.context)


class InMemory(Data):
    """Data whose cells are held in this process."""

    def sample(self, rows: Sequence[np.ndarray]) -> Data:
        return self

    def __sizeof__(self) -> int:
        # Dask weighs this before it moves a block; the default makes that look free.
        copies = 1 if self.complete and self.n_visited == self.size else 3
        return 8 * copies * self.n_visited
