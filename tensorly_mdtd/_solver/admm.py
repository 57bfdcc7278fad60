"""ADMM steps for one block: ``1/2 <F, F G> - <F, rhs> + penalty(Z)``, ``F = A Z``.

Each system splits that sum in the way that is cheapest for its Gram matrices and
its atoms ``A``. Duals are unscaled and converge to gradients, so they stay useful
when ``rho`` changes between sweeps.
"""

from typing import NamedTuple, TypeAlias

import tensorly as tl

from .._base.algebra import apply_gram, inner
from .._base.backend import (
    Tensor,
    column_major,
    compiled,
    identity_like,
    inverse,
    repeat,
)
from .coding import Coding, Factorised
from .penalty import BlockPenalty, non_zero

STEPS_PER_ROUND = 4
_RELAXATION = 1.6


class Iterate(NamedTuple):
    """The sparse block ``Z``, the dual, and what else a system carries along."""

    block: Tensor
    dual: Tensor
    carried: Tensor | None = None


def step_size(eigenvalues: Tensor) -> Tensor:
    """Choose ``rho``: the geometric mean balances strong and weak directions."""
    mean = non_zero(abs(eigenvalues).mean())
    return mean * tl.exp(tl.log((eigenvalues / mean).clip(1e-3)).mean())


def _relaxed(new: Tensor, old: Tensor) -> Tensor:
    return old + _RELAXATION * (new - old)


class CodeSplit(NamedTuple):
    """The split ``Y = Z`` for one shared ``G``: ``Y`` takes the fit, ``Z`` the penalty.

    In the eigenvectors of ``G``, the equation ``A.T A Y G + rho Y = C`` falls apart
    into one ridge problem for each column. This is the paper's closed form.
    """

    coding: Coding
    rho: Tensor
    target: Tensor  # A.T rhs
    values: Tensor
    vectors: Tensor

    def solve(self, matrix: Tensor) -> Tensor:
        """Return ``Y`` for ``C = matrix``."""
        solved = self.coding.ridge(matrix @ self.vectors, self.values, self.rho)
        return solved @ self.vectors.T

    def begin(self, block: Tensor, dual: Tensor | None) -> Iterate:
        """The iterate at ``block``, with the last sweep's dual if there is one."""
        return Iterate(block, tl.zeros_like(block) if dual is None else dual)

    def step(self, penalty: BlockPenalty, state: Iterate) -> Iterate:
        """Update ``Y``, ``Z`` and the dual."""
        dense = self.solve(self.target - state.dual + self.rho * state.block)
        shifted = _relaxed(dense, state.block) + state.dual / self.rho
        block = penalty.prox(shifted, 1 / self.rho)
        return Iterate(block, self.rho * (shifted - block))


@compiled()
def code_split(
    coding: Coding, rhs: Tensor, gram: Tensor, rho: float | None = None
) -> CodeSplit:
    """Factorise a block whose rows share ``gram``."""
    values, vectors = tl.eigh(gram)
    values = values.clip(0)
    chosen = step_size(values) if rho is None else rho
    if rho is None and isinstance(coding, Factorised):
        chosen = chosen * step_size(coding.singular**2)
    return CodeSplit(coding, chosen, coding.atoms.correlate(rhs), values, vectors)


class PlainSplit(NamedTuple):
    """``CodeSplit`` for the identity, with the update of ``Y`` multiplied out.

    The point to threshold is ``offset + Z @ of_block + dual @ of_dual``, which takes
    half as many passes over a long mode.
    """

    rho: Tensor
    offset: Tensor
    of_block: Tensor
    of_dual: Tensor

    def begin(self, block: Tensor, dual: Tensor | None) -> Iterate:
        """The iterate at ``block``, with the last sweep's dual if there is one."""
        return Iterate(
            column_major(block), column_major(0 * block if dual is None else dual)
        )

    def step(self, penalty: BlockPenalty, state: Iterate) -> Iterate:
        """Update ``Z`` and the dual."""
        shifted = apply_gram(self.of_block, state.block)
        shifted += apply_gram(self.of_dual, state.dual)
        shifted += self.offset
        block = penalty.prox(shifted, 1 / self.rho)
        return Iterate(block, self.rho * (shifted - block))


@compiled()
def plain_split(rhs: Tensor, gram: Tensor) -> PlainSplit:
    """Factorise a block with no atoms, whose rows share ``gram``."""
    values, vectors = tl.eigh(gram)
    rho, identity = step_size(values.clip(0)), identity_like(gram)
    gains = (vectors * (_RELAXATION / (values.clip(0) + rho))) @ vectors.T
    return PlainSplit(
        rho,
        apply_gram(gains, column_major(rhs)),
        rho * gains + (1 - _RELAXATION) * identity,
        identity / rho - gains,
    )


