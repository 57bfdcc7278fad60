"""Figures, axes and ticks, set up in the same way for every plot."""

import datetime
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import check_integer
from .._base.utils import require
from .._model.summary import label_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure, SubFigure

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
    figure: "Figure | SubFigure | None",
    n_rows: int,
    n_columns: int,
    size: tuple[float, float],
    **options: Any,
) -> tuple["Figure | SubFigure", np.ndarray]:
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


def set_integer_ticks(axis: "Axis") -> None:
    """Put ticks at integers only."""
    ticker = require("matplotlib.ticker", "plot")
    options = {"steps": [1, 2, 5, 10], "integer": True, "min_n_ticks": 1}
    axis.set_major_locator(ticker.MaxNLocator("auto", **options))


def set_log_scale_if_wide(ax: "Axes", direction: str, values: ArrayLike) -> None:
    """Make the x or y axis logarithmic if positive values span a factor of ten."""
    values = np.asarray(values, dtype=float)
    values = values[np.isfinite(values)]
    if not (values.size and 0 < 10 * values.min() < values.max()):
        return
    ax.set(**{f"{direction}scale": "log"})
    if values.max() < 1000 * values.min():
        ticker = require("matplotlib.ticker", "plot")
        axis = getattr(ax, f"{direction}axis")
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:,g}")
        axis.set_minor_formatter(ticker.NullFormatter())


def as_scale(labels: np.ndarray) -> np.ndarray | None:
    """Return labels as places on an axis, if they are numbers or times in order."""
    if labels.dtype.kind == "O" and all(isinstance(x, datetime.date) for x in labels):
        places = labels
    elif labels.dtype.kind in "iuf":
        places = labels.astype(float)
    elif labels.dtype.kind == "M":
        places = labels
    else:
        return None
    ordered = np.all(places[1:] > places[:-1]) or np.all(places[1:] < places[:-1])
    return places if ordered else None


def mark_scale(ax: "Axes", places: np.ndarray, n_ticks: int = 7) -> None:
    """Give the horizontal axis ticks that suit ``as_scale``'s result."""
    if places.dtype.kind != "f":
        dates = require("matplotlib.dates", "plot")
        zone = getattr(places[0], "tzinfo", None)
        locator = dates.AutoDateLocator(zone, minticks=2, maxticks=n_ticks)
        ax.xaxis.set_major_locator(locator)
        # The offset dates the last tick, which would misdate a long axis.
        brief = np.ptp(dates.date2num(places[[0, -1]])) < 60
        formatter = dates.ConciseDateFormatter(locator, zone, show_offset=brief)
        ax.xaxis.set_major_formatter(formatter)
    elif not np.any(places % 1):
        set_integer_ticks(ax.xaxis)


def mark_rows(ax: "Axes", labels: np.ndarray, limit: int = MAX_TICK_LABELS) -> None:
    """Name the places 0, 1, ... on the horizontal axis, or evenly many of them."""
    rows = np.arange(0, len(labels), -(-len(labels) // limit))
    texts = [escape_label(label, 18) for label in labels[rows]]
    crowded = len(texts) * (max(map(len, texts)) + 1) > 40
    ax.set_xticks(rows, texts, rotation=90 * crowded, fontsize="small")
