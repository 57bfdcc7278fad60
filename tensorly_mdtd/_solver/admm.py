"""Update one block, the codes of a mode times the weights, never raising the objective.

A block with no closed form gets ADMM, on the splitting that is cheapest for its loss
and its atoms ``A``. Steps are in Douglas-Rachford's form: they carry each copy plus its
scaled dual. Between sweeps the duals are unscaled, so they outlast a change of ``rho``.

No step here looks at a value, so a device never has to wait. How many steps ADMM takes
is decided between sweeps, from what the last ones achieved.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._backend.algebra import (
    apply_gram,
    batch_rank,
    column_major,
    column_norms,
    column_sums,
    gram_of,
    identity_like,
    inner,
    inverse,
    largest,
    log_determinant,
    positive_part,
    row_traces,
    safe_divisor,
    square_root,
    total,
    zero_outside,
)
from .._backend.arrays import Context, Tensor, namespace, precision_of, zeros
from .._backend.tracing import cond, maximum, may_be_true, minimum, repeat, select
from .._data.contraction import load_kernels
from .coding import Coding, Factorised, LinearMap
from .regularization import BlockPenalty
from .state import PoissonBound, Quadratic, Surrogate

# Of ADMM, in one sweep. With 4 throughout, overcomplete atoms take twice the sweeps.
MIN_STEPS, MAX_STEPS = 4.0, 32.0
# ADMM has done enough if its last step is this small beside the whole move.
_INNER_TOLERANCE = 0.05
_RELAXATION = 1.6
_WEAKEST = 1e-3  # of the mean eigenvalue: weaker ones do not lower rho any further
_STALE = 1e3  # times the loss's steepest slope: a larger dual is from another problem
_WORTH_A_KERNEL = 512  # entries: fewer take NumPy less time than the kernel's set-up
_MIN_RATE = 1e-3  # of its last value, which keeps the logarithm of a rate finite


class Duals(NamedTuple):
    """Those of a copy of the codes, and of the loss's and the constraint's factor."""

    codes: Tensor
    factors: list[Tensor]

    @classmethod
    def zero(cls, coding: Coding, rank: int, context: Context) -> "Duals":
        """The duals of a first sweep."""
        rows, codes = (zeros((n, rank), context) for n in coding.atoms.shape)
        return cls(codes, [rows] * (1 + coding.splits))


# A new block, the duals to start from next time, and scalars on how it went.
Update: TypeAlias = tuple[Tensor, Duals, list[Tensor]]


def solve_block(
    coding: Coding,
    loss: Surrogate,
    penalty: BlockPenalty,
    block: Tensor,
    duals: Duals,
    n_steps: float = MAX_STEPS,
    slack: float = 0.0,
) -> Update:
    """Lower ``loss(atoms @ V) + penalty(V)``, starting from ``V = block``.

    The first scalar is the decrease, or negative if the block was kept; a rise of up to
    ``slack`` is taken for round-off. ADMM adds the decrease that its whole move
    offered, that move's length, and its last step's.
    """
    if (constraint := coding.constraint) and constraint.on_codes:
        if isinstance(loss, PoissonBound) and constraint.only_clips:
            new, decrease = _multiplicative_update(coding, loss, penalty, block)
            return new, duals, [decrease]
        penalty = penalty._replace(constraint=constraint)
    if isinstance(loss, PoissonBound) or coding.splits:
        # No step is sure to descend, so a stalled block waits for a better dual.
        if may_be_true(n_steps == 0):
            n_steps = select(n_steps == 0, MAX_STEPS, n_steps)
        new, duals, last = split_factor(coding, loss, penalty, block, duals, n_steps)
    else:
        one_gram = loss.gram.ndim == 2
        if one_gram and coding.orthonormal and not coding.is_identity:
            # As A.T A = I, the codes solve a plain mode's problem with A.T rhs.
            loss = Quadratic(coding.atoms.rmatmat(loss.rhs), loss.gram)
            coding = coding.project()
        if penalty.is_smooth and _has_closed_form(coding, penalty, one_gram):
            new, decrease = _least_squares(coding, loss, penalty, block)
            return new, duals, [decrease]
        split: Any = split_codes if one_gram and coding.direct else split_factor
        split = split_rows if coding.is_identity else split
        new, duals, last = split(coding, loss, penalty, block, duals, n_steps)
        if may_be_true(n_steps == 0):
            fallback = partial(_proximal_gradient_step, coding, loss, penalty, block)
            new = cond(n_steps == 0, fallback, lambda: new)
    new, outcome = _safeguard(coding, loss, penalty, block, new, slack)
    return new, duals, [*outcome, *last]


def next_steps(n_steps: float, outcome: list[float], slack: float) -> float:
    """The steps of ADMM for the next sweep, given the scalars of this one's update.

    Zero asks for a proximal gradient step instead, which always descends.
    """
    if len(outcome) == 1:
        return n_steps
    decrease, (offered, move, last_step) = maximum(outcome[0], 0.0), outcome[1:]
    # The steps shrink at a steady rate, so this many would have sufficed.
    share = minimum(maximum(last_step / safe_divisor(move), 1e-9), 0.2)
    log = math.log if isinstance(share, float) else namespace(share).log
    needed = -(-n_steps * math.log(_INNER_TOLERANCE) / log(share) // 1)
    is_refused = decrease - offered > decrease / 10 + slack
    wanted = select(is_refused | (n_steps == 0), MAX_STEPS, needed)
    wanted = select(abs(offered) <= slack, MIN_STEPS, wanted)
    is_stalled = is_refused & (n_steps == MAX_STEPS)
    return select(is_stalled, 0.0, minimum(maximum(wanted, MIN_STEPS), MAX_STEPS))


def step_size(gram: Tensor) -> Tensor:
    """Choose ``rho``: the eigenvalues' geometric mean balances strong and weak ones.

    A determinant gives it, and unlike an eigensolver does not wait for a device.
    """
    rank, identity = gram.shape[0], identity_like(gram)
    floor = safe_divisor(inner(identity, gram)) * (_WEAKEST / rank)
    return math.e ** (log_determinant(gram + floor * identity) / rank)


def split_codes(
    coding: Coding,
    loss: Quadratic,
    penalty: BlockPenalty,
    block: Tensor,
    duals: Duals,
    n_steps: float,
) -> Update:
    """ADMM on the paper's splitting ``Y = Z``: ``Y`` takes the loss, ``Z`` the penalty.

    It needs one Gram matrix for all rows. The scalar is the length of the last step.
    """
    rho = step_size(loss.gram) * coding.mean_eigenvalue
    solve, rhs = coding.sylvester(loss.gram, rho), coding.atoms.rmatmat(loss.rhs)
    shifted = block + duals.codes / rho
    block, shifted, before = _iterate(solve, rhs, rho, penalty, block, shifted, n_steps)
    duals = Duals(rho * (shifted - block), duals.factors)
    return block, duals, [_norm(shifted - before)]


def _iterate(
    solve: LinearMap,
    rhs: Tensor,
    rho: Tensor,
    penalty: BlockPenalty,
    block: Tensor,
    shifted: Tensor,
    n_steps: float,
) -> Sequence[Tensor]:
    """Its steps. They give ``Z``, and the last two values of ``Z + Gamma / rho``."""
    prox = penalty.proximal(1 / rho)

    def step(point: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        sparse, shifted, _ = point
        dense = solve(rhs + rho * (2 * sparse - shifted))
        following = shifted + _RELAXATION * (dense - sparse)
        return prox(following), following, shifted

    return repeat(step, (block, shifted, shifted), n_steps, int(MAX_STEPS))


def split_rows(
    coding: Coding,
    loss: Quadratic,
    penalty: BlockPenalty,
    block: Tensor,
    duals: Duals,
    n_steps: float,
) -> Update:
    """The same splitting on a plain mode, where each row may have its Gram matrix."""
    (rhs, gram), dual = loss, duals.codes
    constraint, identity = penalty.constraint, identity_like(gram)
    only_clips = not constraint or constraint.only_clips
    if gram.ndim == 2:
        rho = step_size(gram)
    elif coding.has_uneven_rows and only_clips and penalty.group is None:
        # For cell weights of any range. Under a mask alone it takes no fewer sweeps.
        sizes = safe_divisor(row_traces(gram))
        rho = sizes * step_size(_mean(gram / sizes[:, None, :]))
    else:
        rho = step_size(_mean(gram))
    if gram.ndim == 3:
        dual = zero_outside(dual, _is_fresh([dual], largest(abs(rhs))))
    block, rhs = column_major(block), column_major(rhs)
    point = block, block + dual / rho
    if (
        only_clips
        and (kernels := _kernels_for(gram, block))
        and not may_be_true(n_steps == 0)
    ):
        given = gram if gram.ndim == 3 else inverse(gram + rho * identity)
        found = kernels.admm_steps(
            given, rhs, rho, penalty, point, n_steps, _RELAXATION
        )
    elif gram.ndim == 3:
        diagonal = (rho[:, None, :] if getattr(rho, "ndim", 0) == 2 else rho) * identity
        solve = partial(apply_gram, _invert(gram + diagonal))
        found = _iterate(solve, rhs, rho, penalty, *point, n_steps)
    else:
        # With the update of Y multiplied out, a step takes half as many operations.
        gains = _RELAXATION * inverse(gram + rho * identity)
        offset, scaled = apply_gram(gains, rhs), rho * gains
        of_shifted, of_block = identity - scaled, 2 * scaled - _RELAXATION * identity
        prox = penalty.proximal(1 / rho)

        def step(point: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
            following = apply_gram(of_block, point[0])
            following += apply_gram(of_shifted, point[1])
            following += offset
            return prox(following), following, point[1]

        found = repeat(step, (*point, point[1]), n_steps, int(MAX_STEPS))
    block, shifted, before = found
    duals = Duals(rho * (shifted - block), duals.factors)
    return block, duals, [_norm(shifted - before)]


def _kernels_for(gram: Tensor, block: Tensor) -> Any:
    """The compiled loops over rows, if there are any and they would pay."""
    is_in_numpy = isinstance(gram, np.ndarray)
    if is_in_numpy and (gram.ndim == 3 or block.size >= _WORTH_A_KERNEL):
        return load_kernels("_solver.row_kernels")
    return None


def _invert(grams: Tensor) -> Tensor:
    """Invert a positive definite matrix, or one for each row."""
    kernels = grams.ndim == 3 and _kernels_for(grams, grams)
    return kernels.invert(grams) if kernels else inverse(grams)


def _mean(grams: Tensor) -> Tensor:
    return namespace(grams).sum(grams, axis=0) / grams.shape[0]


def _is_fresh(duals: list[Tensor], steepest: Tensor) -> Tensor:
    """Whether duals belong to a problem with this steepest slope.

    When the other factors leave the observed cells, the loss and rho collapse. An old
    dual, over rho, would then throw the unobserved rows far off.
    """
    joined = namespace(duals[0]).concat(duals) if len(duals) > 1 else duals[0]
    return largest(abs(joined)) <= _STALE * steepest


def split_factor(
    coding: Coding,
    loss: Surrogate,
    penalty: BlockPenalty,
    block: Tensor,
    duals: Duals,
    n_steps: float,
) -> Update:
    """Consensus ADMM on ``F_j = A Z``, where the loss and any constraint take a copy.

    ``Z`` takes one proximal gradient step toward the copies' mean, which is exact if
    the atoms are orthonormal. Factorised atoms get a further split ``Z = W`` instead.
    Its dual is then ``-A.T`` times the sum of the others', so only those are kept.
    """
    atoms = coding.atoms
    rho, proxes, steepest = _factor_proxes(coding, loss)
    count, factor = len(proxes), atoms.matmat(block)
    is_fresh = _is_fresh(given := duals.factors[:count], steepest)
    shifted = [factor + zero_outside(dual, is_fresh) / rho for dual in given]
    solve = coding.ridge_solver(count) if isinstance(coding, Factorised) else None
    prox = penalty.proximal(1 / (rho if solve else count * rho * coding.lipschitz))

    def step(point: tuple[Any, ...]) -> tuple[Any, ...]:
        sparse, dense, factor, shifted, _ = point  # Z, W, A W, F_j + Gamma_j / rho
        copies = [
            copy + _RELAXATION * (its_prox(2 * factor - copy) - factor)
            for its_prox, copy in zip(proxes, shifted, strict=True)
        ]
        summed = sum(copies[1:], copies[0])
        if solve:
            dual = atoms.rmatmat(sum(copy - factor for copy in shifted))
            sparse = prox(dense + dual)
            relaxed = dense + _RELAXATION * (sparse - dense)
            dense = solve(atoms.rmatmat(summed) + relaxed - dual)
        elif coding.orthonormal:
            mean = summed if count == 1 else summed / count
            sparse = dense = prox(atoms.rmatmat(mean))
        else:
            descent = atoms.rmatmat(summed / count - factor)
            sparse = dense = prox(sparse + descent / coding.lipschitz)
        return sparse, dense, atoms.matmat(dense), copies, shifted

    first = block, block, factor, shifted, shifted
    block, _, factor, shifted, before = repeat(step, first, n_steps, int(MAX_STEPS))
    later = [rho * (copy - factor) for copy in shifted] + duals.factors[count:]
    lengths = [_norm(new - old) for new, old in zip(shifted, before, strict=True)]
    return block, Duals(duals.codes, later), [sum(lengths[1:], lengths[0])]


def _factor_proxes(
    coding: Coding, loss: Surrogate
) -> tuple[Tensor, list[LinearMap], Tensor]:
    """``rho``, the proximal step of each copy of the factor, and the steepest slope."""
    xp, proxes = namespace(loss[0]), list[LinearMap]()
    if isinstance(loss, PoissonBound):
        # The curvature is exposure / F. Entries well below the mean are the hard ones.
        # A dead column borrows the largest size.
        sizes, counts, exposure = column_sums(loss.factor), loss.counts, loss.exposure
        sizes = xp.where(sizes == 0, xp.max(sizes), sizes)
        rho = 5 * safe_divisor(column_sums(exposure)) / loss.as_divisor(sizes)
        proxes.append(lambda near: _positive_root(rho, exposure - rho * near, counts))
        steepest = xp.max(exposure + loss.ratios)
    else:
        rhs, grams = loss
        rho = step_size(grams if grams.ndim == 2 else _mean(grams))
        inverses = _invert(grams + rho * identity_like(grams))
        proxes.append(lambda near: apply_gram(inverses, rhs + rho * near))
        steepest = largest(abs(rhs))
    # The bound on counts keeps its own copy positive.
    constraint, is_positive = coding.constraint, isinstance(loss, PoissonBound)
    if constraint and coding.splits and not (is_positive and constraint.only_clips):
        proxes.append(partial(constraint.prox, step=1 / rho))
    return rho, proxes, steepest


def _safeguard(
    coding: Coding,
    loss: Surrogate,
    penalty: BlockPenalty,
    old: Tensor,
    new: Tensor,
    slack: float,
) -> tuple[Tensor, list[Tensor]]:
    """Make a new block feasible, and take as much of it as lowers the objective.

    Also return the decrease, that of the whole move, and the move's length.
    """
    matmat, constraint = coding.atoms.matmat, coding.constraint
    if isinstance(loss, PoissonBound):
        new = coding.restore(new, old, _MIN_RATE)
    elif coding.splits:
        new = coding.restore(new)
    rises = penalty.change(old, new, move := new - old)
    if constraint and constraint.values:
        after, before = (constraint.column_penalties(matmat(x)) for x in (new, old))
        rises += after - before
    if isinstance(loss, PoissonBound):  # in which columns do not interact
        gains = loss.column_decreases(matmat(move)) - rises
        decrease, offered = total(positive_part(gains)), total(gains)
        gains = gains if constraint is None or constraint.only_clips else offered
    else:
        rise = rises if isinstance(rises, float) else total(rises)
        gains = loss.decrease(matmat(old), matmat(move)) - rise
        decrease = offered = gains
    if constraint and not constraint.is_exact:
        # Neither block is quite feasible, so the objective cannot judge between them.
        decrease = offered = abs(offered)
    elif may_be_true(is_refused := gains < -slack):
        new = namespace(new).where(is_refused, old, new)
    return new, [decrease, offered, _norm(move)]


def _has_closed_form(coding: Coding, penalty: BlockPenalty, one_gram: bool) -> bool:
    """Whether the best codes under a smooth penalty are those of the best factor."""
    if coding.is_identity:
        return True
    spans = one_gram or coding.dimension == coding.atoms.shape[0]
    return coding.direct and spans and penalty.precisions is None


def _least_squares(
    coding: Coding, loss: Quadratic, penalty: BlockPenalty, block: Tensor
) -> tuple[Tensor, Tensor]:
    """The ALS update and its decrease. A proximal term ``p`` covers a singular ``G``.

    For the descent ``d`` and ``X = inv(G + p)``, the step ``X (d + p X d)`` is left
    with a bias of only ``p^2``.
    """
    (rhs, gram), precision = loss, precision_of(block.dtype)
    identity = identity_like(gram)
    share = precision**0.6 / identity.shape[0]
    if gram.ndim == 2:
        pull = diagonal = share * safe_divisor(inner(identity, gram))  # of the trace
    else:
        # A row that the other factors barely reach would have an infinite inverse.
        pull = share * namespace(gram).clip(
            safe_divisor(row_traces(gram)), precision**2
        )
        diagonal = pull[:, None, :]
    if penalty.precisions is not None:
        gram = gram + identity * penalty.precisions
    if (alive := penalty.support) is not None:
        rhs, gram = rhs * alive, gram * gram_of(alive, alive)
    inverses = _invert(gram + diagonal * identity)
    descent = rhs - apply_gram(gram, coding.atoms.matmat(block))
    step = apply_gram(inverses, descent + pull * apply_gram(inverses, descent))
    move = coding.encode(step)
    return block + move, inner(coding.atoms.matmat(move), descent) / 2


def _multiplicative_update(
    coding: Coding, loss: PoissonBound, penalty: BlockPenalty, block: Tensor
) -> tuple[Tensor, Tensor]:
    """An EM step on non-negative codes of non-negative atoms, and its decrease.

    The threshold adds to the exposure. With ``|V| <= (|V|^2 / |V0| + |V0|) / 2`` for
    the column norms, each entry solves a quadratic equation of its own.
    """
    ratios, exposure = map(coding.atoms.rmatmat, (loss.ratios, loss.exposure))
    slope = exposure if penalty.thresholds is None else exposure + penalty.thresholds
    counts = PoissonBound(block, ratios, slope, loss.one_count).counts
    curvature = penalty.precisions
    if penalty.group is not None:
        curvature = penalty.group / loss.as_divisor(column_norms(block))
    if curvature is None:
        new = counts / safe_divisor(slope)
    else:
        new = _positive_root(curvature, slope, counts)
    if penalty.support is not None:
        new = new * penalty.support
    gains = PoissonBound(block, ratios, exposure).column_decreases(move := new - block)
    return new, total(gains - penalty.change(block, new, move))


def _proximal_gradient_step(
    coding: Coding, loss: Quadratic, penalty: BlockPenalty, block: Tensor
) -> Tensor:
    """``prox(V - gradient / L)``, where row sums of ``|G|`` bound the curvature L."""
    xp = namespace(block)
    curvature = safe_divisor(xp.max(xp.sum(abs(loss.gram), axis=-1))) * coding.lipschitz
    descent = coding.atoms.rmatmat(loss.descent(coding.atoms.matmat(block)))
    return penalty.proximal(1 / curvature)(block + descent / curvature)


def _positive_root(square: Tensor, linear: Tensor, constant: Tensor) -> Tensor:
    """The ``x >= 0`` with ``square x^2 + linear x = constant >= 0``."""
    size = abs(linear) + square_root(linear * linear + 4 * square * constant)
    # Each sign of ``linear`` has its own form that is free of cancellation.
    forms = size / (2 * safe_divisor(square)), 2 * constant / safe_divisor(size)
    return namespace(size).where(linear < 0, *forms)


def _norm(array: Tensor) -> Tensor:
    """The Frobenius norm; in NumPy, a Python float."""
    if isinstance(array, np.ndarray) or batch_rank():
        return inner(array, array) ** 0.5
    return namespace(array).linalg.vector_norm(array)
