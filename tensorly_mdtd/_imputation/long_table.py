"""Long tables: their key columns become an index, and its levels become modes."""

import math
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.checks import preview, warn
from .._base.utils import is_instance, require
from .._decomposition.inputs import Inputs, unlabelled_mask
from .._labels.containers import labels_of
from .._labels.coordinates import even_order, parse_coordinates
from .._labels.frames import open_frame
from .._labels.modes import Labels, index_of
from .._labels.natural_order import number_readings
from .._labels.unwrapping import read_with_nan
from .masked import observed_mean, unfolding, with_item
from .steps import (
    MOST_GROWTH,
    REPEATS,
    are_copies,
    is_a_date,
    is_dated,
    median_step,
    pandas,
    places_of,
    whole_steps,
)

# What pandas infers of a column that holds labels, and not measurements.
_LABELS = "string", "date", "time", "period"
_ENOUGH = 1000  # entries, to tell what a column holds
_NEARLY_ALL = 0.95  # a few repeated rows do not make a flag or a note a key
_MOST_CELLS_PER_ROW = 32  # beyond which the tensor would be nearly empty
_JUMP = 2  # times the usual step, where one series ends and the next begins


@dataclass(frozen=True)
class LongTable:
    """What a frame holds beside its values: ``keys`` that label the rows, and more."""

    rest: Any  # the other columns and the index, in pandas
    columns: list[Hashable]
    keys: list[Hashable]
    has_index: bool  # whether the index labels the rows too
    empty: Any  # a table of the given type, with no rows

    @classmethod
    def split(
        cls, tensor: Any, mask: Any, fitted: "LongTable | None" = None
    ) -> tuple["LongTable | None", Any, Any]:
        """Index a frame's values and its mask by the keys, if it has any text or dates.

        New rows get the keys that were ``fitted``, as they may be too few to show them.
        """
        given = open_frame(tensor)[0]
        is_frame = is_instance(given, "pandas", "DataFrame")
        if not is_frame or given.empty or not given.columns.is_unique:
            return None, tensor, mask
        # pandas cannot group by an Arrow dictionary that has nulls.
        coded = {
            n: t for n, t in given.dtypes.items() if str(t).startswith("dictionary")
        }
        plain = {n: type(t)(t.pyarrow_dtype.value_type) for n, t in coded.items()}
        frame = (
            given.astype(plain).astype(dict.fromkeys(coded, object)) if coded else given
        )
        texts, has_index = _text_columns(frame), _labels_rows(frame.index)
        if fitted and set(fitted.keys) <= set(frame):
            keys, has_index = fitted.keys, fitted.has_index
            numbers = [name for name in fitted.rest if name not in texts]
        else:
            may_be_long = texts or (has_index and frame.index.has_duplicates)
            keys = _key_columns(frame, texts, has_index) if may_be_long else []
            numbers = _descriptors(frame, texts, keys)
        others = [n for n in texts if n not in keys and _is_kept(frame[n])]
        is_value = ~frame.columns.isin([*keys, *others, *numbers])
        # With no column of numbers, text is read as values, and so refused by name.
        is_value = is_value if is_value.any() else ~frame.columns.isin(keys)
        if is_value.all() or not is_value.any():
            return None, tensor, mask
        indexed = frame.set_index(keys, drop=False, append=has_index) if keys else frame
        if mask is not None:
            mask = read_with_nan(unlabelled_mask(mask, labels_of(frame)), "mask")
            mask = mask[..., is_value] if mask.shape[-1:] == is_value.shape else mask
        rest, values = given.loc[:, ~is_value].copy(), indexed.loc[:, is_value]
        return cls(rest, list(frame), keys, has_index, tensor[:0]), values, mask

    def join(self, values: Any, new_modes: Collection[int]) -> Any:
        """Undo ``split``. Rows that are new have only their keys and values."""
        if 0 in new_modes:
            frame = values.reset_index(self.keys) if self.keys else values
        else:
            parts = [self.rest, values.set_axis(self.rest.index)]
            frame = pandas().concat(parts, axis=1)
            frame.attrs = values.attrs
        if 1 not in new_modes:
            frame = frame[[name for name in self.columns if name in frame]]
        table = open_frame(self.empty)[1](frame)
        if is_instance(table, "polars", "DataFrame"):  # whose enums Arrow forgets
            enums = self.empty.select(require("polars", "labels").selectors.enum())
            return table.cast({n: t for n, t in enums.schema.items() if n in frame})
        return table


