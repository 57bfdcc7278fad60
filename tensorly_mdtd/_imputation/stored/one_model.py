"""Fill stored data from one CP model of the whole, fitted block by block."""

from collections.abc import Mapping
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ..._api.checks import check_random_state, preview
from ..._api.warnings import quietly, warn
from ..._arguments.inputs import Inputs
from ..._arguments.options import is_auto
from ..._backend.algebra import khatri_rao
from ..._backend.arrays import to_numpy
from ..._containers.labels import describe_mode
from ..._decomposition.parafac import MDTD, dictionary_parafac
from ..._model import DictionaryCPTensor
from ..bounds import FillLimits
from ..gappy_arrays import along, interpolated, or_else, other_modes
from ..inspection.units import moments
from .blocks import BLOCK_CELLS, dask_array, taken, with_halo

# Each sweep reads all the data, and the start leaves them little to do.
_SWEEPS, _TOL = 30, 2e-3
_MOST_RADIANS = 7  # a turn, with room for rounding; larger angles are in degrees
_LEAST_SHARE = 0.1  # of the residual, below which blocks need no halo


Rows: TypeAlias = Mapping[int, np.ndarray]


def by_one_model(
    array: Any, inputs: Inputs, sampled: Any, rows: Rows, limits: FillLimits
) -> Any:
    """Fill a Dask array in the way that suited ``sampled``, the imputer of ``rows``."""
    da, settings, order = dask_array(), sampled.settings_, array.ndim
    mode, scales = settings["variable_mode"], np.array(settings["scales"])
    negative, in_degrees, *seen = da.compute(
        (array < 0).any(other_modes(order, mode), keepdims=True),
        (array > _MOST_RADIANS).any(other_modes(order, mode), keepdims=True),
        *[(~da.isnan(array)).any(other_modes(order, m)) for m in range(order)],
    )
    if len(scales) < negative.size:  # the sample lacked some of the variables
        scales = scales[:1] if len(set(scales)) == 1 else np.array(["none"])
    logs, angles = (along(scales == s, mode or 0, order) for s in ("log", "circle"))
    roots = settings["stabilizer"] == "sqrt" and not (logs | angles).any()
    modelled = partial(_model, inputs, sampled, rows, seen, limits, roots)
    if logs.any():
        array = da.where(logs, da.log(da.where(array > 0, array, np.nan)), array)
    if angles.any():  # they jump at the cut, where their cosines and sines do not
        unit, origin = np.where(in_degrees, np.pi / 180, 1), -np.pi * negative
        cos, sin = (
            modelled(da.where(angles, wave(array * unit - origin), array))
            for wave in (da.cos, da.sin)
        )
        turned = da.arctan2(sin, cos) % (2 * np.pi)
        model = da.where(angles, (origin + turned) / unit, cos)
    else:
        model = modelled(array)
    if logs.any():
        model = da.where(logs, da.exp(model * logs), model)
    return da.maximum(model, np.where(negative, -np.inf, limits.floor))


def _model(
    inputs: Inputs,
    sampled: Any,
    rows: Rows,
    seen: list[np.ndarray],
    limits: FillLimits,
    roots: bool,
    array: Any,
) -> Any:
    """A CP model of an array or of its ``roots``, plus a share of its residual.

    ``seen`` flags the slices of each mode that have an observed cell.
    """
    da, settings, order = dask_array(), sampled.settings_, array.ndim
    scaled = da.sqrt(array.clip(0)) if roots else array
    if standardised := settings["center"] or settings["balance"]:
        centres, sizes = _units(scaled, inputs, settings, rows)
        scaled = ((scaled - centres) / sizes).astype(array.dtype)
    parts, meta = [], array._meta
    for mode, factor in enumerate(_factors(scaled, inputs, sampled, rows)):
        if inputs.dictionaries[mode] is None and not seen[mode].all():
            factor = _completed(factor, seen[mode], mode, inputs, sampled, limits)
        parts += [da.from_array(factor, (array.chunks[mode], -1)), (mode, order)]
    model = da.blockwise(
        _product, range(order), *parts, concatenate=True, align_arrays=False, meta=meta
    )
    model = model * sizes + centres if standardised else model
    model = model.clip(0) ** 2 if roots else model
    for mode in settings["ordered_modes"][:1] if sampled.local else ():
        residual = array - model
        if (share := _share(taken(residual, rows).compute(), mode)) > _LEAST_SHARE:
            model += share * with_halo(partial(_bridged, mode=mode), residual, mode)
    return model


