"""What is being fitted."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from .._backend.arrays import HOST, Context, Tensor, epsilon, ones, to_backend
from .._backend.tracing import is_traced, jit, maximum, read_scalar
from .._base.utils import cached_property
from .._data.interface import Data
from .coding import Coding, Visibility, visibility
from .data_term import DataTerm, Misfit
from .regularization import Penalty
from .state import State, split_block


class HostSide:
    """The codings in NumPy, and what was found from them. No program takes these in."""

    def __init__(self, codings: Sequence[Coding]) -> None:
        self.codings, self.visibility = codings, dict[int, Visibility | None]()


@dataclass(frozen=True)
class Problem:
    """A term of some data, whose modes each name a variable: codes over some atoms.

    ``variable_of[mode]`` is the first mode that names the same variable. A state holds
    that variable at each of its modes.
    """

    loss: DataTerm
    codings: list[Coding]  # on the data's backend, and in its coordinates
    variable_of: tuple[int, ...]
    free_modes: tuple[int, ...]
    host: HostSide = field(metadata={"compiled": False})

    @classmethod
    def of(
        cls, loss: DataTerm, codings: Sequence[Coding], variable_of: Sequence[int] = ()
    ) -> Self:
        """Pose a loss with codings in NumPy. By default no modes share a variable."""
        convert = functools.partial(to_backend, context=loss.context)
        moved, modes = [coding.on(convert) for coding in codings], range(len(codings))
        return cls(
            loss, moved, tuple(variable_of or modes), tuple(modes), HostSide(codings)
        )

    @cached_property
    def data(self) -> Data:
        """The tensor that the loss measures."""
        return self.loss.data

    @cached_property
    def context(self) -> Context:
        """Where the variables lie."""
        return self.data.context

    @property
    def small_algebra(self) -> tuple[Context, Sequence[Coding]]:
        """Where to do the work on factors that is done once, and the codings there.

        That is NumPy in float64, unless a gradient or a trace has to pass through.
        """
        return (
            (self.context, self.codings)
            if self.data.is_live
            else (HOST, self.host.codings)
        )

    @cached_property
    def variables(self) -> list[tuple[int, ...]]:
        """The modes of each free variable."""
        return [self._sharing[m] for m in self.free_modes if self.variable_of[m] == m]

    @cached_property
    def _sharing(self) -> list[tuple[int, ...]]:
        named = list(enumerate(self.variable_of))
        return [tuple(m for m, its in named if its == own) for own in self.variable_of]

    @cached_property
    def descends(self) -> bool:
        """Whether each block's term bounds the loss, so that sweeps need no check."""
        return self.loss.is_bounded and all(len(modes) == 1 for modes in self.variables)

    @cached_property
    def constrained(self) -> bool:
        """Whether any factor has a constraint."""
        return any(coding.restriction is not None for coding in self.codings)

    @cached_property
    def has_priced_constraints(self) -> bool:
        """Whether any of those is a penalty."""
        return any(c.restriction and c.restriction.values for c in self.codings)

    def relaxed(self) -> Self:
        """The problem that algebra can start on: squared error, and no constraint."""
        codings = [replace(coding, restriction=None) for coding in self.codings]
        own = tuple(range(len(codings)))
        return replace(
            self, loss=self.loss.surrogate(), codings=codings, variable_of=own
        )

    def with_block(self, state: State, mode: int, block: Tensor) -> State:
        """Take one variable's codes, and the weights, from ``block``."""
        weights, code, factor = split_block(
            self.codings[mode], block, state.codes[mode]
        )
        codes, factors = list(state.codes), list(state.factors)
        for each in self._sharing[mode]:
            codes[each], factors[each] = code, factor
        return State(weights, codes, factors)

    def price(self, penalty: Penalty, state: State) -> float:
        """The penalty of a model."""
        return (
            0.0
            if (value := self._price(penalty, state)) is None
            else read_scalar(value)
        )

    @jit
    def _price(self, penalty: Penalty, state: State) -> Tensor | None:
        costs = [penalty.costs(m, state, c) for m, c in enumerate(self.codings)]
        return penalty.value(state, costs, self.loss.degree)

    @property
    def n_atoms(self) -> list[int]:
        """The number of code rows of each mode."""
        return [coding.atoms.shape[1] for coding in self.codings]

    @property
    def span_sizes(self) -> list[int]:
        """The dimension of the space that each mode's factors lie in."""
        return [coding.dimension for coding in self.codings]

    def visibility(self, mode: int) -> Visibility | None:
        """What the data can see of a mode's codes, if not everything."""
        data, coding, known = self.data, self.host.codings[mode], self.host.visibility
        if mode not in known and not coding.is_identity:
            whole = data.complete or is_traced(data.n_observed)
            counts = np.ones(data.shape[mode]) if whole else data.counts[mode]
            found = visibility(coding, counts == 0)
            convert = functools.partial(to_backend, context=data.context)
            known[mode] = found and found.on(convert)
        return known.get(mode)

    @property
    def error_floor(self) -> float:
        """Spreads below this differ only by round-off, or by when fits stop."""
        return max(epsilon(self.data.context) / 10, 1e-10) * self.loss.gradient_norm**2

    @property
    def gradient_floor(self) -> float:
        """Gradients below this are round-off, not signal."""
        return max(8 * epsilon(self.data.context), 1e-7) * self.loss.gradient_norm

    def n_parameters(self, rank: int) -> int:
        """``R (sum_i d_i - N + 1)`` for spans d_i; for a matrix, less its rotations."""
        sizes = self.span_sizes
        if len(sizes) == 2:
            rank = min(rank, *sizes)
            return rank * (sum(sizes) - rank)
        sizes = [sizes[mode] for mode in set(self.variable_of)]
        return rank * (sum(sizes) - len(sizes) + 1)

    @jit
    def state_from(self, weights: Tensor, codes: list[Tensor]) -> State:
        """Normalise codes of any scale, moving that scale to the weights."""
        unit_codes, factors = [], []
        for coding, code in zip(self.codings, codes, strict=True):
            flat = ones(code.shape, self.context) / code.shape[0] ** 0.5
            norms, unit_code, factor = split_block(coding, code, flat)
            weights = weights * norms
            unit_codes.append(unit_code)
            factors.append(factor)
        return State(weights, unit_codes, factors)

    def freedom(self, rank: int) -> float:
        """The share of the observed cells that a model's parameters do not use up."""
        return maximum(1 - self.n_parameters(rank) / self.data.n_observed, 1 / 4)

    def dispersion(self, rank: int, misfit: Misfit) -> float:
        """The loss's ``dispersion``, allowing for the parameters that were fitted."""
        return self.loss.dispersion(misfit) / self.freedom(rank)

    def noise_level(self, rank: int, misfit: Misfit) -> float:
        """Estimate the noise in the gradient along one unit-norm component.

        It is ``sqrt(p * spread / (n - k))``, for n observed cells that are the share p
        of all, and k parameters.
        """
        per_cell = misfit.spread / (self.freedom(rank) * self.data.n_observed)
        return (per_cell * self.data.observed_share) ** 0.5

    def begun(self, start: State) -> tuple[Self, Misfit]:
        """The problem for a fit that begins at ``start``, and the misfit there."""
        loss = self.loss.around(start)
        return replace(self, loss=loss).adapted(start, loss.measure(start))

    def adapted(self, state: State, misfit: Misfit) -> tuple[Self, Misfit]:
        """Let the loss follow a model's noise, and measure the model by the result."""
        if not self.loss.follows_noise:
            return self, misfit
        loss = self.loss.adapted(misfit, self.freedom(state.rank))
        if loss is self.loss:
            return self, misfit
        return replace(self, loss=loss).adapted(state, loss.measure(state))


class Iterate(NamedTuple):
    """A state, its objective, and what else a solver carries from sweep to sweep."""

    state: State
    misfit: Misfit
    memory: Any
    price: float = 0.0  # the state's penalty, which is to be updated if that changes
    progress: float = math.inf  # how much of the objective is still being gained


class Swept(NamedTuple):
    """What a sweep leaves, whether it was kept, and if so any outline of its state."""

    iterate: Iterate
    kept: bool = False
    outline: Tensor | None = None


class Solver(Protocol):
    """Something that improves an iterate one sweep at a time, and holds no state."""

    @property
    def descends(self) -> bool:
        """Whether the objective never rises."""

    def begin(self, problem: Problem, state: State, misfit: Misfit) -> Iterate:
        """The iterate before the first sweep."""

    def sweep(
        self, problem: Problem, penalty: Penalty, now: Iterate, outlines: bool = False
    ) -> Swept:
        """Update every free variable."""
