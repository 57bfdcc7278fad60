"""The scales on which values are filled, and on which errors are compared."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy.ndimage import uniform_filter1d

from .._backend.algebra import power_of_two
from .layout import MOST_SERIES, Layout
from .masked import along, interpolated, observed_mean, or_else, other_modes

_TURNS = 360.0, 2 * math.pi
# The sixteenth of a turn on one side of the cut holds under 8 times the other's values.
_BESIDE, _LOPSIDED = 1 / 16, 8
_WINDOW = 5  # steps whose mean direction a series follows round the circle
_TOGETHER = 0.75  # a mean cosine that two unrelated series would not reach
# The log likelihood, per cell, that a scale must gain to be worth a try.
_LOG_GAIN, _CIRCLE_GAIN = 0.05, 0.1
_FEWEST_CELLS, _MOST_CELLS = 20, 100_000


@dataclass(frozen=True)
class Scale:
    """``(root(x) - centre) / size``, for each slice of ``mode`` or alike for all.

    ``root(x)`` is ``sqrt(side * (x - end))``, or ``x`` itself where ``side`` is 0. The
    methods take a whole array, or the values at ``coords``.
    """

    mode: int | None = None
    centres: np.ndarray = field(default_factory=lambda: np.zeros(1))
    sizes: np.ndarray = field(default_factory=lambda: np.ones(1))
    sides: np.ndarray = field(default_factory=lambda: np.zeros(1))
    ends: np.ndarray = field(default_factory=lambda: np.zeros(1))

    def slices_of(self, coords: np.ndarray) -> np.ndarray:
        """The entry that applies to each cell."""
        return (
            np.zeros(coords.shape[1], int) if self.mode is None else coords[self.mode]
        )

    def forward(self, values: Any, coords: np.ndarray | None = None) -> Any:
        """Standardise."""
        centres, sizes, sides, ends = self._beside(values, coords)
        if self.sides.any():
            roots = (sides * (values - ends)).clip(0) ** 0.5
            values = roots if self.sides.all() else np.where(sides != 0, roots, values)
        return (values - centres) / sizes

    def backward(self, values: Any, coords: np.ndarray | None = None) -> np.ndarray:
        """Undo ``forward``."""
        centres, sizes, sides, ends = self._beside(values, coords)
        values = values * sizes + centres
        if self.sides.any():
            values = np.where(sides != 0, ends + sides * values.clip(0) ** 2, values)
        return values

    def _beside(self, values: Any, coords: np.ndarray | None) -> list[Any]:
        def spread(part: np.ndarray) -> Any:
            if self.mode is None or len(part) == 1:
                return float(part[0])
            if coords is None:
                return along(part, self.mode % values.ndim, values.ndim)
            return part[coords[self.mode]]

        return list(map(spread, (self.centres, self.sizes, self.sides, self.ends)))


@dataclass(frozen=True)
class Transforms:
    """For each slice of ``mode``, or alike for all. A zero stands for no transform.

    A logarithm turns straight at its knee, far below the data, so that a later zero or
    negative reading has one too.
    """

    mode: int | None = None
    knees: np.ndarray = field(default_factory=lambda: np.zeros(1))  # of logarithms
    turns: np.ndarray = field(default_factory=lambda: np.zeros(1))
    origins: np.ndarray = field(default_factory=lambda: np.zeros(1))  # of the turns

    @property
    def names(self) -> list[str]:
        """Each slice's transform."""
        kinds = [self.knees > 0, self.turns > 0]
        return np.select(kinds, ["log", "circle"], "none").tolist()

    @property
    def applied(self) -> np.ndarray:
        """Flags the slices that have one."""
        return (self.knees > 0) | (self.turns > 0)

    @classmethod
    def proposed(
        cls, values: np.ndarray, mode: int | None, ordered: Sequence[int]
    ) -> Self:
        """Those under which a cell is likelier, given the two beside it."""
        longest = np.argsort(values.shape)[::-1].tolist()
        time = next(other for other in (*ordered, *longest) if other != mode)
        moved = values[None] if mode is None else np.moveaxis(values, mode, 0)
        axis = time - (mode is not None and time > mode)
        found = [_transform(np.moveaxis(part, axis, -1).ravel()) for part in moved]
        return cls(mode, *np.array(found).T)

    def shared(self) -> "Transforms":
        """What all the slices have in common, which further ones then get too."""
        alike = self.turns.min() == self.turns.max()
        parts = self.knees.min(), self.turns[0] * alike, self.origins[0]
        return Transforms(None, *np.array(parts)[:, None])

    def forward(
        self, values: np.ndarray, time: int | None, centres: np.ndarray
    ) -> np.ndarray:
        """Take logarithms, and unwrap angles along ``time``, about the ``centres``."""
        if not self.applied.any():
            return values
        knees, turns, centres = (
            along(part, self.mode or 0, values.ndim)
            for part in (self.knees, self.turns, centres)
        )
        scales = np.where(knees > 0, knees, 1)
        logs = np.arcsinh(values / (2 * scales)) + np.log(scales)
        values = np.where(knees > 0, logs, values)
        if not turns.any():
            return values
        radians = 2 * np.pi / np.where(turns > 0, turns, np.inf)
        rest = other_modes(values.ndim, -1 if self.mode is None else self.mode)
        phasors = np.where(turns > 0, np.exp(1j * radians * values), np.nan)
        if time is None:
            track = np.angle(or_else(observed_mean(phasors, rest), 1))
        else:
            # Series that go round together must be unwrapped alike, to stay alike.
            common = _track(
                observed_mean(phasors, other_modes(values.ndim, time)), time
            )
            agreement = observed_mean(np.cos(np.angle(phasors) - common), time)
            track = np.where(agreement > _TOGETHER, common, _track(phasors, time))
        values = values + turns * np.round((track - radians * values) / (2 * np.pi))
        drift = observed_mean(values, rest) - centres
        return values - turns * np.round(or_else(radians * drift, 0) / (2 * np.pi))

    def is_log(self, slices: np.ndarray) -> np.ndarray:
        """Flag the cells, given by their slices, that are logarithms."""
        return self.knees.take(slices, mode="clip") > 0

    def backward(self, values: np.ndarray, slices: np.ndarray) -> np.ndarray:
        """Undo the logarithms of some cells. Angles stay unwrapped."""
        logs, values = self.is_log(slices), values.copy()
        knees = self.knees.take(slices[logs], mode="clip")
        above = (values[logs] - np.log(knees)).clip(-300, 300)
        values[logs] = 2 * knees * np.sinh(above)
        return values

    def wrapped(self, values: np.ndarray, slices: np.ndarray) -> np.ndarray:
        """Bring the angles among some cells into the turn that the data uses."""
        turns, origins = (
            a.take(slices, mode="clip") for a in (self.turns, self.origins)
        )
        inside = origins + (values - origins) % np.where(turns > 0, turns, 1)
        return np.where(turns > 0, inside, values)


