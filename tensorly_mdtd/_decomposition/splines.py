"""Splines of the size that the data supports, in a form that ``smoothness`` acts on."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse

from .._arguments.entries import count_places, sized_spline
from .._arguments.family import Family
from .._arguments.init import start_from
from .._arguments.inputs import Graded, Inputs
from .._arguments.options import read_settings
from .._operators import Cosines, Product, SparseMatrix
from .._solver.analysis import analyse
from ..dictionaries import Dictionary
from ..dictionaries._dictionary import operator_of
from .fitter import Fit, Fitter
from .gaps import undetermined_slices
from .sampling import sample_of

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
    (length, count), (coding, norms, _) = bumps.shape, analyse(bumps)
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
