"""A fitted imputer as a tree of typed objects and arrays, and back.

The manual's page on the file format describes them. The names on the left are the
format, and change only with its version. Classes and fields may be renamed freely.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import float_dtype
from .._base.checks import warn
from .._base.utils import require
from .._imputation.bounds import Limits
from .._imputation.cp_models import CPModel
from .._imputation.ensemble import Ensemble, ErrorModel, Estimates
from .._imputation.fit import FILLERS
from .._imputation.gaussian_field import Axis, Field, GraphSpectrum
from .._imputation.imputer import MDTDImputer
from .._imputation.inputs import InputTensor
from .._imputation.kriging import SeriesModel, Variant
from .._imputation.layout import Layout
from .._imputation.long_table import LongTable, RowLevels
from .._imputation.scaling import Scale, Transforms, Units
from .._imputation.stacking import Blend
from .._imputation.state import ImputerState
from .._labels.containers import attach_labels, details_of, labels_of
from .._labels.frames import as_table, open_frame
from .._labels.modes import as_mapping, per_mode
from .._labels.unwrapping import as_array
from .._model.cp_tensor import FitReport
from .._model.normalization import RawModel
from ..dictionaries import Dictionary
from .archive import Arrays
from .codecs import (
    decode,
    encode,
    matches,
    pack_dictionary,
    pack_model_labels,
    unpack_dictionary,
    unpack_model_labels,
)
from .migrations import upgrade


class Part(NamedTuple):
    """A class, and by each key in the file the field that it fills."""

    kind: Any
    fields: dict[str, str]


def _part(kind: Any, keys: str, **renamed: str) -> Part:
    return Part(kind, {key: key for key in keys.split()} | renamed)


def _with_public_fields(kind: Any, left_out: str = "") -> Part:
    names = [field.name for field in dataclasses.fields(kind) if field.name != left_out]
    return Part(kind, {name: name for name in names if not name.startswith("_")})


_PARTS = {
    "imputer": _part(
        ImputerState,
        "tensor layout graphs limits ensemble gap_fills unfillable ignored has_spikes "
        "mean_weights validation for_new_slices max_gap",
    ),
    "layout": _part(
        Layout, "shape rows places steps ordered series time periods levels"
    ),
    "levels": _part(RowLevels, "codes lengths has_columns"),
    "graph": _part(GraphSpectrum, "eigenvalues points", eigenvectors="atoms"),
    "limits": _part(Limits, "lower upper exists floor"),
    "fills": _part(Estimates, "values usual_errors variables"),
    "units": _part(
        Units, "mode centres sizes mixed counts zero_share offset transforms"
    ),
    "transforms": _part(Transforms, "mode knees turns origins"),
    "ensemble": _part(
        Ensemble, "fillers units blend error_model error errors variable_errors"
    ),
    "blend": _part(Blend, "names kinds weights"),
    "error_model": _part(
        ErrorModel,
        "knots kinds limits coefficients series_terms scores count independent",
    ),
    "cp_member": _part(CPModel, "model settings undetermined noise"),
    "cp_model": _part(RawModel, "weights codes factors dictionaries report"),
    "report": _with_public_fields(FitReport, "constraints"),
    "variant": _part(Variant, "roots period across"),
    "series": _part(SeriesModel, "period modes kept scale groups fields"),
    "scale": _part(Scale, "mode centres sizes sides ends"),
    "field": _part(Field, "axes covariances"),
    "axis": _part(Axis, "kind starts basis"),
}


def parts() -> dict[str, Part]:
    """By its ``type`` in a file, everything that a file can name."""
    return _PARTS | {name: _with_public_fields(kind) for name, kind in FILLERS.items()}


def pack_imputer(imputer: MDTDImputer) -> tuple[dict[str, Any], Arrays]:
    """Return the header and the arrays of a fitted imputer."""
    fitted, packer = imputer._fitted("_state"), _Packer()
    header = {"imputer": fitted, "parameters": _parameters(imputer, fitted)}
    return {key: packer(part) for key, part in header.items()}, packer.arrays


def unpack_imputer(header: dict[str, Any], arrays: Arrays) -> MDTDImputer:
    """Undo ``pack_imputer``."""
    header = upgrade(header, arrays)
    imputer = MDTDImputer(**_unpack(header["parameters"], arrays))
    imputer._adopt(_unpack(header["imputer"], arrays))
    return imputer


def _parameters(imputer: MDTDImputer, fitted: ImputerState) -> dict[str, Any]:
    """The constructor's arguments, in a form that a file can hold.

    Another library's object, such as a graph, is replaced by what the fit made of it.
    """
    parameters = {name: as_mapping(x) for name, x in imputer._parameters().items()}
    inputs, limits = fitted.tensor.inputs, fitted.limits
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
        seen = fitted.tensor.cells.mask()
        if seen is not None and fitted.tensor.is_series:
            seen = seen[:, 0]
        parameters["mask"] = seen
    if imputer.where is not None:
        parameters["where"] = limits.exists
    if imputer.bounds is not None:
        ends = limits.lower, limits.upper
        parameters["bounds"] = tuple(e if e.size > 1 else e.item() for e in ends)
    if not isinstance(imputer.random_state, int | np.integer):
        parameters["random_state"] = None
    for name in ("non_negative", "symmetric"):
        if isinstance(parameters[name], range | set):
            parameters[name] = list(parameters[name])
    return parameters


class _Packer:
    """Describes a value in JSON's terms, and collects its arrays, each only once."""

    def __init__(self) -> None:
        self.arrays: Arrays = {}
        self._parts = {part.kind: (name, part) for name, part in parts().items()}
        self._done: dict[int, tuple[Any, Any]] = {}

    def __call__(self, value: Any) -> Any:
        if id(value) not in self._done:
            # Holding the value keeps its id from being used again.
            self._done[id(value)] = value, self._entry(value)
        return self._done[id(value)][1]

    def _entry(self, value: Any) -> Any:
        if type(value) in self._parts:
            name, part = self._parts[type(value)]
            pairs = part.fields.items()
            return {"type": name} | {key: self(getattr(value, f)) for key, f in pairs}
        match value:
            case np.ndarray():
                self.arrays[name := f"array_{len(self.arrays)}"] = np.atleast_1d(value)
                return {"type": "array", "name": name}
            case Dictionary():
                entry = pack_dictionary(value, number := len(self._done), self.arrays)
                entry |= {"number": number, "length": value.shape[0]}
                return {"type": "dictionary", **entry}
            case InputTensor():
                return self._tensor(value)
            case Mapping():
                items = [[*map(self, pair)] for pair in value.items()]
                return {"type": "dict", "items": items}
            case tuple():
                return {"type": "tuple", "items": [*map(self, value)]}
            case list():
                return [*map(self, value)]
        plain = encode(value)
        return {"type": "label", "value": plain} if isinstance(plain, list) else plain

    def _tensor(self, tensor: InputTensor) -> dict[str, Any]:
        dtype = float_dtype(as_array(tensor.template, "tensor").dtype)
        entry = {
            "type": "tensor",
            "shape": tensor.shape[:1] if tensor.is_series else tensor.shape,
            "labels": pack_model_labels(labels_of(tensor.template), self.arrays),
            "details": self(_savable(details_of(tensor.template))),
        }
        if table := tensor.table:
            entry["table"] = self(_pack_table(table))
        if (listed := tensor.cells.entries()) is None:
            return {**entry, "values": self(tensor.cells.array().astype(dtype))}
        entry |= {"coords": self(listed.coords), "zeros": listed.fill_value == 0}
        return {**entry, "values": self(listed.values.astype(dtype))}