def _text_columns(frame: Any) -> list[Hashable]:
    """The columns of text or of times."""
    infer = pandas().api.types.infer_dtype
    return [
        name
        for name, dtype in frame.dtypes.items()
        if dtype.kind not in "biuf"
        and infer(frame[name].dropna().head(_ENOUGH).astype(object)).startswith(_LABELS)
    ]


def _holds_times(labels: Any) -> bool:
    """Whether a column or an index has times, or text that looks like dates."""
    known = np.array(labels.dropna().unique())
    return len(known) > 0 and (is_dated(known) or is_a_date(known[0]))


def _labels_rows(index: Any) -> bool:
    """Whether an index holds times or names of series, and not just rows' numbers."""
    numbers = index.name is None and index.dtype.kind in "iu"
    recurs = index.has_duplicates and not numbers
    return index.nlevels > 1 or recurs or _holds_times(index)


def _key_columns(frame: Any, texts: list[Hashable], has_index: bool) -> list[Hashable]:
    """The fewest columns that say which reading each row is."""
    frame = frame.dropna(how="all") if frame.notna().any(axis=None) else frame
    counts = frame.nunique(dropna=False)
    dates = [name for name in texts if _holds_times(frame[name])]
    # Labels recur. Where text does not tell the rows apart, sites may go by numbers.
    names = [n for n in texts if n not in dates and 2 * counts[n] <= len(frame)]
    keys, n_rows = _minimal_keys(frame, [names, dates], counts, has_index)
    if n_rows < _NEARLY_ALL * len(frame):
        may_be = frame.notna().all() & (2 * counts <= len(frame))
        numbers = [n for n in frame.columns[may_be] if n not in texts]
        more, n_more = _minimal_keys(frame, [numbers, names, dates], counts, has_index)
        n_cells = math.prod(counts[more].tolist())
        if 2 * n_more > len(frame) and n_cells <= 4 * n_more:
            keys, n_rows = more, n_more
    times = [frame[name] for name in keys if name in dates]
    if has_index and _holds_times(frame.index):
        times.append(frame.index)
    if len(times) == len(keys) + has_index == 1:
        values = frame.drop(columns=texts).select_dtypes("number")
        keys += _series_column(frame[names].dropna(axis=1), values, times[0])
    if not times and 2 * n_rows <= len(frame):
        return []  # the rows are samples, and the text describes them
    return [name for name in frame if name in keys]


def _minimal_keys(
    frame: Any, groups: Sequence[Sequence[Hashable]], counts: Any, has_index: bool
) -> tuple[list[Hashable], int]:
    """Drop in turn each column that the others can do without; count the rows left.

    The ``groups`` go in order, and within each the columns with the most labels first.
    """
    pd, rng = pandas(), np.random.RandomState(0)

    def hashes(labels: Any) -> np.ndarray:
        codes = labels.factorize(use_na_sentinel=False)[0]
        return rng.randint(2**62, size=len(codes), dtype=np.int64)[codes]

    ranked = [n for g in groups for n in sorted(g, key=counts.get)[::-1]]
    own = {name: hashes(frame[name]) for name in ranked}
    rows = sum(own.values(), hashes(frame.index) * has_index)
    n_rows = len(pd.unique(rows))
    for name in ranked:
        if len(pd.unique(without := rows - own[name])) >= _NEARLY_ALL * n_rows:
            rows = without
            del own[name]
    return list(own), n_rows


def _series_column(names: Any, values: Any, times: Any) -> list[Hashable]:
    """Where no time repeats, a column within whose labels the values move far less."""
    places = places_of(np.array(times))
    order = slice(None) if places is None else np.argsort(places, kind="stable")
    names, values = names.iloc[order], values.iloc[order].astype(float)
    steps = (values.diff() ** 2).mean()
    shares = {
        name: ((groups.diff() ** 2).mean() / steps).mean()
        for name, column in names.items()
        if (groups := values.groupby(column.factorize()[0])).count().any(axis=1).all()
    }
    return sorted((n for n in shares if shares[n] < 0.5), key=shares.__getitem__)[:1]


