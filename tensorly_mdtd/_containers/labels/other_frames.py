"""The frames of Polars, Arrow, Dask and Narwhals, read as those of pandas."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ..._api.optional import is_instance, require

_LAZY = {
    ("dask.dataframe", "DataFrame"): "compute",
    ("dask.dataframe", "Series"): "compute",
    ("narwhals", "LazyFrame"): "collect",
    ("polars", "LazyFrame"): "collect",
}
_DEFAULT_INDEX = {"name": None, "start": 0, "step": 1}


def opened(given: Any) -> tuple[Any, Callable[[Any], Any], str | None]:
    """A frame in pandas and the way back, with its library if its rows lack labels.

    Anything else comes back as it is.
    """
    if is_instance(given, "narwhals", "DataFrame", "Series"):
        frame, closed, source = opened(given.to_native())
        wrap = partial(require("narwhals", "labels").from_native, allow_series=True)
        return frame, lambda result: wrap(closed(result)), source
    for name, method in _LAZY.items():
        if is_instance(given, *name):
            return opened(getattr(given, method)())
    if is_instance(given, "polars", "DataFrame"):
        return in_pandas(given), partial(as_table, source="polars"), "polars"
    if not is_instance(given, "pyarrow", "Table", "RecordBatch"):
        return given, lambda result: result, None
    if not _holds_an_index(given):
        return in_pandas(given), partial(as_table, source="pyarrow"), "pyarrow"
    require("pandas", "labels")
    return given.to_pandas(), type(given).from_pandas, None


def is_lazy_frame(given: Any) -> bool:
    """Whether this is a frame whose rows have yet to be computed."""
    return any(is_instance(given, *name) for name in _LAZY)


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


def _holds_an_index(table: Any) -> bool:
    """Whether pandas stored labels for the rows, as a column or as a range."""
    return any(
        index in table.schema.names
        if isinstance(index, str)
        else not index.items() >= _DEFAULT_INDEX.items()
        for index in (table.schema.pandas_metadata or {}).get("index_columns", ())
    )
