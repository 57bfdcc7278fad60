"""pandas frames and series."""

import copy
import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._api.optional import require
from ..._backend.arrays import float_dtype
from ..exactness import as_integers, exceeds_floats
from .kinds import Kind, as_index, holds_exactly, index_of, indexed_labels, not_numeric
from .modes import Labels

_NUMERIC_OBJECTS = {
    "boolean",
    "decimal",
    "empty",
    "floating",
    "integer",
    "integer-na",
    "mixed-integer-float",
}


class PandasKind(Kind):
    """Each axis has labels, and each column a dtype of its own."""

    def labels(self, container: Any) -> Labels:
        names = [index.name for index in container.axes]
        dims = [
            name if isinstance(name, str) and names.count(name) == 1 else mode
            for mode, name in enumerate(names)
        ]
        return indexed_labels(dims, container.axes, "pandas")

    def values(self, container: Any, name: str) -> np.ndarray:
        frame = _as_frame(container)
        dtypes = set(frame.dtypes)
        common = float_dtype(np.result_type(bool, *map(_numpy_dtype, dtypes)))
        if all(_is_plain(dtype) for dtype in dtypes):
            return container.to_numpy(common)
        values = np.empty(frame.shape, common, order="F")
        for place, (label, column) in enumerate(frame.items()):
            values[:, place] = _floats(column, label, name)
        return values.reshape(container.shape)

    def integers(self, container: Any) -> list[np.ndarray]:
        return list(_integer_columns(_as_frame(container)).values())

    def copied(self, container: Any) -> Any:
        container = container.copy()  # which still shares the labels' arrays
        for axis, index in enumerate(container.axes):
            container = container.set_axis(index.copy(deep=True), axis=axis)
        return container

    def details(self, container: Any) -> dict[str, Any]:
        name = container.name if container.ndim == 1 else None
        return {"name": name, "attrs": dict(container.attrs)}

    def with_details(self, container: Any, details: Mapping[str, Any]) -> Any:
        container.attrs = details["attrs"]
        if container.ndim == 1:
            container.name = details["name"]
        return container

    def built(self, values: np.ndarray, labels: Labels) -> Any:
        pd = require("pandas", "labels")
        axes = [index_of(labels, m) for m in range(values.ndim)]
        kind = pd.Series if values.ndim == 1 else pd.DataFrame
        frame = kind(values, *axes, copy=False)
        names = [None if dim == mode else dim for mode, dim in enumerate(labels.dims)]
        for axis, name in zip(frame.axes, names, strict=True):
            axis.name = name
        return frame

    def rebuilt(self, template: Any, values: Any, coords: Mapping[int, Any]) -> Any:
        pd, values = sys.modules["pandas"], np.asarray(values)
        axes = [index.copy() for index in template.axes]
        for mode, labels in coords.items():
            axes[mode] = new_index(labels, axes[mode], values.shape[mode])
        if template.ndim == 1:
            column = _column(values, template.dtype)
            result = pd.Series(column, axes[0], name=template.name)
        else:
            dtypes = list(template.dtypes)
            if 1 in coords:
                known = dict(zip(template.columns, dtypes, strict=True))
                usual = dtypes[0] if len(set(dtypes)) == 1 else values.dtype
                dtypes = [known.get(label, usual) for label in axes[1]]
            result = _frame(values, dtypes).set_axis(axes[0]).set_axis(axes[1], axis=1)
        if not coords:
            result = _with_large_integers(result, template, values)
        result.attrs = copy.deepcopy(template.attrs)
        return result

    def reordered(
        self, container: Any, axes: Sequence[int], rows: Mapping[int, np.ndarray]
    ) -> Any:
        container = container.T if axes[0] else container
        for mode, places in rows.items():
            container = container.take(places, axis=mode)
        return container


def new_index(labels: Any, old: Any, length: int) -> Any:
    """An index of ``labels``, or else of numbers, named as the ``old`` one is."""
    if labels is None:
        return sys.modules["pandas"].RangeIndex(length, name=old.name)
    nested = old.nlevels > 1 and all(isinstance(label, tuple) for label in labels)
    return as_index(labels, old.name, old.names if nested else None)


def _as_frame(container: Any) -> Any:
    return container.to_frame() if container.ndim == 1 else container


def _is_plain(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _numpy_dtype(dtype: Any) -> np.dtype:
    """What lies beneath a nullable, Arrow or sparse dtype; float64 if not numbers."""
    inner = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))
    return inner if _is_plain(inner) else np.dtype(float)


def _floats(column: Any, label: Hashable, name: str) -> np.ndarray:
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    known = column.notna().to_numpy()
    objects = column.to_numpy(object)[known]
    if sys.modules["pandas"].api.types.infer_dtype(objects) not in _NUMERIC_OBJECTS:
        raise not_numeric(name, label, column.dtype)
    values = np.full(len(column), np.nan)
    values[known] = objects
    return values


def _frame(values: np.ndarray, dtypes: list[Any]) -> Any:
    pd = sys.modules["pandas"]
    if len(set(dtypes)) == 1 and _is_plain(dtypes[0]) and dtypes[0].kind == "f":
        return pd.DataFrame(values.astype(dtypes[0]), copy=False)
    columns = (_column(*pair) for pair in zip(values.T, dtypes, strict=True))
    return pd.DataFrame(dict(enumerate(columns)), copy=False)


def _integer_columns(frame: Any) -> dict[int, np.ndarray]:
    """By their places, with zeros in their gaps."""
    return {
        place: frame.iloc[:, place].to_numpy(inner, na_value=0)
        for place, dtype in enumerate(frame.dtypes)
        if (inner := _numpy_dtype(dtype)).kind in "iu"
    }


def _with_large_integers(result: Any, template: Any, values: np.ndarray) -> Any:
    """Give back the digits that the template's columns lost as floats."""
    pd, frame = sys.modules["pandas"], _as_frame(template)
    for place, original in _integer_columns(frame).items():
        if exceeds_floats(original):
            dtype = frame.dtypes.iloc[place]
            floats = values.reshape(frame.shape)[:, place]
            column = pd.array(as_integers(floats, original))
            column[np.isnan(floats)] = pd.NA
            if not (_is_plain(dtype) and column.isna().any()):
                column = column.astype(dtype)
            if result.ndim == 1:
                return pd.Series(column, result.index, name=result.name)
            result.isetitem(place, column)
    return result


def _column(values: np.ndarray, dtype: Any) -> Any:
    """``values`` in ``dtype`` if it can hold them, or else in its family's float."""
    pd, missing = sys.modules["pandas"], np.isnan(values)
    inner = _numpy_dtype(dtype)
    nullable = hasattr(dtype, "numpy_dtype")
    gaps_fit = nullable or not missing.any()
    if inner.kind != "f" and not (gaps_fit and holds_exactly(inner, values)):
        inner = np.dtype(float)
    if not nullable:
        return values.astype(inner)
    numbers = np.where(missing, 0, values).astype(inner)
    if isinstance(dtype, pd.ArrowDtype):
        array = sys.modules["pyarrow"].array(numbers, mask=missing)
        return pd.arrays.ArrowExtensionArray(array)
    column = pd.array(numbers)
    column[missing] = pd.NA
    return column
