"""The options ``bounds``, ``where`` and ``max_gap``: what a fill may be, and where."""

import datetime
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np

from .._base.checks import check_integer, preview
from .._base.types import TensorLike
from .._data.opening import as_boolean
from .._decomposition.inputs import Inputs
from .._labels.alignment import alignment
from .._labels.containers import bare_mask, labels_of
from .._labels.coordinates import is_time
from .._labels.modes import Labels
from .._labels.unwrapping import read_with_nan
from .inputs import dtype_names
from .layout import Layout
from .masked import along, nearest_observed, or_else
from .steps import pandas

Limit: TypeAlias = float | TensorLike | Mapping[Any, float | None] | None
Bounds: TypeAlias = (
    tuple[Limit, Limit] | Mapping[Any, tuple[float | None, float | None]] | None
)
MaxGap: TypeAlias = int | str | datetime.timedelta | np.timedelta64 | None


@dataclass(frozen=True)
class Limits:
    """Arrays that broadcast to the tensor's shape."""

    lower: np.ndarray
    upper: np.ndarray
    exists: np.ndarray
    floor: np.ndarray  # 0 where no bound is given and nothing speaks of negative values

    def clip(self, values: np.ndarray, coords: np.ndarray) -> np.ndarray:
        """Clip the values of some cells, and blank those of cells that do not exist."""
        lower, upper, exists, floor = (
            array[_index(array, coords)] if array.size > 1 else array.item()
            for array in (self.lower, self.upper, self.exists, self.floor)
        )
        lower = np.where(np.isfinite(lower), lower, floor)
        return np.where(exists, values.clip(lower, upper), np.nan)

    def without_floor(self, coords: np.ndarray) -> Self:
        """Let the variables of these cells be negative."""
        floor = self.floor.copy()
        floor[_index(floor, coords)] = -np.inf
        return replace(self, floor=floor)

    def without_runs(self, values: np.ndarray, layout: Layout, max_gap: int) -> Self:
        """Leave out the runs of more than ``max_gap`` missing steps of the grid."""
        before, after = nearest_observed(~np.isnan(values), _run_mode(layout))
        short = layout.off_grid(after - before - 1 <= max_gap)
        return replace(self, exists=self.exists & short)

    def for_new_slices(self, mode: int) -> "Limits":
        """The same limits, provided that they do not depend on that mode's index."""
        given = self.lower, self.upper, self.exists
        for option, array in zip(("bounds", "bounds", "where"), given, strict=True):
            if (array != array.take([0], mode)).any():
                raise ValueError(
                    f"{option} varies along mode {mode}, so it says nothing about new "
                    "slices. Fit with one that does not, and apply yours afterwards."
                )
        lower, upper, exists = (array.take([0], mode) for array in given)
        return Limits(lower, upper, exists, self.floor.min(mode, keepdims=True))


def _index(array: np.ndarray, coords: np.ndarray) -> tuple[np.ndarray, ...]:
    """Where some cells lie in an array that broadcasts to the tensor."""
    return tuple(coords * (np.array(array.shape) > 1)[:, None])


def read_limits(bounds: Any, where: Any, inputs: Inputs, tensor: Any) -> Limits:
    """Check both options. Booleans and unsigned integers keep to their ranges too."""
    if isinstance(bounds, Mapping):
        pairs = {key: _pair(pair) for key, pair in bounds.items()}
        bounds = [{key: pair[end] for key, pair in pairs.items()} for end in (0, 1)]
    lower, upper = (_per_cell(limit, inputs, "bounds") for limit in _pair(bounds))
    floor = np.where(np.isnan(lower), 0, -np.inf)
    lower, upper = or_else(lower, -np.inf), or_else(upper, np.inf)
    if np.any(lower > upper) or np.any(lower == np.inf) or np.any(upper == -np.inf):
        raise ValueError("bounds must be (lower, upper), with lower at most upper.")
    exists = _per_cell(True if where is None else where, inputs, "where")
    try:
        exists = as_boolean(exists)
    except ValueError as error:
        raise ValueError(f"In where: {error}") from None
    if np.isfinite(ends := np.array([*map(_range_of, dtype_names(tensor))])).any():
        lower, upper = np.maximum(lower, ends[:, 0]), np.minimum(upper, ends[:, 1])
    return Limits(lower, upper, exists, floor)


