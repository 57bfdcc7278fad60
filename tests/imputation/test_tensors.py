"""Filling gaps: the result, the choices, the intervals and the validation cells."""

import pickle
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sparse
import torch
from helpers import distance, full, planted, random_cp, random_mask

from tensorly_mdtd import MDTDImputer, impute
from tensorly_mdtd._data.observations import observations_of
from tensorly_mdtd._decomposition.holdout import GapPattern, Splitter
from tensorly_mdtd._decomposition.inputs import read_inputs
from tensorly_mdtd.datasets import make_synthetic
from tensorly_mdtd.dictionaries import dct, spline

CLEAN, NOISY = planted(), planted(noise=0.05)
MASK = random_mask(CLEAN.tensor.shape, 0.4)
GAPPY = np.where(MASK, NOISY.tensor, np.nan)
QUICK = {
    "rank": 3,
    "n_init": 1,
    "l1_reg": 1e-3,
    "weight_reg": 0,
    "smoothness": 0,
    "refit": True,
    "random_state": 0,
}


@pytest.fixture(scope="module")
def imputer():
    return MDTDImputer(NOISY.dictionaries, random_state=0).fit(GAPPY)


@pytest.fixture(scope="module")
def counts():
    """Poisson counts whose rates differ a hundredfold, and an imputer of them."""
    rng = np.random.default_rng(0)
    bumps = np.exp(-(((np.arange(40)[:, None] - [10, 28]) / 7) ** 2))
    rates = full(
        (
            np.ones(2),
            [rng.lognormal(3, 1.2, (25, 2)), rng.uniform(0.5, 1, (20, 2)), bumps],
        )
    )
    tensor, mask = rng.poisson(rates), random_mask(rates.shape, 0.5)
    return (
        tensor,
        rates,
        mask,
        MDTDImputer({2: dct(40)}, mask=mask, random_state=0).fit(tensor),
    )


def test_gaps_are_filled_and_observed_cells_kept(imputer):
    filled = imputer.transform(GAPPY)
    np.testing.assert_array_equal(filled[MASK], GAPPY[MASK])
    assert distance(filled[~MASK], CLEAN.tensor[~MASK]) < 0.015
    np.testing.assert_array_equal(
        impute(GAPPY, NOISY.dictionaries, random_state=0), filled
    )


def test_what_lies_under_the_mask_changes_nothing():
    fills = [
        impute(
            np.where(MASK, NOISY.tensor, filler),
            NOISY.dictionaries,
            mask=MASK,
            n_init=1,
            rank=2,
            random_state=0,
        )
        for filler in (np.inf, 1e30)
    ]
    np.testing.assert_array_equal(*fills)


def test_noise_free_data_is_filled_almost_exactly():
    filled = impute(CLEAN.tensor, CLEAN.dictionaries, mask=MASK, random_state=0)
    assert distance(filled, CLEAN.tensor) < 1e-4


def test_the_class_shows_its_choices(imputer):
    table = pd.DataFrame(imputer.validation_)
    assert {
        "rank",
        "l1_reg",
        "smoothness",
        "weight_reg",
        "refit",
        "stabilizer",
        "rmse",
    } < set(table)
    assert set(table.stabilizer) == {"none"}
    assert all(
        table[name].nunique() > 1 for name in ("rank", "l1_reg", "smoothness", "refit")
    )
    assert imputer.settings_["rank"] == imputer.models_[0].rank >= 3
    assert imputer.settings_["l1_reg"] == imputer.models_[0].report.l1_reg
    assert (
        imputer.settings_["n_init"]
        == len(imputer.models_)
        == len(imputer.model_settings_)
    )
    assert imputer.error_ == pytest.approx(0.05 * CLEAN.tensor.std(), rel=0.15)
    average = np.mean([full(model) for model in imputer.models_], axis=0)
    np.testing.assert_allclose(
        imputer.transform(GAPPY)[~MASK], average[~MASK], atol=1e-12
    )


def test_the_error_estimate_is_not_the_training_error():
    noise = np.random.default_rng(0).standard_normal((12, 12, 12))
    imputer = MDTDImputer(rank=16, weight_reg=1e-3, n_init=1, random_state=0)
    imputer.fit(noise, mask=random_mask(noise.shape, 0.3))
    assert imputer.models_[0].report.errors[-1] < 0.7
    assert imputer.error_ > 1


def test_pinned_settings_are_never_varied():
    pins = {
        "rank": 5,
        "l1_reg": [0.01, "auto", 0],
        "smoothness": {0: 1.0},
        "weight_reg": 0.02,
        "refit": False,
    }
    imputer = MDTDImputer(
        NOISY.dictionaries, n_iter_max=4, tol=0, random_state=0, **pins
    ).fit(GAPPY)
    table = pd.DataFrame(imputer.validation_)
    assert {(row[0], row[2]) for row in table.l1_reg} == {(0.01, 0)}
    assert table.l1_reg.nunique() > 1
    assert (set(table.smoothness), set(table.weight_reg), set(table.refit)) == (
        {(1, 0, 0)},
        {0.02},
        {False},
    )
    assert {(model.rank, model.n_iter) for model in imputer.models_} == {(5, 4)}


