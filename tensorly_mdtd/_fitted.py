"""What saving, summaries and plots need to know about a fitted model."""

import datetime
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from ._model import DictionaryCPTensor


def fitted_model(model: Any) -> "DictionaryCPTensor":
    """Accept a model, or a fitted estimator that holds one."""
    result = getattr(model, "decomposition_", model)
    if hasattr(result, "dictionaries") and hasattr(result, "factors"):
        return result
    if hasattr(model, "interval"):
        raise TypeError(
            "model is an imputer, which holds several. Pass one of its models_."
        )
    if hasattr(model, "fit"):
        raise ValueError(
            f"model is an unfitted {type(model).__name__}. Call fit first."
        )
    raise TypeError(
        "model must be the result of dictionary_parafac or a fitted MDTD, not "
        f"{type(model).__name__}."
    )


def mode_names(model: "DictionaryCPTensor") -> tuple[Hashable, ...]:
    """Each mode's name, or else its number."""
    if model.labels is None:
        return tuple(range(len(model.factors)))
    return model.labels.dims


def mode_title(name: Hashable) -> str:
    """A mode's name or number, for display."""
    return f"mode {name}" if isinstance(name, int) else str(name)


def row_labels(model: "DictionaryCPTensor", mode: int) -> np.ndarray:
    """A mode's coordinates, or else its dictionary's labels, or else its indices."""
    if model.labels is not None and (coords := model.labels.coords[mode]) is not None:
        return coords
    labels = getattr(model.dictionaries[mode], "labels", None)
    return np.arange(len(model.factors[mode])) if labels is None else labels


def label_text(label: Any) -> str:
    """Write a label briefly: times by the local clock, without trailing zeros."""
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto")).replace("T", " ")
    if isinstance(label, np.timedelta64):
        return str(label.astype("m8[us]").item())
    if isinstance(label, datetime.datetime):
        clock = label.replace(tzinfo=None).isoformat(" ")
        return clock.removesuffix(":00").removesuffix(" 00:00")
    return f"{label:.10g}" if isinstance(label, float) else str(label)
