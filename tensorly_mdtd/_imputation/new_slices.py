"""Match a new tensor to the fitted one, and fill its slices with what was learned."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._decomposition.holdout import GapPattern, Holdout, SparsePattern, scattered_runs
from .._decomposition.inputs import reorder_inputs
from .._labels.alignment import Alignment, alignment, paired_axes, permutation
from .._labels.modes import describe_mode, mode_index
from .._labels.unwrapping import materialize_exactly
from .baselines import Interpolation
from .ensemble import CellFills, Ensemble, validated
from .input_tensor import InputTensor
from .layout import Layout
from .long_table import LongTable
from .observed import ObservedData
from .order import on_fitted_steps
from .screening import screened, screened_sparse, spikes_of
from .stacking import Blend, Panel
from .state import FilledTensor, ImputerState


@dataclass(frozen=True)
class MatchedTensor:
    """A tensor as it was given, and in the order of the fitted one."""

    given: InputTensor
    order: Alignment
    aligned: InputTensor
    new_mode: int | None = None  # unless it is the fitted tensor

    def in_fitted_order(self, coords: np.ndarray) -> np.ndarray:
        """Move cells of the given tensor."""
        moved = coords[np.array(self.order.axes)]
        for mode, rows in self.order.rows.items():
            moved[mode] = np.argsort(rows)[moved[mode]]
        return moved

    def returned(self, gaps: np.ndarray, values: np.ndarray) -> Any:
        """The given tensor, with ``values`` in ``gaps`` of the fitted order."""
        moved = gaps.copy()
        for mode, rows in self.order.rows.items():
            moved[mode] = rows[gaps[mode]]
        axes = np.argsort(np.array(self.order.axes))
        return self.given.with_values(moved[axes], values)


def usual_new_mode(state: ImputerState) -> int | None:
    """The grid's mode along which more data is to be expected: time, or the rows."""
    layout, time = state.layout, state.layout.time
    if state.gap_fills is None:
        return None
    if len(layout.shape) == 2:
        return 1 - layout.series
    return time if time is not None and layout.steps[time] else None


def matched(
    state: ImputerState, tensor: Any, mask: Any, usual_mask: Any, mode: Any
) -> MatchedTensor:
    """``usual_mask`` is the constructor's. No ``tensor`` stands for the fitted one."""
    fitted = state.tensor
    ours, order = fitted.inputs.labels, Alignment(tuple(range(len(fitted.shape))), {})
    if tensor is None:
        return MatchedTensor(fitted, order, fitted)
    whole = materialize_exactly(tensor)
    table, tensor, seen = LongTable.split(whole, mask, fitted.table)
    given = InputTensor.read(tensor, None, seen, blank=True)
    theirs = given.inputs.labels
    is_slice = given.is_series and fitted.shape[1] > 1 and mode is None
    if len(given.shape) != len(fitted.shape) or is_slice:
        raise ValueError(
            f"tensor has shape {given.shape[: -given.is_series or None]}, but the "
            f"fitted one had {len(fitted.shape)} modes. Give a single new slice a mode "
            "that has length 1."
        )
    if mode is None:
        free = _new_mode(state, given)
    else:
        free = mode_index(mode, len(given.shape), ours or theirs, "mode")
    order = alignment(theirs, ours, "tensor", free) if ours and theirs else order
    given, aligned = replace(given, table=table), _aligned(given, seen, order)
    if free is None and mask is None and usual_mask is not None:
        seen = LongTable.split(whole, usual_mask, table)[2] if table else usual_mask
        masked = InputTensor.read(aligned.template, None, seen)
        aligned = masked if masked.is_same_as(fitted) else aligned
    if (free is None or mode is not None) and aligned.is_same_as(fitted):
        return MatchedTensor(given, order, aligned)
    if free is None and (free := _expected_mode(state, given)) is None:
        raise ValueError(
            "tensor or mask is not the one that was fitted. If it holds new slices, "
            "say which mode is new, as in mode=0; otherwise use fit_transform."
        )
    for other, length in enumerate(aligned.shape):
        if other != free and length != (n_fitted := fitted.shape[other]):
            raise ValueError(
                f"In tensor, {describe_mode(other, ours)} has length {length}, but "
                f"{n_fitted} were fitted. Only {describe_mode(free, ours)} may be new."
            )
    return MatchedTensor(given, order, aligned, free)


