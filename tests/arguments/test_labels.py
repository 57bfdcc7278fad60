"""Labelled input is matched by label, never by position."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import sparse
import xarray as xr
from helpers import distance, full, quiet_fit, random_cp, random_mask

from tensorly_mdtd import MDTD, core_consistency, impute
from tensorly_mdtd.dictionaries import Dictionary, dct, graph_fourier

PLACES, DAYS = list("ebdacf"), pd.date_range("2020-01-01", periods=8)
VALUES = full(random_cp((6, 8, 4), 2))
ARRAY = xr.DataArray(
    VALUES, {"place": PLACES, "day": DAYS}, ["place", "day", "item"], name="sales"
)
MASK = random_mask(VALUES.shape, 0.2)
SHUFFLED = {"place": [3, 0, 5, 1, 2, 4], "day": slice(None, None, -1)}
PATH = np.eye(6, k=1) + np.eye(6, k=-1)


def path_graph(nodes):
    """A path through the nodes, which were added in another order."""
    graph = nx.Graph()
    graph.add_nodes_from(nodes[index] for index in SHUFFLED["place"])
    nx.add_path(graph, nodes)
    return graph


def test_options_may_be_keyed_by_dimension():
    options = {"n_iter_max": 5, "init": random_cp(VALUES.shape, 2)}
    model = quiet_fit(
        ARRAY,
        2,
        {"day": dct(8)},
        l1_reg={"day": 0.1},
        smoothness={"day": 1},
        fixed_modes="item",
        **options,
    )
    expected = quiet_fit(
        VALUES, 2, {1: dct(8)}, l1_reg=0.1, smoothness=1, fixed_modes=[2], **options
    )
    assert distance(model, expected) == 0
    assert model.labels.dims == ARRAY.dims
    assert model.labels.coords[0].tolist() == PLACES
    with pytest.raises(ValueError, match=r"'days'.*'place', 'day', 'item'"):
        quiet_fit(ARRAY, 2, {"days": dct(8)})


@pytest.mark.parametrize(
    ("tensor", "atoms"),
    [
        (ARRAY, graph_fourier(path_graph(PLACES), 3)),
        (ARRAY, graph_fourier(nx.to_pandas_adjacency(path_graph(PLACES)), 3)),
        (ARRAY, pd.DataFrame(np.asarray(graph_fourier(PATH, 3)), PLACES).sort_index()),
        (
            ARRAY,
            xr.DataArray(
                np.asarray(graph_fourier(PATH, 3)), {"place": PLACES}, ["place", "atom"]
            ).sortby("place"),
        ),
        (ARRAY, pd.DataFrame(np.asarray(graph_fourier(PATH, 3)))),
        (VALUES, graph_fourier(path_graph(range(6)), 3)),
        (VALUES, graph_fourier(nx.path_graph(PLACES), 3)),
    ],
)
def test_dictionaries_are_matched_by_label(tensor, atoms):
    options = {"init": random_cp(VALUES.shape, 2), "n_iter_max": 8}
    model = quiet_fit(tensor, 2, {0: atoms}, **options)
    assert (
        distance(model, quiet_fit(VALUES, 2, {0: graph_fourier(PATH, 3)}, **options))
        < 1e-9
    )
    np.testing.assert_allclose(model.dictionaries[0] @ model.codes[0], model.factors[0])


def test_reordered_atoms_keep_their_positions_and_match_dates():
    spikes = Dictionary(
        np.eye(8),
        positions=np.arange(8),
        labels=np.roll(DAYS.values, 3).astype("M8[s]"),
    )
    aligned = quiet_fit(ARRAY, 1, {"day": spikes}).dictionaries[1]
    np.testing.assert_array_equal(aligned.labels, DAYS.values)
    np.testing.assert_array_equal(np.argmax(aligned, axis=0), aligned.positions)


@pytest.mark.parametrize(
    ("tensor", "nodes", "message"),
    [
        (ARRAY, list("abcdez"), "missing: 'f'; unexpected: 'z'"),
        (ARRAY, range(6), "missing: 'e'.*unexpected: 0"),
        (ARRAY.assign_coords(place=list("aabcde")), list("abcde"), "repeated: 'a'"),
    ],
)
def test_a_mismatch_lists_the_labels(tensor, nodes, message):
    with pytest.raises(ValueError, match=message):
        quiet_fit(tensor, 1, {"place": graph_fourier(nx.path_graph(nodes))})


def test_a_labelled_mask_is_matched_by_label():
    mask = ARRAY.copy(data=MASK)
    assert (
        distance(
            quiet_fit(ARRAY, 2, mask=mask.isel(SHUFFLED).T),
            quiet_fit(VALUES, 2, mask=MASK),
        )
        < 1e-12
    )
    partial = mask.isel(item=0)
    assert (
        distance(
            quiet_fit(ARRAY, 2, mask=partial), quiet_fit(VALUES, 2, mask=MASK[:, :, :1])
        )
        < 1e-12
    )
    chunked = quiet_fit(ARRAY.chunk(), 2, mask=partial.chunk())
    assert distance(chunked, quiet_fit(ARRAY, 2, mask=partial)) < 1e-6
    with pytest.raises(ValueError, match="mask has the dimensions"):
        quiet_fit(ARRAY, 2, mask=mask.rename(day="date"))


@pytest.mark.parametrize("store", [np.asarray, sparse.COO.from_numpy])
def test_impute_keeps_the_labels(store):
    given = ARRAY.copy(data=store(np.where(MASK, VALUES, np.nan)))
    filled = impute(given, rank=2, n_init=1, random_state=0)
    assert type(filled.data) is type(given.data)
    assert filled.name == "sales"
    xr.testing.assert_allclose(filled.as_numpy(), ARRAY, atol=0.01)


def test_a_warning_names_the_undetermined_label():
    with pytest.warns(UserWarning, match=r"index 1 \(b\) of mode 0 \('place'\)"):
        MDTD(2).fit(ARRAY.where(ARRAY.place != "b"))


def test_a_fitted_model_meets_other_data_by_label():
    mdtd = MDTD(2, random_state=0).fit(ARRAY)
    model, moved = mdtd.decomposition_, ARRAY.isel(SHUFFLED)
    mask = random_mask(moved.T.shape, 0.3)
    rows = mdtd.transform(moved.T.where(mask, 99), "place", mask)
    np.testing.assert_allclose(rows, model.factors[0][SHUFFLED["place"]], atol=1e-8)
    assert core_consistency(mdtd, moved.T) == pytest.approx(100)
    assert distance(quiet_fit(moved, 2, init=model, n_iter_max=0), moved.values) < 1e-8
    with pytest.raises(ValueError, match="init has the dimensions"):
        quiet_fit(ARRAY.rename(day="date"), 2, init=model)
