"""The options ``bounds``, ``where`` and ``max_gap``: what a fill may be, and where."""

import datetime
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from .._base.checks import check_integer, preview
from .._base.types import TensorLike
from .._base.utils import require
from .._data.in_memory import as_boolean
from .._decomposition.inputs import Inputs, unlabelled_mask
from .._labels.alignment import alignment
from .._labels.containers import labels_of
from .._labels.coordinates import is_time
from .._labels.frames import Frame, is_frame
from .._labels.modes import Labels
from .._labels.unwrapping import as_array, with_gaps_as_nan
from .layout import Layout
from .masked import nearest_observed, or_else
from .observed import ObservedData

Limit: TypeAlias = float | TensorLike | Mapping[Any, float | None] | None
Bounds: TypeAlias = (
    tuple[Limit, Limit] | Mapping[Any, tuple[float | None, float | None]] | None
)
MaxGap: TypeAlias = int | str | datetime.timedelta | np.timedelta64 | None


@dataclass(frozen=True)
class FillLimits:
    """Arrays that broadcast to the tensor's shape."""

    lower: np.ndarray
    upper: np.ndarray
    exists: np.ndarray
    floor: np.ndarray  # 0 where no bound is given and nothing speaks of negative values

    def __call__(self, values: np.ndarray, coords: np.ndarray) -> np.ndarray:
        """Clip the values of some cells, and blank those of cells that do not exist."""
        lower, upper, exists, floor = (
            array[_places(array, coords)] if array.size > 1 else array.item()
            for array in (self.lower, self.upper, self.exists, self.floor)
        )
        lower = np.where(np.isfinite(lower), lower, floor)
        return np.where(exists, values.clip(lower, upper), np.nan)

    def lifted_at(self, coords: np.ndarray) -> "FillLimits":
        """Lift the floor of the variables of these cells."""
        floor = self.floor.copy()
        floor[_places(floor, coords)] = -np.inf
        return replace(self, floor=floor)

    def but_long_gaps(self, data: ObservedData, max_gap: int) -> "FillLimits":
        """Leave out the runs of more than ``max_gap`` missing steps."""
        before, after = nearest_observed(~np.isnan(data.source), _time(data.layout))
        short = data.layout.off_grid(after - before - 1 <= max_gap)
        return replace(self, exists=self.exists & short)

    def for_new_slices(self, mode: int) -> "FillLimits":
        """The same limits, provided that they do not depend on that mode's index."""
        given = self.lower, self.upper, self.exists
        for option, array in zip(("bounds", "bounds", "where"), given, strict=True):
            if (array != array.take([0], mode)).any():
                raise ValueError(
                    f"{option} varies along mode {mode}, so it says nothing about new "
                    "slices. Fit with one that does not, and apply yours afterwards."
                )
        lower, upper, exists = (array.take([0], mode) for array in given)
        return FillLimits(lower, upper, exists, self.floor.min(mode, keepdims=True))


def _places(array: np.ndarray, coords: np.ndarray) -> tuple[np.ndarray, ...]:
    """Where some cells lie in an array that broadcasts to the tensor."""
    return tuple(coords * (np.array(array.shape) > 1)[:, None])


def read_limits(
    bounds: Any, where: Any, inputs: Inputs, dtypes: list[Any]
) -> FillLimits:
    """Check both options. Booleans and unsigned integers keep to their ranges too."""
    shape, labels = inputs.data.shape, inputs.labels
    if isinstance(bounds, Mapping):
        pairs = {key: _pair(pair) for key, pair in bounds.items()}
        bounds = [{key: pair[end] for key, pair in pairs.items()} for end in (0, 1)]
    lower, upper = (_limit(limit, shape, labels) for limit in _pair(bounds))
    floor = np.where(np.isnan(lower), 0, -np.inf)
    lower, upper = or_else(lower, -np.inf), or_else(upper, np.inf)
    if np.any(lower > upper) or np.any(lower == np.inf) or np.any(upper == -np.inf):
        raise ValueError("bounds must be (lower, upper), with lower at most upper.")
    try:
        exists = as_boolean(True if where is None else _aligned_where(where, labels))
    except ValueError as error:
        raise ValueError(f"In where: {error}") from None
    if np.isfinite(ends := np.array([*map(_range_of, dtypes)])).any():
        lower, upper = np.maximum(lower, ends[:, 0]), np.minimum(upper, ends[:, 1])
    return FillLimits(lower, upper, _broadcasting(exists, shape, "where"), floor)


def check_not_categorical(dtypes: list[Any], values: np.ndarray | None) -> None:
    """Refuse gaps among categories, as a fill would fall between them."""
    for column, dtype in enumerate(dtypes):
        is_categorical = str(dtype).startswith(("category", "dictionary"))
        if is_categorical and values is not None and np.isnan(values[:, column]).any():
            raise TypeError(
                f"Column {column} of tensor is categorical and has gaps, but fills are "
                "numbers on a scale. Drop it, fill it by ffill, or convert it to float."
            )


