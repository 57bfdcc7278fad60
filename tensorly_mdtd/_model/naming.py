"""What summaries, tables and plots call a model's modes and rows."""

import datetime
import re
from collections.abc import Hashable, Sequence
from typing import Any, Protocol

import numpy as np

from .._backend.arrays import Tensor
from .._containers.labels import Labels
from ..dictionaries import Dictionary


class Model(Protocol):
    """What describing a ``DictionaryCPTensor`` needs of it."""

    weights: Tensor
    factors: list[Tensor]
    dictionaries: list[Dictionary | None]

    @property
    def labels(self) -> Labels | None: ...

    @property
    def codes(self) -> Sequence[Tensor]: ...


def mode_names(model: Model) -> tuple[Hashable, ...]:
    """Each mode's name, or else its number."""
    if model.labels is None:
        return tuple(range(len(model.factors)))
    return model.labels.dims


def mode_title(name: Hashable) -> str:
    """A mode's name or number, for display."""
    return f"mode {name}" if isinstance(name, int) else _on_one_line(str(name))


def row_labels(model: Model, mode: int) -> np.ndarray:
    """A mode's coordinates, or else its dictionary's labels, or else its indices."""
    if model.labels is not None and (coords := model.labels.naming(mode)) is not None:
        return coords
    labels = getattr(model.dictionaries[mode], "labels", None)
    length = model.factors[mode].shape[0]
    return labels if labels is not None and len(labels) == length else np.arange(length)


def label_text(label: Any) -> str:
    """Write a label briefly: times by the local clock, without trailing zeros."""
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto")).replace("T", " ")
    if isinstance(label, np.timedelta64):
        return str(label.astype("m8[us]").item())
    if isinstance(label, datetime.datetime):
        clock = label.replace(tzinfo=None).isoformat(" ")
        return clock.removesuffix(":00").removesuffix(" 00:00")
    return f"{label:.10g}" if isinstance(label, float) else _on_one_line(str(label))


def _on_one_line(text: str) -> str:
    """Turn line breaks into spaces, and spell other control codes out."""
    text = re.sub(r"\s*[\t-\r\x85\u2028\u2029]\s*", " ", text)
    return re.sub(r"[\0-\x1f\x7f-\x9f]", lambda code: ascii(code[0])[1:-1], text)
