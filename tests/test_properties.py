"""Properties of every fit, over drawn problems. ``make test-long`` draws many more."""

import copy
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import dask
import dask.array as da
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import sparse
import tensorly as tl
from helpers import distance, full, objective, quiet_fit, to_numpy
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from strategies import tame_cases, wild_cases
from tensorly.decomposition import parafac

from tensorly_mdtd import (
    MDTD,
    MDTDImputer,
    core_consistency,
    estimate_rank,
    find_outliers,
    impute,
    load,
    save,
)
from tensorly_mdtd._data.dense import Dense
from tensorly_mdtd._data.opening import open_data
from tensorly_mdtd._solver.losses import HuberTerm
from tensorly_mdtd._solver.ridge import Damper
from tensorly_mdtd.dictionaries import dct

EXAMPLES = settings().max_examples
# Tame cases cost a tenth as much as wild ones.
TAME_EXAMPLES = 2 * EXAMPLES
# JAX compiles for every new shape, so it draws from a few.
JAX_CASES = wild_cases(st.sampled_from([(4, 3), (3, 1, 4)]), st.just(4))


def precision(case):
    return float(np.finfo(case.tensor.dtype).eps)


def observed_norm(case):
    return np.linalg.norm(case.tensor[case.mask].astype(float))


def round_off(case, model):
    """The error of a squared residual expanded in the data's precision."""
    size = observed_norm(case) + np.abs(to_numpy(model.weights)).sum()
    return 200 * precision(case) * float(size) ** 2


def check_model(case):
    tensor, state = case.gappy, np.random.get_state()[1:3]  # noqa: NPY002
    arguments = [tensor, [np.array(d) for d in case.dictionaries], case.options]
    before = copy.deepcopy(arguments)
    model = case.fit(tensor)
    arguments[1] = [np.array(d) for d in case.dictionaries]
    np.testing.assert_equal(arguments, before)
    np.testing.assert_equal(np.random.get_state()[1:3], state)  # noqa: NPY002

    weights = to_numpy(model.weights)
    assert weights.dtype == tensor.dtype
    assert np.all(np.diff([np.inf, *weights, 0]) <= 0)
    for atoms, code, factor in zip(
        case.dictionaries, model.codes, model.factors, strict=True
    ):
        assert tl.is_tensor(code)
        code, factor = to_numpy(code), to_numpy(factor)
        matrix = np.eye(len(factor)) if atoms is None else np.asarray(atoms)
        slack = 20 * precision(case) * (np.abs(matrix) @ np.abs(code)).max()
        np.testing.assert_allclose(matrix @ code, factor, atol=slack, equal_nan=False)
        np.testing.assert_allclose(np.linalg.norm(factor, axis=0), 1, rtol=1e-5)
    assert all(to_numpy(model.factors[m]).min() >= 0 for m in model.report.non_negative)
    squared_error = np.sum((case.tensor - full(model))[case.mask] ** 2)
    reported = (model.report.errors[-1] * (observed_norm(case) or 1)) ** 2
    assert abs(reported - squared_error) <= round_off(case, model)


@given(wild_cases())
def test_a_model_is_finite_consistent_and_has_no_side_effects(case):
    check_model(case)


