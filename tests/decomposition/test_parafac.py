"""What a fit finds, and what each option does."""

import copy
import inspect
import pickle
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sklearn.base
import tensorly as tl
import tensorly.testing
from helpers import (
    distance,
    full,
    objective,
    planted,
    quiet_fit,
    random_cp,
    random_mask,
)

from tensorly_mdtd import (
    MDTD,
    ConvergenceWarning,
    DictionaryCPTensor,
    MDTDImputer,
    dictionary_parafac,
    impute,
)
from tensorly_mdtd.datasets import make_synthetic
from tensorly_mdtd.dictionaries import Dictionary, concatenate, dct, ramanujan

CLEAN, NOISY = planted(), planted(noise=0.01)
SOLVERS = ["ao_admm", "paper"]


def fit(tensor=NOISY.tensor, rank=3, dictionaries=NOISY.dictionaries, **options):
    return quiet_fit(tensor, rank, dictionaries, **options)


def matched_codes(model, truth):
    order = tl.metrics.congruence_coefficient(truth.factors, model.factors)[1]
    return [code[:, order] for code in model.codes]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("hidden", [0, 0.3])
def test_defaults_find_the_planted_atoms(hidden, solver):
    # At seed 0, a noise atom lies within 0.1% of the paper's threshold.
    seed = int(solver == "paper")
    clean, noisy = planted(seed), planted(seed, noise=0.01)
    mask = random_mask(noisy.tensor.shape, hidden)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = dictionary_parafac(
            noisy.tensor,
            3,
            noisy.dictionaries,
            mask=mask,
            solver=solver,
            random_state=0,
        )
    assert model.converged
    assert distance(model, clean.tensor) < 0.003
    for found, true in zip(matched_codes(model, noisy), noisy.codes, strict=True):
        np.testing.assert_array_equal(found != 0, true != 0)
    assert model.nnz == 27


@pytest.mark.parametrize("hidden", [0, 0.3, 0.6, 0.8])
@pytest.mark.parametrize("dictionaries", [None, CLEAN.dictionaries])
def test_noise_free_data_is_recovered_from_few_cells(hidden, dictionaries):
    model = fit(
        CLEAN.tensor, 3, dictionaries, mask=random_mask(CLEAN.tensor.shape, hidden)
    )
    assert model.converged
    assert model.n_iter < 150
    assert distance(model, CLEAN.tensor) < 1e-5


def test_the_papers_generator_is_fitted_at_the_noise_floor():
    data = make_synthetic((80, 60, 100), random_state=0)
    model = fit(data.tensor, 10, data.dictionaries)
    floor = data.noise_std**2 * 1120
    assert np.sum((full(model) - full(data.model)) ** 2) < 1.5 * floor
    assert model.nnz < 1.02 * data.model.nnz


def test_the_automatic_start_solves_an_exact_tensor_by_itself():
    truth = random_cp((9, 8, 7, 3), 6)
    truth[1][0] += 2
    assert distance(fit(full(truth), 6, None, n_iter_max=0), truth) < 1e-6


def test_the_svd_start_spans_the_leading_subspaces():
    model = fit(dictionaries=None, init="svd", n_iter_max=0)
    for mode, factor in enumerate(model.factors):
        leading = np.linalg.svd(tl.unfold(NOISY.tensor, mode))[0][:, :3]
        np.testing.assert_allclose(np.linalg.svd(leading.T @ factor)[1], 1, atol=1e-3)


def test_a_matrix_without_dictionaries_gets_its_best_approximation():
    matrix = np.random.default_rng(0).standard_normal((20, 15))
    values = np.linalg.svd(matrix)[1]
    best = np.linalg.norm(values[4:]) / np.linalg.norm(values)
    assert fit(matrix, 4, None).report.errors[-1] == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("noise_level", [0, 1e-6, 1e-3])
