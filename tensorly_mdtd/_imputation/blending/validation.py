"""Cross-validation: try fillers on folds, weigh them, and measure the fill.

The gaps of the fitted tensor, new slices and forecasts differ only in their folds.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from ..inspection.transforms import shortest
from ..inspection.units import MOST_VARIABLES
from .ensemble import Ensemble
from .filler import Filler
from .intervals import Calibration, difficulty_and_scores
from .panel import Panel, Stage
from .totals import correction_of

# Brings the values at some cells within the limits that the user's fill will have.
Clip = Callable[[np.ndarray, np.ndarray], np.ndarray]


def tried(fillers: Sequence[Filler], fold: Panel) -> list[Filler]:
    """Let each filler learn from a fold and predict its cells, one after another."""
    found = []
    for filler in fillers:
        for candidate in filler.tried_on(fold):
            candidate.run(fold)
            found.append(candidate)
    return found


def finished(ensemble: Ensemble, panel: Panel) -> Ensemble:
    """Let the fillers learn from all the cells, and run those that are in use."""
    found, used = [], ensemble.in_use
    for filler in ensemble.fillers:
        found.append(filler.finished(panel, filler.name in used))
        if filler.name in used:
            found[-1].run(panel)
    return replace(ensemble, fillers=found)


def validated(
    fillers: Sequence[Filler],
    folds: Iterable[Panel],
    whole: Panel | None = None,
    clip: Clip = lambda values, coords: values,
    sparing: bool = True,
) -> Ensemble | None:
    """Weigh the fillers on the folds; None if there are no folds.

    They then learn from the ``whole`` data, if it is given, and fill in its panel. If
    ``sparing``, those that add little are left out of the blend.
    """
    parts = []
    for fold in folds:
        fillers = tried(fillers, fold)
        parts.append(fold.only_wanted())
    if not parts:
        return None
    held, units = Panel.joined(parts), fold.data.units
    by_series = (
        units.mode == fold.data.layout.series and len(units.sizes) <= MOST_VARIABLES
    )
    blend = held.blend(len(units.sizes) if by_series else 1, sparing)
    ensemble = Ensemble(fillers, units, blend)
    ensemble = finished(ensemble, whole) if whole else ensemble
    correction = correction_of(blend, held, fold, whole or fold)
    ensemble = _measured(replace(ensemble, correction=correction), held, clip)
    return _for_gaps(ensemble, held, whole) if whole else ensemble


def _measured(ensemble: Ensemble, held: Panel, clip: Clip) -> Ensemble:
    """Learn the errors of this very fill from its ``held``-out cells."""
    fill, *_, variables = ensemble.fills(held)
    units, around, layout = ensemble.units, held.around, held.data.layout
    misses, n_variables = held.misses(fill), len(units.sizes)
    scaled, others = units.forward(fill, held.coords), held.simple_fills()
    n_series = layout.shape[layout.series] if held.data.is_dense else 1
    difficulty, scores = difficulty_and_scores(
        np.abs(misses), scaled, others, around, n_series
    )
    weights, transforms = held.holdout.weights, units.transforms
    turns = transforms.turns.take(variables, mode="clip")
    truth = transforms.backward(held.holdout.values, variables)

    def error(values: np.ndarray) -> float:
        values = transforms.wrapped(transforms.backward(values, variables), variables)
        found = shortest(clip(values, held.coords) - truth, turns)
        return held.holdout._replace(values=0).error(found)

    names = sorted(held.stages, key=lambda name: held.stages[name] != Stage.MODEL)
    # A variable with few held-out cells leans on the others.
    sums = np.bincount(variables, misses**2, n_variables) + np.mean(misses**2)
    counts = np.bincount(variables, minlength=n_variables) + 1
    return replace(
        ensemble,
        difficulty=difficulty,
        calibration=Calibration.of(scores, weights, around, variables, n_variables),
        error=error(fill),
        errors={name: error(held.predictions[name]) for name in names},
        variable_errors=units.sizes * np.sqrt(sums / counts),
    )


def _for_gaps(ensemble: Ensemble, held: Panel, gaps: Panel) -> Ensemble:
    """Restate the errors for the real ``gaps``, which may be longer."""
    if not (ensemble.difficulty and gaps.data.layout.ordered and len(gaps.wanted)):
        return ensemble
    difficulty, factor = ensemble.difficulty.reaching(gaps.around), 1.0
    # Only the kinds of gap that were held out say anything of their errors.
    real = gaps.wanted[np.isin(gaps.around.kinds[gaps.wanted], held.around.kinds)]
    if len(there := difficulty.by_depth(gaps.around.take(real)) ** 2):
        here = held.holdout.weights @ difficulty.by_depth(held.around) ** 2
        factor = float(np.sqrt(there.mean() / here))
    errors = {name: factor * error for name, error in ensemble.errors.items()}
    error = factor * ensemble.error
    return replace(ensemble, difficulty=difficulty, error=error, errors=errors)
