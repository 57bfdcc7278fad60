"""Multi-dictionary tensor decomposition for TensorLy."""

from . import datasets, dictionaries
from ._decomposition import MDTD, dictionary_parafac
from ._model import DictionaryCPTensor, FitReport
from ._warnings import ConvergenceWarning

__version__ = "0.1.0"

__all__ = [
    "MDTD",
    "ConvergenceWarning",
    "DictionaryCPTensor",
    "FitReport",
    "datasets",
    "dictionaries",
    "dictionary_parafac",
]
