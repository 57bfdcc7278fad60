"""Tune on a sample of stored data, and fill the rest to match."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._arguments.inputs import Inputs
from ..._containers.labels import check_coordinates, is_time
from ..._data import open_data
from ...dictionaries._dictionary import implies_order
from ..bounds import FillLimits
from ..fit import fitted_state
from ..gappy_arrays import other_modes
from ..input_tensor import InputTensor
from ..inspection.observed import ObservedData
from ..inspection.order import bare_layout
from ..inspection.units import moments
from ..new_slices import ensemble_for, filled_slices
from ..options import Options
from ..preparation import check_values, open_modes, setup_of
from ..state import ImputerState
from .blocks import BLOCK_CELLS, HALO, mapped, taken
from .one_model import by_one_model

SAMPLE_CELLS = 400_000  # tuned in about ten seconds
# Stretches keep the order within them, and with fewer slices no field is learned.
_STRETCHES, _FEWEST_SLICES = 4, 100
# The sample may double, by this many short stretches, to meet series that it missed.
_MORE_STRETCHES = 16


def filled_lazily(
    array: Any,
    inputs: Inputs,
    entries: Any,
    limits: FillLimits,
    options: Options,
    rng: np.random.RandomState,
    verbose: bool | int,
) -> tuple[Any, ImputerState]:
    """Return the fill of a Dask array, and what was fitted to its sample."""
    shape, mode = array.shape, _long_mode(inputs)
    rows = _sample_rows(shape, mode)
    values = taken(array, dict(enumerate(rows))).compute()
    if values.shape != shape and (more := _telling_rows(array, values, mode)):
        rows = [np.union1d(some, more.get(m, some)) for m, some in enumerate(rows)]
        values = taken(array, dict(enumerate(rows))).compute()
    # Atoms belong to a whole mode. A part of one gets cosines, if it is ordered.
    whole = [len(some) == length for some, length in zip(rows, shape, strict=True)]
    atoms: dict[int, Any] = {}
    for some in set(range(len(shape))) - open_modes(entries, inputs):
        if (given := inputs.dictionaries[some]) is None or whole[some]:
            atoms[some] = given
        else:
            atoms[some] = "dct" if implies_order(given) else None
    sample = InputTensor.read(values, atoms, None)
    check_values(sample, options)
    fitted = fitted_state(sample, atoms, limits.within(rows), options, rng, verbose)
    limits = replace(limits, floor=fitted.limits.floor.min(mode, keepdims=True))
    for ordered in set(fitted.layout.ordered) - {fitted.layout.series}:
        check_coordinates(inputs.labels, ordered, "fills of stored data")
    if all(whole):
        gaps = sample.cells.gap_cells()
        filled = fitted.filled().fill(gaps)
        values = values.copy()
        values[tuple(gaps)] = filled
        return sys.modules["dask.array"].from_array(values, array.chunks), fitted
    if mode is None:
        whole_data = _described(array, fitted)
        inputs = replace(inputs, data=open_data(array))
        setup = setup_of(whole_data, inputs, open_modes(entries, inputs), options, rng)
        return by_one_model(setup, fitted, limits), fitted
    return _as_new_slices(array, mode, fitted, limits), fitted


def _described(array: Any, sampled: ImputerState) -> ObservedData:
    """A whole Dask array, with the order and the units that its sample showed."""
    found, units = sampled.layout, sampled.ensemble.units
    layout = replace(
        bare_layout(array.shape),
        ordered=found.ordered,
        time=found.time,
        periods=found.periods,
    )
    if units.mode is not None and len(units.sizes) < array.shape[units.mode]:
        centres, sizes = moments(array, units.mode)  # the sample lacked some variables
        units = replace(units, centres=centres, sizes=sizes)
    return ObservedData(array, sampled.tensor.context, layout, units, {})


def _long_mode(inputs: Inputs) -> int | None:
    """A mode whose slices are small enough for the sample to hold many: time, if so."""
    shape, coords = inputs.data.shape, inputs.labels.coords if inputs.labels else None
    modes = [
        mode
        for mode, length in enumerate(shape)
        if _FEWEST_SLICES * (inputs.data.size // length) <= SAMPLE_CELLS
        and not ((atoms := inputs.dictionaries[mode]) and atoms.has_graph)
    ]
    return max(
        modes,
        key=lambda m: (bool(coords and is_time(coords[m])), shape[m]),
        default=None,
    )


def _sample_rows(shape: Sequence[int], long_mode: int | None) -> list[np.ndarray]:
    """Cut the ``long_mode``, or else the longest ones, to a few stretches."""
    sides = list(shape)
    while math.prod(sides) > SAMPLE_CELLS:
        mode = int(np.argmax(sides)) if long_mode is None else long_mode
        sides[mode] = int(0.95 * sides[mode])
    rows = []
    for length, side in zip(shape, sides, strict=True):
        stretch = np.arange(side) * _STRETCHES // side
        rows.append(np.arange(side) + stretch * (length - side) // (_STRETCHES - 1))
    return rows


def _telling_rows(
    array: Any, sample: np.ndarray, long_mode: int | None
) -> dict[int, np.ndarray]:
    """More rows for the sample, if it lacks a series or the data's negative values."""
    da, more = sys.modules["dask.array"], {}
    if not (sample < 0).any():
        known = da.where(da.isnan(array), np.inf, array)
        lowest, place = da.compute(known.min(), known.argmin())
        if lowest < 0:
            cell = np.unravel_index(place, array.shape)
            more = {mode: np.array([index]) for mode, index in enumerate(cell)}
    if long_mode is not None:
        stretches = _stretches_of_missed_series(array, sample, long_mode)
        if len(rows := np.append(more.get(long_mode, stretches[:0]), stretches)):
            more[long_mode] = rows
    return more


