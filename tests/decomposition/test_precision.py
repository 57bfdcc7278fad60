"""A small signal on a large baseline, where expanded squares lose their digits."""

import dask.array as da
import numpy as np
import pytest
import sparse
from helpers import distance, full, planted, quiet_fit, random_mask

from tensorly_mdtd import MDTD, estimate_rank

NOISY = planted(noise=0.05)
SIGNAL = planted().tensor / NOISY.tensor.std()
VALUES = NOISY.tensor / NOISY.tensor.std()
STORES = [np.asarray, sparse.COO.from_numpy, da.from_array]


@pytest.mark.parametrize("store", STORES)
def test_float32_keeps_the_signal(store):
    tensor = (VALUES + 1000).astype(np.float32)
    model = quiet_fit(store(tensor), 4, NOISY.dictionaries)
    assert distance(full(model) - 1000, SIGNAL) < 0.02
    assert model.report.errors[-1] == pytest.approx(distance(model, tensor), rel=0.01)


def test_float32_finds_the_rank():
    tensor = (VALUES + 300).astype(np.float32)
    assert (
        estimate_rank(tensor, range(1, 7), NOISY.dictionaries, random_state=0).rank == 4
    )


@pytest.mark.parametrize("store", STORES)
def test_float32_residual_scores_are_the_residuals(store):
    tensor = (VALUES + 1000).astype(np.float32)
    mdtd = MDTD(1, random_state=0).fit(tensor)
    expected = np.sqrt(np.mean((tensor - full(mdtd.decomposition_)) ** 2, axis=(1, 2)))
    np.testing.assert_allclose(mdtd.residual_scores(store(tensor)), expected, rtol=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_gaps_do_not_hide_the_signal(seed):
    mask = random_mask(VALUES.shape, 0.3)
    model = quiet_fit(
        VALUES + 3000, 4, NOISY.dictionaries, mask=mask, random_state=seed
    )
    assert distance(full(model) - 3000, SIGNAL) < 0.02


@pytest.mark.parametrize("scale", [1, 1e150])
def test_a_tiny_error_of_projected_data_is_right(scale):
    tensor = planted(noise=1e-9).tensor
    model = quiet_fit(tensor * scale, 3, NOISY.dictionaries)
    assert model.report.errors[-1] == pytest.approx(
        distance(full(model) / scale, tensor), rel=1e-3
    )


def test_underflow_does_not_make_the_start_depend_on_the_units():
    rows = [
        [1.65354407, *[np.nan] * 4],
        [np.nan] * 5,
        [8.26535225e-02, 1.17975163, 9.14129778e-05, 4.16792542e-01, 6.84906030e-03],
        [5.34467511e-02, 1.13377094e-01, 2.82182664e-01, 5.18890238, 6.47189102e01],
    ]
    tensor = np.array([[rows]], np.float32)
    model, scaled = (quiet_fit(tensor / unit, 4, n_iter_max=1) for unit in (1, 64))
    np.testing.assert_array_equal(scaled.weights * 64, model.weights)
