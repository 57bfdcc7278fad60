"""Take the labels off any labelled type, and put them back."""

import importlib.util
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..optional import is_instance
from ..warnings import warn
from .kinds import Kind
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
SOURCES = frozenset(module for module, _ in _KINDS)


def kind_of(container: Any) -> Kind | None:
    """The family that ``container`` belongs to, if it has labels that can be read."""
    kinds = (kind for name, kind in _KINDS.items() if is_instance(container, *name))
    kind = next(kinds, None)
    if isinstance(kind, TableKind) and not importlib.util.find_spec("narwhals"):
        warn(
            "The names of this table's columns are ignored, because reading them needs "
            "the package 'narwhals'. Install the \"labels\" extra."
        )
        return None
    return kind


def is_labelled(container: Any) -> bool:
    """Whether ``container`` is a DataArray, a frame, a table or a series."""
    return kind_of(container) is not None


def labels_of(container: Any) -> Labels | None:
    """The labels that ``split_labels`` gives, without touching the values."""
    kind = kind_of(container)
    return None if kind is None else kind.labels(container)


def split_labels(container: Any, name: str = "tensor") -> tuple[Any, Labels | None]:
    """Take the labels off; anything unlabelled comes back as it is, with None.

    A frame's values are floats, with NaN for missing ones. They may share its memory.
    """
    if (kind := kind_of(container)) is None:
        return container, None
    return kind.data(container, name), kind.labels(container)


def bare_mask(mask: Any) -> Any:
    """A mask's values, ignoring any fill value that it inherited from its data."""
    return mask if (kind := kind_of(mask)) is None else kind.values(mask, "mask")


def labelled(values: np.ndarray, labels: Labels) -> Any:
    """Put ``values`` in the type that ``labels`` came from."""
    kind = next(k for (module, _), k in _KINDS.items() if module == labels.source)
    return kind.built(values, labels)


def like(template: Any, values: Any, coords: Mapping[Any, Any] | None = None) -> Any:
    """Undo ``split_labels``: give ``values`` the type and labels of ``template``.

    A frame's columns keep their dtypes, but integers and Booleans become floats if
    they cannot hold their new values. ``coords`` gives some modes other labels, of
    any length, or None for none. An unlabelled template leaves ``values`` bare.
    """
    if (kind := kind_of(template)) is None:
        return values
    labels = kind.labels(template)
    new = {
        mode_index(mode, len(labels.dims), labels, "coords"): given
        for mode, given in (coords or {}).items()
    }
    return kind.rebuilt(template, values, new)


def labels_of_rows(matrix: Any) -> np.ndarray | None:
    """The names of a labelled matrix's rows, unless a frame merely numbers them."""
    labels = labels_of(matrix)
    return labels.naming(0) if labels and labels.coords else None
