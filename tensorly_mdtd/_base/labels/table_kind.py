"""Polars and Arrow tables, through Narwhals."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..backend import float_dtype
from ..optional import require
from .kinds import Kind, holds_exactly, not_numeric
from .modes import Labels


class TableKind(Kind):
    """The columns' names are labels, and the rows have none."""

    def labels(self, container: Any) -> Labels:
        names = np.array(_wrapped(container).columns, dtype=object)
        return Labels((0, 1), (None, names), from_frame=True)

    def values(self, container: Any, name: str) -> np.ndarray:
        nw, table = require("narwhals", "labels"), _wrapped(container)
        dtypes = table.schema.dtypes()
        common = float_dtype(np.result_type(bool, *map(_numpy_dtype, dtypes)))
        values = np.full(table.shape, np.nan, common, order="F")
        for place, column in enumerate(table.iter_columns()):
            if column.dtype.is_numeric() or column.dtype == nw.Boolean:
                values[:, place] = _floats(column)
            elif column.null_count() < len(column):
                raise not_numeric(name, column.name, column.dtype)
        return values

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
        return nw.from_dict(columns, backend=backend).to_native()

    def reordered(
        self, container: Any, axes: Sequence[int], rows: Mapping[int, np.ndarray]
    ) -> Any:
        # With no names for its axes and no labels for its rows, only columns move.
        if 1 not in rows:
            return container
        return _wrapped(container)[:, rows[1].tolist()].to_native()


def _wrapped(table: Any) -> Any:
    return require("narwhals", "labels").from_native(table, eager_only=True)


def _numpy_dtype(dtype: Any) -> np.dtype:
    name = str(dtype).lower().replace("boolean", "bool")
    plain = name.startswith(("bool", "int", "uint", "float")) and "128" not in name
    return np.dtype(name if plain else float)


def _floats(column: Any) -> np.ndarray:
    if column.dtype.is_integer() and not column.null_count():
        return column.to_numpy()  # Arrow refuses to round a large integer
    return column.cast(require("narwhals", "labels").Float64).to_numpy()


def _column(values: np.ndarray, dtype: Any, backend: Any) -> Any:
    """``values`` in ``dtype`` if it can hold them, or else in float64."""
    nw, inner = require("narwhals", "labels"), _numpy_dtype(dtype)
    if not (dtype.is_float() or (inner.kind != "f" and holds_exactly(inner, values))):
        dtype = nw.Float64
    column = nw.new_series("", values.astype(float), nw.Float64, backend=backend)
    return column.fill_nan(None).cast(dtype)