def dtypes_of(tensor: Any) -> list[Any]:
    """That of each column of a table, or else the one."""
    if is_frame(tensor):
        return list(Frame(tensor).frame.dtypes)
    return [as_array(tensor, "tensor").dtype]


def _range_of(dtype: Any) -> tuple[float, float]:
    name = str(dtype).lower().removeprefix("torch.")
    if bits := re.match(r"uint(\d+)", name):
        return 0, 2.0 ** int(bits[1]) - 1
    return (0, 1) if name.startswith("bool") else (-np.inf, np.inf)


def steps_in(max_gap: Any, layout: Layout, labels: Labels | None) -> int:
    """How many steps of the grid ``max_gap`` allows."""
    time = _time(layout)
    if isinstance(max_gap, numbers.Real) and not isinstance(max_gap, np.timedelta64):
        return check_integer(max_gap, "max_gap", 0)
    try:
        seconds = require("pandas", "labels").Timedelta(max_gap).total_seconds()
        if not seconds >= 1e-6:
            raise ValueError
    except ValueError:
        raise ValueError(
            f'max_gap must be a number of steps, or a duration such as "6h"; got '
            f"{max_gap!r}."
        ) from None
    if not (labels and is_time(labels.coords[time]) and (step := layout.steps[time])):
        raise ValueError("max_gap is a duration, but no mode has dates. Give it steps.")
    return int(seconds / step + 1e-6)


def _time(layout: Layout) -> int:
    """The mode along which gaps are measured."""
    if layout.time is not None:
        return layout.time
    if len(layout.shape) > 2:
        raise ValueError("max_gap needs a dense tensor with dates or an ordered mode.")
    return 1 - layout.series


def _pair(bounds: Any) -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    if not isinstance(bounds, list | tuple | np.ndarray) or len(bounds) != 2:
        raise TypeError(
            "bounds must be (lower, upper), with None for no limit, or a dict of such "
            f"pairs by column; got {bounds!r}."
        )
    return bounds[0], bounds[1]


def _aligned_where(where: Any, labels: Labels | None) -> np.ndarray:
    theirs = labels_of(where)
    if labels and theirs and theirs.from_frame and len(theirs.dims) < len(labels.dims):
        return _by_label(dict(where.items()), 1.0, (), labels, "where")
    return with_gaps_as_nan(unlabelled_mask(where, labels), "where")


def _limit(limit: Any, shape: tuple[int, ...], labels: Labels | None) -> np.ndarray:
    """One side's limits, with NaN where there is none."""
    theirs = labels_of(limit)
    if theirs and theirs.from_frame and len(theirs.dims) == 1:
        limit, theirs = dict(limit.items()), None
    if isinstance(limit, Mapping):
        values = _by_label(limit, np.nan, shape, labels, "bounds")
    elif theirs and labels:
        order = alignment(theirs, labels, "bounds", repeats=True)
        spread = tuple(None if axis is None else slice(None) for axis in order.axes)
        values = with_gaps_as_nan(order.of_labelled(limit), "bounds")[spread]
    else:
        values = with_gaps_as_nan(np.nan if limit is None else limit, "bounds")
    try:
        values = np.array(values, float)
    except (TypeError, ValueError):
        raise TypeError(f"bounds must hold numbers or None, got {limit!r}.") from None
    return _broadcasting(values, shape, "bounds")


def _by_label(
    given: Mapping[Any, Any],
    default: float,
    shape: tuple[int, ...],
    labels: Labels | None,
    name: str,
) -> np.ndarray:
    """One value per slice of the last mode that has all the keys as labels.

    As in pandas, the first levels of a label stand for all the labels under them.
    """
    coords = labels.coords if labels else [*[None] * (len(shape) - 1), range(shape[-1])]
    known: set[Any] = set()
    for mode, names in reversed(list(enumerate(coords))):
        keys = [] if names is None else list(map(_keys_of, names))
        known |= (own := {key for each in keys for key in each})
        if names is not None and set(given) <= own:
            values = [
                next((given[key] for key in each if key in given), default)
                for each in keys
            ]
            return np.array(values, float).reshape(-1, *[1] * (len(coords) - mode - 1))
    strange = [repr(key) for key in given if key not in known] or list(map(repr, given))
    raise ValueError(
        f"{name} names {preview(strange)}, but no one mode has such labels."
    )


def _keys_of(label: Any) -> list[Any]:
    """What a label answers to, the most exact first."""
    if not isinstance(label, tuple) or not label:
        return [label]
    return [*(label[:count] for count in range(len(label), 0, -1)), label[0]]


def _broadcasting(array: np.ndarray, shape: tuple[int, ...], name: str) -> np.ndarray:
    if array.ndim == 1 and shape[1:] == (1,):  # one entry per value of a series
        array = array[:, None]
    try:
        np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}, which does not broadcast to the tensor's "
            f"shape {shape}."
        ) from None
    return np.array(array, ndmin=len(shape))
