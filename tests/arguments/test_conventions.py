"""TensorLy's conventions, per-mode options, and labels in unusual places."""

import threading
import warnings

import dask.dataframe as dd
import matplotlib
import narwhals as nw
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import tensorly as tl
import xarray as xr
from helpers import distance, full, quiet_fit, random_cp
from matplotlib.figure import Figure
from tensorly.cp_tensor import cp_flip_sign, cp_mode_dot
from tensorly.decomposition import parafac

import tensorly_mdtd as mdtd
from tensorly_mdtd import MDTD, MDTDImputer, dictionary_parafac, plot
from tensorly_mdtd.sklearn import Decomposer, Imputer

RNG = np.random.default_rng(0)
CUBE = full((np.ones(2), [RNG.random((n, 2)) + 0.1 for n in (8, 7, 6)]))
CUBE += RNG.normal(0, 0.001, CUBE.shape)
LABELLED = xr.DataArray(
    CUBE, {"j": list("abcdefg"), "k": 240 + np.arange(6)}, list("ijk")
)
TABLE = pd.DataFrame(CUBE.reshape(-1, 6) * [1, 2, 4, 8, 16, 32], columns=list("abcdef"))
FILL = {"rank": 2, "n_init": 1, "local": False, "random_state": 0}


@pytest.mark.parametrize("rank", ["same", 1.0, 0.2, np.float32(0.5)])
def test_a_rank_may_be_a_share(rank):
    expected = tl.validate_cp_rank(CUBE.shape, rank if rank == "same" else float(rank))
    assert quiet_fit(CUBE, rank, n_iter_max=1).rank == expected


def test_a_share_serves_every_entry_point():
    assert Decomposer(0.1, random_state=0).fit(CUBE).get_feature_names_out().size == 2
    assert MDTDImputer(**FILL | {"rank": 0.1}).fit(CUBE).settings_["rank"] == 2
    assert mdtd.penalty_path(CUBE, 0.1, "dct", l1_regs=2, random_state=0)[-1].rank == 2


def test_factors_that_are_not_normalised(backend):
    expected = quiet_fit(LABELLED, 2, {0: "dct"})
    model = quiet_fit(LABELLED, 2, {0: "dct"}, normalize_factors=False)
    assert tl.to_numpy(model.weights).tolist() == [1, 1]
    assert distance(model, expected) < 1e-12
    assert distance(model.dictionaries[0] @ model.codes[0], model.factors[0]) < 1e-12
    assert model.report == expected.report and model.labels.dims == ("i", "j", "k")


def test_no_seed_means_numpys_global_generator():
    def weights(seed):
        np.random.seed(seed)  # noqa: NPY002
        return dictionary_parafac(CUBE, 2, init="random", n_iter_max=1, tol=0).weights

    assert weights(0).tolist() == weights(0).tolist() != weights(1).tolist()


@pytest.mark.parametrize(
    "call", [lambda **o: quiet_fit(CUBE, 1, **o), lambda **o: MDTD(1, **o)]
)
def test_parafacs_other_keywords_name_their_counterparts(call):
    call(orthogonalise=False, l2_reg=0, sparsity=None, svd="truncated_svd")
    for name, advice in {
        "l2_reg": "weight_reg",
        "sparsity": "huber",
        "orthogonalise": "constraints",
        "svd_mask_repeats": "n_init",
    }.items():
        with pytest.raises(TypeError, match=f"{name}.*{advice}"):
            call(**{name: 0.1})


@pytest.mark.parametrize("free", [0, 2])
def test_the_one_free_mode_of_a_start_may_have_another_length(free):
    start = quiet_fit(LABELLED, 2)
    new = LABELLED.isel({LABELLED.dims[free]: slice(4)})
    options = {"fixed_modes": sorted({0, 1, 2} - {free}), "n_iter_max": 2, "tol": 0}
    model = quiet_fit(new, 2, init=start, **options)
    assert (
        distance(model, start.to_tensor()[(slice(None),) * free + (slice(4),)]) < 1e-4
    )
    with pytest.raises(ValueError, match="do not fit"):
        quiet_fit(new, 2, init=start, fixed_modes=[free])


