"""The observed cells that a fill is made from, and how hard each gap among them is."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.spatial.distance import cdist

from .._backend.arrays import JAX, Context
from .._base.utils import cached_property
from .._data.dense import dense_data
from .._data.interface import Data
from .._data.observations import Observations, observations_of
from ..dictionaries import Dictionary
from ..dictionaries._dictionary import laplacian_atoms
from .layout import MOST_ORDERED_MODES, Layout, folded
from .masked import nearest_observed, observed_mean, or_else, other_modes
from .scaling import Scale, Units

# Times of diffusion, over the mean eigenvalue: a node's neighbours, and its region.
_NEAR, _REACHES = 1.0, (6.0, 24.0)
# From almost none to more than the smooth signal, a step of ten or more apart.
_NUGGETS = 1e-3, 0.03, 0.3, 3.0
# These keep the choice of the nugget, and the distance matrix, small.
_MOST_FIBRES, _MOST_POINTS = 500, 1500


@dataclass(frozen=True)
class GraphSpectrum:
    """Eigenvectors of a Laplacian in columns, and eigenvalues with a mean of 1."""

    atoms: np.ndarray
    eigenvalues: np.ndarray
    points: np.ndarray | None = None

    def tapers(self, nodes: np.ndarray) -> list[np.ndarray]:
        """Correlations among ``nodes`` that fade along the graph: of ``exp(-t L)``."""
        kernels = []
        for time in _REACHES:
            roots = self.atoms[nodes] * np.exp(-time * self.eigenvalues / 2)
            roots /= np.linalg.norm(roots, axis=1, keepdims=True) + 1e-150
            kernels.append(roots @ roots.T)
        return kernels

    def neighbour_mean(self, rows: np.ndarray) -> np.ndarray:
        """``H (seen * rows) / H seen`` for ``H = exp(-L)``: the mean of near nodes."""
        seen, fading = ~np.isnan(rows), np.exp(-_NEAR * self.eigenvalues)[:, None]
        totals, weights = (
            self.atoms @ (fading * (self.atoms.T @ part))
            for part in (np.where(seen, rows, 0), seen)
        )
        return totals / np.where(weights > 0.01, weights, np.nan)

    @cached_property
    def _prior_roots(self) -> np.ndarray:
        """``R``, where ``R R'`` is the covariance of a smooth signal on the nodes.

        That is ``exp(-distance / mean distance)`` if the nodes have places. Otherwise
        atom k has the variance ``(eigenvalue_k + 0.1) ** -2``.
        """
        if self.points is None or len(self.points) > _MOST_POINTS:
            return self.atoms / (self.eigenvalues + 0.1)
        distances = cdist(self.points, self.points)
        variances, directions = np.linalg.eigh(
            np.exp(-distances / (distances.mean() or 1))
        )
        return directions * variances.clip(0) ** 0.5

    def kriged(self, rows: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Extend complete ``rows`` of the ``known`` nodes to the others.

        With the prior covariance ``K``, that is ``K_uk (K_kk + s I)^-1 rows``, about
        the mean. The nugget ``s``, each node's own noise, is chosen by leaving one node
        out at a time.
        """
        roots = self._prior_roots
        roots = roots - roots[known].mean(axis=0)
        roots /= np.sqrt((roots**2).sum() / len(roots)) or 1
        level = rows.mean(axis=0)
        left, sizes, right = np.linalg.svd(roots[known], full_matrices=False)
        sample = (rows - level)[:, :: rows.shape[1] // _MOST_FIBRES + 1]

        def error_left_out(nugget: float) -> float:
            kept = left * (sizes**2 / (sizes**2 + nugget))
            leverage = (kept * left).sum(axis=1, keepdims=True) + 1 / len(rows)
            misses = sample - kept @ (left.T @ sample)
            return float(np.mean((misses / np.maximum(1 - leverage, 1e-9)) ** 2))

        gains = sizes / (sizes**2 + min(_NUGGETS, key=error_left_out))
        return level + (roots[~known] @ right.T * gains) @ left.T @ (rows - level)


def graph_of(dictionary: Dictionary | None) -> GraphSpectrum | None:
    """The graph behind a dictionary that has eigenvectors of its Laplacian."""
    if dictionary is None or not (waves := laplacian_atoms(dictionary)).any():
        return None
    if (values := dictionary.frequencies[waves]).max() <= 0:
        return None
    values = (values / values.max()).clip(0)
    # Other atoms, such as the identity's, may be too many to write out.
    picks = np.equal.outer(np.arange(len(waves)), np.flatnonzero(waves))
    atoms = dictionary.matrix if waves.all() else dictionary @ (1.0 * picks)
    return GraphSpectrum(atoms, values / values.mean(), dictionary.points)


_WINDOWS = 49, 7  # steps over which restlessness is measured, wide and near
_FAR = 100  # steps beyond the ends, where nothing is observed


class Surroundings(NamedTuple):
    """One entry per cell, along the last axis."""

    kinds: np.ndarray  # which fibres through the cell are wholly missing, as bits
    series: np.ndarray
    # Cells that are lost together err together, so each counts as a share of one.
    shares: np.ndarray
    features: np.ndarray  # what may tell the size of the error: first, the log of depth

    def take(self, places: np.ndarray) -> "Surroundings":
        """Those of some of the cells."""
        return Surroundings(*(part[..., places] for part in self))


@dataclass(frozen=True)
class ObservedData:
    """Cells on the layout's grid, with what is known of their modes and units.

    ``source`` is an array with NaN in the gaps, or the cells of a sparse tensor.
    """

    source: Any
    context: Context  # of the CP fits
    layout: Layout
    units: Units
    graphs: Mapping[int, GraphSpectrum]
    new_mode: int | None = None  # if these slices of it came after the fit

    @property
    def is_dense(self) -> bool:
        """Whether there is an array, and so ``values``."""
        return not isinstance(self.source, Observations)

    @cached_property
    def values(self) -> np.ndarray:
        """The standardised array."""
        return self.units.forward(self.source)

    @cached_property
    def cells(self) -> Observations:
        """The cells in their own units, however they are stored."""
        if not self.is_dense:
            return self.source
        return observations_of(dense_data(self.source, None, for_fits(self.context)))

    def for_solver(self, scale: Scale, period: int | None = None) -> Data:
        """The cells on another scale. Dense ones have time folded by any ``period``."""
        if self.is_dense:
            values = folded(scale.forward(self.source), self.layout.time, period)
            return dense_data(values, None, for_fits(self.context))
        cells, mode = self.cells, scale.mode or 0
        if scale.sides.any():
            cells = cells.mapped(lambda values: values.clip(0) ** 0.5)
        if (scale.sizes != 1).any():
            factors = np.broadcast_to(1 / scale.sizes, cells.data.shape[mode])
            cells = cells.slices_times(mode, factors)
        return cells.data

    def without(self, coords: np.ndarray) -> Self:
        """The same data with these cells missing."""
        if not self.is_dense:
            return replace(self, source=self.cells.without(coords))
        values = self.source.copy()
        values[tuple(coords)] = np.nan
        return replace(self, source=values)

    def last_slices(self, mode: int, n_cells: int) -> Self:
        """About ``n_cells`` up to the last observed slice; all of a sparse tensor."""
        if not self.is_dense:
            return self
        values = self.source
        counts = (~np.isnan(values)).sum(axis=other_modes(values.ndim, mode))
        length = max(n_cells * len(counts) // values.size, 8)
        last = np.flatnonzero(counts)[-1] + 1
        values = values.take(np.arange(max(last - length, 0), last), mode)
        layout = self.layout.with_mode(mode, values.shape[mode])
        return replace(self, source=values, layout=layout)

    def cells_to_predict(self, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The missing cells to predict, and the places of ``wanted`` among them.

        An array's gaps are filled all together, as some fillers start from the others.
        """
        if not self.is_dense:
            return wanted, np.arange(wanted.shape[1])
        shape, keys = self.source.shape, np.flatnonzero(np.isnan(self.source))
        places = np.searchsorted(keys, np.ravel_multi_index(tuple(wanted), shape))
        return np.stack(np.unravel_index(keys, shape)), places

    def surroundings(self, coords: np.ndarray) -> Surroundings:
        """How hard each of these missing cells is to fill."""
        layout, cells, features = self.layout, tuple(coords), []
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
            features.append(np.log(1.0 * back * ahead / (back + ahead)))
            if mode == layout.ordered[0]:
                depth = np.minimum(back, ahead)
                shares /= np.where(
                    depth > _FAR, np.where(kinds, 1, _FAR), 2 * depth - 1
                )
                features.append(_restlessness(self.values, mode)[cells])
        features, series = features or [0 * shares], coords[layout.series]
        if self.is_dense:
            beside = seen.mean(layout.series, keepdims=True) ** 0.5
            features.append(np.broadcast_to(beside, seen.shape)[cells])
        if not self.is_dense or self.new_mode == layout.series:
            series = 0 * series
        if self.new_mode is not None and not self.pools_slices:
            kinds &= ~(2**self.new_mode)
        return Surroundings(kinds, series, shares, np.array(features, "f4"))

    @property
    def pools_slices(self) -> bool:
        """False for new slices with no order, which must not affect each other."""
        return self.new_mode is None or self.new_mode in self.layout.ordered

    @cached_property
    def sum_of_means(self) -> np.ndarray:
        """``values[t, s] ~ level[s] + common[t]``, for series s at place t."""
        values, layout = self.values, self.layout
        if not self.pools_slices:
            return np.zeros(1)
        rest = other_modes(values.ndim, layout.series)
        levels = or_else(observed_mean(values, rest), 0)
        if values.shape[layout.series] < 3:  # too few to have anything in common
            return np.broadcast_to(levels, values.shape)
        for _ in range(2):
            common = observed_mean(values - levels, layout.series)
            levels = or_else(observed_mean(values - common, rest), 0)
        return levels + or_else(common, 0)


def _restlessness(values: np.ndarray, mode: int) -> np.ndarray:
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


def for_fits(context: Context) -> Context:
    """Where a search runs. JAX would compile each of its many shapes and ranks."""
    return context.in_numpy if context.library == JAX else context
