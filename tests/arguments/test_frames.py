"""Frames and tables are matched by label, at every entry point."""

import contextlib
import functools
import warnings

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import xarray as xr
from helpers import distance, full, quiet_fit, to_numpy
from hypothesis import given, settings
from hypothesis import strategies as st

from tensorly_mdtd import (
    MDTD,
    core_consistency,
    dictionary_parafac,
    estimate_rank,
    factor_frame,
    find_outliers,
    penalty_path,
    plot,
)
from tensorly_mdtd.dictionaries import (
    Dictionary,
    concatenate,
    cooccurrence_graph,
    dct,
    graph_fourier,
    spatial,
    spline,
)

RNG = np.random.default_rng(0)
SITES, YEARS = list("abcde"), np.arange(2001, 2009)
FACTORS = [RNG.uniform(0.5, 2, (8, 2)), RNG.uniform(0.5, 2, (5, 2))]
VALUES = FACTORS[0] @ FACTORS[1].T + RNG.normal(0, 0.05, (8, 5))
SEEN = (np.arange(8)[:, None] + 2 * np.arange(5)) % 7 != 0
ATOMS, POINTS = RNG.normal(size=(5, 3)), RNG.normal(size=(5, 2))
EDGES = np.triu(RNG.uniform(1, 2, (5, 5)), 1)
EDGES += EDGES.T
FRAME = pd.DataFrame(VALUES, YEARS, SITES).rename_axis(index="year", columns="site")
MIXED = [3, 0, 4, 1, 2]
KINDS = {
    "xarray": xr.DataArray,
    "pandas": lambda frame: frame,
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow columns": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "polars": lambda frame: pl.DataFrame(frame.rename(columns=str).to_dict("list")),
    "arrow": lambda frame: pa.table(frame.rename(columns=str).to_dict("list")),
}
WITH_ROWS = ["xarray", "pandas", "nullable", "arrow columns"]
START = np.ones(2), FACTORS
FIXED = {"init": START, "n_iter_max": 3, "tol": 0, "l1_reg": 0}


@contextlib.contextmanager
def silence():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield


def by_site(values, columns=None):
    frame = pd.DataFrame(values, SITES, columns)
    return frame.rename_axis(index="site", columns="other")


def by_year(values):
    return pd.DataFrame(values, FRAME.index).rename_axis(columns="other")


def like_frame(values):
    return pd.DataFrame(values, FRAME.index, FRAME.columns)


def fitted(tensor=FRAME, atoms=None, **options):
    return quiet_fit(tensor, 2, atoms, **{**FIXED, **options})


def estimator(tensor=FRAME):
    return MDTD(2, **FIXED).fit(tensor)


def labelled_fit(tensor):
    """A fit in which every other argument has to follow the tensor."""
    start = None, [by_year(FACTORS[0]), by_site(FACTORS[1])]
    model = fitted(tensor, {1: by_site(ATOMS)}, mask=like_frame(SEEN), init=start)
    rows, columns = (factor_frame(model, mode).sort_index() for mode in (0, 1))
    return full((model.weights, [rows, columns]))


def with_atoms(build):
    return lambda given: full(fitted(atoms={1: build(given)}))


# Each argument, and a result that depends on its being in the right order.
ARGUMENTS = {
    "tensor": (FRAME, labelled_fit),
    "mask": (like_frame(SEEN), lambda mask: full(fitted(mask=mask))),
    "new data": (FRAME * 2, lambda new: np.sort(estimator().transform(new), axis=0)),
    "outliers": (FRAME, lambda x: find_outliers(fitted(), x, threshold=0.03)),
    "consistency": (FRAME + 1, lambda x: core_consistency(fitted(), x)),
    "cooccurrence": (
        like_frame(SEEN * (VALUES > 3)),
        with_atoms(lambda x: graph_fourier(cooccurrence_graph(x, 1), 3)),
    ),
    "dictionary": (by_site(ATOMS), with_atoms(lambda atoms: atoms)),
    "Dictionary": (by_site(ATOMS), with_atoms(Dictionary)),
    "joined": (by_site(ATOMS), with_atoms(concatenate)),
    "adjacency": (by_site(EDGES, SITES), with_atoms(lambda x: graph_fourier(x, 3))),
    "points": (by_site(POINTS), with_atoms(lambda points: spatial(points, 3))),
    "init": (
        by_site(FACTORS[1]),
        lambda x: full(fitted(init=(None, [by_year(FACTORS[0]), x]))),
    ),
}
# The rows of the last six are sites, which a Polars or Arrow table cannot name. The
# dtypes of the columns and the library of a table are varied for the first two only.
CASES = [
    (argument, kind)
    for place, argument in enumerate(ARGUMENTS)
    for kind in (
        KINDS if place < 2 else ["xarray", "pandas"] + ["polars"] * (place < 6)
    )
]


