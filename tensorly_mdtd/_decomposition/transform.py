"""Score new slices against a fitted model, and rebuild them from their scores."""

import functools
import math
import operator
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._backend.algebra import (
    absorb_weights,
    apply_gram,
    column_norms,
    product,
    reconstruct,
    safe_divisor,
    zero_outside,
)
from .._backend.arrays import (
    HOST,
    Tensor,
    context_of,
    epsilon,
    float_context,
    ones,
    to_backend,
    to_numpy,
    zeros,
)
from .._backend.resources import check_memory
from .._backend.tracing import (
    detach,
    is_live,
    is_traced,
    jit,
    leaves,
    read_scalar,
    with_leaves,
)
from .._base.checks import ConvergenceWarning, preview, warn
from .._base.utils import require
from .._data.interface import Data
from .._data.opening import in_safe_units
from .._data.weighted import weigh
from .._labels.alignment import matched_rows
from .._labels.containers import labels_of
from .._labels.coordinates import as_numbers, parse_coordinates
from .._labels.modes import Labels, as_index, describe_mode, mode_index
from .._labels.unwrapping import read_with_nan
from .._model.cp_tensor import DictionaryCPTensor, expected_values
from .._model.curves import is_continuous
from .._model.summary import mode_title
from .._solver.data_term import normal_equations
from .._solver.irls import add_residuals, has_link
from .._solver.loop import Start
from .._solver.losses import HUBER_DEVIATIONS
from .._solver.state import Quadratic
from ..losses import resolve_loss
from .config import Config
from .fit import check_row_grams, prepare, run_fit
from .inputs import read_like

_MOST_SWEEPS, _MOST_COVARIANCES = 2000, 2**26
_TOL = 1e-10


class Scores(NamedTuple):
    """New slices, divided by ``unit``, and the model's factors with rows for them."""

    data: Data
    unit: float
    mode: int
    factors: list[Tensor]
    weights: Tensor
    counts: Tensor  # observed cells per slice; NaN where they are too few
    labels: Labels | None

    def loadings(self) -> Tensor:
        """Each slice's row, on the scale of the model's own factor."""
        context = context_of(self.weights)
        rows, counts = (
            to_backend(x, context) for x in (self.factors[self.mode], self.counts)
        )
        scale = zero_outside(self.unit / safe_divisor(self.weights), self.weights != 0)
        return to_backend(rows * scale + 0 * counts[:, None], self.data.home)

    def residuals(self) -> Tensor:
        """Each slice's root mean square residual, which takes a pass over the data."""
        errors = self.data.slice_errors(self.factors, self.mode)
        return to_backend(self.unit * np.sqrt(errors / self.counts), self.data.home)

    def frame(self) -> Any:
        """The ``loadings`` in a pandas table, under the slices' labels."""
        index = index_at(self.labels, self.mode, np.arange(len(self.counts)))
        frame = require("pandas", "labels").DataFrame(to_numpy(self.loadings()), index)
        return frame.rename_axis(columns="component")


def score_slices(
    model: DictionaryCPTensor,
    tensor: Any,
    mode: Any,
    mask: Any,
    differentiable: bool = False,
    cell_weights: Any = None,
) -> Scores:
    """Solve for the rows of one factor, holding the weights and other factors."""
    labels = model.labels or labels_of(tensor)
    mode = mode_index(mode, len(model.factors), labels, "mode")
    fitted, model = model, _at_coordinates_of(model, labels_of(tensor), mode)
    inputs = read_like(model.labels, tensor, mask, mode, differentiable, cell_weights)
    _check_shape(model, inputs.data.shape, mode)
    # The new rows have no dictionary or order, and the other factors are given.
    config, context = Config.of_model(model, inputs), inputs.data.context
    positive = tuple({mode} & set(config.non_negative))
    config = replace(config, non_negative=positive, constraints=(), symmetric=())
    parts = (
        x if differentiable else detach(x) for x in (model.weights, *model.factors)
    )
    weights, *factors = (to_backend(part, context) for part in parts)
    is_tracked = inputs.data.is_live or any(map(is_live, (weights, *factors)))
    weights = weights if is_tracked else to_backend(model.weights, HOST)
    if config.is_least_squares:
        data, unit = in_safe_units(inputs.data)
        data = weigh(data, inputs.cell_weights, inputs.largest_weight)
        rows = least_squares_rows(data, factors, mode, weights != 0)
    else:
        if inputs.data.is_traced or is_traced(weights):
            raise ValueError(
                "Under jax.jit and jax.vmap, transform needs a model with the default "
                "loss, and without non_negative on that mode: others iterate to tol."
            )
        rows, data, unit = _iterated_rows(
            config, factors, mode, to_numpy(weights), is_tracked
        )
    factors[mode], loss = to_backend(rows, context), resolve_loss(config.loss)
    if is_traced(rows):
        level = [ones((length, 1), context) for length in data.shape]
        counts = data.unweighted.mask_mttkrp(level, mode)[:, 0]
        counts = context.xp.where(
            counts < (weights != 0).sum().clip(1), math.nan, counts
        )
        return Scores(data, unit, mode, factors, weights, counts, None)
    counts, alive = data.slice_counts(mode), to_numpy(weights) != 0
    if len(short := np.flatnonzero(counts < max(alive.sum(), 1))):
        warn(
            f"Index {preview(short)} of {describe_mode(mode, labels)} has fewer "
            "observed cells than the model has components, so its scores are NaN."
        )
        counts[short] = np.nan
    affordable = data.shape[mode] * len(alive) ** 2 <= _MOST_COVARIANCES
    # The noise is known on the data's scale, which a link would leave.
    if (
        affordable
        and not has_link(loss)
        and (model is not fitted or not data.unweighted.complete)
    ):
        covariances = _noise_of(fitted) ** 2 * score_covariances(data, factors, mode)
        _warn_undetermined(fitted, mode, covariances, ~np.isnan(counts))
        if model is not fitted:
            # A few visits say little of some components, so other samples must help.
            known, noise = _fitted_scores(fitted, mode), _noise_of(fitted) ** 2
            grams = _grams(data, factors, mode)
            rows = _posterior(grams, to_numpy(rows) * unit, known, noise) / unit
            rows = rows.clip(0) if config.non_negative else rows
            factors[mode] = to_backend(rows, data.context)
    labels = inputs.labels or (labels and labels.without([mode]))
    data = add_residuals(loss, data.unweighted, factors)
    return Scores(data, unit, mode, factors, weights, counts, labels)


