"""What each labelled type has to offer, and its labels as pandas indexes."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._api.optional import is_instance, require
from .modes import Labels


@dataclass(frozen=True)
class Stack:
    """The items of a list along a new first mode, with the labels that they share."""

    array: np.ndarray
    labels: Labels

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape


class Kind:
    """How to handle a ``Stack``. Subclasses do the same for pandas and xarray."""

    def labels(self, container: Any) -> Labels:
        """Read the labels, and none of the values."""
        return container.labels

    def values(self, container: Any, name: str, raw: bool = False) -> Any:
        """The bare array. Unless ``raw``, declared fill values become NaN."""
        return container.array

    def copied(self, container: Any) -> Any:
        """A copy that shares nothing which could be changed."""
        return copy.deepcopy(container)

    def details(self, container: Any) -> dict[str, Any]:
        """What it holds beside values and labels, in dicts, lists and arrays."""
        return {}

    def built(self, values: np.ndarray, labels: Labels, details: Any) -> Any:
        """Make a container from labels, and any ``details``."""
        return Stack(values, labels)

    def rebuilt(self, template: Any, values: Any, coords: Mapping[int, Any]) -> Any:
        """Dress ``values`` as ``template``, with other labels for some modes."""
        return values

    def reordered(
        self, container: Any, axes: list[int], rows: Mapping[int, np.ndarray]
    ) -> Any:
        """Transpose to ``axes``, and then take ``rows`` along some of the modes."""
        array, old = container.array.transpose(axes), container.labels
        coords = [old.coords[axis] for axis in axes]
        for mode, places in rows.items():
            array, coords[mode] = array.take(places, mode), coords[mode][places]
        dims = (old.dims[axis] for axis in axes)
        named = tuple(d if isinstance(d, str) else m for m, d in enumerate(dims))
        levels = tuple((axes.index(mode), names) for mode, names in old.levels)
        return Stack(array, Labels(named, tuple(coords), "list", levels))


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


def new_index(labels: Any, old: Any, length: int) -> Any:
    """An index of ``labels``, or else of numbers, named as the ``old`` one is."""
    if labels is None:
        return require("pandas", "labels").RangeIndex(length, name=old.name)
    nested = old.nlevels > 1 and all(isinstance(label, tuple) for label in labels)
    return as_index(labels, old.name, old.names if nested else None)
