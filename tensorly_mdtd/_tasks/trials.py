"""Fit one choice of imputation settings, and measure it on held-out cells."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._data import InMemory
from .._gaps import with_gap_method
from .._inputs import Inputs
from .._options import atom_weights
from .._solver.growth import grown
from .._solver.loop import Run, Start, fit
from .._solver.problem import Problem, State
from .._solver.settings import Settings
from .choices import Choice, backward, forward
from .holdout import Holdout

_SWEEPS = 15


def rank_ladder(top: int) -> list[int]:
    """Ranks that about double, from 1 to ``top``."""
    return [top] if top == 1 else [*rank_ladder(math.ceil(top / 2)), top]


class Fitter:
    """Fits choices to one set of observed cells."""

    def __init__(
        self,
        data: InMemory,
        inputs: Inputs,
        rng: np.random.RandomState,
        n_iter_max: int | None,
        tol: float,
    ) -> None:
        self._data, self._inputs, self._rng = data, inputs, rng
        self._n_iter_max, self._tol = n_iter_max, tol
        self._codings = [coding.on(data.context) for coding in inputs.codings]
        self._problems: dict[str, Problem] = {}

    def problem(self, stabilizer: str) -> Problem:
        """The problem of fitting the stabilised data."""
        if stabilizer not in self._problems:
            data, modes = self._data, range(len(self._codings))
            if stabilizer != "none":
                data = data.mapped(lambda values: forward(values, stabilizer))
            self._problems[stabilizer] = Problem(data, self._codings, modes)
        return self._problems[stabilizer]

    def settings(self, choice: Choice) -> Settings:
        """A choice in the solver's terms."""
        omegas = atom_weights(self._inputs, choice.smoothness)
        return Settings(
            choice.l1_reg, choice.smoothness, omegas, choice.weight_reg, choice.refit
        )

    def fit(self, choice: Choice, state: State | None, effort: float) -> Run:
        """Continue from ``state``, with new components if the rank is higher."""
        problem = with_gap_method(self.problem(choice.stabilizer), choice.rank, "auto")
        state = grown(problem, state, choice.rank, self._rng)
        # Progress is judged beside the error, which may be tiny beside the data.
        error = math.sqrt(problem.data.squared_error(state.model))
        settings = replace(
            self.settings(choice),
            n_iter_max=self._n_iter_max or round(effort * _SWEEPS),
            tol=self._tol and max(self._tol * error / (problem.data.norm or 1), 1e-9),
        )
        return fit(problem, settings, [Start(state, warm=True)])


class Trial(NamedTuple):
    """A fitted choice, with its values and its loss on the held-out cells."""

    choice: Choice
    state: State
    predicted: np.ndarray
    loss: float


@dataclass(frozen=True)
class Judge:
    """Runs trials on the training cells, and reports each."""

    fitter: Fitter
    holdout: Holdout
    non_negative: bool
    report: Callable[[Trial], None]

    def loss(self, predicted: np.ndarray) -> float:
        """The geometric mean of MAE and RMSE, which a few outliers cannot steer."""
        absolute = self.holdout.weights @ np.abs(predicted - self.holdout.values)
        return math.sqrt(absolute * self.holdout.error(predicted))

    def trial(self, choice: Choice, state: State | None, effort: float = 1) -> Trial:
        """Fit a choice from ``state`` and measure it."""
        state = self.fitter.fit(choice, state, effort).state
        modelled = self.holdout.predict(state)
        predicted = backward(modelled, choice.stabilizer, self.non_negative)
        trial = Trial(choice, state, predicted, self.loss(predicted))
        self.report(trial)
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
        return self._noise(trial.choice.stabilizer, self.holdout.predict(trial.state))

    def spread_of_values(self, stabilizer: str) -> float:
        """The same, for a model that predicts the mean."""
        mean = self.holdout.weights @ forward(self.holdout.values, stabilizer)
        return self._noise(stabilizer, mean)

    def _noise(self, stabilizer: str, modelled: np.ndarray) -> float:
        residual = forward(self.holdout.values, stabilizer) - modelled
        share = self.fitter.problem(stabilizer).observed_share
        return math.sqrt(share * (self.holdout.weights @ residual**2))
