"""Weigh the fillers by their held-out errors, for each kind of gap.

With ``G`` the matrix of the fillers' mean error products, a blend with weights ``w``
has the mean squared error ``w' G w``. That is minimised over weights that are
non-negative and sum to 1, so no blend is worse there than its best filler.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from ..inspection.surroundings import Surroundings

# Steps into a gap at which the weights may change, as neighbours count for less.
_DEPTHS = 2, 5, 17
# A group's errors lean on those of the wider group with this many cells' weight.
_BORROWED = 300
# With n cells, the weights are drawn by this over n toward inverse variances.
_CAUTION = 2
# A filler stays if the error would be this much larger without it.
_WORTH_KEEPING, _BY_CHANCE = 0.002, 4
_LARGE_ERROR = 1.5  # times the mean one


@dataclass(frozen=True)
class Blend:
    """``weights`` is indexed by kind of gap, depth, variable and filler.

    After those of the known ``kinds`` come the weights for any other kind.
    """

    names: tuple[str, ...]
    kinds: np.ndarray
    weights: np.ndarray

    @classmethod
    def of_one(cls, name: str) -> "Blend":
        """Use one filler everywhere."""
        return cls((name,), np.empty(0, int), np.ones((1, len(_DEPTHS) + 1, 1, 1)))

    def weights_at(self, around: Surroundings) -> np.ndarray:
        """One row of weights per cell."""
        variables = around.series if self.weights.shape[2] > 1 else 0
        depths = np.searchsorted(_DEPTHS, around.depths, "right")
        return self.weights[places_among(self.kinds, around.kinds), depths, variables]

    def mean_weights(self, around: Surroundings) -> dict[str, float]:
        """By name, each filler's mean weight over some cells."""
        means = self.weights_at(around).sum(axis=0) / max(len(around.kinds), 1)
        return dict(zip(self.names, means.tolist(), strict=True))

    def __call__(
        self, predictions: Mapping[str, np.ndarray], around: Surroundings
    ) -> np.ndarray:
        """Combine the fillers' predictions of some cells."""
        weights = self.weights_at(around)
        return sum(
            (predictions[name] * weights[:, n] for n, name in enumerate(self.names)),
            np.zeros(1),
        )


