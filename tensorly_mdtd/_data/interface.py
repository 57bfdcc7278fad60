"""What the solver may ask of a tensor, however it is stored."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TypeAlias

import numpy as np

from .._api.caching import cached_property
from .._backend.algebra import Factors, column_sums, cross_gram, inner, product, total
from .._backend.arrays import (
    Context,
    Tensor,
    beside,
    ones,
    to_backend,
    to_numpy,
    zeros,
)
from .._backend.tracing import compiled, detached, is_traced, leaves, with_leaves
from .passes.rules import Rule
from .values import Values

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
        return (
            with_leaves(self, [*map(detached, leaves(self))]) if self.is_live else self
        )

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

    @compiled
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
            return self.context.xp.take(basis, beside(picks, basis), axis=1)
        return to_backend(np.arange(self.shape[mode])[:, None] == picks, self.context)


class InMemory(Data):
    """Data whose cells are held in this process."""

    def sample(self, rows: Sequence[np.ndarray]) -> Data:
        return self

    def __sizeof__(self) -> int:
        # Dask weighs this before it moves a block; the default makes that look free.
        copies = 1 if self.complete and self.n_visited == self.size else 3
        return 8 * copies * self.n_visited
