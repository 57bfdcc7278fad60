"""Fill gaps with the mean of a few CP models, chosen by their held-out errors."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, cast

import numpy as np

from .._backend.arrays import to_numpy
from .._model.cp_tensor import DictionaryCPTensor
from ..dictionaries import Dictionary
from .cp_models import CPModel, Form, Modeller, changes, first_form
from .observed import ObservedData
from .options import Settings
from .stacking import Filler, Panel, Setup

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

    modeller: Modeller
    settings: Settings
    model: DictionaryCPTensor
    member: CPModel
    predicted: np.ndarray
    loss: float


@dataclass(frozen=True)
class CPModels(Filler):
    """The first fold tunes the models. Each later one adds a model from a new start."""

    members: Sequence[CPModel] = ()
    _setup: Setup | None = None  # these two, only until it is finished
    _trials: Sequence[Sequence[Trial]] = ()  # of each fold

    name = "cp"

    @classmethod
    def proposed(cls, setup: Setup) -> Iterable[Filler]:
        return [cls(_setup=setup)]

    def tried_on(self, fold: Panel) -> Iterable[Filler]:
        if (setup := self._setup) is None:
            return [self]
        search = _Search(setup, fold, len(self._trials))
        if self._trials:
            first = self._trials[0][0]
            modeller = Modeller(setup, fold.data, first.modeller.form)
            trials = [search.fresh(modeller, first.settings)]
        else:
            trials = search.models()
        members = [trial.member for trial in trials]
        return [replace(self, members=members, _trials=[*self._trials, trials])]

    def finished(self, panel: Panel, is_used: bool) -> Self:
        setup, members = cast(Setup, self._setup), []
        trials = [trial for some in self._trials for trial in some]
        modellers = functools.cache(functools.partial(Modeller, setup, panel.data))
        # Users get one model to look at, even if the fill has no use for it.
        for trial in trials[: setup.options.n_init if is_used else 1]:
            modeller = modellers(trial.modeller.form)
            model = modeller.fit(trial.settings, trial.model, 5 if is_used else 0.5)
            members.append(modeller.member(trial.settings, model))
        return type(self)(members)

    def predict(self, panel: Panel) -> np.ndarray:
        each = (member.predict_in(panel.data, panel.coords) for member in self.members)
        return sum((values / len(self.members) for values in each), np.zeros(1))

    def for_new_slices(self, fitted: ObservedData) -> Self:
        return type(self)([member.with_noise_of(fitted) for member in self.members])


@dataclass
class _Search:
    """Runs trials on the training cells of one fold, and reports each."""

    setup: Setup
    fold: Panel
    split: int
    spent: float = 0.0  # floating-point operations, roughly

    @property
    def is_spent(self) -> bool:
        """Whether to stop refining. Work is counted, as a clock would not repeat."""
        return self.spent > _FLOPS + _FLOPS_PER_CELL * self.setup.inputs.data.n_visited

    def models(self) -> list[Trial]:
        """Race the forms, tune the best, and add models while their mean improves."""
        fold, best = self.fold, self._small_model(first_form(self.setup))
        raced = [best]
        for change in changes(self.setup, fold.misses(best.predicted)):
            raced.append(self._small_model(best.modeller.form._replace(**change)))
            best = _better(best, raced[-1])
        if fold.predictions and len(fold.data.layout.shape) == 2:
            simple = fold.blend()(fold.predictions, fold.around)[fold.wanted]
            if best.loss >= _LEADS * fold.loss(simple):
                return [self._climbed(best) if best.modeller.pins.rank else best]
        tuned = self._tuned(best)
        starts = [(tuned.modeller, tuned.settings)]
        # Every other model has the runner-up's form, with penalties to suit its noise.
        for rival in sorted(raced, key=lambda trial: trial.loss):
            alike = rival.modeller.form.period == best.modeller.form.period
            if rival is not best and alike and rival.loss < _BEHIND * best.loss:
                own, other = (t.modeller.noise(t.model) for t in (rival, best))
                carried = tuned.settings.times(own / (other or 1), rival.modeller.pins)
                starts.insert(0, (rival.modeller, carried))
                break
        trials, loss, n_idle = [tuned], tuned.loss, 0
        more = itertools.islice(itertools.cycle(starts), self.setup.options.n_init - 1)
        for start in more:
            if self.is_spent or n_idle == len(starts):
                break
            trial = self.fresh(*start)
            together = fold.loss(np.mean([t.predicted for t in (*trials, trial)], 0))
            n_idle += together > (1 - _WORTH_A_MODEL) * loss
            if together < loss and trial.loss < _BEHIND * tuned.loss:
                trials, loss = [*trials, trial], together
        return trials

    def _trial(
        self,
        modeller: Modeller,
        settings: Settings,
        start: DictionaryCPTensor | None,
        effort: float,
    ) -> Trial:
        """Fit a model and measure it."""
        model = modeller.fit(settings, start, effort)
        self.spent += model.n_iter * modeller.flops(settings.rank)
        member = modeller.member(settings, model)
        predicted = member.predict(self.fold.holdout.coords)
        loss, error = self.fold.loss(predicted), self.fold.holdout.error(predicted)
        row = {"split": self.split, **member.settings}
        row["fitted_loss"] = row.pop("loss")
        self.setup.report(row | {"rmse": error, "loss": loss})
        return Trial(modeller, settings, model, member, predicted, loss)

    def _from(self, start: Trial, settings: Settings, effort: float = 0.7) -> Trial:
        return self._trial(start.modeller, settings, start.model, effort)

    def fresh(self, modeller: Modeller, settings: Settings) -> Trial:
        """Fit a model from a new start, growing it rank by rank."""
        model = None
        for rank in _doublings(settings.rank)[:-1]:
            model = modeller.fit(settings._replace(rank=rank, refit=False), model, 0.5)
        return self._trial(modeller, settings, model, effort=3)

    def _small_model(self, form: Form) -> Trial:
        """Grow a model cheaply, with penalties that follow its error down."""
        modeller, best = Modeller(self.setup, self.fold.data, form), None
        # The penalties need a noise level, which a first fit at rank 1 shows.
        model, noise = modeller.fit(_first(modeller, 1, 0), None, 0.2), math.inf
        for rank in _ladder(modeller):
            if rank > _RACING_RANK:
                break
            noise = min(noise, modeller.noise(model))
            latest = self._trial(modeller, _first(modeller, rank, noise), model, 0.6)
            best = _better(best, latest) if best and not modeller.pins.rank else latest
            model = latest.model
            if best is not latest and form.loss == "poisson":
                break  # each rank needs a costly start of its own
        return cast(Trial, best)

    def _tuned(self, best: Trial) -> Trial:
        """Walk along each setting in turn, always from the best model so far."""
        modeller, pins = best.modeller, best.modeller.pins
        best = self._climbed(best)
        # The fit settles first, so that no later change gets the credit for that.
        best = _better(best, self._from(best, best.settings, effort=2))
        for move in _moves(pins):
            best = self._walked(best, move)
        low = best.settings.rank <= _HIGH_RANK or pins.rank
        if low and pins.refit is not False and not self.setup.added:
            # Thresholds above the noise, and a refit, suit codes that truly are sparse.
            mild = _first(modeller, best.settings.rank, modeller.noise(best.model))
            strong = mild.times(_SELECTIVE, pins._replace(weight_reg=0))
            least = map(_least_smoothness, best.modeller.atoms)
            powers = zip(pins.smoothness, least, strict=True)
            flat = tuple(own if pin is None else pin for pin, own in powers)
            refitted = strong._replace(smoothness=flat, refit=True)
            best = _better(best, self._from(best, refitted, effort=2))
        return best

    def _climbed(self, best: Trial) -> Trial:
        """Raise the rank while that helps, or to the one that the user asked for."""
        for rank in [r for r in _ladder(best.modeller) if r > best.settings.rank]:
            grown = self._from(best, best.settings._replace(rank=rank), effort=1.5)
            enough = (1 - _WORTH_A_COMPONENT * rank / 2) * best.loss
            if grown.loss > enough and not best.modeller.pins.rank:
                break
            best = grown
        return best

    def _walked(self, start: Trial, move: Callable[[Trial, int], Settings]) -> Trial:
        """Repeat a move in one direction while it helps, or else in the other."""
        best = start
        for direction, margin in ((1, _MARGIN), (-1, _MARGIN_TO_RELAX)):
            for _ in range(_LONGEST_WALK):
                if self.is_spent or (moved := move(best, direction)) == best.settings:
                    break
                before, best = best, _better(best, self._from(best, moved), margin)
                if best is before:
                    break
            if best is not start:
                break
        return best


def _better(best: Trial, other: Trial, margin: float = _MARGIN) -> Trial:
    return other if other.loss < (1 - margin) * best.loss else best


def _first(modeller: Modeller, rank: int, noise: float) -> Settings:
    """Mild penalties for this noise on a coefficient, where none are pinned."""
    pins = modeller.pins
    weight_reg = _FIRST_WEIGHT_REG * noise * math.sqrt(sum(modeller.sizes))
    return Settings(
        rank,
        tuple(_FIRST_L1 * noise if pin is None else pin for pin in pins.l1_reg),
        tuple(_SMOOTHNESS_STEP if pin is None else pin for pin in pins.smoothness),
        weight_reg if pins.weight_reg is None else pins.weight_reg,
        bool(pins.refit),
    )


def _moves(pins: Settings) -> Iterator[Callable[[Trial, int], Settings]]:
    """Steps up (1) or down (-1): of the free penalties, and of each free smoothness."""
    yield lambda trial, way: trial.settings.times(_STEP**way, pins)
    for mode, pin in enumerate(pins.smoothness):
        if pin is None:
            yield functools.partial(_tilted, mode)


def _least_smoothness(atoms: Dictionary | None) -> float:
    # With none, thresholds would zero the splines that lie inside a gap.
    return _SMOOTHNESS_STEP if atoms and atoms.kind == "spline" else 0.0


def _tilted(mode: int, trial: Trial, direction: int) -> Settings:
    """Change a mode's smoothness, keeping its penalty on the current components."""
    settings, atoms = trial.settings, trial.modeller.atoms[mode]
    old, l1_reg = settings.smoothness[mode], settings.l1_reg[mode]
    least = _least_smoothness(atoms)
    new = min(max(old + direction * _SMOOTHNESS_STEP, least), _MOST_SMOOTHNESS)
    if atoms is not None and trial.modeller.pins.l1_reg[mode] is None:
        usage = np.abs(to_numpy(trial.model.codes[mode])).sum(axis=1)
        costs = 1 + np.nan_to_num(atoms.roughness)
        l1_reg *= float(usage @ costs**old / (usage @ costs**new))
    return settings._replace(
        l1_reg=_with(settings.l1_reg, mode, l1_reg),
        smoothness=_with(settings.smoothness, mode, new),
    )


def _with(values: tuple[float, ...], mode: int, value: float) -> tuple[float, ...]:
    return (*values[:mode], value, *values[mode + 1 :])


def _doublings(top: int) -> list[int]:
    """Ranks that about double, from 1 to ``top``."""
    return [top] if top == 1 else [*_doublings(math.ceil(top / 2)), top]


def _ladder(modeller: Modeller) -> list[int]:
    """Ranks up to the highest that the observed cells support, in reasonable time."""
    sizes, rank = modeller.sizes, 1
    most = min(modeller.data.n_observed // sum(sizes), math.prod(sizes) // max(sizes))
    while rank < min(most, _HIGHEST_RANK) and (
        rank < _HIGH_RANK or modeller.flops(2 * rank) <= _MOST_FLOPS_PER_SWEEP
    ):
        rank *= 2
    return _doublings(modeller.pins.rank or rank)
