"""Names of modes and of their indices, and options keyed by them."""

import dataclasses
import datetime
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from .._base.checks import check_integer
from .._base.utils import is_instance, require


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """Each mode's name and coordinates; ``None`` where it has no coordinates.

    A frame's axis that has no name goes by its number. ``source`` is the library that
    the labels came from, and ``levels`` pairs each mode that had a MultiIndex with
    the names of its levels.
    """

    dims: tuple[Hashable, ...]
    coords: tuple[np.ndarray | None, ...]
    source: str = "xarray"
    levels: tuple[tuple[int, tuple[Hashable, ...]], ...] = ()

    @classmethod
    def of(cls, dims: Sequence[Hashable], indexes: Any, source: str) -> "Labels":
        """Copy one pandas index, or None, for each mode."""
        nested = [is_instance(index, "pandas", "MultiIndex") for index in indexes]
        levels = [(m, tuple(x.names)) for m, x in enumerate(indexes) if nested[m]]
        coords = [None if index is None else np.array(index) for index in indexes]
        return cls(tuple(dims), tuple(coords), source, tuple(levels))

    @property
    def from_frame(self) -> bool:
        """Whether to match loosely: a frame has labels even where it needs none."""
        return self.source != "xarray"

    def without(self, modes: Collection[int]) -> "Labels":
        """The same, with no coordinates along these modes."""
        coords = tuple(None if m in modes else c for m, c in enumerate(self.coords))
        levels = tuple(pair for pair in self.levels if pair[0] not in modes)
        return dataclasses.replace(self, coords=coords, levels=levels)

    def transpose(self, axes: Sequence[int | None]) -> "Labels":
        """The modes in the order of ``axes``, where None adds one with no labels."""
        names: Any = {axis: dim for axis, dim in enumerate(self.dims) if dim != axis}
        dims = tuple(names.get(axis, mode) for mode, axis in enumerate(axes))
        coords = tuple(None if axis is None else self.coords[axis] for axis in axes)
        levels = tuple((axes.index(mode), inner) for mode, inner in self.levels)
        return Labels(dims, coords, self.source, levels)

    def explicit_coords(self, mode: int) -> np.ndarray | None:
        """A mode's coordinates, unless a frame merely numbers its rows or columns."""
        coords = self.coords[mode]
        numbered = coords is not None and self.from_frame and is_numbering(coords)
        return None if numbered else coords


def as_index(
    coords: np.ndarray, name: Hashable, levels: Sequence[Hashable] | None
) -> Any:
    """A mode's coordinates as a pandas index, with several levels if they had them."""
    pd = require("pandas", "labels")
    if levels is not None:
        return pd.MultiIndex.from_tuples(list(coords), names=levels)
    return pd.Index(coords, name=name, tupleize_cols=False, copy=True)


def index_of(labels: Labels, mode: int) -> Any:
    """Undo ``Labels.of`` for one mode."""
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


def is_numbering(labels: np.ndarray) -> bool:
    """Whether the labels are 0, 1, 2, ..., in that order."""
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))


def label_keys(labels: np.ndarray) -> list[Hashable]:
    """Keys that are equal, and hash alike, exactly when two labels mean the same."""
    if labels.dtype.kind in "biuSU":
        return labels.tolist()
    return [_key(label) for label in labels]


def _key(label: Any) -> Hashable:
    """One label's key, which for a time is the instant that it stands for."""
    if isinstance(label, str | int):
        return label
    if isinstance(label, tuple):
        return tuple(map(_key, label))
    if is_instance(label, "pandas.api.typing", "NAType") or label != label:
        return None  # NaN and NaT are not equal to themselves
    if is_instance(label, "cftime", "datetime"):
        real = label.calendar in ("standard", "proleptic_gregorian")
        if not real or label.year <= 1582:
            return label.calendar, label.isoformat()
        label = np.datetime64(label.isoformat())
    # pandas compares times across units, and never equates zoned and unzoned ones.
    if isinstance(label, np.timedelta64 | datetime.timedelta):
        return require("pandas", "labels").Timedelta(label)
    if isinstance(label, np.datetime64 | datetime.date):
        time = require("pandas", "labels").Timestamp(label)
        return time if time.tz is None else time.tz_convert("UTC")
    return label


def mode_index(mode: Any, order: int, labels: Labels | None, name: str) -> int:
    """Resolve a mode given by number, counted from either end, or by name."""
    if isinstance(mode, str):
        if labels is not None and mode in labels.dims:
            return labels.dims.index(mode)
        known = "have no names; use numbers"
        if labels and any(isinstance(dim, str) for dim in labels.dims):
            known = f"are {labels.dims}"
        raise ValueError(f"{name} names mode {mode!r}, but the modes {known}.")
    if not -order <= check_integer(mode, f"A mode in {name}", -(2**63)) < order:
        raise ValueError(
            f"{name} names mode {mode}, but the tensor has modes 0 to {order - 1}."
        )
    return int(mode) % order


def describe_mode(mode: int, labels: Labels | None) -> str:
    """Refer to a mode in a message."""
    if labels is None or labels.dims[mode] == mode:
        return f"mode {mode}"
    return f"mode {mode} ({labels.dims[mode]!r})"


def as_mapping(option: Any) -> Any:
    """A pandas series as the mapping that it is; anything else as it is."""
    if not is_instance(option, "pandas", "Series"):
        return option
    is_list = is_numbering(option.index.to_numpy())
    return option.tolist() if is_list else option.to_dict()


def per_mode(
    option: Any, order: int, labels: Labels | None, name: str, default: Any
) -> list[Any]:
    """Expand a list or a ``{mode: value}`` mapping to one value per mode."""
    if isinstance(option := as_mapping(option), Mapping):
        modes = [mode_index(key, order, labels, name) for key in option]
        if len(set(modes)) < len(modes):
            raise ValueError(f"{name} names a mode twice: {list(option)}.")
        given = dict(zip(modes, option.values(), strict=True))
        return [given.get(mode, default) for mode in range(order)]
    if len(option) != order:
        raise ValueError(
            f"{name} has {len(option)} entries, but the tensor has {order} modes. "
            f"Give one entry per mode ({default!r} to skip one), or a "
            "{mode: value} dict."
        )
    return list(option)
