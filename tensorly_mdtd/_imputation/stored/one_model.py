"""Fill stored data from one CP model of the whole, fitted block by block."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from ..._arguments.init import GivenStart, read_init
from ..._arguments.inputs import Inputs
from ..._arguments.options import is_auto, read_settings
from ..._backend.algebra import absorb, khatri_rao
from ..._backend.arrays import to_numpy
from ..._data import open_data
from ..._decomposition.fitter import Fitter
from ..._decomposition.gaps import warn_undetermined
from ..._decomposition.posing import can_be_positive
from ..._decomposition.scoring import least_squares_rows
from ..blending.filler import Setup
from ..bounds import FillLimits
from ..fillers.cp.forms import Form
from ..fillers.cp.trials import Modeller
from ..gappy_arrays import interpolated, or_else
from ..scale import Scale
from ..state import ImputerState
from .blocks import mapped, taken

# Each sweep reads all the data, and the start leaves them little to do.
_TOL = 2e-3
# Sweeps of the start cost little, as its cells are in memory.
_START_SWEEPS, _START_TOL = 100, 1e-6
_LEAST_SHARE = 0.1  # of the residual, below which blocks need no halo


def by_one_model(setup: Setup, sampled: ImputerState, limits: FillLimits) -> Any:
    """Fill the setup's Dask array, in the form and at the rank that suited a sample."""
    array, layout, options = setup.data.source, setup.data.layout, setup.options
    settings = sampled.members[0].settings
    form = Form(*(settings[name] for name in Form._fields))
    if (
        form.models_rates
        and is_auto(options.loss)
        and not can_be_positive(setup.inputs)
    ):
        form = form._replace(loss="squared")  # the sample lacked some of the atoms
    setup = replace(setup, options=options._replace(tol=max(options.tol, _TOL)))
    modeller = Modeller(setup, setup.data, form)
    sides = sampled.data().array_on(Scale(), form.period).shape
    scaled = setup.data.array_on(modeller.scale, form.period)
    start = _start(scaled, modeller.fitter, sides, settings["rank"])
    # So many cells need no penalty that is not pinned.
    candidate = modeller.space.none(len(start.weights) if start else settings["rank"])
    member = modeller.member(candidate, modeller.fit(candidate, start, effort=2))
    outcome = "Its fill is a guess; pass where to leave it NaN."
    warn_undetermined(setup.inputs, member.undetermined, outcome)
    mode = layout.ordered[0] if layout.ordered and options.local is not False else None
    share = 0.0 if mode is None else _residual_share(sampled, mode)
    mode, factors = (
        mode if share else None,
        absorb(member.model.weights, member.factors),
    )
    return mapped(array, mode, _OneModel(factors, member.scale(), limits, mode, share))


def _start(
    array: Any, fitter: Fitter, sides: Sequence[int], rank: int
) -> GivenStart | None:
    """Fit the cells at some rows of each mode, then solve for each mode's other rows.

    That uses few cells, and leaves the sweeps over all of them little to do.
    """
    inputs, rng = fitter.inputs, fitter.rng
    rows = {
        mode: np.sort(rng.permutation(length)[:side])
        for mode, (length, side) in enumerate(zip(array.shape, sides, strict=True))
    }
    core = Inputs(open_data(taken(array, rows).compute()), [None] * array.ndim, None)
    if not core.data.norm or fitter.unit != 1:
        return None  # the cells show nothing, or their squares would overflow
    settings = read_settings(core, n_iter_max=_START_SWEEPS, tol=_START_TOL)
    small = Fitter.of(core, fitter.family, rng).fit(rank, settings).model()
    weights, factors = to_numpy(small.weights).astype(float), []
    alive = weights > 0
    for mode in rows:
        fibres = taken(array, {m: some for m, some in rows.items() if m != mode})
        solved = least_squares_rows(open_data(fibres), small.factors, mode, alive)
        factors.append(solved[:, alive] / weights[alive])
    if not alive.any():
        return None
    whole, bare = (weights[alive], factors), replace(inputs, labels=None)
    return cast(GivenStart, read_init(whole, bare, int(alive.sum()), (), ()))


def _residual_share(sampled: ImputerState, mode: int) -> float:
    """The slope ``b`` of ``r_t ~ b (r_(t-1) + r_(t+1)) / 2``, for the residual r."""
    values, units = sampled.data().source, sampled.ensemble.units
    cells = np.indices(values.shape).reshape(values.ndim, -1)
    model = sampled.members[0].predict(cells).reshape(values.shape)
    lines = np.moveaxis(units.forward(values) - units.forward(model), mode, 0)
    own, beside = lines[1:-1], (lines[:-2] + lines[2:]) / 2
    both = ~np.isnan(own + beside)
    share = own[both] @ beside[both] / (beside[both] @ beside[both] or 1)
    return float(min(share, 1)) if share > _LEAST_SHARE else 0.0


@dataclass(frozen=True)
class _OneModel:
    """A block's fill is the model plus a ``share`` of its interpolated residual."""

    factors: Sequence[np.ndarray]
    scale: Scale
    limits: FillLimits
    mode: int | None
    share: float

    def __call__(self, block: np.ndarray, index: Sequence[slice]) -> np.ndarray:
        first, *others = (
            factor[rows] for factor, rows in zip(self.factors, index, strict=True)
        )
        product = (first @ khatri_rao(others).T).reshape(block.shape)
        model = self.scale.backward(product)
        if self.mode is not None:
            model += self.share * or_else(interpolated(block - model, self.mode), 0)
        limits = self.limits.within(index).given(block < 0)
        gaps, filled = np.nonzero(np.isnan(block)), block.copy()
        filled[gaps] = limits(model[gaps], np.stack(gaps))
        return filled
