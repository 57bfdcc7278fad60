"""The functions of ``opening`` that read a mask, or list a dense tensor's cells."""

from .opening import as_boolean, dense_mask, without_zeros

__all__ = ["as_boolean", "dense_mask", "without_zeros"]
