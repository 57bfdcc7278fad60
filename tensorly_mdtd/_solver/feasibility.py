"""Make a start that was found without constraints or ties keep them."""

from .._backend.algebra import column_norms, column_peaks, column_sums
from .._backend.arrays import Tensor, epsilon, namespace
from .._backend.tracing import branch, compiled
from .coding import DAMPING, Coding
from .problem import Problem
from .state import State

# Entries that are cut off keep this share of their column's mean, to grow back from.
_REMNANT = 0.05


def made_feasible(problem: Problem, state: State) -> State:
    """Give a variable's modes the codes of its first, and project on constraints."""
    has_ties = len(problem.variables) < len(problem.free_modes)
    return _made_feasible(problem, state) if problem.constrained or has_ties else state


@compiled
def _made_feasible(problem: Problem, state: State) -> State:
    xp, codes = problem.context.xp, list(state.codes)
    signs, signed = xp.ones_like(state.weights), []
    for mode, *twins in problem.variables:
        if (coding := problem.codings[mode]).restriction is not None:
            codes[mode] = _projected(coding, codes[mode], epsilon(problem.context))
        elif not twins:
            signed.append(mode)
        for each in (mode, *twins):
            agreement = column_sums(
                coding.atoms.synthesise(codes[mode]) * state.factors[each]
            )
            codes[each], signs = codes[mode], xp.where(agreement < 0, -signs, signs)
    for mode in signed[:1]:
        codes[mode] = codes[mode] * signs
    return problem.state_from(state.weights, codes)


def _projected(coding: Coding, codes: Tensor, precision: float) -> Tensor:
    """Turn each infeasible column to the side that loses less, and project it."""
    xp, restriction, atoms = namespace(codes), coding.restriction, coding.atoms
    assert restriction is not None
    factor = atoms.synthesise(codes)
    held = factor if coding.splits else codes
    excess = column_peaks(held - restriction.prox(held, 0.0))
    is_wrong = excess > 100 * precision * column_peaks(held)
    own, opposite = (column_norms(restriction.prox(f, 0.0)) for f in (factor, -factor))
    moved = xp.where(opposite > own, -held, held)
    floor = _REMNANT * xp.mean(abs(held), axis=0)
    if coding.splits:
        moved = xp.clip(moved, floor) if restriction.non_negative else moved
        moved = coding.encode(restriction.prox(moved, 0.0), DAMPING)
    # A multiplicative step fails on codes that are a round-off below zero.
    kept = codes if coding.splits else coding.feasible(codes)
    return xp.where(is_wrong, restriction.raised(atoms, moved, floor), kept)


def reaching_all_counts(problem: Problem, state: State) -> State:
    """Raise a start's zeros, if it gives some counts no chance at all.

    Where two factors are zero at a cell, no gradient leads away from that.
    """

    def raised() -> State:
        codes = list(state.codes)
        for mode in problem.free_modes:
            coding = problem.codings[mode]
            held = state.factors[mode] if coding.splits else codes[mode]
            floor = _REMNANT * namespace(held).mean(abs(held), axis=0)
            assert coding.restriction is not None
            codes[mode] = coding.restriction.raised(coding.atoms, codes[mode], floor)
        return problem.state_from(state.weights, codes)

    return branch(problem.loss.rules_out_data(state), raised, lambda: state)
