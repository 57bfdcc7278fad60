"""From columns of keys to modes: their labels, their order, and each row's index."""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._base.checks import preview, warn
from .._labels.coordinates import UNEVEN, is_time, spacing_fault, warn_of_exchange
from .._labels.dates import COMMON_YEAR, NAMES, as_months, likely_readings, read_dates
from .._labels.natural_order import dates_within, natural_places, possible_orders
from .table_columns import (
    Keys,
    distinct_keys,
    inferred,
    is_blank,
    is_text,
    read_numbers,
)
from .table_grids import is_dated, is_number, on_grid

_FIX = "List the labels in order in coords, or use an ordered pandas.Categorical."
_SPACING = re.compile(r"[\s\xad\u200b-\u200f\u2060\ufeff]+|\.$")


def label_order(labels: pd.Index) -> np.ndarray:
    """Return the indices that sort labels: text by its meaning, if it has one."""
    try:
        order = labels.argsort()
    except TypeError as error:
        raise TypeError(
            f"Column {labels.name!r} holds labels that cannot be sorted ({error}). "
            "Give them one type, or an order with pandas.Categorical."
        ) from error
    if not is_text(labels):
        return order
    # Starting from the alphabet keeps the rows' order out of ties and messages.
    if not (orders := possible_orders(texts := labels[order].tolist())):
        _warn_if_nearly_ordered(labels[order])
        return order
    # Of several natural orders, prefer one that agrees with the alphabet.
    first, *others = map(np.array, sorted(orders, key=lambda o: o != tuple(sorted(o))))
    # Codes of one width, such as R01C02, are made to be sorted as text.
    if others and (len(set(map(len, texts))) > 1 or likely_readings(texts)):
        start = (first != others[0]).argmax()
        taken, other = (_listed(labels[order[o[start:]]]) for o in (first, others[0]))
        warn(
            f"The labels in column {labels.name!r} have more than one natural order. "
            f"They were put as {taken}, but could be {other}. {_FIX}"
        )
    return order[first]


def _listed(labels: pd.Index) -> str:
    return preview([repr(label) for label in labels])


def _shape(text: str) -> str:
    """Blank out a label's numbers as #, and its calendar names as @."""
    named = re.sub(r"[a-z]{3,}", lambda w: "@" if w[0] in NAMES else w[0], text)
    return re.sub(r"[-+]?\d+([.,]\d+)?", "#", named)


def _warn_if_nearly_ordered(labels: pd.Index) -> None:
    """Speak up if most labels belong to a series that the alphabet scrambles."""
    shapes = labels.str.casefold().map(_shape)
    ((common, count),) = Counter(shapes).most_common(1)
    if count < 2 or 2 * count <= len(labels):
        return
    series, strays = labels[shapes == common], labels[shapes != common]
    orders = list(possible_orders(series.tolist()))
    if orders and (np.diff(orders[0]) < 0).any():
        reason = f"{strays[0]!r} has no place among labels such as {series[0]!r}"
    elif not orders and "@" in common:
        reason = f"the order of labels such as {series[0]!r} is not known"
    else:
        return
    warn(f"Column {labels.name!r} was sorted alphabetically, as {reason}. {_FIX}")


def warn_if_alphabetical(categories: pd.Index) -> None:
    """Speak up if ``astype("category")`` has scrambled a natural order."""
    places = natural_places(categories) if categories.is_monotonic_increasing else None
    if places is not None and (np.diff(places) < 0).any():
        natural = _listed(categories[places.argsort()])
        warn(
            f"Column {categories.name!r} keeps the alphabetical order of its "
            f"categories, but their natural order is {natural}. "
            f"Convert it with .astype(object) to get that. {_FIX}"
        )


def warn_if_alike(labels: pd.Index) -> None:
    """Name two labels that differ only in case or spacing, if there are any."""
    seen: dict[str, str] = {}
    for label in labels if is_text(labels) else ():
        bare = _SPACING.sub("", unicodedata.normalize("NFKC", label).casefold())
        if seen.setdefault(bare, label) != label:
            return warn(
                f"Column {labels.name!r} holds labels that differ only in case or "
                f"spacing, or by a final full stop, such as {seen[bare]!r} and "
                f"{label!r}. They were kept apart. Merge them with .replace() or "
                ".str.casefold(), or list them in coords if they differ."
            )