def test_an_overcomplete_dictionary_separates_a_spike_from_a_wave(noise_level):
    atoms = concatenate([dct(40), np.eye(40)])
    signal = 3 * np.asarray(atoms)[:, 5] + np.asarray(atoms)[:, 60]
    noise = noise_level * np.random.default_rng(0).standard_normal((6, 40))
    model = fit(np.outer(np.arange(1, 7), signal) + noise, 1, {1: atoms})
    assert np.flatnonzero(model.codes[1]).tolist() == [5, 60]


@pytest.mark.parametrize("gaps", ["exact", "fill"])
def test_the_fit_is_stationary_for_the_documented_objective(gaps):
    mask = random_mask(NOISY.tensor.shape, 0.2)
    options = {"l1_reg": [0.02, 0.01, 0.03], "smoothness": {0: 0.5}, "weight_reg": 0.05}
    model = fit(
        mask=mask, gaps=gaps, refit=False, tol=1e-14, n_iter_max=2000, **options
    )
    value, rng = objective(model, NOISY.tensor, mask), np.random.default_rng(0)
    assert value == pytest.approx(model.report.objective[-1])
    for trial in range(200):
        codes = list(model.codes)
        code = codes[trial % 3]
        codes[trial % 3] = code + 1e-4 * rng.standard_normal(code.shape) * (
            rng.random(code.shape) < 0.1
        )
        moved = type(model)(
            model.weights, codes, model.dictionaries, report=model.report
        )
        assert objective(moved, NOISY.tensor, mask) >= value - 1e-11


def test_automatic_thresholds_follow_the_noise_and_the_observed_share():
    data = make_synthetic((40, 30, 50), 3, n_atoms=(20, 10), random_state=0)
    expected = data.noise_std * np.sqrt(2 * np.log([60, 30]))
    atoms = [*data.dictionaries[:2], None]
    assert fit(data.tensor, 3, atoms).report.l1_reg == pytest.approx(
        [*expected, 0], rel=0.04
    )
    masked = fit(data.tensor, 3, atoms, mask=random_mask(data.tensor.shape, 0.75))
    assert masked.report.l1_reg == pytest.approx([*expected / 2, 0], rel=0.04)


def test_larger_penalties_give_smaller_models():
    sizes = [fit(l1_reg=value).nnz for value in (0, 1e-3, 0.02, 0.4)]
    assert sizes == sorted(set(sizes), reverse=True)
    assert sizes[0] == 3 * (12 + 12 + 5)


@pytest.mark.parametrize(
    ("l1_reg", "expected"),
    [
        (0.1, (0.1, 0, 0.1)),
        ([0.1, 0.2, None], (0.1, 0.2, 0)),
        ({-1: 0.3}, (0, 0, 0.3)),
        (np.array([0.1, 0, 0]), (0.1, 0, 0)),
    ],
)
def test_forms_of_l1_reg(l1_reg, expected):
    atoms = {0: NOISY.dictionaries[0], 2: NOISY.dictionaries[2]}
    assert (
        fit(dictionaries=atoms, l1_reg=l1_reg, n_iter_max=2).report.l1_reg == expected
    )


def test_smoothness_favours_low_frequencies():
    tensor = np.outer(np.ones(5), np.asarray(dct(30))[:, [1, 20]].sum(axis=1))
    used = [
        np.flatnonzero(
            fit(tensor, 1, {1: dct(30)}, l1_reg=0.2, smoothness=s).codes[1]
        ).tolist()
        for s in (0, 1)
    ]
    assert used == [[1, 20], [1]]


def test_weight_reg_soft_thresholds_singular_values():
    model = fit(np.diag([5.0, 3.0, 1.0]), 3, None, weight_reg=2, refit=False)
    np.testing.assert_allclose(full(model), np.diag([3, 1, 0]), atol=1e-2)
    assert model.report.objective[-1] == pytest.approx((4 + 4 + 1) / 2 + 2 * 4)
    refitted = fit(np.diag([5.0, 3.0, 1.0]), 3, None, weight_reg=2)
    np.testing.assert_allclose(full(refitted), np.diag([5, 3, 0]), atol=1e-3)


