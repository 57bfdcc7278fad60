"""The optimisation problem: a data term, and the coding of each mode."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from .._backend.algebra import column_sums
from .._backend.arrays import Context, Tensor, cast, epsilon, ones, to_backend
from .._backend.tracing import is_traced, jit, read_scalar
from .._base.utils import cached_property
from .._data.interface import Data
from .coding import Coding, NullSpace, convert_fields, find_null_space
from .data_term import DataTerm, Misfit
from .regularization import Penalty
from .state import State


class HostSide(NamedTuple):
    """The codings in NumPy, and what was found from them. No program takes these in."""

    codings: Sequence[Coding]
    null_spaces: dict[int, NullSpace | None]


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
        cls, loss: DataTerm, codings: Sequence[Coding], tied: Sequence[int] = ()
    ) -> Self:
        """Take codings in NumPy. The ``tied`` modes share a variable."""
        convert = functools.partial(to_backend, context=loss.context)
        moved, modes = [c.on(convert) for c in codings], tuple(range(len(codings)))
        variable_of = tuple(min(tied) if mode in tied else mode for mode in modes)
        return cls(loss, moved, variable_of, modes, HostSide(codings, {}))

    @cached_property
    def data(self) -> Data:
        """The tensor that the loss measures."""
        return self.loss.data

    @cached_property
    def context(self) -> Context:
        """Where the variables lie."""
        return self.data.context

    @cached_property
    def variables(self) -> dict[int, list[int]]:
        """The modes of each free variable, by the first of them."""
        named = list(enumerate(self.variable_of))
        firsts = (mode for mode in self.free_modes if self.variable_of[mode] == mode)
        return {first: [m for m, its in named if its == first] for first in firsts}

    @cached_property
    def signed_mode(self) -> int | None:
        """The free mode that holds the components' signs, if any may.

        Failing a mode of its own, that is the last of a variable's, whose columns are
        then those of the others only up to their signs.
        """
        pairs = self.variables.items()
        free = [modes for first, modes in pairs if not self.codings[first].constraint]
        return min(free, key=len)[-1] if free else None

    def signs(self, state: State, mode: int) -> Tensor | None:
        """What turns a variable's codes into those of one of its modes, unless 1."""
        first = self.variable_of[mode]
        if mode == first or mode != self.signed_mode:
            return None
        overlaps = column_sums(state.codes[first] * state.codes[mode])
        return 1 - 2 * cast(overlaps < 0, self.context)

    @cached_property
    def majorizes(self) -> bool:
        """Whether each block's surrogate bounds the loss, so sweeps need no check."""
        return self.loss.majorizes and len(self.variables) == len(self.free_modes)

    @cached_property
    def constrained(self) -> bool:
        """Whether any factor has a constraint."""
        return any(coding.constraint for coding in self.codings)

    @cached_property
    def has_unit_factors(self) -> bool:
        """Whether unit-norm codes make unit-norm factors in every mode."""
        return all(coding.orthonormal and not coding.splits for coding in self.codings)

    @property
    def n_atoms(self) -> list[int]:
        """The number of code rows of each mode."""
        return [coding.atoms.shape[1] for coding in self.codings]

    @property
    def span_sizes(self) -> list[int]:
        """The dimension of the space that each mode's factors lie in."""
        return [coding.dimension for coding in self.codings]

    @property
    def error_floor(self) -> float:
        """Spreads below this differ only by round-off, or by when fits stop."""
        return max(epsilon(self.context) / 10, 1e-10) * self.loss.gradient_norm**2

    @property
    def gradient_floor(self) -> float:
        """Gradients below this are round-off, not signal."""
        return max(8 * epsilon(self.context), 1e-7) * self.loss.gradient_norm

    def with_block(self, state: State, mode: int, block: Tensor) -> State:
        """Take a free variable's codes, and the weights, from ``block``."""
        weights, code, factor = self.codings[mode].normalise(block, state.codes[mode])
        codes, factors = list(state.codes), list(state.factors)
        for each in self.variables[mode]:
            codes[each], factors[each] = code, factor
            if each != mode and (signs := self.signs(state, each)) is not None:
                codes[each], factors[each] = code * signs, factor * signs
        return State(weights, codes, factors)

    @jit
    def state_from(self, weights: Tensor, codes: list[Tensor]) -> State:
        """Normalise codes of any scale, moving that scale to the weights."""
        unit_codes, factors = [], []
        for coding, code in zip(self.codings, codes, strict=True):
            flat = ones(code.shape, self.context) / code.shape[0] ** 0.5
            norms, unit_code, factor = coding.normalise(code, flat)
            weights = weights * norms
            unit_codes.append(unit_code)
            factors.append(factor)
        return State(weights, unit_codes, factors)

    def regularization(self, penalty: Penalty, state: State) -> float:
        """The value of a penalty at a model."""
        value = self._regularization(penalty, state)
        return 0.0 if value is None else read_scalar(value)

    @jit
    def _regularization(self, penalty: Penalty, state: State) -> Tensor | None:
        costs = [penalty.costs(m, state, c) for m, c in enumerate(self.codings)]
        return penalty.value(state, costs, self.loss.ridge_degree)

    def null_space(self, mode: int) -> NullSpace | None:
        """The directions of a mode's codes that change no observed cell, if any."""
        data, coding, known = self.data, self.host.codings[mode], self.host.null_spaces
        if mode not in known and not coding.is_identity:
            is_whole = data.complete or is_traced(data.n_observed)
            counts = np.ones(data.shape[mode]) if is_whole else data.counts[mode]
            space = find_null_space(coding, counts == 0)
            convert = functools.partial(to_backend, context=self.context)
            known[mode] = space and convert_fields(space, convert)
        return known.get(mode)

    def n_parameters(self, rank: int) -> int:
        """``R (sum_i d_i - N + 1)`` for spans d_i; for a matrix, less its rotations."""
        sizes = self.span_sizes
        if len(sizes) == 2:
            rank = min(rank, *sizes)
            return rank * (sum(sizes) - rank)
        sizes = [sizes[mode] for mode in set(self.variable_of)]
        return rank * (sum(sizes) - len(sizes) + 1)

    def dof_share(self, rank: int) -> float:
        """The residual degrees of freedom, as a share of the observed cells."""
        return self.loss.dof_share(self.n_parameters(rank))

    def noise_level(self, rank: int, misfit: Misfit) -> float:
        """Estimate the noise in the gradient along one unit-norm component.

        It is ``sqrt(p * spread / (n - k))``, for n observed cells that are the share p
        of all, and k parameters.
        """
        per_cell = misfit.spread / (self.dof_share(rank) * self.data.n_observed)
        return (per_cell * self.data.observed_share) ** 0.5

    def start_at(self, state: State) -> tuple[Self, Misfit]:
        """The problem for a fit that begins at ``state``, and the misfit there."""
        loss = self.loss.for_start(state)
        return replace(self, loss=loss).follow_noise(state, loss.measure(state))

    def follow_noise(self, state: State, misfit: Misfit) -> tuple[Self, Misfit]:
        """Adapt the loss to a model's noise, and measure the model by the result."""
        if not self.loss.follows_noise:
            return self, misfit
        loss = self.loss.adapt(misfit, self.dof_share(state.rank))
        if loss is self.loss:
            return self, misfit
        return replace(self, loss=loss).follow_noise(state, loss.measure(state))
