"""``l1_reg="cv"``: choose the regularization by cross-validation.

The search is coordinate descent on the held-out loss, in which each candidate takes a
few sweeps from the best fit so far.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import to_numpy
from .._base.checks import spawn, warn
from .._data.observations import observations_of
from .._data.opening import in_safe_units
from .._labels.modes import describe_mode
from .._solver.loop import Start
from .config import Config
from .fit import Fit, Prepared, prepare, roughness_weights, run_fit, run_fits
from .holdout import Holdout, Splitter, concatenate_holdouts
from .init import GivenStart, WarmStart, read_init
from .inputs import Inputs, subsample

_SAMPLE_CELLS, _MOST_FOLDS, _ENOUGH_HELD_OUT = 2**22, 3, 2000
_MOST_SWEEPS, _TOL = 200, 1e-6  # of a fold's whole fits
_MOST_TRIALS, _LONGEST_WALK, _STEP = 30, 8, 2.5
_SMOOTHNESS_STEP, _MOST_SMOOTHNESS = 0.5, 2.0
# Penalties to try, as shares of the noise on a coefficient and on a component.
_FIRST_L1, _SELECTIVE_L1, _FIRST_WEIGHT_REG = 0.15, 3.0, 0.05
_CUT_OFF = 20  # the roughness beyond which real factors hold little but noise
# Atoms are given up if they raise the error by this factor, and these standard errors.
_TOO_THIN, _BEYOND_DOUBT = 1.05, 3


class _Hyperparameters(NamedTuple):
    """The fields of a ``Config`` that are searched."""

    l1_reg: Mapping[int, float]
    smoothness: Mapping[int, float]
    weight_reg: float
    refit: bool


class _Trial(NamedTuple):
    """A candidate's fit in each fold, and its loss at each held-out cell."""

    candidate: _Hyperparameters
    fits: list[Fit]
    losses: np.ndarray


def cross_validate(config: Config) -> tuple[Config, dict[str, Any]]:
    """Choose the open hyperparameters, and give the report's held-out errors."""
    inputs, rows = subsample(config.inputs, _SAMPLE_CELLS, config.whole_modes)
    sample = replace(config, inputs=inputs)
    if isinstance(start := read_init(config), GivenStart):
        factors = [
            factor[some] for factor, some in zip(start.factors, rows, strict=True)
        ]
        sample = replace(sample, init=(start.weights, factors))
    search = _Search(sample)
    best, plain = search.best(), search.plain_cp()
    error, plain_error = search.error(best), search.error(plain)
    loses = error > _TOO_THIN * plain_error and search.beats(plain, best, _BEYOND_DOUBT)
    if loses and (mode := _worst_span(inputs, plain.fits[0])) is not None:
        warn(
            f"The atoms of {describe_mode(mode, config.inputs.labels)} cannot "
            f"follow its factor: the held-out error was {error:.3g}, and plain CP's "
            f"{plain_error:.3g}. That mode was fitted with no dictionary. To keep one, "
            "give it more atoms."
        )
        return cross_validate(config.without_dictionaries([mode]))
    chosen = replace(config, **best.candidate._asdict(), cross_validate=False)
    # Fixed factors come back as they were given, so their own start must be used.
    if inputs.data.shape == config.inputs.data.shape and not config.fixed_modes:
        chosen = replace(chosen, init=WarmStart(best.fits[0].model()), n_init=1)
    return chosen, {"holdout_error": error, "plain_holdout_error": plain_error}


def _spanning_modes(inputs: Inputs) -> list[int]:
    """The modes whose atoms can give any factor."""
    pairs = enumerate(zip(inputs.codings, inputs.data.shape, strict=True))
    return [m for m, (coding, n) in pairs if coding.direct and coding.dimension == n]


