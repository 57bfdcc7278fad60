"""Sparsify codes along the directions that the observed cells cannot see.

An overcomplete dictionary, or a slice with no observed cell, leaves the fit flat in
some directions. Only the penalty acts there, and sweeps move at a speed proportional
to it, so on clean data they would stop far from the sparsest codes.
"""

from typing import NamedTuple

import numpy as np
import tensorly as tl

from .._base.backend import Tensor, compiled, repeat, to_backend, to_numpy
from .penalty import BlockPenalty, Penalty
from .problem import Problem
from .state import State

_STEPS = 300


class _Blind(NamedTuple):
    """An orthonormal basis of the unseen directions, or of the seen ones."""

    unseen: Tensor | None = None
    seen: Tensor | None = None

    def part(self, codes: Tensor) -> Tensor:
        """The unseen part of ``codes``."""
        basis: Tensor = self.seen if self.unseen is None else self.unseen
        inside = basis @ (basis.T @ codes)
        return codes - inside if self.unseen is None else inside


def sparser(problem: Problem, state: State, penalty: Penalty) -> State:
    """Lower the penalty without changing any observed cell, or return ``state``."""
    for mode in problem.free_modes:
        if (thresholds := penalty.thresholds[mode]) is None:
            continue
        if mode not in problem.blind_spots:
            problem.blind_spots[mode] = _blind_spot(problem, mode)
        if (blind := problem.blind_spots[mode]) is not None:
            block = _pursuit(blind, state.codes[mode], thresholds) * state.weights
            moved = state.with_block(mode, problem.codings[mode], block)
            if penalty.value(*moved[:2]) < 0.9999 * penalty.value(*state[:2]):
                state = moved
    return state


def _blind_spot(problem: Problem, mode: int) -> _Blind | None:
    data, coding = problem.data, problem.codings[mode]
    if coding.atoms is None:
        return None
    length, n_atoms = coding.atoms.shape
    empty = (
        np.empty(0, int) if data.complete else np.flatnonzero(data.counts[mode] == 0)
    )
    if not len(empty):
        redundant = problem.span_sizes[mode] < n_atoms
        return _Blind(seen=coding.right) if redundant else None
    if coding.singular is None and length == n_atoms:
        return _Blind(unseen=coding.atoms[empty].T)
    observed = np.delete(to_numpy(coding.atoms).astype(float), empty, axis=0)
    _, values, directions = np.linalg.svd(observed, full_matrices=False)
    seen = directions[values > 1e-7].T
    return (
        _Blind(seen=to_backend(seen, data.context)) if seen.shape[1] < n_atoms else None
    )


@compiled()
def _pursuit(blind: _Blind, codes: Tensor, thresholds: Tensor) -> Tensor:
    """Basis pursuit by ADMM, for unit-norm columns."""
    penalty = BlockPenalty(thresholds / thresholds.mean())

    def feasible(point: Tensor) -> Tensor:
        return codes + blind.part(point - codes)

    def step(state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        sparse, dual = state
        shifted = feasible(sparse - dual) + dual
        sparse = penalty.prox(shifted, 0.3 / len(codes) ** 0.5)
        return sparse, shifted - sparse

    return feasible(repeat(step, (codes, tl.zeros_like(codes)), _STEPS)[0])
