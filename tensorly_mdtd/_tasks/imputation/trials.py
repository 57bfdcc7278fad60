"""Fit one choice of imputation settings, and measure it on held-out cells."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..._arguments.inputs import Inputs
from ..._arguments.options import atom_weights
from ..._base.backend import to_backend
from ..._data import InMemory
from ..._decomposition.gaps import with_gap_method
from ..._decomposition.posing import unprojected
from ..._solver.coding import Coding
from ..._solver.growth import grown
from ..._solver.loop import Run, Start, fit
from ..._solver.problem import Problem, State
from ..._solver.settings import Settings
from ..validation.holdout import Holdout
from .choices import Choice
from .scales import Scale, SliceSizes, backward, forward

_SWEEPS = 15


def rank_ladder(top: int) -> list[int]:
    """Ranks that about double, from 1 to ``top``."""
    return [top] if top == 1 else [*rank_ladder(math.ceil(top / 2)), top]


@dataclass(frozen=True)
class Fitter:
    """Fits choices to one set of observed cells."""

    data: InMemory
    inputs: Inputs
    slices: SliceSizes | None
    rng: np.random.RandomState
    n_iter_max: int | None
    tol: float
    _problems: dict[Scale, Problem] = field(default_factory=dict, init=False)

    def divisors(self, scale: Scale) -> SliceSizes | None:
        """What the stabilised slices are divided by, if they are balanced."""
        if self.slices is None or not scale.balance:
            return None
        return self.slices._replace(sizes=forward(self.slices.sizes, scale.stabilizer))

    def problem(self, scale: Scale) -> Problem:
        """The problem of fitting the data on this scale."""
        if scale not in self._problems:
            data = self.data
            if scale.stabilizer != "none":
                data = data.mapped(lambda values: forward(values, scale.stabilizer))
            if divisors := self.divisors(scale):
                data = data.slices_times(divisors.mode, 1 / divisors.sizes)
            self._problems[scale] = unprojected(data, self.inputs)
        return self._problems[scale]

    def unbalanced(self, state: State, scale: Scale) -> State:
        """Give a model's slices their sizes back."""
        if not (divisors := self.divisors(scale)):
            return state
        sizes = to_backend(divisors.sizes[:, None], self.data.context)
        block = state.codes[divisors.mode] * state.weights * sizes
        return state.with_block(divisors.mode, Coding(), block)

    def settings(self, choice: Choice) -> Settings:
        """A choice in the solver's terms."""
        omegas = atom_weights(self.inputs, choice.smoothness)
        return Settings(
            choice.l1_reg, choice.smoothness, omegas, choice.weight_reg, choice.refit
        )

    def fit(self, choice: Choice, state: State | None, effort: float) -> Run:
        """Continue from ``state``, with new components if the rank is higher."""
        problem = with_gap_method(self.problem(choice.scale), choice.rank, "auto")
        state = grown(problem, state, choice.rank, self.rng)
        # Progress is judged beside the error, which may be tiny beside the data.
        error = math.sqrt(problem.data.squared_error(state.model))
        settings = replace(
            self.settings(choice),
            n_iter_max=self.n_iter_max or round(effort * _SWEEPS),
            tol=self.tol and max(self.tol * error / (problem.data.norm or 1), 1e-9),
        )
        return fit(problem, settings, [Start(state, warm=True)])


class Trial(NamedTuple):
    """A fitted choice, with its values and its loss on the held-out cells."""

    choice: Choice
    state: State
    predicted: np.ndarray
    loss: float


def average(trials: Sequence[Trial]) -> np.ndarray:
    """The mean of the trials' values at the held-out cells."""
    return np.mean([trial.predicted for trial in trials], axis=0)


@dataclass(frozen=True)
class Judge:
    """Runs trials on the training cells of one split, and reports each."""

    fitter: Fitter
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

    def trial(self, choice: Choice, state: State | None, effort: float = 1) -> Trial:
        """Fit a choice from ``state`` and measure it."""
        state = self.fitter.fit(choice, state, effort).state
        modelled = self.holdout.predict(self.fitter.unbalanced(state, choice.scale))
        predicted = backward(modelled, choice.stabilizer, self.non_negative)
        trial = Trial(choice, state, predicted, self.loss(predicted))
        self.report(trial, self.holdout.error(predicted))
        return trial

    def fresh(self, choice: Choice) -> Trial:
        """Fit a choice from a new random start, growing it rank by rank."""
        state = None
        for rank in rank_ladder(choice.rank)[:-1]:
            smaller = replace(choice, rank=rank, refit=False)
            state = self.fitter.fit(smaller, state, effort=0.7).state
        return self.trial(choice, state, effort=3)

    def noise(self, trial: Trial) -> float:
        """The noise on one coefficient, judged by a model's held-out error."""
        scale = trial.choice.scale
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
