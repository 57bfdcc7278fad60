"""Names of modes and of their indices, and options keyed by them."""

import dataclasses
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np

from ..._api.checks import check_integer
from ..._api.optional import is_instance
from .matching import is_numbering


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

    @property
    def from_frame(self) -> bool:
        """Whether to match loosely: a frame has labels even where it needs none."""
        return self.source != "xarray"

    def without(self, modes: Collection[int]) -> "Labels":
        """The same, with no coordinates along these modes."""
        if not modes:
            return self
        coords = tuple(None if m in modes else c for m, c in enumerate(self.coords))
        levels = tuple(pair for pair in self.levels if pair[0] not in modes)
        return dataclasses.replace(self, coords=coords, levels=levels)

    def naming(self, mode: int) -> np.ndarray | None:
        """A mode's coordinates, unless a frame merely numbers its rows or columns."""
        coords = self.coords[mode]
        numbered = coords is not None and self.from_frame and is_numbering(coords)
        return None if numbered else coords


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


def keyed(option: Any) -> Any:
    """A pandas series as the mapping that it is; anything else as it is."""
    if not is_instance(option, "pandas", "Series"):
        return option
    return (
        option.tolist() if is_numbering(option.index.to_numpy()) else option.to_dict()
    )


def per_mode(
    option: Any, order: int, labels: Labels | None, name: str, default: Any
) -> list[Any]:
    """Expand a list or a ``{mode: value}`` mapping to one value per mode."""
    if isinstance(option := keyed(option), Mapping):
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
