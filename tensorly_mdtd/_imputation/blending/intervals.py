"""Split-conformal intervals: ``fill +- quantile * usual error``.

A cell's usual error comes from a regression of the held-out errors on its
surroundings. The quantile is that of the held-out errors over their usual ones.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..inspection.surroundings import DEPTH_FEATURE, Surroundings
from .blend import places_among

# A kind of gap, or a variable, with this many independent cells gets its own quantile.
_CELLS_OF_A_KIND, _CELLS_OF_A_VARIABLE = 12, 100
# These keep the saved quantiles small, and the regression quick.
_MOST_SCORES = 2000
_MOST_CELLS, _FOLDS = 100_000, 4
# Coefficients, and each series' factor, are drawn to nothing with these cells' weight.
_RIDGE, _BORROWED = 10, 30
# Quantiles of the fill, between which its effect on the error is a straight line.
_KNOTS = 0.05, 0.2, 0.5, 0.8, 0.95
_WALKS_SLOPE = 1 / 4  # of the log of an error's root, on the log of a bridge's variance


@dataclass(frozen=True)
class Difficulty:
    """``log sqrt(usual error)`` is linear in the features, plus a term per series."""

    knots: np.ndarray
    kinds: np.ndarray
    limits: np.ndarray  # the lowest and the highest of each feature that was seen
    coefficients: np.ndarray
    series_terms: np.ndarray

    def __call__(
        self, fill: np.ndarray, others: Sequence[np.ndarray], around: Surroundings
    ) -> np.ndarray:
        """The usual error of a standardised ``fill``, given ``others``' fills."""
        total = self.coefficients[-1] + self.series_terms[around.series]
        features = _features(fill, others, around, self.knots, self.kinds)
        for feature, limits, slope in zip(
            features, self.limits, self.coefficients, strict=False
        ):
            total = total + slope * feature.clip(*limits)
        return np.exp(2 * total)

    def by_depth(self, around: Surroundings) -> np.ndarray:
        """The factor of the usual error that comes from the depth in the gap."""
        depth = around.features[DEPTH_FEATURE].clip(*self.limits[DEPTH_FEATURE])
        return np.exp(
            2
            * self.coefficients[DEPTH_FEATURE].clip(0, _WALKS_SLOPE)
            * depth.astype(float)
        )

    def reaching(self, around: Surroundings) -> "Difficulty":
        """Let errors go on growing into longer gaps than could be held out.

        They grow no faster than a random walk's.
        """
        limits, slope = self.limits.copy(), self.coefficients[DEPTH_FEATURE]
        beyond = (
            around.features[DEPTH_FEATURE].max(initial=0) - limits[DEPTH_FEATURE, 1]
        )
        if slope > 0 and beyond > 0:
            limits[DEPTH_FEATURE, 1] += beyond * min(1, _WALKS_SLOPE / slope)
        return replace(self, limits=limits)


def _features(
    fill: np.ndarray,
    others: Sequence[np.ndarray],
    around: Surroundings,
    knots: np.ndarray,
    kinds: np.ndarray,
) -> list[np.ndarray]:
    return [
        *around.features.astype(float),
        *(np.abs(fill - other) ** 0.5 for other in others),
        *(fill.clip(*pair) for pair in itertools.pairwise(knots)),
        *(1.0 * (around.kinds == kind) for kind in kinds[1:]),
    ]


