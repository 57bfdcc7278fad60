"""Dense tensors in memory: complete, projected or masked."""

import copy
import functools
import math
import operator
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from .._api.caching import cached_property
from .._backend.algebra import Factors, model_mttkrp, same_objects
from .._backend.arrays import (
    Context,
    Tensor,
    beside,
    in_memory_order,
    ones,
    permuted,
    to_backend,
    to_numpy,
)
from .._backend.reductions import count_true, divided, frobenius_norm
from .._machine.threads import serial_blas
from .grams import RowGrams
from .interface import Bases, Data, InMemory
from .passes import rules
from .passes.cellwise import Rule, Tiled, cellwise
from .passes.contraction import Contraction
from .passes.rules import Clip, CountSums, ResidualSums
from .values import Values

# NumPy fits a tensor of this many cells in less time than JAX takes to compile for it.
MOST_CELLS_ON_HOST = 2**22


def dense_data(tensor: Any, observed: Any, home: Context) -> "DenseData":
    """Wrap arrays of any backend, with no copy if they lie in ``home``.

    NaN cells are missing, as are those where ``observed`` is false.
    """
    values = _placed(tensor, home)
    if observed is None and not math.isnan((data := Dense(values, home)).norm):
        return data
    array = values.cells.values
    seen = array == array
    if observed is not None:
        seen &= permuted(beside(observed, array), values.modes)
    if (n_observed := count_true(seen)) == math.prod(seen.shape):
        return Dense(values, home)
    cells = cellwise(array, seen, values.cells.context)
    return Masked(Contraction(cells, values.modes), home, seen, n_observed)


def _placed(tensor: Any, home: Context) -> Contraction:
    small = math.prod(tensor.shape) <= MOST_CELLS_ON_HOST
    context = home.of_factors if small else home
    # Whole numbers are converted as they are read, which spares a copy.
    whole = isinstance(tensor, np.ndarray) and tensor.dtype.kind in "biu"
    if whole and tensor.dtype.isnative and context.backend == "numpy":
        array, modes = in_memory_order(np.asarray(tensor))
    else:
        array, modes = in_memory_order(to_backend(tensor, context))
    return Contraction(cellwise(array, None, context), modes)


class DenseData(InMemory):
    """What complete and masked tensors share."""

    observed: Tensor | None = None

    def __init__(self, values: Contraction, home: Context) -> None:
        self._values, self.home = values, home
        lengths = dict(zip(values.modes, values.cells.shape, strict=True))
        self.shape = tuple(lengths[mode] for mode in sorted(lengths))

    @cached_property
    def norm(self) -> float:
        cells = self._values.cells
        pieces = [cells.values] if cells.is_built else cells.pieces()
        return functools.reduce(math.hypot, map(frobenius_norm, pieces))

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
        return permuted(array, np.argsort(self._values.modes).tolist())

    def part(self, place: tuple[Any, ...]) -> "DenseData":
        """The cells that an index of slices and NumPy arrays picks."""
        given = self.given
        place = tuple(p if isinstance(p, slice) else beside(p, given) for p in place)
        observed = None if self.observed is None else self.observed[place]
        return dense_data(given[place], observed, self.home)

    def sample(self, rows: Sequence[np.ndarray]) -> Data:
        return self if tuple(map(len, rows)) == self.shape else self.part(np.ix_(*rows))

    def divided(self, divisor: float) -> Data:
        return dense_data(divided(self.tensor, divisor), self.observed, self.home)

    def at_work(self) -> AbstractContextManager[None]:
        cells = self._values.cells
        has_threads = isinstance(cells, Tiled) and cells.context.backend == "numpy"
        return serial_blas() if has_threads else super().at_work()

    def _mapped(self, rule: Rule, model: Factors, *numbers: float) -> Contraction:
        values = self._values
        cells = values.cells.then(rule, values.by_axis(model), *numbers)
        return Contraction(cells, values.modes)

    def _residual_sums(
        self, model: Factors, rule: Rule, *numbers: float
    ) -> list[float]:
        values = self._values
        residuals = values.cells.then(rules.excess, values.by_axis(model))
        return residuals.sums(rule, None, *numbers)

    def precise_squared_error(self, model: Factors) -> float | None:
        return self._residual_sums(model, rules.squares)[0]

    def slice_errors(self, model: Factors, mode: int) -> np.ndarray:
        level = [ones((length, 1), self.context) for length in self.shape]
        squares = self._mapped(rules.squared_excess, model)
        return to_numpy(squares.mttkrp(level, mode))[:, 0]

    def ratio_mttkrp(self, model: Factors, mode: int, floor: float) -> Tensor:
        return self._mapped(rules.ratio, model, floor).mttkrp(model, mode)

    def count_sums(self, model: Factors, floor: float) -> CountSums:
        rates = self._values.by_axis(model)
        return CountSums(*self._values.cells.sums(rules.count_terms, rates, floor)[:3])

    def residual_sums(self, model: Factors, clip: Clip) -> ResidualSums:
        return ResidualSums(
            *self._residual_sums(
                model, rules.residual_terms, clip.threshold, clip.cutoff
            )
        )

    def cleaned(self, model: Factors, clip: Clip) -> Data:
        # The copy shares the mask, and the lists of cells that were made from it.
        data = copy.copy(self)
        for cached in ("norm", "described", "_fill", "_excess"):
            vars(data).pop(cached, None)
        data._values = self._mapped(rules.cleaned, model, clip.threshold, clip.cutoff)
        return data

    def cells_beyond(self, model: Factors, threshold: float) -> np.ndarray:
        cells, found, first = self._mapped(rules.excess, model).cells, [], 0
        for piece in cells.pieces():
            found.append(first + np.flatnonzero(to_numpy(abs(piece) > threshold)))
            first += len(piece)
        coords = np.unravel_index(np.concatenate(found), cells.shape)
        return np.stack(coords)[np.argsort(self._values.modes)]


