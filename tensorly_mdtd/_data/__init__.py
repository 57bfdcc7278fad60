"""The data side of a fit: all the work that grows with the tensor."""

from .interface import Bases, Data, InMemory
from .opening import is_stored, open_data, sliceable_mask

__all__ = ["Bases", "Data", "InMemory", "is_stored", "open_data", "sliceable_mask"]
