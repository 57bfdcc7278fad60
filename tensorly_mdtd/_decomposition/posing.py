"""Turn checked inputs into the problem that the solver gets."""

from collections.abc import Sequence

import numpy as np

from .._base.backend import largest_number, power_of_two, to_backend
from .._base.limits import machine_memory
from .._data import Data
from .._data.dense import Projected
from .._solver.coding import Coding


def in_safe_units(data: Data) -> tuple[Data, float]:
    """Check the observed values; rescale those whose squares would leave the dtype."""
    if data.n_observed == 0:
        raise ValueError(
            "tensor has no observed cell: all are NaN or masked. In mask, True or 1 "
            "means observed."
        )
    largest = largest_number(data.context)
    if not data.norm < largest:
        raise ValueError(
            "tensor has infinite observed cells, or a norm that its dtype cannot "
            "hold. Set infinite cells to NaN or mask them; rescale huge values."
        )
    if data.norm == 0 or largest**-0.2 < data.norm < largest**0.2:
        return data, 1.0
    unit = power_of_two(data.norm)
    return data.divided(unit), unit


def projected(
    data: Data, codings: Sequence[Coding], rank: int
) -> tuple[Data, Sequence[Coding]]:
    """Project complete data on its thin dictionaries, if a fit is faster on that."""
    # The projection needs each basis written out, so it may not dwarf the data.
    room = max(2**22, min(data.n_visited // 4, machine_memory() // 128))
    shapes = [coding.span.shape for coding in codings]
    thin = [width < length and width * length <= room for length, width in shapes]
    shape = tuple(sides[is_thin] for sides, is_thin in zip(shapes, thin, strict=True))
    if not any(thin) or not data.gains_by_projection(shape, rank):
        return data, codings
    pairs = list(zip(codings, thin, strict=True))
    bases = [
        to_backend(coding.span.matrix(), data.context) if is_thin else None
        for coding, is_thin in pairs
    ]
    with np.errstate(all="ignore"):  # infinite cells are reported later
        core = data.compressed(bases)
    if core is None:
        return data, codings
    reduced = [coding.projected() if is_thin else coding for coding, is_thin in pairs]
    return Projected(core, data, bases), reduced
