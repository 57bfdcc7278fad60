"""What each mode is, and the regular grid on which gaps are filled.

A table whose rows have several levels of labels is a tensor that was folded into rows.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.checks import warn
from .._base.utils import require
from .._labels.coordinates import parse_coordinates
from .._labels.modes import Labels, index_of
from .masked import observed_mean
from .steps import (
    MOST_GROWTH,
    REPEATS,
    are_copies,
    is_dated,
    places_of,
    usual_step,
    whole_steps,
)

# A covariance costs the cube of its series, so more than this many are split up.
MOST_SERIES = 256
MOST_ORDERED_MODES = 3  # that are looked along, the smoothest first
_MOST_CELLS_PER_ROW = 32  # beyond which the tensor would be nearly empty
_JUMP = 2  # times the usual step, where one series ends and the next begins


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
    levels: "RowLevels | None" = None  # if the modes are those of a table, unfolded

    def with_mode(
        self, mode: int, length: int, rows: Any = None, places: Any = None
    ) -> "Layout":
        """The layout of other slices of one mode."""
        rows, places = _with(self.rows, mode, rows), _with(self.places, mode, places)
        shape = _with(self.shape, mode, length)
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

    def on_grid(self, array: np.ndarray, absent: float | bool) -> np.ndarray:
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


def _with(items: tuple[Any, ...], mode: int, item: Any) -> tuple[Any, ...]:
    return (*items[:mode], item, *items[mode + 1 :])


@dataclass(frozen=True)
class RowLevels:
    """One mode for each level, and one for the columns if there are several."""

    codes: np.ndarray  # of shape (n_levels, n_rows)
    lengths: tuple[int, ...]
    has_columns: bool

    def run_on(self, table: np.ndarray) -> bool:
        """Whether values run on where the last level restarts, as months do."""
        if (np.diff(_keys(self.codes)) < 0).any():
            return False  # the rows are in no order to be taken in
        steps = np.abs(np.diff(table, axis=0))
        restarts = np.diff(self.codes[:-1]).any(axis=0)
        across, within = (observed_mean(steps[at], 0) for at in (restarts, ~restarts))
        return bool(2 * (across < _JUMP * within).sum() > table.shape[1])

    def spread(self, table: np.ndarray, absent: float | bool) -> np.ndarray:
        """Unfold a table."""
        tensor = np.full((*self.lengths, table.shape[1]), absent, table.dtype)
        tensor[tuple(self.codes)] = table
        return tensor if self.has_columns else tensor[..., 0]

    def labels(self, table: Labels) -> Labels:
        """The tensor's labels, given the table's."""
        coords: list[Any] = [
            _own_steps(x, self.codes, n)[1] if self._has_own_steps(x, n) else x.unique()
            for n, x in enumerate(levels_of(table))
        ]
        given = dict(table.levels).get(0, (None, None))
        dims = [n if name is None else name for n, name in enumerate(given)]
        last = slice(1, 1 + self.has_columns)
        coords = [*map(np.array, coords), *table.coords[last]]
        return Labels((*dims, *table.dims[last]), tuple(coords), table.source)

    def _has_own_steps(self, level: Any, mode: int) -> bool:
        return not np.array_equal(self.codes[mode], _codes(level))

    def continued(
        self, table: Any, mode: int, steps: int, coming: Any
    ) -> tuple["RowLevels", Any]:
        """The rows of further steps of one level, in every series; and their labels."""
        pd, levels = require("pandas", "labels"), levels_of(table)
        latest = np.argsort(-self.codes[mode], kind="stable")
        _, firsts = np.unique(_series(self.codes, mode)[latest], return_index=True)
        ahead, rows = np.indices((steps, len(firsts))).reshape(2, -1)
        rows = latest[firsts][rows]
        codes, labels = self.codes[:, rows], [level[rows] for level in levels]
        labels[mode] = pd.Index(ahead if coming is None else coming[ahead])
        if self._has_own_steps(levels[mode], mode):
            # Each series goes on from its own last reading.
            shared = _own_steps(levels[mode], self.codes, mode)[1][codes[mode]]
            labels[mode] += _as_meant(levels[mode])[rows] - shared
        codes[mode] = ahead
        rows = np.lexsort(codes[::-1])
        lengths = _with(self.lengths, mode, steps)
        index = pd.MultiIndex.from_arrays(labels) if table.levels else labels[0]
        return RowLevels(codes[:, rows], lengths, self.has_columns), list(index[rows])

    def extended(
        self, table: Labels, new: Labels | None, values: np.ndarray, usual: int
    ) -> tuple["RowLevels", Labels, int] | None:
        """Unfold rows that have new labels on one level at most, and say on which."""
        old, found, labels = levels_of(table), levels_of(new), self.labels(table)
        if len(found) != len(old):
            return None
        if {level.name for level in found} == set(labels.dims[: len(old)]):
            found.sort(key=lambda level: labels.dims.index(level.name))
        pairs = zip(old, found, strict=True)
        codes = np.array([known.unique().get_indexer(level) for known, level in pairs])
        own = [n for n, level in enumerate(old) if self._has_own_steps(level, n)]
        mode, *others = {*np.flatnonzero(codes.min(axis=1) < 0), *own} or [usual]
        codes[mode], coords = _codes(found[mode]), found[mode].unique()
        if others or (own and places_of(np.array(coords)) is None):
            return None
        if own:
            step = usual_step(np.diff(np.asarray(places_of(labels.coords[mode]))))
            codes[mode], coords = _own_steps(found[mode], codes, mode, step)
        if not _are_readings(_keys(codes), values):
            return None
        lengths = _with(self.lengths, mode, len(coords))
        labels = replace(labels, coords=_with(labels.coords, mode, np.array(coords)))
        return RowLevels(codes, lengths, self.has_columns), labels, int(mode)


def levels_of(labels: Labels | None) -> list[Any]:
    """Each level of a table's rows, as an index. Plain times count their repeats."""
    if labels is None or len(labels.dims) != 2:
        return []
    if 0 in dict(labels.levels):
        index = index_of(labels, 0)
        return [index.get_level_values(n) for n in range(index.nlevels)]
    if not is_dated(labels.coords[0]):
        return []
    times = _as_meant(index_of(labels, 0))
    repeats = times.to_series().groupby(_codes(times)).cumcount()
    return [times, require("pandas", "labels").Index(repeats.to_numpy())]


