"""Rows gathered into a labelled tensor, and a model's factors as tables."""

import datetime
import math
import numbers
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import (
    TYPE_CHECKING,
    Any,
    Literal,
    Protocol,
    SupportsFloat,
    TypeAlias,
    TypeVar,
    get_args,
)

import numpy as np

from .._backend.arrays import to_numpy
from .._backend.resources import check_memory
from .._base.checks import MAX_ORDER, check_choice
from .._base.types import Mode
from .._base.utils import require
from .._labels.formats import StoredCells, cell_keys
from .._labels.modes import as_index, mode_index
from .._model.cp_tensor import ModelLike, fitted_model
from .._model.summary import mode_names, mode_title, row_labels

if TYPE_CHECKING:
    import pandas
    import xarray

Statistic: TypeAlias = Literal["sum", "mean", "median", "min", "max", "std"]
Aggregate: TypeAlias = Statistic | Callable[["pandas.Series"], SupportsFloat]
Absent: TypeAlias = Literal["zero", "missing"]
Frequency: TypeAlias = (
    "str | datetime.timedelta | np.timedelta64 | pandas.offsets.BaseOffset"
)
Step: TypeAlias = "Frequency | float | np.number"
# Mapping's keys are invariant, so a plain Hashable would refuse a dict keyed by str.
Name = TypeVar("Name", bound=Hashable)


class Table(Protocol):
    """A table of pandas, Polars, PyArrow or another library that Narwhals knows."""

    @property
    def columns(self) -> object: ...