def test_the_svd_start_has_the_singular_vectors(backend):
    tensor = full(random_cp((6, 8, 7), 3))
    start = quiet_fit(tensor, 3, init="svd", n_iter_max=0)
    for mode, factor in enumerate(start.factors):
        unfolded = np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)
        cosines = np.linalg.svd(unfolded)[0][:, :3].T @ tl.to_numpy(factor)
        np.testing.assert_allclose(np.abs(cosines).max(axis=0), 1)


def test_vectors_start_a_fit_of_rank_one():
    vectors = [factor[:, 0] for factor in random_cp(CUBE.shape, 1)[1]]
    expected = parafac(
        CUBE, 1, init=(None, [v[:, None] for v in vectors]), n_iter_max=2, tol=0
    )
    for init in ([None, vectors], (2.0, vectors)):
        assert (
            distance(quiet_fit(CUBE, 1, init=init, n_iter_max=2, tol=0), expected)
            < 1e-9
        )


def test_a_model_is_evaluated_under_another_backend():
    model = quiet_fit(CUBE, 2)
    with tl.backend_context("pytorch"):
        assert distance(model.to_tensor(), model) < 1e-12
        assert tl.get_backend() == "pytorch"


def test_an_adapter_leaves_the_backend_of_other_threads_alone():
    seen = []

    def private_work():
        tl.set_backend("pytorch", local_threadsafe=True)
        Decomposer(2, random_state=0).fit_transform(CUBE)
        seen.append(tl.get_backend())

    tl.backend.load_backend("pytorch")  # skips here, and not in a thread, if absent
    with tl.backend_context("numpy"):
        for task in (private_work, lambda: seen.append(tl.get_backend())):
            (thread := threading.Thread(target=task)).start()
            thread.join()
    assert seen == ["pytorch", "numpy"]


def test_the_adapters_take_sparse_rows_give_writable_arrays_and_are_saved(tmp_path):
    adapter, rows = (
        Decomposer(2, random_state=0),
        scipy.sparse.csr_array(TABLE.to_numpy()),
    )
    assert (
        distance(adapter.fit_transform(rows), adapter.transform(rows.toarray())) < 1e-9
    )
    assert adapter.fit(TABLE).inverse_transform(np.ones((1, 2))).flags.writeable
    imputer = Imputer(**FILL)
    assert imputer.fit_transform(TABLE).flags.writeable
    mdtd.save(tmp_path / "a.npz", imputer)
    assert mdtd.load(tmp_path / "a.npz").settings_["rank"] == 2


@pytest.mark.parametrize(
    "wanted",
    [
        {0: False, 1: True, 2: True},
        {"i": None, "j": np.True_, -1: 1},
        [False, True, True],
        np.arange(3) > 0,
        pd.Series({"k": True, "j": True, "i": False}),
        {"j", 2},
    ],
)
def test_modes_are_named_or_flagged_by_one_rule(wanted):
    model = quiet_fit(LABELLED, 1, non_negative=wanted, n_iter_max=1)
    assert model.report.non_negative == (1, 2)
    start = random_cp(CUBE.shape, 1)
    model = quiet_fit(LABELLED, 1, init=start, fixed_modes=wanted, n_iter_max=1)
    kept = [np.array_equal(*pair) for pair in zip(model.factors, start[1], strict=True)]
    assert kept == [False, True, True]


@pytest.mark.parametrize(
    "wanted", [[0, 1, 1], [True, False], {0: "no"}, [True, 2, False]]
)
def test_doubtful_flags_are_refused(wanted):
    with pytest.raises((TypeError, ValueError), match="non_negative"):
        quiet_fit(CUBE, 1, non_negative=wanted)


