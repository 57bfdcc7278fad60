"""Rows gathered into cells, and cells into a labelled tensor."""

import math
import numbers
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import (
    TYPE_CHECKING,
    Any,
    Literal,
    SupportsFloat,
    TypeAlias,
    TypeVar,
    get_args,
)

import numpy as np

from .._api.checks import MAX_ORDER, check_choice
from .._api.optional import require
from .._containers.sparse import cell_keys
from .._machine.memory import check_memory
from .columns import Keys, blank_rows, find_column, is_dated, read_values
from .frames import Table, as_frame
from .grids import Frequency, Step, is_number
from .modes import arrange, could_be_dates, read_coords, read_keys
from .samples import with_missed_samples
from .text import Zone

if TYPE_CHECKING:
    import pandas
    import sparse
    import xarray

Statistic: TypeAlias = Literal["sum", "mean", "median", "min", "max", "std"]
Aggregate: TypeAlias = Statistic | Callable[["pandas.Series"], SupportsFloat]
Absent: TypeAlias = Literal["zero", "missing"]
# Mapping's keys are invariant, so a plain Hashable would refuse a dict keyed by str.
Name = TypeVar("Name", bound=Hashable)


def tensor_from_table(
    frame: Table,
    modes: Iterable[Hashable] | Mapping[Name, Hashable],
    values: Hashable | None = None,
    *,
    aggregate: Aggregate | None = None,
    absent: Absent | Mapping[Name, Absent] | None = None,
    freq: "Frequency | Mapping[Name, Step] | None" = None,
    snap: bool | Iterable[Hashable] = False,
    timezone: Zone | None = None,
    coords: Mapping[Name, Iterable[Hashable]] | None = None,
    dropna: bool = False,
    sparse: bool = False,
) -> "xarray.DataArray":
    """Turn a long table, with a row per event or measurement, into a tensor.

    Labels are sorted, so the order of the rows never matters. Text is trimmed, and
    read as numbers or dates where it plainly is. Other text with a natural order,
    such as month names, ``Week 9`` or ``950 nm``, is put in that order. A categorical
    column keeps all its categories, in their order. A doubtful number or date is an
    error, and a doubtful order or spacing is a warning. See :doc:`/tables`.

    Parameters
    ----------
    frame : DataFrame of pandas or Polars, or Arrow table
        The table. Named index levels count as columns.
    modes : list of column names, or {mode name: column name}
        The columns whose entries say which cell a row belongs to. A number as a
        mode's name becomes text, since numbers refer to modes by position.
    values : column name, optional
        The column of measurements. Without it, each cell counts its rows. NaN
        entries are skipped, and a cell that has only those is missing.
    aggregate : {"sum", "mean", "median", "min", "max", "std"} or callable, optional
        How to combine the ``values`` of one cell. A callable gets them as a sorted
        Series. Without it, two rows for one cell are an error.
    absent : {"zero", "missing"} or {mode name: the same}, optional
        What a cell with no rows holds: 0 or NaN. By default it is zero for counts
        and sums, and missing otherwise. With ``{"taxon": "zero"}``, an unlisted taxon
        is zero in each sample that has a row, and a sample with none is missing.
    freq : str or {mode name: str or number}, optional
        Bin a mode on a regular grid and keep its empty steps, as periodic atoms
        need. Times take a pandas frequency, and numbers a step, as in
        ``{"day": "D", "hour": 1}``. A lone frequency applies to the modes of
        dates. Steps given in hours or less are elapsed time, so a day on which the
        clocks change has 23 or 25 hourly steps. Days, weeks and months follow the
        local calendar, and are labelled as by ``DataFrame.resample``.
    snap : bool or list of mode names
        Move each key to the nearest step of ``freq``, in all its modes or in those
        listed, as stamps such as 00:09:59 and 00:20:01 need. Otherwise a key belongs
        to the step that it falls in, allowing only for round-off.
    timezone : str or tzinfo, optional
        Where days begin. Times with a zone or an offset are converted to this
        zone, and times without are taken to be in it.
    coords : {mode name: labels}, optional
        All of a mode's labels, in order, such as ``{"hour": range(24)}`` or the
        nodes of a graph. A row with any other label is an error.
    dropna : bool
        Leave out rows with an empty key, which are otherwise an error. Rows that
        are empty throughout are always left out.
    sparse : bool
        Hold the cells in a ``sparse.COO``, whose fill value follows ``absent``.

    Returns
    -------
    xarray.DataArray of float64, with one dimension per mode

    Examples
    --------
    >>> import pandas as pd
    >>> sales = pd.DataFrame({
    ...     "shop": ["b", "a", "a"],
    ...     "time": ["2024-03-01 09:30", "2024-03-03 10:00", "2024-03-03 16:45"],
    ...     "price": [4.0, 1.0, 2.0],
    ... })
    >>> counts = tensor_from_table(sales, ["shop", "time"], freq="D")
    >>> counts.sel(shop="a").values
    array([0., 0., 2.])
    >>> modes = {"shop": "shop", "day": "time"}
    >>> tensor_from_table(sales, modes, "price", aggregate="mean", freq="D").values
    array([[nan, nan, 1.5],
           [4. , nan, nan]])
    >>> visits = pd.DataFrame({"month": ["Mar", "Jan", "Feb", "Jan"]})
    >>> tensor_from_table(visits, ["month"]).month.values.tolist()
    ['Jan', 'Feb', 'Mar']
    """
    xr = require("xarray", "labels")
    table = as_frame(frame)
    columns = _mode_columns(table, modes)
    zero_modes = _zero_modes(absent, columns)
    fill_value = _fill_value(
        values, aggregate, "zero" if isinstance(absent, Mapping) else absent
    )
    check_choice(dropna, "dropna", (False, True))
    check_choice(sparse, "sparse", (False, True))
    axes, kept = _read_modes(table, columns, freq, snap, timezone, coords, dropna)
    cells, cell_of_row = _occupied_cells(axes)
    if values is None:
        data = np.bincount(cell_of_row).astype(float)
    else:
        measured = read_values(find_column(table, values, "values")[kept])
        if aggregate is None:
            _check_one_row_each(axes, cells, cell_of_row)
        data = _combine(measured, cell_of_row, aggregate)
    shape = tuple(len(keys.labels) for keys in axes.values())
    if zero_modes is not None:
        cells, data, fill_value = with_missed_samples(cells, data, shape, zero_modes)
    labels = {_dim(name): keys.labels for name, keys in axes.items()}
    return xr.DataArray(
        (_sparse if sparse else _dense)(cells, data, shape, fill_value),
        dims=list(labels),
        coords={dim: (dim, index.rename(dim)) for dim, index in labels.items()},
        name="count" if values is None else values,
    )


