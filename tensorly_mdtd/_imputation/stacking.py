"""What a filler is, and the weights by which fillers' predictions are stacked.

With ``G`` the matrix of the fillers' mean error products, a blend with weights ``w``
has the mean squared error ``w' G w``. That is minimised over weights that are
non-negative and sum to 1, so no blend is worse there than its best filler.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import scipy.optimize

from .._base.utils import cached_property
from .._decomposition.holdout import Holdout, concatenate_holdouts
from .._decomposition.inputs import Inputs
from .observed import ObservedData, Surroundings
from .options import Options
from .scaling import MOST_VARIABLES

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


# With this share of zeros, counts are rare, and their large errors are all that matter.
_MOSTLY = 0.5


@dataclass(eq=False)
class Panel:
    """Missing cells of some ``data``, and by name each filler's values there.

    ``wanted`` picks the cells that were asked for from among ``coords``. In a *fold*
    they were held out, and ``holdout`` has their true values.
    """

    data: ObservedData
    coords: np.ndarray
    wanted: np.ndarray
    holdout: Any = None
    predictions: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, data: ObservedData, wanted: np.ndarray) -> Self:
        """An empty panel that covers the ``wanted`` cells."""
        return cls(data, *data.cells_to_predict(wanted))

    @classmethod
    def hiding(cls, data: ObservedData, holdout: Holdout) -> Self:
        """The fold that takes these cells out of the data."""
        data = data.without(holdout.coords)
        return cls(data, *data.cells_to_predict(holdout.coords), holdout)

    @cached_property
    def around(self) -> Surroundings:
        """How hard each cell is to fill."""
        return self.data.surroundings(self.coords)

    def values_in(self, array: np.ndarray) -> np.ndarray:
        """Read the cells from a standardised array, and give them their units."""
        return self.data.units.backward(array[tuple(self.coords)], self.coords)

    def filled(self, blend: Blend) -> np.ndarray:
        """The standardised array, with a blend of the fillers in its gaps."""
        filled, fill = (
            self.data.values.copy(),
            blend(self.predictions, self.around),
        )
        filled[tuple(self.coords)] = self.data.units.forward(fill, self.coords)
        return filled

    def only_wanted(self) -> "Panel":
        """The panel of the cells that were asked for."""
        wanted = self.wanted
        found = {name: values[wanted] for name, values in self.predictions.items()}
        cells, places = self.coords[:, wanted], np.arange(len(wanted))
        part = replace(self, coords=cells, wanted=places, predictions=found)
        part.around = self.around.take(wanted)
        return part

    @staticmethod
    def joined(folds: Sequence["Panel"]) -> "Panel":
        """Pool folds of the same fillers, which have only their wanted cells."""
        first, holdout = (
            folds[0],
            concatenate_holdouts([fold.holdout for fold in folds]),
        )
        found = {
            name: np.concatenate([fold.predictions[name] for fold in folds])
            for name in first.predictions
        }
        places = np.arange(len(holdout.values))
        whole = Panel(first.data, holdout.coords, places, holdout, found)
        parts = zip(*(fold.around for fold in folds), strict=True)
        whole.around = Surroundings(*(np.concatenate(part, -1) for part in parts))
        return whole

    @property
    def _has_rare_counts(self) -> bool:
        return self.data.units.counts and self.data.units.zero_share >= _MOSTLY

    def misses(self, predicted: np.ndarray) -> np.ndarray:
        """The signed errors at a fold's cells, in each variable's own deviations."""
        units, holdout = self.data.units, self.holdout
        sizes = units.sizes[units.slices_of(holdout.coords)]
        return (predicted - holdout.values) / sizes

    def loss(self, predicted: np.ndarray) -> float:
        """The geometric mean of MAE and RMSE, and over the kinds of gap.

        That is ``prod_k (MAE_k RMSE_k) ** (share_k / 2)``, with the RMSE alone for rare
        counts. Neither a few outliers nor the hardest kind of gap can steer it.
        """
        _, _, weights, kinds = self.holdout
        errors, shares = np.abs(self.misses(predicted)), np.bincount(kinds, weights)
        present = shares > 0
        absolute, squared = (
            np.bincount(kinds, weights * errors**power)[present] / shares[present]
            for power in (1, 2)
        )
        each = squared if self._has_rare_counts else absolute * squared**0.5
        return float(np.prod(each ** (shares[present] / 2)))

    @cached_property
    def start(self) -> Blend:
        """The blend that all Gaussian fields start from, as the first found it."""
        return self.blend()

    def blend(self, sparing: bool = True) -> Blend:
        """Weigh a fold's fillers, for each series if those are a few variables."""
        held, units, weights = self.only_wanted(), self.data.units, self.holdout.weights
        misses = {name: self.misses(found) for name, found in held.predictions.items()}
        if not self._has_rare_counts:
            errors = np.column_stack(list(misses.values()))
            weights = discounted(errors, weights, held.around.shares.sum())
        count = len(units.sizes) if units.mode == self.data.layout.series else 1
        count = count if count <= MOST_VARIABLES else 1
        return Blend.fitted(misses, weights, held.around, count, sparing)


@dataclass(frozen=True)
class Setup:
    """The whole tensor and the user's options, from which fillers are proposed."""

    data: ObservedData
    inputs: Inputs  # the same cells, with their dictionaries
    added: frozenset[int]  # the modes that were given atoms for their order
    options: Options
    rng: np.random.RandomState
    report: Callable[[dict[str, Any]], None] = lambda row: None  # to ``validation_``


@dataclass(frozen=True)
class Filler(ABC):
    """A method, with what it has learned. A filler never changes; it makes new ones.

    Its fields are saved with the imputer, unless their names start with an underscore.
    """

    @property
    @abstractmethod
    def name(self) -> str:
        """Its key in ``errors_``."""

    @classmethod
    def proposed(cls, setup: Setup) -> Iterable["Filler"]:
        """The fillers of this kind that are worth a try; by default, one if dense."""
        return [cls()] if setup.data.is_dense else []

    @abstractmethod
    def predict(self, panel: Panel) -> np.ndarray:
        """Its values at ``panel.coords``, from ``panel.data``, in the data's units."""

    def learned(self, panel: Panel) -> Self:
        """The same method, having learned from ``panel.data``."""
        return self

    def tried_on(self, fold: Panel) -> Iterable["Filler"]:
        """Learn from a fold. A search may use its held-out cells, and yield several."""
        return [self.learned(fold) if fold.data.new_mode is None else self]

    def finished(self, panel: Panel, is_used: bool) -> Self:
        """Learn from all the cells, if the blend uses this filler."""
        return self.learned(panel) if is_used else self

    def for_new_slices(self, fitted: ObservedData) -> Self | None:
        """The filler that carries on to further slices of ``new_mode``, if any can."""
        return self

    @property
    def needs(self) -> tuple[str, ...]:
        """The earlier fillers whose predictions it reads."""
        return ()
