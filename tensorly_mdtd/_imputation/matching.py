"""Work out how a tensor that is given to a fitted imputer relates to the fitted one."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arguments.inputs import reordered
from .._containers.carriers import settled_exactly
from .._containers.labels import alignment, describe_mode, mode_index, paired_axes
from .._containers.labels.matching import Alignment, permutation
from .input_tensor import InputTensor
from .long_table import LongTable
from .state import ImputerState


@dataclass(frozen=True)
class MatchedTensor:
    """A tensor as it was given, and in the order of the fitted one."""

    given: InputTensor
    order: Alignment
    aligned: InputTensor
    new_mode: int | None = None  # unless it is the fitted tensor

    def in_fitted_order(self, coords: np.ndarray) -> np.ndarray:
        """Move cells of the given tensor."""
        moved = coords[np.array(self.order.axes)]
        for mode, rows in self.order.rows.items():
            moved[mode] = np.argsort(rows)[moved[mode]]
        return moved

    def returned(self, gaps: np.ndarray, values: np.ndarray) -> Any:
        """The given tensor, with ``values`` in ``gaps`` of the fitted order."""
        moved = gaps.copy()
        for mode, rows in self.order.rows.items():
            moved[mode] = rows[gaps[mode]]
        axes = np.argsort(np.array(self.order.axes))
        return self.given.with_values(moved[axes], values)


def usual_new_mode(state: ImputerState) -> int | None:
    """The grid's mode along which more data is to be expected: time, or the rows."""
    layout, time = state.layout, state.layout.time
    if state.gap_fills is None:
        return None
    if len(layout.shape) == 2:
        return 1 - layout.series
    return time if time is not None and layout.steps[time] else None


def matched(
    state: ImputerState, tensor: Any, mask: Any, usual_mask: Any, mode: Any
) -> MatchedTensor:
    """``usual_mask`` is the constructor's. No ``tensor`` stands for the fitted one."""
    fitted = state.tensor
    ours, order = fitted.inputs.labels, Alignment(tuple(range(len(fitted.shape))), {})
    if tensor is None:
        return MatchedTensor(fitted, order, fitted)
    whole = settled_exactly(tensor)
    table, tensor, seen = LongTable.split(whole, mask, fitted.table)
    given = InputTensor.read(tensor, None, seen, blank=True)
    theirs = given.inputs.labels
    is_slice = given.is_series and fitted.shape[1] > 1 and mode is None
    if len(given.shape) != len(fitted.shape) or is_slice:
        raise ValueError(
            f"tensor has shape {given.shape[: -given.is_series or None]}, but the "
            f"fitted one had {len(fitted.shape)} modes. Give a single new slice a mode "
            "that has length 1."
        )
    if mode is None:
        free = _new_mode(state, given)
    else:
        free = mode_index(mode, len(given.shape), ours or theirs, "mode")
    order = alignment(theirs, ours, "tensor", free) if ours and theirs else order
    given, aligned = replace(given, table=table), _aligned(given, seen, order)
    if free is None and mask is None and usual_mask is not None:
        seen = LongTable.split(whole, usual_mask, table)[2] if table else usual_mask
        masked = InputTensor.read(aligned.template, None, seen)
        aligned = masked if masked.is_same_as(fitted) else aligned
    if (free is None or mode is not None) and aligned.is_same_as(fitted):
        return MatchedTensor(given, order, aligned)
    if free is None and (free := _expected_mode(state, given)) is None:
        raise ValueError(
            "tensor or mask is not the one that was fitted. If it holds new slices, "
            "say which mode is new, as in mode=0; otherwise use fit_transform."
        )
    for other, length in enumerate(aligned.shape):
        if other != free and length != (n_fitted := fitted.shape[other]):
            raise ValueError(
                f"In tensor, {describe_mode(other, ours)} has length {length}, but "
                f"{n_fitted} were fitted. Only {describe_mode(free, ours)} may be new."
            )
    return MatchedTensor(given, order, aligned, free)


def _aligned(given: InputTensor, mask: Any, order: Alignment) -> InputTensor:
    if not order.moves:
        return given
    if given.is_series:
        order = Alignment(order.axes[:1], order.rows)
    tensor, mask = reordered(given.template, mask, order)
    return InputTensor.read(tensor, None, mask, blank=True)


def _new_mode(state: ImputerState, given: InputTensor) -> int | None:
    """The likeliest of the modes whose lengths or labels are not those fitted."""
    ours, theirs = state.tensor.inputs.labels, given.inputs.labels
    shape, found = state.tensor.shape, []
    axes: Any = ours and theirs and paired_axes(theirs, ours, "tensor")
    for mode, axis in enumerate(axes or range(len(shape))):
        old = ours.naming(mode) if ours else None
        own = theirs.naming(axis) if theirs else None
        if shape[mode] != given.shape[axis] or (
            old is not None and own is not None and permutation(old, own) is None
        ):
            found.append(mode)
    if ours and ours.from_frame and len(shape) == 2 and 1 in found:
        return _expected_mode(state, given)  # so that a lost column is an error
    usual = usual_new_mode(state)
    return usual if usual in found else next(iter(found), None)


def _expected_mode(state: ImputerState, given: InputTensor) -> int | None:
    """Where nothing shows which mode is new, only a labelled tensor has a usual one."""
    ours, layout, mode = state.tensor.inputs.labels, state.layout, usual_new_mode(state)
    if ours is None or not ours.from_frame:
        return mode if ours and given.inputs.labels else None
    is_wide = mode == 1 and len(layout.shape) == 2 and not layout.levels
    return int(bool(is_wide and layout.steps[1] and ours.naming(1) is not None))
