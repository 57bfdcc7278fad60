"""Long tables: key columns that become an index, and rows that are absent."""

import math
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.checks import preview, warn
from .._base.utils import is_instance, require
from .._decomposition.inputs import Inputs, unlabelled_mask
from .._labels.containers import labels_of
from .._labels.coordinates import even_order
from .._labels.frames import open_frame
from .._labels.modes import index_of
from .._labels.natural_order import number_readings
from .._labels.unwrapping import with_gaps_as_nan
from .steps import is_a_date, is_dated, places_of

# What pandas infers of a column that holds labels, and not measurements.
_LABELS = "string", "date", "time", "period"
_ENOUGH = 1000  # entries, to tell what a column holds
_NEARLY_ALL = 0.95  # a few repeated rows do not make a flag or a note a key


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
        coded = [n for n, t in given.dtypes.items() if str(t).startswith("dictionary")]
        frame = given.astype(dict.fromkeys(coded, object)) if coded else given
        texts, has_index = _texts(frame), _labels_rows(frame.index)
        if fitted and set(fitted.keys) <= set(frame):
            keys, has_index = fitted.keys, fitted.has_index
            numbers = [name for name in fitted.rest if name not in texts]
        else:
            may_be_long = texts or (has_index and frame.index.has_duplicates)
            keys = _keys_of(frame, texts, has_index) if may_be_long else []
            numbers = _descriptions(frame, texts, keys)
        others = [n for n in texts if n not in keys and _is_kept(frame[n])]
        is_value = ~frame.columns.isin([*keys, *others, *numbers])
        # With no column of numbers, text is read as values, and so refused by name.
        is_value = is_value if is_value.any() else ~frame.columns.isin(keys)
        if is_value.all() or not is_value.any():
            return None, tensor, mask
        indexed = frame.set_index(keys, drop=False, append=has_index) if keys else frame
        if mask is not None:
            mask = with_gaps_as_nan(unlabelled_mask(mask, labels_of(frame)), "mask")
            mask = mask[..., is_value] if mask.shape[-1:] == is_value.shape else mask
        rest, empty = given.loc[:, ~is_value].copy(), tensor[:0]
        table = cls(rest, list(frame), keys, has_index, empty)
        return table, indexed.loc[:, is_value], mask

    def joined(self, values: Any, new_modes: Collection[int]) -> Any:
        """Undo ``split``. Rows that are new have only their keys and values."""
        if 0 in new_modes:
            frame = values.reset_index(self.keys) if self.keys else values
        else:
            parts = [self.rest, values.set_axis(self.rest.index)]
            frame = require("pandas", "labels").concat(parts, axis=1)
            frame.attrs = values.attrs
        if 1 not in new_modes:
            frame = frame[[name for name in self.columns if name in frame]]
        table = open_frame(self.empty)[1](frame)
        if is_instance(table, "polars", "DataFrame"):  # whose enums Arrow forgets
            enums = self.empty.select(require("polars", "labels").selectors.enum())
            return table.cast({n: t for n, t in enums.schema.items() if n in frame})
        return table


def _texts(frame: Any) -> list[Hashable]:
    """The columns of text or of times."""
    infer = require("pandas", "labels").api.types.infer_dtype
    return [
        name
        for name, dtype in frame.dtypes.items()
        if dtype.kind not in "biuf"
        and infer(frame[name].dropna().head(_ENOUGH).astype(object)).startswith(_LABELS)
    ]


def _holds_times(labels: Any) -> bool:
    known = np.array(labels.dropna().unique())
    return len(known) > 0 and (is_dated(known) or is_a_date(known[0]))


def _labels_rows(index: Any) -> bool:
    """Whether an index holds times or names of series, and not just rows' numbers."""
    numbers = index.name is None and index.dtype.kind in "iu"
    recurs = index.has_duplicates and not numbers
    return index.nlevels > 1 or recurs or _holds_times(index)


def _keys_of(frame: Any, texts: Sequence[Hashable], has_index: bool) -> list[Hashable]:
    """The fewest columns that say which reading each row is."""
    frame = frame.dropna(how="all") if frame.notna().any(axis=None) else frame
    counts = frame.nunique(dropna=False)
    dates = [name for name in texts if _holds_times(frame[name])]
    # Labels recur. Where text does not tell the rows apart, sites may go by numbers.
    names = [n for n in texts if n not in dates and 2 * counts[n] <= len(frame)]
    keys, n_rows = _fewest(frame, [names, dates], counts, has_index)
    if n_rows < _NEARLY_ALL * len(frame):
        may_be = frame.notna().all() & (2 * counts <= len(frame))
        numbers = [n for n in frame.columns[may_be] if n not in texts]
        more, n_more = _fewest(frame, [numbers, names, dates], counts, has_index)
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


def _fewest(
    frame: Any, groups: Sequence[Sequence[Hashable]], counts: Any, has_index: bool
) -> tuple[list[Hashable], int]:
    """Drop in turn each column that the others can do without; count the rows left.

    The ``groups`` go in order, and within each the columns with the most labels first.
    """
    pd, rng = require("pandas", "labels"), np.random.RandomState(0)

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


def _descriptions(
    frame: Any, texts: Sequence[Hashable], keys: Sequence[Hashable]
) -> list[Hashable]:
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
