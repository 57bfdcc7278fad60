"""From a column of keys to a mode: its labels, and each row's index along it."""

import datetime
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING

import numpy as np

from .._api.checks import preview
from .._api.optional import require
from .columns import Keys, distinct_keys, is_text
from .doubts import warn_if_alike, warn_if_uneven
from .frames import plain_labels
from .grids import Step, is_number, on_grid
from .ordering import label_order, warn_if_alphabetical
from .text import Zone, names_dates, read_labels, read_numbers, read_times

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
    elif step is not None and all(isinstance(x, datetime.time) for x in labels):
        labels = read_times([time.isoformat() for time in labels], name, timezone)
    if timezone is not None and labels.dtype.kind == "M":
        labels = _in_zone(labels, timezone, name)
    # Different spellings of one number or instant are one key.
    return Keys(codes, labels).recoded(*labels.factorize())


def could_be_dates(labels: "pandas.Index") -> bool:
    """Whether labels that are kept as they are would be dates, given a frequency."""
    if is_text(labels):
        return names_dates(labels.tolist())
    return isinstance(labels, require("pandas", "labels").PeriodIndex)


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
    snap: bool,
) -> Keys:
    """Put keys, none of them empty, in the order of the finished mode."""
    name = column.name
    if step is not None:
        keys = _sorted(_used(keys), name)
        keys = keys.recoded(*on_grid(keys.labels, step, name, snap))
        return keys if wanted is None else _placed(keys, wanted, name)
    if wanted is not None:
        return _placed(_used(keys), wanted, name)
    if column.dtype != "category":
        keys = _sorted(_used(keys), name)
    elif column.cat.ordered:
        return keys
    else:
        warn_if_alphabetical(keys.labels, name)
    warn_if_alike(keys.labels, name)
    warn_if_uneven(keys.labels, name)
    return keys


def _sorted(keys: Keys, column: Hashable) -> Keys:
    order = label_order(keys.labels, column)
    return keys.recoded(np.argsort(order), keys.labels[order])


def _used(keys: Keys) -> Keys:
    """Drop the labels that no row uses."""
    used = np.flatnonzero(np.bincount(keys.codes))
    places = np.full(len(keys.labels), -1)
    places[used] = np.arange(len(used))
    labels = keys.labels[used]
    # pandas reads a column of integers as floats if it has a gap.
    if labels.dtype.kind == "f" and np.all(np.abs(labels) < 2**53):
        whole = labels.astype(np.int64)
        labels = whole if (whole == labels).all() else labels
    return keys.recoded(places, labels)


def read_coords(given: Iterable[Hashable], dim: Hashable) -> "pandas.Index":
    """Check the labels that the caller wants along a mode."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise TypeError(f"coords[{dim!r}] must be a list of labels, got {given!r}.")
    pd = require("pandas", "labels")
    items = given if hasattr(given, "dtype") else list(given)
    wanted = pd.Index(items, tupleize_cols=False)
    if isinstance(wanted.dtype, pd.ArrowDtype):
        wanted = plain_labels(wanted)
    if isinstance(given, set | frozenset):
        wanted = wanted[label_order(wanted, dim)]
    if not wanted.is_unique:
        repeated = preview(wanted[wanted.duplicated()].unique())
        raise ValueError(f"coords[{dim!r}] repeats {repeated}. List each label once.")
    return wanted


def _placed(keys: Keys, wanted: "pandas.Index", column: Hashable) -> Keys:
    places = wanted.get_indexer(keys.labels)
    if unknown := keys.labels[places < 0].tolist():
        listed = preview([repr(label) for label in unknown])
        raise ValueError(
            f"Column {column!r} holds labels that its coords lack: {listed}. Add "
            "them to coords, or drop those rows."
        )
    return keys.recoded(places, wanted)
