"""Dense tensors in memory: complete, masked or projected."""

import math
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._backend.algebra import (
    Factors,
    batch_rank,
    column_sums,
    count_true,
    cross_gram,
    gram_of,
    inner,
    safe_divide,
    total,
)
from .._backend.arrays import (
    Context,
    Tensor,
    cast,
    in_memory_order,
    permute_dims,
    to_backend,
    to_device_of,
    to_numpy,
)
from .._backend.resources import serial_blas
from .._backend.tracing import is_live, is_traced, jit, read_scalar
from .._base.utils import cached_property
from .cells import Cells
from .contraction import Contraction, EagerArray, LazyArray, load_kernels, wrap_array
from .interface import (
    GRADIENT,
    Bases,
    Data,
    InMemory,
    Rule,
    shared_mttkrp,
    weighted_grams,
)

# Above this rank, and up to this share of observed cells, per-slice Gram matrices are
# quicker from a list of those cells: at rank 30, two to six times.
_RANK_TO_LIST, _SHARE_TO_LIST = 10, 0.2
_WORTH_A_COPY = 2**18  # cells, which take 2 MB


@dataclass(eq=False)
class Mask:
    """The weights of a tensor's cells: 1 where observed, and 0 in the gaps."""

    observed: Tensor
    share: float  # unlike a count, it may change without a new compilation
    weights: Contraction

    @cached_property
    def _cells(self) -> Cells:
        return Cells(np.array(np.nonzero(self.observed)), self.observed.shape)

    @cached_property
    def _pairs(self) -> dict:
        return {}

    @cached_property
    def _pattern(self) -> tuple[list[int], Contraction]:
        """The modes along which the gaps vary, at least two, and the weights on those.

        Scatter is cut from every sample alike, and a missed visit lacks all variables.
        """
        seen, context = self.observed, self.weights.array.context
        modes = list(range(seen.ndim))
        for mode in np.argsort(seen.shape)[::-1] if context.is_numpy else ():
            slices = np.moveaxis(seen, modes.index(mode), 0)
            # The ends differ in most masks, which spares them a pass.
            may_repeat = len(modes) > 2 and (slices[0] == slices[-1]).all()
            if may_repeat and (slices[0] == slices).all():
                seen = slices[0]
                modes.remove(mode)
        return modes, self.weights if seen is self.observed else _wrap(seen, context)

    def row_grams(self, factors: Factors, mode: int) -> Tensor:
        """Per slice, the other factors' Gram matrix under these weights."""
        context, rank = self.weights.array.context, factors[0].shape[1]
        may_list = rank > _RANK_TO_LIST and context.is_numpy and not batch_rank()
        if may_list and self.share <= _SHARE_TO_LIST and load_kernels():
            return cast(self._cells.row_grams(factors, mode), context)
        varying, weights = self._pattern

        def contract(pairs: Factors) -> Tensor:
            if mode in varying:
                return weights.mttkrp(pairs, varying.index(mode))
            # Every slice has the same gaps, and so the same sum over them.
            return column_sums(weights.mttkrp(pairs, 0) * pairs[0])[None, :]

        grams = weighted_grams(contract, [factors[m] for m in varying], self._pairs)
        for other, factor in enumerate(factors):
            if other != mode and other not in varying:
                grams = grams * gram_of(factor, factor)
        return grams if mode in varying else grams.repeat(len(factors[mode]), axis=0)


