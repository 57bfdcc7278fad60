"""Inspect a tensor: the cells that are not to be trusted, its layout and its units."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import preview, suppress_warnings, warn
from .._data.dense import dense_data
from .._decomposition.holdout import AnchoredPattern, Holdout, Splitter
from .._decomposition.inputs import Inputs
from .._decomposition.parafac import dictionary_parafac
from .._labels.containers import attach_labels
from .._labels.modes import describe_mode, mode_index
from .._model.summary import label_text
from ..dictionaries import dct
from .baselines import Interpolation, SumOfMeans
from .bounds import FillLimits
from .ensemble import tried
from .input_tensor import InputTensor
from .kriging import GaussianField
from .layout import Layout
from .masked import along, other_modes
from .observed import ObservedData, for_fits, graph_of
from .options import Options
from .order import bare_layout, laid_out, variables_of
from .scaling import Transforms, Units, likely_variables, units_of, units_of_listed
from .screening import screened, screened_sparse, spikes_of, warn_of_land
from .stacking import Filler, Panel, Setup

# The rank of the fit from which "auto" dictionaries are chosen.
_PILOT_RANK = 4
# Spikes are left out if that lowers the mean held-out error by this share.
_WORTH_IGNORING = 0.1


class Inspection(NamedTuple):
    """What the fillers get, how to hold cells out of it, and what was screened out."""

    setup: Setup
    splitter: Splitter
    holdout: Holdout | None  # the first that was drawn
    ignored: np.ndarray
    has_spikes: bool = False


def prepared(
    tensor: InputTensor,
    entries: Any,
    limits: FillLimits,
    options: Options,
    rng: np.random.RandomState,
) -> Iterator[Inspection]:
    """One inspection, and a second if some variables may do better as logarithms."""
    if tensor.values is None:
        yield _prepared_sparse(tensor, options, rng)
        return
    exists = np.broadcast_to(limits.exists, tensor.shape)
    values = np.where(exists, tensor.values, np.nan)
    if np.isnan(values).all():
        raise ValueError(
            "where leaves no observed cell. True marks the cells that exist."
        )
    # Stray codes go first, so that they decide nothing.
    values = screened(values, likely_variables(values), tensor.inputs.labels)
    home = for_fits(tensor.inputs.data.home)
    inputs = replace(tensor.inputs, data=dense_data(values, None, home))
    inputs = _with_chosen_atoms(inputs, rng)
    free = open_modes(entries, inputs)
    inputs, free, layout = laid_out(values, inputs, free, not options.go_by_mode)
    values, wanted = layout.on_grid(values, np.nan), layout.on_grid(exists, False)
    given = wanted & layout.on_grid(~np.isnan(tensor.values), False)
    if limits.exists.size == 1 and not layout.levels:
        warn_of_land(wanted & ~given, ~np.isnan(values), layout, inputs.labels)
    candidates, is_table = _variable_modes(values, inputs, layout)
    plain = units_of(values, candidates, is_table)
    spectra = map(graph_of, inputs.dictionaries)
    graphs = {mode: graph for mode, graph in enumerate(spectra) if graph}
    first = copy.deepcopy(rng)
    rng.random_sample()  # the caller's generator moves on

    def inspected(values: np.ndarray, units: Units, has_spikes: bool) -> Inspection:
        rng = copy.deepcopy(first)  # so that all hold out the same cells
        source, gaps = units.transformed(values, layout), wanted & np.isnan(values)
        data = ObservedData(source, home, layout, units, graphs)
        setup = _with_cosines(Setup(data, inputs, frozenset(free), options, rng))
        ordered = layout.ordered if options.local is not False else ()
        splitter = Splitter(
            data.cells, setup.inputs, ordered, gaps, pattern=AnchoredPattern
        )
        ignored = np.stack(np.nonzero(given & gaps))
        return Inspection(setup, splitter, splitter.draw(rng), ignored, has_spikes)

    proposed = Transforms()
    if options.leave_scales_open(inputs):
        mode = candidates[0] if is_table and candidates else plain.mode
        proposed = Transforms.proposed(values, mode, layout.ordered)
    no_logs = replace(proposed, knees=0 * proposed.knees)
    for transforms in (no_logs, proposed)[: 1 + proposed.knees.any()]:
        found = inspected(values, plain.under(transforms, values, layout), False)
        if (spikes := _harmful_spikes(found.setup, found.holdout)) is not None:
            rest = np.where(spikes, np.nan, values)
            units = units_of(rest, candidates, is_table).under(transforms, rest, layout)
            found = inspected(rest, units, True)
        yield found


def _prepared_sparse(
    tensor: InputTensor, options: Options, rng: np.random.RandomState
) -> Inspection:
    """A sparse tensor is taken as it is: in one unit, and with no order."""
    cells, ignored = screened_sparse(tensor.cells, tensor.inputs.labels)
    inputs = replace(tensor.inputs, data=cells.data)
    inputs = _with_chosen_atoms(inputs, rng)
    shape, listed = cells.data.shape, cells.values_at(cells.listed_cells())
    units = units_of_listed(listed, cells.data.n_observed)
    data = ObservedData(cells, cells.data.home, bare_layout(shape), units, {})
    setup = Setup(data, inputs, frozenset(), options, rng)
    splitter = Splitter(cells, inputs)
    return Inspection(setup, splitter, splitter.draw(rng), ignored)


@suppress_warnings()
def _with_chosen_atoms(inputs: Inputs, rng: np.random.RandomState) -> Inputs:
    """Let a fit settle the ``"auto"`` and ``"spline"`` dictionaries."""
    names = dict.fromkeys(inputs.auto_modes, "auto")
    if not (names := names | dict.fromkeys(inputs.spline_modes, "spline")):
        return inputs
    entries = dict(enumerate(inputs.dictionaries)) | names
    tensor: Any = inputs.data
    if inputs.labels:
        tensor = attach_labels(tensor, replace(inputs.labels, source="list"))
    pilot = dictionary_parafac(
        tensor, _PILOT_RANK, entries, n_iter_max=0, random_state=rng
    )
    return replace(inputs, dictionaries=pilot.dictionaries)


def _variable_modes(
    values: np.ndarray, inputs: Inputs, layout: Layout
) -> tuple[list[int], bool]:
    """The modes that may hold variables, and whether one surely does, as in a table."""
    modes, dictionaries = range(values.ndim), inputs.dictionaries
    candidates, is_table = [mode for mode in modes if mode not in layout.ordered], False
    if layout.levels and layout.levels.has_columns:
        candidates, is_table = [modes[-1]], True
    elif values.ndim == 2:
        plain = variables_of(values, inputs.labels)
        candidates = [1 if plain == 1 and not layout.ordered else layout.series]
        # A curve that is sampled in the columns has one unit all along.
        is_table = plain is not None or layout.ordered != (layout.series,)
    return [mode for mode in candidates if dictionaries[mode] is None], is_table


def _with_cosines(setup: Setup) -> Setup:
    """Give cosines to the ordered modes among those that may have atoms ``added``."""
    data, inputs, options = setup.data, setup.inputs, setup.options
    added = setup.added & set(data.layout.ordered) - {data.units.mode}
    # Pinned penalties and balancing are meant for the modes as the user left them.
    if options.pins_a_penalty(inputs) or options.balance is True:
        added = frozenset()
    atoms = [
        dct(data.layout.shape[mode]) if mode in added else given
        for mode, given in enumerate(inputs.dictionaries)
    ]
    on_grid = Inputs(data.cells.data, atoms, inputs.labels, inputs.auto_modes)
    return replace(setup, inputs=on_grid, added=added)


def open_modes(entries: Any, inputs: Inputs) -> set[int]:
    """The modes about which the ``dictionaries`` argument says nothing."""
    modes = set(range(len(inputs.dictionaries)))
    if isinstance(entries, Mapping):
        return modes - {
            mode_index(k, len(modes), inputs.labels, "dictionaries") for k in entries
        }
    return modes if entries is None else set()


def _harmful_spikes(setup: Setup, holdout: Holdout | None) -> np.ndarray | None:
    """Flag the spikes, if a quick fill is the better without them."""
    data, layout = setup.data, setup.data.layout
    if not holdout or data.units.counts or setup.options.local is False:
        return None
    if not (spikes := spikes_of(data.values, layout)).any():
        return None
    quick: list[Filler] = [*map(Interpolation, layout.ordered[:1])] or [
        SumOfMeans(),
        GaussianField.plain(setup.rng),
    ]
    errors = []
    for training in (data, data.without(np.stack(np.nonzero(spikes)))):
        name = tried(quick, fold := Panel.hiding(training, holdout))[-1].name
        errors.append(np.abs(fold.misses(fold.predictions[name][fold.wanted])))
    kept, left_out = errors
    usual = ~spikes[tuple(holdout.coords)]
    better = left_out[usual].sum() < (1 - _WORTH_IGNORING) * kept[usual].sum()
    # Bursts that are part of the data, such as rain, do better when they are kept.
    return spikes if better and left_out @ left_out <= 1.01 * (kept @ kept) else None


def floor_of(data: ObservedData) -> np.ndarray:
    """0 for each variable that is never negative, and -inf for the others."""
    order, mode = len(data.layout.shape), data.units.mode
    floor = np.full([1] * order, 0.0 if data.cells.non_negative else -np.inf)
    if mode is not None:
        rest = other_modes(order, mode)
        seen = (~np.isnan(data.source)).any(rest, keepdims=True)
        signed = (data.source < 0).any(rest, keepdims=True)
        floor = np.where(signed, -np.inf, np.where(seen, 0, floor))
    scales = along(np.array(data.units.transforms.names), mode or 0, order)
    floor = np.select([scales == "log", scales == "circle"], [0, -np.inf], floor)
    return data.layout.off_grid(floor)


def unfillable_slices(
    setup: Setup, tensor: InputTensor, limits: FillLimits
) -> list[np.ndarray]:
    """Per mode, the tensor's empty slices that no filler can reach. They are named."""
    layout, inputs = setup.data.layout, setup.inputs
    slices = [np.empty(0, int)] * len(tensor.shape)
    if inputs.data.complete:
        return slices
    for mode, lost in enumerate(setup.options.undetermined(inputs)):
        counts, own = inputs.data.counts[mode], layout.mode_in_tensor(mode)
        if mode == setup.data.units.mode and len(tensor.shape) == 2:
            lost = np.flatnonzero(counts == 0)  # a variable's unit cannot be guessed
        elif setup.options.local is not False and mode in layout.ordered:
            seen = np.flatnonzero(counts)
            lost = lost[
                ((lost < seen[0]) | (lost > seen[-1])) & bool(inputs.dictionaries[mode])
            ]
        flags = along(np.isin(np.arange(len(counts)), lost), mode, len(layout.shape))
        rest = other_modes(len(tensor.shape), own)
        named = layout.off_grid(flags).any(rest) & limits.exists.any(rest)
        slices[own] = np.union1d(
            slices[own], np.flatnonzero(np.broadcast_to(named, tensor.shape[own]))
        )
    labels = tensor.inputs.labels
    for mode, lost in enumerate(slices):
        if len(lost):
            names = labels.naming(mode) if labels else None
            shown = (
                ""
                if names is None
                else f" ({preview([*map(label_text, names[lost])])})"
            )
            warn(
                f"Nothing determines index {preview(lost)}{shown} of "
                f"{describe_mode(mode, labels)}: no cell there is observed, and no "
                "dictionary ties it to other slices. Its fill is a guess from the "
                "other slices; pass where to leave it NaN."
            )
    return slices
