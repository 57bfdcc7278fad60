"""From a column of keys to a mode: its labels, and each row's index along it."""

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING

import numpy as np

from .._base.checks import preview
from .._base.optional import require
from .._base.warnings import warn
from .columns import Keys, distinct_keys, is_text
from .grids import Step, is_number, on_grid
from .text import Zone, read_labels, read_numbers, read_times

if TYPE_CHECKING:
    import pandas


def read_keys(
    column: "pandas.Series",
    step: "Step | None",
    wanted: "pandas.Index | None",
    timezone: Zone | None,
) -> Keys:
    """Read a column's keys as the numbers, times or text that they are."""
    pd = require("pandas", "labels")
    codes, labels = distinct_keys(column)
    name, categorical = column.name, isinstance(column.dtype, pd.CategoricalDtype)
    if is_text(labels):
        texts = labels.tolist()
        if is_number(step):
            labels = pd.Index(read_numbers(texts, name))
        elif step is not None:
            labels = read_times(texts, name, timezone)
        elif not categorical and (wanted is None or not is_text(wanted)):
            labels = read_labels(texts, name, timezone)
    elif step is not None and isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if timezone is not None and labels.dtype.kind == "M":
        labels = _in_zone(labels, timezone, name)
    # Different spellings of one number or instant are one key.
    return Keys(codes, labels).recoded(*labels.factorize())


def _in_zone(
    times: "pandas.DatetimeIndex", timezone: Zone, column: Hashable
) -> "pandas.DatetimeIndex":
    if times.tz is not None:
        return times.tz_convert(timezone)
    zoned = times.tz_localize(timezone, ambiguous="NaT", nonexistent="NaT")
    if zoned.hasnans:
        raise ValueError(
            f"Column {column!r} holds {times[zoned.isna()].min()}, which a clock "
            f"change in {timezone} skips or repeats. Leave timezone out to go by "
            "the clock as written, or settle it with Series.dt.tz_localize."
        )
    return zoned


def arrange(
    keys: Keys,
    column: "pandas.Series",
    step: "Step | None",
    wanted: "pandas.Index | None",
) -> Keys:
    """Put keys, none of them empty, in the order of the finished mode."""
    if step is not None or wanted is not None or column.dtype != "category":
        keys = _sorted(keys, column.name)
        if step is not None:
            keys = keys.recoded(*on_grid(keys.labels, step, column.name))
        elif wanted is None:
            _warn_if_uneven(keys.labels, column.name)
    return keys if wanted is None else _placed(keys, wanted, column.name)


def _sorted(keys: Keys, column: Hashable) -> Keys:
    """Sort the labels that some row uses, and drop the others."""
    used = np.flatnonzero(np.bincount(keys.codes))
    try:
        used = used[keys.labels[used].argsort()]
    except TypeError as error:
        raise TypeError(
            f"Column {column!r} holds labels that cannot be sorted ({error}). Give "
            "them one type, or an order with pandas.Categorical."
        ) from error
    places = np.full(len(keys.labels), -1)
    places[used] = np.arange(len(used))
    labels = keys.labels[used]
    # pandas reads a column of integers as floats if it has a gap.
    if labels.dtype.kind == "f" and np.all(np.abs(labels) < 2**53):
        whole = labels.astype(np.int64)
        labels = whole if (whole == labels).all() else labels
    return keys.recoded(places, labels)


def _warn_if_uneven(labels: "pandas.Index", column: Hashable) -> None:
    if labels.dtype.kind != "M":
        return
    # Steps may be equal in elapsed time, on the local clock or in months.
    scales = labels.asi8, labels.tz_localize(None).asi8, 12 * labels.year + labels.month
    gaps = [np.unique(np.diff(scale)) for scale in scales]
    if not any(len(found) <= 1 and found.all() for found in gaps):
        warn(
            f"The times in column {column!r} are unevenly spaced, but periodic and "
            "smooth atoms assume equal steps. Pass freq=, such as 'h' or 'D', to put "
            "them on a regular grid."
        )


def read_coords(given: Iterable[Hashable], dim: Hashable) -> "pandas.Index":
    """Check the labels that the caller wants along a mode."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise TypeError(f"coords[{dim!r}] must be a list of labels, got {given!r}.")
    pd = require("pandas", "labels")
    items = given if hasattr(given, "dtype") else list(given)
    wanted = pd.Index(items, tupleize_cols=False)
    if isinstance(given, set | frozenset):
        wanted = wanted.sort_values()
    if not wanted.is_unique:
        repeated = preview(wanted[wanted.duplicated()].unique())
        raise ValueError(f"coords[{dim!r}] repeats {repeated}. List each label once.")
    return wanted


def _placed(keys: Keys, wanted: "pandas.Index", column: Hashable) -> Keys:
    places = wanted.get_indexer(keys.labels)
    unknown = np.unique(keys.codes[places[keys.codes] < 0])
    if unknown.size:
        listed = preview([repr(label) for label in keys.labels[unknown].tolist()])
        raise ValueError(
            f"Column {column!r} holds labels that its coords lack: {listed}. Add "
            "them to coords, or drop those rows."
        )
    return keys.recoded(places, wanted)
