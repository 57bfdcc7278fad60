"""Cross-validate fillers, and turn their predictions into one fill with its error.

The gaps of the fitted tensor, new slices and forecasts differ only in their folds.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..._api.warnings import quietly
from ..._backend.arrays import to_numpy
from ..._containers.sparse import cell_keys
from ..._decomposition.parafac import dictionary_parafac
from ..inspection.patterns import keep_patterns
from ..inspection.transforms import shortest
from ..inspection.units import Units
from .blend import Blend
from .filler import Filler
from .intervals import ErrorModel
from .panel import Panel

# A limit that was only seen yields to fills that pass it by this many squared errors.
_CONVINCING = 36
# Held-out cells that were all filled exactly do not prove that the gaps are.
_NARROWEST = 1e-6

# Brings the values at some cells within the limits that the user's fill will have.
Clip = Callable[[np.ndarray, np.ndarray], np.ndarray]


class CellFills(NamedTuple):
    """For each of some cells: its fill, its usual error and its variable."""

    values: np.ndarray
    usual_errors: np.ndarray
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
    error_model: ErrorModel | None = None
    error: float = np.nan
    errors: Mapping[str, float] = field(default_factory=dict)  # of each filler alone
    variable_errors: np.ndarray | None = None  # root mean squares, once transformed

    @property
    def in_use(self) -> set[str]:
        """The blend's fillers, and those that they start from."""
        used = set(self.blend.names)
        return used.union(*(f.needs for f in self.fillers if f.name in used))

    def finished(self, whole: Panel) -> "Ensemble":
        """Let the fillers learn from all the cells, and run those that are in use."""
        found, used = [], self.in_use
        for filler in self.fillers:
            found.append(filler.finished(whole, filler.name in used))
            if filler.name in used:
                whole.predictions[filler.name] = found[-1].predict(whole)
        return replace(self, fillers=found)

    def fills(self, panel: Panel) -> CellFills:
        """Run any fillers that have not run, and combine them at the wanted cells."""
        pending = self.in_use - set(panel.predictions)
        for filler in self.fillers:
            if filler.name in pending:
                panel.predictions[filler.name] = filler.predict(panel)
        panel, units = panel.only_wanted(), self.units
        fill = self.blend(panel.predictions, panel.around)
        variables, usual = units.slices_of(panel.coords), np.full(len(fill), np.nan)
        if self.error_model is not None:
            usual = self.error_model(units.forward(fill, panel.coords), panel.around)
        return CellFills(fill, usual * units.sizes[variables], variables)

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
        overruled = self._excesses(fills, kept) > _CONVINCING
        return fills._replace(values=np.where(overruled, fills.values, kept))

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
        if self.error_model is None:
            raise ValueError("Too few cells are observed to calibrate intervals.")
        sizes = np.maximum(self.units.sizes[fills.variables], np.abs(fills.values))
        widths = fills.usual_errors * self.error_model.quantile(level, fills.variables)
        return np.maximum(widths, _NARROWEST * sizes)


def tried(fillers: Sequence[Filler], fold: Panel) -> list[Filler]:
    """Let each filler learn from a fold and predict its cells, one after another."""
    found = []
    for filler in fillers:
        for candidate in filler.tried_on(fold):
            fold.predictions[candidate.name] = candidate.predict(fold)
            found.append(candidate)
    return found


def validated(
    fillers: Sequence[Filler],
    folds: Iterable[Panel],
    whole: Panel | None = None,
    clip: Clip = lambda values, coords: values,
    sparing: bool = True,
) -> Ensemble | None:
    """Weigh the fillers on the folds, and measure their errors; None with no folds.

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
    ensemble = Ensemble(fillers, units, blend := held.blend(sparing))
    ensemble = ensemble.finished(whole) if whole else ensemble
    if units.counts and "cp" in held.predictions and len(fillers) > 1:
        weights = blend.weights * _shortfall(blend, held, whole or fold)
        ensemble = replace(ensemble, blend=replace(blend, weights=weights))
    return _measured(ensemble, held, whole, clip)


@quietly()
def _shortfall(blend: Blend, held: Panel, target: Panel) -> float:
    """The factor that makes counts add up, as roots and small errors leave them low.

    The Poisson model of rank 1 keeps every slice's total, and so a steady one in the
    gaps. It is believed to within two standard errors of the held-out cells' factor.
    """
    fill, gaps = (blend(p.predictions, p.around).clip(0) for p in (held, target))
    _, truth, weights, _ = held.holdout
    if not min(total := weights @ fill, weights @ truth, gaps.sum()) > 0:
        return 1.0
    options: Any = {"loss": "poisson", "n_iter_max": 4, "random_state": 0}
    means = dictionary_parafac(target.data.cells.data, 1, **options)
    factor = to_numpy(means.values_at(target.coords)).sum(dtype=float) / gaps.sum()
    slack = 2 * np.sqrt((weights * (fill - truth)) ** 2 @ (1 / held.around.shares))
    return float(np.clip(factor, *(weights @ truth + [-slack, slack]) / total))


def _measured(
    ensemble: Ensemble, held: Panel, gaps: Panel | None, clip: Clip
) -> Ensemble:
    """Learn the errors of this very fill, and state them for any real ``gaps``."""
    fill, _, variables = ensemble.fills(held)
    units, around, layout = ensemble.units, held.around, held.data.layout
    misses, weights, growth = held.misses(fill), held.holdout.weights, 1.0
    n_series = layout.shape[layout.series] if held.data.is_dense else 1
    scaled = units.forward(fill, held.coords)
    model = ErrorModel.fitted(abs(misses), weights, scaled, around, n_series, variables)
    # Gaps may be longer than those held out, which tell only of their own kinds.
    real = gaps.around.take(gaps.wanted) if gaps else around
    if gaps and len(there := model.by_depth(real)[np.isin(real.kinds, around.kinds)]):
        growth = np.sqrt(np.mean(there**2) / (weights @ model.by_depth(around) ** 2))
    transforms = units.transforms
    truth = transforms.backward(held.holdout.values, variables)
    turns = transforms.turns.take(variables, mode="clip")

    def error(values: np.ndarray) -> float:
        values = transforms.wrapped(transforms.backward(values, variables), variables)
        found = shortest(clip(values, held.coords) - truth, turns)
        return float(growth * held.holdout._replace(values=0).error(found))

    # A variable with few held-out cells leans on the others.
    sums = np.bincount(variables, misses**2, len(units.sizes)) + np.mean(misses**2)
    counts = np.bincount(variables, minlength=len(units.sizes)) + 1
    return replace(
        ensemble,
        error_model=model,
        error=error(fill),
        errors={name: error(values) for name, values in held.predictions.items()},
        variable_errors=units.sizes * np.sqrt(sums / counts),
    )
