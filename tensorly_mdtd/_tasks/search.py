"""Choose imputation settings by their error on held-out cells."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._gaps import with_gap_method
from .._solver.problem import Problem, State
from .choices import Choice, Moves
from .trials import Judge, Trial, rank_ladder

_ROUNDS = 3
_LONGEST_WALK = 8
# A change must lower the loss by this share, so that noise does not steer.
_MARGIN = 0.002
# A higher rank, or another round, must promise this much.
_WORTHWHILE = 0.005
# A stabiliser or a start that is this much worse than the best is dropped.
_BEHIND = 1.15
_RACING_RANK = 16
_TOP_RANKS = 32, 128
_MOST_FLOPS_PER_SWEEP = 1e10


def best_trials(judge: Judge, moves: Moves, n_models: int) -> list[Trial]:
    """Tune the settings, then return the models whose average fills the gaps."""
    pins = moves.pins
    ladder = rank_ladder(
        pins.rank or top_rank(judge.fitter.problem(pins.stabilizers[0]))
    )
    racing = [_small_model(judge, moves, name, ladder) for name in pins.stabilizers]
    leader, *others = sorted(racing, key=lambda trial: trial.loss)
    best = _tuned(judge, moves, leader, ladder)
    choices = [best.choice]
    for other in others:
        if other.loss < _BEHIND * leader.loss:
            units = judge.noise(other) / (judge.noise(leader) or 1)
            carried = moves.times(best.choice, units)
            choices.append(replace(carried, stabilizer=other.choice.stabilizer))
    return _ensemble(judge, best, choices, n_models)


def top_rank(problem: Problem) -> int:
    """The highest rank that the observed cells can support, in reasonable time."""
    sizes, rank = problem.span_sizes, 1
    supported = min(
        problem.data.n_observed // sum(sizes), math.prod(sizes) // max(sizes)
    )
    while rank < min(supported, _TOP_RANKS[1]):
        fills = with_gap_method(problem, 2 * rank, "auto", check=False).fills_gaps
        flops = problem.data.n_visited * 2 * rank * (8 if fills else 4 * rank)
        if rank >= _TOP_RANKS[0] and flops > _MOST_FLOPS_PER_SWEEP:
            break
        rank *= 2
    return rank


def _small_model(
    judge: Judge, moves: Moves, stabilizer: str, ladder: Sequence[int]
) -> Trial:
    """Grow a model cheaply, with penalties that follow its error down."""
    spread = math.sqrt(sum(judge.fitter.problem(stabilizer).span_sizes))
    noise = judge.spread_of_values(stabilizer)
    best = latest = judge.trial(moves.first(stabilizer, 1, noise, spread), None)
    for rank in [rank for rank in ladder[1:] if rank <= _RACING_RANK]:
        noise = min(noise, judge.noise(latest))
        latest = judge.trial(moves.first(stabilizer, rank, noise, spread), latest.state)
        best = latest if moves.pins.rank else _better(best, latest)
    return best


def _tuned(judge: Judge, moves: Moves, best: Trial, ladder: Sequence[int]) -> Trial:
    """Walk along each setting in turn, always from the best model so far."""
    for _ in range(_ROUNDS):
        before = best
        best = _climb(judge, moves, _walk(judge, best, moves.all_penalties), ladder)
        for move in moves.single_settings():
            best = _walk(judge, best, move)
        if best.loss > (1 - _WORTHWHILE) * before.loss:
            break
    if moves.pins.refit is None:
        unshrunk = judge.trial(replace(best.choice, refit=True), best.state, effort=3)
        best = _better(best, unshrunk)
    return best


def _climb(judge: Judge, moves: Moves, best: Trial, ladder: Sequence[int]) -> Trial:
    for rank in [rank for rank in ladder if rank > best.choice.rank]:
        grown = judge.trial(replace(best.choice, rank=rank), best.state, effort=2)
        enough = (1 - _WORTHWHILE) * best.loss
        if grown.loss > enough:
            # More components may only need stronger penalties.
            grown = _walk(judge, grown, moves.all_penalties, directions=(1,))
        if grown.loss > enough and not moves.pins.rank:
            return _better(best, grown)
        best = grown
    return best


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


def _ensemble(
    judge: Judge, best: Trial, choices: Sequence[Choice], n_models: int
) -> list[Trial]:
    """Add models from new starts, taking the choices in turn, while they help."""
    members, idle = [best], 0
    for number in range(1, n_models):
        before = judge.loss(average(members))
        trial = judge.fresh(choices[number % len(choices)])
        after = judge.loss(average([*members, trial]))
        if trial.loss < _BEHIND * best.loss and after < (1 + _MARGIN) * before:
            members.append(trial)
        idle = 0 if after < (1 - _MARGIN / 2) * before else idle + 1
        if idle == 3:
            break
    return members


def average(trials: Sequence[Trial]) -> np.ndarray:
    """The mean of the trials' values at the held-out cells."""
    return np.mean([trial.predicted for trial in trials], axis=0)


def _better(best: Trial, other: Trial) -> Trial:
    return other if other.loss < (1 - _MARGIN) * best.loss else best
