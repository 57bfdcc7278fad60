"""Whole fits with the Poisson and Huber losses, and with non-negative factors."""

import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.optimize
import scipy.special
import sparse
import tensorly as tl
import xarray as xr
from helpers import (
    distance,
    full,
    objective,
    on_backend,
    quiet_fit,
    random_cp,
    random_mask,
    to_numpy,
)

from tensorly_mdtd import (
    MDTD,
    ConvergenceWarning,
    core_consistency,
    dictionary_parafac,
    estimate_rank,
    find_outliers,
    load,
    penalty_path,
    save,
)
from tensorly_mdtd.dictionaries import dct, fourier, spline, wavelet

SHAPE = 12, 32, 10
_rng = np.random.default_rng(0)
FACTORS = [
    _rng.random((12, 3)) ** 2,
    np.exp(-(((np.arange(32)[:, None] - [7, 15, 25]) / 4) ** 2)),
    _rng.random((10, 3)) ** 2,
]
RATES = full((np.array([60.0, 45, 30]), FACTORS))
COUNTS = _rng.poisson(RATES).astype(float)
NOISY = RATES + 0.3 * _rng.standard_normal(SHAPE)
WILD = _rng.random(SHAPE) < 0.02
STRAY = NOISY + WILD * _rng.choice([-1, 1], SHAPE) * _rng.uniform(20, 100, SHAPE)
MASK = random_mask(SHAPE, 0.2)
FAMILIES = {
    "poisson": (COUNTS, {"loss": "poisson"}),
    "huber": (STRAY, {"loss": "huber"}),
    "non-negative": (NOISY, {"non_negative": True}),
    "robust, partly non-negative": (STRAY, {"loss": "huber", "non_negative": [1]}),
}


def congruence(model):
    factors = [to_numpy(factor) for factor in model.factors]
    with tl.backend_context("numpy"):
        return tl.metrics.congruence_coefficient(FACTORS, factors)[0]


def assert_constraints_hold(model):
    for mode in model.report.non_negative:
        factor, atoms = to_numpy(model.factors[mode]), model.dictionaries[mode]
        assert factor.min() >= 0
        if atoms is not None:
            product = to_numpy(atoms @ model.codes[mode])
            np.testing.assert_allclose(
                product, factor, atol=50 * np.finfo(factor.dtype).eps
            )


@pytest.mark.parametrize(
    ("atoms", "gaps"),
    [
        (None, None),
        (None, "fill"),
        (dct(32), "exact"),
        (spline(32, 12), None),
        (spline(32, 12), "exact"),
        (wavelet(32), "fill"),
    ],
    ids=repr,
)
@pytest.mark.parametrize("family", FAMILIES)
def test_the_planted_factors_are_found(family, atoms, gaps):
    tensor, options = FAMILIES[family]
    mask = MASK if gaps else None
    model = quiet_fit(
        tensor, 3, {1: atoms}, mask=mask, gaps=gaps or "auto", tol=1e-6, **options
    )
    assert model.converged
    assert congruence(model) > 0.98
    assert distance(model, RATES) < 0.1
    assert_constraints_hold(model)
    seen = MASK if gaps else np.ones(SHAPE, bool)
    assert model.report.errors[-1] == pytest.approx(
        distance(full(model)[seen], tensor[seen])
    )
    priced = model.report.objective[-1] - model.report.losses[-1]
    assert 0 < priced < model.nnz if atoms is not None else priced == 0


@pytest.mark.parametrize("atoms", [None, dct(32, 14), spline(32, 12)], ids=repr)
@pytest.mark.parametrize("family", FAMILIES)
def test_the_objective_is_the_documented_one_and_never_rises(family, atoms):
    tensor, options = FAMILIES[family]
    model = quiet_fit(
        tensor,
        3,
        {1: atoms},
        mask=MASK,
        l1_reg={1: 0.3},
        weight_reg=0.1,
        refit=False,
        n_iter_max=60,
        **options,
    )
    history = model.report.objective
    assert history[-1] == pytest.approx(objective(model, tensor, MASK))
    assert np.diff(history[model.report.n_ramp :]).max() < 1e-8


