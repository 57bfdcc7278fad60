"""What the solver may ask of a tensor, however it is stored.

Data knows no loss. It has three operations: ``map`` applies an elementwise rule to
the cells and a model's values, ``sums`` adds up such a rule, and ``mttkrp`` contracts
the cells with factors. All else follows from those and from the MTTKRP of the mask.
"""

import functools
import itertools
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._backend.algebra import (
    Factors,
    batch_rank,
    column_sums,
    frobenius_norm,
    inner,
    join_columns,
    model_mttkrp,
    product,
    safe_divisor,
    same_objects,
    total,
)
from .._backend.arrays import (
    Context,
    Tensor,
    cast,
    context_of,
    namespace,
    ones,
    to_backend,
    to_device_of,
    to_numpy,
    zeros,
)
from .._backend.batching import is_in_batch, share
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
# One matrix of shape (length, width) per mode, or None to leave the mode alone.
Bases: TypeAlias = Sequence[Tensor | None]
# In NumPy, fits that each read more cells than the first drive one another from the
# cache. From the second on, a pass takes longer than all else in a sweep.
_FEW_CELLS, _MANY_CELLS = 2**14, 2**19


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


def _gradient(values: Tensor, model: Tensor) -> Tensor:
    """``m - x``, the gradient of squared error."""
    model -= values
    return model


def _squared_residual(values: Tensor, model: Tensor) -> Tensor:
    return _gradient(values, model) ** 2


def _squared_error(values: Tensor, model: Tensor) -> Terms:
    return [(_gradient(values, model),) * 2]


GRADIENT = Rule(_gradient, at_zero=((1, 0),))
SQUARED_RESIDUAL = Rule(_squared_residual, at_zero=((0, 1),))
SQUARED_ERROR = Rule(_squared_error, at_zero=((0, 1),))


def ratio(values: Tensor, model: Tensor, floor: float) -> Tensor:
    """``x / (m + floor)``."""
    return values / (model + floor)


def divergence_terms(values: Tensor, model: Tensor, floor: float) -> Terms:
    """``x log(x / (m + floor)) - x + m``, ``(x - m)^2`` and ``m^2``."""
    # Where a value is zero, the ratio only has to be positive.
    logs = namespace(model).log(safe_divisor(ratio(values, model, floor)))
    residuals = values - model
    return [(values * logs - residuals,), (residuals, residuals), (model, model)]


def sum_terms(terms: Terms) -> list[Tensor]:
    """Sum each of a rule's terms: one array, or the product of two."""
    if not (context := context_of(terms[0][0])).is_numpy:
        # The standard cannot add up flags.
        terms = [tuple(cast(array, context) for array in term) for term in terms]
    return [inner(*term) if len(term) == 2 else total(*term) for term in terms]


@dataclass(frozen=True)
class Summary:
    """The range and the total of the observed values. Zero counts as one of them."""

    minimum: float
    maximum: float
    smallest: float  # of the positive ones; infinite if there is none
    total: float
    n_non_zero: int

    @classmethod
    def of(cls, values: Tensor) -> "Summary":
        """Summarize an array of any backend that holds zeros in its gaps."""
        if 0 in values.shape:
            return cls(0.0, 0.0, math.inf, 0.0, 0)
        low, high, smallest, total, count = read_scalars(_reductions(values))
        whole: Any = count if is_traced(count) else round(count)
        return cls(-maximum(-low, 0.0), maximum(high, 0.0), smallest, total, whole)

    @property
    def largest(self) -> float:
        """The largest magnitude."""
        return maximum(self.maximum, -self.minimum)

    def __add__(self, other: "Summary") -> "Summary":
        return Summary(
            min(self.minimum, other.minimum),
            max(self.maximum, other.maximum),
            min(self.smallest, other.smallest),
            self.total + other.total,
            self.n_non_zero + other.n_non_zero,
        )


@jit
def _reductions(values: Tensor) -> list[Tensor]:
    """The scalars of a summary."""
    xp = namespace(values)
    smallest = xp.min(xp.where(values > 0, values, math.inf))
    count = xp.astype(xp.asarray(xp.count_nonzero(values)), values.dtype)
    return [xp.min(values), xp.max(values), smallest, xp.sum(values), count]


