"""Fillers, the folds on which they are validated, and the weights that stack them.

With ``G`` the matrix of the fillers' mean error products, a blend with weights ``w``
has the mean squared error ``w' G w``. That is minimised over weights that are
non-negative and sum to 1, so no blend is worse there than its best filler.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
import scipy.optimize

from .._base.utils import cached_property
from .._decomposition.holdout import Holdout, concatenate_holdouts
from .._decomposition.inputs import Inputs
from .grid import Covariates, GridData, take_cells
from .options import Options
from .scaling import MOST_VARIABLES

# With n cells, the weights are shrunk by this over n toward inverse variances.
_RIDGE = 2
# A variable's errors lean on those of all the variables with this many cells' weight.
_BORROWED = 300
# A filler must lower the squared error by this share, and on n cells by this over n.
_WORTH_KEEPING, _BY_CHANCE = 0.004, 4
_HUBER = 1.5  # times the mean error, from which a cell's weight falls
# With this share of zeros, counts are rare, and their large errors are all that matter.
_RARE = 0.5


@dataclass(eq=False)
class FillTask:
    """Missing cells of some ``data``, and by name each filler's values there.

    ``wanted`` picks the cells that were asked for from among ``coords``. In a *fold*
    they were held out, and ``holdout`` has their true values.
    """

    data: GridData
    coords: np.ndarray
    covariates: Covariates
    wanted: Any = field(default_factory=lambda: slice(None))
    holdout: Any = None
    predictions: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, data: GridData, cells: np.ndarray, holdout: Any = None) -> Self:
        """An array's gaps are filled all together, as fillers start from each other."""
        if not data.is_dense:
            return cls(data, cells, data.covariates(cells), holdout=holdout)
        shape, keys = data.source.shape, np.flatnonzero(np.isnan(data.source))
        wanted = np.searchsorted(keys, np.ravel_multi_index(tuple(cells), shape))
        coords = np.stack(np.unravel_index(keys, shape))
        n_kept, n_held = data.source.size - len(keys), len(wanted) * bool(holdout)
        kept = n_kept / (n_kept + n_held) if n_kept else 1.0
        return cls(data, coords, data.covariates(coords, kept), wanted, holdout)

    @classmethod
    def fold(cls, data: GridData, holdout: Holdout) -> Self:
        """Take these cells out of the data."""
        return cls.of(data.without(holdout.coords), holdout.coords, holdout)

    @classmethod
    def pool(cls, folds: Sequence["FillTask"]) -> Self:
        """Join folds of the same fillers, which have only their wanted cells."""
        holdout = concatenate_holdouts([fold.holdout for fold in folds])
        parts = zip(*(fold.covariates for fold in folds), strict=True)
        covariates = Covariates(*map(np.hstack, parts))
        data, names = folds[0].data, folds[0].predictions
        found = {n: np.hstack([fold.predictions[n] for fold in folds]) for n in names}
        return cls(data, holdout.coords, covariates, slice(None), holdout, found)

    def select(self, cells: Any = None) -> "FillTask":
        """The task of the wanted cells alone. Once it is that, of some ``cells``."""
        holdout = self.holdout if cells is None else take_cells(self.holdout, cells)
        cells = self.wanted if cells is None else cells
        found = {name: values[cells] for name, values in self.predictions.items()}
        coords, covariates = self.coords[:, cells], take_cells(self.covariates, cells)
        return FillTask(self.data, coords, covariates, slice(None), holdout, found)

    def values_in(self, array: np.ndarray) -> np.ndarray:
        """Read the cells from a standardised array, and give them their units."""
        return self.data.units.inverse(array[tuple(self.coords)], self.coords)

    def array_with(self, blend: "Blend") -> np.ndarray:
        """The standardised array, with a blend of the fillers in its gaps."""
        array = self.data.values.copy()
        array[tuple(self.coords)] = self.data.units.forward(blend(self), self.coords)
        return array

    @property
    def has_rare_counts(self) -> bool:
        """Whether large errors are to count in full."""
        return self.data.units.counts and self.data.units.zero_share >= _RARE

    def residuals(self, predicted: np.ndarray) -> np.ndarray:
        """The errors at a fold's held-out cells, in each variable's own deviations."""
        units, (coords, truth, *_) = self.data.units, self.holdout
        return (predicted - truth) / units.sizes[units.slices_of(coords)]

    def loss(self, predicted: np.ndarray) -> float:
        """The geometric mean of MAE and RMSE, and over the kinds of gap.

        That is ``prod_k (MAE_k RMSE_k) ** (share_k / 2)``, with the RMSE alone for rare
        counts. Neither a few outliers nor the hardest kind of gap can steer it.
        """
        _, _, weights, kinds = self.holdout
        errors, shares = np.abs(self.residuals(predicted)), np.bincount(kinds, weights)
        absolute, squared = (
            np.bincount(kinds, weights * errors**power) / np.where(shares, shares, 1)
            for power in (1, 2)
        )
        each = squared if self.has_rare_counts else absolute * squared**0.5
        return float(np.prod(each ** (shares / 2)))

    @cached_property
    def start(self) -> "Blend":
        """The blend that all Gaussian fields start from, as the first found it."""
        return Blend.fit(self.select())


