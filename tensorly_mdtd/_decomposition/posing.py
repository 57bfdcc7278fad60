"""Turn checked inputs into the problem that the solver gets."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._arguments.family import Family
from .._arguments.inputs import Inputs
from .._backend.arrays import largest_number, to_backend
from .._backend.reductions import power_of_two
from .._containers.labels import describe_mode
from .._data import Data
from .._data.dense import Projected
from .._machine.memory import machine_memory
from .._solver.coding import Coding, cone_of
from .._solver.losses import DataTerm, GeneralTerm
from .._solver.problem import Problem
from .._solver.restriction import Restriction
from ..constraints import Constraint, NonNegative


def in_safe_units(data: Data) -> tuple[Data, float]:
    """Check the observed values; rescale those whose squares would leave the dtype."""
    if data.is_traced:
        return data, 1.0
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
    # A constraint on a factor needs all its rows.
    thin = [
        width < length and width * length <= room and coding.restriction is None
        for (length, width), coding in zip(shapes, codings, strict=True)
    ]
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


def constrained_codings(inputs: Inputs, family: Family) -> list[Coding]:
    """Each mode's coding, with the restriction that its constraints make."""
    codings = inputs.codings
    for mode in family.non_negative:
        coding = codings[mode]
        if (cone := cone_of(coding)) is None:
            raise ValueError(
                f"The factor of {describe_mode(mode, inputs.labels)} is to be "
                "non-negative, but no combination of its atoms is positive throughout. "
                "Add a constant atom with concatenate(atoms, dct(length, 1))."
            )
        codings[mode] = replace(coding, restriction=cone)
    for mode, coding in enumerate(codings):
        if own := [constraint for its, constraint in family.constraints if its == mode]:
            positive = mode in family.non_negative
            proxes = [c.prox for c in (*own, *[NonNegative()] * positive)]
            # What has no value of its own is a hard constraint.
            priced = (
                c
                for c in own
                if getattr(type(c), "value", Constraint.value) is not Constraint.value
            )
            restriction = Restriction(
                coding.is_identity,
                positive,
                tuple(proxes),
                tuple(c.value for c in priced),
            )
            codings[mode] = replace(coding, restriction=restriction)
    return codings


def can_be_positive(inputs: Inputs) -> bool:
    """Whether every mode's atoms allow a non-negative factor, as counts need."""
    return all(cone_of(coding) is not None for coding in inputs.codings)


def problem_of(
    data: Data, codings: Sequence[Coding], family: Family, unit: float
) -> Problem:
    """The family's problem on data that is divided by ``unit``."""
    loss = _loss_on(data, family, unit)
    strength = unit ** (1 - loss.degree)
    scaled = [
        replace(c, restriction=replace(c.restriction, strength=strength))
        if c.restriction
        else c
        for c in codings
    ]
    return Problem.of(loss, scaled)


def _loss_on(data: Data, family: Family, unit: float) -> DataTerm:
    if not isinstance(family.loss, str):
        return GeneralTerm.of(family.loss, data, unit)
    held = family.huber_threshold
    return family.kind.on(data, unit, None if held is None else held / unit)
