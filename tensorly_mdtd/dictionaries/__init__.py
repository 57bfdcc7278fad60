"""Dictionaries that say what a mode is: a graph, a season, a smooth curve."""

from ._dictionary import Dictionary

__all__ = ["Dictionary"]
