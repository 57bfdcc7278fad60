import sys
from types import SimpleNamespace

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sparse
import tensorly as tl
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tensorly_mdtd import DictionaryCPTensor, FitReport, plot
from tensorly_mdtd._labels.modes import Labels
from tensorly_mdtd.dictionaries import (
    Dictionary,
    fourier,
    graph_fourier,
    ramanujan,
    spline,
)

nan = np.nan
DAYS = pd.date_range("2024-03-01", periods=14, tz="Asia/Tokyo")
SHOPS = np.array(["a", "b", "$c^$"])
ROAD = nx.path_graph(["b", "$c^$", "a"])
PLACES = {"a": (0, 0), "b": (1, 0), "$c^$": (0, 1)}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def shops(errors=(0.5, 0.2, 0.1, 0.01), **report):
    """Two components over 3 shops and 14 days; the first has a period of 3."""
    code = np.zeros((4, 2))
    code[0], code[2, 0] = 0.9, -0.4
    return DictionaryCPTensor(
        tl.tensor(np.array([5.0, 2.0])),
        [tl.tensor(np.array([[0.6, 0], [0, 1], [-0.8, 0]])), tl.tensor(code)],
        [None, ramanujan(14, 3)],
        labels=Labels(("shop", "day"), (SHOPS, np.array(DAYS))),
        report=FitReport("converged", errors, tuple(e**2 for e in errors), **report),
    )


def one_mode(column, atoms=None, coords=None):
    labels = None if coords is None else Labels(("x", "y"), (np.array(coords), None))
    codes = [np.array(column, float)[:, None], np.ones((1, 1))]
    return DictionaryCPTensor(np.ones(1), codes, [atoms, None], labels=labels)


def texts(items):
    return [item.get_text() for item in items]


def line(ax, label):
    (found,) = [line for line in ax.lines if line.get_label() == label]
    return found.get_xydata().T


def test_components_by_mode(backend):
    model = shops()
    figure = plot.components(model)
    bars, curve, last_bars, _ = figure.axes
    assert (bars.get_title(), curve.get_title()) == ("shop", "day")
    assert last_bars.get_ylabel() == "component 1\nweight 2"
    assert [bar.get_height() for bar in bars.patches] == [0.6, 0, -0.8]
    assert texts(last_bars.get_xticklabels()) == ["a", "b", r"\$c^\$"]
    assert list(curve.lines[-1].get_xdata()) == list(DAYS)
    assert_array_equal(curve.lines[-1].get_ydata(), tl.to_numpy(model.factors[1])[:, 0])


def test_chosen_components_in_a_given_figure_with_local_dates():
    figure = plt.figure(figsize=(6, 2))
    assert plot.components(shops(), 1, modes="day", figure=figure) is figure
    (ax,) = figure.axes
    assert_allclose(ax.lines[-1].get_ydata(), 0.9 / 14**0.5)
    assert ax.get_xticklabels()[0].get_text() == "Mar"
    assert ax.get_xticks()[0] == ax.lines[-1].get_xydata()[0, 0]


def test_a_window_shows_part_of_a_mode():
    bars, curve = plot.components(shops(), 0, window={"day": slice(2, 9)}).axes
    assert len(bars.patches) == 3
    assert list(curve.lines[-1].get_xdata()) == list(DAYS[2:9])
    for window in (slice(3), {"day": 3}, {"day": slice(20, 30)}):
        with pytest.raises(ValueError, match="window must map"):
            plot.components(shops(), window=window)


def test_the_largest_of_many_bars_are_named():
    column = np.zeros(40)
    column[[30, 4]] = 1, -2
    names = [f"station number {i}" if i == 30 else f"s{i}" for i in range(40)]
    ax = plot.components(one_mode(column, coords=names), modes=[0]).axes[0]
    assert texts(ax.texts) == ["s4", "station numbe…"]
    assert [text.xy for text in ax.texts] == [(4, 0), (30, 1)]


