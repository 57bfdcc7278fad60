"""One sweep for a batch of models, whose columns lie side by side.

This is concurrent ALS (Psarras, Karlsson, Bro and Bientinesi, 2022). Most of a sweep
treats each column alone, and so needs no change. A number, such as a step size, becomes
a vector with an entry for each column, and the algebra keeps the models' Gram matrices
apart. Each model gets what it would have got alone, up to round-off.
"""

import copy
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._backend.algebra import join_columns, side_by_side
from .._backend.arrays import Context, Tensor, namespace, to_backend, to_numpy
from .._backend.tracing import is_live
from .._data.dense import Dense
from .admm import Duals
from .data_term import DataTerm, LastBlock, SquaredTerm, Surrogates
from .problem import Problem
from .regularization import Penalty
from .ridge import summarise
from .state import Plan, Quadratic, State

# Beyond these entries of factors, arithmetic outweighs the calls.
_MOST_ENTRIES = 2**14


def batch_key(problem: Problem, penalty: Penalty, plan: Plan, state: State) -> Hashable:
    """What sweeps must have in common to share a call. None is for one that cannot."""
    if "_batch_key" not in (known := vars(problem)):
        known["_batch_key"] = _problem_key(problem)
    is_small = sum(problem.data.shape) * state.rank <= _MOST_ENTRIES
    if not (known["_batch_key"] and is_small and all(plan.n_steps)):
        return None
    parts = penalty.thresholds, penalty.supports, penalty.precisions
    terms = [(n, m, x.shape) for n, part in enumerate(parts) for m, x in part.items()]
    key = known["_batch_key"], state.rank, penalty.weight_reg is None, *terms
    return None if is_live(state.weights) else key


def _problem_key(problem: Problem) -> Hashable:
    data, loss, codings = problem.data, problem.loss, problem.codings
    is_small = data.calls_dominate
    if (
        not problem.majorizes
        or loss.models_rates
        or data is not data.unweighted
        or data.passes_dominate
        or not (is_small or _shares_passes(loss))
        or not all(c.constraint.only_clips for c in codings if c.constraint)
    ):
        return None
    modes = [
        (own.is_identity or id(host.atoms), own.constraint is None)
        for own, host in zip(codings, problem.host.codings, strict=True)
    ]
    kind = problem.context, data.complete or loss.fills_gaps, is_small or id(data)
    # Text remembers its hash.
    return repr((data.shape, problem.free_modes, type(loss), kind, modes))


def _shares_passes(loss: DataTerm) -> bool:
    """Whether a loss's passes depend on a model only through its factors' columns."""
    is_plain = type(loss) is SquaredTerm and not loss.fills_gaps
    return is_plain and isinstance(loss.data, Dense)


def sweep_together(sweep: Callable[..., Any], calls: Sequence[tuple]) -> list[Any]:
    """The results of these calls of ``sweep``, which have one key."""
    if len(calls) == 1:
        return [sweep(*calls[0])]
    problems, penalties, plans, summarises, previous, states, duals = zip(
        *calls, strict=True
    )
    problem, rank = problems[0], states[0].rank
    spread = partial(_spread, rank=rank, context=problem.context)
    n_steps, *numbers = zip(*plans, strict=True)
    counts = [*np.array(n_steps).T.repeat(rank, axis=1)]
    loss: Any = _Terms([p.loss for p in problems], rank)
    joined_duals = [
        Duals(join_columns(codes), [*map(join_columns, zip(*factors, strict=True))])
        for codes, factors in (
            zip(*own, strict=True) for own in zip(*duals, strict=True)
        )
    ]
    with side_by_side(rank):
        state, new_duals, scalars, _ = sweep(
            replace(problem, loss=loss),
            _join_penalties(penalties, spread, rank),
            Plan(counts, *spread(numbers)),
            False,
            _join_states(previous),
            _join_states(states),
            joined_duals,
        )
    # One wait for the device reads every model's numbers.
    flat = [vector for group in scalars for vector in group]
    table, results = to_numpy(namespace(flat[0]).stack(flat))[:, ::rank].T.tolist(), []
    for index, numbers in enumerate(map(iter, table)):
        own = ..., slice(index * rank, (index + 1) * rank)
        model = _columns_of(state, own)
        results.append(
            (
                model,
                [Duals(d.codes[own], [f[own] for f in d.factors]) for d in new_duals],
                [[next(numbers) for _ in group] for group in scalars],
                summarise(problems[index], model) if summarises[index] else None,
            )
        )
    return results