def _dim(name: Hashable) -> Hashable:
    return str(name) if isinstance(name, numbers.Number) else name


def _mode_columns(
    frame: "pandas.DataFrame", modes: Iterable[Hashable]
) -> dict[Hashable, "pandas.Series"]:
    if isinstance(modes, str | set) or not isinstance(modes, Iterable):
        raise TypeError(f"modes must be a list of column names, got {modes!r}.")
    dims = list(modes)
    if not 1 <= len(dims) <= MAX_ORDER:
        raise ValueError(f"modes must name 1 to {MAX_ORDER} columns, not {len(dims)}.")
    if len(set(map(_dim, dims))) < len(dims):
        raise ValueError(
            f"modes names a column twice: {dims}. To use one for two modes, give "
            "a {mode name: column name} dict."
        )
    names = modes if isinstance(modes, Mapping) else dict(zip(dims, dims, strict=True))
    return {dim: find_column(frame, name, "modes") for dim, name in names.items()}


def _fill_value(values: Hashable, aggregate: Aggregate | None, absent: Any) -> float:
    if not isinstance(values, Hashable):
        raise TypeError(
            "values must be the name of one column. To use several, stack them with "
            "DataFrame.melt and make its 'variable' column a mode."
        )
    if values is None and aggregate is not None:
        raise ValueError(
            "aggregate needs values, the column to combine. Leave both out to count "
            "rows."
        )
    if aggregate is not None and not callable(aggregate):
        check_choice(aggregate, "aggregate", get_args(Statistic))
    if absent is None:
        absent = "zero" if values is None or aggregate == "sum" else "missing"
    check_choice(absent, "absent", ("zero", "missing"))
    return 0.0 if absent == "zero" else np.nan


