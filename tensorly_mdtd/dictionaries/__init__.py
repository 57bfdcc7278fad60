"""Dictionaries that say what a mode is: a graph, a season, a smooth curve."""

from ._concatenate import concatenate
from ._cooccurrence import cooccurrence_graph
from ._dictionary import Dictionary
from ._graph import graph_fourier, graph_wavelet
from ._identity import identity
from ._periodic import dct, fourier, ramanujan
from ._spatial import spatial
from ._spline import spline
from ._wavelet import wavelet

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