def test_a_series_of_penalties_goes_by_its_index():
    model = quiet_fit(LABELLED, 1, l1_reg=pd.Series({"k": 0.1, "j": 0.2, "i": 0}))
    assert model.report.l1_reg == (0, 0.2, 0.1)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda f: dd.from_pandas(f, 2),
        nw.from_native,
        lambda f: pl.from_pandas(f).lazy(),
        lambda f: nw.from_native(pl.from_pandas(f)).lazy(),
        lambda f: pa.Table.from_pandas(f.set_axis(f.index[::-1] ** 2)),
    ],
)
def test_wrapped_and_lazy_frames_are_matched_by_column_name(wrap):
    new = TABLE.mask(np.eye(*TABLE.shape, dtype=bool))[list("fcbade")]
    imputer = MDTDImputer(**FILL).fit(TABLE)
    filled = imputer.transform(wrap(new))
    for name, expected in imputer.transform(new).items():
        np.testing.assert_allclose(np.asarray(filled[name]), expected)
    assert quiet_fit(wrap(TABLE), 1).labels.coords[1].tolist() == list("abcdef")


def test_an_index_that_polars_takes_for_data_is_named():
    with pytest.warns(match="index that pandas stored"):
        dictionary_parafac(pl.from_arrow(pa.Table.from_pandas(TABLE.drop([1, 5]))), 1)


@pytest.mark.parametrize("fitted", ["list", "cube", "samples last"])
def test_a_list_of_frames_has_their_labels(fitted, tmp_path):
    frames = [sample.to_pandas() for sample in LABELLED]
    tensor = {"list": frames, "cube": LABELLED}.get(
        fitted, LABELLED.transpose(..., "i")
    )
    mdtd.save(tmp_path / "a.npz", quiet_fit(tensor, 2))
    estimator, mode = (
        MDTD.from_model(mdtd.load(tmp_path / "a.npz")),
        2 * (fitted == "samples last"),
    )
    scores = estimator.transform([frame[::-1].T for frame in frames], mode)
    assert distance(scores, estimator.decomposition_.factors[mode]) < 1e-4
    assert isinstance(estimator.inverse_transform(scores, mode), np.ndarray) == (
        fitted == "list"
    )


def test_an_imputer_of_a_list_fills_new_items_by_label(tmp_path):
    frames = [sample.to_pandas() for sample in LABELLED]
    mdtd.save(tmp_path / "a.npz", MDTDImputer(**FILL).fit(frames[1:]))
    new = frames[0].mask(np.eye(7, 6, dtype=bool))[::-1]
    filled = mdtd.load(tmp_path / "a.npz").transform([new])
    assert distance(filled[0], CUBE[0, ::-1]) < 0.02


def test_numbers_in_a_text_header_meet_those_numbers():
    table = TABLE.set_axis([0, 1, 2, 3, 4, 5], axis=1)
    estimator = MDTD(2, random_state=0).fit(table)
    as_read = table.rename(columns=str).iloc[:, ::-1]
    assert distance(estimator.transform(as_read), estimator.transform(table)) < 1e-12


@pytest.mark.parametrize("name", [int, str, lambda i: i + 1, lambda i: str(i + 95)])
def test_nodes_that_count_up_meet_a_bare_array_in_that_order(name):
    graph = nx.Graph(
        (name(i), name(i + 1))
        for i in np.random.default_rng(0).permutation(29).tolist()
    )
    rows = np.outer(np.cos(np.pi * (np.arange(30) + 0.5) / 30), [1.0, 2, 3])
    with warnings.catch_warnings(record=True, action="always") as said:
        model = dictionary_parafac(
            rows, 1, {0: mdtd.dictionaries.graph_fourier(graph, 3)}, random_state=0
        )
    assert model.report.errors[-1] < 1e-6
    assert any("order of their numbers" in str(w.message) for w in said) == (
        name is not int
    )


