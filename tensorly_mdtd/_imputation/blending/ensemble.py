"""Turn the fillers' predictions into one fill, with the size of its error."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._containers.sparse import cell_keys
from ..inspection.patterns import keep_patterns
from ..inspection.units import Units
from .blend import Blend
from .filler import Filler
from .intervals import Calibration, Difficulty
from .panel import Panel, Stage
from .totals import Correction

# A limit that was only seen yields to fills that pass it by this many squared errors.
_CONVINCING = 36
# Held-out cells that were all filled exactly do not prove that the gaps are.
_NARROWEST = 1e-6


class CellFills(NamedTuple):
    """For each of some cells: its fill, its usual error and its kind of gap."""

    values: np.ndarray
    usual_errors: np.ndarray
    kinds: np.ndarray
    variables: np.ndarray

    def take(self, places: np.ndarray) -> "CellFills":
        """Those of some of the cells."""
        return CellFills._make(part[places] for part in self)

    def at(self, own: np.ndarray, coords: np.ndarray) -> "CellFills":
        """Those at ``coords``, given the cells' ``own``, in row-major order."""
        if np.array_equal(coords, own):
            return self
        keys, known = cell_keys(coords, own)
        return self.take(np.searchsorted(known, keys))


@dataclass(frozen=True)
class Ensemble:
    """Fillers in the order in which they run, their blend, and its held-out errors."""

    fillers: Sequence[Filler]
    units: Units
    blend: Blend
    correction: Correction = field(default_factory=Correction)
    difficulty: Difficulty | None = None
    calibration: Calibration | None = None
    error: float = np.nan
    errors: Mapping[str, float] = field(default_factory=dict)  # of each filler alone
    variable_errors: np.ndarray | None = None  # root mean squares, once transformed

    @property
    def in_use(self) -> set[str]:
        """The blend's fillers, what they start from, and simple ones for intervals."""
        used = set(self.blend.names)
        for filler in reversed(self.fillers):
            if filler.stage == Stage.SIMPLE or filler.name in used:
                used |= {filler.name, *filler.needs}
        return used

    def run(self, panel: Panel) -> Panel:
        """Add the predictions of the fillers that are in use to a panel."""
        used = self.in_use
        for filler in self.fillers:
            if filler.name in used:
                filler.run(panel)
        return panel

    def fills(self, panel: Panel) -> CellFills:
        """Combine the fillers at the cells that were asked for."""
        panel = panel.only_wanted()
        fill = self.correction(self.blend(panel.predictions, panel.around), panel)
        units = self.units
        variables, usual = units.slices_of(panel.coords), np.full(len(fill), np.nan)
        if self.difficulty is not None:
            scaled = units.forward(fill, panel.coords)
            usual = self.difficulty(scaled, panel.simple_fills(), panel.around)
        return CellFills(
            fill, usual * units.sizes[variables], panel.around.kinds, variables
        )

    def _excesses(self, fills: CellFills, limited: np.ndarray) -> np.ndarray:
        """The squared distances of the fills from ``limited``, in their own errors."""
        if self.variable_errors is None:
            return np.zeros(len(limited))
        errors = np.maximum(fills.usual_errors, self.variable_errors[fills.variables])
        return ((fills.values - limited) / errors) ** 2

    def patterned_fills(self, panel: Panel) -> CellFills:
        """Fills that keep each series' patterns, unless they overrule those."""
        fills, data = self.fills(panel), panel.data
        if not (data.is_dense and data.pools_slices):
            return fills
        cells = panel.coords[:, panel.wanted]
        kept = keep_patterns(data.source, data.layout, cells, fills.values)
        return fills._replace(
            values=np.where(
                self._excesses(fills, kept) > _CONVINCING, fills.values, kept
            )
        )

    def are_negative(self, fills: CellFills) -> np.ndarray:
        """Flag the cells of variables whose fills convincingly fall below zero."""
        excesses = self._excesses(fills, fills.values.clip(0))
        # Errors alone give a negative fill an excess of about 1, or less.
        totals = np.bincount(fills.variables, (excesses - 2) * (excesses > 0))
        largest = np.bincount(fills.variables, excesses > _CONVINCING)
        refuted = ((totals > _CONVINCING) | (largest > 0))[fills.variables]
        return refuted & ~self.units.transforms.is_log(fills.variables)

    def widths(self, fills: CellFills, level: float) -> np.ndarray:
        """Half the width of an interval around each fill."""
        if self.calibration is None:
            raise ValueError("Too few cells are observed to calibrate intervals.")
        multiples = self.calibration.quantiles(level, fills.kinds, fills.variables)
        sizes = np.maximum(self.units.sizes[fills.variables], np.abs(fills.values))
        return np.maximum(fills.usual_errors * multiples, _NARROWEST * sizes)
