"""Fill stored data from one CP model of the whole, fitted block by block."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import tensorly as tl
from scipy.linalg import khatri_rao

from ..._api.checks import check_random_state, preview
from ..._api.warnings import quietly, warn
from ..._containers.labels import describe_mode
from ..._decomposition.parafac import MDTD, dictionary_parafac
from ..._model import DictionaryCPTensor
from ..bounds import FillLimits
from ..gappy_arrays import along, interpolated, or_else, other_modes
from ..inspection.units import moments
from .blocks import BLOCK_CELLS, Rows, dask_array, taken, with_halo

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

    @quietly()  # the components are no result, so their faults are not the user's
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
            with quietly():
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
