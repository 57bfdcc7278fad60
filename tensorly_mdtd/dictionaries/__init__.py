"""Dictionaries that say what a mode is: a graph, a season, a smooth curve."""

from ._adjacency import cooccurrence_graph
from ._analytic import dct, fourier, identity, ramanujan, spline, wavelet
from ._dictionary import Dictionary, concatenate
from ._graph import graph_fourier, graph_wavelet, spatial

__all__ = [
    "Dictionary",
    "concatenate",
    "cooccurrence_graph",
    "dct",
    "fourier",
    "graph_fourier",
    "graph_wavelet",
    "identity",
    "ramanujan",
    "spatial",
    "spline",
    "wavelet",
]
