"""A fit's stages: the choice among starts, learning the prior, and debiasing.

Twins can share their weight in any proportion at the same objective, so round-off
would decide what the model looks like.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import to_backend, to_numpy
from .._backend.gradients import at_fixed_point
from .._backend.tracing import (
    cond,
    detach,
    is_traced,
    known_true,
    leaves,
    scan,
    select,
    with_leaves,
)
from .admm import Duals
from .algorithm1 import PaperSolver
from .ao_admm import AOADMM, thorough_sweeps
from .data_term import Misfit
from .debiasing import can_pursue, sparser, support_of, unshrunk, without_noise_atoms
from .initialization import make_feasible
from .prior import Learner, Schedule
from .problem import Iterate, Problem, Solver
from .regularization import Penalty
from .ridge import Damper, can_grow, outline_of
from .state import Settings, State

# Only a screen: the objective decides.
_ALIKE = 0.999


def without_duplicates(
    problem: Problem, state: State, misfit: Misfit, penalty: Penalty
) -> tuple[State, Misfit]:
    """Give each twin's weight to the other, wherever the objective does not rise."""
    if len(problem.free_modes) < len(state.factors):
        return state, misfit  # fixed factors say which components there are
    for kept, dropped in _alike_pairs(state):
        if (merged := _merged(problem, state, kept, dropped)) is None:
            continue
        after = problem.loss.measure(merged)
        objective = misfit.loss + problem.price(penalty, state)
        slack = max(
            misfit.resolution,
            problem.loss.negligible(misfit, objective - misfit.loss, 0),
        )
        if after.loss + problem.price(penalty, merged) <= objective + slack:
            state, misfit = merged, after
    return state, misfit


def _alike_pairs(state: State) -> list[tuple[int, int]]:
    """Pair each component with the first before it that is parallel in every mode."""
    alive = to_numpy(state.weights) > 0
    alike = np.triu(np.outer(alive, alive), 1)
    for factor in state.factors:
        if not alike.any():
            return []
        columns = to_numpy(factor).astype(float)
        gram = columns.T @ columns
        alike &= gram**2 > _ALIKE**2 * np.outer(np.diag(gram), np.diag(gram))
    return [(int(alike[:, j].argmax()), int(j)) for j in np.flatnonzero(alike.any(0))]


def _merged(problem: Problem, state: State, kept: int, dropped: int) -> State | None:
    """Average two components by their sizes, which is exact to first order."""
    pair, weights = [kept, dropped], to_numpy(state.weights).astype(float)
    # These turn both columns of a mode into unit vectors that point the same way.
    scales = []
    for factor in state.factors:
        columns = to_numpy(factor)[:, pair].astype(float)
        scales.append(
            np.copysign(np.linalg.norm(columns, axis=0), columns[:, 0] @ columns)
        )
    sizes = weights[pair] * np.prod(scales, axis=0)
    if not weights[kept] or abs(total := sizes.sum()) < 1e-3 * np.abs(sizes).sum():
        return None
    if problem.constrained and sizes.min() < 0:
        return None  # a difference of two columns may be negative
    # Matrices that mix the columns let a gradient pass.
    mixtures = [np.eye(state.rank) for _ in range(len(scales) + 1)]
    for mixture, scale in zip(mixtures, scales, strict=False):
        mixture[pair, kept] = sizes / total / scale
    mixtures[0][:, kept] *= np.sign(total)
    mixtures[-1][pair, kept] = np.sign(total) * np.prod(scales, axis=0)
    mixtures[-1][dropped, dropped] = 0
    pairs = zip([*state.codes, state.weights], mixtures, strict=True)
    *codes, merged = (part @ to_backend(m, problem.context) for part, m in pairs)
    return make_feasible(problem, problem.state_from(merged, codes))


# Sweeps that only descend, and find no new low for so long, are following round-off.
_STALLED = 25

# Gives a sweep's penalty, and whether that has stopped changing.
PenaltyAt = Callable[[int], tuple[Penalty, bool]]
# Called on each start and after each sweep; a true result after a sweep stops.
Monitor = Callable[["Run"], bool]


class Start(NamedTuple):
    """A starting point. A ``warm`` one is sparse already, and needs no ramp."""

    state: State
    warm: bool = False


class Record(NamedTuple):
    """The outcome of a sweep. In a trace, each field holds that of several."""

    squared_error: float
    loss: float
    objective: float

    @classmethod
    def of(cls, now: Iterate) -> "Record":
        return cls(
            now.misfit.squared_error, now.misfit.loss, now.misfit.loss + now.price
        )


