"""Which modes are ordered, their periods, and the grid on which gaps are filled."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.fft

from .._decomposition.inputs import Inputs
from .._labels.coordinates import parse_coordinates
from .._labels.modes import Labels, is_numbering
from ..dictionaries import Dictionary
from ..dictionaries._dictionary import implies_order
from .long_table import RowLevels, find_levels
from .masked import observed_mean, or_else, slice_counts, unfolding, with_item
from .scaling import mode_of_magnitudes, winsorize
from .steps import Spacing, is_dated, on_steps, places_of, warn_of_dates

# A covariance costs the cube of its series, so more than this many are split up.
MOST_SERIES = 256
MOST_ORDERED_MODES = 3  # that are looked along, the smoothest first
_FEWEST_SLICES = 8  # fewer slices could be in order by chance
# An order must beat the shuffles by this many of their deviations, and by this share.
_SHUFFLES, _DEVIATIONS, _LEAST_GAIN = 16, 4, 0.05
_SAMPLES_PER_SERIES = 4  # from which unordered columns are taken for the samples
_SMOOTH = 0.5  # a roughness that is low for a handful of slices
_SHUFFLED_CELLS = 100_000  # enough to test an order, and quick to shuffle
_ENOUGH_PAIRS, _FURTHEST = 300, 4  # with fewer adjacent cells, further ones count too
# Two cycles could be chance, and a period of two steps is only noise.
_FEWEST_CYCLES, _SHORTEST = 3, 3
# How far the variogram must dip at a calendar's period, and at any other.
_DIP_IF_EXPECTED, _DIP = 0.92, 0.7
_MOST_CELLS = 10**6  # enough for a steady variogram


@dataclass(frozen=True)
class Layout:
    """The grid has the tensor's ordered modes sorted, and their absent steps added."""

    shape: tuple[int, ...]
    rows: tuple[np.ndarray | None, ...]  # where each given index lies, if it moves
    places: tuple[np.ndarray | None, ...]  # the grid's coordinates, if they are uneven
    steps: tuple[float | None, ...]  # between its rows, if it follows coordinates
    ordered: tuple[int, ...]  # the smoothest first
    series: int  # the mode across which covariances are learned
    time: int | None = None  # the ordered mode that has dates, or else the longest
    periods: tuple[int, ...] = ()  # of ``time``, in steps, the shortest first
    levels: RowLevels | None = None  # if the modes are those of a table, unstacked

    @classmethod
    def bare(cls, shape: tuple[int, ...]) -> Self:
        """The layout of a tensor that is taken as it is."""
        nothing = (None,) * len(shape)
        return cls(shape, nothing, nothing, nothing, (), len(shape) - 1)

    def with_mode(self, mode: int, spacing: Spacing) -> Self:
        """The layout of other slices of one mode."""
        pairs = zip((self.shape, self.rows, self.places), spacing, strict=False)
        shape, rows, places = (with_item(old, mode, new) for old, new in pairs)
        return replace(self, shape=shape, rows=rows, places=places)

    def _index(self) -> tuple[np.ndarray, ...]:
        """Per mode of the grid, where the tensor's cells lie; nothing if none moves."""
        if self.levels is None and all(rows is None for rows in self.rows):
            return ()
        pairs = zip(self.shape, self.rows, strict=True)
        lines = [np.arange(length) if rows is None else rows for length, rows in pairs]
        if self.levels is None:
            return np.ix_(*lines)
        down = [r[at, None] for r, at in zip(lines, self.levels.codes, strict=False)]
        return (*down, *(rows[None] for rows in lines[len(down) :]))

    def on_grid(self, array: np.ndarray, absent: float = np.nan) -> np.ndarray:
        """Move an array of the tensor's shape to the grid."""
        if not (index := self._index()):
            return array
        grid = np.full(self.shape, absent, array.dtype)
        grid[index] = array
        return grid

    def off_grid(self, array: np.ndarray) -> np.ndarray:
        """Undo ``on_grid``. A mode of length 1 stands for all its slices, and stays."""
        pairs = zip(self._index(), array.shape, strict=False)
        index = (at if n > 1 else np.zeros([1] * at.ndim, int) for at, n in pairs)
        return array[tuple(index)]

    def cells_on_grid(self, coords: np.ndarray) -> np.ndarray:
        """Move cells of the tensor to the grid."""
        index = np.broadcast_arrays(*self._index())
        return np.stack([at[tuple(coords)] for at in index]) if index else coords

    def cells_off_grid(self, coords: np.ndarray) -> np.ndarray:
        """Undo ``cells_on_grid``."""
        if not (index := self._index()):
            return coords
        cells: Any = np.indices(np.broadcast(*index).shape, sparse=True)
        return np.stack([self.on_grid(at, 0)[tuple(coords)] for at in cells])

    def mode_in_tensor(self, mode: int) -> int:
        """The tensor's mode that one of the grid's comes from."""
        return int(mode >= len(self.levels.lengths)) if self.levels else mode

    def labels(self, given: Labels | None) -> Labels | None:
        """The labels of the grid's modes, with each in its given order."""
        return self.levels.labels(given) if self.levels and given else given


