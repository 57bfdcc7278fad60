"""The ``"auto"`` entry: choose a mode's dictionary by how briefly it codes.

A quick plain fit gives the factor. A candidate has to beat no dictionary by a clear
margin, and also itself on shuffled rows: that rules out what any order of the rows
would give, such as one atom for a common level.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from .._arguments.entries import count_places, sized_spline, uneven_places
from .._arguments.family import Family
from .._arguments.inputs import Inputs
from .._arguments.options import read_settings
from .._backend.algebra import cross_gram
from .._backend.arrays import to_numpy
from .._containers.labels import Labels, even_order, has_order
from .._solver.analysis import analyse
from ..dictionaries import Dictionary, dct, fourier, identity, ramanujan
from ..dictionaries._dictionary import with_rows
from .fitter import Fit, Fitter
from .splines import with_sized_splines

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
    """Size each ``"spline"``, and give each ``"auto"`` mode its atoms, or none.

    A fixed mode stays plain, as its factor need not lie in any span.
    """
    for mode in inputs.auto_modes:
        inputs = inputs.with_dictionary(mode, None)
    plain = inputs = with_sized_splines(inputs, family, rank, rng, fixed_modes)
    if not inputs.auto_modes:
        return inputs
    chosen = list(inputs.dictionaries)
    rank = min(rank, _HIGHEST_PILOT_RANK)
    settings = read_settings(
        plain, l1_reg=0, n_iter_max=_PILOT_SWEEPS, tol=_PILOT_TOL, linesearch=True
    )
    pilot = Fitter.of(plain, family, rng, rank).fit(rank, settings)
    for mode in sorted(inputs.auto_modes - set(fixed_modes)):
        seen = np.flatnonzero(
            np.ones(inputs.data.shape[mode])
            if inputs.data.complete
            else inputs.data.counts[mode]
        )
        candidates = _candidates(inputs.data.shape[mode], inputs.labels, mode)
        chosen[mode] = _briefest(*_in_steps(pilot, mode), seen, list(candidates), rng)
    return replace(inputs, dictionaries=chosen)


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
    candidates: list[Dictionary],
    rng: np.random.RandomState,
) -> Dictionary | None:
    length = len(factor)
    if len(seen) < _SHORTEST_MODE or not factor.size:
        return None
    observed = factor[seen]
    # Thresholds on the entries themselves pay if most of them are noise.
    sparse = np.mean(np.abs(observed) < 1) > 0.5 and (np.abs(observed).max(0) > 3).any()
    unordered = identity(length) if sparse else None
    if not candidates:
        return unordered
    real, *shuffled = (
        _bridged(rows, seen, length)
        for rows in (observed, *(rng.permutation(observed) for _ in range(_SHUFFLES)))
    )
    costs = [(_bits(atoms, real, noise), atoms) for atoms in candidates]
    lowest = min(cost for cost, _ in costs)
    # Near ties go to the earlier, which is the safer at the ends and across gaps.
    cost, best = next(pair for pair in costs if pair[0] <= 1.03 * lowest)
    if cost < (1 - _SAVING) * _bits(identity(length), real, noise):
        # In logarithms, as what thin atoms lose of shuffled rows varies manyfold.
        chance = np.log([_bits(best, rows, noise) for rows in shuffled])
        if math.log(cost) < chance.mean() - max(_SAVING, _DEVIATIONS * chance.std()):
            return best
    return unordered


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


def _candidates(length: int, labels: Labels | None, mode: int) -> Iterator[Dictionary]:
    """The ordered atoms that a mode's coordinates allow."""
    coordinates = None if labels is None else labels.coords[mode]
    if coordinates is not None and not has_order(coordinates):
        return
    if (order := even_order(coordinates, length)) is not None:
        waves = [dct(length), fourier(length)]
        # There are about 0.3 p^2 atoms up to the period p; at most one for two samples.
        period = min(_LONGEST_PERIOD, math.isqrt(3 * length // 2))
        if period >= 4 and length * period**2 <= 2**23:
            waves.append(ramanujan(length, period))
        yield from (with_rows(atoms, np.argsort(order)) for atoms in waves)
    places = uneven_places(coordinates)
    if places is not None and not np.isfinite(places).all():
        return
    for share in (4, 8, 16):
        if (n_atoms := count_places(length, coordinates) // share) >= 4:
            atoms = sized_spline(length, coordinates, n_atoms)
            if places is None and order is not None:
                atoms = with_rows(atoms, np.argsort(order))
            yield atoms
