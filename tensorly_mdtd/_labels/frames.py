"""Frames and series: those of pandas, and those of other libraries read as such."""

import copy
import re
import sys
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._backend.arrays import float_dtype
from .._base.checks import warn
from .._base.utils import is_instance, require
from .modes import Labels, index_of, new_index

LARGEST_EXACT = 2**53  # up to which float64 holds every integer
# The words by which pandas' infer_dtype describes real numbers.
_NUMERIC = re.compile("boolean|decimal|empty|floating|integer.*|mixed-integer-float")
_DEFAULT_INDEX = {"name": None, "start": 0, "step": 1}


def exceeds_floats(values: np.ndarray) -> bool:
    """Whether these are integers, of which float64 may not hold them all."""
    if values.dtype.kind not in "iu" or values.itemsize < 8 or not values.size:
        return False
    return max(int(values.max()), -int(values.min())) > LARGEST_EXACT


def as_integers(values: np.ndarray, original: np.ndarray) -> np.ndarray:
    """Round floats, and give those that were made from ``original`` its digits back."""
    limits = np.iinfo(original.dtype)
    # As a float, the largest integer rounds up to one that does not fit.
    inside = np.nan_to_num(values).clip(limits.min, np.nextafter(limits.max, 0))
    rounded = inside.round().astype(original.dtype)
    return np.where(values == original.astype(float), original, rounded)


def large_integer_error(where: str) -> ValueError:
    """The error for a result that has to be floats."""
    return ValueError(
        f"tensor has integers beyond 2**53, which would be rounded {where}. Subtract "
        "an offset from them, or convert them to floats yourself."
    )


class Frame:
    """Any library's frame or series, held in pandas.

    ``restore`` gives a frame the type that was given, and ``table`` is the library of a
    table whose rows have no labels.
    """

    def __init__(self, given: Any) -> None:
        self.container, self.restore, self.table = open_frame(given)
        self.is_series = self.container.ndim == 1
        self.frame = self.container.to_frame() if self.is_series else self.container

    @property
    def labels(self) -> Labels:
        """The axes, which go by their names if those tell them apart."""
        names = [index.name for index in self.container.axes]
        dims = [
            name if isinstance(name, str) and names.count(name) == 1 else mode
            for mode, name in enumerate(names)
        ]
        labels = Labels.of(dims, self.container.axes, "pandas")
        return replace(labels.without([0]), source=self.table) if self.table else labels

    def values(self, name: str) -> np.ndarray:
        """The cells as floats, or as integers if floats would round them."""
        frame, dtypes = self.frame, set(self.frame.dtypes)
        if "__index_level_0__" in frame.columns:
            warn(
                f"The column '__index_level_0__' of {name} is the index that pandas "
                "stored, and is taken for data. Drop it, or read the file with pandas."
            )
        common = np.result_type(bool, *map(_numpy_dtype, dtypes))
        is_large = common.kind in "iu" and self.large_integers()
        if is_large and frame.notna().all(axis=None):
            return self.container.to_numpy(common)
        if all(map(_is_plain, dtypes)):
            return self.container.to_numpy(float_dtype(common))
        values = np.empty(frame.shape, float_dtype(common), order="F")
        for place, (label, column) in enumerate(frame.items()):
            values[:, place] = _read_column(column, label, name)
        return values.reshape(self.container.shape)

    def large_integers(self) -> dict[int, np.ndarray]:
        """The columns that floats may round, by their places, with 0 in their gaps."""
        columns = {
            place: self.frame.iloc[:, place].to_numpy(inner, na_value=0)
            for place, dtype in enumerate(self.frame.dtypes)
            if (inner := _numpy_dtype(dtype)).kind in "iu"
        }
        return {place: own for place, own in columns.items() if exceeds_floats(own)}

    def like(self, values: Any, coords: Mapping[int, Any]) -> Any:
        """Give ``values`` the type that was given, with other labels for some modes."""
        frame, values = self.frame, np.asarray(values)
        values = values[:, None] if self.is_series else values
        axes, dtypes = [index.copy() for index in frame.axes], list(frame.dtypes)
        for mode, labels in coords.items():
            axes[mode] = new_index(labels, axes[mode], values.shape[mode])
        if 1 in coords:
            known = dict(zip(frame.columns, dtypes, strict=True))
            usual = dtypes[0] if len(set(dtypes)) == 1 else values.dtype
            dtypes = [known.get(label, usual) for label in axes[1]]
        pd, large = sys.modules["pandas"], {} if coords else self.large_integers()
        if len(set(dtypes)) == 1 and _is_plain(dtypes[0]) and dtypes[0].kind == "f":
            result = pd.DataFrame(values.astype(dtypes[0]), copy=False)
        else:
            cast = {
                place: _cast_column(values[:, place], dtype, large.get(place))
                for place, dtype in enumerate(dtypes)
            }
            result = pd.DataFrame(cast, copy=False)
        result.index, result.columns = axes
        if self.is_series:
            result = result.iloc[:, 0].rename(self.container.name)
        result.attrs = copy.deepcopy(self.container.attrs)
        return self.restore(result)