def test_other_numbered_nodes_keep_their_order_and_say_so():
    with pytest.warns(match="order in which they came"):
        model = dictionary_parafac(
            TABLE[:3].to_numpy(), 1, {0: nx.path_graph([30, 10, 20])}
        )
    assert model.dictionaries[0].labels.tolist() == [30, 10, 20]


@pytest.mark.parametrize("matrix", [np.eye(7)[2:], np.eye(7)[::-1], np.ones(7)])
def test_labels_and_errors_do_not_outlive_a_product(matrix, tmp_path):
    model = cp_mode_dot(quiet_fit(LABELLED, 2, non_negative=True), matrix, 1)
    if matrix.ndim == 1:
        assert model.labels is model.report is None
        return
    assert model.labels.coords[1] is None and model.labels.coords[2][0] == 240
    assert (model.report.stop_reason, model.report.errors) == ("edited", ())
    assert model.report.non_negative == (0, 1, 2) and not model.converged
    mdtd.save(tmp_path / "a.npz", model)
    assert mdtd.load(tmp_path / "a.npz").report == model.report


def test_edits_that_keep_the_tensor_keep_its_labels_and_errors(backend):
    model = quiet_fit(LABELLED.astype("f4"), 2)
    report = model.report
    model.weights, model.factors = cp_flip_sign(model, mode=1)
    model.factors[1], model.weights = model.factors[1] * 3, model.weights / 3
    assert model.report is report
    model.weights = model.weights * 1.01
    assert model.report.stop_reason == "edited" and model.labels.coords[1][0] == "a"


def test_control_codes_and_special_signs_in_labels():
    table = TABLE.iloc[:, :3].set_axis(["Flow\r\n(m3)", "\x1b[0m", "US$"], axis=1)
    model = quiet_fit(table.rename_axis(columns="two\nlines"), 1)
    text = repr(model.summary())
    assert len(text.splitlines()) == 3 and "Flow (m3)" in text and r"\x1b[0m" in text
    with matplotlib.rc_context({"text.parse_math": False}):
        figure = plot.components(model, figure=Figure())
    assert "US$" in [tick.get_text() for tick in figure.axes[1].get_xticklabels()]
    ax = plot.size_error(model, {"_old": (5, 0.5)}, ax=Figure().subplots())
    assert [t.get_text() for t in ax.get_legend().get_texts()] == ["MDTD", "_old"]


def test_requests_that_would_never_end_are_refused():
    with pytest.raises(ValueError, match="put it in a list"):
        mdtd.penalty_path(CUBE, 1, "dct", l1_regs=10**10)
    with pytest.raises(ValueError, match="no use for more than 128"):
        mdtd.impute(TABLE, rank=4096)


def test_counts_that_are_all_the_same_converge():
    for rank in (1, 2):
        assert quiet_fit(np.full((6, 5, 4), 3), rank, loss="poisson").converged


@pytest.mark.parametrize("is_sparse", [False, True])
def test_unlisted_taxa_are_zero_while_a_missed_visit_is_missing(is_sparse):
    rows = [("a", "x", 1, 5), ("a", "y", 2, 6), ("b", "y", 1, 7)]
    table, modes = pd.DataFrame(rows, columns=[*"stvn"]), list("stv")
    tensor = mdtd.tensor_from_table(
        table, modes, "n", absent={"t": "zero"}, sparse=is_sparse
    )
    values = tensor.data.todense() if is_sparse else tensor.values
    np.testing.assert_array_equal(
        values, [[[5, 0], [0, 6]], [[0, np.nan], [7, np.nan]]]
    )


@pytest.mark.parametrize(
    "labels", [["1w", "2w", "1m", "6m", "1y"], ["30s", "5m", "2h"]]
)
def test_m_is_a_month_or_a_minute_by_its_company(labels):
    tensor = mdtd.tensor_from_table(pd.DataFrame({"visit": labels[::-1]}), ["visit"])
    assert tensor.visit.values.tolist() == labels