def test_the_search_moves_each_free_penalty():
    imputer = MDTDImputer(
        NOISY.dictionaries, rank=3, refit=False, n_init=1, random_state=0
    )
    table = pd.DataFrame(imputer.fit(GAPPY).validation_).query(
        "rank == 3 and split == 0"
    )
    assert table.smoothness.nunique() > 1 and table.weight_reg.nunique() > 1
    assert imputer.errors_["cp"] < 1.15 * 0.05 * CLEAN.tensor.std()


def test_counts_get_no_negative_fill_and_both_scales_are_tried(counts):
    tensor, rates, mask, imputer = counts
    filled = imputer.transform(tensor)
    assert filled.min() == imputer.interval(0.99)[0].min() == 0
    assert {row["stabilizer"] for row in imputer.validation_} == {"none", "sqrt"}
    assert distance(filled[~mask], rates[~mask]) < 0.25 * distance(
        tensor[~mask], rates[~mask]
    )


@pytest.mark.parametrize("scale", [1, 2.0**-600, 2.0**600])
def test_a_square_root_is_undone_at_any_scale(scale):
    root = full((np.ones(2), [np.abs(f) for f in random_cp((10, 9, 8), 2)[1]]))
    imputer = MDTDImputer(rank=2, stabilizer="sqrt", n_init=1, random_state=0)
    filled = imputer.fit_transform(root**2 * scale, random_mask(root.shape, 0.2))
    assert distance(filled / scale, root**2) < 1e-3
    assert distance(full(imputer.models_[0]) / scale**0.5, root) < 1e-3


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_intervals_cover_small_and_large_values(counts, level):
    tensor, rates, mask, imputer = counts
    lower, upper = imputer.interval(level)
    covered = (lower <= tensor) & (tensor <= upper)
    for cells in (~mask, ~mask & (rates > np.quantile(rates, 0.7))):
        assert covered[cells].mean() == pytest.approx(level, abs=0.05)
    np.testing.assert_array_equal(lower[mask], upper[mask])
    coords = np.indices(tensor.shape).reshape(3, -1)[:, ::-7]
    np.testing.assert_array_equal(
        imputer.interval(level, coords)[1], upper[tuple(coords)]
    )


def test_unseen_nodes_and_the_future_are_filled():
    data = make_synthetic(
        (60, 30, 100), 3, n_atoms=(8, 8), max_period=5, random_state=0
    )
    tensor = data.tensor.copy()
    tensor[::10] = tensor[:, :, 90:] = np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        filled = impute(tensor, data.dictionaries, n_init=1, random_state=0)
    hidden = np.isnan(tensor)
    assert distance(filled[hidden], full(data.model)[hidden]) < 0.02


def test_an_undetermined_slice_is_named_and_gets_the_average():
    rows = np.random.default_rng(0).permutation(np.arange(1.0, 21))
    tensor = np.outer(rows, np.linspace(1, 2, 15))
    tensor[3] = np.nan
    imputer = MDTDImputer(rank=1, stabilizer=None, random_state=0)
    with pytest.warns(UserWarning, match="index 3 of mode 0"):
        filled = imputer.fit_transform(tensor)
    np.testing.assert_allclose(filled[3], np.nanmean(tensor, axis=0), rtol=1e-3)
    assert np.isinf(imputer.interval(0.5)[1][3]).all()


@pytest.mark.parametrize(
    "store",
    [
        sparse.COO.from_numpy,
        sparse.GCXS.from_numpy,
        lambda a: sparse.COO.from_numpy(a, fill_value=np.nan),
        scipy.sparse.csr_array,
        scipy.sparse.csc_matrix,
        lambda a: torch.tensor(a).to_sparse(),
    ],
)
def test_sparse_input_gets_values_at_its_gaps_only(store):
    weights, factors = random_cp((30, 25), 3)
    matrix = full(
        (weights, [factors[0] * (np.arange(30) % 3 == 0)[:, None], factors[1]])
    )
    mask = random_mask(matrix.shape, 0.1)
    given = store(np.where(mask, matrix, np.nan))
    filled = impute(given, rank=3, n_init=1, random_state=0)
    assert type(filled) is type(given)
    dense = (
        filled.to_dense().numpy()
        if torch.is_tensor(filled)
        else np.asarray(filled.todense())
    )
    np.testing.assert_array_equal(dense[mask], matrix[mask])
    assert distance(dense, matrix) < 0.01
    coords = np.indices(matrix.shape).reshape(2, -1)[:, ::-1]
    values = impute(given, rank=3, n_init=1, random_state=0, coords=coords)
    np.testing.assert_array_equal(values, dense[tuple(coords)])


