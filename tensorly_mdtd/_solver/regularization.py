"""The regularization of the whole model, and its part in one block."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from .._backend.algebra import column_norms, column_sums, inner, product, safe_divisor
from .._backend.arrays import Tensor, cast, context_of, namespace
from .._backend.tracing import may_be_true
from .coding import Coding
from .splitting import ConstraintSplit
from .state import State

# What a mode adds for each component's weight, and for half its square. None is 0.
Costs: TypeAlias = tuple[Tensor | None, Tensor | None]


def _add(*terms: Tensor | None) -> Tensor | None:
    """The sum of the terms that are there. A zero would cost a device an operation."""
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else None


class BlockPenalty(NamedTuple):
    """``sum(thresholds |V| + precisions V^2 / 2) + sum_r group[r] ||V_r||``.

    It is infinite off the ``support``, and where the codes break the ``constraint``.
    A term that is None is absent. ``group`` and ``precisions`` do not come together.
    """

    thresholds: Tensor | None = None
    group: Tensor | None = None
    support: Tensor | None = None
    precisions: Tensor | None = None
    constraint: ConstraintSplit | None = None

    @property
    def is_smooth(self) -> bool:
        """Whether at most a ridge, or a zero, is asked of whole columns."""
        thresholds, group, support, precisions, constraint = self
        return (
            thresholds is group is constraint is None
            and (support is None or support.shape[0] == 1)
            and (precisions is None or precisions.shape[0] == 1)
        )

    def change(self, old: Tensor, new: Tensor, move: Tensor) -> Tensor | float:
        """Each column's value at ``new`` less that at ``old``, taken accurately."""
        entries = []
        if self.thresholds is not None:
            entries.append(self.thresholds * (abs(new) - abs(old)))
        if self.precisions is not None:
            entries.append(self.precisions * move * (new + old) / 2)
        if self.group is not None:
            both = safe_divisor(column_norms(new) + column_norms(old))
            entries.append(move * (new + old) * (self.group / both))
        return column_sums(_add(*entries)) if entries else 0.0

    def proximal(self, step: Tensor) -> Callable[[Tensor], Tensor]:
        """The proximal operator of ``step`` times the penalty."""
        thresholds, group, support, precisions, constraint = self
        if thresholds is not None:
            lowest = -(highest := thresholds * step)
        if precisions is not None:
            divisors = 1 + precisions * step
        if group is not None:
            cuts = group * step + 1e-30

        def prox(block: Tensor) -> Tensor:
            clip = namespace(block).clip
            if support is not None:
                block = block * support
            if thresholds is not None:
                block = block - clip(block, lowest, highest)  # the soft threshold
            if constraint is not None:
                block = constraint.prox(block, step)
            if precisions is not None:
                block = block / divisors
            if group is not None:
                block = block * (1 - cuts / clip(column_norms(block), cuts))
            return block

        return prox


NO_PENALTY = BlockPenalty()


@dataclass(frozen=True)
class Penalty:
    """``sum_r w_r (weight_reg + sum_i ||thresholds_i * y_ir||_1)``, by mode ``i``.

    A learned prior adds ``sum_r w_r^2 sum_i <precisions_i, y_ir^2> / 2``. In the refit
    there is neither, and ``supports[i]`` marks the entries that may vary. Damping adds
    ``ridge`` times each component's loss against zeros: half its squared norm, or for
    a loss of degree 1 its sum. The constraints' own penalties are always there.
    """

    thresholds: dict[int, Tensor] = field(default_factory=dict)
    weight_reg: float | None = None
    supports: dict[int, Tensor] = field(default_factory=dict)
    precisions: dict[int, Tensor] = field(default_factory=dict)
    min_weight: float = 0.0  # keeps a division by a dead one finite
    ridge: float = 0.0

    def costs(self, mode: int, state: State, coding: Coding) -> Costs | None:
        """One mode's part of the penalty, if it has one."""
        codes, linear, quadratic = state.codes[mode], None, None
        if mode in self.thresholds:
            linear = column_sums(self.thresholds[mode] * abs(codes))
        if (constraint := coding.constraint) and constraint.values:
            linear = _add(linear, constraint.column_penalties(state.factors[mode]))
        if mode in self.precisions:
            quadratic = column_sums(self.precisions[mode] * codes * codes)
        return None if linear is None else (linear, quadratic)

    def _total(self, costs: Iterable[Costs | None], weights: Tensor) -> Costs:
        """Add up some modes' costs and ``weight_reg``."""
        present = [*filter(None, costs)]
        if self.weight_reg is not None:
            present.append((self.weight_reg + 0 * weights, None))
        if not present:
            return None, None
        linear, quadratic = zip(*present, strict=True)
        return _add(*linear), _add(*quadratic)

    def value(self, state: State, costs: Iterable[Costs | None], degree: int) -> Tensor:
        """The penalty of a model with these ``costs``; None if there is none."""
        weights, (rates, quadratic) = state.weights, self._total(costs, state.weights)
        if quadratic is not None:
            rates = rates + quadratic * weights / 2
        if may_be_true(self.ridge != 0):
            sums = product([column_sums(factor**degree) for factor in state.factors])
            rates = _add(rates, self.ridge / degree * sums * weights ** (degree - 1))
        return None if rates is None else inner(rates, weights)

    def block(
        self, mode: int, state: State, others: Iterable[Costs | None], coding: Coding
    ) -> BlockPenalty:
        """The penalty as a function of one mode's codes times the weights.

        The ``others``' l1 norms become a group lasso on its columns.
        """
        weights, (group, ridge) = state.weights, self._total(others, state.weights)
        thresholds, support = self.thresholds.get(mode), self.supports.get(mode)
        if group is thresholds is support is None:
            return NO_PENALTY
        # The parabola that majorizes a column's norm keeps the proximal step exact, and
        # gives a plain mode a closed form. Thresholds elsewhere end or revive a column.
        if self.precisions:
            if group is not None:
                ridge = _add(ridge, (group / (weights + self.min_weight))[None, :])
            precisions = _add(self.precisions.get(mode), ridge)
            return BlockPenalty(thresholds, None, support, precisions)
        # An orthonormal basis counts too, as a projection makes a plain mode of it.
        is_free = coding.orthonormal and coding.constraint is None
        if is_free and thresholds is None and self.thresholds:
            alive = cast(weights > 0, context_of(weights))[None, :]
            precisions = (group / safe_divisor(weights))[None, :]
            return BlockPenalty(None, None, alive, precisions)
        return BlockPenalty(thresholds, group, support)
