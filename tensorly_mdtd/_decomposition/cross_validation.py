"""``l1_reg="cv"``: choose the regularization by cross-validation."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._backend.arrays import to_numpy
from .._base.checks import check_choice, check_non_negative, warn
from .._base.utils import cached_property
from .._data.observations import observations_of
from .._data.opening import in_safe_units
from .._labels.modes import describe_mode
from .._solver.loop import Start
from .._solver.state import Settings, State
from .config import atom_weights, expand, is_auto, read_smoothness
from .dictionary_selection import with_graded_splines
from .fitter import Fit, Fitter
from .holdout import Holdout, Splitter, concatenate_holdouts
from .init import Continued, start_from
from .inputs import Inputs
from .request import NO_PENALTY, Request

_STEP = 2.5
_FIRST_SMOOTHNESS, _SMOOTHNESS_STEP, _MOST_SMOOTHNESS = 0.5, 0.5, 2.0
# The first penalties, as shares of the noise on a coefficient and on a component.
_FIRST_L1, _FIRST_WEIGHT_REG = 0.15, 0.05
_SELECTIVE_L1 = 3.0
_CUT_OFF = 20  # the roughness beyond which real factors hold little but noise


@dataclass(frozen=True)
class Candidate:
    """Settings for one model. Penalties are in the units of the fitted data."""

    rank: int
    l1_reg: tuple[float, ...]
    smoothness: tuple[float, ...]
    weight_reg: float
    refit: bool

    def settings(self, inputs: Inputs, base: Settings | None = None) -> Settings:
        """The solver's settings, with whatever is no penalty taken from ``base``."""
        weights = atom_weights(inputs, self.smoothness)
        return replace(
            base or Settings((), (), ()),
            l1_reg=self.l1_reg,
            smoothness=self.smoothness,
            atom_weights=weights,
            weight_reg=self.weight_reg,
            refit=self.refit,
        )


# Gives a candidate's neighbour, up (1) or down (-1), given its model.
Move: TypeAlias = Callable[[Candidate, State, int], Candidate]