@pytest.mark.parametrize(
    ("atoms", "coords", "n_bars"),
    [
        (None, None, 0),
        (None, [2.5, 1.5, 0.5], 0),
        (None, DAYS[:3].tz_localize(None), 0),
        (None, [3, 1, 2], 3),
        (graph_fourier(nx.path_graph(3)), None, 3),
    ],
)
def test_only_ordered_modes_are_joined_by_a_line(atoms, coords, n_bars):
    ax = plot.components(one_mode([1, 2, 3], atoms, coords), modes=0).axes[0]
    assert (len(ax.patches), len(ax.lines)) == (n_bars, 1 if n_bars else 2)


def test_codes_against_periods(backend):
    _, ax = plt.subplots()
    assert plot.codes(shops(), "day", 0, ax=ax) is ax
    assert_array_equal(line(ax, "component 0"), [[3], [-0.4]])
    assert ax.get_ylabel() == "code, without the constant"
    ax = plot.codes(shops(), "day", constant=True)
    assert_allclose(line(ax, "component 0"), [[0.85, 2.85], [0.9, -0.4]])
    assert_allclose(line(ax, "component 1"), [[1.15], [0.9]])


@pytest.mark.parametrize(
    ("atoms", "against", "title", "place"),
    [
        (fourier(50, 7), "auto", "frequency, in cycles per step", 3 / 50),
        (fourier(50, 7), "period", "period, in steps", 50 / 3),
        (spline(41, 5), "auto", "position", spline(41, 5).positions[-1]),
        (graph_fourier(nx.path_graph(3)), "auto", "graph frequency", 3),
        (Dictionary(np.eye(2), frequencies=[0, 9]), "auto", "frequency", 9),
        (Dictionary(np.eye(3)), "auto", "atom", 2),
    ],
)
def test_codes_lie_where_their_atoms_do(atoms, against, title, place):
    ax = plot.codes(one_mode(np.eye(atoms.n_atoms)[-1], atoms), 0, against=against)
    assert ax.get_xlabel() == title
    assert_allclose(line(ax, "component 0"), [[place], [1]])


def test_atoms_are_stacked_and_described():
    ax = plot.atoms(np.array([[2.0, 0], [-1, 0]]))
    assert_allclose(ax.lines[1].get_ydata(), [0.42, -0.21])
    assert_allclose(ax.lines[3].get_ydata(), [-1, -1])
    assert texts(ax.get_yticklabels()) == ["0", "1"]

    ax = plot.atoms(graph_fourier(ROAD), 2)
    assert texts(ax.get_yticklabels()) == ["2: frequency 3"]
    assert texts(ax.get_xticklabels()) == ["b", r"\$c^\$", "a"]

    spikes = Dictionary(np.eye(20), positions=range(20), labels=range(100, 120))
    ticks = texts(plot.atoms(spikes).get_yticklabels())
    assert (len(ticks), ticks[-1]) == (8, "19: at 119")


def drawn_nodes(ax):
    dots = ax.collections[1]
    return dict(zip(map(tuple, dots.get_offsets()), dots.get_array(), strict=True))


@pytest.mark.parametrize(
    ("graph", "positions"),
    [
        (ROAD, PLACES),
        (ROAD, [PLACES[node] for node in ROAD]),
        (nx.to_pandas_adjacency(ROAD), pd.DataFrame(PLACES).T),
        (nx.to_numpy_array(ROAD, list(SHOPS)), PLACES),
    ],
)
def test_nodes_are_matched_by_label(graph, positions):
    ax = plot.graph_factor(shops(), "shop", 0, graph, positions=positions)
    assert drawn_nodes(ax) == {(0, 0): 0.6, (1, 0): 0, (0, 1): -0.8}
    edges = {frozenset(map(tuple, ends)) for ends in ax.collections[0].get_segments()}
    assert edges == {frozenset([(0, 1), (0, 0)]), frozenset([(0, 1), (1, 0)])}
    named = {text.get_text(): tuple(text.xy) for text in ax.texts}
    assert named == {"a": (0, 0), r"\$c^\$": (0, 1)}
    assert ax.collections[1].get_clim() == (-0.8, 0.8)
    ax.figure.canvas.draw()