def test_a_poisson_fit_is_stationary():
    model = quiet_fit(COUNTS, 3, loss="poisson", mask=MASK, tol=1e-13, n_iter_max=3000)
    slopes = MASK * (1 - COUNTS / np.maximum(full(model), 1e-300))
    for mode, factor in enumerate(model.factors):
        gradient = tl.tenalg.unfolding_dot_khatri_rao(
            slopes, (None, model.factors), mode
        )
        assert gradient.min() > -1e-3
        assert np.abs(gradient * factor).max() < 1e-4
    assert full(model)[MASK].sum() == pytest.approx(COUNTS[MASK].sum())
    assert (model.factors[1] == 0).any()


def test_rank_one_counts_get_the_product_of_their_margins():
    margins = [
        COUNTS.sum(axis=axes) / COUNTS.sum() for axes in [(1, 2), (0, 2), (0, 1)]
    ]
    expected = np.einsum("i,j,k->ijk", *margins) * COUNTS.sum()
    assert distance(quiet_fit(COUNTS, 1, loss="poisson"), expected) < 1e-7


def test_poisson_revives_an_entry_that_starts_at_zero():
    start = [factor.copy() for factor in FACTORS]
    start[1][7, 0] = 0
    model = quiet_fit(
        COUNTS, 3, loss="poisson", init=(np.full(3, 40.0), start), linesearch=False
    )
    assert congruence(model) > 0.99


def test_poisson_thresholds_have_no_unit_and_choose_the_planted_atoms():
    rates = np.einsum(
        "i,j,k->ijk",
        FACTORS[0][:, 0],
        1 + np.cos(np.arange(32) * np.pi / 4) / 2,
        np.full(10, 30),
    )
    counts = np.random.default_rng(0).poisson(rates)
    model, scaled = (
        quiet_fit(counts * s, 1, {1: fourier(32)}, loss="poisson")
        for s in (1, 2.0**300)
    )
    assert np.flatnonzero(model.codes[1]).tolist() == [0, 7]
    assert scaled.report.l1_reg == pytest.approx(model.report.l1_reg)
    assert scaled.report.losses[-1] == pytest.approx(2.0**300 * model.report.losses[-1])


def test_large_dense_counts_that_are_mostly_zero_give_the_same_model():
    # NumPy lists the cells of such a tensor, and PyTorch visits them all.
    tiled = np.tile(COUNTS, (6, 2, 6))
    counts = tiled * random_mask(tiled.shape, 0.9, 1)
    counts[~random_mask(tiled.shape, 0.02)] = np.nan
    options = {"loss": "poisson", "n_iter_max": 5, "init": "random"}
    with tl.backend_context("pytorch"):
        expected = quiet_fit(counts, 2, **options)
    assert distance(quiet_fit(counts, 2, **options), expected) < 1e-9


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("storage", ["sparse", "stored only", "memmap", "dask"])
def test_every_storage_gives_the_same_model(family, storage, tmp_path):
    tensor, options = FAMILIES[family]
    gappy = np.where(MASK, tensor * (np.abs(tensor) > 0.3), np.nan)
    np.save(tmp_path / "tensor.npy", gappy)
    stored = {
        "sparse": sparse.COO.from_numpy(gappy),
        "stored only": sparse.COO.from_numpy(gappy, fill_value=np.nan),
        "memmap": np.load(tmp_path / "tensor.npy", mmap_mode="r"),
        "dask": da.from_array(gappy, chunks=(6, 32, 10)),
    }[storage]
    options = {
        **options,
        "n_iter_max": 6,
        "init": "auto" if storage != "dask" else "random",
    }
    model, expected = (
        quiet_fit(t, 2, {1: dct(32, 12)}, **options) for t in (stored, gappy)
    )
    assert distance(model, expected) < 1e-6


