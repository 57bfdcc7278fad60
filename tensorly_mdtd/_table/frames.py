"""Tables of any library, and columns of any backing, in pandas' plain types."""

from typing import TYPE_CHECKING, Protocol

from .._api.optional import require

if TYPE_CHECKING:
    import pandas


class Table(Protocol):
    """A table of pandas, Polars, PyArrow or another library that Narwhals knows."""

    @property
    def columns(self) -> object: ...


def as_frame(table: Table) -> "pandas.DataFrame":
    """Return a pandas table as it is, and any other as one."""
    pd = require("pandas", "labels")
    if isinstance(table, pd.DataFrame):
        return table
    nw = require("narwhals", "labels")
    frame = nw.from_native(table, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        raise TypeError(
            "frame must be a pandas, Polars or Arrow DataFrame, not "
            f"{type(table).__name__}. Read the data with one of those first."
        )
    # NumPy's types would round long integers in a column that has a gap.
    arrow = frame.to_arrow()
    columns = dict(enumerate(map(pd.arrays.ArrowExtensionArray, arrow.columns)))
    for place, column in enumerate(frame.iter_columns()):
        if column.dtype == nw.Enum:  # Polars 1 does not tell Arrow that it has an order
            columns[place] = pd.Categorical(
                column.to_list(), column.dtype.categories, ordered=True
            )
    return pd.DataFrame(columns).set_axis(arrow.column_names, axis=1)


def plain(column: "pandas.Series") -> "pandas.Series":
    """Give Arrow's times and dictionaries the types that pandas has for them."""
    pd = require("pandas", "labels")
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    pa = require("pyarrow", "labels")
    array = pa.array(column)
    if pa.types.is_dictionary(array.type):
        # An unordered one only compresses, and lists labels as the rows met them.
        kind = array.type.value_type
        if not array.type.ordered:
            decoded = pd.arrays.ArrowExtensionArray(array.cast(kind))
            return plain(pd.Series(decoded, column.index, name=column.name))
        # Polars' indices are unsigned, which older versions of PyArrow cannot convert.
        array = array.cast(pa.dictionary(pa.int32(), kind, ordered=True))
    elif not pa.types.is_temporal(array.type):
        return column
    return array.to_pandas().set_axis(column.index).rename(column.name)


def plain_labels(labels: "pandas.Index") -> "pandas.Index":
    """Infer the labels' type again, which unwraps nullable, Arrow and object ones."""
    pd = require("pandas", "labels")
    if isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex):
        return labels
    return pd.Index(labels.tolist(), tupleize_cols=False)
