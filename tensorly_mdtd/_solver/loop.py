"""The outer loop, and a fit's stages: the starts, the learned prior, and debiasing."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from .._backend import tracing
from .._backend.batching import run_together
from .._backend.gradients import at_fixed_point
from .._backend.tracing import detach, is_traced, known_true, leaves, select
from . import pruning
from .admm import Duals
from .algorithm1 import PaperSolver
from .ao_admm import AOADMM, Iterate, plain_sweeps
from .data_term import Misfit, SquaredTerm
from .initialization import make_feasible
from .prior import Schedule, empirical_bayes
from .problem import Problem
from .regularization import Penalty
from .ridge import Damper, can_diverge, summarise
from .state import Settings, State

# A given penalty rises over these sweeps, so that components form before they are cut.
_RAMP_SWEEPS = 10
# Sweeps that only descend, and find no new low for so long, are following round-off.
_STALLED = 25
_PURSUIT_INTERVAL = 50
_PILOT_TOL = 1e-6
# Each estimate of the prior starts from sparser codes, so it sees less of their noise.
_PRIOR_UPDATES, _PRIOR_INTERVAL = 3, 4
_SWEEPS_FOR_DUALS = 10

# Gives a sweep's penalty, and whether that has stopped changing.
PenaltyAt: TypeAlias = Callable[[int], tuple[Penalty, bool]]
# Called on each start and after each sweep; a true result after a sweep stops.
Monitor: TypeAlias = Callable[["Run"], bool]


class Start(NamedTuple):
    """A starting point. A ``warm`` one is sparse already, and needs no ramp."""

    state: State
    warm: bool = False


def solve(
    problem: Problem,
    settings: Settings,
    starts: Iterable[Callable[[], Start]],
    monitor: Monitor,
    size: float = math.inf,
) -> "Run":
    """Fit from each start. The best goes on to learn its prior, and to the refit.

    The starts are fitted together, if the ``size`` of each one's entries allows.
    """
    if settings.extrapolate is None:
        is_plain = problem.loss.is_quadratic and not problem.constrained
        accelerates = not (is_plain and problem.data.complete)
        settings = replace(settings, extrapolate=accelerates, damps=accelerates)
    total = budget = settings.n_iter_max
    if settings.refit and settings.penalised and total > 1:
        budget -= settings.n_refit_reserved or max(1, total // 5)
    first = budget - budget // 2 if settings.learned else budget
    best = None

    def fit(draw: Callable[[], Start]) -> Run:
        run = Run(problem, settings, (start := draw()).state)
        _fit_start(run, start.warm, first, monitor)
        return run

    with problem.data.thread_limits():
        for run in run_together((partial(fit, draw) for draw in starts), size):
            best = run if best is None else _better_run(best, run)
            if run.stop_reason == "callback":
                best.stop_reason = "callback"
                break
        assert best is not None
        best.merge_duplicates()
        if first < budget and best.stop_reason != "callback":
            _learn_prior(best, budget, monitor)
        if budget < total and best.stop_reason != "callback":
            _debias(best, monitor)
    loss = best.problem.loss
    if isinstance(loss, SquaredTerm) and best.n_sweeps and not best.is_traced:
        best.revise(misfit=loss.final_misfit(best.misfit, best.state))
    return best


class Run:
    """Where a start has got to, and how."""

    def __init__(self, problem: Problem, settings: Settings, start: State) -> None:
        state = make_feasible(problem, start)
        self.problem, misfit = problem.start_at(state)  # its loss may follow the noise
        self.settings, self.tol = settings, settings.tol
        self.solver: AOADMM | PaperSolver = AOADMM(bool(settings.extrapolate))
        if settings.solver == "paper":
            self.solver = PaperSolver(settings.rho, settings.mask_weight)
        self.now = Iterate(state, misfit, self.solver.init(self.problem, state))
        self.schedule = Schedule(self.problem, settings, state.rank, misfit)
        self.damps = settings.damps and can_diverge(problem)
        self.penalty, self.ridge = Penalty(), 0.0  # of the last sweep
        self.n_sweeps = self.n_ramp = self.n_refit = 0
        self.before_refit: State | None = None
        self.stop_reason = "n_iter_max"
        # Each sweep's squared error, loss and objective; in a trace, several sweeps'.
        self.history: list[tuple[float, float, float]] = []

    @property
    def state(self) -> State:
        """The current model."""
        return self.now.state

    @property
    def misfit(self) -> Misfit:
        """How far that is from the data."""
        return self.now.misfit

    @property
    def damper(self) -> Damper:
        """What sets the ridge of the next sweep."""
        return self.now.damper

    @property
    def is_traced(self) -> bool:
        """Whether JAX is building a program of this run, and knows no value yet."""
        return is_traced(self.misfit.loss)

    def iterate(self, penalty_at: PenaltyAt, budget: int, monitor: Monitor) -> None:
        """Sweep until ``budget`` sweeps are used in all, and note why that ended."""
        self.stop_reason = "n_iter_max"
        if self.is_traced and self.n_sweeps < budget:
            return self._scan(penalty_at, budget)
        # Where steps are taken unchecked, a stall may be a cycle and not round-off.
        constraints = (c.constraint for c in self.problem.codings if c.constraint)
        descends = all(c.is_exact for c in constraints) and type(self.solver) is AOADMM
        last, lowest = None, self.n_sweeps
        for sweep in range(self.n_sweeps, budget):
            penalty, is_steady = penalty_at(sweep)
            problem, misfit = self.problem.follow_noise(self.now.state, self.now.misfit)
            if problem is not self.problem:
                self.problem, is_steady = problem, False
                self.now = self.now._replace(misfit=misfit)
            if penalty is not last or self.ridge != self.now.damper.ridge:
                damped, self.now = _apply_penalty(problem, penalty, self.now)
                self.penalty, self.ridge = penalty, damped.ridge
                last, lowest = penalty, sweep
            damps = self.damps and is_steady
            self.now = now = self.solver.step(problem, damped, self.now, damps)
            self.history.append(_record(now))
            self.n_sweeps += 1
            if monitor(self):
                self.stop_reason = "callback"
                return None
            if not is_steady or self.history[-1][2] < self.history[lowest][2]:
                lowest = sweep
            is_stalled = descends and sweep - lowest >= _STALLED
            if is_steady and self.tol > 0 and self._has_converged(is_stalled):
                self.stop_reason = "converged"
                return None

    def _has_converged(self, is_stalled: bool) -> bool:
        """Whether the objective has settled, and the model needs no other ridge."""
        problem, now = self.problem, self.now
        tolerance = problem.loss.tolerance(now.misfit, now.regularization, self.tol)
        if not (is_stalled or now.progress <= tolerance):
            return False
        if self.damps and self.ridge == now.damper.ridge:
            outcome = summarise(problem, now.state), now.misfit, now.objective
            self.now = now._replace(damper=now.damper.update(problem, *outcome, True))
        return self.ridge == self.damper.ridge

    def _scan(self, penalty_at: PenaltyAt, budget: int) -> None:
        """The same sweeps as one loop of a program, where nothing stops or watches."""
        sweeps = range(self.n_sweeps, budget)

        def step(now: Iterate, sweep: Any) -> tuple[Iterate, Any]:
            penalty, is_steady = penalty_at(sweeps[0] if len(sweeps) == 1 else sweep)
            damped, now = _apply_penalty(self.problem, penalty, now)
            now = self.solver.step(self.problem, damped, now, self.damps and is_steady)
            return now, (_record(now), damped.ridge)

        _ = self.damps and self.problem.data.summary  # which no loop may cache
        self.now, (records, ridges) = tracing.scan(step, self.now, sweeps)
        self.ridge, self.n_sweeps = ridges[-1], budget
        self.history.append(records)

    def restart(self, state: State, misfit: Misfit) -> Iterate:
        """The iterate at ``state``, with no memory of earlier sweeps."""
        memory = self.solver.init(self.problem, state)
        return Iterate(state, misfit, memory, damper=self.damper)

    def revise(self, **changes: Any) -> None:
        """Replace parts of the last sweep's outcome."""
        self.now = self.now._replace(**changes)
        self.history[-1] = _record(self.now)

    def merge_duplicates(self) -> None:
        """End a stage, unless the model must be the one that the user gave or saw."""
        if self.n_sweeps and self.stop_reason != "callback" and not self.is_traced:
            # The test leaves the ridge out, as that favours splitting a component.
            problem, now = self.problem, self.now
            state, misfit = pruning.merge_duplicates(problem, self.penalty, now)
            if state is not self.state:
                damped = replace(self.penalty, ridge=self.ridge)
                value = problem.regularization(damped, state)
                self.revise(state=state, misfit=misfit, regularization=value)


