"""The penalty of the whole model, and its share in one block."""

import collections
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from .._api.caching import cached_property
from .._backend.algebra import energies, non_zero
from .._backend.arrays import Tensor, column_major, column_norms, identity_like
from .state import State
from .terms import EventBound, Term


class BlockPenalty(NamedTuple):
    """``sum(thresholds |V| + precisions V^2 / 2) + sum_r group[r] ||V_r||``.

    It is infinite off the ``support``. A term that is None is absent, and the last two
    do not come together.
    """

    thresholds: Tensor | None = None
    group: Tensor | None = None
    support: Tensor | None = None
    precisions: Tensor | None = None
    lowest: float | None = None  # 0 where no code may be negative

    @property
    def absent(self) -> bool:
        """Whether the block is plain least squares."""
        return all(term is None for term in self)

    def of_rows(self, rows: Tensor) -> "BlockPenalty":
        """The penalty of these rows, if all the others are zero."""
        thresholds, support, precisions = (
            term if term is None or len(term) == 1 else column_major(term[rows])
            for term in (self.thresholds, self.support, self.precisions)
        )
        return BlockPenalty(thresholds, self.group, support, precisions, self.lowest)

    def change(self, old: Tensor, new: Tensor) -> Tensor:
        """Each column's value at ``new`` less that at ``old``, taken accurately."""
        total = 0 * old[0]
        if self.thresholds is not None:
            total = total + (self.thresholds * (abs(new) - abs(old))).sum(0)
        if self.precisions is not None:
            total = total + (self.precisions * (new - old) * (new + old)).sum(0) / 2
        if self.group is not None:
            squares = ((new - old) * (new + old)).sum(0)
            both = non_zero(column_norms(new) + column_norms(old))
            total = total + self.group * squares / both
        return total

    def prox(self, block: Tensor, step: Tensor) -> Tensor:
        """Soft-threshold each entry, then shrink it or its column."""
        if self.support is not None:
            block = block * self.support
        if self.lowest is not None:
            block = block.clip(self.lowest)
        if self.thresholds is not None:
            bound = self.thresholds * step
            block = block - block.clip(-bound, bound)
        if self.precisions is not None:
            block = block / (1 + self.precisions * step)
        if self.group is not None:
            norms = column_norms(block)
            block = block * ((norms - self.group * step).clip(0) / non_zero(norms))
        return block


@dataclass(frozen=True)
class Penalty:
    """``sum_r w_r (weight_reg + sum_i ||thresholds_i * y_ir||_1)``.

    ``thresholds[i]`` broadcasts to a mode's codes, and is None on an unpenalised mode.
    A learned prior adds ``sum_r w_r^2 sum_i <precisions_i, y_ir^2> / 2``. In the refit
    there is neither, and ``supports[i]`` marks the entries that may vary. Damping adds
    ``ridge`` times each component's loss against zeros: half its squared norm, or for
    a loss of ``degree`` 1 its sum.
    """

    thresholds: Sequence[Tensor | None]
    weight_reg: float | None = None
    supports: Sequence[Tensor | None] | None = None
    precisions: Mapping[int, Tensor] = field(default_factory=dict)
    least_weight: float = 0.0  # keeps a division by a dead one finite
    ridge: float = 0.0
    degree: int = 2

    @cached_property
    def _priced(self) -> bool:
        return any(term is not None for term in (*self.thresholds, self.weight_reg))

    @cached_property
    def _known(self) -> collections.deque[tuple[State, float]]:
        """The latest values. A sweep asks for each up to three times."""
        return collections.deque(maxlen=2)

    def value(self, state: State) -> float:
        """The penalty of a model."""
        for known, value in self._known:
            if known is state:
                return value
        self._known.append((state, value := self._value(state)))
        return value

    def _value(self, state: State) -> float:
        total = 0.0
        if self._priced:
            total = (
                _prices(self.thresholds, self.weight_reg, state.codes) @ state.weights
            )
        if self.precisions:
            total = total + self._ridges(state.codes) @ state.weights**2 / 2
        if self.ridge:
            power = self.degree
            sums = math.prod((factor**power).sum(0) for factor in state.factors)
            total = total + self.ridge / power * sums @ state.weights**power
        return float(total)

    def damped(self, fit: Term, mode: int, factors: Sequence[Tensor]) -> Term:
        """Add the ridge to the loss, as a function of one factor."""
        if not self.ridge:
            return fit
        if isinstance(fit, EventBound):
            sums = math.prod(f.sum(0) for m, f in enumerate(factors) if m != mode)
            return fit._replace(exposure=fit.exposure + self.ridge * sums)
        shared = fit.gram.ndim == 2
        others = fit.gram.diagonal() if shared else energies(factors, skip=mode)
        return fit._replace(
            gram=fit.gram + identity_like(fit.gram) * (self.ridge * others)
        )

    def _ridges(self, codes: Sequence[Tensor], skip: int | None = None) -> Tensor:
        """What half a unit of squared weight costs, per component."""
        pairs = ((p, codes[m]) for m, p in self.precisions.items() if m != skip)
        return sum((precisions * code * code).sum(0) for precisions, code in pairs)

    def block(self, mode: int, state: State) -> BlockPenalty:
        """The penalty as a function of one mode's codes times the weights."""
        support = None if self.supports is None else self.supports[mode]
        if not self._priced:
            return BlockPenalty(None, None, support)
        others = [None if i == mode else t for i, t in enumerate(self.thresholds)]
        prices = _prices(others, self.weight_reg, state.codes)
        if not self.precisions:
            return BlockPenalty(self.thresholds[mode], prices, support)
        shared = self._ridges(state.codes, skip=mode) + 0 * state.weights
        if prices is not None:
            # The parabola that touches a column's norm keeps the proximal step exact.
            shared = shared + prices / (state.weights + self.least_weight)
        precisions = self.precisions.get(mode, 0) + shared[None]
        return BlockPenalty(self.thresholds[mode], None, support, precisions)


def _prices(
    thresholds: Sequence[Tensor | None],
    weight_reg: float | None,
    codes: Sequence[Tensor],
) -> Tensor:
    """What one unit of weight costs, per component; None if nothing does."""
    terms = [
        (threshold * abs(code)).sum(0)
        if len(threshold) > 1
        else threshold[0] * abs(code).sum(0)
        for threshold, code in zip(thresholds, codes, strict=True)
        if threshold is not None
    ]
    if weight_reg is not None:
        terms.append(weight_reg + 0 * codes[0][0])
    return sum(terms) if terms else None
