"""Dense tensors in memory: complete, projected or masked."""

import copy
import functools
import math
from collections.abc import Sequence

import numpy as np
import tensorly as tl

from .._base.algebra import Factors, model_mttkrp, reconstruct, same_values
from .._base.backend import (
    Tensor,
    beside,
    compiled,
    context_of,
    contiguous,
    divided,
    frobenius_norm,
    in_memory_order,
    sum_of_squares,
    to_backend,
    to_numpy,
)
from .contraction import Contraction
from .grams import RowGrams
from .interface import Bases, Data, InMemory
from .sums import Clip, CountSums, ResidualSums, Values, count_sums, residual_sums


def dense_data(tensor: Tensor, observed: Tensor | None = None) -> "DenseData":
    """Wrap a float tensor of the active backend. NaN cells are missing."""
    if observed is None:
        data = Dense(tensor)
        if not math.isnan(data.norm):
            return data
    observed = tensor == tensor if observed is None else observed & (tensor == tensor)
    if tl.all(observed):
        return Dense(tensor)
    return Masked(tl.where(observed, tensor, 0.0), observed)


class DenseData(InMemory):
    """What complete and masked tensors share. Gaps hold zeros in ``tensor``."""

    observed: Tensor | None = None

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor
        self.shape, self.context = tuple(tensor.shape), context_of(tensor)
        self._values = Contraction(*in_memory_order(tensor))
        self.norm = frobenius_norm(self._values.array)

    @functools.cached_property
    def described(self) -> Values:
        return Values.of(self._values.array)

    def sample(self, rows: Sequence[np.ndarray]) -> Data:
        if tuple(map(len, rows)) == self.shape:
            return self
        cells = tuple(beside(some, self.tensor) for some in np.ix_(*rows))
        observed = None if self.observed is None else self.observed[cells]
        return dense_data(self.tensor[cells], observed)

    def _observed_values(self, model: Factors) -> Tensor:
        """The model's values, laid out as ``_values`` is and with zeros in the gaps."""
        return reconstruct(self._values.by_axis(model))

    def _in_mode_order(self, array: Tensor) -> Tensor:
        return tl.transpose(array, np.argsort(self._values.modes).tolist())

    def ratio_mttkrp(self, model: Factors, mode: int, floor: float) -> Tensor:
        ratios = _ratios(self._values.array, self._values.by_axis(model), floor)
        return Contraction(ratios, self._values.modes).mttkrp(model, mode)

    def count_sums(self, model: Factors, floor: float) -> CountSums:
        return count_sums(self._values.array, self._observed_values(model), floor)

    def residual_sums(self, model: Factors, clip: Clip) -> ResidualSums:
        residuals = self._observed_values(model)
        residuals -= self._values.array
        return residual_sums(residuals, clip)

    def cleaned(self, model: Factors, clip: Clip) -> Data:
        array = _clipped(self._values.array, self._observed_values(model), clip)
        return self._holding(self._in_mode_order(array))

    def _holding(self, tensor: Tensor) -> Data:
        """Data with the same gaps, and these values."""
        return Dense(tensor)

    def cells_beyond(self, model: Factors, threshold: float) -> np.ndarray:
        beyond = abs(self._values.array - self._observed_values(model)) > threshold
        return np.stack(np.nonzero(to_numpy(self._in_mode_order(beyond))))


class Dense(DenseData):
    """A complete tensor."""

    def __init__(self, tensor: Tensor) -> None:
        super().__init__(tensor)
        self.n_observed = self.size

    def mttkrp(
        self, factors: Factors, mode: int, fill: Factors | None = None
    ) -> Tensor:
        return self._values.mttkrp(factors, mode)

    def divided(self, divisor: float) -> Data:
        return Dense(divided(self.tensor, divisor))

    def precise_squared_error(self, model: Factors) -> float | None:
        array, (first, *rest) = self._values.array, self._values.by_axis(model)
        step = max(1, len(array) // 16, 2**16 * len(array) // self.size)
        return sum(
            sum_of_squares(
                reconstruct([first[start : start + step], *rest])
                - array[start : start + step]
            )
            for start in range(0, len(array), step)
        )

    def slice_errors(self, model: Factors, mode: int) -> np.ndarray:
        residual = reconstruct(self._values.by_axis(model)) - self._values.array
        return to_numpy(Contraction(residual, self._values.modes).slice_energy(mode))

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
        super().__init__(core)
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
    """A tensor with gaps."""

    def __init__(self, tensor: Tensor, observed: Tensor) -> None:
        super().__init__(tensor)
        self.observed = observed
        weights = to_backend(tl.transpose(observed, self._values.modes), self.context)
        self._weights = Contraction(contiguous(weights), self._values.modes)
        self.n_observed = int(tl.count_nonzero(observed))
        self._row_grams = RowGrams(self._weights, self.n_observed)
        self._model: Factors | None = None
        self._residual = self._values

    def _residual_of(self, model: Factors) -> Contraction:
        """The masked residual, cached: filling gaps reuses the last one measured."""
        if not same_values(self._model, model):
            self._model, self._residual = None, self._values  # frees the last one
            arrays = self._values.array, self._weights.array
            residual = _residual(*arrays, self._values.by_axis(model))
            self._residual = Contraction(residual, self._values.modes)
        self._model = list(model)
        return self._residual

    def mttkrp(
        self, factors: Factors, mode: int, fill: Factors | None = None
    ) -> Tensor:
        if fill is None:
            return self._values.mttkrp(factors, mode)
        # The filled tensor is the model plus its residual.
        residual = self._residual_of(fill).mttkrp(factors, mode)
        return model_mttkrp(fill, factors, mode) + residual

    def _observed_values(self, model: Factors) -> Tensor:
        values = super()._observed_values(model)
        values *= self._weights.array
        return values

    def _holding(self, tensor: Tensor) -> Data:
        # The copy shares the mask, and the lists of cells that were made from it.
        data = copy.copy(self)
        vars(data).pop("described", None)
        modes = self._values.modes
        data._values = Contraction(contiguous(tl.transpose(tensor, modes)), modes)
        data.tensor, data.norm = tensor, frobenius_norm(data._values.array)
        data._model, data._residual = None, data._values
        return data

    def mask_mttkrp(self, factors: Factors, mode: int) -> Tensor:
        return self._weights.mttkrp(factors, mode)

    def row_grams(self, factors: Factors, mode: int) -> Tensor:
        return self._row_grams(factors, mode)

    def squared_error(self, model: Factors) -> float:
        return sum_of_squares(self._residual_of(model).array)

    def precise_squared_error(self, model: Factors) -> float | None:
        return self.squared_error(model)

    def slice_errors(self, model: Factors, mode: int) -> np.ndarray:
        return to_numpy(self._residual_of(model).slice_energy(mode))

    def divided(self, divisor: float) -> Data:
        return Masked(divided(self.tensor, divisor), self.observed)


@compiled()
def _ratios(values: Tensor, model: Factors, floor: float) -> Tensor:
    rates = reconstruct(model)
    rates += floor
    return values / rates


@compiled()
def _clipped(values: Tensor, centres: Tensor, clip: Clip) -> Tensor:
    return centres + clip(values - centres)


@compiled()
def _residual(values: Tensor, weights: Tensor, model: Factors) -> Tensor:
    residual = reconstruct([-model[0], *model[1:]])
    residual *= weights
    residual += values
    return residual