def test_refit_keeps_the_atoms_and_removes_the_shrinkage():
    shrunk, refitted = (fit(l1_reg=0.1, refit=flag) for flag in (False, True))
    assert refitted.report.errors[-1] < 0.3 * shrunk.report.errors[-1]
    assert (shrunk.report.n_refit, refitted.report.n_refit > 0) == (0, True)
    for one, other in zip(
        *(matched_codes(m, NOISY) for m in (shrunk, refitted)), strict=True
    ):
        np.testing.assert_array_equal(one != 0, other != 0)


def test_the_penalty_is_raised_from_zero():
    model = fit(l1_reg=0.1, refit=False)
    errors, ramp = model.report.errors, model.report.n_ramp
    assert ramp == 10
    assert model.report.objective[0] == pytest.approx(
        (errors[0] * np.linalg.norm(NOISY.tensor)) ** 2 / 2
    )
    assert np.all(np.diff(model.report.objective[: ramp + 1]) > 0)


def test_momentum_shortens_a_slow_fit():
    weights, factors = random_cp((10, 11, 12), 3)
    tensor = full((weights, [factor + 1.5 for factor in factors]))
    fast, slow = (
        fit(tensor, 3, None, init="random", linesearch=f, n_iter_max=3000)
        for f in (True, False)
    )
    assert fast.n_iter < slow.n_iter / 3
    assert distance(fast, tensor) < 1e-4


def test_components_are_sorted_normalised_and_signed():
    factors = [np.linalg.qr(factor)[0] for factor in random_cp((6, 7, 8), 3)[1]]
    model = fit(
        full((np.array([3.0, -10.0, 1.0]), factors)), 3, [None, dct(7), None], l1_reg=0
    )
    np.testing.assert_allclose(model.weights, [10, 3, 1])
    np.testing.assert_allclose(
        np.abs(dct(7) @ model.codes[1]), np.abs(factors[1][:, [1, 0, 2]]), atol=1e-7
    )
    for factor in model.factors[1:]:
        assert np.all(factor.max(axis=0) == np.abs(factor).max(axis=0))


def test_seeds_agree_after_restarts():
    models = [fit(init="random", n_init=4, random_state=seed) for seed in range(5)]
    for model in models[1:]:
        for one, other in zip(model.factors, models[0].factors, strict=True):
            np.testing.assert_allclose(one, other, atol=1e-3)


def test_the_best_start_is_kept():
    options = {"init": "random", "n_iter_max": 2, "dictionaries": None}
    options |= {"n_init": 5, "random_state": 10}
    seen = []
    fit(callback=lambda _, error: seen.append(error), **options)
    errors = seen[2::3]  # each start is shown, and then its two sweeps
    assert len(errors) == 5 and 0 < np.argmin(errors) < 4
    assert fit(**options).report.errors[-1] == pytest.approx(min(errors), rel=1e-9)


@pytest.mark.parametrize("init", ["auto", "svd", "random"])
@pytest.mark.parametrize(
    "seed", [lambda: np.int64(4), lambda: np.random.default_rng(4)]
)
def test_a_seed_repeats_the_fit(init, seed):
    one, other = (fit(init=init, random_state=seed(), n_iter_max=3) for _ in range(2))
    np.testing.assert_array_equal(one.factors[1], other.factors[1])
    assert distance(one, fit(init=init, random_state=None, n_iter_max=3)) > 0


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("count", [1, 2, 3, 40])
def test_tol_zero_runs_exactly_n_iter_max_sweeps(count, solver):
    model, errors = fit(tol=0, n_iter_max=count, solver=solver, return_errors=True)
    assert len(errors) == model.n_iter == len(model.report.objective) == count
    assert errors[-1] == pytest.approx(distance(model, NOISY.tensor))
    assert not model.converged


