"""A table whose rows have several levels of labels is a tensor folded into rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._api.optional import require
from ..._api.warnings import warn
from ..._containers.labels import Labels, as_meant, index_of
from ..gappy_arrays import observed_mean
from .steps import (
    MOST_GROWTH,
    are_copies,
    is_dated,
    places_of,
    usual_step,
    whole_steps,
)

_MOST_CELLS_PER_ROW = 32  # beyond which the tensor would be nearly empty
_JUMP = 2  # times the usual step, where one series ends and the next begins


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
        across, within = (
            observed_mean(steps[rows], 0) for rows in (restarts, ~restarts)
        )
        return bool(2 * (across < _JUMP * within).sum() > table.shape[1])

    def spread(self, table: np.ndarray, absent: float | bool) -> np.ndarray:
        """Unfold a table."""
        tensor = np.full((*self.lengths, table.shape[1]), absent, table.dtype)
        tensor[tuple(self.codes)] = table
        return tensor if self.has_columns else tensor[..., 0]

    def gathered(self, tensor: np.ndarray) -> np.ndarray:
        """Undo ``spread``. Modes of length 1 stand for all their slices."""
        varies = np.array(tensor.shape[: len(self.lengths)])[:, None] > 1
        codes = self.codes * varies if varies.any() else self.codes[:, :1] * 0
        return tensor[tuple(codes)].reshape(codes.shape[1], -1)

    def cells_in_tensor(self, coords: np.ndarray) -> np.ndarray:
        """Move cells of the table."""
        return np.vstack([self.codes[:, coords[0]], coords[1 : 1 + self.has_columns]])

    def cells_in_table(self, coords: np.ndarray) -> np.ndarray:
        """Undo ``cells_in_tensor``."""
        rows = np.zeros(self.lengths, int)
        rows[tuple(self.codes)] = np.arange(self.codes.shape[1])
        columns = coords[-1] * self.has_columns
        return np.stack([rows[tuple(coords[: len(self.lengths)])], columns])

    def labels(self, table: Labels) -> Labels:
        """The tensor's labels, given the table's."""
        coords = [
            _own_steps(level, self.codes, n)[1]
            if self._has_own_steps(level, n)
            else level.unique()
            for n, level in enumerate(levels_of(table))
        ]
        given = dict(table.levels).get(0, (None, None))
        dims = [n if name is None else name for n, name in enumerate(given)]
        last = slice(1, 1 + self.has_columns)
        return Labels(
            (*dims, *table.dims[last]),
            (*map(np.array, coords), *table.coords[last]),
            table.source,
        )

    def _has_own_steps(self, level: Any, mode: int) -> bool:
        return not np.array_equal(self.codes[mode], _codes(level))

    def continued(
        self, table: Any, mode: int, steps: int, coming: Any
    ) -> tuple["RowLevels", Any]:
        """The rows of further steps of one level, in every series; and their labels."""
        pd, levels = require("pandas", "labels"), levels_of(table)
        latest = np.argsort(-self.codes[mode], kind="stable")
        _, firsts = np.unique(_series(self.codes, mode)[latest], return_index=True)
        rows, ahead = (
            np.tile(latest[firsts], steps),
            np.arange(steps).repeat(len(firsts)),
        )
        codes, labels = self.codes[:, rows], [level[rows] for level in levels]
        labels[mode] = pd.Index(ahead if coming is None else coming[ahead])
        if self._has_own_steps(levels[mode], mode):
            # Each series goes on from its own last reading.
            shared = _own_steps(levels[mode], self.codes, mode)[1][codes[mode]]
            labels[mode] += _as_meant(levels[mode])[rows] - shared
        codes[mode] = ahead
        rows = np.lexsort(codes[::-1])
        lengths = (*self.lengths[:mode], steps, *self.lengths[mode + 1 :])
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
        lengths = (*self.lengths[:mode], len(coords), *self.lengths[mode + 1 :])
        coords = (*labels.coords[:mode], np.array(coords), *labels.coords[mode + 1 :])
        levels = RowLevels(codes, lengths, self.has_columns)
        return levels, replace(labels, coords=coords), int(mode)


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
    meant = as_meant(np.array(level.unique()))
    return require("pandas", "labels").Index(meant)[_codes(level)]


def _codes(level: Any) -> np.ndarray:
    """Number a level's labels in the order in which they first come, blanks too."""
    return level.factorize(use_na_sentinel=False)[0]


def _codes_of(levels: Sequence[Any]) -> np.ndarray:
    return np.array([_codes(level) for level in levels])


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
    if not levels or (codes := _codes_of(levels)).any(axis=1).sum() < 2:
        return None
    lengths, keys = (codes.max(axis=1) + 1).tolist(), _keys(codes)
    if 0 not in dict(labels.levels):
        if 2 * lengths[0] > n_rows or are_copies(values, 0, codes[0]):
            return None
        if math.prod(lengths) > n_rows:
            warn(
                "The dates repeat, some more often than others, and the rows of each "
                "are told apart only by their order. If they belong to several series, "
                "add the column or level that names those."
            )
    elif keys.max() + 1 < n_rows and not are_copies(values, 0, keys):
        label = index_of(labels, 0)[np.argmax(np.bincount(keys)[keys])]
        few = _are_readings(keys, values)
        outcome = "the last counts" if few else "all rows are filled as one series"
        warn(
            f"The row {label} is repeated with other values, so {outcome}. Drop the "
            "repeats, or add the column or level that tells them apart."
        )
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
            keys = _keys(_codes_of(levels_of(labels)))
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
