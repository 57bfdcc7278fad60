"""The data term of the objective, which is all that the solver knows of the data."""

from .huber import HuberLoss
from .interface import LastBlock, Loss, Misfit
from .poisson import PoissonLoss
from .squared import SquaredLoss, quadratic, squared_misfit

__all__ = [
    "HuberLoss",
    "LastBlock",
    "Loss",
    "Misfit",
    "PoissonLoss",
    "SquaredLoss",
    "quadratic",
    "squared_misfit",
]