@functools.cache
def unshuffled(argument):
    frame, result = ARGUMENTS[argument]
    return result(frame)


@pytest.mark.parametrize(("argument", "kind"), CASES)
@settings(max_examples=max(settings().max_examples // 10, 4))
@given(data=st.data())
def test_shuffling_an_argument_changes_nothing(argument, kind, data):
    frame, result = ARGUMENTS[argument]
    rows, columns = (data.draw(st.permutations(range(n))) for n in frame.shape)
    shuffled = frame.iloc[rows if kind in WITH_ROWS else slice(None), columns]
    np.testing.assert_allclose(
        result(KINDS[kind](shuffled)), unshuffled(argument), 1e-6
    )


@pytest.mark.parametrize("kind", KINDS)
def test_a_frame_is_fitted_as_its_values_are(kind, backend):
    model = fitted(KINDS[kind](FRAME.where(SEEN)))
    assert distance(model, fitted(VALUES, mask=SEEN)) < 1e-5
    assert list(factor_frame(model, 1).index) == SITES


def test_named_axes_are_matched_by_name():
    expected = fitted(VALUES, [None, ATOMS], mask=SEEN)
    model = fitted(atoms={"site": by_site(ATOMS).T}, mask=like_frame(SEEN).T)
    assert distance(model, expected) < 1e-10
    np.testing.assert_allclose(
        estimator().transform(FRAME.T), estimator(VALUES).transform(VALUES)
    )


def test_a_series_masks_whole_slices():
    keep = pd.Series([True, False, True, True, True], FRAME.columns)
    expected = fitted(VALUES, mask=keep.to_numpy()[None])
    assert distance(fitted(mask=keep.iloc[MIXED]), expected) < 1e-10


@pytest.mark.parametrize("wrap", [np.asarray, pd.DataFrame, xr.DataArray])
def test_a_mask_with_no_labels_moves_with_new_data(wrap):
    mask = wrap(SEEN[:, MIXED])
    found = estimator().transform(FRAME.iloc[:, MIXED], mask=mask)
    np.testing.assert_allclose(found, estimator(VALUES).transform(VALUES, mask=SEEN))


def test_a_labelled_mask_of_bare_new_data_follows_the_model():
    found = estimator().transform(VALUES, mask=like_frame(SEEN).iloc[:, MIXED])
    np.testing.assert_allclose(found, estimator(VALUES).transform(VALUES, mask=SEEN))


def test_rank_and_path_match_by_label():
    def results(tensor, atoms, mask):
        options = {"mask": mask, "random_state": 0, "n_iter_max": 20}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            estimate = estimate_rank(tensor, [1, 2], {1: atoms}, **options)
            path = penalty_path(tensor, [1], {1: atoms}, l1_regs=2, **options)
        return [
            *estimate.scores[estimate.method],
            *estimate.scores["bic"],
            *(model.report.errors[-1] for model in path),
        ]

    found = results(FRAME, by_site(ATOMS).iloc[MIXED], like_frame(SEEN)[::-1])
    np.testing.assert_allclose(found, results(VALUES, ATOMS, SEEN), 1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_a_column_that_the_model_lacks_is_refused(kind):
    with pytest.raises(ValueError, match="missing: 'e'; unexpected: 'z'"):
        estimator().transform(KINDS[kind](FRAME.rename(columns={"e": "z"})))


@pytest.mark.parametrize("kind", KINDS)
def test_respelled_labels_are_named_and_not_matched_by_position(kind):
    respelled = FRAME.rename(columns=str.upper)
    with pytest.raises(ValueError, match="missing: 'a'.*unexpected: 'A'"):
        estimator().transform(KINDS[kind](respelled))
    with pytest.raises(ValueError, match="missing: 'a'.*unexpected: 'A'"):
        fitted(mask=KINDS[kind](respelled > 0))


def test_coordinates_with_no_index_are_labels():
    array = xr.DataArray(FRAME).drop_indexes(["year", "site"])
    found = estimator(array).transform(array.isel(site=MIXED))
    np.testing.assert_allclose(found, estimator(VALUES).transform(VALUES))


@pytest.mark.parametrize("layout", ["%d-%b-%y", "%Y%m%d", "%d/%m/%Y", "%b %d, %Y"])
def test_dates_meet_the_text_that_spells_them(layout):
    days = pd.date_range("2024-01-28", periods=8)
    mask = like_frame(SEEN).set_axis(days.strftime(layout))[::-1]
    model = fitted(FRAME.set_axis(days), mask=mask)
    assert distance(model, fitted(VALUES, mask=SEEN)) < 1e-10


@pytest.mark.parametrize(
    ("tensor", "atoms"),
    [
        (pd.DataFrame(VALUES), Dictionary(ATOMS, labels=SITES)),
        (FRAME, pd.DataFrame(ATOMS)),
        (FRAME, Dictionary(ATOMS[MIXED], labels=MIXED)),
        (xr.DataArray(FRAME), pd.DataFrame(ATOMS)),
        (xr.DataArray(FRAME.set_axis(MIXED, axis=1)), pd.DataFrame(ATOMS)),
    ],
)
def test_default_numbers_beside_other_labels_go_by_position(tensor, atoms):
    with silence():
        model = dictionary_parafac(tensor, 2, {1: atoms}, **FIXED)
    assert distance(model, fitted(VALUES, {1: ATOMS})) < 1e-10


def test_default_numbers_follow_a_reordering_of_themselves():
    frame = pd.DataFrame(VALUES)
    found = estimator(frame).transform(frame[frame.columns[::-1]])
    np.testing.assert_allclose(found, estimator(VALUES).transform(VALUES))


def test_default_numbers_leave_the_naming_to_a_dictionary():
    model = fitted(pd.DataFrame(VALUES), {1: Dictionary(ATOMS, labels=SITES)})
    assert list(factor_frame(model, 1).index) == SITES


@pytest.mark.parametrize("wrap", [pd.DataFrame, xr.DataArray])
def test_a_range_of_years_is_labels(wrap):
    atoms = pd.DataFrame(dct(8, 3).matrix[::-1], pd.RangeIndex(2008, 2000, -1))
    expected = fitted(VALUES, {0: dct(8, 3).matrix})
    assert distance(fitted(wrap(FRAME), {0: atoms}), expected) < 1e-10


def test_a_window_that_has_moved_on_can_start_a_fit_but_not_fix_it():
    later, start = FRAME.set_axis(YEARS + 1), fitted()
    with pytest.warns(UserWarning, match="differ, so they are matched by position"):
        model = dictionary_parafac(later, 2, **{**FIXED, "init": start})
    assert distance(model, fitted(VALUES, init=start)) < 1e-10
    with pytest.raises(ValueError, match="missing: 2009; unexpected: 2001"):
        fitted(later, init=start, fixed_modes=[0])


def test_a_list_of_frames_in_different_orders_is_refused():
    mixed = FRAME.iloc[:, MIXED]
    for other in (
        mixed,
        mixed.rename(columns=str.upper),
        mixed.rename(columns={"a": "z"}),
    ):
        with pytest.raises(ValueError, match="same labels in different orders"):
            quiet_fit([FRAME, other], 1)
    assert quiet_fit([FRAME[:4], FRAME[2:6]], 1).shape == (2, 4, 5)


def test_summaries_answer_to_names_and_numbers():
    component = fitted().summary()[0]
    assert list(component.top) == ["year", "site"]
    assert component.top[1] == component.top["site"]


@pytest.mark.parametrize("wrap", [pd.DataFrame, xr.DataArray])
def test_factor_frame_keeps_levels_and_zones(wrap):
    rows = pd.MultiIndex.from_product([["u", "v"], range(4)], names=["farm", "plot"])
    columns = pd.date_range("2024", periods=5, tz="Asia/Tokyo", name="day")
    model = fitted(wrap(pd.DataFrame(VALUES, rows, columns)))
    pd.testing.assert_index_equal(factor_frame(model, 0).index, rows)
    assert list(factor_frame(model, "day").index) == list(columns)


DAYS = pd.date_range("2024-01-01", periods=8)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (DAYS.as_unit("ns"), DAYS.to_numpy().astype("M8[D]")),
        (DAYS.as_unit("s"), list(DAYS)),
        (DAYS, list(DAYS.date)),
        (DAYS, list(DAYS.to_pydatetime())),
        (DAYS, xr.date_range("2024-01-01", periods=8, use_cftime=True)),
        (DAYS.tz_localize("UTC"), DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo")),
        (DAYS - DAYS[0], np.arange(8).astype("m8[D]")),
        (DAYS - DAYS[0], list((DAYS - DAYS[0]).to_pytimedelta())),
        (pd.Index([np.nan, *range(7)]), [np.nan, *range(7)]),
    ],
)
def test_equal_labels_match_across_units_and_types(ours, theirs):
    atoms = Dictionary(dct(8, 3).matrix[::-1], labels=theirs[::-1])
    model = fitted(xr.DataArray(FRAME.set_axis(ours)), {0: atoms})
    np.testing.assert_array_equal(model.dictionaries[0].matrix, dct(8, 3).matrix)


@pytest.mark.parametrize(
    "theirs",
    [
        DAYS + pd.Timedelta(1, "ns"),
        list(DAYS + pd.Timedelta(1, "ns")),
        DAYS.tz_localize("UTC"),
        xr.date_range("2024-01-01", periods=8, calendar="360_day", use_cftime=True),
    ],
)
def test_times_that_differ_at_all_do_not_match(theirs):
    tensor = xr.DataArray(FRAME.set_axis(DAYS.as_unit("s")))
    with pytest.raises(ValueError, match="do not match"):
        fitted(tensor, {0: Dictionary(np.eye(8), labels=theirs)})


def test_a_series_of_positions_labels_its_splines():
    depths = pd.Series([0.0, 1, 3, 7, 20], SITES)
    model = fitted(atoms={1: spline(depths.iloc[MIXED], 4)})
    np.testing.assert_allclose(model.dictionaries[1], spline(depths.to_numpy(), 4))


def test_the_cooccurrence_graph_of_a_frame_is_still_a_scipy_array():
    graph = cooccurrence_graph(like_frame(SEEN), "site")
    assert isinstance(graph, scipy.sparse.csr_array)
    assert list(graph.labels) == SITES
    assert (graph != cooccurrence_graph(SEEN, 1)).nnz == 0


def test_a_table_as_adjacency_names_the_nodes_by_its_columns():
    table = KINDS["polars"](by_site(EDGES, SITES))
    with silence():
        assert list(graph_fourier(table).labels) == SITES
    with pytest.warns(UserWarning, match="order of its columns"):
        graph_fourier(table.select(SITES[::-1]))


@pytest.mark.parametrize("kind", KINDS)
def test_plot_filled_matches_columns(kind):
    gappy, whole = FRAME.where(SEEN), KINDS[kind](FRAME.iloc[:, MIXED])
    ax = plot.filled(gappy, whole, {"site": "b"})
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), gappy["b"])
    gaps = ~SEEN[:, 1]
    np.testing.assert_array_equal(ax.lines[1].get_ydata()[gaps], VALUES[gaps, 1])
    plt.close("all")


