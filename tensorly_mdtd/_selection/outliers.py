"""The cells that a model or an imputer takes for outliers."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
from scipy.special import ndtri

from .._backend.algebra import Factors, absorb_weights
from .._backend.arrays import full_precision, to_backend, to_numpy
from .._base.checks import check_non_negative, check_random_state, warn
from .._base.estimator import Estimator
from .._base.types import Array, Mode, TensorLike
from .._base.utils import require
from .._data.interface import Data
from .._data.observations import observations_of
from .._data.opening import dense_mask, in_safe_units
from .._decomposition.config import Config
from .._decomposition.fit import run_fit
from .._decomposition.init import read_cp
from .._decomposition.inputs import Inputs, read_like, unlabelled_mask
from .._decomposition.transform import index_at, score_slices
from .._labels.containers import labels_of, materialize, split_labels
from .._labels.formats import cell_keys, is_sparse
from .._labels.modes import Labels
from .._labels.unwrapping import read_with_nan
from .._model.cp_tensor import ModelLike, cp_values_at, fitted_model

# Gives each cell the mean of some values over its peers, of which only some count.
Peers = Callable[[np.ndarray, np.ndarray], np.ndarray]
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
    tensor = materialize(tensor)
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
        factors = [
            to_backend(f, data.context) for f in absorb_weights(weights / unit, factors)
        ]
        if threshold is None and model.report and model.report.huber_threshold is None:
            inputs = Inputs(data, model.dictionaries, labels)
            l1_reg = {m: None for m, atoms in enumerate(model.dictionaries) if atoms}
            robust = Config(
                inputs, model.rank, check_random_state(0), "huber", l1_reg=l1_reg
            )
            factors = run_fit(
                replace(robust, non_negative=model.report.non_negative)
            ).state.model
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
    return data.find_cells(partial(_in_block, limit=limit), factors), labels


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
    return cells[:, _flag_outliers(cells, values(cells), expected(cells), limit)]


def _by_imputer(
    imputer: Any, tensor: Any, mask: Any, mode: Mode | None, threshold: float | None
) -> tuple[np.ndarray, Labels | None]:
    """Hide each cell in turn, and compare it with the interval that it then gets."""
    values, labels = split_labels(tensor)
    if is_sparse(values):
        raise TypeError("For a sparse tensor, pass one of the imputer's models_.")
    values = read_with_nan(values, "tensor").astype(float)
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
        far &= _flag_outliers(cells, misses[seen], np.zeros(len(far)), limit)
    return cells[:, far], labels


def _flag_outliers(
    cells: np.ndarray, values: np.ndarray, expected: np.ndarray, limit: float
) -> np.ndarray:
    """Flag those of the sorted ``cells`` that are over ``limit`` deviations off."""
    residuals, round_off = values - expected, 1e-6 * np.abs(expected)
    misfits = np.abs(residuals) + round_off
    keys = [cell_keys(np.delete(cells, mode, 0))[0] for mode in range(len(cells))]
    peers: list[Peers] = [
        partial(_leave_one_out_mean, np.unique_inverse(k)[1]) for k in keys
    ]

    def scale(sizes: np.ndarray, trim: float) -> np.ndarray:
        # Zeros and repeats, where they are many, would take the scale to zero.
        if not (informative := (values != 0) & (sizes > 0)).any():
            return np.array(np.inf)
        usual = _slice_scales(cells, sizes, informative, trim)
        ratios, every = (sizes / usual).clip(max=limit), np.ones(len(sizes), bool)
        local = np.max(
            [_regress_on_peers(ratios, every, some) for some in peers], axis=0
        )
        return usual * np.maximum(local / ratios.mean(), 1)

    # A mode is ordered if neighbours predict clearly over half of the residuals.
    near, most = None, (count := np.sum(values != 0)) / 2 + count**0.5
    for rows, window in zip(cells, map(_neighbours, keys), strict=True):
        errors = np.abs(residuals - np.median(residuals[window], axis=0)) + round_off
        if (wins := np.sum((errors < np.abs(residuals)) & (values != 0))) > most:
            near, most, places = window, wins, rows
    if near is None:
        return np.abs(residuals) > limit * scale(misfits, limit)
    # The model then misses some of the signal, and such misfit has long tails.
    peers.append(lambda ratios, _: ratios[near].mean(axis=0))
    far = flags = np.abs(residuals) > 2 * limit * scale(misfits, 2 * limit)
    # As in Hampel's filter, an edge is no peak. Peaks come out a little lower for that.
    centres = np.median(values[near], axis=0)
    drift = np.sqrt(np.abs(places[near] - places).mean(axis=0).clip(1))  # across gaps
    reach = 0.85 * limit * drift * scale(np.abs(values - centres) / drift, 3 * limit)
    for _ in range(2):  # outliers must not serve as neighbours
        sound = np.where(flags, np.where(far, expected, centres), values)
        flags = np.abs(values - values.clip(*np.sort(sound[near], 0)[1:3])) > reach
    # Where neighbours would have shown so large an error, it is the model that errs.
    return flags | (far & (misfits < 2 * reach))


def _slice_scales(
    cells: np.ndarray, sizes: np.ndarray, informative: np.ndarray, trim: float
) -> np.ndarray:
    """A factor per slice: its geometric mean, and then a trimmed root mean square."""
    logs, level = np.log(np.where(informative, sizes, 1)), np.zeros(len(sizes))
    modes = [partial(_leave_one_out_mean, rows) for rows in cells]
    samples, *modes = sorted(
        modes, key=lambda m: _regress_on_peers(logs, informative, m).var()
    )
    for slices in modes:
        level += _regress_on_peers(logs - level, informative, slices)
    # A sample that is fitted closely by chance must not narrow its own scale.
    least = np.exp(
        level + _regress_on_peers(logs - level, informative, samples).clip(0)
    )
    scale = least * np.median((sizes / least)[informative]) / 0.6745
    for slices in 4 * modes:
        ratios = (sizes / scale).clip(max=trim)
        variances = _regress_on_peers(ratios**2, ratios < trim, slices)
        scale = np.maximum(scale * np.sqrt(variances.clip(0)), least)
    return scale


def _regress_on_peers(
    values: np.ndarray, counted: np.ndarray, peers: Peers
) -> np.ndarray:
    """Regress values on their peers' mean, so that peers count as far as they tell."""
    mean = values[counted].mean()
    theirs = peers(values - mean, counted)
    known = theirs * counted
    return mean + theirs * np.clip(known @ (values - mean) / (known @ known or 1), 0, 1)


def _leave_one_out_mean(
    groups: np.ndarray, values: np.ndarray, counted: np.ndarray
) -> np.ndarray:
    """The mean of the other counted values in each one's group."""
    sums = np.bincount(groups, values * counted)[groups] - values * counted
    return sums / (np.bincount(groups, counted)[groups] - counted).clip(1)


def _neighbours(fibres: np.ndarray) -> np.ndarray:
    """The two observed cells on each side in a cell's fibre, mirrored at its ends."""
    order = np.argsort(fibres, kind="stable")
    near, keys = np.empty((4, len(order)), np.intp), fibres[order]
    for row, step in zip(near, (-2, -1, 1, 2), strict=True):
        inside = np.roll(keys, step) == keys
        row[order] = np.where(inside, np.roll(order, step), np.roll(order, -step))
    return near
