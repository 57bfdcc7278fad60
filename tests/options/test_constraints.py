"""Shapes, orthogonality and known entries, alone and combined."""

import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import tensorly as tl
import xarray as xr
from helpers import distance, full, on_backend, quiet_fit, to_numpy
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from tensorly.metrics import congruence_coefficient

import tensorly_mdtd as mdtd
from tensorly_mdtd import constraints as kinds
from tensorly_mdtd.dictionaries import dct, spline
from tensorly_mdtd.sklearn import Decomposer

_rng = np.random.default_rng(0)
PEAKS = np.exp(-(((np.linspace(0, 1, 40)[:, None] - [0.35, 0.5, 0.65]) / 0.12) ** 2))
FACTORS = [_rng.random((20, 3)), PEAKS, _rng.random((15, 3))]
CLEAN = full((np.ones(3), FACTORS))
NOISY = CLEAN + 0.7 * CLEAN.std() * _rng.standard_normal(CLEAN.shape)
MATRICES = arrays(
    float,
    st.tuples(st.integers(3, 8), st.integers(1, 3)),
    elements=st.integers(-50, 50).map(lambda n: n / 7),
)


def has_one_peak(factor, slack=1e-12):
    steps = np.diff(factor, axis=0)
    has_fallen = np.maximum.accumulate(steps < -slack, axis=0)
    return not np.any(has_fallen & (steps > slack))


def is_orthogonal(factor, slack=1e-9):
    gram = factor.T @ factor
    return np.abs(gram - np.diag(np.diag(gram))).max() <= slack * max(gram.max(), 1)


HOLDS = {
    kinds.Unimodal(): has_one_peak,
    kinds.Increasing(): lambda f: np.all(np.diff(f, axis=0) >= -1e-12),
    kinds.Decreasing(): lambda f: np.all(np.diff(f, axis=0) <= 1e-12),
    kinds.Orthogonal(): is_orthogonal,
    kinds.Orthogonal(True): lambda f: is_orthogonal(f) and f.min() >= 0,
}


@pytest.mark.parametrize("constraint", HOLDS, ids=repr)
@given(MATRICES)
def test_a_projection_is_feasible_and_idempotent(constraint, x):
    projected = constraint.prox(x, 1.0)
    assert HOLDS[constraint](projected)
    assert_allclose(constraint.prox(projected, 1.0), projected, atol=1e-7)


@given(MATRICES)
def test_known_entries_are_held_up_to_a_scale(x):
    values = np.r_[2.0, 0, 1, np.full(len(x) - 3, np.nan)]
    projected = kinds.Known(values).prox(x, 1.0)
    assert_allclose(projected[:3, 0], projected[2, 0] * values[:3], atol=1e-12)
    assert_allclose(kinds.Known(values).prox(projected, 1.0), projected, atol=1e-12)
    assert_allclose(projected[3:], x[3:])
    assert_allclose(projected[:, 1:], x[:, 1:])


@given(MATRICES)
def test_unimodal_regression_is_the_best_of_all_peaks(x):
    column, best = x[:, 0], np.inf
    for peak in range(len(column)):
        # A unimodal column is a level, plus steps up before the peak and down after.
        signs = np.where(np.arange(1, len(column)) <= peak, 1, -1)
        steps = np.tri(len(column))[:, 1:] * signs
        level = np.ones((len(column), 1))
        best = min(best, scipy.optimize.nnls(np.c_[level, -level, steps], column)[1])
    found = kinds.Unimodal().prox(x, 1.0)[:, 0]
    assert np.linalg.norm(found - column) == pytest.approx(best, abs=1e-9)


@given(MATRICES, st.floats(0.01, 10))
def test_total_variation_solves_its_dual_problem(x, step):
    adjoint = np.diff(np.eye(len(x)), axis=0).T
    dual = scipy.optimize.lsq_linear(adjoint, x[:, 0], (-2 * step, 2 * step), "bvls").x
    found = kinds.TotalVariation(2.0).prox(x, step)[:, 0]
    assert_allclose(found, x[:, 0] - adjoint @ dual, atol=1e-8)


def test_long_columns_get_the_same_steps_from_compiled_loops():
    column = np.random.default_rng(0).standard_normal((300, 1)).cumsum(0)
    many = np.tile(column, 3400)
    for constraint in (kinds.Unimodal(), kinds.TotalVariation(2.0)):
        first = constraint.prox(column, 1.0)
        assert_allclose(constraint.prox(many, 1.0)[:, -1:], first, atol=1e-10)


