"""A fit's stages: the choice among starts, learning the prior, and the refit."""

import math
from collections.abc import Iterable
from dataclasses import replace

from .._backend.gradients import at_fixed_point
from .._backend.tracing import choose, detached, is_traced, leaves, surely, with_leaves
from .admm import Duals
from .ao_admm import AOADMM, thorough_sweeps
from .damping import Damper, can_grow
from .duplicates import without_duplicates
from .feasibility import made_feasible
from .paper import PaperSolver
from .penalty import Penalty
from .prior import Learner
from .problem import Problem, Solver
from .pursuit import can_pursue, sparser
from .refit import support_of, unshrunk, without_noise_atoms
from .run import Monitor, Run, Start
from .schedule import Schedule
from .settings import Settings
from .state import State

_RAMP_SWEEPS = 10
_SWEEPS_PER_PURSUIT = 50
_PILOT_TOL = 1e-6
_SWEEPS_FOR_DUALS = 10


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
    if best.n_sweeps and not best.is_traced:
        # A small final error is measured directly, so that all its digits are right.
        precise = best.problem.loss.sharpened(best.misfit, best.state)
        best.revise(best.state, precise, precise.loss - best.misfit.loss)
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
    schedule = Schedule(problem, settings, state.rank, misfit)
    n_ramp = min(_RAMP_SWEEPS, budget // 2) if settings.penalised else 0
    if settings.learned:
        tol, n_ramp = tol and max(tol, _PILOT_TOL), n_ramp * settings.has_given_penalty
    if start.warm:
        # One free sweep shows the noise level, whatever data the start came from.
        n_ramp = min(n_ramp, int(None in settings.l1_reg))
    solver: Solver = AOADMM(bool(settings.extrapolate))
    if settings.solver == "paper":
        solver = PaperSolver(settings.rho, settings.mask_weight)
    now, damps = (
        solver.begin(problem, state, misfit),
        settings.damps and can_grow(problem),
    )
    return Run(problem, solver, now, schedule, Damper(), damps, tol, n_ramp)


def _penalised_fit(
    problem: Problem, settings: Settings, start: Start, budget: int, monitor: Monitor
) -> Run:
    run = _new_run(problem, settings, start, budget)
    schedule, n_ramp = run.schedule, run.n_ramp
    monitor(run)

    def penalty_at(sweep: int) -> tuple[Penalty, bool]:
        before = schedule.l1_reg
        schedule.observe(run.misfit)
        steady = (sweep >= n_ramp) & (schedule.l1_reg == before)
        return schedule.penalty(
            choose(sweep < n_ramp, sweep / (n_ramp or 1), 1.0)
        ), steady

    pause = _SWEEPS_PER_PURSUIT if start.warm else n_ramp
    pause = pause if can_pursue(run.problem, schedule.penalty()) else budget
    run.sweep(penalty_at, min(n_ramp, 1), monitor)  # which has no penalty at all
    while run.stop_reason != "callback":
        run.sweep(penalty_at, min(pause, budget), monitor)
        if run.stop_reason == "callback" or run.n_sweeps == budget:
            break
        state, moved = sparser(run.problem, run.state, run.misfit, schedule.penalty())
        if run.stop_reason == "converged" and not moved:
            break
        run.now = choose(
            moved, run.solver.begin(run.problem, state, run.misfit), run.now
        )
        pause = run.n_sweeps + _SWEEPS_PER_PURSUIT
    return run


def _learn(settings: Settings, run: Run, budget: int, monitor: Monitor) -> None:
    """Go on from the pilot, under the penalties that it suggests."""
    run.restart(AOADMM(bool(settings.extrapolate)), run.state)
    learner, run.tol = Learner(settings, run.schedule.penalty()), settings.tol

    def penalty_at(sweep: int) -> tuple[Penalty, bool]:
        before = learner.penalty
        steady = learner.observe(run.problem, run.state, run.misfit)
        if learner.penalty is not before:
            run.n_ramp = sweep
        return learner.penalty, steady

    run.sweep(penalty_at, budget, monitor)
    _merge_duplicates(run, learner.penalty)


def _refit(settings: Settings, run: Run, monitor: Monitor) -> None:
    """Fit the chosen atoms' coefficients again, with no penalty."""
    problem, done, reason = run.problem, run.n_sweeps, run.stop_reason
    run.before_refit = run.state
    state = unshrunk(problem, settings, run.state)
    state = without_noise_atoms(problem, settings, state, run.schedule.penalty())
    penalty = support_of(problem, settings, state)
    # The first sweep has no momentum, and seldom needs the misfit.
    run.restart(AOADMM(bool(settings.extrapolate)), state, not problem.descends)
    run.sweep(lambda _: (penalty, True), settings.n_iter_max, monitor)
    run.n_refit = run.n_sweeps - done
    if run.stop_reason == "converged":
        run.stop_reason = reason
    _merge_duplicates(run, penalty)


def _better(best: Run, other: Run) -> Run:
    """Compare two runs by one objective, though each estimated its own noise."""
    noises = [(sum(run.schedule.l1_reg), run.misfit.spread) for run in (best, other)]
    judge = best if best.is_traced or noises[0] <= noises[1] else other
    problem, penalty = judge.problem, judge.schedule.penalty()

    def value(run: Run) -> float:
        loss = problem.loss
        misfit = run.misfit if run.problem.loss is loss else loss.measure(run.state)
        return misfit.loss + problem.price(penalty, run.state)

    lowest = value(best)
    wins = value(other) < lowest - 1e-9 * abs(lowest)
    if is_traced(wins):
        parts = [(run.now, run.damper, run.history) for run in (other, best)]
        best.now, best.damper, best.history = choose(wins, *parts)
    return other if surely(wins) else best


def _merge_duplicates(run: Run, penalty: Penalty) -> None:
    # With no sweep, or at a callback's word, the model is the one that the user saw.
    if run.n_sweeps and run.stop_reason != "callback" and not run.is_traced:
        problem = run.problem
        state, misfit = without_duplicates(problem, run.state, run.misfit, penalty)
        if state is not run.state:
            penalty = replace(penalty, ridge=run.ridge)
            before = run.misfit.loss + problem.price(penalty, run.state)
            run.revise(
                state, misfit, misfit.loss + problem.price(penalty, state) - before
            )


def differentiable_solution(run: Run, problem: Problem, fixed: State | None) -> State:
    """A run's state, with the gradient that a solution has.

    ``problem`` is the run's, on data that tracks gradients. So may the ``fixed`` modes.
    """
    if run.penalty is None or not problem.variables:
        return run.state
    penalty, solution, fixed = run.penalty, run.state, fixed or run.state
    point = thorough_sweeps(run.problem, penalty, solution, _SWEEPS_FOR_DUALS)

    def step(point: tuple[State, list[Duals]]) -> tuple[State, list[Duals]]:
        codes, factors = (
            [own[m] if m in problem.free_modes else held[m] for m in range(len(own))]
            for own, held in zip(point[0][1:], fixed[1:], strict=True)
        )
        state = State(point[0].weights, codes, factors)
        return thorough_sweeps(problem, penalty, state, 1, point[1], slack=math.inf)

    pairs = zip(leaves(solution), leaves(at_fixed_point(step, point)[0]), strict=True)
    return with_leaves(solution, [value + (x - detached(x)) for value, x in pairs])
