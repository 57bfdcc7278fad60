"""The scales on which values are filled, and on which errors are compared."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy.ndimage import uniform_filter1d

from .._backend.algebra import power_of_two
from .masked import (
    along,
    interpolate,
    observed_mean,
    or_else,
    other_modes,
    slice_counts,
    unfolding,
)

MOST_VARIABLES = 64  # that are screened and weighed each by itself
_TURNS = 360.0, 2 * math.pi
# The sixteenth of a turn on one side of the cut holds under 8 times the other's values.
_BESIDE, _LOPSIDED = 1 / 16, 8
_WINDOW = 5  # steps whose mean direction a series follows round the circle
_TOGETHER = 0.75  # a mean cosine that two unrelated series would not reach
# The log likelihood, per cell, that a transform must gain to be worth a try.
_LOG_GAIN, _CIRCLE_GAIN = 0.05, 0.1
_FEWEST_CELLS, _MOST_CELLS, _FEWEST_FOR_SPREAD = 20, 100_000, 8
# Slices are in different units if one lies this many deviations from zero and another
# is far closer, or if n of them have spreads that differ n times, within these limits.
_FAR_FROM_ZERO, _CLOSER, _SPREADS = 20, 5, (8, 100)
_MAGNITUDES = 0.5  # the deviation of logarithms from which sizes count as different
_FEWEST_ZEROS = 0.01  # whole numbers with fewer are measurements, not counts


@dataclass(frozen=True)
class SliceMap:
    """Has parameters for each slice of ``mode``, or one set for all.

    Its methods take a whole array, or the values at some ``coords``.
    """

    mode: int | None = None

    def slices_of(self, coords: np.ndarray) -> np.ndarray:
        """The set of parameters that applies to each cell."""
        return 0 * coords[0] if self.mode is None else coords[self.mode]

    def broadcast(self, values: Any, coords: Any, *parameters: np.ndarray) -> list[Any]:
        """Give each value its own parameters."""
        if coords is None:
            return [along(part, self.mode, values.ndim) for part in parameters]
        return [p[coords[self.mode]] if len(p) > 1 else p for p in parameters]


@dataclass(frozen=True)
class Scale(SliceMap):
    """``(root(x) - centre) / size``.

    ``root(x)`` is ``sqrt(side * (x - end))``, or ``x`` itself where ``side`` is 0.
    """

    centres: np.ndarray = field(default_factory=lambda: np.zeros(1))
    sizes: np.ndarray = field(default_factory=lambda: np.ones(1))
    sides: np.ndarray = field(default_factory=lambda: np.zeros(1))
    ends: np.ndarray = field(default_factory=lambda: np.zeros(1))

    def forward(self, values: Any, coords: np.ndarray | None = None) -> Any:
        """Standardise."""
        if self.sides.any():
            sides, ends = self.broadcast(values, coords, self.sides, self.ends)
            values = np.where(sides, (sides * (values - ends)).clip(0) ** 0.5, values)
        centres, sizes = self.broadcast(values, coords, self.centres, self.sizes)
        return (values - centres) / sizes

    def inverse(self, values: Any, coords: np.ndarray | None = None) -> Any:
        """Undo ``forward``."""
        centres, sizes = self.broadcast(values, coords, self.centres, self.sizes)
        values = values * sizes + centres
        if self.sides.any():
            sides, ends = self.broadcast(values, coords, self.sides, self.ends)
            values = np.where(sides, ends + sides * values.clip(0) ** 2, values)
        return values


@dataclass(frozen=True)
class Transforms(SliceMap):
    """Logarithms, and unwrapped angles. A zero stands for no transform.

    A logarithm turns straight at its knee, far below the data, so that a later zero or
    negative reading has one too.
    """

    knees: np.ndarray = field(default_factory=lambda: np.zeros(1))
    turns: np.ndarray = field(default_factory=lambda: np.zeros(1))
    origins: np.ndarray = field(default_factory=lambda: np.zeros(1))  # of the turns

    @classmethod
    def propose(cls, values: np.ndarray, mode: Any, ordered: Sequence[int]) -> Self:
        """Those under which a cell is likelier, given the two beside it."""
        longest = np.argsort(values.shape)[::-1].tolist()
        time = next(other for other in (*ordered, *longest) if other != mode)
        rows = unfolding(np.moveaxis(values, time, -1), mode and mode - (mode > time))
        return cls(mode, *np.array([*map(_transform_of, rows)]).T)

    @property
    def names(self) -> np.ndarray:
        """Each slice's transform."""
        return np.select([self.knees > 0, self.turns > 0], ["log", "circle"], "none")

    def shared(self) -> "Transforms":
        """What all the slices have in common, which further ones then get too."""
        alike = self.turns.min() == self.turns.max()
        parts = self.knees.min(), self.turns[0] * alike, self.origins[0]
        return Transforms(None, *np.array(parts)[:, None])

    def log(self, values: Any, coords: np.ndarray | None = None) -> Any:
        """Take the logarithms."""
        if not self.knees.any():
            return values
        (knees,) = self.broadcast(values, coords, self.knees)
        sizes = np.where(knees, knees, 1)
        return np.where(knees, np.arcsinh(values / (2 * sizes)) + np.log(sizes), values)

    def exp(self, values: Any, coords: np.ndarray | None = None) -> Any:
        """Undo ``log``."""
        if not self.knees.any():
            return values
        (knees,) = self.broadcast(values, coords, self.knees)
        above = (values - np.log(np.where(knees, knees, 1))).clip(-300, 300)
        return np.where(knees, 2 * knees * np.sinh(above), values)

    def forward(self, values: Any, ordered: Sequence[int], centres: np.ndarray) -> Any:
        """Take logarithms, and unwrap angles along time, about the ``centres``."""
        values = self.log(values)
        if not self.turns.any():
            return values
        turns, centres = self.broadcast(values, None, self.turns, centres)
        radians = 2 * np.pi / np.where(turns, turns, np.inf)
        rest = other_modes(values.ndim, self.mode)
        phasors = np.where(turns, np.exp(1j * radians * values), np.nan)
        if (time := next((m for m in ordered if m != self.mode), None)) is None:
            track = np.angle(or_else(observed_mean(phasors, rest), 1))
        else:
            # Series that go round together must be unwrapped alike, to stay alike.
            mean = observed_mean(phasors, other_modes(values.ndim, time))
            common = _track(mean, time)
            agreement = observed_mean(np.cos(np.angle(phasors) - common), time)
            track = np.where(agreement > _TOGETHER, common, _track(phasors, time))
        values = values + turns * np.round((track - radians * values) / (2 * np.pi))
        drift = observed_mean(values, rest) - centres
        return values - turns * np.round(or_else(radians * drift, 0) / (2 * np.pi))

    def inverse(self, values: Any, coords: np.ndarray | None = None) -> Any:
        """Undo the logarithms, and bring angles into the turn that the data uses."""
        values = self.exp(values, coords)
        if not self.turns.any():
            return values
        turns, origins = self.broadcast(values, coords, self.turns, self.origins)
        inside = origins + (values - origins) % np.where(turns, turns, 1)
        return np.where(turns, inside, values)


