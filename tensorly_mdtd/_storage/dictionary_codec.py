"""A dictionary as its recipe where that is faithful, and as arrays otherwise."""

import dataclasses
import json
from typing import Any

import numpy as np

from .._operators import Operator, same_atoms
from ..dictionaries._analytic import from_recipe
from ..dictionaries._dictionary import ATOM_PROPERTIES, Dictionary, operator_of
from .archive import Arrays
from .label_codec import pack_labels, unpack_labels
from .operator_codec import pack_operator, unpack_operator


def pack_dictionary(atoms: Dictionary, mode: int, arrays: Arrays) -> dict[str, Any]:
    """Return the header's entry for ``atoms``, adding to ``arrays`` if need be."""
    operator = operator_of(atoms)
    entry: dict[str, Any] = {
        "kind": atoms.kind,
        "labels": pack_labels(atoms.labels, f"rows_{mode}", arrays),
        "loose_labels": atoms.loose_labels,
        "has_graph": atoms.has_graph,
        "recipe": None,
        "fingerprint": None,
        "operator": None,
    }
    if _recipe_is_faithful(atoms):
        entry["recipe"] = atoms.recipe
        entry["fingerprint"] = _fingerprint(operator).tolist()
    else:
        entry["operator"] = pack_operator(operator, f"atoms_{mode}", arrays)
        arrays[f"properties_{mode}"] = _properties(atoms)
        if atoms.points is not None:
            arrays[f"points_{mode}"] = atoms.points
    return entry


def unpack_dictionary(
    entry: dict[str, Any], mode: int, arrays: Arrays, length: int
) -> Dictionary:
    """Undo ``pack_dictionary``; ``matches`` then checks a rebuilt one."""
    labels = unpack_labels(entry["labels"], arrays, length)
    loose = bool(entry.get("loose_labels"))
    if entry["recipe"] is not None:
        atoms = from_recipe(entry["recipe"])
        return dataclasses.replace(
            atoms, matrix=atoms, kind=entry["kind"], labels=labels, loose_labels=loose
        )
    properties = zip(ATOM_PROPERTIES, arrays[f"properties_{mode}"], strict=True)
    # Version 1 held every such dictionary as a matrix.
    record = entry.get("operator", {"type": "matrix"})
    # Early files mark a graph's atoms by their kind alone.
    is_graph_kind = entry["kind"] in ("graph_fourier", "graph_wavelet", "spatial")
    return Dictionary(
        unpack_operator(record, f"atoms_{mode}", arrays),
        kind=entry["kind"],
        labels=labels,
        loose_labels=loose,
        has_graph=bool(entry.get("has_graph", is_graph_kind)),
        points=arrays.get(f"points_{mode}"),
        **dict(properties),
    )


def matches(atoms: Dictionary, entry: dict[str, Any]) -> bool:
    """Whether ``atoms`` are those that were saved, up to a platform's round-off."""
    if entry["recipe"] is None:
        return True
    change = np.abs(_fingerprint(operator_of(atoms)) - entry["fingerprint"]).max()
    return bool(change <= 1e-10 * atoms.n_atoms**0.5)


def _fingerprint(atoms: Operator) -> np.ndarray:
    """Four numbers ``u.T @ D @ v``, for the atoms D and fixed random u and v."""
    # NumPy promises that RandomState's stream will never change.
    rng = np.random.RandomState(0)
    left, right = (rng.uniform(-1, 1, (4, length)) for length in atoms.shape)
    return np.sum(atoms.correlate(left.T).T * right, axis=1)


def _properties(atoms: Dictionary) -> np.ndarray:
    return np.stack([getattr(atoms, name) for name in ATOM_PROPERTIES])


def _recipe_is_faithful(atoms: Dictionary) -> bool:
    """Whether the recipe, once written as JSON, rebuilds this very dictionary."""
    if atoms.recipe is None or atoms.has_graph:
        return False
    try:
        rebuilt = from_recipe(json.loads(json.dumps(atoms.recipe)))
    except (ImportError, LookupError, MemoryError, TypeError, ValueError):
        return False
    if not same_atoms(operator_of(rebuilt), operator_of(atoms)):
        return False
    return np.array_equal(_properties(rebuilt), _properties(atoms), equal_nan=True)
