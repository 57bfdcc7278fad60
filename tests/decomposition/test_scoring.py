"""Scoring new slices against a fitted model."""

import numpy as np
import pytest
import sparse
from helpers import full, planted, random_cp, random_mask

from tensorly_mdtd import MDTD

DATA = planted()


@pytest.fixture(scope="module")
def mdtd():
    return MDTD(3, [*DATA.dictionaries[:2], None], random_state=0).fit(
        DATA.tensor[:, :, :6]
    )


@pytest.mark.parametrize("store", [np.asarray, sparse.COO.from_numpy])
@pytest.mark.parametrize("hidden", [0, 0.5])
@pytest.mark.parametrize("scale", [1, 1e200])
def test_new_slices_get_the_planted_loadings(mdtd, hidden, store, scale):
    before, new = full(mdtd.decomposition_), DATA.tensor[:, :, 6:]
    mask = random_mask(new.shape, [0, hidden])
    rows = (
        mdtd.transform(store(np.where(mask, new * scale, 9)), mode=-1, mask=mask)
        / scale
    )
    weights, factors = mdtd.decomposition_
    np.testing.assert_allclose(full((weights, [*factors[:2], rows])), new, atol=1e-6)
    np.testing.assert_array_equal(full(mdtd.decomposition_), before)


def test_residual_scores_single_out_an_anomaly(mdtd):
    new, mask = DATA.tensor.copy(), random_mask(DATA.tensor.shape, 0.3)
    new[:, :, 4] += 0.1 * np.random.default_rng(0).standard_normal((12, 24))
    scores = mdtd.residual_scores(new, 2, mask)
    weights, factors = mdtd.decomposition_
    residual = new - full((weights, [*factors[:2], mdtd.transform(new, 2, mask)]))
    assert scores[4] == pytest.approx(
        np.sqrt(np.mean(residual[:, :, 4][mask[:, :, 4]] ** 2))
    )
    assert np.delete(scores, 4).max() < 1e-6


def test_an_underdetermined_slice_scores_nan_with_a_warning(mdtd):
    new = DATA.tensor[:, :, :3].copy()
    new[:, :, 1] = np.nan
    new[:2, 0, 1] = 1
    with pytest.warns(UserWarning, match="Index 1 of mode 2"):
        rows = mdtd.transform(new, mode=2)
    assert np.isnan(rows).all(axis=1).tolist() == [False, True, False]


def test_dead_components_score_zero():
    tensor = full(random_cp((6, 5, 4), 1))
    with pytest.warns(UserWarning, match="dead"):
        fitted = MDTD(2, weight_reg=0.05, random_state=0).fit(tensor)
    expected = fitted.decomposition_.factors[0] * [1, 0]
    np.testing.assert_allclose(fitted.transform(tensor), expected, atol=1e-6)


@pytest.mark.parametrize("new", [DATA.tensor[:5], DATA.tensor[:, :, 0]])
def test_a_shape_mismatch_is_refused(mdtd, new):
    with pytest.raises(ValueError, match=r"need shape \(12, 24, n\)"):
        mdtd.transform(new, mode=2)
