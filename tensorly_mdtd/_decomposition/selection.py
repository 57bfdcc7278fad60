"""The ``"auto"`` entry: choose a mode's dictionary by how briefly it codes.

A quick plain fit gives the factor. A candidate has to beat no dictionary by a clear
margin, and also itself on shuffled rows: that rules out what any order of the rows
would give, such as one atom for a common level.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from .._arguments.entries import check_steps, uneven_places
from .._arguments.family import Family
from .._arguments.inputs import Inputs
from .._arguments.options import read_settings
from .._base.algebra import cross_gram
from .._base.backend import to_numpy
from .._base.labels import Labels
from .._solver.analysis import analyse
from ..dictionaries import Dictionary, dct, fourier, identity, ramanujan, spline
from ..dictionaries._dictionary import with_rows
from .fitter import Fit, Fitter

_PILOT_SWEEPS, _PILOT_TOL, _HIGHEST_PILOT_RANK = 40, 1e-5, 32
_SHORTEST_MODE = 8
_SHUFFLES = 8
# A dictionary must save this share of the bits, and this many shuffles' deviations.
_SAVING, _DEVIATIONS = 0.1, 4
# Entries are coded no more finely than this share of their column's typical size.
_FINEST = 0.1
_LONGEST_PERIOD = 31


def with_chosen_dictionaries(
    inputs: Inputs,
    family: Family,
    rank: int,
    rng: np.random.RandomState,
    fixed_modes: Collection[int] = (),
) -> Inputs:
    """Give each ``"auto"`` mode the dictionary that suits it, or none.

    A fixed mode stays plain, as its factor need not lie in any span.
    """
    if not inputs.auto_modes:
        return inputs
    chosen = [
        None if m in inputs.auto_modes else d for m, d in enumerate(inputs.dictionaries)
    ]
    plain = replace(inputs, dictionaries=list(chosen))
    rank = min(rank, _HIGHEST_PILOT_RANK)
    settings = read_settings(
        plain, l1_reg=0, n_iter_max=_PILOT_SWEEPS, tol=_PILOT_TOL, linesearch=True
    )
    pilot = Fitter.of(plain, family, rng, rank).fit(rank, settings)
    for mode in sorted(inputs.auto_modes - set(fixed_modes)):
        coordinates = None if inputs.labels is None else inputs.labels.coords[mode]
        seen = np.flatnonzero(
            np.ones(inputs.data.shape[mode])
            if inputs.data.complete
            else inputs.data.counts[mode]
        )
        chosen[mode] = _briefest(*_in_steps(pilot, mode), seen, coordinates, rng)
        check_steps(chosen[mode], mode, _as_followed(inputs.labels, chosen[mode], mode))
    return replace(inputs, dictionaries=chosen)


def _as_followed(
    labels: Labels | None, atoms: Dictionary | None, mode: int
) -> Labels | None:
    """The labels in the order that a candidate runs along them."""
    # Only the candidates whose rows were moved into that order have lost their recipe.
    if labels is None or atoms is None or atoms.recipe is not None:
        return labels
    coords = [
        c if c is None or m != mode else np.sort(c) for m, c in enumerate(labels.coords)
    ]
    return replace(labels, coords=tuple(coords))


def _in_steps(pilot: Fit, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """A factor's live columns in coding steps, and each one's noise in those steps."""
    state, problem = pilot.state, pilot.run.problem
    weights, factor = to_numpy(state.weights), to_numpy(state.factors[mode])
    # Where components are alike, each one's entries are less certain.
    gram = to_numpy(cross_gram(state.factors, state.factors, skip=mode)).astype(float)
    scale = np.sqrt(np.diag(gram)) + 1e-30
    inflation = np.diag(
        np.linalg.inv(gram / np.outer(scale, scale) + 1e-2 * np.eye(len(gram)))
    )
    curvature = to_numpy(problem.loss.curvature(state, mode)).astype(float)
    noise = problem.noise_level(len(weights), pilot.run.misfit)
    alive = weights * curvature > 0
    columns = (factor * weights)[:, alive].astype(float)
    blur = 2 * noise * np.sqrt(inflation[alive]) / curvature[alive]
    steps = np.maximum(blur, _FINEST * np.sqrt((columns**2).mean(axis=0)))
    return columns / steps, np.maximum(blur / steps, 1e-3)


def _briefest(
    factor: np.ndarray,
    noise: np.ndarray,
    seen: np.ndarray,
    coordinates: np.ndarray | None,
    rng: np.random.RandomState,
) -> Dictionary | None:
    length = len(factor)
    if len(seen) < _SHORTEST_MODE or not factor.size:
        return None
    observed = factor[seen]
    real, *shuffled = (
        _bridged(rows, seen, length)
        for rows in (observed, *(rng.permutation(observed) for _ in range(_SHUFFLES)))
    )
    costs = [
        (_bits(atoms, real, noise), atoms) for atoms in _candidates(length, coordinates)
    ]
    lowest = min(cost for cost, _ in costs)
    # Near ties go to the earlier, which is the safer at the ends and across gaps.
    cost, best = next(pair for pair in costs if pair[0] <= 1.03 * lowest)
    if cost < (1 - _SAVING) * _bits(identity(length), real, noise):
        # In logarithms, as what thin atoms lose of shuffled rows varies manyfold.
        chance = np.log([_bits(best, rows, noise) for rows in shuffled])
        if math.log(cost) < chance.mean() - max(_SAVING, _DEVIATIONS * chance.std()):
            return best
    # Thresholds on the entries themselves pay if most of them are noise.
    sparse = np.mean(np.abs(observed) < 1) > 0.5 and (np.abs(observed).max(0) > 3).any()
    return identity(length) if sparse else None


def _bridged(rows: np.ndarray, seen: np.ndarray, length: int) -> np.ndarray:
    """Draw straight lines across the slices that have no observed cell."""
    return np.column_stack([np.interp(np.arange(length), seen, row) for row in rows.T])


def _bits(atoms: Dictionary, factor: np.ndarray, noise: np.ndarray) -> float:
    """``log(1 + c^2)`` for each code, and the squares of what no code can give.

    A code well above 1 costs its digits; one below costs its square, as an error.
    """
    coding = analyse(atoms).coding
    codes = coding.encode(factor)
    lost = (factor - coding.atoms.synthesise(codes)) / noise
    return float(np.log1p(codes**2).sum() + (lost**2).sum())


def _candidates(length: int, coordinates: np.ndarray | None) -> Iterator[Dictionary]:
    places = uneven_places(coordinates)
    if places is not None and not np.isfinite(places).all():
        places = None
    waves = [dct(length), fourier(length)]
    # There are about 0.3 p^2 atoms up to the period p; at most one for two samples.
    period = min(_LONGEST_PERIOD, math.isqrt(3 * length // 2))
    if period >= 4 and length * period**2 <= 2**23:
        waves.append(ramanujan(length, period))
    yield from waves
    if places is not None and (np.diff(places) < 0).any():
        rows = np.argsort(np.argsort(places, kind="stable"))
        yield from (with_rows(atoms, rows) for atoms in waves)
    count = length if places is None else len(np.unique(places))
    for share in (4, 8, 16):
        if count // share >= 4:
            yield spline(length if places is None else places, count // share)