def _track(phasors: np.ndarray, time: int) -> np.ndarray:
    """The mean direction nearby, unwrapped."""
    bridged = or_else(interpolate(phasors, time), 0)
    return np.unwrap(np.angle(uniform_filter1d(bridged, _WINDOW, time)), axis=time)


def shortest_arcs(differences: np.ndarray, turns: np.ndarray | float) -> np.ndarray:
    """Differences of angles the short way round, unless their ``turns`` are 0."""
    return differences - turns * np.round(differences / np.where(turns, turns, np.inf))


def _transform_of(series: np.ndarray) -> tuple[float, float, float]:
    """One variable's knee, turn and origin."""
    if len(values := series[~np.isnan(series)]) < _FEWEST_CELLS:
        return 0, 0, 0
    lowest, highest, values = values.min(), values.max(), values[:_MOST_CELLS]
    for turn in _TURNS:
        origin = -turn / 2 * (lowest < 0)
        inside = origin - 1e-6 <= lowest and highest <= origin + turn + 1e-6
        if inside and _are_angles((values - origin) / turn):
            return 0, turn, origin
    if lowest <= 0:
        return 0, 0, 0
    # Box-Cox, with its Jacobian. Roots are left to the fillers, which try them too.
    level = np.log(values).mean()
    logs, roots, plain = (
        _log_likelihood(np.diff(scaled)) + (power - 1) * level
        for power, scaled in ((0, np.log(values)), (0.5, 2 * values**0.5), (1, values))
    )
    return lowest / 100 * (logs > max(roots, plain) + _LOG_GAIN), 0, 0


