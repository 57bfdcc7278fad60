"""Take the labels off any labelled type, and put them back."""

import importlib.util
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._api.optional import is_instance
from ..._api.warnings import warn
from ..exactness import exceeds_floats, integers_in, may_be_rounded
from ..sparse import is_sparse
from .indirect_kinds import Stack, StackKind, is_lazy_frame, opened
from .kinds import Kind
from .matching import label_keys
from .modes import Labels, mode_index
from .pandas_kind import PandasKind
from .table_kind import TableKind
from .xarray_kind import XarrayKind

_KINDS: dict[tuple[str, str], Kind] = {
    ("xarray", "DataArray"): XarrayKind(),
    ("pandas", "DataFrame"): PandasKind(),
    ("pandas", "Series"): PandasKind(),
    ("polars", "DataFrame"): TableKind(),
    ("pyarrow", "Table"): TableKind(),
    ("pyarrow", "RecordBatch"): TableKind(),
}
_BY_SOURCE = {module: kind for (module, _), kind in _KINDS.items()}
_BY_SOURCE["list"] = StackKind()
SOURCES = frozenset(_BY_SOURCE)


class Found(NamedTuple):
    """A labelled container, its family, and how a result gets the type given."""

    kind: Kind
    container: Any
    closed: Callable[[Any], Any]


def find(given: Any, name: str = "tensor") -> Found | None:
    """Recognise a container that has labels which can be read."""
    if isinstance(given, np.ndarray):
        return None
    container, closed = opened(given)
    if isinstance(container, list | tuple):
        container = _stack_of(container, name)
    if isinstance(container, Stack):
        return Found(_BY_SOURCE["list"], container, closed)
    kinds = (kind for known, kind in _KINDS.items() if is_instance(container, *known))
    kind = next(kinds, None)
    if isinstance(kind, TableKind) and not importlib.util.find_spec("narwhals"):
        warn(
            "The names of this table's columns are ignored, because reading them needs "
            "the package 'narwhals'. Install the \"labels\" extra."
        )
        return None
    return None if kind is None else Found(kind, container, closed)


def _stack_of(items: Sequence[Any], name: str) -> Stack | None:
    """Stack labelled items, unless they are sparse or their shapes differ."""
    if not items or not all(map(is_labelled, items)):
        return None
    arrays, labels = zip(*(split_labels(item, name) for item in items), strict=True)
    check_same_order(labels, name)
    if any(map(is_sparse, arrays)) or len({array.shape for array in arrays}) > 1:
        return None
    values = [np.asarray(array) for array in arrays]
    if any(map(may_be_rounded, values)):
        values = list(map(_with_all_digits, items, values))
    return Stack.of(values, labels)


def _with_all_digits(item: Any, values: np.ndarray) -> np.ndarray:
    """The item as integers if it holds nothing else, and otherwise its ``values``."""
    parts = _integers(item)
    if sum(part.size for part in parts) != values.size:
        return values
    whole = np.stack(parts, axis=-1).reshape(values.shape)
    return whole if np.array_equal(whole, values) else values


def _integers(given: Any) -> list[np.ndarray]:
    if (found := find(given)) is None:
        return integers_in(np.asarray(given))
    return found.kind.integers(found.container)


def has_large_integers(given: Any) -> bool:
    """Whether a container, or an item of a list, has integers that floats may round."""
    if isinstance(given, list | tuple):
        return any(map(has_large_integers, given))
    return any(map(exceeds_floats, _integers(given)))


def check_same_order(labels: Sequence[Labels | None], name: str) -> None:
    """Refuse items of a list whose modes, or labels, are the same in other orders."""
    known = [entry for entry in labels if entry is not None]
    if any(_is_reordering(entry, known[0]) for entry in known[1:]):
        raise ValueError(
            f"The items of {name} have the same labels in different orders, and a list "
            "is stacked by position. Put them in one order, or join them with "
            "xarray.concat."
        )


def _is_reordering(theirs: Labels, ours: Labels) -> bool:
    if theirs.dims != ours.dims and set(theirs.dims) == set(ours.dims):
        return True
    pairs = (
        (label_keys(one), label_keys(other))
        for one, other in zip(theirs.coords, ours.coords, strict=False)
        if one is not None and other is not None
    )
    return any(one != other and set(one) == set(other) for one, other in pairs)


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
    return None if found is None else found.kind.labels(found.container)


def split_labels(container: Any, name: str = "tensor") -> tuple[Any, Labels | None]:
    """Take the labels off; anything unlabelled comes back as it is, with None.

    A frame's values are floats, with NaN for missing ones. They may share its memory.
    """
    if (found := find(container, name)) is None:
        return container, None
    return found.kind.data(found.container, name), found.kind.labels(found.container)


def bare_mask(mask: Any) -> Any:
    """A mask's values, ignoring any fill value that it inherited from its data."""
    found = find(mask, "mask")
    return mask if found is None else found.kind.values(found.container, "mask")


def labelled(
    values: np.ndarray, labels: Labels, details: Mapping[str, Any] | None = None
) -> Any:
    """Put ``values`` in the type that ``labels`` came from, with any ``details``."""
    kind = _BY_SOURCE[labels.source]
    container = kind.built(values, labels)
    return kind.with_details(container, details) if details else container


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
    labels = found.kind.labels(found.container)
    new = {
        mode_index(mode, len(labels.dims), labels, "coords"): given
        for mode, given in (coords or {}).items()
    }
    return found.closed(found.kind.rebuilt(found.container, values, new))


def labels_of_rows(matrix: Any) -> np.ndarray | None:
    """The names of a labelled matrix's rows, unless a frame merely numbers them."""
    labels = labels_of(matrix)
    return labels.naming(0) if labels and labels.coords else None
