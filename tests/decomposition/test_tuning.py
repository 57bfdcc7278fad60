"""``l1_reg="cv"``."""

import dask.array
import numpy as np
import pytest
import sparse
import tensorly as tl
from helpers import distance, full, on_backend, quiet_fit, random_mask

from tensorly_mdtd import MDTD, dictionary_parafac, estimate_rank, load, save
from tensorly_mdtd.datasets import make_synthetic
from tensorly_mdtd.dictionaries import dct, spline

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

_rng = np.random.default_rng(0)
CURVES = np.exp(-(((np.arange(120)[:, None] - [40, 75]) / 14) ** 2))
FACTORS = [_rng.random((8, 2)) ** 2, CURVES, _rng.random((7, 2)) ** 2]
CLEAN = full((np.array([20.0, 15]), FACTORS))
NOISE = _rng.standard_normal(CLEAN.shape)
NOISY = CLEAN + 2 * NOISE
SHUFFLED = _rng.permutation(120)


def tuned(tensor, dictionaries, rank=2, **options):
    options = {"l1_reg": "cv", "random_state": 0, **options}
    return dictionary_parafac(tensor, rank, dictionaries, **options)


def curve_error(model):
    found = tl.to_numpy(model.factors[1])
    return 1 - tl.metrics.congruence_coefficient(CURVES, np.asarray(found, float))[0]


def test_atoms_that_suit_the_factor_find_it_better(backend):
    model = tuned(on_backend(NOISY), {1: "dct"})
    with tl.backend_context("numpy"):
        assert curve_error(model) < 0.3 * curve_error(quiet_fit(NOISY, 2))
    report = model.report
    assert report.l1_reg[1] > 0 and report.smoothness[1] > 0
    assert 1.9 < report.holdout_error < report.plain_holdout_error < 2.2


@pytest.mark.parametrize(
    ("tensor", "options"),
    [
        (NOISY, {"mask": random_mask(CLEAN.shape, 0.3)}),
        (NOISY, {"mask": random_mask(CLEAN.shape, 0.6)}),
        (NOISY, {"non_negative": True}),
        (NOISY, {"solver": "paper"}),
        (np.where(random_mask(CLEAN.shape, 0.03), NOISY, 300), {"loss": "huber"}),
        (np.random.default_rng(1).poisson(CLEAN / 4), {"loss": "poisson"}),
        (sparse.COO(np.random.default_rng(1).poisson(CLEAN / 9)), {"loss": "poisson"}),
        (sparse.COO(NOISY * 1e150), {}),
    ],
    ids=["gaps", "mostly gaps", "signs", "paper", "huber", "counts", "sparse", "huge"],
)
def test_with_any_loss_constraint_and_storage(tensor, options):
    model = tuned(tensor, {1: "dct"}, **options)
    assert curve_error(model) < 0.5 * curve_error(quiet_fit(tensor, 2, **options))
    assert model.report.holdout_error < model.report.plain_holdout_error


def test_atoms_that_do_not_suit_the_factor_step_aside():
    tensor = (CLEAN + 0.5 * NOISE)[:, SHUFFLED]
    model, plain = tuned(tensor, {1: "dct"}), quiet_fit(tensor, 2)
    truth = CLEAN[:, SHUFFLED]
    assert distance(model, truth) < 1.05 * distance(plain, truth)


def test_exact_data_gets_no_penalty():
    model = tuned(CLEAN[:, SHUFFLED], {1: "dct"})
    assert (model.report.l1_reg, model.report.weight_reg) == ((0, 0, 0), 0)
    assert distance(model, CLEAN[:, SHUFFLED]) < 1e-6


def test_planted_atoms_keep_most_of_their_gain():
    data = make_synthetic((100, 75, 100), rank=5, random_state=0)
    model = tuned(data.tensor, data.dictionaries, rank=5)
    plain = quiet_fit(data.tensor, 5)
    assert distance(model, data.model) < 0.75 * distance(plain, data.model)


def test_a_fast_rhythm_is_not_smoothed_away():
    waves = np.cos(np.outer(np.arange(120), [2.1, 2.8]))
    clean = full((np.array([10.0, 8]), [FACTORS[0], waves, FACTORS[2]]))
    model, plain = tuned(clean + 2 * NOISE, {1: "dct"}), quiet_fit(clean + 2 * NOISE, 2)
    assert distance(model, clean) < 1.1 * distance(plain, clean)


@pytest.mark.parametrize("smoothness", [None, 1])
def test_atoms_that_are_too_few_are_given_up(smoothness):
    tensor = CLEAN + 0.1 * NOISE
    with pytest.warns(UserWarning, match="atoms of mode 1 cannot follow its factor"):
        model = tuned(tensor, {1: dct(120, 3), 2: "dct"}, smoothness=smoothness)
    assert [atoms and atoms.kind for atoms in model.dictionaries] == [None, None, "dct"]
    assert distance(model, CLEAN) < 0.02


