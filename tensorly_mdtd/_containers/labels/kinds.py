"""What each labelled type has to offer, and the rules that they share."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._api.optional import is_instance, require
from ..exactness import integers_in
from .modes import Labels


class Kind(ABC):
    """One family of labelled containers."""

    @abstractmethod
    def labels(self, container: Any) -> Labels:
        """Read the labels, and none of the values."""

    @abstractmethod
    def values(self, container: Any, name: str) -> Any:
        """The bare array, which may share the container's memory."""

    def data(self, container: Any, name: str) -> Any:
        """The ``values``, with NaN wherever the container's attributes ask for it."""
        return self.values(container, name)

    def integers(self, container: Any) -> list[np.ndarray]:
        """Its parts that hold integers, with every digit, and with zeros in gaps."""
        return integers_in(self.values(container, "tensor"))

    def copied(self, container: Any) -> Any:
        """A copy that shares nothing which could be changed."""
        return copy.deepcopy(container)

    def details(self, container: Any) -> dict[str, Any]:
        """What it holds beside values and labels, in dicts, lists and arrays."""
        return {}

    def with_details(self, container: Any, details: Mapping[str, Any]) -> Any:
        """Put ``details`` back on a new container."""
        return container

    @abstractmethod
    def built(self, values: np.ndarray, labels: Labels) -> Any:
        """Make a container from labels alone."""

    @abstractmethod
    def rebuilt(self, template: Any, values: Any, coords: Mapping[int, Any]) -> Any:
        """Dress ``values`` as ``template``, with other labels for some modes."""

    @abstractmethod
    def reordered(
        self, container: Any, axes: Sequence[int], rows: Mapping[int, np.ndarray]
    ) -> Any:
        """Transpose to ``axes``, and then take ``rows`` along some of the modes."""


def indexed_labels(
    dims: Sequence[Hashable], indexes: Sequence[Any], source: str
) -> Labels:
    """Copy one pandas index, or None, for each mode."""
    levels = tuple(
        (mode, tuple(index.names))
        for mode, index in enumerate(indexes)
        if is_instance(index, "pandas", "MultiIndex")
    )
    coords = tuple(None if index is None else np.array(index) for index in indexes)
    return Labels(tuple(dims), coords, source, levels)


def as_index(
    coords: np.ndarray, name: Hashable, levels: Sequence[Hashable] | None
) -> Any:
    """A mode's coordinates as a pandas index, with several levels if they had them."""
    pd = require("pandas", "labels")
    if levels is not None:
        return pd.MultiIndex.from_tuples(list(coords), names=levels)
    return pd.Index(coords, name=name, tupleize_cols=False, copy=True)


def index_of(labels: Labels, mode: int) -> Any:
    """Undo ``indexed_labels`` for one mode."""
    if (coords := labels.coords[mode]) is None:
        return None
    name = None if labels.dims[mode] == mode else labels.dims[mode]
    return as_index(coords, name, dict(labels.levels).get(mode))


def holds_exactly(dtype: np.dtype, values: np.ndarray) -> bool:
    """Whether an integer or Boolean dtype can hold all the values, NaN aside."""
    low, high = 0, 1
    if dtype.kind != "b":
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    known = values[~np.isnan(values)].astype(float)
    # As a float, the largest int64 rounds up to high + 1, which does not fit.
    fits = (known == np.round(known)) & (known >= low) & (known < high + 1)
    return bool(fits.all())


def not_numeric(name: str, column: Hashable, dtype: object) -> TypeError:
    """The error for a frame's column that does not hold numbers."""
    return TypeError(
        f"Column {column!r} of {name} holds {dtype}, not real numbers. Convert it or "
        "drop it; a column of labels belongs in the index of a pandas frame. For a "
        "long table, with one row per cell, use tensor_from_table."
    )
