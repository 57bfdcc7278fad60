"""Multi-dictionary tensor decomposition for TensorLy."""

from . import datasets, dictionaries, plot
from ._api.warnings import ConvergenceWarning
from ._decomposition.parafac import MDTD, dictionary_parafac
from ._imputation.function import impute
from ._imputation.imputer import MDTDImputer
from ._model import ComponentSummary, DictionaryCPTensor, FitReport, Summary
from ._storage import load, save
from ._table import factor_frame, tensor_from_table
from ._tasks.bootstrap import Bootstrap, bootstrap
from ._tasks.consistency import core_consistency
from ._tasks.outliers import find_outliers
from ._tasks.path import penalty_path
from ._tasks.rank import RankEstimate, estimate_rank
from ._tasks.validation import Validation, validate

__version__ = "0.2.0"

__all__ = [
    "MDTD",
    "Bootstrap",
    "ComponentSummary",
    "ConvergenceWarning",
    "DictionaryCPTensor",
    "FitReport",
    "MDTDImputer",
    "RankEstimate",
    "Summary",
    "Validation",
    "bootstrap",
    "core_consistency",
    "datasets",
    "dictionaries",
    "dictionary_parafac",
    "estimate_rank",
    "factor_frame",
    "find_outliers",
    "impute",
    "load",
    "penalty_path",
    "plot",
    "save",
    "tensor_from_table",
    "validate",
]
