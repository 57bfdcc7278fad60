"""Update one mode's codes, never raising the objective."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from .._backend.algebra import apply_gram, non_zero
from .._backend.arrays import (
    Tensor,
    backend_of,
    column_major,
    column_norms,
    context_of,
    epsilon,
    floats,
    identity_like,
    inner,
    inverse,
    library_of,
    may_be_any,
)
from . import admm
from .coding import Coding, plain_coding
from .penalty import BlockPenalty
from .terms import EventBound, Quadratic, Term, positive_root

_MAX_ROUNDS = 8
_KEPT_SHARE = 1e-3
_ROWS_WORTH_SCREENING, _MOST_LIVE = 512, 0.7
# ADMM stops once its last step is this small beside the whole move, both squared.
_INNER_TOLERANCE = 1e-3


class Update(NamedTuple):
    """A new block, the dual to start from next time, and the objective's decrease."""

    block: Tensor
    dual: Tensor | None
    gain: Tensor | float
    n_rounds: int = 1  # of ADMM, which the next update is likely to need too


def solve_block(
    coding: Coding,
    fit: Term,
    penalty: BlockPenalty,
    block: Tensor,
    dual: Tensor | None = None,
    n_rounds: int = 1,
) -> Update:
    """Lower ``fit(atoms @ V) + penalty(V)``, starting from ``V = block``."""
    if coding.cone is not None and coding.cone.on_codes:
        if isinstance(fit, EventBound):
            solved, gain = _multiplicative(coding, fit, penalty, block)
            return Update(solved, None, gain)
        penalty = penalty._replace(lowest=0.0)
    if isinstance(fit, EventBound) or coding.lifts:
        return _by_admm(coding, fit, penalty, block, dual, n_rounds)
    shared = fit.gram.ndim == 2
    if shared and coding.orthonormal and not coding.is_identity:
        # As A.T A = I, the codes solve a plain mode's problem with A.T rhs.
        fit = Quadratic(coding.atoms.correlate(fit.rhs), fit.gram)
        coding = coding.projected()
    if (
        penalty.absent
        and coding.direct
        and (shared or coding.dimension == len(fit.rhs))
    ):
        solved, gain = _least_squares(coding, fit, block)
        return Update(solved, None, gain)
    if shared and coding.is_identity and len(block) >= _ROWS_WORTH_SCREENING:
        return _screened(fit, penalty, block, dual, n_rounds)
    return _by_admm(coding, fit, penalty, block, dual, n_rounds)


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
        solved = events / non_zero(slope)
    else:
        curvature = penalty.group / fit.as_divisor(column_norms(block))
        solved = positive_root(curvature, slope, events)
    if penalty.support is not None:
        solved = solved * penalty.support
    gains = EventBound(block, pull, exposure).gains(solved - block)
    return solved, (gains - penalty.change(block, solved)).sum()


def _screened(
    fit: Quadratic,
    penalty: BlockPenalty,
    block: Tensor,
    dual: Tensor | None,
    n_rounds: int,
) -> Update:
    """Solve only the rows that can be non-zero, which on a long mode are few.

    A row is zero at the optimum if no entry of its ``rhs`` passes the threshold,
    and its dual is then that ``rhs``. ADMM leaves such a row as it is.
    """
    fit = fit._replace(rhs=column_major(fit.rhs))
    live, dual = _live_rows(
        fit.rhs, penalty, block, 0 * block if dual is None else dual
    )
    rows = library_of(live).where(live)[0]
    if not 0 < len(rows) < _MOST_LIVE * len(block):
        return _by_admm(plain_coding(len(block)), fit, penalty, block, dual, n_rounds)
    part = _by_admm(
        plain_coding(len(rows)),
        fit._replace(rhs=column_major(fit.rhs[rows])),
        penalty.of_rows(rows),
        column_major(block[rows]),
        dual[rows],
        n_rounds,
    )
    block = library_of(block).zeros_like(block)
    block[rows], dual[rows] = part.block, part.dual
    return part._replace(block=block, dual=dual)


def _live_rows(
    rhs: Tensor, penalty: BlockPenalty, block: Tensor, dual: Tensor
) -> tuple[Tensor, Tensor]:
    """Mark the rows to solve, and give the others their final dual in a new array."""
    passing = penalty._replace(group=None).prox(rhs, 1.0)
    live = ((passing != 0) | (block != 0)).any(1)
    return live, library_of(rhs).where(live[:, None], dual, rhs)