def _are_angles(turns: np.ndarray) -> bool:
    """Whether values from 0 to 1 run on across the cut between those two."""
    fewer, more = sorted([np.sum(turns <= _BESIDE), np.sum(turns >= 1 - _BESIDE)])
    steps = shortest_arcs(np.diff(turns), 1)
    gain = _log_likelihood(steps) - _log_likelihood(np.diff(turns))
    # Any noise gains from the short way round, where its mean step is a quarter.
    steady = np.abs(steps).mean() < 1 / 8
    return bool(more < _LOPSIDED * fewer and steady and gain > _CIRCLE_GAIN)


def _log_likelihood(steps: np.ndarray) -> float:
    """Per cell, under a Laplace law about the midpoint of its neighbours."""
    return -math.log(np.abs(np.diff(steps)).mean() + 1e-300)


@dataclass(frozen=True)
class Units(Scale):
    """The mean and deviation of each variable (a slice of ``mode``), or of all."""

    mixed: bool = False  # whether the values themselves show that units differ
    counts: bool = False
    zero_share: float = 0.0
    offset: bool = False  # whether some variable lies far from zero
    transforms: Transforms = field(default_factory=Transforms)  # that came first

    def transform(self, values: Any, ordered: Sequence[int]) -> Any:
        """Put an array on the scales on which it is filled."""
        return self.transforms.forward(values, ordered, self.centres)

    def pool(self) -> "Units":
        """One unit for all the variables, as for further ones."""
        centres, sizes = (a.mean(keepdims=True) for a in (self.centres, self.sizes))
        shared = self.transforms.shared()
        return replace(self, mode=None, centres=centres, sizes=sizes, transforms=shared)


def find_units(values: np.ndarray, modes: Sequence[Any], is_table: bool) -> Units:
    """Look for variables along some ``modes``. A table has them, unless of counts."""
    observed = values[~np.isnan(values)]
    counts, zero_share = _are_counts(observed, len(observed))
    evidence = [(_contrast(values, mode, counts), mode) for mode in modes]
    strongest, mode = max(evidence, default=(0, None))
    mixed = bool(strongest > 1)
    units = _units(values, mode if mixed or (is_table and not counts) else None, mixed)
    return replace(units, counts=counts and not mixed, zero_share=zero_share)


def transformed_units(
    values: np.ndarray, transforms: Transforms, ordered: Sequence[int]
) -> Units:
    """The units of the values after their ``transforms``."""
    values, mode = transforms.forward(values, ordered, np.zeros(1)), transforms.mode
    mixed = mode is not None and bool(_contrast(values, mode, False) > 1)
    units = _units(values, mode, mixed or "none" in transforms.names)
    # The zero of a logarithm depends on the unit, and so means nothing.
    offset = units.offset or bool(transforms.knees.any())
    return replace(units, offset=offset, transforms=transforms)


def _units(values: np.ndarray, mode: int | None, mixed: bool) -> Units:
    centres, sizes = moments(values, mode)
    offset = bool(np.any(np.abs(centres) > _FAR_FROM_ZERO * sizes))
    return Units(mode, centres, sizes, mixed=mixed, offset=offset)


