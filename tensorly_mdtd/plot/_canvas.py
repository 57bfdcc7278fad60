"""Figures, axes and ticks, set up in the same way for every plot."""

from collections.abc import Hashable, Iterable
from datetime import date
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import check_integer
from .._base.utils import require
from .._model.summary import label_text

if TYPE_CHECKING:
    import typing_extensions
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase

    # A figure or subfigure comes back as it was given, and a new one is a Figure.
    AnyFigure = typing_extensions.TypeVar("AnyFigure", bound=FigureBase, default=Figure)

MAX_TICK_LABELS = 24
# Mapping's keys are invariant, so a plain Hashable would refuse a dict keyed by str.
Key = TypeVar("Key", bound=Hashable)


def one_panel(ax: "Axes | None", size: tuple[float, float] = (6.4, 3.8)) -> "Axes":
    """Return the caller's axes, or new ones."""
    if ax is None:
        return panel_grid(None, 1, 1, size)[1][0, 0]
    if not isinstance(ax, require("matplotlib.axes", "plot").Axes):
        raise TypeError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}.")
    return ax


def panel_grid(
    figure: "AnyFigure | None",
    n_rows: int,
    n_columns: int,
    size: tuple[float, float],
    **options: Any,
) -> tuple["AnyFigure", np.ndarray]:
    """Return a figure, new unless one is given, and a grid of axes in it."""
    if figure is None:
        pyplot = require("matplotlib.pyplot", "plot")
        figure = pyplot.figure(figsize=size, layout="constrained")
    elif not isinstance(figure, require("matplotlib.figure", "plot").FigureBase):
        raise TypeError(
            "figure must be a Matplotlib Figure or SubFigure, not "
            f"{type(figure).__name__}."
        )
    grid = figure.subplots(n_rows, n_columns, squeeze=False, **options)
    for ax in grid.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, grid


def check_indices(
    given: Any, count: int, name: str, default: Iterable[int] = ()
) -> list[int]:
    """Check one index or several, each below ``count``."""
    given = default if given is None else given
    listed = list(given) if np.iterable(given) else [given]
    indices = [check_integer(index, name, 0) for index in listed]
    if not indices or max(indices) >= count:
        raise ValueError(f"{name} must be among 0 to {count - 1}, got {indices}.")
    return indices


def escape_label(label: object, limit: int = 40) -> str:
    """A label's text, shortened, and safe from being read as mathematics."""
    text = label_text(label)
    text = text if len(text) <= limit else f"{text[: limit - 1]}\N{HORIZONTAL ELLIPSIS}"
    settings = require("matplotlib", "plot").rcParams
    is_parsed = settings["text.parse_math"] or settings["text.usetex"]
    return text.replace("$", r"\$") if is_parsed else text


def set_integer_ticks(ax: "Axes") -> None:
    """Put the horizontal axis's ticks at integers only."""
    ax.locator_params("x", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10])


def choose_scale(values: ArrayLike) -> str:
    """An axis is logarithmic if its values are positive and span a factor of ten."""
    finite = np.ma.masked_invalid(values).compressed()
    return "log" if finite.size and 0 < 10 * finite.min() < finite.max() else "linear"


def add_headroom(ax: "Axes", share: float) -> None:
    """Make room for text above the data."""
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + share * (high - low))


def name_point(ax: "Axes", text: str, point: Any, at: Any, unit: str) -> None:
    """Write a name ``at`` a place in Matplotlib's ``unit``, with a line to a point."""
    line = {"arrowstyle": "-", "color": "0.4", "linewidth": 0.5}
    box = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1}
    style: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": "small"}
    ax.annotate(text, point, at, textcoords=unit, arrowprops=line, bbox=box, **style)


def as_scale(labels: np.ndarray) -> np.ndarray | None:
    """Return labels as places on an axis, if they are numbers or times in order."""
    places = labels.astype(float) if labels.dtype.kind in "iuf" else labels
    if places.dtype.kind not in "fM" and not all(isinstance(x, date) for x in places):
        return None
    ordered = np.all(places[1:] > places[:-1]) or np.all(places[1:] < places[:-1])
    return places if ordered else None


def set_ticks(ax: "Axes", labels: np.ndarray, places: np.ndarray | None) -> None:
    """Mark the horizontal axis: at ``as_scale``'s places, or else at 0, 1, 2, ..."""
    if places is None:
        rows = np.arange(0, len(labels), -(-len(labels) // MAX_TICK_LABELS))
        texts = [escape_label(label, 18) for label in labels[rows]]
        crowded = len(texts) * (max(map(len, texts)) + 1) > 40
        ax.set_xticks(rows, texts, rotation=90 * crowded, fontsize="small")
    elif places.dtype.kind != "f":
        dates = require("matplotlib.dates", "plot")
        zone = getattr(places[0], "tzinfo", None)
        locator = dates.AutoDateLocator(zone, minticks=2, maxticks=7)
        # The offset dates the last tick, which would misdate a long axis.
        brief = np.ptp(dates.date2num(places[[0, -1]])) < 60
        formatter = dates.ConciseDateFormatter(locator, zone, show_offset=brief)
        ax.xaxis.set(major_locator=locator, major_formatter=formatter)
    elif not np.any(places % 1):
        set_integer_ticks(ax)
