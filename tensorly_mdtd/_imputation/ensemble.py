"""Cross-validate fillers, stack them, and give the fill conformal intervals.

A cell's usual error comes from a regression of the held-out errors on its covariates.
An interval is that size times a quantile of the held-out errors over their usual ones.
Both the stacking weights and the regression are cross-fitted for those scores, as a
cell that they had seen would look too easy.

The gaps of the fitted tensor, new slices and forecasts differ only in their folds.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from .._backend.arrays import to_numpy
from .._base.checks import suppress_warnings
from .._decomposition.parafac import dictionary_parafac
from .grid import Covariates, take_cells
from .scaling import MOST_VARIABLES, Units, shortest_arcs
from .screening import keep_patterns
from .stacking import Blend, Filler, FillTask

# These keep the saved quantiles small, and the regression quick.
_N_SCORES, _MOST_CELLS = 2000, 100_000
_BLOCKS, _FOLDS = 12, 4  # neighbouring cells err together, so they stay together
# From this many independent cells a kind of gap is calibrated by itself, at the usual
# level, and a variable such as rain gets quantiles of its own.
_CELLS_OF_A_KIND, _USUAL_LEVEL, _CELLS_OF_A_VARIABLE = 12, 0.9, 150
# Coefficients, and each series' factor, are shrunk to nothing with these cells' weight.
_RIDGE, _BORROWED = 10, 30
# Quantiles of the fill, between which its effect on the error is a straight line.
_KNOTS = 0, 0.05, 0.2, 0.5, 0.8, 0.95, 0.995
_WALKS_SLOPE = 1 / 4  # of the log of an error's root, on the log of a bridge's variance
# A limit that was only seen yields to fills that pass it by this many squared errors.
_CONVINCING = 36
# Held-out cells that were all filled exactly do not prove that the gaps are.
_NARROWEST = 1e-6


@dataclass(frozen=True)
class ErrorModel:
    """``log sqrt(usual error)`` is linear in the features, plus a term per series.

    The last feature is the standardised fill, which enters as a linear spline.
    """

    knots: np.ndarray
    kinds: np.ndarray
    limits: np.ndarray  # the lowest and the highest of each regressor that was seen
    coefficients: np.ndarray
    series_terms: np.ndarray
    # Sorted conformity scores: a row per variable, and one for any other.
    scores: Any = None
    count: int = 0  # of the held-out cells
    independent: float = 0  # as how many independent ones they count

    @classmethod
    def fit(cls, errors: np.ndarray, cells: Covariates, n_series: int) -> Self:
        """Gamma regression of the errors' roots y, which outliers move little.

        The mean is ``m = exp(level + design @ slopes + terms[series])``. Fisher scoring
        solves ``design' (y / m - 1) = ridge * slopes``, and the like for the other two.
        """
        some = slice(None, None, len(errors) // _MOST_CELLS + 1)
        roots, cells = errors[some] ** 0.5, take_cells(cells, some)
        roots += 0.01 * roots.mean() + 1e-8
        knots, kinds = np.quantile(cells.features[-1], _KNOTS), np.unique(cells.kinds)
        columns = np.array(list(_regressors(cells, knots, kinds)))
        centres, sizes = columns.mean(axis=1), columns.std(axis=1)
        sizes[sizes < 1e-9] = np.inf
        design, level = (columns.T - centres) / sizes, math.log(roots.mean())
        normal = (design.T * cells.shares) @ design + _RIDGE * np.eye(len(sizes))
        counts = np.bincount(cells.series, cells.shares, n_series) + _BORROWED
        slopes, terms = np.zeros(len(sizes)), np.zeros(n_series)

        def gradient() -> np.ndarray:
            means = np.exp(level + design @ slopes + terms[cells.series])
            return cells.shares * np.minimum(roots / means - 1, 5)

        for _ in range(12):
            slopes += np.linalg.solve(normal, design.T @ gradient() - _RIDGE * slopes)
            level += gradient().sum() / cells.shares.sum()
            totals = np.bincount(cells.series, gradient(), n_series)
            terms += (totals - _BORROWED * terms) / counts
        coefficients = np.append(slopes / sizes, level - slopes / sizes @ centres)
        limits = np.column_stack([columns.min(axis=1), columns.max(axis=1)])
        return cls(knots, kinds, limits, coefficients, terms)

    def __call__(self, cells: Covariates) -> np.ndarray:
        """The usual errors, in standard deviations."""
        total = self.coefficients[-1] + self.series_terms[cells.series]
        columns = enumerate(_regressors(cells, self.knots, self.kinds))
        for number, column in itertools.islice(columns, 1, None):
            total += self.coefficients[number] * column.clip(*self.limits[number])
        return np.exp(2 * total) * self.by_depth(cells)

    def by_depth(self, cells: Covariates) -> np.ndarray:
        """The factor of the usual error that comes from the depth in the gap.

        In longer gaps than were held out it grows on, but no faster than a walk's.
        """
        depth, slope = cells.features[0].astype(float), self.coefficients[0]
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


def _regressors(cells: Covariates, knots: Any, kinds: Any) -> Iterator[np.ndarray]:
    yield from cells.features[:-1]
    yield from (cells.features[-1].clip(*pair) for pair in itertools.pairwise(knots))
    yield from (1.0 * (cells.kinds == kind) for kind in kinds[1:])


class Estimates(NamedTuple):
    """For each of some cells: its fill, its usual error and its variable."""

    values: np.ndarray
    usual_errors: np.ndarray
    variables: np.ndarray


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
        """The blend's fillers, those that they start from, and the baselines."""
        used = {*self.blend.names, *(f.name for f in self.fillers if f.is_baseline)}
        return used.union(*(f.needs for f in self.fillers if f.name in used))

    def refit(self, whole: FillTask) -> Self:
        """Let the fillers learn from all the cells, and run those that are in use."""
        found, used = [], self.in_use
        for filler in self.fillers:
            found.append(filler.refit(whole, filler.name in used))
            if filler.name in used:
                whole.predictions[filler.name] = found[-1].predict(whole)
        return replace(self, fillers=found)

    def predict(self, task: FillTask) -> Estimates:
        """Run any fillers that have not run, and combine them at the wanted cells."""
        pending = self.in_use - set(task.predictions)
        for filler in self.fillers:
            if filler.name in pending:
                task.predictions[filler.name] = filler.predict(task)
        fill, cells = self.describe(task := task.select())
        variables = self.units.slices_of(task.coords)
        usual = self.error_model(cells) if self.error_model else np.nan
        return Estimates(fill, usual * self.units.sizes[variables], variables)

    def describe(self, task: FillTask) -> tuple[np.ndarray, Covariates]:
        """The fill; and the covariates, with the fillers' disagreement and the fill."""
        fill, cells, units = self.blend(task), task.covariates, self.units
        sizes, each = units.sizes[units.slices_of(task.coords)], task.predictions
        apart = {n: abs((each[n] - fill) / sizes) ** 0.5 for n in self.in_use}
        spreads = [self.blend(replace(task, predictions=apart))]
        if baselines := [apart[f.name] for f in self.fillers if f.is_baseline]:
            spreads.append(np.mean(baselines, axis=0))
        more = np.log(np.add(spreads, 0.03)), units.forward(fill, task.coords)
        return fill, cells._replace(features=np.vstack([cells.features, *more]))

    def complete(self, task: FillTask) -> Estimates:
        """Estimates that keep each series' patterns, unless they overrule those."""
        found, data = self.predict(task), task.data
        if not (data.is_dense and data.pools_slices):
            return found
        cells = task.coords[:, task.wanted]
        kept = keep_patterns(data.source, data.layout, cells, found.values)
        overruled = self._excesses(found, kept) > _CONVINCING
        return found._replace(values=np.where(overruled, found.values, kept))

    def are_negative(self, found: Estimates) -> np.ndarray:
        """Flag the cells of variables whose fills convincingly fall below zero."""
        excesses = self._excesses(found, found.values.clip(0))
        # Errors alone give a negative fill an excess of about 1, or less.
        totals = np.bincount(found.variables, (excesses - 2) * (excesses > 0))
        largest = np.bincount(found.variables, excesses > _CONVINCING)
        are_logs = self.units.transforms.knees.take(found.variables, mode="clip") > 0
        return ((totals > _CONVINCING) | (largest > 0))[found.variables] & ~are_logs

    def _excesses(self, found: Estimates, limited: np.ndarray) -> np.ndarray:
        """The squared distances of the fills from ``limited``, in their own errors."""
        if self.variable_errors is None:
            return np.zeros(len(limited))
        errors = np.maximum(found.usual_errors, self.variable_errors[found.variables])
        return ((found.values - limited) / errors) ** 2

    def widths(self, found: Estimates, level: float) -> np.ndarray:
        """Half the width of an interval around each fill."""
        if self.error_model is None:
            raise ValueError("Too few cells are observed to calibrate intervals.")
        sizes = np.maximum(self.units.sizes[found.variables], np.abs(found.values))
        widths = found.usual_errors * self.error_model.quantile(level, found.variables)
        return np.maximum(widths, _NARROWEST * sizes)