def test_a_graph_without_edges_has_its_nodes_drawn():
    ax = plot.graph_factor(shops(), 0, 0, np.zeros((3, 3)))
    assert sorted(ax.collections[-1].get_array()) == [-0.8, 0, 0.6]


def test_the_layout_ignores_the_order_of_nodes():
    graphs = ROAD, nx.path_graph(["a", "$c^$", "b"])
    first, second = (plot.graph_factor(shops(), 0, 0, g, n_labels=0) for g in graphs)
    assert drawn_nodes(first) == drawn_nodes(second)
    assert not first.texts


@pytest.mark.parametrize(("nodes", "name"), [([2, 0, 1], "0"), ("xyz", "x")])
def test_graphs_on_an_unlabelled_mode(nodes, name):
    places = dict(zip(nodes, [(0, 0), (1, 1), (2, 0)], strict=True))
    ax = plot.graph_factor(
        one_mode([1, 0, 0]), 0, 0, nx.path_graph(nodes), positions=places
    )
    (text,) = ax.texts
    assert text.get_text() == name
    assert tuple(text.xy) == {str(node): xy for node, xy in places.items()}[name]


def test_convergence_shades_the_ramp_and_the_refit():
    top, bottom = plot.convergence(shops(n_ramp=2, n_refit=1)).axes
    assert_array_equal(
        top.lines[0].get_xydata().T, [[1, 2, 3, 4], [0.5, 0.2, 0.1, 0.01]]
    )
    assert_allclose(bottom.lines[0].get_ydata(), [0.25, 0.04, 0.01, 1e-4])
    spans = [(p.get_label(), p.get_x(), p.get_width()) for p in top.patches]
    assert spans == [("penalty rising", 0.5, 2), ("refit", 3.5, 1)]
    assert (top.get_yscale(), top.get_title()) == ("log", "converged at sweep 4")

    exact = plot.convergence(shops((0.5, 0.0))).axes[0]
    assert (exact.get_yscale(), len(exact.patches)) == ("linear", 0)


def test_size_against_error():
    small = one_mode([1, 0])
    small.report = FitReport("converged", (0.9, 0.7))
    ax = plot.size_error([shops(), small], {"CP": ([900, 30], [0.1, 0.2])})
    assert_array_equal(line(ax, "MDTD"), [[2, 6], [0.7, 0.01]])
    assert_array_equal(line(ax, "CP"), [[30, 900], [0.2, 0.1]])
    assert texts(ax.get_legend().get_texts()) == ["MDTD", "CP"]
    assert_array_equal(line(plot.size_error(small), "MDTD"), [[2], [0.7]])


@pytest.mark.parametrize(("last", "drawn"), [(-1e30, 0), (40, 40)])
def test_rank_scores(last, drawn):
    scores = {"core_consistency": [last, 100, 99], "holdout": [0.2, 5, nan]}
    estimate = SimpleNamespace(rank=2, ranks=(3, 1, 2), method="holdout", scores=scores)
    left, right = plot.rank_scores(estimate).axes
    assert_array_equal(left.lines[0].get_xydata().T, [[1, 2, 3], [100, 99, drawn]])
    assert (left.get_legend() is not None) == (last < 0)
    assert_array_equal(right.lines[0].get_ydata(), [5, nan, 0.2])
    assert right.get_title() == "held-out error: chose rank 2"
    assert list(right.lines[-1].get_xdata()) == [2, 2]


FULL = np.arange(12.0).reshape(2, 6)
GAPPY = np.where(FULL == 9, nan, FULL)


def assert_second_row(ax):
    assert_array_equal(line(ax, "observed")[1], [6, 7, 8, nan, 10, 11])
    assert_array_equal(line(ax, "filled")[1], [nan, nan, 8, 9, 10, nan])


def test_filled_values_and_their_band(backend):
    gappy, full = tl.tensor(GAPPY), tl.tensor(FULL)
    ax = plot.filled(gappy, full, (-1, slice(None)), full - 3, full + 4)
    assert_second_row(ax)
    corners = {tuple(xy) for xy in ax.collections[0].get_paths()[0].vertices}
    assert corners == {(2, 8), (3, 6), (3, 13), (4, 10)}
    assert (ax.get_title(), ax.get_xlabel()) == ("mode 0 = 1", "mode 1")


