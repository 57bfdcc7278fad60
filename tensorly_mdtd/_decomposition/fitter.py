"""The one route to the solver, which every public function takes."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._arguments.family import Family
from .._arguments.init import GivenStart
from .._arguments.inputs import Inputs
from .._arguments.options import in_units
from .._backend.arrays import to_numpy
from .._backend.tracing import is_live
from .._data import Data
from .._model import DictionaryCPTensor
from .._solver.coding import Coding
from .._solver.feasibility import made_feasible, reaching_all_counts
from .._solver.growth import grown
from .._solver.loop import differentiable_solution, solve
from .._solver.problem import Problem
from .._solver.run import Run, Start
from .._solver.settings import Settings
from .._solver.state import State
from .gaps import undetermined_slices, warn_undetermined, with_gap_method
from .posing import constrained_codings, in_safe_units, problem_of, projected
from .result import huber_threshold_of, model_of, relative_error, report_of
from .starts import Init, starts, state_of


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

    def grown(self, state: State | None, rank: int) -> Start:
        """A warm start from ``state``, with new components for those that it lacks."""
        return Start(grown(self.problem, state, rank, self.rng), warm=True)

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
                init = Start(grown(problem, init.state, rank, self.rng))
                n_init = max(n_init, 2)
            if settings.n_iter_max:
                feasible = made_feasible(problem, init.state)
                init = init._replace(state=reaching_all_counts(problem, feasible))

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