def _descriptors(frame: Any, texts: list[Hashable], keys: list[Hashable]) -> list[Any]:
    """Beside gaps, the numbers that count rows or describe a series, as places do."""
    numbers = frame.drop(columns=texts)
    series = [frame[key].factorize()[0] for key in keys if not _holds_times(frame[key])]
    if not series or numbers.notna().all(axis=None):
        return []
    return [
        name
        for name, column in numbers.dropna(axis=1).items()
        if (column.is_unique and column.is_monotonic_increasing)
        or any(column.groupby(codes).nunique().max() == 1 for codes in series)
    ]


def _is_kept(column: Any) -> bool:
    """Whether a column that is no key comes back as it is, or is read as values."""
    if _holds_times(column):
        return True
    entries, has_gaps = column.dropna().unique()[:_ENOUGH], column.isna().any()
    has_numbers = any(number_readings([str(text).strip()]) for text in entries)
    if has_numbers or (has_gaps and column.dtype == "category"):
        return False
    if has_gaps:
        warn(
            f"Column {column.name!r} holds text, so its gaps stay empty. If it is "
            "meant to hold numbers, convert it with pandas.to_numeric."
        )
    return True


def warn_of_absent_rows(inputs: Inputs) -> None:
    """Say that only the rows of a table are filled, if it plainly lacks some."""
    labels, has_gaps = inputs.labels, not inputs.data.complete
    if labels is None or labels.source != "pandas":
        return
    index = index_of(labels, 0).unique()
    levels = [index.unique(n).dropna() for n in range(index.nlevels)]
    n_absent = math.prod(map(len, levels)) - len(index)
    # Series that are read at their own times lack more rows than they have.
    if n_absent > 0 and (n_absent < len(index) or not has_gaps):
        names = preview([repr(name or n) for n, name in enumerate(index.names)])
        warn(
            f"The table has no row for {n_absent:,} combinations of {names}, and "
            "absent rows are not filled. To have them, make those its index, and use "
            "table.reindex(pandas.MultiIndex.from_product(table.index.levels)). Or "
            "build a tensor with tensor_from_table."
        )
    elif not has_gaps and any(
        is_dated(times := np.array(level)) and even_order(times, len(times)) is None
        for level in levels
    ):
        warn(
            "The table has no gaps, but its dates are uneven, and absent rows are not "
            "filled. To have them, add them first, with asfreq or with "
            "tensor_from_table(freq=...)."
        )