@pytest.mark.parametrize(
    ("tensor", "options"),
    [
        (GAPPY.tolist(), {}),
        (np.ma.masked_equal(FULL, 9), {}),
        (FULL, {"mask": FULL != 9}),
        (sparse.COO.from_numpy(GAPPY, fill_value=nan), {}),
        (scipy.sparse.csr_array(GAPPY), {}),
    ],
)
def test_every_way_to_mark_gaps(tensor, options):
    assert_second_row(plot.filled(tensor, FULL, {0: 1}, **options))


def labelled(values):
    return xr.DataArray(values, {"shop": ["a", "b"], "day": DAYS[:6]})


def test_fibres_by_label():
    shuffled = labelled(FULL).sel(shop=["b", "a"]).T
    ax = plot.filled(labelled(GAPPY), shuffled, {"shop": "b"})
    assert_second_row(ax)
    assert (ax.get_title(), ax.get_xlabel()) == ("shop = b", "day")

    window = {"shop": "b", "day": slice("2024-03-04", "2024-03-05")}
    ax = plot.filled(GAPPY, labelled(FULL), window)
    assert list(ax.lines[1].get_xdata()) == list(DAYS[3:5])
    assert_array_equal(line(ax, "filled")[1], [9, 10])

    ax = plot.filled(labelled(GAPPY), FULL, {"day": "2024-03-04"})
    assert_array_equal(line(ax, "filled")[1], [3, 9])
    assert texts(ax.get_xticklabels()) == ["a", "b"]


def on_road(graph=ROAD, **options):
    return plot.graph_factor(shops(), "shop", 0, graph, **options)


@pytest.mark.parametrize(
    ("draw", "error", "message"),
    [
        (lambda: plot.components(FULL), TypeError, "model must be"),
        (lambda: plot.components(shops(), 2), ValueError, "among 0 to 1"),
        (lambda: plot.components(shops(), modes=[]), ValueError, "at least one mode"),
        (lambda: plot.components(shops(), figure=1), TypeError, "figure must be"),
        (lambda: plot.codes(shops(), "shop"), ValueError, "no dictionary on mode 0"),
        (lambda: plot.codes(shops(), 1, against="position"), ValueError, "Use one of"),
        (lambda: plot.atoms(FULL, ax=[]), TypeError, "ax must be"),
        (lambda: on_road(nx.path_graph("abz")), ValueError, "unexpected: 'z'"),
        (lambda: on_road(np.ones((2, 2))), ValueError, "2 nodes.*length 3"),
        (lambda: on_road(positions={"a": (0, 0)}), ValueError, "lacks the nodes b"),
        (lambda: on_road(positions=np.eye(3)), ValueError, r"finite \(x, y\)"),
        (lambda: plot.convergence(one_mode([1])), ValueError, "no history"),
        (lambda: plot.size_error([]), ValueError, "at least one model"),
        (lambda: plot.size_error(shops(), {"CP": ([1, 2], 1)}), ValueError, "'CP'"),
        (lambda: plot.rank_scores(3), TypeError, "result of estimate_rank"),
        (lambda: plot.filled(GAPPY, FULL, 0, FULL), ValueError, "both lower and upper"),
        (lambda: plot.filled(GAPPY, FULL.T, 0), ValueError, "filled must.*shape"),
        (lambda: plot.filled(GAPPY, FULL, (0, 1)), ValueError, "all but one"),
        (lambda: plot.filled(GAPPY, FULL, 2), IndexError, "length 2"),
        (lambda: plot.filled(GAPPY, FULL, (0, slice(7, 9))), IndexError, "length 6"),
        (lambda: plot.filled(labelled(GAPPY), FULL, {"shop": 0}), ValueError, "'a' to"),
    ],
)
def test_bad_arguments_leave_no_figure_open(draw, error, message):
    with pytest.raises(error, match=message):
        draw()
    assert not plt.get_fignums()


def test_without_matplotlib_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match='"plot" extra'):
        plot.atoms(FULL)
