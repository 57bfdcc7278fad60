"""What the solver may ask of a tensor, however it is stored."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TypeAlias

import numpy as np

from .._api.caching import cached_property
from .._backend.algebra import Factors, cross_gram
from .._backend.arrays import (
    Context,
    Tensor,
    inner,
    library_of,
    ones,
    to_backend,
    to_numpy,
    zeros,
)
from .passes.rules import Clip, CountSums, ResidualSums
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
    home: Context  # of the user's results, and of a large dense tensor
    n_observed: int
    norm: float  # of the observed cells

    @property
    def context(self) -> Context:
        """Where factors lie."""
        return self.home.of_factors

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
    def ratio_mttkrp(self, model: Factors, mode: int, floor: float) -> Tensor:
        """The MTTKRP of ``data / (model + floor)``, with the model's own factors."""

    @abstractmethod
    def count_sums(self, model: Factors, floor: float) -> CountSums:
        """Compare the observed cells with a non-negative model, as counts."""

    @abstractmethod
    def residual_sums(self, model: Factors, clip: Clip) -> ResidualSums:
        """Add up the observed cells' residuals, apart on either side of a threshold."""

    @abstractmethod
    def cleaned(self, model: Factors, clip: Clip) -> "Data":
        """The data whose observed cells are a model plus its clipped residual."""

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
        sums = (factor.sum(0) for other, factor in enumerate(factors) if other != mode)
        return ones((self.shape[mode], 1), self.context) * math.prod(sums)

    def row_grams(self, factors: Factors, mode: int) -> Tensor:
        """Per slice, the Gram matrix of the other factors over its observed cells.

        For mode 0, ``G[i] = sum z z'`` over the observed ``(i, j, k)``, where
        ``z = B[j] * C[k]``. Row ``i`` of the least-squares factor then solves
        ``G[i] a = M[i]``, for the MTTKRP ``M``.
        """
        level = ones((self.shape[mode], 1, 1), self.context)
        return level * cross_gram(factors, factors, skip=mode)

    def squared_error(self, model: Factors) -> float:
        """The sum of squared residuals over the observed cells.

        For complete data ``X`` and a model ``M`` it is ``|X|^2 - 2 <X, M> + |M|^2``,
        which needs no reconstruction, but loses digits when the fit is close.
        """
        overlap = float(inner(self.mttkrp(model, 0), model[0]))
        energy = float(cross_gram(model, model).sum())
        return max(self.squared_norm - 2 * overlap + energy, 0.0)

    def precise_squared_error(self, model: Factors) -> float | None:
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
        core = library_of(unused).concatenate(blocks, axis=1)
        core = core.reshape(shape[lead], *(shape[mode] for mode in rest))
        return library_of(core).moveaxis(core, 0, lead)

    def _columns(self, basis: Tensor | None, mode: int, picks: np.ndarray) -> Tensor:
        if basis is not None:
            return basis[:, picks]
        return to_backend(np.arange(self.shape[mode])[:, None] == picks, self.context)


class InMemory(Data):
    """Data whose cells are held in this process."""

    def sample(self, rows: Sequence[np.ndarray]) -> Data:
        return self

    def __sizeof__(self) -> int:
        # Dask weighs this before it moves a block; the default makes that look free.
        copies = 1 if self.complete and self.n_visited == self.size else 3
        return 8 * copies * self.n_visited
