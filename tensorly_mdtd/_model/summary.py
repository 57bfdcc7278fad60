"""Each component's weight, top labels and periods, and the names of modes and rows."""

import datetime
import math
import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from .._backend.algebra import cross_gram, safe_divisor
from .._backend.arrays import Tensor, to_numpy
from .._base.utils import require
from .._labels.coordinates import sort_order
from .._labels.modes import Labels
from .._solver.losses import LOSSES
from ..dictionaries import Dictionary
from .periods import Periodicity, dominant_periods

if TYPE_CHECKING:
    import pandas


class Model(Protocol):
    """What describing a ``DictionaryCPTensor`` needs of it."""

    weights: Tensor
    factors: list[Tensor]
    dictionaries: list[Dictionary | None]

    @property
    def labels(self) -> Labels | None: ...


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
    if (
        model.labels is not None
        and (coords := model.labels.explicit_coords(mode)) is not None
    ):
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


@dataclass(frozen=True)
class ComponentSummary:
    """One component of a :class:`Summary`. Modes go by name or by number.

    Attributes
    ----------
    weight : float
        The component's size.
    top : {mode: list of (label, loading)}
        The factor's largest entries in magnitude, with their signs.
    periods : {mode: list of (period, share)}
        The factor's periods, strongest first: each in steps along the mode, with
        its share of the factor's variance.

    Examples
    --------
    >>> ComponentSummary(2.0, top={"shop": [("a", 1.0)]}, periods={"shop": []}).top
    {'shop': [('a', 1.0)]}
    """

    weight: float
    top: dict[Hashable, list[tuple[Any, float]]]
    periods: dict[Hashable, list[Periodicity]]


class Summary(tuple[ComponentSummary, ...]):
    """A tuple with one :class:`ComponentSummary` per component, which prints well.

    Examples
    --------
    >>> Summary([ComponentSummary(2.0, {"shop": [("a", 1.0)]}, {"shop": []})])
    Component 0, weight 2
      shop  a (1)
    """

    def __repr__(self) -> str:
        lines = []
        for index, component in enumerate(self):
            lines.append(f"Component {index}, weight {component.weight:,.6g}")
            width = max(len(mode_title(mode)) for mode in component.top)
            for mode, top in component.top.items():
                listed = ", ".join(f"{label_text(x)} ({value:.2g})" for x, value in top)
                lines.append(f"  {mode_title(mode):{width}}  {listed or 'all zero'}")
                if periods := ", ".join(
                    f"period {period:.4g} ({share:.0%})".replace("(0%", "(<1%")
                    for period, share in component.periods[mode]
                ):
                    lines.append(f"  {'':{width}}  {periods}")
        return "\n".join(lines)

    def to_frame(self) -> "pandas.DataFrame":
        """Return a pandas table with a row per component and mode.

        Its columns are ``weight``, the lists ``labels`` and ``loadings``, and the
        strongest ``period`` and its ``share``, which are NaN if there is none.
        """
        rows = [
            (
                index,
                mode,
                component.weight,
                [label for label, _ in top],
                [loading for _, loading in top],
                *next(iter(component.periods[mode]), (np.nan, np.nan)),
            )
            for index, component in enumerate(self)
            for mode, top in component.top.items()
        ]
        names = ["component", "mode", "weight", "labels", "loadings", "period", "share"]
        frame = require("pandas", "labels").DataFrame(rows, columns=names)
        return frame.set_index(names[:2])


class _ByMode(dict[Hashable, Any]):
    """Keyed by the modes' names, but it also answers to their numbers."""

    def __missing__(self, key: Hashable) -> Any:
        if isinstance(key, int | np.integer) and 0 <= key < len(self):
            return list(self.values())[key]
        raise KeyError(key)


def summarize(model: Model, n_top: int) -> Summary:
    """Describe each component by its weight, top labels and dominant periods."""
    components = [
        ComponentSummary(float(w), _ByMode(), _ByMode())
        for w in to_numpy(model.weights)
    ]
    for mode, name in enumerate(mode_names(model)):
        labels, factor = row_labels(model, mode), to_numpy(model.factors[mode])
        periods = _periods(model, mode, labels)
        for component, column, own in zip(components, factor.T, periods, strict=True):
            count = n_top if component.weight else 0
            component.top[name] = _top(labels, column, count)
            component.periods[name] = own[:count]
    return Summary(components)


def _periods(model: Model, mode: int, labels: np.ndarray) -> list[list[Periodicity]]:
    """Each component's periods, along the mode's coordinates in their order."""
    atoms, report = model.dictionaries[mode], getattr(model, "report", None)
    if atoms is None or not np.isfinite(atoms.periods).any():
        return [[] for _ in model.weights]
    factors = [to_numpy(factor).astype(float) for factor in model.factors]
    norms = [safe_divisor(np.linalg.norm(factor, axis=0)) for factor in factors]
    units = [factor / norm for factor, norm in zip(factors, norms, strict=True)]
    weights = to_numpy(model.weights) * np.prod(norms, axis=0)
    # Shrinkage may have removed coefficients below the fit's threshold, or below the
    # universal one, sigma sqrt(2 log n), where sigma is that of the residual.
    cut = np.zeros(len(weights))
    if report is not None and report.errors and weights.any():
        shares, error = weights / np.abs(weights).max(), min(report.errors[-1], 0.999)
        energy = abs(shares @ cross_gram(units, units) @ shares) / (1 - error**2)
        sigma = error * math.sqrt(energy / math.prod(map(len, units)))
        cut = sigma * math.sqrt(2 * math.log(len(labels))) / np.abs(shares).clip(1e-30)
        if (kind := LOSSES.get(str(report.loss))) and kind.models_rates:
            weights = np.prod([unit.sum(axis=0) for unit in units], axis=0)
        given = report.l1_reg[mode] if report.l1_reg else 0
        cut = np.maximum(cut, given / np.where(weights, np.abs(weights), np.inf))
    return dominant_periods(atoms, units[mode], cut**2 / 4, sort_order(labels))


def _top(labels: np.ndarray, column: np.ndarray, n_top: int) -> list[tuple[Any, float]]:
    """The labels and loadings of a column's largest entries in magnitude."""
    # Rounding keeps round-off from breaking ties, and from posing as a loading.
    sizes = np.round(np.abs(column) / (np.abs(column).max() or 1), 6)
    rows = np.argsort(-sizes, kind="stable")[: min(n_top, np.count_nonzero(sizes))]
    chosen = list(labels[rows]) if labels.dtype.kind in "mM" else labels[rows].tolist()
    return list(zip(chosen, column[rows].tolist(), strict=True))