def test_empty_slices_are_filled_from_the_atoms():
    seen = np.broadcast_to((np.arange(120) % 6 != 2)[:, None], CLEAN.shape)
    assert distance(tuned(CLEAN + 0.1 * NOISE, {1: "dct"}, mask=seen), CLEAN) < 0.02


@pytest.mark.parametrize(
    "pins",
    [
        {"smoothness": 0},
        {"smoothness": 1.25},
        {"weight_reg": 0},
        {"weight_reg": 0.7},
        {"refit": True},
        {"refit": False},
        {"l1_reg": {0: 0.25, 1: "cv"}},
    ],
    ids=str,
)
def test_what_the_caller_sets_is_kept(pins):
    report = tuned(NOISY, {1: "dct"}, **pins).report
    found = {
        "smoothness": report.smoothness[1],
        "weight_reg": report.weight_reg,
        "refit": report.n_refit > 0,
        "l1_reg": {0: report.l1_reg[0], 1: report.l1_reg[1] > 0 and "cv"},
    }
    assert {name: found[name] for name in pins} == pins


def test_the_reported_penalties_give_the_same_model():
    model = tuned(NOISY, {1: spline(120, 30)})
    names = "l1_reg", "smoothness", "weight_reg"
    options = {name: getattr(model.report, name) for name in names}
    refit = model.report.n_refit > 0
    again = quiet_fit(NOISY, 2, {1: spline(120, 30)}, refit=refit, **options)
    assert distance(again, model) < 2e-3


def test_a_fixed_factor_comes_back_as_given():
    model = tuned(NOISY, {1: "dct"}, init=(None, FACTORS), fixed_modes=0)
    np.testing.assert_array_equal(model.factors[0], FACTORS[0])
    assert curve_error(model) < 0.3 * curve_error(quiet_fit(NOISY, 2))


def test_estimators_ranks_and_files(tmp_path):
    model = MDTD(2, {1: "dct"}, l1_reg="cv", random_state=0).fit_transform(NOISY)
    assert model.report == tuned(NOISY, {1: "dct"}).report
    save(tmp_path / "model.npz", model)
    assert load(tmp_path / "model.npz").report == model.report
    found = estimate_rank(NOISY, [1, 2, 3], {1: "dct"}, l1_reg="cv", random_state=0)
    assert found.rank == 2 and found.model.report.holdout_error is not None
    assert curve_error(found.model) < 2 * curve_error(model)


@pytest.mark.parametrize("storage", ["memory", "file", "dask", "sparse dask"])
def test_stored_data_is_cross_validated(storage, tmp_path):
    rng = np.random.default_rng(0)
    clean = full((np.array([20.0, 15]), [rng.random((60, 2)) ** 2, *FACTORS[1:]]))
    tensor = clean + 4 * rng.standard_normal(clean.shape)
    tensor[3, 5:50] = np.nan
    np.save(tmp_path / "tensor.npy", tensor)
    stored = {
        "memory": tensor,
        "file": np.load(tmp_path / "tensor.npy", "r"),
        "dask": dask.array.from_array(tensor, (30, 70, 7)),
        "sparse dask": dask.array.from_array(tensor).map_blocks(sparse.COO),
    }[storage]
    model = tuned(stored, {1: "dct"}, tol=1e-5)
    assert model.report.holdout_error == pytest.approx(4, rel=0.12)
    assert curve_error(model) < 0.7 * curve_error(quiet_fit(tensor, 2))


def test_a_tensor_of_millions_of_cells_is_cross_validated_on_a_sample():
    rng, curve = np.random.default_rng(0), np.asarray(dct(300))[:, 2:3]
    factors = [rng.random((150, 1)), curve, rng.random((100, 1))]
    tensor = full((np.full(1, 30.0), factors)) + 4 * rng.standard_normal(
        (150, 300, 100)
    )
    model = dictionary_parafac(tensor, 1, {1: "dct"}, l1_reg="cv", random_state=0)
    assert model.report.holdout_error == pytest.approx(4, rel=0.02)
    assert abs(model.factors[1].T @ curve) > 0.999


@pytest.mark.parametrize(
    ("tensor", "l1_reg", "message"),
    [
        (NOISY, ["auto", "cv", 0], "cannot mix"),
        (np.ones((1, 1, 1)), "cv", "Too few cells"),
        (np.where(NOISE > 3, np.inf, NOISY), "cv", "infinite"),
    ],
)
def test_what_cannot_be_tuned_is_refused(tensor, l1_reg, message):
    with pytest.raises(ValueError, match=message):
        tuned(tensor, None, l1_reg=l1_reg)