def _spread(numbers: Any, rank: int, context: Context) -> list[Tensor]:
    """For each row of the models' numbers, a vector that has them by column."""
    table = to_backend(np.array(numbers, float).repeat(rank, axis=1), context)
    return [table[row, :] for row in range(len(numbers))]


def _join_states(states: Sequence[State]) -> State:
    weights, codes, factors = zip(*states, strict=True)
    joined = [*map(join_columns, zip(*codes, strict=True))]
    pairs = zip(joined, states[0].codes, zip(*factors, strict=True), strict=True)
    return State(
        join_columns(weights),
        joined,
        [same if code is own[0] else join_columns(own) for same, code, own in pairs],
    )


def _columns_of(state: State, own: Any) -> State:
    codes = [code[own] for code in state.codes]
    pairs = zip(codes, state.codes, state.factors, strict=True)
    factors = [same if code is factor else factor[own] for same, code, factor in pairs]
    return State(state.weights[own], codes, factors)


def _join_penalties(
    penalties: Sequence[Penalty], spread: Callable[[Any], list[Tensor]], rank: int
) -> Penalty:
    def join(name: str) -> dict[int, Tensor]:
        joined, parts = {}, [getattr(penalty, name) for penalty in penalties]
        for mode, first in parts[0].items():
            xp, shape = namespace(first), (first.shape[0], rank)
            each = [xp.broadcast_to(part[mode], shape) for part in parts]
            joined[mode] = join_columns(each)
        return joined

    numbers = [(p.weight_reg or 0.0, p.min_weight, p.ridge) for p in penalties]
    weight_reg, *others = spread(np.transpose(numbers))
    weight_reg = None if penalties[0].weight_reg is None else weight_reg
    return Penalty(
        join("thresholds"), weight_reg, join("supports"), join("precisions"), *others
    )


class _Terms:
    """The models' losses, as the one that a sweep asks for. It stands for their data.

    Least squares on one dense tensor shares its passes. Other losses make their own.
    """

    majorizes, ridge_degree = True, 2

    def __init__(self, terms: list[DataTerm], rank: int) -> None:
        first, self.data, self.context = terms[0], self, terms[0].context
        self._spread = partial(_spread, rank=rank, context=self.context)
        self._terms = terms
        self._places = [
            (..., slice(i * rank, (i + 1) * rank)) for i in range(len(terms))
        ]
        self._is_shared = all(t.data is first.data and _shares_passes(t) for t in terms)
        self._states: list[State] = []
        self._latest: State | None = None
        self._blocks: list[Any] = []
        (self.observed_share,) = self._spread([[t.data.observed_share for t in terms]])

    def _split(self, state: State) -> list[State]:
        """Each model's state. Factors that stay are the same objects, for caches."""
        states = [_columns_of(state, own) for own in self._places]
        for mode, factor in enumerate(self._latest.factors if self._latest else ()):
            if factor is state.factors[mode]:
                for new, old in zip(states, self._states, strict=True):
                    new.factors[mode] = old.factors[mode]
        self._latest, self._states = state, states
        return states

    def surrogates(self, start: State, nonmonotone: Tensor) -> Surrogates:
        """As ``DataTerm``'s."""
        if self._is_shared:
            return self._terms[0].surrogates(start)
        # Data remembers how it last filled its gaps, so each model needs its own.
        terms = (
            replace(t, data=copy.copy(t.data)) if t.fills_gaps else t
            for t in self._terms
        )
        with side_by_side(0):
            each = [
                t.surrogates(s) for t, s in zip(terms, self._split(start), strict=True)
            ]

        def surrogate(state: State, mode: int) -> Quadratic:
            with side_by_side(0):
                pairs = zip(each, self._split(state), strict=True)
                self._blocks = [own(model, mode) for own, model in pairs]
            return Quadratic(*map(join_columns, zip(*self._blocks, strict=True)))

        return surrogate

    def sums(self, state: State, last: LastBlock) -> list[Tensor]:
        """As ``DataTerm``'s."""
        if self._is_shared:
            return self._terms[0].sums(state, last)
        xp, models = self.context.xp, zip(self._split(state), self._blocks, strict=True)
        with side_by_side(0):
            found = [
                term.sums(model, (last[0], block))
                for term, (model, block) in zip(self._terms, models, strict=True)
            ]
        rank = self._states[0].rank
        return [xp.repeat(xp.stack(own), rank) for own in zip(*found, strict=True)]