@pytest.mark.parametrize("family", ["poisson", "robust, partly non-negative"])
def test_every_backend_keeps_float32_and_finds_the_factors(backend, family):
    tensor, options = FAMILIES[family]
    given = on_backend(tensor.astype(np.float32))
    if backend == "jax":  # which would compile every stage of the default start
        options = {**options, "init": (np.full(3, 30.0), [f + 0.1 for f in FACTORS])}
    model = quiet_fit(given, 3, {1: dct(32, 16)}, mask=MASK, tol=1e-5, **options)
    assert {part.dtype for part in (model.weights, *model.factors)} == {given.dtype}
    assert congruence(model) > 0.98
    assert_constraints_hold(model)


def test_a_non_negative_matrix_factor_matches_scipy():
    matrix, other = NOISY[0] - 1, np.abs(random_cp((10,), 3)[1][0])
    start = None, [np.ones((32, 3)), other]
    model = quiet_fit(
        matrix, 3, non_negative=[0], init=start, fixed_modes=[1], tol=1e-14
    )
    expected = np.array([scipy.optimize.nnls(other, row)[0] for row in matrix])
    assert (expected == 0).any()
    np.testing.assert_allclose(model.factors[0] * model.weights, expected, atol=1e-5)


@pytest.mark.parametrize("init", ["auto", "svd", "random", random_cp(SHAPE, 3)])
def test_a_free_mode_takes_the_sign(init):
    labelled = xr.DataArray(-RATES, dims=["sample", "band", "time"])
    model = quiet_fit(labelled, 3, non_negative=["sample", "band"], init=init, n_init=3)
    assert model.report.non_negative == (0, 1)
    assert_constraints_hold(model)
    assert distance(model, -RATES) < 1e-3


@pytest.mark.parametrize("init", ["auto", "svd", "random"])
def test_a_fixed_mode_starts_inside_its_constraint(init):
    options = {"non_negative": True, "init": init, "fixed_modes": [1], "n_iter_max": 3}
    model = quiet_fit(NOISY, 3, {1: dct(32)}, **options)
    assert_constraints_hold(model)
    assert model.report.errors[-1] == pytest.approx(distance(model, NOISY))


def test_scores_that_run_out_of_sweeps_say_so():
    estimator = MDTD(3, loss="huber", random_state=0).fit(NOISY)
    with pytest.warns(ConvergenceWarning, match="scores had not converged"):
        estimator.transform(1e6 * STRAY[:2])


def test_dead_components_are_non_negative_too():
    atoms = dct(32).matrix[:, ::-1]
    model = quiet_fit(-RATES, 2, {1: atoms}, non_negative=True)
    assert model.weights.max() < 1e-6
    assert_constraints_hold(model)
    assert_constraints_hold(
        quiet_fit(RATES, 2, {1: atoms}, non_negative=True, l1_reg=1e9)
    )


@pytest.mark.parametrize("store", [np.asarray, sparse.COO.from_numpy, da.from_array])
def test_planted_outliers_are_listed(store):
    estimator = MDTD(3, loss="huber", random_state=0).fit(STRAY, MASK)
    found = find_outliers(estimator, store(STRAY), mask=MASK)
    assert found.T.tolist() == np.argwhere(WILD & MASK).tolist()
    assert estimator.decomposition_.report.huber_threshold == pytest.approx(
        0.6, rel=0.1
    )
    assert core_consistency(estimator, store(STRAY), mask=MASK) > 99


def test_huber_costs_little_on_clean_data():
    robust, plain = (quiet_fit(NOISY, 3, loss=loss) for loss in ("huber", "squared"))
    assert distance(robust, RATES) < 1.03 * distance(plain, RATES)
    assert find_outliers(plain, NOISY).shape == (3, 0)
    found = find_outliers(plain, NOISY, threshold=0.8)
    assert found.T.tolist() == np.argwhere(np.abs(NOISY - full(plain)) > 0.8).tolist()


@pytest.mark.parametrize("sentinel", [-9999, 1e30])
@pytest.mark.parametrize("seed", range(4))
def test_sentinels_in_a_narrow_table_get_no_component(seed, sentinel):
    weights, factors = random_cp((100, 12), 2, seed)
    clean, rng = full((weights, [f + 3 for f in factors])), np.random.default_rng(seed)
    table = np.where(
        rng.random(clean.shape) < 0.02,
        sentinel,
        clean + rng.normal(0, 0.5, clean.shape),
    )
    assert distance(quiet_fit(table, 2, loss="huber"), clean) < 0.02