def _range_of(dtype: str) -> tuple[float, float]:
    if bits := re.match(r"uint(\d+)", dtype):
        return 0, 2.0 ** int(bits[1]) - 1
    return (0, 1) if dtype.startswith("bool") else (-np.inf, np.inf)


def _pair(bounds: Any) -> Any:
    if bounds is None:
        return None, None
    if not isinstance(bounds, list | tuple | np.ndarray) or len(bounds) != 2:
        raise TypeError(
            "bounds must be (lower, upper), with None for no limit, or a dict of such "
            f"pairs by column; got {bounds!r}."
        )
    return bounds


def _per_cell(given: Any, inputs: Inputs, name: str) -> np.ndarray:
    """A bound or ``where``, matched by label and of the tensor's order."""
    shape, labels, theirs = inputs.data.shape, inputs.labels, labels_of(given)
    is_series = theirs and theirs.from_frame and len(theirs.dims) == 1
    if isinstance(given, Mapping) or (is_series and (labels or name == "bounds")):
        values = _by_label(dict(given.items()), inputs, name)
    elif theirs and labels:
        order = alignment(theirs, labels, name, repeats=True)
        spread = tuple(None if axis is None else slice(None) for axis in order.axes)
        given = order.apply(given)
        values = read_with_nan(bare_mask(given) if name == "where" else given, name)
        values = values[spread]
    else:
        values = read_with_nan(np.nan if given is None else given, name)
    try:
        values = np.array(values, float if name == "bounds" else None)
    except (TypeError, ValueError):
        raise TypeError(f"bounds must hold numbers or None, got {given!r}.") from None
    if values.ndim == 1 and shape[1:] == (1,):  # one entry per value of a series
        values = values[:, None]
    try:
        np.broadcast_to(values, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {values.shape}, which does not broadcast to the "
            f"tensor's shape {shape}."
        ) from None
    return np.array(values, ndmin=len(shape))


def _by_label(given: Mapping[Any, Any], inputs: Inputs, name: str) -> np.ndarray:
    """One value per slice of the last mode that has all the keys as labels.

    As in pandas, the first levels of a label stand for all the labels under them.
    """
    shape, labels = inputs.data.shape, inputs.labels
    coords: Any = enumerate(labels.coords) if labels else [(-1, range(shape[-1]))]
    default = np.nan if name == "bounds" else True
    known: set[Any] = set()
    for mode, names in reversed([pair for pair in coords if pair[1] is not None]):
        keys = list(map(_keys_of, names))
        known |= (own := {key for each in keys for key in each})
        if set(given) <= own:
            found = [next((given[k] for k in ks if k in given), default) for ks in keys]
            return along(np.array(found, float), mode, len(shape))
    strange = [repr(key) for key in given if key not in known] or list(map(repr, given))
    raise ValueError(f"{name} names {preview(strange)}, but no one mode has them all.")


def _keys_of(label: Any) -> list[Any]:
    """What a label answers to, the most exact first."""
    if not isinstance(label, tuple) or not label:
        return [label]
    return [*(label[:count] for count in range(len(label), 0, -1)), label[0]]


def read_max_gap(max_gap: Any, layout: Layout, labels: Labels | None) -> int:
    """How many steps of the grid ``max_gap`` allows."""
    time = _run_mode(layout)
    if isinstance(max_gap, numbers.Real) and not isinstance(max_gap, np.timedelta64):
        return check_integer(max_gap, "max_gap", 0)
    try:
        if not (seconds := pandas().Timedelta(max_gap).total_seconds()) >= 1e-6:
            raise ValueError
    except ValueError:
        raise ValueError(
            f'max_gap must be a number of steps, or a duration such as "6h"; got '
            f"{max_gap!r}."
        ) from None
    if not (labels and is_time(labels.coords[time]) and (step := layout.steps[time])):
        raise ValueError("max_gap is a duration, but no mode has dates. Give it steps.")
    return int(seconds / step + 1e-6)


def _run_mode(layout: Layout) -> int:
    """The mode along which runs of gaps are measured."""
    if layout.time is None and len(layout.shape) > 2:
        raise ValueError("max_gap needs a dense tensor with dates or an ordered mode.")
    return 1 - layout.series if layout.time is None else layout.time