def tune(fillers: Sequence[Filler], fold: FillTask) -> list[Filler]:
    """Let each filler learn from a fold and predict its cells, one after another."""
    found = []
    for filler in fillers:
        for candidate in filler.tune(fold):
            fold.predictions[candidate.name] = candidate.predict(fold)
            found.append(candidate)
    return found


def cross_validate(
    fillers: Sequence[Filler],
    folds: Iterable[FillTask],
    whole: FillTask | None = None,
    clip: Callable[[Any, Any], Any] = lambda values, coords: values,
) -> Ensemble | None:
    """Stack the fillers on the folds, and measure their errors; None with no folds.

    They then learn from the ``whole`` data, if it is given, and predict its cells.
    ``clip`` brings values within the limits that the user's fill will have. The folds
    of a forecast come with their predictions, none of which is pruned.
    """
    parts = []
    for fold in folds:
        fillers = tune(fillers, fold)
        parts.append(fold.select())
    if not parts:
        return None
    held, units = FillTask.pool(parts), fold.data.units
    ensemble = Ensemble(fillers, units, blend := Blend.fit(held, prune=bool(fillers)))
    ensemble = ensemble.refit(whole) if whole else ensemble
    if units.counts and len(fillers) > 1:
        weights = blend.weights * _shortfall(blend, held, whole or fold)
        ensemble = replace(ensemble, blend=replace(blend, weights=weights))
    ensemble = replace(ensemble, error_model=_calibrate(ensemble, held))
    return _with_errors(ensemble, held, whole or held, clip)