@dataclass(frozen=True)
class Blend:
    """Stacking weights, indexed by kind of gap, variable and filler.

    After those of the known ``kinds`` come the weights for any other kind.
    """

    names: tuple[str, ...]
    kinds: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    weights: np.ndarray = field(default_factory=lambda: np.ones((1, 1, 1)))

    @classmethod
    def fit(cls, held: FillTask, prune: bool = True) -> Self:
        """Learn from held-out cells, and ``prune`` the fillers that add little."""
        errors = np.column_stack([*map(held.residuals, held.predictions.values())])
        cells, emphasis, units = held.covariates, held.holdout.weights, held.data.units
        if not held.has_rare_counts:
            emphasis = _huber_weights(errors, emphasis, cells.shares.sum())
        # Series have weights of their own if they are a few variables.
        count = len(units.sizes) if units.mode == held.data.layout.series else 1
        count, size = count if count <= MOST_VARIABLES else 1, errors.shape[1]
        kinds, groups = np.unique(cells.kinds, return_inverse=True)
        groups = groups * count + cells.series * (count > 1)
        counts = np.zeros((len(kinds) + 1, count))
        grams = np.zeros((*counts.shape, size, size))
        for group in np.unique(groups):
            own, place = groups == group, divmod(group, count)
            grams[place] = (errors[own].T * emphasis[own]) @ errors[own]
            counts[place] = cells.shares[own].sum()
        grams[-1], counts[-1] = grams.sum(axis=0), counts.sum(axis=0)
        kept = _useful(grams.sum(1), counts.sum(1)) if prune else np.ones(size, bool)
        grams = grams[..., kept, :][..., kept]
        wider = _BORROWED * _relative(grams.sum(axis=1, keepdims=True))
        grams = wider + counts[..., None, None] * _relative(grams)
        rows = zip(grams, counts.sum(axis=1), strict=True)
        weights = np.array([[simplex_weights(g, n) for g in row] for row, n in rows])
        return cls(tuple(itertools.compress(held.predictions, kept)), kinds, weights)

    def weights_at(self, cells: Covariates) -> np.ndarray:
        """One row of weights per cell."""
        rows = np.searchsorted(self.kinds, cells.kinds)
        rows[~np.isin(cells.kinds, self.kinds)] = -1
        return self.weights[rows, cells.series * (self.weights.shape[1] > 1)]

    def __call__(self, task: FillTask) -> np.ndarray:
        """Combine the fillers' predictions."""
        each = [task.predictions[name] for name in self.names]
        return np.einsum("ij,ji->i", self.weights_at(task.covariates), each)


