"""Take the labels off any labelled type, and put them back."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._api.optional import is_instance
from ..sparse import is_sparse
from .arrays import Stack, XArray, built_array
from .frames import Frame, built_frame, computed, is_frame
from .modes import Labels, label_keys
from .scales import has_order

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


def settled(container: Any) -> Any:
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


def labelled(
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


def like(template: Any, values: Any, coords: Mapping[int, Any] | None = None) -> Any:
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
