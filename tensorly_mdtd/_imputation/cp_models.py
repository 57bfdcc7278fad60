"""The forms in which CP may model the data, and fits in one of them."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from .._backend.arrays import to_backend, to_numpy
from .._backend.resources import check_memory
from .._base.checks import suppress_warnings
from .._base.utils import cached_property
from .._data.interface import Data
from .._decomposition.config import is_auto
from .._decomposition.inputs import Inputs
from .._decomposition.parafac import MDTD, dictionary_parafac
from .._model.cp_tensor import DictionaryCPTensor, FitReport, cp_values_at
from .._model.normalization import RawModel, safe_norms
from ..dictionaries import dct
from .masked import or_else
from .observed import ObservedData
from .options import Settings
from .scaling import Scale
from .stacking import Setup

_HUBER = 1.345  # deviations of the noise, beyond which Huber's loss is a line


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

    def predict(self, coords: np.ndarray) -> np.ndarray:
        """The model's values at these cells, on the data's scale."""
        values = cp_values_at(self.model.weights, self.factors, coords)
        return rooted(self.settings["stabilizer"], Scale()).backward(values)

    def predict_in(self, data: ObservedData, coords: np.ndarray) -> np.ndarray:
        """The same, but new slices in ``data`` first get rows of their own."""
        if (mode := data.new_mode) is None:
            return self.predict(coords)
        scale, cells, factors = self._standardised(data)
        factors[mode] = self._likely_rows(cells, factors, mode)
        values = cp_values_at(np.ones(len(self.model.weights)), factors, coords)
        return scale.backward(values, coords)

    @suppress_warnings()
    def _likely_rows(
        self, cells: Data, factors: list[np.ndarray], mode: int
    ) -> np.ndarray:
        """Each row's posterior mean, given the fitted rows' mean m and covariance S.

        For a slice's Gram matrix G and best row r under the model's loss, that is
        ``m + S (G S + noise I)^-1 G (r - m)``.
        """
        known, loss = factors[mode], self.settings["loss"]
        blank = np.zeros((cells.shape[mode], rank := known.shape[1]))
        check_memory(32.0 * blank.size * rank, "Filling these slices", "Pass fewer.")
        parts = [*factors[:mode], blank, *factors[mode + 1 :]]
        parts = [to_backend(part, cells.context) for part in parts]
        grams = to_numpy(cells.row_grams(parts, mode)).astype(float)
        sides = to_numpy(cells.mttkrp(parts, mode)).astype(float)
        unfit = loss == "poisson" and cells.described.minimum < 0
        if loss != "squared" and cells.norm and not unfit:
            threshold = _HUBER * self.noise**0.5
            report = FitReport("edited", loss=loss, huber_threshold=threshold)
            report = replace(report, non_negative=(mode,) * (loss == "poisson"))
            plain = [None] * len(factors)
            model = DictionaryCPTensor(np.ones(rank), factors, plain, report=report)
            rows = to_numpy(MDTD.from_model(model).transform(cells, mode))
            sides = or_else(np.einsum("irs,is->ir", grams, rows), sides)
        mean = known.mean(axis=0)
        prior = (known - mean).T @ (known - mean) / len(known)
        system = grams @ prior + self.noise * np.eye(rank)
        steps = np.linalg.solve(system, (sides - grams @ mean)[..., None])
        return mean + steps[..., 0] @ prior

    def with_noise_of(self, fitted: ObservedData) -> Self:
        """Measure the residuals, which say how far new slices are to be believed."""
        _, cells, factors = self._standardised(fitted)
        model = [to_backend(factor, cells.context) for factor in factors]
        total = cells.slice_errors(model, fitted.new_mode or 0).sum()
        return replace(self, noise=max(total / cells.n_observed, 1e-6))

    def _standardised(self, data: ObservedData) -> tuple[Scale, Data, list[np.ndarray]]:
        """The data and the factors without units, with the weights in the new mode."""
        units, mode, factors = data.units, data.new_mode or 0, list(self.factors)
        scale = rooted(self.settings["stabilizer"], units)
        divided = mode if units.mode is None else units.mode
        factors[divided] = factors[divided] / scale.sizes[:, None]
        norms = [safe_norms(factor) for factor in factors]
        weights = self.model.weights * np.prod(np.delete(norms, mode, 0), axis=0)
        factors = [
            factor * weights if other == mode else factor / norms[other]
            for other, factor in enumerate(factors)
        ]
        return scale, data.for_solver(scale), factors


def rooted(stabilizer: str, sized: Scale) -> Scale:
    """The scale that divides slices by their sizes, and applies the stabilizer."""
    roots = stabilizer == "sqrt"
    sizes = sized.sizes**0.5 if roots else sized.sizes
    return Scale(sized.mode, sizes=sizes, sides=np.full(1, 1.0 * roots))


def with_factor(
    model: RawModel, mode: int, factor: np.ndarray, n_modes: int = 1
) -> RawModel:
    """Put one plain mode in place of ``n_modes`` modes."""

    def spliced(items: Sequence[Any], item: Any) -> list[Any]:
        return [*items[:mode], item, *items[mode + n_modes :]]

    report = model.report
    if report and n_modes > 1:
        positive = {min(m, max(mode, m - n_modes + 1)) for m in report.non_negative}
        report = replace(
            report,
            l1_reg=tuple(spliced(report.l1_reg, report.l1_reg[mode])),
            smoothness=tuple(spliced(report.smoothness, report.smoothness[mode])),
            non_negative=tuple(sorted(positive)),
        )
    codes, factors = spliced(model.codes, factor), spliced(model.factors, factor)
    return RawModel(
        model.weights, codes, factors, spliced(model.dictionaries, None), report
    )


_SWEEPS = 15  # at an effort of 1
# From this many rows, or cells, a Gram matrix for each row takes most of a sweep.
_LONG, _LARGE = 1000, 10**8
# Slices are uneven if the largest is this many times the median, and a slice of nearly
# all zeros is divided by no less than this share of the usual size.
_UNEVEN, _SMALLEST_SIZE = 2, 0.05
# Errors have heavy tails if their root mean square is this many times their median.
_HEAVY_TAILS = 5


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
    loss = "squared" if is_auto(options.loss) else options.loss
    stabilizer = "sqrt" if options.stabilizer == "sqrt" else "none"
    form = Form(stabilizer, options.balance is True, loss=loss)
    as_given = options.balance is (units.mode is None)
    as_given |= options.pins_a_penalty(setup.inputs)
    if (units.mode is None and not units.offset) or as_given:
        return form
    signed = stabilizer == "none" and loss != "poisson" and not options.non_negative
    # Centring uses up a component, which a pinned rank may not have to spare.
    spare = units.offset or is_auto(options.rank)
    center = bool(spare and signed and _codes_of_ones(setup))
    balance = form.balance or (units.mode is not None and (center or units.mixed))
    return form._replace(balance=balance, center=center)


def changes(setup: Setup, misses: np.ndarray) -> Iterator[dict[str, Any]]:
    """What is worth changing in the first form, which has these held-out errors."""
    options, data, form = setup.options, setup.data, first_form(setup)
    if options.pins_a_penalty(setup.inputs):  # which is in the data's own units
        return
    if data.layout.time in setup.added and not options.go_by_mode:
        yield from ({"period": period} for period in data.layout.periods[:1])
    may_rescale = not form.center and form.loss != "poisson"
    has_roots = may_rescale and data.cells.non_negative and not data.units.mixed
    if is_auto(options.stabilizer) and has_roots:
        yield {"stabilizer": "sqrt"}
    uneven = form.balance or _unevenness(_slice_sizes(setup)) > _UNEVEN
    if is_auto(options.balance) and may_rescale and uneven:
        yield {"balance": not form.balance}
    if is_auto(options.loss) and not data.units.counts:
        if np.mean(misses**2) > _HEAVY_TAILS**2 * np.median(misses**2):
            yield {"loss": "huber"}
    elif (
        is_auto(options.loss) and options.stabilizer != "sqrt" and _codes_of_ones(setup)
    ):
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
    for mode, atoms in enumerate(setup.inputs.dictionaries):
        if atoms is not None:
            options: Any = {"l1_reg": 0, "n_iter_max": 2, "random_state": 0}
            fit = RawModel.of(dictionary_parafac(codes[mode], 1, {0: atoms}, **options))
            codes[mode] = fit.codes[0] * fit.weights * fit.factors[1]
            if not np.allclose(atoms @ codes[mode], 1, atol=1e-4):
                return []
    return codes


class Modeller:
    """Fits models to some of a tensor's cells, in one form."""

    def __init__(self, setup: Setup, data: ObservedData, form: Form) -> None:
        self.setup, self.form = setup, form
        self.scale: Scale = data.units
        if not form.center:
            sized = data.units if data.units.mixed else _slice_sizes(setup)
            self.scale = rooted(form.stabilizer, sized if form.balance else Scale())
        self.data = data.for_solver(self.scale, form.period)
        self.atoms = atoms = list(setup.inputs.dictionaries)
        inputs = replace(setup.inputs, data=data.cells.data)
        self._lost = setup.options.undetermined(inputs)
        self._time = time = data.layout.time if form.period else None
        if time is not None:
            atoms[time : time + 1] = map(dct, self.data.shape[time : time + 2])
            inputs, self._lost[time] = Inputs(self.data, atoms, None), np.empty(0, int)
        self.pins = setup.options.pins(inputs)
        smoothness = setup.options.pins(setup.inputs).smoothness
        for mode, given in enumerate(setup.inputs.dictionaries):
            if given and given.kind == "spline" and smoothness[mode] != 0:
                self._lost[mode] = np.empty(0, int)  # their ends still beat a mean row
        self._positive = setup.options.positive(inputs)
        if form.loss == "poisson":  # it would shrink every rate, and so the totals
            self.pins = self.pins._replace(weight_reg=self.pins.weight_reg or 0.0)
        pairs = zip(atoms, self.data.shape, strict=True)
        self.sizes = [n if given is None else min(given.shape) for given, n in pairs]
        self._ones = _codes_of_ones(setup) if form.center else []

    @suppress_warnings()  # the user never sees the components
    def fit(
        self, settings: Settings, start: DictionaryCPTensor | None, effort: float
    ) -> DictionaryCPTensor:
        """Continue from ``start``, with new components if the rank is higher."""
        options, rank = self.setup.options, settings.rank
        fit = functools.partial(
            dictionary_parafac,
            self.data,
            dictionaries=self.atoms,
            loss=self.form.loss,
            non_negative=self._positive,
            linesearch=True,
            random_state=self.setup.rng,
        )
        init: Any = self._grown(start, rank) if start else "auto"
        if init is not start:
            # With the gaps filled from the model, new components follow its residual.
            init = fit(rank, l1_reg=0, gaps="fill", init=init, n_iter_max=3, tol=0)
        error = start.report.errors[-1] if start and start.report else 1
        return fit(
            **settings._asdict(),
            gaps="fill" if self._fills(rank) else "auto",
            init=init,
            n_iter_max=options.n_iter_max or round(effort * _SWEEPS),
            tol=options.tol and max(options.tol * error, 1e-9),
        )

    def _grown(self, start: DictionaryCPTensor, rank: int) -> Any:
        """Put small random components in place of those that are absent or dead."""
        old = RawModel.of(start)
        if not (count := rank - np.count_nonzero(alive := old.weights > 0)):
            return start
        if rank > start.rank and (self._positive or self.form.loss == "poisson"):
            return "auto"  # a residual has both signs
        weights = np.append(old.weights[alive], np.full(count, 1e-3 * old.weights[0]))
        codes = []
        for code in old.codes:
            new = self.setup.rng.standard_normal((len(code), count)) / len(code) ** 0.5
            codes.append(np.hstack([code[:, alive], new]))
        return DictionaryCPTensor(weights, codes, self.atoms)

    def _fills(self, rank: int) -> bool:
        """Fits go on from each other, so the slower convergence of filling will do."""
        data, share = self.data, self.data.observed_share
        large = max(data.shape) >= _LONG or data.n_visited >= _LARGE
        return share**2 * rank > 3 or (large and share > 0.5)

    def flops(self, rank: int) -> float:
        """Roughly what a sweep costs: a pass over the data, and the blocks' solves."""
        per_entry = 4.0 * self.data.n_visited + 25.0 * sum(self.data.shape) * rank
        return per_entry * rank * (2 if self._fills(rank) else rank)

    def noise(self, model: DictionaryCPTensor) -> float:
        """The noise on one coefficient of a model, in the units of the penalties."""
        data, report = self.data, model.report
        assert report is not None
        unit = 1 if report.loss == "poisson" else data.norm / data.n_observed**0.5
        freedom = max(1 - model.rank * sum(self.sizes) / data.n_observed, 1 / 4)
        noise = min(report.errors[-1] * unit, report.huber_threshold or math.inf)
        return noise * math.sqrt(data.observed_share / freedom)

    def member(self, settings: Settings, fitted: DictionaryCPTensor) -> CPModel:
        """Undo the form of a model, apart from its square roots."""
        model, scale = RawModel.of(fitted), self.scale
        if (time := self._time) is not None:
            cycles, steps = model.factors[time : time + 2]
            joined = (cycles[:, None] * steps).reshape(-1, settings.rank)
            length = self.setup.data.layout.shape[time]
            model = with_factor(model, time, joined[:length], n_modes=2)
        if (mode := scale.mode) is None:
            model, mode = replace(model, weights=model.weights * scale.sizes), 0
        else:
            model = with_factor(model, mode, model.factors[mode] * scale.sizes[:, None])
        if self.form.center:  # one more component holds the means
            codes, factors = [], []
            for other, atoms in enumerate(model.dictionaries):
                ones = np.ones((len(model.factors[other]), 1))
                level: Any = scale.centres[:, None] if other == mode else 1.0
                code = ones if atoms is None else self._ones[other]
                codes.append(np.hstack([model.codes[other], level * code]))
                factors.append(np.hstack([model.factors[other], level * ones]))
            weights = np.append(model.weights, 1.0)
            model = replace(model, weights=weights, codes=codes, factors=factors)
        return CPModel(model, self.form._asdict() | settings._asdict(), self._lost)
