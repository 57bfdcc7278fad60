"""The data side of a fit: all the work that grows with the tensor."""

from .base import Bases, Data
from .opening import is_stored, open_data, sliceable_mask

__all__ = ["Bases", "Data", "is_stored", "open_data", "sliceable_mask"]
