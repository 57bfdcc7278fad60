"""From columns of keys to modes: their labels in order, or on a regular grid."""

import contextlib
import itertools
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from .._backend.resources import check_memory
from .._base.checks import preview, warn
from .._base.utils import is_instance
from .._labels.coordinates import (
    UNEVEN,
    find_spacing_fault,
    is_time,
    warn_if_day_month_swapped,
)
from .._labels.dates import NAMES, Reading, date_readings, strip_shared_words
from .._labels.frames import LARGEST_EXACT
from .._labels.natural_order import natural_places, possible_orders
from .table_columns import Keys, blank_rows, infer_type, is_number, is_text, read_keys

_FIX = "List the labels in order in coords, or use an ordered pandas.Categorical."
_NUMBER = re.compile(r"[-+]?\d+([.,]\d+)?")
_SPACING = re.compile(r"[\s\xad\u200b-\u200f\u2060\ufeff]+|\.$")
_BYTES_PER_STEP = 32  # a grid and its temporaries, as four arrays of int64
# Times that all lie within this share of a step from the grid were meant to be on it.
_JITTER = 0.05

# Each key's place on a grid, and the labels of that grid.
Grid: TypeAlias = tuple[np.ndarray, pd.Index]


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
        dim: read_keys(column, steps.get(dim), wanted.get(dim), zone)
        for dim, column in columns.items()
    }
    kept = _complete_rows(frame, list(axes.values()), dropna)
    if steps is not freq:
        # A lone frequency applies to the dates, or else to periods such as Q1 2024.
        steps = {dim: freq for dim, keys in axes.items() if _is_dated(keys.labels)}
        for dim, (_, labels) in () if steps else axes.items():
            dated = any(not reading.cycle for reading in _date_readings(labels))
            if dated or isinstance(labels, pd.PeriodIndex):
                axes[dim] = read_keys(columns[dim], freq, wanted.get(dim), zone)
                steps[dim] = freq
        if not steps:
            raise _no_dates("freq", axes)
    if zone is not None and all(k.labels.dtype.kind != "M" for k in axes.values()):
        raise _no_dates("timezone", axes)
    gridded = [dim for dim in steps if steps[dim] is not None]
    if isinstance(snap, bool | np.bool_):
        snap = (gridded or list(axes)) if snap else []
    if isinstance(snap, str | Mapping) or not isinstance(snap, Iterable):
        raise TypeError(f"snap must be True, False or a list of modes, got {snap!r}.")
    if unknown := (snapped := set(snap)) - set(gridded):
        raise ValueError(f"snap needs freq, which gives no step for {list(unknown)}.")
    for dim, (codes, labels) in axes.items():
        if labels.dtype.kind == "M":  # which are still in the order of the rows
            days = labels.tz_localize(None).normalize().unique()
            warn_if_day_month_swapped(days.to_numpy("M8[D]"), f"column {labels.name!r}")
        options = steps.get(dim), wanted.get(dim), dim in snapped
        axes[dim] = _arrange(Keys(codes[kept], labels), columns[dim].dtype, *options)
    _warn_if_nodes_differ([axes[d] for d in axes if d not in {*steps, *wanted}])
    return axes, kept


def _date_readings(labels: pd.Index) -> list[Reading]:
    """The ways to read text labels as dates, amid any words that they share."""
    return date_readings(strip_shared_words(list(labels))) if is_text(labels) else []


def _no_dates(option: str, axes: dict[Hashable, Keys]) -> ValueError:
    """The error for an option that needs a mode of dates."""
    held = ", ".join(f"{dim!r} holds {keys.labels[0]}" for dim, keys in axes.items())
    return ValueError(
        f"{option} applies to dates, but no mode has any that can take it ({held}). "
        "Convert a column with pandas.to_datetime, or name the mode in "
        "freq={mode name: step}. Any coords for it must be dates too."
    )


def _complete_rows(frame: pd.DataFrame, axes: list[Keys], dropna: bool) -> np.ndarray:
    """Mark the rows that have every key. Refuse the others, unless told or blank."""
    empty = np.array([keys.codes < 0 for keys in axes])
    kept, keyless = np.array(~empty.any(axis=0)), np.flatnonzero(empty.all(axis=0))
    empty[:, keyless[blank_rows(frame.iloc[keyless])]] = False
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


