"""Work out how a tensor that is given to a fitted imputer relates to the fitted one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from .._arguments.inputs import reordered
from .._containers.labels import (
    Labels,
    alignment,
    describe_mode,
    mode_index,
    paired_axes,
)
from .._containers.labels.aligning import Alignment
from .input_tensor import InputTensor
from .new_slices import filled_slices
from .state import FilledTensor, ImputerState


@dataclass(frozen=True)
class MatchedTensor:
    """A tensor as it was given, and its fill in the order of the fitted one."""

    given: InputTensor
    order: Alignment
    filled: FilledTensor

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
        return self.given.with_values(
            moved[np.argsort(np.array(self.order.axes))], values
        )


def usual_new_mode(state: ImputerState) -> int | None:
    """The mode along which more data is to be expected: time, or a table's rows."""
    layout = state.layout
    if state.gap_fills is None:
        return None
    if len(layout.shape) == 2:
        return 1 - layout.series
    return (
        layout.time if layout.time is not None and layout.steps[layout.time] else None
    )


def matched(
    state: ImputerState,
    tensor: Any,
    mask: Any,
    usual_mask: Any,
    mode: Any,
    flat: Callable[[], ImputerState],
) -> MatchedTensor:
    """``usual_mask`` is the constructor's. No ``tensor`` stands for the fitted one.

    ``flat`` fits the same table with its rows as they are, should levels be of no use.
    """
    ours, shape = state.tensor.inputs.labels, state.tensor.shape
    unmoved = Alignment(tuple(range(len(shape))), {})
    if tensor is None:
        return MatchedTensor(state.tensor, unmoved, state.filled())
    given = InputTensor.read(tensor, None, mask, blank=True)
    theirs = given.inputs.labels
    if len(given.shape) != len(shape):
        raise ValueError(
            f"tensor has shape {given.shape}, but the fitted one had "
            f"{len(shape)} modes. Give a single new slice a mode of length 1."
        )
    new = (
        _new_modes(state, given)
        if mode is None
        else [mode_index(mode, len(shape), ours or theirs, "mode")]
    )
    free = new[0] if new else None
    order = alignment(theirs, ours, "tensor", free) if ours and theirs else unmoved
    aligned = _aligned(given, mask, order)
    if not new and mask is None and usual_mask is not None:
        with_mask = InputTensor.read(aligned.template, None, usual_mask)
        aligned = with_mask if with_mask.is_same_as(state.tensor) else aligned
    if (not new or mode is not None) and aligned.is_same_as(state.tensor):
        return MatchedTensor(
            given if order.moves else aligned,
            order,
            state.filled()._replace(tensor=aligned),
        )
    free = _default_mode(state, theirs) if free is None else free
    for other, (length, needed) in enumerate(zip(aligned.shape, shape, strict=True)):
        if other != free and length != needed:
            raise ValueError(
                f"In tensor, {describe_mode(other, ours)} has length {length}, but "
                f"{needed} were fitted. Only {describe_mode(free, ours)} may be new."
            )
    filled = filled_slices(state, aligned, free) or filled_slices(flat(), aligned, free)
    return MatchedTensor(given, order, cast(FilledTensor, filled))


def _aligned(given: InputTensor, mask: Any, order: Alignment) -> InputTensor:
    if not order.moves:
        return given
    if given.is_series:
        order = Alignment(order.axes[:1], order.rows)
    tensor, mask = reordered(given.template, mask, order)
    return InputTensor.read(tensor, None, mask, blank=True)


def _new_modes(state: ImputerState, given: InputTensor) -> list[int]:
    """The modes whose lengths or labels are not those fitted, the likeliest first."""
    ours, theirs = state.tensor.inputs.labels, given.inputs.labels
    shape, other_shape = state.tensor.shape, given.shape
    axes: Any = (
        paired_axes(theirs, ours, "tensor") if ours and theirs else range(len(shape))
    )

    def differs(mode: int, axis: int) -> bool:
        if shape[mode] != other_shape[axis]:
            return True
        old, own = (
            labels.naming(m) if labels else None
            for labels, m in ((ours, mode), (theirs, axis))
        )
        if old is None or own is None or np.array_equal(old, own):
            return False
        return set(old) != set(own) or len(set(own)) < len(own)

    found = [mode for mode, axis in enumerate(axes) if differs(mode, axis)]
    if ours and ours.source == "list":
        return sorted(found, key=lambda mode: shape[mode] == other_shape[axes[mode]])
    if found and ours and ours.from_frame:
        # So that a lost column is an error.
        return [0 if found == [0] else _default_mode(state, theirs)]
    return sorted(found, key=lambda mode: mode != usual_new_mode(state))


def _default_mode(state: ImputerState, theirs: Labels | None) -> int:
    """Where nothing shows which mode is new, only a labelled tensor has a usual one."""
    ours, mode = state.tensor.inputs.labels, usual_new_mode(state)
    if ours and ours.source == "list":
        return 0
    if ours and ours.from_frame and state.layout.levels:
        return 0
    if ours and ours.from_frame:
        return (
            1
            if mode == 1 and state.layout.steps[1] and ours.naming(1) is not None
            else 0
        )
    if ours and theirs and mode is not None:
        return mode
    raise ValueError(
        "tensor or mask is not the one that was fitted. If it holds new slices, say "
        "which mode is new, as in mode=0; otherwise use fit_transform."
    )
