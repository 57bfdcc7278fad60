"""Update one mode's codes, never raising the objective."""

from typing import NamedTuple

import tensorly as tl

from .._base.algebra import apply_gram
from .._base.backend import Tensor, compiled, context_of, epsilon, inverse
from . import admm
from .coding import Coding
from .penalty import BlockPenalty, non_zero

_MAX_ROUNDS = 8
# ADMM stops once its last step is this small beside the whole move, both squared.
_INNER_TOLERANCE = 1e-3


class Quadratic(NamedTuple):
    """``1/2 <F, F G> - <F, rhs>``, with one ``G`` for all rows or one for each."""

    rhs: Tensor
    gram: Tensor

    def value(self, factor: Tensor) -> Tensor:
        """The value at ``factor``."""
        return (factor * (apply_gram(self.gram, factor) / 2 - self.rhs)).sum()

    def descent(self, factor: Tensor) -> Tensor:
        """The negative gradient at ``factor``."""
        return self.rhs - apply_gram(self.gram, factor)


class Update(NamedTuple):
    """A new block, the dual to start from next time, and the objective's decrease."""

    block: Tensor
    dual: Tensor | None
    gain: float


def solve_block(
    coding: Coding,
    fit: Quadratic,
    penalty: BlockPenalty,
    block: Tensor,
    dual: Tensor | None = None,
) -> Update:
    """Lower ``fit(atoms @ V) + penalty(V)``, starting from ``V = block``."""
    shared = fit.gram.ndim == 2
    if shared and coding.orthonormal and not coding.is_identity:
        # As A.T A = I, the codes solve a plain mode's problem with A.T rhs.
        fit, coding = (
            Quadratic(_correlated(coding, fit.rhs), fit.gram),
            coding.projected(),
        )
    full_span = coding.dimension == len(fit.rhs)
    if penalty.absent and coding.direct and (shared or full_span):
        solved, gain = _least_squares(coding, fit, block)
        return Update(solved, None, float(gain))

    system = admm.choose_system(coding, *fit)
    state = system.begin(block, dual)
    for remaining in reversed(range(_MAX_ROUNDS)):
        state, last_step = admm.run_round(system, penalty, state)
        if remaining and not _settled(last_step, block, state.block):
            continue
        if (gain := float(_gain(coding, fit, penalty, block, state.block))) >= 0:
            return Update(state.block, state.dual, gain)
    # ADMM cut short need not descend; a proximal gradient step always does.
    stepped = _gradient_step(coding, fit, penalty, block)
    gain = float(_gain(coding, fit, penalty, block, stepped))
    return Update(stepped, state.dual, max(gain, 0.0))


@compiled()
def _correlated(coding: Coding, factor: Tensor) -> Tensor:
    return coding.atoms.correlate(factor)


@compiled()
def _settled(last_step: Tensor, old: Tensor, new: Tensor) -> Tensor:
    move = new - old
    return last_step <= _INNER_TOLERANCE * (move * move).sum()


@compiled()
def _gain(
    coding: Coding, fit: Quadratic, penalty: BlockPenalty, old: Tensor, new: Tensor
) -> Tensor:
    # Written in the difference, so that it stays accurate however small it is.
    move, middle = (
        coding.atoms.synthesise(new - old),
        coding.atoms.synthesise((new + old) / 2),
    )
    return (move * fit.descent(middle)).sum() - penalty.change(old, new)


@compiled()
def _least_squares(
    coding: Coding, fit: Quadratic, block: Tensor
) -> tuple[Tensor, Tensor]:
    """Solve with a slight pull to the current block, so that singular is safe."""
    context, rank = context_of(block), block.shape[1]
    identity = tl.eye(rank, **context)
    traces = non_zero((fit.gram * identity).sum((-2, -1)))
    pull = epsilon(context) ** 0.6 * traces[..., None, None] / rank
    inverses = inverse(fit.gram + pull * identity)
    solved = block
    for _ in range(2):  # the second step removes the pull's bias
        step = apply_gram(inverses, fit.descent(coding.atoms.synthesise(solved)))
        solved = solved + coding.encode(step)
    return solved, _gain(coding, fit, BlockPenalty(), block, solved)


@compiled()
def _gradient_step(
    coding: Coding, fit: Quadratic, penalty: BlockPenalty, block: Tensor
) -> Tensor:
    curvature = non_zero(abs(fit.gram).sum(-1).max()) * coding.largest
    descent = coding.atoms.correlate(fit.descent(coding.atoms.synthesise(block)))
    return penalty.prox(block + descent / curvature, 1 / curvature)