@dataclass(frozen=True)
class RowLevels:
    """A table as a tensor: a mode for each level of its rows, and one for columns."""

    codes: np.ndarray  # of shape (n_levels, n_rows)
    lengths: tuple[int, ...]
    has_columns: bool  # if there are several

    def is_one_line(self, table: np.ndarray) -> bool:
        """Whether values run on where the last level restarts, as months do."""
        if (np.diff(_row_keys(self.codes)) < 0).any():
            return False  # the rows are in no order to be taken in
        steps = np.abs(np.diff(table, axis=0))
        restarts = np.diff(self.codes[:-1]).any(axis=0)
        across, within = (observed_mean(steps[at], 0) for at in (restarts, ~restarts))
        return bool(2 * (across < _JUMP * within).sum() > table.shape[1])

    def unstack(self, table: np.ndarray) -> np.ndarray:
        """The tensor, with NaN where the table has no row."""
        tensor = np.full((*self.lengths, table.shape[1]), np.nan)
        tensor[tuple(self.codes)] = table
        return tensor if self.has_columns else tensor[..., 0]

    def labels(self, table: Labels) -> Labels:
        """The tensor's labels, given the table's."""
        coords = [
            np.array(_snap(x, self.codes, n)[1] if self._snaps(x, n) else x.unique())
            for n, x in enumerate(_levels_of(table))
        ]
        given = dict(table.levels).get(0, (None, None))
        dims = [n if name is None else name for n, name in enumerate(given)]
        last = slice(1, 1 + self.has_columns)
        all_dims = *dims, *table.dims[last]
        return Labels(all_dims, (*coords, *table.coords[last]), table.source)

    def _snaps(self, level: Any, mode: int) -> bool:
        """Whether a level's times were snapped to shared steps."""
        return not np.array_equal(self.codes[mode], _codes(level))

    def future_rows(self, table: Any, mode: int, steps: int, times: Any) -> Any:
        """The levels of further steps along one, in every series; and their labels."""
        pd, levels = pandas(), _levels_of(table)
        latest = np.argsort(-self.codes[mode], kind="stable")
        _, firsts = np.unique(_series(self.codes, mode)[latest], return_index=True)
        ahead, rows = np.indices((steps, len(firsts))).reshape(2, -1)
        rows = latest[firsts][rows]
        codes, labels = self.codes[:, rows], [level[rows] for level in levels]
        labels[mode] = pd.Index(ahead if times is None else times[ahead])
        if self._snaps(levels[mode], mode):
            # Each series goes on from its own last reading.
            shared = _snap(levels[mode], self.codes, mode)[1][codes[mode]]
            labels[mode] += _parse(levels[mode])[rows] - shared
        codes[mode] = ahead
        rows, lengths = np.lexsort(codes[::-1]), with_item(self.lengths, mode, steps)
        index = pd.MultiIndex.from_arrays(labels) if table.levels else labels[0]
        return RowLevels(codes[:, rows], lengths, self.has_columns), list(index[rows])

    def extend(
        self, table: Labels, new: Labels | None, values: np.ndarray, usual: int
    ) -> tuple["RowLevels", Labels, int] | None:
        """Unstack rows that have new labels on one level at most, and say on which."""
        old, found, labels = _levels_of(table), _levels_of(new), self.labels(table)
        if len(found) != len(old):
            return None
        if {level.name for level in found} == set(labels.dims[: len(old)]):
            found.sort(key=lambda level: labels.dims.index(level.name))
        pairs = zip(old, found, strict=True)
        codes = np.array([known.unique().get_indexer(level) for known, level in pairs])
        own = [n for n, level in enumerate(old) if self._snaps(level, n)]
        mode, *others = {*np.flatnonzero(codes.min(axis=1) < 0), *own} or [usual]
        codes[mode], coords = _codes(found[mode]), found[mode].unique()
        if others or (own and places_of(np.array(coords)) is None):
            return None
        if own:
            step = median_step(np.diff(np.asarray(places_of(labels.coords[mode]))))
            codes[mode], coords = _snap(found[mode], codes, mode, step)
        if not _are_readings(_row_keys(codes), values):
            return None
        lengths = with_item(self.lengths, mode, len(coords))
        coords = with_item(labels.coords, mode, np.array(coords))
        levels = RowLevels(codes, lengths, self.has_columns)
        return levels, replace(labels, coords=coords), int(mode)


def find_levels(labels: Labels, values: np.ndarray) -> RowLevels | None:
    """How to unstack a table, if two levels vary and it would not be nearly empty."""
    levels, n_rows = _levels_of(labels), len(values)
    if not levels or (codes := np.array([*map(_codes, levels)])).any(axis=1).sum() < 2:
        return None
    lengths, keys = (codes.max(axis=1) + 1).tolist(), _row_keys(codes)
    if 0 not in dict(labels.levels):
        if 2 * lengths[0] > n_rows or are_copies(values, 0, codes[0]):
            return None
        if math.prod(lengths) > n_rows:
            warn(
                "The dates repeat, some more often than others, and the rows of each "
                f"are told apart only by their order. {REPEATS}"
            )
    elif keys.max() + 1 < n_rows and not are_copies(values, 0, keys):
        label = index_of(labels, 0)[np.argmax(np.bincount(keys)[keys])]
        few = _are_readings(keys, values)
        outcome = "the last counts" if few else "all rows are filled as one series"
        warn(f"The row {label} is repeated with other values, so {outcome}. {REPEATS}")
        if not few:
            return None
    mode, most = int(np.argmax(lengths)), _MOST_CELLS_PER_ROW * n_rows
    lone = 2 * np.sum(np.bincount(codes[mode]) == 1) > n_rows
    if (
        (lone or math.prod(lengths) > most)
        and _parse(levels[mode]).dtype.kind in "mMiuf"
        and 2 * (_series(codes, mode).max() + 1) <= keys.max() + 1
    ):
        codes[mode], times = _snap(levels[mode], codes, mode)
        lengths[mode] = len(times)
    unstacked = RowLevels(codes, tuple(lengths), values.shape[1] > 1)
    return unstacked if math.prod(lengths) <= most else None


