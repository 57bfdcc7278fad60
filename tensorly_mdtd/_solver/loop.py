"""The loop over sweeps: the choice among starts, learning the prior, and the refit."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from .ao_admm import AOADMM
from .damping import Damper
from .duplicates import without_duplicates
from .feasibility import made_feasible
from .losses import Misfit
from .paper import PaperSolver
from .penalty import Penalty
from .prior import Learner
from .problem import Problem, Solver
from .pursuit import sparser
from .refit import support_of, unshrunk, without_noise_atoms
from .schedule import Schedule
from .settings import Settings
from .state import State

_RAMP_SWEEPS = 10
_SWEEPS_PER_PURSUIT = 50
_PILOT_TOL = 1e-6
# Sweeps that only descend, and find no new low for so long, are following round-off.
_STALLED = 25


class Start(NamedTuple):
    """A starting point. A ``warm`` one is sparse already, and needs no ramp."""

    state: State
    warm: bool = False


@dataclass
class Run:
    """One start's progress."""

    problem: Problem  # its loss may follow the noise
    start: Start
    state: State
    misfit: Misfit
    schedule: Schedule
    damper: Damper
    tol: float
    n_ramp: int
    n_refit: int = 0
    ridge: float = 0.0  # of the last sweep
    before_refit: State | None = None
    stop_reason: str = "n_iter_max"
    squared_errors: list[float] = field(default_factory=list)
    losses: list[float] = field(default_factory=list)
    objective: list[float] = field(default_factory=list)

    def record(self, state: State, misfit: Misfit, penalty: Penalty) -> None:
        """Note the outcome of a sweep."""
        self.state, self.misfit, self.ridge = state, misfit, penalty.ridge
        self.squared_errors.append(misfit.squared_error)
        self.losses.append(misfit.loss)
        self.objective.append(self.value(penalty))

    def revise(self, state: State, misfit: Misfit, change: float) -> None:
        """Replace the last sweep's outcome; ``change`` is that in its objective."""
        self.state, self.misfit = state, misfit
        self.squared_errors[-1], self.losses[-1] = misfit.squared_error, misfit.loss
        self.objective[-1] += change

    def value(self, penalty: Penalty) -> float:
        """The objective of the current state."""
        return self.misfit.loss + penalty.value(self.state)


# Called on each start and after each sweep; a true result after a sweep stops.
Monitor = Callable[[Run], bool]


