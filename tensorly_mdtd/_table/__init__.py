"""Tables in, and tables out."""

from .tensor import factor_frame, tensor_from_table

__all__ = ["factor_frame", "tensor_from_table"]