def _track(phasors: np.ndarray, time: int) -> np.ndarray:
    """The mean direction nearby, unwrapped."""
    bridged = or_else(interpolated(phasors, time), 0)
    return np.unwrap(np.angle(uniform_filter1d(bridged, _WINDOW, time)), axis=time)


def shortest(differences: np.ndarray, turns: np.ndarray | float) -> np.ndarray:
    """Differences of angles the short way round, unless their ``turns`` are 0."""
    return differences - turns * np.round(differences / np.where(turns, turns, np.inf))


def _transform(series: np.ndarray) -> tuple[float, float, float]:
    """One variable's knee, turn and origin."""
    values = series[~np.isnan(series)]
    lowest, highest = values.min(initial=np.inf), values.max(initial=-np.inf)
    if len(values := values[:_MOST_CELLS]) < _FEWEST_CELLS:
        return 0, 0, 0
    for turn in _TURNS:
        origin = -turn / 2 * (lowest < 0)
        inside = origin - 1e-6 <= lowest and highest <= origin + turn + 1e-6
        if inside and _are_angles((values - origin) / turn):
            return 0, turn, origin
    if lowest <= 0:
        return 0, 0, 0
    # Each has its Jacobian. Square roots are left to the fillers, which try them too.
    logs, level = np.log(values), np.log(values).mean()
    roots = _log_likelihood(np.diff(2 * values**0.5)) - level / 2
    gain = (
        _log_likelihood(np.diff(logs))
        - level
        - max(_log_likelihood(np.diff(values)), roots)
    )
    return (lowest / 100 if gain > _LOG_GAIN else 0), 0, 0


def _are_angles(turns: np.ndarray) -> bool:
    """Whether values from 0 to 1 run on across the cut between those two."""
    fewer, more = sorted([np.sum(turns <= _BESIDE), np.sum(turns >= 1 - _BESIDE)])
    steps = shortest(np.diff(turns), 1)
    gain = _log_likelihood(steps) - _log_likelihood(np.diff(turns))
    # Any noise gains from the short way round, where its mean step is a quarter.
    steady = np.abs(steps).mean() < 1 / 8
    return bool(more < _LOPSIDED * fewer and steady and gain > _CIRCLE_GAIN)


def _log_likelihood(steps: np.ndarray) -> float:
    """Per cell, under a Laplace law about the midpoint of its neighbours."""
    return -math.log(np.abs(np.diff(steps)).mean() + 1e-300)


# Slices are in different units if one lies this many deviations from zero and another
# is far closer, or if n of them have spreads that differ n times, within these limits.
_FAR_FROM_ZERO, _CLOSER, _SPREADS = 20, 5, (8, 100)
MOST_VARIABLES = 64  # that are screened and weighed each by itself
_FEWEST_FOR_SPREAD = 8  # to measure a spread
_MAGNITUDES = 0.5  # the deviation of logarithms from which sizes count as different
_FEWEST_ZEROS = 0.01  # whole numbers with fewer are measurements, not counts


