"""Atoms that have no recipe, in the form in which they are held."""

from typing import Any

import numpy as np
import scipy.sparse

from .._api.checks import check_integer
from .._operators import (
    Cosines,
    Identity,
    Joined,
    Operator,
    Product,
    Sinusoids,
    SparseMatrix,
)
from ..dictionaries import Dictionary
from ..dictionaries._dictionary import operator_of
from .archive import Arrays

_WAVES: dict[str, type[Cosines | Sinusoids]] = {
    "cosines": Cosines,
    "sinusoids": Sinusoids,
}
_CSR_PARTS = ("data", "indices", "indptr")


def pack_operator(atoms: Operator, name: str, arrays: Arrays) -> dict[str, Any]:
    """Return the header's record of ``atoms``; its arrays are named for ``name``."""
    if isinstance(atoms, Joined | Product):
        parts = atoms.parts if isinstance(atoms, Joined) else (atoms.left, atoms.right)
        kind = "joined" if isinstance(atoms, Joined) else "product"
        records = [pack_operator(p, f"{name}_{i}", arrays) for i, p in enumerate(parts)]
        return {"type": kind, "parts": records}
    if isinstance(atoms, SparseMatrix):
        for part in _CSR_PARTS:
            arrays[f"{name}_{part}"] = getattr(atoms.array, part)
        return {"type": "sparse", "shape": atoms.shape}
    for kind, family in {"identity": Identity, **_WAVES}.items():
        if isinstance(atoms, family):
            return {"type": kind, "shape": atoms.shape}
    arrays[name] = atoms.matrix()
    return {"type": "matrix"}


def unpack_operator(record: dict[str, Any], name: str, arrays: Arrays) -> Operator:
    """Undo ``pack_operator``, checking what the arrays hold."""
    kind = record["type"]
    if kind == "matrix":
        return operator_of(Dictionary(arrays[name]))
    if kind in ("joined", "product"):
        parts = tuple(
            unpack_operator(part, f"{name}_{i}", arrays)
            for i, part in enumerate(record["parts"])
        )
        if kind == "joined" and len({part.shape[0] for part in parts}) == 1:
            return Joined(parts)
        if kind == "product" and parts[0].shape[1] == parts[1].shape[0]:
            return Product(*parts)
        raise ValueError("the parts of a dictionary do not fit together")
    length, n_atoms = (check_integer(side, "A shape") for side in record["shape"])
    if kind == "sparse":
        layout = tuple(np.array(arrays[f"{name}_{part}"]) for part in _CSR_PARTS)
        matrix = scipy.sparse.csr_array(layout, (length, n_atoms))
        matrix.check_format(full_check=True)
        return operator_of(Dictionary(matrix))
    return Identity(length) if kind == "identity" else _WAVES[kind](length, n_atoms)
