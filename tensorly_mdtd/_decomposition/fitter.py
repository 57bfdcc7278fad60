"""The one route to the solver: pose the problem, make the starts, and fit."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np

from .._backend.algebra import column_peaks, safe_divisor
from .._backend.arrays import HOST, largest_number, to_backend, to_numpy
from .._backend.resources import machine_memory
from .._backend.tracing import is_live, is_traced
from .._data.dense import Projected
from .._data.interface import Data
from .._data.opening import in_safe_units
from .._labels.modes import describe_mode
from .._model.cp_tensor import DictionaryCPTensor
from .._solver.coding import Coding, analyse_dictionary, cone_of
from .._solver.data_term import DataTerm
from .._solver.initialization import (
    cover_all_counts,
    increase_rank,
    initial_state,
    make_feasible,
)
from .._solver.loop import Run, Start, differentiable_solution, solve
from .._solver.losses import GeneralTerm
from .._solver.problem import Problem
from .._solver.splitting import ConstraintSplit
from .._solver.state import Settings, State
from ..constraints import Constraint, NonNegative
from .config import Family, in_units
from .gaps import undetermined_slices, warn_undetermined, with_gap_method
from .init import GivenStart
from .inputs import Inputs
from .result import huber_threshold_of, model_of, relative_error, report_of


def projected(
    data: Data, codings: Sequence[Coding], rank: int
) -> tuple[Data, Sequence[Coding]]:
    """Project complete data on its thin dictionaries, if a fit is faster on that."""
    # The projection needs each basis written out, so it may not dwarf the data.
    room = max(2**22, min(data.n_visited // 4, machine_memory() // 128))
    shapes = [coding.span.shape for coding in codings]
    # A constraint on a factor needs all its rows.
    thin = [
        width < length and width * length <= room and coding.restriction is None
        for (length, width), coding in zip(shapes, codings, strict=True)
    ]
    shape = tuple(sides[is_thin] for sides, is_thin in zip(shapes, thin, strict=True))
    if not any(thin) or not data.gains_by_projection(shape, rank):
        return data, codings
    pairs = list(zip(codings, thin, strict=True))
    bases = [
        to_backend(coding.span.matrix(), data.context) if is_thin else None
        for coding, is_thin in pairs
    ]
    with np.errstate(all="ignore"):  # infinite cells are reported later
        core = data.compressed(bases)
    if core is None:
        return data, codings
    reduced = [coding.projected() if is_thin else coding for coding, is_thin in pairs]
    return Projected(core, data, bases), reduced


def constrained_codings(inputs: Inputs, family: Family) -> list[Coding]:
    """Each mode's coding, with the restriction that its constraints make."""
    codings = inputs.codings
    for mode in family.non_negative:
        coding = codings[mode]
        if (cone := cone_of(coding)) is None:
            raise ValueError(
                f"The factor of {describe_mode(mode, inputs.labels)} is to be "
                "non-negative, but no combination of its atoms is positive throughout. "
                "Add a constant atom with concatenate(atoms, dct(length, 1))."
            )
        codings[mode] = replace(coding, restriction=cone)
    for mode, coding in enumerate(codings):
        if own := [constraint for its, constraint in family.constraints if its == mode]:
            positive = mode in family.non_negative
            proxes = [c.prox for c in (*own, *[NonNegative()] * positive)]
            # What has no value of its own is a hard constraint.
            priced = (
                c
                for c in own
                if getattr(type(c), "value", Constraint.value) is not Constraint.value
            )
            restriction = ConstraintSplit(
                coding.is_identity,
                positive,
                tuple(proxes),
                tuple(c.value for c in priced),
            )
            codings[mode] = replace(coding, restriction=restriction)
    return codings


def problem_of(
    data: Data, codings: Sequence[Coding], family: Family, unit: float
) -> Problem:
    """The family's problem on data that is divided by ``unit``."""
    loss = _loss_on(data, family, unit)
    strength = unit ** (1 - loss.degree)
    scaled = [
        replace(c, restriction=replace(c.restriction, strength=strength))
        if c.restriction
        else c
        for c in codings
    ]
    return Problem.of(loss, scaled)


