"""The methods that fill gaps. They work in NumPy, apart from the CP fits."""

from ..blending.filler import Filler, Setup
from .cp.search import CPModels
from .gaussian.filler import GaussianField
from .levels import SliceLevels
from .similar_rows import SimilarRows
from .simple import Interpolation, Neighbours, ProductOfMeans, SumOfMeans
from .surfaces import Surface

# Each kind of filler, by its name in saved files.
FILLERS: dict[str, type[Filler]] = {
    "sum_of_means": SumOfMeans,
    "interpolation": Interpolation,
    "neighbours": Neighbours,
    "surface": Surface,
    "product_of_means": ProductOfMeans,
    "slice_levels": SliceLevels,
    "cp": CPModels,
    "similar_rows": SimilarRows,
    "gaussian": GaussianField,
}


def proposed_fillers(setup: Setup) -> list[Filler]:
    """Those that suit a tensor and the options, in the order in which they run."""
    kinds = [FILLERS["cp"]] if setup.options.local is False else [*FILLERS.values()]
    ordered = sorted(kinds, key=lambda kind: kind.stage)
    return [filler for kind in ordered for filler in kind.proposed(setup)]