def _zero_modes(absent: Any, dims: Iterable[Hashable]) -> list[int] | None:
    """The modes along which an unlisted label is zero, if ``absent`` goes by mode."""
    if not isinstance(absent, Mapping):
        return None
    for meaning in _by_mode(absent, "absent", dims).values():
        check_choice(meaning, "absent", get_args(Absent))
    return [mode for mode, dim in enumerate(dims) if absent.get(dim) == "zero"]


def _by_mode(option: Any, name: str, dims: Iterable[Hashable]) -> dict[Hashable, Any]:
    if option is None:
        return {}
    if not isinstance(option, Mapping):
        raise TypeError(f"{name} must be a dict keyed by mode name, got {option!r}.")
    if unknown := [dim for dim in option if dim not in dims]:
        raise ValueError(f"{name} names {unknown}, but the modes are {list(dims)}.")
    return dict(option)


def _read_modes(
    frame: "pandas.DataFrame",
    columns: dict[Hashable, "pandas.Series"],
    freq: Any,
    snap: bool | Iterable[Hashable],
    timezone: Zone | None,
    coords: Mapping[Name, Iterable[Hashable]] | None,
    dropna: bool,
) -> tuple[dict[Hashable, Keys], np.ndarray]:
    """Return every mode's keys for the rows that are kept, and a mask of those."""
    # A frequency that is given with no mode's name applies to every mode of dates.
    lone = freq is not None and not isinstance(freq, Mapping) and not is_number(freq)
    steps = {} if lone else _by_mode(freq, "freq", columns)
    given = _by_mode(coords, "coords", columns)
    wanted = {dim: read_coords(labels, dim) for dim, labels in given.items()}
    _check_timezone(timezone)
    axes = {
        dim: read_keys(column, steps.get(dim), wanted.get(dim), timezone)
        for dim, column in columns.items()
    }
    kept = _complete_rows(frame, columns, axes, dropna)
    if lone:
        for dim in _implied_dates(axes):
            axes[dim] = read_keys(columns[dim], freq, wanted.get(dim), timezone)
        steps = {dim: freq for dim, keys in axes.items() if is_dated(keys.labels)}
        if not steps:
            raise _no_dates("freq", axes)
    if timezone is not None and all(k.labels.dtype.kind != "M" for k in axes.values()):
        raise _no_dates("timezone", axes)
    snapped = _snapped_modes(snap, steps)
    for dim, (codes, labels) in axes.items():
        options = steps.get(dim), wanted.get(dim), dim in snapped
        axes[dim] = arrange(Keys(codes[kept], labels), columns[dim], *options)
    return axes, kept


def _implied_dates(axes: dict[Hashable, Keys]) -> list[Hashable]:
    """The modes of periods, such as Q1 2024, to read as dates if no mode has any."""
    if any(is_dated(keys.labels) for keys in axes.values()):
        return []
    return [dim for dim, keys in axes.items() if could_be_dates(keys.labels)]


def _no_dates(option: str, axes: dict[Hashable, Keys]) -> ValueError:
    held = ", ".join(f"{dim!r} holds {keys.labels[0]}" for dim, keys in axes.items())
    return ValueError(
        f"{option} applies to dates, but no mode has any that can take it ({held}). "
        "Convert a column with pandas.to_datetime, or name the mode in "
        "freq={mode name: step}. Any coords for it must be dates too."
    )


def _snapped_modes(
    snap: bool | Iterable[Hashable], steps: Mapping[Hashable, object]
) -> list[Hashable]:
    gridded = [dim for dim, step in steps.items() if step is not None]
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


