"""Fill stored data from one CP model of the whole, fitted block by block."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._arguments.family import read_family
from ..._arguments.inputs import Inputs
from ..._arguments.options import read_settings
from ..._base.algebra import absorb, khatri_rao
from ..._base.backend import to_numpy
from ..._base.checks import check_random_state
from ..._data import open_data
from ..._decomposition.fitter import Fitter
from ..._decomposition.gaps import warn_undetermined
from ...dictionaries import dct
from ..cp.forms import backward, forward
from ..fitted import Fitted
from ..limits import Limits
from ..local.lines import along, interpolated, or_else
from ..options import Options, is_auto
from .blocks import mapped

_SWEEPS, _TOL = 30, 2e-3


def by_one_model(
    array: Any, inputs: Inputs, fitted: Fitted, limits: Limits, options: Options
) -> Any:
    settings, units, layout = (
        fitted.trained.members[0].settings,
        fitted.units,
        fitted.layout,
    )
    centres, sizes = np.zeros([1] * array.ndim), np.ones([1] * array.ndim)
    if settings["center"] and len(units.sizes) in (1, array.shape[units.mode or 0]):
        centres, sizes = (
            along(v, units.mode or 0, array.ndim) for v in (units.centres, units.sizes)
        )
    scaled = (
        array
        if not settings["center"]
        else ((array - centres) / sizes).astype(array.dtype)
    )
    stabilizer = settings["stabilizer"]
    scaled = scaled if stabilizer == "none" else forward(scaled.clip(0), stabilizer)
    atoms = [
        dct(array.shape[m])
        if d is None and m in layout.ordered and m != units.mode
        else d
        for m, d in enumerate(inputs.dictionaries)
    ]
    inputs = Inputs(open_data(scaled), atoms, inputs.labels)
    pins = {
        name: getattr(options, name)
        for name in ("l1_reg", "smoothness", "weight_reg", "refit")
        if not is_auto(getattr(options, name))
    }
    chosen = read_settings(
        inputs,
        **{"l1_reg": 0, **pins},
        n_iter_max=options.n_iter_max or _SWEEPS,
        tol=_TOL,
    )
    fitter = Fitter.of(
        inputs,
        read_family(settings["loss"], options.non_negative, inputs),
        check_random_state(0),
    )
    model = fitter.fit(settings["rank"], replace(chosen, tol_of_error=True)).model()
    empty = [np.flatnonzero(counts == 0) for counts in fitter.problem.data.counts]
    warn_undetermined(inputs, empty, "Its fill is a guess; pass where to leave it NaN.")
    factors = [
        to_numpy(factor).astype(float)
        for factor in absorb(model.weights, model.factors)
    ]
    mode = layout.ordered[0] if layout.ordered and options.local is not False else None
    share = 0.0 if mode is None else _residual_share(fitted, mode)
    mode = mode if share else None
    return mapped(
        array, mode, _OneModel(factors, centres, sizes, stabilizer, limits, mode, share)
    )


def _residual_share(fitted: Fitted, mode: int) -> float:
    """How much of its neighbours' mean residual a cell of the sample has itself."""
    values = np.asarray(fitted.trusted_values())
    cells = np.indices(values.shape).reshape(values.ndim, -1)
    residual = fitted.units.forward(values) - fitted.units.forward(
        fitted.trained.members[0].predict(cells).reshape(values.shape)
    )
    lines = np.moveaxis(residual, mode, 0)
    own, beside = lines[1:-1], (lines[:-2] + lines[2:]) / 2
    both = ~np.isnan(own + beside)
    share = own[both] @ beside[both] / (beside[both] @ beside[both] or 1)
    return float(min(share, 1)) if share > 0.1 else 0.0


@dataclass(frozen=True)
class _OneModel:
    """A block's fill is the model plus a ``share`` of its interpolated residual."""

    factors: Sequence[np.ndarray]
    centres: np.ndarray
    sizes: np.ndarray
    stabilizer: str
    limits: Limits
    mode: int | None
    share: float

    def __call__(self, block: np.ndarray, index: Sequence[slice]) -> np.ndarray:
        first, *others = (
            factor[rows] for factor, rows in zip(self.factors, index, strict=True)
        )
        product = khatri_rao(others)
        centres, sizes = (
            part[
                tuple(
                    rows if n > 1 else slice(None)
                    for rows, n in zip(index, part.shape, strict=True)
                )
            ]
            for part in (self.centres, self.sizes)
        )
        model = (
            backward((first @ product.T).reshape(block.shape), self.stabilizer) * sizes
            + centres
        )
        if self.mode is not None:
            model += self.share * or_else(interpolated(block - model, self.mode), 0)
        limits, gaps = self.limits.within(index), np.nonzero(np.isnan(block))
        if (block < 0).any():
            limits = replace(limits, floor=limits.floor - np.inf)
        filled = block.copy()
        filled[gaps] = limits(model[gaps], np.stack(gaps))
        return filled
