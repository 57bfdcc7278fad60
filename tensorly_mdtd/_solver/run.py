"""One start's progress, and the loop over its sweeps."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from .._backend.tracing import branch, is_traced, scan
from .damping import Damper, outline_of
from .losses import Misfit
from .penalty import Penalty
from .problem import Iterate, Problem, Solver
from .schedule import Schedule
from .state import State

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
        return now, branch(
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