def _by_admm(
    coding: Coding,
    fit: Term,
    penalty: BlockPenalty,
    block: Tensor,
    dual: Tensor | None,
    n_rounds: int,
) -> Update:
    for update, refused in _settled_rounds(coding, fit, penalty, block, dual, n_rounds):
        if refused <= update.gain / 10:
            break
    if refused and isinstance(fit, Quadratic) and not coding.lifts:
        # ADMM cut short need not descend; a proximal gradient step always does.
        stepped = _gradient_step(coding, fit, penalty, block)
        gain = _accepted(coding, fit, penalty, block, stepped)[1]
        return update._replace(block=stepped, gain=gain)
    # Under a constraint on the factor, what was refused waits for a better dual.
    return update


def _settled_rounds(
    coding: Coding,
    fit: Term,
    penalty: BlockPenalty,
    block: Tensor,
    dual: Tensor | None,
    expected: int,
) -> Iterator[tuple[Update, float]]:
    """Yield the rounds that have settled and the last, each with what it refused.

    Looking at a round waits for a device. So there the ``expected`` rounds are run
    unseen, and if those were too few, all the others.
    """
    system, unseen = admm.choose_system(coding, fit), []
    state = system.begin(block, dual)
    for count in range(1, _MAX_ROUNDS + 1):
        state, last_step = admm.run_round(system, penalty, state)
        is_last = count == _MAX_ROUNDS
        settled = _settled(last_step, block, state.block)
        if is_last or may_be_any(settled):
            solved, *changes = _accepted(coding, fit, penalty, block, state.block)
            unseen.append((solved, state.dual, count, [settled, *changes]))
        if unseen and (is_last or count == expected or backend_of(block) == "numpy"):
            numbers = iter(floats([x for *_, own in unseen for x in own]))
            for solved, later_dual, used, _ in unseen:
                has_settled, gain, refused = itertools.islice(numbers, 3)
                if has_settled or used == _MAX_ROUNDS:
                    yield Update(solved, later_dual, gain, used), refused
            unseen = []


def _settled(last_step: Tensor, old: Tensor, new: Tensor) -> Tensor:
    move = new - old
    return last_step <= _INNER_TOLERANCE * inner(move, move)


def _accepted(
    coding: Coding, fit: Term, penalty: BlockPenalty, old: Tensor, new: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Make a new block feasible, and take as much of it as lowers the objective.

    Return that block, the decrease, and the increase that the rest would have made.
    """
    atoms = coding.atoms
    if isinstance(fit, EventBound):
        # The logarithm must stay clear of zero. Columns do not interact in this bound.
        new = coding.feasible(new, old, _KEPT_SHARE)
        gains = fit.gains(atoms.synthesise(new - old)) - penalty.change(old, new)
    else:
        new = coding.feasible(new) if coding.lifts else new
        gains = fit.gain(atoms.synthesise(old), atoms.synthesise(new - old))
        gains = gains - penalty.change(old, new).sum()
    if may_be_any(gains < 0):
        new = library_of(new).where(gains >= 0, new, old)
    return new, gains.clip(0).sum(), (-gains).clip(0).sum()


def _least_squares(
    coding: Coding, fit: Quadratic, block: Tensor
) -> tuple[Tensor, Tensor]:
    """Solve with a slight pull ``p`` to the current block, so that singular is safe.

    For the descent ``d`` and ``X = inv(G + p)``, the step ``X (d + p X d)`` is left
    with a bias of only ``p^2``. Also return the gain.
    """
    gram, precision = fit.gram, epsilon(context_of(block))
    share = precision**0.6 / block.shape[1]
    if gram.ndim == 2:
        identity = identity_like(gram)
        pull = share * non_zero(inner(identity, gram))  # of the trace
        inverses = inverse(gram + pull * identity)
    else:
        # A row that the other factors barely reach would have an infinite inverse.
        traces = non_zero(gram.diagonal(0, 1, 2).sum(1)).clip(precision**2)
        pull = share * traces[:, None]
        inverses = inverse(gram + pull[:, None] * identity_like(gram))
    descent = fit.descent(coding.atoms.synthesise(block))
    step = apply_gram(inverses, descent + pull * apply_gram(inverses, descent))
    move = coding.encode(step)
    return block + move, inner(coding.atoms.synthesise(move), descent) / 2


def _gradient_step(
    coding: Coding, fit: Quadratic, penalty: BlockPenalty, block: Tensor
) -> Tensor:
    """``prox(V - gradient / L)``, where row sums of ``|G|`` bound the curvature L."""
    curvature = non_zero(abs(fit.gram).sum(-1).max()) * coding.largest
    descent = coding.atoms.correlate(fit.descent(coding.atoms.synthesise(block)))
    return penalty.prox(block + descent / curvature, 1 / curvature)
