"""pandas frames and series."""

import copy
import re
import sys
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from ..._api.optional import require
from ..._api.warnings import warn
from ..._backend.arrays import float_dtype
from ..exactness import as_integers, exceeds_floats
from .kinds import Kind, index_of, indexed_labels, new_index
from .modes import Labels

# The words by which pandas' infer_dtype describes real numbers.
_NUMERIC = re.compile("boolean|decimal|empty|floating|integer.*|mixed-integer-float")


class PandasKind(Kind):
    """Each axis has labels, and each column a dtype of its own."""

    def labels(self, container: Any) -> Labels:
        names = [index.name for index in container.axes]
        dims = [
            name if isinstance(name, str) and names.count(name) == 1 else mode
            for mode, name in enumerate(names)
        ]
        return indexed_labels(dims, container.axes, "pandas")

    def values(self, container: Any, name: str, raw: bool = False) -> np.ndarray:
        frame = _as_frame(container)
        if "__index_level_0__" in frame.columns:
            warn(
                f"The column '__index_level_0__' of {name} is the index that pandas "
                "stored, and is taken for data. Drop it, or read the file with pandas."
            )
        dtypes = set(frame.dtypes)
        common = np.result_type(bool, *map(_numpy_dtype, dtypes))
        if (
            common.kind in "iu"
            and large_integers(frame)
            and frame.count().sum() == frame.size
        ):
            return container.to_numpy(common)
        if all(_is_plain(dtype) for dtype in dtypes):
            return container.to_numpy(float_dtype(common))
        values = np.empty(frame.shape, float_dtype(common), order="F")
        for place, (label, column) in enumerate(frame.items()):
            values[:, place] = _floats(column, label, name)
        return values.reshape(container.shape)

    def copied(self, container: Any) -> Any:
        # A plain copy would still share Arrow's buffers, and the labels' arrays.
        container = container.iloc[::-1].iloc[::-1].copy()
        for axis, index in enumerate(container.axes):
            container = container.set_axis(index.copy(deep=True), axis=axis)
        return container

    def details(self, container: Any) -> dict[str, Any]:
        name = container.name if container.ndim == 1 else None
        return {"name": name, "attrs": dict(container.attrs)}

    def built(self, values: np.ndarray, labels: Labels, details: Any) -> Any:
        pd, details = (
            require("pandas", "labels"),
            details or {"name": None, "attrs": {}},
        )
        axes = [index_of(labels, m) for m in range(values.ndim)]
        kind = pd.Series if values.ndim == 1 else pd.DataFrame
        frame = kind(values, *axes, copy=False)
        for mode, (axis, dim) in enumerate(zip(frame.axes, labels.dims, strict=True)):
            axis.name = None if dim == mode else dim
        frame.attrs = details["attrs"]
        if values.ndim == 1:
            frame.name = details["name"]
        return frame

    def rebuilt(self, template: Any, values: Any, coords: Mapping[int, Any]) -> Any:
        frame, values = _as_frame(template), np.asarray(values)
        values = values[:, None] if template.ndim == 1 else values
        axes, dtypes = [index.copy() for index in frame.axes], list(frame.dtypes)
        for mode, labels in coords.items():
            axes[mode] = new_index(labels, axes[mode], values.shape[mode])
        if 1 in coords:
            known = dict(zip(frame.columns, dtypes, strict=True))
            usual = dtypes[0] if len(set(dtypes)) == 1 else values.dtype
            dtypes = [known.get(label, usual) for label in axes[1]]
        result = _frame(values, dtypes, {} if coords else large_integers(frame))
        result.index, result.columns = axes
        if template.ndim == 1:
            result = result.iloc[:, 0].rename(template.name)
        result.attrs = copy.deepcopy(template.attrs)
        return result

    def reordered(
        self, container: Any, axes: list[int], rows: Mapping[int, np.ndarray]
    ) -> Any:
        container = container.T if axes[0] else container
        for mode, places in rows.items():
            container = container.take(places, axis=mode)
        return container


def large_integers(container: Any) -> dict[int, np.ndarray]:
    """The columns that floats may round, by their places, with zeros in their gaps."""
    frame = _as_frame(container)
    columns = {
        place: frame.iloc[:, place].to_numpy(inner, na_value=0)
        for place, dtype in enumerate(frame.dtypes)
        if (inner := _numpy_dtype(dtype)).kind in "iu"
    }
    return {place: found for place, found in columns.items() if exceeds_floats(found)}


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
    if not _NUMERIC.fullmatch(sys.modules["pandas"].api.types.infer_dtype(objects)):
        raise TypeError(
            f"Column {label!r} of {name} holds {column.dtype}, not real numbers. "
            "Convert it or drop it; a column of labels belongs in a pandas index. "
            "For a long table, with one row per cell, use tensor_from_table."
        )
    values = np.full(len(column), np.nan)
    values[known] = objects
    return values


def _frame(values: np.ndarray, dtypes: list[Any], large: Mapping[int, Any]) -> Any:
    pd = sys.modules["pandas"]
    if len(set(dtypes)) == 1 and _is_plain(dtypes[0]) and dtypes[0].kind == "f":
        return pd.DataFrame(values.astype(dtypes[0]), copy=False)
    columns = {j: _column(values[:, j], d, large.get(j)) for j, d in enumerate(dtypes)}
    return pd.DataFrame(columns, copy=False)


def _column(values: np.ndarray, dtype: Any, large: np.ndarray | None) -> Any:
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
