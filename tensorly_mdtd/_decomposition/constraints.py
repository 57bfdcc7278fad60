"""The ``constraints`` option: each entry checked, and a mode's all kept together."""

import copy
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from .._backend.arrays import Context, epsilon, to_backend, to_numpy
from .._backend.tracing import is_traced
from .._base.checks import check_choice
from .._base.types import Array
from .._labels.alignment import matched_rows
from .._labels.modes import describe_mode, per_mode
from .._solver.coding import Coding, non_negative_cone
from .._solver.splitting import ConstraintSplit, call_on_backend
from ..constraints import (
    Constraint,
    Decreasing,
    Increasing,
    Known,
    NonNegative,
    Orthogonal,
    TotalVariation,
    Unimodal,
)
from .inputs import Inputs

ModeConstraints: TypeAlias = tuple[tuple[int, Constraint], ...]

_BY_NAME = {
    "non_negative": NonNegative(),
    "unimodal": Unimodal(),
    "increasing": Increasing(),
    "decreasing": Decreasing(),
    "orthogonal": Orthogonal(),
}
# A combination holds if its projection breaks no constraint by more than this share.
_VIOLATION = 1e-2


class _Function(Constraint):
    def __init__(self, function: Callable[[Array, Any], Array]) -> None:
        self.function = function

    def prox(self, x: Array, step: Array | float) -> Array:
        return self.function(x, step)


def read_constraints(
    given: Any,
    inputs: Inputs,
    rank: int,
    non_negative: Collection[int],
    tied: Collection[int],
) -> tuple[tuple[int, ...], ModeConstraints]:
    """List the non-negative modes, which have a fast path, and the other constraints.

    The first of the ``tied`` modes gets the constraints of them all.
    """
    positive, found, labels = set(non_negative), [], inputs.labels
    entries = per_mode(given, len(inputs.dictionaries), labels, "constraints", None)
    for mode, entry in enumerate(entries):
        name = f"constraints for {describe_mode(mode, labels)}"
        modes = tied if mode in tied else [mode]
        for item in entry if isinstance(entry, list | tuple) else [entry]:
            if isinstance(item, str):
                item = _BY_NAME[check_choice(item, name, tuple(_BY_NAME))]
            if type(item) is NonNegative or item == Orthogonal(non_negative=True):
                positive.update(modes)
            if item is not None and type(item) is not NonNegative:
                found.append((min(modes), _read_entry(item, name, inputs, mode, rank)))
    pairs = tuple(pair for n, pair in enumerate(found) if pair not in found[:n])
    codings = constrained_codings(inputs, positive, pairs)
    for mode in {mode for mode, _ in pairs}:
        own = [constraint for its, constraint in pairs if its == mode]
        if reason := _conflict(own, codings[mode], rank, inputs.data.context):
            raise ValueError(
                f"The constraints for {describe_mode(mode, labels)} cannot hold: "
                f"{reason}."
            )
    return tuple(sorted(positive)), pairs


def _read_entry(
    item: Any, name: str, inputs: Inputs, mode: int, rank: int
) -> Constraint:
    """Copy one constraint, so that later edits do not reach the model, and check it."""
    if isinstance(item, type) or not (hasattr(item, "prox") or callable(item)):
        raise TypeError(
            f"{name} must be a name, an instance of Constraint or a function "
            f"prox(factor, step); got {item!r}."
        )
    constraint = copy.copy(item) if hasattr(item, "prox") else _Function(item)
    shape = inputs.data.shape[mode], rank
    if isinstance(constraint, Known):
        values, given, wanted = (
            constraint.values,
            constraint.labels,
            inputs.coordinates(mode),
        )
        if given is not None and wanted is not None:
            rows = matched_rows(wanted, given, f"Known and of {name}", loose=True)
            values = values if rows is None else values[rows]
        if len(values) != shape[0] or values.shape[1] > rank:
            raise ValueError(
                f"Known in {name} has shape {values.shape}, but the factor has {shape}."
            )
        return Known(values)
    if not type(constraint).__module__.startswith(
        Constraint.__module__.rpartition(".")[0]
    ):
        _probe(constraint, name, shape, inputs.data.context)
    return constraint


