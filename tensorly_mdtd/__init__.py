"""Multi-dictionary tensor decomposition for TensorLy."""

import importlib
from typing import TYPE_CHECKING

from . import constraints, dictionaries, losses
from ._base.checks import ConvergenceWarning
from ._decomposition.parafac import MDTD, dictionary_parafac
from ._decomposition.scaler import Scaler
from ._io.models import load, save
from ._model.cp_tensor import DictionaryCPTensor, FitReport
from ._model.summary import ComponentSummary, Summary
from ._selection.bootstrap import Bootstrap, bootstrap
from ._selection.core_consistency import core_consistency
from ._selection.outliers import find_outliers
from ._selection.path import penalty_path
from ._selection.rank import RankEstimate, estimate_rank
from ._selection.validation import Validation, validate

if TYPE_CHECKING:
    from . import datasets, plot
    from ._imputation.imputer import MDTDImputer, impute
    from ._io.table import factor_frame, tensor_from_table
else:
    # What is built on the decomposition is imported when it is first used.
    _BUILT_ON_IT = {
        "datasets": ".datasets",
        "plot": ".plot",
        "impute": "._imputation.imputer",
        "MDTDImputer": "._imputation.imputer",
        "factor_frame": "._io.table",
        "tensor_from_table": "._io.table",
    }

    def __getattr__(name: str) -> object:
        if name not in _BUILT_ON_IT:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = importlib.import_module(_BUILT_ON_IT[name], __name__)
        return globals().setdefault(name, getattr(module, name, module))

    def __dir__() -> list[str]:
        return sorted({*globals(), *_BUILT_ON_IT})


__version__ = "0.4.0"

__all__ = [
    "MDTD",
    "Bootstrap",
    "ComponentSummary",
    "ConvergenceWarning",
    "DictionaryCPTensor",
    "FitReport",
    "MDTDImputer",
    "RankEstimate",
    "Scaler",
    "Summary",
    "Validation",
    "bootstrap",
    "constraints",
    "core_consistency",
    "datasets",
    "dictionaries",
    "dictionary_parafac",
    "estimate_rank",
    "factor_frame",
    "find_outliers",
    "impute",
    "load",
    "losses",
    "penalty_path",
    "plot",
    "save",
    "tensor_from_table",
    "validate",
]
