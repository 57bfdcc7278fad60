"""Cheap fillers: lines, surfaces, and means of neighbours, slices or similar rows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from .._decomposition.holdout import CLUSTERED, clustering_of
from .._labels.coordinates import is_time
from .layout import MOST_ORDERED_MODES
from .masked import interpolated, or_else
from .observed import ObservedData
from .stacking import Filler, Panel, Setup

_LARGEST_MAP = 2**19  # cells, beyond which a factorisation takes too long
# Slopes carry on for about two cells; any further, and they would carry noise far.
_STIFFNESS = 4
_SWEEPS = 10  # after which the levels, and how far they are shrunk, hardly move


@dataclass(frozen=True)
class Interpolation(Filler):
    """Straight lines along an ordered mode."""

    mode: int

    @property
    def name(self) -> str:
        return f"interpolation_{self.mode}"

    @classmethod
    def proposed(cls, setup: Setup) -> Iterable[Filler]:
        return map(cls, setup.data.layout.ordered[:MOST_ORDERED_MODES])

    def predict(self, panel: Panel) -> np.ndarray:
        data = panel.data
        lines = interpolated(data.values, self.mode, data.layout.places[self.mode])
        return panel.values_in(or_else(lines, data.sum_of_means))


@dataclass(frozen=True)
class Neighbours(Filler):
    """The mean of the observed nodes nearby on a mode's graph."""

    mode: int

    @property
    def name(self) -> str:
        return f"neighbours_{self.mode}"

    @classmethod
    def proposed(cls, setup: Setup) -> Iterable[Filler]:
        return map(cls, setup.data.graphs)

    def predict(self, panel: Panel) -> np.ndarray:
        data, rows = panel.data, np.moveaxis(panel.data.values, self.mode, 0)
        found = data.graphs[self.mode].neighbour_mean(rows.reshape(len(rows), -1))
        found = np.moveaxis(found.reshape(rows.shape), 0, self.mode)
        return panel.values_in(or_else(found, data.sum_of_means))

    def for_new_slices(self, fitted: ObservedData) -> Self | None:
        return self if self.mode in fitted.graphs else None


class SumOfMeans(Filler):
    """A level for each series, plus what all the series show at that place."""

    name = "sum_of_means"

    def predict(self, panel: Panel) -> np.ndarray:
        return panel.values_in(panel.data.sum_of_means)

    def for_new_slices(self, fitted: ObservedData) -> Self | None:
        return self if fitted.pools_slices else None


@dataclass(frozen=True)
class Surface(Filler):
    """A spline in tension through each slice over two ``modes``.

    For the Laplacian L, the gaps of a slice x solve ``(L + stiffness L^2) x = 0``.
    """

    modes: tuple[int, ...]

    name = "surface"

    @classmethod
    def proposed(cls, setup: Setup) -> Iterable[Filler]:
        data, layout = setup.data, setup.data.layout
        if len(layout.ordered) < 2:
            return []
        clustering = clustering_of(np.isnan(data.source))
        labels = setup.inputs.labels
        dated = [
            m for m, own in enumerate(labels.coords if labels else ()) if is_time(own)
        ]
        # A map has the longest modes, dates aside.
        patchy = [mode for mode in layout.ordered if clustering[mode] > CLUSTERED]
        modes = tuple(
            sorted(patchy, key=lambda m: (m not in dated, layout.shape[m]))[-2:]
        )
        small = np.prod([layout.shape[mode] for mode in modes]) <= _LARGEST_MAP
        return [cls(modes)] if len(modes) == 2 and small else []

    def predict(self, panel: Panel) -> np.ndarray:
        maps = np.moveaxis(panel.data.values, self.modes, (-2, -1)).copy()
        rows, columns = map(_second_differences, maps.shape[-2:])
        laplacian = scipy.sparse.kronsum(columns, rows, "csr")
        energy = laplacian + _STIFFNESS * (laplacian @ laplacian)
        for cells in maps.reshape(-1, laplacian.shape[0]):
            if (gaps := np.isnan(cells)).any() and not gaps.all():
                inner = energy[gaps]
                system, options = inner[:, gaps].tocsc(), {"SymmetricMode": True}
                factors = splu(system, "MMD_AT_PLUS_A", 0.0, options=options)
                cells[gaps] = factors.solve(-inner[:, ~gaps] @ cells[~gaps])
        filled = np.moveaxis(maps, (-2, -1), self.modes)
        return panel.values_in(or_else(filled, panel.data.sum_of_means))


def _second_differences(length: int) -> scipy.sparse.csr_array:
    identity = scipy.sparse.eye_array(length, format="csr")
    steps = identity[1:] - identity[:-1]
    return steps.T @ steps