def _probe(
    constraint: Constraint, name: str, shape: tuple[int, int], context: Context
) -> None:
    """Try a user's constraint on a random factor, a multiple, and another order."""
    probe, results = np.random.RandomState(0).standard_normal(shape), []
    for scale, shift in ((1 / 8, 0), (64.0, 0), (1.0, 1)):
        factor = to_backend(scale * np.roll(probe, shift, axis=1), context)
        result = call_on_backend(constraint.prox, factor, scale)
        if tuple(getattr(result, "shape", ())) != shape:
            raise ValueError(
                f"The prox of {name} must return an array of shape {shape}."
            )
        if is_traced(result):
            return
        results.append(np.roll(to_numpy(result), -shift, axis=1) / scale)
    scaled, moved = (
        abs(r - results[0]).max() <= epsilon(context) ** 0.3 for r in results[1:]
    )
    if not scaled:
        raise ValueError(
            f"The prox of {name} depends on the factor's scale, which a model's other "
            "factors can take up. So bounds such as [0, 1], or a simplex, mean no more "
            'than "non_negative". A penalty must grow in proportion to each column.'
        )
    if not moved:
        object.__setattr__(constraint, "orders_components", True)


def _conflict(
    own: list[Constraint], coding: Coding, rank: int, context: Context
) -> str | None:
    """Why a mode's constraints cannot all hold, if they cannot."""
    split, kinds = coding.constraint, set(map(type, own))
    assert split is not None
    if {Increasing, Decreasing} <= kinds:
        return "only a constant both increases and decreases"
    if Orthogonal in kinds and rank > coding.dimension:
        return f"it has room for {coding.dimension} orthogonal columns, and not {rank}"
    for values in (c.values for c in own if isinstance(c, Known)):
        if split.non_negative and np.nanmin(values, initial=0) < 0:
            return "the mode is non-negative, but a known entry is negative"
        for column in () if coding.is_identity else values.T:
            basis, known = (
                coding.atoms.matrix()[~np.isnan(column)],
                column[~np.isnan(column)],
            )
            missed = known - basis @ np.linalg.lstsq(basis, known)[0]
            if np.linalg.norm(missed) > _VIOLATION * np.linalg.norm(known):
                return "its atoms cannot give the known entries. Use more, or none"
    if split.composes or len(split.proxes) == 1:
        return None
    # Projecting on each in turn settles inside them all, or shrinks columns to nothing.
    shape = coding.atoms.shape[0], rank
    factor = to_backend(np.random.RandomState(0).random_sample(shape), context)
    for _ in range(10):
        factor = split.prox(
            factor / (1e-30 + context.xp.linalg.vector_norm(factor, axis=0)), 0.0
        )
    if is_traced(factor):
        return None
    norms = np.linalg.norm(to_numpy(factor), axis=0)
    changes = (
        to_numpy(call_on_backend(prox, factor, 0.0) - factor) for prox in split.proxes
    )
    if (
        norms.min() > 1 - _VIOLATION
        and max(np.linalg.norm(c, axis=0).max() for c in changes) < _VIOLATION
    ):
        return None
    names = [type(c).__name__.lstrip("_") for c in own] + [
        "NonNegative"
    ] * split.non_negative
    return (
        f"no factor of rank {rank} was found that keeps {' and '.join(names)} at once"
    )


def constrained_codings(
    inputs: Inputs,
    non_negative: Collection[int],
    constraints: ModeConstraints,
    tied: Sequence[int] = (),
) -> list[Coding]:
    """Each mode's coding, with the splitting that keeps its constraints."""
    codings = inputs.codings
    for mode, coding in enumerate(codings):
        source, is_positive = min(tied) if mode in tied else mode, mode in non_negative
        if is_positive and (cone := non_negative_cone(coding)) is None:
            raise ValueError(
                f"The factor of {describe_mode(mode, inputs.labels)} is to be "
                "non-negative, but no combination of its atoms is positive throughout. "
                "Add a constant atom with concatenate(atoms, dct(length, 1))."
            )
        if own := [constraint for its, constraint in constraints if its == source]:
            codings[mode] = replace(coding, constraint=_split(own, coding, is_positive))
        elif is_positive:
            codings[mode] = replace(coding, constraint=cone)
    return codings


def _split(own: list[Constraint], coding: Coding, is_positive: bool) -> ConstraintSplit:
    """The splitting for a mode's own constraints, and perhaps non-negativity."""
    # Clipping keeps a column's shape.
    composes = len(own) == 1 and type(own[0]) in (
        Unimodal,
        Increasing,
        Decreasing,
        TotalVariation,
    )
    if is_positive and Orthogonal in map(type, own):
        # Projecting on each in turn would not reach both.
        own = [
            *(c for c in own if type(c) is not Orthogonal),
            Orthogonal(non_negative=True),
        ]
    elif is_positive:
        own = [*own, NonNegative()]
    # What has no value of its own is a hard constraint.
    has_value = (
        c
        for c in own
        if getattr(type(c), "value", Constraint.value) is not Constraint.value
    )
    return ConstraintSplit(
        coding.is_identity,
        is_positive,
        tuple(c.prox for c in own),
        tuple(c.value for c in has_value),
        composes=composes,
        orders_components=any(getattr(c, "orders_components", False) for c in own),
    )
