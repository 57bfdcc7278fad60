"""Fill a tensor that is too large for memory, a block at a time.

All is tuned on a sample. Along a mode with small slices, each block is then filled as
new slices are. With no such mode, one CP model is fitted to the whole.
"""

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy.linalg import khatri_rao

from .._backend.arrays import to_numpy
from .._backend.resources import serial_blas
from .._base.checks import check_random_state, preview, suppress_warnings, warn
from .._decomposition.config import is_auto
from .._decomposition.inputs import Inputs, read_inputs, unlabelled_mask
from .._decomposition.parafac import MDTD, dictionary_parafac
from .._labels.containers import attach_labels, wrap_like
from .._labels.coordinates import check_coordinates, is_time
from .._labels.modes import describe_mode
from .._labels.unwrapping import materialize_exactly
from .._model.cp_tensor import DictionaryCPTensor
from ..dictionaries._dictionary import implies_order
from . import chunks
from .bounds import Limits, read_limits
from .chunks import block_cells, dask_array, take, with_halo
from .inputs import as_matrix, check_not_categorical
from .masked import along, interpolate, or_else, other_modes
from .options import open_modes
from .scaling import moments

# Each sweep reads all the data, and the start leaves them little to do.
_SWEEPS, _TOL = 30, 2e-3
_LEAST_SHARE = 0.1  # of the residual, below which blocks need no halo


def fill_in_blocks(imputer: Any, tensor: Any, mask: Any) -> tuple[Any, Any]:
    """Return the fill that an ``MDTDImputer`` asks for, and the sample's imputer."""
    if imputer.max_gap is not None:
        raise ValueError("max_gap needs the tensor in memory: drop lazy and out.")
    tensor, out = materialize_exactly(tensor), imputer.out
    values, atoms, seen, labels = as_matrix(tensor, imputer.dictionaries, mask)
    inputs = read_inputs(values, atoms, seen, labels)
    given = chunks.as_dask(values, unlabelled_mask(seen, inputs.labels))
    kept = (..., 0) if labels else ...  # a series loses its second mode again
    check_not_categorical(tensor, given)
    limits = read_limits(imputer.bounds, imputer.where, inputs, tensor)
    if out is not None:
        array, order = chunks.check_out(out, given[kept], tensor, mask)
    filled, sampled = _fill(imputer, given, inputs, limits)
    if out is not None:
        chunks.write(
            array, order.apply_to_array(filled[kept]), order.apply_to_array(given[kept])
        )
        return out, sampled
    from_frame = inputs.labels and inputs.labels.from_frame
    return wrap_like(None if from_frame else tensor, filled[kept]), sampled


def _fill(imputer: Any, given: Any, inputs: Inputs, limits: Limits) -> tuple[Any, Any]:
    """The fill of a Dask array, and the imputer that was fitted to its sample."""
    da, mode, exists = dask_array(), _long_mode(inputs), limits.exists
    if not exists.any():
        raise ValueError("where leaves no cell. True marks the cells that exist.")
    array = given if exists.all() else da.where(exists, given, np.nan)
    sample, rows = chunks.sample_of(array, mode)
    # Atoms belong to a whole mode. A part of one gets cosines, if it is ordered.
    atoms: Any = {}
    for m in set(rows) - open_modes(imputer.dictionaries, inputs):
        own, is_whole = inputs.dictionaries[m], len(rows[m]) == given.shape[m]
        atoms[m] = own if is_whole else "dct" if own and implies_order(own) else None
    # New slices cannot have limits of their own, so they get the widest at first.
    axis = () if mode is None else mode
    lower = np.where(limits.floor == 0, np.nan, limits.lower)
    widest = lower.min(axis, keepdims=True), limits.upper.max(axis, keepdims=True)
    options = imputer.get_params() | {"mask": None, "lazy": False, "out": None}
    sampled = type(imputer)(**options).set_params(
        dictionaries=atoms,
        bounds=[take(end, rows) for end in widest],
        where=take(exists.any(axis, keepdims=True), rows),
    )
    filled = to_numpy(sampled.fit_transform(_with_dims(sample, inputs)))
    for ordered in sampled.settings_["ordered_modes"]:
        check_coordinates(inputs.labels, ordered, "fills of stored data")
    if sample.shape == given.shape:
        filled = da.from_array(filled, given.chunks)
    elif mode is None:
        filled = _WholeModel(sampled, rows, inputs, limits)(array)
    else:
        sampled.transform(sample.take([0], mode), mode=mode)  # prepares for the others
        fill = partial(_fill_slab, sampled, mode)
        filled = with_halo(fill, _slabs(array, mode), mode)
    parts = given.rechunk(filled.chunks), filled, limits.lower, limits.upper, exists
    return da.core.elemwise(_merge, *parts, dtype=given.dtype), sampled


