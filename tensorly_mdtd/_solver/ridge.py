"""Damping: a ridge penalty that is applied only if components diverge.

The likelihood of a CP model need not have a maximiser. The loss may keep falling, ever
more slowly, as components grow and cancel each other, or grow inside the gaps. The
ridge adds to every cell a faint observation that each component is zero there. That
gives the fit a minimum, and keeps each block's form.
"""

import math
from typing import NamedTuple

from .._backend import tracing
from .._backend.algebra import cross_gram, product, safe_divisor
from .._backend.arrays import Tensor, namespace, to_numpy
from .._backend.tracing import cond, logical_not, maximum, read_scalar, select
from .data_term import Misfit
from .problem import Problem
from .state import State

# A component is off the data's scale at this multiple of it. Only an exact model may
# stay there, and none needs the second multiple.
_CEILING, _EXACT_CEILING = 2.5, 20
# A component cancels if others together take away this share of it. Sound models get
# that far too, so the ridge waits for one partner to take the second, or a slow fit.
_CANCELLED, _OPPOSED = 0.35, 0.9
_RECOVERED = 0.1  # the ridge alone does not bring the share down this far
_CHECK_INTERVAL, _SLOW_FIT = 5.0, 300  # in sweeps
_GROWTH = 1.1
# Strengths are in the loss's ``ridge_unit``. The first holds cancelling components for
# a few parts in 10,000 of the error, and growth that the second would stop is idle.
# Few cells resist growth in a gap, so that needs the third, for a few parts in 1,000.
_CANCELLING, _IDLE, _IN_GAPS, _STRONGEST = 1e-3, 5e-3, 0.1, 1.0


def can_cancel(problem: Problem) -> bool:
    """A matrix's components can be rotated apart, and non-negative ones only add up."""
    order = sum(length > 1 for length in problem.data.shape)
    constraints = (coding.constraint for coding in problem.codings)
    has_signs = not all(c and c.non_negative for c in constraints)
    return order > 2 and len(problem.free_modes) > 1 and has_signs


def _may_peak(problem: Problem) -> bool:
    """Whether some cells leave a model free to grow: gaps, or separable outcomes."""
    return problem.loss.is_separable or not problem.data.complete


def can_diverge(problem: Problem) -> bool:
    """Whether components might leave the data's scale, if the model is on that."""
    peaks = _may_peak(problem) and len(problem.free_modes) > 1
    return problem.loss.has_scale and (peaks or can_cancel(problem))


@tracing.jit
def summarise(problem: Problem, state: State) -> Tensor:
    """The little that ``Degeneracy`` needs of a model, in one matrix."""
    xp = problem.context.xp
    parts = [state.weights[None, :], cross_gram(state.factors, state.factors)]
    if _may_peak(problem):
        # Entry [r, s] is component s at the cell where component r is largest.
        rows = [xp.take(f, xp.argmax(abs(f), axis=0), axis=0) for f in state.factors]
        parts.append(product(rows) * state.weights)
    return xp.concat(parts)


class Degeneracy(NamedTuple):
    """How large the components are beside the data, and how they cancel."""

    sizes: Tensor  # norms, over the data's
    shares: Tensor  # [r, s] is max(-cosine(r, s), 0) min(size_s / size_r, 1)
    peak: float  # if it may peak, about the largest cell over the loss's ``model_peak``

    @classmethod
    def of(cls, problem: Problem, summary: Tensor) -> "Degeneracy":
        """Measure a model by its summary: in NumPy, unless that is traced."""
        is_traced = tracing.is_traced(summary)
        rows = tracing.detach(summary) if is_traced else to_numpy(summary).astype(float)
        loss, rank, xp = problem.loss, rows.shape[1], namespace(rows)
        weights, gram, heights = rows[0], rows[1 : 1 + rank], rows[1 + rank :]
        norms, peak = gram.diagonal() ** 0.5, 0.0
        sizes = weights * norms * (1 / safe_divisor(loss.model_norm))
        opposed = xp.clip(-gram / safe_divisor(norms[:, None] * norms), 0)
        matched = xp.minimum(sizes[:, None], sizes) / safe_divisor(sizes)[:, None]
        if len(heights):
            largest = safe_divisor(loss.model_peak)
            peak = read_scalar(abs(heights.sum(1)).max() / largest)
        return cls(sizes, opposed * (matched if can_cancel(problem) else 0), peak)

    def cancelling(self, least: float = _CANCELLED) -> Tensor:
        """Flag the most cancelled components, if they lose so much, and partners."""
        most = read_scalar((totals := self.shares.sum(1)).max())
        worst = totals > select(most > least, 0.7 * most, math.inf)
        if tracing.known_true(most <= least):
            return worst
        partners = self.shares >= self.shares.max(1, keepdims=True) / 2
        return worst | (partners & worst[:, None]).any(0)


