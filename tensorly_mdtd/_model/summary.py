"""Each component's weight, top labels and rhythms."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._api.optional import require
from .._backend.arrays import to_numpy
from .._containers.labels import even_order
from .._solver.losses import LOSSES
from .naming import Model, label_text, mode_names, mode_title, row_labels
from .periods import Rhythm, dominant_periods

if TYPE_CHECKING:
    import pandas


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
        The factor's rhythms, strongest first: each one's period, in steps along
        the mode, and its share of the factor's variation about its mean.

    Examples
    --------
    >>> ComponentSummary(2.0, top={"shop": [("a", 1.0)]}, periods={"shop": []}).top
    {'shop': [('a', 1.0)]}
    """

    weight: float
    top: dict[Hashable, list[tuple[Any, float]]]
    periods: dict[Hashable, list[Rhythm]]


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
                if rhythms := component.periods[mode]:
                    lines.append(f"  {'':{width}}  {_describe(rhythms)}")
        return "\n".join(lines)

    def to_frame(self) -> "pandas.DataFrame":
        """Return a pandas table with a row per component and mode.

        Its columns are ``weight``, the lists ``labels`` and ``loadings``, and the
        strongest rhythm's ``period`` and ``share``, which are NaN if there is none.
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


def _describe(rhythms: Sequence[Rhythm]) -> str:
    return ", ".join(f"period {period:.4g} ({share:.0%})" for period, share in rhythms)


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
    named_codes = zip(mode_names(model), model.codes, strict=True)
    for mode, (name, code) in enumerate(named_codes):
        atoms, labels = model.dictionaries[mode], row_labels(model, mode)
        factor, code = to_numpy(model.factors[mode]), to_numpy(code).astype(float)
        # Atoms whose rows were moved to follow the labels have lost their recipe.
        moved = atoms is not None and atoms.recipe is None
        order = even_order(labels, len(labels)) if moved else None
        for index, component in enumerate(components):
            alive = component.weight != 0
            component.top[name] = _top(labels, factor[:, index], n_top) if alive else []
            component.periods[name] = []
            if alive and atoms is not None:
                threshold = _threshold(model, mode, index)
                rhythms = dominant_periods(atoms, code[:, index], threshold, order)
                component.periods[name] = rhythms[:n_top]
    return Summary(components)


def _threshold(model: Model, mode: int, index: int) -> float:
    """About the smallest coefficient that the fit could keep in a factor's column."""
    report = getattr(model, "report", None)
    if report is None or not report.l1_reg:
        return 0.0
    size = abs(float(model.weights[index]))
    if LOSSES[report.loss].models_rates:
        size = math.prod(float(factor[:, index].sum()) for factor in model.factors)
    return report.l1_reg[mode] / (size or 1)


def _top(labels: np.ndarray, column: np.ndarray, n_top: int) -> list[tuple[Any, float]]:
    # Rounding keeps round-off from breaking ties, and from posing as a loading.
    sizes = np.round(np.abs(column) / (np.abs(column).max() or 1), 6)
    rows = np.argsort(-sizes, kind="stable")[: min(n_top, np.count_nonzero(sizes))]
    chosen = list(labels[rows]) if labels.dtype.kind in "mM" else labels[rows].tolist()
    return list(zip(chosen, column[rows].tolist(), strict=True))