def _long_mode(inputs: Inputs) -> int | None:
    """A mode whose slices are small enough for the sample to hold many: time, if so."""
    data, coords = inputs.data, inputs.labels and inputs.labels.coords
    largest = block_cells(chunks.SAMPLE_CELLS) / chunks.FEWEST_SLICES
    modes = {
        mode: (bool(coords and is_time(coords[mode])), length)
        for mode, length in enumerate(data.shape)
        if data.size / length <= largest
        and not ((atoms := inputs.dictionaries[mode]) and atoms.has_graph)
    }
    return max(modes, key=modes.__getitem__, default=None)


def _with_dims(part: Any, inputs: Inputs) -> Any:
    """Give a part of the tensor the names of the modes, which options may use."""
    labels = inputs.labels and inputs.labels.without(range(part.ndim))
    return attach_labels(part, replace(labels, source="list")) if labels else part


def _slabs(array: Any, mode: int) -> Any:
    """Cut along one mode only, and there into chunks that are worth a halo."""
    own, most = array.chunks[mode], block_cells() * array.shape[mode] // array.size // 2
    suits = min(own[:-1], default=0) >= chunks.HALO and max(own) <= most
    others = dict.fromkeys(range(array.ndim), -1)
    return array.rechunk(others | {mode: own if suits else most})


@serial_blas()  # Dask gives each core a block of its own
def _fill_slab(imputer: Any, mode: int, block: np.ndarray) -> np.ndarray:
    has_gaps = not np.isfinite(block).all()
    return to_numpy(imputer.transform(block, mode=mode)) if has_gaps else block


def _merge(given: Any, filled: Any, lower: Any, upper: Any, exists: Any) -> Any:
    """The observed cells of a block, and in its gaps the fill within its limits."""
    filled = np.where(exists, filled.clip(lower, upper), np.nan)
    return np.where(np.isnan(given), filled, given).astype(given.dtype, copy=False)


