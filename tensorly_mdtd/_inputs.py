"""The tensor, its mask and its dictionaries: checked, and posed as a problem."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._backend import largest_number, to_backend
from ._checks import check_integer
from ._data import Data, open_data, sliceable_mask
from ._data.dense import Projected
from ._labels import (
    Labels,
    align_dictionary,
    align_like,
    describe_mode,
    per_mode,
    row_labels,
    split_labels,
)
from ._limits import MAX_RANK, check_memory
from ._solver.coding import Coding, analyse
from ._solver.problem import Problem
from .dictionaries import Dictionary


@dataclass(frozen=True)
class Inputs:
    """What the user passed, in checked form. A stored tensor has not been read."""

    data: Data
    dictionaries: list[Dictionary | None]
    labels: Labels | None

    @property
    def codings(self) -> list[Coding]:
        """Each mode's analysed dictionary, in NumPy."""
        return [Coding() if d is None else analyse(d).coding for d in self.dictionaries]


def read_inputs(tensor: Any, dictionaries: Any, mask: Any) -> Inputs:
    """Check that the tensor, the mask and the dictionaries belong together."""
    tensor, labels = split_labels(tensor)
    data = open_data(tensor, unlabelled_mask(mask, labels))
    order = len(data.shape)
    if dictionaries is None:
        dictionaries = {}
    if not isinstance(dictionaries, Mapping | list | tuple):
        raise TypeError(
            "dictionaries must be a list with one entry per mode, or a {mode: "
            f"dictionary}} dict, not a {type(dictionaries).__name__}."
        )
    checked = [
        None if entry is None else _check_dictionary(entry, mode, data.shape, labels)
        for mode, entry in enumerate(
            per_mode(dictionaries, order, labels, "dictionaries", None)
        )
    ]
    return Inputs(data, checked, labels)


def unlabelled_mask(mask: Any, labels: Labels | None) -> Any:
    """Order a labelled mask as the tensor is, and take its labels off."""
    if labels is not None and split_labels(mask)[1] is not None:
        absent = [dim for dim in labels.dims if dim not in mask.dims]
        mask = align_like(mask.expand_dims(absent), labels, "mask")
    return split_labels(mask)[0]


def _check_dictionary(
    entry: Any, mode: int, shape: tuple[int, ...], labels: Labels | None
) -> Dictionary:
    where = f"dictionaries, {describe_mode(mode, labels)}"
    if not isinstance(entry, Dictionary):
        try:
            entry = Dictionary(entry, labels=row_labels(entry))
        except (TypeError, ValueError) as error:
            raise type(error)(f"In {where}: {error}") from None
    dictionary = align_dictionary(entry, mode, labels)
    rows, n_atoms = dictionary.shape
    if rows != shape[mode]:
        remedy = "Build it for that length."
        if n_atoms == shape[mode]:
            remedy = "Atoms go in columns: transpose it."
        elif rows in shape:
            remedy = f"Was it meant for mode {shape.index(rows)}?"
        raise ValueError(
            f"In {where}: the dictionary has {rows} rows, but the mode has length "
            f"{shape[mode]}. {remedy}"
        )
    if not dictionary.matrix.any():
        raise ValueError(f"In {where}: every atom is zero. Use None for a plain mode.")
    return dictionary


def check_rank(rank: Any, shape: tuple[int, ...], name: str = "rank") -> int:
    """Return a rank whose factors fit in memory."""
    rank = check_integer(rank, name)
    if rank > MAX_RANK:
        raise ValueError(f"{name} is {rank}, but the limit is {MAX_RANK}.")
    check_memory(
        12 * 8.0 * rank * sum(shape),
        f"The factors of a tensor of shape {shape} at rank {rank}",
        "Lower the rank, or drop the indices that are never used.",
    )
    return rank


def read_ranks(ranks: Any, inputs: Inputs, name: str) -> list[int]:
    """Return distinct candidate ranks in ascending order."""
    if isinstance(ranks, str) or not isinstance(ranks, Iterable):
        raise TypeError(f"{name} must list the candidates, such as range(1, 11).")
    if not (found := {check_rank(rank, inputs.data.shape, name) for rank in ranks}):
        raise ValueError(f"{name} is empty. List the candidates, such as range(1, 11).")
    return sorted(found)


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
    unit = 2.0 ** (math.frexp(data.norm)[1] - 1)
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
            data = Projected(core, data.n_observed, data.norm)
            pairs = zip(codings, thin, strict=True)
            codings = [c.projected() if is_thin else c for c, is_thin in pairs]
    data, unit = in_safe_units(data)
    on_backend = [coding.on(data.context) for coding in codings]
    return Problem(data, on_backend, range(len(codings))), unit


def read_like(
    labels: Labels | None, tensor: Any, mask: Any, free: int | None = None
) -> Inputs:
    """Read a tensor in the order of a fitted model's labels, except along ``free``."""
    if labels is not None and split_labels(tensor)[1] is not None:
        if mask is not None and split_labels(mask)[1] is None:
            # Labelling the mask makes it move with the tensor.
            mask = tensor.copy(data=sliceable_mask(mask, tensor.shape))
        tensor = align_like(tensor, labels, "tensor", free)
    return read_inputs(tensor, None, mask)
