"""The options of an imputer that steer its search."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._api.checks import MAX_FITS, check_choice, check_integer, check_non_negative
from .._arguments.inputs import Inputs, check_rank
from .._arguments.options import is_auto
from .._decomposition.tuning.search_space import SearchSpace, read_search_space
from .._solver.losses import LOSSES

_ALWAYS_TAKEN = 128  # the rank up to which even a tiny tensor is quick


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

    def pinned_rank(self, inputs: Inputs) -> int | None:
        """The rank, unless it is left to the search."""
        if is_auto(self.rank):
            return None
        rank, size = check_rank(self.rank, inputs.data.shape), inputs.data.size
        longest = max(inputs.data.shape)
        # No fold of the tensor could use more, and each fit would take minutes.
        if rank > (most := max(size // longest, math.isqrt(size), _ALWAYS_TAKEN)):
            raise ValueError(
                f"rank is {rank}, but a tensor of shape {inputs.data.shape} has no use "
                f"for more than {most}. Lower it, or leave it out."
            )
        return rank

    @property
    def go_by_mode(self) -> bool:
        """Whether some option is given for certain modes, which must then stay."""
        by_mode = not all(map(np.isscalar, (self.l1_reg, self.smoothness)))
        return by_mode or not isinstance(self.non_negative, bool | np.bool_ | None)

    def leave_scales_open(self, inputs: Inputs) -> bool:
        """Whether no option speaks of the values as they were given."""
        is_open = is_auto(self.stabilizer) and is_auto(self.loss) and self.local
        pinned = (
            self.non_negative is not False or self.search_space(inputs).pins_a_penalty
        )
        return bool(is_open and not pinned)

    def search_space(self, inputs: Inputs) -> SearchSpace:
        """The penalties that are pinned, and those that are free."""
        penalties = self.l1_reg, self.smoothness, self.weight_reg, self.refit
        return read_search_space(inputs, *penalties)

    def checked(self) -> "Options":
        """Check the others, and spell each one way."""
        stabilizer = "none" if self.stabilizer is None else self.stabilizer
        check_choice(stabilizer, "stabilizer", ("auto", "none", "sqrt"))
        check_choice(self.loss, "loss", ("auto", *LOSSES))
        if (
            stabilizer == "sqrt"
            and self.loss in LOSSES
            and LOSSES[self.loss].models_rates
        ):
            raise ValueError(
                f'loss="{self.loss}" models the counts, so drop stabilizer="sqrt".'
            )
        if isinstance(self.non_negative, Iterator):
            raise TypeError("non_negative is read for every fit, so give it as a list.")
        most = self.n_iter_max
        return self._replace(
            stabilizer=stabilizer,
            balance=_switch(self.balance, "balance"),
            local=_switch(self.local, "local"),
            n_init=check_integer(self.n_init, "n_init", most=MAX_FITS),
            n_iter_max=None if most is None else check_integer(most, "n_iter_max"),
            tol=check_non_negative(self.tol or 0, "tol"),
        )


def _switch(value: Any, name: str) -> bool | str:
    check_choice(value, name, ("auto", True, False))
    return "auto" if is_auto(value) else bool(value)
