"""The tensor, its mask, its dictionaries and the rank, checked against each other."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._base.checks import check_integer
from .._base.labels import (
    Labels,
    align_like,
    describe_mode,
    labels_of_rows,
    per_mode,
    split_labels,
)
from .._base.limits import MAX_RANK, check_memory
from .._base.sparse_input import is_sparse
from .._base.types import ByMode, GraphLike
from .._data import Data, is_stored, open_data, sliceable_mask
from .._solver.coding import Coding, analyse
from ..dictionaries import Dictionary
from ..dictionaries._alignment import align_dictionary

DictionaryLike: TypeAlias = Dictionary | GraphLike | str | None
Dictionaries: TypeAlias = ByMode[DictionaryLike] | None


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
            entry = Dictionary(entry, labels=labels_of_rows(entry))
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


def loaded(tensor: Any) -> Any:
    """Read a stored tensor into memory, as validation has to hide single cells."""
    values, labels = split_labels(tensor)
    if not is_stored(values):
        return tensor
    if not is_sparse(getattr(values, "_meta", None)):
        check_memory(
            10 * 8.0 * np.prod(values.shape, dtype=float),
            f"Holding a tensor of shape {values.shape} for validation",
            "Fit it with dictionary_parafac, which reads blocks, and call values_at.",
        )
    values = values.compute() if hasattr(values, "compute") else np.array(values)
    return values if labels is None else tensor.copy(data=values)