@dataclass(frozen=True)
class SliceLevels(Filler):
    """``x_ijk ~ mean + a_i + b_j + c_k``, with each level shrunk toward zero.

    A slice with n cells keeps the share ``n / (n + shrinkage)`` of its mean residual.
    A mode's shrinkage is the noise's variance over that of its levels, by EM.
    """

    mean: float = 0.0
    levels: Sequence[np.ndarray] = ()
    shrinkages: Sequence[float] = ()

    name = "slice_levels"

    @classmethod
    def proposed(cls, setup: Setup) -> Iterable[Filler]:
        data = setup.data
        only_listed = data.cells.n_listed == data.cells.data.n_observed
        return [cls()] if only_listed and not data.is_dense else []

    def learned(self, panel: Panel) -> Self:
        coords, values = _listed(panel)
        levels = [np.zeros(length) for length in panel.data.layout.shape]
        residuals, shrinkages = values - values.mean(), [1.0] * len(levels)
        for mode in [*range(len(levels))] * _SWEEPS:
            rows, shrinkage = coords[mode], shrinkages[mode]
            residuals += levels[mode][rows]
            counts = np.bincount(rows, minlength=len(levels[mode]))
            totals = np.bincount(rows, residuals, len(counts))
            levels[mode] = totals / (counts + shrinkage)
            residuals -= levels[mode][rows]
            # Each level is uncertain, by the noise's variance over n + shrinkage.
            used = (counts / (counts + shrinkage)).sum()
            noise = residuals @ residuals / max(len(rows) - used, 1)
            spread = levels[mode] @ levels[mode] / used
            shrinkages[mode] = float(np.clip(noise / (spread + 1e-30), 1e-3, 1e6))
        return type(self)(float(values.mean()), levels, shrinkages)

    def predict(self, panel: Panel) -> np.ndarray:
        levels, data = list(self.levels), panel.data
        if (mode := data.new_mode) is not None:
            coords, values = _listed(panel)
            levels[mode] = np.zeros(data.layout.shape[mode])
            residuals = values - self._at(levels, coords)
            counts = np.bincount(coords[mode], minlength=len(levels[mode]))
            totals = np.bincount(coords[mode], residuals, len(counts))
            levels[mode] = totals / (counts + self.shrinkages[mode])
        return data.units.backward(self._at(levels, panel.coords), panel.coords)

    def _at(self, levels: Sequence[np.ndarray], coords: np.ndarray) -> np.ndarray:
        pairs = zip(levels, coords, strict=True)
        return self.mean + np.sum([level[rows] for level, rows in pairs], axis=0)


def _listed(panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    coords = (cells := panel.data.cells).listed_cells()
    return coords, panel.data.units.forward(cells.values_at(coords), coords)


# Only the nearest count, and of those the ones beyond the third count ever less.
_NEIGHBOURS, _NEAR, _SHARPNESS = 30, 3, 4
# These bound the time, and the memory, that comparing pairs of rows takes.
_MOST_DONORS, _MOST_WORK, _PAIRS_AT_ONCE = 4096, 10**10, 2**22


@dataclass(frozen=True)
class SimilarRows(Filler):
    """A weighted mean of the ``donors`` that are nearest on the cells both have."""

    donors: np.ndarray = field(default_factory=lambda: np.empty(0))

    name = "similar_rows"

    @classmethod
    def proposed(cls, setup: Setup) -> Iterable[Filler]:
        layout = setup.data.layout
        is_table = setup.data.is_dense and len(layout.shape) == 2
        enough = min(layout.shape) > 1 and max(layout.shape) > _NEIGHBOURS
        return [cls()] if is_table and enough and layout.time is None else []

    def learned(self, panel: Panel) -> Self:
        rows = _rows_of(panel)
        affordable = _MOST_WORK // (len(rows) * (rows.shape[1] + 50))
        count = min(_MOST_DONORS, max(affordable, 256))
        return type(self)(rows[:: -(-len(rows) // count)].astype(np.float32))

    def predict(self, panel: Panel) -> np.ndarray:
        rows, (n_donors, width) = _rows_of(panel).copy(), self.donors.shape
        step = max(_PAIRS_AT_ONCE // max(n_donors, _NEIGHBOURS * width), 1)
        gappy = np.flatnonzero(np.isnan(rows).any(axis=1))
        for first in range(0, len(gappy), step):
            some = gappy[first : first + step]
            rows[some] = self._means(rows[some], panel.data.new_mode is not None)
        return panel.values_in(np.moveaxis(rows, 1, panel.data.layout.series))

    def _means(self, rows: np.ndarray, are_new: bool) -> np.ndarray:
        (own, seen), (donors, known) = (
            (or_else(a, 0).astype(float), 1.0 * ~np.isnan(a))
            for a in (rows, self.donors)
        )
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
        weights = np.exp(-_SHARPNESS * distances / reach) + 1e-30
        totals, counts = (
            np.einsum("ik,ikj->ij", weights, a[nearest]) for a in (donors, known)
        )
        return totals / np.where(counts > 0, counts, 1)

    def for_new_slices(self, fitted: ObservedData) -> Self | None:
        return None if fitted.new_mode == fitted.layout.series else self


def _rows_of(panel: Panel) -> np.ndarray:
    return np.moveaxis(panel.data.values, panel.data.layout.series, 1)