def _stretches_of_missed_series(
    array: Any, sample: np.ndarray, along: int
) -> np.ndarray:
    """Rows in which the slices of other modes that ``sample`` barely shows are seen."""
    da, counts = sys.modules["dask.array"], []
    width = max(sample.shape[along] // _MORE_STRETCHES, 1)
    for mode in sorted(set(range(array.ndim)) - {along}):
        shown = (~np.isnan(sample)).sum(axis=other_modes(sample.ndim, mode))
        if len(missed := np.flatnonzero(shown < _FEWEST_SLICES / 10)):
            seen = da.moveaxis(
                ~da.isnan(taken(array, {mode: missed})), (along, mode), (0, 1)
            )
            by_row = seen.sum(axis=tuple(range(2, array.ndim)))
            counts.append(da.coarsen(np.sum, by_row, {0: width}, trim_excess=True))
    starts: list[Any] = []
    left = np.hstack(da.compute(*counts)) if counts else np.zeros((1, 0))
    while left.any() and len(starts) < _MORE_STRETCHES:
        best = np.argmax((left / np.maximum(left.max(axis=0), 1)).sum(axis=1))
        starts.append(best * width)
        left = left[:, 2 * left[best] < left.max(axis=0)]
    return np.add.outer(np.array(starts, int), np.arange(width)).ravel()


def _as_new_slices(
    array: Any, mode: int, fitted: ImputerState, limits: FillLimits
) -> Any:
    ensemble_for(fitted, mode)  # once, and not in every block
    most = max(BLOCK_CELLS // 2 // (array.size // array.shape[mode]), 1)
    fits = (
        min(array.chunks[mode][:-1], default=0) >= HALO
        and max(array.chunks[mode]) <= most
    )
    chunks = [
        (array.chunks[mode] if fits else most) if m == mode else -1
        for m in range(array.ndim)
    ]
    return mapped(
        array.rechunk(chunks),
        mode if mode in fitted.layout.ordered else None,
        _Slices(fitted, mode, limits),
    )


@dataclass(frozen=True)
class _Slices:
    fitted: ImputerState
    mode: int
    limits: FillLimits

    def __call__(self, block: np.ndarray, index: Sequence[slice]) -> np.ndarray:
        given = InputTensor.read(block, None, None, blank=True)
        slices = filled_slices(self.fitted, given, self.mode, self.limits.within(index))
        assert slices is not None  # an array has no levels
        gaps, filled = np.nonzero(np.isnan(block)), block.copy()
        filled[gaps] = slices.fill(np.stack(gaps))
        return filled
