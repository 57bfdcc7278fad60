"""A factor drawn on the graph of its mode."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from .._api.checks import check_integer, preview
from .._api.optional import require
from .._api.types import GraphLike, Mode, TensorLike
from .._backend.arrays import to_numpy
from .._containers.carriers import with_gaps_as_nan
from .._containers.labels import describe_mode, is_numbering, labels_of, mode_index
from .._model import DictionaryCPTensor, ModelLike, fitted_model
from .._model.naming import mode_names, mode_title, row_labels
from ..dictionaries._adjacency import Graph, read_graph
from ..dictionaries._alignment import row_order
from ._canvas import Key, chosen, literal, one_panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    (component,) = chosen([component], model.rank, "component")
    n_labels = check_integer(n_labels, "n_labels", 0)
    links, labels = read_graph(graph), row_labels(model, mode)
    nodes = _matching_nodes(links, model, mode)
    names = labels if links.labels is None else links.labels[nodes]
    points = _points(positions, links, nodes, names)
    values = to_numpy(model.factors[mode])[:, component]
    ax = one_panel(ax, (6.4, 4.8))
    _draw_edges(ax, links.weights[links.rows[nodes]][:, links.rows[nodes]], points)
    _draw_nodes(ax, points, values)
    _name_nodes(ax, points, values, names, n_labels)
    title = literal(mode_title(mode_names(model)[mode]))
    ax.set_title(f"{title}, component {component}")
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()
    return ax


def _matching_nodes(graph: Graph, model: DictionaryCPTensor, mode: int) -> np.ndarray:
    """For each index of the mode, its node's place in the caller's graph."""
    labels, where = row_labels(model, mode), describe_mode(mode, model.labels)
    named = model.labels is not None and model.labels.naming(mode) is not None
    named = named or getattr(model.dictionaries[mode], "labels", None) is not None
    if graph.labels is not None and (named or set(graph.labels) == set(labels)):
        loose = graph.loose_labels or bool(model.labels and model.labels.from_frame)
        nodes = row_order(labels, graph.labels, f"graph and of {where}", loose)
        if len(nodes) == len(labels):
            return nodes
    if len(graph.rows) != len(labels):
        raise ValueError(
            f"graph has {len(graph.rows)} nodes, but {where} has length {len(labels)}."
        )
    return np.arange(len(labels))


def _points(
    positions: Any, graph: Graph, nodes: np.ndarray, names: np.ndarray
) -> np.ndarray:
    """Each index's place in the picture."""
    if positions is None:
        networkx = require("networkx", "plot")
        drawn = networkx.from_scipy_sparse_array(graph.weights)
        # Heavy edges would pull the hubs into one clump.
        layout = networkx.spring_layout(drawn, weight=None, seed=0)
        return np.array([layout[row] for row in graph.rows[nodes]])
    rows = own.coords[0] if (own := labels_of(positions)) else None
    # Nodes that are only numbered have no use for other labels.
    if rows is not None and (not is_numbering(names) or set(names) <= set(rows)):
        places = with_gaps_as_nan(positions, "positions")
        positions = dict(zip(rows, places, strict=True))
    if isinstance(positions, Mapping):
        if lacking := [name for name in names if name not in positions]:
            raise ValueError(f"positions lacks the nodes {preview(lacking)}.")
        positions, nodes = [positions[name] for name in names], np.arange(len(nodes))
    points = with_gaps_as_nan(positions, "positions").astype(float)
    if points.shape != (len(nodes), 2) or not np.isfinite(points).all():
        raise ValueError(
            f"positions must give a finite (x, y) for each of {len(nodes)} nodes; got "
            f"shape {points.shape} with {np.sum(~np.isfinite(points))} gaps."
        )
    return points[nodes]


def _draw_edges(
    ax: "Axes", weights: scipy.sparse.csr_array, points: np.ndarray
) -> None:
    edges = scipy.sparse.triu(weights, format="coo")
    lines = require("matplotlib.collections", "plot").LineCollection(
        np.stack([points[edges.row], points[edges.col]], axis=1),
        linewidths=0.3 + 0.9 * edges.data,
        colors="0.6",
        alpha=float(np.clip(10 / np.sqrt(edges.nnz + 1), 0.05, 0.8)),
        zorder=1,
    )
    ax.add_collection(lines)


def _draw_nodes(ax: "Axes", points: np.ndarray, values: np.ndarray) -> None:
    # The largest go last, on top of any that they overlap.
    order = np.argsort(np.abs(values), kind="stable")
    largest = np.abs(values).max() or 1
    area = np.clip(20_000 / len(values), 12, 240)
    dots = ax.scatter(
        points[order, 0],
        points[order, 1],
        c=values[order],
        s=area * (0.15 + 0.85 * np.abs(values[order]) / largest),
        cmap="RdBu_r",
        vmin=-largest,
        vmax=largest,
        edgecolors="0.35",
        linewidths=0.4,
        zorder=2,
    )
    ax.figure.colorbar(dots, ax=ax, label="loading", shrink=0.7)


def _name_nodes(
    ax: "Axes", points: np.ndarray, values: np.ndarray, names: np.ndarray, count: int
) -> None:
    top = np.argsort(-np.abs(values), kind="stable")[:count]
    top = top[values[top] != 0]
    if not top.size:
        return
    # The largest nodes are often neighbours, so their names fan out around them.
    away = points[top] - points[top].mean(axis=0)
    bearings = np.arctan2(away[:, 1], away[:, 0])
    order = np.argsort(bearings)
    spread = 2 * np.pi * np.arange(len(top)) / len(top)
    angles = spread + np.angle(np.exp(1j * (bearings[order] - spread)).sum())
    for node, angle in zip(top[order], angles, strict=True):
        ax.annotate(
            literal(names[node], 18),
            points[node],
            (28 * np.cos(angle), 22 * np.sin(angle)),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize="small",
            bbox={"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1},
            arrowprops={"arrowstyle": "-", "color": "0.2", "linewidth": 0.6},
        )