def test_running_out_of_sweeps_warns_at_the_callers_line(capsys):
    with pytest.warns(ConvergenceWarning, match="after 3 sweeps") as caught:
        model = dictionary_parafac(
            NOISY.tensor, 3, init="random", n_iter_max=3, random_state=0
        )
    assert caught[0].filename == __file__
    assert model.report.stop_reason == "n_iter_max"
    assert capsys.readouterr() == ("", "")


def test_verbose_shows_a_progress_bar(capsys):
    fit(verbose=True, n_iter_max=4, tol=0)
    assert "4/4" in capsys.readouterr().err


@pytest.mark.parametrize("stop", [True, 1, np.True_])
def test_a_callback_sees_each_model_and_can_stop(stop):
    seen = []

    def callback(model, error):
        seen.append((model, error))
        return stop if len(seen) != 2 else None

    model = fit(callback=callback, tol=0, init="random", n_init=3)
    assert (model.n_iter, len(seen), model.report.stop_reason) == (2, 3, "callback")
    for shown, error in seen:
        assert error == pytest.approx(distance(shown, NOISY.tensor))


@pytest.mark.parametrize("gaps", ["exact", "fill"])
def test_every_sweeps_error_is_that_of_the_observed_cells(gaps):
    mask, seen = random_mask(NOISY.tensor.shape, 0.4), []
    options = {"gaps": gaps, "init": "random", "n_iter_max": 5, "tol": 0}
    fit(mask=mask, callback=lambda *shown: seen.append(shown), **options)
    assert len(seen) >= 5
    for model, error in seen:
        expected = distance(mask * full(model), mask * NOISY.tensor)
        assert error == pytest.approx(expected)


def test_a_callback_can_stop_the_refit():
    calls = iter(range(100))
    model = fit(callback=lambda *_: next(calls) == 9, l1_reg=0.01, tol=0, n_iter_max=10)
    assert (model.n_iter, model.report.n_refit, model.report.stop_reason) == (
        9,
        1,
        "callback",
    )


@pytest.mark.parametrize("l1_reg", [0, 0.01, "auto"])
def test_a_restart_from_the_result_gains_almost_nothing(l1_reg):
    model = fit(l1_reg=l1_reg, refit=False)
    again = fit(l1_reg=l1_reg, refit=False, init=model)
    assert (again.report.n_ramp > 0) == (l1_reg == "auto")
    assert again.report.objective[-1] == pytest.approx(
        model.report.objective[-1], rel=0.05 if l1_reg == "auto" else 1e-4
    )


@pytest.mark.parametrize("dictionaries", [None, CLEAN.dictionaries])
def test_zero_sweeps_reproduce_the_start(dictionaries):
    start = np.array([2.0, -0.5, 3.0]), [factor.copy() for factor in CLEAN.factors]
    before = copy.deepcopy(start)
    assert (
        distance(fit(dictionaries=dictionaries, init=start, n_iter_max=0), start)
        < 1e-12
    )
    fit(dictionaries=dictionaries, init=start)
    np.testing.assert_equal(start, before)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("fixed", [[0], [1], -1, [0, 2], [0, 1, 2]])
def test_fixed_factors_come_back_unchanged(fixed, solver):
    start = np.array([0.5, -2.0, 1.0]), CLEAN.factors
    model, errors = fit(
        init=start, fixed_modes=fixed, solver=solver, n_init=2, return_errors=True
    )
    for mode in np.atleast_1d(fixed):
        np.testing.assert_array_equal(model.factors[mode], CLEAN.factors[mode])
        np.testing.assert_allclose(model.codes[mode], CLEAN.codes[mode], atol=1e-12)
        assert np.count_nonzero(model.codes[mode]) == 9
    assert errors[-1] == pytest.approx(distance(model, NOISY.tensor))
    assert distance(model, start if np.size(fixed) == 3 else CLEAN.tensor) < 0.005