@dataclass(frozen=True)
class SearchSpace:
    """The settings that the user pinned, with None for those left to the search.

    Its methods give the first candidate, and step from one to a neighbour. Fits must
    use its ``inputs``, whose splines can be smoothed.
    """

    inputs: Inputs
    l1_reg: Sequence[float | None]
    smoothness: Sequence[float | None]
    weight_reg: float | None
    refit: bool | None

    @property
    def pins_a_penalty(self) -> bool:
        """Whether a penalty is given. It is in the data's units, so those must stay."""
        return any([*self.l1_reg, self.weight_reg])

    def first(self, rank: int, noise: float, spread: float) -> Candidate:
        """Mild penalties for this noise on a coefficient, and ``spread`` times that."""
        weight_reg = _FIRST_WEIGHT_REG * noise * spread
        return Candidate(
            rank,
            tuple(_FIRST_L1 * noise if pin is None else pin for pin in self.l1_reg),
            tuple(_FIRST_SMOOTHNESS if pin is None else pin for pin in self.smoothness),
            weight_reg if self.weight_reg is None else self.weight_reg,
            bool(self.refit),
        )

    def steep(self, candidate: Candidate) -> Candidate:
        """Tilt the free penalties toward rough atoms, about a typical cut-off.

        That predicts about as well, and spares the smooth atoms, whose shrinkage
        would turn components that are alike toward each other.
        """
        l1_reg, smoothness = list(candidate.l1_reg), list(candidate.smoothness)
        for mode, pins in enumerate(zip(self.l1_reg, self.smoothness, strict=True)):
            if pins == (None, None):
                l1_reg[mode] *= _CUT_OFF ** (smoothness[mode] - _MOST_SMOOTHNESS)
                smoothness[mode] = _MOST_SMOOTHNESS
        return replace(candidate, l1_reg=tuple(l1_reg), smoothness=tuple(smoothness))

    def none(self, rank: int) -> Candidate:
        """No penalty but those that are pinned."""
        return replace(
            self.first(rank, 0.0, 0.0),
            smoothness=tuple(
                self._least_smoothness(mode) * bool(self.l1_reg[mode])
                if pin is None
                else pin
                for mode, pin in enumerate(self.smoothness)
            ),
        )

    def selective(self, candidate: Candidate, noise: float) -> Candidate:
        """Thresholds above the noise, then a refit, which suits truly sparse codes."""
        mild = self.first(candidate.rank, noise, 1)
        flat = tuple(
            self._least_smoothness(mode) if pin is None else pin
            for mode, pin in enumerate(self.smoothness)
        )
        return replace(
            self.times(mild, _SELECTIVE_L1 / _FIRST_L1), smoothness=flat, refit=True
        )

    def times(self, candidate: Candidate, factor: float) -> Candidate:
        """Multiply every penalty that is not pinned."""
        pairs = zip(candidate.l1_reg, self.l1_reg, strict=True)
        return replace(
            candidate,
            l1_reg=tuple(
                value * factor if pin is None else value for value, pin in pairs
            ),
            weight_reg=candidate.weight_reg
            * (factor if self.weight_reg is None else 1),
        )

    def all_penalties(
        self, candidate: Candidate, state: State, direction: int
    ) -> Candidate:
        """Step along the penalty path."""
        return self.times(candidate, _STEP**direction)

    def single_settings(self) -> Iterator[Move]:
        """One move for each setting that is free."""
        for mode, pin in enumerate(self.l1_reg):
            if pin is None:
                yield partial(_threshold, mode)
            if pin != 0 and self.smoothness[mode] is None:
                yield partial(self._smoothness, mode)
        if self.weight_reg is None:
            yield _weight_reg

    def _least_smoothness(self, mode: int) -> float:
        # With none, thresholds would act on the splines themselves, not on the waves.
        return _SMOOTHNESS_STEP if mode in self.inputs.graded else 0.0

    def _smoothness(
        self, mode: int, candidate: Candidate, state: State, direction: int
    ) -> Candidate:
        """Tilt a mode's penalty, keeping its size on the current components."""
        power = candidate.smoothness[mode] + direction * _SMOOTHNESS_STEP
        if not self._least_smoothness(mode) <= power <= _MOST_SMOOTHNESS:
            return candidate
        moved = replace(candidate, smoothness=_with(candidate.smoothness, mode, power))
        if self.l1_reg[mode] is not None:
            return moved
        usage = np.abs(to_numpy(state.codes[mode])).sum(axis=1)
        omegas = (
            atom_weights(self.inputs, c.smoothness)[mode] for c in (candidate, moved)
        )
        old, new = (usage.sum() if omega is None else usage @ omega for omega in omegas)
        value = candidate.l1_reg[mode] * float(old / new)
        return replace(moved, l1_reg=_with(candidate.l1_reg, mode, value))


def read_search_space(
    inputs: Inputs, l1_reg: Any, smoothness: Any, weight_reg: Any, refit: Any
) -> SearchSpace:
    """Check the settings against the dictionaries. ``"auto"`` leaves one free."""
    check_choice(refit, "refit", ("auto", True, False))
    thresholds = expand(l1_reg, inputs, "l1_reg")
    powers = read_smoothness(smoothness, inputs, allow_auto=True)
    powers = [
        power or 0.0 if value == 0 else power
        for value, power in zip(thresholds, powers, strict=True)
    ]
    return SearchSpace(
        with_graded_splines(inputs, powers),
        thresholds,
        powers,
        None if is_auto(weight_reg) else check_non_negative(weight_reg, "weight_reg"),
        None if is_auto(refit) else bool(refit),
    )


def _threshold(
    mode: int, candidate: Candidate, state: State, direction: int
) -> Candidate:
    value = candidate.l1_reg[mode] * _STEP**direction
    return replace(candidate, l1_reg=_with(candidate.l1_reg, mode, value))


def _weight_reg(candidate: Candidate, state: State, direction: int) -> Candidate:
    return replace(candidate, weight_reg=candidate.weight_reg * _STEP**direction)


def _with(values: tuple[float, ...], mode: int, value: float) -> tuple[float, ...]:
    return (*values[:mode], value, *values[mode + 1 :])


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
        self._holdout = concatenate_holdouts([fold.holdout for fold in folds])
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