def _as_meant(level: Any) -> Any:
    meant = parse_coordinates(np.array(level.unique()))
    return require("pandas", "labels").Index(meant)[_codes(level)]


def _codes(level: Any) -> np.ndarray:
    """Number a level's labels in the order in which they first come, blanks too."""
    return level.factorize(use_na_sentinel=False)[0]


def _keys(codes: np.ndarray) -> np.ndarray:
    """Number the distinct combinations of some levels' codes, in sorted order."""
    keys = np.zeros(codes.shape[1], int)
    for level in codes:
        keys = np.unique(keys * (level.max() + 1) + level, return_inverse=True)[1]
    return keys


def _series(codes: np.ndarray, mode: int) -> np.ndarray:
    return _keys(np.delete(codes, mode, 0))


def _are_readings(keys: np.ndarray, values: np.ndarray) -> bool:
    """Whether each key stands for one reading: repeats are few, or else copies."""
    return 2 * (keys.max() + 1) > len(keys) or are_copies(values, 0, keys)


def _own_steps(
    level: Any, codes: np.ndarray, mode: int, step: float | None = None
) -> tuple[np.ndarray, Any]:
    """Put series that are read at their own times on shared steps, and label those.

    They keep one clock if they overlap enough, and otherwise all end on the last step.
    """
    places = np.asarray(places_of(np.array(level.unique())))[_codes(level)]
    order = np.lexsort((-places, series := _series(codes, mode)))
    series, ages = series[order], places.max() - places[order]
    intervals = np.diff(ages) * (np.diff(series) == 0)
    step = step or usual_step(intervals)
    latest, back = np.searchsorted(series, series), whole_steps(intervals, step)
    back = np.append(0, back.cumsum())
    back -= back[latest]
    by_clock = back + np.round(ages[latest] / step).astype(int)
    back = by_clock if by_clock.max() <= MOST_GROWTH * back.max() else back
    pd, times = require("pandas", "labels"), _as_meant(level)
    unit = pd.Timedelta(step, "s") if is_dated(np.array(times[:9])) else step
    labels = times.dropna().max() - pd.Index(np.arange(back.max(), -1, -1) * unit)
    return (back.max() - back)[np.argsort(order)], labels


