"""Components that grow and cancel get a ridge and a warning; others are left alone."""

import warnings

import numpy as np
import pytest
import sparse
import tensorly as tl
from helpers import distance, full, objective, on_backend, quiet_fit, random_mask

from tensorly_mdtd import dictionary_parafac, estimate_rank, load, save
from tensorly_mdtd.dictionaries import dct


def border(noise=0.05):
    """Of rank 3, but the limit of rank-2 tensors whose weights grow without bound."""
    rng = np.random.default_rng(0)
    pairs = [rng.standard_normal((n, 2)) for n in (12, 13, 14)]
    picks = np.eye(3, dtype=int)
    clean = full((np.ones(3), [p[:, k] for p, k in zip(pairs, picks, strict=True)]))
    return clean + noise * clean.std() * rng.standard_normal(clean.shape)


BORDER = border()
MASK = random_mask(BORDER.shape, 0.2)


def fit_with_warnings(*args, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = dictionary_parafac(*args, **{"random_state": 0, **options})
    return model, [str(warning.message) for warning in caught]


def assert_damped(model, said, tensor=BORDER):
    assert model.converged and model.report.damping > 0
    assert model.report.degenerate == (0, 1)
    assert float(model.weights[0]) < 3 * np.linalg.norm(tensor)
    (message,) = said
    assert "degenerate: components 0, 1 " in message and "lower rank" in message


def test_cancelling_components_are_damped_on_every_backend(backend):
    assert_damped(*fit_with_warnings(on_backend(BORDER), 2))


@pytest.mark.parametrize(
    "options",
    [
        {"mask": MASK, "gaps": "exact"},
        {"mask": MASK, "gaps": "fill"},
        {"loss": "huber"},
        {"dictionaries": "dct", "l1_reg": 0},
        {"init": "random", "n_init": 2},
    ],
    ids=lambda options: " ".join(options),
)
def test_cancelling_components_are_damped_with_any_option(options):
    assert_damped(*fit_with_warnings(BORDER, 2, **options))


def test_cancelling_components_are_damped_in_any_storage(tmp_path):
    np.save(tmp_path / "tensor.npy", BORDER)
    for tensor in (sparse.COO(BORDER), np.load(tmp_path / "tensor.npy", "r")):
        assert_damped(*fit_with_warnings(tensor, 2))


@pytest.mark.parametrize("seed", range(3))
def test_a_noiseless_tensor_of_border_rank_is_damped_too(seed):
    exact = border(noise=0)
    model, said = fit_with_warnings(exact, 2, random_state=seed)
    assert_damped(model, said, exact)
    assert distance(model, exact) < 0.03


def test_damping_costs_little_on_real_data():
    tensor = tl.datasets.load_IL2data().tensor
    model, said = fit_with_warnings(tensor, 3)
    assert model.converged and sum("degenerate" in text for text in said) == 1
    assert model.weights[0] < 3 * np.sqrt(np.nansum(tensor**2))
    free = quiet_fit(tensor, 3, init=model, tol=0, linesearch=False, n_iter_max=300)
    assert free.report.damping == 0 and free.weights[0] > model.weights[0]
    assert model.report.errors[-1] < 1.001 * free.report.errors[-1]
    # Undamped fits creep toward 0.23630.
    assert model.report.errors[-1] < 1.001 * 0.23630


def test_the_report_holds_the_objective_that_was_minimised(tmp_path):
    model = quiet_fit(BORDER, 2)
    assert model.report.objective[-1] == pytest.approx(objective(model, BORDER))
    assert model.report.objective[-1] > 1.001 * model.report.losses[-1]
    save(tmp_path / "model.npz", model)
    assert load(tmp_path / "model.npz").report == model.report


def test_components_are_named_as_the_model_numbers_them():
    tensor = np.pad(BORDER, (0, 1))
    tensor[-1, -1, -1] = 1.0
    corner = [np.eye(n)[:, -1:] for n in tensor.shape]
    pair = quiet_fit(BORDER, 2, n_iter_max=5)
    start = [
        np.hstack([lone, np.pad(factor, ((0, 1), (0, 0)))])
        for lone, factor in zip(corner, pair.factors, strict=True)
    ]
    model = quiet_fit(tensor, 3, init=(np.append(1, pair.weights), start))
    assert model.report.degenerate == (0, 1)
    assert model.weights[2] == pytest.approx(1, rel=0.05)


def test_a_start_that_has_diverged_is_brought_back():
    base, step = np.random.default_rng(1).standard_normal((2, 3, 10, 1))
    factors = [np.hstack([b + s / 50, b]) for b, s in zip(base, step, strict=True)]
    start = np.array([50.0, -50]), factors
    noise = np.random.default_rng(2).standard_normal((10, 10, 10))
    tensor = full(start) + 0.05 * full(start).std() * noise
    assert_damped(*fit_with_warnings(tensor, 2, init=start), tensor)
    for options in ({"solver": "paper"}, {"tol": 0}):
        model, said = fit_with_warnings(tensor, 2, init=start, n_iter_max=20, **options)
        assert model.report.damping == 0
        assert model.weights[0] > 5 * np.linalg.norm(tensor)
        assert sum("degenerate" in text for text in said) == 1


@pytest.mark.parametrize("seed", range(4))
def test_alike_components_that_do_not_cancel_get_no_damping(seed):
    rng, mixing = np.random.default_rng(seed), np.linalg.cholesky(0.1 * np.eye(3) + 0.9)
    factors = [np.linalg.qr(rng.normal(size=(20, 3)))[0] @ mixing.T for _ in range(3)]
    clean = full((np.ones(3), factors))
    model, said = fit_with_warnings(clean + rng.normal(0, 2e-4, clean.shape), 3)
    assert model.converged and not said
    assert (model.report.damping, model.report.degenerate) == (0, ())


def test_a_matrix_is_never_degenerate():
    matrix = np.random.default_rng(0).standard_normal((8, 9))
    start = None, [np.ones((8, 2)), 100 * np.ones((9, 2)) * [1, -1] + matrix[:2].T]
    model = quiet_fit(matrix, 2, {1: dct(9)}, l1_reg=0, init=start)
    assert (model.report.damping, model.report.degenerate) == (0, ())


def test_an_estimated_rank_says_that_its_model_is_degenerate():
    with warnings.catch_warnings(record=True, action="always") as caught:
        estimate_rank(BORDER, [1, 2], method="bic", random_state=0)
    assert sum("degenerate" in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize("non_negative", [False, True])
@pytest.mark.parametrize("loss", ["squared", "huber"])
@pytest.mark.parametrize("atoms", [None, "dct"])
def test_a_component_that_observed_cells_barely_see_does_not_grow(
    atoms, loss, non_negative
):
    factors = [np.linspace(1, 2, 6)[:, None]] * 3
    tensor = full((np.ones(1), factors))
    gappy = tensor.copy()
    gappy[:, -1] = np.nan
    # All but a trace of the start is in the slice that nobody observed.
    hidden = np.append(np.full(5, 1e-18), 1)[:, None]
    model = quiet_fit(
        gappy,
        1,
        [atoms, None, None],
        l1_reg=0,
        loss=loss,
        non_negative=non_negative,
        gaps="exact",
        init=(np.ones(1), [factors[0], hidden, factors[2]]),
    )
    assert model.weights[0] < 2 * np.linalg.norm(tensor)
    np.testing.assert_allclose(full(model)[:, :-1], tensor[:, :-1], rtol=0.01)
