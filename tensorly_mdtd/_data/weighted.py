"""A tensor in memory whose cells have weights, which multiply every sum over them."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._backend.algebra import Factors, reconstruct, safe_divisor, zero_outside
from .._backend.arrays import Context, Tensor, cast, to_backend, to_device_of, to_numpy
from .._backend.tracing import read_scalar
from .._base.utils import cached_property
from .dense import Dense, dense_data
from .interface import Data, InMemory, Rule, Summary, sum_terms
from .observations import observations_of
from .sparse import Sparse, ZeroFilled


def weights_at(weights: Data, coords: np.ndarray) -> np.ndarray:
    """The weights of some cells, from a tensor that repeats along modes of length 1."""
    return observations_of(weights).values_at(coords * (np.c_[list(weights.shape)] > 1))


def _lay_out(weights: Data, data: Any) -> np.ndarray:
    """The weights of sparse data's stored cells, or an array that broadcasts."""
    if isinstance(data, Sparse):
        return weights_at(weights, observations_of(data).listed_cells())
    return observations_of(weights).array()


def without_weightless(data: Any, weights: Data) -> Data:
    """Check the weights of the observed cells, and make gaps where they are zero."""
    own = _lay_out(weights, data)
    is_valid = own >= 0  # and not NaN, which infinite ones have become
    seen = getattr(data, "observed", None)
    if not (
        is_valid.all() or (seen is not None and (is_valid | ~to_numpy(seen)).all())
    ):
        raise ValueError(
            "cell_weights must be finite and at least 0 at every observed cell."
        )
    if (counts := is_valid & (own > 0)).all():
        return data
    if isinstance(data, Sparse):
        cells = observations_of(data)
        return cells.without(cells.listed_cells()[:, ~counts]).data
    counts = np.broadcast_to(counts, data.shape)
    return dense_data(
        data.given,
        counts if seen is None else to_device_of(counts, seen) & seen,
        data.home,
    )


def weigh(data: Any, weights: Data | None, largest: float) -> Data:
    """Give data its weights, over the ``largest`` of them."""
    if weights is None:
        return data
    context = data.context
    shares = to_backend(np.nan_to_num(_lay_out(weights, data) / largest), context)
    if isinstance(data, Dense):
        shares = zero_outside(
            context.xp.broadcast_to(shares, data.shape) + 0, data.observed
        )
    mean = read_scalar(context.xp.sum(shares)) / data.n_observed
    return Weighted(data, shares, _like(data, shares), mean)


def check_weighable(data: Data) -> None:
    """Refuse the storages that cannot hold a weight for each cell."""
    if isinstance(data, ZeroFilled) or not isinstance(data, InMemory):
        raise ValueError(
            "cell_weights needs a tensor in memory that is dense, or sparse with the "
            "fill value NaN. Unstored zeros and stored data can be given only a mask."
        )


def _like(data: Any, values: Tensor) -> Data:
    """Data of the same cells with these values, which are zero in any gaps."""
    if isinstance(data, Sparse):
        return replace(data, values=values)
    return data.with_values(values)


@dataclass(eq=False)
class Weighted(InMemory):
    """Dense data, or sparse data with no unstored zeros, under weights of at most 1.

    The weights are precisions: each cell still counts as one observation. They take
    the place of the mask, so filling a gap from a model becomes a partial fill.
    """

    _cells: Any
    _weights: Tensor  # laid out as the cells' values are
    _weights_as_data: Data
    _mean_weight: float
    norm: float = field(init=False)

    complete = False

    def __getattr__(self, name: str) -> Any:
        if name not in ("shape", "home", "n_observed"):
            raise AttributeError(name)
        return getattr(self._cells, name)

    @property
    def context(self) -> Context:
        return self._cells.context

    @property
    def is_live(self) -> bool:
        return self._cells.is_live

    @property
    def n_visited(self) -> int:
        return self._cells.n_visited

    @property
    def unweighted(self) -> Data:
        return self._cells

    @property
    def mean_weight(self) -> float:
        return self._mean_weight

    @property
    def observed_share(self) -> float:
        # Each cell counts by its weight where the data is, as a component's cells do.
        ratio = self.norm / safe_divisor(self._cells.norm)
        return self._cells.observed_share * safe_divisor(ratio * ratio)

    @property
    def _values(self) -> Tensor:
        return (
            self._cells.values
            if isinstance(self._cells, Sparse)
            else self._cells.tensor
        )

    def pieces(self, views: bool = False) -> list[Tensor]:
        return [self._values * self._weights**0.5]

    @cached_property
    def summary(self) -> Summary:
        total = read_scalar(self.context.xp.sum(self._values * self._weights))
        return replace(self._cells.summary, total=total)

    def _apply(self, rule: Rule, model: Factors) -> Any:
        is_sparse = isinstance(self._cells, Sparse)
        fitted = (
            self._cells.stored.values_of(model) if is_sparse else reconstruct(model)
        )
        return rule(self._values, fitted)

    def _observed(self, array: Tensor) -> Tensor:
        """Zeros in the gaps, where a rule may give NaN."""
        return zero_outside(
            cast(array, self.context), getattr(self._cells, "observed", None)
        )

    def map(self, rule: Rule, model: Factors) -> Data:
        cells = _like(self._cells, self._observed(self._apply(rule, model)))
        return Weighted(cells, self._weights, self._weights_as_data, self._mean_weight)

    def sums(self, rule: Rule, model: Factors) -> list[Tensor]:
        terms = [[*map(self._observed, term)] for term in self._apply(rule, model)]
        return sum_terms([(first * self._weights, *rest) for first, *rest in terms])

    @cached_property
    def _products(self) -> Data:
        return _like(self._cells, self._values * self._weights)

    def _mttkrp(self, factors: Factors, mode: int) -> Tensor:
        return self._products.mttkrp(factors, mode)

    def mask_mttkrp(self, factors: Factors, mode: int) -> Tensor:
        return self._weights_as_data.mttkrp(factors, mode)

    def slice_counts(self, mode: int) -> np.ndarray:
        return self._cells.slice_counts(mode)

    def divide(self, divisor: float) -> Data:
        cells = self._cells.divide(divisor)
        return Weighted(cells, self._weights, self._weights_as_data, self._mean_weight)

    def cells_beyond(self, model: Factors, threshold: float) -> np.ndarray:
        return self._cells.cells_beyond(model, threshold)

    def gains_by_projection(self, shape: tuple[int, ...], rank: int) -> bool:
        return False
