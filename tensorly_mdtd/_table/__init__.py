"""From a long table to a labelled tensor."""

from ._tensor import tensor_from_table

__all__ = ["tensor_from_table"]
