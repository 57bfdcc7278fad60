"""Fit one candidate of imputation settings, and measure it on held-out cells."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..._arguments.options import atom_weights
from ..._base.backend import to_backend
from ..._data import Observations
from ..._decomposition.fitter import Fit, Fitter
from ..._solver.coding import plain_coding
from ..._solver.problem import Problem
from ..._solver.settings import Settings
from ..._solver.state import State
from ..validation.holdout import Holdout
from .scales import Scale, SliceSizes, backward, forward
from .search_space import Candidate

_SWEEPS = 15


def rank_ladder(top: int) -> list[int]:
    """Ranks that about double, from 1 to ``top``."""
    return [top] if top == 1 else [*rank_ladder(math.ceil(top / 2)), top]


@dataclass(frozen=True)
class CandidateFitter:
    """Fits candidates to one set of observed cells."""

    cells: Observations  # in the units of ``base``
    base: Fitter
    slices: SliceSizes | None
    n_iter_max: int | None
    tol: float
    _fitters: dict[Scale, Fitter] = field(default_factory=dict, init=False)

    def divisors(self, scale: Scale) -> SliceSizes | None:
        """What the stabilised slices are divided by, if they are balanced."""
        if self.slices is None or not scale.balance:
            return None
        return self.slices._replace(sizes=forward(self.slices.sizes, scale.stabilizer))

    def _on_scale(self, scale: Scale) -> Fitter:
        if scale not in self._fitters:
            cells = self.cells
            if scale.stabilizer != "none":
                cells = cells.mapped(lambda values: forward(values, scale.stabilizer))
            if divisors := self.divisors(scale):
                cells = cells.slices_times(divisors.mode, 1 / divisors.sizes)
            unit = forward(self.base.unit, scale.stabilizer)
            self._fitters[scale] = self.base.on(cells.data, unit)
        return self._fitters[scale]

    def problem(self, scale: Scale) -> Problem:
        """The problem of fitting the data on this scale."""
        return self._on_scale(scale).problem

    def unbalanced(self, state: State, scale: Scale) -> State:
        """Give a model's slices their sizes back."""
        if not (divisors := self.divisors(scale)):
            return state
        sizes = to_backend(divisors.sizes[:, None], self.cells.data.context)
        block = state.codes[divisors.mode] * state.weights * sizes
        return state.with_block(divisors.mode, plain_coding(len(block)), block)

    def fit(self, candidate: Candidate, state: State | None, effort: float) -> Fit:
        """Continue from ``state``, with new components if the rank is higher."""
        fitter, shown = (
            self._on_scale(candidate.scale),
            candidate.in_units(self.base.unit),
        )
        settings = Settings(
            shown.l1_reg,
            shown.smoothness,
            atom_weights(fitter.inputs, shown.smoothness),
            shown.weight_reg,
            shown.refit,
            n_iter_max=self.n_iter_max or round(effort * _SWEEPS),
            tol=self.tol,
            tol_of_error=True,
        )
        return fitter.fit(shown.rank, settings, fitter.grown(state, shown.rank))


class Trial(NamedTuple):
    """A fitted candidate, with its values and its loss on the held-out cells."""

    candidate: Candidate
    state: State
    predicted: np.ndarray
    loss: float


def average(trials: Sequence[Trial]) -> np.ndarray:
    """The mean of the trials' values at the held-out cells."""
    return np.mean([trial.predicted for trial in trials], axis=0)


@dataclass(frozen=True)
class Validator:
    """Runs trials on the training cells of one split, and reports each."""

    fitter: CandidateFitter
    holdout: Holdout
    non_negative: bool
    report: Callable[[Trial, float], None]

    def loss(self, predicted: np.ndarray) -> float:
        """The geometric mean of MAE and RMSE, and over the kinds of gap.

        Neither a few outliers nor the hardest kind of gap can steer it alone.
        """
        _, values, weights, kinds = self.holdout
        errors, shares = np.abs(predicted - values), np.bincount(kinds, weights)
        present = shares > 0
        absolute, squared = (
            np.bincount(kinds, weights * errors**power)[present] / shares[present]
            for power in (1, 2)
        )
        return float(np.prod((absolute * squared**0.5) ** (shares[present] / 2)))

    def trial(
        self, candidate: Candidate, state: State | None, effort: float = 1
    ) -> Trial:
        """Fit a candidate from ``state`` and measure it."""
        state = self.fitter.fit(candidate, state, effort).state
        modelled = self.holdout.predict(self.fitter.unbalanced(state, candidate.scale))
        predicted = backward(modelled, candidate.stabilizer, self.non_negative)
        trial = Trial(candidate, state, predicted, self.loss(predicted))
        self.report(trial, self.holdout.error(predicted))
        return trial

    def fresh(self, candidate: Candidate) -> Trial:
        """Fit a candidate from a new random start, growing it rank by rank."""
        state = None
        for rank in rank_ladder(candidate.rank)[:-1]:
            smaller = replace(candidate, rank=rank, refit=False)
            state = self.fitter.fit(smaller, state, effort=0.7).state
        return self.trial(candidate, state, effort=3)

    def noise(self, trial: Trial) -> float:
        """The noise on one coefficient, judged by a model's held-out error."""
        scale = trial.candidate.scale
        return self._noise(
            scale, self._values(scale) - self.holdout.predict(trial.state)
        )

    def spread_of_values(self, scale: Scale) -> float:
        """The same, for a model that predicts the mean."""
        values = self._values(scale)
        return self._noise(scale, values - self.holdout.weights @ values)

    def _values(self, scale: Scale) -> np.ndarray:
        values = forward(self.holdout.values, scale.stabilizer)
        if divisors := self.fitter.divisors(scale):
            return values / divisors.sizes[self.holdout.coords[divisors.mode]]
        return values

    def _noise(self, scale: Scale, residual: np.ndarray) -> float:
        share = self.fitter.problem(scale).data.observed_share
        return math.sqrt(share * (self.holdout.weights @ residual**2))
