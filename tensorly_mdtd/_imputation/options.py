"""The arguments of an imputer, and which hyperparameters they leave to the search."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from .._base.checks import (
    MAX_FITS,
    check_choice,
    check_integer,
    check_non_negative,
    check_random_state,
)
from .._base.estimator import Estimator
from .._base.types import Mode, Seed, Shaped, TensorLike
from .._decomposition.config import (
    Auto,
    LossName,
    NonNegative,
    PerMode,
    expand,
    is_auto,
    read_modes,
    read_smoothness,
    read_symmetric,
)
from .._decomposition.inputs import Dictionaries, Inputs, check_rank
from .._labels.modes import mode_index
from ..dictionaries._dictionary import get_operator
from .bounds import Bounds, MaxGap
from .inputs import InputTensor
from .masked import is_beyond_ends

_ALWAYS_TAKEN = 128  # the rank up to which even a tiny tensor is quick
_BARELY_SEEN = 0.01  # of an atom, beside the share of the slices that are observed


@dataclass(eq=False, repr=False)
class Parameters(Estimator):
    """The constructor of ``MDTDImputer``, which only stores its arguments."""

    dictionaries: Dictionaries = None
    _: KW_ONLY
    mask: TensorLike | None = None
    rank: int | Auto = "auto"
    l1_reg: PerMode = "auto"
    smoothness: PerMode = "auto"
    weight_reg: float | Auto = "auto"
    refit: bool | Auto = "auto"
    stabilizer: Literal["auto", "none", "sqrt"] | None = "auto"
    balance: bool | Auto = "auto"
    loss: LossName | Auto = "auto"
    non_negative: NonNegative = False
    symmetric: Iterable[Mode] | None = None
    local: bool | Auto = "auto"
    bounds: Bounds = None
    where: TensorLike | None = None
    max_gap: MaxGap = None
    lazy: bool = False
    out: Shaped | None = None
    n_init: int = 12
    n_iter_max: int | None = None
    tol: float = 5e-5
    random_state: Seed = None
    verbose: bool | int = False


class Hyperparameters(NamedTuple):
    """Those of one CP model. Penalties are in the units of the data that it fits."""

    rank: Any
    l1_reg: tuple[Any, ...]
    smoothness: tuple[Any, ...]
    weight_reg: Any
    refit: Any

    @property
    def has_penalty(self) -> bool:
        """Whether any penalty is set. A pinned one ties the data to its units."""
        return any([*self.l1_reg, self.weight_reg])

    def times(self, factor: float, pins: "Hyperparameters") -> Self:
        """Multiply the penalties for which ``pins`` has None."""
        own = *self.l1_reg, self.weight_reg
        pairs = zip(own, (*pins.l1_reg, pins.weight_reg), strict=True)
        *l1_reg, weight_reg = (v * factor if pin is None else v for v, pin in pairs)
        return self._replace(l1_reg=tuple(l1_reg), weight_reg=weight_reg)


class Options(Parameters):
    """The arguments once they are checked, with each spelled one way."""

    random_state: np.random.RandomState

    @classmethod
    def check(cls, given: dict[str, Any], tensor: InputTensor) -> Self:
        """Refuse what is wrong, or does not suit the tensor, before any work."""
        self, inputs = cls(**given), tensor.inputs
        for name in ("refit", "balance", "local"):
            value = check_choice(given[name], name, ("auto", True, False))
            setattr(self, name, "auto" if is_auto(value) else bool(value))
        self.stabilizer = "none" if self.stabilizer is None else self.stabilizer
        check_choice(self.stabilizer, "stabilizer", ("auto", "none", "sqrt"))
        check_choice(self.loss, "loss", ("auto", "squared", "poisson", "huber"))
        if self.stabilizer == "sqrt" and self.loss == "poisson":
            raise ValueError('loss="poisson" models counts, so drop stabilizer="sqrt".')
        if self.stabilizer == "sqrt" and not tensor.cells.non_negative:
            raise ValueError('stabilizer="sqrt" needs data with no negative value.')
        if self.balance is True and all(inputs.dictionaries):
            raise ValueError("balance=True needs a mode that has no dictionary.")
        if isinstance(self.non_negative, Iterator):
            raise TypeError("non_negative is read for every fit, so give it as a list.")
        if not is_auto(self.rank):
            self.rank = _check_rank(self.rank, tensor.shape)
        if not is_auto(self.weight_reg):
            check_non_negative(self.weight_reg, "weight_reg")
        if self.n_iter_max is not None:
            self.n_iter_max = check_integer(self.n_iter_max, "n_iter_max")
        self.n_init = check_integer(self.n_init, "n_init", most=MAX_FITS)
        self.tol = check_non_negative(self.tol or 0, "tol")
        self.random_state = check_random_state(given["random_state"])
        self.pins(inputs)
        read_symmetric(self.symmetric, inputs)
        read_modes(self.non_negative, inputs, "non_negative")
        return self

    def pins(self, inputs: Inputs) -> Hyperparameters:
        """The hyperparameters that are given, with None for those to search for."""
        l1_reg = tuple(expand(self.l1_reg, inputs, "l1_reg"))
        given = read_smoothness(self.smoothness, inputs, allow_auto=True)
        powers = (p or 0.0 if t == 0 else p for t, p in zip(l1_reg, given, strict=True))
        others = self.rank, self.weight_reg, self.refit
        rank, weight_reg, refit = (None if is_auto(v) else v for v in others)
        return Hyperparameters(rank, l1_reg, tuple(powers), weight_reg, refit)

    @property
    def go_by_mode(self) -> bool:
        """Whether some option is given for certain modes, which must then stay."""
        by_mode = not all(map(np.isscalar, (self.l1_reg, self.smoothness)))
        return by_mode or not isinstance(self.non_negative, bool | np.bool_ | None)

    def allow_transforms(self, inputs: Inputs) -> bool:
        """Whether no option speaks of the values as they were given."""
        is_open = self.stabilizer == self.loss == "auto" and self.non_negative is False
        return is_open and self.local is not False and not self.pins(inputs).has_penalty

    def undetermined(self, inputs: Inputs, ends: bool) -> Iterator[np.ndarray]:
        """Per mode, the empty slices that its atoms do not tie to the others.

        A penalty settles the atoms that observed slices reveal, and zeroes the others.
        Smoothed splines span any gap, and leave only the ``ends`` in doubt.
        """
        modes = inputs.dictionaries, inputs.data.counts, *self.pins(inputs)[1:3]
        for atoms, counts, l1_reg, smoothness in zip(*modes, strict=True):
            empty, seen = counts == 0, counts > 0
            if atoms and empty.any() and (l1_reg != 0 or atoms.n_atoms <= seen.sum()):
                energy = get_operator(atoms).atom_energy
                unseen = energy(seen) < _BARELY_SEEN * seen.mean() * energy(counts >= 0)
                lost, kept = map(get_operator(atoms).row_energy, (unseen, ~unseen))
                # A complete dictionary can do without its finest atoms.
                share = 0.05 if atoms.n_atoms < len(empty) else 0.99
                empty &= (lost >= share * (lost + kept)) & (lost > 0)
            if atoms and atoms.kind == "spline" and smoothness != 0:
                empty &= ends & is_beyond_ends(counts)
            yield np.flatnonzero(empty)


def open_modes(dictionaries: Any, inputs: Inputs) -> set[int]:
    """The modes about which the argument ``dictionaries`` says nothing."""
    order, labels = len(inputs.dictionaries), inputs.labels
    if not isinstance(dictionaries, Mapping):
        return set(range(order if dictionaries is None else 0))
    named = {mode_index(key, order, labels, "dictionaries") for key in dictionaries}
    return set(range(order)) - named


def _check_rank(given: Any, shape: tuple[int, ...]) -> int:
    """Refuse a rank that no unfolding could use, as each fit would take minutes."""
    size = math.prod(shape)
    most = max(size // max(shape), math.isqrt(size), _ALWAYS_TAKEN)
    if (rank := check_rank(given, shape)) > most:
        raise ValueError(
            f"rank is {rank}, but a tensor of shape {shape} has no use for more than "
            f"{most}. Lower it, or leave it out."
        )
    return rank