_SAMPLE_CELLS = 2**22
_MOST_FOLDS, _ENOUGH_HELD_OUT = 3, 2000
_MOST_SWEEPS, _TOL = 200, 1e-6
# Atoms are given up if they raise the error by this factor, and these standard errors.
_TOO_THIN, _BEYOND_DOUBT = 1.05, 3


class Choice(NamedTuple):
    """The winning request, and the held-out errors of it and of plain CP."""

    request: Request
    error: float
    plain_error: float


def cross_validated(request: Request) -> Choice:
    """Choose the penalties that the request leaves open."""
    sample = request.sampled(_SAMPLE_CELLS)
    space = _search_space(sample)
    race = Race(_folds(sample, space), space)
    best, plain = race.winner(), race.plain()
    error, plain_error = race.error(best), race.error(plain)
    loses = error > _TOO_THIN * plain_error and race.is_ahead(
        plain, best, _BEYOND_DOUBT
    )
    if loses and (modes := _too_thin(sample, plain.fit)):
        warn(
            f"The atoms of {describe_mode(modes[0], request.inputs.labels)} cannot "
            f"follow its factor: the held-out error was {error:.3g}, and plain CP's "
            f"{plain_error:.3g}. That mode was fitted with no dictionary. To keep one, "
            "give it more atoms."
        )
        return cross_validated(request.made_plain(modes[0]))
    chosen = asdict(best.candidate)
    final = request.with_options(**{name: chosen[name] for name in NO_PENALTY})
    is_whole = sample.inputs.data.shape == request.inputs.data.shape
    # Fixed factors come back as they were given, so their own start must be used.
    if is_whole and not request.fixed_modes:
        final = replace(final, init=Continued(best.fit.model()), n_init=1)
    return Choice(final, error, plain_error)


def _folds(sample: Request, space: SearchSpace) -> list[Fold]:
    """Hide some cells, and ask for shorter fits to the rest. Small data needs more."""
    in_safe_units(sample.inputs.data)  # refuses what no fit could use
    cells, settings = observations_of(sample.inputs.data), sample.settings
    mostly_seen = cells.data.observed_share > 0.5
    # Hiding cells in the shape of the gaps tunes the model to fill those. That is its
    # main job only where they are most of the tensor.
    splitter = Splitter(cells, sample.inputs, scattered=mostly_seen)
    brief = replace(sample, gaps="fill" if mostly_seen else sample.gaps).with_options(
        n_iter_max=min(settings.n_iter_max, _MOST_SWEEPS), tol=max(settings.tol, _TOL)
    )
    folds: list[Fold] = []
    for _ in range(_MOST_FOLDS):
        if (holdout := splitter.draw(sample.rng)) is not None:
            data = cells.without(holdout.coords).data
            training = replace(brief, inputs=replace(sample.inputs, data=data))
            inputs = replace(space.inputs, data=data)
            fitter = Fitter.of(inputs, sample.family, sample.rng)
            folds.append(Fold(training, holdout, fitter))
        if sum(len(fold.holdout.values) for fold in folds) >= _ENOUGH_HELD_OUT:
            break
    if not folds:
        raise ValueError(
            'Too few cells are observed to hold any out. Use l1_reg="auto" or a number.'
        )
    return folds


def _search_space(request: Request) -> SearchSpace:
    """What the caller left out is free."""
    given = {name: request.options.get(name) for name in NO_PENALTY}
    if request.settings.solver == "paper":
        given["weight_reg"] = 0
    free = {name: "auto" if value is None else value for name, value in given.items()}
    return read_search_space(request.inputs, **free)


def _too_thin(sample: Request, plain: Fit) -> list[int]:
    """The modes whose atoms miss some of a plain fit's factor, the worst first.

    Atoms stay where only they can fill an empty slice.
    """
    data, weights, missed = sample.inputs.data, to_numpy(plain.state.weights), {}
    thin = sample.without_atoms(thin=False).inputs
    for mode, coding in enumerate(thin.codings):
        if thin.dictionaries[mode] is not None and data.counts[mode].all():
            factor = to_numpy(plain.state.factors[mode]).astype(float) * weights
            inside = coding.atoms.synthesise(coding.encode(factor))
            missed[mode] = np.linalg.norm(factor - inside)
    return sorted(missed, key=missed.__getitem__, reverse=True)
