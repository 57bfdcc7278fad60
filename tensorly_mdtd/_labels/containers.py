"""Take the labels off a DataArray, a frame or a list of such, and put them back."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.utils import is_instance, require
from .coordinates import has_order
from .formats import PACKING, fill_values, is_sparse, variable_values
from .frames import Frame, build_frame, collect, is_frame, open_frame
from .modes import Labels, index_of, label_keys, new_index

# The keys of xarray's encoding that say how values become stored numbers.
_CODING = {"dtype", "_FillValue", "missing_value", "fill_value", "_Unsigned", *PACKING}


@dataclass(frozen=True)
class Stack:
    """A bare array and its labels, as a list of labelled items makes."""

    array: Any
    labels: Labels

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape


def is_labelled(container: Any) -> bool:
    """Whether this is a DataArray, a frame, a table, a series, or a list of such."""
    return is_frame(container) or labels_of(container) is not None


def materialize(container: Any, name: str = "tensor") -> Any:
    """Compute a lazy frame or stack a list, so that it need be done only once."""
    if isinstance(container, list | tuple):
        return _stack(container, name) or container
    return collect(container)


def labels_of(container: Any) -> Labels | None:
    """A container's labels, if it has any. None of a DataArray's values is read."""
    if isinstance(container := materialize(container), Stack):
        return container.labels
    if not is_instance(container, "xarray", "DataArray"):
        return Frame(container).labels if is_frame(container) else None
    # Unlike get_index, this also reads a coordinate that has no index.
    found = {n: c for n, c in container.coords.items() if c.dims == (n,)}
    indexes = [found[d].to_index() if d in found else None for d in container.dims]
    return Labels.of(container.dims, indexes, "xarray")


def labels_of_rows(matrix: Any) -> np.ndarray | None:
    """The names of a labelled matrix's rows, unless a frame merely numbers them."""
    labels = labels_of(matrix)
    return labels.explicit_coords(0) if labels and labels.coords else None


def split_labels(container: Any, name: str = "tensor") -> tuple[Any, Labels | None]:
    """Take the labels off; anything unlabelled comes back as it is, with None.

    A frame's values are floats, with NaN for missing ones. They may share its memory.
    """
    if isinstance(container := materialize(container, name), Stack):
        return container.array, container.labels
    if is_frame(container):
        frame = Frame(container)
        return frame.values(name), frame.labels
    if not is_instance(container, "xarray", "DataArray"):
        return container, None
    # xarray removes these attributes as it applies them, so apply any that remain.
    fills = fill_values(container.attrs, container.dtype)
    return variable_values(container.variable, fills), labels_of(container)


def bare_mask(mask: Any) -> Any:
    """A mask's values, ignoring any fill value that it inherited from its data."""
    if is_instance(mask, "xarray", "DataArray"):
        return variable_values(mask.variable, [])
    return split_labels(mask, "mask")[0]


def wrap_like(
    template: Any, values: Any, coords: Mapping[int, Any] | None = None
) -> Any:
    """Undo ``split_labels``: give ``values`` the type and labels of ``template``.

    A frame's columns keep their dtypes, but integers and Booleans become floats if
    they cannot hold their new values. ``coords`` gives some modes other labels, of
    any length, or None for none. An array or a list leaves ``values`` bare.
    """
    if is_frame(template):
        return Frame(template).like(values, coords or {})
    if not is_instance(result := template, "xarray", "DataArray"):
        return values
    for mode, labels in (coords or {}).items():
        dim, length = template.dims[mode], values.shape[mode]
        stale = [name for name, c in result.coords.items() if dim in c.dims]
        result = result.drop_vars(stale).isel({dim: np.zeros(length, int)})
        if labels is not None:
            index = new_index(labels, template.get_index(dim), length)
            result = _assign_index(result, dim, index, template[dim].attrs)
    return _drop_packing(result.copy(data=values))


def details_of(container: Any) -> dict[str, Any]:
    """What a container holds beside values and labels, in dicts, lists and arrays."""
    if is_frame(container):
        frame = open_frame(container)[0]
        return {"name": frame.name if frame.ndim == 1 else None, "attrs": frame.attrs}
    if not is_instance(container, "xarray", "DataArray"):
        return {}
    array = _drop_packing(container.copy(deep=False))
    coords = {
        name: {
            "dims": coordinate.dims,
            "values": None if name in array.xindexes else coordinate.values,
            "attrs": dict(coordinate.attrs),
        }
        for name, coordinate in array.coords.items()
    }
    return {"name": array.name, "attrs": array.attrs, "coords": coords}


def attach_labels(
    values: np.ndarray, labels: Labels, details: Mapping[str, Any] | None = None
) -> Any:
    """Put ``values`` in the type that ``labels`` came from, with any ``details``."""
    if labels.source == "list":
        return Stack(values, labels)
    name, attrs, coords = map((details or {}).get, ("name", "attrs", "coords"))
    if labels.from_frame:
        return build_frame(values, labels, name, attrs or {})
    xr = require("xarray", "labels")
    result = xr.DataArray(values, None, labels.dims, name, attrs)
    for mode, dim in enumerate(labels.dims):
        if (index := index_of(labels, mode)) is not None:
            result = _assign_index(result, dim, index, {})
    for key, entry in (coords or {}).items():
        if entry.get("values") is not None:
            shape = [result.sizes[dim] for dim in entry["dims"]]
            result.coords[key] = entry["dims"], np.reshape(entry["values"], shape)
        if key in result.coords:
            result.coords[key].attrs.update(entry["attrs"])
    return result


def _assign_index(array: Any, dim: Any, index: Any, attrs: Mapping[Any, Any]) -> Any:
    """Make a pandas index the coordinates of a DataArray's dimension."""
    if is_instance(index, "pandas", "MultiIndex"):
        levels = sys.modules["xarray"].Coordinates.from_pandas_multiindex(index, dim)
        return array.assign_coords(levels)
    return array.assign_coords({dim: (dim, index, attrs)})


def _drop_packing(array: Any) -> Any:
    """Drop an inherited packing, in which fills would be rounded or wrap around."""
    encoding, ranges = array.encoding, ("valid_range", "valid_min", "valid_max")
    if packed := encoding.keys() & PACKING.keys():  # and so are the ranges
        array.attrs = {k: v for k, v in array.attrs.items() if k not in ranges}
    if packed or np.dtype(encoding.get("dtype", array.dtype)) != array.dtype:
        array.encoding = {k: v for k, v in encoding.items() if k not in _CODING}
    return array


def _stack(items: Sequence[Any], name: str) -> Stack | None:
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
    shared = replace(first, dims=tuple(dims), source="list").transpose([None, *modes])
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
