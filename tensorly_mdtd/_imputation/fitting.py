"""Fit an imputer, and describe what it chose."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._api.progress import progress_bar
from .._model import DictionaryCPTensor
from .answer import Listed
from .fitted import Fitted
from .given import Given
from .limits import Limits
from .options import Options
from .preparation import floor_of, prepared, unfillable_slices
from .training import train


def fitted_to(
    given: Given,
    entries: Any,
    limits: Limits,
    options: Options,
    rng: np.random.RandomState,
    verbose: bool | int,
) -> Fitted:
    """Look at the tensor, try the methods on it, and fill its gaps."""
    task, readings, splitter, holdout, has_spikes = prepared(
        given, entries, limits, options, rng
    )
    layout, unfillable = task.layout, unfillable_slices(task, given, limits)
    with progress_bar(verbose, None, "fit") as advance:
        trained, panel = train(task, readings, splitter, holdout, advance)
    if given.values is None or readings.values is None:
        listed, cells = None, given.cells.listed_cells()
        ignored = cells[:, np.isnan(readings.cells.values_at(cells))]
    else:
        gaps = np.stack(np.nonzero(np.isnan(given.values)))
        listed = Listed.of(gaps, panel, layout, trained.weighing)
        seen = layout.on_grid(~np.isnan(given.values) & limits.exists, False)
        ignored = np.stack(np.nonzero(seen & np.isnan(readings.values)))
    limits = replace(limits, floor=floor_of(task, readings))
    return Fitted(
        given,
        layout,
        task.units,
        task.graphs,
        limits,
        trained,
        listed,
        unfillable,
        ignored,
        has_spikes,
    )


def models_of(fitted: Fitted) -> list[DictionaryCPTensor]:
    """The CP models, with the tensor's own indices in place of the grid's."""
    models = []
    for member in fitted.trained.members:
        draft = member.draft
        for mode, rows in enumerate(fitted.layout.rows):
            if rows is not None:
                draft = draft.with_factor(mode, draft.factors[mode][rows])
        models.append(draft.model(fitted.given.context, fitted.given.inputs.labels))
    return models


def settings_of(fitted: Fitted) -> dict[str, Any]:
    """What was found out about the tensor, and the first CP model's settings."""
    trained, layout = fitted.trained, fitted.layout
    first = trained.members[0]
    return {
        **first.settings,
        "n_init": len(trained.members),
        "dictionaries": [atoms and atoms.kind for atoms in first.draft.dictionaries],
        "ordered_modes": tuple(sorted(layout.ordered)),
        "periods": layout.periods,
        "variable_mode": fitted.units.mode,
        "n_ignored": fitted.ignored.shape[1],
        "weights": {name: share for name, share in trained.shares.items() if share},
    }