def weighted_grams(
    mttkrp: Callable[[Factors], Tensor], factors: Factors, cache: dict | None = None
) -> Tensor:
    """Per slice, the other factors' Gram matrix under the weights of a tensor ``W``.

    ``G[i, r, s] = sum_jk W[i, j, k] (B[j, r] B[j, s]) (C[k, r] C[k, s])`` is an MTTKRP
    of ``W`` with a column for each pair ``r <= s``. A ``cache`` keeps the pairs of
    unchanged factors the same objects, which lets modes share a pass.
    """
    n_columns, cache = factors[0].shape[1], {} if cache is None else cache
    rank = batch_rank() or n_columns
    for mode, factor in enumerate(factors):
        if cache.get(mode, (None,))[0] is not factor:
            cache[mode] = factor, _column_pairs(factor, rank)
    entries = mttkrp([pairs for _, pairs in cache.values()])
    if isinstance(entries, np.ndarray):
        # The slices lie side by side in memory, so that NumPy's loops run along them.
        entries = entries.T.take(_triangles(rank, n_columns)[2], axis=0)
        return entries.transpose(2, 0, 1)
    return namespace(entries).reshape(entries, (-1, rank, n_columns))


def _column_pairs(factor: Tensor, rank: int) -> Tensor:
    """A device takes every pair twice, which needs no indices to be uploaded."""
    xp, (length, n_columns) = namespace(factor), factor.shape
    if isinstance(factor, np.ndarray):
        rows, columns, _ = _triangles(rank, n_columns)
        return (factor.T[rows] * factor.T[columns]).T
    models = xp.reshape(factor, (length, -1, rank))
    return xp.reshape(models.mT[..., None] * models[:, None, :, :], (length, -1))