def _loss_on(data: Data, family: Family, unit: float) -> DataTerm:
    if not isinstance(family.loss, str):
        return GeneralTerm.of(family.loss, data, unit)
    held = family.huber_threshold
    return family.kind.on(data, unit, None if held is None else held / unit)


# The name of a start, a user's model, or the state of an earlier fit.
Init: TypeAlias = str | GivenStart | Start


def state_of(given: GivenStart, inputs: Inputs, problem: Problem, unit: float) -> State:
    """Put a user's model in the solver's terms."""
    context = HOST if isinstance(given.weights, np.ndarray) else problem.context
    xp, weights, codes = context.xp, given.weights / unit, []
    for code, dictionary in zip(given.codes, inputs.dictionaries, strict=True):
        if dictionary is not None:
            code = code * to_backend(
                analyse_dictionary(dictionary).norms[:, None], context
            )
        weights = weights * (peaks := column_peaks(code))
        codes.append(code / safe_divisor(peaks))
    is_known = not is_traced(weights)
    most = 1e-4 * largest_number(problem.context) ** 0.5
    if is_known and not abs(weights).max() <= most:
        raise ValueError("init is far larger than the tensor. Rescale its weights.")
    # A negative weight gives its sign to a mode that may have one.
    signed = [
        m for m, coding in enumerate(problem.codings) if coding.restriction is None
    ]
    for mode in (signed or problem.free_modes)[:1]:
        codes[mode] = xp.where(weights < 0, -codes[mode], codes[mode])
    if not (signed or problem.free_modes) and is_known and (weights < 0).any():
        raise ValueError(
            "init has a negative weight, but every mode is fixed and non-negative."
        )
    weights, *codes = (to_backend(x, problem.context) for x in (abs(weights), *codes))
    return problem.state_from(weights, codes)


def starts(
    problem: Problem,
    rank: int,
    first: str | Start,
    n_init: int,
    rng: np.random.RandomState,
) -> Iterator[Start]:
    """Yield ``n_init`` starts. After a given one, the rest share its fixed modes."""
    modes = range(len(problem.codings))
    unrestricted = replace(problem, free_modes=tuple(modes))
    if isinstance(first, str):
        for _ in range(n_init):
            yield Start(initial_state(unrestricted, first, rank, rng))
        return
    yield first
    for _ in range(n_init - 1 if problem.free_modes else 0):
        fresh = initial_state(unrestricted, "auto", rank, rng)
        if len(problem.free_modes) < len(modes):
            sources = [fresh if m in problem.free_modes else first.state for m in modes]
            codes = [source.codes[mode] for mode, source in enumerate(sources)]
            fresh = problem.state_from(fresh.weights, codes)
        yield Start(fresh)


@dataclass(frozen=True)
class Fitter:
    """Fits models of any rank and settings to one tensor.

    The solver sees the tensor divided by ``unit``, and so states and misfits are in
    those units. Settings, reports and models are in the user's.
    """

    inputs: Inputs
    problem: Problem
    unit: float
    rng: np.random.RandomState
    family: Family

    @classmethod
    def of(
        cls,
        inputs: Inputs,
        family: Family,
        rng: np.random.RandomState,
        rank: int | None = None,
    ) -> Self:
        """Prepare the tensor. Given the highest ``rank``, it may be projected."""
        data: Data = inputs.data
        codings: Sequence[Coding] = constrained_codings(inputs, family)
        if rank is not None and family.kind.is_quadratic:
            data, codings = projected(data, codings, rank)
        data, unit = in_safe_units(data)
        return cls(inputs, problem_of(data, codings, family, unit), unit, rng, family)

    def on(self, data: Data, unit: float) -> Self:
        """Fit other data of the tensor's shape, already divided by ``unit``."""
        codings = constrained_codings(self.inputs, self.family)
        problem = problem_of(data, codings, self.family, unit)
        return replace(self, problem=problem, unit=unit)

    @property
    def penalty_unit(self) -> float:
        """What the solver's thresholds are multiplied by to give the user's."""
        return self.unit ** (self.problem.loss.degree - 1)

    def undetermined(self, penalised: Sequence[bool], outcome: str) -> list[np.ndarray]:
        """Per mode, the slices that nothing determines. A warning names them."""
        slices = undetermined_slices(self.inputs, self.problem, penalised)
        warn_undetermined(self.inputs, slices, outcome)
        return slices

    def fit(
        self,
        rank: int,
        settings: Settings,
        init: Init = "auto",
        n_init: int = 1,
        *,
        gaps: str = "auto",
        fixed_modes: Collection[int] = (),
        monitor: Callable[["Fit"], bool] | None = None,
    ) -> "Fit":
        """Run the solver from ``n_init`` starts, and return the best fit."""
        free = tuple(m for m in self.problem.free_modes if m not in fixed_modes)
        paid = [v if m in free else 0.0 for m, v in enumerate(settings.l1_reg)]
        settings = replace(settings, l1_reg=paid)
        problem = with_gap_method(replace(self.problem, free_modes=free), rank, gaps)
        given = init if isinstance(init, GivenStart) else None
        if isinstance(init, GivenStart):
            init = Start(state_of(init, self.inputs, problem, self.unit), init.warm)
            weights = init.state.weights
            dead = not is_live(weights) and not to_numpy(weights).all()
            if dead and settings.n_iter_max and not fixed_modes:
                # They hold placeholder atoms, from which they rarely recover.
                init = Start(increase_rank(problem, init.state, rank, self.rng))
                n_init = max(n_init, 2)
            if settings.n_iter_max:
                feasible = make_feasible(problem, init.state)
                init = init._replace(state=cover_all_counts(problem, feasible))

        def watch(run: Run) -> bool:
            return monitor is not None and monitor(Fit(self, settings, run, given))

        scaled = in_units(settings, self.penalty_unit, problem.loss.gradient_norm)
        beginnings = starts(problem, rank, init, n_init, self.rng)
        return Fit(self, settings, solve(problem, scaled, beginnings, watch), given)


