"""The prior that keeps components on the data's scale.

The likelihood of a CP model need not have a maximiser. The loss may keep falling, ever
more slowly, as components grow and cancel each other, or grow inside the gaps. The
prior adds to every cell a faint observation that each component is zero there. That
gives the fit a minimum, and keeps each block's form. A fit with no growth gets none.
"""

import math
from typing import NamedTuple

from .._backend.algebra import cross_gram, product, safe_divisor
from .._backend.arrays import Tensor, namespace, to_numpy
from .._backend.tracing import (
    cond,
    detach,
    is_traced,
    jit,
    known_true,
    logical_not,
    maximum,
    minimum,
    read_scalar,
    select,
)
from .data_term import Misfit
from .problem import Problem
from .state import State

# A component is off the data's scale at this multiple of it. Only an exact model may
# stay there, and none needs the second multiple.
_CEILING, _ABSURD = 2.5, 20
# A component cancels if others together take away this share of it. Sound models get
# that far too, so the prior waits for one partner to take the second, or a slow fit.
_CANCELLED, _OPPOSED = 0.35, 0.9
_RECOVERED = 0.1  # the prior alone does not bring the share down this far
_SWEEPS_PER_LOOK, _PATIENCE = 5.0, 300
_GROWTH = 1.1
# Strengths are in the loss's ``damping_unit``. The first holds cancelling components
# for a few parts in 10,000 of the error, and growth that the second would stop is idle.
# Few cells resist growth in a gap, so that needs the third, for a few parts in 1,000.
_CANCELLING, _IDLE, _IN_GAPS, _STRONGEST = 1e-3, 5e-3, 0.1, 1.0


@jit
def outline_of(problem: Problem, state: State) -> Tensor:
    """The little that an ``Extent`` needs of a model, in one matrix."""
    xp = problem.context.xp
    parts = [state.weights[None, :], cross_gram(state.factors, state.factors)]
    if not problem.data.complete:
        # Entry [r, s] is component s at the cell where component r is largest.
        rows = [xp.take(f, xp.argmax(abs(f), axis=0), axis=0) for f in state.factors]
        parts.append(product(rows) * state.weights)
    return xp.concat(parts)


class Extent(NamedTuple):
    """How large the components are beside the data, and how they cancel.

    The arrays are NumPy's, or traced.
    """

    sizes: Tensor  # norms, over the data's
    shares: Tensor  # [r, s] is max(-cosine(r, s), 0) min(size_s / size_r, 1)
    peak: float  # with gaps, about the largest cell over the largest observed one

    @classmethod
    def of(cls, problem: Problem, outline: Tensor) -> "Extent":
        """Measure a model by its outline."""
        found = (
            detach(outline) if is_traced(outline) else to_numpy(outline).astype(float)
        )
        data, rank, xp = problem.data, found.shape[1], namespace(found)
        weights, gram, heights = found[0], found[1 : 1 + rank], found[1 + rank :]
        norms, peak = gram.diagonal() ** 0.5, 0.0
        sizes = weights * norms * (data.observed_share**0.5 / safe_divisor(data.norm))
        opposed = xp.clip(-gram / safe_divisor(norms[:, None] * norms), 0)
        matched = xp.minimum(sizes[:, None], sizes) / safe_divisor(sizes)[:, None]
        if len(heights):
            peak = read_scalar(
                abs(heights.sum(1)).max() / safe_divisor(data.described.largest)
            )
        return cls(sizes, opposed * (matched if can_cancel(problem) else 0), peak)

    def cancelling(self, least: float = _CANCELLED) -> Tensor:
        """Flag the most cancelled components, if they lose so much, and partners."""
        most = read_scalar((totals := self.shares.sum(1)).max())
        worst = totals > select(most > least, 0.7 * most, math.inf)
        if known_true(most <= least):
            return worst
        partners = self.shares >= self.shares.max(1, keepdims=True) / 2
        return worst | (partners & worst[:, None]).any(0)

    def cancelling_sizes(self, least: float = _CANCELLED) -> Tensor:
        """Their sizes, with zeros for the other components."""
        return self.sizes * self.cancelling(least)


def can_cancel(problem: Problem) -> bool:
    """A matrix's components can be rotated apart, and non-negative ones only add up."""
    long = [mode for mode, length in enumerate(problem.data.shape) if length > 1]
    signs = (
        c.restriction is None or not c.restriction.non_negative for c in problem.codings
    )
    return len(long) > 2 and len(problem.free_modes) > 1 and any(signs)


