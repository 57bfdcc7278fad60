"""Choose imputation settings by their error on held-out cells."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from ..._decomposition.gaps import fills_gaps
from ..._solver.problem import Problem
from ..._solver.state import State
from .scales import Scale
from .search_space import Candidate, SearchSpace
from .trials import Trial, Validator, average, rank_ladder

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

    def __init__(self, space: SearchSpace, problem: Problem) -> None:
        self._space = space
        self._ladder = rank_ladder(space.rank or top_rank(problem))
        # The tuned settings, once for each scale that is still in the race.
        self._candidates: list[Candidate] = []
        self._turn = 0

    def models(self, validator: Validator, count: int) -> list[Trial]:
        """Return up to ``count`` models of one split, the tuned one first."""
        if self._candidates:
            others = [validator.fresh(self._next_candidate()) for _ in range(count)]
            others.sort(key=lambda trial: trial.loss)
            best = self._tuned(validator, others.pop(0), rounds=1)
            self._candidates = [
                best.candidate if candidate.scale == best.candidate.scale else candidate
                for candidate in self._candidates
            ]
            return [best, *(t for t in others if t.loss <= _BEHIND * best.loss)]
        members, idle = [self._race(validator)], 0
        for _ in range(count - 1):
            before, trial = (
                validator.loss(average(members)),
                validator.fresh(self._next_candidate()),
            )
            if trial.loss <= _BEHIND * members[0].loss:
                members.append(trial)
            idle += math.isclose(
                validator.loss(average(members)), before, rel_tol=_MARGIN / 4
            )
            if idle == max(2, len(self._candidates)):
                break
        return members

    def _next_candidate(self) -> Candidate:
        self._turn += 1
        return self._candidates[self._turn % len(self._candidates)]

    def _race(self, validator: Validator) -> Trial:
        """Tune the scale that leads at a low rank, and pass its settings on."""
        racing = [self._small_model(validator, scale) for scale in self._space.scales]
        leader, *others = sorted(racing, key=lambda trial: trial.loss)
        best = self._tuned(validator, leader, _ROUNDS)
        self._candidates = [best.candidate]
        for other in others:
            if other.loss < _BEHIND * leader.loss:
                units = validator.noise(other) / (validator.noise(leader) or 1)
                carried = self._space.times(best.candidate, units)
                self._candidates.append(
                    replace(carried, **other.candidate.scale._asdict())
                )
        return best

    def _small_model(self, validator: Validator, scale: Scale) -> Trial:
        """Grow a model cheaply, with penalties that follow its error down."""
        space, noise = self._space, validator.spread_of_values(scale)
        spread = math.sqrt(sum(validator.fitter.problem(scale).span_sizes))
        best = latest = validator.trial(space.first(scale, 1, noise, spread), None)
        for rank in [rank for rank in self._ladder[1:] if rank <= _RACING_RANK]:
            noise = min(noise, validator.noise(latest))
            latest = validator.trial(
                space.first(scale, rank, noise, spread), latest.state
            )
            best = latest if space.rank else _better(best, latest)
        return best

    def _tuned(self, validator: Validator, best: Trial, rounds: int) -> Trial:
        """Walk along each setting in turn, always from the best model so far."""
        space = self._space
        for _ in range(rounds):
            before = best
            best = self._climb(validator, _walk(validator, best, space.all_penalties))
            for move in space.single_settings():
                best = _walk(validator, best, move)
            if best.loss > (1 - _WORTHWHILE) * before.loss:
                break
        if space.refit is None:
            other = replace(best.candidate, refit=not best.candidate.refit)
            best = _better(best, validator.trial(other, best.state, effort=3))
        if space.refit is not False and None in space.l1_reg:
            other = space.selective(best.candidate, validator.noise(best))
            best = _better(best, validator.trial(other, best.state, effort=3))
        return best

    def _climb(self, validator: Validator, best: Trial) -> Trial:
        """Raise the rank while that helps."""
        for rank in [rank for rank in self._ladder if rank > best.candidate.rank]:
            grown = validator.trial(
                replace(best.candidate, rank=rank), best.state, effort=2
            )
            enough = (1 - _WORTHWHILE) * best.loss
            if grown.loss > enough:
                # More components may only need stronger penalties.
                grown = _walk(
                    validator, grown, self._space.all_penalties, directions=(1,)
                )
            if grown.loss > enough and not self._space.rank:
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
    if data.complete or fills_gaps(problem, rank):
        return 8.0 * data.n_visited * rank
    return 4.0 * data.n_visited * rank**2 + 25.0 * sum(data.shape) * rank**3


def _walk(
    validator: Validator,
    start: Trial,
    move: Callable[[Candidate, State, int], Candidate],
    directions: Sequence[int] = (1, -1),
) -> Trial:
    """Repeat a move in one direction while it helps, or else in the other."""
    best = start
    for direction in directions:
        for _ in range(_LONGEST_WALK):
            candidate = move(best.candidate, best.state, direction)
            if candidate == best.candidate:
                break
            if (moved := _better(best, validator.trial(candidate, best.state))) is best:
                break
            best = moved
        if best is not start:
            break
    return best


def _better(best: Trial, other: Trial) -> Trial:
    return other if other.loss < (1 - _MARGIN) * best.loss else best