def _record(now: Iterate) -> tuple[float, float, float]:
    return now.misfit.squared_error, now.misfit.loss, now.objective


def _apply_penalty(
    problem: Problem, penalty: Penalty, now: Iterate
) -> tuple[Penalty, Iterate]:
    """Give a penalty the damper's ridge, and the iterate its value."""
    damped = replace(penalty, ridge=now.damper.ridge)
    value = problem.regularization(damped, now.state)
    return damped, now._replace(regularization=value)


def _fit_start(run: Run, is_warm: bool, budget: int, monitor: Monitor) -> None:
    """Fit under the thresholds. If a prior is to be learned, this is its pilot."""
    settings, schedule = run.settings, run.schedule
    is_given = settings.weight_reg > 0 or any(settings.l1_reg)
    has_ramp = is_given if settings.learned else settings.penalised
    n_ramp = min(_RAMP_SWEEPS, budget // 2) * has_ramp
    if is_warm:
        # One free sweep shows the noise level, whatever data the start came from.
        n_ramp = min(n_ramp, int(None in settings.l1_reg))
    if settings.learned and run.tol:
        run.tol = max(run.tol, _PILOT_TOL)
    run.n_ramp = n_ramp
    monitor(run)

    def penalty_at(sweep: int) -> tuple[Penalty, bool]:
        is_steady = (sweep >= n_ramp) & (not schedule.update(run.now.misfit))
        if not n_ramp or known_true(sweep >= n_ramp):
            return schedule.penalty, is_steady
        return schedule.ramp(select(sweep < n_ramp, sweep / n_ramp, 1.0)), is_steady

    pause = _PURSUIT_INTERVAL if is_warm else n_ramp
    pause = pause if pruning.pursuit_modes(run.problem, schedule.penalty) else budget
    run.iterate(penalty_at, min(n_ramp, 1), monitor)  # which has no penalty at all
    while run.stop_reason != "callback":
        run.iterate(penalty_at, min(pause, budget), monitor)
        if run.stop_reason == "callback" or run.n_sweeps == budget:
            break
        state, moved = pruning.basis_pursuit(run.problem, schedule.penalty, run.now)
        if run.stop_reason == "converged" and not moved:
            break
        run.now = select(moved, run.restart(state, run.misfit), run.now)
        pause = run.n_sweeps + _PURSUIT_INTERVAL


def _better_run(best: Run, other: Run) -> Run:
    """Compare two runs by the objective of the one that found less noise."""
    noises = [(sum(run.schedule.l1_reg), run.misfit.spread) for run in (best, other)]
    reference = best if best.is_traced or noises[0] <= noises[1] else other
    problem, penalty = reference.problem, reference.schedule.penalty

    def objective(run: Run) -> float:
        loss = problem.loss
        misfit = run.misfit if run.problem.loss is loss else loss.measure(run.state)
        return misfit.loss + problem.regularization(penalty, run.state)

    lowest = objective(best)
    wins = objective(other) < lowest - 1e-9 * abs(lowest)
    if is_traced(wins):
        parts = [(run.now, run.ridge, run.history) for run in (other, best)]
        best.now, best.ridge, best.history = select(wins, *parts)
    return other if known_true(wins) else best


def _learn_prior(run: Run, budget: int, monitor: Monitor) -> None:
    """Go on under a prior, learned a few times and again when the noise halves."""
    settings, given = run.settings, run.schedule.penalty
    first, penalty, spread = run.n_sweeps, given, math.inf

    def penalty_at(sweep: int) -> tuple[Penalty, bool]:
        nonlocal penalty, spread
        n_updates, since = divmod(sweep - first, _PRIOR_INTERVAL)
        if (n_updates < _PRIOR_UPDATES and not since) or run.misfit.spread < spread / 4:
            penalty = empirical_bayes(
                run.problem, settings, run.state, run.misfit, given, sweep == first
            )
            spread, run.n_ramp = run.misfit.spread, sweep
        return penalty, n_updates >= _PRIOR_UPDATES - 1

    run.now, run.tol = run.restart(run.state, run.misfit), settings.tol
    run.iterate(penalty_at, budget, monitor)
    run.merge_duplicates()


def _debias(run: Run, monitor: Monitor) -> None:
    """Fit the coefficients on the chosen support again, with no penalty."""
    problem, settings, penalty = run.problem, run.settings, run.schedule.penalty
    run.before_refit, done, reason = run.state, run.n_sweeps, run.stop_reason
    state = pruning.drop_spurious_atoms(problem, settings, run.state, penalty)
    support = pruning.fix_support(problem, settings, state)
    # The first sweep has no momentum, and seldom needs the misfit.
    misfit = run.misfit if problem.majorizes else problem.loss.measure(state)
    run.solver = AOADMM(bool(settings.extrapolate))
    run.now = run.restart(state, misfit)
    run.iterate(lambda _: (support, True), settings.n_iter_max, monitor)
    run.n_refit = run.n_sweeps - done
    if run.stop_reason == "converged":
        run.stop_reason = reason
    run.merge_duplicates()


def differentiable_solution(run: Run, problem: Problem, fixed: State | None) -> State:
    """A run's state, with the gradient that a solution has.

    ``problem`` is the run's, on data that tracks gradients. So may the ``fixed`` modes.
    """
    if not run.n_sweeps or not problem.variables:
        return run.state
    solution, fixed = run.state, fixed or run.state
    penalty = replace(run.penalty, ridge=run.ridge)
    point = plain_sweeps(run.problem, penalty, solution, _SWEEPS_FOR_DUALS)

    def step(point: tuple[State, list[Duals]]) -> tuple[State, list[Duals]]:
        codes, factors = (
            [own[m] if m in problem.free_modes else held[m] for m in range(len(own))]
            for own, held in zip(point[0][1:], fixed[1:], strict=True)
        )
        state = State(point[0].weights, codes, factors)
        return plain_sweeps(problem, penalty, state, 1, point[1], slack=math.inf)

    pairs = zip(leaves(solution), leaves(at_fixed_point(step, point)[0]), strict=True)
    return tracing.with_leaves(solution, [v + (x - detach(x)) for v, x in pairs])
