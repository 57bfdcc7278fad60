"""Turn checked inputs into the problem that the solver gets."""

import numpy as np

from .._arguments.inputs import Inputs
from .._base.backend import largest_number, power_of_two, to_backend
from .._data import Data
from .._data.dense import Projected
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


def unprojected(data: Data, inputs: Inputs) -> Problem:
    """Pose data of the inputs' shape with their dictionaries as they are."""
    codings = [coding.on(data.context) for coding in inputs.codings]
    return Problem(data, codings, range(len(codings)))


def pose(inputs: Inputs, rank: int) -> tuple[Problem, float]:
    """Project complete data on thin dictionaries. Also return the data's new unit."""
    data, codings = inputs.data, inputs.codings
    thin = [c.span is not None and c.span.shape[1] < len(c.span) for c in codings]
    if any(thin):
        bases = [
            to_backend(coding.span, data.context) if is_thin else None
            for coding, is_thin in zip(codings, thin, strict=True)
        ]
        with np.errstate(all="ignore"):  # infinite cells are reported below
            core = data.compressed(bases, rank)
        if core is not None:
            data = Projected(core, data, bases)
            pairs = zip(codings, thin, strict=True)
            codings = [c.projected() if is_thin else c for c, is_thin in pairs]
    data, unit = in_safe_units(data)
    on_backend = [coding.on(data.context) for coding in codings]
    return Problem(data, on_backend, range(len(codings))), unit
