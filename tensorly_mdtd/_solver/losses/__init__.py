"""The data term of the objective, which is all that the solver knows of the data."""

from ... import losses
from .general import GeneralTerm
from .huber import HuberTerm
from .interface import Blocks, DataTerm, LastBlock, Misfit
from .poisson import PoissonTerm
from .squared import SquaredTerm, quadratic, squared_misfit

# The losses with updates of their own, by the name that the ``loss`` option gives.
LOSSES: dict[str, type[DataTerm]] = {
    "squared": SquaredTerm,
    "poisson": PoissonTerm,
    "huber": HuberTerm,
}
NAMES: dict[type, str] = {
    losses.Squared: "squared",
    losses.Poisson: "poisson",
    losses.Huber: "huber",
}

__all__ = [
    "LOSSES",
    "NAMES",
    "Blocks",
    "DataTerm",
    "GeneralTerm",
    "LastBlock",
    "Misfit",
    "SquaredTerm",
    "quadratic",
    "squared_misfit",
]
