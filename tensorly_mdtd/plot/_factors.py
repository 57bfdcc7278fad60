"""A model's factors, on a line or a graph, and the atoms and codes behind them."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .._backend.arrays import to_numpy
from .._base.checks import check_choice, check_integer, preview
from .._base.types import GraphLike, Mode, TensorLike
from .._base.utils import require
from .._labels.containers import labels_of
from .._labels.modes import describe_mode, is_numbering, mode_index, per_mode
from .._labels.unwrapping import read_with_nan
from .._model.cp_tensor import DictionaryCPTensor, ModelLike, fitted_model
from .._model.summary import mode_names, mode_title, row_labels
from .._selection.bootstrap import Bootstrap
from ..dictionaries import Dictionary
from ..dictionaries._adjacency import Graph, read_graph
from ..dictionaries._dictionary import get_operator, match_rows
from ._canvas import (
    MAX_TICK_LABELS,
    Key,
    add_headroom,
    as_scale,
    check_indices,
    choose_scale,
    escape_label,
    name_point,
    one_panel,
    panel_grid,
    set_integer_ticks,
    set_ticks,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ._canvas import AnyFigure

_AXIS_TITLES = {
    "period": "period, in steps",
    "position": "position",
    "frequency": "frequency, in cycles per step",
    "index": "atom",
}


def components(
    model: ModelLike,
    components: int | Iterable[int] | None = None,
    *,
    modes: Iterable[Mode] | Mode | None = None,
    window: Mapping[Key, slice] | None = None,
    bands: Bootstrap | None = None,
    level: float = 0.9,
    overlay: bool = False,
    figure: "AnyFigure | None" = None,
) -> "AnyFigure":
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
    order, rank = len(model.factors), model.rank
    shown = check_indices(components, rank, "components", range(rank)[:6])
    given: Any = range(order) if modes is None else modes
    listed = [given] if np.isscalar(given) else given
    columns = [mode_index(mode, order, model.labels, "modes") for mode in listed]
    if not columns:
        raise ValueError("modes must name at least one mode.")
    parts = _check_window(model, window)
    curves = [_stack_loadings(model, mode, bands, level) for mode in columns]
    panels = [shown] if overlay else [[component] for component in shown]
    size = 3.6 * len(columns) + 0.4, 3.3 if overlay else 1.35 * len(panels) + 0.9
    figure, grid = panel_grid(figure, len(panels), len(columns), size, sharex="col")
    for axes, mode, loadings in zip(grid.T, columns, curves, strict=True):
        labels = row_labels(model, mode)[parts[mode]]
        on_graph = getattr(model.dictionaries[mode], "has_graph", False)
        places = None if on_graph or len(labels) < 3 else as_scale(labels)
        for ax, panel in zip(axes, panels, strict=True):
            _draw_loadings(ax, loadings[:, parts[mode]], panel, labels, places)
        if places is None and len(labels) > MAX_TICK_LABELS:
            axes[-1].set(xticks=[], xlabel=f"{len(labels):,} labels")
        else:
            set_ticks(axes[-1], labels, places)
        axes[0].set_title(_title(model, mode))
    if overlay:
        entries = grid[0, 0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside lower center", ncols=6, frameon=False)
        return figure
    for ax, row in zip(grid[:, 0], shown, strict=True):
        ax.set_ylabel(f"component {row}\nweight {to_numpy(model.weights)[row]:.4g}")
    figure.align_ylabels(grid[:, 0])
    return figure


def _title(model: DictionaryCPTensor, mode: int) -> str:
    """A mode's name, ready to be drawn."""
    return escape_label(mode_title(mode_names(model)[mode]))


def _stack_loadings(
    model: DictionaryCPTensor, mode: int, bands: Bootstrap | None, level: float
) -> np.ndarray:
    """Stack a factor and, if there are bands, the two ends of its intervals."""
    if bands is not None and not hasattr(bands, "interval"):
        raise TypeError(f"bands must come from bootstrap, not {type(bands).__name__}.")
    ends = () if bands is None else bands.interval(mode, level)
    factor = to_numpy(model.factors[mode])
    if any(end.shape != factor.shape for end in ends):
        raise ValueError("bands must come from a bootstrap of this very model.")
    return np.stack([factor, *ends])


