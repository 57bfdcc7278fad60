"""Untidy dates give the fill of tidy ones, or a warning that names them."""

import numpy as np
import pandas as pd
import pytest
import sparse
import tensorly as tl
import xarray as xr
from series import gaps_in, sensors

from tensorly_mdtd import MDTDImputer, impute, load, save

QUICK = {"rank": 1, "n_init": 1, "random_state": 0}
DAYS = pd.date_range("2023-11-20", periods=96)
TRUTH = sensors(96, 3).set_axis(DAYS)
TABLE = TRUTH.mask(gaps_in(TRUTH.shape, share=0.2))
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def tidy():
    return MDTDImputer(**QUICK).fit(TABLE)


@pytest.mark.parametrize("again", [TABLE[30:50], TABLE, TABLE[30:50] + 1e-3])
def test_downloads_that_overlap_are_one_series(again, tidy):
    imputer = MDTDImputer(**QUICK)
    given = pd.concat([again, TABLE])
    filled = imputer.fit_transform(given)
    pd.testing.assert_frame_equal(filled.mask(given.isna()), given)
    np.testing.assert_allclose(
        filled, tidy.transform(TABLE).loc[given.index], atol=0.01
    )
    pd.testing.assert_frame_equal(imputer.forecast(3), tidy.forecast(3), atol=1e-6)


@pytest.mark.parametrize("convert", [pd.DataFrame, lambda t: xr.DataArray(t).T])
def test_a_gap_takes_the_reading_of_its_copy(convert, tmp_path):
    given, imputer = convert(pd.concat([TABLE, TRUTH[30:50]])), MDTDImputer(**QUICK)
    filled = imputer.fit_transform(given)
    save(tmp_path / "imputer", imputer)
    for result in (filled, load(tmp_path / "imputer").transform(given)):
        rows = result.values if result.shape[1] == 3 else result.values.T
        np.testing.assert_array_equal(rows[30:50], TRUTH[30:50])


def test_new_rows_may_overlap_and_be_blank():
    imputer, later = MDTDImputer(**QUICK).fit(TABLE[:72]), TABLE[72:]
    blank = pd.DataFrame(np.nan, pd.DatetimeIndex([None]), TABLE.columns)
    with pytest.warns(UserWarning, match="Index 29 of mode 0 has no label"):
        filled = imputer.transform(pd.concat([later, later[:5], blank]))
    np.testing.assert_allclose(filled[:24], imputer.transform(later), atol=0.05)


def test_repeats_that_disagree_are_named():
    with pytest.warns(UserWarning, match="repeated with other values: 2023-12-20"):
        impute(pd.concat([TABLE, TABLE[30:40] + 5]), **QUICK)


@pytest.mark.parametrize("row", [0, 40, 96])
def test_a_blank_row_moves_no_other(row, tidy):
    blank = pd.DataFrame(np.nan, pd.DatetimeIndex([None]), TABLE.columns)
    imputer = MDTDImputer(**QUICK)
    with pytest.warns(UserWarning, match=f"Index {row} of mode 0 has no label"):
        imputer.fit(pd.concat([TABLE[:row], blank, TABLE[row:]]))
    pd.testing.assert_frame_equal(imputer.forecast(3), tidy.forecast(3), atol=0.4)


def test_a_row_that_lost_its_date_stays_between_its_neighbours(tidy):
    with pytest.warns(UserWarning, match="has no label"):
        filled = impute(TABLE.set_axis(DAYS.where(DAYS[40] != DAYS)), **QUICK)
    np.testing.assert_allclose(filled, tidy.transform(TABLE), atol=1e-6)


@pytest.mark.parametrize(
    "index",
    [DAYS.strftime("%d-%b-%y"), DAYS.strftime("%Y%m%d").astype(int)],
    ids=["text", "numbers"],
)
def test_dates_that_are_spelled_out_are_dates(index, tidy):
    filled = impute(TABLE.set_axis(index).sample(frac=1, random_state=0), **QUICK)
    np.testing.assert_allclose(filled.loc[index], tidy.transform(TABLE), atol=1e-6)


@pytest.mark.parametrize("form", [pd.DataFrame, pd.DataFrame.reset_index])
def test_text_with_no_one_reading_is_named(form):
    with pytest.warns(UserWarning, match="look like dates, but hold 'Total'"):
        impute(form(TABLE.set_axis([*DAYS[:-1].astype(str), "Total"])), **QUICK)


VECTOR = np.where(gaps_in((60,)), np.nan, np.sin(np.arange(60) / 6))


@pytest.mark.parametrize("convert", [list, np.ma.masked_invalid])
def test_a_vector_is_filled_like_a_series(convert):
    expected = impute(pd.Series(VECTOR), **QUICK)
    np.testing.assert_allclose(impute(convert(VECTOR), **QUICK), expected)


def test_a_sparse_or_lazy_vector_keeps_its_shape():
    given = sparse.COO.from_numpy(VECTOR, fill_value=np.nan)
    expected = impute(VECTOR, **QUICK)
    np.testing.assert_allclose(impute(given, **QUICK).todense(), expected)
    np.testing.assert_allclose(impute(VECTOR, lazy=True, **QUICK), expected)


def test_a_vector_stays_in_service(backend, tmp_path):
    imputer = MDTDImputer(**QUICK).fit(tl.tensor(VECTOR))
    save(tmp_path / "imputer", imputer)
    for each in (imputer, load(tmp_path / "imputer")):
        filled, coming = (
            each.transform(tl.tensor(VECTOR[::-1].copy())),
            each.forecast(2),
        )
        results = filled, coming, each.interval()[0], each.interval(steps=2)[0]
        assert [tl.shape(x) for x in results] == [(60,), (2,), (60,), (2,)]
        assert all(map(tl.is_tensor, results))
        wave = np.sin(np.arange(62) / 6)
        np.testing.assert_allclose(tl.to_numpy(filled), wave[59::-1], atol=0.2)
        np.testing.assert_allclose(tl.to_numpy(coming), wave[60:], atol=0.4)


def test_a_vector_is_no_new_row_of_a_table(tidy):
    with pytest.raises(ValueError, match=r"shape \(3,\), but the fitted one had 2"):
        tidy.transform([1, np.nan, 3])