@dataclass(frozen=True)
class Fit:
    """A run of the solver, with what it takes to make a model of it."""

    fitter: Fitter
    settings: Settings
    run: Run
    given: GivenStart | None

    @property
    def state(self) -> State:
        """Where the fit stands."""
        return self.run.state

    @property
    def continuation(self) -> Start:
        """Where a fit with another penalty should begin: before any refit."""
        return Start(self.run.before_refit or self.run.state, warm=True)

    @property
    def error(self) -> float:
        """The error on the observed cells, relative to their norm."""
        norm = self.fitter.problem.data.norm
        return relative_error(self.run.misfit.squared_error, norm)

    @property
    def badness(self) -> float:
        """Orders fits of one tensor, the closest first, whatever their penalties."""
        return self.run.problem.loss.badness(self.run.misfit)

    @property
    def noise(self) -> float:
        """The noise on one coefficient, in the units of the penalties."""
        level = self.run.problem.noise_level(self.state.rank, self.run.misfit)
        return level * self.fitter.penalty_unit

    @property
    def held_family(self) -> Family:
        """The family with Huber's threshold held, so that losses can be compared."""
        threshold = huber_threshold_of(self.run, self.fitter.unit)
        return self.fitter.family._replace(huber_threshold=threshold)

    def differentiable(self, data: Data, fixed: State | None = None) -> State:
        """The state as a function of ``data``, which is the fitted one with gradients.

        So may be a state that has the ``fixed`` modes' factors.
        """
        fitter, problem = self.fitter, self.run.problem
        if self.settings.mask_weight < math.inf and not data.complete:
            raise ValueError("With a finite mask_weight, a gradient needs tol=0.")
        inputs = replace(fitter.inputs, data=data)
        posed = Fitter.of(inputs, self.held_family, fitter.rng, self.state.rank).problem
        problem = replace(problem, loss=replace(problem.loss, data=posed.data))
        return differentiable_solution(self.run, problem, fixed)

    def model(
        self, state: State | None = None, report: bool = True
    ) -> DictionaryCPTensor:
        """The model that users get, of the fit's state or of an edited one."""
        inputs, family, unit = self.fitter.inputs, self.fitter.family, self.fitter.unit
        state, told = state or self.state, None
        if report:
            told = report_of(self.run, self.settings, family, unit, state)
        if self.run.is_traced:
            # Nothing could look for NaN, or for cells outside the loss's range.
            validity = 1 + 0 * self.run.misfit.loss
            state = state._replace(codes=[codes * validity for codes in state.codes])
        return model_of(state, inputs, self.run.problem, unit, told, self.given)