def find_layout(values: np.ndarray, inputs: Inputs, may_unstack: bool) -> Layout:
    """Find the layout of a dense tensor, and warn of dates that it cannot trust."""
    labels, atoms, layout = inputs.labels, inputs.dictionaries, None
    if labels and may_unstack and (levels := find_levels(labels, values)):
        count, own = len(levels.lengths), levels.labels(labels)
        tensor = levels.unstack(values)
        found = _layout_of(tensor, [None] * count + atoms[1:], own, count)
        # Years and months are two levels, but one line. Full dates need no outer one.
        in_line = all(places_of(coords) is not None for coords in own.coords[:count])
        in_line &= not is_dated(own.coords[count - 1]) or is_dated(own.coords[0])
        if not (in_line and count - 1 in found.ordered and levels.is_one_line(values)):
            values, labels, layout = tensor, own, replace(found, levels=levels)
    for mode in range(values.ndim):
        warn_of_dates(values, mode, labels)
    return layout or _layout_of(values, atoms, labels, values.ndim)


def _layout_of(
    values: np.ndarray, atoms: Sequence[Any], labels: Labels | None, columns: int
) -> Layout:
    """Test each mode for an order. One that holds a table's ``columns`` has none."""
    modes, is_matrix = range(values.ndim), values.ndim == 2
    coords = labels.coords if labels else [None] * values.ndim
    variables = columns if columns in modes else variable_mode(values, labels)
    # Along each mode of a matrix, the slices of the other are taken for series.
    scaled = functools.cache(functools.partial(winsorize, values))
    by = [1 - m if variables is None and is_matrix else variables for m in modes]
    found = (_spacing(values, scaled(by[m]), m, atoms[m], coords[m]) for m in modes)
    lines = {mode: line for mode, line in enumerate(found) if line and mode != columns}
    series = _series_mode(values.shape, lines, atoms, variables, scaled)
    is_table = labels and labels.from_frame and is_matrix
    if is_table and series == 1 and 1 in lines and lines[1].rows is not None:
        del lines[1]  # columns stay where they are, whatever their names suggest
    along = sorted(set(lines) - {series}, key=lambda mode: lines[mode].roughness)
    time = max(along, key=lambda m: (lines[m].seconds or 0, lines[m][0]), default=None)
    each = (lines.get(mode, Spacing(n)) for mode, n in enumerate(values.shape))
    shape, rows, places, steps, *_ = zip(*each, strict=True)
    ordered = (*along, *({series} & set(lines)))
    layout = Layout(shape, rows, places, steps, ordered, series, time)
    if time is None:
        return layout
    periods = find_periods(layout.on_grid(scaled(by[time])), time, lines[time].seconds)
    return replace(layout, periods=periods)


