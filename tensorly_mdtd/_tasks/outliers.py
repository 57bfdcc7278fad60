"""The cells that a model or an imputer takes for outliers."""

import math
from contextlib import suppress
from functools import partial
from typing import Any, cast

import numpy as np
from scipy.special import ndtri

from .._api.checks import check_non_negative, check_random_state
from .._api.estimator import Estimator
from .._api.optional import require
from .._api.types import Array, Mode, TensorLike
from .._api.warnings import warn
from .._arguments.family import Family
from .._arguments.init import read_cp
from .._arguments.inputs import Inputs, read_like, unlabelled_mask
from .._arguments.options import read_settings
from .._backend.algebra import Factors, absorb
from .._backend.arrays import to_backend, to_numpy
from .._backend.precision import full_precision
from .._containers.carriers import with_gaps_as_nan
from .._containers.labels import Labels, labels_of, settled, split_labels
from .._containers.sparse import is_sparse
from .._data import Data, observations_of
from .._data.masks import dense_mask
from .._decomposition.fitter import Fitter, in_safe_units
from .._decomposition.scoring import index_at, score_slices
from .._model import ModelLike, cp_values_at, fitted_model
from .residuals import are_outliers

# The chance that Gaussian noise alone gets any cell listed.
_FALSE_ALARM = 0.05
# Fewer cells in a slice, or in all, show no scale.
_FEWEST_PEERS, _FEWEST_CELLS = 8, 100
_CELLS_AT_ONCE, _FOLDS, _LEVEL = 2**20, 5, 0.9


@full_precision
def find_outliers(
    model: ModelLike | Estimator,
    tensor: TensorLike,
    *,
    mask: TensorLike | None = None,
    mode: Mode | None = None,
    threshold: float | None = None,
    as_frame: bool = False,
) -> Array:
    """List the observed cells that lie further from a model than noise explains.

    The noise's scale is estimated from ``tensor``, robustly and slice by slice, so each
    variable may have its own units. Where residuals run on along a mode, as in time,
    a cell is also compared with its neighbours there.

    Parameters
    ----------
    model : DictionaryCPTensor, fitted MDTD or fitted MDTDImputer
        Outliers pull a fit, so one with another loss is first redone with Huber's.
        An imputer compares each cell with the interval that it would get as a gap.
    tensor, mask
        As in :func:`dictionary_parafac`: the fitted tensor, or new slices of one mode.
    mode : int or str, optional
        The mode that is new. Needed only if neither labels nor lengths tell.
    threshold : float, optional
        List instead every cell whose residual exceeds this in magnitude, with no
        refit. With ``model.report.huber_threshold`` you get those that the fit gave
        less than full weight, about 5% of ordinary ones among them.
    as_frame : bool, default False
        Return the cells' labels, in a pandas table with a column per mode or level.

    Returns
    -------
    integer ndarray of shape (order, n), or pandas.DataFrame of n rows
        One column of indices per cell, in row-major order, as ``values_at`` takes
        them. Indices follow the order of a model's labels, and that of ``tensor``
        along a new mode or for an imputer.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_mdtd import dictionary_parafac
    >>> rng = np.random.default_rng(0)
    >>> table = np.outer(rng.random(20), rng.random(30)) + rng.normal(0, 0.01, (20, 30))
    >>> table[3, 7] = -9999
    >>> model = dictionary_parafac(table, 1, loss="huber", random_state=0)
    >>> find_outliers(model, table).T
    array([[3, 7]])
    """
    tensor = settled(tensor)
    if threshold is not None:
        threshold = check_non_negative(threshold, "threshold")
    find = _by_imputer if hasattr(model, "interval") else _by_model
    cells, labels = find(model, tensor, mask, mode, threshold)
    cells = cells[:, np.lexsort(cells[::-1])]
    if not as_frame:
        return cast(Array, cells)
    parts = (index_at(labels, *pair).to_frame(False) for pair in enumerate(cells))
    return require("pandas", "labels").concat(parts, axis=1)


def _new_mode(shape: Any, labels: Labels | None, tensor: Any) -> int | None:
    """The one mode along which a tensor is not the fitted one, if there is any."""
    for free in (None, *range(len(shape))):
        with suppress(ValueError):
            lengths = read_like(labels, tensor, None, free).data.shape
            if set(np.flatnonzero(np.subtract(lengths, shape))) <= {free}:
                return free
    return 0  # to be told what is wrong with the tensor