def can_grow(problem: Problem) -> bool:
    """Whether components might leave the data's scale, if the model is on that."""
    in_gaps = not problem.data.complete and len(problem.free_modes) > 1
    return problem.loss.is_bounded and (in_gaps or can_cancel(problem))


class Damper(NamedTuple):
    """The strength of one run's prior, and what it has seen of the run."""

    n_sweeps: float = 0.0
    strength: float = 0.0
    unit: float = 0.0
    next_look: float = _SWEEPS_PER_LOOK
    has_let_go: bool = False
    largest: float = math.inf  # at the last look
    spread: float = math.inf
    size: float = math.inf  # when the growth began
    objective: float = math.inf

    @property
    def ridge(self) -> float:
        """The weight of the prior's observations, beside that of a real one."""
        return self.strength * self.unit

    def after_look(
        self,
        problem: Problem,
        outline: Tensor,
        misfit: Misfit,
        objective: float,
        settled: bool,
    ) -> "Damper":
        """Judge a model. The fit may stop if that leaves ``ridge`` as it is."""
        extent, absent = Extent.of(problem, outline), self.strength == 0
        cancelling, is_early = extent.cancelling_sizes(), self.n_sweeps < _PATIENCE
        largest = maximum(read_scalar(cancelling.max()), extent.peak)
        # The prior follows the error down, in steps, and so fades on exact data.
        unit = problem.loss.damping_unit(misfit)
        seen = self._replace(
            unit=select((unit < 0.8 * self.unit) | absent, unit, self.unit),
            next_look=self.n_sweeps + _SWEEPS_PER_LOOK,
            largest=largest,
            spread=misfit.spread,
        )
        # A fit that still gains fast may be changing a sign by way of a huge peak.
        gains = (misfit.spread < (1 - _IDLE) * self.spread) & absent
        passing = gains & (extent.peak > _CEILING) & is_early
        lasting = settled | ((largest > self.largest / _GROWTH) & logical_not(passing))
        ceiling = select(misfit.spread <= problem.error_floor, _ABSURD, _CEILING)

        def stronger() -> Damper:
            in_gaps = (extent.peak > _CEILING) & ~extent.cancelling(_OPPOSED).any()
            strength = maximum(
                2 * self.strength, select(in_gaps, _IN_GAPS, _CANCELLING)
            )
            # A peak that the observed cells insist on is no fault.
            most = select(cancelling.max() <= _CEILING, _STRONGEST, math.inf)
            return seen._replace(strength=minimum(strength, most))

        def watching() -> Damper:
            return seen if settled else seen._watching(extent, cancelling, objective)

        def weaker() -> Damper:
            # The fit may have left the swamp in which it needed the prior.
            recovered = (extent.peak < _GROWTH) & ~extent.cancelling(_RECOVERED).any()
            eased = seen
            if settled and self.strength == _CANCELLING and is_early:
                # A fit that settles early can afford less. Its components will grow, so
                # the cost falls only as the root of the strength.
                energy = max(float((extent.cancelling_sizes(0) ** 2).sum()), 1)
                eased = seen._replace(strength=self.strength / energy**2)
            released = seen._replace(strength=0.0, has_let_go=True)
            return select(recovered & logical_not(self.has_let_go), released, eased)

        grows = lasting & (largest > ceiling)
        return cond(grows, stronger, lambda: cond(absent, watching, weaker))

    def _watching(self, extent: Extent, sizes: Tensor, objective: float) -> "Damper":
        """Begin if cancelling components have grown by a tenth, to little gain."""
        size = read_scalar(sizes @ sizes) ** 0.5
        has_grown, growth = size > _GROWTH * self.size, maximum(size / self.size, 1.0)
        suspect = (extent.shares.max() > _OPPOSED) | (self.n_sweeps > _PATIENCE)
        idle_gain = _IDLE * self.spread * size**2 * namespace(growth).log(growth)
        is_idle = has_grown & suspect & (self.objective - objective < idle_gain)
        marked = self._replace(
            strength=select(is_idle, _CANCELLING, 0.0),
            size=select(size == 0, math.inf, size),
            objective=objective,
        )
        return select(has_grown | (size < self.size), marked, self)

    def degenerate(self, problem: Problem, state: State) -> tuple[int, ...]:
        """The components that cancel, if they were held back or are too large."""
        if not (can_cancel(problem) and can_grow(problem)):
            return ()
        extent = Extent.of(problem, outline_of(problem, state))
        if not self.strength and extent.cancelling_sizes().max() <= _CEILING:
            return ()
        least = _RECOVERED if self.strength < _IN_GAPS else _CANCELLED
        return tuple(extent.cancelling(least).nonzero()[0].tolist())
