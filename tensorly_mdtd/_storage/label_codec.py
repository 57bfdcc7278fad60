"""Labels of any common type as arrays or JSON, and back."""

import datetime
import decimal
import math
import uuid
import zoneinfo
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._api.optional import is_instance, require
from .._api.warnings import warn
from .._containers.labels import SOURCES, Labels
from .archive import Arrays


def pack_model_labels(labels: Labels | None, arrays: Arrays) -> dict[str, Any] | None:
    """Return the header's entry for the labels of all a model's modes."""
    if labels is None:
        return None
    coords = [_pack_mode(labels, mode, arrays) for mode in range(len(labels.dims))]
    levels = tuple(pair for pair in labels.levels if coords[pair[0]] is not None)
    return {
        "dims": [encode(dim) for dim in labels.dims],
        "coords": coords,
        "source": labels.source,
        "levels": encode(levels),
    }


def _pack_mode(labels: Labels, mode: int, arrays: Arrays) -> Any:
    try:
        return pack_labels(labels.coords[mode], f"coords_{mode}", arrays)
    except TypeError as error:
        if not labels.from_frame:
            raise
        # A frame always has labels, wanted or not, so save the model without them.
        warn(f"{error} The labels of mode {mode} are left out of the file.")
        return None


def unpack_model_labels(
    entry: dict[str, Any] | None, lengths: Sequence[int], arrays: Arrays
) -> Labels | None:
    """Undo ``pack_model_labels``. Format 1 has only a DataArray's dims and coords."""
    if entry is None:
        return None
    coords = tuple(
        unpack_labels(values, arrays, length)
        for values, length in zip(entry["coords"], lengths, strict=True)
    )
    if (source := entry.get("source", "xarray")) not in SOURCES:
        raise ValueError(f"The labels come from the unknown library {source!r}.")
    levels = decode(entry.get("levels", ["tuple"]))
    return Labels(tuple(map(decode, entry["dims"])), coords, source, levels)


def pack_labels(labels: np.ndarray | None, name: str, arrays: Arrays) -> Any:
    """Return the header's entry for ``labels``, adding to ``arrays`` if need be."""
    if labels is None:
        return None
    if labels.dtype.kind in "biufmMSU":
        arrays[name] = labels
        return name
    return [encode(label) for label in labels]


def unpack_labels(entry: Any, arrays: Arrays, length: int) -> np.ndarray | None:
    """Undo ``pack_labels``."""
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
    return _encode_pandas(label)


def _encode_pandas(label: Any) -> list[Any]:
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


def _pandas() -> Any:
    return require("pandas", "labels")


def _in_zone(time: datetime.datetime, zone: str | None) -> datetime.datetime:
    return time if zone is None else time.astimezone(zoneinfo.ZoneInfo(zone))


def _model_time(calendar: str, has_year_zero: bool, *fields: int) -> Any:
    """A cftime date, in the calendar's own class, which xarray needs for an index."""
    cftime = require("cftime", "labels")
    name = _CALENDARS.get(calendar)
    if name is None:
        return cftime.datetime(*fields, calendar=calendar, has_year_zero=has_year_zero)
    return getattr(cftime, name)(*fields, has_year_zero=has_year_zero)


_CALENDARS = {
    "standard": "DatetimeGregorian",
    "proleptic_gregorian": "DatetimeProlepticGregorian",
    "julian": "DatetimeJulian",
    "noleap": "DatetimeNoLeap",
    "all_leap": "DatetimeAllLeap",
    "360_day": "Datetime360Day",
}
_DECODERS: dict[str, Callable[..., Any]] = {
    "numpy": lambda dtype, count: np.int64(count).astype(dtype),
    "float": float,
    "na": lambda: _pandas().NA,
    "cftime": _model_time,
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
