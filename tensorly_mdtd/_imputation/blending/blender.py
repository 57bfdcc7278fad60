"""Turn the fillers' predictions into one fill, with the size of its error."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from ..._containers.sparse import cell_keys
from ..inspection.patterns import keep_patterns
from ..inspection.units import Units
from .blend import Blend
from .intervals import Calibration, Difficulty, difficulty_and_scores
from .judge import Clip, Judge
from .panel import Panel, Stage
from .totals import Correction

# A limit that was only seen yields to fills that pass it by this many squared errors.
CONVINCING = 36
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
class Blender:
    """How to combine the fillers, and how far off that was on held-out cells."""

    blend: Blend
    correction: Correction = field(default_factory=Correction)
    difficulty: Difficulty | None = None
    calibration: Calibration | None = None
    error: float = np.nan
    errors: Mapping[str, float] = field(default_factory=dict)  # of each filler alone
    variable_errors: np.ndarray | None = None  # root mean squares, once transformed

    def measured(self, held: Panel, judge: Judge, clip: Clip, n_series: int) -> Self:
        """Learn the errors of this very fill from its ``held``-out cells."""
        holdout, units, fill = judge.holdout, judge.units, self._fill(held)
        difficulty, scores = difficulty_and_scores(
            np.abs(misses := judge.misses(fill)),
            units.forward(fill, held.coords),
            held.simple_fills(),
            held.around,
            n_series,
        )
        variables = units.slices_of(held.coords)
        calibration = Calibration.of(
            scores, holdout.weights, held.around, variables, len(units.sizes)
        )
        sums, counts = (
            np.bincount(variables, part, len(units.sizes)) for part in (misses**2, None)
        )
        # A variable with few held-out cells leans on the others.
        mean_squares = (sums + np.mean(misses**2)) / (counts + 1)
        error, *errors = (
            judge.error(values, clip) for values in (fill, *held.predictions.values())
        )
        named = zip(held.predictions, errors, strict=True)
        each = dict(sorted(named, key=lambda pair: held.stages[pair[0]] != Stage.MODEL))
        return replace(
            self,
            difficulty=difficulty,
            calibration=calibration,
            error=error,
            errors=each,
            variable_errors=units.sizes * mean_squares**0.5,
        )

    def for_gaps(self, held: Panel, judge: Judge, gaps: Panel) -> Self:
        """Restate the errors for the real ``gaps``, which may be longer."""
        if self.difficulty is None or not (
            gaps.data.layout.ordered and len(gaps.wanted)
        ):
            return self
        difficulty = self.difficulty.reaching(gaps.around)
        # Only the kinds of gap that were held out say anything of their errors.
        real = gaps.around.take(
            gaps.wanted[np.isin(gaps.around.kinds[gaps.wanted], held.around.kinds)]
        )
        there, here = (
            difficulty.by_depth(around) ** 2 for around in (real, held.around)
        )
        factor = (
            float(np.sqrt(there.mean() / (judge.holdout.weights @ here)))
            if len(there)
            else 1.0
        )
        errors = {name: factor * error for name, error in self.errors.items()}
        return replace(
            self, difficulty=difficulty, error=factor * self.error, errors=errors
        )

    def _fill(self, panel: Panel) -> np.ndarray:
        return self.correction(self.blend(panel.predictions, panel.around), panel)

    def fills(self, panel: Panel) -> CellFills:
        """Combine the fillers at the cells that were asked for."""
        panel = panel.only_wanted()
        fill, units = self._fill(panel), panel.data.units
        variables, usual = units.slices_of(panel.coords), np.full(len(fill), np.nan)
        if self.difficulty is not None:
            scaled = units.forward(fill, panel.coords)
            usual = self.difficulty(scaled, panel.simple_fills(), panel.around)
        return CellFills(
            fill, usual * units.sizes[variables], panel.around.kinds, variables
        )

    def excesses(self, fills: CellFills, limited: np.ndarray) -> np.ndarray:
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
            values=np.where(self.excesses(fills, kept) > CONVINCING, fills.values, kept)
        )

    def widths(self, fills: CellFills, level: float, units: Units) -> np.ndarray:
        """Half the width of an interval around each fill."""
        if self.calibration is None:
            raise ValueError("Too few cells are observed to calibrate intervals.")
        multiples = self.calibration.quantiles(level, fills.kinds, fills.variables)
        sizes = np.maximum(units.sizes[fills.variables], np.abs(fills.values))
        return np.maximum(fills.usual_errors * multiples, _NARROWEST * sizes)
