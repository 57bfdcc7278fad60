"""Regular grids for times and numbers, with their empty steps kept."""

import datetime
import math
import numbers
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from .._base.limits import check_memory
from .._base.optional import require

if TYPE_CHECKING:
    import pandas

Frequency: TypeAlias = (
    "str | datetime.timedelta | np.timedelta64 | pandas.offsets.BaseOffset"
)
Step: TypeAlias = "Frequency | float | np.number"

_BYTES_PER_STEP = 32


def is_number(step: object) -> bool:
    """Whether ``step`` is a plain number, as opposed to a length of time."""
    return isinstance(step, numbers.Real) and not isinstance(step, np.timedelta64)


def on_grid(
    labels: "pandas.Index", step: Any, column: Hashable
) -> tuple[np.ndarray, "pandas.Index"]:
    """Return each label's place on a grid of ``step``, and that grid."""
    kind = labels.dtype.kind
    if is_number(step):
        if kind not in "iuf":
            raise TypeError(
                f"freq for column {column!r} is the number {step}, but the column "
                f"holds {labels.dtype}. For times, give a frequency such as 'D'."
            )
        return _number_grid(labels.to_numpy(), step, column)
    if kind not in "mM":
        raise TypeError(
            f"freq for column {column!r} is {step!r}, but the column holds "
            f"{labels.dtype} such as {labels[0]}. Give a number as the step, or "
            "convert the column with pandas.to_datetime(..., unit= or format=)."
        )
    pd = require("pandas", "labels")
    offset = _offset(step, column)
    elapsed = isinstance(offset, pd.offsets.Tick)
    if kind == "M" and (isinstance(offset, pd.offsets.Day) or not elapsed):
        return _calendar_grid(labels, offset)
    if not (elapsed or isinstance(offset, pd.offsets.Day)):
        raise ValueError(
            f"freq for column {column!r} is {step!r}, but durations need a step of "
            "fixed length, such as 'h' or '7D'."
        )
    length = pd.Timedelta(offset) if elapsed else pd.Timedelta(days=offset.n)
    return _elapsed_grid(labels, length, column)


def _offset(step: Frequency, column: Hashable) -> "pandas.offsets.BaseOffset":
    pd = require("pandas", "labels")
    try:
        given = pd.Timedelta(step) if isinstance(step, np.timedelta64) else step
        offset = pd.tseries.frequencies.to_offset(given)
    except (TypeError, ValueError):
        offset = None
    if offset is None or offset.n <= 0:
        raise ValueError(
            f"freq for column {column!r} must be a positive pandas frequency, such "
            f"as '15min', 'h', 'D', 'W' or 'MS'; got {step!r}."
        )
    return offset


def _check_length(
    n_steps: float, labels: "np.ndarray | pandas.Index", column: Hashable
) -> None:
    check_memory(
        _BYTES_PER_STEP * n_steps,
        f"A grid of {n_steps:.3g} steps for column {column!r}, from {labels.min()} "
        f"to {labels.max()},",
        "Use a coarser freq, or drop the outlying rows.",
    )


def _number_grid(
    labels: np.ndarray, step: Any, column: Hashable
) -> tuple[np.ndarray, "pandas.Index"]:
    if isinstance(step, bool) or not 0 < step < math.inf:
        raise ValueError(
            f"freq for column {column!r} must be a positive number, got {step}."
        )
    if not np.isfinite(labels).all():
        raise ValueError(f"Column {column!r} holds infinity. Drop those rows.")
    _check_length((float(labels.max()) - float(labels.min())) / step, labels, column)
    whole = isinstance(step, numbers.Integral)
    if whole and labels.dtype.kind != "f":
        steps = labels // int(step)
    else:
        # 0.3 / 0.1 falls just short of 3.
        ratio = labels / float(step)
        steps = np.floor(ratio + 4 * np.spacing(np.abs(ratio)))
    places = (steps - steps.min()).astype(np.int64)
    grid = np.arange(places.max() + 1, dtype=steps.dtype) + steps.min()
    if whole:
        grid = grid.astype(np.int64) if grid.dtype.kind == "f" else grid
        return places, require("pandas", "labels").Index(grid * int(step))
    rounded = [float(f"{edge:.15g}") for edge in grid * float(step)]
    return places, require("pandas", "labels").Index(rounded)


def _elapsed_grid(
    times: "pandas.DatetimeIndex | pandas.TimedeltaIndex",
    step: "pandas.Timedelta",
    column: Hashable,
) -> tuple[np.ndarray, "pandas.Index"]:
    """Steps of equal length, whatever the clocks do."""
    pd = require("pandas", "labels")
    first = times.min()
    _check_length((times.max() - first) / step, times, column)
    if times.dtype.kind == "m":
        origin = first - first % step
    else:
        clock = first.tz_localize(None)
        origin = first - (clock - clock.normalize()) % step
    places = np.asarray((times - origin) // step)
    return places, origin + pd.Index(np.arange(places.max() + 1) * step.asm8)


def _calendar_grid(
    times: "pandas.DatetimeIndex", offset: "pandas.offsets.BaseOffset"
) -> tuple[np.ndarray, "pandas.Index"]:
    """Days, weeks or months on the local clock, however long each lasts."""
    pd = require("pandas", "labels")
    clock = times.tz_localize(None)
    order = clock.argsort()
    sizes = pd.Series(0, index=clock[order]).resample(offset).size()
    places = np.empty(len(times), dtype=np.int64)
    places[order] = np.repeat(np.arange(len(sizes)), sizes.to_numpy())
    # Where clocks change at midnight, a day starts at its earliest instant.
    grid = sizes.index.tz_localize(
        times.tz, ambiguous=np.ones(len(sizes), bool), nonexistent="shift_forward"
    )
    return places, grid
