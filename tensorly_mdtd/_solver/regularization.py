"""The penalty of the whole model, and its share in one block."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from .._backend.algebra import (
    column_major,
    column_norms,
    column_sums,
    component_energies,
    identity_like,
    inner,
    product,
    safe_divisor,
)
from .._backend.arrays import Tensor, cast, context_of, namespace
from .._backend.tracing import may_be_true
from .._base.utils import cached_property
from .coding import Coding
from .splitting import ConstraintSplit
from .state import EventBound, State, Term


def _added(terms: Sequence[Tensor | None]) -> Tensor | None:
    """The sum of the terms that are there."""
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else None


class BlockPenalty(NamedTuple):
    """``sum(thresholds |V| + precisions V^2 / 2) + sum_r group[r] ||V_r||``.

    It is infinite off the ``support``, and where the codes break the ``restriction``.
    A term that is None is absent. ``group`` and ``precisions`` do not come together.
    """

    thresholds: Tensor | None = None
    group: Tensor | None = None
    support: Tensor | None = None
    precisions: Tensor | None = None
    restriction: ConstraintSplit | None = None

    @property
    def is_smooth(self) -> bool:
        """Whether at most a ridge, or a zero, is asked of whole columns."""
        thresholds, group, support, precisions, restriction = self
        return (
            thresholds is group is restriction is None
            and (support is None or support.shape[0] == 1)
            and (precisions is None or precisions.shape[0] == 1)
        )

    def of_rows(self, rows: Tensor) -> "BlockPenalty":
        """The penalty of these rows, in NumPy, if all the others are zero."""
        thresholds, support, precisions = (
            term if term is None or len(term) == 1 else column_major(term[rows])
            for term in (self.thresholds, self.support, self.precisions)
        )
        return self._replace(
            thresholds=thresholds, support=support, precisions=precisions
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
        return column_sums(_added(entries)) if entries else 0.0

    def proximal(self, step: Tensor) -> Callable[[Tensor], Tensor]:
        """The proximal step: soft-threshold an entry, then shrink it or its column."""
        thresholds, group, support, precisions, restriction = self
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
                block = block - clip(block, lowest, highest)
            if restriction is not None:
                block = restriction.prox(block, step)
            if precisions is not None:
                block = block / divisors
            if group is not None:
                block = block * (1 - cuts / clip(column_norms(block), cuts))
            return block

        return prox


class Costs(NamedTuple):
    """What one mode charges each component for its weight, and half its square."""

    linear: Tensor | None
    quadratic: Tensor | None


_FREE, NO_PENALTY = Costs(None, None), BlockPenalty()


@dataclass(frozen=True)
class Penalty:
    """``sum_r w_r (weight_reg + sum_i ||thresholds_i * y_ir||_1)``.

    ``thresholds[i]`` broadcasts to a mode's codes, and is None on an unpenalised mode.
    A learned prior adds ``sum_r w_r^2 sum_i <precisions_i, y_ir^2> / 2``. In the refit
    there is neither, and ``supports[i]`` marks the entries that may vary. Damping adds
    ``ridge`` times each component's loss against zeros: half its squared norm, or for
    a loss of degree 1 its sum. The constraints' own penalties are always there.
    """

    thresholds: list[Tensor | None]
    weight_reg: float | None = None
    supports: list[Tensor | None] | None = None
    precisions: dict[int, Tensor] = field(default_factory=dict)
    least_weight: float = 0.0  # keeps a division by a dead one finite
    ridge: float = 0.0

    @cached_property
    def is_priced(self) -> bool:
        """Whether there is anything but a ridge."""
        terms = *self.thresholds, self.weight_reg, self.supports
        return any(term is not None for term in terms)

    def costs(self, mode: int, state: State, coding: Coding) -> Costs | None:
        """One mode's share of the penalty, if it has one."""
        codes, linear, quadratic = state.codes[mode], None, None
        if (thresholds := self.thresholds[mode]) is not None:
            linear = column_sums(thresholds * abs(codes))
        if coding.restriction is not None and coding.restriction.values:
            linear = _added([linear, coding.restriction.prices(state.factors[mode])])
        if mode in self.precisions:
            quadratic = column_sums(self.precisions[mode] * codes * codes)
        return None if linear is quadratic is None else Costs(linear, quadratic)

    def _summed(self, costs: Iterable[Costs | None], weights: Tensor) -> Costs:
        present = [its for its in costs if its is not None]
        if self.weight_reg is not None:
            present.append(Costs(self.weight_reg + 0 * weights, None))
        return Costs(*map(_added, zip(*present, strict=True))) if present else _FREE

    def value(
        self, state: State, costs: Iterable[Costs | None], power: int
    ) -> Tensor | None:
        """The penalty of a model with these modes' ``costs``, if it has any.

        ``power`` is the degree of the loss.
        """
        weights, (rates, quadratic) = state.weights, self._summed(costs, state.weights)
        if quadratic is not None:
            rates = _added([rates, quadratic * weights / 2])
        if may_be_true(self.ridge != 0):
            sums = product([column_sums(factor**power) for factor in state.factors])
            rates = _added([rates, self.ridge / power * sums * weights ** (power - 1)])
        return None if rates is None else inner(rates, weights)

    def damped(self, fit: Term, mode: int, factors: Sequence[Tensor]) -> Term:
        """Add the ridge to the loss, as a function of one factor."""
        if not may_be_true(self.ridge != 0):
            return fit
        if isinstance(fit, EventBound):
            sums = product([column_sums(f) for m, f in enumerate(factors) if m != mode])
            return fit._replace(exposure=fit.exposure + self.ridge * sums)
        pulls = self.ridge * component_energies(factors, skip=mode)
        return fit._replace(gram=fit.gram + identity_like(fit.gram) * pulls)

    def block(
        self, mode: int, state: State, others: Iterable[Costs | None], coding: Coding
    ) -> BlockPenalty:
        """The penalty as a function of one mode's codes times the weights."""
        is_free = coding.is_identity and coding.restriction is None
        weights, thresholds = state.weights, self.thresholds[mode]
        support = None if self.supports is None else self.supports[mode]
        prices, shared = self._summed(others, weights)
        if prices is shared is thresholds is support is None:
            return NO_PENALTY
        # The parabola that touches a column's norm keeps the proximal step exact, and
        # gives a plain mode a closed form. Thresholds elsewhere end or revive a column.
        if self.precisions and prices is not None:
            shared = _added([shared, prices / (weights + self.least_weight)])
        elif (
            is_free
            and thresholds is None
            and any(t is not None for t in self.thresholds)
        ):
            shared, support = (
                prices / safe_divisor(weights),
                cast(weights > 0, context_of(weights))[None, :],
            )
        elif not self.precisions:
            return BlockPenalty(thresholds, prices, support)
        row = None if shared is None else shared[None, :]
        return BlockPenalty(
            thresholds, None, support, _added([self.precisions.get(mode), row])
        )
