"""Core consistency, rank estimation and the penalty path."""

import dataclasses
import warnings

import dask.array as da
import numpy as np
import pytest
import sparse
import tlviz
from helpers import distance, full, planted, quiet_fit, random_cp, random_mask

from tensorly_mdtd import core_consistency, estimate_rank, penalty_path
from tensorly_mdtd._selection import rank as rank_module
from tensorly_mdtd.dictionaries import dct

CLEAN, NOISY = planted(), planted(noise=0.05)
MASK = random_mask(CLEAN.tensor.shape, 0.2)
FORMS = {
    "dense": lambda a: a,
    "masked": lambda a: np.where(MASK, a, np.nan),
    "sparse": sparse.COO.from_numpy,
    "stored only": lambda a: sparse.COO.from_numpy(
        np.where(MASK, a, np.nan), fill_value=np.nan
    ),
}


@pytest.mark.parametrize("store", [np.asarray, sparse.COO.from_numpy, da.from_array])
@pytest.mark.parametrize("shape", [(6, 7, 8), (5, 4, 6, 5)])
def test_consistency_agrees_with_tlviz_however_scale_is_shared(shape, store):
    tensor = full(random_cp(shape, 3)) + 0.5 * np.random.default_rng(1).standard_normal(
        shape
    )
    weights, factors = quiet_fit(tensor, 3)
    expected = tlviz.model_evaluation.core_consistency((weights, factors), tensor)
    assert expected < 99.99
    moved = (
        None,
        [factors[0] * 100, factors[1] * -weights, factors[2] / -100, *factors[3:]],
    )
    for model in ((weights, factors), moved):
        assert core_consistency(model, store(tensor)) == pytest.approx(expected)


@pytest.mark.parametrize("form", FORMS)
def test_consistency_of_exact_shrunk_dead_and_repeated_components(form):
    tensor, factors = FORMS[form](CLEAN.tensor), CLEAN.factors
    assert core_consistency((None, factors), tensor) == pytest.approx(100)
    assert core_consistency((np.full(3, 0.8), factors), tensor) == pytest.approx(
        93.75, abs=0.6
    )
    repeated = [factor[:, [0, 1, 2, 2]] for factor in factors]
    for weights in ([1, 1, 1, 0], [1, 1, 0.5, 0.5]):
        assert core_consistency((np.array(weights), repeated), tensor) == pytest.approx(
            100
        )
    assert core_consistency((np.zeros(3), factors), tensor) == 0


@pytest.mark.parametrize("method", ["bic", "core_consistency", "holdout"])
@pytest.mark.parametrize("form", FORMS)
def test_the_planted_rank_is_found(form, method):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = estimate_rank(
            FORMS[form](NOISY.tensor),
            range(6, 0, -1),
            NOISY.dictionaries,
            method=method,
            n_iter_max=60,
            random_state=0,
        )
    assert (found.rank, found.model.rank, found.ranks) == (3, 3, (1, 2, 3, 4, 5, 6))
    assert all(
        np.isfinite(scores).all() and len(scores) == 6
        for scores in found.scores.values()
    )
    assert method in found.scores
    assert distance(found.model, CLEAN.tensor) < 0.02


@pytest.mark.parametrize("method", ["auto", "bic", "core_consistency", "holdout"])
def test_the_rank_of_noise_free_data_is_found(method):
    assert (
        estimate_rank(CLEAN.tensor, range(1, 6), method=method, random_state=0).rank
        == 3
    )


@pytest.mark.parametrize(
    ("l1_reg", "n_parameters"), [(0, 3 * (12 + 12 + 5 - 2)), ("auto", 27 - 6)]
)
def test_bic_counts_the_free_parameters(l1_reg, n_parameters):
    found = estimate_rank(
        NOISY.tensor, [2, 3, 4], NOISY.dictionaries, l1_reg=l1_reg, random_state=0
    )
    size, error = NOISY.tensor.size, found.scores["error"][1]
    assert found.scores["bic"][1] == pytest.approx(
        size * np.log(error**2) + n_parameters * np.log(size)
    )


def test_hidden_values_and_the_global_generator_have_no_effect():
    one, other = (
        estimate_rank(
            np.where(MASK, NOISY.tensor, filler),
            [2, 3, 4],
            mask=MASK,
            n_iter_max=20,
            random_state=1,
        )
        for filler in (0, 1e30)
    )
    np.testing.assert_equal(one.scores, other.scores)


