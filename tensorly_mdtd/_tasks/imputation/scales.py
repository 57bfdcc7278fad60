"""The scales on which imputation may model the data, to even out its noise."""

from typing import NamedTuple

import numpy as np

from ..._arguments.inputs import Inputs
from ..._base.backend import Tensor, to_backend
from ..._data import Data

# Slices are worth balancing if the largest is this many times the median.
_UNEVEN = 2
_SMALLEST_SIZE = 0.05


class Scale(NamedTuple):
    """Whether square roots are taken, and whether slices are brought to one size."""

    stabilizer: str
    balance: bool


def forward(values: Tensor, stabilizer: str) -> Tensor:
    """Move values to the scale on which they are modelled."""
    return values**0.5 if stabilizer == "sqrt" else values


def backward(values: Tensor, stabilizer: str, non_negative: bool) -> Tensor:
    """Move a model's values back to the data's scale."""
    values = values.clip(0) if non_negative else values
    return values**2 if stabilizer == "sqrt" else values


class SliceSizes(NamedTuple):
    """The root mean square of each slice of a mode, over that of the tensor.

    Left as they are, the largest slices get components to themselves, which
    nothing determines where those slices have gaps.
    """

    mode: int
    sizes: np.ndarray

    @property
    def unevenness(self) -> float:
        """The largest size over the median."""
        return float(self.sizes.max() / np.median(self.sizes))

    @property
    def uneven(self) -> bool:
        """Whether balancing is worth a try."""
        return self.unevenness > _UNEVEN


def slice_sizes(data: Data, inputs: Inputs) -> SliceSizes | None:
    """Measure the most uneven plain mode; rescaling would distort a dictionary."""
    found, mean_square = [], data.squared_norm / data.n_observed or 1
    nothing = [to_backend(np.zeros((n, 1)), data.context) for n in data.shape]
    for mode, atoms in enumerate(inputs.dictionaries):
        if atoms is None:
            counts = data.counts[mode]
            squares = data.slice_errors(nothing, mode) / np.maximum(counts, 1)
            sizes = np.sqrt(squares / mean_square).clip(_SMALLEST_SIZE)
            found.append(SliceSizes(mode, np.where(counts > 0, sizes, 1)))
    return max(found, key=lambda sizes: sizes.unevenness, default=None)
