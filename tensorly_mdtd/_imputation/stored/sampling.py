"""Choose the cells of stored data that an imputer is tuned on."""

import math
from collections import Counter
from typing import Any

import numpy as np

from ..._arguments.inputs import Inputs
from ..._containers.labels import is_time
from ..gappy_arrays import other_modes
from .blocks import dask_array, taken

SAMPLE_CELLS = 400_000  # tuned in about ten seconds
# Stretches keep the order within them, and with fewer slices no field is learned.
_STRETCHES, _FEWEST_SLICES = 4, 100
# The sample may double, by this many short stretches, to meet series that it missed.
_MORE_STRETCHES = 16


def long_mode(inputs: Inputs) -> int | None:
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


def sample_of(array: Any, along: int | None) -> tuple[np.ndarray, dict[int, Any]]:
    """Cut the mode ``along``, or else the longest ones, to a few stretches.

    Returns the sample and each mode's rows. It has a negative value if the data has.
    """
    sides, rows = list(array.shape), {}
    while math.prod(sides) > SAMPLE_CELLS:
        mode = int(np.argmax(sides)) if along is None else along
        sides[mode] = int(0.95 * sides[mode])
    for mode, (length, side) in enumerate(zip(array.shape, sides, strict=True)):
        stretch = np.arange(side) * _STRETCHES // side
        rows[mode] = np.arange(side) + stretch * (length - side) // (_STRETCHES - 1)
    sample = taken(array, rows).compute()
    if not (sample < 0).any() and (array < 0).any():
        cell = np.unravel_index((array < 0).argmax().compute(), array.shape)
        rows = {mode: np.union1d(some, cell[mode]) for mode, some in rows.items()}
    if along is not None and sample.size < array.size:
        rows[along] = np.union1d(rows[along], _rows_of_missed(array, sample, along))
    grown = sample.shape != tuple(map(len, rows.values()))
    return taken(array, rows).compute() if grown else sample, rows


def _rows_of_missed(array: Any, sample: np.ndarray, along: int) -> np.ndarray:
    """The stretches that best show the slices of other modes that ``sample`` lacks."""
    da, width = dask_array(), max(sample.shape[along] // _MORE_STRETCHES, 1)
    found = []
    for mode in other_modes(array.ndim, along):
        shown = (~np.isnan(sample)).sum(other_modes(sample.ndim, mode))
        if len(missed := np.flatnonzero(shown < _FEWEST_SLICES / 10)):
            seen = ~da.isnan(taken(array, {mode: missed}))
            counts = da.einsum(seen * 1, range(array.ndim), [along, mode])
            counts = da.coarsen(np.sum, counts, {0: width}, trim_excess=True)
            found.append(da.where(counts.any(0), counts.argmax(0), -1))
    votes = Counter(int(best) for part in da.compute(*found) for best in part)
    del votes[-1]  # slices that are never seen
    starts = width * np.array([*dict(votes.most_common(_MORE_STRETCHES))], int)
    return np.add.outer(starts, np.arange(width)).ravel()
