"""Fit one candidate of imputation settings, in one form."""

from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np

from ...._api.caching import cached_property
from ...._arguments.family import read_family
from ...._arguments.init import GivenStart
from ...._decomposition.fitter import Fit, Fitter
from ...._decomposition.gaps import fills_gaps, undetermined_slices
from ...._decomposition.starts import Init
from ...._decomposition.tuning.search_space import Candidate
from ...._model.raw import RawModel
from ...._solver.state import State
from ....dictionaries import dct
from ...blending.filler import Setup
from ...inspection.observed import ObservedData
from .forms import Form, scale_of, unfolded_model, unscaled_model
from .member import Member

_SWEEPS = 15  # at an effort of 1
# From this many rows, or cells, a Gram matrix for each row takes most of a sweep.
_LONG, _LARGE = 1000, 10**8
# A final fit goes on, at most this often, until its error is near the validated one.
_MOST_CATCHING_UP, _CAUGHT_UP = 6, 1.1


class Modeller:
    """Fits candidates to some of a tensor's cells, in one form."""

    def __init__(self, setup: Setup, data: ObservedData, form: Form) -> None:
        self.setup, self.form, self.scale = setup, form, scale_of(form, setup)
        inputs = replace(setup.inputs, data=data.for_solver(self.scale, form.period))
        self._time = data.layout.time if form.period else None
        if (time := self._time) is not None:
            atoms = list(inputs.dictionaries)
            atoms[time : time + 1] = map(dct, inputs.data.shape[time : time + 2])
            inputs = replace(inputs, dictionaries=atoms, labels=None)
        self.space = setup.options.search_space(inputs)
        self.pinned_rank = setup.options.pinned_rank(inputs)
        family = read_family(form.loss, setup.options.non_negative, inputs)
        if family.kind.models_rates:
            # It would shrink every rate, and so the totals.
            self.space = replace(self.space, weight_reg=self.space.weight_reg or 0.0)
        self.fitter = Fitter.of(self.space.inputs, family, setup.rng)

    def fit(
        self, candidate: Candidate, state: State | GivenStart | None, effort: float
    ) -> Fit:
        """Continue from ``state``, with new components if the rank is higher."""
        fitter, options, rank = self.fitter, self.setup.options, candidate.rank
        settings = replace(
            candidate.settings(fitter.inputs),
            n_iter_max=options.n_iter_max or round(effort * _SWEEPS),
            tol=options.tol,
            tol_of_error=True,
        )
        start: Init = "auto"
        if isinstance(state, GivenStart):
            start = state
        # Components that are fitted to a residual have both signs, and would be cut.
        elif not fitter.problem.constrained or (state and len(state.weights) >= rank):
            start = fitter.grown(state, rank)
        return fitter.fit(rank, settings, start, gaps=self._gap_method(rank))

    def continued(self, trial: "Trial", in_full: bool) -> Member:
        """Carry a model of fewer cells on to these: ``in_full``, or only briefly."""
        # Data at the ends of its dtype's range is rescaled, and by a unit of its own.
        state, units = trial.fit.state, trial.fit.fitter.unit / self.fitter.unit
        state = state._replace(weights=state.weights * units)
        fit = self.fit(trial.candidate, state, effort=2 if in_full else 0.5)
        # Slices that were hidden whole may take long to come right.
        for _ in range(_MOST_CATCHING_UP * in_full):
            if fit.error <= _CAUGHT_UP * trial.fit.error:
                break
            before, fit = fit, self.fit(trial.candidate, fit.state, effort=2)
            if fit.error > 0.98 * before.error:
                break
        return self.member(trial.candidate, fit)

    def _gap_method(self, rank: int) -> str:
        """Fits go on from each other, so the slower convergence of filling will do."""
        data = self.fitter.problem.data
        share = data.observed_share
        large = max(data.shape) >= _LONG or data.n_visited >= _LARGE
        return "fill" if share**2 * rank > 3 or (large and share > 0.5) else "auto"

    def flops(self, rank: int) -> float:
        """Roughly what a sweep costs: a pass over the data, and the blocks' solves."""
        problem = self.fitter.problem
        n_cells, n_rows = problem.data.n_visited, sum(problem.data.shape)
        if problem.data.complete or fills_gaps(problem, rank, self._gap_method(rank)):
            return 8.0 * n_cells * rank + 50.0 * n_rows * rank**2
        return 4.0 * n_cells * rank**2 + 25.0 * n_rows * rank**3

    @cached_property
    def _undetermined(self) -> list[np.ndarray]:
        penalised = [threshold != 0 for threshold in self.space.l1_reg]
        slices = undetermined_slices(self.fitter.inputs, self.fitter.problem, penalised)
        if (time := self._time) is not None:
            slices[time : time + 2] = [np.empty(0, int)]
        return slices

    def member(self, candidate: Candidate, fit: Fit) -> Member:
        """Undo the form of a fit, apart from its square roots."""
        model, form = RawModel.of(fit.model()), self.form
        if (time := self._time) is not None:
            model = unfolded_model(model, time, self.setup.data.layout.shape[time])
        model = unscaled_model(model, self.scale, form.center)
        settings = {**form._asdict(), **asdict(candidate)}
        return Member(model, settings, self._undetermined)


class Trial(NamedTuple):
    """A fitted candidate, with its values and its loss on the held-out cells."""

    modeller: Modeller
    candidate: Candidate
    fit: Fit
    member: Member
    predicted: np.ndarray
    loss: float