def warn_if_uneven(labels: pd.Index) -> None:
    """Name the widest gap between times that are in order but not in equal steps."""
    times = np.array(labels.tz_convert(None) if getattr(labels, "tz", None) else labels)
    texts = dates_within(labels.tolist() if is_text(labels) else [])
    if likely_readings(texts) or (not texts and is_time(times)):
        fault, step = spacing_fault(times) or (None, 0)
        if fault == UNEVEN:
            warn(
                f"The times in column {labels.name!r} are unevenly spaced, with a gap "
                f"from {labels[step]} to {labels[step + 1]}, but periodic and smooth "
                "atoms assume equal steps. Pass freq=, such as 'h' or 'D', to put them "
                "on a regular grid, or list every step in coords."
            )


def warn_if_nodes_differ(modes: Sequence[Keys]) -> None:
    """Speak up if two modes are the ends of an edge list, but list other nodes."""
    for one, two in itertools.combinations(modes, 2):
        ours, theirs = set(one.labels), set(two.labels)
        if not 0 < len(odd := ours ^ theirs) < len(ours & theirs):
            continue
        # Hours and days of the month share numbers too, but then some rows pair them.
        loops = two.labels.get_indexer(one.labels)[one.codes] == two.codes
        if is_text(one.labels) or not loops.any():
            warn(
                f"Columns {one.labels.name!r} and {two.labels.name!r} share most of "
                f"their labels, but only one has {_listed(sorted(odd, key=str))}. So "
                f"their modes, of lengths {len(ours)} and {len(theirs)}, do not line "
                "up. If they name the same things, give both the full list in coords."
            )


# Leading zeros and exponents mark identifiers, such as 007 or 1E5.
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,17})(\.[0-9]+)?")
_PLAIN_CLOCK = re.compile(r"\d{1,2}:[0-5]\d(:[0-5]\d)?")
# Text in these forms becomes dates unasked. Other forms keep their spelling.
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_PLAIN_DATE = re.compile(
    r"(?i)(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3\d{4}"
    r"|(\d\d?/\d\d?/|\d\d\.\d\d\.|\d\d?-[a-z]{3}-)\d\d"
    rf"|([a-z]+, )?(\d\d?[ -]{_MONTH}|{_MONTH}( \d\d?)?),?[ -]\d{{4}})([T, ].*)?"
)


def read_modes(
    frame: pd.DataFrame,
    columns: dict[Hashable, pd.Series],
    freq: Any,
    snap: Any,
    zone: Any,
    coords: Mapping[Hashable, Any],
    dropna: bool,
) -> tuple[dict[Hashable, Keys], np.ndarray]:
    """Return every mode's keys for the rows that are kept, and a mask of those."""
    try:
        pd.Timestamp(0, tz=zone)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"timezone must be a zone such as 'UTC', got {zone!r}."
        ) from error
    steps = freq if isinstance(freq, Mapping) else {}
    wanted = {dim: _read_coords(labels, dim) for dim, labels in coords.items()}
    axes = {
        dim: _read_keys(column, steps.get(dim), wanted.get(dim), zone)
        for dim, column in columns.items()
    }
    kept = _complete_rows(frame, list(axes.values()), dropna)
    if steps is not freq:
        # A lone frequency applies to the dates, or else to periods such as Q1 2024.
        steps = {dim: freq for dim, keys in axes.items() if is_dated(keys.labels)}
        for dim in [] if steps else [d for d in axes if _names_dates(axes[d].labels)]:
            axes[dim] = _read_keys(columns[dim], freq, wanted.get(dim), zone)
            steps[dim] = freq
        if not steps:
            raise _no_dates("freq", axes)
    if zone is not None and all(k.labels.dtype.kind != "M" for k in axes.values()):
        raise _no_dates("timezone", axes)
    snapped = _snapped_modes(snap, [dim for dim in steps if steps[dim] is not None])
    for dim, (codes, labels) in axes.items():
        if labels.dtype.kind == "M":  # which are still in the order of the rows
            days = labels.tz_localize(None).normalize().unique()
            warn_of_exchange(days.to_numpy("M8[D]"), f"column {labels.name!r}")
        options = steps.get(dim), wanted.get(dim), dim in snapped
        axes[dim] = _arranged(Keys(codes[kept], labels), columns[dim].dtype, *options)
    warn_if_nodes_differ([axes[d] for d in axes if d not in {*steps, *wanted}])
    return axes, kept


