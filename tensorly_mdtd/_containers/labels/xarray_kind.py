"""xarray's DataArrays."""

import copy
import sys
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._api.optional import is_instance, require
from ..sparse import is_sparse
from ..stored import PACKING, StoredArray, fill_values
from .kinds import Kind, index_of, indexed_labels
from .modes import Labels
from .pandas_kind import new_index


class XarrayKind(Kind):
    """Every mode has a name, and any may have coordinates."""

    def labels(self, container: Any) -> Labels:
        indexes = [
            container.get_index(dim) if dim in container.coords else None
            for dim in container.dims
        ]
        return indexed_labels(container.dims, indexes, "xarray")

    def values(self, container: Any, name: str) -> Any:
        return _array(container.variable, [])

    def data(self, container: Any, name: str) -> Any:
        # xarray removes these attributes as it applies them, so apply any that remain.
        fills = fill_values(container.attrs, container.dtype)
        return _array(container.variable, fills)

    def details(self, container: Any) -> dict[str, Any]:
        indexed = container.xindexes
        coords = {
            name: {
                "dims": coordinate.dims,
                "values": None if name in indexed else coordinate.values,
                "attrs": dict(coordinate.attrs),
            }
            for name, coordinate in container.coords.items()
        }
        attrs = _unpacked(container.copy(deep=False), container).attrs
        return {"name": container.name, "attrs": attrs, "coords": coords}

    def with_details(self, container: Any, details: Mapping[str, Any]) -> Any:
        container.name, container.attrs = details["name"], details["attrs"]
        for name, entry in details["coords"].items():
            if entry.get("values") is not None:
                shape = [container.sizes[dim] for dim in entry["dims"]]
                container.coords[name] = (
                    entry["dims"],
                    np.reshape(entry["values"], shape),
                )
            if name in container.coords:
                container.coords[name].attrs.update(entry["attrs"])
        return container

    def built(self, values: np.ndarray, labels: Labels) -> Any:
        result = require("xarray", "labels").DataArray(values, dims=labels.dims)
        for mode, dim in enumerate(labels.dims):
            if (index := index_of(labels, mode)) is not None:
                result = result.assign_coords(_coordinate(index, dim, {}))
        return result

    def rebuilt(self, template: Any, values: Any, coords: Mapping[int, Any]) -> Any:
        if not coords:
            return _unpacked(template.copy(data=values), template)
        dims = {template.dims[mode] for mode in coords}
        stale = [name for name, c in template.coords.items() if dims & set(c.dims)]
        result = sys.modules["xarray"].DataArray(
            values,
            template.drop_vars(stale).coords.copy(deep=True),
            template.dims,
            template.name,
            copy.deepcopy(template.attrs),
        )
        result = _unpacked(result, template)
        for mode, labels in coords.items():
            if labels is not None:
                dim = template.dims[mode]
                index = new_index(labels, template.get_index(dim), len(labels))
                coordinate = _coordinate(index, dim, template[dim].attrs)
                result = result.assign_coords(coordinate)
        return result

    def reordered(
        self, container: Any, axes: Sequence[int], rows: Mapping[int, np.ndarray]
    ) -> Any:
        dims = [container.dims[axis] for axis in axes]
        container = container.transpose(*dims)
        for mode, places in rows.items():
            container = container.isel({dims[mode]: places})
        return container


def _unpacked(result: Any, template: Any) -> Any:
    """Drop an inherited packing, in which fills would be rounded or wrap around."""
    encoding = template.encoding
    narrower = np.dtype(encoding.get("dtype", result.dtype)) != result.dtype
    if narrower or encoding.keys() & PACKING.keys():
        dropped = {
            "dtype",
            "_FillValue",
            "missing_value",
            "fill_value",
            "_Unsigned",
            *PACKING,
        }
        result.encoding = {k: v for k, v in result.encoding.items() if k not in dropped}
    if encoding.keys() & PACKING.keys():
        ranges = "valid_range", "valid_min", "valid_max"  # which are in packed units
        result.attrs = {k: v for k, v in result.attrs.items() if k not in ranges}
    return result


def _coordinate(index: Any, dim: Any, attrs: Mapping[Any, Any]) -> Any:
    if is_instance(index, "pandas", "MultiIndex"):
        return sys.modules["xarray"].Coordinates.from_pandas_multiindex(index, dim)
    return {dim: (dim, index, attrs)}


def _array(variable: Any, fills: list[Any]) -> Any:
    """A variable's array, with NaN for ``fills``. One that is in a file stays there."""
    if not _is_lazy(variable):
        return _without(variable.data, fills)
    preferred = variable.encoding.get("preferred_chunks", {})
    chunks = [int(np.max(preferred.get(dim, 1))) for dim in variable.dims]
    dtype = _without(np.empty(0, variable.dtype), fills).dtype
    return StoredArray(partial(_part, variable, fills), variable.shape, dtype, chunks)


def _is_lazy(variable: Any) -> bool:
    # xarray has no public way to ask, and reading ``data`` would load it for good.
    held = getattr(variable, "_data", None)
    wrapped = is_instance(held, "xarray.core.indexing", "ExplicitlyIndexed")
    return wrapped and not getattr(variable, "_in_memory", True)


def _part(variable: Any, fills: list[Any], place: Any) -> np.ndarray:
    return _without(variable[place].values, fills)


def _without(array: Any, fills: list[Any]) -> Any:
    if not fills or is_sparse(array):
        return array
    return np.where(np.isin(array, fills), np.nan, array)
