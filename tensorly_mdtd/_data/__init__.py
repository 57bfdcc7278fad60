"""The data side of a fit: all the work that grows with the tensor."""

from .interface import Bases, Data
from .observations import Observations, observations_of
from .opening import is_stored, open_data, sliceable_mask
from .passes.rules import Rule

__all__ = [
    "Bases",
    "Data",
    "Observations",
    "Rule",
    "is_stored",
    "observations_of",
    "open_data",
    "sliceable_mask",
]
