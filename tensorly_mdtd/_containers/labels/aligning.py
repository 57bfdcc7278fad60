"""Put one labelled thing in the order of another, mode by mode."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from .containers import find, labels_of
from .matching import matched_rows
from .modes import Labels, describe_mode


class Alignment(NamedTuple):
    """How to bring an array into a tensor's order.

    ``axes`` has the array's axis for each of the tensor's modes, or None if it lacks
    that mode. ``rows`` has the indices to take, for the modes that are out of order.
    """

    axes: tuple[int | None, ...]
    rows: dict[int, np.ndarray]

    @property
    def moves(self) -> bool:
        """Whether anything is out of place."""
        return bool(self.rows) or self.axes != tuple(range(len(self.axes)))

    def of_labelled(self, container: Any) -> Any:
        """Reorder a labelled container, in its own type. It gains no modes."""
        if not self.moves or (found := find(container)) is None:
            return container
        modes = [mode for mode, axis in enumerate(self.axes) if axis is not None]
        rows = {modes.index(mode): places for mode, places in self.rows.items()}
        axes = [axis for axis in self.axes if axis is not None]
        return found.closed(found.kind.reordered(found.container, axes, rows))

    def of_values(self, values: Any) -> Any:
        """Reorder a bare array that has every mode."""
        if not self.moves:
            return values
        array: Any = values if hasattr(values, "transpose") else values[...]
        array = array.transpose(self.axes)
        for mode, places in self.rows.items():
            array = array[(slice(None),) * mode + (places,)]
        return array


def alignment(
    theirs: Labels,
    ours: Labels,
    name: str,
    free: int | None = None,
    repeats: bool = False,
) -> Alignment:
    """Match ``theirs`` to ``ours``, except for the indices of the mode ``free``.

    With ``repeats``, ``theirs`` may be broadcast: along a mode that it lacks, or from a
    frame's single row or column.
    """
    loose = theirs.from_frame or ours.from_frame
    axes, rows = paired_axes(theirs, ours, name, repeats), {}
    for mode, (axis, wanted) in enumerate(zip(axes, ours.coords, strict=True)):
        given = None if axis is None else theirs.coords[axis]
        if mode == free or wanted is None or given is None:
            continue
        if repeats and loose and len(given) == 1:
            continue
        what = f"{name} and of {describe_mode(mode, ours)}"
        places = matched_rows(wanted, given, what, loose)
        if places is not None and np.any(np.diff(places) != 1):
            rows[mode] = places
    return Alignment(axes, rows)


def paired_axes(
    theirs: Labels, ours: Labels, name: str, repeats: bool = False
) -> tuple[int | None, ...]:
    """Pair modes by name. A frame's axes need none, so those left pair in order."""
    loose = theirs.from_frame or ours.from_frame
    shared: Collection[Any] = {
        dim
        for dim in theirs.dims
        if dim in ours.dims and (isinstance(dim, str) or not loose)
    }
    left = [axis for axis, dim in enumerate(theirs.dims) if dim not in shared]
    n_open = len(ours.dims) - len(shared)
    pairs_in_order = loose and len(left) == n_open
    pairs_by_name = not left and (repeats or not n_open)
    if not (pairs_in_order or pairs_by_name):
        raise ValueError(
            f"{name} has the dimensions {theirs.dims}, but {ours.dims} are needed."
        )
    spare = iter(left)
    return tuple(
        theirs.dims.index(dim) if dim in shared else next(spare, None)
        for dim in ours.dims
    )


def align_like(array: Any, labels: Labels, name: str, free: int | None = None) -> Any:
    """Order a labelled array's modes and indices as ``labels``, except ``free``'s."""
    if (theirs := labels_of(array)) is None:
        return array
    return alignment(theirs, labels, name, free).of_labelled(array)
