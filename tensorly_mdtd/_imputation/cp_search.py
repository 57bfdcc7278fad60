"""Fill gaps with the mean of a few CP models, chosen by their held-out errors."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from .._backend.arrays import to_numpy
from .._model.cp_tensor import DictionaryCPTensor
from ..dictionaries import Dictionary
from .cp_models import CPFitter, CPModel, Form, first_form, form_changes
from .grid import GridData
from .masked import with_item
from .options import Hyperparameters
from .stacking import Blend, Filler, FillTask, Setup

# A matrix's model is tuned only if its first loss is below this share of the simple
# fillers'. Otherwise the covariances of a Gaussian field say all that it could.
_LEADS = 0.95
# The first penalties, as shares of the noise on a coefficient and on a component.
_FIRST_L1, _FIRST_WEIGHT_REG, _SELECTIVE = 0.15, 0.05, 20
_STEP, _SMOOTHNESS_STEP, _MOST_SMOOTHNESS = 2.5, 0.5, 2.0
_LONGEST_WALK = 8
# A change must lower the loss by this share, so that noise does not steer. Weaker
# penalties must gain more, as the wild fills that they risk are rarely seen.
_MARGIN, _MARGIN_TO_RELAX = 0.003, 0.01
_WORTH_A_COMPONENT = 0.0005
# A model must gain this much for another to follow, and a form be within this factor.
_WORTH_A_MODEL, _BEHIND = 0.01, 1.15
# Forms race at a low rank. The highest is tried only if its sweeps are cheap enough.
_RACING_RANK, _HIGH_RANK, _HIGHEST_RANK = 8, 32, 128
# A sweep of about a second, and a search of minutes on the largest data.
_MOST_FLOPS_PER_SWEEP, _FLOPS, _FLOPS_PER_CELL = 3e9, 3e11, 1e5


class Trial(NamedTuple):
    """A fitted model, with its values and its loss on the held-out cells."""

    fitter: CPFitter
    params: Hyperparameters
    model: DictionaryCPTensor
    member: CPModel
    predicted: np.ndarray
    loss: float


@dataclass(frozen=True)
class CPEnsemble(Filler):
    """The first fold tunes the models. Each later one adds a model from a new start."""

    members: Sequence[CPModel] = ()
    _setup: Any = None  # these two, only until the refit
    _trials: Sequence[Sequence[Trial]] = ()  # of each fold

    name = "cp"

    @classmethod
    def propose(cls, setup: Setup) -> Iterable[Filler]:
        return [cls(_setup=setup)]

    def tune(self, fold: FillTask) -> Iterable[Filler]:
        if self._setup is None:
            return [self]
        search = _Search(self._setup, fold, len(self._trials))
        trials = [search.restart(self._trials[0][0])] if self._trials else search.run()
        members = [trial.member for trial in trials]
        return [replace(self, members=members, _trials=[*self._trials, trials])]

    def refit(self, task: FillTask, is_used: bool) -> Self:
        fitters = functools.cache(functools.partial(CPFitter, self._setup, task.data))
        # Users get one model to look at, even if the fill has no use for it.
        count, effort = (self._setup.options.n_init, 5) if is_used else (1, 0.5)
        members = []
        for old, params, model, *_ in list(itertools.chain(*self._trials))[:count]:
            fitter = fitters(old.form)
            members.append(fitter.member(params, fitter.fit(params, model, effort)))
        return type(self)(members)

    def predict(self, task: FillTask) -> np.ndarray:
        each = (member.predict(task.data, task.coords) for member in self.members)
        return sum((values / len(self.members) for values in each), np.zeros(1))

    def for_new_slices(self, fitted: GridData) -> Self:
        return type(self)([member.with_noise_of(fitted) for member in self.members])


@dataclass
class _Search:
    """Runs trials on the training cells of one fold, and reports each."""

    setup: Setup
    fold: FillTask
    split: int
    spent: float = 0.0  # floating-point operations, roughly

    @property
    def is_spent(self) -> bool:
        """Whether to stop refining. Work is counted, as a clock would not repeat."""
        return self.spent > _FLOPS + _FLOPS_PER_CELL * self.setup.inputs.data.n_visited

    def run(self) -> list[Trial]:
        """Race the forms, tune the best, and add models while their mean improves."""
        fold, best = self.fold, self._pilot(form := first_form(self.setup))
        raced = [best]
        for change in form_changes(self.setup, form, fold.residuals(best.predicted)):
            raced.append(self._pilot(best.fitter.form._replace(**change)))
            best = _better(best, raced[-1])
        if fold.predictions and len(fold.data.layout.shape) == 2:
            simple = Blend.fit(held := fold.select())(held)
            if best.loss >= _LEADS * fold.loss(simple):
                return [self._raise_rank(best) if best.fitter.pins.rank else best]
        starts = [tuned := self._tune(best)]
        # Every other model has the runner-up's form, with penalties to suit its noise.
        for rival in sorted(raced, key=lambda trial: trial.loss):
            alike = rival.fitter.form.period == best.fitter.form.period
            if rival is not best and alike and rival.loss < _BEHIND * best.loss:
                own, other = (t.fitter.noise(t.model) for t in (rival, best))
                params = tuned.params.times(own / (other or 1), rival.fitter.pins)
                starts.insert(0, rival._replace(params=params))
                break
        trials, loss, n_idle = [tuned], tuned.loss, 0
        for number in range(self.setup.options.n_init - 1):
            if self.is_spent or n_idle == len(starts):
                break
            trial = self.restart(starts[number % len(starts)])
            together = fold.loss(np.mean([t.predicted for t in (*trials, trial)], 0))
            n_idle += together > (1 - _WORTH_A_MODEL) * loss
            if together < loss and trial.loss < _BEHIND * tuned.loss:
                trials, loss = [*trials, trial], together
        return trials

    def restart(self, like: Trial) -> Trial:
        """Fit a model of the same kind from a new start, growing it rank by rank."""
        fitter, params, model = like.fitter, like.params, None
        if self.split:  # a later fold has other cells
            fitter = CPFitter(self.setup, self.fold.data, fitter.form)
        for rank in _doublings(params.rank)[:-1]:
            model = fitter.fit(params._replace(rank=rank, refit=False), model, 0.5)
        return self._trial(fitter, params, model, effort=3)

    def _trial(self, fitter: CPFitter, params: Any, start: Any, effort: float) -> Trial:
        """Fit a model and measure it."""
        fold, model = self.fold, fitter.fit(params, start, effort)
        self.spent += model.n_iter * fitter.flops(params.rank)
        member = fitter.member(params, model)
        predicted = member.predict(fold.data, fold.holdout.coords)
        row, loss = {"split": self.split, **member.settings}, fold.loss(predicted)
        row["fitted_loss"] = row.pop("loss")
        self.setup.report(row | {"rmse": fold.holdout.error(predicted), "loss": loss})
        return Trial(fitter, params, model, member, predicted, loss)

    def _from(self, start: Trial, params: Hyperparameters, effort: float) -> Trial:
        """Continue a trial with other hyperparameters."""
        return self._trial(start.fitter, params, start.model, effort)

    def _pilot(self, form: Form) -> Trial:
        """Grow a small model cheaply, with penalties that follow its error down."""
        fitter, noise = CPFitter(self.setup, self.fold.data, form), math.inf
        # The penalties need a noise level, which a first fit at rank 1 shows.
        model = fitter.fit(_mild_params(fitter, 1, 0), None, 0.2)
        best: Any = None
        for rank in [rank for rank in _ranks(fitter) if rank <= _RACING_RANK]:
            noise = min(noise, fitter.noise(model))
            latest = self._trial(fitter, _mild_params(fitter, rank, noise), model, 0.6)
            best = _better(best, latest) if best and not fitter.pins.rank else latest
            model = latest.model
            if best is not latest and form.loss == "poisson":
                break  # each rank needs a costly start of its own
        return best

    def _tune(self, best: Trial) -> Trial:
        """Coordinate descent on the hyperparameters, always from the best model."""
        fitter, pins, best = best.fitter, best.fitter.pins, self._raise_rank(best)
        # The fit settles first, so that no later change gets the credit for that.
        best = _better(best, self._from(best, best.params, effort=2))
        best = self._line_search(best, lambda t, way: t.params.times(_STEP**way, pins))
        for mode in [mode for mode, pin in enumerate(pins.smoothness) if pin is None]:
            best = self._line_search(best, functools.partial(_change_smoothness, mode))
        low = best.params.rank <= _HIGH_RANK or pins.rank
        if low and pins.refit is not False and not self.setup.added:
            # Thresholds above the noise, and debiasing, suit codes that are sparse.
            mild = _mild_params(fitter, best.params.rank, fitter.noise(best.model))
            strong = mild.times(_SELECTIVE, pins._replace(weight_reg=0))
            pairs = zip(pins.smoothness, fitter.atoms, strict=True)
            flat = tuple(_least_smoothness(a) if p is None else p for p, a in pairs)
            debiased = strong._replace(smoothness=flat, refit=True)
            best = _better(best, self._from(best, debiased, effort=2))
        return best

    def _raise_rank(self, best: Trial) -> Trial:
        """Double the rank while that helps, or to the one that the user asked for."""
        for rank in [rank for rank in _ranks(best.fitter) if rank > best.params.rank]:
            larger = self._from(best, best.params._replace(rank=rank), effort=1.5)
            enough = (1 - _WORTH_A_COMPONENT * rank / 2) * best.loss
            if larger.loss > enough and not best.fitter.pins.rank:
                break
            best = larger
        return best

    def _line_search(self, start: Trial, move: Callable[[Trial, int], Any]) -> Trial:
        """Repeat a move up (1) while it helps, or else down (-1)."""
        best = start
        for direction, margin in ((1, _MARGIN), (-1, _MARGIN_TO_RELAX)):
            for _ in range(_LONGEST_WALK):
                if self.is_spent or (moved := move(best, direction)) == best.params:
                    break
                before, best = best, _better(best, self._from(best, moved, 0.7), margin)
                if best is before:
                    break
            if best is not start:
                break
        return best


def _better(best: Trial, other: Trial, margin: float = _MARGIN) -> Trial:
    return other if other.loss < (1 - margin) * best.loss else best


def _mild_params(fitter: CPFitter, rank: int, noise: float) -> Hyperparameters:
    """Those for this noise on a coefficient, where none are pinned."""
    _, l1_reg, smoothness, weight_reg, refit = fitter.pins
    if weight_reg is None:
        weight_reg = _FIRST_WEIGHT_REG * noise * math.sqrt(sum(fitter.sizes))
    l1_reg = tuple(_FIRST_L1 * noise if pin is None else pin for pin in l1_reg)
    smoothness = tuple(_SMOOTHNESS_STEP if pin is None else pin for pin in smoothness)
    return Hyperparameters(rank, l1_reg, smoothness, weight_reg, bool(refit))


def _least_smoothness(atoms: Dictionary | None) -> float:
    """With none, thresholds would zero the splines that lie inside a gap."""
    return _SMOOTHNESS_STEP if atoms and atoms.kind == "spline" else 0.0


def _change_smoothness(mode: int, trial: Trial, direction: int) -> Hyperparameters:
    """Change a mode's smoothness, keeping its penalty on the current components."""
    params, atoms = trial.params, trial.fitter.atoms[mode]
    old, l1_reg = params.smoothness[mode], params.l1_reg[mode]
    new = max(old + direction * _SMOOTHNESS_STEP, _least_smoothness(atoms))
    new = min(new, _MOST_SMOOTHNESS)
    if atoms is not None and trial.fitter.pins.l1_reg[mode] is None:
        usage = np.abs(to_numpy(trial.model.codes[mode])).sum(axis=1)
        costs = 1 + np.nan_to_num(atoms.roughness)
        l1_reg *= float(usage @ costs**old / (usage @ costs**new))
    params = params._replace(l1_reg=with_item(params.l1_reg, mode, l1_reg))
    return params._replace(smoothness=with_item(params.smoothness, mode, new))


def _doublings(top: int) -> list[int]:
    """Ranks that about double, from 1 to ``top``."""
    return [top] if top == 1 else [*_doublings(math.ceil(top / 2)), top]


def _ranks(fitter: CPFitter) -> list[int]:
    """Ranks up to the highest that the observed cells support, in reasonable time."""
    sizes, rank = fitter.sizes, 1
    most = min(fitter.data.n_observed // sum(sizes), math.prod(sizes) // max(sizes))
    while rank < min(most, _HIGHEST_RANK) and (
        rank < _HIGH_RANK or fitter.flops(2 * rank) <= _MOST_FLOPS_PER_SWEEP
    ):
        rank *= 2
    return _doublings(fitter.pins.rank or rank)
