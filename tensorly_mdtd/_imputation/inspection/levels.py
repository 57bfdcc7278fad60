"""A table whose rows have several levels of labels is a tensor folded into rows."""

import collections
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._containers.labels import Labels, as_meant, is_time
from ..._containers.labels.matching import label_keys
from ...dictionaries._dictionary import label_array
from ..gappy_arrays import observed_mean

# The tensor may have this many cells for each of the table's. It may have more if the
# rows of different series alternate, as they cannot then be taken in their order.
_MOST_GROWTH, _MOST_GROWTH_IF_MIXED = 4, 32
_JUMP = 2  # times the usual step, where one series ends and the next begins


def levels_of(labels: Labels | None) -> list[list[Any]] | None:
    """Each level's label on every row. Times that mostly repeat are numbered too."""
    if labels is None or len(labels.dims) != 2 or (rows := labels.coords[0]) is None:
        return None
    if 0 in dict(labels.levels):
        levels = [list(level) for level in zip(*rows, strict=True)]
        unknown = any(None in label_keys(label_array(set(level))) for level in levels)
        return None if unknown or len(levels) < 2 else levels
    if not is_time(rows) or 2 * len(set(times := list(as_meant(rows)))) > len(rows):
        return None
    counters: dict[Any, Any] = collections.defaultdict(itertools.count)
    return [times, [next(counters[time]) for time in times]]


def distinct(level: Sequence[Any]) -> list[Any]:
    """A level's labels, in the order in which they first come."""
    return list(dict.fromkeys(level))


@dataclass(frozen=True)
class RowLevels:
    """One mode for each level, and one for the columns if there are several."""

    codes: np.ndarray  # of shape (n_levels, n_rows)
    lengths: tuple[int, ...]
    has_columns: bool

    @classmethod
    def of(
        cls,
        levels: Sequence[Sequence[Any]],
        known: Sequence[Sequence[Any]],
        n_columns: int,
    ) -> Self | None:
        """Number each level by its ``known`` labels. None if two rows have the same."""
        numbers = [{label: n for n, label in enumerate(labels)} for labels in known]
        codes = np.array(
            [
                [*map(n.__getitem__, level)]
                for n, level in zip(numbers, levels, strict=True)
            ]
        )
        if np.unique(codes, axis=1).shape != codes.shape:
            return None
        return cls(codes, tuple(map(len, known)), n_columns > 1)

    @property
    def is_worth_unfolding(self) -> bool:
        """Whether two levels vary, and the tensor would not be nearly empty."""
        series = self.codes[np.argmin(self.lengths)]
        mixed = 2 * np.count_nonzero(np.diff(series)) > len(series)
        most = _MOST_GROWTH_IF_MIXED if mixed else _MOST_GROWTH
        n_varying = sum(length > 1 for length in self.lengths)
        return n_varying > 1 and math.prod(self.lengths) <= most * self.codes.shape[1]

    def run_on(self, table: np.ndarray) -> bool:
        """Whether values run on where the last level restarts, as months do."""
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

    def continued(
        self, table: Any, level: int, steps: int, coming: Any
    ) -> tuple["RowLevels", Any]:
        """The rows of further steps of one level, in every series; and their labels."""
        series = np.unique(np.delete(self.codes, level, 0), axis=1)
        ahead = np.repeat(np.arange(steps), series.shape[1])
        codes = np.insert(np.tile(series, steps), level, ahead, axis=0)
        codes = codes[:, np.lexsort(codes[::-1])]
        names = [distinct(each) for each in levels_of(table) or ()]
        names[level] = list(range(steps) if coming is None else coming)
        rows = [
            tuple(each[n] for each, n in zip(names, row, strict=True))
            for row in codes.T
        ]
        labels = rows if 0 in dict(table.levels) else [row[0] for row in rows]
        return RowLevels(codes, tuple(map(len, names)), self.has_columns), labels

    def labels(self, table: Labels) -> Labels:
        """The tensor's labels, given the table's."""
        coords = [label_array(distinct(level)) for level in levels_of(table) or ()]
        given = dict(table.levels).get(0, (None, None))
        dims = [n if name is None else name for n, name in enumerate(given)]
        last = slice(1, 1 + self.has_columns)
        return Labels(
            (*dims, *table.dims[last]), (*coords, *table.coords[last]), table.source
        )
