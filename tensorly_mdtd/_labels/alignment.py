"""Put one labelled thing in the order of another, mode by mode."""

import contextlib
from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from .._base.checks import preview
from .containers import Stack, is_labelled, labels_of, materialize
from .coordinates import parse_coordinates
from .frames import is_frame, open_frame
from .modes import Labels, describe_mode, is_numbering, label_keys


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

    def apply(self, container: Any) -> Any:
        """Reorder a labelled container, in its own type. It gains no modes."""
        if not self.moves or not is_labelled(container := materialize(container)):
            return container
        modes = [mode for mode, axis in enumerate(self.axes) if axis is not None]
        rows = {modes.index(mode): places for mode, places in self.rows.items()}
        axes = [axis for axis in self.axes if axis is not None]
        if is_frame(container):
            frame, restore, _ = open_frame(container)
            places = tuple(rows.get(mode, slice(None)) for mode in range(len(axes)))
            return restore((frame.T if axes[0] else frame).iloc[places])
        if not isinstance(container, Stack):
            dims = [container.dims[axis] for axis in axes]
            return container.transpose(*dims).isel({dims[m]: rows[m] for m in rows})
        labels: Any = container.labels.transpose(axes)
        coords = [c[rows[m]] if m in rows else c for m, c in enumerate(labels.coords)]
        array = Alignment(tuple(axes), rows).apply_to_array(container.array)
        return Stack(array, replace(labels, coords=tuple(coords)))

    def apply_to_array(self, values: Any) -> Any:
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
    names = {dim for dim in theirs.dims if isinstance(dim, str) or not loose}
    shared = names & set(ours.dims)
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


def align_like(array: Any, labels: Labels, name: str) -> Any:
    """Order a labelled array's modes and indices as ``labels``."""
    theirs = labels_of(array)
    return alignment(theirs, labels, name).apply(array) if theirs else array


def positions_of(wanted: np.ndarray, given: np.ndarray, what: str) -> np.ndarray:
    """Find the order that turns the labels ``given`` into those ``wanted``."""
    return cast(np.ndarray, matched_rows(wanted, given, what, loose=False))


def matched_rows(
    wanted: np.ndarray, given: np.ndarray, what: str, loose: bool
) -> np.ndarray | None:
    """Like ``positions_of``; if ``loose``, None for labels that say nothing.

    Those are 0, 1, 2, ... beside other labels, which is how a frame says it has none.
    """
    # Some labels, such as dates of two calendars, refuse to be compared.
    with contextlib.suppress(TypeError, ValueError):
        if wanted.dtype == given.dtype and np.array_equal(wanted, given):
            return np.arange(len(given))
    rows = permutation(wanted, given)
    if rows is None and loose:
        # A CSV file's header gives numbers and dates as text.
        rows = permutation(parse_coordinates(wanted), parse_coordinates(given))
    if rows is not None or (loose and (is_numbering(wanted) or is_numbering(given))):
        return rows
    raise ValueError(
        f"The labels of {what} do not match. Labels "
        f"{_differences(wanted, given)}. Give both the same set of labels."
    )


def permutation(wanted: np.ndarray, given: np.ndarray) -> np.ndarray | None:
    """Where each wanted label lies among those given, unless that is in doubt."""
    if (ours := label_keys(wanted)) == (theirs := label_keys(given)):
        return np.arange(len(given))
    position = {key: index for index, key in enumerate(theirs)}
    if len(position) == len(theirs) == len(ours) and position.keys() == set(ours):
        return np.array([position[key] for key in ours])
    return None


def _differences(wanted: np.ndarray, given: np.ndarray) -> str:
    """List the labels that are missing, unexpected or repeated."""
    keys = label_keys(wanted), label_keys(given)
    ours, theirs = map(Counter, keys)
    # Quotes tell the text "7" from the number 7.
    texts = [repr(str(x)) if isinstance(x, str) else str(x) for x in (*wanted, *given)]
    shown = dict(zip(keys[0] + keys[1], texts, strict=True))
    problems = {
        "missing": [key for key in ours if key not in theirs],
        "unexpected": [key for key in theirs if key not in ours],
        "repeated": [key for key, count in (ours | theirs).items() if count > 1],
    }
    return "; ".join(
        f"{problem}: {preview([shown[key] for key in found])}"
        for problem, found in problems.items()
        if found
    )
