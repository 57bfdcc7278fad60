"""What a loss makes of one factor ``F``, with the other factors held."""

from typing import NamedTuple, TypeAlias

from .._backend.algebra import apply_gram, non_zero
from .._backend.arrays import Tensor, inner, library_of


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


class EventBound(NamedTuple):
    """``sum(exposure * F - events * log F)``, with ``events = pull * factor``.

    This is the EM bound on the Poisson loss, which it touches at ``factor``. The
    loss has the gradient ``exposure - pull`` there. Multiplicative steps can neither
    reach zero nor leave it; with ``event``, the size of one count, they may.
    """

    factor: Tensor
    pull: Tensor
    exposure: Tensor
    event: float | None = None

    @property
    def events(self) -> Tensor:
        """The counts that each entry accounts for."""
        events = self.factor * self.pull
        if self.event is None:
            return events
        # A falling entry under a hundredth of a count is never a cell's only cause.
        rising = (self.pull - self.exposure).clip(0) / non_zero(self.pull)
        kept = events * ((rising > 0) | (events > self.event / 100))
        return library_of(events).maximum(kept, rising * (self.event / 10))

    def descent(self, factor: Tensor) -> Tensor:
        """The loss's negative gradient, if ``factor`` is where the bound touches it."""
        return self.pull - self.exposure

    def as_divisor(self, sizes: Tensor) -> Tensor:
        """``sizes``, with one count for a zero: a constant would depend on the unit."""
        return library_of(sizes).where(sizes == 0, self.event or 1.0, sizes)

    def gains(self, move: Tensor) -> Tensor:
        """Each column's decrease along ``move``, accurate however small it is."""
        shares = (move / self.as_divisor(self.factor)).clip(1e-6 - 1)
        logs = library_of(move).log1p(shares)
        return (self.events * logs - self.exposure * move).sum(0)


Term: TypeAlias = Quadratic | EventBound


def positive_root(square: Tensor, linear: Tensor, constant: Tensor) -> Tensor:
    """The ``x >= 0`` with ``square x^2 + linear x = constant >= 0``."""
    total = abs(linear) + (linear * linear + 4 * square * constant) ** 0.5
    # Each sign of ``linear`` has its own form that is free of cancellation.
    return library_of(total).where(
        linear < 0, total / (2 * non_zero(square)), 2 * constant / non_zero(total)
    )