def test_exact_data_with_outliers_is_recovered():
    assert (
        distance(quiet_fit(np.where(WILD, 200, RATES), 3, loss="huber"), RATES) < 1e-5
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_new_slices_are_scored_by_the_models_own_loss(family):
    tensor, options = FAMILIES[family]
    estimator = MDTD(3, {1: dct(32)}, random_state=0, tol=1e-6, **options).fit(
        tensor[:8]
    )
    (weights, factors), report = (
        estimator.decomposition_,
        estimator.decomposition_.report,
    )
    new, seen = tensor[8:], MASK[8:]

    def loss(row, index):
        model = full((weights, [row[None], *factors[1:]]))[0][seen[index]]
        values = new[index][seen[index]]
        if report.loss == "poisson":
            return scipy.special.kl_div(values, model + 1e-9).sum()
        return scipy.special.huber(
            report.huber_threshold or np.inf, values - model
        ).sum()

    rows = estimator.transform(new, mask=seen)
    bounds = scipy.optimize.Bounds(0 if 0 in report.non_negative else -np.inf)
    for index, row in enumerate(rows):
        best = scipy.optimize.minimize(loss, np.full(3, 0.2), (index,), bounds=bounds)
        assert loss(row, index) == pytest.approx(best.fun, abs=1e-3)
    residuals = np.where(seen, new - full((weights, [rows, *factors[1:]])), np.nan)
    expected = np.sqrt(np.nanmean(residuals**2, axis=(1, 2)))
    np.testing.assert_allclose(estimator.residual_scores(new, mask=seen), expected)


@pytest.mark.parametrize("method", ["bic", "holdout"])
@pytest.mark.parametrize("family", ["poisson", "huber", "non-negative"])
def test_the_rank_is_found_under_each_loss(family, method):
    tensor, options = FAMILIES[family]
    found = estimate_rank(
        tensor,
        [2, 3, 4],
        method=method,
        n_iter_max=40,
        tol=1e-6,
        random_state=0,
        **options,
    )
    assert (found.rank, found.model.report.loss) == (3, options.get("loss", "squared"))
    assert found.scores["core_consistency"][1] > 95


@pytest.mark.parametrize("family", ["poisson", "huber", "non-negative"])
def test_the_path_trades_size_for_fit(family):
    tensor, options = FAMILIES[family]
    path = penalty_path(
        tensor, 3, {1: dct(32)}, l1_regs=5, n_iter_max=15, random_state=0, **options
    )
    assert len(path) > 2
    assert path[0].nnz < 0.7 * path[-1].nnz
    assert distance(path[-1], RATES) < 0.1
    for model in path:
        assert_constraints_hold(model)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_saved_model_keeps_its_loss_and_its_constraints(family, tmp_path):
    tensor, options = FAMILIES[family]
    model = quiet_fit(tensor, 3, {1: dct(32, 9)}, n_iter_max=20, **options)
    save(tmp_path / "model.npz", model)
    loaded = load(tmp_path / "model.npz")
    assert loaded.report == model.report
    assert str(loaded.summary()) == str(model.summary())
    assert_constraints_hold(loaded)


@pytest.mark.parametrize(
    ("tensor", "options", "message"),
    [
        (NOISY, {"loss": "l1"}, "loss must be one of"),
        (COUNTS - 2, {"loss": "poisson"}, "needs counts, but tensor holds -2"),
        (sparse.COO.from_numpy(-COUNTS), {"loss": "poisson"}, "needs counts"),
        (da.from_array(-COUNTS, 8), {"loss": "poisson"}, "needs counts"),
        (COUNTS, {"loss": "poisson", "solver": "paper"}, "for squared error"),
        (COUNTS, {"non_negative": True, "solver": "paper"}, "for squared error"),
        (COUNTS, {"non_negative": [3]}, "non_negative names mode 3"),
        (COUNTS, {"non_negative": [0.5]}, "A mode in non_negative"),
        (
            COUNTS,
            {"non_negative": [1], "dictionaries": {1: dct(32).matrix[:, 1:]}},
            "mode 1.*Add a constant atom",
        ),
        (
            COUNTS,
            {"non_negative": True, "init": random_cp(SHAPE, 2), "fixed_modes": 1},
            "both fixed and non-negative",
        ),
        (
            COUNTS,
            {
                "non_negative": True,
                "init": (np.array([1, -1]), [f[:, :2] for f in FACTORS]),
                "fixed_modes": [0, 1, 2],
            },
            "negative weight",
        ),
        (np.where(WILD, 1e35, NOISY).astype("f4"), {"loss": "huber"}, "convert it to"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_losses_and_constraints_that_cannot_apply_are_refused(tensor, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dictionary_parafac(tensor, 2, **options)


def test_loadings_that_lie_in_the_gaps_are_damped():
    rng, rows, columns = np.random.default_rng(0), np.arange(24), np.arange(36)
    bumps = [
        np.exp(-(((at[:, None] - centres) / 4.5) ** 2))
        for at, centres in ((rows, [4, 12]), (columns, [6, 22]))
    ]
    clean = full((np.ones(2), [rng.uniform(0.2, 1, (10, 2)), *bumps]))
    tensor = np.where(
        columns > rows[:, None] - 2, clean + rng.normal(0, 0.01, clean.shape), np.nan
    )
    free = quiet_fit(tensor, 2, tol=0, n_iter_max=300, linesearch=False)
    assert distance(free, clean) > 0.1
    with warnings.catch_warnings(action="error"):
        damped = dictionary_parafac(tensor, 2, random_state=0)
    assert distance(damped, clean) < 0.05


@pytest.mark.parametrize("share", [0.05, 0.15])
def test_huber_holds_when_stray_values_outnumber_the_cells_that_are_not_zero(share):
    rng = np.random.default_rng(0)
    rates = full((np.full(3, 12.0), [rng.random((n, 3)) ** 4 for n in (25, 25, 80)]))
    clean = np.log2(1 + rng.poisson(rates))
    wild = (rng.random(clean.shape) < share) * rng.choice([-30, 30], clean.shape)
    alone, among = (quiet_fit(x, 3, loss="huber") for x in (clean, clean + wild))
    assert distance(among, clean) < 1.2 * distance(alone, clean) < 0.9


@pytest.mark.parametrize("atoms", [None, spline(32, 16)], ids=repr)
@pytest.mark.parametrize("zeros", ["a slice", "a block", "an entry"])
def test_poisson_leaves_the_zeros_of_its_start(zeros, atoms):
    best = quiet_fit(COUNTS, 3, {1: atoms}, loss="poisson", l1_reg=0)
    factors = [factor.copy() for factor in best.factors]
    if zeros == "an entry":
        factors[0][factors[0][:, 0].argmax(), 0] = 0
    else:
        factors[0][:3] = 0
    if zeros == "a block":
        factors[2][:2] = 0
    start = best.weights, factors
    model = quiet_fit(COUNTS, 3, {1: atoms}, loss="poisson", l1_reg=0, init=start)
    assert model.report.losses[-1] == pytest.approx(best.report.losses[-1], rel=1e-3)


def test_a_start_that_is_a_round_off_below_zero_counts_as_zero():
    counts = np.array([[9, np.nan], [np.nan, 2]])

    def fit(entry):
        # The first component barely reaches the second row's one observed cell.
        start = None, [np.array([[1, 1], [tiny, 1]]) for tiny in (entry, 1e-20)]
        return quiet_fit(
            counts, 2, loss="poisson", l1_reg=(0, 0.1), init=start, n_iter_max=1
        )

    assert distance(fit(-1e-15), fit(0)) < 1e-9


def test_poisson_takes_up_counts_that_no_component_reaches():
    counts = np.zeros((6, 6, 6))
    counts[:3, :3, :3], counts[4:, 4:, 4:] = 5, 2
    half = np.repeat([[1.0], [0]], 3, axis=0)
    model = quiet_fit(counts, 1, loss="poisson", init=(None, [half] * 3))
    assert full(model).sum() == pytest.approx(counts.sum(), rel=1e-3)