@dataclass(frozen=True)
class Units(Scale):
    """The mean and deviation of each variable (a slice of ``mode``), or of all."""

    mixed: bool = False  # whether the values themselves show that units differ
    counts: bool = False
    zero_share: float = 0.0
    offset: bool = False  # whether some variable lies far from zero
    transforms: Transforms = field(default_factory=Transforms)  # that came first

    def transformed(self, values: np.ndarray, layout: Layout) -> np.ndarray:
        """Put an array on the scales on which it is filled."""
        time = next((mode for mode in layout.ordered if mode != self.mode), None)
        return self.transforms.forward(values, time, self.centres)

    def under(self, found: Transforms, values: np.ndarray, layout: Layout) -> "Units":
        """The units of the values once they are transformed."""
        if not found.applied.any():
            return self
        values = Units(found.mode, transforms=found).transformed(values, layout)
        units = units_of(values, [] if found.mode is None else [found.mode], table=True)
        mixed = units.mixed or not found.applied.all()
        return replace(units, mixed=mixed, transforms=found)

    def pooled(self) -> "Units":
        """One unit for all the variables, as for further ones."""
        centres, sizes = (a.mean(keepdims=True) for a in (self.centres, self.sizes))
        shared = self.transforms.shared()
        return replace(self, mode=None, centres=centres, sizes=sizes, transforms=shared)


def units_of(values: np.ndarray, candidates: Sequence[int], table: bool) -> Units:
    """Find the mode of variables among ``candidates``. A ``table`` always has one."""
    observed = values[~np.isnan(values)]
    counts, zero_share = _are_counts(observed, len(observed))
    evidence = [(_contrast(values, mode, counts), mode) for mode in candidates]
    strongest, mode = max(evidence, default=(0, None))
    mixed = bool(strongest > 1)
    mode = mode if mixed or (table and not counts) else None
    centres, sizes = moments(values, mode)
    offset = bool(np.any(np.abs(centres) > _FAR_FROM_ZERO * sizes))
    units = Units(mode, centres, sizes, mixed=mixed, offset=offset)
    return replace(units, counts=counts and not mixed, zero_share=zero_share)


def likely_variables(values: np.ndarray) -> int | None:
    """The mode whose slices may have units of their own, before the layout is known."""
    if values.ndim == 2:
        return int(values.shape[1] <= max(len(values), 10 * MOST_SERIES))
    mode = units_of(values, range(values.ndim), table=False).mode
    return mode if mode is not None and values.shape[mode] <= MOST_VARIABLES else None


def units_of_listed(listed: np.ndarray, n_observed: int) -> Units:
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
    others = other_modes(values.ndim, -1 if mode is None else mode)
    unit = power_of_two(float(np.nanmax(np.abs(values))) or 1.0)  # so that squares fit
    values = values / unit
    centres = np.asarray(observed_mean(values, others))
    sizes = np.sqrt(np.asarray(observed_mean((values - centres) ** 2, others)))
    return unit * centres.ravel(), unit * sizes.ravel()


def _contrast(values: np.ndarray, mode: int, counts: bool) -> float:
    """Above 1 if slices differ in unit, by their levels or, but for counts, spreads."""
    centres, sizes = _raw_moments(values, mode)
    n_cells = (~np.isnan(values)).sum(axis=other_modes(values.ndim, mode))
    usable = (n_cells >= _FEWEST_FOR_SPREAD) & (sizes > 1e-13 * np.abs(centres))
    if usable.sum() < 2:
        return 0.0
    sizes = sizes[usable]
    levels = np.abs(centres[usable]) / sizes
    # Among many slices, one odd one is only a sensor that is stuck.
    odd = len(sizes) // 25
    (near, far), (small, large) = (np.sort(x)[[odd, -1 - odd]] for x in (levels, sizes))
    spreads = 0 if counts else large / small / np.clip(len(sizes), *_SPREADS)
    return max(far / max(_FAR_FROM_ZERO, _CLOSER * near), spreads)


def mode_of_magnitudes(values: np.ndarray) -> int | None:
    """The mode of a matrix whose slices differ by orders of magnitude, if any."""
    logs = np.log(np.abs(np.where(values == 0, np.nan, values)))
    if (n_seen := np.count_nonzero(~np.isnan(logs))) < _FEWEST_FOR_SPREAD:
        return None
    means = [observed_mean(logs, 1 - mode) for mode in (0, 1)]
    mode = int(np.argmax(between := [np.nanstd(part) for part in means]))
    least = max(_MAGNITUDES, 2 * between[1 - mode], np.nanstd(logs - means[mode]))
    enough = n_seen >= _FEWEST_FOR_SPREAD * values.shape[mode]
    return mode if enough and between[mode] > least else None


def standardised_for_tests(values: np.ndarray, variables: int | None) -> np.ndarray:
    """The values without units or extremes, given any mode of ``variables``."""
    if values.ndim > 2 and variables is None:
        variables = units_of(values, range(values.ndim), table=False).mode
    elif (~np.isnan(values)).sum() < _FEWEST_FOR_SPREAD / 2 * values.shape[
        variables or 0
    ]:
        variables = None  # their means would be mostly noise
    return Scale(variables, *moments(values, variables)).forward(values).clip(-4, 4)
