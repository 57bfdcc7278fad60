"""The forms in which CP may model the data, and fits in one of them."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import khatri_rao

from .._backend.arrays import to_backend, to_numpy
from .._backend.resources import check_memory
from .._base.checks import suppress_warnings
from .._base.utils import cached_property
from .._data.interface import Data
from .._decomposition.config import read_modes
from .._decomposition.inputs import Inputs
from .._decomposition.parafac import MDTD, dictionary_parafac
from .._model.cp_tensor import DictionaryCPTensor, FitReport, cp_values_at
from .._model.normalization import RawModel, safe_norms
from ..dictionaries import dct
from .grid import GridData
from .masked import or_else, with_item
from .options import Hyperparameters
from .scaling import Scale
from .stacking import Setup

_HUBER = 1.345  # deviations of the noise, beyond which Huber's loss is a line
_SWEEPS = 15  # at an effort of 1
# From this many rows, or cells, a Gram matrix for each row takes most of a sweep.
_LONG, _LARGE = 1000, 10**8
# Slices are uneven if the largest is this many times the median, and a slice of nearly
# all zeros is divided by no less than this share of the usual size.
_UNEVEN, _SMALLEST_SIZE = 2, 0.05
# Errors have heavy tails if their root mean square is this many times their median.
_HEAVY_TAILS = 5


@dataclass(frozen=True)
class CPModel:
    """A model on the layout's grid, of the data or of its square roots."""

    model: RawModel
    settings: dict[str, Any]
    undetermined: Sequence[np.ndarray]  # per mode, slices that get the average row
    noise: float = 0.0  # the variance of the residuals, once new slices are expected

    @cached_property
    def factors(self) -> list[np.ndarray]:
        """The factors that predictions use."""
        factors = [factor.copy() for factor in self.model.factors]
        for factor, rows in zip(factors, self.undetermined, strict=True):
            others = np.delete(factor, rows, axis=0)
            factor[rows] = others.sum(axis=0) / max(len(others), 1)
        return factors

    def predict(self, data: GridData, coords: np.ndarray) -> np.ndarray:
        """The values at some cells. New slices first get rows of their own."""
        if (mode := data.new_mode) is None:
            values = cp_values_at(self.model.weights, self.factors, coords)
            return _stabilize(self.settings["stabilizer"], Scale()).inverse(values)
        scale, cells, factors = self._standardize(data, mode)
        factors[mode] = self._posterior_rows(cells, factors, mode)
        values = cp_values_at(np.ones(len(self.model.weights)), factors, coords)
        return scale.inverse(values, coords)

    def with_noise_of(self, fitted: GridData) -> Self:
        """Measure the residuals, which say how far new slices are to be believed."""
        _, cells, factors = self._standardize(fitted, mode := fitted.new_mode or 0)
        model = [to_backend(factor, cells.context) for factor in factors]
        noise = cells.slice_errors(model, mode).sum() / cells.n_observed
        return replace(self, noise=max(noise, 1e-6))

    def _standardize(self, data: GridData, mode: int) -> tuple[Scale, Data, list[Any]]:
        """The data and the factors without units, with the weights in ``mode``."""
        scale = _stabilize(self.settings["stabilizer"], data.units)
        sized = mode if scale.mode is None else scale.mode
        own = with_item(self.factors, sized, self.factors[sized] / scale.sizes[:, None])
        norms = [safe_norms(factor) for factor in own]
        factors = [*map(np.divide, own, norms)]
        factors[mode] *= self.model.weights * np.prod(norms, axis=0)
        return scale, data.for_solver(scale), factors

    @suppress_warnings()
    def _posterior_rows(self, cells: Data, factors: list[Any], mode: int) -> np.ndarray:
        """Each row's posterior mean, given the fitted rows' mean m and covariance S.

        For a slice's Gram matrix G and best row r under the model's loss, that is
        ``m + S (G S + noise I)^-1 G (r - m)``.
        """
        known, loss = factors[mode], self.settings["loss"]
        blank = np.zeros((cells.shape[mode], rank := known.shape[1]))
        check_memory(32.0 * blank.size * rank, "Filling these slices", "Pass fewer.")
        parts = [to_backend(f, cells.context) for f in with_item(factors, mode, blank)]
        grams = to_numpy(cells.row_grams(parts, mode)).astype(float)
        sides = to_numpy(cells.mttkrp(parts, mode)).astype(float)
        unfit = loss == "poisson" and cells.summary.minimum < 0
        if loss != "squared" and cells.norm and not unfit:
            threshold, plain = _HUBER * self.noise**0.5, [None] * len(factors)
            report = FitReport("edited", loss=loss, huber_threshold=threshold)
            report = replace(report, non_negative=(mode,) * (loss == "poisson"))
            model = DictionaryCPTensor(np.ones(rank), factors, plain, report=report)
            rows = to_numpy(MDTD.from_model(model).transform(cells, mode))
            sides = or_else(np.einsum("irs,is->ir", grams, rows), sides)
        mean = known.mean(axis=0)
        prior = (known - mean).T @ (known - mean) / len(known)
        system = grams @ prior + self.noise * np.eye(rank)
        steps = np.linalg.solve(system, (sides - grams @ mean)[..., None])
        return mean + steps[..., 0] @ prior


