"""The settings that a search chooses, and the steps it may take among them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ..._api.checks import check_choice, check_non_negative
from ..._arguments.inputs import Inputs
from ..._arguments.options import atom_weights, expand, is_auto, read_smoothness
from ..._backend.arrays import to_numpy
from ..._solver.settings import Settings
from ..._solver.state import State
from ..splines import with_graded_splines

_STEP = 2.5
_FIRST_SMOOTHNESS, _SMOOTHNESS_STEP, _MOST_SMOOTHNESS = 0.5, 0.5, 2.0
# The first penalties, as shares of the noise on a coefficient and on a component.
_FIRST_L1, _FIRST_WEIGHT_REG = 0.15, 0.05
_SELECTIVE_L1 = 3.0
_CUT_OFF = 20  # the roughness beyond which real factors hold little but noise


@dataclass(frozen=True)
class Candidate:
    """Settings for one model. Penalties are in the units of the fitted data."""

    rank: int
    l1_reg: tuple[float, ...]
    smoothness: tuple[float, ...]
    weight_reg: float
    refit: bool

    def settings(self, inputs: Inputs, base: Settings | None = None) -> Settings:
        """The solver's settings, with whatever is no penalty taken from ``base``."""
        weights = atom_weights(inputs, self.smoothness)
        return replace(
            base or Settings((), (), ()),
            l1_reg=self.l1_reg,
            smoothness=self.smoothness,
            atom_weights=weights,
            weight_reg=self.weight_reg,
            refit=self.refit,
        )


# Gives a candidate's neighbour, up (1) or down (-1), given its model.
Move: TypeAlias = Callable[[Candidate, State, int], Candidate]


@dataclass(frozen=True)
class SearchSpace:
    """The settings that the user pinned, with None for those left to the search.

    Its methods give the first candidate, and step from one to a neighbour. Fits must
    use its ``inputs``, whose splines can be smoothed.
    """

    inputs: Inputs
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

    def steep(self, candidate: Candidate) -> Candidate:
        """Tilt the free penalties toward rough atoms, about a typical cut-off.

        That predicts about as well, and spares the smooth atoms, whose shrinkage
        would turn components that are alike toward each other.
        """
        l1_reg, smoothness = list(candidate.l1_reg), list(candidate.smoothness)
        for mode, pins in enumerate(zip(self.l1_reg, self.smoothness, strict=True)):
            if pins == (None, None):
                l1_reg[mode] *= _CUT_OFF ** (smoothness[mode] - _MOST_SMOOTHNESS)
                smoothness[mode] = _MOST_SMOOTHNESS
        return replace(candidate, l1_reg=tuple(l1_reg), smoothness=tuple(smoothness))

    def none(self, rank: int) -> Candidate:
        """No penalty but those that are pinned."""
        return replace(
            self.first(rank, 0.0, 0.0),
            smoothness=tuple(
                self._least_smoothness(mode) * bool(self.l1_reg[mode])
                if pin is None
                else pin
                for mode, pin in enumerate(self.smoothness)
            ),
        )

    def selective(self, candidate: Candidate, noise: float) -> Candidate:
        """Thresholds above the noise, then a refit, which suits truly sparse codes."""
        mild = self.first(candidate.rank, noise, 1)
        flat = tuple(
            self._least_smoothness(mode) if pin is None else pin
            for mode, pin in enumerate(self.smoothness)
        )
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

    def single_settings(self) -> Iterator[Move]:
        """One move for each setting that is free."""
        for mode, pin in enumerate(self.l1_reg):
            if pin is None:
                yield partial(_threshold, mode)
            if pin != 0 and self.smoothness[mode] is None:
                yield partial(self._smoothness, mode)
        if self.weight_reg is None:
            yield _weight_reg

    def _least_smoothness(self, mode: int) -> float:
        # With none, thresholds would act on the splines themselves, not on the waves.
        return _SMOOTHNESS_STEP if mode in self.inputs.graded else 0.0

    def _smoothness(
        self, mode: int, candidate: Candidate, state: State, direction: int
    ) -> Candidate:
        """Tilt a mode's penalty, keeping its size on the current components."""
        power = candidate.smoothness[mode] + direction * _SMOOTHNESS_STEP
        if not self._least_smoothness(mode) <= power <= _MOST_SMOOTHNESS:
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


def read_search_space(
    inputs: Inputs, l1_reg: Any, smoothness: Any, weight_reg: Any, refit: Any
) -> SearchSpace:
    """Check the settings against the dictionaries. ``"auto"`` leaves one free."""
    check_choice(refit, "refit", ("auto", True, False))
    thresholds = expand(l1_reg, inputs, "l1_reg")
    powers = read_smoothness(smoothness, inputs, allow_auto=True)
    powers = [
        power or 0.0 if value == 0 else power
        for value, power in zip(thresholds, powers, strict=True)
    ]
    return SearchSpace(
        with_graded_splines(inputs, powers),
        thresholds,
        powers,
        None if is_auto(weight_reg) else check_non_negative(weight_reg, "weight_reg"),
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
