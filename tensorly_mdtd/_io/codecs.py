"""Labels and dictionaries as arrays and JSON, and back."""

import dataclasses
import datetime
import decimal
import functools
import json
import math
import uuid
import zoneinfo
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._base.checks import check_integer, warn
from .._base.utils import is_instance, require
from .._labels.modes import Labels
from ..dictionaries._analytic import from_recipe
from ..dictionaries._dictionary import ATOM_PROPERTIES, Dictionary, get_operator
from ..dictionaries._operators import (
    Cosines,
    Identity,
    Joined,
    Operator,
    Product,
    Sinusoids,
    SparseMatrix,
    have_same_atoms,
)
from .archive import Arrays

_pandas = functools.partial(require, "pandas", "labels")
_WAVES: dict[str, type[Cosines | Sinusoids]] = {
    "cosines": Cosines,
    "sinusoids": Sinusoids,
}
_CSR_PARTS = ("data", "indices", "indptr")


def pack_model_labels(labels: Labels | None, arrays: Arrays) -> dict[str, Any] | None:
    """Return the header's entry for the labels of all a model's modes."""
    if labels is None:
        return None
    coords = []
    for mode, values in enumerate(labels.coords):
        try:
            coords.append(_pack_labels(values, f"coords_{mode}", arrays))
        except TypeError as error:
            if not labels.from_frame:
                raise
            # A frame always has labels, wanted or not, so save the model without them.
            warn(f"{error} The labels of mode {mode} are left out of the file.")
            coords.append(None)
    return {
        "dims": [encode(dim) for dim in labels.dims],
        "coords": coords,
        "source": labels.source,
        "levels": encode(tuple(x for x in labels.levels if coords[x[0]] is not None)),
    }


def unpack_model_labels(
    entry: dict[str, Any] | None, lengths: Sequence[int], arrays: Arrays
) -> Labels | None:
    """Undo ``pack_model_labels``. Format 1 has only a DataArray's dims and coords."""
    if entry is None:
        return None
    coords = tuple(
        _unpack_labels(values, arrays, length)
        for values, length in zip(entry["coords"], lengths, strict=True)
    )
    source, levels = entry.get("source", "xarray"), entry.get("levels", ["tuple"])
    return Labels(tuple(map(decode, entry["dims"])), coords, source, decode(levels))


def _pack_labels(labels: np.ndarray | None, name: str, arrays: Arrays) -> Any:
    """Return the header's entry for ``labels``, adding to ``arrays`` if need be."""
    if labels is None:
        return None
    if labels.dtype.kind in "biufmMSU":
        arrays[name] = labels
        return name
    return [encode(label) for label in labels]


def _unpack_labels(entry: Any, arrays: Arrays, length: int) -> np.ndarray | None:
    """Undo ``_pack_labels``."""
    if entry is None:
        return None
    if isinstance(entry, str):
        return arrays[entry].reshape(length).copy()
    return np.fromiter(map(decode, entry), dtype=object).reshape(length)


def encode(label: Any) -> Any:
    """Describe one label in JSON's terms."""
    if isinstance(label, np.datetime64 | np.timedelta64):
        return ["numpy", label.dtype.name, int(label.astype(np.int64))]
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, float) and not math.isfinite(label):
        return ["float", str(label)]  # JSON has no such numbers
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple | frozenset):
        kind = "tuple" if isinstance(label, tuple) else "frozenset"
        return [kind, *map(encode, label)]
    if isinstance(label, datetime.datetime):
        kind = "datetime" if type(label) is datetime.datetime else "timestamp"
        # A zone with no IANA name is kept as the offset that it has at this time.
        zone = getattr(label.tzinfo, "key", getattr(label.tzinfo, "zone", None))
        return [kind, label.isoformat(), zone]
    if type(label) in (datetime.date, datetime.time, decimal.Decimal, uuid.UUID):
        return [type(label).__name__.lower(), str(label)]
    if isinstance(label, bytes):
        return ["bytes", label.hex()]
    if type(label) is datetime.timedelta:
        return ["timedelta", label.days, label.seconds, label.microseconds]
    if is_instance(label, "cftime", "datetime"):
        clock = label.hour, label.minute, label.second, label.microsecond
        date = label.year, label.month, label.day
        return ["cftime", label.calendar, label.has_year_zero, *date, *clock]
    if is_instance(label, "pandas.api.typing", "NAType"):
        return ["na"]
    if is_instance(label, "pandas", "Timedelta"):
        return ["duration", encode(label.asm8)]
    if is_instance(label, "pandas", "Period"):
        return ["period", label.ordinal, label.freqstr]
    if is_instance(label, "pandas", "Interval"):
        return ["interval", encode(label.left), encode(label.right), label.closed]
    raise TypeError(
        f"The label {label!r} is a {type(label).__name__}, which cannot be saved "
        "without pickle. Use text, numbers, dates or tuples of those as labels."
    )


def decode(entry: Any) -> Any:
    """Undo ``encode``."""
    if not isinstance(entry, list):
        return entry
    kind, *parts = entry
    return _DECODERS[kind](*map(decode, parts))


def _in_zone(time: datetime.datetime, zone: str | None) -> datetime.datetime:
    """Give a time with a fixed offset its named zone back."""
    return time if zone is None else time.astimezone(zoneinfo.ZoneInfo(zone))


