"""Turn checked inputs into the problem that the solver gets."""

from collections.abc import Sequence

import numpy as np

from .._base.backend import largest_number, power_of_two, to_backend
from .._data import Data
from .._data.dense import Projected
from .._solver.coding import Coding
from .._solver.loss import SquaredLoss
from .._solver.problem import Problem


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


def posed(data: Data, codings: Sequence[Coding]) -> Problem:
    """The problem of fitting ``data`` with these codings, all modes free."""
    on_backend = [coding.on(data.context) for coding in codings]
    return Problem(SquaredLoss(data), on_backend, range(len(codings)))


def projected(
    data: Data, codings: Sequence[Coding], rank: int
) -> tuple[Data, Sequence[Coding]]:
    """Project complete data on its thin dictionaries, if a fit is faster on that."""
    thin = [c.span is not None and c.span.shape[1] < len(c.span) for c in codings]
    if not any(thin):
        return data, codings
    pairs = list(zip(codings, thin, strict=True))
    bases = [
        to_backend(c.span, data.context) if is_thin else None for c, is_thin in pairs
    ]
    with np.errstate(all="ignore"):  # infinite cells are reported later
        core = data.compressed(bases, rank)
    if core is None:
        return data, codings
    return Projected(core, data, bases), [
        c.projected() if is_thin else c for c, is_thin in pairs
    ]
