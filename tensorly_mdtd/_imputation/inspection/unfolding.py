"""Decide whether to unfold a table's rows, and find the layout either way."""

import collections
from dataclasses import replace

import numpy as np

from ..._api.warnings import warn
from ..._arguments.inputs import Inputs
from ..._containers.labels import Labels
from ...dictionaries._dictionary import label_array
from .layout import Layout
from .levels import RowLevels, distinct, levels_of
from .order import layout_of
from .steps import places_of


def laid_out(
    values: np.ndarray, inputs: Inputs, free: set[int], may_unfold: bool
) -> tuple[Inputs, set[int], Layout]:
    """Find the layout, and restate the atoms, labels and ``free`` modes to match."""
    labels, atoms = inputs.labels, inputs.dictionaries
    levels = (
        _levels(labels, values.shape[1])
        if labels and may_unfold and 0 in free
        else None
    )
    if labels and levels and levels.is_worth_unfolding:
        count, own = len(levels.lengths), levels.labels(labels)
        unfolded = Inputs(
            inputs.data, [*[None] * count, *atoms[1 : 1 + levels.has_columns]], own
        )
        columns = count if levels.has_columns else None
        layout = layout_of(
            levels.spread(values, np.nan), unfolded.dictionaries, own, columns
        )
        # Years and months are two levels, but one line.
        in_line = all(places_of(coords) is not None for coords in own.coords[:count])
        if not (in_line and count - 1 in layout.ordered and levels.run_on(values)):
            return (
                unfolded,
                {*range(count + (1 in free))},
                replace(layout, levels=levels),
            )
    return inputs, free, layout_of(values, atoms, labels)


def _levels(labels: Labels, n_columns: int) -> RowLevels | None:
    """The levels of a table's rows. A warning names a label that rules them out."""
    found = levels_of(labels)
    levels = RowLevels.of(found, [*map(distinct, found)], n_columns) if found else None
    if (
        levels is None
        and len(labels.dims) == 2
        and len(dict(labels.levels).get(0, ())) > 1
    ):
        ((label, _),) = collections.Counter(labels.coords[0]).most_common(1)
        fault = f"{label} is repeated" if found else "a label is missing"
        warn(
            f"The rows have several levels, but {fault}, so they are filled in the "
            "order given, as one series. To fill each series by itself, give every row "
            "a full label of its own."
        )
    return levels


def extended_level(
    layout: Layout, table: Labels | None, new: Labels | None, values: np.ndarray
) -> tuple[RowLevels, Labels, int] | None:
    """Unfold rows that have new labels on one level at most, and say on which."""
    found, labels, fitted = (
        levels_of(new),
        layout.levels.labels(table) if layout.levels and table else None,
        layout.levels,
    )
    if not (found and labels and fitted and len(found) == len(fitted.lengths)):
        return None
    known = [list(np.asarray(coords)) for coords in labels.coords[: len(found)]]
    fresh = [n for n, level in enumerate(found) if not set(level) <= set(known[n])]
    mode, *others = fresh or [layout.time or 0]
    known[mode] = distinct(found[mode])
    if others or not (levels := RowLevels.of(found, known, values.shape[1])):
        return None
    coords = (
        *labels.coords[:mode],
        label_array(known[mode]),
        *labels.coords[mode + 1 :],
    )
    return levels, replace(labels, coords=coords), mode