class FactorSplit(NamedTuple):
    """The split ``F = A Z``, where row ``i`` of ``F`` solves ``(G_i + rho) f = c``.

    ``Z`` takes one proximal gradient step toward ``F``, which is exact if the atoms
    are orthonormal. The iterate carries ``A Z``.
    """

    coding: Coding
    rho: Tensor
    target: Tensor
    inverses: Tensor

    def begin(self, block: Tensor, dual: Tensor | None) -> Iterate:
        """The iterate at ``block``, with the last sweep's dual if there is one."""
        dual = tl.zeros_like(self.target) if dual is None else dual
        return Iterate(block, dual, self.coding.atoms.synthesise(block))

    def shifted_factor(self, factor: Tensor, dual: Tensor) -> Tensor:
        """Update ``F``, and add the scaled dual to it."""
        fitted = apply_gram(self.inverses, self.target - dual + self.rho * factor)
        return _relaxed(fitted, factor) + dual / self.rho

    def step(self, penalty: BlockPenalty, state: Iterate) -> Iterate:
        """Update ``F``, ``Z`` and the dual."""
        atoms, largest = self.coding.atoms, self.coding.largest
        shifted = self.shifted_factor(state.carried, state.dual)
        if self.coding.orthonormal:
            moved = atoms.correlate(shifted)
        else:
            moved = state.block + atoms.correlate(shifted - state.carried) / largest
        block = penalty.prox(moved, 1 / (self.rho * largest))
        factor = atoms.synthesise(block)
        return Iterate(block, self.rho * (shifted - factor), factor)


class DoubleSplit(NamedTuple):
    """The splits ``F = A W`` and ``Z = W``, for factorised atoms and a ``G`` per row.

    The iterate carries ``W``. Its update makes the dual of the second split equal
    ``-A.T`` times that of the first, so only the first is kept.
    """

    rows: FactorSplit

    @property
    def rho(self) -> Tensor:
        """The weight of both splits."""
        return self.rows.rho

    def begin(self, block: Tensor, dual: Tensor | None) -> Iterate:
        """The iterate at ``block``, with the last sweep's dual if there is one."""
        dual = tl.zeros_like(self.rows.target) if dual is None else dual
        return Iterate(block, dual, block)

    def step(self, penalty: BlockPenalty, state: Iterate) -> Iterate:
        """Update ``Z`` and ``F``, then ``W`` by ``(A.T A + I) W = A.T F + Z``."""
        coding, dense = self.rows.coding, state.carried
        atoms = coding.atoms
        pull = atoms.correlate(state.dual) / self.rho
        block = penalty.prox(dense + pull, 1 / self.rho)
        shifted = self.rows.shifted_factor(atoms.synthesise(dense), state.dual)
        both = atoms.correlate(shifted) + _relaxed(block, dense) - pull
        dense = coding.ridge(both, 1.0, 1.0)
        return Iterate(block, self.rho * (shifted - atoms.synthesise(dense)), dense)


@compiled()
def factor_split(coding: Coding, rhs: Tensor, grams: Tensor) -> FactorSplit:
    """Factorise a block with one Gram matrix, or with one for each row."""
    rho = step_size(tl.eigh(grams if grams.ndim == 2 else grams.mean(0))[0])
    return FactorSplit(coding, rho, rhs, inverse(grams + rho * identity_like(grams)))


System: TypeAlias = PlainSplit | CodeSplit | FactorSplit | DoubleSplit


def choose_system(coding: Coding, rhs: Tensor, gram: Tensor) -> System:
    """Pick the split from the structure of the atoms and of the Gram matrices."""
    if gram.ndim == 2 and coding.direct:
        return (
            plain_split(rhs, gram)
            if coding.is_identity
            else code_split(coding, rhs, gram)
        )
    rows = factor_split(coding, rhs, gram)
    return DoubleSplit(rows) if coding.direct and not coding.orthonormal else rows


@compiled()
def run_round(
    system: System, penalty: BlockPenalty, state: Iterate
) -> tuple[Iterate, Tensor]:
    """Take a few steps. Also return the squared length of the last one."""

    def step(current: Iterate) -> Iterate:
        return system.step(penalty, current)

    before = repeat(step, state, STEPS_PER_ROUND - 1)
    after = step(before)
    primal, dual = after.block - before.block, after.dual - before.dual
    return after, inner(primal, primal) + inner(dual, dual) / system.rho**2
