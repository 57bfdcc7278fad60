"""Fit candidates to some of a tensor's cells, and judge them on the others."""

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._api.caching import cached_property
from ..._arguments.init import Continued, start_from
from ..._holdout.holdout import Holdout, joined
from ..._solver.run import Start
from ..fitter import Fit, Fitter
from ..request import NO_PENALTY, Request
from .search_space import Candidate, Move, SearchSpace

_SWEEPS, _MOST_TRIALS, _LONGEST_WALK = 15, 30, 8
# The standard errors that a change must gain, so that noise does not steer.
_FOR_A_STEP = 1


@dataclass(frozen=True)
class Fold:
    """A request for the training cells, and the cells that were held out of it."""

    training: Request
    holdout: Holdout
    fitter: Fitter  # with the search's dictionaries

    @cached_property
    def unpenalised(self) -> Fit:
        """Atoms that span a mode are left out: they would only slow this fit."""
        return self.training.with_options(**NO_PENALTY).without_atoms(thin=False).fit()

    def plain(self) -> Fit:
        """The fit with no atoms at all."""
        if all(atoms is None for atoms in self.unpenalised.fitter.inputs.dictionaries):
            return self.unpenalised
        init = Continued(self.unpenalised.model())
        request = replace(self.training, init=init, n_init=1)
        return request.with_options(**NO_PENALTY).without_atoms().fit()

    def fit(self, candidate: Candidate, start: Fit | None, effort: float = 0) -> Fit:
        """Take a few sweeps from ``start``, or else make a whole fit."""
        training, fitter = self.training, self.fitter
        settings = candidate.settings(fitter.inputs, training.settings)
        run = functools.partial(
            fitter.fit,
            training.rank,
            gaps=training.gaps,
            fixed_modes=training.fixed_modes,
        )
        if start is None:
            return run(settings, replace(training, inputs=fitter.inputs).start)
        settings = replace(settings, n_iter_max=round(effort * _SWEEPS), damps=False)
        if start.fitter is fitter:
            return run(settings, Start(start.state, warm=True))
        return run(settings, start_from(start.model(), fitter.inputs))

    def losses(self, fit: Fit) -> np.ndarray:
        """At each held-out cell, by one loss for all fits, in the solver's units."""
        values = self.holdout.values / self.fitter.unit
        loss = self.unpenalised.run.problem.loss
        return loss.of_cells(values, self.holdout.predict(fit.state))


class Trial(NamedTuple):
    """A candidate's fit in each fold, and its loss at each held-out cell."""

    candidate: Candidate
    fits: Sequence[Fit]
    losses: np.ndarray

    @property
    def fit(self) -> Fit:
        """The first fold's."""
        return self.fits[0]


class Race:
    """The search for penalties at one rank."""

    def __init__(self, folds: Sequence[Fold], space: SearchSpace) -> None:
        self._folds, self._space, self._first = folds, space, folds[0].fitter
        self._holdout = joined([fold.holdout for fold in folds])
        self._none = space.none(folds[0].training.rank)
        self._n_trials = 0

    def plain(self) -> Trial:
        """Plain CP, with no atoms and no penalty."""
        return self._judged(self._none, (fold.plain() for fold in self._folds))

    def winner(self) -> Trial:
        """The best candidate found, which may have no penalty."""
        space, folds = self._space, self._folds
        none = self._judged(self._none, (fold.unpenalised for fold in folds))
        spread = math.sqrt(sum(self._first.problem.span_sizes))
        mild = space.first(self._none.rank, none.fit.noise, spread)
        if space.pins_a_penalty:
            none = self.attempt(none, self._none, effort=2)
        best = self.attempt(none, steep := space.steep(mild), effort=1.5)
        if mild != steep:
            best = self.better(best, self.attempt(none, mild, effort=1.5))
        # With no penalty, a component may have settled on noise, and would stay there.
        fresh = (fold.fit(best.candidate, None) for fold in folds)
        best = min(best, self._judged(best.candidate, fresh), key=self.error)
        best = self.along_penalties(best)
        return self.with_refits(best if self.is_ahead(best, none, 0) else none)

    def walk(self, start: Trial, move: Move) -> Trial:
        """Repeat a move in one direction while it helps, or else in the other."""
        best = start
        for direction in (1, -1):
            for _ in range(_LONGEST_WALK):
                candidate = move(best.candidate, best.fit.state, direction)
                if candidate == best.candidate or self._n_trials >= _MOST_TRIALS:
                    break
                moved = self.attempt(best, candidate)
                if self.better(best, moved) is best:
                    break
                best = moved
            if best is not start:
                break
        return best

    def along_penalties(self, best: Trial) -> Trial:
        """Walk along all the penalties together, and then along each setting."""
        space = self._space
        for move in (space.all_penalties, *space.single_settings()):
            best = self.walk(best, move)
        return best

    def with_refits(self, best: Trial) -> Trial:
        """Try the two kinds of refit, which suit data that truly has sparse codes."""
        space = self._space
        if space.refit is None and best.fit.settings.penalised:
            other = replace(best.candidate, refit=not best.candidate.refit)
            best = self.better(best, self.attempt(best, other, effort=2))
        if space.refit is not False and None in space.l1_reg:
            other = space.selective(best.candidate, best.fit.noise)
            best = self.better(best, self.attempt(best, other, effort=2))
        return best

    def attempt(self, start: Trial, candidate: Candidate, effort: float = 0.7) -> Trial:
        """Fit a candidate from another's models. ``effort`` scales the sweeps."""
        pairs = zip(self._folds, start.fits, strict=True)
        fits = (fold.fit(candidate, fit, effort) for fold, fit in pairs)
        return self._judged(candidate, fits)

    def better(self, best: Trial, other: Trial) -> Trial:
        """Keep ``best`` unless ``other`` clearly beats it."""
        return other if self.is_ahead(other, best, _FOR_A_STEP) else best

    def is_ahead(self, one: Trial, other: Trial, n_errors: float) -> bool:
        """Whether ``one`` leads by so many standard errors, and not by round-off."""
        gain, error = self._holdout.mean_and_error(other.losses - one.losses)
        problem = self._first.problem
        return gain > n_errors * error + problem.error_floor / problem.data.n_observed

    def error(self, trial: Trial) -> float:
        """The root of twice the mean loss, in the data's units."""
        mean = max(float(trial.losses @ self._holdout.weights), 0)
        return math.sqrt(2 * mean) * self._first.unit ** (self._degree / 2)

    @property
    def _degree(self) -> int:
        return self._first.problem.loss.degree

    def _judged(self, candidate: Candidate, fits: Iterable[Fit]) -> Trial:
        made, self._n_trials = list(fits), self._n_trials + 1
        # Each fold's units are a power of two of its own.
        losses = [
            fold.losses(fit) * (fold.fitter.unit / self._first.unit) ** self._degree
            for fold, fit in zip(self._folds, made, strict=True)
        ]
        return Trial(candidate, made, np.concatenate(losses))
