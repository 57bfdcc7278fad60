"""Fill a tensor that is too large for memory, a block at a time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import tensorly as tl
from scipy.linalg import khatri_rao

from .._backend.arrays import to_numpy
from .._backend.resources import serial_blas
from .._base.checks import check_random_state, preview, suppress_warnings, warn
from .._decomposition.inputs import Inputs, read_inputs, unlabelled_mask
from .._decomposition.parafac import MDTD, dictionary_parafac
from .._labels.containers import attach_labels, wrap_like
from .._labels.coordinates import check_coordinates, is_time
from .._labels.modes import Labels, describe_mode
from .._labels.unwrapping import materialize_exactly
from .._model.cp_tensor import DictionaryCPTensor
from ..dictionaries._dictionary import implies_order
from . import chunks
from .bounds import FillLimits, check_not_categorical, dtypes_of, read_limits
from .chunks import BLOCK_CELLS, Rows, checked_out, dask_array, taken, with_halo, write
from .input_tensor import as_matrix
from .masked import along, interpolated, or_else, other_modes
from .preparation import open_modes
from .scaling import moments
from .state import ImputerState

# Each sweep reads all the data, and the start leaves them little to do.
_SWEEPS, _TOL = 30, 2e-3
_LEAST_SHARE = 0.1  # of the residual, below which blocks need no halo


@dataclass(frozen=True)
class OneModel:
    """Fills a Dask array as suited ``sampled``, the imputer of its ``rows``."""

    sampled: Any
    rows: Rows
    atoms: list[Any]
    limits: FillLimits
    named: Callable[[Any], Any]  # gives an array the names of the modes

    def __call__(self, array: Any) -> Any:
        da, order = dask_array(), array.ndim
        units = self.sampled._state.ensemble.units
        negative, *seen = da.compute(
            (array < 0).any(other_modes(order, units.mode), keepdims=True),
            *[(~da.isnan(array)).any(other_modes(order, m)) for m in range(order)],
        )
        lacked_variables = len(units.sizes) < negative.size
        scales = units.transforms.shared() if lacked_variables else units.transforms
        spread = partial(along, mode=scales.mode or 0, order=order)
        turns, slices = spread(scales.turns), spread(np.arange(len(scales.turns)))
        logs = replace(scales, turns=0 * scales.turns).forward(array, None, np.zeros(1))
        steps = (scales.backward, scales.wrapped) if scales.applied.any() else ()
        roots = self.sampled.settings_["stabilizer"] == "sqrt" and not steps
        if turns.any():  # angles jump at the cut, where their cosines and sines do not
            radians = 2 * np.pi / np.where(turns, turns, 1)
            cos, sin = (
                self._model(da.where(turns, wave(array * radians), logs), seen, roots)
                for wave in (da.cos, da.sin)
            )
            model = da.where(turns, da.arctan2(sin, cos) / radians, cos)
        else:
            model = self._model(logs.astype(array.dtype), seen, roots)
        for step in steps:
            each = da.broadcast_to(slices, model.shape).rechunk(model.chunks)
            model = da.map_blocks(step, model, each, meta=model._meta)
        return da.maximum(model, np.where(negative, -np.inf, self.limits.floor))

    def _model(self, array: Any, seen: list[np.ndarray], roots: bool) -> Any:
        """A CP model of an array or of its ``roots``, plus a share of its residual.

        ``seen`` flags the slices of each mode that have an observed cell.
        """
        da, settings, order = dask_array(), self.sampled.settings_, array.ndim
        scaled = da.sqrt(array.clip(0)) if roots else array
        if standardised := settings["center"] or settings["balance"]:
            centres, sizes = self._units(scaled)
            scaled = ((scaled - centres) / sizes).astype(array.dtype)
        meta = array._meta
        parts, options = [], {"concatenate": True, "align_arrays": False}
        for mode, factor in enumerate(self._factors(scaled)):
            if self.atoms[mode] is None and not seen[mode].all():
                factor = self._completed(factor, seen[mode], mode)
            parts += [da.from_array(factor, (array.chunks[mode], -1)), (mode, order)]
        model = da.blockwise(_product, range(order), *parts, meta=meta, **options)
        model = model * sizes + centres if standardised else model
        model = model.clip(0) ** 2 if roots else model
        for mode in settings["ordered_modes"][:1] if self.sampled.local else ():
            residual = array - model
            share = _share(taken(residual, self.rows).compute(), mode)
            if share > _LEAST_SHARE:
                model += share * with_halo(partial(_bridged, mode=mode), residual, mode)
        return model

    def _units(self, array: Any) -> list[np.ndarray]:
        """The centres and sizes of the variables, or of the most uneven plain mode."""
        settings = self.sampled.settings_
        if (mode := settings["variable_mode"]) is None and not settings["center"]:
            sample = taken(array, self.rows).compute()
            plain = [m for m, atoms in enumerate(self.atoms) if atoms is None]
            spreads = {m: np.log(np.hypot(*moments(sample, m))).std() for m in plain}
            mode = max(plain, key=spreads.__getitem__, default=None)
        means, sizes = moments(array, mode)
        centres = means * settings["center"]
        parts = centres, np.hypot(means - centres, sizes)
        return [along(part, mode or 0, array.ndim) for part in parts]

    @suppress_warnings()  # the user never sees the components
    def _factors(self, array: Any) -> list[np.ndarray]:
        """The factors of the whole, with the weights in the first."""
        given, settings = self.sampled.get_params(), self.sampled.settings_
        names = "loss", "l1_reg", "smoothness", "weight_reg", "refit"
        pinned = {n: given[n] for n in names if str(given[n]) != "auto"}
        # The sample lacked some atoms, which may rule out the loss that it chose.
        loss = pinned.pop("loss", "squared" if any(self.atoms) else settings["loss"])
        rng, positive = check_random_state(given["random_state"]), given["non_negative"]
        fit = partial(dictionary_parafac, rank=settings["rank"], random_state=rng)
        fit = partial(fit, loss=loss, non_negative=positive)
        pinned["init"], error = self._start(array, fit, rng)
        pinned["n_iter_max"] = given["n_iter_max"] or _SWEEPS
        pinned["tol"] = max(given["tol"] or 0, _TOL) * error
        weights, factors = fit(self.named(array), dictionaries=self.atoms, **pinned)
        return [tl.to_numpy(factor) for factor in (factors[0] * weights, *factors[1:])]

    def _start(self, array: Any, fit: Any, rng: Any) -> tuple[Any, float]:
        """Fit the cells at random rows of each mode, then solve for the other rows.

        That uses few cells, and leaves the sweeps over all of them little to do. Also
        returns the small fit's relative error.
        """
        orders = enumerate(map(rng.permutation, array.shape))
        rows = {m: np.sort(order[: len(self.rows[m])]) for m, order in orders}
        if not np.nan_to_num(core := taken(array, rows).compute()).any():
            return "auto", 1.0
        small = fit(self.named(core), n_iter_max=100, tol=1e-6)
        # By least squares whatever the loss, since any other takes many passes.
        plain = DictionaryCPTensor(small.weights, small.factors, [None] * array.ndim)
        factors = []
        for mode in rows:
            fibres = taken(array, {m: some for m, some in rows.items() if m != mode})
            fibres = fibres.compute() if fibres.size <= 8 * BLOCK_CELLS else fibres
            scores = tl.to_numpy(MDTD.from_model(plain).transform(fibres, mode))
            factors.append(or_else(scores, tl.to_numpy(small.factors[mode]).mean(0)))
        return (small.weights, factors), small.report.errors[-1]

    def _completed(self, factor: np.ndarray, seen: np.ndarray, mode: int) -> np.ndarray:
        """Give rows to slices with no observed cell: in order, or else the mean one."""
        if mode in self.sampled.settings_["ordered_modes"]:
            with suppress_warnings():
                imputer = type(self.sampled)({0: "dct"}, random_state=0)
                return tl.to_numpy(imputer.fit_transform(factor, seen[:, None]))
        exists = self.limits.exists.any(other_modes(len(self.atoms), mode))
        if (lost := ~seen & exists).any():
            warn(
                f"Nothing determines index {preview(np.flatnonzero(lost))} of "
                f"{describe_mode(mode, self.sampled.models_[0].labels)}: no cell there "
                "is observed. Its fill is a guess; pass where to leave it NaN."
            )
        return np.where(seen[:, None], factor, factor[seen].mean(axis=0))


def _product(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    return (first @ reduce(khatri_rao, others).T).reshape(-1, *map(len, others))


def _share(residual: np.ndarray, mode: int) -> float:
    """The slope ``b`` of ``r_t ~ b (r_(t-1) + r_(t+1)) / 2``, for the residual r."""
    lines = np.moveaxis(residual, mode, 0) / (np.nan_to_num(abs(residual)).max() or 1)
    own, beside = lines[1:-1], (lines[:-2] + lines[2:]) / 2
    both = ~np.isnan(own + beside)
    return float(min(own[both] @ beside[both] / (beside[both] @ beside[both] or 1), 1))


def _bridged(residual: np.ndarray, mode: int) -> np.ndarray:
    return or_else(interpolated(residual, mode), 0)


def filled_in_blocks(imputer: Any, tensor: Any, mask: Any) -> tuple[Any, ImputerState]:
    """Return the fill that an ``MDTDImputer`` asks for, and what its sample showed."""
    tensor, out = materialize_exactly(tensor), imputer.out
    values, entries, seen, labels = as_matrix(tensor, imputer.dictionaries, mask)
    inputs = read_inputs(values, entries, seen, labels)
    given = chunks.as_dask(values, unlabelled_mask(seen, inputs.labels))
    kept = (..., 0) if labels else ...  # a series loses its second mode again
    check_not_categorical(dtypes := dtypes_of(tensor), given)
    limits = read_limits(imputer.bounds, imputer.where, inputs, dtypes)
    if out is not None:
        array, order = checked_out(out, given[kept], tensor, mask)
    filled, sampled = _filled(imputer, given, inputs, entries, limits)
    if out is not None:
        write(array, order.of_values(filled[kept]), order.of_values(given[kept]))
        return out, sampled._state
    from_frame = inputs.labels and inputs.labels.from_frame
    return filled[kept] if from_frame else wrap_like(
        tensor, filled[kept]
    ), sampled._state


def _filled(
    imputer: Any, given: Any, inputs: Inputs, entries: Any, limits: FillLimits
) -> tuple[Any, Any]:
    """The fill of a Dask array, and the imputer that was fitted to its sample."""
    da, mode, labels = chunks.dask_array(), _long_mode(inputs), inputs.labels
    lower, upper, exists = limits.lower, limits.upper, limits.exists
    array = given if exists.all() else da.where(exists, given, np.nan)
    if not exists.any():
        raise ValueError("where leaves no cell. True marks the cells that exist.")
    sample, rows = chunks.sample_of(array, mode)
    # New slices cannot have limits of their own, so they get the widest at first.
    along = () if mode is None else mode
    stated = np.where(limits.floor == 0, np.nan, lower)
    widest = stated.min(along, keepdims=True), upper.max(along, keepdims=True)
    sampled = type(imputer)(**imputer.get_params()).set_params(
        dictionaries=_atoms_of_sample(inputs, entries, sample.shape),
        bounds=[chunks.taken(end, rows) for end in widest],
        where=chunks.taken(exists.any(along, keepdims=True), rows),
        mask=None,
        lazy=False,
        out=None,
    )

    def named(part: Any) -> Any:  # as options may name the modes
        names = labels and Labels(labels.dims, (None,) * part.ndim, "list")
        return attach_labels(part, names) if names else part

    filled = to_numpy(sampled.fit_transform(named(sample)))
    for some in sampled.settings_["ordered_modes"]:
        check_coordinates(labels, some, "fills of stored data")
    if sample.shape == given.shape:
        filled = da.from_array(filled, given.chunks)
    elif mode is None:
        filled = OneModel(sampled, rows, inputs.dictionaries, limits, named)(array)
    else:
        sampled.transform(sample.take([0], mode), mode=mode)  # prepares for the others
        fill, array = partial(_new_slices, sampled, mode), _in_slices(array, mode)
        filled = chunks.with_halo(fill, array, mode)
    parts = given.rechunk(filled.chunks), filled, lower, upper, exists
    return da.core.elemwise(_limited, *parts, dtype=given.dtype), sampled


def _long_mode(inputs: Inputs) -> int | None:
    """A mode whose slices are small enough for the sample to hold many: time, if so."""
    data, coords = inputs.data, inputs.labels and inputs.labels.coords
    modes = {
        mode: (bool(coords and is_time(coords[mode])), length)
        for mode, length in enumerate(data.shape)
        if chunks.FEWEST_SLICES * (data.size // length) <= chunks.SAMPLE_CELLS
        and not ((atoms := inputs.dictionaries[mode]) and atoms.has_graph)
    }
    return max(modes, key=modes.__getitem__, default=None)


def _atoms_of_sample(inputs: Inputs, entries: Any, sides: Any) -> dict[int, Any]:
    """Atoms belong to a whole mode. A part of one gets cosines, if it is ordered."""
    atoms: dict[int, Any] = {}
    for mode in set(range(len(sides))) - open_modes(entries, inputs):
        given, whole = inputs.dictionaries[mode], sides[mode] == inputs.data.shape[mode]
        ordered = given is not None and implies_order(given)
        atoms[mode] = given if whole else "dct" if ordered else None
    return atoms


def _in_slices(array: Any, mode: int) -> Any:
    """Cut along one mode only, and there into chunks that are worth a halo."""
    own = array.chunks[mode]
    most = chunks.BLOCK_CELLS * array.shape[mode] // array.size // 2
    suits = min(own[:-1], default=0) >= chunks.HALO and max(own) <= most
    others = dict.fromkeys(range(array.ndim), -1)
    return array.rechunk(others | {mode: own if suits else most})


@serial_blas()  # Dask gives each core a block of its own
def _new_slices(imputer: Any, mode: int, block: np.ndarray) -> np.ndarray:
    has_gaps = not np.isfinite(block).all()
    return to_numpy(imputer.transform(block, mode=mode)) if has_gaps else block


def _limited(given: Any, filled: Any, lower: Any, upper: Any, exists: Any) -> Any:
    filled = np.where(exists, filled.clip(lower, upper), np.nan)
    return np.where(np.isnan(given), filled, given).astype(given.dtype, copy=False)