@suppress_warnings()
def _shortfall(blend: Blend, held: FillTask, target: FillTask) -> float:
    """The factor that makes counts add up, as roots and small errors leave them low.

    The Poisson model of rank 1 keeps every slice's total, and so a steady one in the
    gaps. It is believed to within two standard errors of the held-out cells' factor.
    """
    fill, gaps = blend(held).clip(0), blend(target).clip(0)
    _, truth, weights, _ = held.holdout
    if not min(total := weights @ fill, weights @ truth, gaps.sum()) > 0:
        return 1.0
    options: Any = {"loss": "poisson", "n_iter_max": 4, "random_state": 0}
    means = dictionary_parafac(target.data.cells.data, 1, **options)
    factor = to_numpy(means.values_at(target.coords)).sum(dtype=float) / gaps.sum()
    slack = 2 * np.sqrt((weights * (fill - truth)) ** 2 @ (1 / held.covariates.shares))
    return float(np.clip(factor, *(weights @ truth + [-slack, slack]) / total))


def _calibrate(ensemble: Ensemble, held: FillTask) -> ErrorModel:
    """Score each cell by weights and a regression that left its block of cells out."""
    (fill, cells), blend, data = ensemble.describe(held), ensemble.blend, held.data
    held = replace(held, predictions={n: held.predictions[n] for n in blend.names})
    n_series = data.layout.shape[data.layout.series] if data.is_dense else 1
    count = len(fill)
    blocks = np.arange(count) * min(_BLOCKS, count) // count % _FOLDS
    ratios = np.empty(count)
    splits = [(blocks == b, (blocks != b) | (count == 1)) for b in np.unique(blocks)]
    for own, rest in splits:
        stacked = Blend.fit(held.select(rest), prune=False)(held.select(own))
        fill[own] = stacked * blend.weights[0, 0].sum()  # with any shortfall
    errors = np.abs(held.residuals(fill))
    for own, rest in splits:
        model = ErrorModel.fit(errors[rest], take_cells(cells, rest), n_series)
        ratios[own] = errors[own] / model(take_cells(cells, own))
    model, weights = ErrorModel.fit(errors, cells, n_series), held.holdout.weights

    def quantile(own: Any, level: Any) -> Any:
        options: Any = {"weights": weights[own], "method": "inverted_cdf"}
        return np.quantile(ratios[own], level, **options) + 1e-100

    # The regression matches the kinds' mean errors, but their tails may differ.
    usual, shifts = quantile(..., _USUAL_LEVEL), np.zeros(len(model.kinds))
    for number, kind in enumerate(model.kinds):
        if cells.shares[own := cells.kinds == kind].sum() >= _CELLS_OF_A_KIND:
            factor = np.clip(quantile(own, _USUAL_LEVEL) / usual, 0.01, 100)
            ratios[own], shifts[number] = ratios[own] / factor, np.log(factor) / 2
    model.coefficients[-len(shifts) :] += [*(shifts[1:] - shifts[0]), shifts[0]]
    levels = np.linspace(0, 1, min(count, _N_SCORES) + 1)[1:] - 1e-9
    variables = data.units.slices_of(held.coords)
    n_rows = variables.max() + 1 if variables.max() < MOST_VARIABLES else 0
    scores = np.tile(quantile(..., levels), (n_rows + 1, 1))
    for variable in range(n_rows):
        if cells.shares[own := variables == variable].sum() >= _CELLS_OF_A_VARIABLE:
            scores[variable] = quantile(own, levels)
    independent = float(cells.shares.sum())
    return replace(model, scores=scores, count=count, independent=independent)


