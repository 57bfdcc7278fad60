"""Cross-conformal intervals: ``fill +- quantile * usual error``.

A cell's usual error comes from a regression of the held-out errors on its
surroundings. The quantile is that of the held-out errors over their usual ones.
"""

import functools
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from ..inspection.observed import Surroundings
from ..inspection.units import MOST_VARIABLES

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
