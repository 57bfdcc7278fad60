"""The validator: try fillers on folds, weigh them, and measure the fill.

The gaps of the fitted tensor, new slices and forecasts differ only in their folds.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..._holdout.holdout import joined
from ..inspection.units import Units
from .blend import Blend
from .blender import CONVINCING, Blender, CellFills
from .filler import Filler
from .judge import Clip, Judge
from .panel import Fold, Panel, Stage
from .totals import correction_of


@dataclass(frozen=True)
class Ensemble:
    """Fillers in the order in which they run, and how they are combined."""

    fillers: Sequence[Filler]
    blender: Blender
    units: Units

    def run(self, panel: Panel) -> Panel:
        """Add the predictions of the fillers that are in use to a panel."""
        used = _in_use(self.fillers, self.blender.blend)
        for filler in self.fillers:
            if filler.name in used:
                filler.run(panel)
        return panel

    def are_negative(self, fills: CellFills) -> np.ndarray:
        """Flag the cells of variables whose fills convincingly fall below zero."""
        excesses = self.blender.excesses(fills, fills.values.clip(0))
        # Errors alone give a negative fill an excess of about 1, or less.
        totals = np.bincount(fills.variables, (excesses - 2) * (excesses > 0))
        largest = np.bincount(fills.variables, excesses > CONVINCING)
        refuted = ((totals > CONVINCING) | (largest > 0))[fills.variables]
        return refuted & ~self.units.transforms.is_log(fills.variables)


def _in_use(fillers: Sequence[Filler], blend: Blend) -> set[str]:
    """Those in the blend, what they start from, and the simple ones for intervals."""
    used = set(blend.names)
    for filler in reversed(fillers):
        if filler.stage == Stage.SIMPLE or filler.name in used:
            used |= {filler.name, *filler.needs}
    return used


def tried(fillers: Sequence[Filler], fold: Fold) -> list[Filler]:
    """Let each filler learn from a fold and predict its cells, one after another."""
    found = []
    for filler in fillers:
        for candidate in filler.tried_on(fold):
            candidate.run(fold.panel)
            found.append(candidate)
    return found


def finished(fillers: Sequence[Filler], blend: Blend, panel: Panel) -> list[Filler]:
    """Let the fillers learn from all the cells, and run those that are in use."""
    found, used = [], _in_use(fillers, blend)
    for filler in fillers:
        found.append(filler.finished(panel, filler.name in used))
        if filler.name in used:
            found[-1].run(panel)
    return found


def validated(
    fillers: Sequence[Filler],
    folds: Iterable[Fold],
    whole: Panel | None = None,
    clip: Clip = lambda values, coords: values,
    sparing: bool = True,
) -> Ensemble | None:
    """Weigh the fillers on the folds; None if there are no folds.

    They then learn from the ``whole`` data, if it is given, and fill in its panel. If
    ``sparing``, those that add little are left out of the blend.
    """
    parts, holdouts = [], []
    for fold in folds:
        fillers = tried(fillers, fold)
        parts.append(fold.panel.only_wanted())
        holdouts.append(fold.judge.holdout)
    if not parts:
        return None
    held, data = Panel.joined(parts), parts[0].data
    judge, by_series = (
        Judge(joined(holdouts), data.units),
        data.units.mode == data.layout.series,
    )
    blend = held.blend(judge, by_series, sparing)
    if whole is not None:
        fillers = finished(fillers, blend, whole)
    correction = correction_of(blend, judge, held, fold, whole)
    blender = Blender(blend, correction).measured(held, judge, clip, data.n_series)
    blender = blender.for_gaps(held, judge, whole) if whole else blender
    return Ensemble(fillers, blender, data.units)
