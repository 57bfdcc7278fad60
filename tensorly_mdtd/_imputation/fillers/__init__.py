"""The methods that fill gaps. They work in NumPy, apart from the CP fits."""

from ..blending.filler import Filler
from .cp.search import CPModels
from .gaussian.filler import GaussianField
from .similar_rows import SimilarRows
from .simple import Interpolation, Neighbours, SliceLevels, SumOfMeans, Surface

# Each kind of filler, by its name in saved files, in the order in which they run.
FILLERS: dict[str, type[Filler]] = {
    "sum_of_means": SumOfMeans,
    "interpolation": Interpolation,
    "neighbours": Neighbours,
    "surface": Surface,
    "slice_levels": SliceLevels,
    "cp": CPModels,
    "similar_rows": SimilarRows,
    "gaussian": GaussianField,
}
