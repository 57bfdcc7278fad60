"""Tables in, and tables out."""

from .factors import factor_frame
from .tensor import tensor_from_table

__all__ = ["factor_frame", "tensor_from_table"]
