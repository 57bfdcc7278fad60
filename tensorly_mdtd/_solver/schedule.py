"""The penalty at each sweep: its ramp, and thresholds that follow the noise."""

import math

import numpy as np

from .._base.backend import epsilon, to_backend
from .penalty import Penalty
from .problem import Problem
from .settings import Settings

# Coefficients below this share of the data's norm are round-off, not signal.
_SMALLEST_THRESHOLD = 1e-7


def noise_level(problem: Problem, rank: int, squared_error: float) -> float:
    """Estimate the noise on one coefficient, from a model's residual."""
    data = problem.data
    freedom = max(data.n_observed - problem.n_parameters(rank), data.n_observed / 4)
    return math.sqrt(squared_error / freedom * problem.data.observed_share)


class Schedule:
    """Automatic thresholds only ever fall, which keeps the objective falling too."""

    def __init__(self, problem: Problem, settings: Settings, rank: int) -> None:
        self._problem, self._settings, self._rank = problem, settings, rank
        self._lowest_error = math.inf
        weights = zip(problem.n_atoms, settings.atom_weights, strict=True)
        self._atom_weights = [
            to_backend(
                (np.ones(n) if given is None else given)[:, None], problem.data.context
            )
            for n, given in weights
        ]

    def observe(self, squared_error: float) -> None:
        """Take note of a model's error."""
        # Small refinements would keep moving the target that the fit settles on.
        if squared_error < 0.98 * self._lowest_error:
            self._lowest_error = squared_error

    @property
    def l1_reg(self) -> list[float]:
        """Each mode's threshold at full strength."""
        problem, rank = self._problem, self._rank
        noise = noise_level(problem, rank, self._lowest_error)
        floor = (
            max(_SMALLEST_THRESHOLD, 8 * epsilon(problem.data.context))
            * problem.data.norm
        )
        # Noise alone is unlikely to lift any of a mode's coefficients above this.
        return [
            max(noise * math.sqrt(2 * math.log(max(n * rank, 2))), floor)
            if given is None
            else given
            for n, given in zip(problem.n_atoms, self._settings.l1_reg, strict=True)
        ]

    def penalty(self, strength: float = 1.0) -> Penalty:
        """The penalty, at a share of its full strength."""
        thresholds = [
            weights * (value * strength) if value * strength else None
            for weights, value in zip(self._atom_weights, self.l1_reg, strict=True)
        ]
        return Penalty(thresholds, self._settings.weight_reg * strength or None)