def _aligned(given: InputTensor, mask: Any, order: Alignment) -> InputTensor:
    if not order.moves:
        return given
    if given.is_series:
        order = Alignment(order.axes[:1], order.rows)
    tensor, mask = reorder_inputs(given.template, mask, order)
    return InputTensor.read(tensor, None, mask, blank=True)


def _new_mode(state: ImputerState, given: InputTensor) -> int | None:
    """The likeliest of the modes whose lengths or labels are not those fitted."""
    ours, theirs = state.tensor.inputs.labels, given.inputs.labels
    shape, found = state.tensor.shape, []
    axes: Any = ours and theirs and paired_axes(theirs, ours, "tensor")
    for mode, axis in enumerate(axes or range(len(shape))):
        old = ours.naming(mode) if ours else None
        own = theirs.naming(axis) if theirs else None
        if shape[mode] != given.shape[axis] or (
            old is not None and own is not None and permutation(old, own) is None
        ):
            found.append(mode)
    if ours and ours.from_frame and len(shape) == 2 and 1 in found:
        return _expected_mode(state, given)  # so that a lost column is an error
    usual = usual_new_mode(state)
    return usual if usual in found else next(iter(found), None)


def _expected_mode(state: ImputerState, given: InputTensor) -> int | None:
    """Where nothing shows which mode is new, only a labelled tensor has a usual one."""
    ours, layout, mode = state.tensor.inputs.labels, state.layout, usual_new_mode(state)
    if ours is None or not ours.from_frame:
        return mode if ours and given.inputs.labels else None
    is_wide = mode == 1 and len(layout.shape) == 2 and not layout.levels
    return int(bool(is_wide and layout.steps[1] and ours.naming(1) is not None))


_MOST_CELLS_TO_REHEARSE_ON = 400_000  # more would hardly move the weights
# New data may have outages that the old had not, so the rehearsal adds some.
_OUTAGE_SHARE, _LONGEST_OUTAGE = 0.05, 64
_CONTEXT = 128  # fitted steps, beside which new dates that follow them are filled


def ensemble_for(state: ImputerState, mode: int) -> Ensemble:
    """Weigh the fillers for new slices of a mode, unless that has been done.

    They err differently there, so they are tried on the fitted data as if it were new.
    """
    if mode in state.for_new_slices:
        return state.for_new_slices[mode]
    data, fillers = _as_new(state.data(), mode), state.ensemble.fillers
    if data.units.mode == mode:
        # New variables have no known unit, and are no series that a field has learned.
        data = replace(data, units=data.units.pooled())
        fillers = [filler for filler in fillers if not filler.needs]
    fillers = [found for filler in fillers if (found := filler.for_new_slices(data))]
    folds = _folds(data.last_slices(mode, _MOST_CELLS_TO_REHEARSE_ON))
    ensemble = validated(fillers, folds) or Ensemble(
        fillers, data.units, Blend.of_one("cp")
    )
    return state.for_new_slices.setdefault(mode, ensemble)


def _as_new(data: ObservedData, mode: int) -> ObservedData:
    graphs = {other: graph for other, graph in data.graphs.items() if other != mode}
    return replace(data, graphs=graphs, new_mode=mode)