def _with_errors(ensemble: Any, held: FillTask, gaps: FillTask, clip: Any) -> Ensemble:
    """State the errors of the fill and of each filler, for the real ``gaps``."""
    units, coords, (_, truth, weights, _) = ensemble.units, held.coords, held.holdout
    fill, by_depth, growth = ensemble.blend(held), ensemble.error_model.by_depth, 1.0
    # Gaps may be longer than those held out, which tell only of their own kinds.
    real = take_cells(gaps.covariates, gaps.wanted)
    if len(there := by_depth(real)[np.isin(real.kinds, held.covariates.kinds)]):
        growth = np.sqrt(np.mean(there**2) / (weights @ by_depth(held.covariates) ** 2))
    transforms, variables = units.transforms, units.slices_of(coords)
    turns = transforms.turns.take(variables, mode="clip")

    def error(values: np.ndarray) -> float:
        values = clip(transforms.inverse(values, coords), coords)
        found = shortest_arcs(values - transforms.exp(truth, coords), turns)
        return float(growth * held.holdout._replace(values=0).error(found))

    # A variable with few held-out cells leans on the others.
    squares, count = held.residuals(fill) ** 2, len(units.sizes)
    sums = np.bincount(variables, squares, count) + squares.mean()
    each = units.sizes * np.sqrt(sums / (np.bincount(variables, None, count) + 1))
    errors = {name: error(values) for name, values in held.predictions.items()}
    return replace(ensemble, error=error(fill), errors=errors, variable_errors=each)