def index_at(labels: Labels | None, mode: int, rows: np.ndarray) -> Any:
    """The labels of some rows of a mode as a pandas index, or else their numbers."""
    name = mode_title(labels.dims[mode] if labels else mode)
    if labels is None or (coords := labels.coords[mode]) is None:
        return as_index(rows, name, None)
    return as_index(coords, name, dict(labels.levels).get(mode))[rows]


def _at_coordinates_of(
    model: DictionaryCPTensor, theirs: Labels | None, free: int
) -> DictionaryCPTensor:
    """Evaluate each continuous factor where the new slices were observed."""
    if (ours := model.labels) is None or theirs is None:
        return model
    factors, coords = list(model.factors), list(ours.coords)
    for mode, (name, known) in enumerate(zip(ours.dims, ours.coords, strict=True)):
        if mode == free or name not in theirs.dims or known is None:
            continue
        wanted = theirs.explicit_coords(theirs.dims.index(name))
        if wanted is None or not is_continuous(model.dictionaries[mode]):
            continue
        on_a_scale = all(
            as_numbers(parse_coordinates(c)) is not None for c in (known, wanted)
        )
        if on_a_scale and set(wanted.tolist()) != set(known.tolist()):
            factors[mode], coords[mode] = model.factor_at(mode, wanted), wanted
    if all(map(operator.is_, factors, model.factors)):
        return model
    plain, labels = [None] * len(factors), replace(ours, coords=tuple(coords))
    return DictionaryCPTensor(
        model.weights, factors, plain, report=model.report, labels=labels
    )


def score_covariances(data: Data, factors: Sequence[Any], mode: int) -> np.ndarray:
    """Per slice, the covariance of its least-squares row under noise of variance 1."""
    grams = _grams(data, factors, mode)
    floor = 100 * epsilon(data.context) * (np.abs(grams).max() or 1)
    return np.linalg.inv(grams + floor * np.eye(grams.shape[1]))


def _with_blank(data: Data, factors: Sequence[Any], mode: int) -> list[Tensor]:
    """The factors beside the data, with a row of zeros for each of its slices."""
    blank = zeros((data.shape[mode], factors[0].shape[1]), data.context)
    parts = [*factors[:mode], blank, *factors[mode + 1 :]]
    return [to_backend(part, data.context) for part in parts]


def _grams(data: Data, factors: Sequence[Any], mode: int) -> np.ndarray:
    return to_numpy(data.row_grams(_with_blank(data, factors, mode), mode)).astype(
        float
    )


def _noise_of(model: DictionaryCPTensor) -> float:
    """About the standard deviation of the fitted cells' residuals."""
    report = model.report
    if report and report.huber_threshold is not None:
        return report.huber_threshold / HUBER_DEVIATIONS
    error = min(report.errors[-1], 0.9) if report and report.errors else 0.0
    size = read_scalar(model.norm()) / math.prod(model.shape) ** 0.5
    return size * max(error / math.sqrt(1 - error**2), 1e-5)


