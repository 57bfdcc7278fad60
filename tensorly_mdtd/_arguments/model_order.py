"""Match the rows and components of a CP model that a user gives to the tensor."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from .._api.warnings import warn
from .._containers.labels import (
    Labels,
    describe_mode,
    labels_of,
    matched_rows,
    paired_axes,
    positions_of,
)


def row_orders(
    model: Any,
    ours: Labels | None,
    name: str,
    guesses: Collection[int] = (),
    new: Collection[int] = (),
) -> dict[int, np.ndarray]:
    """For each mode where a model's labels are in another order, the rows to take.

    The modes in ``guesses`` only start a fit. For them, a frame's labels may differ,
    as they do when a window moves on. Those in ``new`` are not matched at all.
    """
    orders = {}
    for mode, (given, loose) in enumerate(_row_labels(model, ours, name)):
        if given is None or mode in new:
            continue
        wanted = None if ours is None else ours.coords[mode]
        if wanted is None and not loose:
            continue
        what = f"{name} and of {describe_mode(mode, ours)}"
        try:
            rows = matched_rows(
                np.arange(len(given)) if wanted is None else wanted, given, what, loose
            )
        except ValueError:
            if not loose or mode not in guesses:
                raise
            warn(f"The labels of {what} differ, so they are matched by position.")
            continue
        if rows is not None and np.any(np.diff(rows) != 1):
            orders[mode] = rows
    return orders


def _row_labels(
    model: Any, ours: Labels | None, name: str
) -> list[tuple[np.ndarray | None, bool]]:
    """Each factor's labels, and whether they are to be matched loosely."""
    if (theirs := getattr(model, "labels", None)) is None:
        found = map(labels_of, parts_of(model)[1])
        return [(None if own is None else own.coords[0], True) for own in found]
    if ours is None:
        return []
    loose = theirs.from_frame or ours.from_frame
    if theirs.dims != ours.dims and not (
        loose and paired_axes(theirs, ours, name) == tuple(range(len(ours.dims)))
    ):
        raise ValueError(
            f"{name} has the dimensions {theirs.dims}, but the tensor has {ours.dims}. "
            "Transpose or rename the tensor."
        )
    return [
        (None if wanted is None else given, loose)
        for given, wanted in zip(theirs.coords, ours.coords, strict=True)
    ]


def parts_of(model: Any) -> tuple[Any, Sequence[Any]]:
    """The weights and factors of a CP model, TensorLy's or pyttb's."""
    if hasattr(model, "factor_matrices"):
        return model.weights, model.factor_matrices
    weights, factors = model
    # TensorLy's sparse parafac returns these small arrays in sparse form.
    parts = [p.todense() if hasattr(p, "todense") else p for p in (weights, *factors)]
    return parts[0], parts[1:]


def component_orders(parts: Sequence[Any], name: str) -> list[np.ndarray | slice]:
    """For each factor, and the weights, the order that lines their components up."""
    found = [None if own is None else own.coords[-1] for own in map(labels_of, parts)]
    if np.ndim(parts[0]) == 1:  # vectors, whose labels are their rows'
        return [slice(None)] * len(parts)
    known = [names for names in found if names is not None]
    # Parts that name their components differently are only numbered in their own ways.
    if len({frozenset(names) for names in known}) != 1 or all(
        np.array_equal(names, known[0]) for names in known
    ):
        return [slice(None)] * len(parts)
    wanted = known[0]
    if set(wanted) == set(range(len(wanted))):
        wanted = np.arange(len(wanted))
    elif len(known) < sum(part is not None for part in parts):
        raise ValueError(
            f"The parts of {name} list its components in different orders, and some "
            "have no labels. Give them all the same order."
        )
    what = f"the components of {name}"
    return [slice(None) if c is None else positions_of(wanted, c, what) for c in found]