def variable_mode(values: np.ndarray, labels: Labels | None) -> int | None:
    """The mode whose slices plainly are variables, by their names or their sizes."""
    names = labels.explicit_coords(1) if labels and labels.from_frame else None
    named = values.shape[1] == 1 or (names is not None and places_of(names) is None)
    return 1 if values.ndim == 2 and named else mode_of_magnitudes(values)


def _spacing(
    values: np.ndarray, scaled: np.ndarray, mode: int, atoms: Any, coordinates: Any
) -> Spacing | None:
    """The best order of a mode: that of its coordinates, the given one, or none."""
    length, places = values.shape[mode], places_of(coordinates)
    dated = places is not None and is_dated(coordinates)
    lone = length == values.size > 1  # a lone series has nothing but its order
    if (length < 3 and not lone) or (atoms is not None and atoms.has_graph):
        return None
    roughness, evident = _test_order(scaled, mode, np.arange(length))
    rising = places is not None and (np.diff(places) > 0).all()
    if places is not None and atoms is None:
        order = np.argsort(places)
        own, shown = (
            (roughness, evident) if rising else _test_order(scaled, mode, order)
        )
        # Numbers such as years suggest an order that a short mode cannot prove.
        is_text = isinstance(parse_coordinates(coordinates)[0], str)
        shown |= own < _SMOOTH and not (is_text or is_numbering(coordinates))
        # The given order is the smoother if labels wrap round, as longitudes may.
        if dated or lone or (shown and not (evident and own > 1.01 * roughness)):
            line = on_steps(places, values, mode)
            return line._replace(seconds=line.step if dated else None, roughness=own)
    if not (evident or (lone if atoms is None else dated or implies_order(atoms))):
        return None
    if places is None or not rising:
        return Spacing(length, roughness=roughness)
    # The atoms belong to the rows as they are, so those may not move.
    step = float(np.median(np.diff(places)))
    return Spacing(length, None, places, step, step if dated else None, roughness)


