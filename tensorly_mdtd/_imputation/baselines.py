"""Cheap fillers: lines, surfaces, and means of neighbours, slices or similar rows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from .._decomposition.holdout import CLUSTERED, clustering_of
from .._labels.coordinates import is_time
from .grid import GridData
from .layout import MOST_ORDERED_MODES
from .masked import interpolate, or_else, unfolding
from .stacking import Filler, FillTask, Setup

_LARGEST_MAP = 2**19  # cells, beyond which a factorisation takes too long
# Slopes carry on for about two cells; any further, and they would carry noise far.
_STIFFNESS = 4
_SWEEPS = 10  # after which the levels, and how far they are shrunk, hardly move
# Only the nearest rows count, and of those the ones beyond the third count ever less.
_NEIGHBOURS, _NEAR, _SHARPNESS = 30, 3, 4
# These bound the time, and the memory, that comparing pairs of rows takes.
_MOST_DONORS, _MOST_WORK, _PAIRS_AT_ONCE = 4096, 10**10, 2**22


class SumOfMeans(Filler):
    """A level for each series, plus what all the series show at that place."""

    name, is_baseline = "sum_of_means", True

    def predict(self, task: FillTask) -> np.ndarray:
        return task.values_in(task.data.sum_of_means)

    def for_new_slices(self, fitted: GridData) -> Self | None:
        return self if fitted.pools_slices else None


@dataclass(frozen=True)
class Interpolation(Filler):
    """Straight lines along an ordered mode."""

    mode: int
    is_baseline = True

    @property
    def name(self) -> str:
        return f"interpolation_{self.mode}"

    @classmethod
    def propose(cls, setup: Setup) -> Iterable[Filler]:
        return map(cls, setup.data.layout.ordered[:MOST_ORDERED_MODES])

    def predict(self, task: FillTask) -> np.ndarray:
        data = task.data
        lines = interpolate(data.values, self.mode, data.layout.places[self.mode])
        return task.values_in(or_else(lines, data.sum_of_means))


@dataclass(frozen=True)
class Neighbours(Filler):
    """The mean of the observed nodes nearby on a mode's graph."""

    mode: int
    is_baseline = True

    @property
    def name(self) -> str:
        return f"neighbours_{self.mode}"

    @classmethod
    def propose(cls, setup: Setup) -> Iterable[Filler]:
        return map(cls, setup.data.graphs)

    def predict(self, task: FillTask) -> np.ndarray:
        data, shape = task.data, np.moveaxis(task.data.values, self.mode, 0).shape
        found = data.graphs[self.mode].neighbour_mean(unfolding(data.values, self.mode))
        found = np.moveaxis(found.reshape(shape), 0, self.mode)
        return task.values_in(or_else(found, data.sum_of_means))

    def for_new_slices(self, fitted: GridData) -> Self | None:
        return self if self.mode in fitted.graphs else None


@dataclass(frozen=True)
class Surface(Filler):
    """A spline in tension through each slice over two ``modes``.

    For the Laplacian L, the gaps of a slice x solve ``(L + stiffness L^2) x = 0``.
    """

    modes: tuple[int, ...]

    name = "surface"

    @classmethod
    def propose(cls, setup: Setup) -> Iterable[Filler]:
        layout, labels = setup.data.layout, setup.inputs.labels
        if len(layout.ordered) < 2:
            return []
        clustering = clustering_of(np.isnan(setup.data.source))
        modes = [mode for mode in layout.ordered if clustering[mode] > CLUSTERED]
        # A map has the longest modes, dates aside.
        coords = labels.coords if labels else [None] * len(layout.shape)
        modes.sort(key=lambda mode: (not is_time(coords[mode]), layout.shape[mode]))
        small = np.prod([layout.shape[mode] for mode in modes[-2:]]) <= _LARGEST_MAP
        return [cls(tuple(modes[-2:]))] if len(modes) > 1 and small else []

    def predict(self, task: FillTask) -> np.ndarray:
        maps = np.moveaxis(task.data.values, self.modes, (-2, -1)).copy()
        eyes = (scipy.sparse.eye_array(n, format="csr") for n in maps.shape[-2:])
        down, across = (eye[1:] - eye[:-1] for eye in eyes)
        laplacian = scipy.sparse.kronsum(across.T @ across, down.T @ down, "csr")
        energy = laplacian + _STIFFNESS * (laplacian @ laplacian)
        for cells in maps.reshape(-1, laplacian.shape[0]):
            if (gaps := np.isnan(cells)).any() and not gaps.all():
                inner, options = energy[gaps], {"SymmetricMode": True}
                lu = splu(inner[:, gaps].tocsc(), "MMD_AT_PLUS_A", 0.0, options=options)
                cells[gaps] = lu.solve(-inner[:, ~gaps] @ cells[~gaps])
        filled = np.moveaxis(maps, (-2, -1), self.modes)
        return task.values_in(or_else(filled, task.data.sum_of_means))


