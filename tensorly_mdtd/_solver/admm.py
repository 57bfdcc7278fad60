"""Update one variable's codes by ADMM, never raising the objective.

Each system splits that sum in the way that is cheapest for its fit and its atoms ``A``.
Steps are in Douglas-Rachford's form: they carry each copy plus its scaled dual. Between
sweeps the duals are unscaled, so they stay useful when ``rho`` changes.

No step here looks at a value, so a device never has to wait. How many steps ADMM takes
is decided between sweeps, from what the last ones achieved.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._backend.algebra import (
    apply_gram,
    column_major,
    column_norms,
    column_sums,
    identity_like,
    inner,
    inverse,
    positive_part,
    safe_divisor,
    total,
    zero_outside,
)
from .._backend.arrays import Context, Tensor, namespace, precision_of, zeros
from .._backend.tracing import (
    cond,
    maximum,
    may_be_true,
    minimum,
    read_scalar,
    repeat,
    select,
)
from .coding import Coding, Factorised, Solve, plain_coding
from .regularization import NO_PENALTY, BlockPenalty
from .state import EventBound, Quadratic, Term, positive_root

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
    floor = safe_divisor(inner(identity, gram)) * (_WEAKEST / rank)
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
        rho = 5 * safe_divisor(column_sums(fit.exposure)) / fit.as_divisor(sizes)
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
    shifted = [factor + zero_outside(dual, is_fresh) / rho for dual in given]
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


FEWEST_STEPS, MOST_STEPS = 4.0, 32.0
_KEPT_SHARE = 1e-3
_ROWS_WORTH_SCREENING, _MOST_LIVE = 512, 0.7
# ADMM has done enough if its last step is this small beside the whole move.
_INNER_TOLERANCE = 0.05


def next_steps(n_steps: float, outcome: list[float], slack: float) -> float:
    """The steps of ADMM for the next sweep, given an ``Update.outcome`` of this one.

    Zero asks for a proximal gradient step instead, which always descends.
    """
    if len(outcome) == 1:
        return n_steps
    gain, offered, last_step, move = maximum(outcome[0], 0.0), *outcome[1:]
    # The steps shrink at a steady rate, so this many would have sufficed.
    share = minimum(maximum(last_step / safe_divisor(move), 1e-9), 0.2)
    needed = read_scalar(
        n_steps * math.log(_INNER_TOLERANCE) / namespace(share).log(share)
    )
    refused = gain - offered > gain / 10 + slack
    wanted = select(refused | (n_steps == 0), MOST_STEPS, -(-needed // 1))
    wanted = select(abs(offered) <= slack, FEWEST_STEPS, wanted)
    is_stuck = refused & (n_steps == MOST_STEPS)
    return select(is_stuck, 0.0, minimum(maximum(wanted, FEWEST_STEPS), MOST_STEPS))


class Update(NamedTuple):
    """A new block, the duals to start from next time, and scalars on how it went.

    The first is the objective's decrease, or negative if the block was kept. ADMM adds
    the decrease that its whole move offered, its last step's length, and the move's.
    """

    block: Tensor
    duals: Duals
    outcome: list[Tensor]


def solve_block(
    coding: Coding,
    fit: Term,
    penalty: BlockPenalty,
    block: Tensor,
    duals: Duals,
    n_steps: float = MOST_STEPS,
    slack: float = 0.0,
) -> Update:
    """Lower ``fit(atoms @ V) + penalty(V)``, starting from ``V = block``.

    A rise of up to ``slack`` is taken for round-off.
    """
    restriction = coding.restriction
    if penalty is NO_PENALTY and coding.is_identity and restriction is None:
        assert isinstance(fit, Quadratic)
        solved, gain = _least_squares(coding, fit, penalty, block)
        return Update(solved, duals, [gain])
    is_entrywise = restriction is None or restriction.only_clips
    if restriction is not None and restriction.on_codes:
        if isinstance(fit, EventBound) and is_entrywise:
            solved, gain = _multiplicative(coding, fit, penalty, block)
            return Update(solved, duals, [gain])
        penalty = penalty._replace(restriction=restriction)
    if isinstance(fit, EventBound) or coding.splits:
        return _by_admm(coding, fit, penalty, block, duals, n_steps, slack)
    shared = fit.gram.ndim == 2
    if shared and coding.orthonormal and not coding.is_identity:
        # As A.T A = I, the codes solve a plain mode's problem with A.T rhs.
        fit = Quadratic(coding.atoms.correlate(fit.rhs), fit.gram)
        coding = coding.projected()
    spans = coding.direct and (shared or coding.dimension == coding.atoms.shape[0])
    if (
        penalty.is_smooth
        and spans
        and (coding.is_identity or penalty.precisions is None)
    ):
        solved, gain = _least_squares(coding, fit, penalty, block)
        return Update(solved, duals, [gain])
    is_long = coding.atoms.shape[0] >= _ROWS_WORTH_SCREENING
    if shared and coding.is_identity and is_entrywise and is_long:
        return _screened(fit, penalty, block, duals, n_steps, slack)
    return _by_admm(coding, fit, penalty, block, duals, n_steps, slack)


def _multiplicative(
    coding: Coding, fit: EventBound, penalty: BlockPenalty, block: Tensor
) -> tuple[Tensor, Tensor]:
    """An EM step on non-negative codes of non-negative atoms, and its gain.

    The threshold adds to the exposure. With ``|V| <= (|V|^2 / |V0| + |V0|) / 2`` for
    the column norms, each entry solves a quadratic equation of its own.
    """
    pull = coding.atoms.correlate(fit.pull)
    exposure = coding.atoms.correlate(fit.exposure)
    slope = exposure if penalty.thresholds is None else exposure + penalty.thresholds
    events = EventBound(block, pull, slope, fit.event).events
    if penalty.precisions is not None:
        solved = positive_root(penalty.precisions, slope, events)
    elif penalty.group is None:
        solved = events / safe_divisor(slope)
    else:
        curvature = penalty.group / fit.as_divisor(column_norms(block))
        solved = positive_root(curvature, slope, events)
    if penalty.support is not None:
        solved = solved * penalty.support
    gains = EventBound(block, pull, exposure).gains(move := solved - block)
    return solved, total(gains - penalty.change(block, solved, move))


def _screened(
    fit: Quadratic,
    penalty: BlockPenalty,
    block: Tensor,
    duals: Duals,
    n_steps: float,
    slack: float,
) -> Update:
    """Solve only the rows that can be non-zero, which on a long mode are few.

    A row is zero at the optimum if no entry of its ``rhs`` passes the threshold,
    and its dual is then that ``rhs``. ADMM leaves such a row as it is, so only NumPy,
    which can change an array's length at no cost, takes it out.
    """
    xp, fit = namespace(block), fit._replace(rhs=column_major(fit.rhs))
    passing = penalty._replace(group=None).proximal(1.0)(fit.rhs)
    live = xp.any((passing != 0) | (block != 0), axis=1)
    duals = duals._replace(codes=xp.where(live[:, None], duals.codes, fit.rhs))
    rows = np.flatnonzero(live) if isinstance(live, np.ndarray) else ()
    if not 0 < len(rows) < _MOST_LIVE * block.shape[0]:
        return _by_admm(
            plain_coding(block.shape[0]), fit, penalty, block, duals, n_steps, slack
        )
    part = _by_admm(
        plain_coding(len(rows)),
        fit._replace(rhs=column_major(fit.rhs[rows])),
        penalty.of_rows(rows),
        column_major(block[rows]),
        duals._replace(codes=duals.codes[rows]),
        n_steps,
        slack,
    )
    block = np.zeros_like(block)
    block[rows], duals.codes[rows] = part.block, part.duals.codes
    return Update(block, duals, part.outcome)


def _by_admm(
    coding: Coding,
    fit: Term,
    penalty: BlockPenalty,
    block: Tensor,
    duals: Duals,
    n_steps: float,
    slack: float,
) -> Update:
    def stepped(count: float) -> tuple[Tensor, Duals, Tensor]:
        first, step, duals_at = system_of(coding, fit, penalty, block, duals)

        def remembering(points: tuple[Point, Point]) -> tuple[Point, Point]:
            return points[1], step(points[1])

        before, last = repeat(remembering, (first, first), count, int(MOST_STEPS))
        pairs = zip(last.shifted, before.shifted, strict=True)
        lengths = [_length(new - old) for new, old in pairs]
        return last.block, duals_at(last), sum(lengths[1:], lengths[0])

    is_stuck = n_steps == 0
    if isinstance(fit, EventBound) or coding.splits:
        # There is no step that is sure to descend: the block waits for a better dual.
        new, duals, last_step = stepped(select(is_stuck, MOST_STEPS, n_steps))
    else:
        new, duals, last_step = cond(
            is_stuck,
            lambda: (
                _gradient_step(coding, fit, penalty, block),
                duals,
                _length(block),
            ),
            lambda: stepped(n_steps),
        )
    new, gain, offered, move = _accepted(coding, fit, penalty, block, new, slack)
    return Update(new, duals, [gain, offered, last_step, move])


def _length(array: Tensor) -> Tensor:
    if isinstance(array, np.ndarray):
        return inner(array, array) ** 0.5
    return namespace(array).linalg.vector_norm(array)


def _accepted(
    coding: Coding,
    fit: Term,
    penalty: BlockPenalty,
    old: Tensor,
    new: Tensor,
    slack: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Make a new block feasible, and take as much of it as lowers the objective.

    Return that block, the decrease, that of the whole move, and the move's length.
    """
    synthesise, restriction = coding.atoms.synthesise, coding.restriction
    if isinstance(fit, EventBound):
        new = coding.feasible(new, old, _KEPT_SHARE)  # which keeps logarithms finite
    elif coding.splits:
        new = coding.feasible(new)
    rises = penalty.change(old, new, move := new - old)
    if restriction is not None and restriction.values:
        rises += restriction.prices(synthesise(new)) - restriction.prices(
            synthesise(old)
        )
    if isinstance(fit, EventBound):  # in which columns do not interact
        gains = fit.gains(synthesise(move)) - rises
        gain, offered = total(positive_part(gains)), total(gains)
        gains = gains if restriction is None or restriction.only_clips else offered
    else:
        rise = rises if isinstance(rises, float) else total(rises)
        gain = offered = gains = fit.gain(synthesise(old), synthesise(move)) - rise
    if restriction is not None and not restriction.restores:
        # Neither block is quite feasible, so the objective cannot judge between them.
        return new, abs(offered), abs(offered), _length(move)
    if may_be_true(refused := gains < -slack):
        new = namespace(new).where(refused, old, new)
    return new, gain, offered, _length(move)


