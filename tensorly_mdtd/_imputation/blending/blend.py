"""Weigh the fillers by their held-out errors, for each kind of gap and variable.

With ``G`` the matrix of the fillers' mean error products, a blend with weights ``w``
has the mean squared error ``w' G w``. That is minimised over weights that are
non-negative and sum to 1, so no blend is worse there than its best filler.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.optimize

from ..inspection.observed import Surroundings

# With n cells, the weights are drawn by this over n toward inverse variances.
_CAUTION = 2
# A variable's errors lean on those of all the variables with this many cells' weight.
_BORROWED = 300
# A filler must lower the squared error by this share, and on n cells by this over n.
_WORTH_KEEPING, _BY_CHANCE = 0.004, 4
_LARGE_ERROR = 1.5  # times the mean one


@dataclass(frozen=True)
class Blend:
    """``weights`` is indexed by kind of gap, variable and filler.

    After those of the known ``kinds`` come the weights for any other kind.
    """

    names: tuple[str, ...]
    kinds: np.ndarray
    weights: np.ndarray

    @classmethod
    def of_one(cls, name: str) -> Self:
        """Use one filler everywhere."""
        return cls((name,), np.empty(0, int), np.ones((1, 1, 1)))

    @classmethod
    def fitted(
        cls,
        misses: Mapping[str, np.ndarray],
        emphasis: np.ndarray,
        around: Surroundings,
        n_variables: int,
        sparing: bool,
    ) -> Self:
        """Learn from held-out errors. If ``sparing``, fillers that add little go."""
        errors, kinds = np.column_stack(list(misses.values())), np.unique(around.kinds)
        shape, size = (len(kinds) + 1, n_variables), len(misses)
        grams, counts = np.zeros((*shape, size, size)), np.zeros(shape)
        groups = np.searchsorted(kinds, around.kinds) * n_variables
        groups += around.series * (n_variables > 1)
        for group in np.unique(groups):
            cells, place = groups == group, divmod(group, n_variables)
            grams[place] = (errors[cells].T * emphasis[cells]) @ errors[cells]
            counts[place] = around.shares[cells].sum()
        grams[-1], counts[-1] = grams.sum(axis=0), counts.sum(axis=0)
        kept = _useful(grams.sum(1), counts.sum(1)) if sparing else np.ones(size, bool)
        own = grams[..., kept, :][..., kept]
        wider = _BORROWED * _relative(own.sum(axis=1, keepdims=True))
        grams = wider + counts[..., None, None] * _relative(own)
        rows = zip(grams, counts.sum(axis=1), strict=True)
        weights = np.array(
            [[_best_weights(gram, n) for gram in row] for row, n in rows]
        )
        return cls(tuple(itertools.compress(misses, kept)), kinds, weights)

    def weights_at(self, around: Surroundings) -> np.ndarray:
        """One row of weights per cell."""
        rows = np.searchsorted(self.kinds, around.kinds)
        rows[~np.isin(around.kinds, self.kinds)] = -1
        return self.weights[rows, around.series * (self.weights.shape[1] > 1)]

    def __call__(
        self, predictions: Mapping[str, np.ndarray], around: Surroundings
    ) -> np.ndarray:
        """Combine the fillers' predictions of some cells."""
        each = [predictions[name] for name in self.names]
        return np.einsum("ij,ji->i", self.weights_at(around), each)


def discounted(errors: np.ndarray, emphasis: np.ndarray, n_cells: float) -> np.ndarray:
    """Huber's weights ``min(1, c / |error|)``, so that a few cells cannot decide."""
    size = np.abs(errors).mean(axis=1)
    for _ in range(4):
        huber = emphasis / np.maximum(size / (_LARGE_ERROR * size.mean() or 1), 1)
        size = np.abs(errors @ _best_weights((errors.T * huber) @ errors, n_cells))
    return huber


def _relative(grams: np.ndarray) -> np.ndarray:
    """Error products beside those of the best filler."""
    return grams / (np.einsum("...ii->...i", grams).min(-1) + 1e-100)[..., None, None]


def _useful(grams: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Leave fillers out, the worst first, while no kind of gap is much the worse."""

    def errors(kept: np.ndarray) -> np.ndarray:
        parts = grams[:, kept][:, :, kept]
        weights = np.array([*map(_best_weights, parts, counts)])
        return np.einsum("ki,kij,kj->k", weights, parts, weights)

    kept, chance = np.ones(grams.shape[1], bool), _BY_CHANCE / counts.clip(1)
    allowed = errors(kept) * (1 + _WORTH_KEEPING + chance + (3 * chance) ** 2)
    for filler in np.argsort(-grams[-1].diagonal()):
        kept[filler] = False
        kept[filler] = not (kept.any() and (errors(kept) <= allowed).all())
    return kept


def _best_weights(gram: np.ndarray, n_cells: float) -> np.ndarray:
    """Minimise ``w' G w`` on the simplex, by non-negative least squares."""
    sizes = np.sqrt(np.diag(gram).clip(0))
    if len(gram) == 1 or sizes.min() <= 1e-12 * sizes.max():
        return 1.0 * (np.arange(len(gram)) == np.argmin(sizes))
    caution = (_CAUTION / n_cells + 1e-9) * np.eye(len(gram))
    root = np.linalg.cholesky(gram / np.outer(sizes, sizes) + caution)
    # The minimiser of u' G u + (sum(u) - 1)^2 over u >= 0 is a multiple of w.
    system = np.vstack([root.T, sizes.min() / sizes])
    weights = scipy.optimize.nnls(system, np.eye(len(system))[-1])[0] / sizes
    return weights / weights.sum()
