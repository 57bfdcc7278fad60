"""Fit an imputer: inspect the tensor, validate the fillers on it, and fill its gaps."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._api.progress import progress_bar
from .._holdout.holdout import Holdout, Splitter
from .blending.blend import Blend
from .blending.blender import Blender
from .blending.ensemble import Ensemble, finished, tried, validated
from .blending.filler import Filler, Setup
from .blending.panel import Fold, Panel, Stage
from .bounds import FillLimits
from .fillers import proposed_fillers
from .fillers.lines import Interpolation
from .input_tensor import InputTensor
from .options import Options
from .preparation import floor_of, prepared, unfillable_slices
from .state import ImputerState

# Weights and intervals from few independent cells are noisy, so a tensor that is small
# enough to be tried again gets more folds.
_MOST_FOLDS, _ENOUGH_CELLS, _MOST_CELLS_TO_REPEAT = 3, 1500, 50_000


def fitted_state(
    tensor: InputTensor,
    entries: Any,
    limits: FillLimits,
    options: Options,
    rng: np.random.RandomState,
    verbose: bool | int,
) -> ImputerState:
    """``entries`` is the ``dictionaries`` argument, which tells the modes left open."""
    setup, splitter, holdout, ignored, has_spikes = prepared(
        tensor, entries, limits, options, rng
    )
    data, layout = setup.data, setup.data.layout
    unfillable = unfillable_slices(setup, tensor, limits)
    limits = replace(limits, floor=floor_of(data))
    # A sparse tensor may have too many gaps to list, so held-out cells stand in.
    gaps = (
        tensor.cells.gap_cells()
        if data.is_dense
        else (holdout or splitter.everything()).coords
    )
    whole = Panel.of(data, layout.cells_on_grid(gaps))
    rows: list[dict[str, Any]] = []
    with progress_bar(verbose, None, "fit") as advance:

        def report(row: dict[str, Any]) -> None:
            rows.append(row)
            advance(1, f"rank={row['rank']}, rmse={row['rmse']:.4g}")

        fillers = proposed_fillers(replace(setup, report=report))

        def clip(values: np.ndarray, coords: np.ndarray) -> np.ndarray:
            return limits(values, layout.cells_off_grid(coords))

        ensemble = validated(fillers, _folds(setup, splitter, holdout), whole, clip)
        ensemble = ensemble or _unvalidated(fillers, splitter.everything(), whole)
    return ImputerState(
        tensor,
        layout,
        data.graphs,
        limits,
        ensemble,
        ensemble.blender.fills(whole) if data.is_dense else None,
        unfillable,
        ignored,
        has_spikes,
        ensemble.blender.blend.mean_weights(whole.around),
        rows,
    )


def _folds(setup: Setup, splitter: Splitter, holdout: Holdout | None) -> Iterator[Fold]:
    """Hide cells in the pattern of the gaps."""
    n_cells, small = 0, setup.inputs.data.n_visited <= _MOST_CELLS_TO_REPEAT
    for _ in range(_MOST_FOLDS):
        if holdout is None:
            return
        yield (fold := Fold.hiding(setup.data, holdout))
        n_cells += fold.panel.around.shares[fold.panel.wanted].sum()
        holdout = (
            splitter.draw(setup.rng) if small and n_cells < _ENOUGH_CELLS else None
        )


def _unvalidated(
    fillers: Sequence[Filler], observed: Holdout, whole: Panel
) -> Ensemble:
    """With no cell to spare, interpolate; or else tune CP on the observed cells."""
    simple = [filler for filler in fillers if filler.stage == Stage.SIMPLE]
    models = [filler for filler in fillers if filler.stage == Stage.MODEL]
    models = tried(
        models, Fold(Panel(whole.data, whole.coords, whole.wanted), observed)
    )
    chosen = next((f for f in simple if isinstance(f, Interpolation)), models[0])
    blend = Blend.of_one(chosen.name)
    fillers = finished([*simple, *models], blend, whole)
    return Ensemble(fillers, Blender(blend), whole.data.units)
