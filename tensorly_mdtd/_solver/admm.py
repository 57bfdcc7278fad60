"""ADMM steps for one block, with a shared Gram matrix or one per row.

The block is ``1/2 <F, F G> - <F, rhs> + penalty(V)`` with ``F = atoms @ V``. Duals
are unscaled and converge to subgradients of the penalty, so they stay useful when
``rho`` changes between sweeps.
"""

from typing import NamedTuple

import tensorly as tl

from .._base.algebra import apply_gram
from .._base.backend import Tensor, compiled, context_of, inverse, repeat
from .coding import Coding
from .penalty import BlockPenalty, non_zero

STEPS_PER_ROUND = 4
_RELAXATION = 1.6


class Iterate(NamedTuple):
    """The sparse block ``Z``, the dual, and a dense copy of the block."""

    block: Tensor
    dual: Tensor
    dense: Tensor


def step_size(eigenvalues: Tensor) -> Tensor:
    """Choose ``rho``: the geometric mean balances strong and weak directions."""
    mean = non_zero(abs(eigenvalues).mean())
    return mean * tl.exp(tl.log((eigenvalues / mean).clip(1e-3)).mean())


class SharedSystem(NamedTuple):
    """Solves ``atoms.T @ atoms @ Y @ G + rho Y = C`` by the paper's closed forms."""

    rho: Tensor
    target: Tensor
    vectors: Tensor
    gains: Tensor
    right: Tensor | None

    def solve(self, matrix: Tensor) -> Tensor:
        """Return ``Y`` for ``C = matrix``."""
        if self.right is None:
            return matrix @ self.gains
        # The first term covers the null space of an overcomplete dictionary.
        spectrum = (self.right.T @ matrix @ self.vectors) * self.gains
        return matrix / self.rho + self.right @ (spectrum @ self.vectors.T)

    def step(self, coding: Coding, penalty: BlockPenalty, state: Iterate) -> Iterate:
        """One step on the constraint ``Y = Z``."""
        dense = self.solve(self.target - state.dual + self.rho * state.block)
        shifted = _relaxed(dense, state.block) + state.dual / self.rho
        block = penalty.prox(shifted, 1 / self.rho)
        return Iterate(block, self.rho * (shifted - block), dense)


@compiled()
def shared_system(
    coding: Coding, rhs: Tensor, gram: Tensor, rho: float | None = None
) -> SharedSystem:
    """Factorise a block whose rows share ``gram``."""
    values, vectors = tl.eigh(gram)
    values, target = values.clip(0), coding.correlate(rhs)
    if coding.singular is None:
        chosen = step_size(values) if rho is None else rho
        gains = (vectors / (values + chosen)) @ vectors.T
    else:
        squares = coding.singular**2
        chosen = step_size(values) * step_size(squares) if rho is None else rho
        gains = 1 / (squares[:, None] * values + chosen) - 1 / chosen
    return SharedSystem(chosen, target, vectors, gains, coding.right)


class RowSystem(NamedTuple):
    """Solves ``(G_i + rho) f_i = c_i`` for every row of the factor."""

    rho: Tensor
    target: Tensor
    inverses: Tensor

    def step(self, coding: Coding, penalty: BlockPenalty, state: Iterate) -> Iterate:
        """One step on the constraint ``F = atoms @ Z``."""
        if coding.singular is not None:
            return self._general_step(coding, penalty, state)
        shifted = self._shifted_factor(coding.synthesise(state.block), state.dual)
        block = penalty.prox(coding.correlate(shifted), 1 / self.rho)
        return Iterate(block, self.rho * (shifted - coding.synthesise(block)), block)

    def _shifted_factor(self, factor: Tensor, dual: Tensor) -> Tensor:
        fitted = apply_gram(self.inverses, self.target - dual + self.rho * factor)
        return _relaxed(fitted, factor) + dual / self.rho

    def _general_step(
        self, coding: Coding, penalty: BlockPenalty, state: Iterate
    ) -> Iterate:
        """One step on ``F = atoms @ W`` and ``Z = W``; one dual implies the other."""
        dense = state.dense
        pull = coding.correlate(state.dual) / self.rho
        block = penalty.prox(dense + pull, 1 / self.rho)
        shifted = self._shifted_factor(coding.synthesise(dense), state.dual)
        both = coding.correlate(shifted) + _relaxed(block, dense) - pull
        singular: Tensor = coding.singular
        right: Tensor = coding.right
        shrink = (singular**2 / (1 + singular**2))[:, None]
        dense = both - right @ (shrink * (right.T @ both))
        return Iterate(block, self.rho * (shifted - coding.synthesise(dense)), dense)


@compiled()
def row_system(rhs: Tensor, grams: Tensor) -> RowSystem:
    """Factorise a block with one Gram matrix per row."""
    rho = step_size(tl.eigh(grams.mean(0))[0])
    identity = tl.eye(grams.shape[-1], **context_of(grams))
    return RowSystem(rho, rhs, inverse(grams + rho * identity))


def _relaxed(new: Tensor, old: Tensor) -> Tensor:
    return old + _RELAXATION * (new - old)


@compiled()
def run_round(
    system: SharedSystem | RowSystem,
    coding: Coding,
    penalty: BlockPenalty,
    state: Iterate,
) -> tuple[Iterate, Tensor]:
    """Take a few steps. Also return the squared length of the last one."""

    def step(current: Iterate) -> Iterate:
        return system.step(coding, penalty, current)

    before = repeat(step, state, STEPS_PER_ROUND - 1)
    after = step(before)
    primal, dual = after.block - before.block, (after.dual - before.dual) / system.rho
    return after, (primal * primal).sum() + (dual * dual).sum()
