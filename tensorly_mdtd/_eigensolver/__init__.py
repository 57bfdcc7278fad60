"""The lowest eigenpairs of a graph Laplacian, at any size."""

from .spectrum import Spectrum, laplacian_spectrum

__all__ = ["Spectrum", "laplacian_spectrum"]
