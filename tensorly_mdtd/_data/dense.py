"""Dense tensors in memory: complete, projected or masked."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._backend.algebra import (
    Factors,
    count_true,
    frobenius_norm,
    model_mttkrp,
    safe_divide,
    same_objects,
)
from .._backend.arrays import (
    Context,
    Tensor,
    cast,
    in_memory_order,
    namespace,
    ones,
    permute_dims,
    to_backend,
    to_device_of,
    to_numpy,
)
from .._backend.resources import serial_blas
from .._backend.tracing import is_live, is_traced, jit, read_scalar
from .._base.utils import cached_property
from .contraction import Contraction, Tiled, cellwise
from .interface import (
    EXCESS,
    SQUARED_EXCESS,
    SQUARES,
    Bases,
    Data,
    InMemory,
    Rule,
    Values,
)

# Visiting a cell by its indices costs about this many cells of a dense product.
_GATHER_COST = 5
_ENTRIES_PER_BLOCK = 2**18


def weighted_grams(mttkrp: Callable[[Factors], Tensor], factors: Factors) -> Tensor:
    """Per slice, the other factors' Gram matrix under the weights of a tensor ``W``.

    ``G[i, r, s] = sum_jk W[i, j, k] (B[j, r] B[j, s]) (C[k, r] C[k, s])`` is an MTTKRP
    of ``W`` with a column for each pair ``r <= s``.
    """
    return _matrices(
        mttkrp([_pairs(factor) for factor in factors]), factors[0].shape[1]
    )


def _pairs(factor: Tensor) -> Tensor:
    """A device takes every pair twice, which needs no indices to be uploaded."""
    if isinstance(factor, np.ndarray):
        rows, columns, _ = _triangle(factor.shape[1])
        return (factor.T[rows] * factor.T[columns]).T
    both = factor[:, :, None] * factor[:, None, :]
    return namespace(factor).reshape(both, (factor.shape[0], -1))


def _matrices(entries: Tensor, rank: int) -> Tensor:
    if isinstance(entries, np.ndarray):
        entries = np.ascontiguousarray(entries).take(_triangle(rank)[2], axis=1)
    return namespace(entries).reshape(entries, (-1, rank, rank))


class RowGrams:
    """Computes ``Data.row_grams``, which is ``weighted_grams`` for 0/1 ``weights``.

    At a high rank with few observed cells, it is cheaper for NumPy to list those
    cells and add up their outer products.
    """

    def __init__(self, weights: Contraction, n_observed: int) -> None:
        self._weights, self._n_observed = weights, n_observed
        self._pairs: dict[int, tuple[Tensor, Tensor]] = {}
        self._lists: dict[int, np.ndarray | None] = {}

    def __call__(self, factors: Factors, mode: int) -> Tensor:
        """Return one matrix per slice, of shape (length, rank, rank)."""
        rank = factors[0].shape[1]
        gathers = rank > 2 * _GATHER_COST and self._weights.cells.context.is_numpy
        if gathers and (cells := self._cell_lists(mode)) is not None:
            return self._gathered(factors, mode, cells)
        # Pairs that stay the same objects let modes share a pass.
        for other, factor in enumerate(factors):
            if self._pairs.get(other, (None,))[0] is not factor:
                self._pairs[other] = factor, _pairs(factor)
        pairs = [self._pairs[other][1] for other in range(len(factors))]
        return _matrices(self._weights.mttkrp(pairs, mode), rank)

    def _cell_lists(self, mode: int) -> np.ndarray | None:
        """Each slice's observed cells, padded with -1, if few enough are observed."""
        size = math.prod(self._weights.cells.shape)
        if mode not in self._lists and _GATHER_COST * self._n_observed <= size:
            axis = self._weights.modes.index(mode)
            observed = np.moveaxis(self._weights.cells.values > 0, axis, 0)
            slices, *others = np.nonzero(observed)
            places = np.arange(len(slices)) - np.searchsorted(slices, slices)
            shape = len(observed), int(places.max(initial=0)) + 1
            self._lists[mode] = None
            if _GATHER_COST * math.prod(shape) <= size:
                cells = np.full((len(others), *shape), -1, np.int32)
                cells[:, slices, places] = others
                self._lists[mode] = cells
        return self._lists.get(mode)

    def _gathered(self, factors: Factors, mode: int, cells: Tensor) -> Tensor:
        first, *rest = (factors[m] for m in self._weights.modes if m != mode)
        # The padding picks this last row of zeros.
        padded = [np.vstack([first, 0 * first[:1]]), *rest]
        step = max(1, _ENTRIES_PER_BLOCK // (cells.shape[2] * first.shape[1]))
        starts = range(0, cells.shape[1], step)
        return np.concatenate(
            [_grams_at(padded, cells[:, i : i + step]) for i in starts]
        )


def _grams_at(factors: Factors, cells: Tensor) -> Tensor:
    rows = factors[0][cells[0]]
    for factor, indices in zip(factors[1:], cells[1:], strict=True):
        rows *= factor[indices]
    return rows.swapaxes(1, 2) @ rows


@functools.lru_cache(maxsize=16)
def _triangle(rank: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The upper triangle's rows and columns, and each entry's place in it."""
    rows, columns = np.triu_indices(rank)
    places = np.empty((rank, rank), dtype=np.intp)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return rows, columns, places.ravel()


def dense_data(tensor: Any, observed: Any, home: Context) -> "DenseData":
    """Wrap arrays of any backend, with no copy if they lie in ``home``.

    Cells are missing where ``observed`` is false, and where they are known to be NaN.
    """
    values = _placed(tensor, home)
    array, data = values.cells.values, Dense(values, home)
    if observed is None and (is_traced(data.norm) or not math.isnan(data.norm)):
        return data
    if observed is not None:
        observed = permute_dims(observed, values.modes)
    if is_traced(array):
        seen = observed
    else:
        seen = array == array
        seen = seen if observed is None else seen & to_device_of(observed, array)
    if not is_traced(n_observed := count_true(seen)) and n_observed == data.size:
        return data
    cells, share = (
        cellwise(array, to_device_of(seen, array), home),
        n_observed / data.size,
    )
    share = cast(share, home) if is_traced(share) else share
    return Masked(Contraction(cells, values.modes), home, seen, share)


def _placed(tensor: Any, context: Context) -> Contraction:
    # Whole numbers are converted as they are read, which spares a copy.
    whole = isinstance(tensor, np.ndarray) and tensor.dtype.kind in "biu"
    if whole and tensor.dtype.isnative and context.is_numpy:
        array, modes = in_memory_order(np.asarray(tensor))
    else:
        array, modes = in_memory_order(to_backend(tensor, context))
    return Contraction(cellwise(array, None, context), modes)


@dataclass(eq=False)
class DenseData(InMemory):
    """What complete and masked tensors share."""

    _values: Contraction
    home: Context
    # Once it is known, it goes into compiled programs with the cells.
    norm: float = field(init=False)

    def __getattr__(self, name: str) -> Any:
        if name != "norm":
            raise AttributeError(name)
        cells = self._values.cells
        pieces = [cells.values] if cells.is_built else cells.pieces()
        self.norm = functools.reduce(math.hypot, map(frobenius_norm, pieces))
        return self.norm

    @cached_property
    def context(self) -> Context:
        return self._values.cells.context

    @cached_property
    def shape(self) -> tuple[int, ...]:
        modes, lengths = self._values.modes, self._values.cells.shape
        return tuple(lengths[modes.index(mode)] for mode in range(len(modes)))

    @property
    def is_live(self) -> bool:
        if self.context.is_numpy:
            return False
        return is_live(self._values.cells.values) or is_traced(self.norm)

    @property
    def observed(self) -> Tensor | None:
        """True at the observed cells, unless all are."""
        return None

    @cached_property
    def described(self) -> Values:
        pieces = self._values.cells.pieces()
        return functools.reduce(operator.add, map(Values.of, pieces))

    @property
    def tensor(self) -> Tensor:
        """The values in the fit's precision, with zeros in the gaps. May be a copy."""
        return self._in_mode_order(self._values.cells.built())

    @property
    def given(self) -> Tensor:
        """The values in any dtype, with anything in the gaps."""
        cells = self._values.cells
        return self.tensor if cells.rebuilds else self._in_mode_order(cells.values)

    def _in_mode_order(self, array: Tensor) -> Tensor:
        return permute_dims(array, np.argsort(self._values.modes).tolist())

    def part(self, place: tuple[Any, ...]) -> "DenseData":
        """The cells that an index of slices and NumPy arrays picks."""
        given = self.given
        place = tuple(
            p if isinstance(p, slice) else to_device_of(p, given) for p in place
        )
        observed = None if self.observed is None else self.observed[place]
        return dense_data(given[place], observed, self.home)

    def sample(self, rows: Sequence[np.ndarray]) -> Data:
        return self if tuple(map(len, rows)) == self.shape else self.part(np.ix_(*rows))

    def divided(self, divisor: float) -> Data:
        return dense_data(safe_divide(self.tensor, divisor), self.observed, self.home)

    def at_work(self) -> AbstractContextManager[None]:
        has_threads = isinstance(self._values.cells, Tiled) and self.context.is_numpy
        return serial_blas() if has_threads else super().at_work()

    def _mapped(self, rule: Rule, model: Factors) -> Contraction:
        values = self._values
        return Contraction(values.cells.then(rule, values.by_axis(model)), values.modes)

    def mapped_mttkrp(self, rule: Rule, model: Factors, mode: int) -> Tensor:
        return self._mapped(rule, model).mttkrp(model, mode)

    @jit
    def sums(self, rule: Rule, model: Factors) -> list[Tensor]:
        return self._values.cells.sums(rule, self._values.by_axis(model))

    def precise_squared_error(self, model: Factors) -> Tensor | None:
        return self.sums(SQUARES, model)[0]

    def slice_errors(self, model: Factors, mode: int) -> np.ndarray:
        level = [ones((length, 1), self.context) for length in self.shape]
        squares = self._mapped(SQUARED_EXCESS, model)
        return to_numpy(squares.mttkrp(level, mode))[:, 0]

    def cells_beyond(self, model: Factors, threshold: float) -> np.ndarray:
        cells, found, first = self._mapped(EXCESS, model).cells, [], 0
        for piece in cells.pieces():
            found.append(first + np.flatnonzero(to_numpy(abs(piece) > threshold)))
            first += piece.shape[0]
        coords = np.unravel_index(np.concatenate(found), cells.shape)
        return np.stack(coords)[np.argsort(self._values.modes)]


class Dense(DenseData):
    """A complete tensor."""

    complete = True

    @cached_property
    def n_observed(self) -> int:
        return self.size

    @jit
    def mttkrp(
        self, factors: Factors, mode: int, fill: Factors | None = None
    ) -> Tensor:
        return self._values.mttkrp(factors, mode)

    def mapped(self, rule: Rule, model: Factors) -> Data:
        return Dense(self._mapped(rule, model), self.home)

    def gains_by_projection(self, shape: tuple[int, ...], rank: int) -> bool:
        return 2 * math.prod(shape) <= self.size

    @jit
    def project(self, bases: Bases, fill: Factors | None = None) -> Tensor:
        return self._values.project(bases)


@dataclass(eq=False, init=False)
class Projected(Dense):
    """The projection of complete data on orthonormal bases.

    For a model in their spans, ``|X - M|^2 = |core - projected M|^2 + constant``, so
    a fit to the small core is a fit to ``X``. Counts, norms and errors remain those
    of the original.
    """

    def __init__(
        self, core: Tensor, original: Data, bases: Bases, unit: float = 1
    ) -> None:
        super().__init__(_placed(core, original.context), original.home)
        self._original, self._bases, self._unit = original, bases, unit
        self.n_observed, self.norm = original.n_observed, original.norm / unit
        # The energy outside the spans, measured at most once.
        self._outside: list[float | None] = []

    def divided(self, divisor: float) -> Data:
        core = safe_divide(self.tensor, divisor)
        return Projected(core, self._original, self._bases, self._unit * divisor)

    def precise_squared_error(self, model: Factors) -> Tensor | None:
        inside = read_scalar(super().precise_squared_error(model))
        if is_traced(inside) or not self._outside:
            original = self._original
            pairs = zip(self._bases, model, strict=True)
            lifted = [f if basis is None else basis @ f for basis, f in pairs]
            rescaled = original if self._unit == 1 else original.divided(self._unit)
            if is_traced(total := rescaled.precise_squared_error(lifted)):
                return total
            self._outside.append(total and max(read_scalar(total) - inside, 0.0))
        return None if self._outside[0] is None else self._outside[0] + inside


@dataclass(eq=False)
class Masked(DenseData):
    """A tensor with gaps. ``_seen`` is laid out as the values are."""

    _seen: Tensor
    _share: float  # unlike a count, it may change without a new compilation

    complete = False

    @cached_property
    def n_observed(self) -> int:
        count: Any = self._share * self.size
        return count if is_traced(count) else round(count)

    @property
    def observed_share(self) -> float:
        return self._share

    @property
    def observed(self) -> Tensor:
        return self._in_mode_order(self._seen)

    @cached_property
    def _weights(self) -> Contraction:
        return Contraction(self._values.cells.weights(), self._values.modes)

    @cached_property
    def _row_grams(self) -> RowGrams:
        return RowGrams(self._weights, self.n_observed)

    @cached_property
    def _filled(self) -> tuple[Factors | None, Contraction]:
        """The model that filled the gaps last, and its excess, which serve a sweep."""
        return None, self._values

    @jit
    def mttkrp(
        self, factors: Factors, mode: int, fill: Factors | None = None
    ) -> Tensor:
        if fill is None:
            return self._values.mttkrp(factors, mode)
        if not same_objects(self._filled[0], fill):
            self._filled = list(fill), self._mapped(EXCESS, fill)
        # The filled tensor is the model less its excess.
        return model_mttkrp(fill, factors, mode) - self._filled[1].mttkrp(factors, mode)

    def mapped(self, rule: Rule, model: Factors) -> Data:
        data = Masked(self._mapped(rule, model), self.home, self._seen, self._share)
        # It shares the mask, and the lists of cells that were made from it.
        data._weights, data._row_grams = self._weights, self._row_grams
        return data

    @jit
    def mask_mttkrp(self, factors: Factors, mode: int) -> Tensor:
        return self._weights.mttkrp(factors, mode)

    @jit
    def row_grams(self, factors: Factors, mode: int) -> Tensor:
        return self._row_grams(factors, mode)

    def slice_counts(self, mode: int) -> np.ndarray:
        if not isinstance(seen := self.observed, np.ndarray) or self.context.is_numpy:
            return super().slice_counts(mode)
        # The mask of a traced tensor.
        return np.moveaxis(seen, mode, 0).reshape(self.shape[mode], -1).sum(1, float)

    def squared_error(self, model: Factors) -> Tensor:
        return self.sums(SQUARES, model)[0]
