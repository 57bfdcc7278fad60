"""Turn the fillers' predictions into one fill, with the size of its error."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from ..inspection.facts import Facts
from .blend import Blend
from .intervals import Calibration, Difficulty, difficulty_and_scores
from .judge import Judge
from .panel import Panel, Stage
from .totals import Correction

# Brings the values at some cells within the limits that the user's fill will have.
Clip = Callable[[np.ndarray, np.ndarray], np.ndarray]


class CellFills(NamedTuple):
    """For each of some cells: its fill, its usual error and its kind of gap."""

    values: np.ndarray
    usual_errors: np.ndarray
    kinds: np.ndarray
    variables: np.ndarray
    bounds: np.ndarray | None = None  # the lowest and highest values, if facts set any

    def keeping(self, facts: Facts | None, coords: np.ndarray) -> "CellFills":
        """The same fills, made to agree with the facts."""
        if facts is None:
            return self
        return self._replace(
            values=facts.kept_by(self.values, coords), bounds=facts.bounds(coords)
        )

    def take(self, places: np.ndarray) -> "CellFills":
        """Those of some of the cells."""
        return CellFills._make(p if p is None else p[..., places] for p in self)


@dataclass(frozen=True)
class Blender:
    """How to combine the fillers, and how far off that was on held-out cells."""

    blend: Blend
    correction: Correction = field(default_factory=Correction)
    difficulty: Difficulty | None = None
    calibration: Calibration | None = None
    error: float = np.nan
    errors: Mapping[str, float] = field(default_factory=dict)  # of each filler alone

    def measured(self, held: Panel, judge: Judge, clip: Clip, n_series: int) -> Self:
        """Learn the errors of this very fill from its ``held``-out cells."""
        holdout, units, fill = judge.holdout, judge.units, self._fill(held)
        difficulty, scores = difficulty_and_scores(
            np.abs(judge.misses(fill)),
            units.forward(fill, held.coords),
            held.simple_fills(),
            held.around,
            n_series,
        )
        variables = units.slices_of(held.coords)
        calibration = Calibration.of(
            scores, holdout.weights, held.around, variables, len(units.sizes)
        )
        error, *errors = (
            holdout.error(clip(values, held.coords))
            for values in (fill, *held.predictions.values())
        )
        named = zip(held.predictions, errors, strict=True)
        each = dict(sorted(named, key=lambda pair: held.stages[pair[0]] != Stage.MODEL))
        return replace(
            self,
            difficulty=difficulty,
            calibration=calibration,
            error=error,
            errors=each,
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
        facts, panel = panel.facts, panel.only_wanted()
        fill, units = self._fill(panel), panel.data.units
        variables, usual = units.slices_of(panel.coords), np.full(len(fill), np.nan)
        if self.difficulty is not None:
            scaled = units.forward(fill, panel.coords)
            usual = self.difficulty(scaled, panel.simple_fills(), panel.around)
        fills = CellFills(
            fill, usual * units.sizes[variables], panel.around.kinds, variables
        )
        return fills.keeping(facts, panel.coords)

    def interval(self, fills: CellFills, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The ends of an interval around each fill."""
        if self.calibration is None:
            raise ValueError("Too few cells are observed to calibrate intervals.")
        multiples = self.calibration.quantiles(level, fills.kinds, fills.variables)
        width = fills.usual_errors * multiples
        ends = np.array([fills.values - width, fills.values + width])
        lower, upper = ends if fills.bounds is None else ends.clip(*fills.bounds)
        return lower, upper