def test_a_huge_tensor_of_stored_cells_is_filled_on_request():
    rng, length = np.random.default_rng(0), 3000
    coords = rng.integers(length, size=(3, 2100))
    values = np.prod(2 + np.cos(np.pi * (coords + 0.5) / length), axis=0)
    tensor = sparse.COO(coords[:, 100:], values[100:], (length,) * 3, fill_value=np.nan)
    atoms = [dct(length, 3)] * 3
    with pytest.raises(ValueError, match="as coords"):
        impute(tensor, atoms)
    found = impute(
        tensor, atoms, coords=coords[:, :100], rank=1, n_init=1, random_state=0
    )
    assert distance(found, values[:100]) < 1e-3


def test_stored_and_float32_input(tmp_path):
    single = GAPPY.astype(np.float32)
    np.save(tmp_path / "tensor.npy", single)
    expected = impute(single, NOISY.dictionaries, **QUICK)
    assert expected.dtype == np.float32
    assert distance(expected[~MASK], CLEAN.tensor[~MASK]) < 0.02
    for stored in (
        np.load(tmp_path / "tensor.npy", mmap_mode="r"),
        da.from_array(single, 5),
    ):
        np.testing.assert_array_equal(
            impute(stored, NOISY.dictionaries, **QUICK), expected
        )


def test_nothing_to_fill_returns_a_copy():
    filled = impute(NOISY.tensor)
    np.testing.assert_array_equal(filled, NOISY.tensor)
    assert not np.shares_memory(filled, NOISY.tensor)
    assert impute(GAPPY, coords=np.empty((3, 0))).shape == (0,)


@pytest.mark.parametrize(
    "store", [np.asarray, lambda a: sparse.COO.from_numpy(a, fill_value=np.nan)]
)
def test_a_tiny_tensor_is_filled_without_an_error_estimate(store):
    imputer = MDTDImputer(random_state=0).fit(
        store(np.array([[1.0, 2.0], [2.0, np.nan]]))
    )
    assert 1 < imputer.values_at([[1], [1]])[0] < 4.1
    assert np.isnan(imputer.error_)
    with pytest.raises(ValueError, match="Too few cells"):
        imputer.interval()


def test_a_fitted_imputer_pickles_and_refuses_other_data(imputer, capsys):
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(imputer)).transform(GAPPY), imputer.transform(GAPPY)
    )
    for other in (GAPPY + 1e-12, NOISY.tensor, GAPPY.astype(np.float32)):
        with pytest.raises(ValueError, match="not the one that was fitted"):
            imputer.transform(other)
    for level, message in [(90, "between 0 and 1"), (0.9999, "Lower the level")]:
        with pytest.raises(ValueError, match=message):
            imputer.interval(level)
    with pytest.raises(ValueError, match="no negative value"):
        impute(GAPPY, stabilizer="sqrt")
    impute(GAPPY, NOISY.dictionaries, verbose=True, **QUICK)
    assert "rmse=" in capsys.readouterr().err


def hidden_like(observed, plain=()):
    hidden = np.zeros(observed.shape, bool)
    hidden[tuple(GapPattern(observed, plain).draw(np.random.RandomState(0))[0])] = True
    assert not (hidden & ~observed).any()
    return hidden


def test_scattered_gaps_get_scattered_validation_cells():
    observed = random_mask((30, 20, 40), 0.5)
    hidden = hidden_like(observed)
    assert hidden.sum() / observed.sum() == pytest.approx(0.1, abs=0.015)
    assert (hidden[..., 1:] & hidden[..., :-1]).sum() < 0.08 * hidden.sum()


def test_whole_days_are_hidden_where_days_are_missing():
    observed = np.broadcast_to(random_mask((30, 20, 1), 0.3), (30, 20, 40))
    hidden = hidden_like(observed)
    np.testing.assert_array_equal(hidden.any(axis=2), hidden.all(axis=2))
    assert 0.12 < hidden.sum() / observed.sum() < 0.25


def test_runs_are_hidden_where_every_sensor_blacks_out():
    observed = np.broadcast_to(
        np.repeat(random_mask((1, 30, 20), 0.2), 6, axis=2), (8, 30, 120)
    )
    hidden = hidden_like(observed)
    np.testing.assert_array_equal(hidden.any(axis=0), hidden.all(axis=0))
    assert (hidden[..., 1:] & hidden[..., :-1]).sum() > 0.75 * hidden.sum()


