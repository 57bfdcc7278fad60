"""xarray's DataArrays."""

import copy
import sys
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ..._api.optional import is_instance, require
from ..._machine.threads import EXCLUSIVE
from ..sparse import is_sparse
from ..stored import PACKING, StoredArray, fill_values
from .kinds import Kind, index_of, indexed_labels, new_index
from .modes import Labels

_CODING = {"dtype", "_FillValue", "missing_value", "fill_value", "_Unsigned", *PACKING}


class XarrayKind(Kind):
    """Every mode has a name, and any may have coordinates."""

    def labels(self, container: Any) -> Labels:
        # Unlike get_index, this also reads a coordinate that has no index.
        found = {n: c for n, c in container.coords.items() if c.dims == (n,)}
        indexes = [found[d].to_index() if d in found else None for d in container.dims]
        return indexed_labels(container.dims, indexes, "xarray")

    def values(self, container: Any, name: str, raw: bool = False) -> Any:
        # xarray removes these attributes as it applies them, so apply any that remain.
        fills = [] if raw else fill_values(container.attrs, container.dtype)
        if not _is_lazy(variable := container.variable):
            return _without(variable.data, fills)
        preferred = variable.encoding.get("preferred_chunks", {})
        chunks = [int(np.max(preferred.get(dim, 1))) for dim in variable.dims]
        dtype = _without(np.empty(0, variable.dtype), fills).dtype
        return StoredArray(
            partial(_part, variable, fills), variable.shape, dtype, chunks
        )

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

    def built(self, values: np.ndarray, labels: Labels, details: Any) -> Any:
        details = details or {"name": None, "attrs": {}, "coords": {}}
        xr, name, attrs = require("xarray", "labels"), details["name"], details["attrs"]
        result = xr.DataArray(values, dims=labels.dims, name=name, attrs=attrs)
        for mode, dim in enumerate(labels.dims):
            if (index := index_of(labels, mode)) is not None:
                result = result.assign_coords(_coordinate(index, dim, {}))
        for name, entry in details["coords"].items():
            if entry.get("values") is not None:
                shape = [result.sizes[dim] for dim in entry["dims"]]
                result.coords[name] = entry["dims"], np.reshape(entry["values"], shape)
            if name in result.coords:
                result.coords[name].attrs.update(entry["attrs"])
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
        self, container: Any, axes: list[int], rows: Mapping[int, np.ndarray]
    ) -> Any:
        dims = [container.dims[axis] for axis in axes]
        return container.transpose(*dims).isel({dims[m]: at for m, at in rows.items()})


def _unpacked(result: Any, template: Any) -> Any:
    """Drop an inherited packing, in which fills would be rounded or wrap around."""
    encoding = template.encoding
    narrower = np.dtype(encoding.get("dtype", result.dtype)) != result.dtype
    if narrower or encoding.keys() & PACKING.keys():
        result.encoding = {k: v for k, v in result.encoding.items() if k not in _CODING}
    if encoding.keys() & PACKING.keys():
        ranges = "valid_range", "valid_min", "valid_max"  # which are in packed units
        result.attrs = {k: v for k, v in result.attrs.items() if k not in ranges}
    return result


def _coordinate(index: Any, dim: Any, attrs: Mapping[Any, Any]) -> Any:
    if is_instance(index, "pandas", "MultiIndex"):
        return sys.modules["xarray"].Coordinates.from_pandas_multiindex(index, dim)
    return {dim: (dim, index, attrs)}


def _is_lazy(variable: Any) -> bool:
    # xarray has no public way to ask, and reading ``data`` would load it for good.
    held = getattr(variable, "_data", None)
    wrapped = is_instance(held, "xarray.core.indexing", "ExplicitlyIndexed")
    return wrapped and not getattr(variable, "_in_memory", True)


def _part(variable: Any, fills: list[Any], place: Any) -> np.ndarray:
    with EXCLUSIVE:  # or a fork could inherit the lock that xarray takes on its file
        return _without(variable[place].values, fills)


def _without(array: Any, fills: list[Any]) -> Any:
    if not fills or is_sparse(array):
        return array
    return np.where(np.isin(array, fills), np.nan, array)