def test_a_finite_mask_weight_acts_as_a_stronger_penalty():
    options = {
        "mask": random_mask(NOISY.tensor.shape, 0.3),
        "solver": "paper",
        "refit": False,
        "tol": 1e-13,
        "n_iter_max": 3000,
        "init": (None, CLEAN.factors),
        "fixed_modes": [1, 2],
    }
    soft = fit(mask_weight=1.0, l1_reg=0.01, rho=2.0, **options)
    assert distance(soft, fit(l1_reg=0.02, **options)) < 1e-6
    assert distance(soft, fit(l1_reg=0.01, **options)) > 1e-3


@pytest.mark.parametrize(
    ("tensor", "rank", "atoms"),
    [
        (np.ones((4, 5, 6)), 2, None),
        (np.ones((4, 5, 6)), 4, [dct(4, 2), None, ramanujan(6, 2)]),
        (np.ones((4, 5, 6)), 2, {0: np.ones((4, 3))}),
        (np.ones((4, 5, 6)), 2, {0: np.ones((4, 2)) * [0, 1]}),
        (np.ones((1, 1)), 3, None),
    ],
)
def test_degenerate_problems_are_fitted(tensor, rank, atoms):
    assert distance(fit(tensor, rank, atoms), tensor) < 1e-6


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("tensor", "l1_reg"), [(NOISY.tensor, 1e300), (0 * NOISY.tensor, "auto")]
)
def test_dead_components_have_weight_zero_and_a_warning(tensor, l1_reg, solver):
    with pytest.warns(UserWarning, match="3 of the 3 components are dead"):
        model = dictionary_parafac(
            tensor, 3, NOISY.dictionaries, l1_reg=l1_reg, solver=solver, random_state=0
        )
    assert not model.weights.any()
    assert model.nnz == 9
    assert tl.metrics.congruence_coefficient(model.factors, model.factors)[
        0
    ] == pytest.approx(1)


def test_slices_are_filled_where_a_dictionary_determines_them():
    mask = np.ones(CLEAN.tensor.shape, bool)
    mask[:, 15:21] = mask[:, :, 3] = mask[4] = False
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = dictionary_parafac(
            CLEAN.tensor, 3, CLEAN.dictionaries, mask=mask, random_state=0
        )
    assert distance(model, CLEAN.tensor) < 1e-3


@pytest.mark.parametrize(
    ("atoms", "l1_reg"), [(None, "auto"), (dct(24), 0), (np.eye(24), "auto")]
)
def test_undetermined_slices_are_named(atoms, l1_reg):
    tensor = CLEAN.tensor.copy()
    tensor[:, [2, 7]] = np.nan
    with pytest.warns(UserWarning, match="index 2, 7 of mode 1"):
        model = dictionary_parafac(tensor, 3, {1: atoms}, l1_reg=l1_reg, random_state=0)
    assert np.isfinite(full(model)).all()


def test_a_mostly_hidden_tensor_is_not_led_astray():
    rng = np.random.default_rng(0)
    tensor = full((np.ones(2), [rng.uniform(0.8, 1.35, (30, 2)) for _ in range(3)]))
    for seed in range(4):
        mask = random_mask(tensor.shape, 0.9, seed)
        model = fit(np.where(mask, tensor, 1), 2, None, mask=mask)
        assert distance(model, tensor) < 0.01


@pytest.mark.parametrize(
    ("hidden", "multiple"), [(0, 0.25), (0.05, 5), (0.5, 5), (0.9, 5)]
)
@pytest.mark.parametrize("order", "CF")
def test_memory_is_a_small_multiple_of_the_input(hidden, multiple, order):
    tensor = np.asarray(np.random.default_rng(0).random((12, 300, 300)), order=order)
    mask = random_mask(tensor.shape, hidden) if hidden else None
    tracemalloc.start()
    fit(tensor, 12, None, mask=mask, n_iter_max=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < multiple * tensor.nbytes


def test_fits_in_two_threads_do_not_disturb_each_other():
    import sparse

    def run(seed):
        tensor = np.where(
            random_mask(NOISY.tensor.shape, 0.2, seed), NOISY.tensor, np.nan
        )
        return full(
            fit(
                sparse.COO.from_numpy(tensor) if seed % 2 else tensor, random_state=seed
            )
        )

    expected = [run(seed) for seed in range(4)]
    with warnings.catch_warnings(), ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(run, range(4))), expected)