def tensor_from_table(
    frame: Table,
    modes: Iterable[Hashable] | Mapping[Name, Hashable],
    values: Hashable | None = None,
    *,
    aggregate: Aggregate | None = None,
    absent: Absent | Mapping[Name, Absent] | None = None,
    freq: "Frequency | Mapping[Name, Step] | None" = None,
    snap: bool | Iterable[Hashable] = False,
    timezone: str | datetime.tzinfo | None = None,
    coords: Mapping[Name, Iterable[Hashable]] | None = None,
    same_labels: Iterable[Hashable] = (),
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
    same_labels : list of mode names
        Modes that each get the labels of them all, so that an edge list becomes a
        square tensor. A row still fills one cell, and not its mirror image.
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
    # These import pandas, which is optional, and comes with xarray.
    from .table_columns import as_frame, find_column, read_values
    from .table_modes import read_modes

    table, names = as_frame(frame), _column_names(modes)
    columns = {dim: find_column(table, name, "modes") for dim, name in names.items()}
    zero_modes = _zero_modes(absent, values, aggregate, list(names))
    check_choice(dropna, "dropna", (False, True))
    check_choice(sparse, "sparse", (False, True))
    if freq is None or isinstance(freq, Mapping | int | float):
        freq = _by_mode(freq, "freq", names)
    wanted = _by_mode(coords, "coords", names)
    if shared := list(_by_mode(dict.fromkeys(same_labels), "same_labels", names)):
        labels = next((wanted[dim] for dim in shared if dim in wanted), None)
        if labels is None:
            labels = _joint_labels({dim: columns[dim] for dim in shared}, freq)
        wanted = {**dict.fromkeys(shared, labels), **wanted}
    axes, kept = read_modes(table, columns, freq, snap, timezone, wanted, dropna)
    labels = {_dim(dim): keys.labels.rename(_dim(dim)) for dim, keys in axes.items()}
    rows = np.stack([keys.codes for keys in axes.values()])
    _, first, cell_of_row, data = np.unique_all(cell_keys(rows)[0])
    if values is not None:
        measured = read_values(find_column(table, values, "values")[kept])
        if aggregate is None and data.max() > 1:
            fullest = zip(labels.items(), rows[:, first[data.argmax()]], strict=True)
            example = {dim: str(index[place]) for (dim, index), place in fullest}
            raise ValueError(
                f"{data.max()} rows belong to the cell {example}. Say how to combine "
                "them, as with aggregate='mean', or drop the duplicates. With 'sum', "
                "cells that have no row become 0 unless absent says otherwise."
            )
        # With no aggregate, a cell has one value, which is its own maximum.
        data = _combine(measured, cell_of_row, aggregate or "max")
    shape = tuple(map(len, labels.values()))
    cells = _mark_missed_samples(rows[:, first], data.astype(float), shape, zero_modes)
    return xr.DataArray(
        _store(cells, sparse),
        dims=list(labels),
        coords={dim: (dim, index) for dim, index in labels.items()},
        name="count" if values is None else values,
    )


def factor_frame(model: ModelLike, mode: Mode) -> "pandas.DataFrame":
    """Return one factor as a pandas table, indexed by the mode's labels.

    Parameters
    ----------
    model : DictionaryCPTensor or fitted MDTD
        The model to read.
    mode : int or str
        The mode's number or name.

    Returns
    -------
    pandas.DataFrame of shape (length, rank)
        A copy, with a column per component. The weights are not applied. A mode
        that had a MultiIndex keeps it, with the names of its levels.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_mdtd import DictionaryCPTensor
    >>> model = DictionaryCPTensor(np.ones(2), [np.eye(2), np.eye(3, 2)], [None, None])
    >>> factor_frame(model, 1).idxmax().tolist()
    [0, 1]
    """
    pd, model = require("pandas", "labels"), fitted_model(model)
    mode = mode_index(mode, len(model.factors), model.labels, "mode")
    name = mode_title(mode_names(model)[mode])
    levels = dict(model.labels.levels).get(mode) if model.labels else None
    index = as_index(row_labels(model, mode), name, levels)
    frame = pd.DataFrame(to_numpy(model.factors[mode]), index=index, copy=True)
    return frame.rename_axis(columns="component")


def _dim(name: Hashable) -> Hashable:
    """A mode's name. A number becomes text, or it would be taken for a position."""
    return str(name) if isinstance(name, numbers.Number) else name


def _column_names(modes: Iterable[Hashable]) -> Mapping[Any, Hashable]:
    """Check ``modes``, and map each mode's name to its column's."""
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
    return modes if isinstance(modes, Mapping) else dict(zip(dims, dims, strict=True))


def _joint_labels(columns: dict[Hashable, Any], freq: Any) -> "pandas.Index":
    """The labels that one mode would have if it held all these columns' entries."""
    from .table_modes import read_modes

    pd, dim = require("pandas", "labels"), next(iter(columns))
    joint = {dim: pd.concat(columns.values(), ignore_index=True)}
    steps = {dim: freq[dim]} if isinstance(freq, Mapping) and dim in freq else {}
    axes, _ = read_modes(pd.DataFrame(joint), joint, steps, False, None, {}, True)
    return axes[dim].labels


def _zero_modes(
    absent: Any, values: Any, aggregate: Any, dims: list[Any]
) -> list[bool]:
    """Check what a cell is to hold, and flag the modes whose unlisted labels are 0."""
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
    if not isinstance(absent, Mapping):
        absent = dict.fromkeys(dims, absent)
    for meaning in _by_mode(absent, "absent", dims).values():
        check_choice(meaning, "absent", get_args(Absent))
    return [absent.get(dim) == "zero" for dim in dims]


def _by_mode(option: Any, name: str, dims: Iterable[Hashable]) -> dict[Hashable, Any]:
    """Check an option that is keyed by the names of modes."""
    if option is None:
        return {}
    if not isinstance(option, Mapping):
        raise TypeError(f"{name} must be a dict keyed by mode name, got {option!r}.")
    if unknown := [dim for dim in option if dim not in dims]:
        raise ValueError(f"{name} names {unknown}, but the modes are {list(dims)}.")
    return dict(option)


def _combine(values: np.ndarray, cell_of_row: np.ndarray, statistic: Any) -> np.ndarray:
    """Return the value of each occupied cell; NaN if its rows hold only NaN."""
    # Sorted values make even the round-off of a sum independent of row order.
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    series = require("pandas", "labels").Series(values[order], cell_of_row[order])
    combined = series.groupby(level=0).agg(statistic)
    return combined.reindex(range(cell_of_row.max() + 1)).to_numpy(float)


def _mark_missed_samples(
    cells: np.ndarray, data: np.ndarray, shape: tuple[int, ...], zero_modes: list[bool]
) -> StoredCells:
    """Where unlisted cells are zero, list the samples that have no row as NaN."""
    if all(zero_modes) or not any(zero_modes):
        return StoredCells(cells, data, shape, 0.0 if any(zero_modes) else np.nan)
    sides = np.where(zero_modes, 1, shape)
    size, remedy = math.prod(map(float, shape)), 'Pass absent="missing" instead.'
    check_memory(math.prod(map(float, sides)), "Marking the samples", remedy)
    missed = np.ones(sides, bool)
    missed[tuple(cells * (sides > 1)[:, None])] = False
    check_memory(24.0 * len(shape) * size * missed.mean(), "The missing cells", remedy)
    samples = np.argwhere(missed).T[:, :, None]
    within = np.indices((shape // sides).tolist())
    gaps = (samples + within.reshape(len(shape), 1, -1)).reshape(len(shape), -1)
    cells = np.hstack([cells, gaps])
    order = np.argsort(cell_keys(cells)[0])
    data = np.append(data, np.full(gaps.shape[1], np.nan))
    return StoredCells(cells[:, order], data[order], shape, 0.0)


def _store(cells: StoredCells, sparse: bool) -> Any:
    """Put cells in a NumPy array, or in a ``sparse.COO``."""
    coords, data, shape, fill = cells
    if sparse:
        kept = data != 0 if fill == 0 else ~np.isnan(data)
        # Left to sort the cells itself, COO would overflow on a vast shape.
        options = {"fill_value": fill, "sorted": True, "has_duplicates": False}
        coo = require("sparse", "sparse").COO
        return coo(coords[:, kept], data[kept], shape=shape, **options)
    check_memory(
        8.0 * math.prod(map(float, shape)),
        f"A dense tensor of shape {shape}",
        f"Pass sparse=True to store only its {len(data):,} occupied cells.",
    )
    tensor = np.full(shape, fill)
    tensor[tuple(coords)] = data
    return tensor
