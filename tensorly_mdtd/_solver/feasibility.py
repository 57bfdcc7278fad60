"""Bring a start that was found without constraints into the non-negative cone."""

import numpy as np

from .._backend.arrays import epsilon, to_backend, to_numpy
from .coding import DAMPING, Coding
from .problem import Problem
from .state import State

# Entries that are cut off keep this share of their column's mean, to grow back from.
_REMNANT = 0.05


def made_feasible(problem: Problem, state: State) -> State:
    """Turn each constrained column to its larger side, and cut off the other side."""
    if not problem.constrained:
        return state
    context, free = problem.data.context, problem.free_modes
    codes = [to_numpy(code).astype(float) for code in state.codes]
    signs, changed = np.ones(len(state.weights)), False
    for mode in free:
        coding, code = problem.numpy_codings[mode], codes[mode]
        if coding.cone is None:
            continue
        factor = coding.atoms.synthesise(code)
        held = factor if coding.lifts else code
        wrong = held.min(axis=0) < -100 * epsilon(context) * np.abs(held).max(axis=0)
        if wrong.any():
            turn = np.where((factor * np.abs(factor)).sum(axis=0) < 0, -1.0, 1.0)
            code[:, wrong] = _positive_part(coding, (code * turn)[:, wrong])
            signs, changed = signs * turn, True
        if not coding.lifts and code.min() < 0:
            # A multiplicative step fails on codes that are a round-off below zero.
            codes[mode], changed = code.clip(0), True
    if not changed:
        return state
    if unconstrained := [mode for mode in free if problem.codings[mode].cone is None]:
        codes[unconstrained[0]] *= signs
    return problem.state_from(state.weights, [to_backend(c, context) for c in codes])


def reaching_all_counts(problem: Problem, state: State) -> State:
    """Raise a start's zeros, if it gives some counts no chance at all.

    Where two factors are zero at a cell, no gradient leads away from that.
    """
    if not problem.loss.rules_out_data(state):
        return state
    codes = list(state.codes)
    for mode in problem.free_modes:
        coding = problem.codings[mode]
        held = state.factors[mode] if coding.lifts else codes[mode]
        assert coding.cone is not None
        floor = _REMNANT * abs(held).mean(0)
        codes[mode] = coding.cone.raised(coding.atoms, codes[mode], floor)
    return problem.state_from(state.weights, codes)


def _positive_part(coding: Coding, code: np.ndarray) -> np.ndarray:
    if not coding.lifts:
        return np.maximum(code, _REMNANT * np.abs(code).mean(axis=0))
    factor = coding.atoms.synthesise(code)
    remnant = _REMNANT * np.abs(factor).mean(axis=0)
    assert coding.cone is not None
    code = coding.encode(np.maximum(factor, remnant), DAMPING)
    return coding.cone.raised(coding.atoms, code, remnant)