def sparse_units(listed: np.ndarray, n_observed: int) -> Units:
    """The one unit of a sparse tensor, whose other observed cells are zeros."""
    size = float(np.abs(listed).max(initial=0)) or 1.0
    size *= np.sqrt(((listed / size) ** 2).sum() / n_observed) or 1.0
    counts, zero_share = _are_counts(listed, n_observed)
    return Units(sizes=np.array([size]), counts=counts, zero_share=zero_share)


def _are_counts(listed: np.ndarray, n_observed: int) -> tuple[bool, float]:
    """Whether values are whole numbers that reach down to 0, and the zeros' share."""
    zero_share = 1 - np.count_nonzero(listed) / n_observed
    whole = listed.min(initial=0) >= 0 and np.array_equal(listed, listed.round())
    return bool(whole and _FEWEST_ZEROS <= zero_share < 1), zero_share


def moments(values: np.ndarray, mode: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Each slice's mean and deviation. Empty and constant ones borrow the others'."""
    centres, sizes = _raw_moments(values, mode)
    varies = sizes > 1e-13 * np.abs(centres)
    usual = np.median(sizes[varies]) if varies.any() else np.nanmax(np.abs(centres))
    sizes = np.where(varies | np.isnan(sizes), sizes, usual or 1.0)
    return or_else(centres, np.nanmean(centres)), or_else(sizes, np.nanmean(sizes))


def _raw_moments(values: np.ndarray, mode: int | None) -> tuple[np.ndarray, np.ndarray]:
    unit = power_of_two(float(np.nanmax(np.abs(values))) or 1.0)  # so that squares fit
    values, others = values / unit, other_modes(values.ndim, mode)
    centres = np.asarray(observed_mean(values, others))
    sizes = np.sqrt(np.asarray(observed_mean((values - centres) ** 2, others)))
    return unit * centres.ravel(), unit * sizes.ravel()


def _contrast(values: np.ndarray, mode: int, counts: bool) -> float:
    """Above 1 if slices differ in unit, by their levels or, but for counts, spreads."""
    (centres, sizes), n_cells = _raw_moments(values, mode), slice_counts(values, mode)
    usable = (n_cells >= _FEWEST_FOR_SPREAD) & (sizes > 1e-13 * np.abs(centres))
    if len(sizes := sizes[usable]) < 2:
        return 0.0
    # Among many slices, one odd one is only a sensor that is stuck.
    levels, odd = np.abs(centres[usable]) / sizes, len(sizes) // 25
    (near, far), (small, large) = (np.sort(x)[[odd, -1 - odd]] for x in (levels, sizes))
    spreads = 0 if counts else large / small / np.clip(len(sizes), *_SPREADS)
    return max(far / max(_FAR_FROM_ZERO, _CLOSER * near), spreads)


def mode_of_magnitudes(values: np.ndarray) -> int | None:
    """The mode whose slices differ in unit or, in a matrix, by orders of magnitude."""
    if values.ndim > 2:
        return find_units(values, range(values.ndim), is_table=False).mode
    logs = np.log(np.abs(np.where(values == 0, np.nan, values)))
    if (n_seen := np.count_nonzero(~np.isnan(logs))) < _FEWEST_FOR_SPREAD:
        return None
    means = [observed_mean(logs, 1 - mode) for mode in (0, 1)]
    mode = int(np.argmax(between := [np.nanstd(part) for part in means]))
    least = max(_MAGNITUDES, 2 * between[1 - mode], np.nanstd(logs - means[mode]))
    enough = n_seen >= _FEWEST_FOR_SPREAD * values.shape[mode]
    return mode if enough and between[mode] > least else None


def winsorize(values: np.ndarray, variables: int | None) -> np.ndarray:
    """The values without units or extremes, given any mode of ``variables``."""
    if (
        2 * np.sum(~np.isnan(values))
        < _FEWEST_FOR_SPREAD * values.shape[variables or 0]
    ):
        variables = None  # their means would be mostly noise
    return Scale(variables, *moments(values, variables)).forward(values).clip(-4, 4)
