"""Match a new tensor to the fitted one, and fill its slices with what was learned."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import to_backend
from .._decomposition.holdout import GapPattern, Holdout, SparsePattern, scattered_runs
from .._decomposition.inputs import reorder_inputs
from .._labels.alignment import Alignment, alignment, paired_axes, permutation
from .._labels.coordinates import as_numbers
from .._labels.modes import describe_mode, mode_index
from .._labels.unwrapping import materialize_exactly
from .baselines import Interpolation
from .ensemble import Ensemble, cross_validate
from .grid import GridData
from .inputs import InputTensor
from .layout import Layout
from .long_table import LongTable
from .masked import slice_counts
from .screening import find_spikes, screen, screen_sparse
from .stacking import Blend, FillTask
from .state import Completion, ImputerState
from .steps import Spacing, on_steps, places_of, read_labels, warn_of_dates

_MOST_CELLS_TO_VALIDATE_ON = 400_000  # more would hardly move the weights
# New data may have outages that the old had not, so its fold gets some.
_OUTAGE_SHARE, _LONGEST_OUTAGE = 0.05, 64
_CONTEXT = 128  # fitted steps, beside which new dates that follow them are filled


class Match(NamedTuple):
    """A tensor as it was given, and in the order of the fitted one."""

    given: InputTensor
    order: Alignment
    aligned: InputTensor
    new_mode: int | None = None  # unless it is the fitted tensor

    def results(self, done: Completion, level: float | None, coords: Any) -> list[Any]:
        """The given tensor with its fill or each bound; or those at some ``coords``."""
        axes, rows = np.array(self.order.axes), self.order.rows
        if coords is None:
            found = done.fill(cells := done.tensor.cells.gap_cells(), level)
            for mode in rows:
                cells[mode] = rows[mode][cells[mode]]
            return [self.given.with_values(cells[axes.argsort()], v) for v in found]
        cells = self.given.check_coords(coords)[axes]
        for mode in rows:
            cells[mode] = rows[mode].argsort()[cells[mode]]
        known = done.tensor.cells.values_at(cells)
        filled = done.fill(cells[:, np.isnan(known)], level)
        found = np.tile(known, (len(filled), 1))
        found[:, np.isnan(known)] = filled
        return [to_backend(values, self.given.context) for values in found]


def usual_new_mode(state: ImputerState) -> int | None:
    """The grid's mode along which more data is to be expected: time, or the rows."""
    layout, time = state.layout, state.layout.time
    if state.gap_fills and len(layout.shape) == 2:
        return 1 - layout.series
    return time if time is not None and layout.steps[time] else None


def match_tensor(
    state: ImputerState, tensor: Any, mask: Any, usual_mask: Any, mode: Any
) -> Match:
    """``usual_mask`` is the constructor's. No ``tensor`` stands for the fitted one."""
    fitted, shape = state.tensor, state.tensor.shape
    ours, order = fitted.inputs.labels, Alignment(tuple(range(len(shape))), {})
    if tensor is None:
        return Match(fitted, order, fitted)
    whole = materialize_exactly(tensor)
    table, tensor, seen = LongTable.split(whole, mask, fitted.table)
    aligned = given = replace(InputTensor.read(tensor, None, seen, True), table=table)
    theirs, is_slice = given.inputs.labels, given.is_series and shape[1] > 1
    if len(given.shape) != len(shape) or (is_slice and mode is None):
        raise ValueError(
            f"tensor has shape {given.shape[: -given.is_series or None]}, but the "
            f"fitted one had {len(shape)} modes. Give a single new slice a mode that "
            "has length 1."
        )
    if mode is None:
        free = _changed_mode(state, given)
    else:
        free = mode_index(mode, len(shape), ours or theirs, "mode")
    if ours and theirs and (order := alignment(theirs, ours, "tensor", free)).moves:
        own = order._replace(axes=order.axes[: -given.is_series or None])
        tensor, seen = reorder_inputs(given.template, seen, own)
        aligned = InputTensor.read(tensor, None, seen, blank=True)
    if free is None and mask is None and usual_mask is not None:
        seen = LongTable.split(whole, usual_mask, table)[2] if table else usual_mask
        masked = InputTensor.read(aligned.template, None, seen)
        aligned = masked if masked.equals(fitted) else aligned
    if (free is None or mode is not None) and aligned.equals(fitted):
        return Match(given, order, aligned)
    if free is None and (free := _default_mode(state, given)) is None:
        raise ValueError(
            "tensor or mask is not the one that was fitted. If it holds new slices, "
            "say which mode is new, as in mode=0; otherwise use fit_transform."
        )
    for other, length in enumerate(aligned.shape):
        if other != free and length != (wanted := shape[other]):
            raise ValueError(
                f"In tensor, {describe_mode(other, ours)} has length {length}, but "
                f"{wanted} were fitted. Only {describe_mode(free, ours)} may be new."
            )
    return Match(given, order, aligned, free)


