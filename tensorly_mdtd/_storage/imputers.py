"""A fitted imputer as a tree of records and arrays, and back."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._api.optional import require
from .._api.warnings import warn
from .._backend.arrays import float_dtype
from .._containers.carriers import as_array
from .._containers.labels import details_of, labelled, labels_of, per_mode
from .._containers.labels.modes import keyed
from .._data.dense import DenseData
from .._imputation.answer import Estimates, Listed
from .._imputation.blend import Blend
from .._imputation.cp.forms import Draft
from .._imputation.cp.trials import Member
from .._imputation.fitted import Fitted
from .._imputation.given import Given
from .._imputation.imputer import MDTDImputer
from .._imputation.intervals import Calibration, Difficulty
from .._imputation.layout import Layout
from .._imputation.limits import Limits
from .._imputation.local.bands import Axis
from .._imputation.local.field import Field
from .._imputation.local.gaussian import Gaussian, Standard, Variant
from .._imputation.local.graph import Graph
from .._imputation.new_slices import Extension
from .._imputation.totals import Correction
from .._imputation.training import Trained, Weighing
from .._imputation.units import Units
from .._model import FitReport
from ..dictionaries import Dictionary
from .archive import Arrays
from .dictionary_codec import matches, pack_dictionary, unpack_dictionary
from .label_codec import decode, encode, pack_model_labels, unpack_model_labels

# A file can name only these. Their names and fields are part of the format.
RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Fitted, Layout, Units, Limits, Graph, Listed, Estimates, Extension),
        *(Trained, Member, Draft, FitReport, Gaussian, Variant, Standard, Field, Axis),
        *(Weighing, Blend, Correction, Difficulty, Calibration),
    )
}


def pack_imputer(imputer: MDTDImputer) -> tuple[dict[str, Any], Arrays]:
    """Return the header and the arrays of a fitted imputer."""
    fitted, packer = imputer._fitted("_state"), _Packer()
    header = {
        "imputer": packer(fitted),
        "parameters": packer(_parameters(imputer, fitted)),
    }
    return header, packer.arrays


def unpack_imputer(header: dict[str, Any], arrays: Arrays) -> MDTDImputer:
    """Undo ``pack_imputer``."""
    imputer = MDTDImputer(**_unpacked(header["parameters"], arrays))
    imputer._adopt(_unpacked(header["imputer"], arrays))
    return imputer


def _parameters(imputer: MDTDImputer, fitted: Fitted) -> dict[str, Any]:
    """The constructor's arguments, in a form that a file can hold.

    Another library's object, such as a graph, is replaced by what the fit made of it.
    """
    parameters = {name: keyed(given) for name, given in imputer._parameters().items()}
    inputs = fitted.given.inputs
    limits = fitted.limits
    entries = parameters["dictionaries"]
    if entries is not None and not isinstance(entries, str):
        order = len(inputs.dictionaries)
        # A series is fitted with an extra mode, which a list has no entry for.
        listed = entries if isinstance(entries, Mapping) else dict(enumerate(entries))
        by_mode = per_mode(listed, order, inputs.labels, "", ...)
        saved: dict[int, str | Dictionary | None] = {}
        for mode, entry in enumerate(by_mode):
            if isinstance(entry, str | Dictionary):
                saved[mode] = entry
            elif entry is not ...:
                saved[mode] = inputs.dictionaries[mode]
        parameters["dictionaries"] = saved
    if imputer.mask is not None:
        seen = fitted.given.cells.mask()
        if seen is not None and fitted.given.is_series:
            seen = seen[:, 0]
        parameters["mask"] = seen
    if imputer.where is not None:
        parameters["where"] = limits.exists
    if imputer.bounds is not None:
        ends = limits.lower, limits.upper
        parameters["bounds"] = tuple(e if e.size > 1 else e.item() for e in ends)
    if not isinstance(imputer.random_state, int | np.integer):
        parameters["random_state"] = None
    if isinstance(parameters["non_negative"], range | set):
        parameters["non_negative"] = list(parameters["non_negative"])
    return parameters


class _Packer:
    """Describes a value in JSON's terms, and collects its arrays, each only once."""

    def __init__(self) -> None:
        self.arrays: Arrays = {}
        self._done: dict[int, tuple[Any, Any]] = {}

    def __call__(self, value: Any) -> Any:
        if id(value) not in self._done:
            # Holding the value keeps its id from being used again.
            self._done[id(value)] = value, self._entry(value)
        return self._done[id(value)][1]

    def _entry(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            self.arrays[name := f"array_{len(self.arrays)}"] = np.atleast_1d(value)
            return {"array": name}
        if isinstance(value, Dictionary):
            number = len(self._done)
            entry = pack_dictionary(value, number, self.arrays)
            return {"dictionary": entry, "number": number, "length": value.shape[0]}
        if isinstance(value, Given):
            return {"tensor": self._tensor(value)}
        if RECORDS.get(name := type(value).__name__) is type(value):
            fields = {field: self(getattr(value, field)) for field in _fields(value)}
            return {"record": name, "fields": fields}
        if isinstance(value, Mapping):
            return {"dict": [[self(key), self(item)] for key, item in value.items()]}
        if isinstance(value, list | tuple):
            return {"list" if isinstance(value, list) else "tuple": [*map(self, value)]}
        return encode(value)

    def _tensor(self, given: Given) -> dict[str, Any]:
        data: Any = given.inputs.data
        dtype = float_dtype(as_array(given.template, "tensor").dtype)
        entry = {
            "shape": tuple(data.shape[:1] if given.is_series else data.shape),
            "labels": pack_model_labels(labels_of(given.template), self.arrays),
            "details": self(_savable(details_of(given.template))),
        }
        if isinstance(data, DenseData):
            return {**entry, "values": self(given.dense_values().astype(dtype))}
        gaps = data.gaps.coords if hasattr(data, "gaps") else data.stored.coords[:, :0]
        values = np.append(data.values, np.full(gaps.shape[1], np.nan)).astype(dtype)
        coords = np.concatenate([data.stored.coords, gaps], axis=1).astype(np.int64)
        return {
            **entry,
            "values": self(values),
            "coords": self(coords),
            "zeros": hasattr(data, "gaps"),
        }


def _savable(details: Mapping[Any, Any]) -> dict[Any, Any]:
    """Leave out, with a warning, what a file cannot hold without pickle."""
    kept = {}
    for key, value in details.items():
        if isinstance(value, Mapping):
            value = _savable(value)
        elif isinstance(value, np.ndarray) and value.dtype.kind not in "biufmMSU":
            value = value.ravel().tolist()
        try:
            _Packer()({key: value})
        except TypeError:
            warn(
                f"The tensor's {key!r} cannot be saved without pickle, and is left out."
            )
        else:
            kept[key] = value
    return kept


def _fields(record: Any) -> list[str]:
    """The names of the fields of a dataclass or a named tuple."""
    if dataclasses.is_dataclass(record):
        return [field.name for field in dataclasses.fields(record)]
    return list(record._fields)


def _unpacked(entry: Any, arrays: Arrays) -> Any:
    """Undo ``_Packer``."""

    def inner(part: Any) -> Any:
        return _unpacked(part, arrays)

    match entry:
        case {"array": name}:
            return arrays[name].copy()
        case {"dictionary": record, "number": number, "length": length}:
            atoms = unpack_dictionary(record, number, arrays, length)
            if not matches(atoms, record):
                raise ValueError("a recipe no longer gives the atoms that were saved")
            return atoms
        case {"tensor": record}:
            return _tensor(record, arrays)
        case {"record": name, "fields": fields}:
            return RECORDS[name](**{key: inner(part) for key, part in fields.items()})
        case {"dict": pairs}:
            return {inner(key): inner(item) for key, item in pairs}
        case {"list": items}:
            return [*map(inner, items)]
        case {"tuple": items}:
            return tuple(map(inner, items))
    return decode(entry)


def _tensor(entry: dict[str, Any], arrays: Arrays) -> Given:
    shape, values = tuple(entry["shape"]), _unpacked(entry["values"], arrays)
    if "coords" in entry:
        coords = _unpacked(entry["coords"], arrays)
        fill = 0 if entry["zeros"] else np.nan
        values = require("sparse", "sparse").COO(coords, values, shape, fill_value=fill)
    else:
        values = values.reshape(shape)
    labels = unpack_model_labels(entry["labels"], shape, arrays)
    tensor = (
        values
        if labels is None
        else labelled(values, labels, _unpacked(entry.get("details"), arrays))
    )
    return Given.read(tensor, None, None)
