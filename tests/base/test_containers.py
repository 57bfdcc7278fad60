"""Every labelled type is taken apart and put together again without loss."""

import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from helpers import full, quiet_fit

from tensorly_mdtd import MDTDImputer, impute

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

QUICK = {"rank": 1, "n_init": 1, "n_iter_max": 2, "local": False, "random_state": 0}
DTYPES = ["float32", "Float32", "Int64", "boolean", "int8[pyarrow]", "double[pyarrow]"]
HOURS = pd.date_range("2024-03-31", periods=3, freq="h", tz="Europe/Paris", name="time")
COLUMNS = {"a": [1, None, 3], "b": [0.5, 1.5, None], "c": [True, None, False]}
COMPLETE = {"a": [1, 2, 3], "b": [0.5, 1.5, 2.0], "c": [True, True, False]}
VALUES = np.array([[1, 0.5, 1], [np.nan, 1.5, np.nan], [3, np.nan, 0]])
TABLES = {"polars": pl.DataFrame, "arrow": pa.table}


def mixed_frame(middle):
    columns = {dtype: pd.Series([1, middle, 0], dtype=dtype) for dtype in DTYPES}
    frame = pd.DataFrame(columns).assign(plain=[1, 2, 3], flag=[True, False, True])
    frame.index, frame.attrs["units"] = HOURS, ["K"]
    return frame


def assert_read_as(container, values):
    found, expected = (quiet_fit(x, 1, n_iter_max=2) for x in (container, values))
    np.testing.assert_allclose(full(found), full(expected), 1e-6, 1e-9)
    return found


def test_a_frame_of_many_dtypes_is_read_with_its_nulls_as_gaps():
    values = np.array([[1, np.nan, 0]] * 6 + [[1, 2, 3], [1, 0, 1]]).T
    labels = assert_read_as(mixed_frame(None), values).labels
    assert (labels.dims, list(labels.coords[0])) == (("time", 1), list(HOURS))


def test_a_frame_of_many_dtypes_comes_back_as_it_was():
    rebuilt = impute(frame := mixed_frame(1), **QUICK)
    pd.testing.assert_frame_equal(rebuilt, frame)
    assert rebuilt.attrs == frame.attrs
    assert rebuilt.attrs["units"] is not frame.attrs["units"]


def test_integer_columns_become_floats_to_hold_their_fills():
    frame = mixed_frame(1).assign(level=[1.5, 0.7, 0.2])
    seen = np.ones(frame.shape, bool)
    seen[1, :-1] = False
    filled = impute(frame, mask=seen, bounds=(0.25, 0.75), **QUICK)
    assert list(map(str, filled.dtypes)) == [
        *("float32", "Float32", "Float64", "Float64"),
        *("double[pyarrow]", "double[pyarrow]", "float64", "float64", "float64"),
    ]
    assert filled.iloc[1].between(0.25, 0.75).all()


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float[pyarrow]"])
def test_a_frame_in_single_precision_is_fitted_in_it(dtype):
    frame = pd.DataFrame(np.eye(2)).astype(dtype)
    assert quiet_fit(frame, 1).weights.dtype == np.float32


def test_numbers_held_as_objects_or_categories_are_read():
    frame = pd.DataFrame({"a": [None, None], "b": pd.Categorical([2, None])})
    frame["c"] = pd.Series([pd.NA, 1.5], dtype=object)
    assert_read_as(frame, np.array([[np.nan, 2, np.nan], [np.nan, np.nan, 1.5]]))


@pytest.mark.parametrize("make", [pd.DataFrame, *TABLES.values()])
@pytest.mark.parametrize("bad", [["1", "2"], list(HOURS[:2].to_pydatetime())])
def test_a_column_that_is_not_numbers_is_named(make, bad):
    with pytest.raises(TypeError, match="Column 'site' of mask"):
        quiet_fit(np.eye(2), 1, mask=make({"x": [1, 1], "site": bad}))


@pytest.mark.parametrize("make", [*TABLES.values(), pa.record_batch])
def test_a_table_labels_only_its_columns(make):
    labels = assert_read_as(make(COLUMNS), VALUES).labels
    assert (labels.coords[0], list(labels.coords[1])) == (None, ["a", "b", "c"])


@pytest.mark.parametrize("make", TABLES.values(), ids=TABLES)
def test_a_table_comes_back_in_its_own_type_and_order_of_columns(make):
    imputer = MDTDImputer(**QUICK).fit(make(COMPLETE))
    shuffled = make({name: COMPLETE[name][::-1] for name in "cab"})
    assert imputer.transform(make(COMPLETE)).equals(make(COMPLETE))
    found = imputer.transform(shuffled)
    assert type(found) is type(shuffled)
    assert pa.table(found).to_pydict() == pa.table(shuffled).to_pydict()


def test_a_series_comes_back_as_it_was():
    series = pd.Series([1, 2, 3], HOURS, "Int64", "load")
    pd.testing.assert_series_equal(impute(series, **QUICK), series)


def test_a_forecast_has_new_labels_along_time_and_keeps_the_others():
    hours = pd.date_range(HOURS[0], periods=14, freq="h", name="time")
    columns = pd.MultiIndex.from_product([["x"], [1, 2]], names=["site", "depth"])
    frame = pd.DataFrame(np.outer(np.arange(12.0), [1, 2]), hours[:12], columns)
    ahead = MDTDImputer(**QUICK).fit(frame).forecast(2)
    assert ahead.index.equals(hours[12:]) and ahead.columns.identical(columns)
    array = xr.DataArray(frame, name="t", attrs={"units": "K"})
    array = array.assign_coords(n=("time", range(12)))
    found = MDTDImputer(**QUICK).fit(array).forecast(2)
    expected = xr.DataArray(ahead, name="t", attrs={"units": "K"})
    assert found.identical(expected.copy(data=found.values))


def test_without_pyarrow_a_polars_table_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ImportError, match="'pyarrow'.*labels"):
        quiet_fit(pl.DataFrame(COLUMNS), 1)


@pytest.mark.parametrize("kind", [pa.Table, pa.RecordBatch])
@pytest.mark.parametrize("rows", [pd.RangeIndex(7, 13, 2), pd.RangeIndex(3, name="n")])
def test_a_range_that_pandas_stored_in_arrow_is_kept(kind, rows):
    table = kind.from_pandas(frame := pd.DataFrame(COMPLETE, rows))
    assert list(quiet_fit(table, 1).labels.coords[0]) == list(rows)
    filled = impute(table, **QUICK)
    assert filled.schema.names == list("abc")
    pd.testing.assert_frame_equal(filled.to_pandas(), frame)


@pytest.mark.parametrize("make", TABLES.values(), ids=TABLES)
def test_a_fit_rounds_large_integers_beside_gaps(make):
    table = make({"a": [2**60 + 1, None], "b": [2**60, 2**59]})
    assert_read_as(table, np.array([[2.0**60, 2.0**60], [np.nan, 2.0**59]]))
