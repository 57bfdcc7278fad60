"""The tensor, its mask, its dictionaries and the rank, checked against each other."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np

from .._api.checks import MAX_RANK, check_integer
from .._backend.arrays import active_library, library_of
from .._backend.gradients import without_gradient
from .._containers.carriers import as_array, in_numpy, with_gaps_as_nan
from .._containers.labels import (
    Labels,
    alignment,
    bare_mask,
    is_labelled,
    labels_of,
    like,
    settled,
    split_labels,
)
from .._containers.labels.matching import Alignment
from .._containers.sparse import is_sparse
from .._data import Data, is_stored, open_data, sliceable_mask
from .._machine.memory import check_memory
from .._operators import Operator
from .._solver.analysis import analyse
from .._solver.coding import Coding, plain_coding
from ..dictionaries import Dictionary
from .entries import read_dictionaries

Rank: TypeAlias = int | float | Literal["same"]


class Graded(NamedTuple):
    """The user's splines, and the matrix that turns the solver's codes into theirs."""

    bumps: Dictionary
    change: Operator


@dataclass(frozen=True)
class Inputs:
    """What the user passed, in checked form. A stored tensor has not been read."""

    data: Data
    dictionaries: list[Dictionary | None]
    labels: Labels | None
    auto_modes: frozenset[int] = frozenset()  # whose dictionaries the data chooses
    spline_modes: frozenset[int] = frozenset()  # whose splines the data sizes
    graded: Mapping[int, Graded] = field(default_factory=dict)

    def with_dictionary(self, mode: int, atoms: Dictionary | None) -> Self:
        """The same inputs, with other atoms on one mode."""
        dictionaries = list(self.dictionaries)
        dictionaries[mode] = atoms
        return replace(self, dictionaries=dictionaries)

    @property
    def codings(self) -> list[Coding]:
        """Each mode's analysed dictionary, in NumPy."""
        return [
            plain_coding(length) if atoms is None else analyse(atoms).coding
            for length, atoms in zip(self.data.shape, self.dictionaries, strict=True)
        ]


def read_inputs(
    tensor: Any,
    dictionaries: Any,
    mask: Any,
    labels: Labels | None = None,
    differentiable: bool = False,
) -> Inputs:
    """Check that the tensor, the mask and the dictionaries belong together.

    A tensor that has no labels of its own may be given ``labels``.
    """
    tensor, own = split_labels(tensor)
    labels = own or labels
    if (
        not differentiable
        or is_sparse(tensor)
        or library_of(tensor) != active_library()
    ):
        tensor = without_gradient(tensor, "tensor")
    data = open_data(tensor, unlabelled_mask(mask, labels))
    checked, auto, splines = read_dictionaries(dictionaries, data.shape, labels)
    return Inputs(data, checked, labels, auto, splines)


def unlabelled_mask(mask: Any, labels: Labels | None, free: int | None = None) -> Any:
    """Order a labelled mask as the tensor is, and take its labels off."""
    if labels is None or (theirs := labels_of(mask)) is None:
        return bare_mask(mask)
    order = alignment(theirs, labels, "mask", free, repeats=True)
    values = bare_mask(order.of_labelled(mask))
    if None not in order.axes:
        return values
    spread = tuple(None if axis is None else slice(None) for axis in order.axes)
    return values[...][spread]


def check_rank(rank: Any, shape: tuple[int, ...], name: str = "rank") -> int:
    """Return a rank whose factors fit in memory.

    As in TensorLy, a fraction is the model's size over the tensor's, and "same" is 1.0.
    """
    is_share = isinstance(rank, float | np.floating) and 0 < rank <= 1
    if is_share or (isinstance(rank, str) and rank == "same"):
        share = float(rank) if is_share else 1.0
        rank = max(round(math.prod(shape) * share / sum(shape)), 1)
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
    labels: Labels | None,
    tensor: Any,
    mask: Any,
    free: int | None = None,
    differentiable: bool = False,
) -> Inputs:
    """Read a tensor in the order of a fitted model's labels, except along ``free``."""
    theirs = labels_of(tensor := settled(tensor))
    if labels is None:
        return read_inputs(tensor, None, mask, None, differentiable)
    if theirs is None:
        # A bare tensor is in the model's order, whatever the mask calls its modes.
        loose = replace(labels, source="pandas")
        mask = unlabelled_mask(mask, loose, free)
        return read_inputs(tensor, None, mask, None, differentiable)
    order = alignment(theirs, labels, "tensor", free)
    tensor, mask = reordered(tensor, mask, order)
    return read_inputs(tensor, None, mask)


def reordered(tensor: Any, mask: Any, order: Alignment) -> tuple[Any, Any]:
    """Put a labelled tensor in another order, and its mask with it."""
    if mask is not None and order.moves:
        mask = unlabelled_mask(mask, labels_of(tensor))
        mask = order.of_values(sliceable_mask(mask, tuple(tensor.shape)))
    return order.of_labelled(tensor), mask


def loaded(tensor: Any) -> Any:
    """Read a stored tensor into memory, as validation has to hide single cells.

    A labelled tensor keeps its type, and any other comes back as an array.
    """
    values = as_array(tensor := settled(tensor), "tensor")
    if not is_stored(values):
        return tensor if is_labelled(tensor) else values
    if is_sparse(getattr(values, "_meta", None)):
        return like(tensor, values.compute())
    check_memory(
        10 * 8.0 * np.prod(values.shape, dtype=float),
        f"Holding a tensor of shape {values.shape} for validation",
        "To fill it, pass lazy=True or out to impute. dictionary_parafac reads blocks.",
    )
    if not is_labelled(tensor):
        return in_numpy(values, "tensor")
    return like(tensor, with_gaps_as_nan(values, "tensor"))