def test_a_poor_fit_at_the_true_rank_is_tried_again(monkeypatch):
    run_fit, failed = rank_module.run_fit, []

    def fail_at_rank_three(config, prepared):
        if config.rank == 3:
            failed.append(True)
            config = dataclasses.replace(config, n_iter_max=0, init="random")
        fit = run_fit(config, prepared)
        return dataclasses.replace(
            fit, config=dataclasses.replace(config, n_iter_max=200)
        )

    monkeypatch.setattr(rank_module, "run_fit", fail_at_rank_three)
    assert estimate_rank(NOISY.tensor, range(2, 6), random_state=0).rank == 3
    assert failed


@pytest.mark.parametrize(("ranks", "pick"), [([1, 2], 2), ([4, 5], 4)])
@pytest.mark.parametrize("seed", range(3))
def test_a_pick_at_the_edge_is_flagged(ranks, pick, seed):
    with pytest.warns(UserWarning, match=f"{pick}, is at the edge"):
        assert (
            estimate_rank(NOISY.tensor, ranks, n_iter_max=30, random_state=seed).rank
            == pick
        )


def test_a_rank_with_more_parameters_than_cells_is_never_picked():
    tensor = full(random_cp((4, 4, 4), 1)) + 0.01 * np.random.default_rng(
        0
    ).standard_normal((4, 4, 4))
    found = estimate_rank(tensor, [1, 9], random_state=0)
    assert (found.rank, found.scores["bic"][1]) == (1, np.inf)


@pytest.mark.parametrize(
    ("tensor", "options", "message"),
    [
        (NOISY.tensor, {"ranks": 5}, "list the candidates"),
        (NOISY.tensor, {"ranks": []}, "empty"),
        (NOISY.tensor, {"ranks": [0, 1]}, "at least 1"),
        (NOISY.tensor, {"method": "aic"}, "method must be"),
        (np.eye(3), {"ranks": [3, 4]}, "as many parameters"),
        (np.eye(4), {"method": "core_consistency"}, "order 3"),
        (np.eye(1), {"method": "holdout"}, "Too few cells"),
    ],
)
def test_bad_requests_for_a_rank(tensor, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        estimate_rank(tensor, **{"ranks": [1, 2], "random_state": 0, **options})


@pytest.mark.parametrize("form", ["dense", "masked"])
def test_the_path_is_a_pareto_front_through_the_planted_model(form):
    tensor = FORMS[form](NOISY.tensor)
    path = penalty_path(tensor, [2, 3], NOISY.dictionaries, l1_regs=8, random_state=0)
    sizes, errors = (
        [model.nnz for model in path],
        [model.report.errors[-1] for model in path],
    )
    assert np.all(np.diff(sizes) > 0)
    assert np.all(np.diff(errors) < 0)
    seen = ~np.isnan(tensor)
    assert errors == pytest.approx(
        [distance(full(m)[seen], tensor[seen]) for m in path]
    )
    assert sizes[0] < 20
    assert distance(path[sizes.index(27)], CLEAN.tensor) < 0.01


def test_the_path_takes_given_thresholds_and_drops_dead_components():
    tensor = (
        np.asarray(dct(6))[:, :3]
        @ np.diag([5.0, 3.0, 1.0])
        @ np.asarray(dct(7))[:, :3].T
    )
    path = penalty_path(
        tensor, 3, {0: dct(6)}, l1_regs=[2, 0.1, 4], refit=False, random_state=0
    )
    assert [(model.rank, model.report.l1_reg) for model in path] == [
        (1, (4, 0)),
        (2, (2, 0)),
        (3, (0.1, 0)),
    ]
    np.testing.assert_allclose(path[1].weights, [3, 1], atol=1e-3)
    with pytest.raises(ValueError, match="needs a dictionary"):
        penalty_path(tensor, 3, None)
    with pytest.raises(ValueError, match="l1_regs is empty"):
        penalty_path(tensor, 3, {0: dct(6)}, l1_regs=[])


def test_the_path_thresholds_plain_modes_too():
    weights, factors = random_cp((8, 6, 200), 2)
    factors[0], factors[2][20:] = dct(8).matrix[:, :2], 0
    clean = full((weights, factors))
    tensor = clean + 0.01 * np.random.default_rng(0).standard_normal(clean.shape)
    path = penalty_path(tensor, 2, {0: dct(8)}, random_state=0)
    smallest = next(model for model in path if distance(model, clean) < 0.01)
    assert smallest.dictionaries[2] is None
    assert not smallest.factors[2][20:].any()
