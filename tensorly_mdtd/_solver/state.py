"""Where a fit stands."""

from typing import NamedTuple

import numpy as np

from .._backend.algebra import absorb, column_norms, non_zero
from .._backend.arrays import Tensor, beside, namespace, to_numpy
from .coding import Coding


class State(NamedTuple):
    """Weights, codes with unit-norm columns, and the factors that they make."""

    weights: Tensor
    codes: list[Tensor]
    factors: list[Tensor]

    @property
    def rank(self) -> int:
        """The number of components."""
        return self.weights.shape[0]

    @property
    def model(self) -> list[Tensor]:
        """The factors with the weights folded in."""
        return absorb(self.weights, self.factors)

    def strongest(self, rank: int) -> "State":
        """Keep the ``rank`` components with the largest weights."""
        kept = np.argsort(-to_numpy(self.weights), kind="stable")[:rank]
        take, kept = namespace(self.weights).take, beside(kept, self.weights)
        codes, factors = ([take(m, kept, axis=1) for m in group] for group in self[1:])
        return State(take(self.weights, kept), codes, factors)


def split_block(
    coding: Coding, block: Tensor, previous: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the column norms, the unit-norm codes and their factor.

    An empty column keeps its previous direction, so that it can come back.
    """
    norms = column_norms(block)
    if type(norms) is np.ndarray and np.count_nonzero(norms) == len(norms):
        codes = block / norms
    else:
        codes = namespace(block).where(norms == 0, previous, block / non_zero(norms))
    return norms, codes, coding.factor_of(codes)
