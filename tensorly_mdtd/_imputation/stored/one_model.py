"""Fill stored data from one CP model of the whole, fitted block by block."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from ..._arguments.family import read_family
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
from ...dictionaries import dct
from ..cp.forms import backward, forward
from ..fitted import Fitted
from ..limits import Limits
from ..local.lines import along, interpolated, or_else
from ..options import Options
from .blocks import mapped, taken

_SWEEPS, _TOL = 30, 2e-3
# Sweeps of the start cost little, as its cells are in memory.
_START_SWEEPS, _START_TOL = 100, 1e-6
_LEAST_SHARE = 0.1


def by_one_model(
    array: Any,
    inputs: Inputs,
    fitted: Fitted,
    limits: Limits,
    options: Options,
    rng: np.random.RandomState,
) -> Any:
    """Return the fill of a Dask ``array``, in the form ``fitted`` to a sample."""
    settings, layout = fitted.trained.members[0].settings, fitted.layout
    scale = _Scale.of(fitted, array.shape)
    atoms = [
        dct(array.shape[mode])
        if given is None and mode in layout.ordered and mode != fitted.units.mode
        else given
        for mode, given in enumerate(inputs.dictionaries)
    ]
    scaled = scale.forward(array)
    inputs = Inputs(open_data(scaled), atoms, inputs.labels)
    if not is_auto(options.smoothness):
        inputs = options.search_space(inputs).inputs
    loss = settings["loss"]
    if loss == "poisson" and is_auto(options.loss) and not can_be_positive(inputs):
        loss = "squared"  # the sample was fitted without some of the atoms
    family = read_family(loss, options.non_negative, inputs)
    fitter = Fitter.of(inputs, family, rng)
    start = _start(scaled, fitter, layout.shape, settings["rank"])
    factors = _factors(fitter, start, settings["rank"], options)
    mode = layout.ordered[0] if layout.ordered and options.local is not False else None
    share = 0.0 if mode is None else _residual_share(fitted, mode)
    mode = mode if share else None
    return mapped(array, mode, _OneModel(factors, scale, limits, mode, share))


@dataclass(frozen=True)
class _Scale:
    """The model is of ``stabilizer((x - centres) / sizes)``."""

    centres: np.ndarray
    sizes: np.ndarray
    stabilizer: str

    @classmethod
    def of(cls, fitted: Fitted, shape: tuple[int, ...]) -> "_Scale":
        settings, units = fitted.trained.members[0].settings, fitted.units
        centres, sizes, mode = np.zeros(1), np.ones(1), units.mode or 0
        if settings["center"] and len(units.sizes) in (1, shape[mode]):
            centres, sizes = units.centres, units.sizes
        order, stabilizer = len(shape), settings["stabilizer"]
        return cls(along(centres, mode, order), along(sizes, mode, order), stabilizer)

    def forward(self, array: Any) -> Any:
        if self.centres.any() or (self.sizes != 1).any():
            array = ((array - self.centres) / self.sizes).astype(array.dtype)
        if self.stabilizer == "none":
            return array
        return forward(array.clip(0), self.stabilizer)

    def backward(self, block: np.ndarray, index: Sequence[slice]) -> np.ndarray:
        pairs = zip(index, self.sizes.shape, strict=True)
        own = tuple(rows if length > 1 else slice(None) for rows, length in pairs)
        return backward(block, self.stabilizer) * self.sizes[own] + self.centres[own]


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


def _factors(
    fitter: Fitter, start: GivenStart | None, rank: int, options: Options
) -> list[np.ndarray]:
    """Sweep over all the blocks. So many cells need no penalty that is not pinned."""
    inputs, data = fitter.inputs, fitter.problem.data
    pins = {
        name: value
        for name in ("l1_reg", "smoothness", "weight_reg", "refit")
        if not is_auto(value := getattr(options, name))
    }
    sweeps = options.n_iter_max or _SWEEPS
    settings = read_settings(
        inputs, **{"l1_reg": 0, **pins}, n_iter_max=sweeps, tol=_TOL
    )
    gaps = "fill" if data.observed_share > 0.5 else "auto"
    settings = replace(settings, tol_of_error=True)
    rank = len(start.weights) if start else rank
    fit = fitter.fit(rank, settings, start or "auto", gaps=gaps)
    empty = [np.flatnonzero(counts == 0) for counts in data.counts]
    warn_undetermined(inputs, empty, "Its fill is a guess; pass where to leave it NaN.")
    model = fit.model()
    return [to_numpy(f).astype(float) for f in absorb(model.weights, model.factors)]


def _residual_share(fitted: Fitted, mode: int) -> float:
    """The slope ``b`` of ``r_t ~ b (r_(t-1) + r_(t+1)) / 2``, for the residual r."""
    values, units = np.asarray(fitted.trusted_values()), fitted.units
    cells = np.indices(values.shape).reshape(values.ndim, -1)
    model = fitted.trained.members[0].predict(cells).reshape(values.shape)
    lines = np.moveaxis(units.forward(values) - units.forward(model), mode, 0)
    own, beside = lines[1:-1], (lines[:-2] + lines[2:]) / 2
    both = ~np.isnan(own + beside)
    share = own[both] @ beside[both] / (beside[both] @ beside[both] or 1)
    return float(min(share, 1)) if share > _LEAST_SHARE else 0.0


@dataclass(frozen=True)
class _OneModel:
    """A block's fill is the model plus a ``share`` of its interpolated residual."""

    factors: Sequence[np.ndarray]
    scale: _Scale
    limits: Limits
    mode: int | None
    share: float

    def __call__(self, block: np.ndarray, index: Sequence[slice]) -> np.ndarray:
        first, *others = (
            factor[rows] for factor, rows in zip(self.factors, index, strict=True)
        )
        product = (first @ khatri_rao(others).T).reshape(block.shape)
        model = self.scale.backward(product, index)
        if self.mode is not None:
            model += self.share * or_else(interpolated(block - model, self.mode), 0)
        limits = self.limits.within(index).given(non_negative=not (block < 0).any())
        gaps, filled = np.nonzero(np.isnan(block)), block.copy()
        filled[gaps] = limits(model[gaps], np.stack(gaps))
        return filled