def _cftime(calendar: str, has_year_zero: bool, *fields: int) -> Any:
    """A cftime date, in the calendar's own class, which xarray needs for an index."""
    cftime = require("cftime", "labels")
    if not calendar:
        return cftime.datetime(*fields, calendar=calendar, has_year_zero=has_year_zero)
    example = cftime.num2date(0, "days since 2000-01-01", calendar)
    return type(example)(*fields, has_year_zero=has_year_zero)


_DECODERS: dict[str, Callable[..., Any]] = {
    "numpy": lambda dtype, count: np.int64(count).astype(dtype),
    "float": float,
    "na": lambda: _pandas().NA,
    "cftime": _cftime,
    "tuple": lambda *items: items,
    "frozenset": lambda *items: frozenset(items),
    "datetime": lambda text, zone: _in_zone(
        datetime.datetime.fromisoformat(text), zone
    ),
    "timestamp": lambda text, zone: _in_zone(_pandas().Timestamp(text), zone),
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "decimal": decimal.Decimal,
    "uuid": uuid.UUID,
    "bytes": bytes.fromhex,
    "timedelta": datetime.timedelta,
    "duration": lambda length: _pandas().Timedelta(length),
    "period": lambda ordinal, freq: _pandas().Period(ordinal=ordinal, freq=freq),
    "interval": lambda *parts: _pandas().Interval(*parts),
}


def _pack_operator(atoms: Operator, name: str, arrays: Arrays) -> dict[str, Any]:
    """Return the header's record of ``atoms``; its arrays are named for ``name``."""
    if isinstance(atoms, Joined | Product):
        parts = atoms.parts if isinstance(atoms, Joined) else (atoms.left, atoms.right)
        kind = "joined" if isinstance(atoms, Joined) else "product"
        inner = [_pack_operator(p, f"{name}_{i}", arrays) for i, p in enumerate(parts)]
        return {"type": kind, "parts": inner}
    if isinstance(atoms, SparseMatrix):
        for part in _CSR_PARTS:
            arrays[f"{name}_{part}"] = getattr(atoms.array, part)
        return {"type": "sparse", "shape": atoms.shape}
    for kind, family in {"identity": Identity, **_WAVES}.items():
        if isinstance(atoms, family):
            return {"type": kind, "shape": atoms.shape}
    arrays[name] = atoms.matrix()
    return {"type": "matrix"}


def _unpack_operator(record: dict[str, Any], name: str, arrays: Arrays) -> Operator:
    """Undo ``_pack_operator``, checking what the arrays hold."""
    kind = record["type"]
    if kind == "matrix":
        return get_operator(Dictionary(arrays[name]))
    if kind in ("joined", "product"):
        parts = tuple(
            _unpack_operator(part, f"{name}_{i}", arrays)
            for i, part in enumerate(record["parts"])
        )
        return Joined(parts) if kind == "joined" else Product(*parts)
    length, n_atoms = (check_integer(side, "A shape") for side in record["shape"])
    if kind == "sparse":
        layout = tuple(arrays[f"{name}_{part}"] for part in _CSR_PARTS)
        matrix = scipy.sparse.csr_array(layout, (length, n_atoms))
        matrix.check_format(full_check=True)
        return get_operator(Dictionary(matrix))
    return Identity(length) if kind == "identity" else _WAVES[kind](length, n_atoms)


def pack_dictionary(atoms: Dictionary, mode: int, arrays: Arrays) -> dict[str, Any]:
    """Return the header's entry for ``atoms``, adding to ``arrays`` if need be."""
    operator = get_operator(atoms)
    entry: dict[str, Any] = {
        "kind": atoms.kind,
        "labels": _pack_labels(atoms.labels, f"rows_{mode}", arrays),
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
        entry["operator"] = _pack_operator(operator, f"atoms_{mode}", arrays)
        arrays[f"properties_{mode}"] = _properties(atoms)
        if atoms.points is not None:
            arrays[f"points_{mode}"] = atoms.points
    return entry


def unpack_dictionary(
    entry: dict[str, Any], mode: int, arrays: Arrays, length: int
) -> Dictionary:
    """Undo ``pack_dictionary``; ``matches`` then checks a rebuilt one."""
    labels = _unpack_labels(entry["labels"], arrays, length)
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
        _unpack_operator(record, f"atoms_{mode}", arrays),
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
    change = np.abs(_fingerprint(get_operator(atoms)) - entry["fingerprint"]).max()
    return bool(change <= 1e-10 * atoms.n_atoms**0.5)


def _fingerprint(atoms: Operator) -> np.ndarray:
    """Four numbers ``u.T @ D @ v``, for the atoms D and fixed random u and v."""
    # NumPy promises that RandomState's stream will never change.
    rng = np.random.RandomState(0)
    left, right = (rng.uniform(-1, 1, (4, length)) for length in atoms.shape)
    return np.sum(atoms.rmatmat(left.T).T * right, axis=1)


def _properties(atoms: Dictionary) -> np.ndarray:
    """The atoms' frequencies, periods, positions and roughness, as four rows."""
    return np.stack([getattr(atoms, name) for name in ATOM_PROPERTIES])


def _recipe_is_faithful(atoms: Dictionary) -> bool:
    """Whether the recipe, once written as JSON, rebuilds this very dictionary."""
    if atoms.recipe is None or atoms.has_graph:
        return False
    try:
        rebuilt = from_recipe(json.loads(json.dumps(atoms.recipe)))
    except (ImportError, LookupError, MemoryError, TypeError, ValueError):
        return False
    if not have_same_atoms(get_operator(rebuilt), get_operator(atoms)):
        return False
    return np.array_equal(_properties(rebuilt), _properties(atoms), equal_nan=True)
