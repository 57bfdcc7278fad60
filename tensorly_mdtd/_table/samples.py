"""Tell a sample that was not taken from one in which a label did not occur."""

import math

import numpy as np

from .._containers.sparse import cell_keys
from .._machine.memory import check_memory


def with_missed_samples(
    cells: np.ndarray, data: np.ndarray, shape: tuple[int, ...], zero_modes: list[int]
) -> tuple[np.ndarray, np.ndarray, float]:
    """List the samples that have no row as NaN, and give the value of other cells."""
    if not zero_modes:
        return cells, data, np.nan
    sides = [1 if mode in zero_modes else n for mode, n in enumerate(shape)]
    size, remedy = math.prod(map(float, shape)), 'Pass absent="missing" instead.'
    check_memory(math.prod(map(float, sides)), "Marking the samples", remedy)
    missed = np.ones(sides, bool)
    missed[tuple(cells * (np.array(sides) > 1)[:, None])] = False
    check_memory(24.0 * len(shape) * size * missed.mean(), "The missing cells", remedy)
    samples = np.argwhere(missed).T[:, :, None]
    within = np.indices([n // side for n, side in zip(shape, sides, strict=True)])
    gaps = (samples + within.reshape(len(shape), 1, -1)).reshape(len(shape), -1)
    cells = np.hstack([cells, gaps])
    order = np.argsort(cell_keys(cells)[0])
    return cells[:, order], np.append(data, np.full(gaps.shape[1], np.nan))[order], 0.0