def _warn_undetermined(
    model: DictionaryCPTensor, mode: int, covariances: np.ndarray, scored: np.ndarray
) -> None:
    """Name the scores whose standard error is half the size of the fitted ones."""
    typical = np.mean(_fitted_scores(model, mode) ** 2, axis=0)
    vague = (np.diagonal(covariances, 0, 1, 2) > typical / 4) & (typical > 0)
    if (vague := vague & scored[:, None]).any():
        warn(
            f"The observed cells of index {preview(np.flatnonzero(vague.any(axis=1)))} "
            f"of {describe_mode(mode, model.labels)} cannot determine the scores of "
            f"component {preview(np.flatnonzero(vague.any(axis=0)))}, which barely "
            "shows there. Do not rely on those scores."
        )


def _fitted_scores(model: DictionaryCPTensor, mode: int) -> np.ndarray:
    return to_numpy(model.factors[mode] * model.weights).astype(float)


def _posterior(
    grams: np.ndarray, rows: np.ndarray, known: np.ndarray, noise: float
) -> np.ndarray:
    """Each row's posterior mean, given the ``known`` rows' mean m and covariance S.

    For a slice's Gram matrix G and best row r, that is
    ``m + S (G S + noise I)^-1 G (r - m)``.
    """
    mean = known.mean(axis=0)
    # A few fitted samples must not rule any direction out.
    doubt = np.diag(np.mean(known**2, axis=0))
    prior = ((known - mean).T @ (known - mean) + doubt) / len(known)
    system, sides = (
        grams @ prior + noise * np.eye(len(mean)),
        apply_gram(grams, rows - mean),
    )
    return mean + np.linalg.solve(system, sides[..., None])[..., 0] @ prior


def least_squares_rows(
    data: Data, factors: Sequence[Tensor], mode: int, alive: Tensor
) -> Tensor:
    """The rows of smallest norm among those that fit best, weights included.

    They are in NumPy if the flags of the components that are ``alive`` are.
    """
    if not data.complete:
        check_row_grams(data.shape[mode], len(alive), "Score fewer slices at a time.")
    context = HOST if isinstance(alive, np.ndarray) else data.context
    equations = _normal_equations(data, mode, _with_blank(data, factors, mode))
    rhs, gram = (to_backend(part, context) for part in equations)
    gram, cutoff = (
        zero_outside(gram, alive[:, None] & alive),
        100 * epsilon(data.context),
    )
    return apply_gram(context.xp.linalg.pinv(gram, rtol=cutoff, hermitian=True), rhs)


@jit
def _normal_equations(data: Data, mode: int, factors: list[Tensor]) -> Quadratic:
    return normal_equations(data, factors, mode, None)


def _iterated_rows(
    config: Config,
    factors: list[Tensor],
    mode: int,
    weights: np.ndarray,
    is_tracked: bool,
) -> tuple[Tensor, Data, float]:
    """The rows that minimise the model's own loss, the data in their unit, and that.

    They are in NumPy, unless they are a function of tracked data or factors.
    """
    live, alive = config.inputs.data, np.flatnonzero(weights)
    config = replace(config, inputs=replace(config.inputs, data=live.detach()))
    _, problem, unit, _ = prepared = prepare(config)
    length, context = problem.data.shape[mode], problem.context
    if not len(alive):
        return np.zeros((length, len(weights))), problem.data, unit
    picks = np.eye(len(weights))[:, alive]
    codes = [factor @ to_backend(picks, context) for factor in factors]
    # Every slice starts as the average one that the model was fitted to.
    typical = np.abs(to_numpy(codes[mode])).mean(0) * weights[alive] / unit
    codes[mode] = ones((length, len(alive)), context)
    others = set(range(len(codes))) - {mode}
    start = problem.state_from(to_backend(typical, context), codes)
    init = Start(with_leaves(start, [*map(detach, leaves(start))]))
    config = replace(config, rank=len(alive), init=init, fixed_modes=others)
    fit = run_fit(replace(config, n_iter_max=_MOST_SWEEPS, tol=_TOL), prepared)
    if fit.run.stop_reason != "converged":
        warn(
            f"The scores had not converged after {_MOST_SWEEPS} sweeps. Are the "
            "new slices in the units of those that were fitted?",
            ConvergenceWarning,
        )
    state = fit.differentiable(live, start) if is_tracked else fit.state
    # The solver holds unit columns, which the model's own need not be.
    norms = product([column_norms(codes[other]) for other in others])
    convert = functools.partial(to_backend, context=context if is_tracked else HOST)
    rows = convert(state.factors[mode] * (state.weights / norms)) @ convert(picks.T)
    return rows, problem.data, unit


def _check_shape(model: DictionaryCPTensor, shape: tuple[int, ...], mode: int) -> None:
    wanted = [factor.shape[0] for factor in model.factors]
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
    slices = reconstruct(absorb_weights(weights, factors))
    return expected_values(
        model, slices, model.labels and _with_rows(model.labels, mode, theirs)
    )


def _read_scores(scores: Any, labels: Labels | None, rank: int) -> Tensor:
    if is_live(scores) and scores.shape[1:] == (rank,):
        return scores
    values = read_with_nan(scores, "scores")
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