def _test_order(scaled: np.ndarray, mode: int, order: np.ndarray) -> tuple[float, bool]:
    """A permutation test: the mean squared step over that of shuffled slices."""
    order = order[slice_counts(scaled, mode)[order] > 0][: _SHUFFLED_CELLS // 10]
    if len(order) < 3:
        return 1.0, False
    rows, rng = unfolding(scaled.take(order, mode), mode), np.random.RandomState(0)
    rows = rows[:, rng.permutation(rows.shape[1])[: _SHUFFLED_CELLS // len(rows)]]
    n_lags = _ENOUGH_PAIRS // (np.sum(~np.isnan(rows[1:] - rows[:-1])) + 1)
    lags = range(1, min(n_lags, _FURTHEST - 1, len(rows) // _FEWEST_SLICES**2) + 2)

    def change(rows: np.ndarray) -> float:
        steps = np.concatenate([rows[lag:] - rows[:-lag] for lag in lags])
        return observed_mean(steps**2, (0, 1)).item()

    chance = np.array([change(rng.permutation(rows)) for _ in range(_SHUFFLES)])
    if not (chance.mean() > 1e-12 and (real := change(rows)) >= 0):
        return 1.0, False
    ratio, deviation = real / chance.mean(), chance.std() / chance.mean()
    clear = ratio < min(np.exp(-_DEVIATIONS * deviation), 1 - _LEAST_GAIN)
    return ratio, bool(clear and len(order) >= _FEWEST_SLICES)


def _series_mode(
    shape: tuple[int, ...],
    lines: dict[int, Spacing],
    atoms: Sequence[Dictionary | None],
    variables: int | None,
    scaled: Callable[[int], np.ndarray],
) -> int:
    """The mode of the series: a table's columns, or the least ordered mode."""
    if len(shape) > 2:
        if unordered := [mode for mode in range(len(shape)) if mode not in lines]:
            return max(unordered, key=lambda m: (shape[m] <= MOST_SERIES, shape[m], m))
        return max(lines, key=lambda m: (not lines[m].seconds, lines[m].roughness))
    if 1 in shape:
        return 0 if shape[1] > 1 else 1
    if dated := [mode for mode, line in lines.items() if line.seconds]:
        return 0 if dated == [1] else 1
    down, across = (lines[m].roughness if m in lines else np.inf for m in (0, 1))
    if shape[1] > shape[0] and across <= down:
        most = np.inf if variables == 1 else _SAMPLES_PER_SERIES * shape[0]
        are_samples = shape[1] > min(most, MOST_SERIES) >= shape[0]
        return 0 if 1 in lines or (are_samples and atoms[1] is None) else 1
    # Ordered columns are time, not features, if each row is a series of its own.
    if 1 not in lines or variables == 1 or atoms[0] is not None:
        return 1
    has_period = 0 not in lines and find_periods(scaled(0), 1, None)
    return 0 if variables == 0 or has_period else 1


def calendar_periods(seconds: float | None, shortest: int, longest: float) -> list[int]:
    """A day, a week and a year, as far as they are whole numbers of such steps."""
    spans = np.array([1, 7, 365.25]) * 86_400 / (seconds or np.inf)
    lags = spans.round()[np.abs(spans - spans.round()) < 0.3]
    return [int(lag) for lag in lags if shortest <= lag <= longest]


def find_periods(scaled: np.ndarray, mode: int, seconds: Any) -> tuple[int, ...]:
    """The lags at which the data repeats itself, given any ``seconds`` in a step."""
    if len(variogram := _variogram(scaled, mode)) <= _SHORTEST + 1:
        return ()
    # Values a period apart differ less than values at some shorter lag do.
    dips = or_else(variogram / np.maximum(np.fmax.accumulate(variogram), 1e-12), 1)
    dips[:_SHORTEST], found, before = 1, [], np.inf
    for lag in calendar_periods(seconds, _SHORTEST, len(dips) - 1):
        # A week counts only if it says more than a day does.
        if dips[lag] < _DIP_IF_EXPECTED and variogram[lag] < _DIP_IF_EXPECTED * before:
            found.append(lag)
            before = variogram[lag]
    turning = np.append((dips[1:-1] <= dips[:-2]) & (dips[1:-1] <= dips[2:]), False)
    lags = np.flatnonzero(turning & (dips[1:] < _DIP)) + 1
    if found or not len(lags):
        return tuple(found)
    # The first deep dip is the period. Noise may split it, so take its lowest point.
    first = lags[dips[lags] <= dips[lags].min() + 0.2][0]
    near = lags[(lags >= first) & (lags < 1.4 * first)]
    return (int(near[np.argmin(variogram[near])]),)


def _variogram(scaled: np.ndarray, mode: int) -> np.ndarray:
    """At each lag h, the mean of ``(x[t + h] - x[t]) ** 2`` over the observed pairs.

    Expanded, it is a sum of correlations among x, its squares and its mask, which the
    FFT gives for all lags at once.
    """
    rows = unfolding(scaled, mode).T[:: scaled.size // _MOST_CELLS + 1]
    n_lags = rows.shape[1] // _FEWEST_CYCLES + 2
    size = scipy.fft.next_fast_len(rows.shape[1] + n_lags, real=True)
    values = or_else(rows - observed_mean(rows, 1), 0)
    seen, first, second = scipy.fft.rfft([~np.isnan(rows), values, values**2], size)
    spectra = abs(seen) ** 2, 2 * ((second * seen.conj()).real - abs(first) ** 2)
    pairs, squares = scipy.fft.irfft(np.sum(spectra, axis=1), size)[:, :n_lags]
    return squares.clip(0) / np.where(pairs > 9.5, pairs, np.nan)
