"""Where a fit stands."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._backend.algebra import absorb
from .._backend.arrays import Tensor, column_norms, may_be_any, to_numpy
from .coding import Coding


class State(NamedTuple):
    """Weights, codes with unit-norm columns, and the factors that they make."""

    weights: Tensor
    codes: Sequence[Tensor]
    factors: Sequence[Tensor]

    @property
    def model(self) -> list[Tensor]:
        """The factors with the weights folded in."""
        return absorb(self.weights, self.factors)

    def with_block(self, mode: int, coding: Coding, block: Tensor) -> "State":
        """Take one mode's codes, and the weights, from ``block``."""
        codes, factors = list(self.codes), list(self.factors)
        weights, codes[mode], factors[mode] = split_block(coding, block, codes[mode])
        return State(weights, codes, factors)

    def strongest(self, rank: int) -> "State":
        """Keep the ``rank`` components with the largest weights."""
        kept = np.argsort(-to_numpy(self.weights), kind="stable")[:rank]
        codes, factors = ([matrix[:, kept] for matrix in group] for group in self[1:])
        return State(self.weights[kept], codes, factors)


def split_block(
    coding: Coding, block: Tensor, previous: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the column norms, the unit-norm codes and their factor.

    An empty column keeps its previous direction, so that it can come back.
    """
    norms = column_norms(block)
    if may_be_any(empty := norms == 0):
        codes = (block + previous * empty) / (norms + empty)
    else:
        codes = block / norms
    factor = coding.atoms.synthesise(codes)
    # Codes inside a cone can still give entries a round-off below zero.
    return norms, codes, factor if coding.cone is None else factor.clip(0)