@dataclass
class Run:
    """Where a start has got to, and how."""

    problem: Problem  # its loss may follow the noise
    solver: Solver
    now: Iterate
    schedule: Schedule
    damper: Damper
    damps: bool
    tol: float
    n_ramp: int
    n_sweeps: int = 0
    n_refit: int = 0
    penalty: Penalty | None = None  # of the last sweep
    before_refit: State | None = None
    stop_reason: str = "n_iter_max"
    history: list[Record] = field(default_factory=list)

    @property
    def state(self) -> State:
        """The current model."""
        return self.now.state

    @property
    def misfit(self) -> Misfit:
        """How far that is from the data."""
        return self.now.misfit

    @property
    def ridge(self) -> float:
        """The damping of the last sweep."""
        return 0.0 if self.penalty is None else self.penalty.ridge

    @property
    def is_traced(self) -> bool:
        """Whether JAX is building a program of this run, and knows no value yet."""
        return is_traced(self.misfit.loss)

    def restart(self, solver: Solver, state: State, measures: bool = False) -> None:
        """Go on from ``state`` with no memory of earlier sweeps."""
        misfit = self.problem.loss.measure(state) if measures else self.misfit
        self.solver, self.now = solver, solver.begin(self.problem, state, misfit)

    def revise(self, state: State, misfit: Misfit, change: float) -> None:
        """Replace the last sweep's outcome; ``change`` is that in its objective."""
        self.now = self.now._replace(state=state, misfit=misfit)
        objective = self.history[-1].objective + change
        self.history[-1] = Record(misfit.squared_error, misfit.loss, objective)

    def sweep(self, penalty_at: PenaltyAt, budget: int, monitor: Monitor) -> None:
        """Sweep until ``budget`` sweeps are used in all, and note why that ended."""
        self.stop_reason = "n_iter_max"
        if self.is_traced and self.n_sweeps < budget:
            return self._trace(penalty_at, budget)
        undamped, lowest = None, self.n_sweeps
        # Where steps are taken unchecked, a stall may be a cycle and not round-off.
        restrictions = (coding.restriction for coding in self.problem.codings)
        descends = self.solver.descends and all(r.restores for r in restrictions if r)
        for sweep in range(self.n_sweeps, budget):
            given, steady = penalty_at(sweep)
            problem, misfit = self.problem.adapted(self.state, self.misfit)
            if problem is not self.problem:
                self.problem, steady = problem, False
                self.now = self.now._replace(misfit=misfit)
            if given is not undamped or self.ridge != self.damper.ridge:
                self.penalty, self.now = self._damped(given, self.now, self.damper)
                undamped, lowest = given, sweep
            assert self.penalty is not None
            self.now, self.damper = self._step(
                self.penalty, steady, self.now, self.damper
            )
            self.history.append(latest := Record.of(self.now))
            self.n_sweeps += 1
            if monitor(self):
                self.stop_reason = "callback"
                return None
            if not steady or latest.objective < self.history[lowest].objective:
                lowest = sweep
            is_stalled = descends and sweep - lowest >= _STALLED
            if steady and self.tol > 0 and self._has_converged(is_stalled):
                self.stop_reason = "converged"
                return None

    def _has_converged(self, is_stalled: bool) -> bool:
        problem, now = self.problem, self.now
        enough = problem.loss.negligible(now.misfit, now.price, self.tol)
        if not (is_stalled or now.progress <= enough):
            return False
        if self.damps and self.ridge == self.damper.ridge:
            outline, objective = (
                outline_of(problem, now.state),
                Record.of(now).objective,
            )
            self.damper = self.damper.after_look(
                problem, outline, now.misfit, objective, True
            )
        return self.ridge == self.damper.ridge

    def _damped(
        self, given: Penalty, now: Iterate, damper: Damper
    ) -> tuple[Penalty, Iterate]:
        """A penalty with the damper's ridge, and the iterate under it."""
        penalty = replace(given, ridge=damper.ridge)
        return penalty, now._replace(price=self.problem.price(penalty, now.state))

    def _step(
        self, penalty: Penalty, steady: bool, now: Iterate, damper: Damper
    ) -> tuple[Iterate, Damper]:
        """One sweep, and any look for growth. This changes nothing in the run."""
        problem = self.problem
        if not self.damps:
            return self.solver.sweep(problem, penalty, now).iterate, damper
        damper = Damper(damper.n_sweeps + steady, *damper[1:])
        is_due = steady & (damper.n_sweeps >= damper.next_look)
        now, kept, outline = self.solver.sweep(problem, penalty, now, is_due)
        objective = now.misfit.loss + now.price
        return now, cond(
            is_due & kept,
            lambda: damper.after_look(problem, outline, now.misfit, objective, False),
            lambda: damper,
        )

    def _trace(self, penalty_at: PenaltyAt, budget: int) -> None:
        """The same steps as one loop of a program, where nothing stops or watches."""

        def step(carry: tuple[Iterate, Damper], sweep: Any) -> tuple[Any, Any]:
            given, steady = penalty_at(self.n_sweeps if is_single else sweep)
            penalty, now = self._damped(given, *carry)
            now, damper = self._step(penalty, steady, now, carry[1])
            return (now, damper), (Record.of(now), penalty.ridge)

        _ = self.damps and self.problem.data.described  # which no loop may cache
        sweeps = range(self.n_sweeps, budget)
        is_single = len(sweeps) == 1
        carry, (records, ridges) = scan(step, (self.now, self.damper), sweeps)
        self.now, self.damper = carry
        self.penalty = replace(penalty_at(budget - 1)[0], ridge=ridges[-1])
        self.history.append(records)
        self.n_sweeps = budget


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
    state, tol = make_feasible(problem, start.state), settings.tol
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
            select(sweep < n_ramp, sweep / (n_ramp or 1), 1.0)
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
        run.now = select(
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
        best.now, best.damper, best.history = select(wins, *parts)
    return other if known_true(wins) else best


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
    return with_leaves(solution, [value + (x - detach(x)) for value, x in pairs])