def _worst_span(inputs: Inputs, plain: Fit) -> int | None:
    """The mode whose atoms miss most of a plain fit's factor.

    Atoms stay where only they can fill an empty slice.
    """
    weights, missed = to_numpy(plain.state.weights), {}
    for mode, coding in enumerate(inputs.codings):
        if mode not in _spanning_modes(inputs) and inputs.data.counts[mode].all():
            factor = to_numpy(plain.state.factors[mode]).astype(float) * weights
            missed[mode] = np.linalg.norm(
                factor - coding.atoms.matmat(coding.encode(factor))
            )
    return max(missed, key=missed.__getitem__, default=None)


def _folds(config: Config) -> list[tuple[Config, Holdout]]:
    """Hide some cells, and ask for shorter fits to the rest. Small data needs more."""
    inputs, cells = config.inputs, observations_of(config.inputs.data)
    mostly_seen = cells.data.observed_share > 0.5
    # Hiding cells in the shape of the gaps tunes the model to fill those. That is its
    # main job only where they are most of the tensor.
    splitter, folds = (
        Splitter(cells, inputs, scattered=mostly_seen, symmetric=config.symmetric),
        [],
    )
    config = replace(
        config,
        gaps="fill" if mostly_seen else config.gaps,
        n_iter_max=min(config.n_iter_max, _MOST_SWEEPS),
        tol=max(config.tol, _TOL),
    )
    for _ in range(_MOST_FOLDS):
        if (holdout := splitter.draw(config.rng)) is not None:
            training = replace(inputs, data=cells.without(holdout.coords).data)
            folds.append((replace(config, inputs=training), holdout))
        if sum(len(holdout.values) for _, holdout in folds) >= _ENOUGH_HELD_OUT:
            break
    if not folds:
        raise ValueError(
            'Too few cells are observed to hold any out. Use l1_reg="auto" or a number.'
        )
    pairs = zip(folds, spawn(config.rng, len(folds)), strict=True)
    return [(replace(fold, rng=rng), holdout) for (fold, holdout), rng in pairs]


