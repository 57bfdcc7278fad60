"""The settings that imputation chooses, and the steps it may take among them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._arguments.inputs import Inputs, check_rank
from ..._arguments.options import atom_weights, expand, read_smoothness
from ..._base.backend import to_numpy
from ..._base.checks import check_choice, check_non_negative
from ..._solver.state import State
from ..options import Options, is_auto

_STEP = 2.5
_FIRST_SMOOTHNESS, _SMOOTHNESS_STEP, _MOST_SMOOTHNESS = 0.5, 0.5, 2.0
# The first penalties, as shares of the noise on a coefficient and on a component.
_FIRST_L1, _FIRST_WEIGHT_REG = 0.15, 0.05
_SELECTIVE_L1 = 3.0


@dataclass(frozen=True)
class Candidate:
    """Settings for one model. Penalties are in the units of the data in its form."""

    rank: int
    l1_reg: tuple[float, ...]
    smoothness: tuple[float, ...]
    weight_reg: float
    refit: bool


@dataclass(frozen=True)
class SearchSpace:
    """The settings that the user pinned, with None for those left to the search.

    Its methods give the first candidate, and step from one to a neighbour, up (1)
    or down (-1).
    """

    inputs: Inputs
    rank: int | None
    l1_reg: Sequence[float | None]
    smoothness: Sequence[float | None]
    weight_reg: float | None
    refit: bool | None

    @property
    def pins_a_penalty(self) -> bool:
        """Whether a penalty is given. It is in the data's units, so those must stay."""
        return any([*self.l1_reg, self.weight_reg])

    def first(self, rank: int, noise: float, spread: float) -> Candidate:
        """Mild penalties for this noise on a coefficient, and ``spread`` times that."""
        weight_reg = _FIRST_WEIGHT_REG * noise * spread
        return Candidate(
            rank,
            tuple(_FIRST_L1 * noise if pin is None else pin for pin in self.l1_reg),
            tuple(_FIRST_SMOOTHNESS if pin is None else pin for pin in self.smoothness),
            weight_reg if self.weight_reg is None else self.weight_reg,
            bool(self.refit),
        )

    def selective(self, candidate: Candidate, noise: float) -> Candidate:
        """Thresholds above the noise, then a refit, which suits truly sparse codes."""
        mild = self.first(candidate.rank, noise, 1)
        flat = tuple(pin or 0.0 for pin in self.smoothness)
        return replace(
            self.times(mild, _SELECTIVE_L1 / _FIRST_L1), smoothness=flat, refit=True
        )

    def times(self, candidate: Candidate, factor: float) -> Candidate:
        """Multiply every penalty that is not pinned."""
        pairs = zip(candidate.l1_reg, self.l1_reg, strict=True)
        return replace(
            candidate,
            l1_reg=tuple(
                value * factor if pin is None else value for value, pin in pairs
            ),
            weight_reg=candidate.weight_reg
            * (factor if self.weight_reg is None else 1),
        )

    def all_penalties(
        self, candidate: Candidate, state: State, direction: int
    ) -> Candidate:
        """Step along the penalty path."""
        return self.times(candidate, _STEP**direction)

    def single_settings(self) -> Iterator[Callable[[Candidate, State, int], Candidate]]:
        """One move for each setting that is free."""
        for mode, pin in enumerate(self.l1_reg):
            if pin is None:
                yield partial(_threshold, mode)
            if pin != 0 and self.smoothness[mode] is None:
                yield partial(self._smoothness, mode)
        if self.weight_reg is None:
            yield _weight_reg

    def _smoothness(
        self, mode: int, candidate: Candidate, state: State, direction: int
    ) -> Candidate:
        """Tilt a mode's penalty, keeping its size on the current components."""
        power = candidate.smoothness[mode] + direction * _SMOOTHNESS_STEP
        if not 0 <= power <= _MOST_SMOOTHNESS:
            return candidate
        moved = replace(candidate, smoothness=_with(candidate.smoothness, mode, power))
        if self.l1_reg[mode] is not None:
            return moved
        usage = np.abs(to_numpy(state.codes[mode])).sum(axis=1)
        omegas = (
            atom_weights(self.inputs, c.smoothness)[mode] for c in (candidate, moved)
        )
        old, new = (usage.sum() if omega is None else usage @ omega for omega in omegas)
        value = candidate.l1_reg[mode] * float(old / new)
        return replace(moved, l1_reg=_with(candidate.l1_reg, mode, value))


def read_search_space(inputs: Inputs, options: Options) -> SearchSpace:
    """Check the settings against the tensor and its dictionaries."""
    rank, weight, refit = options.rank, options.weight_reg, options.refit
    check_choice(refit, "refit", ("auto", True, False))
    return SearchSpace(
        inputs,
        None if is_auto(rank) else check_rank(rank, inputs.data.shape),
        expand(options.l1_reg, inputs, "l1_reg"),
        read_smoothness(options.smoothness, inputs, allow_auto=True),
        None if is_auto(weight) else check_non_negative(weight, "weight_reg"),
        None if is_auto(refit) else bool(refit),
    )


def _threshold(
    mode: int, candidate: Candidate, state: State, direction: int
) -> Candidate:
    value = candidate.l1_reg[mode] * _STEP**direction
    return replace(candidate, l1_reg=_with(candidate.l1_reg, mode, value))


def _weight_reg(candidate: Candidate, state: State, direction: int) -> Candidate:
    return replace(candidate, weight_reg=candidate.weight_reg * _STEP**direction)


def _with(values: tuple[float, ...], mode: int, value: float) -> tuple[float, ...]:
    return (*values[:mode], value, *values[mode + 1 :])