def _changed_mode(state: ImputerState, given: InputTensor) -> int | None:
    """The likeliest of the modes whose lengths or labels are not those fitted."""
    ours, theirs = state.tensor.inputs.labels, given.inputs.labels
    shape, found = state.tensor.shape, []
    axes: Any = ours and theirs and paired_axes(theirs, ours, "tensor")
    for mode, axis in enumerate(axes or range(len(shape))):
        old = ours.explicit_coords(mode) if ours else None
        own = theirs.explicit_coords(axis) if theirs else None
        differ = old is not None and own is not None and permutation(old, own) is None
        if differ or shape[mode] != given.shape[axis]:
            found.append(mode)
    if ours and ours.from_frame and len(shape) == 2 and 1 in found:
        return _default_mode(state, given)  # so that a lost column is an error
    usual = usual_new_mode(state)
    return usual if usual in found else next(iter(found), None)


def _default_mode(state: ImputerState, given: InputTensor) -> int | None:
    """Where nothing shows which mode is new, only a labelled tensor has a usual one."""
    ours, layout, mode = state.tensor.inputs.labels, state.layout, usual_new_mode(state)
    if ours is None or not ours.from_frame:
        return mode if ours and given.inputs.labels else None
    is_wide = mode == 1 and len(layout.shape) == 2 and not layout.levels
    return int(
        bool(is_wide and layout.steps[1] and ours.explicit_coords(1) is not None)
    )


def ensemble_for(state: ImputerState, mode: int) -> Ensemble:
    """Stack the fillers for new slices of a mode, unless that has been done.

    They err differently there, so they are tried on the fitted data as if it were new.
    """
    if mode in state.for_new_slices:
        return state.for_new_slices[mode]
    data, fillers = state.data().as_new(mode), state.ensemble.fillers
    if state.ensemble.units.mode == mode:  # no field has learned new variables
        fillers = [filler for filler in fillers if not filler.needs]
    fillers = [found for filler in fillers if (found := filler.for_new_slices(data))]
    ensemble = cross_validate(fillers, _folds(data, mode))
    ensemble = ensemble or Ensemble(fillers, data.units, Blend(("cp",)))
    return state.for_new_slices.setdefault(mode, ensemble)