@pytest.mark.parametrize("atoms", [None, spline(40, 12), "dct"], ids=repr)
@pytest.mark.parametrize("non_negative", [False, True])
def test_overlapping_peaks_are_found_one_to_a_component(atoms, non_negative):
    options = {"constraints": {1: "unimodal"}, "non_negative": non_negative}
    model = quiet_fit(NOISY, 3, {1: atoms}, **options)
    assert model.converged and has_one_peak(model.factors[1])
    assert congruence_coefficient(FACTORS, model.factors)[0] > 0.99
    if atoms is not None:
        decoded = model.dictionaries[1] @ model.codes[1]
        assert_allclose(decoded, model.factors[1], atol=1e-3)


@pytest.mark.parametrize(("name", "sign"), [("increasing", 1), ("decreasing", -1)])
def test_monotone_curves_are_found(name, sign):
    truth = [FACTORS[0], PEAKS.cumsum(0)[::sign], FACTORS[2]]
    tensor = full((np.ones(3), truth)) + 2 * (NOISY - CLEAN)
    model = quiet_fit(tensor, 3, constraints={1: [name, "non_negative"]})
    assert (sign * np.diff(model.factors[1], axis=0)).min() >= 0
    assert model.factors[1].min() >= 0
    assert congruence_coefficient(truth, model.factors)[0] > 0.99


@pytest.mark.parametrize("atoms", [None, dct(40, 20)], ids=repr)
def test_orthogonal_factors_are_as_good_as_alternating_procrustes(atoms):
    model = quiet_fit(NOISY, 3, {1: atoms}, constraints={1: "orthogonal"}, l1_reg=0)
    assert_allclose(model.factors[1].T @ model.factors[1], np.eye(3), atol=1e-6)
    basis = np.eye(40) if atoms is None else np.asarray(atoms)
    core, (first, _, last) = np.einsum("ijk,jl->ilk", NOISY, basis), FACTORS
    for _ in range(300):
        left, _, right = np.linalg.svd(
            np.einsum("ijk,ir,kr->jr", core, first, last), False
        )
        middle = left @ right
        first = np.einsum("ijk,jr,kr->ir", core, middle, last) / (last**2).sum(0)
        last = np.einsum("ijk,ir,jr->kr", core, first, middle) / (first**2).sum(0)
    reference = np.ones(3), [first, basis @ middle, last]
    assert model.report.errors[-1] <= distance(reference, NOISY) + 1e-4


def test_non_negative_orthogonal_columns_share_no_row():
    groups = np.eye(3)[np.arange(20) % 3] * (0.5 + FACTORS[0])
    tensor = full((np.ones(3), [groups, *FACTORS[1:]])) + (NOISY - CLEAN) / 2
    model = quiet_fit(tensor, 3, constraints={0: "orthogonal"}, non_negative=True)
    assert np.all(np.count_nonzero(model.factors[0], axis=1) == 1)
    assert congruence_coefficient(groups, model.factors[0])[0] > 0.99


def test_total_variation_finds_steps():
    steps = np.repeat([[1.0, 0], [3, 1], [0, 2], [1, 2]], 10, axis=0)
    truth = [FACTORS[0][:, :2], steps, FACTORS[2][:, :2]]
    tensor = full((np.ones(2), truth)) + 5 * (NOISY - CLEAN)
    plain = quiet_fit(tensor, 2)
    model = quiet_fit(tensor, 2, constraints={1: kinds.TotalVariation(2.0)})
    assert np.count_nonzero(np.diff(model.factors[1], axis=0)) < 20
    matches = [congruence_coefficient(steps, m.factors[1])[0] for m in (model, plain)]
    assert matches[0] > matches[1]
    variation = np.abs(np.diff(model.factors[1], axis=0)).sum(0) @ model.weights
    report = model.report
    assert report.objective[-1] == pytest.approx(report.losses[-1] + 2 * variation)


@pytest.mark.parametrize("column", range(3))
def test_a_known_spectrum_comes_first_whatever_its_weight(column):
    known = kinds.Known(7 * PEAKS[:, column])
    model = quiet_fit(NOISY, 3, constraints={1: known}, non_negative=True)
    expected = PEAKS[:, column] / np.linalg.norm(PEAKS[:, column])
    assert_allclose(model.factors[1][:, 0], expected, atol=1e-12)
    assert congruence_coefficient(FACTORS, model.factors)[0] > 0.99


def test_known_entries_are_matched_by_label():
    bands = np.arange(400, 440)
    tensor = xr.DataArray(NOISY, {"band": bands}, ("sample", "band", "time"))
    known = kinds.Known(pd.Series(PEAKS[:, 0], bands)[::-1])
    model = quiet_fit(tensor, 3, constraints={"band": known})
    assert congruence_coefficient(PEAKS[:, :1], model.factors[1][:, :1])[0] > 1 - 1e-12


