"""The loop over sweeps: ramp, penalised fit, refit, and the choice among starts."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from .._base.backend import epsilon
from .ao_admm import AOADMM
from .paper import PaperSolver
from .penalty import Penalty
from .problem import Problem, Solver, State
from .pursuit import sparser
from .refit import support_of, without_noise_atoms
from .schedule import Schedule
from .settings import Settings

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
    squared_error: float
    schedule: Schedule
    n_ramp: int
    n_refit: int = 0
    stop_reason: str = "n_iter_max"
    squared_errors: list[float] = field(default_factory=list)
    objective: list[float] = field(default_factory=list)

    def record(self, solver: Solver, penalty: Penalty) -> None:
        """Note the outcome of a sweep."""
        self.state, self.squared_error = solver.state, solver.squared_error
        self.squared_errors.append(self.squared_error)
        self.objective.append(self.value(penalty))

    def value(self, penalty: Penalty) -> float:
        """The objective of the current state."""
        return self.squared_error / 2 + penalty.value(*self.state[:2])


# Called on each start and after each sweep; a true result after a sweep stops.
Monitor = Callable[[Run], bool]


def _unwatched(run: Run) -> bool:
    return False


def fit(
    problem: Problem,
    settings: Settings,
    starts: Iterable[Start],
    monitor: Monitor = _unwatched,
) -> Run:
    """Fit from each start, keep the lowest objective, and refit that one."""
    if settings.extrapolate is None:
        settings = replace(settings, extrapolate=not problem.data.complete)
    total = settings.n_iter_max
    refits = settings.refit and settings.penalised and total > 1
    budget = total - max(1, total // 5) if refits else total
    best: Run | None = None
    with problem.data.at_work():
        for start in starts:
            run = _penalised_fit(problem, settings, start, budget, monitor)
            best = run if best is None else _better(best, run)
            if run.stop_reason == "callback":
                best.stop_reason = "callback"
                break
        assert best is not None
        if refits and best.stop_reason != "callback":
            refit_run(problem, settings, best, monitor)
    _sharpen_last_error(problem, best)
    return best


def _penalised_fit(
    problem: Problem, settings: Settings, start: Start, budget: int, monitor: Monitor
) -> Run:
    state = start.state
    error = problem.resolved(problem.data.squared_error(state.model), state)[0]
    solver = _new_solver(problem, settings, state, error)
    schedule = Schedule(problem, settings, len(state.weights))
    schedule.observe(error)
    n_ramp = min(_RAMP_SWEEPS, budget // 2) if settings.penalised else 0
    if start.warm:
        # One free sweep shows the noise level, whatever data the start came from.
        n_ramp = min(n_ramp, int(None in settings.l1_reg))
    run = Run(state, error, schedule, n_ramp)
    monitor(run)

    def penalty_at(sweep: int) -> tuple[Penalty, bool]:
        before = schedule.l1_reg
        schedule.observe(run.squared_error)
        steady = sweep >= n_ramp and schedule.l1_reg == before
        return schedule.penalty(sweep / n_ramp if sweep < n_ramp else 1.0), steady

    pause = _SWEEPS_PER_PURSUIT if start.warm else n_ramp
    while True:
        until = min(pause, budget)
        run.stop_reason = _sweep(
            problem, solver, run, penalty_at, until, settings.tol, monitor
        )
        if run.stop_reason == "callback" or len(run.objective) == budget:
            return run
        if (state := sparser(problem, run.state, schedule.penalty())) is not run.state:
            solver = _new_solver(problem, settings, state, run.squared_error)
        elif run.stop_reason == "converged":
            return run
        pause = len(run.objective) + _SWEEPS_PER_PURSUIT


def _new_solver(
    problem: Problem, settings: Settings, state: State, error: float
) -> Solver:
    if settings.solver == "paper":
        return PaperSolver(problem, state, error, settings.rho, settings.mask_weight)
    return AOADMM(problem, state, error, bool(settings.extrapolate))


def refit_run(
    problem: Problem, settings: Settings, run: Run, monitor: Monitor = _unwatched
) -> None:
    """Fit the chosen atoms' coefficients again, with no shrinkage."""
    done = len(run.objective)
    state = without_noise_atoms(
        problem, settings, run.state, run.squared_error, run.schedule.penalty()
    )
    penalty = support_of(problem, settings, state)
    # The first sweep has no momentum, so it does not rely on the old error.
    solver = AOADMM(problem, state, run.squared_error, bool(settings.extrapolate))
    reason = _sweep(
        problem,
        solver,
        run,
        lambda _: (penalty, True),
        settings.n_iter_max,
        settings.tol,
        monitor,
    )
    run.n_refit = len(run.objective) - done
    if reason != "converged":
        run.stop_reason = reason


def _sweep(
    problem: Problem,
    solver: Solver,
    run: Run,
    penalty_at: Callable[[int], tuple[Penalty, bool]],
    budget: int,
    tol: float,
    monitor: Monitor,
) -> str:
    """Sweep until the run has used ``budget`` sweeps in all, and say why it ended."""
    norm, precision = problem.data.norm, epsilon(problem.data.context)
    for sweep in range(len(run.objective), budget):
        penalty, steady = penalty_at(sweep)
        gain = solver.sweep(penalty)
        run.record(solver, penalty)
        if monitor(run):
            return "callback"
        # With no penalty, this is parafac's test on the change in relative error.
        level = max(math.sqrt(2 * run.objective[-1]), math.sqrt(precision) * norm)
        if tol and steady and gain <= max(tol, 2 * precision) * level * norm:
            return "converged"
    return "n_iter_max"


def _better(best: Run, other: Run) -> Run:
    """Compare two runs under one penalty, though each estimated its own noise."""
    schedule = min(best.schedule, other.schedule, key=lambda s: sum(s.l1_reg))
    penalty = schedule.penalty()
    return other if other.value(penalty) < (1 - 1e-9) * best.value(penalty) else best


def _sharpen_last_error(problem: Problem, run: Run) -> None:
    """Measure a small final error directly, so that all its digits are right."""
    data = problem.data
    if (
        not run.objective
        or run.squared_error > 1e5 * epsilon(data.context) * data.squared_norm
    ):
        return
    if (precise := data.precise_squared_error(run.state.model)) is not None:
        run.objective[-1] += (precise - run.squared_error) / 2
        run.squared_error = run.squared_errors[-1] = precise
