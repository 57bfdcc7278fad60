"""ADMM steps for one block: ``fit(F) + penalty(Z)`` with ``F = A Z``.

Each system splits that sum in the way that is cheapest for its fit and its atoms ``A``.
Steps are in Douglas-Rachford's form: they carry each copy plus its scaled dual. Between
sweeps the duals are unscaled, so they stay useful when ``rho`` changes.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from .._backend.algebra import (
    apply_gram,
    column_major,
    column_sums,
    identity_like,
    inner,
    inverse,
    non_zero,
    zeroed,
)
from .._backend.arrays import Context, Tensor, namespace, zeros
from .coding import Coding, Factorised, Solve
from .penalty import BlockPenalty
from .terms import EventBound, Quadratic, Term, positive_root

_RELAXATION = 1.6
_WEAKEST = 1e-3  # of the mean eigenvalue: weaker ones do not lower rho any further
_STALE = 1e3  # times the fit's steepest slope: a larger dual is from another problem


class Duals(NamedTuple):
    """Those of a copy of the codes, and of the fit's and the constraint's factor."""

    codes: Tensor
    factors: list[Tensor]

    @classmethod
    def zero(cls, coding: Coding, rank: int, context: Context) -> "Duals":
        """The duals of a first sweep."""
        rows, codes = (zeros((n, rank), context) for n in coding.atoms.shape)
        return cls(codes, [rows] * (1 + coding.splits))


class Point(NamedTuple):
    """The sparse block ``Z``, the shifted copies, and what else a system carries."""

    block: Tensor
    shifted: list[Tensor]
    carried: tuple[Tensor, ...] = ()


class System(NamedTuple):
    """Where ADMM begins, its step, and the duals at a point."""

    first: Point
    step: Callable[[Point], Point]
    duals: Callable[[Point], Duals]


def step_size(gram: Tensor, identity: Tensor) -> Tensor:
    """Choose ``rho``: the eigenvalues' geometric mean balances strong and weak ones.

    A determinant gives it, and unlike an eigensolver does not wait for a device.
    """
    xp, rank = namespace(gram), gram.shape[0]
    floor = non_zero(inner(identity, gram)) * (_WEAKEST / rank)
    return xp.exp(xp.linalg.slogdet(gram + floor * identity)[1] / rank)


def code_step_size(coding: Coding, gram: Tensor) -> Tensor:
    """``rho`` for a copy of the codes, which the atoms stretch too."""
    rho = step_size(gram, identity_like(gram))
    return rho * coding.typical if isinstance(coding, Factorised) else rho


def _code_split(
    coding: Coding, fit: Quadratic, penalty: BlockPenalty, block: Tensor, duals: Duals
) -> System:
    """The split ``Y = Z`` for one ``G``: ``Y`` takes the fit, and ``Z`` the penalty."""
    if coding.is_identity:
        # With the update of Y multiplied out, a long mode takes half as many passes.
        identity, block = identity_like(fit.gram), column_major(block)
        rho = step_size(fit.gram, identity)
        gains = _RELAXATION * inverse(fit.gram + rho * identity)
        offset, scaled = apply_gram(gains, column_major(fit.rhs)), rho * gains
        of_shifted, of_block = identity - scaled, 2 * scaled - _RELAXATION * identity

        def moved(block: Tensor, shifted: Tensor) -> Tensor:
            following = apply_gram(of_block, block)
            following += apply_gram(of_shifted, shifted)
            following += offset
            return following

    else:
        rho = code_step_size(coding, fit.gram)
        solve, target = coding.sylvester(fit.gram, rho), coding.atoms.correlate(fit.rhs)

        def moved(block: Tensor, shifted: Tensor) -> Tensor:
            dense = solve(target + rho * (2 * block - shifted))
            return shifted + _RELAXATION * (dense - block)

    prox = penalty.proximal(length := 1 / rho)

    def step(point: Point) -> Point:
        shifted = moved(point.block, point.shifted[0])
        return Point(prox(shifted), [shifted])

    return System(
        Point(block, [block + column_major(duals.codes) * length]),
        step,
        lambda point: Duals(rho * (point.shifted[0] - point.block), duals.factors),
    )


def _sides(coding: Coding, fit: Term) -> tuple[Tensor, list[Solve], Tensor]:
    """``rho``, the proximal step of each copy of the factor, and the steepest slope."""
    xp, sides = namespace(fit[0]), list[Solve]()
    if isinstance(fit, EventBound):
        # The curvature is exposure / F. Entries well below the mean are the hard ones.
        # A dead column borrows the largest size.
        sizes, events = column_sums(fit.factor), fit.events
        sizes = xp.where(sizes == 0, xp.max(sizes), sizes)
        rho = 5 * non_zero(column_sums(fit.exposure)) / fit.as_divisor(sizes)
        sides.append(lambda near: positive_root(rho, fit.exposure - rho * near, events))
        steepest = xp.max(fit.exposure + fit.pull)
    else:
        grams, identity = fit.gram, identity_like(fit.gram)
        rho = step_size(grams if grams.ndim == 2 else xp.mean(grams, axis=0), identity)
        inverses = inverse(grams + rho * identity)
        sides.append(lambda near: apply_gram(inverses, fit.rhs + rho * near))
        steepest = xp.max(abs(fit.rhs))
    # The bound on counts keeps its own copy positive.
    restriction, is_positive = coding.restriction, isinstance(fit, EventBound)
    if restriction and coding.splits and not (is_positive and restriction.only_clips):
        sides.append(partial(restriction.prox, step=1 / rho))
    return rho, sides, steepest


def _factor_split(
    coding: Coding, fit: Term, penalty: BlockPenalty, block: Tensor, duals: Duals
) -> System:
    """The splits ``F_j = A Z``, where the fit and any constraint each take a copy.

    ``Z`` takes one proximal gradient step toward the copies' mean, which is exact if
    the atoms are orthonormal. Factorised atoms get a further split ``Z = W`` instead.
    Its dual is then ``-A.T`` times the sum of the others', so only those are kept.
    """
    xp, atoms, (rho, sides, steepest) = (
        namespace(block),
        coding.atoms,
        _sides(coding, fit),
    )
    count, factor = len(sides), atoms.synthesise(block)
    # When the other factors leave the observed cells, the fit and rho collapse. The
    # old dual, over rho, would then throw the unobserved rows far off.
    given = duals.factors[:count]
    is_fresh = (
        xp.max(abs(xp.stack(given) if count > 1 else given[0])) <= _STALE * steepest
    )
    shifted = [factor + zeroed(dual, is_fresh) / rho for dual in given]
    doubles = coding.direct and not coding.orthonormal
    prox = penalty.proximal(1 / (rho if doubles else count * rho * coding.largest))
    solve = coding.ridge(count, 1.0)

    def step(point: Point) -> Point:
        factor, *dense = point.carried
        copies = [
            copy + _RELAXATION * (side(2 * factor - copy) - factor)
            for side, copy in zip(sides, point.shifted, strict=True)
        ]
        total = sum(copies[1:], copies[0])
        if doubles:
            pull = atoms.correlate(sum(copy - factor for copy in point.shifted))
            block = prox(dense[0] + pull)
            relaxed = dense[0] + _RELAXATION * (block - dense[0])
            solved = solve(atoms.correlate(total) + relaxed - pull)
            return Point(block, copies, (atoms.synthesise(solved), solved))
        mean = total if count == 1 else total / count
        if coding.orthonormal:
            block = prox(atoms.correlate(mean))
        else:
            block = prox(point.block + atoms.correlate(mean - factor) / coding.largest)
        return Point(block, copies, (atoms.synthesise(block),))

    def duals_at(point: Point) -> Duals:
        found = [rho * (copy - point.carried[0]) for copy in point.shifted]
        return Duals(duals.codes, found + duals.factors[count:])

    carried = (factor, block) if doubles else (factor,)
    return System(Point(block, shifted, carried), step, duals_at)


def system_of(
    coding: Coding, fit: Term, penalty: BlockPenalty, block: Tensor, duals: Duals
) -> System:
    """Pick the split from the structure of the atoms, the fit and the constraint."""
    shares = isinstance(fit, Quadratic) and fit.gram.ndim == 2
    if isinstance(fit, Quadratic) and shares and coding.direct and not coding.splits:
        return _code_split(coding, fit, penalty, block, duals)
    return _factor_split(coding, fit, penalty, block, duals)
