"""Fit one candidate of imputation settings, and measure it on held-out cells."""

import functools
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._arguments.family import read_family
from ..._arguments.inputs import Inputs
from ..._decomposition.fitter import Fit, Fitter
from ..._decomposition.gaps import fills_gaps, undetermined_slices
from ..._decomposition.starts import Init
from ..._decomposition.tuning.search_space import Candidate
from ..._model import cp_values_at
from ..._solver.state import State
from ...dictionaries import dct
from ..layout import folded
from ..readings import Readings
from ..task import Task
from .forms import Draft, Form, SliceSizes, backward, forward, slice_sizes

_SWEEPS = 15
_LONG = 1000  # rows, from which a Gram matrix for each takes most of a sweep


def rank_ladder(top: int) -> list[int]:
    """Ranks that about double, from 1 to ``top``."""
    return [top] if top == 1 else [*rank_ladder(math.ceil(top / 2)), top]


@dataclass(frozen=True)
class Member:
    """A model on the layout's grid, of the data or of its square roots."""

    draft: Draft
    settings: dict[str, Any]
    undetermined: Sequence[np.ndarray]  # per mode, slices that get the average row

    @functools.cached_property
    def factors(self) -> list[np.ndarray]:
        """The factors that predictions use."""
        factors = [factor.copy() for factor in self.draft.factors]
        for factor, rows in zip(factors, self.undetermined, strict=True):
            others = np.delete(factor, rows, axis=0)
            factor[rows] = others.sum(axis=0) / max(len(others), 1)
        return factors

    def predict(self, coords: np.ndarray) -> np.ndarray:
        """The model's values at these cells, on the data's scale."""
        values = cp_values_at(self.draft.weights, self.factors, coords)
        return backward(values, self.settings["stabilizer"])


def average(members: Sequence[Member], coords: np.ndarray) -> np.ndarray:
    """The mean of the members' values at these cells."""
    return sum((m.predict(coords) / len(members) for m in members), np.zeros(1))


class Modeller:
    """Fits candidates to one set of readings, in one form."""

    def __init__(self, task: Task, readings: Readings, form: Form) -> None:
        self.task, self.form, self._sizes = task, form, _sizes(task, form)
        inputs = self._in_form(readings)
        self.space = task.options.search_space(inputs)
        self.pinned_rank = task.options.pinned_rank(inputs)
        if form.loss == "poisson":
            # It would shrink every rate, and so the totals.
            self.space = replace(self.space, weight_reg=self.space.weight_reg or 0.0)
        family = read_family(form.loss, task.options.non_negative, inputs)
        self.fitter = Fitter.of(self.space.inputs, family, task.rng)

    def _in_form(self, readings: Readings) -> Inputs:
        form, inputs, time = self.form, self.task.inputs, self.task.layout.time
        values, cells, sizes = readings.values, readings.cells, self._sizes
        if values is not None and (form.center or form.period):
            values = self.task.units.forward(values) if form.center else values
            cells = Readings.of(
                folded(values, time, form.period), cells.data.home
            ).cells
        if form.stabilizer != "none":
            cells = cells.mapped(lambda values: forward(values, form.stabilizer))
        if form.period and time is not None:
            atoms = list(inputs.dictionaries)
            atoms[time : time + 1] = map(dct, cells.data.shape[time : time + 2])
            inputs = replace(inputs, dictionaries=atoms, labels=None)
            sizes = sizes and sizes._replace(mode=sizes.mode + (sizes.mode > time))
        if sizes and not form.center:
            cells = cells.slices_times(sizes.mode, 1 / sizes.sizes)
        return replace(inputs, data=cells.data)

    def fit(self, candidate: Candidate, state: State | None, effort: float) -> Fit:
        """Continue from ``state``, with new components if the rank is higher."""
        fitter, options = self.fitter, self.task.options
        settings = replace(
            candidate.settings(fitter.inputs),
            n_iter_max=options.n_iter_max or round(effort * _SWEEPS),
            tol=options.tol,
            tol_of_error=True,
        )
        # Components that are fitted to a residual have both signs, and would be cut.
        anew = fitter.problem.constrained and (
            state is None or len(state.weights) < candidate.rank
        )
        start: Init = "auto" if anew else fitter.grown(state, candidate.rank)
        return fitter.fit(
            candidate.rank, settings, start, gaps=self._gap_method(candidate.rank)
        )

    def _gap_method(self, rank: int) -> str:
        """Fits go on from each other, so the slower convergence of filling will do."""
        data = self.fitter.problem.data
        share, long = data.observed_share, max(data.shape) >= _LONG
        return "fill" if share**2 * rank > 3 or (long and share > 0.5) else "auto"

    def flops(self, rank: int) -> float:
        """Roughly what a sweep costs: a pass over the data, and the blocks' solves."""
        problem = self.fitter.problem
        n_cells, n_rows = problem.data.n_visited, sum(problem.data.shape)
        if problem.data.complete or fills_gaps(problem, rank, self._gap_method(rank)):
            return 8.0 * n_cells * rank + 50.0 * n_rows * rank**2
        return 4.0 * n_cells * rank**2 + 25.0 * n_rows * rank**3

    @functools.cached_property
    def _undetermined(self) -> list[np.ndarray]:
        penalised = [threshold != 0 for threshold in self.space.l1_reg]
        slices = undetermined_slices(self.fitter.inputs, self.fitter.problem, penalised)
        if self.form.period and (time := self.task.layout.time) is not None:
            slices[time : time + 2] = [np.empty(0, int)]
        return slices

    def member(self, candidate: Candidate, fit: Fit) -> Member:
        """Undo the form of a fit, apart from its square roots."""
        draft, form, layout = Draft.of(fit.model()), self.form, self.task.layout
        if form.period and layout.time is not None:
            draft = draft.unfolded(layout.time, layout.shape[layout.time])
        units = self.task.units
        if self._sizes:
            mode, sizes = self._sizes
            draft = draft.with_factor(mode, draft.factors[mode] * sizes[:, None])
        elif form.center:
            draft = replace(draft, weights=draft.weights * units.sizes)
        if form.center:
            draft = draft.plus(units.mode, units.centres)
        settings = {**form._asdict(), **asdict(candidate)}
        return Member(draft, settings, self._undetermined)


def _sizes(task: Task, form: Form) -> SliceSizes | None:
    if not form.balance:
        return None
    units, inputs = task.units, task.inputs
    if units.mode is not None and (form.center or units.mixed):
        return SliceSizes(units.mode, forward(units.sizes, form.stabilizer))
    found = slice_sizes(inputs.data, inputs.dictionaries)
    return found and found._replace(sizes=forward(found.sizes, form.stabilizer))


class Trial(NamedTuple):
    """A fitted candidate, with its values and its loss on the held-out cells."""

    modeller: Modeller
    candidate: Candidate
    fit: Fit
    member: Member
    predicted: np.ndarray
    loss: float
