"""What each labelled type has to offer, and the rules that they share."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from ..optional import is_instance
from .modes import Labels


class Kind(ABC):
    """One family of labelled containers."""

    @abstractmethod
    def labels(self, container: Any) -> Labels:
        """Read the labels, and none of the values."""

    @abstractmethod
    def values(self, container: Any, name: str) -> Any:
        """The bare array, which may share the container's memory."""

    @abstractmethod
    def rebuilt(self, template: Any, values: Any, coords: Mapping[int, Any]) -> Any:
        """Dress ``values`` as ``template``, with other labels for some modes."""

    @abstractmethod
    def reordered(
        self, container: Any, axes: Sequence[int], rows: Mapping[int, np.ndarray]
    ) -> Any:
        """Transpose to ``axes``, and then take ``rows`` along some of the modes."""


def indexed_labels(
    dims: Sequence[Hashable], indexes: Sequence[Any], from_frame: bool
) -> Labels:
    """Copy one pandas index, or None, for each mode."""
    levels = tuple(
        (mode, tuple(index.names))
        for mode, index in enumerate(indexes)
        if is_instance(index, "pandas", "MultiIndex")
    )
    coords = tuple(None if index is None else np.array(index) for index in indexes)
    return Labels(tuple(dims), coords, from_frame, levels)


def holds_exactly(dtype: np.dtype, values: np.ndarray) -> bool:
    """Whether an integer or Boolean dtype can hold all the values, NaN aside."""
    low, high = (
        (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    )
    known = values[~np.isnan(values)].astype(float)
    return bool(
        np.all((known == np.round(known)) & (known >= low) & (known < high + 1))
    )


def not_numeric(name: str, column: Hashable, dtype: object) -> TypeError:
    """The refusal of a frame's column."""
    return TypeError(
        f"Column {column!r} of {name} holds {dtype}, not real numbers. Convert it or "
        "drop it; a column of labels belongs in the index of a pandas frame. For a "
        "long table, with one row per cell, use tensor_from_table."
    )
