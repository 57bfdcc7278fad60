"""The options of an imputer that steer its search."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import MAX_FITS, check_choice, check_integer, check_non_negative
from .._decomposition.config import expand, is_auto, read_modes, read_smoothness
from .._decomposition.inputs import Inputs, check_rank
from ..dictionaries import Dictionary
from ..dictionaries._dictionary import operator_of
from .input_tensor import InputTensor

_ALWAYS_TAKEN = 128  # the rank up to which even a tiny tensor is quick
_BARELY_SEEN = 0.01  # of an atom, beside the share of the slices that are observed


class Settings(NamedTuple):
    """Those of one CP model. Penalties are in the units of the data that it fits."""

    rank: Any
    l1_reg: tuple[Any, ...]
    smoothness: tuple[Any, ...]
    weight_reg: Any
    refit: Any

    def times(self, factor: float, pins: "Settings") -> "Settings":
        """Multiply the penalties for which ``pins`` has None."""
        own = *self.l1_reg, self.weight_reg
        pairs = zip(own, (*pins.l1_reg, pins.weight_reg), strict=True)
        *l1_reg, weight_reg = (v * factor if pin is None else v for v, pin in pairs)
        return self._replace(l1_reg=tuple(l1_reg), weight_reg=weight_reg)


class Options(NamedTuple):
    """As the user gave them. Those that depend on the tensor are checked with it."""

    rank: Any
    l1_reg: Any
    smoothness: Any
    weight_reg: Any
    refit: Any
    stabilizer: Any
    balance: Any
    loss: Any
    non_negative: Any
    local: Any
    n_init: Any
    n_iter_max: Any
    tol: Any
    max_gap: Any

    def pins(self, inputs: Inputs) -> Settings:
        """The settings that are given, with None for those left to the search."""
        rank, shape, size = None, inputs.data.shape, inputs.data.size
        # No fold of the tensor could use more, and each fit would take minutes.
        most = max(size // max(shape), math.isqrt(size), _ALWAYS_TAKEN)
        if not is_auto(self.rank) and (rank := check_rank(self.rank, shape)) > most:
            raise ValueError(
                f"rank is {rank}, but a tensor of shape {shape} has no use for more "
                f"than {most}. Lower it, or leave it out."
            )
        l1_reg = expand(self.l1_reg, inputs, "l1_reg")
        powers = read_smoothness(self.smoothness, inputs, allow_auto=True)
        powers = [
            p or 0.0 if t == 0 else p for t, p in zip(l1_reg, powers, strict=True)
        ]
        weight_reg = None if is_auto(self.weight_reg) else self.weight_reg
        refit = None if is_auto(self.refit) else self.refit
        return Settings(rank, tuple(l1_reg), tuple(powers), weight_reg, refit)

    def positive(self, inputs: Inputs) -> list[int]:
        """The modes whose factors are to be non-negative."""
        return sorted(read_modes(self.non_negative, inputs, "non_negative"))

    def pins_a_penalty(self, inputs: Inputs) -> bool:
        """Whether a penalty is given. It is in the data's units, so those must stay."""
        pins = self.pins(inputs)
        return any([*pins.l1_reg, pins.weight_reg])

    def undetermined(self, inputs: Inputs) -> list[np.ndarray]:
        """Per mode, the empty slices that its atoms do not tie to the others."""
        pins = self.pins(inputs)
        modes = inputs.dictionaries, inputs.data.counts, pins.l1_reg, pins.smoothness
        return [*map(_undetermined, *modes)]

    @property
    def go_by_mode(self) -> bool:
        """Whether some option is given for certain modes, which must then stay."""
        by_mode = not all(map(np.isscalar, (self.l1_reg, self.smoothness)))
        return by_mode or not isinstance(self.non_negative, bool | np.bool_ | None)

    def leave_scales_open(self, inputs: Inputs) -> bool:
        """Whether no option speaks of the values as they were given."""
        is_open = is_auto(self.stabilizer) and is_auto(self.loss) and self.local
        pinned = self.non_negative is not False or self.pins_a_penalty(inputs)
        return bool(is_open and not pinned)

    def check_against(self, tensor: InputTensor) -> None:
        """Refuse options that do not suit the tensor, before any work is done."""
        self.pins(inputs := tensor.inputs)
        self.positive(inputs)
        if self.stabilizer == "sqrt" and not tensor.cells.non_negative:
            raise ValueError('stabilizer="sqrt" needs data with no negative value.')
        if self.balance is True and all(inputs.dictionaries):
            raise ValueError("balance=True needs a mode that has no dictionary.")

    def checked(self) -> "Options":
        """Check the others, and spell each one way."""
        stabilizer = "none" if self.stabilizer is None else self.stabilizer
        check_choice(stabilizer, "stabilizer", ("auto", "none", "sqrt"))
        check_choice(self.loss, "loss", ("auto", "squared", "poisson", "huber"))
        if stabilizer == "sqrt" and self.loss == "poisson":
            raise ValueError('loss="poisson" models counts, so drop stabilizer="sqrt".')
        if not is_auto(self.weight_reg):
            check_non_negative(self.weight_reg, "weight_reg")
        if isinstance(self.non_negative, Iterator):
            raise TypeError("non_negative is read for every fit, so give it as a list.")
        most = self.n_iter_max
        return self._replace(
            stabilizer=stabilizer,
            refit=_switch(self.refit, "refit"),
            balance=_switch(self.balance, "balance"),
            local=_switch(self.local, "local"),
            n_init=check_integer(self.n_init, "n_init", most=MAX_FITS),
            n_iter_max=None if most is None else check_integer(most, "n_iter_max"),
            tol=check_non_negative(self.tol or 0, "tol"),
        )


def _switch(value: Any, name: str) -> bool | str:
    check_choice(value, name, ("auto", True, False))
    return "auto" if is_auto(value) else bool(value)


def _undetermined(
    atoms: Dictionary | None,
    counts: np.ndarray,
    l1_reg: float | None,
    smoothness: float | None,
) -> np.ndarray:
    """A penalty settles the atoms that observed slices reveal, and zeroes others."""
    empty = counts == 0
    if atoms and empty.any() and (l1_reg != 0 or atoms.n_atoms <= np.sum(~empty)):
        energy, rows = operator_of(atoms).atom_energy, operator_of(atoms).row_energy
        unseen = energy(~empty) < _BARELY_SEEN * np.mean(~empty) * energy(counts >= 0)
        lost, kept = rows(unseen), rows(~unseen)
        # A complete dictionary can do without its finest atoms; a partial one cannot.
        share = 0.05 if atoms.n_atoms < len(empty) else 0.99
        empty &= (lost >= share * (lost + kept)) & (lost > 0)
    if atoms and atoms.kind == "spline" and smoothness != 0:
        # They are fitted as waves, which span any gap between observed slices.
        empty &= (counts.cumsum() == 0) | (counts[::-1].cumsum()[::-1] == 0)
    return np.flatnonzero(empty)
