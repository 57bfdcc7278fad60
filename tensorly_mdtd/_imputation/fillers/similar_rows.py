"""Fill a row of a table from the rows that are most like it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ..blending.filler import Filler, Setup
from ..blending.panel import Panel
from ..gappy_arrays import or_else
from ..inspection.observed import ObservedData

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