def row_levels(labels: Labels, values: np.ndarray) -> RowLevels | None:
    """How to unfold a table, if two levels vary and would not leave it nearly empty."""
    levels, n_rows = levels_of(labels), len(values)
    if not levels or (codes := np.array([*map(_codes, levels)])).any(axis=1).sum() < 2:
        return None
    lengths, keys = (codes.max(axis=1) + 1).tolist(), _keys(codes)
    if 0 not in dict(labels.levels):
        if 2 * lengths[0] > n_rows or are_copies(values, 0, codes[0]):
            return None
        if math.prod(lengths) > n_rows:
            warn(
                "The dates repeat, some more often than others, and the rows of each "
                f"are told apart only by their order. {REPEATS}"
            )
    elif keys.max() + 1 < n_rows and not are_copies(values, 0, keys):
        label = index_of(labels, 0)[np.argmax(np.bincount(keys)[keys])]
        few = _are_readings(keys, values)
        outcome = "the last counts" if few else "all rows are filled as one series"
        warn(f"The row {label} is repeated with other values, so {outcome}. {REPEATS}")
        if not few:
            return None
    mode = int(np.argmax(lengths))
    lone = 2 * np.sum(np.bincount(codes[mode]) == 1) > n_rows
    if (
        (lone or math.prod(lengths) > _MOST_CELLS_PER_ROW * n_rows)
        and _as_meant(levels[mode]).dtype.kind in "mMiuf"
        and 2 * (_series(codes, mode).max() + 1) <= keys.max() + 1
    ):
        codes[mode] = _own_steps(levels[mode], codes, mode)[0]
        lengths[mode] = int(codes[mode].max()) + 1
    if math.prod(lengths) > _MOST_CELLS_PER_ROW * n_rows:
        return None
    return RowLevels(codes, tuple(lengths), values.shape[1] > 1)


def share_readings(values: np.ndarray, labels: Labels) -> np.ndarray:
    """Fill the gaps of each slice from its copies, which have the same label."""
    keys: Any
    for mode, coordinates in enumerate(labels.coords):
        if mode == 0 and 0 in dict(labels.levels) and values.ndim == 2:
            keys = _keys(np.array([*map(_codes, levels_of(labels))]))
            copies = keys.max() + 1 < len(keys) and _are_readings(keys, values)
        else:
            keys = places_of(coordinates)
            copies = keys is not None and are_copies(values, mode, keys)
        if copies:
            rows = np.moveaxis(values, mode, 0)
            table = require("pandas", "labels").DataFrame(rows.reshape(len(rows), -1))
            table = table.fillna(table.groupby(keys).transform("last"))
            values = np.moveaxis(np.array(table).reshape(rows.shape), 0, mode)
    return values


def folded(
    array: np.ndarray, mode: int | None, period: int | None, padded: bool = False
) -> np.ndarray:
    """Split a mode into cycles and steps within a cycle.

    The last cycle is completed with NaN or, if ``padded``, from the one before.
    """
    if mode is None or not period:
        return array
    if short := -(length := array.shape[mode]) % period:
        rest = np.take(array, np.arange(length, length + short) - period, mode)
        array = np.concatenate([array, rest if padded else rest * np.nan], mode)
    return array.reshape(*array.shape[:mode], -1, period, *array.shape[mode + 1 :])


def unfolded(array: np.ndarray, layout: Layout, period: int | None) -> np.ndarray:
    """Undo ``folded``."""
    if (mode := layout.time) is None or not period:
        return array
    array = array.reshape(*array.shape[:mode], -1, *array.shape[mode + 2 :])
    return array[(*[slice(None)] * mode, slice(layout.shape[mode]))]
