"""What each mode is, and the regular grid on which gaps are filled."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .levels import RowLevels

# A covariance costs the cube of its series, so more than this many are split up.
MOST_SERIES = 256
MOST_ORDERED_MODES = 3  # that are looked along, the smoothest first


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
    levels: RowLevels | None = None  # if the modes are those of a table, unfolded

    def with_mode(
        self,
        mode: int,
        length: int,
        rows: np.ndarray | None = None,
        places: np.ndarray | None = None,
    ) -> "Layout":
        """The layout of other slices of one mode."""

        def changed(items: tuple[Any, ...], item: Any) -> tuple[Any, ...]:
            return (*items[:mode], item, *items[mode + 1 :])

        return replace(
            self,
            shape=changed(self.shape, length),
            rows=changed(self.rows, rows),
            places=changed(self.places, places),
        )

    def on_grid(self, array: np.ndarray, absent: float | bool) -> np.ndarray:
        """Move an array of the tensor's shape to the grid."""
        array = self.levels.spread(array, absent) if self.levels else array
        for mode, rows in enumerate(self.rows):
            if rows is not None:
                shape = (
                    *array.shape[:mode],
                    self.shape[mode],
                    *array.shape[mode + 1 :],
                )
                grown = np.full(shape, absent, array.dtype)
                np.moveaxis(grown, mode, 0)[rows] = np.moveaxis(array, mode, 0)
                array = grown
        return array

    def off_grid(self, array: np.ndarray) -> np.ndarray:
        """Undo ``on_grid``. A mode of length 1 stands for all its slices, and stays."""
        for mode, rows in enumerate(self.rows):
            if rows is not None and array.shape[mode] > 1:
                array = array.take(rows, mode)
        return self.levels.gathered(array) if self.levels else array

    def cells_off_grid(self, coords: np.ndarray) -> np.ndarray:
        """Undo ``cells_on_grid``."""
        coords = coords.copy()
        for mode, rows in enumerate(self.rows):
            if rows is not None:
                order = np.argsort(rows)
                coords[mode] = order[np.searchsorted(rows[order], coords[mode])]
        return self.levels.cells_in_table(coords) if self.levels else coords

    def mode_in_tensor(self, mode: int) -> int:
        """The tensor's mode that one of the grid's comes from."""
        return int(mode >= len(self.levels.lengths)) if self.levels else mode

    def cells_on_grid(self, coords: np.ndarray) -> np.ndarray:
        """Move cells of the tensor to the grid."""
        coords = self.levels.cells_in_tensor(coords) if self.levels else coords
        pairs = zip(self.rows, coords, strict=True)
        return np.stack(
            [given if rows is None else rows[given] for rows, given in pairs]
        )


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
