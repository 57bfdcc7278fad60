"""Multi-dictionary tensor decomposition for TensorLy."""

from ._model import DictionaryCPTensor

__version__ = "0.1.0"

__all__ = ["DictionaryCPTensor"]
