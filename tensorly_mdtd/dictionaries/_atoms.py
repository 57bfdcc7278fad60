"""Steps that every builder of a dictionary shares."""

from typing import Any

import numpy as np

from .._api.checks import check_integer
from .._machine.memory import check_memory

# The matrix itself, a temporary, and the copy that a Dictionary keeps.
_BYTES_PER_ENTRY = 24
# An operator holds little, but a fit has a dozen arrays as long, at a rank near ten.
_BYTES_PER_ROW = 1024


def check_atom_count(n_atoms: Any, length: int, unit: str = "samples") -> int:
    """Return how many atoms of a basis to keep; ``None`` keeps them all."""
    if n_atoms is None:
        return length
    if check_integer(n_atoms, "n_atoms") > length:
        raise ValueError(
            f"n_atoms is {n_atoms}, but a basis on {length} {unit} has at most "
            f"{length} atoms. Lower n_atoms."
        )
    return int(n_atoms)


def check_size(length: int, n_atoms: int, remedy: str = "Lower n_atoms.") -> None:
    """Refuse a dictionary that would not fit in memory."""
    what = f"A dictionary of {length:,} rows and {n_atoms:,} atoms"
    check_memory(_BYTES_PER_ENTRY * length * n_atoms, what, remedy)


def check_operator_size(length: int, n_atoms: int) -> None:
    """Refuse a dictionary that needs no matrix, but is still too large to use."""
    what = f"Using a dictionary of {length:,} rows and {n_atoms:,} atoms"
    n_bytes = length * min(_BYTES_PER_ENTRY * n_atoms, _BYTES_PER_ROW)
    check_memory(n_bytes, what, "Lower n_atoms, or shorten the mode.")


def unit_columns(matrix: np.ndarray) -> np.ndarray:
    """Scale non-zero columns to unit norm, however large or small they are."""
    matrix = matrix / np.abs(matrix).max(axis=0)
    matrix /= np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    return matrix


def recipe(builder: str, **arguments: Any) -> dict[str, Any]:
    """Describe a call of an analytic builder in JSON values."""
    return {"builder": builder, "arguments": arguments}
