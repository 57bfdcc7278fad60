"""Containers whose labels are read by way of another: wrappers, and lists."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._api.optional import is_instance, require
from .kinds import Kind
from .matching import label_keys
from .modes import Labels


class Opened(NamedTuple):
    """A container of a kind that is read directly, and the way back from it."""

    container: Any
    closed: Callable[[Any], Any] = lambda container: container


def opened(container: Any) -> Opened:
    """Unwrap a Narwhals or Dask frame, or an Arrow table that holds pandas' index."""
    if any(is_instance(container, "narwhals", n) for n in ("DataFrame", "Series")):
        inner, wrap = opened(container.to_native()), require("narwhals", "labels")
        return Opened(
            inner.container,
            lambda result: wrap.from_native(inner.closed(result), allow_series=True),
        )
    if is_lazy_frame(container):
        return opened(collected(container))
    if _holds_an_index(container):
        require("pandas", "labels")
        kind = type(container)
        return Opened(container.to_pandas(), lambda f: kind.from_pandas(f, None, True))
    return Opened(container)


def is_lazy_frame(container: Any) -> bool:
    """Whether this is a frame whose rows have yet to be computed."""
    return any(
        is_instance(container, *name)
        for name in [
            ("dask.dataframe", "DataFrame"),
            ("dask.dataframe", "Series"),
            ("narwhals", "LazyFrame"),
            ("polars", "LazyFrame"),
        ]
    )


def collected(container: Any) -> Any:
    """Compute a lazy frame, and leave anything else as it is."""
    if not is_lazy_frame(container):
        return container
    return (
        container.collect()
        if hasattr(type(container), "collect")
        else container.compute()
    )


def _holds_an_index(table: Any) -> bool:
    if not any(is_instance(table, "pyarrow", n) for n in ("Table", "RecordBatch")):
        return False
    # A RangeIndex is described there too, but takes no column.
    columns = (table.schema.pandas_metadata or {}).get("index_columns", ())
    return any(column in table.schema.names for column in columns)


@dataclass(frozen=True)
class Stack:
    """The items of a list along a new first mode, with the labels that they share."""

    array: np.ndarray
    labels: Labels

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @classmethod
    def of(cls, arrays: Sequence[np.ndarray], labels: Sequence[Labels]) -> "Stack":
        """Stack arrays of one shape. A mode whose labels differ among them has none."""
        first, dims, coords = labels[0], [0], [None]
        for mode, (dim, names) in enumerate(zip(first.dims, first.coords, strict=True)):
            named = isinstance(dim, str) and all(x.dims[mode] == dim for x in labels)
            dims.append(dim if named else mode + 1)  # type: ignore[arg-type]
            shared = names is not None and all(
                _same(x.coords[mode], names) for x in labels
            )
            coords.append(names if shared else None)  # type: ignore[arg-type]
        levels = tuple(
            (m + 1, names) for m, names in first.levels if coords[m + 1] is not None
        )
        return cls(np.stack(arrays), Labels(tuple(dims), tuple(coords), "list", levels))


def _same(one: np.ndarray | None, other: np.ndarray) -> bool:
    return one is not None and label_keys(one) == label_keys(other)


class StackKind(Kind):
    """What is made from a list is a bare array."""

    def labels(self, container: Stack) -> Labels:
        return container.labels

    def values(self, container: Stack, name: str) -> np.ndarray:
        return container.array

    def built(self, values: np.ndarray, labels: Labels) -> Stack:
        return Stack(values, labels)

    def rebuilt(self, template: Any, values: Any, coords: Mapping[int, Any]) -> Any:
        return values

    def reordered(
        self, container: Stack, axes: Sequence[int], rows: Mapping[int, np.ndarray]
    ) -> Stack:
        array, old = container.array.transpose(axes), container.labels
        coords = [old.coords[axis] for axis in axes]
        for mode, places in rows.items():
            array, names = array.take(places, mode), coords[mode]
            coords[mode] = None if names is None else names[places]
        dims = (old.dims[axis] for axis in axes)
        labels = replace(
            old,
            dims=tuple(d if isinstance(d, str) else m for m, d in enumerate(dims)),
            coords=tuple(coords),
            levels=tuple((list(axes).index(m), names) for m, names in old.levels),
        )
        return Stack(array, labels)
