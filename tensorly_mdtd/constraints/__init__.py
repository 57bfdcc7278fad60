"""Constraints and penalties on a factor, and the base class of your own."""

from ._cones import Constraint, Known, NonNegative, Orthogonal
from ._shapes import Decreasing, Increasing, TotalVariation, Unimodal

__all__ = [
    "Constraint",
    "Decreasing",
    "Increasing",
    "Known",
    "NonNegative",
    "Orthogonal",
    "TotalVariation",
    "Unimodal",
]