def difficulty_and_scores(
    errors: np.ndarray,
    fill: np.ndarray,
    others: Sequence[np.ndarray],
    around: Surroundings,
    n_series: int,
) -> tuple[Difficulty, np.ndarray]:
    """Also return each error over its usual size, by a regression that left it out."""

    def fitted(cells: np.ndarray) -> Difficulty:
        cells = cells[:: len(cells) // _MOST_CELLS + 1]
        some = [other[cells] for other in others]
        return _regression(
            errors[cells], fill[cells], some, around.take(cells), n_series
        )

    difficulty, scores = fitted(np.arange(len(errors))), np.empty(len(errors))
    folds = np.unique(around.gaps, return_inverse=True)[1] % _FOLDS
    for fold in np.unique(folds):
        cells, rest = np.flatnonzero(folds == fold), np.flatnonzero(folds != fold)
        model = fitted(rest) if len(rest) else difficulty
        some = [other[cells] for other in others]
        scores[cells] = errors[cells] / model(fill[cells], some, around.take(cells))
    return difficulty, scores


def _regression(
    errors: np.ndarray,
    fill: np.ndarray,
    others: Sequence[np.ndarray],
    around: Surroundings,
    n_series: int,
) -> Difficulty:
    """Gamma regression of the errors' roots y, which outliers move little.

    The mean is ``m = exp(level + design @ slopes + terms[series])``. Fisher scoring
    solves ``design' (y / m - 1) = ridge * slopes``, and the like for the other two.
    """
    knots, kinds = np.quantile(fill, [0, *_KNOTS, 0.995]), np.unique(around.kinds)
    roots = errors**0.5
    roots = roots + 0.01 * roots.mean() + 1e-8
    features = np.array(_features(fill, others, around, knots, kinds))
    centres, sizes = features.mean(axis=1), features.std(axis=1)
    sizes[sizes < 1e-9] = np.inf
    design = (features.T - centres) / sizes
    weights = around.shares
    normal = (design.T * weights) @ design + _RIDGE * np.eye(len(sizes))
    slopes, terms = np.zeros(len(sizes)), np.zeros(n_series)
    counts = np.bincount(around.series, weights, n_series) + _BORROWED
    level = math.log(roots.mean())

    def pulls() -> np.ndarray:
        fitted = np.exp(level + design @ slopes + terms[around.series])
        return weights * np.minimum(roots / fitted - 1, 5)

    for _ in range(12):
        slopes += np.linalg.solve(normal, design.T @ pulls() - _RIDGE * slopes)
        level += pulls().sum() / weights.sum()
        terms += (
            np.bincount(around.series, pulls(), n_series) - _BORROWED * terms
        ) / counts
    coefficients = np.append(slopes / sizes, level - slopes / sizes @ centres)
    limits = np.column_stack([features.min(axis=1), features.max(axis=1)])
    return Difficulty(knots, kinds, limits, coefficients, terms)


@dataclass(frozen=True)
class Calibration:
    """Quantiles of errors over their usual sizes, for each stratum of cells.

    ``strata`` is indexed by kind of gap, with unknown kinds last, and by variable.
    """

    kinds: np.ndarray
    strata: np.ndarray
    counts: np.ndarray  # per stratum, the held-out cells
    independent: np.ndarray  # and as how many independent ones they count
    scores: Sequence[np.ndarray]  # per stratum, equally likely scores in order

    @classmethod
    def of(
        cls,
        scores: np.ndarray,
        weights: np.ndarray,
        around: Surroundings,
        variables: np.ndarray,
        n_variables: int,
    ) -> "Calibration":
        """Rare kinds and variables share the scores of the wider group."""
        kinds = np.unique(around.kinds)
        strata = np.zeros((len(kinds) + 1, n_variables), int)
        members = [np.arange(len(scores))]
        for row, kind in enumerate(kinds):
            cells = np.flatnonzero(around.kinds == kind)
            counts = np.bincount(variables[cells], around.shares[cells], n_variables)
            if counts.sum() >= _CELLS_OF_A_KIND and len(cells) >= 300:
                strata[row] = len(members)
                members.append(cells)
            for variable in np.flatnonzero(
                (counts >= _CELLS_OF_A_VARIABLE) & (n_variables > 1)
            ):
                if len(own := cells[variables[cells] == variable]) >= 300:
                    strata[row, variable] = len(members)
                    members.append(own)
        tables = [_equally_likely(scores[cells], weights[cells]) for cells in members]
        independent = np.array([around.shares[cells].sum() for cells in members])
        return cls(
            kinds, strata, np.array(list(map(len, members))), independent, tables
        )

    def quantiles(
        self, level: float, kinds: np.ndarray, variables: np.ndarray
    ) -> np.ndarray:
        """The multiple of its usual error that each cell stays within.

        Of n scores, that is the quantile at ``level * (1 + 1 / n)``.
        """
        if (count := self.counts[0]) < (needed := level / (1 - level) - 1e-9):
            raise ValueError(
                f"Only {count} cells like these could be held out, and level={level} "
                f"needs {math.ceil(needed)}. Lower the level."
            )
        each = np.zeros(len(self.scores))
        for number, (count, scores) in enumerate(
            zip(self.counts, self.scores, strict=True)
        ):
            share = level * (1 + 1 / max(self.independent[number], min(count, 30)))
            place = math.ceil(share * len(scores) - 1e-9)
            each[number] = (
                scores[min(place, len(scores)) - 1] if count >= needed else each[0]
            )
        return each[self.strata[places_among(self.kinds, kinds), variables]]


def _equally_likely(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    order, size = np.argsort(scores), min(len(scores), _MOST_SCORES)
    shares = np.cumsum(weights[order]) / weights.sum()
    places = np.searchsorted(shares, np.arange(1, size + 1) / size - 1e-9)
    return scores[order[places.clip(0, len(scores) - 1)]]