def places_among(known: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """Each kind's index in the sorted ``known``, or the index after the last."""
    return np.where(np.isin(kinds, known), np.searchsorted(known, kinds), len(known))


def fitted_blend(
    by_filler: Mapping[str, np.ndarray],
    cell_weights: np.ndarray,
    around: Surroundings,
    robust: bool,
    n_variables: int,
    sparing: bool,
) -> Blend:
    """Learn from the errors at held-out cells, for all variables or for each.

    If ``sparing``, fillers that add little go, the last named first.
    """
    names, misses = list(by_filler), np.column_stack(list(by_filler.values()))
    emphasis = cell_weights * len(misses)
    if robust:
        emphasis = _discounted(misses, emphasis, around.shares.sum())
    kinds = np.unique(around.kinds)
    shape = len(kinds) + 1, len(_DEPTHS) + 1, n_variables
    places = (
        np.searchsorted(kinds, around.kinds),
        np.searchsorted(_DEPTHS, around.depths, "right"),
        around.series * (n_variables > 1),
    )
    groups = np.ravel_multi_index(places, shape)
    grams, mass, counts = _sums(misses, emphasis, around.shares, groups, shape)
    kept = (
        _useful(grams.sum(axis=2), counts.sum(axis=2))
        if sparing
        else list(range(len(names)))
    )
    for part in (grams, mass, counts):
        part[-1] = part.sum(axis=0)
    grams = _smoothed(grams[..., kept, :][..., kept], mass, counts)
    weights = np.empty((*shape, len(kept)))
    for group in np.ndindex(shape):
        weights[group] = _best_weights(grams[group], counts[group[0]].sum())
    return Blend(tuple(names[number] for number in kept), kinds, weights)


def _discounted(misses: np.ndarray, emphasis: np.ndarray, n_cells: float) -> np.ndarray:
    """Huber's weights ``min(1, c / |error|)``, so that a few cells cannot decide."""
    size = np.abs(misses).mean(axis=1)
    for _ in range(4):
        huber = emphasis / np.maximum(size / (_LARGE_ERROR * size.mean() or 1), 1)
        size = np.abs(misses @ _best_weights((misses.T * huber) @ misses, n_cells))
    return huber


def _sums(
    misses: np.ndarray,
    emphasis: np.ndarray,
    shares: np.ndarray,
    groups: np.ndarray,
    shape: tuple[int, ...],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Per group: the error products, their total emphasis, and independent cells."""
    size, n_fillers = int(np.prod(shape)), misses.shape[1]
    grams = np.zeros((size, n_fillers, n_fillers))
    for group in np.unique(groups):
        cells = groups == group
        grams[group] = (misses[cells].T * emphasis[cells]) @ misses[cells]
    mass, counts = (
        np.bincount(groups, w, size).reshape(shape) for w in (emphasis, shares)
    )
    return grams.reshape(*shape, n_fillers, n_fillers), mass, counts


def _smoothed(grams: np.ndarray, mass: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Mean error products, each leaning on those of the wider group around it.

    For a group of n cells that is ``(n own + b wider) / (n + b)``, where ``wider`` is
    first brought to the size of ``own``.
    """
    wider = grams.sum(axis=(0, 1, 2)) / mass.sum()
    # A kind of gap can be quite unlike the others, so it borrows little from them.
    for axes, borrowed in (((1, 2), 0.01), ((2,), _BORROWED), ((), _BORROWED)):
        total, weight, count = (
            part.sum(axes, keepdims=True)
            for part in (grams, mass[..., None, None], counts[..., None, None])
        )
        own = total / np.where(weight > 0, weight, 1)
        sizes = [
            np.einsum("...ii->...i", g).min(-1)[..., None, None] for g in (own, wider)
        ]
        scaled = wider * np.where(sizes[0] > 0, sizes[0] / (sizes[1] + 1e-100), 1)
        wider = (count * own + borrowed * scaled) / (count + borrowed)
    return wider


def _useful(grams: np.ndarray, counts: np.ndarray) -> Sequence[int]:
    """Leave fillers out while that barely raises the error of any kind of gap."""

    def errors(fillers: list[int]) -> np.ndarray:
        each = np.zeros(counts.shape)
        for group in zip(*np.nonzero(counts), strict=True):
            gram = grams[group][np.ix_(fillers, fillers)]
            weights = _best_weights(gram, counts[group[0]].sum())
            each[group] = weights @ gram @ weights
        return each.sum(axis=1)

    kept = list(range(grams.shape[-1]))
    lowest = errors(kept)
    cells_per_group = counts.sum(axis=1) / np.maximum((counts > 0).sum(axis=1), 1)
    # On few cells, chance alone lets a filler gain more.
    chance = _BY_CHANCE / np.maximum(cells_per_group, 1)
    allowed = lowest * (1 + 2 * _WORTH_KEEPING + chance + (3 * chance) ** 2)
    for filler in reversed(range(grams.shape[-1])):
        others = [other for other in kept if other != filler]
        if others and (errors(others) <= allowed).all():
            kept = others
    return kept


def _best_weights(gram: np.ndarray, n_cells: float) -> np.ndarray:
    """Minimise ``w' G w`` on the simplex, by non-negative least squares."""
    sizes = np.sqrt(np.diag(gram).clip(0))
    if len(gram) == 1 or sizes.min() <= 1e-12 * sizes.max():
        return 1.0 * (np.arange(len(gram)) == np.argmin(sizes))
    cautious = gram / np.outer(sizes, sizes) + (_CAUTION / n_cells + 1e-9) * np.eye(
        len(gram)
    )
    # The minimiser of u' G u + (sum(u) - 1)^2 over u >= 0 is a multiple of w.
    system = np.vstack([np.linalg.cholesky(cautious).T, sizes.min() / sizes])
    weights = scipy.optimize.nnls(system, np.eye(len(system))[-1])[0] / sizes
    return weights / weights.sum()
