"""The fitted model, its report, and its description in words."""

from .cp_tensor import (
    DictionaryCPTensor,
    FitReport,
    ModelLike,
    cp_values_at,
    fitted_model,
)
from .summary import ComponentSummary, Summary

__all__ = [
    "ComponentSummary",
    "DictionaryCPTensor",
    "FitReport",
    "ModelLike",
    "Summary",
    "cp_values_at",
    "fitted_model",
]
