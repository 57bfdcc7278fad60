"""JSON that any parser reads, though the standard has no NaN or infinity."""

import json
import math
from typing import Any

_TAG = "$float"


def to_json(value: Any) -> str:
    """Write plain values and arrays, tagging the numbers that are not finite."""
    return json.dumps(_tagged(value), allow_nan=False)


def from_json(text: str | bytes) -> Any:
    """Undo ``to_json``."""
    return json.loads(text, object_hook=lambda d: float(d[_TAG]) if _TAG in d else d)


def _tagged(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _tagged(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_tagged(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {_TAG: str(value)}
    return value
