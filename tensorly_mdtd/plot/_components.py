"""A model's factors, a component in each row and a mode in each column."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from .._base.backend import to_numpy
from .._base.labels import mode_index, per_mode
from .._base.types import Mode
from .._model import DictionaryCPTensor, ModelLike, fitted_model
from .._model.naming import mode_names, mode_title, row_labels
from ..dictionaries._dictionary import is_on_graph
from ._canvas import (
    MAX_TICK_LABELS,
    Key,
    as_scale,
    chosen,
    literal,
    mark_rows,
    mark_scale,
    panels,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure


@overload
def components(
    model: ModelLike,
    components: int | Iterable[int] | None = None,
    *,
    modes: Iterable[Mode] | Mode | None = None,
    window: Mapping[Key, slice] | None = None,
    figure: "Figure | None" = None,
) -> "Figure": ...
@overload
def components(
    model: ModelLike,
    components: int | Iterable[int] | None = None,
    *,
    modes: Iterable[Mode] | Mode | None = None,
    window: Mapping[Key, slice] | None = None,
    figure: "SubFigure",
) -> "SubFigure": ...
def components(
    model: ModelLike,
    components: int | Iterable[int] | None = None,
    *,
    modes: Iterable[Mode] | Mode | None = None,
    window: Mapping[Key, slice] | None = None,
    figure: "Figure | SubFigure | None" = None,
) -> "Figure | SubFigure":
    """Draw the factors, with a row per component and a column per mode.

    A mode of times or numbers is drawn as a line. A mode of names or of graph nodes
    is drawn as bars; if there are too many to label, the three largest are named.

    Parameters
    ----------
    model : DictionaryCPTensor or fitted MDTD
        The model to draw.
    components : int or list of int, optional
        Which components. By default the first six, which are the heaviest.
    modes : list of int or str, optional
        Which modes, by number or name. By default all.
    window : {mode: slice}, optional
        The positions to show of a long mode, such as ``{"time": slice(168)}`` for
        the first week of a year of hours.
    figure : matplotlib Figure or SubFigure, optional
        An empty figure to draw in.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_mdtd import DictionaryCPTensor
    >>> model = DictionaryCPTensor(np.ones(2), [np.eye(4, 2)] * 3, [None] * 3)
    >>> len(components(model).axes)
    6
    """
    model = fitted_model(model)
    weights, order = to_numpy(model.weights), len(model.factors)
    rows = chosen(components, len(weights), "components", range(len(weights))[:6])
    given: Any = range(order) if modes is None else modes
    listed = [given] if np.isscalar(given) else given
    columns = [mode_index(mode, order, model.labels, "modes") for mode in listed]
    if not columns:
        raise ValueError("modes must name at least one mode.")
    parts = _windows(model, window)
    size = 3.6 * len(columns) + 0.4, 1.35 * len(rows) + 0.9
    figure, grid = panels(figure, len(rows), len(columns), size, sharex="col")
    for axes, mode in zip(grid.T, columns, strict=True):
        _draw_mode(axes, model, mode, rows, parts[mode])
    for ax, row in zip(grid[:, 0], rows, strict=True):
        ax.set_ylabel(f"component {row}\nweight {weights[row]:.4g}")
    figure.align_ylabels(grid[:, 0])
    return figure


def _windows(
    model: DictionaryCPTensor, window: Mapping[Key, slice] | None
) -> list[slice]:
    given = {} if window is None else window
    if isinstance(given, Mapping):
        order = len(model.factors)
        parts = per_mode(given, order, model.labels, "window", slice(None))
        pairs = zip(parts, model.factors, strict=True)
        if all(isinstance(part, slice) and range(len(f))[part] for part, f in pairs):
            return parts
    raise ValueError(
        f"window must map modes to non-empty slices of positions, got {window!r}."
    )


def _draw_mode(
    axes: np.ndarray, model: DictionaryCPTensor, mode: int, rows: list[int], part: slice
) -> None:
    factor, labels = to_numpy(model.factors[mode])[part], row_labels(model, mode)[part]
    on_graph = is_on_graph(model.dictionaries[mode])
    places = None if on_graph or len(labels) < 3 else as_scale(labels)
    for ax, row in zip(axes, rows, strict=True):
        ax.axhline(0, color="0.75", linewidth=0.6, zorder=0)
        if places is None:
            _draw_bars(ax, factor[:, row], labels, f"C{row}")
        else:
            marker = "." if len(places) <= MAX_TICK_LABELS else ""
            ax.plot(places, factor[:, row], f"C{row}", marker=marker, linewidth=1)
    if places is not None:
        mark_scale(axes[-1], places)
    elif len(labels) <= MAX_TICK_LABELS:
        mark_rows(axes[-1], labels)
    else:
        axes[-1].set_xticks([])
        axes[-1].set_xlabel(f"{len(labels):,} labels")
    axes[0].set_title(literal(mode_title(mode_names(model)[mode])))


def _draw_bars(ax: "Axes", column: np.ndarray, labels: np.ndarray, colour: str) -> None:
    if len(column) <= MAX_TICK_LABELS:
        ax.bar(np.arange(len(column)), column, color=colour)
        return
    ax.vlines(np.arange(len(column)), 0, column, color=colour, linewidth=1.2)
    largest = np.argsort(-np.abs(column), kind="stable")[:3]
    largest = np.sort(largest[column[largest] != 0])
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.3 * (high - low))
    # Each name gets its own third of the panel, so neighbours cannot collide.
    for slot, row in enumerate(largest):
        ax.annotate(
            literal(labels[row], 14),
            (row, max(column[row], 0)),
            ((slot + 0.5) / len(largest), 1),
            textcoords="axes fraction",
            ha="center",
            va="top",
            fontsize="small",
            arrowprops={"arrowstyle": "-", "color": "0.6", "linewidth": 0.5},
        )