class Dense(DenseData):
    """A complete tensor."""

    def __init__(self, values: Contraction, home: Context) -> None:
        super().__init__(values, home)
        self.n_observed = self.size

    def mttkrp(
        self, factors: Factors, mode: int, fill: Factors | None = None
    ) -> Tensor:
        return self._values.mttkrp(factors, mode)

    def gains_by_projection(self, shape: tuple[int, ...], rank: int) -> bool:
        return 2 * math.prod(shape) <= self.size

    def project(self, bases: Bases, fill: Factors | None = None) -> Tensor:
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
        super().__init__(_placed(core, original.home), original.home)
        self._original, self._bases, self._unit = original, bases, unit
        self.n_observed, self.norm = original.n_observed, original.norm / unit
        # The energy outside the spans, measured at most once.
        self._outside: list[float | None] = []

    @property
    def complete(self) -> bool:
        return True

    def divided(self, divisor: float) -> Data:
        core = divided(self.tensor, divisor)
        return Projected(core, self._original, self._bases, self._unit * divisor)

    def precise_squared_error(self, model: Factors) -> float | None:
        inside = super().precise_squared_error(model) or 0.0
        if not self._outside:
            original = self._original
            pairs = zip(self._bases, model, strict=True)
            lifted = [f if basis is None else basis @ f for basis, f in pairs]
            rescaled = original if self._unit == 1 else original.divided(self._unit)
            total = rescaled.precise_squared_error(lifted)
            self._outside.append(None if total is None else max(total - inside, 0.0))
        return None if self._outside[0] is None else self._outside[0] + inside


class Masked(DenseData):
    """A tensor with gaps. ``seen`` is laid out as the values are."""

    # The model that filled the gaps last, and its excess, which serves a whole sweep.
    _fill: Factors | None = None
    _excess: Contraction

    def __init__(
        self, values: Contraction, home: Context, seen: Tensor, n_observed: int
    ) -> None:
        super().__init__(values, home)
        self.observed, self.n_observed = self._in_mode_order(seen), n_observed
        self._weights = Contraction(values.cells.weights(), values.modes)
        self._row_grams = RowGrams(self._weights, n_observed)

    def mttkrp(
        self, factors: Factors, mode: int, fill: Factors | None = None
    ) -> Tensor:
        if fill is None:
            return self._values.mttkrp(factors, mode)
        if not same_objects(self._fill, fill):
            self._fill, self._excess = list(fill), self._mapped(rules.excess, fill)
        # The filled tensor is the model less its excess.
        return model_mttkrp(fill, factors, mode) - self._excess.mttkrp(factors, mode)

    def mask_mttkrp(self, factors: Factors, mode: int) -> Tensor:
        return self._weights.mttkrp(factors, mode)

    def row_grams(self, factors: Factors, mode: int) -> Tensor:
        return self._row_grams(factors, mode)

    def squared_error(self, model: Factors) -> float:
        return self._residual_sums(model, rules.squares)[0]