@dataclass(eq=False)
class Dense(InMemory):
    """An array of any backend, with a mask unless every cell is observed."""

    _values: Contraction
    home: Context
    _mask: Mask | None = None
    # Once it is known, it goes into compiled programs with the cells.
    norm: float = field(init=False)

    @cached_property
    def context(self) -> Context:
        return self._values.array.context

    @cached_property
    def shape(self) -> tuple[int, ...]:
        modes, lengths = self._values.modes, self._values.array.values.shape
        return tuple(lengths[modes.index(mode)] for mode in range(len(modes)))

    @property
    def is_live(self) -> bool:
        if self.context.is_numpy:
            return False
        return is_live(self._values.array.values) or is_traced(self.norm)

    @property
    def complete(self) -> bool:
        return self._mask is None

    @property
    def observed_share(self) -> float:
        return 1.0 if self._mask is None else self._mask.share

    @cached_property
    def n_observed(self) -> int:
        count: Any = self.observed_share * self.size
        return count if is_traced(count) else round(count)

    @property
    def observed(self) -> Tensor | None:
        """True at the observed cells, unless all are."""
        return self._mask and self._mask.observed

    @property
    def tensor(self) -> Tensor:
        """The values in the fit's precision, with zeros in the gaps. May be a copy."""
        return self._values.to_tensor()

    @property
    def given(self) -> Tensor:
        """The values in any dtype, with anything in the gaps."""
        array = self._values.array
        return self.tensor if array.steps else self._values.by_mode(array.values)

    def pieces(self, views: bool = False) -> Iterable[Tensor]:
        array = self._values.array
        return [array.values] if views and array.holds_cells else array.pieces()

    def part(self, place: tuple[Any, ...]) -> "Dense":
        """The cells that an index of slices and NumPy arrays picks."""
        given = self.given
        place = tuple(p if type(p) is slice else to_device_of(p, given) for p in place)
        observed = self._mask and self._mask.observed[place]
        return dense_data(given[place], observed, self.home)

    def with_values(self, values: Tensor) -> "Dense":
        """Other values for the same observed cells, which are zero in the gaps."""
        array = EagerArray(values, None, self.context)
        return Dense(
            Contraction(array, tuple(range(values.ndim))), self.home, self._mask
        )

    def sample(self, rows: Sequence[np.ndarray]) -> Data:
        return self if tuple(map(len, rows)) == self.shape else self.part(np.ix_(*rows))

    def divide(self, divisor: float) -> Data:
        return dense_data(safe_divide(self.tensor, divisor), self.observed, self.home)

    def thread_limits(self) -> AbstractContextManager[None]:
        has_threads = type(self._values.array) is LazyArray and self.context.is_numpy
        return serial_blas() if has_threads else super().thread_limits()

    def map(self, rule: Rule, model: Factors) -> Data:
        return Dense(self._values.map(rule, model), self.home, self._mask)

    @jit
    def sums(self, rule: Rule, model: Factors) -> list[Tensor]:
        return self._values.array.sums(rule, self._values.by_axis(model))

    def _mttkrp(self, factors: Factors, mode: int) -> Tensor:
        return shared_mttkrp(self, self._values.mttkrp, factors, mode)

    @jit
    def mask_mttkrp(self, factors: Factors, mode: int) -> Tensor:
        if self._mask is None:
            return super().mask_mttkrp(factors, mode)
        return self._mask.weights.mttkrp(factors, mode)

    @jit
    def row_grams(self, factors: Factors, mode: int) -> Tensor:
        if self._mask is None:
            return super().row_grams(factors, mode)
        return self._mask.row_grams(factors, mode)

    @jit
    def squared_error(self, model: Factors) -> Tensor:
        if self._mask is not None:
            return super().squared_error(model)
        # |X|^2 - 2 <X, M> + |M|^2 needs no reconstruction.
        overlap = inner(self.mttkrp(model, 0), model[0])
        return abs(self.squared_norm - 2 * overlap + total(cross_gram(model, model)))

    def slice_counts(self, mode: int) -> np.ndarray:
        if not isinstance(seen := self.observed, np.ndarray) or self.context.is_numpy:
            return super().slice_counts(mode)
        # The mask of a traced tensor is known.
        return np.moveaxis(seen, mode, 0).reshape(self.shape[mode], -1).sum(1, float)

    def cells_beyond(self, model: Factors, threshold: float) -> np.ndarray:
        array, found, first = self._values.map(GRADIENT, model).array, [], 0
        for piece in array.pieces():
            found.append(first + np.flatnonzero(to_numpy(abs(piece) > threshold)))
            first += piece.shape[0]
        coords = np.unravel_index(np.concatenate(found), array.values.shape)
        return np.stack(coords)[np.argsort(self._values.modes)]

    def gains_by_projection(self, shape: tuple[int, ...], rank: int) -> bool:
        return self.complete and 2 * math.prod(shape) <= self.size

    def project(self, bases: Bases, fill: Factors | None = None) -> Tensor:
        return self._project(bases) if self.complete else super().project(bases, fill)

    @jit
    def _project(self, bases: Bases) -> Tensor:
        return self._values.project(bases)


