"""Put one labelled thing in the order of another, mode by mode."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from .containers import kind_of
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
        kind = kind_of(container)
        if kind is None or not self.moves:
            return container
        modes = [mode for mode, axis in enumerate(self.axes) if axis is not None]
        rows = {modes.index(mode): places for mode, places in self.rows.items()}
        axes = [axis for axis in self.axes if axis is not None]
        return kind.reordered(container, axes, rows)

    def of_values(self, values: Any) -> Any:
        """Reorder an array that indexes as NumPy's do; absent modes get length 1."""
        if not self.moves:
            return values
        values = values.transpose([axis for axis in self.axes if axis is not None])
        if None in self.axes:
            values = values[
                tuple(None if a is None else slice(None) for a in self.axes)
            ]
        for mode, places in self.rows.items():
            values = values[(slice(None),) * mode + (places,)]
        return values


def alignment(
    theirs: Labels,
    ours: Labels,
    name: str,
    free: int | None = None,
    repeats: bool = False,
) -> Alignment:
    """Match ``theirs`` to ``ours``, except for the indices of the mode ``free``.

    With ``repeats``, what is absent or a frame's single row or column stands for all.
    """
    loose = theirs.from_frame or ours.from_frame
    axes, rows = _axes(theirs, ours, name, repeats), {}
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


def _axes(
    theirs: Labels, ours: Labels, name: str, repeats: bool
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
    if not ((loose and len(left) == n_open) or (not left and (repeats or not n_open))):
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
    if (kind := kind_of(array)) is None:
        return array
    return alignment(kind.labels(array), labels, name, free).of_labelled(array)


def rows_in_order(
    theirs: Labels | None, ours: Labels | None, name: str
) -> dict[int, np.ndarray]:
    """For each mode where a model's labels are in another order, the rows to take."""
    if theirs is None or ours is None:
        return {}
    loose = theirs.from_frame or ours.from_frame
    if loose or theirs.dims == ours.dims:
        found = alignment(theirs, ours, name)
        if found.axes == tuple(range(len(ours.dims))):
            return found.rows
    raise ValueError(
        f"{name} has the dimensions {theirs.dims}, but the tensor has {ours.dims}. "
        "Transpose or rename the tensor."
    )