class Damper(NamedTuple):
    """The strength of one run's ridge, and what it has seen of the run."""

    n_sweeps: float = 0.0
    strength: float = 0.0
    unit: float = 0.0
    next_check: float = _CHECK_INTERVAL
    was_released: bool = False
    largest: float = math.inf  # at the last check
    spread: float = math.inf
    size: float = math.inf  # when the growth began
    objective: float = math.inf

    @property
    def ridge(self) -> float:
        """The weight of the ridge's observations, beside that of a real one."""
        return self.strength * self.unit

    def update(
        self,
        problem: Problem,
        summary: Tensor,
        misfit: Misfit,
        objective: float,
        has_converged: bool = False,
    ) -> "Damper":
        """Check a model. The fit may stop if that leaves ``ridge`` as it is."""
        model, is_off = Degeneracy.of(problem, summary), self.strength == 0
        sizes, is_early = model.sizes * model.cancelling(), self.n_sweeps < _SLOW_FIT
        largest = maximum(read_scalar(sizes.max()), model.peak)
        # The ridge follows the error down, in steps, and so fades on exact data.
        unit = problem.loss.ridge_unit(misfit)
        checked = self._replace(
            unit=select((unit < 0.8 * self.unit) | is_off, unit, self.unit),
            next_check=self.n_sweeps + _CHECK_INTERVAL,
            largest=largest,
            spread=misfit.spread,
        )
        # A fit that still gains fast may be changing a sign by way of a huge peak.
        gains = (misfit.spread < (1 - _IDLE) * self.spread) & is_off
        is_transient = gains & (model.peak > _CEILING) & is_early
        persists = (largest > self.largest / _GROWTH) & logical_not(is_transient)
        ceiling = select(misfit.spread <= problem.error_floor, _EXACT_CEILING, _CEILING)

        def strengthen() -> Damper:
            in_gaps = (model.peak > _CEILING) & ~model.cancelling(_OPPOSED).any()
            wanted = maximum(2 * self.strength, select(in_gaps, _IN_GAPS, _CANCELLING))
            # A peak that the observed cells insist on is no fault.
            limit = select(sizes.max() <= _CEILING, _STRONGEST, math.inf)
            return checked._replace(strength=tracing.minimum(wanted, limit))

        def watch() -> Damper:
            return checked if has_converged else checked._watch(model, sizes, objective)

        def weaken() -> Damper:
            # The fit may have left the swamp in which it needed the ridge.
            recovered = (model.peak < _GROWTH) & ~model.cancelling(_RECOVERED).any()
            weaker = checked
            if has_converged and self.strength == _CANCELLING and is_early:
                # A fit that settles early can afford less. Its components will grow, so
                # the cost falls only as the root of the strength.
                energy = max(float(((model.sizes * model.cancelling(0)) ** 2).sum()), 1)
                weaker = checked._replace(strength=self.strength / energy**2)
            released = checked._replace(strength=0.0, was_released=True)
            return select(recovered & logical_not(self.was_released), released, weaker)

        diverges = (has_converged | persists) & (largest > ceiling)
        return cond(diverges, strengthen, lambda: cond(is_off, watch, weaken))

    def _watch(self, model: Degeneracy, sizes: Tensor, objective: float) -> "Damper":
        """Switch on if cancelling components have grown by a tenth, to little gain."""
        size = read_scalar(sizes @ sizes) ** 0.5
        has_grown, growth = size > _GROWTH * self.size, maximum(size / self.size, 1.0)
        is_suspect = (model.shares.max() > _OPPOSED) | (self.n_sweeps > _SLOW_FIT)
        idle_gain = _IDLE * self.spread * size**2 * namespace(growth).log(growth)
        is_idle = has_grown & is_suspect & (self.objective - objective < idle_gain)
        marked = self._replace(
            strength=select(is_idle, _CANCELLING, 0.0),
            size=select(size == 0, math.inf, size),
            objective=objective,
        )
        return select(has_grown | (size < self.size), marked, self)

    def degenerate(self, problem: Problem, state: State) -> tuple[int, ...]:
        """The components that cancel, if they were damped or are too large."""
        if not (can_cancel(problem) and can_diverge(problem)):
            return ()
        model = Degeneracy.of(problem, summarise(problem, state))
        if not self.strength and (model.sizes * model.cancelling()).max() <= _CEILING:
            return ()
        least = _RECOVERED if self.strength < _IN_GAPS else _CANCELLED
        return tuple(model.cancelling(least).nonzero()[0].tolist())