@functools.lru_cache(maxsize=64)
def _triangles(rank: int, n_columns: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and columns of each model's upper triangle, and each entry's place."""
    rows, columns = np.triu_indices(rank)
    places, models = np.empty((rank, rank), np.intp), np.arange(n_columns // rank)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    rows, columns = (np.ravel(rank * models[:, None] + x) for x in (rows, columns))
    return rows, columns, np.hstack(places + (places.max() + 1) * models[:, None, None])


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
    summary: Summary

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

    @property
    def size(self) -> int:
        """The number of cells, observed or not."""
        return math.prod(self.shape)

    @property
    def n_visited(self) -> int:
        """The number of cells that one pass over the data touches."""
        return self.size

    @property
    def calls_dominate(self) -> bool:
        """Whether fits gain from sharing calls, even if each makes its own passes."""
        return self.n_visited <= (_FEW_CELLS if self.context.is_numpy else _MANY_CELLS)

    @property
    def passes_dominate(self) -> bool:
        """Whether a sweep's time goes to reading the cells, and not to its calls."""
        return self.n_visited > _MANY_CELLS

    @property
    def complete(self) -> bool:
        """Whether every cell is observed."""
        return self.n_observed == self.size

    @property
    def observed_share(self) -> float:
        """The share of the cells that are observed."""
        return self.n_observed / self.size

    @property
    def unweighted(self) -> "Data":
        """The same cells, without any weights on their losses."""
        return self

    @property
    def mean_weight(self) -> float:
        """The mean of those weights over the observed cells."""
        return 1.0

    @property
    def squared_norm(self) -> float:
        """The sum of squares of the observed cells."""
        return self.norm * self.norm

    @abstractmethod
    def map(self, rule: Rule, model: Factors) -> "Data":
        """The data whose observed cells are what a rule gives for these and a model."""

    @abstractmethod
    def sums(self, rule: Rule, model: Factors) -> list[Tensor]:
        """Add up each of a rule's terms over the observed cells."""

    @abstractmethod
    def mttkrp(
        self, factors: Factors, mode: int, fill: Factors | None = None
    ) -> Tensor:
        """The matricized tensor times the Khatri-Rao product of the other factors.

        For mode 0 of ``X`` with factors ``A, B, C``, that is the (length, rank) matrix
        ``M[i, r] = sum_jk X[i, j, k] B[j, r] C[k, r]``. Missing cells count as zero,
        or take the values of the model ``fill``.
        """

    @abstractmethod
    def divide(self, divisor: float) -> "Data":
        """The same data in other units."""

    @abstractmethod
    def cells_beyond(self, model: Factors, threshold: float) -> np.ndarray:
        """The observed cells further than ``threshold`` from a model, in any order."""

    def find_cells(self, find: Callable[..., np.ndarray], model: Factors) -> np.ndarray:
        """The cells that ``find(chunk, model)`` lists in each chunk, in any order."""
        return find(self, model)

    def sample(self, rows: Sequence[np.ndarray]) -> "Data":
        """The cells at these ascending rows of each mode, in memory.

        Sparse data gives all its cells, as a part would hold too few.
        """
        return self

    def detach(self) -> "Data":
        """The same data, with no gradient."""
        return with_leaves(self, [*map(detach, leaves(self))]) if self.is_live else self

    def thread_limits(self) -> AbstractContextManager[None]:
        """The limits on threads to hold for the length of a fit."""
        return nullcontext()

    def map_mttkrp(self, rule: Rule, model: Factors, mode: int) -> Tensor:
        """The MTTKRP of the mapped data, with the model's own factors."""
        return self.map(rule, model).mttkrp(model, mode)

    def mask_mttkrp(self, factors: Factors, mode: int) -> Tensor:
        """The MTTKRP of the mask: 1 where observed, as all cells are by default."""
        sums = [column_sums(f) for other, f in enumerate(factors) if other != mode]
        return ones((self.shape[mode], 1), self.context) * product(sums)

    def row_grams(self, factors: Factors, mode: int) -> Tensor:
        """Per slice, the Gram matrix of the other factors over its observed cells.

        For mode 0, ``G[i] = sum z z'`` over the observed ``(i, j, k)``, where
        ``z = B[j] * C[k]``. Row ``i`` of the least-squares factor then solves
        ``G[i] a = M[i]``, for the MTTKRP ``M``.
        """
        return weighted_grams(lambda pairs: self.mask_mttkrp(pairs, mode), factors)

    def squared_error(self, model: Factors) -> Tensor:
        """The sum of squared residuals. It may lose digits when the fit is close."""
        return self.sums(SQUARED_ERROR, model)[0]

    def precise_squared_error(self, model: Factors) -> Tensor | None:
        """The same without cancellation, where the storage allows that cheaply."""
        return self.sums(SQUARED_ERROR, model)[0]

    def slice_errors(self, model: Factors, mode: int) -> np.ndarray:
        """Per slice, the sum of squared residuals over its observed cells."""
        return self._slice_sums(self.map(SQUARED_RESIDUAL, model).mttkrp, mode)

    def slice_counts(self, mode: int) -> np.ndarray:
        """The number of observed cells in each slice."""
        if self.complete:
            return np.full(self.shape[mode], float(self.size // self.shape[mode]))
        return self._slice_sums(self.mask_mttkrp, mode).astype(float)

    def _slice_sums(self, mttkrp: Callable[..., Tensor], mode: int) -> np.ndarray:
        """An MTTKRP with columns of ones."""
        columns = [ones((length, 1), self.context) for length in self.shape]
        return to_numpy(mttkrp(columns, mode))[:, 0]

    @cached_property
    def counts(self) -> list[np.ndarray]:
        """The ``slice_counts`` of every mode."""
        return [self.slice_counts(mode) for mode in range(len(self.shape))]

    @abstractmethod
    def gains_by_projection(self, shape: tuple[int, ...], rank: int) -> bool:
        """Whether a fit would be faster on a projection of this shape."""

    def compress(self, bases: Bases) -> Tensor | None:
        """The projection on ``bases``, unless the data turns out to have gaps."""
        return self.project(bases)

    def project(self, bases: Bases, fill: Factors | None = None) -> Tensor:
        """Multiply each mode by its basis, transposed, using only MTTKRPs.

        ``core[a, b, c] = sum_ijk X[i, j, k] U[i, a] V[j, b] W[k, c]``. Each pair
        ``(b, c)`` is one column of an MTTKRP along the core's longest mode.
        """
        context, xp = self.context, self.context.xp
        pairs = zip(self.shape, bases, strict=True)
        shape = [length if b is None else b.shape[1] for length, b in pairs]
        lead = int(np.argmax(shape))
        n_rows, basis = shape.pop(lead), bases[lead]

        def columns(mode: int, picks: np.ndarray) -> Tensor:
            if (own := bases[mode]) is not None:
                return xp.take(own, to_device_of(picks, own), axis=1)
            return to_backend(np.arange(self.shape[mode])[:, None] == picks, context)

        n_columns, step, blocks = math.prod(shape), 64, []
        for start in range(0, n_columns, step):
            numbers = np.arange(start, min(start + step, n_columns))
            picks = enumerate(np.unravel_index(numbers, shape))
            factors = [columns(n + (n >= lead), pick) for n, pick in picks]
            factors.insert(lead, zeros((self.shape[lead], len(numbers)), context))
            block = self.mttkrp(factors, lead, fill)
            blocks.append(block if basis is None else basis.T @ block)
        core = xp.reshape(xp.concat(blocks, axis=1), (n_rows, *shape))
        return xp.moveaxis(core, 0, lead)


def shared_mttkrp(
    data: Data, mttkrp: Callable[[Factors, int], Tensor], factors: Factors, mode: int
) -> Tensor:
    """Call ``mttkrp``, in one pass with the other fits of a batch where that pays."""
    if is_in_batch() and data.passes_dominate and data.complete:
        return share(_mttkrps, (id(data), mode), (data, mttkrp, factors, mode))
    return mttkrp(factors, mode)


def _mttkrps(calls: list[tuple]) -> list[Tensor]:
    """The MTTKRPs of several models, of any ranks, from their factors side by side."""
    data, mttkrp, _, mode = calls[0]
    known, joined = vars(data).setdefault("_joined", {}), []
    # Factors that stay must be the same objects, so that modes can share a pass.
    for other, own in enumerate(zip(*(call[2] for call in calls), strict=True)):
        before, both = known.get(other, ((), None))
        if not (len(before) == len(own) and same_objects(before, own)):
            known[other] = own, (both := join_columns(own))
        joined.append(both)
    result, edges = mttkrp(joined, mode), np.cumsum([0, *(f.shape[1] for f in own)])
    return [result[:, a:b] for a, b in itertools.pairwise(edges.tolist())]


class InMemory(Data):
    """Data whose cells are held in this process."""

    # The model that filled the gaps last, and the gradient there, which serve a sweep.
    _fill: Factors | None = None
    _gradient: Any

    @abstractmethod
    def _mttkrp(self, factors: Factors, mode: int) -> Tensor:
        """The MTTKRP with zeros in the gaps."""

    @jit
    def mttkrp(
        self, factors: Factors, mode: int, fill: Factors | None = None
    ) -> Tensor:
        if fill is None or self.complete:
            return self._mttkrp(factors, mode)
        if not same_objects(self._fill, fill):
            self._fill, self._gradient = list(fill), self.map(GRADIENT, fill)
        # The filled tensor is the model less that gradient.
        return model_mttkrp(fill, factors, mode) - self._gradient._mttkrp(factors, mode)

    @abstractmethod
    def pieces(self, views: bool = False) -> Iterable[Tensor]:
        """The values, with zeros in any gaps. Only ``views`` may be large."""

    @cached_property
    def norm(self) -> float:
        # A threaded call of OpenBLAS never returns if another thread forks meanwhile.
        with self.thread_limits():
            return functools.reduce(math.hypot, map(frobenius_norm, self.pieces(True)))

    @cached_property
    def summary(self) -> Summary:
        return functools.reduce(operator.add, map(Summary.of, self.pieces()))

    def __sizeof__(self) -> int:
        # Dask weighs this before it moves a chunk; the default makes that look free.
        copies = 1 if self.complete and self.n_visited == self.size else 3
        return 8 * copies * self.n_visited
