"""Labelled arrays: a bare one beside its labels, and xarray's DataArray."""

import copy
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._api.optional import is_instance, require
from ..._machine.threads import EXCLUSIVE
from ..sparse import is_sparse
from ..stored import PACKING, StoredArray, fill_values
from .modes import Labels, index_of, new_index

_CODING = {"dtype", "_FillValue", "missing_value", "fill_value", "_Unsigned", *PACKING}


@dataclass(frozen=True)
class Stack:
    """A bare array and its labels, as a list of labelled items makes.

    Its methods are those of every labelled type.
    """

    array: Any
    labels: Labels

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    def values(self, name: str, raw: bool = False) -> Any:
        """The bare array. Unless ``raw``, declared fill values become NaN."""
        return self.array

    def copied(self) -> Any:
        """A copy in the type that was given, sharing nothing that could be changed."""
        return copy.deepcopy(self)

    def details(self) -> dict[str, Any]:
        """What it holds beside values and labels, in dicts, lists and arrays."""
        return {}

    def like(self, values: Any, coords: Mapping[int, Any]) -> Any:
        """Give ``values`` the type that was given, with other labels for some modes."""
        return values

    def reordered(self, axes: list[int], rows: Mapping[int, np.ndarray]) -> Any:
        """Transpose to ``axes``, and then take ``rows`` along some of the modes."""
        array, labels = self.array.transpose(axes), self.labels.arranged(axes)
        coords: list[Any] = list(labels.coords)
        for mode, places in rows.items():
            array, coords[mode] = array.take(places, mode), coords[mode][places]
        return Stack(array, replace(labels, coords=tuple(coords)))


class XArray(Stack):
    """A DataArray: every mode has a name, and any may have coordinates."""

    @classmethod
    def of(cls, array: Any) -> "XArray":
        """Read the labels, and none of the values."""
        # Unlike get_index, this also reads a coordinate that has no index.
        found = {n: c for n, c in array.coords.items() if c.dims == (n,)}
        indexes = [found[d].to_index() if d in found else None for d in array.dims]
        return cls(array, Labels.of(array.dims, indexes, "xarray"))

    def values(self, name: str, raw: bool = False) -> Any:
        # xarray removes these attributes as it applies them, so apply any that remain.
        fills = [] if raw else fill_values(self.array.attrs, self.array.dtype)
        if not _is_lazy(variable := self.array.variable):
            return _without(variable.data, fills)
        preferred = variable.encoding.get("preferred_chunks", {})
        chunks = [int(np.max(preferred.get(dim, 1))) for dim in variable.dims]
        dtype = _without(np.empty(0, variable.dtype), fills).dtype
        return StoredArray(partial(_part, variable, fills), self.shape, dtype, chunks)

    def copied(self) -> Any:
        return self.array.copy()

    def details(self) -> dict[str, Any]:
        array = _unpacked(self.array.copy(deep=False))
        coords = {
            name: {
                "dims": coordinate.dims,
                "values": None if name in array.xindexes else coordinate.values,
                "attrs": dict(coordinate.attrs),
            }
            for name, coordinate in array.coords.items()
        }
        return {"name": array.name, "attrs": array.attrs, "coords": coords}

    def like(self, values: Any, coords: Mapping[int, Any]) -> Any:
        old = result = self.array
        for mode, labels in coords.items():
            dim, length = old.dims[mode], values.shape[mode]
            stale = [name for name, c in result.coords.items() if dim in c.dims]
            result = result.drop_vars(stale).isel({dim: np.zeros(length, int)})
            if labels is not None:
                index = new_index(labels, old.get_index(dim), length)
                result = result.assign_coords(_coordinate(index, dim, old[dim].attrs))
        return _unpacked(result.copy(data=values))

    def reordered(self, axes: list[int], rows: Mapping[int, np.ndarray]) -> Any:
        dims = [self.array.dims[axis] for axis in axes]
        return self.array.transpose(*dims).isel({dims[m]: rows[m] for m in rows})


def built_array(values: np.ndarray, labels: Labels, details: Mapping[str, Any]) -> Any:
    """Make a DataArray of its parts."""
    xr, attrs = require("xarray", "labels"), details.get("attrs")
    result = xr.DataArray(values, None, labels.dims, details.get("name"), attrs)
    for mode, dim in enumerate(labels.dims):
        if (index := index_of(labels, mode)) is not None:
            result = result.assign_coords(_coordinate(index, dim, {}))
    for name, entry in details.get("coords", {}).items():
        if entry.get("values") is not None:
            shape = [result.sizes[dim] for dim in entry["dims"]]
            result.coords[name] = entry["dims"], np.reshape(entry["values"], shape)
        if name in result.coords:
            result.coords[name].attrs.update(entry["attrs"])
    return result


def _unpacked(array: Any) -> Any:
    """Drop an inherited packing, in which fills would be rounded or wrap around."""
    encoding, ranges = array.encoding, ("valid_range", "valid_min", "valid_max")
    if packed := encoding.keys() & PACKING.keys():  # and so are the ranges
        array.attrs = {k: v for k, v in array.attrs.items() if k not in ranges}
    if packed or np.dtype(encoding.get("dtype", array.dtype)) != array.dtype:
        array.encoding = {k: v for k, v in encoding.items() if k not in _CODING}
    return array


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