@settings(max_examples=max(10, EXAMPLES // 10))
@given(wild_cases(), st.sampled_from(["smoothness", "refit"]))
def test_a_cross_validated_model_is_finite_and_feasible(case, free):
    case.options.update({"l1_reg": "cv", free: None})
    try:
        model = case.fit()
    except ValueError as error:
        assert "Too few cells" in str(error) and case.mask.sum() < 100
        return
    assert np.isfinite([model.report.holdout_error, *full(model).ravel()]).all()
    assert all(model.factors[mode].min() >= 0 for mode in model.report.non_negative)
    assert len(model.summary()) == case.rank


@settings(max_examples=max(10, EXAMPLES // 2))
@given(wild_cases())
def test_a_model_is_consistent_on_pytorch(case):
    with tl.backend_context("pytorch"):
        check_model(case)


@settings(max_examples=max(3, EXAMPLES // 25))
@given(JAX_CASES)
def test_a_model_is_consistent_on_jax(case):
    with tl.backend_context("jax"):
        check_model(case)


@given(wild_cases(), st.data())
def test_named_and_chosen_atoms_make_the_factors(case, data):
    names = st.sampled_from(["auto", "dct", "fourier", "spline", "wavelet", "identity"])
    entries = [data.draw(names | st.just(nx.path_graph(n))) for n in case.tensor.shape]
    model = case.fit(dictionaries=entries, smoothness=0)
    assert np.isfinite(full(model)).all()
    for mode, (atoms, code) in enumerate(
        zip(model.dictionaries, model.codes, strict=True)
    ):
        factor = code if atoms is None else atoms @ code
        slack = 100 * precision(case) * np.abs(code).sum(axis=0).max()
        np.testing.assert_allclose(factor, model.factors[mode], atol=slack)
    assert all(model.factors[mode].min() >= 0 for mode in model.report.non_negative)


@settings(max_examples=max(10, EXAMPLES // 2))
@given(wild_cases())
def test_scores_rebuild_slices_and_outliers_are_observed_cells(case):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        mdtd = MDTD(case.rank, case.dictionaries, **case.options).fit(case.gappy)
        scores, model = mdtd.transform(case.gappy), mdtd.decomposition_
    counts = case.mask.reshape(len(scores), -1).sum(axis=1)
    scored = counts >= max(np.count_nonzero(model.weights), 1)
    rebuilt = mdtd.inverse_transform(scores)
    assert np.isfinite(rebuilt[scored]).all() and np.isnan(rebuilt[~scored]).all()
    assert 0 not in model.report.non_negative or (scores[scored] >= 0).all()
    threshold = None if model.report.loss == "huber" else 0.5
    assert case.mask[tuple(find_outliers(model, case.gappy, threshold=threshold))].all()


def _may_level_off(case, model):
    """The cutoff is at least twenty times the data's own robust scale."""
    typical = HuberTerm.on(open_data(case.gappy), 1.0, None).typical
    return np.abs(case.tensor - full(model))[case.mask].max() > 20 * typical


@given(wild_cases())
def test_the_reported_objective_is_the_models_and_never_rises(case):
    # Smoothed splines are priced in a basis that the model does not hold.
    kinds = [getattr(atoms, "kind", None) for atoms in case.dictionaries]
    assume("spline" not in kinds or not case.options.get("smoothness"))
    model = first = case.fit(refit=False)
    if first.report.learned:
        # A model does not hold its learned prior, so it is priced under thresholds.
        model = case.fit(refit=False, l1_reg=first.report.l1_reg)
    history, slack = model.report.objective, round_off(case, model)
    expected = objective(model, case.tensor, case.mask)
    if model.report.loss == "poisson":
        size = np.abs(case.tensor[case.mask]).sum() + np.abs(full(model)).sum()
        slack = 200 * precision(case) * float(size + expected)
    if model.report.loss == "huber":
        # The loss levels off for residuals far beyond the model's own values.
        expected = (
            min(expected, history[-1]) if _may_level_off(case, model) else expected
        )
    assert history[-1] == pytest.approx(expected, rel=1e3 * precision(case), abs=slack)
    if case.options["solver"] == "ao_admm":
        # Damping adds a term on the way, so the descent is checked without it.
        with mock.patch.object(Damper, "update", lambda self, *_: self):
            report = case.fit(refit=False).report
        assert np.all(np.diff(report.objective[report.n_ramp :]) <= slack)


@settings(max_examples=max(10, EXAMPLES // 2))
@given(wild_cases(), st.floats(-1, 1))
def test_scaling_by_a_power_of_two_scales_the_weights_only(case, share):
    # Exact scaling has no round-off, so it holds even for degenerate problems.
    assume(case.tensor[case.mask].any())
    scale = 2.0 ** (2 * int(share * {4: 40, 8: 470}[case.tensor.itemsize]))
    model, scaled = case.fit(l1_reg="auto"), case.fit(case.gappy * scale, l1_reg="auto")
    np.testing.assert_array_equal(scaled.weights / scale, model.weights)
    for one, other in zip(scaled.factors, model.factors, strict=True):
        # Only entries that underflow in one of the two units may differ.
        smallest = np.finfo(one.dtype).tiny ** 0.75
        np.testing.assert_allclose(one, other, rtol=0, atol=smallest)


@settings(max_examples=TAME_EXAMPLES)
@given(tame_cases(), st.floats(-300, 300))
def test_scaling_by_any_factor_scales_the_weights_only(case, exponent):
    scale, (weights, factors), l1_reg = (
        10**exponent,
        case.options["init"],
        case.options["l1_reg"],
    )
    options = {
        "init": (weights * scale, factors),
        "l1_reg": l1_reg if l1_reg == "auto" else l1_reg * scale,
    }
    model, scaled = case.fit(), case.fit(case.gappy * scale, **options)
    np.testing.assert_allclose(scaled.weights / scale, model.weights, rtol=1e-6)
    for one, other in zip(scaled.factors, model.factors, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-6)


@settings(max_examples=TAME_EXAMPLES)
@given(tame_cases(), st.integers(0, 2**16))
def test_rescaling_atoms_rescales_their_codes(case, seed):
    rng = np.random.default_rng(seed)
    scales = [
        None if d is None else 10 ** rng.uniform(-100, 100, d.shape[1])
        for d in case.dictionaries
    ]
    atoms = [
        d if d is None else np.asarray(d) * s
        for d, s in zip(case.dictionaries, scales, strict=True)
    ]
    bare = [d if d is None else np.asarray(d) for d in case.dictionaries]
    model, rescaled = case.fit(dictionaries=bare), case.fit(dictionaries=atoms)
    assert distance(rescaled, model) < 1e-6
    for scale, one, other in zip(scales, rescaled.codes, model.codes, strict=True):
        if scale is not None:
            np.testing.assert_allclose(
                one * scale[:, None], other, atol=1e-5 * np.abs(other).max()
            )


@settings(max_examples=TAME_EXAMPLES)
@given(tame_cases(), st.randoms())
def test_permuting_modes_permutes_the_model(case, random):
    # The order of updates is part of the start, so the free modes keep theirs.
    order, (weights, factors) = case.tensor.ndim, case.options["init"]
    permutation = random.sample(range(order), order)
    free = [
        m
        for m in permutation
        if all(m > e for e in permutation[: permutation.index(m)])
    ]
    fixed = [mode for mode in range(order) if mode not in free]
    moved = case.fit(
        case.gappy.transpose(permutation).copy(),
        [case.dictionaries[mode] for mode in permutation],
        init=(weights, [factors[mode] for mode in permutation]),
        fixed_modes=[permutation.index(mode) for mode in fixed],
    )
    expected = full(case.fit(fixed_modes=fixed)).transpose(permutation)
    assert np.linalg.norm(full(moved) - expected) <= 1e-6 * np.linalg.norm(expected)


@settings(max_examples=max(10, EXAMPLES // 2))
@given(
    wild_cases(),
    st.sampled_from([0, 1e30, np.inf, np.nan]),
    st.sampled_from([bool, int, float]),
)
def test_what_lies_under_the_mask_has_no_effect(case, filler, dtype):
    tensor = np.ascontiguousarray(np.where(case.mask, case.tensor, filler))
    masked = case.fit(tensor, mask=case.mask.astype(dtype))
    np.testing.assert_array_equal(
        full(masked), full(case.fit(np.ascontiguousarray(case.gappy)))
    )


@settings(max_examples=TAME_EXAMPLES)
@given(tame_cases(), st.sampled_from(["zeros", "stored only", "memmap", "dask"]))
def test_dense_sparse_and_chunked_data_agree(case, storage):
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder) / "tensor.npy", case.gappy)
        stored = {
            "zeros": lambda: sparse.COO.from_numpy(case.gappy),
            "stored only": lambda: sparse.COO.from_numpy(case.gappy, fill_value=np.nan),
            "memmap": lambda: np.load(Path(folder) / "tensor.npy", mmap_mode="r"),
            "dask": lambda: da.from_array(
                case.gappy, chunks={0: 3 * case.tensor.shape[0] // 4}
            ),
        }[storage]()
        assert distance(case.fit(stored), case.fit()) < 1e-6


def test_a_projected_basis_with_no_threshold_takes_the_same_step():
    tensor = np.random.default_rng(0).standard_normal((16, 15))
    atoms, options = [dct(16, 10), dct(15)], {"init": "random", "n_iter_max": 1}
    dense, listed = (
        quiet_fit(given, 2, atoms, l1_reg={1: 0.1}, **options)
        for given in (tensor, sparse.COO.from_numpy(tensor))
    )
    assert distance(listed, dense) < 1e-10


@settings(max_examples=TAME_EXAMPLES)
@given(tame_cases(gaps=False), st.booleans())
def test_projecting_first_changes_nothing(case, own_start):
    options = {"init": "auto"} if own_start else {}
    with mock.patch.object(Dense, "gains_by_projection", return_value=False):
        expected = case.fit(**options)
    with mock.patch.object(Dense, "gains_by_projection", return_value=True):
        model = case.fit(**options)
    assert distance(model, expected) < 1e-6
    np.testing.assert_allclose(model.report.errors, expected.report.errors, rtol=1e-6)


@settings(max_examples=TAME_EXAMPLES)
@given(tame_cases(gaps=False))
def test_plain_sweeps_match_parafac(case):
    options = {name: case.options[name] for name in ("init", "n_iter_max", "tol")}
    expected, errors = parafac(case.tensor, case.rank, return_errors=True, **options)
    model = case.fit(
        dictionaries=[None] * case.tensor.ndim, l1_reg="auto", solver="ao_admm"
    )
    assert distance(model, expected) < 1e-10
    np.testing.assert_allclose(model.report.errors, errors, rtol=1e-8)


@given(wild_cases(), st.floats(0, 1, exclude_max=True), st.integers(1, 255))
def test_saved_models_come_back_whole_or_not_at_all(case, place, flip):
    model = case.fit(n_iter_max=2)

    def check(loaded):
        np.testing.assert_equal(
            [loaded.weights, loaded.codes], [model.weights, model.codes]
        )
        np.testing.assert_equal(
            *([np.array(d) for d in m.dictionaries] for m in (loaded, model))
        )
        assert loaded.report == model.report

    with tempfile.TemporaryDirectory() as folder:
        save(path := Path(folder) / "model.npz", model)
        check(load(path))
        content = bytearray(path.read_bytes())
        index = int(place * len(content))
        path.write_bytes(content[:index])
        with pytest.raises(ValueError, match="model.npz"):
            load(path)
        content[index] ^= flip
        path.write_bytes(content)
        try:
            altered = load(path)
        except ValueError:
            return
        check(altered)  # the byte was one of the archive's own, such as a date


@settings(max_examples=max(10, EXAMPLES // 4))
@given(wild_cases(), st.sampled_from([np.asarray, sparse.COO.from_numpy]))
def test_tasks_give_finite_answers(case, store):
    tensor, options = store(case.gappy), {"n_iter_max": 3, "random_state": 0}
    family = {k: v for k, v in case.options.items() if k in ("loss", "non_negative")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        filled = impute(tensor, case.dictionaries, n_init=2, **options)
        found = estimate_rank(
            tensor, [1, case.rank], case.dictionaries, **family, **options
        )
    filled = filled.todense() if hasattr(filled, "todense") else filled
    np.testing.assert_array_equal(filled[case.mask], case.tensor[case.mask])
    assert np.isfinite(filled).all()
    assert filled.min() >= 0 or np.nanmin(case.gappy) < 0
    assert not any(np.isnan(scores).any() for scores in found.scores.values())
    assert core_consistency(found.model, tensor) <= 100


@settings(max_examples=max(10, EXAMPLES // 3))
@given(wild_cases(), st.data())
def test_a_fill_keeps_to_its_limits_with_any_options(case, data):
    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    exists = np.arange(case.tensor.shape[-1]) < pick(2, 99)
    low, high = pick(-np.inf, 0.1), pick(np.inf, 0.5)
    options = {
        "loss": pick("auto", case.options.get("loss", "squared")),
        "non_negative": case.options.get("non_negative", False),
        "rank": pick("auto", case.rank),
        "local": pick("auto", True, False),
        "lazy": pick(False, True),
    }
    n_cells = pick(20, 10**6)
    # A sample of a few cells may hold no observed one, which is refused.
    assume(case.mask.mean() > 0.85 or not options["lazy"] or n_cells > 20)
    with (
        warnings.catch_warnings(action="ignore", category=UserWarning),
        dask.config.set({"array.chunk-size": 8 * n_cells}),
    ):
        filled = impute(
            case.gappy,
            case.dictionaries,
            bounds=(low, high),
            where=exists,
            n_init=1,
            n_iter_max=3,
            random_state=0,
            **options,
        )
        filled = np.asarray(filled)
    np.testing.assert_array_equal(filled[case.mask], case.tensor[case.mask])
    np.testing.assert_array_equal(np.isfinite(filled), case.mask | exists)
    fills = filled[~case.mask & exists]
    assert np.all((low - 1e-6 <= fills) & (fills <= high))


@st.composite
def odd_tables(draw):
    """Small tables with constant, rare, huge and empty columns, in any layout."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    length = draw(st.sampled_from([1, 2, 3, 5, 9, 30, 200]))
    columns = {
        "walk": lambda: rng.normal(size=length).cumsum(),
        "noise": lambda: rng.normal(size=length),
        "constant": lambda: np.full(length, 0.1),
        "zero": lambda: np.zeros(length),
        "counts": lambda: rng.poisson(0.3, length) * 1.0,
        "season": lambda: np.arange(length) % 7 * 1.0,
        "meter": lambda: rng.exponential(size=length).round().cumsum(),
        "sun": lambda: (np.arange(length) % 6 > 2) * rng.random(length),
        "huge": lambda: 1e12 + 1e9 * rng.lognormal(size=length),
        "tiny": lambda: 1e-12 * rng.random(length),
        "empty": lambda: np.full(length, np.nan),
    }
    kinds = draw(st.lists(st.sampled_from(list(columns)), min_size=1, max_size=4))
    values = np.column_stack([columns[kind]() for kind in kinds])
    values[rng.random(values.shape) < draw(st.sampled_from([0, 0.2, 0.8]))] = np.nan
    values[0, 0] = 1
    days = pd.Timestamp("2024") + pd.to_timedelta(
        rng.permutation(2 * length)[:length], "D"
    )
    steps, sites = np.divmod(rng.permutation(length + length // 5)[:length], 3)
    levels = pd.MultiIndex.from_arrays([days[steps], np.array(list("uvw"))[sites]])
    repeated = days.sort_values()[np.arange(length).clip(1) % length]
    indexes = [None, days, days.sort_values(), repeated, levels, levels.sort_values()]
    table = pd.DataFrame(values, draw(st.sampled_from(indexes)))
    return (
        table.T
        if table.index.nlevels == 1
        and table.index.is_unique
        and draw(st.integers(0, 4)) == 0
        else table
    )


@settings(max_examples=max(10, EXAMPLES // 2))
@given(odd_tables(), st.sampled_from(["auto", False]))
def test_an_imputer_serves_any_table(tmp_path_factory, table, local):
    path = tmp_path_factory.mktemp("imputer") / "file"
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        imputer = MDTDImputer(local=local, n_init=1, n_iter_max=3, random_state=0)
        save(path, imputer.fit(table))
        imputer, new = load(path), table.iloc[::2].mask(table.iloc[::2] > 0.5)
        for gappy in (table, new):
            filled = imputer.transform(gappy)
            pd.testing.assert_frame_equal(filled.mask(gappy.isna()), gappy)
            assert np.isfinite(filled).all(axis=None)
        assert np.isfinite(imputer.forecast(3)).all(axis=None)
        if np.isfinite(imputer.error_):
            (lower, upper), filled = imputer.interval(0.5), imputer.transform(table)
            assert ((lower <= filled) & (filled <= upper)).all(axis=None)
