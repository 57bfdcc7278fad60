"""The one way in which values are standardised, and given their units back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .gappy_arrays import along


@dataclass(frozen=True)
class Scale:
    """``(root(x) - centre) / size``, for each slice of ``mode`` or alike for all.

    ``root(x)`` is ``sqrt(side * (x - end))``, or ``x`` itself where ``side`` is 0. The
    methods take a whole array, or the values at ``coords``.
    """

    mode: int | None = None
    centres: np.ndarray = field(default_factory=lambda: np.zeros(1))
    sizes: np.ndarray = field(default_factory=lambda: np.ones(1))
    sides: np.ndarray = field(default_factory=lambda: np.zeros(1))
    ends: np.ndarray = field(default_factory=lambda: np.zeros(1))

    def slices_of(self, coords: np.ndarray) -> np.ndarray:
        """The entry that applies to each cell."""
        return (
            np.zeros(coords.shape[1], int) if self.mode is None else coords[self.mode]
        )

    def forward(self, values: Any, coords: np.ndarray | None = None) -> Any:
        """Standardise."""
        centres, sizes, sides, ends = self._beside(values, coords)
        if self.sides.any():
            roots = (sides * (values - ends)).clip(0) ** 0.5
            values = roots if self.sides.all() else np.where(sides != 0, roots, values)
        return (values - centres) / sizes

    def backward(self, values: Any, coords: np.ndarray | None = None) -> np.ndarray:
        """Undo ``forward``."""
        centres, sizes, sides, ends = self._beside(values, coords)
        values = values * sizes + centres
        if self.sides.any():
            values = np.where(sides != 0, ends + sides * values.clip(0) ** 2, values)
        return values

    def _beside(self, values: Any, coords: np.ndarray | None) -> list[Any]:
        def spread(part: np.ndarray) -> Any:
            if self.mode is None or len(part) == 1:
                return float(part[0])
            if coords is None:
                return along(part, self.mode % values.ndim, values.ndim)
            return part[coords[self.mode]]

        return list(map(spread, (self.centres, self.sizes, self.sides, self.ends)))
