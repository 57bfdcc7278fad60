"""Look at a tensor: its layout, its units, and the cells that are not to be trusted."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._arguments.family import Family, read_family
from .._arguments.inputs import Inputs
from .._containers.labels import mode_index
from .._decomposition.fitter import Fitter
from .._decomposition.gaps import undetermined_slices, warn_undetermined
from .._decomposition.selection import with_chosen_dictionaries
from .._holdout.holdout import Holdout, Splitter
from ..dictionaries import dct
from .given import Given
from .layout import Layout
from .limits import Limits
from .local.gaussian import Variant, learned_gaussian
from .local.graph import graph_of
from .local.lines import along, interpolated, or_else, other_modes
from .options import Options
from .order import bare_layout, is_time, layout_of
from .readings import Readings
from .screening import (
    sentinel_cells,
    spikes_of,
    warn_of_land,
    warn_of_sentinels,
    warn_of_unlabelled_slices,
)
from .task import Task
from .units import units_of, units_of_listed

# The rank of the fit from which "auto" dictionaries are chosen.
_PILOT_RANK = 4
# Spikes are left out if that lowers the mean held-out error by this share.
_WORTH_IGNORING = 0.01


class Prepared(NamedTuple):
    """A task, with the cells to learn from and the first of those to hold out."""

    task: Task
    readings: Readings
    splitter: Splitter
    holdout: Holdout | None
    has_spikes: bool


def check_options(given: Given, options: Options) -> None:
    """Refuse options that do not suit the tensor, before any work is done."""
    inputs = given.inputs
    options.pinned_rank(inputs)
    options.search_space(inputs)
    read_family("squared", options.non_negative, inputs)
    check_values(given, options)
    if options.balance is True and all(d is not None for d in inputs.dictionaries):
        raise ValueError("balance=True needs a mode that has no dictionary.")


def check_values(given: Given, options: Options) -> None:
    """Refuse square roots of negative values."""
    if options.stabilizer == "sqrt" and not given.cells.non_negative:
        raise ValueError('stabilizer="sqrt" needs data with no negative value.')


def prepared(
    given: Given,
    entries: Any,
    limits: Limits,
    options: Options,
    rng: np.random.RandomState,
) -> Prepared:
    """``entries`` is the ``dictionaries`` argument, which tells the modes left open."""
    inputs = with_chosen_dictionaries(given.inputs, Family(), _PILOT_RANK, rng)
    if given.values is None:
        return _prepared_sparse(screened_sparse(given), inputs, options, rng)
    exists = np.broadcast_to(limits.exists, given.values.shape)
    values = np.where(exists, given.values, np.nan)
    if np.isnan(values).all():
        raise ValueError(
            "where leaves no observed cell. True marks the cells that exist."
        )
    values = screened(values, given, _variables_of(values))
    layout = layout_of(values, inputs.dictionaries, inputs.labels)
    warn_of_unlabelled_slices(inputs.labels, layout)
    gaps = layout.on_grid(np.isnan(given.values) & exists, False)
    task, readings = _dense_task(
        layout.on_grid(values, np.nan), inputs, layout, entries, options, rng
    )
    assert readings.values is not None
    if limits.exists.size == 1:
        coords = inputs.labels.coords if inputs.labels else [None] * values.ndim
        dated = layout.time is not None and is_time(coords[layout.time])
        warn_of_land(gaps, ~np.isnan(readings.values), layout, dated, inputs.labels)
    ordered = layout.ordered if options.local is not False else ()
    splitter = Splitter(readings.cells, task.inputs, ordered, gaps)
    holdout = splitter.draw(rng)
    cleaned = _without_spikes(task, readings.values, holdout) if holdout else None
    if cleaned is not None:
        task, readings = _dense_task(cleaned, inputs, layout, entries, options, rng)
        splitter = Splitter(readings.cells, task.inputs, ordered, gaps)
        return Prepared(task, readings, splitter, splitter.draw(rng), True)
    return Prepared(task, readings, splitter, holdout, False)


def _prepared_sparse(
    readings: Readings, inputs: Inputs, options: Options, rng: np.random.RandomState
) -> Prepared:
    """A sparse tensor is taken as it is: in one unit, and with no order."""
    cells = readings.cells
    units = units_of_listed(
        cells.values_at(cells.listed_cells()), cells.data.n_observed
    )
    inputs, layout = replace(inputs, data=cells.data), bare_layout(inputs.data.shape)
    task = Task(
        inputs, layout, units, {}, frozenset(), cells.non_negative, options, rng
    )
    splitter = Splitter(cells, inputs)
    return Prepared(task, readings, splitter, splitter.draw(rng), False)


def _variables_of(values: np.ndarray) -> int | None:
    """The mode whose slices may have sentinels of their own, as far as is known yet."""
    if values.ndim == 2:
        return 1
    found = units_of(values, range(values.ndim), table=False)
    return (
        found.mode
        if found.mode is not None and values.shape[found.mode] <= 64
        else None
    )


def screened(values: np.ndarray, given: Given, mode: int | None) -> np.ndarray:
    """Blank the cells that look like codes for missing readings, and name them."""
    flags = sentinel_cells(values, mode)
    warn_of_sentinels(np.stack(np.nonzero(flags)), values[flags], given.inputs.labels)
    return np.where(flags, np.nan, values)


def screened_sparse(given: Given) -> Readings:
    """The same for a sparse tensor."""
    coords = given.cells.listed_cells()
    values = given.cells.values_at(coords)
    flags = sentinel_cells(values, None)
    warn_of_sentinels(coords[:, flags], values[flags], given.inputs.labels)
    readings = Readings(given.cells)
    return readings.without(coords[:, flags]) if flags.any() else readings


def _dense_task(
    values: np.ndarray,
    inputs: Inputs,
    layout: Layout,
    entries: Any,
    options: Options,
    rng: np.random.RandomState,
) -> tuple[Task, Readings]:
    modes, dictionaries = range(values.ndim), inputs.dictionaries
    if values.ndim == 2:
        candidates = [layout.series if layout.ordered else 1]
    else:
        candidates = [mode for mode in modes if mode not in layout.ordered]
    candidates = [mode for mode in candidates if dictionaries[mode] is None]
    units = units_of(values, candidates, table=values.ndim == 2)
    # Pinned penalties and balancing are meant for the modes as the user left them.
    as_given = options.search_space(inputs).pins_a_penalty or options.balance is True
    added = _open_modes(entries, inputs) & set(layout.ordered) - {units.mode}
    added = set() if as_given else added
    readings = Readings.of(values, inputs.data.home)
    atoms = [dct(layout.shape[m]) if m in added else dictionaries[m] for m in modes]
    graphs = {m: graph for m in modes if (graph := graph_of(dictionaries[m]))}
    on_grid = Inputs(readings.cells.data, atoms, inputs.labels, inputs.auto_modes)
    non_negative = readings.cells.non_negative
    task = Task(
        on_grid, layout, units, graphs, frozenset(added), non_negative, options, rng
    )
    return task, readings


def _open_modes(entries: Any, inputs: Inputs) -> set[int]:
    """The modes about which the ``dictionaries`` argument says nothing."""
    modes = set(range(len(inputs.dictionaries)))
    if isinstance(entries, Mapping):
        return modes - {
            mode_index(k, len(modes), inputs.labels, "dictionaries") for k in entries
        }
    return modes if entries is None else set()


def _without_spikes(
    task: Task, values: np.ndarray, holdout: Holdout
) -> np.ndarray | None:
    """The values less their spikes, if a quick fill is the better for that."""
    layout, scaled = task.layout, task.units.forward(values)
    if task.units.counts or task.options.local is False:
        return None
    if not (spikes := spikes_of(scaled, layout)).any():
        return None
    cells, truth = tuple(holdout.coords), scaled[tuple(holdout.coords)]
    scaled[cells] = np.nan
    errors = []
    for training in (scaled, np.where(spikes, np.nan, scaled)):
        start = or_else(training, 0)
        if layout.ordered:
            filled = or_else(interpolated(training, layout.ordered[0]), 0)
        else:
            model = learned_gaussian(
                Variant(), training, start, layout, {}, 3, task.rng
            )
            filled = model.filled(training, start, layout, {})
        errors.append(np.abs(filled[cells] - truth))
    kept, left_out = errors
    usual = ~spikes[cells]
    better = left_out[usual].sum() < (1 - _WORTH_IGNORING) * kept[usual].sum()
    # Bursts that are part of the data, such as rain, do better when they are kept.
    if better and left_out @ left_out <= 1.01 * (kept @ kept):
        return np.where(spikes, np.nan, values)
    return None


def floor_of(task: Task, readings: Readings) -> np.ndarray:
    """0 for data with no negative value, and variables that rest on 0; else -inf."""
    order, mode = len(task.layout.shape), task.units.mode
    if task.non_negative or readings.values is None or mode is None:
        return np.full([1] * order, 0.0 if task.non_negative else -np.inf)
    rest = other_modes(order, mode)
    rests = ((readings.values == 0).sum(rest) > 1) & ~(readings.values < 0).any(rest)
    return task.layout.off_grid(
        along(np.where(rests, 0, -np.inf), mode, order), only=mode
    )


def unfillable_slices(task: Task, given: Given, limits: Limits) -> list[np.ndarray]:
    """Per mode, the tensor's empty slices that no method can reach. They are named."""
    layout, inputs = task.layout, task.inputs
    if inputs.data.complete:
        return [np.empty(0, int)] * len(layout.shape)
    penalised = [pin != 0 for pin in task.options.search_space(inputs).l1_reg]
    problem = Fitter.of(inputs, Family(), task.rng).problem
    local = task.options.local is not False and given.values is not None
    slices = []
    for mode, lost in enumerate(undetermined_slices(inputs, problem, penalised)):
        counts, rows = inputs.data.counts[mode], layout.rows[mode]
        if mode == task.units.mode and len(layout.shape) == 2:
            lost = np.flatnonzero(counts == 0)  # a variable's unit cannot be guessed
        elif local and mode in layout.ordered:
            seen = np.flatnonzero(counts)
            lost = lost[
                ((lost < seen[0]) | (lost > seen[-1])) & bool(inputs.dictionaries[mode])
            ]
        lost = lost if rows is None else np.flatnonzero(np.isin(rows, lost))
        exists = limits.exists.any(axis=other_modes(len(layout.shape), mode))
        slices.append(
            lost[np.broadcast_to(exists, given.inputs.data.shape[mode])[lost]]
        )
    outcome = "Its fill is a guess from the other slices; pass where to leave it NaN."
    warn_undetermined(given.inputs, slices, outcome)
    return slices