@pytest.mark.parametrize("kind", WITH_ROWS)
@pytest.mark.parametrize("nodes", [SITES, range(5)])
def test_plot_graph_factor_matches_positions(kind, nodes):
    points = by_site(POINTS).set_axis(nodes).iloc[MIXED]
    graph = nx.path_graph(nodes)
    found = plot.graph_factor(fitted(), 1, 0, graph, positions=KINDS[kind](points))
    expected = plot.graph_factor(fitted(), 1, 0, graph, positions=POINTS)
    np.testing.assert_array_equal(
        found.collections[-1].get_offsets(), expected.collections[-1].get_offsets()
    )
    plt.close("all")


@pytest.mark.parametrize(
    ("mode", "backend"),
    [(0, "numpy"), (1, "pytorch"), (-1, "jax")],
    indirect=["backend"],
)
def test_inverse_transform_rebuilds_new_slices(mode, backend):
    factors = [np.random.default_rng(n).uniform(0.5, 2, (n, 2)) for n in (4, 5, 6)]
    start = np.array([3.0, 2.0]), list(factors)
    mdtd = MDTD(2, init=start, n_iter_max=0).fit(full(start))
    factors[mode] = np.array([[1.0, 2.0], [-1.0, 0.5], [0.0, 4.0]])
    new = full((np.ones(2), factors))
    assert distance(mdtd.inverse_transform(mdtd.transform(new, mode), mode), new) < 1e-3


