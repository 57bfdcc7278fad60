"""Measure predictions against held-out cells."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._holdout.holdout import Holdout
from ..inspection.units import Units

# With this share of zeros, counts are rare, and their large errors are all that matter.
_MOSTLY = 0.5
# Brings the values at some cells within the limits that the user's fill will have.
Clip = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Judge:
    """Scores predictions of held-out cells, in each variable's own deviations."""

    holdout: Holdout
    units: Units

    @property
    def is_robust(self) -> bool:
        """Whether to discount large errors. Rare counts have no others."""
        return self.units.zero_share < _MOSTLY or not self.units.counts

    def misses(self, predicted: np.ndarray) -> np.ndarray:
        """The signed errors, without their units."""
        sizes = self.units.sizes[self.units.slices_of(self.holdout.coords)]
        return (predicted - self.holdout.values) / sizes

    def error(self, predicted: np.ndarray, clip: Clip) -> float:
        """The root mean square error of the fills that the user would get."""
        holdout, transforms = self.holdout, self.units.transforms
        slices = self.units.slices_of(holdout.coords)
        fills, truth = (
            transforms.backward(a, slices) for a in (predicted, holdout.values)
        )
        fills = clip(transforms.wrapped(fills, slices), holdout.coords)
        misses = transforms.differences(fills, truth, slices)
        return holdout._replace(values=0 * truth).error(misses)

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
        each = absolute * squared**0.5 if self.is_robust else squared
        return float(np.prod(each ** (shares[present] / 2)))
