"""``l1_reg="cv"``: race penalties against none at all, on cells that are held out."""

from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np

from ..._api.warnings import warn
from ..._arguments.init import Continued
from ..._backend.arrays import to_numpy
from ..._containers.labels import describe_mode
from ..._data import observations_of
from ..._holdout.holdout import Splitter
from ..fitter import Fit, Fitter, in_safe_units
from ..request import NO_PENALTY, Request
from .race import Fold, Race
from .search_space import SearchSpace, read_search_space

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