def _folds(data: ObservedData) -> Iterator[Panel]:
    """Hide cells in the pattern of the gaps, and in some outages."""
    cells, layout, rng = data.cells, data.layout, np.random.RandomState(0)
    plain = [mode for mode in range(len(layout.shape)) if mode not in layout.ordered]
    if (seen := cells.mask()) is None:
        coords, weights, kinds = SparsePattern(cells, plain).draw(rng)
    else:
        hidden = np.zeros(seen.shape, bool)
        hidden[tuple(GapPattern(seen, plain).draw(rng)[0])] = True
        for along in layout.ordered[:1]:
            longest = min(_LONGEST_OUTAGE, max(seen.shape[along] // 4, 1))
            lengths = np.geomspace(1, longest, 12).astype(int)
            hidden |= scattered_runs(seen.shape, along, lengths, _OUTAGE_SHARE, rng)
        coords = np.stack(np.nonzero(hidden & seen))
        weights, kinds = np.ones(coords.shape[1]), np.zeros(coords.shape[1], int)
    if 0 < len(kinds) < cells.data.n_observed:
        values = cells.values_at(coords)
        yield Panel.hiding(
            data, Holdout(coords, values, weights / weights.sum(), kinds)
        )


def filled_slices(
    state: ImputerState, new: InputTensor, mode: int
) -> FilledTensor | None:
    """Fill new slices of ``mode``, whose other modes are in the fitted order.

    None if the fitted rows were unfolded, and these do not extend just one level.
    """
    limits = state.limits.for_new_slices(mode)
    lost = [rows[:0] if m == mode else rows for m, rows in enumerate(state.unfillable)]
    if (data := new_data(state, new, mode, limits.exists, _CONTEXT)) is None:
        return None
    ensemble, layout = ensemble_for(state, data.new_mode or 0), data.layout
    if not data.is_dense:
        listed = data.cells.listed_cells()
        limits = limits.lifted_at(listed[:, data.cells.values_at(listed) < 0])
        fills_at = partial(new_fills, state, data)
        return FilledTensor(new, fills_at, ensemble, limits, lost)
    gaps, trusted = new.cells.gap_cells(), ~np.isnan(layout.off_grid(data.source))
    fills = new_fills(state, data, layout.cells_on_grid(gaps))
    negative = np.argwhere(trusted & (new.cells.array() < 0)).T
    limits = limits.lifted_at(negative).lifted_at(gaps[:, ensemble.are_negative(fills)])
    if state.max_gap is not None:
        limits = limits.but_long_gaps(data, state.max_gap)
    return FilledTensor(new, partial(fills.at, gaps), ensemble, limits, lost)


def new_data(
    state: ImputerState, new: InputTensor, mode: int, exists: np.ndarray, context: int
) -> ObservedData | None:
    """Screen the new slices, and put them on a grid, after ``context`` fitted steps."""
    source: Any
    if state.gap_fills is None:
        source = screened_sparse(new.cells, new.inputs.labels)[0]
        layout = state.layout.with_mode(mode, new.shape[mode])
    elif found := _arranged(
        state, new, np.where(exists, new.cells.array(), np.nan), mode, context
    ):
        source, layout, mode = found
    else:
        return None
    units = ensemble_for(state, mode).units
    return _as_new(ObservedData(source, new.context, layout, units, state.graphs), mode)


def new_fills(state: ImputerState, data: ObservedData, cells: np.ndarray) -> CellFills:
    """Fill some missing cells of the new slices' grid."""
    panel, series = Panel.of(data, cells), data.layout.series
    fills = ensemble_for(state, data.new_mode or 0).patterned_fills(panel)
    for mode in data.layout.ordered[:1] if series != data.new_mode else ():
        # Nothing was learned of a silent series, so interpolate its readings.
        has_readings = panel.around.kinds[panel.wanted] & 2**mode == 0
        if (own := state.silent_series[cells[series]] & has_readings).any():
            fills.values[own] = Interpolation(mode).predict(panel)[panel.wanted][own]
    return fills


def _arranged(
    state: ImputerState, new: InputTensor, values: np.ndarray, mode: int, context: int
) -> tuple[np.ndarray, Layout, int] | None:
    """Screen new values and put them on a grid. Also return the grid's new mode."""
    labels, levels, variables = new.inputs.labels, None, state.ensemble.units.mode
    if (unfolded := state.layout.levels) and (fitted := state.tensor.inputs.labels):
        extended = unfolded.extended(fitted, labels, values, state.layout.time or 0)
        if mode != 0 or not extended:
            return None
        levels, labels, mode = extended
        values = levels.spread(values, np.nan)
    usual = None if variables == mode else state.usual_values
    values = screened(values, variables, labels, usual, state.codes)
    layout = replace(state.layout, levels=None).with_mode(mode, values.shape[mode])
    values, layout = on_fitted_steps(
        values, labels, layout, mode, state.grid_labels, state.trusted_values, context
    )
    values = ensemble_for(state, mode).units.transformed(values, layout)
    if state.has_spikes and mode in layout.ordered:
        values[spikes_of(values, layout)] = np.nan
    return values, replace(layout, levels=levels), mode