def _check_window(model: DictionaryCPTensor, window: Any) -> list[slice]:
    """Return the positions to show of each mode."""
    if isinstance(given := {} if window is None else window, Mapping):
        parts = per_mode(given, len(model.factors), model.labels, "window", slice(None))
        pairs = zip(parts, model.shape, strict=True)
        if all(isinstance(part, slice) and range(n)[part] for part, n in pairs):
            return parts
    raise ValueError(
        f"window must map modes to non-empty slices of positions, got {window!r}."
    )


def _draw_loadings(
    ax: "Axes",
    loadings: np.ndarray,
    shown: list[int],
    labels: np.ndarray,
    places: np.ndarray | None,
) -> None:
    """Draw components in one panel: as lines if they have places, and else as bars."""
    ax.axhline(0, color="0.75", linewidth=0.6, zorder=0)
    is_short, width = len(labels) <= MAX_TICK_LABELS, 0.8 / len(shown)
    for slot, component in enumerate(shown):
        column, *band = loadings[:, :, component]
        colour = f"C{component}"
        style: dict[str, Any] = {"color": colour, "label": f"component {component}"}
        at = np.arange(len(labels)) + width * (slot + 0.5) - 0.4
        if places is not None:
            ax.plot(places, column, marker="." * is_short, linewidth=1, **style)
        elif is_short:
            ax.bar(at, column, width, **style)
        else:
            ax.vlines(at, 0, column, linewidth=1.2, **style)
        if band and places is not None:
            ax.fill_between(places, *band, facecolor=colour, alpha=0.3)
        elif band:
            ax.vlines(at, *band, color="0.15", linewidth=0.7)
    if places is None and not is_short and len(shown) == 1:
        largest = np.sort(_find_largest(column, 3))
        texts = [escape_label(labels[row], 14) for row in largest]
        # Each name gets its own third of the panel. Long ones take turns on two lines.
        n_lines = 1 + (max(map(len, texts), default=0) > 9)
        add_headroom(ax, 0.3 * n_lines)
        for slot, (row, text) in enumerate(zip(largest, texts, strict=True)):
            spot = (slot + 0.5) / len(largest), 0.93 - 0.17 * (slot % n_lines)
            name_point(ax, text, (row, max(column[row], 0)), spot, "axes fraction")


def _find_largest(values: np.ndarray, count: int) -> np.ndarray:
    """The places of the ``count`` largest magnitudes, leaving out zeros."""
    largest = np.argsort(-np.abs(values), kind="stable")[:count]
    return largest[values[largest] != 0]