@pytest.mark.parametrize("kind", KINDS)
def test_inverse_transform_has_the_type_and_labels_that_were_fitted(kind):
    tensor = KINDS[kind](FRAME)
    model = (mdtd := estimator(tensor)).decomposition_
    scores = pd.DataFrame(to_numpy(model.factors[0]), YEARS + 10)
    rebuilt = mdtd.inverse_transform(scores[[1, 0]])
    assert type(rebuilt) is type(tensor)
    np.testing.assert_allclose(np.asarray(rebuilt), full(model))
    if kind in WITH_ROWS:
        frame = rebuilt.to_pandas() if kind == "xarray" else rebuilt
        assert (frame.index.name, list(frame.index)) == ("year", list(YEARS + 10))
        assert (frame.columns.name, list(frame.columns)) == ("site", SITES)
    else:
        assert list(pa.table(rebuilt).column_names) == SITES


def test_inverse_transform_keeps_unknown_scores_to_their_slices():
    rebuilt = estimator().inverse_transform([[np.nan, 1], [0, 0]])
    np.testing.assert_array_equal(rebuilt, [[np.nan] * 5, [0] * 5])


@pytest.mark.parametrize(
    ("scores", "message"),
    [([1, 2], r"shape \(n, 2\)"), (np.ones((2, 3)), "shape"), ([[1, np.inf]], "inf")],
)
def test_inverse_transform_refuses_bad_scores(scores, message):
    with pytest.raises(ValueError, match=message):
        estimator().inverse_transform(scores)
