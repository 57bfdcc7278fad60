"""Dense tensors in memory: complete, projected or masked."""

import functools
import math
from collections.abc import Callable

import numpy as np
import tensorly as tl

from .._algebra import Factors, model_mttkrp, reconstruct, same_objects
from .._backend import (
    Tensor,
    compiled,
    context_of,
    contiguous,
    divided,
    frobenius_norm,
    in_memory_order,
    sum_of_squares,
    take_columns,
    to_backend,
    to_boolean,
    to_numpy,
)
from .base import Bases, InMemory, projected_shape
from .contraction import Contraction


def dense_data(tensor: Tensor, observed: Tensor | None = None) -> InMemory:
    """Wrap a float tensor of the active backend. NaN cells are missing."""
    if observed is None:
        data = Dense(tensor)
        if not math.isnan(data.norm):
            return data
    observed = tensor == tensor if observed is None else observed & (tensor == tensor)
    if tl.all(observed):
        return Dense(tensor)
    return Masked(tl.where(observed, tensor, 0.0), observed)


class Array(InMemory):
    """What complete and masked tensors share. Gaps hold zeros in ``tensor``."""

    observed: Tensor | None = None

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor
        self.shape, self.context = tuple(tensor.shape), context_of(tensor)
        self._values = Contraction(*in_memory_order(tensor))
        self.norm = frobenius_norm(self._values.array)

    @property
    def minimum(self) -> float:
        return min(float(self.tensor.min()), 0.0)

    def observed_cells(self) -> np.ndarray:
        """A new NumPy array that is True where a cell is observed."""
        if self.observed is None:
            return np.ones(self.shape, dtype=bool)
        return np.array(to_numpy(self.observed), order="C")

    def without(self, coords: np.ndarray) -> InMemory:
        observed = self.observed_cells()
        observed[tuple(coords)] = False
        return dense_data(self.tensor, to_boolean(observed, self.tensor))

    def slice_energy(self, mode: int) -> Tensor:
        return self._values.slice_energy(mode)


class Dense(Array):
    """A complete tensor."""

    def __init__(self, tensor: Tensor) -> None:
        super().__init__(tensor)
        self.n_observed = self.size

    def mttkrp(
        self, factors: Factors, mode: int, fill: Factors | None = None
    ) -> Tensor:
        return self._values.mttkrp(factors, mode)

    def mapped(self, function: Callable[[Tensor], Tensor]) -> InMemory:
        return Dense(function(self.tensor))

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

    def compressed(self, bases: Bases, rank: int) -> Tensor | None:
        halved = 2 * math.prod(projected_shape(self.shape, bases)) <= self.size
        return self.project(bases) if halved else None

    def project(self, bases: Bases, fill: Factors | None = None) -> Tensor:
        return self._values.project(bases)


class Projected(Dense):
    """The projection of complete data on orthonormal bases.

    Counts, norms and errors remain those of the original.
    """

    def __init__(self, core: Tensor, n_observed: int, norm: float) -> None:
        super().__init__(core)
        self.n_observed, self.norm = n_observed, norm

    @property
    def complete(self) -> bool:
        return True

    def divided(self, divisor: float) -> InMemory:
        core = divided(self.tensor, divisor)
        return Projected(core, self.n_observed, self.norm / divisor)

    def precise_squared_error(self, model: Factors) -> float | None:
        return None


class Masked(Array):
    """A tensor with gaps."""

    def __init__(self, tensor: Tensor, observed: Tensor) -> None:
        super().__init__(tensor)
        self.observed = observed
        weights = to_backend(tl.transpose(observed, self._values.modes), self.context)
        self._weights = Contraction(contiguous(weights), self._values.modes)
        self.n_observed = int(tl.count_nonzero(observed))
        self._pairs: dict[int, tuple[Tensor, Tensor]] = {}
        self._fill: Factors | None = None
        self._residual = self._values

    def _residual_of(self, model: Factors) -> Tensor:
        ordered = self._values.by_axis(model)
        return _residual(self._values.array, self._weights.array, ordered)

    def mttkrp(
        self, factors: Factors, mode: int, fill: Factors | None = None
    ) -> Tensor:
        if fill is None:
            return self._values.mttkrp(factors, mode)
        if not same_objects(self._fill, fill):
            self._residual = self._values  # frees the previous one first
            self._residual = Contraction(self._residual_of(fill), self._values.modes)
            self._fill = list(fill)
        # The filled tensor is the model plus its residual on the observed cells.
        return model_mttkrp(fill, factors, mode) + self._residual.mttkrp(factors, mode)

    def row_grams(self, factors: Factors, mode: int) -> Tensor:
        for other, factor in enumerate(factors):
            if self._pairs.get(other, (None,))[0] is not factor:
                self._pairs[other] = factor, _column_pairs(factor)
        pairs = [self._pairs[other][1] for other in range(len(factors))]
        return _unpack(self._weights.mttkrp(pairs, mode), rank=factors[0].shape[1])

    def squared_error(self, model: Factors) -> float:
        return sum_of_squares(self._residual_of(model))

    def precise_squared_error(self, model: Factors) -> float | None:
        return self.squared_error(model)

    def mapped(self, function: Callable[[Tensor], Tensor]) -> InMemory:
        return Masked(function(self.tensor), self.observed)


@compiled()
def _residual(values: Tensor, weights: Tensor, model: Factors) -> Tensor:
    residual = reconstruct([-model[0], *model[1:]])
    residual *= weights
    residual += values
    return residual


@functools.lru_cache(maxsize=16)
def _triangle(rank: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The upper triangle's rows and columns, and each entry's place in it."""
    rows, columns = np.triu_indices(rank)
    places = np.empty((rank, rank), dtype=np.intp)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return rows, columns, places.ravel()


@compiled()
def _column_pairs(factor: Tensor) -> Tensor:
    rows, columns, _ = _triangle(factor.shape[1])
    return (factor.T[rows] * factor.T[columns]).T


@compiled("rank")
def _unpack(triangles: Tensor, rank: int) -> Tensor:
    return take_columns(triangles, _triangle(rank)[2]).reshape(-1, rank, rank)