def _arrange(
    keys: Keys, dtype: Any, step: Any, wanted: pd.Index | None, snap: bool
) -> Keys:
    """Put keys, none of them empty, in the order of the finished mode."""
    name, free = keys.labels.name, step is None and wanted is None
    if free and dtype == "category":
        if dtype.ordered:
            return keys
        _warn_if_alphabetical(keys.labels)
    else:
        codes, used = pd.factorize(keys.codes)
        labels = keys.labels[used]
        # pandas reads a column of integers as floats if it has a gap.
        if labels.dtype.kind == "f" and np.all(np.abs(labels) < LARGEST_EXACT):
            labels = labels if np.any(labels % 1) else labels.astype(np.int64)
        keys = Keys(codes, labels)
        if free or step is not None:
            order = _natural_order(keys.labels)
            keys = keys.recode(np.argsort(order), keys.labels[order])
    if free:
        _warn_if_alike(keys.labels)
        _warn_if_uneven(keys.labels)
    elif step is not None:
        keys = keys.recode(*_bin_labels(keys.labels, step, snap))
    if wanted is None:
        return keys
    places = wanted.get_indexer(keys.labels)
    if unknown := _preview(keys.labels[places < 0]):
        raise ValueError(
            f"Column {name!r} holds labels that its coords lack: {unknown}. Add them "
            "to coords, or drop those rows."
        )
    return keys.recode(places, wanted)


def _read_coords(given: Iterable[Hashable], dim: Hashable) -> pd.Index:
    """Check the labels that the caller wants along a mode."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise TypeError(f"coords[{dim!r}] must be a list of labels, got {given!r}.")
    items = given if hasattr(given, "dtype") else list(given)
    wanted = pd.Index(items, tupleize_cols=False)
    if isinstance(wanted.dtype, pd.ArrowDtype):
        wanted = infer_type(wanted)
    if isinstance(given, set | frozenset):
        wanted = wanted[_natural_order(wanted.rename(dim))]
    if not wanted.is_unique:
        repeated = preview(wanted[wanted.duplicated()].unique())
        raise ValueError(f"coords[{dim!r}] repeats {repeated}. List each label once.")
    return wanted


def _natural_order(labels: pd.Index) -> np.ndarray:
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
    if others and (len(set(map(len, texts))) > 1 or date_readings(texts)):
        start = (first != others[0]).argmax()
        taken, other = (_preview(labels[order[o[start:]]]) for o in (first, others[0]))
        warn(
            f"The labels in column {labels.name!r} have more than one natural order. "
            f"They were put as {taken}, but could be {other}. {_FIX}"
        )
    return order[first]


def _preview(labels: pd.Index) -> str:
    """Quote the first few labels, for a message."""
    return preview([repr(label) for label in labels])


def _warn_if_nearly_ordered(labels: pd.Index) -> None:
    """Warn if most labels belong to a series that the alphabet scrambles."""
    # A label's shape has # for each number, and @ for each name of a month or a day.
    blank = partial(re.sub, r"[a-z]{3,}", lambda w: "@" if w[0] in NAMES else w[0])
    shapes = labels.map(lambda text: _NUMBER.sub("#", blank(text.casefold())))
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


def _warn_if_alphabetical(categories: pd.Index) -> None:
    """Warn if ``astype("category")`` has scrambled a natural order."""
    places = natural_places(categories) if categories.is_monotonic_increasing else None
    if places is not None and (np.diff(places) < 0).any():
        natural = _preview(categories[places.argsort()])
        warn(
            f"Column {categories.name!r} keeps the alphabetical order of its "
            f"categories, but their natural order is {natural}. "
            f"Convert it with .astype(object) to get that. {_FIX}"
        )


def _warn_if_alike(labels: pd.Index) -> None:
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


def _warn_if_uneven(labels: pd.Index) -> None:
    """Name the widest gap between times that are in order but not in equal steps."""
    times = np.array(labels.tz_convert(None) if getattr(labels, "tz", None) else labels)
    are_times = _date_readings(labels) if is_text(labels) else is_time(times)
    if are_times and (found := find_spacing_fault(times)) and found[0] == UNEVEN:
        warn(
            f"The times in column {labels.name!r} are unevenly spaced, with a gap from "
            f"{labels[found[1]]} to {labels[found[1] + 1]}, but periodic and smooth "
            "atoms assume equal steps. Pass freq=, such as 'h' or 'D', to put them on "
            "a regular grid, or list every step in coords."
        )


def _warn_if_nodes_differ(modes: Sequence[Keys]) -> None:
    """Warn if two modes are the ends of an edge list, but list other nodes."""
    for one, two in itertools.combinations(modes, 2):
        ours, theirs = set(one.labels), set(two.labels)
        if not 0 < len(odd := ours ^ theirs) < len(ours & theirs):
            continue
        # Hours and days of the month share numbers too, but then some rows pair them.
        loops = two.labels.get_indexer(one.labels)[one.codes] == two.codes
        if is_text(one.labels) or not loops.any():
            warn(
                f"Columns {one.labels.name!r} and {two.labels.name!r} share most of "
                f"their labels, but only one has {_preview(sorted(odd, key=str))}. So "
                f"their modes, of lengths {len(ours)} and {len(theirs)}, do not line "
                "up. If they name the same things, list both in same_labels."
            )


def _is_dated(labels: pd.Index) -> bool:
    """Whether an index holds dates, in any calendar."""
    in_cftime = (is_instance(label, "cftime", "datetime") for label in labels)
    return labels.dtype.kind == "M" or (len(labels) > 0 and all(in_cftime))


def _bin_labels(labels: pd.Index, step: Any, snap: bool) -> Grid:
    """Put sorted labels, which bear their column's name, on a grid of ``step``."""
    kind, offset = labels.dtype.kind, None
    refusal = (
        f"freq for column {labels.name!r} is {step!r}, and the column holds "
        f"{labels.dtype} such as {labels[0]}. Numbers take a positive number, dates a "
        "positive pandas frequency such as 'D', '15min' or 'MS', and durations one of "
        "fixed length. To make times, use pandas.to_datetime."
    )
    if not (kind in "iuf" if is_number(step) else kind == "m" or _is_dated(labels)):
        raise TypeError(refusal)
    if is_number(step) and not isinstance(step, bool) and 0 < step < math.inf:
        return _number_grid(labels, step, snap)
    with contextlib.suppress(TypeError, ValueError):
        offset = to_offset(pd.Timedelta(step) if type(step) is np.timedelta64 else step)
    is_fixed = isinstance(offset, offsets.Day | offsets.Tick)
    if offset is None or offset.n <= 0 or (kind == "m" and not is_fixed):
        raise ValueError(refusal)
    if not is_fixed:
        return _calendar_grid(_remove_round_off(labels, None), offset, snap)
    daily = isinstance(offset, offsets.Day)
    length = pd.Timedelta(days=offset.n) if daily else pd.Timedelta(offset)
    _check_length((labels[-1] - labels[0]) / length, labels)
    times = _remove_round_off(labels, None if daily else length)
    if kind == "O" or (daily and kind == "M"):
        return _calendar_grid(times, offset, snap)
    return _elapsed_grid(times, length, snap)


