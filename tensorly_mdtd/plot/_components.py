"""A model's factors, a component in each row and a mode in each column."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, overload

import numpy as np

from .._api.types import Mode
from .._backend.arrays import to_numpy
from .._containers.labels import mode_index, per_mode
from .._model import DictionaryCPTensor, ModelLike, fitted_model
from .._model.naming import mode_names, mode_title, row_labels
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


class Bands(Protocol):
    """The result of ``bootstrap``."""

    def interval(self, mode: Mode, level: float) -> tuple[np.ndarray, np.ndarray]: ...


@overload
def components(
    model: ModelLike,
    components: int | Iterable[int] | None = None,
    *,
    modes: Iterable[Mode] | Mode | None = None,
    window: Mapping[Key, slice] | None = None,
    bands: Bands | None = None,
    level: float = 0.9,
    overlay: bool = False,
    figure: "Figure | None" = None,
) -> "Figure": ...
@overload
def components(
    model: ModelLike,
    components: int | Iterable[int] | None = None,
    *,
    modes: Iterable[Mode] | Mode | None = None,
    window: Mapping[Key, slice] | None = None,
    bands: Bands | None = None,
    level: float = 0.9,
    overlay: bool = False,
    figure: "SubFigure",
) -> "SubFigure": ...
def components(
    model: ModelLike,
    components: int | Iterable[int] | None = None,
    *,
    modes: Iterable[Mode] | Mode | None = None,
    window: Mapping[Key, slice] | None = None,
    bands: Bands | None = None,
    level: float = 0.9,
    overlay: bool = False,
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
    bands : result of ``bootstrap``, optional
        Draws each loading's interval, as a band or a whisker.
    level : float, default 0.9
        The level of those intervals.
    overlay : bool, default False
        Draw all the components of a mode in one panel, as spectra are shown.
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
    ends = [_ends(bands, model, mode, level) for mode in columns]
    n_rows = 1 if overlay else len(rows)
    size = 3.6 * len(columns) + 0.4, 3.3 if overlay else 1.35 * n_rows + 0.9
    figure, grid = panels(figure, n_rows, len(columns), size, sharex="col")
    for axes, mode, band in zip(grid.T, columns, ends, strict=True):
        shared = list(axes) * (len(rows) // n_rows)
        _draw_mode(shared, model, mode, rows, parts[mode], band)
    if overlay:
        entries = grid[0, 0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside lower center", ncols=6, frameon=False)
        return figure
    for ax, row in zip(grid[:, 0], rows, strict=True):
        ax.set_ylabel(f"component {row}\nweight {weights[row]:.4g}")
    figure.align_ylabels(grid[:, 0])
    return figure


def _ends(
    bands: Bands | None, model: DictionaryCPTensor, mode: int, level: float
) -> tuple[np.ndarray, np.ndarray] | None:
    if bands is None:
        return None
    if not hasattr(bands, "interval"):
        raise TypeError(f"bands must come from bootstrap, not {type(bands).__name__}.")
    ends = bands.interval(mode, level)
    if ends[0].shape != tuple(model.factors[mode].shape):
        raise ValueError("bands must come from a bootstrap of this very model.")
    return ends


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
    axes: Sequence["Axes"],
    model: DictionaryCPTensor,
    mode: int,
    rows: list[int],
    part: slice,
    ends: tuple[np.ndarray, np.ndarray] | None,
) -> None:
    """Draw each of ``rows`` in its own axes, which may all be the same."""
    factor, labels = to_numpy(model.factors[mode])[part], row_labels(model, mode)[part]
    on_graph = (atoms := model.dictionaries[mode]) is not None and atoms.has_graph
    places = None if on_graph or len(labels) < 3 else as_scale(labels)
    n_sharing = len(axes) // len(set(axes))
    for slot, (ax, row) in enumerate(zip(axes, rows, strict=True)):
        if slot % n_sharing == 0:
            ax.axhline(0, color="0.75", linewidth=0.6, zorder=0)
        band = ends and (ends[0][part, row], ends[1][part, row])
        style: dict[str, Any] = {"color": f"C{row}", "label": f"component {row}"}
        if places is not None:
            marker = "." if len(places) <= MAX_TICK_LABELS else ""
            ax.plot(places, factor[:, row], marker=marker, linewidth=1, **style)
            if band is not None:
                ax.fill_between(places, *band, color=f"C{row}", alpha=0.3, linewidth=0)
            continue
        width = 0.8 / n_sharing
        at = np.arange(len(labels)) + width * (slot % n_sharing + 0.5) - 0.4
        if len(labels) <= MAX_TICK_LABELS:
            ax.bar(at, factor[:, row], width, **style)
        else:
            ax.vlines(at, 0, factor[:, row], linewidth=1.2, **style)
        if band is not None:
            ax.vlines(at, *band, color="0.15", linewidth=0.7)
        if len(labels) > MAX_TICK_LABELS and n_sharing == 1:
            _name_largest(ax, factor[:, row], labels)
    if places is not None:
        mark_scale(axes[-1], places)
    elif len(labels) <= MAX_TICK_LABELS:
        mark_rows(axes[-1], labels)
    else:
        axes[-1].set_xticks([])
        axes[-1].set_xlabel(f"{len(labels):,} labels")
    axes[0].set_title(literal(mode_title(mode_names(model)[mode])))


def _name_largest(ax: "Axes", column: np.ndarray, labels: np.ndarray) -> None:
    largest = np.argsort(-np.abs(column), kind="stable")[:3]
    largest = np.sort(largest[column[largest] != 0])
    texts = [literal(labels[row], 14) for row in largest]
    # Each name gets its own third of the panel. Long ones also take turns on two lines.
    n_lines = 1 + (max(map(len, texts), default=0) > 9)
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.3 * n_lines * (high - low))
    for slot, (row, text) in enumerate(zip(largest, texts, strict=True)):
        ax.annotate(
            text,
            (row, max(column[row], 0)),
            ((slot + 0.5) / len(largest), 1 - 0.17 * (slot % n_lines)),
            textcoords="axes fraction",
            ha="center",
            va="top",
            fontsize="small",
            arrowprops={"arrowstyle": "-", "color": "0.6", "linewidth": 0.5},
        )