def _least_squares(
    coding: Coding, fit: Quadratic, penalty: BlockPenalty, block: Tensor
) -> tuple[Tensor, Tensor]:
    """Solve with a slight pull ``p`` to the current block, so that singular is safe.

    For the descent ``d`` and ``X = inv(G + p)``, the step ``X (d + p X d)`` is left
    with a bias of only ``p^2``. Also return the gain.
    """
    (rhs, gram), xp, precision = fit, namespace(block), precision_of(block.dtype)
    identity = identity_like(gram)
    share = precision**0.6 / identity.shape[0]
    if gram.ndim == 2:
        pull = diagonal = share * safe_divisor(inner(identity, gram))  # of the trace
    else:
        # A row that the other factors barely reach would have an infinite inverse.
        pull = (
            share * xp.clip(safe_divisor(xp.linalg.trace(gram)), precision**2)[:, None]
        )
        diagonal = pull[:, None, :]
    if penalty.precisions is not None:
        gram = gram + identity * penalty.precisions
    if (alive := penalty.support) is not None:
        rhs, gram = rhs * alive, gram * (alive * alive.T)
    inverses = inverse(gram + diagonal * identity)
    descent = rhs - apply_gram(gram, coding.atoms.synthesise(block))
    step = apply_gram(inverses, descent + pull * apply_gram(inverses, descent))
    move = coding.encode(step)
    return block + move, inner(coding.atoms.synthesise(move), descent) / 2


def _gradient_step(
    coding: Coding, fit: Quadratic, penalty: BlockPenalty, block: Tensor
) -> Tensor:
    """``prox(V - gradient / L)``, where row sums of ``|G|`` bound the curvature L."""
    xp = namespace(block)
    curvature = safe_divisor(xp.max(xp.sum(abs(fit.gram), axis=-1))) * coding.largest
    descent = coding.atoms.correlate(fit.descent(coding.atoms.synthesise(block)))
    return penalty.proximal(1 / curvature)(block + descent / curvature)
