"""Fit an imputer: inspect the tensor, validate the fillers on it, and fill its gaps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.utils import progress_bar
from .._decomposition.holdout import Holdout, Splitter
from .baselines import (
    Interpolation,
    Neighbours,
    SimilarRows,
    SliceLevels,
    SumOfMeans,
    Surface,
)
from .bounds import FillLimits, steps_in
from .cp_search import CPModels
from .ensemble import Ensemble, tried, validated
from .input_tensor import InputTensor
from .kriging import GaussianField
from .options import Options
from .preparation import Inspection, floor_of, prepared, unfillable_slices
from .stacking import Blend, Filler, Panel, Setup
from .state import ImputerState

# Each kind of filler, by its name in saved files, in the order in which they run.
FILLERS: dict[str, type[Filler]] = {
    "sum_of_means": SumOfMeans,
    "interpolation": Interpolation,
    "neighbours": Neighbours,
    "surface": Surface,
    "slice_levels": SliceLevels,
    "cp": CPModels,
    "similar_rows": SimilarRows,
    "gaussian": GaussianField,
}


# Weights and intervals from few independent cells are noisy, so a tensor that is small
# enough to be tried again gets more folds.
_MOST_FOLDS, _ENOUGH_CELLS, _MOST_CELLS_TO_REPEAT = 3, 1500, 50_000
_AS_GOOD = 2  # times an error that a few large values decide


def fitted_state(
    tensor: InputTensor,
    entries: Any,
    limits: FillLimits,
    options: Options,
    rng: np.random.RandomState,
    verbose: bool | int,
) -> ImputerState:
    """``entries`` is the ``dictionaries`` argument, which tells the modes left open."""
    inspections = prepared(tensor, entries, limits, options, rng)
    plain, *others = (_fitted(tensor, found, limits, verbose) for found in inspections)
    for logs in others:
        # The likelihood counts small values as much as large ones, and users may not.
        close = logs.ensemble.error < _AS_GOOD * plain.ensemble.error
        if close and _log_likelihood(logs) > _log_likelihood(plain):
            return logs
    return plain


def _log_likelihood(state: ImputerState) -> float:
    """Of a held-out cell in the units that it was given in, under Gaussian errors."""
    data, errors = state.data(), state.ensemble.variable_errors
    assert errors is not None
    cells, units = np.stack(np.nonzero(~np.isnan(data.source))), data.units
    slices = units.slices_of(cells)
    jacobians = data.source[tuple(cells)] * units.transforms.is_log(slices)
    return -float(np.mean(np.log(errors[slices] + 1e-300) + jacobians))


def _fitted(
    tensor: InputTensor, found: Inspection, limits: FillLimits, verbose: bool | int
) -> ImputerState:
    setup, splitter, holdout, ignored, has_spikes = found
    data, layout, max_gap = setup.data, setup.data.layout, setup.options.max_gap
    if max_gap is not None:
        if not data.is_dense:
            raise ValueError("max_gap needs a dense tensor.")
        max_gap = steps_in(max_gap, layout, setup.inputs.labels)
    unfillable = unfillable_slices(setup, tensor, limits)
    limits = replace(limits, floor=np.minimum(limits.floor, floor_of(data)))
    # A sparse tensor may have too many gaps to list, so held-out cells stand in.
    sample = holdout or splitter.everything()
    gaps = tensor.cells.gap_cells() if data.is_dense else sample.coords
    whole = Panel.of(data, layout.cells_on_grid(gaps))
    rows: list[dict[str, Any]] = []
    with progress_bar(verbose, None, "fit") as advance:

        def report(row: dict[str, Any]) -> None:
            rows.append(row)
            advance(1, f"rank={row['rank']}, rmse={row['rmse']:.4g}")

        setup = replace(setup, report=report)
        kinds = [FILLERS["cp"]] if setup.options.local is False else FILLERS.values()
        fillers = [filler for kind in kinds for filler in kind.proposed(setup)]

        def clip(values: np.ndarray, coords: np.ndarray) -> np.ndarray:
            return limits(values, layout.cells_off_grid(coords))

        ensemble = validated(fillers, _folds(setup, splitter, holdout), whole, clip)
        ensemble = ensemble or _unvalidated(fillers, sample, whole)
    fills = ensemble.patterned_fills(whole) if data.is_dense else None
    if fills is not None:
        limits = limits.lifted_at(gaps[:, ensemble.are_negative(fills)])
    weights = ensemble.blend.weights_at(whole.around)
    shares = weights.sum(axis=0) / (weights.sum() or 1)
    return ImputerState(
        tensor,
        layout,
        data.graphs,
        limits,
        ensemble,
        fills,
        unfillable,
        ignored,
        has_spikes,
        dict(zip(ensemble.blend.names, shares.tolist(), strict=True)),
        rows,
        max_gap=max_gap,
    )


def _folds(setup: Setup, splitter: Splitter, holdout: Holdout | None) -> list[Panel]:
    """Hide cells in the pattern of the gaps."""
    folds, n_cells, small = [], 0, setup.inputs.data.n_visited <= _MOST_CELLS_TO_REPEAT
    while holdout:
        folds.append(fold := Panel.hiding(setup.data, holdout))
        n_cells += fold.around.shares[fold.wanted].sum()
        again = small and n_cells < _ENOUGH_CELLS and len(folds) < _MOST_FOLDS
        holdout = splitter.draw(setup.rng) if again else None
    return folds


def _unvalidated(
    fillers: Sequence[Filler], observed: Holdout, whole: Panel
) -> Ensemble:
    """With no cell to spare, interpolate; or else tune CP on the observed cells."""
    lines = [filler for filler in fillers if isinstance(filler, Interpolation)]
    models = [filler for filler in fillers if filler.name == "cp"]
    models = tried(models, Panel(whole.data, whole.coords, whole.wanted, observed))
    fillers = [*lines, *models]
    ensemble = Ensemble(fillers, whole.data.units, Blend.of_one(fillers[0].name))
    return ensemble.finished(whole)