def _stabilize(stabilizer: str, sized: Scale) -> Scale:
    """The scale that applies a variance stabilizer, and divides by the sizes."""
    roots = stabilizer == "sqrt"
    sizes = sized.sizes**0.5 if roots else sized.sizes
    return Scale(sized.mode, sizes=sizes, sides=np.full(1, 1.0 * roots))


def with_factor(model: RawModel, mode: int, factor: Any, count: int = 1) -> RawModel:
    """Put one plain mode in place of ``count`` modes."""
    splice = functools.partial(with_item, mode=mode, count=count)
    if (report := model.report) and count > 1:
        positive = {min(m, max(mode, m - count + 1)) for m in report.non_negative}
        each: Any = {"l1_reg": report.l1_reg, "smoothness": report.smoothness}
        each = {name: splice(x, item=x[mode]) for name, x in each.items()}
        report = replace(report, non_negative=tuple(sorted(positive)), **each)
    codes, factors = (splice(x, item=factor) for x in (model.codes, model.factors))
    atoms = splice(model.dictionaries, item=None)
    return RawModel(model.weights, codes, factors, atoms, report)


class Form(NamedTuple):
    """What is done to the data before a fit, and the loss that is fitted."""

    stabilizer: str = "none"
    balance: bool = False  # slices are divided by their sizes
    center: bool = False  # and their means are subtracted first
    period: int | None = None  # time is folded into cycles and steps
    loss: str = "squared"


def first_form(setup: Setup) -> Form:
    """The form that the options ask for, and the plainest where they are open."""
    options, units = setup.options, setup.data.units
    loss = "squared" if options.loss == "auto" else options.loss
    stabilizer = "sqrt" if options.stabilizer == "sqrt" else "none"
    form = Form(stabilizer, options.balance is True, loss=loss)
    as_given = options.balance is (units.mode is None)
    as_given |= options.pins(setup.inputs).has_penalty
    if (units.mode is None and not units.offset) or as_given:
        return form
    signed = stabilizer == "none" and loss != "poisson" and not options.non_negative
    # Centring uses up a component, which a pinned rank may not have to spare.
    spare = units.offset or options.rank == "auto"
    center = bool(spare and signed and _codes_of_ones(setup))
    balance = form.balance or (units.mode is not None and (center or units.mixed))
    return form._replace(balance=balance, center=center)


