"""Choose the form and the settings of CP models by their error on held-out cells."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from ...._decomposition.tuning.search_space import Candidate
from ...._decomposition.tuning.walk import LONGEST_WALK, Walker
from ...._solver.state import State
from ...blending.filler import Setup
from ...blending.panel import Panel
from .choices import changes, first_form
from .forms import Form
from .trials import Modeller, Trial

_MOST_ROUNDS = 3  # of rank, then penalties; a fourth is hardly ever earned
# A change must lower the loss by this share, so that noise does not steer.
_MARGIN = 0.003
# Weaker penalties must gain more, as the wild fills that they risk are rarely seen.
_MARGIN_TO_RELAX = 0.01
# What each added component must gain, and a round for another to follow.
_WORTH_A_COMPONENT, _WORTH_A_ROUND = 0.0005, 0.1
# A model must gain this much for another to follow, and a form be within this factor.
_WORTH_A_MODEL, _BEHIND = 0.01, 1.15
_RACING_RANK = 8  # low enough to try every form, high enough to tell them apart
# Ranks beyond the first are tried only if their sweeps are cheap enough.
_TOP_RANKS = 32, 128
# A sweep of about a second, and a search of minutes on the largest data.
_MOST_FLOPS_PER_SWEEP, _FLOPS, _FLOPS_PER_CELL = 3e9, 3e11, 1e5


@dataclass
class Search(Walker[Trial]):
    """Runs trials on the training cells of one fold, and reports each."""

    setup: Setup
    fold: Panel
    split: int
    spent: float = 0.0  # floating-point operations, roughly

    @property
    def is_spent(self) -> bool:
        """Whether to stop refining. Work is counted, as a clock would not repeat."""
        return self.spent > _FLOPS + _FLOPS_PER_CELL * self.setup.inputs.data.n_visited

    def race(self) -> tuple[Trial, Trial | None]:
        """Change the form in one way after another, if that helps a small model.

        Returns the best, and the runner-up if it is close.
        """
        best = self._small_model(first_form(self.setup))
        raced = [best]
        for change in changes(self.setup):
            misses = self.fold.misses(best.predicted)
            if form := change(self.setup, best.modeller.form, misses):
                raced.append(self._small_model(form))
                best = self.better(best, raced[-1])
        close = [t for t in raced if t is not best and t.loss < _BEHIND * best.loss]
        alike = [
            t for t in close if t.modeller.form.period == best.modeller.form.period
        ]
        return best, min(alike, key=lambda trial: trial.loss, default=None)

    def ensemble(self, raced: Trial, rival: Trial | None) -> list[Trial]:
        """Tune a model, and add others from new starts while their mean improves.

        Every other one has the ``rival``'s form, with penalties to suit its noise.
        """
        best = self.tuned(raced)
        trials, starts, loss = [best], [(best.modeller, best.candidate)], best.loss
        if rival:
            carried = rival.modeller.space.times(
                best.candidate, rival.fit.noise / (raced.fit.noise or 1)
            )
            starts.insert(0, (rival.modeller, carried))
        n_idle = 0
        for start in itertools.islice(
            itertools.cycle(starts), self.setup.options.n_init - 1
        ):
            if self.is_spent:
                break
            trial = self.fresh(*start)
            together = self.fold.loss(
                np.mean([t.predicted for t in (*trials, trial)], axis=0)
            )
            n_idle += together > (1 - _WORTH_A_MODEL) * loss
            if together < loss and trial.loss < _BEHIND * best.loss:
                trials, loss = [*trials, trial], together
            if n_idle == len(starts):
                break
        return trials

    def trial(
        self,
        modeller: Modeller,
        candidate: Candidate,
        state: State | None,
        effort: float,
    ) -> Trial:
        """Fit a candidate from ``state`` and measure it."""
        fit = modeller.fit(candidate, state, effort)
        self.spent += len(fit.run.objective) * modeller.flops(candidate.rank)
        member = modeller.member(candidate, fit)
        predicted = member.predict(self.fold.holdout.coords)
        loss, settings = self.fold.loss(predicted), dict(member.settings)
        settings["fitted_loss"] = settings.pop("loss")
        error = self.fold.holdout.error(predicted)
        self.setup.report(
            {"split": self.split, **settings, "rmse": error, "loss": loss}
        )
        return Trial(modeller, candidate, fit, member, predicted, loss)

    def fresh(self, modeller: Modeller, candidate: Candidate) -> Trial:
        """Fit a candidate from a new random start, growing it rank by rank."""
        state = None
        for rank in _doublings(candidate.rank)[:-1]:
            smaller = replace(candidate, rank=rank, refit=False)
            state = modeller.fit(smaller, state, effort=0.5).state
        return self.trial(modeller, candidate, state, effort=3)

    def attempt(self, start: Trial, candidate: Candidate, effort: float = 0.7) -> Trial:
        return self.trial(start.modeller, candidate, start.fit.state, effort)

    def better(self, best: Trial, other: Trial, weaker: bool = False) -> Trial:
        margin = _MARGIN_TO_RELAX if weaker else _MARGIN
        return other if other.loss < (1 - margin) * best.loss else best

    def _small_model(self, form: Form) -> Trial:
        """Grow a model cheaply, with penalties that follow its error down."""
        modeller = Modeller(self.setup, self.fold.data, form)
        space, problem = modeller.space, modeller.fitter.problem
        spread = math.sqrt(sum(problem.span_sizes))
        # The penalties need a noise level, which a first fit at rank 1 shows.
        scout = modeller.fit(space.first(1, 0.0, spread), None, effort=0.2)
        noise = scout.noise
        best = latest = self.trial(
            modeller, space.first(1, noise, spread), scout.state, 0.3
        )
        for rank in _ladder(modeller)[1:]:
            if rank > _RACING_RANK:
                break
            noise = min(noise, latest.fit.noise)
            latest = self.attempt(latest, space.first(rank, noise, spread))
            best = latest if modeller.pinned_rank else self.better(best, latest)
            if problem.constrained and best is not latest:
                break  # each rank needs a costly start of its own
        return best

    def at_pinned_rank(self, trial: Trial) -> Trial:
        """Grow a small model to the rank that the user asked for, if any."""
        if (rank := trial.modeller.pinned_rank) in (None, trial.candidate.rank):
            return trial
        return self.attempt(trial, replace(trial.candidate, rank=rank), effort=1)

    def tuned(self, best: Trial) -> Trial:
        """Walk along each setting in turn, always from the best model so far."""
        space = best.modeller.space
        for _ in range(_MOST_ROUNDS):
            before = self._settled(self._climb(best))
            best = self.along_penalties(before, space)
            if best.loss > (1 - _WORTH_A_ROUND) * before.loss:
                break
        # Refits suit data that is truly of low rank, and sparse in the user's atoms.
        low = best.candidate.rank <= _TOP_RANKS[0] or best.modeller.pinned_rank
        if low and not self.setup.added:
            best = self.with_refits(best, space)
        return best

    def _settled(self, best: Trial) -> Trial:
        """Continue a fit until it settles, so that no later change gets the credit."""
        for _ in range(LONGEST_WALK):
            before = best
            best = self.better(best, self.attempt(best, best.candidate, effort=2))
            if best.loss > (1 - _WORTH_A_MODEL) * before.loss:
                break
        return best

    def _climb(self, best: Trial) -> Trial:
        """Raise the rank while that helps."""
        first = best.candidate.rank
        for rank in [rank for rank in _ladder(best.modeller) if rank > first]:
            grown = self.attempt(best, replace(best.candidate, rank=rank), effort=1.5)
            enough = (1 - _WORTH_A_COMPONENT * rank / 2) * best.loss
            if grown.loss > enough and not best.modeller.pinned_rank:
                break
            best = grown
        return best


def _doublings(top: int) -> list[int]:
    """Ranks that about double, from 1 to ``top``."""
    return [top] if top == 1 else [*_doublings(math.ceil(top / 2)), top]


def _ladder(modeller: Modeller) -> list[int]:
    return _doublings(modeller.pinned_rank or _top_rank(modeller))


def _top_rank(modeller: Modeller) -> int:
    """The highest rank that the observed cells can support, in reasonable time."""
    problem = modeller.fitter.problem
    sizes, rank = problem.span_sizes, 1
    supported = min(
        problem.data.n_observed // sum(sizes), math.prod(sizes) // max(sizes)
    )
    while rank < min(supported, _TOP_RANKS[1]):
        if rank >= _TOP_RANKS[0] and modeller.flops(2 * rank) > _MOST_FLOPS_PER_SWEEP:
            break
        rank *= 2
    return rank
