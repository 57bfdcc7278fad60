"""Fill gaps with the mean of a few CP models."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self, cast

import numpy as np

from ...blending.filler import Filler, FittedSlices, Setup
from ...blending.panel import Panel, Stage
from .member import Member
from .search import Search
from .trials import Modeller, Trial

# A matrix's model is tuned only if its first loss is below this share of the simple
# fillers'. Otherwise the covariances of a Gaussian field say all that it could.
_LEADS = 0.95


@dataclass(frozen=True)
class CPModels(Filler):
    """The first fold tunes the models. Each later one adds a model from a new start."""

    members: Sequence[Member] = ()
    _setup: Setup | None = None  # these two, only until it is finished
    _trials: Sequence[Sequence[Trial]] = ()  # of each fold

    name = "cp"
    stage: ClassVar[Stage] = Stage.MODEL

    @classmethod
    def proposed(cls, setup: Setup) -> Iterable[Filler]:
        return [cls(_setup=setup)]

    def tried_on(self, fold: Panel) -> Iterable[Filler]:
        if (setup := self._setup) is None:
            return [self]
        search = Search(setup, fold, len(self._trials))
        if self._trials:
            first = self._trials[0][0]
            modeller = Modeller(setup, fold.data, first.modeller.form)
            trials = [search.fresh(modeller, first.candidate)]
        else:
            raced, rival = search.race()
            if _is_behind(raced, fold):
                trials = [search.at_pinned_rank(raced)]
            else:
                trials = search.ensemble(raced, rival)
        members = [trial.member for trial in trials]
        return [replace(self, members=members, _trials=[*self._trials, trials])]

    def finished(self, panel: Panel, is_used: bool) -> Self:
        setup = cast(Setup, self._setup)
        trials = [trial for some in self._trials for trial in some]
        modellers = functools.cache(functools.partial(Modeller, setup, panel.data))
        # Users get one model to look at, even if the fill has no use for it.
        members = [
            modellers(trial.modeller.form).continued(trial, is_used)
            for trial in trials[: setup.options.n_init if is_used else 1]
        ]
        return type(self)(members)

    def predict(self, panel: Panel) -> np.ndarray:
        total = np.zeros(panel.coords.shape[1])
        for member in self.members:
            total += member.predict_in(panel.data, panel.coords) / len(self.members)
        return total

    def for_new_slices(self, fitted: FittedSlices) -> Self:
        members = [member.with_noise_of(fitted.data) for member in self.members]
        return type(self)(members)


def _is_behind(raced: Trial, fold: Panel) -> bool:
    if not fold.predictions or len(fold.data.layout.shape) > 2:
        return False
    simple = fold.blend()(fold.predictions, fold.around)[fold.wanted]
    return raced.loss >= _LEADS * fold.loss(simple)