def _check_length(n_steps: float, labels: pd.Index) -> None:
    """Refuse a grid that would not fit in memory."""
    check_memory(
        _BYTES_PER_STEP * n_steps,
        f"A grid of {n_steps:.3g} steps for column {labels.name!r}, from {labels[0]} "
        f"to {labels[-1]},",
        "Use a coarser freq, or drop the outlying rows.",
    )


def _remove_round_off(times: pd.Index, length: pd.Timedelta | None) -> pd.Index:
    """Remove the round-off of times that were once stored as floats.

    Such times all lie within a ``hair`` of a multiple of ``tick``, the longest span
    that divides both a second and the step. Any other times are left exact.
    """
    tick = pd.Timedelta(math.gcd(0 if length is None else length.value, 10**9))
    plain = times.tz_convert(None) if getattr(times, "tz", None) else times
    if times.dtype == object:
        plain = pd.to_timedelta([time.microsecond for time in times], "us")
    errors, hair = plain - plain.round(tick), tick / 1000
    if length is None:
        # The end of a day is often written as 23:59:59.999, or with more nines.
        hair *= 0.5 * (errors.max() >= pd.Timedelta(0))
    if not pd.Timedelta(0) < abs(errors).max() <= hair:
        return times
    shifts = errors.to_pytimedelta() if times.dtype == object else errors
    return (times - shifts).rename(times.name)


def _number_grid(labels: pd.Index, step: Any, snap: bool) -> Grid:
    """Put ``x`` in step ``floor(x / step)``, or ``floor(x / step + 1/2)`` to snap."""
    if not np.isfinite(keys := labels.to_numpy()).all():
        raise ValueError(f"Column {labels.name!r} holds infinity. Drop those rows.")
    _check_length((float(keys[-1]) - float(keys[0])) / step, labels)
    if (whole := isinstance(step, int | np.integer)) and keys.dtype.kind != "f":
        return _exact_grid(keys, int(step), snap)
    # Round-off leaves 0.3 / 0.1 short of 3, and far more so after single precision.
    ratio = keys / float(step)
    single = (keys == keys.astype("f4")).all() and (keys % 1).any()
    slack = 1e-9 + np.minimum(np.abs(ratio) * 2.0 ** (-23 if single else -50), 1e-2)
    places, grid = _exact_grid(np.floor(ratio + snap / 2 + slack).astype(int), 1, False)
    if whole:
        return places, grid * int(step)
    # At 15 digits, the label of 3 * 0.1 is 0.3.
    return places, pd.Index([float(f"{edge:.15g}") for edge in grid * float(step)])


