"""Take the labels off any labelled type, and put them back."""

import copy
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._backend.resources import EXCLUSIVE
from .._base.utils import is_instance, require
from .coordinates import has_order
from .formats import PACKING, StoredArray, fill_values, is_sparse
from .frames import Frame, built_frame, computed, is_frame
from .modes import Labels, index_of, label_keys, new_index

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


SOURCES = frozenset(["xarray", "pandas", "list", "polars", "pyarrow"])


def find(given: Any, name: str = "tensor") -> Stack | Frame | None:
    """Recognise a container that has labels which can be read."""
    if isinstance(given, list | tuple):
        return _stack_of(given, name)
    if is_instance(given, "xarray", "DataArray"):
        return XArray.of(given)
    if isinstance(given, Stack):
        return given
    return Frame(given) if is_frame(given) else None


def _stack_of(items: Sequence[Any], name: str) -> Stack | None:
    """Stack dense labelled items of one shape. Labels that differ are dropped."""
    if not items or not all(map(is_labelled, items)):
        return None
    arrays, labels = zip(*(split_labels(item, name) for item in items), strict=True)
    check_same_order(labels, name)
    if any(map(is_sparse, arrays)) or len({array.shape for array in arrays}) > 1:
        return None
    first, modes = labels[0], range(arrays[0].ndim)
    keys = [[c is not None and label_keys(c) for c in own.coords] for own in labels]
    first = first.without([m for m in modes if any(k[m] != keys[0][m] for k in keys)])
    dims = [m if len({x.dims[m] for x in labels}) > 1 else first.dims[m] for m in modes]
    shared = replace(first, dims=tuple(dims), source="list").arranged([None, *modes])
    return Stack(np.stack([np.asarray(array) for array in arrays]), shared)


def check_same_order(labels: Sequence[Labels | None], name: str) -> None:
    """Refuse items of a list that have their modes, or labels, in other orders."""
    known = [entry for entry in labels if entry is not None]
    for other in known[1:]:
        pairs = zip(known[0].coords, other.coords, strict=False)
        turned = other.dims != known[0].dims and set(other.dims) == set(known[0].dims)
        if turned or any(_is_reordering(*pair) for pair in pairs):
            raise ValueError(
                f"The items of {name} have the same labels in different orders, and a "
                "list is stacked by position. Put them in one order, or join them with "
                "xarray.concat."
            )


def _is_reordering(one: np.ndarray | None, other: np.ndarray | None) -> bool:
    """Whether labels have changed places, as opposed to moving on like a window's."""
    if one is None or other is None:
        return False
    ours, theirs = (
        [key.strip().casefold() if isinstance(key, str) else key for key in keys]
        for keys in map(label_keys, (one, other))
    )
    shared = set(ours) & set(theirs)
    moved = any(a != b and a in shared for a, b in zip(ours, theirs, strict=False))
    named = moved and isinstance(one[0], str) and not has_order(one)
    return named or (moved and set(ours) == set(theirs))


def is_labelled(container: Any) -> bool:
    """Whether this is a DataArray, a frame, a table, a series, or a list of such."""
    return is_frame(container) or find(container) is not None


def materialize(container: Any) -> Any:
    """Compute a lazy frame or stack a list, so that it need be done only once."""
    stack = find(container) if isinstance(container, list | tuple) else None
    return stack or computed(container)


def labels_of(container: Any) -> Labels | None:
    """The labels that ``split_labels`` gives."""
    found = find(container)
    return None if found is None else found.labels


def split_labels(container: Any, name: str = "tensor") -> tuple[Any, Labels | None]:
    """Take the labels off; anything unlabelled comes back as it is, with None.

    A frame's values are floats, with NaN for missing ones. They may share its memory.
    """
    if (found := find(container, name)) is None:
        return container, None
    return found.values(name), found.labels


def bare_mask(mask: Any) -> Any:
    """A mask's values, ignoring any fill value that it inherited from its data."""
    found = find(mask, "mask")
    return mask if found is None else found.values("mask", raw=True)


def attach_labels(
    values: np.ndarray, labels: Labels, details: Mapping[str, Any] | None = None
) -> Any:
    """Put ``values`` in the type that ``labels`` came from, with any ``details``."""
    if labels.source == "list":
        return Stack(values, labels)
    built = built_frame if labels.from_frame else built_array
    return built(values, labels, details or {})


def details_of(container: Any) -> dict[str, Any]:
    """What a container holds beside its values and labels, such as its name."""
    found = find(container)
    return {} if found is None else found.details()


def wrap_like(
    template: Any, values: Any, coords: Mapping[int, Any] | None = None
) -> Any:
    """Undo ``split_labels``: give ``values`` the type and labels of ``template``.

    A frame's columns keep their dtypes, but integers and Booleans become floats if
    they cannot hold their new values. ``coords`` gives some modes other labels, of
    any length, or None for none. An unlabelled template leaves ``values`` bare.
    """
    found = find(template)
    return values if found is None else found.like(values, coords or {})


def labels_of_rows(matrix: Any) -> np.ndarray | None:
    """The names of a labelled matrix's rows, unless a frame merely numbers them."""
    labels = labels_of(matrix)
    return labels.naming(0) if labels and labels.coords else None