class Projected(Dense):
    """The projection of complete data on orthonormal bases.

    For a model in their spans, ``|X - M|^2 = |core - projected M|^2 + constant``, so
    a fit to the small core is a fit to ``X``. Counts, norms and errors remain those
    of the original.
    """

    def __init__(
        self, core: Tensor, original: Data, bases: Bases, unit: float = 1
    ) -> None:
        super().__init__(_wrap(core, original.context), original.home)
        self._original, self._bases, self._unit = original, bases, unit
        self.n_observed, self.norm = original.n_observed, original.norm / unit
        # The energy outside the spans, measured at most once.
        self._outside: list[float | None] = []

    def divide(self, divisor: float) -> Data:
        core = safe_divide(self.tensor, divisor)
        return Projected(core, self._original, self._bases, self._unit * divisor)

    def precise_squared_error(self, model: Factors) -> Tensor | None:
        inside = read_scalar(super().precise_squared_error(model))
        if is_traced(inside) or not self._outside:
            original = self._original
            pairs = zip(self._bases, model, strict=True)
            lifted = [f if basis is None else basis @ f for basis, f in pairs]
            rescaled = original if self._unit == 1 else original.divide(self._unit)
            if is_traced(error := rescaled.precise_squared_error(lifted)):
                return error
            self._outside.append(error and max(read_scalar(error) - inside, 0.0))
        return None if self._outside[0] is None else self._outside[0] + inside


def dense_data(tensor: Any, observed: Any, home: Context) -> Dense:
    """Wrap arrays of any backend, with no copy if they lie in ``home``.

    Cells are missing where ``observed`` is false, and where they are known to be NaN.
    """
    data = Dense(values := _wrap(tensor, home), home)
    array, modes = values.array.values, values.modes
    if observed is None and (is_traced(data.norm) or not math.isnan(data.norm)):
        return data
    seen = None if observed is None else permute_dims(observed, modes)
    if seen is None or not is_traced(array):
        is_number = array == array
        seen = is_number if seen is None else is_number & to_device_of(seen, array)
    if is_traced(seen):
        share = cast(seen.sum(dtype=float) / data.size, home)
    elif (share := count_true(seen) / data.size) == 1:
        return data
    masked = wrap_array(array, to_device_of(seen, array), home)
    weights = Contraction(type(masked)(masked.mask, None, home), modes)
    mask = Mask(values.by_mode(seen), share, weights)
    return Dense(Contraction(masked, modes), home, mask)


def _wrap(tensor: Any, context: Context) -> Contraction:
    """Move a tensor to a context, and lay its axes out as they lie in memory."""
    # Whole numbers are converted as they are read, which spares a copy.
    whole = isinstance(tensor, np.ndarray) and tensor.dtype.kind in "biu"
    stays = whole and tensor.dtype.isnative and context.is_numpy
    placed = np.asarray(tensor) if stays else to_backend(tensor, context)
    if context.is_numpy and placed.size < _WORTH_A_COPY:
        # Products are quickest with the longest axis last.
        modes = tuple(np.argsort(placed.shape, kind="stable").tolist())
        array = np.ascontiguousarray(placed.transpose(modes))
    else:
        array, modes = in_memory_order(placed)
    return Contraction(wrap_array(array, None, context), modes)
