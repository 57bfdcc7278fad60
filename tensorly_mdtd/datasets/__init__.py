"""Real tables to try the package on, and synthetic tensors whose truth is known."""

from ._new_york import load_airports, load_flights, load_weather
from ._synthetic import SyntheticData, make_synthetic

__all__ = [
    "SyntheticData",
    "load_airports",
    "load_flights",
    "load_weather",
    "make_synthetic",
]