def _pack_table(table: LongTable) -> dict[str, Any]:
    return {
        "rest": table.rest.to_dict("tight"),
        "columns": table.columns,
        "keys": table.keys,
        "has_index": table.has_index,
        "source": open_frame(table.empty)[2],
    }


def _unpack_table(entry: dict[str, Any]) -> LongTable:
    rest = require("pandas", "labels").DataFrame.from_dict(entry["rest"], "tight")
    empty = as_table(rest[[]], entry["source"]) if entry["source"] else rest[:0]
    return LongTable(rest, entry["columns"], entry["keys"], entry["has_index"], empty)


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


def _unpack(entry: Any, arrays: Arrays) -> Any:
    """Undo ``_Packer``. A key that a file lacks takes its field's default."""
    known = parts()

    def value_of(entry: Any) -> Any:
        match entry:
            case {"type": "array", "name": name}:
                return arrays[name].copy()
            case {"type": "dictionary", "number": number, "length": length}:
                atoms = unpack_dictionary(entry, number, arrays, length)
                if not matches(atoms, entry):
                    raise ValueError("a recipe no longer gives the saved atoms")
                return atoms
            case {"type": "tensor"}:
                return _tensor(entry, arrays)
            case {"type": "dict", "items": pairs}:
                return {value_of(key): value_of(item) for key, item in pairs}
            case {"type": "tuple", "items": items}:
                return tuple(map(value_of, items))
            case {"type": "label", "value": value}:
                return decode(value)
            case {"type": name, **keys}:
                kind, fields = known[name]
                return kind(**{fields[str(k)]: value_of(x) for k, x in keys.items()})
        return [*map(value_of, entry)] if isinstance(entry, list) else entry

    return value_of(entry)


def _tensor(entry: dict[str, Any], arrays: Arrays) -> InputTensor:
    shape, values = tuple(entry["shape"]), _unpack(entry["values"], arrays)
    if "coords" in entry:
        coords = _unpack(entry["coords"], arrays)
        fill = 0 if entry["zeros"] else np.nan
        values = require("sparse", "sparse").COO(coords, values, shape, fill_value=fill)
    else:
        values = values.reshape(shape)
    if labels := unpack_model_labels(entry["labels"], shape, arrays):
        values = attach_labels(values, labels, _unpack(entry.get("details"), arrays))
    table = _unpack(entry.get("table"), arrays)
    return InputTensor.of(values, None, None, table and _unpack_table(table))
