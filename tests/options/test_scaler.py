"""Centring and scaling."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sparse
import tensorly as tl
import xarray as xr
from helpers import on_backend, quiet_fit, random_mask, to_numpy
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.preprocessing import StandardScaler

from tensorly_mdtd import Scaler, load, save

VALUES = (5 + np.random.default_rng(0).standard_normal((12, 4, 6))) * np.c_[
    [1, 1e3, 1e-3, 9]
]
SEEN = random_mask(VALUES.shape, 0.15)
GAPPY = np.where(SEEN, VALUES, np.nan)
TENSOR = xr.DataArray(
    GAPPY,
    {"sample": range(12), "variable": list("abcd")},
    ("sample", "variable", "time"),
)
EXPECTED = GAPPY - np.nanmean(GAPPY, 0)
EXPECTED /= np.sqrt(np.nanmean(EXPECTED**2, (0, 2), keepdims=True))
MODES = st.sets(st.integers(0, 2), max_size=2).map(sorted)


def test_a_table_is_standardised_as_by_scikit_learn():
    table = pd.DataFrame(GAPPY[:, :, 0], columns=list("abcd"))
    expected = StandardScaler().set_output(transform="pandas").fit_transform(table)
    pd.testing.assert_frame_equal(Scaler(0, 1).fit_transform(table), expected)


@given(MODES, MODES)
def test_means_vanish_scales_are_one_and_both_are_undone(center, scale):
    gappy = np.where(SEEN, VALUES / VALUES.std((0, 2), keepdims=True), np.nan)
    centred = Scaler(center=center).fit_transform(gappy)
    for mode in center:
        assert_allclose(np.nansum(centred, mode), 0, atol=1e-7)
    result = (scaler := Scaler(center, scale)).fit_transform(gappy)
    for mode in scale:
        assert_allclose(np.nanmean(result**2, tuple({0, 1, 2} - {mode})), 1, rtol=1e-6)
    assert_allclose(scaler.inverse_transform(result), gappy)


@pytest.mark.parametrize(
    ("store", "read"),
    [
        (da.from_array, da.Array.compute),
        (np.ma.masked_invalid, lambda x: x.filled(np.nan)),
        (lambda x: sparse.COO.from_numpy(x, fill_value=np.nan), sparse.COO.todense),
    ],
)
def test_each_storage_comes_back_in_its_own_type(store, read):
    assert_allclose(read(Scaler(0, 1).fit_transform(store(GAPPY))), EXPECTED)


def test_every_backend_keeps_its_arrays_and_their_precision(backend):
    tensor = on_backend(GAPPY.astype("f4"))
    result = Scaler(0, 1).fit_transform(tensor)
    assert tl.is_tensor(result) and result.dtype == tensor.dtype
    assert_allclose(to_numpy(result), EXPECTED, atol=1e-5)


def test_masked_cells_are_not_learned_from():
    result = Scaler(0, 1).fit_transform(np.where(SEEN, VALUES, 1e9), SEEN)
    assert_allclose(result[SEEN], EXPECTED[SEEN])


def test_new_samples_are_matched_by_label_after_saving(tmp_path):
    save(tmp_path / "scaler", Scaler("sample", ["variable"]).fit(TENSOR))
    scaler, new = load(tmp_path / "scaler"), TENSOR[3:5, ::-1].transpose("time", ...)
    expected = TENSOR.copy(data=EXPECTED)[3:5, ::-1].transpose("time", ...)
    xr.testing.assert_allclose(scaler.transform(new), expected)
    xr.testing.assert_allclose(scaler.inverse_transform(expected), new)
    assert scaler.get_params() == {"center": "sample", "scale": ("variable",)}


def test_a_models_tensor_returns_to_the_original_units():
    scaler = Scaler("sample", "variable")
    model = quiet_fit(scaler.fit_transform(TENSOR), 1)
    fitted = scaler.inverse_transform(model.to_tensor())
    assert_allclose(fitted.mean((0, 2)), VALUES.mean((0, 2)), rtol=0.05)
    assert_allclose(scaler.inverse_transform(model.predict()), fitted)


def test_a_constant_variable_is_not_blown_up():
    table = np.c_[np.full(7, 0.1), np.arange(7.0)]
    assert np.abs(Scaler(0, 1).fit_transform(table)[:, 0]).max() < 1e-15


def test_sparse_zeros_can_be_scaled_but_not_centred():
    matrix = scipy.sparse.csr_array([[3, 0], [0, 4], [0, 0]])
    scaled = Scaler(scale=1).fit_transform(matrix)
    assert_allclose(scaled.toarray(), np.eye(3, 2) * 3**0.5)
    with pytest.raises(ValueError, match="dense"):
        Scaler(center=0).fit(matrix)
    with pytest.raises(ValueError, match="dense"):
        Scaler(center=0).fit(np.ones((3, 2))).transform(matrix)


def test_a_cell_with_no_fitted_offset_becomes_a_gap_with_a_warning():
    scaler = Scaler(center=0).fit([[1, np.nan], [3, np.nan]])
    with pytest.warns(UserWarning, match="no fitted offset"):
        assert_array_equal(scaler.transform([[5.0, 5.0]]), [[3, np.nan]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Scaler(center=2).fit(GAPPY).transform(GAPPY[:5]), "each of the 12"),
        (lambda: Scaler(0).fit(GAPPY).transform(GAPPY[0]), "3 were fitted"),
        (lambda: Scaler(0).fit(TENSOR).transform(TENSOR[:, :2]), "do not match"),
        (lambda: Scaler("day").fit(TENSOR), "names mode"),
        (lambda: Scaler(0).fit(GAPPY * np.inf), "infinite"),
        (lambda: Scaler(0).fit(GAPPY * 1e200), "Rescale"),
    ],
)
def test_what_does_not_suit_the_scaler_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
