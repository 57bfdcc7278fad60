"""A part of a large tensor, in memory, for choices that need many short fits."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arguments.inputs import Inputs
from ..dictionaries import Dictionary
from ..dictionaries._dictionary import some_rows

_FEWEST_SLICES = 32


class Sample(NamedTuple):
    """The cells at some ``rows`` of each mode, with those rows of the atoms."""

    inputs: Inputs
    rows: list[np.ndarray]


def sample_of(inputs: Inputs, n_cells: int, whole: Collection[int] = ()) -> Sample:
    """Take about ``n_cells``, or all if they are few or sparse.

    The modes in ``whole`` keep every slice, and those with atoms are cut last.
    """
    shape = inputs.data.shape
    others = [mode for mode in range(len(shape)) if mode not in whole]
    plain = [mode for mode in others if inputs.dictionaries[mode] is None]
    sides = list(shape)
    for modes, fewest in (
        (plain, _FEWEST_SLICES),
        (others, _FEWEST_SLICES),
        (others, 4),
    ):
        while math.prod(sides) > n_cells and any(sides[m] > fewest for m in modes):
            longest = max(modes, key=sides.__getitem__)
            sides[longest] = max(int(0.9 * sides[longest]), fewest)
    # Even steps could fall in with a period. The seed is not the caller's to use up.
    rng = np.random.default_rng(0)
    rows = [
        np.sort(rng.choice(length, side, replace=False))
        for length, side in zip(shape, sides, strict=True)
    ]
    data = inputs.data.sample(rows)
    if data.shape == shape:
        return Sample(replace(inputs, data=data), [np.arange(n) for n in shape])
    atoms: list[Dictionary | None] = [
        given and some_rows(given, some)
        for given, some in zip(inputs.dictionaries, rows, strict=True)
    ]
    return Sample(Inputs(data, atoms, None), rows)
