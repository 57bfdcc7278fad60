"""Choose a mode's dictionary, or the size of its splines, from the data.

A quick plain fit gives the factor. A candidate has to beat no dictionary by a clear
margin, and also itself on shuffled rows: that rules out what any order of the rows
would give, such as one atom for a common level.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .._backend.algebra import cross_gram
from .._backend.arrays import to_numpy
from .._labels.coordinates import even_order, has_order
from .._labels.modes import Labels
from .._solver.coding import analyse_dictionary
from ..dictionaries import Dictionary, dct, fourier, identity, ramanujan
from ..dictionaries._dictionary import operator_of, some_rows, with_rows
from ..dictionaries._operators import Cosines, Product, SparseMatrix
from .config import Family, read_settings
from .fitter import Fit, Fitter
from .gaps import undetermined_slices
from .init import start_from
from .inputs import Graded, Inputs, count_places, sized_spline, uneven_places

_FEWEST_SLICES = 32


class Sample(NamedTuple):
    """The cells at some ``rows`` of each mode, with those rows of the atoms."""

    inputs: Inputs
    rows: list[np.ndarray]


def sample_of(inputs: Inputs, n_cells: int, whole: Collection[int] = ()) -> Sample:
    """Take about ``n_cells``, or all if they are few or sparse.

    The modes in ``whole`` keep every slice, and those with atoms are cut last.
    """
    shape = inputs.data.shape
    others = [mode for mode in range(len(shape)) if mode not in whole]
    plain = [mode for mode in others if inputs.dictionaries[mode] is None]
    sides = list(shape)
    for modes, fewest in (
        (plain, _FEWEST_SLICES),
        (others, _FEWEST_SLICES),
        (others, 4),
    ):
        while math.prod(sides) > n_cells and any(sides[m] > fewest for m in modes):
            longest = max(modes, key=sides.__getitem__)
            sides[longest] = max(int(0.9 * sides[longest]), fewest)
    # Even steps could fall in with a period. The seed is not the caller's to use up.
    rng = np.random.default_rng(0)
    rows = [
        np.sort(rng.choice(length, side, replace=False))
        for length, side in zip(shape, sides, strict=True)
    ]
    data = inputs.data.sample(rows)
    if data.shape == shape:
        return Sample(replace(inputs, data=data), [np.arange(n) for n in shape])
    atoms: list[Dictionary | None] = [
        given and some_rows(given, some)
        for given, some in zip(inputs.dictionaries, rows, strict=True)
    ]
    return Sample(Inputs(data, atoms, None), rows)


_PILOT_CELLS, _HIGHEST_PILOT_RANK = 2**20, 32
_PILOT_SWEEPS, _RUNG_SWEEPS, _PILOT_TOL = 40, 10, 1e-6
_FEWEST_ATOMS, _RUNG = 4, 1.35
# More atoms are worth having if they explain this share of the error, or of the data.
_SHARE_OF_ERROR, _SHARE_OF_DATA = 0.02, 1e-4


def with_graded_splines(inputs: Inputs, smoothness: Sequence[float | None]) -> Inputs:
    """Swap B-splines for waves of the same span, on the modes that may be smoothed.

    All bumps are equally rough, so no weighting of them favours a smooth curve. The
    model that users get is written in their own splines again.
    """
    for mode, bumps in enumerate(inputs.dictionaries):
        if smoothness[mode] == 0 or bumps is None or bumps.kind != "spline":
            continue
        if not bumps.roughness.any():
            change = _control_points(bumps)
            atoms = Product(operator_of(bumps), change)
            waves = Dictionary(atoms, kind="spline", roughness=np.arange(bumps.n_atoms))
            graded = {**inputs.graded, mode: Graded(bumps, change)}
            inputs = replace(inputs.with_dictionary(mode, waves), graded=graded)
    return inputs


def _control_points(bumps: Dictionary) -> Product:
    """The codes of the splines whose control points lie on the cosines of ``dct``."""
    (length, count), (coding, norms, _) = bumps.shape, analyse_dictionary(bumps)
    level = coding.encode(np.full((length, 1), math.sqrt(count / length)))[:, 0] / norms
    heights = SparseMatrix(scipy.sparse.diags_array(level, format="csr"))
    return Product(heights, Cosines(count, count))


def with_sized_splines(
    inputs: Inputs,
    family: Family,
    rank: int,
    rng: np.random.RandomState,
    fixed_modes: Collection[int] = (),
) -> Inputs:
    """Give each ``"spline"`` mode the fewest atoms that fit about as well as any."""
    if not (modes := sorted(inputs.spline_modes - set(fixed_modes))):
        return inputs
    sample = sample_of(inputs, _PILOT_CELLS, whole=modes).inputs
    if not sample.data.norm:
        return inputs
    settings = read_settings(sample, l1_reg=0, n_iter_max=_PILOT_SWEEPS, tol=_PILOT_TOL)
    rank = min(rank, _HIGHEST_PILOT_RANK)
    fit = Fitter.of(sample, family, rng, rank).fit(rank, settings)
    for mode in modes:
        coordinates = None if inputs.labels is None else inputs.labels.coords[mode]
        fit = _Ladder(fit, mode, coordinates).best()
        inputs = inputs.with_dictionary(mode, fit.fitter.inputs.dictionaries[mode])
    return inputs


class _Ladder:
    """Short fits with more and with fewer splines on one mode than a pilot has."""

    def __init__(self, pilot: Fit, mode: int, coordinates: np.ndarray | None) -> None:
        self._pilot, self._mode, self._coordinates = pilot, mode, coordinates
        self._length = pilot.fitter.inputs.data.shape[mode]
        self._slack = min(_SHARE_OF_ERROR, _SHARE_OF_DATA / max(pilot.error**2, 1e-30))
        self._rungs: dict[int, tuple[float, Fit]] = {}

    def best(self) -> Fit:
        """The smallest whose score is close to the lowest."""
        first = self._pilot.run.problem.n_atoms[self._mode]
        most = count_places(self._length, self._coordinates)
        self._fit(first, self._pilot)
        # A fast rhythm gains nothing until the atoms are fine enough to follow it.
        finest = self._fit(most, self._rungs[first][1])
        size, lowest = first, self._rungs[first][0]
        while (following := math.ceil(size * _RUNG)) < most:
            score = self._fit(following, self._rungs[size][1])
            if score == math.inf or lowest - self._slack <= min(score, finest):
                break
            size, lowest = following, min(lowest, score)
        else:
            self._fit(most, self._rungs[size][1])  # from closer by
        size = first
        while size > _FEWEST_ATOMS and size in self._close():
            size, above = max(int(size / _RUNG), _FEWEST_ATOMS), size
            self._fit(size, self._rungs[above][1])
        return self._rungs[min(self._close())][1]

    def _close(self) -> list[int]:
        limit = min(score for score, _ in self._rungs.values()) + self._slack
        return [size for size, (score, _) in self._rungs.items() if score <= limit]

    def _fit(self, size: int, start: Fit) -> float:
        """Score a size by generalised cross-validation, in logarithms."""
        old, rank = start.fitter, start.state.rank
        atoms = sized_spline(self._length, self._coordinates, size)
        inputs = old.inputs.with_dictionary(self._mode, atoms)
        fitter = Fitter.of(inputs, self._pilot.held_family, old.rng, rank)
        problem, score, fit = fitter.problem, math.inf, start
        spare = 1 - problem.n_parameters(rank) / problem.data.n_observed
        # Atoms that fit inside a run of empty slices would leave it undetermined.
        if not self._rungs or (spare > 0 and self._n_lost(fitter) <= self._n_lost(old)):
            settings = replace(start.settings, n_iter_max=_RUNG_SWEEPS)
            fit = fitter.fit(rank, settings, start_from(start.model(), inputs))
            loss = max(problem.loss.excess(fit.run.misfit), problem.error_floor)
            score = math.log(loss) - 2 * math.log(max(spare, 1e-3))
        self._rungs[size] = score, fit
        return score

    def _n_lost(self, fitter: Fitter) -> int:
        unpenalised = [False] * len(fitter.inputs.dictionaries)
        return len(
            undetermined_slices(fitter.inputs, fitter.problem, unpenalised)[self._mode]
        )


_CHOICE_TOL = 1e-5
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
        plain, l1_reg=0, n_iter_max=_PILOT_SWEEPS, tol=_CHOICE_TOL, linesearch=True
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
    coding = analyse_dictionary(atoms).coding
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