def _check_timezone(timezone: Zone | None) -> None:
    try:
        require("pandas", "labels").Timestamp(0, tz=timezone)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"timezone must be a zone such as 'America/New_York', got {timezone!r}."
        ) from error


def _complete_rows(
    frame: "pandas.DataFrame",
    columns: dict[Hashable, "pandas.Series"],
    axes: dict[Hashable, Keys],
    dropna: bool,
) -> np.ndarray:
    """Mark the rows that have every key. Refuse the others, unless told or blank."""
    empty = np.array([keys.codes < 0 for keys in axes.values()])
    kept = np.logical_and.reduce(~empty)
    if not dropna and not kept.all():
        keyless = np.flatnonzero(empty.all(axis=0))
        empty[:, keyless[blank_rows(frame.iloc[keyless])]] = False
        for column, rows in zip(columns.values(), empty, strict=True):
            if rows.any():
                raise ValueError(
                    f"Column {column.name!r} is empty in {rows.sum():,} of "
                    f"{len(rows):,} rows, first in row {frame.index[rows.argmax()]}. "
                    "Fill it in, or pass dropna=True to leave those rows out. (pandas "
                    "reads labels such as 'NA' as empty unless keep_default_na=False.)"
                )
    if not kept.any():
        raise ValueError("frame has no row with an entry for every mode.")
    return kept


def _occupied_cells(axes: dict[Hashable, Keys]) -> tuple[np.ndarray, np.ndarray]:
    """Return the occupied cells in row-major order, and which of them each row has."""
    rows = np.stack([keys.codes for keys in axes.values()])
    (flat,) = cell_keys(rows)
    _, first, cell_of_row = np.unique(flat, return_index=True, return_inverse=True)
    return rows[:, first], cell_of_row


def _check_one_row_each(
    axes: dict[Hashable, Keys], cells: np.ndarray, cell_of_row: np.ndarray
) -> None:
    counts = np.bincount(cell_of_row)
    if counts.max() > 1:
        fullest = zip(axes, cells[:, counts.argmax()], strict=True)
        example = {dim: str(axes[dim].labels[index]) for dim, index in fullest}
        raise ValueError(
            f"{counts.max()} rows belong to the cell {example}. Say how to combine "
            "them, as with aggregate='mean', or drop the duplicates. With 'sum', cells "
            "that have no row become 0 unless absent says otherwise."
        )


def _combine(
    measured: np.ndarray, cell_of_row: np.ndarray, aggregate: Aggregate | None
) -> np.ndarray:
    """Return the value of each occupied cell; NaN if its rows hold only NaN."""
    # Sorted values make even the round-off of a sum independent of row order.
    order = np.argsort(measured)[: np.count_nonzero(~np.isnan(measured))]
    series = require("pandas", "labels").Series(measured[order])
    # With no aggregate, a cell has one value, which is its own maximum.
    statistic = "max" if aggregate is None else aggregate
    combined = series.groupby(cell_of_row[order]).agg(statistic)
    data = np.full(cell_of_row.max() + 1, np.nan)
    data[combined.index] = combined.to_numpy(dtype=float)
    return data


def _dense(
    cells: np.ndarray, data: np.ndarray, shape: tuple[int, ...], fill_value: float
) -> np.ndarray:
    check_memory(
        8.0 * math.prod(map(float, shape)),
        f"A dense tensor of shape {shape}",
        f"Pass sparse=True to store only its {len(data):,} occupied cells.",
    )
    tensor = np.full(shape, fill_value)
    tensor[tuple(cells)] = data
    return tensor


def _sparse(
    cells: np.ndarray, data: np.ndarray, shape: tuple[int, ...], fill_value: float
) -> "sparse.COO":
    stored = data != 0 if fill_value == 0 else ~np.isnan(data)
    # Left to sort the cells itself, COO would overflow on a vast shape.
    return require("sparse", "sparse").COO(
        cells[:, stored],
        data[stored],
        shape=shape,
        fill_value=fill_value,
        sorted=True,
        has_duplicates=False,
    )
