"""Matrices of atoms that are applied without being written out, on any backend."""

from .linear import (
    Identity,
    Joined,
    Matrix,
    Operator,
    Product,
    same_atoms,
    writes_out_faster,
)
from .sparse import SparseMatrix, take_rows
from .waves import Cosines, Sinusoids

__all__ = [
    "Cosines",
    "Identity",
    "Joined",
    "Matrix",
    "Operator",
    "Product",
    "Sinusoids",
    "SparseMatrix",
    "same_atoms",
    "take_rows",
    "writes_out_faster",
]
