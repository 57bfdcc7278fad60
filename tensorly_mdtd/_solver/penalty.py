"""The penalty of the whole model, and its share in one block."""

import collections
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .._backend.algebra import energies, non_zero
from .._backend.arrays import Tensor, column_major, column_norms, identity_like
from .state import State
from .terms import Quadratic, Term


class BlockPenalty(NamedTuple):
    """``sum(thresholds * |V|) + sum_r group[r] * ||V_r||``, on the ``support``.

    A term that is None is absent.
    """

    thresholds: Tensor | None = None
    group: Tensor | None = None
    support: Tensor | None = None
    lowest: float | None = None  # 0 where no code may be negative

    @property
    def absent(self) -> bool:
        """Whether the block is plain least squares."""
        thresholds, group, support, lowest = self
        return thresholds is group is support is lowest is None

    def of_rows(self, rows: Tensor) -> "BlockPenalty":
        """The penalty of these rows, if all the others are zero."""
        thresholds, support = (
            term if term is None or len(term) == 1 else column_major(term[rows])
            for term in (self.thresholds, self.support)
        )
        return self._replace(thresholds=thresholds, support=support)

    def change(self, old: Tensor, new: Tensor) -> Tensor:
        """Each column's value at ``new`` less that at ``old``, taken accurately."""
        total = 0 * old[0]
        if self.thresholds is not None:
            total = total + (self.thresholds * (abs(new) - abs(old))).sum(0)
        if self.group is not None:
            squares = ((new - old) * (new + old)).sum(0)
            both = non_zero(column_norms(new) + column_norms(old))
            total = total + self.group * squares / both
        return total

    def prox(self, block: Tensor, step: Tensor) -> Tensor:
        """Soft-threshold each entry, then shrink each column."""
        if self.support is not None:
            block = block * self.support
        if self.lowest is not None:
            block = block.clip(self.lowest)
        if self.thresholds is not None:
            bound = self.thresholds * step
            block = block - block.clip(-bound, bound)
        if self.group is not None:
            norms = column_norms(block)
            block = block * ((norms - self.group * step).clip(0) / non_zero(norms))
        return block


@dataclass(frozen=True)
class Penalty:
    """``sum_r w_r (weight_reg + sum_i ||thresholds_i * y_ir||_1)``.

    ``thresholds[i]`` has shape (n_atoms, 1), or (1, 1) if all are equal, and is None
    on an unpenalised mode. In the refit there are none, and ``supports[i]`` marks
    the entries that may vary. Damping adds ``ridge / 2`` times each component's
    squared norm.
    """

    thresholds: Sequence[Tensor | None]
    weight_reg: float | None = None
    supports: Sequence[Tensor | None] | None = None
    ridge: float = 0.0

    @functools.cached_property
    def _priced(self) -> bool:
        return any(term is not None for term in (*self.thresholds, self.weight_reg))

    @functools.cached_property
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
        if self.ridge:
            total = total + self.ridge / 2 * energies(state.factors) @ state.weights**2
        return float(total)

    def damped(self, fit: Term, mode: int, factors: Sequence[Tensor]) -> Term:
        """Add the ridge to the loss, as a function of one factor."""
        if not self.ridge:
            return fit
        assert isinstance(fit, Quadratic)  # counts have no cancelling components
        shared = fit.gram.ndim == 2
        others = fit.gram.diagonal() if shared else energies(factors, skip=mode)
        return fit._replace(
            gram=fit.gram + identity_like(fit.gram) * (self.ridge * others)
        )

    def block(self, mode: int, codes: Sequence[Tensor]) -> BlockPenalty:
        """The penalty as a function of one mode's codes times the weights."""
        support = None if self.supports is None else self.supports[mode]
        if not self._priced:
            return BlockPenalty(None, None, support)
        others = [None if i == mode else t for i, t in enumerate(self.thresholds)]
        prices = _prices(others, self.weight_reg, codes)
        return BlockPenalty(self.thresholds[mode], prices, support)


def _prices(
    thresholds: Sequence[Tensor | None],
    weight_reg: float | None,
    codes: Sequence[Tensor],
) -> Tensor:
    """What one unit of weight costs, per component; None if nothing does."""
    terms = [
        threshold[0] * abs(code).sum(0)
        if len(threshold) == 1
        else threshold[:, 0] @ abs(code)
        for threshold, code in zip(thresholds, codes, strict=True)
        if threshold is not None
    ]
    if weight_reg is not None:
        terms.append(weight_reg + 0 * codes[0][0])
    return sum(terms) if terms else None