def _units(array: Any, inputs: Inputs, settings: Any, rows: Rows) -> list[np.ndarray]:
    """The centres and sizes of the variables, or of the most uneven plain mode."""
    if (mode := settings["variable_mode"]) is None and not settings["center"]:
        sample = taken(array, rows).compute()
        plain = [m for m, atoms in enumerate(inputs.dictionaries) if atoms is None]
        spreads = {m: np.log(np.hypot(*moments(sample, m))).std() for m in plain}
        mode = max(plain, key=spreads.__getitem__, default=None)
    means, sizes = moments(array, mode)
    centres = means * settings["center"]
    parts = centres, np.hypot(means - centres, sizes)
    return [along(part, mode or 0, array.ndim) for part in parts]


@quietly()  # the components are no result, so their faults are not the user's concern
def _factors(array: Any, inputs: Inputs, sampled: Any, rows: Rows) -> list[np.ndarray]:
    """The factors of the whole, with the weights in the first."""
    rank, loss = sampled.settings_["rank"], sampled.settings_["loss"]
    if is_auto(sampled.loss) and any(inputs.dictionaries):
        loss = "squared"  # the sample lacked some atoms, which may rule the others out
    rng = check_random_state(sampled.random_state)
    options = {"loss": loss, "non_negative": sampled.non_negative, "random_state": rng}
    rows = {m: np.sort(rng.permutation(array.shape[m])[: len(rows[m])]) for m in rows}
    options["init"], error = _start(array, rank, rows, options)
    for name in ("l1_reg", "smoothness", "weight_reg", "refit"):
        if not is_auto(pinned := getattr(sampled, name)):
            options[name] = pinned
    options["n_iter_max"] = sampled.n_iter_max or _SWEEPS
    options["tol"] = max(sampled.tol or 0, _TOL) * error
    weights, factors = dictionary_parafac(array, rank, inputs.dictionaries, **options)
    return [to_numpy(factor) for factor in (factors[0] * weights, *factors[1:])]


def _start(array: Any, rank: int, rows: Rows, options: Any) -> tuple[Any, float]:
    """Fit the cells at some ``rows`` of each mode, then solve for the other rows.

    That uses few cells, and leaves the sweeps over all of them little to do. Also
    returns the small fit's relative error.
    """
    if not np.nan_to_num(core := taken(array, rows).compute()).any():
        return "auto", 1.0
    small, errors = dictionary_parafac(
        core, rank, n_iter_max=100, tol=1e-6, return_errors=True, **options
    )
    # By least squares whatever the loss, since any other takes many passes.
    plain = DictionaryCPTensor(small.weights, small.factors, [None] * array.ndim)
    factors = []
    for mode in rows:
        fibres = taken(array, {m: some for m, some in rows.items() if m != mode})
        fibres = fibres.compute() if fibres.size <= 8 * BLOCK_CELLS else fibres
        scores = to_numpy(MDTD.from_model(plain).transform(fibres, mode))
        factors.append(or_else(scores, to_numpy(small.factors[mode]).mean(axis=0)))
    return (small.weights, factors), errors[-1]


def _completed(
    factor: np.ndarray,
    seen: np.ndarray,
    mode: int,
    inputs: Inputs,
    sampled: Any,
    limits: FillLimits,
) -> np.ndarray:
    """Give rows to the slices with no observed cell: in order, or else the mean one."""
    if mode in sampled.settings_["ordered_modes"]:
        with quietly():
            imputer = type(sampled)({0: "dct"}, random_state=0)
            return to_numpy(imputer.fit_transform(factor, seen[:, None]))
    if (lost := ~seen & limits.exists.any(other_modes(limits.exists.ndim, mode))).any():
        warn(
            f"Nothing determines index {preview(np.flatnonzero(lost))} of "
            f"{describe_mode(mode, inputs.labels)}: no cell there is observed. Its "
            "fill is a guess; pass where to leave it NaN."
        )
    return np.where(seen[:, None], factor, factor[seen].mean(axis=0))


def _product(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    return (first @ khatri_rao(others).T).reshape(-1, *map(len, others))


def _share(residual: np.ndarray, mode: int) -> float:
    """The slope ``b`` of ``r_t ~ b (r_(t-1) + r_(t+1)) / 2``, for the residual r."""
    lines = np.moveaxis(residual, mode, 0) / (np.nan_to_num(abs(residual)).max() or 1)
    own, beside = lines[1:-1], (lines[:-2] + lines[2:]) / 2
    both = ~np.isnan(own + beside)
    return float(min(own[both] @ beside[both] / (beside[both] @ beside[both] or 1), 1))


def _bridged(residual: np.ndarray, mode: int) -> np.ndarray:
    return or_else(interpolated(residual, mode), 0)
