"""ADMM steps for one block: ``fit(F) + penalty(Z)`` with ``F = A Z``.

Each system splits that sum in the way that is cheapest for its fit and its
atoms ``A``. Duals are unscaled and converge to gradients, so they stay useful
when ``rho`` changes between sweeps.
"""

from typing import NamedTuple, TypeAlias

from .._backend.algebra import apply_gram, non_zero
from .._backend.arrays import (
    Tensor,
    column_major,
    concatenate,
    eigh,
    identity_like,
    inner,
    inverse,
    library_of,
)
from .coding import Coding, Factorised
from .penalty import BlockPenalty
from .terms import EventBound, Quadratic, Term, positive_root

STEPS_PER_ROUND = 4
_RELAXATION = 1.6
_WEAKEST = 1e-3  # of the mean eigenvalue: weaker ones do not lower rho any further
_STALE = 1e3  # times the fit's steepest slope: a larger dual is from another problem


class Iterate(NamedTuple):
    """The sparse block ``Z``, the dual, and what else a system carries along."""

    block: Tensor
    dual: Tensor
    carried: Tensor | None = None


def step_size(gram: Tensor) -> Tensor:
    """Choose ``rho``: the eigenvalues' geometric mean balances strong and weak ones.

    A determinant gives it, and unlike an eigensolver does not wait for a device.
    """
    library, mean = library_of(gram), non_zero(gram.diagonal().mean())
    logs = library.linalg.slogdet(gram / mean + _WEAKEST * identity_like(gram))[1]
    return mean * library.exp(logs / len(gram))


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
        return Iterate(
            block, library_of(block).zeros_like(block) if dual is None else dual
        )

    def step(self, penalty: BlockPenalty, state: Iterate) -> Iterate:
        """Update ``Y``, ``Z`` and the dual."""
        dense = self.solve(self.target - state.dual + self.rho * state.block)
        shifted = _relaxed(dense, state.block) + state.dual / self.rho
        block = penalty.prox(shifted, 1 / self.rho)
        return Iterate(block, self.rho * (shifted - block))


def code_split(
    coding: Coding, rhs: Tensor, gram: Tensor, rho: float | None = None
) -> CodeSplit:
    """Factorise a block whose rows share ``gram``."""
    values, vectors = eigh(gram)
    values = values.clip(0)
    chosen = step_size(gram) if rho is None else rho
    if rho is None and isinstance(coding, Factorised):
        squares, library = coding.singular**2, library_of(gram)
        logs = library.log(squares + _WEAKEST * squares.mean())
        chosen = chosen * library.exp(logs.mean())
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


def plain_split(rhs: Tensor, gram: Tensor) -> PlainSplit:
    """Factorise a block with no atoms, whose rows share ``gram``."""
    rho, identity = step_size(gram), identity_like(gram)
    gains = _RELAXATION * inverse(gram + rho * identity)
    return PlainSplit(
        rho,
        apply_gram(gains, column_major(rhs)),
        rho * gains + (1 - _RELAXATION) * identity,
        identity / rho - gains,
    )


class QuadraticSide(NamedTuple):
    """A copy of the factor that takes a quadratic: row ``i`` solves ``G_i + rho``."""

    rhs: Tensor
    inverses: Tensor

    def solve(self, pull: Tensor, rho: Tensor) -> Tensor:
        """Minimise this side's term plus ``rho/2 |F|^2 - <pull, F>``."""
        return apply_gram(self.inverses, self.rhs + pull)


class EventSide(NamedTuple):
    """A copy of the factor that takes the Poisson bound, which keeps it positive."""

    events: Tensor
    exposure: Tensor

    def solve(self, pull: Tensor, rho: Tensor) -> Tensor:
        """Minimise this side's term plus ``rho/2 |F|^2 - <pull, F>``."""
        return positive_root(rho, self.exposure - pull, self.events)


class PositiveSide(NamedTuple):
    """A copy of the factor that takes the constraint ``F >= 0``."""

    def solve(self, pull: Tensor, rho: Tensor) -> Tensor:
        """Minimise this side's term plus ``rho/2 |F|^2 - <pull, F>``."""
        return pull.clip(0) / rho


Side: TypeAlias = QuadraticSide | EventSide | PositiveSide


