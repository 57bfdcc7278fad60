"""Several fillers' predictions of the same cells, and their held-out scores."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ..._api.caching import cached_property
from ..._holdout.holdout import Holdout, joined
from ..inspection.observed import ObservedData, Surroundings
from ..inspection.units import MOST_VARIABLES
from .blend import Blend, discounted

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
        first, holdout = folds[0], joined([fold.holdout for fold in folds])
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