def _folds(data: GridData, mode: int) -> list[FillTask]:
    """In the latest slices, hold out cells in the pattern of the gaps, and outages."""
    if data.is_dense:
        last = np.flatnonzero(counts := slice_counts(data.source, mode))[-1] + 1
        length = max(_MOST_CELLS_TO_VALIDATE_ON * len(counts) // data.source.size, 8)
        values = data.source.take(range(max(last - length, 0), last), mode)
        layout = data.layout.with_mode(mode, Spacing(values.shape[mode]))
        data = replace(data, source=values, layout=layout)
    cells, ordered, rng = data.cells, data.layout.ordered, np.random.RandomState(0)
    plain = [other for other in range(len(cells.data.shape)) if other not in ordered]
    if (seen := cells.mask()) is None:
        coords, weights, kinds = SparsePattern(cells, plain).draw(rng)
    else:
        hidden = np.zeros(seen.shape, bool)
        hidden[tuple(GapPattern(seen, plain).draw(rng)[0])] = True
        for along in ordered[:1]:
            longest = min(_LONGEST_OUTAGE, max(seen.shape[along] // 4, 1))
            lengths = np.geomspace(1, longest, 12).astype(int)
            hidden |= scattered_runs(seen.shape, along, lengths, _OUTAGE_SHARE, rng)
        coords = np.argwhere(hidden & seen).T
        weights, kinds = np.ones(coords.shape[1]), 0 * coords[0]
    if not 0 < len(kinds) < cells.data.n_observed:
        return []
    holdout = Holdout(coords, cells.values_at(coords), weights / weights.sum(), kinds)
    return [FillTask.fold(data, holdout)]


def complete_slices(
    state: ImputerState, new: InputTensor, mode: int, context: int = _CONTEXT
) -> Completion | None:
    """Fill new slices of ``mode``, whose other modes are in the fitted order.

    None if the fitted rows were unstacked, and these do not extend just one level.
    """
    limits, labels, cells = state.limits.for_new_slices(mode), new.inputs.labels, None
    lost = [rows[:0] if m == mode else rows for m, rows in enumerate(state.unfillable)]
    if state.gap_fills is None:
        source = screen_sparse(new.cells, labels)[0]
        layout, listed = Layout.bare(new.shape), source.listed_cells()
        negative = listed[:, source.values_at(listed) < 0]
    else:
        values, levels = np.where(limits.exists, new.cells.array(), np.nan), None
        if (old := state.layout.levels) and (table := state.tensor.inputs.labels):
            found = old.extend(table, labels, values, state.layout.time or 0)
            if mode != 0 or not found:
                return None
            levels, labels, mode = found
            values = levels.unstack(values)
        source, layout = _place_slices(state, values, labels, mode, context)
        layout = replace(layout, levels=levels)
        negative = np.argwhere(layout.off_grid(source) < 0).T
    ensemble, limits = ensemble_for(state, mode), limits.without_floor(negative)
    units, fills = ensemble.units, None
    source = units.transform(source, layout.ordered)
    if state.has_spikes and mode in layout.ordered:
        source[find_spikes(source, layout)] = np.nan
    data = GridData(source, new.context, layout, units, state.graphs).as_new(mode)
    if data.is_dense:
        task = FillTask.of(data, cells := np.argwhere(np.isnan(source)).T)
        fills = ensemble.complete(task)
        negative = layout.cells_off_grid(cells[:, ensemble.are_negative(fills)])
        limits = limits.without_floor(negative)
        for along in layout.ordered[:1] if layout.series != mode else ():
            # Nothing was learned of a silent series, so interpolate its readings.
            silent = slice_counts(state.trusted, layout.series) == 0
            has_readings = task.covariates.kinds & 2**along == 0
            if (own := silent[cells[layout.series]] & has_readings).any():
                fills.values[own] = Interpolation(along).predict(task)[own]
    return Completion(new, data, ensemble, limits, lost, state.max_gap, cells, fills)


def _place_slices(
    state: ImputerState, values: np.ndarray, labels: Any, mode: int, context: int
) -> tuple[np.ndarray, Layout]:
    """Screen new slices, and space them by label after any fitted ones close before."""
    (usual, codes), variables = state.screen, state.ensemble.units.mode
    usual = None if variables == mode else usual
    values = screen(values, variables, labels, usual, codes)
    grid, step = replace(state.layout, levels=None), state.layout.steps[mode]
    old, own = (
        each.explicit_coords(mode) if each else None for each in (state.labels, labels)
    )
    if step is None or old is None or own is None or (places := places_of(own)) is None:
        layout = grid.with_mode(mode, Spacing(values.shape[mode]))
        return layout.on_grid(values), layout
    warn_of_dates(values, mode, labels)
    (old, dated), (own, known), count = read_labels(old), read_labels(own), len(places)
    alike = old.dtype.kind == own.dtype.kind
    if alike and (joint := as_numbers(np.concatenate([old, own]))) is not None:
        before, start = joint[len(old) :].min() - joint[: len(old)], places[known].min()
        close = (before > 0) & (before <= context * step)
        places[places < start] -= before[close].max(initial=0)  # rows with no label
        places = np.append(start - before[close], places)
        past = grid.off_grid(state.trusted).take(np.flatnonzero(dated)[close], mode)
        values = np.concatenate([past, values], mode)
    line = on_steps(places, values, mode, step)
    rows = np.arange(line.length) if line.rows is None else line.rows
    values = grid.with_mode(mode, line).on_grid(values)
    return values, grid.with_mode(mode, line._replace(rows=rows[-count:]))