class _Search:
    """The folds of a configuration, and the hyperparameters that it leaves open."""

    def __init__(self, config: Config) -> None:
        self._config, self._n_trials = config, 0
        self._free_l1 = [mode for mode, value in config.l1_reg.items() if value is None]
        self._free_smoothness = [
            mode
            for mode, value in config.l1_reg.items()
            if value != 0 and config.exponent(mode) is None
        ]
        self._unit = in_safe_units(config.inputs.data)[1]
        self._folds, self._holdouts = zip(*_folds(config), strict=True)
        self._pooled = concatenate_holdouts(list(self._holdouts))
        smoothness = self._initial(0, 0, _SMOOTHNESS_STEP).smoothness
        self._prepared = [
            prepare(replace(f, smoothness=smoothness), self._unit) for f in self._folds
        ]
        # Atoms that span a mode are left out: they would only slow these fits.
        spanning = _spanning_modes(config.inputs)
        self._unpenalised = self._fit_unpenalised(self._folds, spanning)

    def _fit(
        self, folds: Iterable[Config], prepared: Iterable[Prepared] | None = None
    ) -> list[Fit]:
        """Fit the folds together."""
        folds = list(folds)
        prepared = prepared or (prepare(fold, self._unit) for fold in folds)
        pairs = zip(folds, prepared, strict=True)
        tasks = (partial(run_fit, *pair) for pair in pairs)
        return [*run_fits(tasks, self._config, has_own_data=True)]

    def _fit_unpenalised(
        self, folds: Iterable[Config], plain: Iterable[int]
    ) -> list[Fit]:
        free = (replace(f, l1_reg={}, smoothness={}, weight_reg=0) for f in folds)
        return self._fit(fold.without_dictionaries(list(plain)) for fold in free)

    def plain_cp(self) -> _Trial:
        """No atoms and no penalty."""
        fits, modes = self._unpenalised, range(len(self._config.inputs.dictionaries))
        if any(fits[0].config.inputs.dictionaries):
            warm = (
                replace(f.config, init=WarmStart(f.model()), n_init=1) for f in fits
            )
            fits = self._fit_unpenalised(warm, modes)
        return self._score(self._initial(0, 0), fits)

    def best(self) -> _Trial:
        """The best candidate found, which may have no penalty."""
        config = self._config
        none = self._score(self._initial(0, 0), self._unpenalised)
        noise, sizes = none.fits[0].noise, self._prepared[0].problem.span_sizes
        if config.weight_reg or any(config.l1_reg.values()):
            none = self._try(none, none.candidate, 30)
        weight_reg = _FIRST_WEIGHT_REG * noise * math.sqrt(sum(sizes))
        mild = self._initial(_FIRST_L1 * noise, weight_reg, _SMOOTHNESS_STEP)
        best = self._try(none, steep := self._steepen(mild), 22)
        if mild != steep:
            best = self._better(best, self._try(none, mild, 22))
        # With no penalty, a component may have settled on noise, and would stay there.
        anew = (replace(f, **best.candidate._asdict(), n_init=1) for f in self._folds)
        fresh = self._fit(anew, self._prepared)
        best = min(best, self._score(best.candidate, fresh), key=self.error)
        for move in self._moves():
            best = self._walk(best, move)
        best = best if self.beats(best, none, 0) else none
        # Debiasing suits codes that are truly sparse, as do thresholds above the noise.
        if config.refit is None and best.fits[0].settings.penalised:
            best = self._better(
                best, self._try(best, best.candidate._replace(refit=True), 30)
            )
        if config.refit is not False and self._free_l1:
            l1_reg = _SELECTIVE_L1 * best.fits[0].noise
            selective = self._initial(l1_reg, l1_reg * _FIRST_WEIGHT_REG / _FIRST_L1)
            best = self._better(
                best, self._try(best, selective._replace(refit=True), 30)
            )
        return best

    def _initial(
        self, l1_reg: float, weight_reg: float, smoothness: float = 0
    ) -> _Hyperparameters:
        """These values wherever the user gave none."""
        config = self._config
        thresholds = {m: l1_reg if v is None else v for m, v in config.l1_reg.items()}
        exponents = {mode: config.exponent(mode) or 0.0 for mode in thresholds}
        for mode in self._free_smoothness:
            exponents[mode] = smoothness or self._least_smoothness(mode) * bool(
                thresholds[mode]
            )
        weight_reg = weight_reg if config.weight_reg is None else config.weight_reg
        return _Hyperparameters(thresholds, exponents, weight_reg, bool(config.refit))

    def _least_smoothness(self, mode: int) -> float:
        # With none, thresholds would act on the splines themselves, not on the waves.
        return _SMOOTHNESS_STEP * (mode in self._prepared[0].inputs.spline_bases)

    def _steepen(self, candidate: _Hyperparameters) -> _Hyperparameters:
        """Tilt the free penalties toward rough atoms, about a typical cut-off.

        That predicts about as well, and spares the smooth atoms, whose shrinkage
        would turn components that are alike toward each other.
        """
        l1_reg, smoothness = dict(candidate.l1_reg), dict(candidate.smoothness)
        for mode in set(self._free_l1) & set(self._free_smoothness):
            l1_reg[mode] *= _CUT_OFF ** (smoothness[mode] - _MOST_SMOOTHNESS)
            smoothness[mode] = _MOST_SMOOTHNESS
        return candidate._replace(l1_reg=l1_reg, smoothness=smoothness)

    def _moves(self) -> Iterator[Callable[[_Trial, int], _Hyperparameters]]:
        """Steps up (1) or down (-1): of all the penalties together, then of each."""
        has_free_weight_reg = self._config.weight_reg is None
        yield partial(_scale_penalties, self._free_l1, has_free_weight_reg)
        for mode in sorted({*self._config.l1_reg} - {*self._config.symmetric[1:]}):
            if mode in self._free_l1:
                yield partial(_scale_penalties, self._config.sharing(mode), False)
            if mode in self._free_smoothness:
                yield partial(self._step_smoothness, mode)
        if has_free_weight_reg:
            yield partial(_scale_penalties, [], True)

    def _step_smoothness(
        self, mode: int, trial: _Trial, direction: int
    ) -> _Hyperparameters:
        """Tilt a mode's penalty, keeping its size on the current components."""
        old, atoms = trial.candidate, self._prepared[0].inputs.dictionaries[mode]
        powers = (
            old.smoothness[mode],
            old.smoothness[mode] + direction * _SMOOTHNESS_STEP,
        )
        if not (
            atoms and self._least_smoothness(mode) <= powers[1] <= _MOST_SMOOTHNESS
        ):
            return old
        threshold, modes = old.l1_reg[mode], self._config.sharing(mode)
        if mode in self._free_l1:
            usage = np.abs(to_numpy(trial.fits[0].state.codes[mode])).sum(axis=1)
            before, after = (
                usage @ roughness_weights(atoms, power) for power in powers
            )
            threshold *= float(before / after)
        return old._replace(
            l1_reg={**old.l1_reg, **dict.fromkeys(modes, threshold)},
            smoothness={**old.smoothness, **dict.fromkeys(modes, powers[1])},
        )

    def _walk(
        self, start: _Trial, move: Callable[[_Trial, int], _Hyperparameters]
    ) -> _Trial:
        """Repeat a move in one direction while it helps, or else in the other."""
        best = start
        for direction in (1, -1):
            for _ in range(_LONGEST_WALK):
                candidate = move(best, direction)
                if candidate == best.candidate or self._n_trials >= _MOST_TRIALS:
                    break
                if (
                    moved := self._better(best, self._try(best, candidate, 10))
                ) is best:
                    break
                best = moved
            if best is not start:
                break
        return best

    def _try(self, start: _Trial, candidate: _Hyperparameters, n_sweeps: int) -> _Trial:
        """Take a few sweeps from another trial's fits."""
        folds = []
        for fold, prepared, old in zip(
            self._folds, self._prepared, start.fits, strict=True
        ):
            init = (
                Start(old.state, warm=True)
                if old.prepared is prepared
                else WarmStart(old.model())
            )
            fold = replace(
                fold,
                init=init,
                n_init=1,
                n_iter_max=n_sweeps,
                overrides={"damps": False},
            )
            folds.append(replace(fold, **candidate._asdict()))
        return self._score(candidate, self._fit(folds, self._prepared))

    def _score(self, candidate: _Hyperparameters, fits: Iterable[Fit]) -> _Trial:
        """Measure the fits by one loss, that of each fold's unpenalised fit."""
        fits, self._n_trials = list(fits), self._n_trials + 1
        self._config.on_trial()
        losses = [
            base.run.problem.loss.cell_losses(
                holdout.values / self._unit, holdout.predict(f.state)
            )
            for holdout, base, f in zip(
                self._holdouts, self._unpenalised, fits, strict=True
            )
        ]
        return _Trial(candidate, fits, np.concatenate(losses))

    def _better(self, best: _Trial, other: _Trial) -> _Trial:
        """The one-standard-error rule, so that noise does not steer."""
        return other if self.beats(other, best, 1) else best

    def beats(self, one: _Trial, other: _Trial, n_errors: float) -> bool:
        """Whether ``one`` leads by so many standard errors, and not by round-off."""
        gain, error = self._pooled.mean_and_error(other.losses - one.losses)
        problem = self._prepared[0].problem
        return gain > n_errors * error + problem.error_floor / problem.data.n_observed

    def error(self, trial: _Trial) -> float:
        """The root of twice the mean loss, in the data's units."""
        mean = max(float(trial.losses @ self._pooled.weights), 0)
        return math.sqrt(2 * mean) * self._unit ** (
            self._prepared[0].problem.loss.degree / 2
        )


def _scale_penalties(
    modes: Sequence[int], scales_weight_reg: bool, trial: _Trial, direction: int
) -> _Hyperparameters:
    """Multiply or divide the thresholds of some modes, and perhaps ``weight_reg``."""
    old, factor = trial.candidate, _STEP**direction
    l1_reg = {m: value * factor ** (m in modes) for m, value in old.l1_reg.items()}
    return old._replace(
        l1_reg=l1_reg, weight_reg=old.weight_reg * factor**scales_weight_reg
    )
