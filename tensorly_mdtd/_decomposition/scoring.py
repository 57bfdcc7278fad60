"""Score new slices against a fitted model."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arguments.family import family_of
from .._arguments.inputs import Inputs, read_like
from .._arguments.options import read_settings
from .._base.algebra import apply_gram
from .._base.backend import Tensor, column_norms, epsilon, to_backend, to_numpy
from .._base.checks import check_random_state, preview
from .._base.labels import describe_mode, labels_of, mode_index
from .._base.warnings import ConvergenceWarning, warn
from .._data import Data
from .._model import DictionaryCPTensor
from .._solver.loop import Start
from .._solver.losses import quadratic
from .fitter import Fitter
from .gaps import check_row_grams

_MOST_SWEEPS = 2000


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
    labels = model.labels or labels_of(tensor)
    mode = mode_index(mode, len(model.factors), labels, "mode")
    inputs = _read_slices(model, tensor, mode, mask)
    family, weights = family_of(model), to_numpy(model.weights).astype(float)
    # The new rows have no dictionary, and the other factors are given.
    family = family._replace(non_negative=tuple({mode} & set(family.non_negative)))
    fitter = Fitter.of(inputs, family, check_random_state(0))
    data, unit, alive = fitter.problem.data, fitter.unit, weights != 0
    factors = [to_backend(factor, data.context) for factor in model.factors]
    if family.is_least_squares:
        rows = least_squares_rows(data, factors, mode, alive)
    else:
        rows = _fitted_rows(fitter, factors, mode, weights)
    factors[mode] = to_backend(rows, data.context)
    counts = data.slice_counts(mode)
    if len(short := np.flatnonzero(counts < max(alive.sum(), 1))):
        warn(
            f"Index {preview(short)} of {describe_mode(mode, labels)} has fewer "
            "observed cells than the model has components, so its scores are NaN."
        )
        counts[short] = np.nan
    return Scores(data, unit, mode, factors, weights, counts)


def least_squares_rows(
    data: Data, factors: Sequence[Tensor], mode: int, alive: np.ndarray
) -> np.ndarray:
    """The rows of smallest norm among those that fit best, weights included."""
    if not data.complete:
        check_row_grams(data.shape[mode], len(alive), "Score fewer slices at a time.")
    blank = to_backend(np.zeros((data.shape[mode], len(alive))), data.context)
    fit = quadratic(data, [*factors[:mode], blank, *factors[mode + 1 :]], mode, None)
    rhs, gram = (to_numpy(part).astype(float) for part in fit)
    cutoff = 100 * epsilon(data.context)
    inverses = np.linalg.pinv(gram * np.outer(alive, alive), cutoff, hermitian=True)
    return apply_gram(inverses, rhs)


def _fitted_rows(
    fitter: Fitter, factors: list[Tensor], mode: int, weights: np.ndarray
) -> np.ndarray:
    """The rows that minimise the model's own loss, which is convex in them."""
    problem, alive = fitter.problem, np.flatnonzero(weights)
    rows = np.zeros((problem.data.shape[mode], len(weights)))
    if not len(alive):
        return rows
    # Every slice starts as the average one that the model was fitted to.
    codes = [factor[:, alive] for factor in factors]
    typical = abs(codes[mode]).mean(0) * to_backend(
        weights[alive] / fitter.unit, problem.data.context
    )
    codes[mode] = to_backend(np.ones((len(rows), len(alive))), problem.data.context)
    others = set(range(len(codes))) - {mode}
    settings = read_settings(
        fitter.inputs, n_iter_max=_MOST_SWEEPS, tol=1e-10, linesearch=True
    )
    start = Start(problem.state_from(typical, codes))
    fit = fitter.fit(len(alive), settings, start, fixed_modes=others)
    if fit.run.stop_reason != "converged":
        warn(
            f"The scores had not converged after {_MOST_SWEEPS} sweeps. Are the new "
            "slices in the units of those that were fitted?",
            ConvergenceWarning,
        )
    state = fit.state
    # The solver holds unit columns, which the model's own need not be.
    norms = math.prod(column_norms(codes[other]) for other in others)
    rows[:, alive] = to_numpy(state.factors[mode] * (state.weights / norms))
    return rows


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
