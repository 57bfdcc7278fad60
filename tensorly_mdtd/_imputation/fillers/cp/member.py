"""One of the CP models that are averaged, and its values at old and new cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...._api.caching import cached_property
from ...._backend.arrays import to_backend
from ...._data import Data
from ...._decomposition.scoring import likely_rows
from ...._model import cp_values_at
from ...._model.raw import RawModel, safe_norms
from ...inspection.observed import ObservedData
from ...scale import Scale
from .forms import rooted


@dataclass(frozen=True)
class Member:
    """A model on the layout's grid, of the data or of its square roots."""

    model: RawModel
    settings: dict[str, Any]
    undetermined: Sequence[np.ndarray]  # per mode, slices that get the average row
    noise: float = 0.0  # the variance of the residuals, once new slices are expected

    @cached_property
    def factors(self) -> list[np.ndarray]:
        """The factors that predictions use."""
        factors = [factor.copy() for factor in self.model.factors]
        for factor, rows in zip(factors, self.undetermined, strict=True):
            others = np.delete(factor, rows, axis=0)
            factor[rows] = others.sum(axis=0) / max(len(others), 1)
        return factors

    def scale(self, mode: int | None = None, sizes: np.ndarray | None = None) -> Scale:
        """The scale of the model, with slices divided by any ``sizes``."""
        return rooted(self.settings["stabilizer"], mode, sizes)

    def predict(self, coords: np.ndarray) -> np.ndarray:
        """The model's values at these cells, on the data's scale."""
        return self.scale().backward(
            cp_values_at(self.model.weights, self.factors, coords)
        )

    def predict_in(self, data: ObservedData, coords: np.ndarray) -> np.ndarray:
        """The same, but new slices in ``data`` first get rows of their own."""
        if (mode := data.new_mode) is None:
            return self.predict(coords)
        scale, cells, factors = self._standardised(data)
        factors[mode] = likely_rows(
            cells, factors, mode, self.noise, self.settings["loss"]
        )
        values = cp_values_at(np.ones(len(self.model.weights)), factors, coords)
        return scale.backward(values, coords)

    def with_noise_of(self, fitted: ObservedData) -> Self:
        """Measure the residuals, which say how far new slices are to be believed."""
        _, cells, factors = self._standardised(fitted)
        model = [to_backend(factor, cells.context) for factor in factors]
        total = cells.slice_errors(model, fitted.new_mode or 0).sum()
        return replace(self, noise=max(total / cells.n_observed, 1e-6))

    def _standardised(self, data: ObservedData) -> tuple[Scale, Data, list[np.ndarray]]:
        """The data and the factors without units, with the weights in the new mode."""
        units, mode, factors = data.units, data.new_mode or 0, list(self.factors)
        scale = self.scale(units.mode, units.sizes)
        divided = mode if units.mode is None else units.mode
        factors[divided] = factors[divided] / scale.sizes[:, None]
        norms = [safe_norms(factor) for factor in factors]
        weights = self.model.weights * np.prod(np.delete(norms, mode, 0), axis=0)
        factors = [
            factor * weights if other == mode else factor / norms[other]
            for other, factor in enumerate(factors)
        ]
        return scale, data.for_solver(scale), factors