@dataclass(frozen=True)
class SliceLevels(Filler):
    """Random effects: ``x_ijk ~ mean + a_i + b_j + c_k``.

    A slice with n cells keeps the share ``n / (n + shrinkage)`` of its mean residual.
    A mode's shrinkage is the noise's variance over that of its levels, by EM.
    """

    mean: float = 0.0
    levels: Sequence[np.ndarray] = ()
    shrinkages: Sequence[float] = ()

    name = "slice_levels"

    @classmethod
    def propose(cls, setup: Setup) -> Iterable[Filler]:
        data = setup.data
        only_listed = data.cells.n_listed == data.cells.data.n_observed
        return [cls()] if only_listed and not data.is_dense else []

    def fit(self, task: FillTask) -> Self:
        coords, values = _listed(task.data)
        levels = [np.zeros(length) for length in task.data.layout.shape]
        residuals, shrinkages = values - values.mean(), [1.0] * len(levels)
        for mode in [*range(len(levels))] * _SWEEPS:
            rows, counts = coords[mode], task.data.cells.data.counts[mode]
            residuals += levels[mode][rows]
            divisors = counts + shrinkages[mode]
            levels[mode] = np.bincount(rows, residuals, len(counts)) / divisors
            residuals -= levels[mode][rows]
            # Each level is uncertain, by the noise's variance over n + shrinkage.
            used = (counts / divisors).sum()
            noise = residuals @ residuals / max(len(rows) - used, 1)
            spread = levels[mode] @ levels[mode] / used
            shrinkages[mode] = float(np.clip(noise / (spread + 1e-30), 1e-3, 1e6))
        return type(self)(float(values.mean()), levels, shrinkages)

    def predict(self, task: FillTask) -> np.ndarray:
        levels, data = list(self.levels), task.data
        if (mode := data.new_mode) is not None:
            (coords, values), counts = _listed(data), data.cells.data.counts[mode]
            levels[mode] = np.zeros(len(counts))
            residuals = values - self.mean - sum(map(np.take, levels, coords))
            totals = np.bincount(coords[mode], residuals, len(counts))
            levels[mode] = totals / (counts + self.shrinkages[mode])
        return data.units.inverse(self.mean + sum(map(np.take, levels, task.coords)))


def _listed(data: GridData) -> tuple[np.ndarray, np.ndarray]:
    """A sparse tensor's cells, and their standardised values."""
    coords = data.cells.listed_cells()
    return coords, data.units.forward(data.cells.values_at(coords))


@dataclass(frozen=True)
class SimilarRows(Filler):
    """A weighted mean of the ``donors`` that are nearest on the cells both have."""

    donors: Any = None

    name = "similar_rows"

    @classmethod
    def propose(cls, setup: Setup) -> Iterable[Filler]:
        layout = setup.data.layout
        is_table = setup.data.is_dense and len(layout.shape) == 2
        enough = min(layout.shape) > 1 and max(layout.shape) > _NEIGHBOURS
        return [cls()] if is_table and enough and layout.time is None else []

    def fit(self, task: FillTask) -> Self:
        rows = np.moveaxis(task.data.values, task.data.layout.series, 1)
        affordable = _MOST_WORK // (len(rows) * (rows.shape[1] + 50))
        count = min(_MOST_DONORS, max(affordable, 256))
        return type(self)(rows[:: -(-len(rows) // count)].astype(np.float32))

    def predict(self, task: FillTask) -> np.ndarray:
        filled, (n_donors, width) = task.data.values.copy(), self.donors.shape
        rows = np.moveaxis(filled, task.data.layout.series, 1)
        step = max(_PAIRS_AT_ONCE // max(n_donors, _NEIGHBOURS * width), 1)
        gappy = np.flatnonzero(np.isnan(rows).any(axis=1))
        for some in np.split(gappy, range(step, len(gappy), step)):
            rows[some] = self._means(rows[some], task.data.new_mode is not None)
        return task.values_in(filled)

    def _means(self, rows: np.ndarray, are_new: bool) -> np.ndarray:
        """Each row's weighted mean of its nearest donors."""
        own, donors = or_else(rows, 0), or_else(self.donors, 0).astype(float)
        seen, known = 1.0 * ~np.isnan(rows), 1.0 * ~np.isnan(self.donors)
        squares = own**2 @ known.T + seen @ (donors**2).T - 2 * own @ donors.T
        # One more cell, at the usual distance, makes a slight overlap count less.
        overlaps = seen @ known.T
        usual = squares.sum(axis=1) / np.maximum(overlaps.sum(axis=1), 1)
        distances = (squares.clip(0) + usual[:, None] + 1e-12) / (overlaps + 1)
        # A donor with nothing to give, such as the row itself, is no neighbour.
        distances[(1 - seen) @ known.T == 0] = 1e30
        if are_new:
            # The weights for new rows are learned on the donors, so pass over one copy.
            own_row, twin = np.arange(len(rows)), (squares - 1e-3 * overlaps).argmin(1)
            is_copy = squares[own_row, twin] < 1e-6 * (1 + (own**2).sum(axis=1))
            distances[own_row[is_copy], twin[is_copy]] = 1e30
        count = min(_NEIGHBOURS, len(donors))
        nearest = np.argpartition(distances, count - 1)[:, :count]
        distances = np.take_along_axis(distances, nearest, 1)
        reach = np.sort(distances)[:, [min(_NEAR, count) - 1]]
        weights = np.exp(-_SHARPNESS * distances / reach)[:, None] + 1e-30
        totals, counts = ((weights @ part[nearest])[:, 0] for part in (donors, known))
        return totals / np.where(counts > 0, counts, 1)

    def for_new_slices(self, fitted: GridData) -> Self | None:
        return None if fitted.new_mode == fitted.layout.series else self