def _by_model(
    model: Any, tensor: Any, mask: Any, mode: Mode | None, threshold: float | None
) -> tuple[np.ndarray, Labels | None]:
    model = fitted_model(model)
    mode = _new_mode(model.shape, model.labels, tensor) if mode is None else mode
    if mode is None:
        inputs = read_like(model.labels, tensor, mask)
        weights, factors = read_cp(model, inputs, "model")
        (data, unit), labels = in_safe_units(inputs.data), model.labels or inputs.labels
        factors = [to_backend(f, data.context) for f in absorb(weights / unit, factors)]
        if threshold is None and model.report and model.report.huber_threshold is None:
            inputs = Inputs(data, model.dictionaries, labels)
            family = Family("huber", model.report.non_negative)
            fitter = Fitter.of(inputs, family, check_random_state(0))
            factors = fitter.fit(model.rank, read_settings(inputs)).state.model
    else:
        data, unit, new, factors, *_, labels = score_slices(model, tensor, mode, mask)
        per_slice = data.size / np.delete(data.shape, new).max()
        if threshold is None and per_slice < _FEWEST_PEERS:
            warn(
                "The new slices are too few to show each variable's noise, so outliers "
                "may be missed. Pass earlier slices with them, or use an MDTDImputer."
            )
    if threshold is not None:
        return data.cells_beyond(factors, threshold / unit), labels
    if model.rank * max(model.shape) >= math.prod(model.shape):
        factors = [0 * factor for factor in factors]  # it would fit any values at all
    limit = -ndtri(_FALSE_ALARM / 2 / data.n_observed)
    if data.size <= _CELLS_AT_ONCE:
        data = data.sample([np.arange(length) for length in data.shape])
    return data.cells_found(partial(_in_block, limit=limit), factors), labels


def _in_block(data: Data, model: Factors, limit: float) -> np.ndarray:
    """The outliers of data in memory, which is halved until its cells can be listed."""
    observations, mode = observations_of(data), int(np.argmax(data.shape))
    if data.n_visited == data.size > _CELLS_AT_ONCE:
        found = []
        for rows in np.array_split(np.arange(data.shape[mode]), 2):
            part = [f[rows] if m == mode else f for m, f in enumerate(model)]
            found.append(_in_block(observations.slices(mode, rows), part, limit))
            found[-1][mode] += rows[0]
        return np.hstack(found)
    cells, factors = observations.listed_cells(), list(map(to_numpy, model))
    values = observations.values_at
    expected = partial(cp_values_at, np.ones(factors[0].shape[1]), factors)
    if data.n_observed > cells.shape[1] > 0:
        # Of a sparse tensor's unstored zeros, only those that may be outliers.
        reach = limit * np.median(np.abs(values(cells) - expected(cells)))
        cells = np.unique(np.hstack([cells, data.cells_beyond(model, reach)]), axis=1)
    return cells[:, are_outliers(cells, values(cells), expected(cells), limit)]


def _by_imputer(
    imputer: Any, tensor: Any, mask: Any, mode: Mode | None, threshold: float | None
) -> tuple[np.ndarray, Labels | None]:
    """Hide each cell in turn, and compare it with the interval that it then gets."""
    values, labels = split_labels(tensor)
    if is_sparse(values):
        raise TypeError("For a sparse tensor, pass one of the imputer's models_.")
    values = with_gaps_as_nan(values, "tensor").astype(float)
    seen = ~np.isnan(values)
    if mask is not None:
        seen &= dense_mask(unlabelled_mask(mask, labels), seen.shape)
    if mode is None and not (labels and labels.from_frame):
        fitted = imputer.interval()[0]
        if _new_mode(fitted.shape, labels_of(fitted), tensor) is None:
            mode = int(np.argmax(seen.shape))
    cells = np.argwhere(seen).T
    limit, misses = -ndtri(_FALSE_ALARM / 2 / max(seen.sum(), 1)), np.zeros(seen.shape)
    # The errors of fills have long tails.
    reach = 2 * limit if threshold is None else threshold

    def measure(hidden: np.ndarray) -> None:
        gaps, rest = np.argwhere(hidden).T, seen & ~hidden
        ends = imputer.interval(_LEVEL, gaps, tensor=tensor, mask=rest, mode=mode)
        lower, upper = (to_numpy(end).astype(float) for end in ends)
        misses[hidden] = values[hidden] - (lower + upper) / 2
        if threshold is None:
            widths = upper - lower + 1e-6 * np.abs(upper) + 1e-100  # never zero
            misses[hidden] *= 2 * ndtri((1 + _LEVEL) / 2) / widths

    folds = check_random_state(0).permutation(seen.size).reshape(seen.shape) % _FOLDS
    for fold in range(_FOLDS):
        measure(seen & (folds == fold))
    # An outlier spoils the fills around it, so all suspects are hidden at once.
    measure(np.abs(misses) > reach)
    far = np.abs(misses[seen]) > reach
    if threshold is None and len(far) > _FEWEST_CELLS:  # intervals can be too narrow
        far &= are_outliers(cells, misses[seen], np.zeros(len(far)), limit)
    return cells[:, far], labels
