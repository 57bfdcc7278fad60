"""The penalty at each sweep: its ramp, and thresholds that follow the noise."""

import math

import numpy as np

from .._backend.arrays import to_backend
from .._backend.tracing import surely
from .losses import Misfit
from .penalty import Penalty
from .problem import Problem
from .settings import Settings

# A pilot needs only enough of a threshold to settle the codes that no cell shows.
_PILOT_SHARE = 0.01


class Schedule:
    """Automatic thresholds only ever fall, which keeps the objective falling too."""

    def __init__(
        self, problem: Problem, settings: Settings, rank: int, misfit: Misfit
    ) -> None:
        self._problem, self._settings, self._rank = problem, settings, rank
        self._lowest = misfit
        self._full: Penalty | None = None
        self._follows = None in settings.l1_reg
        self.l1_reg = self._thresholds()  # each mode's, at full strength
        self._atom_weights = [
            to_backend(
                np.ones((1, 1)) if given is None else given[:, None],
                problem.data.context,
            )
            for given in settings.atom_weights
        ]

    def observe(self, misfit: Misfit) -> None:
        """Take note of a model's error."""
        # Small refinements would keep moving the target that the fit settles on.
        if self._follows and misfit.spread < 0.98 * self._lowest.spread:
            self._lowest = misfit
            self.l1_reg, self._full = self._thresholds(), None

    def _thresholds(self) -> list[float]:
        """The given ones, and ``noise * sqrt(2 log(n_atoms * rank))`` for the rest."""
        problem, rank = self._problem, self._rank
        if not self._follows:
            return [value or 0.0 for value in self._settings.l1_reg]
        noise, floor = problem.noise_level(rank, self._lowest), problem.gradient_floor
        # Noise alone is unlikely to lift any of a mode's coefficients above this.
        return [
            max(noise * math.sqrt(2 * math.log(max(n * rank, 2))), floor)
            if given is None
            else given
            for n, given in zip(problem.n_atoms, self._settings.l1_reg, strict=True)
        ]

    def penalty(self, strength: float = 1.0) -> Penalty:
        """The penalty, at a share of its full strength."""
        if not surely(strength == 1):
            return self._penalty(strength)
        self._full = self._full or self._penalty(1.0)
        return self._full

    def _penalty(self, strength: float) -> Penalty:
        if surely(strength == 0):
            return Penalty([None] * len(self.l1_reg))
        values, weight_reg = list(self.l1_reg), self._settings.weight_reg
        for mode in self._settings.learned:
            values[mode] *= _PILOT_SHARE if self._problem.visibility(mode) else 0
        thresholds = [
            weights * (strength * value) if value else None
            for weights, value in zip(self._atom_weights, values, strict=True)
        ]
        return Penalty(thresholds, weight_reg * strength if weight_reg else None)
