"""Pictures of models, dictionaries and fits, drawn with Matplotlib.

A function that draws one panel takes ``ax`` and returns it; one that draws several
takes ``figure`` and returns it. None calls ``show``. For residuals, outliers and
other diagnostics of a CP model, pass the model to TLViz.
"""

from ._diagnostics import convergence, filled, rank_scores, size_error, validation
from ._factors import atoms, codes, components, graph_factor

__all__ = [
    "atoms",
    "codes",
    "components",
    "convergence",
    "filled",
    "graph_factor",
    "rank_scores",
    "size_error",
    "validation",
]
