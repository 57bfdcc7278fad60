"""The data term of the objective, which is all that the solver knows of the data."""

from .huber import HuberLoss
from .interface import LastBlock, Loss, Misfit
from .poisson import PoissonLoss
from .squared import SquaredLoss, quadratic, squared_misfit

# By the name that the ``loss`` option gives.
LOSSES: dict[str, type[Loss]] = {
    "squared": SquaredLoss,
    "poisson": PoissonLoss,
    "huber": HuberLoss,
}

__all__ = [
    "LOSSES",
    "LastBlock",
    "Loss",
    "Misfit",
    "SquaredLoss",
    "quadratic",
    "squared_misfit",
]