def test_the_class_passes_tensorlys_wrapper_test(monkeypatch):
    tensorly.testing.assert_class_wrapper_correctly_passes_arguments(
        monkeypatch, dictionary_parafac, MDTD, ignore_args={"return_errors"}, rank=3
    )


@pytest.mark.parametrize(
    ("function", "estimator"), [(dictionary_parafac, MDTD), (impute, MDTDImputer)]
)
def test_classes_have_their_functions_defaults(function, estimator):
    expected = dict(inspect.signature(function).parameters)
    for name in ("tensor", "return_errors", "coords"):
        expected.pop(name, None)
    assert dict(inspect.signature(estimator).parameters) == expected


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_fitted_estimator_can_be_copied(duplicate):
    mask = random_mask(NOISY.tensor.shape, 0.2)
    original = MDTD(3, NOISY.dictionaries, random_state=0).fit(NOISY.tensor, mask=mask)
    twin = duplicate(original)
    assert distance(original.decomposition_, fit(mask=mask)) == 0
    assert twin.errors_ == original.errors_
    np.testing.assert_equal(twin.decomposition_.codes, original.decomposition_.codes)
    np.testing.assert_array_equal(
        twin.decomposition_.dictionaries[1], NOISY.dictionaries[1]
    )


def test_scikit_learn_clones_the_classes():
    fitted = MDTD(3, NOISY.dictionaries, l1_reg=0.1).fit(NOISY.tensor)
    fresh = sklearn.base.clone(fitted).set_params(rank=2)
    assert repr(fresh) == "MDTD(rank=2, dictionaries=..., l1_reg=0.1)"
    assert repr(sklearn.base.clone(MDTDImputer(rank=4))) == "MDTDImputer(rank=4)"
    with pytest.raises(AttributeError, match="not fitted"):
        fresh.transform(NOISY.tensor)
    with pytest.raises(ValueError, match="no parameter 'ranks'"):
        fresh.set_params(ranks=2)


@pytest.mark.parametrize("seed", range(4))
def test_a_restart_revives_dead_components(seed):
    data = planted(seed, noise=0.05)
    starved = fit(data.tensor, 3, data.dictionaries, l1_reg=8)
    assert np.count_nonzero(starved.weights) < 2
    model = fit(data.tensor, 3, data.dictionaries, init=starved)
    assert distance(model, planted(seed).tensor) < 0.02


def test_both_solvers_read_l1_reg_alike():
    options = {"init": (None, CLEAN.factors), "fixed_modes": [1, 2], "refit": False}
    default, paper = (
        fit(l1_reg={0: 0.6}, solver=solver, tol=1e-13, **options) for solver in SOLVERS
    )
    assert distance(paper, default) < 1e-6
    assert distance(default, CLEAN.tensor) > 0.1


def test_a_component_whose_atoms_cancel_has_no_weight():
    twins = Dictionary(np.tile(np.eye(3, 1), 2))
    codes = [np.array([[1.0, 1], [0, -1]]), np.eye(4, 2)]
    start = DictionaryCPTensor(np.array([2.0, 5]), codes, [twins, None])
    with pytest.warns(UserWarning, match="1 of the 2 components are dead"):
        model = dictionary_parafac(
            np.ones((3, 4)), 2, [twins, None], init=start, n_iter_max=0
        )
    np.testing.assert_allclose(model.to_tensor(), start.to_tensor(), atol=1e-12)
