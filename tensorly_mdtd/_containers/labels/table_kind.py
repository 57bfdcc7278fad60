"""Polars and Arrow tables, through Narwhals."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._api.optional import is_instance, require
from ..._api.warnings import warn
from ..._backend.arrays import float_dtype
from ..exactness import as_integers, exceeds_floats
from .kinds import Kind, holds_exactly, not_numeric
from .modes import Labels


class TableKind(Kind):
    """The columns' names are labels, and the rows have none."""

    def labels(self, container: Any) -> Labels:
        table = _wrapped(container)
        names = np.array(table.columns, dtype=object)
        return Labels((0, 1), (None, names), str(table.implementation))

    def values(self, container: Any, name: str) -> np.ndarray:
        nw, table = require("narwhals", "labels"), _wrapped(container)
        if "__index_level_0__" in table.columns:
            warn(
                f"The column '__index_level_0__' of {name} is the index that pandas "
                "stored, and is taken for data. Drop it, or read the file with pandas."
            )
        dtypes = table.schema.dtypes()
        common = float_dtype(np.result_type(bool, *map(_numpy_dtype, dtypes)))
        values = np.full(table.shape, np.nan, common, order="F")
        for place, column in enumerate(table.iter_columns()):
            if column.dtype.is_numeric() or column.dtype == nw.Boolean:
                values[:, place] = _floats(column)
            elif column.null_count() < len(column):
                raise not_numeric(name, column.name, column.dtype)
        return values

    def integers(self, container: Any) -> list[np.ndarray]:
        return list(_integer_columns(_wrapped(container)).values())

    def copied(self, container: Any) -> Any:
        # A table cannot be edited, but may be a view of an array that can.
        table = _wrapped(container)
        reversed_rows = np.arange(len(table))[::-1]
        return table[reversed_rows][reversed_rows].to_native()

    def built(self, values: np.ndarray, labels: Labels) -> Any:
        backend = require(labels.source, "labels")
        empty = require("narwhals", "labels").from_dict({}, backend=backend)
        return self.rebuilt(empty.to_native(), values, {1: labels.coords[1]})

    def rebuilt(self, template: Any, values: Any, coords: Mapping[int, Any]) -> Any:
        nw, table = require("narwhals", "labels"), _wrapped(template)
        values, names = np.asarray(values), coords.get(1, table.columns)
        names = map(str, range(values.shape[1]) if names is None else names)
        schema, backend = table.schema, table.implementation
        usual = nw.Float32 if values.dtype == np.float32 else nw.Float64
        columns = {
            name: _column(column, schema.get(name, usual), backend)
            for name, column in zip(names, values.T, strict=True)
        }
        for place, original in ({} if coords else _integer_columns(table)).items():
            if exceeds_floats(original):
                exact = _exact_column(values[:, place], original, backend)
                columns[table.columns[place]] = exact
        return nw.from_dict(columns, backend=backend).to_native()

    def reordered(
        self, container: Any, axes: Sequence[int], rows: Mapping[int, np.ndarray]
    ) -> Any:
        # With no names for its axes and no labels for its rows, only columns move.
        if 1 not in rows:
            return container
        return _wrapped(container)[:, rows[1].tolist()].to_native()


def _wrapped(table: Any) -> Any:
    if is_instance(table, "pyarrow", "RecordBatch"):  # which Narwhals does not take
        table = require("pyarrow", "labels").Table.from_batches([table])
    return require("narwhals", "labels").from_native(table, eager_only=True)


def _numpy_dtype(dtype: Any) -> np.dtype:
    name = str(dtype).lower().replace("boolean", "bool")
    plain = name.startswith(("bool", "int", "uint", "float")) and "128" not in name
    return np.dtype(name if plain else float)


def _floats(column: Any) -> np.ndarray:
    if _numpy_dtype(column.dtype).kind not in "iu":
        return column.cast(require("narwhals", "labels").Float64).to_numpy()
    # Arrow refuses to round a large integer, so NumPy does.
    return np.where(column.is_null().to_numpy(), np.nan, column.fill_null(0).to_numpy())


def _integer_columns(table: Any) -> dict[int, np.ndarray]:
    """By their places, with zeros in their gaps."""
    return {
        place: column.fill_null(0).to_numpy()
        for place, column in enumerate(table.iter_columns())
        if _numpy_dtype(column.dtype).kind in "iu"
    }


def _exact_column(values: np.ndarray, original: np.ndarray, backend: Any) -> Any:
    """``values`` as integers, with the digits that ``original`` lost as floats."""
    nw = require("narwhals", "labels")
    exact = nw.new_series("", as_integers(values, original), backend=backend)
    gaps = np.flatnonzero(np.isnan(values)).tolist()
    return exact.scatter(gaps, [None] * len(gaps)) if gaps else exact


def _column(values: np.ndarray, dtype: Any, backend: Any) -> Any:
    """``values`` in ``dtype`` if it can hold them, or else in float64."""
    nw, inner = require("narwhals", "labels"), _numpy_dtype(dtype)
    if not (dtype.is_float() or (inner.kind != "f" and holds_exactly(inner, values))):
        dtype = nw.Float64
    column = nw.new_series("", values.astype(float), nw.Float64, backend=backend)
    return column.fill_nan(None).cast(dtype)
