"""Blocks read from a memmap, or from a Zarr, HDF5 or netCDF array."""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from .._machine.memory import machine_memory
from .blocked import Blocks, Region, open_block

# Small enough to stay in the processor's cache between the passes over a block.
BLOCK_CELLS = 2**21


class FileBlocks(Blocks):
    """Reads each block when it is needed, and keeps none unless it is the only one."""

    def __init__(self, array: Any, mask: Any) -> None:
        self._array, self._mask = array, mask
        self.shape, self.dtype = tuple(map(int, array.shape)), array.dtype
        self.regions = _regions(array)
        self.largest_projection = machine_memory() // 64

    def totals(
        self,
        task: Callable[..., Any],
        arguments: Sequence[tuple[Any, ...]],
        keys: Sequence[Hashable],
        divisor: float,
        last_pass: bool = False,
    ) -> dict[Any, Any]:
        totals: dict[Any, Any] = {}
        for region, extra, key in zip(self.regions, arguments, keys, strict=True):
            place = tuple(slice(*bounds) for bounds in region)
            mask = None if self._mask is None else self._mask[place]
            part = self._array[place]
            part = part if np.ma.isMaskedArray(part) else np.asarray(part)
            if len(self.regions) == 1:
                self._array = part
            result = task(open_block(part, mask, divisor), *extra)
            totals[key] = totals[key] + result if key in totals else result
        return totals


def _regions(array: Any) -> list[Region]:
    """Cut the array into blocks that are contiguous, or made of whole chunks."""
    shape, order = array.shape, len(array.shape)
    chunks = getattr(array, "chunks", None) or [1] * order
    lengths = [min(pair) for pair in zip(chunks, shape, strict=True)]
    strides = getattr(array, "strides", range(order, 0, -1))
    for mode in sorted(range(order), key=lambda mode: abs(strides[mode])):
        multiple = max(1, BLOCK_CELLS // math.prod(lengths))
        lengths[mode] = min(shape[mode], lengths[mode] * multiple)
    cuts = [
        [(start, min(start + step, length)) for start in range(0, length, step)]
        for length, step in zip(shape, lengths, strict=True)
    ]
    return list(itertools.product(*cuts))
