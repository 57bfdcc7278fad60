"""Rebuild slices from their scores."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._backend.algebra import absorb, reconstruct
from .._backend.arrays import Tensor, float_context, to_backend, to_numpy
from .._backend.tracing import is_live
from .._containers.carriers import with_gaps_as_nan
from .._containers.labels import Labels, labelled, labels_of, matched_rows, mode_index
from .._machine.memory import check_memory
from .._model import DictionaryCPTensor


def rebuild_slices(model: DictionaryCPTensor, scores: Any, mode: Any) -> Any:
    """The model's tensor, with ``scores`` in place of one factor."""
    mode = mode_index(mode, len(model.factors), model.labels, "mode")
    context = float_context(model.weights.dtype, like=model.weights)
    weights, *factors = (
        to_backend(x, context) for x in (model.weights, *model.factors)
    )
    theirs = labels_of(scores)
    factors[mode] = to_backend(_read_scores(scores, theirs, model.rank), context)
    shape = tuple(factor.shape[0] for factor in factors)
    check_memory(
        2.0 * context.in_numpy.dtype.itemsize * math.prod(shape),
        f"Slices of shape {shape}",
        "Rebuild fewer at a time.",
    )
    slices = reconstruct(absorb(weights, factors))
    if model.labels is None or model.labels.source == "list" or is_live(slices):
        return slices
    return labelled(np.array(to_numpy(slices)), _with_rows(model.labels, mode, theirs))


def _read_scores(scores: Any, labels: Labels | None, rank: int) -> Tensor:
    if is_live(scores) and scores.shape[1:] == (rank,):
        return scores
    values = with_gaps_as_nan(scores, "scores")
    if values.dtype.kind not in "biuf":
        raise TypeError(f"scores must hold real numbers, not {values.dtype}.")
    if values.ndim != 2 or values.shape[1] != rank or not len(values):
        raise ValueError(
            f"scores must have shape (n, {rank}), a row per slice and a column per "
            f"component, but has shape {values.shape}."
        )
    if np.isinf(values).any():
        raise ValueError("scores holds infinity. Use NaN for a score that is unknown.")
    if labels is None or (names := labels.coords[1]) is None:
        return values
    columns = matched_rows(np.arange(rank), names, "scores' columns", loose=True)
    return values if columns is None else values[:, columns]


def _with_rows(labels: Labels, mode: int, scores: Labels | None) -> Labels:
    """The model's labels, with those of the scores' rows along ``mode``."""
    coords = list(labels.coords)
    coords[mode] = None if scores is None else scores.coords[0]
    levels = {m: names for m, names in labels.levels if m != mode}
    if scores is not None and 0 in dict(scores.levels):
        levels[mode] = dict(scores.levels)[0]
    return replace(labels, coords=tuple(coords), levels=tuple(levels.items()))