def _read_keys(
    column: pd.Series, step: Any, wanted: pd.Index | None, zone: Any
) -> Keys:
    """Read a column's keys as the numbers, times or text that they are."""
    codes, labels = distinct_keys(column)
    name, timed = column.name, step is not None and not is_number(step)
    as_given = column.dtype == "category" or (wanted is not None and is_text(wanted))
    if timed and isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    elif timed and labels.inferred_type in ("string", "time") and len(labels):
        labels = _read_times(list(map(str, labels)), name, zone)
    elif is_text(labels) and is_number(step):
        labels = pd.Index(read_numbers(labels.tolist(), name))
    elif is_text(labels) and not as_given:
        labels = _read_text(labels.tolist(), name, zone)
    plain = step is None and wanted is None and not as_given
    if (timed or plain) and (months := as_months(labels)):
        labels = _read_times(months, name, zone) if timed else pd.Index(months)
    if zone is not None and labels.dtype.kind == "M":
        labels = _in_zone(labels.rename(name), zone)
    # Different spellings of one number or instant are one key.
    places, distinct = labels.factorize()
    return Keys(codes, labels).recoded(places, distinct.rename(name))


def _read_text(texts: list[str], column: Hashable, zone: Any) -> pd.Index:
    """Read distinct keys as what they plainly are: dates, numbers or text."""
    mostly_dates = 2 * sum(bool(_PLAIN_DATE.fullmatch(t)) for t in texts) > len(texts)
    if mostly_dates or all(map(_PLAIN_CLOCK.fullmatch, texts)):
        return _read_times(texts, column, zone)
    if all(map(_PLAIN_NUMBER.fullmatch, texts)):
        numbers = pd.Index(pd.to_numeric(texts))
        # Versions 1.1 and 1.10 are two labels, but one number.
        if numbers.is_unique:
            return numbers
    return pd.Index(texts, dtype=object)


def _read_times(texts: list[str], column: Hashable, zone: Any) -> pd.Index:
    """Read dates, or times of day, which become durations since midnight."""
    try:
        times, layout, _, _, zoned = read_dates(dates_within(texts))
    except ValueError as error:
        raise ValueError(
            f"Column {column!r} holds {error}. Correct it, or convert the column with "
            "pandas.to_datetime(..., format=...). If these are not dates, keep them as "
            "text with .astype('category')."
        ) from None
    if zone is None and len(zoned) > 1:
        raise ValueError(
            f"Column {column!r} holds times with several UTC offsets, as in "
            f"{sorted(zoned.values())[:2]}. Pass timezone= to say where days begin, "
            "such as 'Europe/Paris' or 'UTC'."
        )
    if "%y" in layout:
        warn(
            f"Column {column!r} holds years of two digits, and {texts[0]!r} was read "
            f"as {times[0]:%Y-%m-%d}. To choose the reading, convert the column with "
            "pandas.to_datetime(..., format=...)."
        )
    return times if layout else times.tz_localize(None) - np.datetime64(COMMON_YEAR)


def _in_zone(times: pd.Index, zone: Any) -> pd.Index:
    if times.tz is not None:
        return times.tz_convert(zone)
    zoned = times.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if zoned.hasnans:
        raise ValueError(
            f"Column {times.name!r} holds {times[zoned.isna()].min()}, which a clock "
            f"change in {zone} skips or repeats. Leave timezone out to go by the clock "
            "as written, or settle it with Series.dt.tz_localize."
        )
    return zoned


def _names_dates(labels: pd.Index) -> bool:
    """Whether labels that are kept as they are would be dates, given a frequency."""
    readings = likely_readings(dates_within(labels.tolist() if is_text(labels) else []))
    return isinstance(labels, pd.PeriodIndex) or any(not r.cycle for r in readings)