def form_changes(setup: Setup, form: Form, residuals: Any) -> Iterator[dict[str, Any]]:
    """What is worth changing in the first ``form``, given its held-out residuals."""
    options, data = setup.options, setup.data
    if options.pins(setup.inputs).has_penalty:
        return
    if data.layout.time in setup.added and not options.go_by_mode:
        yield from ({"period": period} for period in data.layout.periods[:1])
    if not form.center and form.loss != "poisson":
        has_roots = data.cells.non_negative and not data.units.mixed
        if options.stabilizer == "auto" and has_roots:
            yield {"stabilizer": "sqrt"}
        uneven = form.balance or _unevenness(_slice_sizes(setup)) > _UNEVEN
        if options.balance == "auto" and uneven:
            yield {"balance": not form.balance}
    if options.loss == "auto" and not data.units.counts:
        if np.mean(residuals**2) > _HEAVY_TAILS**2 * np.median(residuals**2):
            yield {"loss": "huber"}
    elif options.loss == "auto" and form.stabilizer != "sqrt" and _codes_of_ones(setup):
        yield {"stabilizer": "none", "balance": form.balance, "loss": "poisson"}


def _slice_sizes(setup: Setup) -> Scale:
    """The root mean squares of the most uneven plain mode, over that of the tensor.

    Left as they are, the largest slices get components to themselves, which nothing
    determines where those slices have gaps.
    """
    cells, found = setup.data.cells, []
    coords, data = cells.listed_cells(), cells.data
    squares = (cells.values_at(coords) / (data.norm or 1)) ** 2 * data.n_observed
    for mode, counts in enumerate(data.counts):
        if setup.inputs.dictionaries[mode] is None:  # rescaling would distort atoms
            means = np.bincount(coords[mode], squares, len(counts)) / counts.clip(1)
            sizes = np.where(counts > 0, np.sqrt(means).clip(_SMALLEST_SIZE), 1)
            found.append(Scale(mode, sizes=sizes))
    return max(found, key=_unevenness, default=Scale())


def _unevenness(scale: Scale) -> float:
    return float(scale.sizes.max() / np.median(scale.sizes))


@suppress_warnings()
def _codes_of_ones(setup: Setup) -> list[np.ndarray]:
    """Those of constant factors, which means and rates need; none if atoms lack one."""
    codes = [np.ones((length, 1)) for length in setup.data.layout.shape]
    options: Any = {"l1_reg": 0, "n_iter_max": 2, "random_state": 0}
    for mode, atoms in enumerate(setup.inputs.dictionaries):
        if atoms is not None:
            fit = RawModel.of(dictionary_parafac(codes[mode], 1, {0: atoms}, **options))
            codes[mode] = fit.codes[0] * fit.weights * fit.factors[1]
            if not np.allclose(atoms @ codes[mode], 1, atol=1e-4):
                return []
    return codes


