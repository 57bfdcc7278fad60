"""A dictionary as its recipe where that is faithful, and as arrays otherwise."""

import dataclasses
import json
from typing import Any

import numpy as np

from ..dictionaries._dictionary import ATOM_PROPERTIES, Dictionary
from ..dictionaries._recipes import from_recipe
from .archive import Arrays
from .label_codec import pack_labels, unpack_labels


def pack_dictionary(atoms: Dictionary, mode: int, arrays: Arrays) -> dict[str, Any]:
    """Return the header's entry for ``atoms``, adding to ``arrays`` if need be."""
    faithful = _recipe_is_faithful(atoms)
    if not faithful:
        arrays[f"atoms_{mode}"] = atoms.matrix
        arrays[f"properties_{mode}"] = _properties(atoms)
    return {
        "kind": atoms.kind,
        "labels": pack_labels(atoms.labels, f"rows_{mode}", arrays),
        "recipe": atoms.recipe if faithful else None,
        "fingerprint": _fingerprint(atoms.matrix).tolist() if faithful else None,
    }


def unpack_dictionary(
    entry: dict[str, Any], mode: int, arrays: Arrays, length: int
) -> Dictionary:
    """Undo ``pack_dictionary``; ``matches`` then checks a rebuilt one."""
    labels = unpack_labels(entry["labels"], arrays, length)
    if entry["recipe"] is not None:
        atoms = from_recipe(entry["recipe"])
        return dataclasses.replace(atoms, kind=entry["kind"], labels=labels)
    properties = zip(ATOM_PROPERTIES, arrays[f"properties_{mode}"], strict=True)
    return Dictionary(
        arrays[f"atoms_{mode}"], kind=entry["kind"], labels=labels, **dict(properties)
    )


def matches(atoms: Dictionary, entry: dict[str, Any]) -> bool:
    """Whether ``atoms`` are those that were saved, up to a platform's round-off."""
    if entry["recipe"] is None:
        return True
    change = np.abs(_fingerprint(atoms.matrix) - entry["fingerprint"]).max()
    return bool(change <= 1e-10 * np.linalg.norm(atoms.matrix))


def _fingerprint(matrix: np.ndarray) -> np.ndarray:
    # NumPy promises that RandomState's stream will never change.
    rng = np.random.RandomState(0)
    left, right = (rng.uniform(-1, 1, (4, length)) for length in matrix.shape)
    return np.sum((left @ matrix) * right, axis=1)


def _properties(atoms: Dictionary) -> np.ndarray:
    return np.stack([getattr(atoms, name) for name in ATOM_PROPERTIES])


def _recipe_is_faithful(atoms: Dictionary) -> bool:
    if atoms.recipe is None:
        return False
    try:
        rebuilt = from_recipe(json.loads(json.dumps(atoms.recipe)))
    except (ImportError, LookupError, MemoryError, TypeError, ValueError):
        return False
    return (
        rebuilt.shape == atoms.shape
        and np.allclose(rebuilt.matrix, atoms.matrix, rtol=0, atol=1e-14)
        and np.array_equal(_properties(rebuilt), _properties(atoms), equal_nan=True)
    )
