"""Score new slices against a fitted model."""

from typing import Any, NamedTuple

import numpy as np

from .._arguments.inputs import Inputs, read_like
from .._base.algebra import apply_gram, cross_gram
from .._base.backend import Tensor, epsilon, to_backend, to_numpy
from .._base.checks import preview
from .._base.labels import describe_mode, mode_index, split_labels
from .._base.warnings import warn
from .._data import Data
from .._model import DictionaryCPTensor
from .gaps import check_row_grams
from .posing import in_safe_units


class Scores(NamedTuple):
    """New slices, divided by ``unit``, and the model's factors with rows for them."""

    data: Data
    unit: float
    mode: int
    factors: list[Tensor]
    weights: np.ndarray
    counts: np.ndarray  # observed cells per slice; NaN where they are too few

    def loadings(self) -> Tensor:
        """Each slice's row, on the scale of the model's own factor."""
        rows = to_numpy(self.factors[self.mode]).astype(float)
        rows[np.isnan(self.counts)] = np.nan
        scale = self.unit / np.where(self.weights != 0, self.weights, np.inf)
        return to_backend(rows * scale, self.data.context)

    def residuals(self) -> Tensor:
        """Each slice's root mean square residual, which takes a pass over the data."""
        errors = self.data.slice_errors(self.factors, self.mode)
        return to_backend(self.unit * np.sqrt(errors / self.counts), self.data.context)


def score_slices(
    model: DictionaryCPTensor, tensor: Any, mode: Any, mask: Any
) -> Scores:
    """Solve for the rows of one factor, holding the weights and other factors."""
    labels = model.labels or split_labels(tensor)[1]
    mode = mode_index(mode, len(model.factors), labels, "mode")
    inputs = _read_slices(model, tensor, mode, mask)
    data, unit = in_safe_units(inputs.data)
    weights = to_numpy(model.weights).astype(float)
    factors = [to_backend(factor, data.context) for factor in model.factors]
    factors[mode] = to_backend(np.zeros((data.shape[mode], len(weights))), data.context)

    rhs = to_numpy(data.mttkrp(factors, mode)).astype(float)
    if data.complete:
        gram = cross_gram(factors, factors, skip=mode)
    else:
        check_row_grams(data.shape[mode], len(weights), "Score fewer slices at a time.")
        gram = data.row_grams(factors, mode)
    alive = weights != 0
    gram = to_numpy(gram).astype(float) * np.outer(alive, alive)
    cutoff = 100 * epsilon(data.context)
    rows = apply_gram(np.linalg.pinv(gram, cutoff, hermitian=True), rhs)

    factors[mode] = to_backend(rows, data.context)
    counts = data.slice_counts(mode)
    if len(short := np.flatnonzero(counts < max(alive.sum(), 1))):
        warn(
            f"Index {preview(short)} of {describe_mode(mode, labels)} has fewer "
            "observed cells than the model has components, so its scores are NaN."
        )
        counts[short] = np.nan
    return Scores(data, unit, mode, factors, weights, counts)


def _read_slices(
    model: DictionaryCPTensor, tensor: Any, mode: int, mask: Any
) -> Inputs:
    inputs = read_like(model.labels, tensor, mask, free=mode)
    shape = inputs.data.shape
    wanted = [len(factor) for factor in model.factors]
    if len(shape) != len(wanted) or any(
        given != length
        for m, (given, length) in enumerate(zip(shape, wanted, strict=True))
        if m != mode
    ):
        described = ", ".join(
            "n" if m == mode else str(n) for m, n in enumerate(wanted)
        )
        raise ValueError(
            f"tensor has shape {shape}, but new slices along mode {mode} need shape "
            f"({described}). Keep that mode even for one slice."
        )
    return inputs