def build_frame(values: np.ndarray, labels: Labels, name: Hashable, attrs: Any) -> Any:
    """Make a frame, a series or a table of its parts."""
    pd = require("pandas", "labels")
    axes = [index_of(labels, mode) for mode in range(values.ndim)]
    make = partial(pd.Series, name=name) if values.ndim == 1 else pd.DataFrame
    frame = make(values, *axes, copy=False)
    for mode, (axis, dim) in enumerate(zip(frame.axes, labels.dims, strict=True)):
        axis.name = None if dim == mode else dim
    frame.attrs = attrs
    return frame if labels.source == "pandas" else as_table(frame, labels.source)


def is_frame(given: Any) -> bool:
    """Whether ``open_frame`` reads this."""
    libraries = "pandas", "polars", "pyarrow", "dask.dataframe"
    kinds = "Series", "DataFrame", "LazyFrame", "Table", "RecordBatch"
    if is_instance(given, "narwhals", *kinds):
        return is_frame(given.to_native())
    is_bare = is_instance(given, "polars", "Series")
    return not is_bare and any(is_instance(given, name, *kinds) for name in libraries)


def collect(given: Any) -> Any:
    """The rows of a lazy frame. Anything else comes back as it is."""
    if is_instance(given, "dask.dataframe", "DataFrame", "Series"):
        return given.compute()
    is_lazy = any(is_instance(given, n, "LazyFrame") for n in ("polars", "narwhals"))
    return given.collect() if is_lazy else given


def open_frame(given: Any) -> tuple[Any, Callable[[Any], Any], str | None]:
    """A frame in pandas and the way back, with its library if its rows lack labels.

    Anything else comes back as it is.
    """
    if is_instance(given := collect(given), "narwhals", "DataFrame", "Series"):
        frame, restore, source = open_frame(given.to_native())
        wrap = partial(require("narwhals", "labels").from_native, allow_series=True)
        return frame, lambda result: wrap(restore(result)), source
    if is_instance(given, "polars", "DataFrame"):
        return in_pandas(given), partial(as_table, source="polars"), "polars"
    if not is_instance(given, "pyarrow", "Table", "RecordBatch"):
        return given, lambda result: result, None
    # pandas may have stored labels for the rows, as a column or as a range.
    if not any(
        index in given.schema.names
        if isinstance(index, str)
        else not index.items() >= _DEFAULT_INDEX.items()
        for index in (given.schema.pandas_metadata or {}).get("index_columns", ())
    ):
        return in_pandas(given), partial(as_table, source="pyarrow"), "pyarrow"
    require("pandas", "labels")
    return given.to_pandas(), type(given).from_pandas, None


def in_pandas(table: Any) -> Any:
    """A table's columns, still backed by Arrow, which keeps the digits beside gaps."""
    pd, pa = require("pandas", "labels"), require("pyarrow", "labels")
    arrow = table.to_arrow() if hasattr(table, "to_arrow") else pa.table(table)
    columns = dict(enumerate(map(pd.arrays.ArrowExtensionArray, arrow.columns)))
    return pd.DataFrame(columns, copy=False).set_axis(arrow.column_names, axis=1)


def as_table(frame: Any, source: str) -> Any:
    """Undo ``in_pandas``. NaN becomes null."""
    table = require("pyarrow", "labels").table({str(n): c for n, c in frame.items()})
    return require(source, "labels").from_arrow(table) if source == "polars" else table


def _is_plain(dtype: Any) -> bool:
    """Whether this is one of NumPy's own dtypes of real numbers."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _numpy_dtype(dtype: Any) -> np.dtype:
    """What lies beneath a nullable, Arrow or sparse dtype; float64 if not numbers."""
    inner = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))
    return inner if _is_plain(inner) else np.dtype(float)


def _read_column(column: Any, label: Hashable, name: str) -> np.ndarray:
    """Read a column as floats, with NaN for nulls. Text and dates are refused."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    known = column.notna().to_numpy()
    objects = column.to_numpy(object)[known]
    pd = sys.modules["pandas"]
    if not _NUMERIC.fullmatch(pd.api.types.infer_dtype(objects)):
        numbers = pd.to_numeric(list(map(str, objects)), errors="coerce")
        odd = objects[np.isnan(numbers).argmax()]
        raise TypeError(
            f"Column {label!r} of {name} holds {column.dtype} such as {odd!r}, "
            "not real numbers. If numbers were read as text, pass decimal=, thousands= "
            "or na_values= to pandas. A column of labels belongs in a pandas index; "
            "for a long table, with one row per cell, use tensor_from_table."
        )
    values = np.full(len(column), np.nan)
    values[known] = objects
    return values


def _cast_column(values: np.ndarray, dtype: Any, large: np.ndarray | None) -> Any:
    """``values`` in ``dtype`` if it can hold them, or else in its family's float.

    ``large`` has the integers that they were made from, if floats lack their digits.
    """
    pd, missing, inner = sys.modules["pandas"], np.isnan(values), _numpy_dtype(dtype)
    nullable = hasattr(dtype, "numpy_dtype")
    with np.errstate(invalid="ignore"):
        numbers = values.astype(inner) if large is None else as_integers(values, large)
    if large is None and inner.kind != "f":
        fits = (numbers == values) | (missing & nullable)
        numbers = numbers if fits.all() else values.astype(float)
    if isinstance(dtype, pd.ArrowDtype):
        array = sys.modules["pyarrow"].array(numbers, mask=missing)
        return pd.arrays.ArrowExtensionArray(array)
    if nullable or (large is not None and missing.any()):
        numbers = pd.array(numbers)
        numbers[missing] = pd.NA
    return numbers