def test_a_users_constraint_on_one_column_keeps_its_place():
    def first_is_flat(x, step):
        return np.c_[np.full(len(x), x[:, 0].mean()), x[:, 1:]]

    model = quiet_fit(NOISY + 0.02, 4, constraints={1: first_is_flat})
    assert np.ptp(model.factors[1][:, 0]) < 1e-12
    assert model.weights[0] < model.weights.max()


def test_several_constraints_hold_together():
    zeros = np.where(np.arange(40) < 3, 0.0, np.nan)
    entry = ["unimodal", "non_negative", kinds.Known(np.tile(zeros[:, None], 3))]
    factor = quiet_fit(NOISY, 3, constraints={1: entry}).factors[1]
    assert has_one_peak(factor, 1e-6) and factor.min() >= 0 and factor[:3].max() < 1e-6


@pytest.mark.parametrize(
    ("entry", "options", "reason"),
    [
        (["increasing", "decreasing"], {}, "only a constant"),
        ("orthogonal", {"dictionaries": {1: dct(40, 2)}}, "room for 2"),
        (kinds.Known(-PEAKS), {"non_negative": True}, "negative"),
        (kinds.Known(PEAKS), {"dictionaries": {1: dct(40, 4)}}, "atoms cannot"),
        (["increasing", kinds.Known(PEAKS)], {}, "Increasing and Known"),
        (kinds.Known(PEAKS[:5]), {}, "shape"),
        ("convex", {}, "unimodal"),
    ],
)
def test_constraints_that_cannot_hold_are_refused(entry, options, reason):
    with pytest.raises(ValueError, match=reason):
        quiet_fit(NOISY, 3, constraints={1: entry}, **options)


def test_every_backend_gives_one_model(backend):
    entries = {0: "orthogonal", 1: "unimodal", 2: kinds.TotalVariation(0.01)}
    options = {
        "constraints": entries,
        "init": (None, FACTORS),
        "tol": 0,
        "n_iter_max": 3,
    }
    model = quiet_fit(on_backend(NOISY), 3, **options)
    with tl.backend_context("numpy"):
        assert distance(model, quiet_fit(NOISY, 3, **options)) < 1e-6


@pytest.mark.parametrize("library", ["pytorch", "jax"])
@pytest.mark.parametrize(
    "constraint", [kinds.Unimodal(), kinds.TotalVariation(0.3)], ids=repr
)
def test_a_proximal_step_has_the_gradient_of_finite_differences(constraint, library):
    x, move, side = np.random.default_rng(0).standard_normal((3, 9, 2))
    ends = (constraint.prox(x + h * move, 1.0 + h) for h in (1e-6, -1e-6))
    expected = np.sum(np.subtract(*ends) * side) / 2e-6
    with tl.backend_context(library):
        parts = [on_backend(array) for array in (x, move, side)]

        def total(h):
            return (constraint.prox(parts[0] + h * parts[1], 1 + h) * parts[2]).sum()

        if library == "jax":
            jax = pytest.importorskip("jax")
            found = jax.jit(jax.grad(total))(0.0)
        else:
            zero = on_backend(np.zeros(1)).requires_grad_()
            total(zero).backward()
            found = zero.grad
    assert to_numpy(found) == pytest.approx(expected, rel=1e-4)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_studies_and_estimators_keep_the_constraints():
    options = {"constraints": {1: "unimodal"}, "non_negative": True, "random_state": 0}
    found = mdtd.estimate_rank(NOISY, [2, 3, 4], **options)
    assert found.rank == 3 and has_one_peak(found.model.factors[1])
    assert mdtd.validate(NOISY, 3, **options).starts.min() > 0.99
    drawn = mdtd.bootstrap(found.model, NOISY, n_resamples=10, random_state=0)
    assert all(map(has_one_peak, drawn.factors[1]))
    decomposer = Decomposer(3, **options).fit(NOISY)
    assert has_one_peak(decomposer.decomposition_.factors[1])
    scores = decomposer.transform(NOISY)
    assert_allclose(scores, decomposer.decomposition_.factors[0], atol=1e-3)


def test_a_file_keeps_the_built_in_constraints_and_no_code(tmp_path):
    known = kinds.Known(np.where(np.arange(15) < 4, FACTORS[2][:, 0], np.nan))
    entries = [
        lambda x, step: x.clip(0),
        [kinds.TotalVariation(0.1), "unimodal"],
        known,
    ]
    model = quiet_fit(NOISY, 3, constraints=entries, n_iter_max=3)
    mdtd.save(tmp_path / "model", model)
    loaded = mdtd.load(tmp_path / "model")
    modes, kept = zip(*loaded.report.constraints, strict=True)
    assert modes == (1, 1, 2) and kept[:2] == (
        kinds.TotalVariation(0.1),
        kinds.Unimodal(),
    )
    assert_allclose(kept[2].values, known.values)
    for one, other in itertools.zip_longest(loaded.factors, model.factors):
        assert_allclose(one, other)