def simplex_weights(gram: np.ndarray, n_cells: float) -> np.ndarray:
    """Minimise ``w' G w`` on the simplex, by non-negative least squares."""
    sizes = np.sqrt(np.diag(gram).clip(0))
    if len(gram) == 1 or sizes.min() <= 1e-12 * sizes.max():
        return 1.0 * (np.arange(len(gram)) == np.argmin(sizes))
    ridge = (_RIDGE / n_cells + 1e-9) * np.eye(len(gram))
    root = np.linalg.cholesky(gram / np.outer(sizes, sizes) + ridge)
    # The minimiser of u' G u + (sum(u) - 1)^2 over u >= 0 is a multiple of w.
    system = np.vstack([root.T, sizes.min() / sizes])
    weights = scipy.optimize.nnls(system, np.eye(len(system))[-1])[0] / sizes
    return weights / weights.sum()


def _huber_weights(errors: np.ndarray, weights: np.ndarray, n_cells: float) -> Any:
    """Reweight by ``min(1, c / |error|)``, so that a few cells cannot decide."""
    size = np.abs(errors).mean(axis=1)
    for _ in range(4):
        huber = weights / np.maximum(size / (_HUBER * size.mean() or 1), 1)
        size = np.abs(errors @ simplex_weights((errors.T * huber) @ errors, n_cells))
    return huber


def _relative(grams: np.ndarray) -> np.ndarray:
    """Error products beside those of the best filler."""
    return grams / (np.einsum("...ii->...i", grams).min(-1) + 1e-100)[..., None, None]


def _useful(grams: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Backward elimination, the worst first, while no kind of gap is much the worse."""

    def errors(kept: np.ndarray) -> np.ndarray:
        parts = grams[:, kept][:, :, kept]
        weights = np.array([*map(simplex_weights, parts, counts)])
        return np.einsum("ki,kij,kj->k", weights, parts, weights)

    kept, chance = np.ones(grams.shape[1], bool), _BY_CHANCE / counts.clip(1)
    allowed = errors(kept) * (1 + _WORTH_KEEPING + chance + (3 * chance) ** 2)
    for filler in np.argsort(-grams[-1].diagonal()):
        kept[filler] = False
        kept[filler] = not (kept.any() and (errors(kept) <= allowed).all())
    return kept


@dataclass(frozen=True)
class Setup:
    """The whole tensor and the user's options, from which fillers are proposed."""

    data: GridData
    inputs: Inputs  # the same cells, with their dictionaries
    added: set[int]  # the modes that were given atoms for their order
    options: Options
    rng: np.random.RandomState
    report: Callable[[dict[str, Any]], None] = lambda row: None  # to ``validation_``


@dataclass(frozen=True)
class Filler(ABC):
    """A method, with what it has learned. A filler never changes; it makes new ones.

    Its fields are saved with the imputer, unless their names start with an underscore.
    """

    # A cheap baseline always runs, as the fill errs more where it differs from those.
    is_baseline: ClassVar[bool] = False

    @property
    @abstractmethod
    def name(self) -> str:
        """Its key in ``errors_``."""

    @property
    def needs(self) -> tuple[str, ...]:
        """The earlier fillers whose predictions it reads."""
        return ()

    @classmethod
    def propose(cls, setup: Setup) -> Iterable["Filler"]:
        """The fillers of this kind that are worth a try; by default, one if dense."""
        return [cls()] if setup.data.is_dense else []

    def fit(self, task: FillTask) -> Self:
        """The same method, having learned from ``task.data``."""
        return self

    def tune(self, fold: FillTask) -> Iterable["Filler"]:
        """Learn from a fold. A search may use its held-out cells, and yield several."""
        return [self.fit(fold) if fold.data.new_mode is None else self]

    def refit(self, task: FillTask, is_used: bool) -> Self:
        """Learn from all the cells, if the blend uses this filler."""
        return self.fit(task) if is_used else self

    @abstractmethod
    def predict(self, task: FillTask) -> np.ndarray:
        """Its values at ``task.coords``, from ``task.data``, in the data's units."""

    def for_new_slices(self, fitted: GridData) -> Self | None:
        """The filler that carries on to further slices of ``new_mode``, if any can."""
        return self
