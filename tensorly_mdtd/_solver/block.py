"""Update one mode's codes, never raising the objective."""

from typing import NamedTuple

import numpy as np
import tensorly as tl

from .._base.algebra import apply_gram, non_zero
from .._base.backend import (
    Tensor,
    column_major,
    column_norms,
    compiled,
    context_of,
    epsilon,
    identity_like,
    inner,
    inverse,
    may_be_any,
    shapes_may_vary,
    to_numpy,
)
from . import admm
from .coding import Coding, plain_coding
from .penalty import BlockPenalty
from .terms import EventBound, Quadratic, Term, positive_root

_MAX_ROUNDS = 8
_KEPT_SHARE = 1e-3
_ROWS_WORTH_SCREENING = 512
# ADMM stops once its last step is this small beside the whole move, both squared.
_INNER_TOLERANCE = 1e-3


class Update(NamedTuple):
    """A new block, the dual to start from next time, and the objective's decrease."""

    block: Tensor
    dual: Tensor | None
    gain: float


def solve_block(
    coding: Coding,
    fit: Term,
    penalty: BlockPenalty,
    block: Tensor,
    dual: Tensor | None = None,
) -> Update:
    """Lower ``fit(atoms @ V) + penalty(V)``, starting from ``V = block``."""
    if coding.cone is not None and coding.cone.on_codes:
        if isinstance(fit, EventBound):
            solved, gain = _multiplicative(coding, fit, penalty, block)
            return Update(solved, None, float(gain))
        penalty = penalty._replace(lowest=0.0)
    if isinstance(fit, EventBound) or coding.lifts:
        return _by_admm(coding, fit, penalty, block, dual)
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
        return Update(solved, None, float(gain))
    if shared and coding.is_identity and len(block) >= _ROWS_WORTH_SCREENING:
        return _screened(fit, penalty, block, dual)
    return _by_admm(coding, fit, penalty, block, dual)


@compiled()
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
    if penalty.group is None:
        solved = events / non_zero(slope)
    else:
        curvature = penalty.group / non_zero(column_norms(block))
        solved = positive_root(curvature, slope, events)
    if penalty.support is not None:
        solved = solved * penalty.support
    gains = EventBound(block, pull, exposure).gains(solved - block)
    return solved, (gains - penalty.change(block, solved)).sum()


def _screened(
    fit: Quadratic, penalty: BlockPenalty, block: Tensor, dual: Tensor | None
) -> Update:
    """Solve only the rows that can be non-zero, which on a long mode are few.

    A row is zero at the optimum if no entry of its ``rhs`` passes the threshold,
    and its dual is then that ``rhs``. ADMM leaves such a row as it is.
    """
    fit = fit._replace(rhs=column_major(fit.rhs))
    live, dual = _live_rows(
        fit.rhs, penalty, block, 0 * block if dual is None else dual
    )
    rows = np.flatnonzero(to_numpy(live))
    if not (shapes_may_vary() and 0 < len(rows) < 0.7 * len(block)):
        return _by_admm(plain_coding(len(block)), fit, penalty, block, dual)
    part = _by_admm(
        plain_coding(len(rows)),
        fit._replace(rhs=column_major(fit.rhs[rows])),
        penalty.of_rows(rows),
        column_major(block[rows]),
        dual[rows],
    )
    block = tl.zeros_like(block)
    block[rows], dual[rows] = part.block, part.dual
    return Update(block, dual, part.gain)


@compiled()
def _live_rows(
    rhs: Tensor, penalty: BlockPenalty, block: Tensor, dual: Tensor
) -> tuple[Tensor, Tensor]:
    """Mark the rows to solve, and give the others their final dual in a new array."""
    passing = penalty._replace(group=None).prox(rhs, 1.0)
    live = ((passing != 0) | (block != 0)).any(1)
    return live, tl.where(live[:, None], dual, rhs)


def _by_admm(
    coding: Coding, fit: Term, penalty: BlockPenalty, block: Tensor, dual: Tensor | None
) -> Update:
    system = admm.choose_system(coding, fit)
    state = system.begin(block, dual)
    for remaining in reversed(range(_MAX_ROUNDS)):
        state, last_step = admm.run_round(system, penalty, state)
        if remaining and not _settled(last_step, block, state.block):
            continue
        solved, *changes = _accepted(coding, fit, penalty, block, state.block)
        gain, refused = map(float, changes)
        if refused <= gain / 10:
            break
    if refused and isinstance(fit, Quadratic) and not coding.lifts:
        # ADMM cut short need not descend; a proximal gradient step always does.
        stepped = _gradient_step(coding, fit, penalty, block)
        return Update(
            stepped,
            state.dual,
            float(_accepted(coding, fit, penalty, block, stepped)[1]),
        )
    # Under a constraint on the factor, what was refused waits for a better dual.
    return Update(solved, state.dual, gain)


@compiled()
def _settled(last_step: Tensor, old: Tensor, new: Tensor) -> Tensor:
    move = new - old
    return last_step <= _INNER_TOLERANCE * inner(move, move)


@compiled()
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
    taken = tl.where(gains >= 0, new, old) if may_be_any(gains < 0) else new
    return taken, gains.clip(0).sum(), (-gains).clip(0).sum()


@compiled()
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


@compiled()
def _gradient_step(
    coding: Coding, fit: Quadratic, penalty: BlockPenalty, block: Tensor
) -> Tensor:
    """``prox(V - gradient / L)``, where row sums of ``|G|`` bound the curvature L."""
    curvature = non_zero(abs(fit.gram).sum(-1).max()) * coding.largest
    descent = coding.atoms.correlate(fit.descent(coding.atoms.synthesise(block)))
    return penalty.prox(block + descent / curvature, 1 / curvature)
