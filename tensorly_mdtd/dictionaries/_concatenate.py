"""Joining dictionaries side by side."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._api.types import TensorLike
from .._containers.labels import positions_of
from .._operators import Joined, Matrix, Operator
from ._atoms import check_size, recipe
from ._dictionary import ATOM_PROPERTIES, Dictionary, operator_of, with_rows


def concatenate(*parts: TensorLike | Sequence[TensorLike]) -> Dictionary:
    """Join dictionaries, so that a factor can mix their atoms.

    Parameters
    ----------
    *parts : Dictionary or matrix of shape (length, n_atoms)
        Given one by one or as a single list. Atoms are scaled to unit norm and keep
        their properties. None is dropped, even if two parts share it.

    Returns
    -------
    Dictionary of shape (length, total number of atoms)

    Notes
    -----
    Labelled rows, a DataFrame's or DataArray's too, are matched by label to those
    of the first labelled part. Unlabelled parts are taken to be in that order
    already, except that the labels ``0, ..., length - 1`` mean their row numbers.

    Examples
    --------
    >>> from tensorly_mdtd.dictionaries import ramanujan, spline
    >>> season_and_trend = concatenate(ramanujan(48, 3), spline(48, 4))
    >>> season_and_trend.periods
    array([inf,  2.,  3.,  3., nan, nan, nan, nan])
    """
    if len(parts) == 1 and isinstance(parts[0], list | tuple):
        parts = tuple(parts[0])
    if not parts:
        raise ValueError("concatenate needs at least one dictionary in parts.")
    checked = [_checked_part(part, index) for index, part in enumerate(parts)]
    lengths = [part.shape[0] for part in checked]
    if len(set(lengths)) > 1:
        raise ValueError(
            f"All parts need the same number of rows, but they have {lengths}. Build "
            "them for the same mode, with atoms in columns."
        )
    aligned, labels = _aligned(checked)
    recipes = [part.recipe if labels is None else None for part in aligned]
    return Dictionary(
        _joined([operator_of(part).normalised()[0] for part in aligned]),
        kind="concatenate",
        labels=labels,
        loose_labels=all(p.loose_labels for p in checked if p.labels is not None),
        recipe=recipe("concatenate", parts=recipes) if all(recipes) else None,
        has_graph=any(part.has_graph for part in aligned),
        points=next((part.points for part in aligned if part.points is not None), None),
        **{
            name: np.concatenate([getattr(part, name) for part in aligned])
            for name in ATOM_PROPERTIES
        },
    )


def _joined(parts: list[Operator]) -> Operator:
    joined = Joined(tuple(parts))
    if all(isinstance(part, Matrix) for part in parts):
        check_size(*joined.shape, "Use fewer atoms.")
        return Matrix(joined.matrix())
    return joined


def _checked_part(part: Any, index: int) -> Dictionary:
    try:
        part = part if isinstance(part, Dictionary) else Dictionary(part)
    except (TypeError, ValueError) as error:
        raise type(error)(f"parts[{index}] cannot be joined. {error}") from None
    empty = np.flatnonzero(operator_of(part).normalised()[1] == 0)
    if empty.size:
        raise ValueError(
            f"Atom {empty[0]} of parts[{index}] is all zeros, so it cannot be scaled "
            "to unit norm. Remove it."
        )
    return part


def _aligned(parts: list[Dictionary]) -> tuple[list[Dictionary], np.ndarray | None]:
    """Put all labelled parts in one order, and return that order's labels."""
    labelled = [part.labels for part in parts if part.labels is not None]
    if not labelled:
        return parts, None
    labels = labelled[0]
    if len(labelled) < len(parts) and set(labels) == set(range(len(labels))):
        labels = np.arange(len(labels))
    aligned = []
    for index, part in enumerate(parts):
        if part.labels is not None:
            what = f"parts[{index}] and of the first labelled part"
            part = with_rows(part, positions_of(labels, part.labels, what))
        aligned.append(part)
    return aligned, labels
