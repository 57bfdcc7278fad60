"""Models stay on the data's scale in gaps, and fits do not depend on an offset."""

import numpy as np
import pytest
import sparse
from helpers import distance, full, objective, on_backend, quiet_fit, random_mask

from tensorly_mdtd import dictionary_parafac


def few_visits(seed):
    """Most subjects come once, and a model of rank 2 cannot hold their variety."""
    rng = np.random.default_rng(seed)
    values = full((np.ones(7), [rng.standard_normal((n, 7)) for n in (90, 25, 4)]))
    came = (rng.random((90, 4)) < 0.12) | (rng.integers(4, size=(90, 1)) == range(4))
    return np.where(came[:, None], values + rng.normal(0, 3, values.shape), np.nan)


@pytest.mark.parametrize("seed", range(5))
def test_no_component_hides_in_missed_visits(seed):
    tensor = few_visits(seed)
    assert np.abs(full(quiet_fit(tensor, 2))).max() < 3 * np.nanmax(np.abs(tensor))


@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_no_component_hides_in_a_corner_that_is_cut_out(loss):
    rng, rows, columns = np.random.default_rng(1), np.arange(32), np.arange(20)
    peaks = [
        np.exp(-(((rows[:, None] - [8, 16, 23]) / 5) ** 2)),
        np.exp(-(((columns[:, None] - [5, 10, 15]) / 4) ** 2)),
    ]
    clean = full((np.full(3, 20.0), [rng.random((9, 3)), *peaks]))
    counts = rng.poisson(clean)
    seen = np.broadcast_to(rows[:, None] > 1.6 * columns - 2, clean.shape)
    model = quiet_fit(counts, 3, mask=seen, loss=loss)
    assert full(model).max() < 3 * clean.max() and model.report.damping > 0
    assert model.report.objective[-1] == pytest.approx(objective(model, counts, seen))


def blocks():
    rng = np.random.default_rng(0)
    values = full((np.ones(2), [rng.random((n, 2)) for n in (12, 10, 6)]))
    seen = (np.arange(12)[:, None] < 8) == (np.arange(10) < 5)
    return values, np.broadcast_to(seen[:, :, None], values.shape).copy()


def test_groups_that_nothing_ties_together_are_named(backend):
    values, seen = blocks()
    with pytest.warns(
        UserWarning, match="groups.*index 8, 9, 10, 11 of mode 0.*mode 1"
    ):
        dictionary_parafac(on_backend(values), 2, mask=seen, random_state=0)


def test_groups_are_found_in_sparse_data_too():
    values, seen = blocks()
    listed = sparse.COO(np.where(seen, values, np.nan), fill_value=np.nan)
    with pytest.warns(UserWarning, match="groups that nothing ties together"):
        dictionary_parafac(listed, 2, random_state=0)


@pytest.mark.filterwarnings("error:The observed cells fall into groups")
def test_a_shared_row_or_scattered_gaps_tie_the_groups():
    values, seen = blocks()
    seen[0] = True
    for mask in (seen, random_mask(values.shape, 0.6)):
        model = dictionary_parafac(values, 2, mask=mask, random_state=0)
        assert distance(model, values) < 1e-3


def test_the_prior_lets_a_fit_change_a_sign_between_loosely_tied_groups():
    seen = (np.arange(16)[:, None] < 9) == (np.arange(14) < 7)
    seen[:3] = True
    for seed in range(12):
        rng = np.random.default_rng(seed)
        values = full((np.ones(3), [rng.standard_normal((n, 3)) for n in (16, 14, 8)]))
        model = quiet_fit(np.where(seen[:, :, None], values, np.nan), 3)
        assert distance(model, values) < 1e-3


def above(offset):
    rng = np.random.default_rng(3)
    peaks = np.exp(-(((np.arange(60)[:, None] - [20, 30, 41]) / 5) ** 2))
    signal = full((np.ones(3), [rng.random((11, 3)), rng.random((13, 3)), peaks]))
    return signal, (offset + signal + rng.normal(0, 0.02, signal.shape)).astype("f4")


@pytest.mark.parametrize("offset", [30, 1000, 3000])
def test_float32_finds_the_signal_above_an_offset(offset):
    signal, tensor = above(offset)
    single, double = (quiet_fit(tensor.astype(dtype), 4) for dtype in ("f4", "f8"))
    assert single.converged
    error = distance(full(single) - offset, signal)
    assert error < 1.3 * distance(full(double) - offset, signal)


def test_an_offset_beyond_float32_is_named():
    with pytest.warns(UserWarning, match="Subtract its offset"):
        dictionary_parafac(above(1e5)[1], 2, random_state=0)
