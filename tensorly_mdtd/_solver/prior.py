"""The penalties that ``l1_reg="auto"`` learns from a pilot fit, one per coefficient."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Tensor, epsilon, to_backend, to_numpy
from .._backend.tracing import compiled
from .losses import Misfit
from .penalty import Penalty
from .problem import Problem
from .settings import Settings
from .shrinkage import posterior
from .state import State

# Each lesson starts from sparser codes than the last, so it sees less of their noise.
_LESSONS, _SWEEPS_PER_LESSON = 3, 4


class Evidence(NamedTuple):
    """What the data says of one mode's factor, with the other factors held."""

    descent: np.ndarray  # the loss's negative gradient
    curvature: np.ndarray
    noise: np.ndarray  # the gradient's standard deviation along a unit atom

    def scores(self, block: np.ndarray, descent: np.ndarray) -> np.ndarray:
        """Each entry's size after a Newton step of its own, in standard errors."""
        return np.abs(self.curvature * block + descent) / self.noise

    def code_scores(self, problem: Problem, state: State, mode: int) -> np.ndarray:
        """The scores of the mode's codes."""
        block = to_numpy(state.codes[mode]) * to_numpy(state.weights)
        return self.scores(
            block, problem.host.codings[mode].atoms.correlate(self.descent)
        )


@compiled
def _descents(problem: Problem, modes: tuple[int, ...], state: State) -> list[Tensor]:
    blocks = problem.loss.blocks(state)
    return [blocks(state, m).descent(state.factors[m] * state.weights) for m in modes]


def evidence_of(
    problem: Problem, state: State, misfit: Misfit, modes: list[int]
) -> Iterator[Evidence]:
    """Measure these modes, for about the price of a sweep."""
    dispersion, least = (
        problem.dispersion(state.rank, misfit),
        problem.gradient_floor / 4,
    )
    for mode, descent in zip(
        modes, _descents(problem, tuple(modes), state), strict=True
    ):
        curvature = to_numpy(problem.loss.curvature(state, mode)).astype(float)
        noise = np.sqrt(dispersion * curvature).clip(least or 1e-30)
        yield Evidence(to_numpy(descent), curvature, noise)


def learned(
    problem: Problem,
    settings: Settings,
    state: State,
    misfit: Misfit,
    given: Penalty,
    from_pilot: bool,
) -> Penalty:
    """Replace the ``given`` thresholds of the learned modes by what the data supports.

    A coefficient that is likely there gets a ridge. Any other gets a threshold that
    noise would not pass, so that it stays only if a constraint needs it.
    """
    rank, modes, context = state.rank, settings.learned, problem.data.context
    thresholds, precisions = list(given.thresholds), {}
    others = set(problem.free_modes) - set(modes)
    n_parameters = rank * sum(problem.span_sizes[mode] for mode in others)
    for mode, seen in zip(
        modes, evidence_of(problem, state, misfit, modes), strict=True
    ):
        seen = seen._replace(noise=seen.noise * math.sqrt(1 + settings.resampled))
        if (weights := settings.atom_weights[mode]) is not None:
            seen = seen._replace(noise=seen.noise * weights[:, None])
        scores = seen.code_scores(problem, state, mode)
        if from_pilot:
            scores /= problem.host.codings[mode].noise_gain
        gains, kept, _ = posterior(scores, settings.bands[mode])
        passed = scores + math.sqrt(2 * math.log(max(scores.size, 2)))
        thresholds[mode] = to_backend(~kept * passed * seen.noise, context)
        # The posterior mean's own ridge is (1 - gain) / gain. On clear coefficients
        # that saves almost no error, yet turns alike components toward each other.
        precisions[mode] = kept * seen.curvature * (1 - gains) ** 1.5 / gains
        n_parameters += gains[kept].sum()
    # Fitted noise adds its variance to the squared weights, once for each parameter.
    least = epsilon(context) * problem.data.norm or 1.0
    energy = float(np.sum(to_numpy(state.weights).astype(float) ** 2)) + least**2
    inflation = n_parameters * problem.dispersion(rank, misfit) / energy
    precisions[modes[0]] += inflation / 2
    moved = {mode: to_backend(values, context) for mode, values in precisions.items()}
    return replace(given, thresholds=thresholds, precisions=moved, least_weight=least)


class Learner:
    """Learns the penalties a few times over, and again whenever the noise halves."""

    def __init__(self, settings: Settings, given: Penalty) -> None:
        self.penalty = self._given = given
        self._settings, self._n_sweeps, self._spread = settings, 0, math.inf

    def observe(self, problem: Problem, state: State, misfit: Misfit) -> bool:
        """Prepare the next sweep's ``penalty``, and say whether it may be the last."""
        n_lessons, since = divmod(self._n_sweeps, _SWEEPS_PER_LESSON)
        if (n_lessons < _LESSONS and not since) or misfit.spread < self._spread / 4:
            self.penalty = learned(
                problem, self._settings, state, misfit, self._given, not self._n_sweeps
            )
            self._spread = misfit.spread
        self._n_sweeps += 1
        return n_lessons >= _LESSONS - 1
