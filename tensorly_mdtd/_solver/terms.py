"""What a loss makes of one factor ``F``, with the other factors held."""

from typing import NamedTuple, TypeAlias

from .._backend.algebra import (
    apply_gram,
    column_sums,
    inner,
    non_zero,
    positive_part,
    square_root,
    zeroed,
)
from .._backend.arrays import Tensor, namespace
from .._backend.tracing import may_be


class Quadratic(NamedTuple):
    """``1/2 <F, F G> - <F, rhs>``, with one ``G`` for all rows or one for each."""

    rhs: Tensor
    gram: Tensor

    def value(self, factor: Tensor) -> Tensor:
        """The value at ``factor``."""
        return inner(factor, apply_gram(self.gram, factor) / 2 - self.rhs)

    def descent(self, factor: Tensor) -> Tensor:
        """The negative gradient at ``factor``."""
        return self.rhs - apply_gram(self.gram, factor)

    def gain(self, old: Tensor, move: Tensor) -> Tensor:
        """The decrease along ``move``, accurate however small it is."""
        return inner(move, self.descent(old + move / 2))

    def steeper(self, factor: Tensor, times: float) -> "Quadratic":
        """The one with this gradient at ``factor``, and ``times`` the curvature."""
        pull = (times - 1) * apply_gram(self.gram, factor)
        return Quadratic(self.rhs + pull, times * self.gram)


class EventBound(NamedTuple):
    """``sum(exposure * F - events * log F)``, with ``events = pull * factor``.

    This is the EM bound on the Poisson loss, which it touches at ``factor``. The
    loss has the gradient ``exposure - pull`` there. Multiplicative steps can neither
    reach zero nor leave it; with ``event``, the size of one count, they may.
    """

    factor: Tensor
    pull: Tensor
    exposure: Tensor
    event: float = 0.0

    @property
    def events(self) -> Tensor:
        """The counts that each entry accounts for."""
        events = self.factor * self.pull
        if not may_be(self.event != 0):
            return events
        # A falling entry under a hundredth of a count is never a cell's only cause.
        rising = positive_part(self.pull - self.exposure) / non_zero(self.pull)
        kept = zeroed(events, (rising > 0) | (events > self.event / 100))
        return namespace(events).maximum(kept, rising * (self.event / 10))

    def descent(self, factor: Tensor) -> Tensor:
        """The loss's negative gradient, if ``factor`` is where the bound touches it."""
        return self.pull - self.exposure

    def as_divisor(self, sizes: Tensor) -> Tensor:
        """``sizes``, with one count for a zero: a constant would depend on the unit."""
        return namespace(sizes).where(sizes == 0, non_zero(self.event), sizes)

    def gains(self, move: Tensor) -> Tensor:
        """Each column's decrease along ``move``, accurate however small it is."""
        xp = namespace(move)
        logs = xp.log1p(xp.clip(move / self.as_divisor(self.factor), 1e-6 - 1))
        return column_sums(self.events * logs - self.exposure * move)


Term: TypeAlias = Quadratic | EventBound


def positive_root(square: Tensor, linear: Tensor, constant: Tensor) -> Tensor:
    """The ``x >= 0`` with ``square x^2 + linear x = constant >= 0``."""
    total = abs(linear) + square_root(linear * linear + 4 * square * constant)
    # Each sign of ``linear`` has its own form that is free of cancellation.
    return namespace(total).where(
        linear < 0, total / (2 * non_zero(square)), 2 * constant / non_zero(total)
    )
