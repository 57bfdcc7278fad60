"""Functions of single cells, which are all that the data learns of a loss."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from ..._backend.algebra import non_zero
from ..._backend.arrays import Tensor, namespace

# What a rule for sums gives: for each sum, an array or two to multiply.
Terms: TypeAlias = list[tuple[Tensor, ...]]


class Rule(NamedTuple):
    """``function(x, m, *numbers)``, for the data's values and a model's.

    It runs on the arrays of any backend, and on the kernel's vectors. It may overwrite
    ``m``. A sparse tensor can skip its zeros only if the rule has ``at_zero``: for each
    result, the ``(a, b)`` that make it ``a m + b m^2`` at x = 0 and |m| <= ``reach``.
    """

    function: Callable[..., Any]
    numbers: tuple[float, ...] = ()
    at_zero: tuple[tuple[int, int], ...] | None = None
    reach: float = math.inf

    def __call__(self, values: Tensor, model: Tensor) -> Any:
        return self.function(values, model, *self.numbers)


def _excess(values: Tensor, model: Tensor) -> Tensor:
    model -= values
    return model


def _squared_excess(values: Tensor, model: Tensor) -> Tensor:
    model -= values
    return model * model


def _squares(values: Tensor, model: Tensor) -> Terms:
    model -= values
    return [(model, model)]


EXCESS = Rule(_excess, at_zero=((1, 0),))
SQUARED_EXCESS = Rule(_squared_excess, at_zero=((0, 1),))
SQUARES = Rule(_squares, at_zero=((0, 1),))


# Sparse tensors have fused kernels for these two.
def ratio(values: Tensor, model: Tensor, floor: float) -> Tensor:
    """``x / (m + floor)``."""
    return values / (model + floor)


def divergence_terms(values: Tensor, model: Tensor, floor: float) -> Terms:
    """``x log(x / (m + floor)) - x + m``, ``(x - m)^2`` and ``m^2``."""
    # Where a value is zero, the ratio only has to be positive.
    logs = namespace(model).log(non_zero(ratio(values, model, floor)))
    residuals = values - model
    return [(values * logs - residuals,), (residuals, residuals), (model, model)]