class CPFitter:
    """Fits models to some of a tensor's cells, in one form."""

    def __init__(self, setup: Setup, data: GridData, form: Form) -> None:
        self.setup, self.form, options = setup, form, setup.options
        self.scale: Scale = data.units if form.balance or form.center else Scale()
        if not form.center:
            by_size = form.balance and not data.units.mixed
            sized = _slice_sizes(setup) if by_size else self.scale
            self.scale = _stabilize(form.stabilizer, sized)
        self.data = data.for_solver(self.scale, form.period)
        self.atoms = atoms = list(setup.inputs.dictionaries)
        inputs = replace(setup.inputs, data=data.cells.data)
        # Beyond their ends, splines still beat a mean row.
        self._lost = list(options.undetermined(inputs, ends=False))
        self._time = time = data.layout.time if form.period else None
        if time is not None:
            atoms[time : time + 1] = map(dct, self.data.shape[time : time + 2])
            inputs, self._lost[time] = Inputs(self.data, atoms, None), np.empty(0, int)
        self._positive = read_modes(options.non_negative, inputs, "non_negative")
        self.pins = options.pins(inputs)
        if form.loss == "poisson":  # it would shrink every rate, and so the totals
            self.pins = self.pins._replace(weight_reg=self.pins.weight_reg or 0.0)
        pairs = zip(atoms, self.data.shape, strict=True)
        self.sizes = [n if given is None else min(given.shape) for given, n in pairs]
        self._ones = _codes_of_ones(setup) if form.center else []

    @suppress_warnings()  # the user never sees the components
    def fit(self, params: Hyperparameters, start: Any, effort: float) -> Any:
        """Continue from any model ``start``, with new components for a higher rank."""
        options, rank = self.setup.options, params.rank
        fit = functools.partial(
            dictionary_parafac,
            self.data,
            dictionaries=self.atoms,
            loss=self.form.loss,
            non_negative=sorted(self._positive),
            linesearch=True,
            random_state=self.setup.rng,
        )
        if (init := self._warm_start(start, rank) if start else "auto") is not start:
            # With the gaps filled from the model, new components follow its residual.
            init = fit(rank, l1_reg=0, gaps="fill", init=init, n_iter_max=3, tol=0)
        error = start.report.errors[-1] if start else 1
        return fit(
            **params._asdict(),
            gaps="fill" if self._fills_gaps(rank) else "auto",
            init=init,
            n_iter_max=options.n_iter_max or round(effort * _SWEEPS),
            tol=options.tol and max(options.tol * error, 1e-9),
        )

    def _warm_start(self, start: DictionaryCPTensor, rank: int) -> Any:
        """Put faint random components in place of those that are absent or dead.

        Gaps are filled from the model, so any more would drown a small residual.
        """
        old, normal = RawModel.of(start), self.setup.rng.standard_normal
        if not (count := rank - np.count_nonzero(alive := old.weights > 0)):
            return start
        if rank > start.rank and (self._positive or self.form.loss == "poisson"):
            return "auto"  # a residual has both signs
        weights = np.append(old.weights[alive], np.full(count, 1e-9 * old.weights[0]))
        new = (normal((len(code), count)) / len(code) ** 0.5 for code in old.codes)
        codes = [np.hstack([code[:, alive], next(new)]) for code in old.codes]
        return DictionaryCPTensor(weights, codes, self.atoms)

    def _fills_gaps(self, rank: int) -> bool:
        """Fits go on from each other, so the slower convergence of EM will do."""
        data, share = self.data, self.data.observed_share
        large = max(data.shape) >= _LONG or data.n_visited >= _LARGE
        return share**2 * rank > 3 or (large and share > 0.5)

    def flops(self, rank: int) -> float:
        """Roughly what a sweep costs: a pass over the data, and the blocks' solves."""
        per_entry = 4.0 * self.data.n_visited + 25.0 * sum(self.data.shape) * rank
        return per_entry * rank * (2 if self._fills_gaps(rank) else rank)

    def noise(self, model: Any) -> float:
        """The noise on one coefficient of a model, in the units of the penalties."""
        data, report = self.data, model.report
        unit = 1 if report.loss == "poisson" else data.norm / data.n_observed**0.5
        freedom = max(1 - model.rank * sum(self.sizes) / data.n_observed, 1 / 4)
        noise = min(report.errors[-1] * unit, report.huber_threshold or math.inf)
        return noise * math.sqrt(data.observed_share / freedom)

    def member(self, params: Hyperparameters, fitted: DictionaryCPTensor) -> CPModel:
        """Undo the form of a model, apart from its square roots."""
        model, scale = RawModel.of(fitted), self.scale
        if (time := self._time) is not None:
            length = self.setup.data.layout.shape[time]
            joined = khatri_rao(*model.factors[time : time + 2])[:length]
            model = with_factor(model, time, joined, count=2)
        if (mode := scale.mode) is None:
            model, mode = replace(model, weights=model.weights * scale.sizes), 0
        else:
            model = with_factor(model, mode, model.factors[mode] * scale.sizes[:, None])
        if self.form.center:  # one more component holds the means
            codes, factors = [], []
            for other, atoms in enumerate(model.dictionaries):
                level: Any = scale.centres[:, None] if other == mode else 1.0
                column = level * np.ones((len(model.factors[other]), 1))
                code = column if atoms is None else level * self._ones[other]
                codes.append(np.hstack([model.codes[other], code]))
                factors.append(np.hstack([model.factors[other], column]))
            weights = np.append(model.weights, 1.0)
            model = replace(model, weights=weights, codes=codes, factors=factors)
        return CPModel(model, self.form._asdict() | params._asdict(), self._lost)
