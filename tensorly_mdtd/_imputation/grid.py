"""The observed cells on their grid, and covariates of the gaps among them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.ndimage import uniform_filter, uniform_filter1d

from .._backend.arrays import JAX, Context
from .._base.utils import cached_property
from .._data.dense import dense_data
from .._data.interface import Data
from .._data.observations import Observations, observations_of
from .gaussian_field import GraphSpectrum
from .layout import MOST_ORDERED_MODES, Layout
from .masked import nearest_observed, observed_mean, or_else, other_modes, split_cycles
from .scaling import Scale, Units

_WINDOWS = 49, 7  # steps over which volatility is measured, wide and near
_PATCH = 15  # the side of the square in which a map's observed cells are counted
_FAR = 100  # steps beyond the ends, where nothing is observed


class Covariates(NamedTuple):
    """What tells how hard a gap is to fill. The cells run along the last axis."""

    kinds: np.ndarray  # which fibres through the cell are wholly missing, as bits
    series: np.ndarray
    # Cells that are lost together err together, so each counts as a share of one.
    shares: np.ndarray
    features: np.ndarray  # of the size of the error: first, the log of the depth


def take_cells(record: Any, cells: Any) -> Any:
    """Some of the cells of a named tuple of arrays."""
    return record._make(part[..., cells] for part in record)


@dataclass(frozen=True)
class GridData:
    """Cells on the layout's grid, with what is known of their modes and units."""

    source: Any  # an array with NaN in the gaps, or the cells of a sparse tensor
    context: Context  # of the results
    layout: Layout
    units: Units
    graphs: Mapping[int, GraphSpectrum]
    new_mode: int | None = None  # if these slices of it came after the fit

    @property
    def is_dense(self) -> bool:
        """Whether there is an array, and so ``values``."""
        return not isinstance(self.source, Observations)

    @property
    def pools_slices(self) -> bool:
        """False for new slices with no order, which must not affect each other."""
        return self.new_mode is None or self.new_mode in self.layout.ordered

    @cached_property
    def values(self) -> np.ndarray:
        """The standardised array."""
        return self.units.forward(self.source)

    @cached_property
    def cells(self) -> Observations:
        """The cells in their own units, however they are stored."""
        if not self.is_dense:
            return self.source
        return observations_of(solver_data(self.source, self.context))

    def for_solver(self, scale: Scale, period: int | None = None) -> Data:
        """The cells on another scale. Dense ones have time folded by any ``period``."""
        if self.is_dense:
            values = split_cycles(scale.forward(self.source), self.layout.time, period)
            return solver_data(values, self.context)
        cells, mode = self.cells, scale.mode or 0
        if scale.sides.any():
            cells = cells.map(lambda values: values.clip(0) ** 0.5)
        factors = np.broadcast_to(1 / scale.sizes, cells.data.shape[mode])
        return cells.scale_slices(mode, factors).data

    def without(self, coords: np.ndarray) -> Self:
        """The same data with these cells missing."""
        if not self.is_dense:
            return replace(self, source=self.cells.without(coords))
        values = self.source.copy()
        values[tuple(coords)] = np.nan
        return replace(self, source=values)

    def as_new(self, mode: int) -> Self:
        """The same cells as new slices of a mode, which no graph knows."""
        graphs = {other: graph for other, graph in self.graphs.items() if other != mode}
        units = self.units.pool() if self.units.mode == mode else self.units
        return replace(self, units=units, graphs=graphs, new_mode=mode)

    @cached_property
    def sum_of_means(self) -> np.ndarray:
        """``values[t, s] ~ level[s] + common[t]``, for series s at place t."""
        values, series = self.values, self.layout.series
        if not self.pools_slices:
            return np.zeros(1)
        levels = or_else(observed_mean(values, other_modes(values.ndim, series)), 0)
        if values.shape[series] < 3:  # too few to have anything in common
            return np.broadcast_to(levels, values.shape)
        for _ in range(2):
            common = observed_mean(values - levels, series)
            levels = observed_mean(values - common, other_modes(values.ndim, series))
            levels = or_else(levels, 0)
        return levels + or_else(common, 0)

    def covariates(self, coords: np.ndarray, kept: float = 1.0) -> Covariates:
        """Describe some missing cells, in a fold that ``kept`` this share of the data.

        A fold's shares of observed cells are put back at the whole's level. Their
        effect is learned across series, and would overstate what holding out costs.
        """
        layout, cells, depths = self.layout, tuple(coords), []
        seen: Any = ~np.isnan(self.source) if self.is_dense else self.cells.mask()
        kinds, shares = np.zeros(len(cells[0]), int), np.ones(len(cells[0]))
        for mode, length in enumerate(layout.shape):
            if seen is None:  # then only whole slices are known to be missing
                empty, length = self.cells.data.counts[mode][coords[mode]] == 0, _FAR
            else:
                empty = ~seen.any(axis=mode)[cells[:mode] + cells[mode + 1 :]]
            if length > 1:
                kinds += empty * 2**mode
                shares[empty] = np.minimum(shares[empty], 1 / min(length, _FAR))
        for mode in layout.ordered[:MOST_ORDERED_MODES]:
            length, steps = layout.shape[mode], coords[mode]
            before, after = (index[cells] for index in nearest_observed(seen, mode))
            back = np.where(before < 0, length + _FAR, steps - before)
            ahead = np.where(after == length, length + _FAR, after - steps)
            # A Brownian bridge has this variance.
            depths.append(np.log(1.0 * back * ahead / (back + ahead)))
            if mode == layout.ordered[0]:
                run = 2 * np.minimum(back, ahead) - 1
                shares /= np.where(run > 2 * _FAR, np.where(kinds, 1, _FAR), run)
        features = [*depths] or [0 * shares]
        features += [_volatility(self.values, m)[cells] for m in layout.ordered[:1]]
        if len(depths) > 1:
            # A cell of a patch is deep only if it is so both ways: precisions add.
            nearby = uniform_filter(seen.astype("f4"), _PATCH, axes=layout.ordered[:2])
            features.append(-np.logaddexp(-depths[0], -depths[1]))
            features.append(np.log(nearby[cells] / kept + 0.003))
        if self.is_dense:
            beside = (seen.mean(layout.series, keepdims=True) / kept) ** 0.5
            features.append(np.broadcast_to(beside, seen.shape)[cells])
        if self.new_mode is not None and not self.pools_slices:
            kinds &= ~(2**self.new_mode)
        are_known = self.is_dense and self.new_mode != layout.series
        series = coords[layout.series] * are_known
        return Covariates(kinds, series, shares, np.array(features, "f4"))


def solver_data(values: np.ndarray, context: Context) -> Data:
    """An array for a search. JAX would compile each of its many shapes and ranks."""
    home = context.in_numpy if context.library == JAX else context
    return dense_data(values, None, home)


def _volatility(values: np.ndarray, mode: int) -> np.ndarray:
    """The log of how much each series changes from step to step nearby."""
    changes = np.abs(np.diff(values, axis=mode, prepend=np.nan)).astype("f4") ** 0.5
    level = or_else(observed_mean(changes, mode), 0)
    level = np.where(level > 0, level, level.max() or 1).astype("f4")
    for window in _WINDOWS:
        total, count = (
            window * uniform_filter1d(array.astype("f4"), window, mode)
            for array in (or_else(changes, 0), ~np.isnan(changes))
        )
        # A window with few observed pairs leans on the wider one.
        level = (total.clip(0) + level) / (count + 1)
    return np.log(level)