def test_slices_are_hidden_only_where_a_dictionary_could_fill_them():
    observed = np.ones((40, 9, 10), bool)
    observed[::7] = False
    assert hidden_like(observed).all(axis=(1, 2)).any()
    hidden = hidden_like(observed, plain=[0])
    assert hidden.any()
    assert not hidden.all(axis=(1, 2)).any()


def test_held_out_sparse_cells_stand_for_the_zeros_too():
    tensor = sparse.random((300, 200, 100), density=0.001, random_state=0)
    inputs = read_inputs(tensor, None, None)
    holdout = Splitter(observations_of(inputs.data), inputs).draw(
        np.random.RandomState(0)
    )
    np.testing.assert_array_equal(
        tensor[tuple(holdout.coords)].todense(), holdout.values
    )
    assert holdout.error(0) == pytest.approx(
        np.linalg.norm(tensor.data) / tensor.size**0.5, rel=0.08
    )
    assert observations_of(inputs.data).without(
        holdout.coords
    ).data.n_observed == tensor.size - len(holdout.values)


def test_slices_of_very_different_sizes_are_balanced():
    sizes = np.geomspace(1, 1e4, 20)[:, None, None]
    clean = full(random_cp((20, 12, 10), 2))
    noisy = clean + 0.05 * np.random.default_rng(1).standard_normal(clean.shape)
    mask = random_mask(clean.shape, 0.5)
    errors = {}
    for balance in (False, True):
        imputer = MDTDImputer(
            rank=2, balance=balance, local=False, n_init=1, random_state=0
        )
        errors[balance] = distance(
            imputer.fit_transform(noisy * sizes, mask) / sizes, noisy
        )
    assert errors[True] < min(0.06, errors[False])
    chosen = MDTDImputer(rank=2, n_init=1, random_state=0).fit(noisy * sizes, mask)
    assert {row["balance"] for row in chosen.validation_} == {False, True}
    with pytest.raises(ValueError, match="needs a mode that has no dictionary"):
        impute(GAPPY, NOISY.dictionaries, balance=True)


def test_each_kind_of_gap_gets_its_own_intervals():
    # Each fibre has its own offset, which only its other cells reveal.
    rng = np.random.default_rng(0)
    tensor = rng.standard_normal((8, 60, 1)) + 0.05 * rng.standard_normal((8, 60, 30))
    fibres = np.broadcast_to(~random_mask((8, 60, 1), 0.2), tensor.shape)
    singles = ~random_mask(tensor.shape, 0.2, seed=1) & ~fibres
    imputer = MDTDImputer({2: dct(30, 1)}, rank=8, n_init=3, random_state=0)
    lower, upper = imputer.fit(tensor, ~fibres & ~singles).interval(0.9)
    covered = (lower <= tensor) & (tensor <= upper)
    assert covered[singles].mean() == pytest.approx(0.9, abs=0.05)
    assert covered[fibres].mean() == pytest.approx(0.9, abs=0.09)
    assert np.median((upper - lower)[fibres]) > 5 * np.median((upper - lower)[singles])
    assert {row["split"] for row in imputer.validation_} == {0, 1, 2}


@pytest.mark.parametrize("share", [0.04, 0.15], ids=["listed", "with a mask"])
def test_sparse_input_is_validated_on_whole_slices_too(share):
    # No slice says anything about another, while single cells are easy.
    tensor = full(random_cp((20, 100, 16), 1))
    lost = np.broadcast_to(np.arange(100)[:, None] % 10 == 3, tensor.shape)
    gappy = np.where(random_mask(tensor.shape, 1 - share) & ~lost, tensor, np.nan)
    imputer = MDTDImputer({1: dct(100)}, rank=1, n_init=1, random_state=0)
    imputer.fit(sparse.COO.from_numpy(gappy, fill_value=np.nan))
    lower, upper = imputer.interval(0.9, np.argwhere(lost).T)
    assert imputer.error_ > 0.5 * tensor.std() * lost.mean() ** 0.5
    assert np.mean((lower <= tensor[lost]) & (tensor[lost] <= upper)) > 0.7


def test_a_forecast_that_splines_cannot_make_is_flagged():
    tensor = full(
        (np.ones(1), [2 + np.cos(np.arange(n) / 9)[:, None] for n in (6, 60, 5)])
    )
    tensor[:, 55:] = np.nan
    imputer = MDTDImputer({1: spline(60, 12)}, rank=1, n_init=1, random_state=0)
    with pytest.warns(UserWarning, match="57, 58, 59 of mode 1"):
        filled = imputer.fit_transform(tensor)
    assert filled.min() > 1
    assert np.isinf(imputer.interval(0.5)[1][:, 57:]).all()


def test_a_sparse_tensor_with_one_observed_zero_is_filled():
    filled = impute(sparse.COO.from_numpy(np.array([[0, np.nan]])), random_state=0)
    np.testing.assert_array_equal(filled.todense(), [[0, 0]])