def share_readings(values: np.ndarray, labels: Labels) -> np.ndarray:
    """Fill the gaps of each slice from its copies, which have the same label."""
    keys: Any
    for mode, coordinates in enumerate(labels.coords):
        if mode == 0 and 0 in dict(labels.levels) and values.ndim == 2:
            keys = _row_keys(np.array([*map(_codes, _levels_of(labels))]))
            copies = keys.max() + 1 < len(keys) and _are_readings(keys, values)
        else:
            keys = places_of(coordinates)
            copies = keys is not None and are_copies(values, mode, keys)
        if copies:
            slices = np.moveaxis(values := values.copy(), mode, 0)
            table = pandas().DataFrame(unfolding(values, mode))
            table = table.fillna(table.groupby(keys).transform("last"))
            slices[...] = table.to_numpy().reshape(slices.shape)
    return values


def _levels_of(labels: Labels | None) -> list[Any]:
    """Each level of a table's rows, as an index. Plain times count their repeats."""
    if labels is None or len(labels.dims) != 2:
        return []
    if 0 in dict(labels.levels):
        index = index_of(labels, 0)
        return [index.get_level_values(n) for n in range(index.nlevels)]
    if not is_dated(labels.coords[0]):
        return []
    times = _parse(index_of(labels, 0))
    return [times, pandas().Index(times.to_series().groupby(_codes(times)).cumcount())]


def _parse(level: Any) -> Any:
    """A level as the dates or numbers that it spells."""
    return pandas().Index(parse_coordinates(np.array(level.unique())))[_codes(level)]


def _codes(level: Any) -> np.ndarray:
    """Number a level's labels in the order in which they first come, blanks too."""
    return level.factorize(use_na_sentinel=False)[0]


def _row_keys(codes: np.ndarray) -> np.ndarray:
    """Number the distinct combinations of some levels' codes, in sorted order."""
    keys = np.zeros(codes.shape[1], int)
    for level in codes:
        keys = np.unique(keys * (level.max() + 1) + level, return_inverse=True)[1]
    return keys


def _series(codes: np.ndarray, mode: int) -> np.ndarray:
    """Number the series that run along one level."""
    return _row_keys(np.delete(codes, mode, 0))


def _are_readings(keys: np.ndarray, values: np.ndarray) -> bool:
    """Whether each key stands for one reading: repeats are few, or else copies."""
    return 2 * (keys.max() + 1) > len(keys) or are_copies(values, 0, keys)


def _snap(level: Any, codes: np.ndarray, mode: int, step: float | None = None) -> Any:
    """Put series that are read at their own times on shared steps, and label those.

    They keep one clock if they overlap enough, and otherwise all end on the last step.
    """
    places = np.asarray(places_of(np.array(level.unique())))[_codes(level)]
    order = np.lexsort((-places, series := _series(codes, mode)))
    series, ages = series[order], places.max() - places[order]
    intervals = np.diff(ages) * (np.diff(series) == 0)
    step, latest = step or median_step(intervals), np.searchsorted(series, series)
    back = np.append(0, whole_steps(intervals, step).cumsum())
    back -= back[latest]
    by_clock = back + np.round(ages[latest] / step).astype(int)
    back = by_clock if by_clock.max() <= MOST_GROWTH * back.max() else back
    pd, times = pandas(), _parse(level)
    unit = pd.Timedelta(step, "s") if is_dated(np.array(times[:9])) else step
    labels = times.dropna().max() - pd.Index(np.arange(back.max(), -1, -1) * unit)
    return (back.max() - back)[np.argsort(order)], labels
