"""Take the labels off any labelled type, and put them back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._api.optional import is_instance
from ..exactness import exceeds_floats
from ..sparse import is_sparse
from .kinds import Kind, Stack
from .matching import is_reordering, label_keys
from .modes import Labels, mode_index
from .other_frames import as_table, is_lazy_frame, opened
from .pandas_kind import PandasKind, large_integers
from .xarray_kind import XarrayKind

_KINDS = {"xarray": XarrayKind(), "pandas": PandasKind(), "list": Kind()}
SOURCES = frozenset([*_KINDS, "polars", "pyarrow"])


class Found(NamedTuple):
    """A labelled container, its family, and how a result gets the type given.

    ``table`` is the library of a table whose rows have no labels.
    """

    kind: Kind
    container: Any
    closed: Callable[[Any], Any]
    table: str | None

    @property
    def labels(self) -> Labels:
        labels = self.kind.labels(self.container)
        return replace(labels.without([0]), source=self.table) if self.table else labels


def find(given: Any, name: str = "tensor") -> Found | None:
    """Recognise a container that has labels which can be read."""
    if isinstance(given, np.ndarray):
        return None
    container, closed, table = opened(given)
    if isinstance(container, list | tuple):
        container = _stack_of(container, name)
    if isinstance(container, Stack):
        return Found(_KINDS["list"], container, closed, table)
    for source in ("xarray", "pandas"):
        if is_instance(container, source, "DataArray", "DataFrame", "Series"):
            return Found(_KINDS[source], container, closed, table)
    return None


def _stack_of(items: Sequence[Any], name: str) -> Stack | None:
    """Stack dense labelled items of one shape. Labels that differ are dropped."""
    if not items or not all(map(is_labelled, items)):
        return None
    arrays, labels = zip(*(split_labels(item, name) for item in items), strict=True)
    check_same_order(labels, name)
    if any(map(is_sparse, arrays)) or len({array.shape for array in arrays}) > 1:
        return None
    first = labels[0]
    dims: list[Any] = [0]
    coords: list[Any] = [None]
    for mode, (dim, names) in enumerate(zip(first.dims, first.coords, strict=True)):
        named = isinstance(dim, str) and all(x.dims[mode] == dim for x in labels)
        dims.append(dim if named else mode + 1)
        keys = [
            c is not None and label_keys(c) for c in (x.coords[mode] for x in labels)
        ]
        coords.append(names if keys.count(keys[0]) == len(keys) else None)
    levels = tuple((m + 1, n) for m, n in first.levels if coords[m + 1] is not None)
    stacked = np.stack([np.asarray(array) for array in arrays])
    return Stack(stacked, Labels(tuple(dims), tuple(coords), "list", levels))


def has_large_integers(given: Any) -> bool:
    """Whether a container, or an item of a list, has integers that floats may round."""
    if isinstance(given, list | tuple):
        return any(map(has_large_integers, given))
    if (found := find(given)) is not None and isinstance(found.kind, PandasKind):
        return bool(large_integers(found.container))
    return exceeds_floats(np.asarray(given))


def check_same_order(labels: Sequence[Labels | None], name: str) -> None:
    """Refuse items of a list that have their modes, or labels, in other orders."""
    known = [entry for entry in labels if entry is not None]
    for other in known[1:]:
        pairs = zip(known[0].coords, other.coords, strict=False)
        turned = other.dims != known[0].dims and set(other.dims) == set(known[0].dims)
        if turned or any(is_reordering(*pair) for pair in pairs):
            raise ValueError(
                f"The items of {name} have the same labels in different orders, and a "
                "list is stacked by position. Put them in one order, or join them with "
                "xarray.concat."
            )


def is_labelled(container: Any) -> bool:
    """Whether this is a DataArray, a frame, a table, a series, or a list of such."""
    return is_lazy_frame(container) or find(container) is not None


def settled(container: Any) -> Any:
    """Compute a lazy frame or stack a list, so that it need be done only once."""
    needs_work = is_lazy_frame(container) or isinstance(container, list | tuple)
    found = find(container) if needs_work else None
    return container if found is None else found.closed(found.container)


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
    return found.kind.values(found.container, name), found.labels


def bare_mask(mask: Any) -> Any:
    """A mask's values, ignoring any fill value that it inherited from its data."""
    found = find(mask, "mask")
    return mask if found is None else found.kind.values(found.container, "mask", True)


def labelled(
    values: np.ndarray, labels: Labels, details: Mapping[str, Any] | None = None
) -> Any:
    """Put ``values`` in the type that ``labels`` came from, with any ``details``."""
    if labels.source in _KINDS:
        return _KINDS[labels.source].built(values, labels, details)
    return as_table(_KINDS["pandas"].built(values, labels, None), labels.source)


def details_of(container: Any) -> dict[str, Any]:
    """What a container holds beside its values and labels, such as its name."""
    found = find(container)
    return {} if found is None else found.kind.details(found.container)


def like(template: Any, values: Any, coords: Mapping[Any, Any] | None = None) -> Any:
    """Undo ``split_labels``: give ``values`` the type and labels of ``template``.

    A frame's columns keep their dtypes, but integers and Booleans become floats if
    they cannot hold their new values. ``coords`` gives some modes other labels, of
    any length, or None for none. An unlabelled template leaves ``values`` bare.
    """
    if (found := find(template)) is None:
        return values
    labels = found.labels
    new = {
        mode_index(mode, len(labels.dims), labels, "coords"): given
        for mode, given in (coords or {}).items()
    }
    return found.closed(found.kind.rebuilt(found.container, values, new))


def labels_of_rows(matrix: Any) -> np.ndarray | None:
    """The names of a labelled matrix's rows, unless a frame merely numbers them."""
    labels = labels_of(matrix)
    return labels.naming(0) if labels and labels.coords else None
