"""Whether the cells share one unit, and the scale on which errors are compared."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..._backend.reductions import power_of_two
from ..gappy_arrays import observed_mean, or_else, other_modes
from .layout import MOST_SERIES, Layout
from .transforms import Scale, Transforms

# Slices are in different units if one lies this many deviations from zero and another
# is far closer, or if n of them have spreads that differ n times, within these limits.
_FAR_FROM_ZERO, _CLOSER, _SPREADS = 20, 5, (8, 100)
MOST_VARIABLES = 64  # that are screened and weighed each by itself
_FEWEST_CELLS = 8  # to measure a spread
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
    usable = (n_cells >= _FEWEST_CELLS) & (sizes > 1e-13 * np.abs(centres))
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
    if (n_seen := np.count_nonzero(~np.isnan(logs))) < _FEWEST_CELLS:
        return None
    means = [observed_mean(logs, 1 - mode) for mode in (0, 1)]
    mode = int(np.argmax(between := [np.nanstd(part) for part in means]))
    least = max(_MAGNITUDES, 2 * between[1 - mode], np.nanstd(logs - means[mode]))
    enough = n_seen >= _FEWEST_CELLS * values.shape[mode]
    return mode if enough and between[mode] > least else None


def standardised_for_tests(values: np.ndarray, variables: int | None) -> np.ndarray:
    """The values without units or extremes, given any mode of ``variables``."""
    if values.ndim > 2 and variables is None:
        variables = units_of(values, range(values.ndim), table=False).mode
    elif (~np.isnan(values)).sum() < _FEWEST_CELLS / 2 * values.shape[variables or 0]:
        variables = None  # their means would be mostly noise
    return Scale(variables, *moments(values, variables)).forward(values).clip(-4, 4)
