"""The penalty of the whole model, and its share in one block."""

from collections.abc import Sequence
from typing import NamedTuple

from .._base.backend import Tensor, compiled


def column_norms(matrix: Tensor) -> Tensor:
    """The Euclidean norm of each column."""
    return (matrix * matrix).sum(0) ** 0.5


def non_zero(values: Tensor) -> Tensor:
    """Replace zeros by ones, for use as a divisor."""
    return values + (values == 0)


class BlockPenalty(NamedTuple):
    """``sum(thresholds * |V|) + sum_r group[r] * ||V_r||``, on the ``support``.

    A term that is None is absent.
    """

    thresholds: Tensor | None = None
    group: Tensor | None = None
    support: Tensor | None = None

    @property
    def absent(self) -> bool:
        """Whether the block is plain least squares."""
        return all(term is None for term in self)

    def change(self, old: Tensor, new: Tensor) -> Tensor:
        """The value at ``new`` minus that at ``old``, with little cancellation."""
        total = 0.0
        if self.thresholds is not None:
            total = total + (self.thresholds * (abs(new) - abs(old))).sum()
        if self.group is not None:
            squares = ((new - old) * (new + old)).sum(0)
            both = non_zero(column_norms(new) + column_norms(old))
            total = total + (self.group * squares / both).sum()
        return total

    def prox(self, block: Tensor, step: Tensor) -> Tensor:
        """Soft-threshold each entry, then shrink each column."""
        if self.support is not None:
            block = block * self.support
        if self.thresholds is not None:
            bound = self.thresholds * step
            block = block - block.clip(-bound, bound)
        if self.group is not None:
            norms = column_norms(block)
            block = block * ((norms - self.group * step).clip(0) / non_zero(norms))
        return block


class Penalty(NamedTuple):
    """``sum_r w_r (weight_reg + sum_i ||thresholds_i * y_ir||_1)``.

    ``thresholds[i]`` has shape (n_atoms, 1) and is None on an unpenalised mode.
    In the refit there are none, and ``supports[i]`` marks the entries that may vary.
    """

    thresholds: Sequence[Tensor | None]
    weight_reg: float | None = None
    supports: Sequence[Tensor | None] | None = None

    def value(self, weights: Tensor, codes: Sequence[Tensor]) -> float:
        """The penalty of a model with unit-norm code columns."""
        prices = _prices(self.thresholds, self.weight_reg, codes)
        return 0.0 if prices is None else float((prices * weights).sum())

    def block(self, mode: int, codes: Sequence[Tensor]) -> BlockPenalty:
        """The penalty as a function of one mode's codes times the weights."""
        others = [None if i == mode else t for i, t in enumerate(self.thresholds)]
        return BlockPenalty(
            self.thresholds[mode],
            _prices(others, self.weight_reg, codes),
            None if self.supports is None else self.supports[mode],
        )


@compiled()
def _prices(
    thresholds: Sequence[Tensor | None],
    weight_reg: float | None,
    codes: Sequence[Tensor],
) -> Tensor | None:
    """What one unit of weight costs, per component."""
    terms = [
        (threshold * abs(code)).sum(0)
        for threshold, code in zip(thresholds, codes, strict=True)
        if threshold is not None
    ]
    if weight_reg is not None:
        terms.append(weight_reg + 0 * codes[0][0])
    return sum(terms) if terms else None