def _no_dates(option: str, axes: dict[Hashable, Keys]) -> ValueError:
    held = ", ".join(f"{dim!r} holds {keys.labels[0]}" for dim, keys in axes.items())
    return ValueError(
        f"{option} applies to dates, but no mode has any that can take it ({held}). "
        "Convert a column with pandas.to_datetime, or name the mode in "
        "freq={mode name: step}. Any coords for it must be dates too."
    )


def _snapped_modes(snap: Any, gridded: list[Hashable]) -> list[Hashable]:
    if isinstance(snap, bool | np.bool_):
        if snap and not gridded:
            raise ValueError("snap needs freq, which gives the steps to snap to.")
        return gridded if snap else []
    if isinstance(snap, str | Mapping) or not isinstance(snap, Iterable):
        raise TypeError(f"snap must be True, False or a list of modes, got {snap!r}.")
    dims = list(snap)
    if unknown := [dim for dim in dims if dim not in gridded]:
        raise ValueError(f"snap names {unknown}, but freq gives steps for {gridded}.")
    return dims


def _complete_rows(frame: pd.DataFrame, axes: list[Keys], dropna: bool) -> np.ndarray:
    """Mark the rows that have every key. Refuse the others, unless told or blank."""
    empty = np.array([keys.codes < 0 for keys in axes])
    kept, keyless = np.array(~empty.any(axis=0)), np.flatnonzero(empty.all(axis=0))
    empty[:, keyless[is_blank(frame.iloc[keyless])]] = False
    for keys, rows in zip(axes, empty, strict=True):
        if rows.any() and not dropna:
            raise ValueError(
                f"Column {keys.labels.name!r} is empty in {rows.sum():,} of "
                f"{len(rows):,} rows, first in row {frame.index[rows.argmax()]}. "
                "Fill it in, or pass dropna=True to leave those rows out. (pandas "
                "reads labels such as 'NA' as empty unless keep_default_na=False.)"
            )
    if not kept.any():
        raise ValueError("frame has no row with an entry for every mode.")
    return kept


def _arranged(
    keys: Keys, dtype: Any, step: Any, wanted: pd.Index | None, snap: bool
) -> Keys:
    """Put keys, none of them empty, in the order of the finished mode."""
    name, free = keys.labels.name, step is None and wanted is None
    if free and dtype == "category":
        if dtype.ordered:
            return keys
        warn_if_alphabetical(keys.labels)
    else:
        codes, used = pd.factorize(keys.codes)
        keys = Keys(codes, _whole(keys.labels[used]))
        if free or step is not None:
            order = label_order(keys.labels)
            keys = keys.recoded(np.argsort(order), keys.labels[order])
    if free:
        warn_if_alike(keys.labels)
        warn_if_uneven(keys.labels)
    elif step is not None:
        keys = keys.recoded(*on_grid(keys.labels, step, snap))
    if wanted is None:
        return keys
    places = wanted.get_indexer(keys.labels)
    if unknown := [repr(label) for label in keys.labels[places < 0]]:
        raise ValueError(
            f"Column {name!r} holds labels that its coords lack: {preview(unknown)}. "
            "Add them to coords, or drop those rows."
        )
    return keys.recoded(places, wanted)


def _whole(labels: pd.Index) -> pd.Index:
    """pandas reads a column of integers as floats if it has a gap."""
    exact = labels.dtype.kind == "f" and np.all(np.abs(labels) < 2**53)
    return labels.astype(np.int64) if exact and np.all(labels % 1 == 0) else labels


def _read_coords(given: Iterable[Hashable], dim: Hashable) -> pd.Index:
    """Check the labels that the caller wants along a mode."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise TypeError(f"coords[{dim!r}] must be a list of labels, got {given!r}.")
    items = given if hasattr(given, "dtype") else list(given)
    wanted = pd.Index(items, tupleize_cols=False)
    if isinstance(wanted.dtype, pd.ArrowDtype):
        wanted = inferred(wanted)
    if isinstance(given, set | frozenset):
        wanted = wanted[label_order(wanted.rename(dim))]
    if not wanted.is_unique:
        repeated = preview(wanted[wanted.duplicated()].unique())
        raise ValueError(f"coords[{dim!r}] repeats {repeated}. List each label once.")
    return wanted