def solve(
    problem: Problem, settings: Settings, starts: Iterable[Start], monitor: Monitor
) -> Run:
    """Fit from each start, keep the lowest objective, and finish that one."""
    if settings.extrapolate is None:
        plain = problem.loss.is_quadratic and not problem.constrained
        bold = not (plain and problem.data.complete)
        settings = replace(settings, extrapolate=bold, damps=bold)
    total = settings.n_iter_max
    refits = settings.refit and settings.penalised and total > 1
    budget = total - (settings.n_refit_kept or max(1, total // 5)) if refits else total
    first = budget - budget // 2 if settings.learned else budget
    with problem.data.at_work():
        best = _best_run(problem, settings, starts, first, monitor)
        if first < budget and best.stop_reason != "callback":
            _learn(settings, best, budget, monitor)
        if refits and best.stop_reason != "callback":
            _refit(settings, best, monitor)
    _sharpen_last_error(best)
    return best


def _best_run(
    problem: Problem,
    settings: Settings,
    starts: Iterable[Start],
    budget: int,
    monitor: Monitor,
) -> Run:
    best: Run | None = None
    for start in starts:
        run = _penalised_fit(problem, settings, start, budget, monitor)
        best = run if best is None else _better(best, run)
        if run.stop_reason == "callback":
            best.stop_reason = "callback"
            break
    assert best is not None
    _merge_duplicates(best, best.schedule.penalty())
    return best


def _new_run(problem: Problem, settings: Settings, start: Start, budget: int) -> Run:
    state, tol = made_feasible(problem, start.state), settings.tol
    problem, misfit = problem.begun(state)
    schedule = Schedule(problem, settings, len(state.weights), misfit)
    if tol and settings.tol_of_error:
        share = math.sqrt(misfit.squared_error) / (problem.data.norm or 1)
        tol = max(tol * share, 1e-9)
    n_ramp = min(_RAMP_SWEEPS, budget // 2) if settings.penalised else 0
    if settings.learned:
        tol, n_ramp = tol and max(tol, _PILOT_TOL), n_ramp * settings.has_given_penalty
    if start.warm:
        # One free sweep shows the noise level, whatever data the start came from.
        n_ramp = min(n_ramp, int(None in settings.l1_reg))
    damper = Damper(problem, settings.damps)
    return Run(problem, start, state, misfit, schedule, damper, tol, n_ramp)


def _penalised_fit(
    problem: Problem, settings: Settings, start: Start, budget: int, monitor: Monitor
) -> Run:
    run = _new_run(problem, settings, start, budget)
    schedule, n_ramp = run.schedule, run.n_ramp
    solver = _new_solver(run.problem, settings, run.state, run.misfit)
    monitor(run)

    def penalty_at(sweep: int) -> tuple[Penalty, bool]:
        before = schedule.l1_reg
        schedule.observe(run.misfit)
        steady = sweep >= n_ramp and schedule.l1_reg == before
        return schedule.penalty(sweep / n_ramp if sweep < n_ramp else 1.0), steady

    pause = _SWEEPS_PER_PURSUIT if start.warm else n_ramp
    while True:
        until = min(pause, budget)
        run.stop_reason = _sweep(solver, run, penalty_at, until, monitor)
        if run.stop_reason == "callback" or len(run.objective) == budget:
            return run
        state = sparser(run.problem, run.state, run.misfit, schedule.penalty())
        if state is not run.state:
            solver = _new_solver(run.problem, settings, state, run.misfit)
        elif run.stop_reason == "converged":
            return run
        pause = len(run.objective) + _SWEEPS_PER_PURSUIT


def _new_solver(
    problem: Problem, settings: Settings, state: State, misfit: Misfit
) -> Solver:
    if settings.solver == "paper":
        return PaperSolver(problem, state, misfit, settings.rho, settings.mask_weight)
    return AOADMM(problem, state, misfit, bool(settings.extrapolate))


def _learn(settings: Settings, run: Run, budget: int, monitor: Monitor) -> None:
    """Go on from the pilot, under the penalties that it suggests."""
    solver = AOADMM(run.problem, run.state, run.misfit, bool(settings.extrapolate))
    learner, run.tol = Learner(settings, run.schedule.penalty()), settings.tol

    def penalty_at(sweep: int) -> tuple[Penalty, bool]:
        before = learner.penalty
        steady = learner.observe(run.problem, run.state, run.misfit)
        if learner.penalty is not before:
            run.n_ramp = sweep
        return learner.penalty, steady

    run.stop_reason = _sweep(solver, run, penalty_at, budget, monitor)
    _merge_duplicates(run, learner.penalty)


def _refit(settings: Settings, run: Run, monitor: Monitor) -> None:
    """Fit the chosen atoms' coefficients again, with no penalty."""
    problem, done, run.before_refit = run.problem, len(run.objective), run.state
    state = unshrunk(problem, settings, run.state, run.misfit)
    state = without_noise_atoms(problem, settings, state, run.schedule.penalty())
    penalty = support_of(problem, settings, state)
    # The first sweep has no momentum, so it does not rely on the old misfit.
    solver = AOADMM(problem, state, run.misfit, bool(settings.extrapolate))
    reason = _sweep(
        solver, run, lambda _: (penalty, True), settings.n_iter_max, monitor
    )
    run.n_refit = len(run.objective) - done
    if reason != "converged":
        run.stop_reason = reason
    _merge_duplicates(run, penalty)


def _sweep(
    solver: Solver,
    run: Run,
    penalty_at: Callable[[int], tuple[Penalty, bool]],
    budget: int,
    monitor: Monitor,
) -> str:
    """Sweep until the run has used ``budget`` sweeps in all, and say why it ended.

    ``penalty_at`` gives a sweep's penalty, and whether that has stopped changing.
    """
    undamped = damped = None
    descends, lowest = isinstance(solver, AOADMM), len(run.objective)
    for sweep in range(len(run.objective), budget):
        penalty, steady = penalty_at(sweep)
        problem, misfit = run.problem.adapted(solver.state, solver.misfit)
        if problem is not run.problem:
            run.problem, solver.problem, solver.misfit = problem, problem, misfit
            steady = False
        ridge = run.damper.ridge
        if damped is None or penalty is not undamped or damped.ridge != ridge:
            undamped, damped = (
                penalty,
                replace(penalty, ridge=ridge, degree=problem.loss.degree),
            )
            lowest = sweep
        gain = solver.sweep(damped)
        run.record(solver.state, solver.misfit, damped)
        if monitor(run):
            return "callback"
        if not (steady and descends) or run.objective[-1] < run.objective[lowest]:
            lowest = sweep
        if not steady:
            continue
        priced = run.objective[-1] - run.misfit.loss
        enough = problem.loss.negligible(run.misfit, priced, run.tol)
        settled = run.tol > 0 and (gain <= enough or sweep - lowest >= _STALLED)
        run.damper.observe(solver, run.objective[-1], settled)
        if settled and ridge == run.damper.ridge:
            return "converged"
    return "n_iter_max"


def _better(best: Run, other: Run) -> Run:
    """Compare two runs by one objective, though each estimated its own noise."""
    judge = min(
        best, other, key=lambda run: (sum(run.schedule.l1_reg), run.misfit.spread)
    )
    loss, penalty = judge.problem.loss, judge.schedule.penalty()

    def value(run: Run) -> float:
        misfit = run.misfit if run.problem.loss is loss else loss.measure(run.state)
        return misfit.loss + penalty.value(run.state)

    return other if value(other) < (1 - 1e-9) * value(best) else best


def _merge_duplicates(run: Run, penalty: Penalty) -> None:
    # With no sweep, or at a callback's word, the model is the one that the user saw.
    if run.objective and run.stop_reason != "callback":
        state, misfit = without_duplicates(run.problem, run.state, run.misfit, penalty)
        if state is not run.state:
            penalty = replace(penalty, ridge=run.ridge, degree=run.problem.loss.degree)
            after = misfit.loss + penalty.value(state)
            run.revise(state, misfit, after - run.value(penalty))


def _sharpen_last_error(run: Run) -> None:
    """Measure a small final error directly, so that all its digits are right."""
    if run.objective:
        precise = run.problem.loss.sharpened(run.misfit, run.state)
        run.revise(run.state, precise, precise.loss - run.misfit.loss)