def _exact_grid(keys: np.ndarray, step: Any, snap: bool) -> Grid:
    """Bin integers or durations at the multiples of ``step``."""
    steps, rest = np.divmod(keys, step)
    steps += snap & (rest >= step - rest)
    grid = np.arange(steps.min(), steps.max() + 1, dtype=steps.dtype) * step
    return (steps - steps.min()).astype(np.int64), pd.Index(grid)


def _elapsed_grid(times: pd.Index, step: pd.Timedelta, snap: bool) -> Grid:
    """Steps of equal length from the first midnight, whatever the clocks do."""
    origin = np.timedelta64(0, "s")
    if times.dtype.kind == "M":
        clock = times[0].tz_localize(None)
        origin = times[0] - (clock - clock.normalize())
    shares = np.asarray((times - origin) % step / step)
    early, late = shares > 1 - _JITTER, shares < _JITTER
    if not snap and len(times) > 2 and (early | late).all() and 0 < early.mean() < 1:
        warn(
            f"The times in column {times.name!r} wander around the steps of freq, and "
            f"early ones such as {times[early.argmax()]} fell into the step before. "
            "Pass snap=True to move each to the nearest step."
        )
    places, grid = _exact_grid((times - origin).to_numpy(), step.asm8, snap)
    return places, origin + grid


def _calendar_grid(times: pd.Index, offset: offsets.BaseOffset, snap: bool) -> Grid:
    """Bin times by the local clock, however long each step lasts."""
    zone = getattr(times, "tz", None)
    clock = times.tz_localize(None) if zone else times
    if isinstance(offset, offsets.BusinessHour) and times.dtype != object:
        start = (clock.min() - offset).normalize()  # pandas cannot resample by these
        grid = pd.date_range(start, clock.max(), freq=offset).as_unit(clock.unit)
        places = grid.searchsorted(clock, side="right") - 1
    else:
        order = clock.argsort()  # the clock runs backwards when summer time ends
        sizes = _count_per_step(clock[order], offset)
        places, grid = np.arange(len(sizes)).repeat(sizes)[order.argsort()], sizes.index
    if snap:
        freq = offset.freqstr if times.dtype == object else offset
        grid = grid[:1].shift(-1, freq).append([grid, grid[-1:].shift(1, freq)])
        at, steps = clock.to_numpy(), grid.to_numpy()
        after = np.searchsorted(steps, at).clip(1, len(steps) - 1)
        places = after - (at - steps[after - 1] < steps[after] - at)  # a tie goes later
    elif offset.rule_code.upper().startswith(("B", "C")):  # business frequencies
        _warn_if_closed(clock, grid[places], offset)
    places, grid = places - places.min(), grid[places.min() : places.max() + 1]
    if zone:  # where clocks change at midnight, a day starts at its earliest instant
        grid = grid.tz_localize(zone, np.ones(len(grid), bool), "shift_forward")
    return places, grid


def _count_per_step(times: pd.Index, offset: offsets.BaseOffset) -> pd.Series:
    """Resample sorted times: by xarray, if they are in a climate model's calendar."""
    if times.dtype != object:
        return pd.Series(0, times).resample(offset).size()
    ones = xr.DataArray(np.ones(len(times)), {"time": times.to_numpy()}, "time")
    try:
        sizes = ones.resample(time=offset.freqstr).sum()
    except ValueError as error:
        raise ValueError(
            f"freq for column {times.name!r} is {offset.freqstr!r}, which its "
            f"{times[0].calendar} calendar lacks. Use hours, days, months or years."
        ) from error
    return sizes.to_series().fillna(0).astype(int)


def _warn_if_closed(clock: pd.Index, steps: pd.Index, offset: Any) -> None:
    """Name a time that a weekend, a holiday or the night moves to another step."""
    # pandas counts the very moment of closing as open.
    hourly = isinstance(offset, offsets.BusinessHour)
    probes = clock.floor("min" if hourly else "D") + pd.Timedelta(seconds=1)
    times = probes.unique()
    if hourly or isinstance(offset, offsets.BusinessDay):
        closed = probes.isin([time for time in times if not offset.is_on_offset(time)])
    else:  # a business month or year loses the closed days at its edge to the next
        begins = type(offset).__name__.endswith("Begin")
        edges = times.map(offset.rollforward if begins else offset.rollback)
        same_month = edges.to_period("M") == times.to_period("M")
        closed = probes.isin(times[same_month & (edges != times)])
    if closed.any():
        time, step = clock[closed.argmax()], steps[closed.argmax()]
        warn(
            f"Column {clock.name!r} holds times at which {offset.freqstr!r} is closed: "
            f"{time.day_name()} {time} was put with {step.day_name()} {step}. Drop "
            "such rows, or use steps with no closed times, such as 'h', 'D' or 'MS'."
        )
