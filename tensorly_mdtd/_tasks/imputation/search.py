"""Choose imputation settings by their error on held-out cells."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from ..._decomposition.gaps import with_gap_method
from ..._solver.problem import Problem, State
from .choices import Choice, Moves
from .scales import Scale
from .trials import Judge, Trial, average, rank_ladder

_ROUNDS = 3
_LONGEST_WALK = 8
# A change must lower the loss by this share, so that noise does not steer.
_MARGIN = 0.002
# A higher rank, or another round, must promise this much.
_WORTHWHILE = 0.005
# A scale or a start that is this much worse than the best is dropped.
_BEHIND = 1.15
_RACING_RANK = 16
_TOP_RANKS = 32, 128
_MOST_FLOPS_PER_SWEEP = 8e9


class Search:
    """Tunes the settings on one split after another, each going on from the last."""

    def __init__(self, moves: Moves, problem: Problem) -> None:
        self._moves = moves
        self._ladder = rank_ladder(moves.pins.rank or top_rank(problem))
        # The tuned settings, once for each scale that is still in the race.
        self._choices: list[Choice] = []
        self._turn = 0

    def models(self, judge: Judge, count: int) -> list[Trial]:
        """Return up to ``count`` models of one split, the tuned one first."""
        if self._choices:
            others = [judge.fresh(self._next_choice()) for _ in range(count)]
            others.sort(key=lambda trial: trial.loss)
            best = self._tuned(judge, others.pop(0), rounds=1)
            self._choices = [
                best.choice if choice.scale == best.choice.scale else choice
                for choice in self._choices
            ]
            return [best, *(t for t in others if t.loss <= _BEHIND * best.loss)]
        members, idle = [self._race(judge)], 0
        for _ in range(count - 1):
            before, trial = (
                judge.loss(average(members)),
                judge.fresh(self._next_choice()),
            )
            if trial.loss <= _BEHIND * members[0].loss:
                members.append(trial)
            idle += math.isclose(
                judge.loss(average(members)), before, rel_tol=_MARGIN / 4
            )
            if idle == max(2, len(self._choices)):
                break
        return members

    def _next_choice(self) -> Choice:
        self._turn += 1
        return self._choices[self._turn % len(self._choices)]

    def _race(self, judge: Judge) -> Trial:
        """Tune the scale that leads at a low rank, and pass its settings on."""
        racing = [self._small_model(judge, scale) for scale in self._moves.pins.scales]
        leader, *others = sorted(racing, key=lambda trial: trial.loss)
        best = self._tuned(judge, leader, _ROUNDS)
        self._choices = [best.choice]
        for other in others:
            if other.loss < _BEHIND * leader.loss:
                units = judge.noise(other) / (judge.noise(leader) or 1)
                carried = self._moves.times(best.choice, units)
                self._choices.append(replace(carried, **other.choice.scale._asdict()))
        return best

    def _small_model(self, judge: Judge, scale: Scale) -> Trial:
        """Grow a model cheaply, with penalties that follow its error down."""
        moves, noise = self._moves, judge.spread_of_values(scale)
        spread = math.sqrt(sum(judge.fitter.problem(scale).span_sizes))
        best = latest = judge.trial(moves.first(scale, 1, noise, spread), None)
        for rank in [rank for rank in self._ladder[1:] if rank <= _RACING_RANK]:
            noise = min(noise, judge.noise(latest))
            latest = judge.trial(moves.first(scale, rank, noise, spread), latest.state)
            best = latest if moves.pins.rank else _better(best, latest)
        return best

    def _tuned(self, judge: Judge, best: Trial, rounds: int) -> Trial:
        """Walk along each setting in turn, always from the best model so far."""
        moves = self._moves
        for _ in range(rounds):
            before = best
            best = self._climb(judge, _walk(judge, best, moves.all_penalties))
            for move in moves.single_settings():
                best = _walk(judge, best, move)
            if best.loss > (1 - _WORTHWHILE) * before.loss:
                break
        if moves.pins.refit is None:
            other = replace(best.choice, refit=not best.choice.refit)
            best = _better(best, judge.trial(other, best.state, effort=3))
        if moves.pins.refit is not False and None in moves.pins.l1_reg:
            other = moves.selective(best.choice, judge.noise(best))
            best = _better(best, judge.trial(other, best.state, effort=3))
        return best

    def _climb(self, judge: Judge, best: Trial) -> Trial:
        """Raise the rank while that helps."""
        for rank in [rank for rank in self._ladder if rank > best.choice.rank]:
            grown = judge.trial(replace(best.choice, rank=rank), best.state, effort=2)
            enough = (1 - _WORTHWHILE) * best.loss
            if grown.loss > enough:
                # More components may only need stronger penalties.
                grown = _walk(judge, grown, self._moves.all_penalties, directions=(1,))
            if grown.loss > enough and not self._moves.pins.rank:
                return _better(best, grown)
            best = grown
        return best


def top_rank(problem: Problem) -> int:
    """The highest rank that the observed cells can support, in reasonable time."""
    sizes, rank = problem.span_sizes, 1
    supported = min(
        problem.data.n_observed // sum(sizes), math.prod(sizes) // max(sizes)
    )
    while rank < min(supported, _TOP_RANKS[1]):
        if rank >= _TOP_RANKS[0] and _flops(problem, 2 * rank) > _MOST_FLOPS_PER_SWEEP:
            break
        rank *= 2
    return rank


def _flops(problem: Problem, rank: int) -> float:
    """Roughly what a sweep costs."""
    data = problem.data
    if data.complete or with_gap_method(problem, rank, "auto", check=False).fills_gaps:
        return 8.0 * data.n_visited * rank
    return 4.0 * data.n_visited * rank**2 + 25.0 * sum(data.shape) * rank**3


def _walk(
    judge: Judge,
    start: Trial,
    move: Callable[[Choice, State, int], Choice],
    directions: Sequence[int] = (1, -1),
) -> Trial:
    """Repeat a move in one direction while it helps, or else in the other."""
    best = start
    for direction in directions:
        for _ in range(_LONGEST_WALK):
            choice = move(best.choice, best.state, direction)
            if choice == best.choice:
                break
            if (moved := _better(best, judge.trial(choice, best.state))) is best:
                break
            best = moved
        if best is not start:
            break
    return best


def _better(best: Trial, other: Trial) -> Trial:
    return other if other.loss < (1 - _MARGIN) * best.loss else best
