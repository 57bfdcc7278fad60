"""Cross-validate fillers, and turn their predictions into one fill with intervals.

A cell's usual error comes from a regression of the held-out errors on its
surroundings. The quantile is that of the held-out errors over their usual ones.

The gaps of the fitted tensor, new slices and forecasts differ only in their folds.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import to_numpy
from .._base.checks import suppress_warnings
from .._decomposition.parafac import dictionary_parafac
from .._labels.formats import cell_keys
from .observed import Surroundings
from .order import keep_patterns
from .scaling import MOST_VARIABLES, Units, shortest
from .stacking import Blend, Filler, Panel

# These keep the saved quantiles small, and the regression quick.
_N_SCORES, _MOST_CELLS = 2000, 100_000
_STRETCHES, _FOLDS = 12, 4  # neighbouring cells err together, so they stay together
_ENOUGH_CELLS = 150  # for a variable, such as rain, to get quantiles of its own
# Coefficients, and each series' factor, are drawn to nothing with these cells' weight.
_RIDGE, _BORROWED = 10, 30
# Quantiles of the fill, between which its effect on the error is a straight line.
_KNOTS = 0, 0.05, 0.2, 0.5, 0.8, 0.95, 0.995
_WALKS_SLOPE = 1 / 4  # of the log of an error's root, on the log of a bridge's variance


@dataclass(frozen=True)
class ErrorModel:
    """``log sqrt(usual error)`` is linear in the features, plus a term per series."""

    knots: np.ndarray
    kinds: np.ndarray
    limits: np.ndarray  # the lowest and the highest of each feature that was seen
    coefficients: np.ndarray
    series_terms: np.ndarray
    # Sorted errors over their usual sizes: a row per variable, and one for any other.
    scores: np.ndarray
    count: int  # of the held-out cells
    independent: float  # as how many independent ones they count

    @staticmethod
    def fitted(
        errors: np.ndarray,
        emphasis: np.ndarray,
        fill: np.ndarray,
        around: Surroundings,
        n_series: int,
        variables: np.ndarray,
    ) -> "ErrorModel":
        """Each cell is scored by a regression that left its stretch of cells out."""

        def regression(cells: np.ndarray) -> "ErrorModel":
            cells = cells[:: len(cells) // _MOST_CELLS + 1]
            return _regression(errors[cells], fill[cells], around.take(cells), n_series)

        count, ratios = len(errors), np.empty(len(errors))
        folds = np.arange(count) * _STRETCHES // count % _FOLDS
        for fold in np.unique(folds):
            own, rest = np.flatnonzero(folds == fold), np.flatnonzero(folds != fold)
            model = regression(rest if len(rest) else own)
            ratios[own] = errors[own] / model(fill[own], around.take(own))
        levels = np.linspace(0, 1, min(count, _N_SCORES) + 1)[1:] - 1e-9
        quantile = functools.partial(np.quantile, q=levels, method="inverted_cdf")
        n_rows = variables.max() + 1 if variables.max() < MOST_VARIABLES else 0
        scores = np.tile(quantile(ratios, weights=emphasis), (n_rows + 1, 1))
        for variable in range(n_rows):
            if around.shares[cells := variables == variable].sum() >= _ENOUGH_CELLS:
                scores[variable] = quantile(ratios[cells], weights=emphasis[cells])
        model, independent = regression(np.arange(count)), float(around.shares.sum())
        return replace(model, scores=scores, count=count, independent=independent)

    def __call__(self, fill: np.ndarray, around: Surroundings) -> np.ndarray:
        """The usual error of a standardised ``fill``."""
        total = self.coefficients[-1] + self.series_terms[around.series]
        features = _features(fill, around, self.knots, self.kinds)
        for number, feature in enumerate(features[1:], 1):
            total += self.coefficients[number] * feature.clip(*self.limits[number])
        return np.exp(2 * total) * self.by_depth(around)

    def by_depth(self, around: Surroundings) -> np.ndarray:
        """The factor of the usual error that comes from the depth in the gap.

        In longer gaps than were held out it grows on, but no faster than a walk's.
        """
        depth, slope = around.features[0].astype(float), self.coefficients[0]
        beyond = slope.clip(0, _WALKS_SLOPE) * (depth - self.limits[0, 1]).clip(0)
        return np.exp(2 * (slope * depth.clip(*self.limits[0]) + beyond))

    def quantile(self, level: float, variables: np.ndarray) -> np.ndarray:
        """The multiple of its usual error that each cell stays within.

        Of n scores, that is the quantile at ``level * (1 + 1 / n)``.
        """
        if self.count < (needed := level / (1 - level) - 1e-9):
            raise ValueError(
                f"Only {self.count} cells like these could be held out, and "
                f"level={level} needs {math.ceil(needed)}. Lower the level."
            )
        share = min(level * (1 + 1 / max(self.independent, min(self.count, 30))), 1)
        each = self.scores[:, math.ceil(share * self.scores.shape[1] - 1e-9) - 1]
        return each.take(variables, mode="clip")


def _features(
    fill: np.ndarray, around: Surroundings, knots: np.ndarray, kinds: np.ndarray
) -> list[np.ndarray]:
    return [
        *around.features.astype(float),
        *(fill.clip(*pair) for pair in itertools.pairwise(knots)),
        *(1.0 * (around.kinds == kind) for kind in kinds[1:]),
    ]


def _regression(
    errors: np.ndarray, fill: np.ndarray, around: Surroundings, n_series: int
) -> ErrorModel:
    """Gamma regression of the errors' roots y, which outliers move little.

    The mean is ``m = exp(level + design @ slopes + terms[series])``. Fisher scoring
    solves ``design' (y / m - 1) = ridge * slopes``, and the like for the other two.
    """
    knots, kinds = np.quantile(fill, _KNOTS), np.unique(around.kinds)
    features = np.array(_features(fill, around, knots, kinds))
    centres, sizes = features.mean(axis=1), features.std(axis=1)
    sizes[sizes < 1e-9] = np.inf
    design, roots = (features.T - centres) / sizes, errors**0.5
    roots += 0.01 * roots.mean() + 1e-8
    series, weights = around.series, around.shares
    normal = (design.T * weights) @ design + _RIDGE * np.eye(len(sizes))
    counts = np.bincount(series, weights, n_series) + _BORROWED
    slopes, terms = np.zeros(len(sizes)), np.zeros(n_series)
    level = math.log(roots.mean())

    def pulls() -> np.ndarray:
        means = np.exp(level + design @ slopes + terms[series])
        return weights * np.minimum(roots / means - 1, 5)

    for _ in range(12):
        slopes += np.linalg.solve(normal, design.T @ pulls() - _RIDGE * slopes)
        level += pulls().sum() / weights.sum()
        totals = np.bincount(series, pulls(), n_series)
        terms += (totals - _BORROWED * terms) / counts
    coefficients = np.append(slopes / sizes, level - slopes / sizes @ centres)
    limits = np.column_stack([features.min(axis=1), features.max(axis=1)])
    return ErrorModel(knots, kinds, limits, coefficients, terms, errors[:0], 0, 0)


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


@suppress_warnings()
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