class FactorSplit(NamedTuple):
    """The splits ``F_j = A Z``, where each copy ``F_j`` takes one of the ``sides``.

    ``Z`` takes one proximal gradient step toward the copies' mean, which is exact if
    the atoms are orthonormal. The duals are stacked, and the iterate carries ``A Z``.
    """

    coding: Coding
    rho: Tensor
    sides: tuple[Side, ...]
    steepest: Tensor

    def begin(self, block: Tensor, dual: Tensor | None) -> Iterate:
        """The iterate at ``block``, with the last sweep's dual unless it is stale.

        When the other factors leave the observed cells, the fit and ``rho`` collapse.
        The old dual, over ``rho``, would then throw the unobserved rows far off.
        """
        factor = self.coding.atoms.synthesise(block)
        if dual is None:
            dual = concatenate([0 * factor[None]] * len(self.sides))
        else:
            dual = dual * (abs(dual).max() <= _STALE * self.steepest)
        return Iterate(block, dual, factor)

    def shifted_copies(self, factor: Tensor, duals: Tensor) -> tuple[Tensor, Tensor]:
        """Update each copy and add its scaled dual. Return them, and their mean."""
        rho, copies = self.rho, []
        for side, dual in zip(self.sides, duals, strict=True):
            fitted = side.solve(rho * factor - dual, rho)
            copies.append(_relaxed(fitted, factor) + dual / rho)
        if len(copies) == 1:
            return copies[0][None], copies[0]
        stacked = concatenate([copy[None] for copy in copies])
        return stacked, stacked.mean(0)

    def step(self, penalty: BlockPenalty, state: Iterate) -> Iterate:
        """Update the copies, ``Z`` and the duals."""
        atoms, largest = self.coding.atoms, self.coding.largest
        copies, mean = self.shifted_copies(state.carried, state.dual)
        if self.coding.orthonormal:
            moved = atoms.correlate(mean)
        else:
            moved = state.block + atoms.correlate(mean - state.carried) / largest
        block = penalty.prox(moved, 1 / (len(copies) * self.rho * largest))
        factor = atoms.synthesise(block)
        return Iterate(block, self.rho * (copies - factor), factor)


class DoubleSplit(NamedTuple):
    """The splits ``F_j = A W`` and ``Z = W``, for atoms that are factorised.

    The iterate carries ``W``. Its update makes the dual of the last split equal
    ``-A.T`` times the sum of the others', so only those are kept.
    """

    rows: FactorSplit

    @property
    def rho(self) -> Tensor:
        """The weight of every split."""
        return self.rows.rho

    def begin(self, block: Tensor, dual: Tensor | None) -> Iterate:
        """The iterate at ``block``, with the last sweep's dual if there is one."""
        return self.rows.begin(block, dual)._replace(carried=block)

    def step(self, penalty: BlockPenalty, state: Iterate) -> Iterate:
        """Update ``Z``, the copies, and ``W`` by ``(m A.T A + I) W = A.T F + Z``."""
        coding, dense, count = self.rows.coding, state.carried, len(state.dual)
        atoms = coding.atoms
        pull = atoms.correlate(state.dual.sum(0)) / self.rho
        block = penalty.prox(dense + pull, 1 / self.rho)
        copies, mean = self.rows.shifted_copies(atoms.synthesise(dense), state.dual)
        both = count * atoms.correlate(mean) + _relaxed(block, dense) - pull
        dense = coding.ridge(both, count, 1.0)
        return Iterate(block, self.rho * (copies - atoms.synthesise(dense)), dense)


def factor_split(coding: Coding, fit: Term) -> FactorSplit:
    """Give the fit a copy of the factor, and the constraint one if it needs that."""
    if isinstance(fit, EventBound):
        # The curvature is exposure / F. Entries well below the mean are the hard ones.
        # A dead column borrows the largest size.
        sizes = fit.factor.sum(0)
        sizes = sizes + (sizes == 0) * sizes.max()
        rho = 5 * non_zero(fit.exposure.sum(0)) / fit.as_divisor(sizes)
        side = EventSide(fit.events, fit.exposure)
        return FactorSplit(coding, rho, (side,), (fit.exposure + fit.pull).max())
    grams = fit.gram
    rho = step_size(grams if grams.ndim == 2 else grams.mean(0))
    fitted = QuadraticSide(fit.rhs, inverse(grams + rho * identity_like(grams)))
    sides = (fitted, PositiveSide()) if coding.lifts else (fitted,)
    return FactorSplit(coding, rho, sides, abs(fit.rhs).max())


System: TypeAlias = PlainSplit | CodeSplit | FactorSplit | DoubleSplit


def choose_system(coding: Coding, fit: Term) -> System:
    """Pick the split from the structure of the atoms, the fit and the constraint."""
    if (
        isinstance(fit, Quadratic)
        and fit.gram.ndim == 2
        and coding.direct
        and not coding.lifts
    ):
        return plain_split(*fit) if coding.is_identity else code_split(coding, *fit)
    rows = factor_split(coding, fit)
    return DoubleSplit(rows) if coding.direct and not coding.orthonormal else rows


def run_round(
    system: System, penalty: BlockPenalty, state: Iterate
) -> tuple[Iterate, Tensor]:
    """Take a few steps. Also return the squared length of the last one."""
    after = state
    for _ in range(STEPS_PER_ROUND):
        before, after = after, system.step(penalty, after)
    primal, dual = after.block - before.block, (after.dual - before.dual) / system.rho
    return after, inner(primal, primal) + inner(dual, dual)