@dataclass(frozen=True)
class _WholeModel:
    """Fills a Dask array by one CP model, as suited the imputer of its ``rows``."""

    sampled: Any
    rows: chunks.Rows
    inputs: Inputs
    limits: Limits

    def __call__(self, array: Any) -> Any:
        da, order, units = dask_array(), array.ndim, self.sampled._state.ensemble.units
        negative, *seen = da.compute(
            (array < 0).any(other_modes(order, units.mode), keepdims=True),
            *[(~da.isnan(array)).any(other_modes(order, m)) for m in range(order)],
        )
        # The sample may have lacked some of the variables.
        units = units.pool() if len(units.sizes) < negative.size else units
        transforms, roots = units.transforms, self.sampled.settings_["stabilizer"]
        roots = roots == "sqrt" and set(transforms.names) == {"none"}
        logs = transforms.log(array).astype(array.dtype)
        if (turns := along(transforms.turns, transforms.mode, order)).any():
            # Angles jump at the cut, where their cosines and sines do not.
            radians = 2 * np.pi / np.where(turns, turns, 1)
            cos, sin = (
                self._model(da.where(turns, wave(array * radians), logs), seen, roots)
                for wave in (da.cos, da.sin)
            )
            model = da.where(turns, da.arctan2(sin, cos) / radians, cos)
        else:
            model = self._model(logs, seen, roots)
        floor = np.where(negative, -np.inf, self.limits.floor)
        return da.maximum(transforms.inverse(model), floor)

    def _model(self, array: Any, seen: list[np.ndarray], roots: bool) -> Any:
        """A CP model of an array or of its ``roots``, plus a share of its residual.

        ``seen`` flags the slices of each mode that have an observed cell.
        """
        da, settings, order = dask_array(), self.sampled.settings_, array.ndim
        scaled = da.sqrt(array.clip(0)) if roots else array
        if standardised := settings["center"] or settings["balance"]:
            centres, sizes = self._units(scaled)
            scaled = ((scaled - centres) / sizes).astype(array.dtype)
        parts = []
        options = {"concatenate": True, "align_arrays": False, "meta": array._meta}
        for mode, factor in enumerate(self._factors(scaled)):
            if self.inputs.dictionaries[mode] is None and not seen[mode].all():
                factor = self._fill_rows(factor, seen[mode], mode)
            parts += [da.from_array(factor, (array.chunks[mode], -1)), (mode, order)]
        model = da.blockwise(_product, range(order), *parts, **options)
        model = model * sizes + centres if standardised else model
        model = model.clip(0) ** 2 if roots else model
        for mode in settings["ordered_modes"][:1] if self.sampled.local else ():
            share = _share(take(residual := array - model, self.rows).compute(), mode)
            if share > _LEAST_SHARE:
                model += share * with_halo(partial(_bridge, mode), residual, mode)
        return model

    def _units(self, array: Any) -> list[np.ndarray]:
        """The centres and sizes of the variables, or of the most uneven plain mode."""
        settings = self.sampled.settings_
        if (mode := settings["variable_mode"]) is None and not settings["center"]:
            sample = take(array, self.rows).compute()
            plain = [m for m, own in enumerate(self.inputs.dictionaries) if own is None]
            spreads = {m: np.log(np.hypot(*moments(sample, m))).std() for m in plain}
            mode = max(plain, key=spreads.__getitem__, default=None)
        means, sizes = moments(array, mode)
        centres = means * settings["center"]
        parts = centres, np.hypot(means - centres, sizes)
        return [along(part, mode, array.ndim) for part in parts]

    @suppress_warnings()  # the user never sees the components
    def _factors(self, array: Any) -> list[np.ndarray]:
        """The factors of the whole, with the weights in the first."""
        given, settings = self.sampled.get_params(), self.sampled.settings_
        names = "loss", "l1_reg", "smoothness", "weight_reg", "refit"
        pinned = {name: given[name] for name in names if not is_auto(given[name])}
        atoms = pinned["dictionaries"] = self.inputs.dictionaries
        # The sample lacked some atoms, which may rule out the loss that it chose.
        loss = pinned.pop("loss", "squared" if any(atoms) else settings["loss"])
        rng, positive = check_random_state(given["random_state"]), given["non_negative"]
        fit = partial(dictionary_parafac, rank=settings["rank"], random_state=rng)
        fit = partial(fit, loss=loss, non_negative=positive)
        pinned["init"], error = self._start(array, fit, rng)
        pinned["n_iter_max"] = given["n_iter_max"] or _SWEEPS
        pinned["tol"] = max(given["tol"] or 0, _TOL) * error
        weights, factors = fit(_with_dims(array, self.inputs), **pinned)
        return [to_numpy(factor) for factor in (factors[0] * weights, *factors[1:])]

    def _start(self, array: Any, fit: Any, rng: Any) -> tuple[Any, float]:
        """Fit the cells at random rows of each mode, then solve for the other rows.

        That uses few cells, and leaves the sweeps over all of them little to do. Also
        returns the small fit's relative error.
        """
        orders = enumerate(map(rng.permutation, array.shape))
        rows = {m: np.sort(order[: len(self.rows[m])]) for m, order in orders}
        if not np.nan_to_num(core := take(array, rows).compute()).any():
            return "auto", 1.0
        small = fit(_with_dims(core, self.inputs), n_iter_max=100, tol=1e-6)
        # By least squares whatever the loss, since any other takes many passes.
        plain = DictionaryCPTensor(small.weights, small.factors, [None] * array.ndim)
        factors = []
        for mode in rows:
            fibres = take(array, {m: some for m, some in rows.items() if m != mode})
            fibres = fibres.compute() if fibres.size <= 8 * block_cells() else fibres
            scores = to_numpy(MDTD.from_model(plain).transform(fibres, mode))
            factors.append(or_else(scores, to_numpy(small.factors[mode]).mean(0)))
        return (small.weights, factors), small.report.errors[-1]

    def _fill_rows(self, factor: np.ndarray, seen: np.ndarray, mode: int) -> np.ndarray:
        """Give rows to slices with no observed cell: in order, or else the mean one."""
        if mode in self.sampled.settings_["ordered_modes"]:
            with suppress_warnings():
                imputer = type(self.sampled)({0: "dct"}, random_state=0)
                return to_numpy(imputer.fit_transform(factor, seen[:, None]))
        exists = self.limits.exists.any(other_modes(self.limits.exists.ndim, mode))
        if (lost := ~seen & exists).any():
            warn(
                f"Nothing determines index {preview(np.flatnonzero(lost))} of "
                f"{describe_mode(mode, self.inputs.labels)}: no cell there is "
                "observed. Its fill is a guess; pass where to leave it NaN."
            )
        return np.where(seen[:, None], factor, factor[seen].mean(axis=0))


def _product(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """The block that has these rows of the factors."""
    return (first @ reduce(khatri_rao, others).T).reshape(-1, *map(len, others))


def _share(residual: np.ndarray, mode: int) -> float:
    """The slope ``b`` of ``r_t ~ b (r_(t-1) + r_(t+1)) / 2``, for the residual r."""
    lines = np.moveaxis(residual, mode, 0) / (np.nan_to_num(abs(residual)).max() or 1)
    own, beside = lines[1:-1], (lines[:-2] + lines[2:]) / 2
    both = ~np.isnan(own + beside)
    return float(min(own[both] @ beside[both] / (beside[both] @ beside[both] or 1), 1))


def _bridge(mode: int, residual: np.ndarray) -> np.ndarray:
    return or_else(interpolate(residual, mode), 0)