def graph_factor(
    model: ModelLike,
    mode: Mode,
    component: int,
    graph: GraphLike,
    *,
    positions: Mapping[Key, TensorLike] | TensorLike | None = None,
    n_labels: int = 5,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a graph, its nodes coloured and sized by one factor column.

    Parameters
    ----------
    model : DictionaryCPTensor or fitted MDTD
        The model to draw.
    mode : int or str
        The mode whose indices are the nodes, by number or name.
    component : int
        Which component.
    graph : adjacency matrix or graph
        Anything that ``graph_fourier`` takes. Labelled nodes are matched to the
        mode's labels, in whatever order they come.
    positions : mapping, DataFrame or array_like of shape (n_nodes, 2), optional
        Each node's (x, y): by label in a mapping or a two-column frame, and in the
        graph's own node order in an array. By default, a repeatable spring layout
        from NetworkX.
    n_labels : int
        How many nodes to name, from the largest in magnitude.
    ax : matplotlib Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_mdtd import DictionaryCPTensor
    >>> model = DictionaryCPTensor(np.ones(2), [np.eye(3, 2)] * 2, [None] * 2)
    >>> ax = graph_factor(model, 0, 1, np.ones((3, 3)))
    >>> [text.get_text() for text in ax.texts]
    ['1']
    """
    model = fitted_model(model)
    mode = mode_index(mode, len(model.factors), model.labels, "mode")
    (component,) = check_indices([component], model.rank, "component")
    n_labels = check_integer(n_labels, "n_labels", 0)
    links, labels = read_graph(graph), row_labels(model, mode)
    nodes = _match_nodes(links, model, mode)
    names = labels if links.labels is None else links.labels[nodes]
    networkx = require("networkx", "plot")
    drawn = networkx.from_scipy_sparse_array(links.weights)
    if positions is None:
        # Heavy edges would pull the hubs into one clump.
        layout = networkx.spring_layout(drawn, weight=None, seed=0)
        points = np.array([layout[row] for row in links.rows[nodes]])
    else:
        points = _read_positions(positions, nodes, names)
        layout = dict(zip(links.rows[nodes], points, strict=True))
    ax = one_panel(ax, (6.4, 4.8))
    weights = np.array([weight for _, _, weight in drawn.edges(data="weight")])
    widths = 0.3 + 0.9 * weights / weights.max(initial=0)
    alpha = np.clip(10 / np.sqrt(len(weights) + 1), 0.05, 0.8)
    networkx.draw_networkx_edges(drawn, layout, None, widths, "0.6", alpha=alpha, ax=ax)
    values = to_numpy(model.factors[mode])[:, component]
    _draw_nodes(ax, points, values)
    if (top := _find_largest(values, n_labels)).size:
        _name_nodes(ax, points[top], names[top])
    ax.set_title(f"{_title(model, mode)}, component {component}")
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()
    return ax


def _match_nodes(graph: Graph, model: DictionaryCPTensor, mode: int) -> np.ndarray:
    """For each index of the mode, its node's place in the caller's graph."""
    labels, where = row_labels(model, mode), describe_mode(mode, model.labels)
    named = model.labels is not None and model.labels.explicit_coords(mode) is not None
    named = named or getattr(model.dictionaries[mode], "labels", None) is not None
    if graph.labels is not None and (named or set(graph.labels) == set(labels)):
        loose = graph.loose_labels or bool(model.labels and model.labels.from_frame)
        nodes = match_rows(labels, graph.labels, f"graph and of {where}", loose)
        if len(nodes) == len(labels):
            return nodes
    if len(graph.rows) != len(labels):
        raise ValueError(
            f"graph has {len(graph.rows)} nodes, but {where} has length {len(labels)}."
        )
    return np.arange(len(labels))


def _read_positions(positions: Any, nodes: np.ndarray, names: np.ndarray) -> np.ndarray:
    """Each index's place in the picture, by its name or by its node's number."""
    rows = own.coords[0] if (own := labels_of(positions)) else None
    # Nodes that are only numbered have no use for other labels.
    if rows is not None and (not is_numbering(names) or set(names) <= set(rows)):
        places = read_with_nan(positions, "positions")
        positions = dict(zip(rows, places, strict=True))
    if isinstance(positions, Mapping):
        if lacking := [name for name in names if name not in positions]:
            raise ValueError(f"positions lacks the nodes {preview(lacking)}.")
        positions, nodes = [positions[name] for name in names], np.arange(len(nodes))
    points = read_with_nan(positions, "positions").astype(float)
    if points.shape != (len(nodes), 2) or not np.isfinite(points).all():
        raise ValueError(
            f"positions must give a finite (x, y) for each of {len(nodes)} nodes; got "
            f"shape {points.shape} with {np.sum(~np.isfinite(points))} gaps."
        )
    return points[nodes]


def _draw_nodes(ax: "Axes", points: np.ndarray, values: np.ndarray) -> None:
    """Draw a dot for each value. The largest go last, on top of any they overlap."""
    order = np.argsort(sizes := np.abs(values), kind="stable")
    largest = sizes.max() or 1
    areas = np.clip(20_000 / len(values), 12, 240) * (0.15 + 0.85 * sizes / largest)
    x, y = points[order].T
    dots = ax.scatter(x, y, s=areas[order], c=values[order], cmap="RdBu_r")
    dots.set(clim=(-largest, largest), edgecolor="0.35", linewidth=0.4, zorder=2)
    ax.figure.colorbar(dots, ax=ax, label="loading", shrink=0.7)


def _name_nodes(ax: "Axes", points: np.ndarray, names: np.ndarray) -> None:
    """Fan names out evenly around their nodes, which are often neighbours."""
    bearings = np.angle((points - points.mean(axis=0)) @ [1, 1j])
    spread = 2 * np.pi * np.argsort(np.argsort(bearings)) / len(points)
    angles = spread + np.angle(np.exp(1j * (bearings - spread)).sum())
    for name, point, angle in zip(names, points, angles, strict=True):
        offset = 28 * np.cos(angle), 22 * np.sin(angle)
        name_point(ax, escape_label(name, 18), point, offset, "offset points")


def atoms(
    dictionary: Dictionary | TensorLike,
    indices: int | Iterable[int] | None = None,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw atoms one below another, each scaled to the same height.

    Parameters
    ----------
    dictionary : Dictionary or array_like of shape (length, n_atoms)
        The atoms, in columns.
    indices : int or list of int, optional
        Which atoms. By default the first eight, or eight from all over the
        dictionary if its atoms are localised.
    ax : matplotlib Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from tensorly_mdtd.dictionaries import ramanujan
    >>> ax = atoms(ramanujan(28, max_period=3))
    >>> [tick.get_text() for tick in ax.get_yticklabels()]
    ['0: constant', '1: period 2', '2: period 3', '3: period 3']
    """
    if not isinstance(dictionary, Dictionary):
        dictionary = Dictionary(dictionary)
    length, n_atoms = dictionary.shape
    last = n_atoms if np.isfinite(dictionary.positions).any() else min(n_atoms, 8)
    default = np.unique(np.linspace(0, last - 1, 8).round().astype(int))
    shown = check_indices(indices, n_atoms, "indices", default)
    ax = one_panel(ax, (6.4, 1.0 + 0.45 * len(shown)))
    for level, atom in enumerate(get_operator(dictionary).columns(np.array(shown)).T):
        trace = 0.42 * atom / (np.abs(atom).max() or 1) - level
        ax.axhline(-level, color="0.85", linewidth=0.6, zorder=0)
        ax.plot(trace, "C0", linewidth=1, marker="." if length <= 40 else "")
    texts = [_describe_atom(dictionary, index) for index in shown]
    ax.set_yticks(-np.arange(len(shown)), texts)
    if dictionary.labels is None:
        set_integer_ticks(ax)
    else:
        set_ticks(ax, dictionary.labels, None)
    ax.set(xlabel="row", title=escape_label(f"{dictionary.kind}, {n_atoms:,} atoms"))
    return ax


def _describe_atom(dictionary: Dictionary, index: int) -> str:
    """An atom's number, with its period or frequency and its position."""
    period, frequency = dictionary.periods[index], dictionary.frequencies[index]
    facts = []
    if not np.isnan(period):
        facts.append("constant" if np.isinf(period) else f"period {period:.4g}")
    elif not np.isnan(frequency):
        facts.append(f"frequency {frequency:.3g}")
    if np.isfinite(position := dictionary.positions[index]):
        labels = dictionary.labels
        centre = position if labels is None else labels[int(position)]
        facts.append(f"at {escape_label(centre, 18)}")
    return f"{index}: {' '.join(facts)}" if facts else str(index)


def codes(
    model: ModelLike,
    mode: Mode,
    components: int | Iterable[int] | None = None,
    *,
    against: Literal["auto", "period", "frequency", "position", "index"] = "auto",
    constant: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a mode's non-zero codes against what their atoms are.

    Parameters
    ----------
    model : DictionaryCPTensor or fitted MDTD
        The model to draw.
    mode : int or str
        A mode that has a dictionary, by number or name.
    components : int or list of int, optional
        Which components. By default the first four, which are the heaviest.
    against : {"auto", "period", "frequency", "position", "index"}
        The horizontal axis. By default it is the position for localised atoms, the
        period if all periods are whole, as for Ramanujan atoms, and otherwise the
        frequency or, failing that, the atom's index.
    constant : bool
        Whether to draw the code of a periodic dictionary's constant atom, which
        tends to dwarf the rest. On an axis of periods it lies at 1.
    ax : matplotlib Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_mdtd import DictionaryCPTensor
    >>> from tensorly_mdtd.dictionaries import dct
    >>> model = DictionaryCPTensor(np.ones(2), [np.eye(9, 2)] * 2, [dct(9), None])
    >>> codes(model, 0).get_xlabel()
    'frequency, in cycles per step'
    """
    model = fitted_model(model)
    mode = mode_index(mode, len(model.factors), model.labels, "mode")
    dictionary, code = model.dictionaries[mode], to_numpy(model.codes[mode])
    if dictionary is None:
        raise ValueError(
            f"There is no dictionary on {describe_mode(mode, model.labels)}, so its "
            "code is its factor. Draw that with plot.components."
        )
    shown = check_indices(components, model.rank, "components", range(model.rank)[:4])
    along, places = _atom_axis(dictionary, against)
    hidden = np.isinf(dictionary.periods) & (not constant)
    ax, whole = one_panel(ax), not np.any(places % 1)
    ax.axhline(0, color="0.75", linewidth=0.6, zorder=0)
    for slot, index in enumerate(shown):
        used = np.flatnonzero(code[:, index] * ~hidden)
        # Side by side, where components would otherwise hide each other.
        x = places[used] + whole * 0.6 * (slot - (len(shown) - 1) / 2) / len(shown)
        style: dict[str, Any] = {"color": f"C{index}", "linewidth": 0.8}
        ax.vlines(x, 0, code[used, index], alpha=0.6, **style)
        ax.plot(x, code[used, index], "o", ms=3.5, label=f"component {index}", **style)
    # Showing the unused atoms' range too is what makes a code look sparse.
    ax.update_datalim([(places.min(), 0), (places.max(), 0)])
    if whole:
        set_integer_ticks(ax)
    elif along == "period":
        ax.set_xscale(choose_scale(places))
    ax.autoscale_view()
    if along == "frequency" and np.isnan(dictionary.periods).all():  # it has no unit
        ax.set_xlabel("graph frequency" if dictionary.has_graph else "frequency")
    else:
        ax.set_xlabel(_AXIS_TITLES[along])
    ax.set_ylabel("code, without the constant" if code[hidden].any() else "code")
    ax.set_title(_title(model, mode))
    ax.legend(fontsize="small")
    return ax


def _atom_axis(dictionary: Dictionary, against: str) -> tuple[str, np.ndarray]:
    """Choose the property to draw codes against, and return each atom's value of it."""
    check_choice(against, "against", ("auto", *_AXIS_TITLES))
    candidates = {
        "period": np.where(np.isinf(dictionary.periods), 1, dictionary.periods),
        "position": dictionary.positions,
        "frequency": dictionary.frequencies,
        "index": np.arange(dictionary.n_atoms, dtype=float),
    }
    known = [name for name, values in candidates.items() if np.isfinite(values).all()]
    if against == "auto":
        seasons = known[0] == "period" and not np.any(candidates["period"] % 1)
        seasons = seasons and "position" not in known
        against = "period" if seasons else next(x for x in known if x != "period")
    elif against not in known:
        raise ValueError(
            f"against is {against!r}, but not every atom of this {dictionary.kind} "
            f"dictionary has one. Use one of {known}."
        )
    return against, candidates[against]
