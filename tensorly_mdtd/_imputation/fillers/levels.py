"""Fill a sparse tensor of ratings, or the like, from a level for each slice."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..blending.filler import Filler, Setup
from ..blending.panel import Panel

_SWEEPS = 10  # after which the levels, and how far they are shrunk, hardly move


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
