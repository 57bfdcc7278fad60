"""Labels of any common type as arrays or JSON, and back."""

import datetime
import decimal
import uuid
import zoneinfo
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.optional import is_instance, require
from .archive import Arrays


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
    return _encode_pandas(label)


def _encode_pandas(label: Any) -> list[Any]:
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


_DECODERS: dict[str, Callable[..., Any]] = {
    "numpy": lambda dtype, count: np.int64(count).astype(dtype),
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
