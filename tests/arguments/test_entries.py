"""Dictionaries given by name, or as a graph."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from helpers import distance, quiet_fit
from numpy.testing import assert_allclose

from tensorly_mdtd import (
    MDTD,
    dictionaries,
    dictionary_parafac,
    estimate_rank,
    impute,
    penalty_path,
)

TENSOR = np.random.default_rng(0).random((6, 6, 40))


def atoms_of(tensor, given):
    return quiet_fit(tensor, 1, given, n_iter_max=1).dictionaries


@pytest.mark.parametrize("name", ["dct", "fourier", "wavelet", "identity"])
def test_a_name_gives_the_complete_basis(name):
    for found, length in zip(atoms_of(TENSOR, name), TENSOR.shape, strict=True):
        assert found.recipe == getattr(dictionaries, name)(length).recipe


@pytest.mark.parametrize(("length", "longest"), [(1, 1), (15, 7), (100, 31)])
def test_ramanujan_by_name_has_the_periods_that_come_round_twice(length, longest):
    atoms = atoms_of(np.ones((2, length)), {1: "ramanujan"})[1]
    assert atoms.recipe == dictionaries.ramanujan(length, longest).recipe


@pytest.mark.parametrize(
    ("length", "n_atoms"), [(1, 1), (2, 2), (4, 4), (36, 4), (400, 4)]
)
def test_splines_by_name_suit_any_length(length, n_atoms):
    atoms = atoms_of(np.ones((2, length)), {1: "spline"})[1]
    assert (atoms.kind, atoms.shape) == ("spline", (length, n_atoms))


def test_splines_by_name_follow_uneven_dates():
    hours = np.random.default_rng(0).exponential(5, 40).cumsum().round(2)
    times = pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(hours, "h")
    values = np.outer([1, 2], hours**3)
    model = quiet_fit(
        xr.DataArray(values, {"t": times}, ["a", "t"]), 1, {"t": "spline"}, l1_reg=0
    )
    assert distance(model, values) < 1e-7
    # A cubic in the dates needs four atoms. In the row numbers it is no smooth curve.
    assert model.dictionaries[1].n_atoms == 4
    assert quiet_fit(values, 1, {1: "spline"}, l1_reg=0).dictionaries[1].n_atoms == 40


def test_a_graph_is_matched_by_label_and_solved_once():
    graph = nx.path_graph("abcdef")
    coords = {"from": list("abcdef"), "to": list("abcdef"), "t": np.arange(40)}
    found = atoms_of(xr.DataArray(TENSOR, coords), [graph, graph, None])
    assert found[0] is found[1]
    found = atoms_of(
        xr.DataArray(TENSOR, {**coords, "to": list("badcfe")}), [graph, graph, None]
    )
    assert_allclose(found[0], dictionaries.graph_fourier(graph))
    assert_allclose(found[1], found[0].matrix[[1, 0, 3, 2, 5, 4]])


def test_a_large_graph_keeps_its_smoothest_atoms_and_says_so():
    graph = nx.disjoint_union(nx.path_graph(1001), nx.path_graph(1000))
    with pytest.warns(UserWarning, match="2,001 nodes, so only its 201 smoothest"):
        model = dictionary_parafac(np.ones((2001, 2)), 1, {0: graph}, n_iter_max=0)
    assert model.dictionaries[0].shape == (2001, 201)


PATH = nx.to_numpy_array(nx.path_graph(6))
GAPS = np.subtract.outer(np.arange(6.0), np.arange(6))
NODES = list("abcdef")
GRAPHS = {
    "dense": PATH,
    "boolean": PATH > 0,
    "lists": PATH.tolist(),
    "sparse": scipy.sparse.csr_array(PATH),
    "frame": pd.DataFrame(PATH),
    "directed": PATH + 2 * np.eye(6, k=2),
    "one way, between named nodes": pd.DataFrame(1 * (GAPS > 0), NODES, NODES),
    "columns in another order": pd.DataFrame(PATH, NODES, NODES)[list("bcafed")],
}
ATOMS = {
    "identity": np.eye(6),
    "sparse identity": scipy.sparse.eye_array(6),
    "named identity": pd.DataFrame(np.eye(6), NODES, NODES),
    "two rows swapped": np.eye(6)[[1, 0, 2, 3, 4, 5]],
    "orthogonal": dictionaries.dct(6).matrix,
    "steps": GAPS >= 0,
    "splines": dictionaries.spline(6, 6).matrix,
    "random": np.random.default_rng(0).random((6, 6)),
}
EITHER = {
    "self-loops": PATH + np.eye(6),
    "directed, with self-loops": scipy.sparse.csr_array(PATH + np.tri(6)),
    "directed, with one self-loop": GRAPHS["directed"] + np.diag(np.arange(6) == 2),
    "bumps": np.exp(-(GAPS**2)),
    "ramps": GAPS.clip(0),
    "a ring, or a shifted identity": np.roll(np.eye(6), 1, 0),
    "flows between named nodes": pd.DataFrame(ATOMS["random"], NODES, NODES),
}


@pytest.mark.parametrize("matrix", GRAPHS.values(), ids=GRAPHS)
def test_an_adjacency_matrix_gives_its_graphs_atoms(matrix):
    found = atoms_of(TENSOR, {0: matrix})[0]
    assert found.kind == "graph_fourier"
    assert_allclose(found, dictionaries.graph_fourier(matrix))


def test_an_adjacency_frame_is_matched_by_label():
    table = pd.DataFrame(TENSOR[0], list("badcfe"))
    found = atoms_of(table, {0: pd.DataFrame(PATH, NODES, NODES)})[0]
    assert_allclose(found, dictionaries.graph_fourier(PATH).matrix[[1, 0, 3, 2, 5, 4]])


@pytest.mark.parametrize("matrix", ATOMS.values(), ids=ATOMS)
def test_other_square_matrices_are_atoms(matrix):
    assert_allclose(atoms_of(TENSOR, {0: matrix})[0], dictionaries.Dictionary(matrix))


@pytest.mark.parametrize("matrix", EITHER.values(), ids=EITHER)
def test_a_matrix_that_could_be_a_graph_or_atoms_must_be_declared(matrix):
    with pytest.raises(ValueError, match=r"mode 0: .*graph_fourier.*Dictionary"):
        atoms_of(TENSOR, {0: matrix})
    assert atoms_of(TENSOR, {0: dictionaries.Dictionary(matrix)})[0].kind == "custom"


@pytest.mark.filterwarnings("ignore:The estimated rank")
@pytest.mark.parametrize("graph", [nx.path_graph(6), PATH], ids=["networkx", "matrix"])
def test_every_task_takes_names_and_graphs(graph):
    short = {0: graph, 2: "dct"}
    built = {0: dictionaries.graph_fourier(short[0]), 2: dictionaries.dct(40)}
    options = {"n_iter_max": 2, "random_state": 0}
    for task in (
        lambda given: impute(
            TENSOR, given, mask=TENSOR > 0.1, rank=1, n_init=1, **options
        ),
        lambda given: MDTD(1, given, random_state=0).fit_transform(TENSOR),
        lambda given: estimate_rank(TENSOR, [1], given, **options).model,
        lambda given: penalty_path(TENSOR, 1, given, l1_regs=2, **options)[0],
    ):
        assert distance(task(short), task(built)) == 0


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("cosine", "mode 0: no dictionary is named 'cosine'. Use one of .*'dct'"),
        (
            nx.path_graph(40),
            "40 rows, but the mode has length 6. Was it meant for mode 2",
        ),
        (nx.Graph(), "mode 0: .*at least one node"),
    ],
)
def test_bad_entries_are_refused(entry, message):
    with pytest.raises(ValueError, match=message):
        atoms_of(TENSOR, {0: entry})
