"""The loop over sweeps: ramp, penalised fit, refit, and the choice among starts."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from .ao_admm import AOADMM
from .duplicates import without_duplicates
from .loss import Misfit
from .paper import PaperSolver
from .penalty import Penalty
from .problem import Problem, Solver
from .pursuit import sparser
from .refit import support_of, without_noise_atoms
from .schedule import Schedule
from .settings import Settings
from .state import State

_RAMP_SWEEPS = 10
_SWEEPS_PER_PURSUIT = 50


class Start(NamedTuple):
    """A starting point. A ``warm`` one is sparse already, and needs no ramp."""

    state: State
    warm: bool = False


@dataclass
class Run:
    """One start's progress."""

    state: State
    misfit: Misfit
    schedule: Schedule
    tol: float
    n_ramp: int
    n_refit: int = 0
    before_refit: State | None = None
    stop_reason: str = "n_iter_max"
    squared_errors: list[float] = field(default_factory=list)
    objective: list[float] = field(default_factory=list)

    def record(self, state: State, misfit: Misfit, penalty: Penalty) -> None:
        """Note the outcome of a sweep."""
        self.state, self.misfit = state, misfit
        self.squared_errors.append(misfit.squared_error)
        self.objective.append(self.value(penalty))

    def revise(self, state: State, misfit: Misfit, change: float) -> None:
        """Replace the last sweep's outcome; ``change`` is that in its objective."""
        self.state, self.misfit = state, misfit
        self.squared_errors[-1] = misfit.squared_error
        self.objective[-1] += change

    def value(self, penalty: Penalty) -> float:
        """The objective of the current state."""
        return self.misfit.loss + penalty.value(*self.state[:2])


# Called on each start and after each sweep; a true result after a sweep stops.
Monitor = Callable[[Run], bool]


def solve(
    problem: Problem, settings: Settings, starts: Iterable[Start], monitor: Monitor
) -> Run:
    """Fit from each start, keep the lowest objective, and refit that one."""
    if settings.extrapolate is None:
        settings = replace(settings, extrapolate=not problem.data.complete)
    total = settings.n_iter_max
    refits = settings.refit and settings.penalised and total > 1
    budget = total - (settings.n_refit_kept or max(1, total // 5)) if refits else total
    best: Run | None = None
    with problem.data.at_work():
        for start in starts:
            run = _penalised_fit(problem, settings, start, budget, monitor)
            best = run if best is None else _better(best, run)
            if run.stop_reason == "callback":
                best.stop_reason = "callback"
                break
        assert best is not None
        _merge_duplicates(problem, best, best.schedule.penalty())
        if refits and best.stop_reason != "callback":
            _refit(problem, settings, best, monitor)
    _sharpen_last_error(problem, best)
    return best


def _new_run(problem: Problem, settings: Settings, start: Start, budget: int) -> Run:
    misfit, tol = problem.loss.measure(start.state), settings.tol
    schedule = Schedule(problem, settings, len(start.state.weights), misfit)
    if tol and settings.tol_of_error:
        share = math.sqrt(misfit.squared_error) / (problem.data.norm or 1)
        tol = max(tol * share, 1e-9)
    n_ramp = min(_RAMP_SWEEPS, budget // 2) if settings.penalised else 0
    if start.warm:
        # One free sweep shows the noise level, whatever data the start came from.
        n_ramp = min(n_ramp, int(None in settings.l1_reg))
    return Run(start.state, misfit, schedule, tol, n_ramp)


def _penalised_fit(
    problem: Problem, settings: Settings, start: Start, budget: int, monitor: Monitor
) -> Run:
    run = _new_run(problem, settings, start, budget)
    schedule, n_ramp = run.schedule, run.n_ramp
    solver = _new_solver(problem, settings, run.state, run.misfit)
    monitor(run)

    def penalty_at(sweep: int) -> tuple[Penalty, bool]:
        before = schedule.l1_reg
        schedule.observe(run.misfit)
        steady = sweep >= n_ramp and schedule.l1_reg == before
        return schedule.penalty(sweep / n_ramp if sweep < n_ramp else 1.0), steady

    pause = _SWEEPS_PER_PURSUIT if start.warm else n_ramp
    while True:
        until = min(pause, budget)
        run.stop_reason = _sweep(problem, solver, run, penalty_at, until, monitor)
        if run.stop_reason == "callback" or len(run.objective) == budget:
            return run
        state = sparser(problem, run.state, run.misfit, schedule.penalty())
        if state is not run.state:
            solver = _new_solver(problem, settings, state, run.misfit)
        elif run.stop_reason == "converged":
            return run
        pause = len(run.objective) + _SWEEPS_PER_PURSUIT


def _new_solver(
    problem: Problem, settings: Settings, state: State, misfit: Misfit
) -> Solver:
    if settings.solver == "paper":
        return PaperSolver(problem, state, misfit, settings.rho, settings.mask_weight)
    return AOADMM(problem, state, misfit, bool(settings.extrapolate))


def _refit(problem: Problem, settings: Settings, run: Run, monitor: Monitor) -> None:
    """Fit the chosen atoms' coefficients again, with no shrinkage."""
    done, run.before_refit = len(run.objective), run.state
    state = without_noise_atoms(
        problem, settings, run.state, run.misfit, run.schedule.penalty()
    )
    penalty = support_of(problem, settings, state)
    # The first sweep has no momentum, so it does not rely on the old misfit.
    solver = AOADMM(problem, state, run.misfit, bool(settings.extrapolate))
    reason = _sweep(
        problem, solver, run, lambda _: (penalty, True), settings.n_iter_max, monitor
    )
    run.n_refit = len(run.objective) - done
    if reason != "converged":
        run.stop_reason = reason
    _merge_duplicates(problem, run, penalty)


def _sweep(
    problem: Problem,
    solver: Solver,
    run: Run,
    penalty_at: Callable[[int], tuple[Penalty, bool]],
    budget: int,
    monitor: Monitor,
) -> str:
    """Sweep until the run has used ``budget`` sweeps in all, and say why it ended.

    ``penalty_at`` gives a sweep's penalty, and whether that has stopped changing.
    """
    negligible = problem.loss.negligible
    for sweep in range(len(run.objective), budget):
        penalty, steady = penalty_at(sweep)
        gain = solver.sweep(penalty)
        run.record(solver.state, solver.misfit, penalty)
        if monitor(run):
            return "callback"
        if run.tol and steady and gain <= negligible(run.objective[-1], run.tol):
            return "converged"
    return "n_iter_max"


def _better(best: Run, other: Run) -> Run:
    """Compare two runs under one penalty, though each estimated its own noise."""
    schedule = min(best.schedule, other.schedule, key=lambda s: sum(s.l1_reg))
    penalty = schedule.penalty()
    return other if other.value(penalty) < (1 - 1e-9) * best.value(penalty) else best


def _merge_duplicates(problem: Problem, run: Run, penalty: Penalty) -> None:
    # With no sweep, or at a callback's word, the model is the one that the user saw.
    if run.objective and run.stop_reason != "callback":
        state, misfit = without_duplicates(problem, run.state, run.misfit, penalty)
        if state is not run.state:
            after = misfit.loss + penalty.value(*state[:2])
            run.revise(state, misfit, after - run.value(penalty))


def _sharpen_last_error(problem: Problem, run: Run) -> None:
    """Measure a small final error directly, so that all its digits are right."""
    if run.objective:
        precise = problem.loss.sharpened(run.misfit, run.state)
        run.revise(run.state, precise, precise.loss - run.misfit.loss)
