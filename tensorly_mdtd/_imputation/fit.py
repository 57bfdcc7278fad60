"""Fit an imputer: screen the tensor, lay it out, and cross-validate the fillers."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.checks import preview, suppress_warnings, warn
from .._base.utils import progress_bar
from .._decomposition.holdout import AnchoredPattern, GapPattern, Splitter
from .._decomposition.inputs import Inputs
from .._decomposition.parafac import dictionary_parafac
from .._labels.containers import attach_labels
from .._labels.modes import describe_mode
from .._model.summary import label_text
from ..dictionaries import dct
from .baselines import (
    Interpolation,
    Neighbours,
    SimilarRows,
    SliceLevels,
    SumOfMeans,
    Surface,
)
from .bounds import Limits, read_max_gap
from .cp_search import CPEnsemble
from .ensemble import Ensemble, cross_validate, tune
from .gaussian_field import graph_of
from .grid import GridData, solver_data
from .inputs import InputTensor
from .kriging import Kriging
from .layout import MOST_SERIES, Layout, find_layout, variable_mode
from .masked import along, is_beyond_ends, other_modes
from .options import Options, open_modes
from .scaling import (
    MOST_VARIABLES,
    Transforms,
    find_units,
    mode_of_magnitudes,
    sparse_units,
    transformed_units,
)
from .screening import find_spikes, screen, screen_sparse, warn_of_land
from .stacking import Blend, Filler, FillTask, Setup
from .state import ImputerState

# Each kind of filler, by its name in saved files, in the order in which they run.
FILLERS: dict[str, type[Filler]] = {
    "sum_of_means": SumOfMeans,
    "interpolation": Interpolation,
    "neighbours": Neighbours,
    "surface": Surface,
    "slice_levels": SliceLevels,
    "cp": CPEnsemble,
    "similar_rows": SimilarRows,
    "gaussian": Kriging,
}

# Weights and intervals from few independent cells are noisy, so a tensor that is small
# enough to be tried again gets more folds.
_MOST_FOLDS, _ENOUGH_CELLS, _MOST_CELLS_TO_REPEAT = 3, 1500, 50_000
_PILOT_RANK = 4  # of the fit from which "auto" dictionaries are chosen
# Spikes are left out if that lowers the mean held-out error by this share.
_WORTH_IGNORING = 0.1


def fit_state(tensor: InputTensor, limits: Limits, options: Options) -> ImputerState:
    """Learn all that an imputer knows."""
    if tensor.values is not None:
        return _fit_dense(tensor, limits, options)
    # A sparse tensor is taken as it is: in one unit, and with no order.
    cells, ignored = screen_sparse(tensor.cells, tensor.inputs.labels)
    rng, listed = options.random_state, cells.values_at(cells.listed_cells())
    inputs = _choose_atoms(replace(tensor.inputs, data=cells.data), rng)
    units = sparse_units(listed, cells.data.n_observed)
    data = GridData(cells, tensor.context, Layout.bare(tensor.shape), units, {})
    setup = Setup(data, inputs, set(), options, rng)
    return _fit(tensor, limits, setup, _folds(setup, None), ignored, False)


def _fit_dense(tensor: InputTensor, limits: Limits, options: Options) -> ImputerState:
    """Find the layout and the units. Leave out spikes, and take logs, if that helps."""
    rng, labels = options.random_state, tensor.inputs.labels
    exists = np.broadcast_to(limits.exists, tensor.shape)
    if np.isnan(values := np.where(exists, tensor.values, np.nan)).all():
        raise ValueError("where leaves no observed cell. True marks those that exist.")
    # Stray codes go first, so that they decide nothing.
    values = screen(values, _mode_to_screen(values), labels)
    inputs = replace(tensor.inputs, data=solver_data(values, tensor.context))
    inputs, free = _choose_atoms(inputs, rng), open_modes(options.dictionaries, inputs)
    layout = find_layout(values, inputs, 0 in free and not options.go_by_mode)
    own = [layout.mode_in_tensor(mode) for mode in range(len(layout.shape))]
    atoms, labels = [inputs.dictionaries[mode] for mode in own], layout.labels(labels)
    inputs = replace(inputs, dictionaries=atoms, labels=labels)
    values, exists = layout.on_grid(values), layout.on_grid(exists, False)
    given = exists & layout.on_grid(~np.isnan(tensor.values), False)
    if limits.exists.size == 1 and not layout.levels:
        warn_of_land(exists & ~given, ~np.isnan(values), layout, labels)
    modes, is_table = _variable_modes(values, inputs, layout)
    graphs = {mode: graph for mode, graph in enumerate(map(graph_of, atoms)) if graph}
    free, first = {m for m in layout.ordered if own[m] in free}, copy.deepcopy(rng)
    rng.random_sample()  # the caller's generator moves on

    def prepare(values: np.ndarray, transforms: Transforms) -> tuple[Setup, Any]:
        if set(transforms.names) == {"none"}:
            units = find_units(values, modes, is_table)
        else:
            units = transformed_units(values, transforms, layout.ordered)
        source = units.transform(values, layout.ordered)
        data = GridData(source, tensor.context, layout, units, graphs)
        # Each try starts from the same seed, and so holds out the same cells.
        setup = _with_cosines(Setup(data, inputs, free, options, copy.deepcopy(first)))
        return setup, _folds(setup, exists & np.isnan(values))

    def fit(tried: Transforms) -> tuple[ImputerState, float]:
        setup, folds = prepare(values, tried)
        if has_spikes := (spikes := _harmful_spikes(setup, folds)).any():
            setup, folds = prepare(np.where(spikes, np.nan, values), tried)
        ignored = np.argwhere(given & np.isnan(setup.data.source)).T
        state = _fit(tensor, limits, setup, folds, ignored, bool(has_spikes))
        return state, _error_on_both_scales(state.ensemble, folds, transforms)

    transforms = Transforms()
    if options.allow_transforms(inputs):
        mode = modes[0] if is_table and modes else find_units(values, modes, False).mode
        transforms = Transforms.propose(values, mode, layout.ordered)
    tries = [replace(transforms, knees=0 * transforms.knees)]
    tries += [transforms] if transforms.knees.any() else []
    return min(map(fit, tries), key=lambda found: found[1])[0]


def _fit(
    tensor: InputTensor,
    limits: Limits,
    setup: Setup,
    folds: Sequence[FillTask],
    ignored: np.ndarray,
    has_spikes: bool,
) -> ImputerState:
    """Tune and stack the fillers, and fill the gaps."""
    data, layout, options, max_gap = setup.data, setup.data.layout, setup.options, None
    if options.max_gap is not None:
        if not data.is_dense:
            raise ValueError("max_gap needs a dense tensor.")
        max_gap = read_max_gap(options.max_gap, layout, setup.inputs.labels)
    unfillable = _unfillable_slices(setup, tensor, limits)
    limits = replace(limits, floor=np.minimum(limits.floor, _floor(data)))
    # A sparse tensor may have too many gaps to list, so held-out cells stand in.
    held = folds[0].holdout if folds else None
    held = held or Splitter(data.cells, setup.inputs).everything()
    gaps = tensor.cells.gap_cells() if data.is_dense else held.coords
    whole, rows = FillTask.of(data, layout.cells_on_grid(gaps)), []
    with progress_bar(options.verbose, None, "fit") as advance:

        def report(row: dict[str, Any]) -> None:
            rows.append(row)
            advance(1, f"rank={row['rank']}, rmse={row['rmse']:.4g}")

        def clip(values: np.ndarray, coords: np.ndarray) -> np.ndarray:
            return limits.clip(values, layout.cells_off_grid(coords))

        kinds = [CPEnsemble] if options.local is False else FILLERS.values()
        setup = replace(setup, report=report)
        fillers = [filler for kind in kinds for filler in kind.propose(setup)]
        if (ensemble := cross_validate(fillers, folds, whole, clip)) is None:
            # With no cell to spare, interpolate; or else tune CP on the observed cells.
            lines = [filler for filler in fillers if isinstance(filler, Interpolation)]
            fold = replace(whole, holdout=held, predictions={})
            fillers = [*lines, *tune(list(CPEnsemble.propose(setup)), fold)]
            blend = Blend((fillers[0].name,))
            ensemble = Ensemble(fillers, data.units, blend).refit(whole)
    if fills := ensemble.complete(whole) if data.is_dense else None:
        limits = limits.without_floor(gaps[:, ensemble.are_negative(fills)])
    weights = ensemble.blend.weights_at(whole.covariates).sum(axis=0)
    shares = (weights / (weights.sum() or 1)).tolist()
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
        dict(zip(ensemble.blend.names, shares, strict=True)),
        rows,
        max_gap,
    )


def _folds(setup: Setup, gaps: np.ndarray | None) -> list[FillTask]:
    """Hold out cells in the pattern of the ``gaps``."""
    folds: list[FillTask] = []
    data, n_cells = setup.data, 0
    ordered = data.layout.ordered if setup.options.local is not False else ()
    pattern = GapPattern if gaps is None else AnchoredPattern
    splitter = Splitter(data.cells, setup.inputs, ordered, gaps, pattern=pattern)
    most = _MOST_FOLDS if data.cells.data.n_visited <= _MOST_CELLS_TO_REPEAT else 1
    while len(folds) < most and n_cells < _ENOUGH_CELLS:
        if (holdout := splitter.draw(setup.rng)) is None:
            break
        folds.append(fold := FillTask.fold(data, holdout))
        n_cells += fold.covariates.shares[fold.wanted].sum()
    return folds


@suppress_warnings()
def _choose_atoms(inputs: Inputs, rng: Any) -> Inputs:
    """Let a fit settle the ``"auto"`` and ``"spline"`` dictionaries."""
    names = dict.fromkeys(inputs.auto_modes, "auto")
    if not (names := names | dict.fromkeys(inputs.spline_modes, "spline")):
        return inputs
    atoms = dict(enumerate(inputs.dictionaries)) | names
    tensor: Any = inputs.data
    if inputs.labels:
        tensor = attach_labels(tensor, replace(inputs.labels, source="list"))
    fit = dictionary_parafac(tensor, _PILOT_RANK, atoms, n_iter_max=0, random_state=rng)
    return replace(inputs, dictionaries=fit.dictionaries)


def _with_cosines(setup: Setup) -> Setup:
    """Give cosines to those modes that may have atoms ``added``, variables aside."""
    data, inputs, options = setup.data, setup.inputs, setup.options
    # Pinned penalties and balancing are meant for the modes as the user left them.
    pinned = options.pins(inputs).has_penalty or options.balance is True
    added = set() if pinned else setup.added - {data.units.mode}
    given, shape = enumerate(inputs.dictionaries), data.layout.shape
    atoms = [dct(shape[mode]) if mode in added else own for mode, own in given]
    inputs = Inputs(data.cells.data, atoms, inputs.labels, inputs.auto_modes)
    return replace(setup, inputs=inputs, added=added)


def _mode_to_screen(values: np.ndarray) -> int | None:
    """The mode whose slices may have units of their own, before the layout is known."""
    if values.ndim == 2:
        return int(values.shape[1] <= max(len(values), 10 * MOST_SERIES))
    mode = mode_of_magnitudes(values)
    return mode if mode is not None and values.shape[mode] <= MOST_VARIABLES else None


def _variable_modes(values: Any, inputs: Inputs, layout: Layout) -> tuple[Any, bool]:
    """The modes that may hold variables, and whether one surely does, as in a table."""
    modes, is_table = [m for m in range(values.ndim) if m not in layout.ordered], False
    if layout.levels and layout.levels.has_columns:
        modes, is_table = [values.ndim - 1], True
    elif values.ndim == 2:
        plain = variable_mode(values, inputs.labels)
        modes = [1 if plain == 1 and not layout.ordered else layout.series]
        # A curve that is sampled in the columns has one unit all along.
        is_table = plain is not None or layout.ordered != (layout.series,)
    return [mode for mode in modes if inputs.dictionaries[mode] is None], is_table


def _harmful_spikes(setup: Setup, folds: Sequence[FillTask]) -> np.ndarray:
    """Flag the spikes, if a quick fill is the better without them."""
    data, layout, none = setup.data, setup.data.layout, np.zeros(1, bool)
    if not folds or data.units.counts or setup.options.local is False:
        return none
    if not (spikes := find_spikes(data.values, layout)).any():
        return none
    holdout, errors = folds[0].holdout, []
    for training in (data, data.without(np.argwhere(spikes).T)):
        fold = FillTask.fold(training, holdout)
        if layout.ordered:
            found = Interpolation(layout.ordered[0]).predict(fold)
        else:
            tune([SumOfMeans()], fold)
            found = Kriging(start=fold.start, _rng=setup.rng).fit(fold).predict(fold)
        errors.append(np.abs(fold.residuals(found[fold.wanted])))
    (kept, left_out), usual = errors, ~spikes[tuple(holdout.coords)]
    better = left_out[usual].sum() < (1 - _WORTH_IGNORING) * kept[usual].sum()
    # Bursts that are part of the data, such as rain, do better when they are kept.
    return spikes if better and left_out @ left_out <= 1.01 * (kept @ kept) else none


def _error_on_both_scales(
    ensemble: Ensemble, folds: Sequence[FillTask], logs: Transforms
) -> float:
    """The log of each variable's held-out error, as given and as ``logs``, summed.

    Fills that were made on different scales are so judged by the same Laplace laws.
    """
    if not (folds and logs.knees.any()):
        return np.inf
    held = FillTask.pool([fold.select() for fold in folds])
    coords, variables = held.coords, logs.slices_of(held.coords)
    pair = ensemble.blend(held), held.holdout.values
    given = np.array([ensemble.units.transforms.exp(part, coords) for part in pair])
    counts, total = np.bincount(variables), 0.0
    for fill, truth in (given, logs.log(given, coords)):
        errors = np.bincount(variables, np.abs(fill - truth)) / counts.clip(1)
        total += counts @ np.log(errors + 1e-300) / counts.sum()
    return total


def _floor(data: GridData) -> np.ndarray:
    """0 for each variable that is never negative, and -inf for the others."""
    order, mode = len(data.layout.shape), data.units.mode
    floor = np.full([1] * order, 0.0 if data.cells.non_negative else -np.inf)
    if mode is not None:
        lowest = np.fmin.reduce(data.source, other_modes(order, mode), keepdims=True)
        floor = np.select([lowest < 0, lowest >= 0], [-np.inf, 0], floor)
    scales = along(data.units.transforms.names, mode, order)
    floor = np.select([scales == "log", scales == "circle"], [0, -np.inf], floor)
    return data.layout.off_grid(floor)


def _unfillable_slices(setup: Setup, tensor: InputTensor, limits: Limits) -> list[Any]:
    """Per mode, the tensor's empty slices that no filler can reach. They are named."""
    layout, inputs, labels = setup.data.layout, setup.inputs, tensor.inputs.labels
    flags = [np.zeros(length, bool) for length in tensor.shape]
    for mode, lost in enumerate(setup.options.undetermined(inputs, ends=True)):
        counts, own = inputs.data.counts[mode], layout.mode_in_tensor(mode)
        lost = np.isin(np.arange(len(counts)), lost)
        if mode == setup.data.units.mode and len(flags) == 2:
            lost = counts == 0  # a variable's unit cannot be guessed
        elif setup.options.local is not False and mode in layout.ordered:
            lost &= is_beyond_ends(counts) & bool(inputs.dictionaries[mode])
        lost = layout.off_grid(along(lost, mode, len(layout.shape)))
        rest = other_modes(len(flags), own)
        flags[own] |= lost.any(rest) & limits.exists.any(rest)
    for mode, lost in enumerate(slices := [*map(np.flatnonzero, flags)]):
        names, shown = labels.explicit_coords(mode) if labels else None, preview(lost)
        if names is not None:
            shown += f" ({preview([*map(label_text, names[lost])])})"
        if len(lost):
            warn(
                f"Nothing determines index {shown} of {describe_mode(mode, labels)}: "
                "no cell there is observed, and no dictionary ties it to other slices. "
                "Its fill is a guess from the other slices; pass where to leave it NaN."
            )
    return slices
