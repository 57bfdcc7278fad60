"""Every labelled type is taken apart and put together again without loss."""

import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

from tensorly_mdtd._labels.alignment import align_like
from tensorly_mdtd._labels.containers import labels_of, split_labels, wrap_like

DTYPES = ["float32", "Float32", "Int64", "boolean", "int8[pyarrow]", "double[pyarrow]"]
HOURS = pd.date_range("2024-03-31", periods=3, freq="h", tz="Europe/Paris", name="time")
COLUMNS = {"a": [1, None, 3], "b": [0.5, 1.5, None], "c": [True, None, False]}
VALUES = np.array([[1, 0.5, 1], [np.nan, 1.5, np.nan], [3, np.nan, 0]])
TABLES = {"polars": pl.DataFrame, "arrow": pa.table}


def mixed_frame():
    frame = pd.DataFrame(
        {dtype: pd.Series([1, None, 0], dtype=dtype) for dtype in DTYPES}
    )
    frame = frame.assign(plain=[1, 2, 3], flag=[True, False, True]).set_axis(HOURS)
    frame.attrs["units"] = ["K"]
    return frame


def test_a_frame_of_many_dtypes_comes_back_as_it_was():
    frame = mixed_frame()
    values, labels = split_labels(frame)
    np.testing.assert_array_equal(values[:, :6].T, [[1, np.nan, 0]] * 6)
    assert labels.dims == ("time", 1)
    assert list(labels.coords[0]) == list(HOURS)
    rebuilt = wrap_like(frame, values)
    pd.testing.assert_frame_equal(rebuilt, frame)
    assert rebuilt.attrs == frame.attrs
    assert rebuilt.attrs["units"] is not frame.attrs["units"]


@pytest.mark.parametrize("value", [0.5, 1e30])
def test_integer_columns_become_floats_to_hold_other_values(value):
    rebuilt = wrap_like(mixed_frame(), np.full((3, 8), value))
    assert list(map(str, rebuilt.dtypes)) == [
        *("float32", "Float32", "Float64", "Float64"),
        *("double[pyarrow]", "double[pyarrow]", "float64", "float64"),
    ]
    assert (rebuilt.iloc[:, 2:] == value).all(axis=None)


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float[pyarrow]"])
def test_single_precision_stays(dtype):
    frame = pd.DataFrame(np.eye(2)).astype(dtype)
    assert split_labels(frame)[0].dtype == np.float32


def test_numbers_held_as_objects_or_categories_are_read():
    frame = pd.DataFrame({"a": [None, None], "b": pd.Categorical([2, None])})
    frame["c"] = pd.Series([pd.NA, 1.5], dtype=object)
    expected = [[np.nan, 2, np.nan], [np.nan, np.nan, 1.5]]
    np.testing.assert_array_equal(split_labels(frame)[0], expected)


@pytest.mark.parametrize("make", [pd.DataFrame, *TABLES.values()])
@pytest.mark.parametrize("bad", [["1", "2"], list(HOURS[:2].to_pydatetime())])
def test_a_column_that_is_not_numbers_is_named(make, bad):
    with pytest.raises(TypeError, match="Column 'site' of mask"):
        split_labels(make({"x": [1, 2], "site": bad}), "mask")


@pytest.mark.parametrize("make", TABLES.values(), ids=TABLES)
def test_a_table_comes_back_as_it_was(make):
    table = make(COLUMNS)
    values, labels = split_labels(table)
    np.testing.assert_array_equal(values, VALUES)
    assert labels.coords[0] is None
    assert list(labels.coords[1]) == ["a", "b", "c"]
    assert wrap_like(table, values).equals(table)
    longer = wrap_like(table, np.full((1, 3), 0.5), {0: None})
    assert longer.equals(make({name: [0.5] for name in "abc"}))


def test_a_series_has_one_mode():
    series = pd.Series([1, None, 3], HOURS, "Int64", "load")
    values, labels = split_labels(series)
    assert (values.shape, labels.dims) == ((3,), ("time",))
    pd.testing.assert_series_equal(wrap_like(series, values), series)


def test_a_mode_takes_new_labels_of_another_length():
    columns = pd.MultiIndex.from_product([["x"], [1, 2]], names=["site", "depth"])
    frame = pd.DataFrame(np.ones((3, 2)), HOURS, columns)
    later = HOURS[:2] + pd.Timedelta(days=1)
    expected = pd.DataFrame(np.eye(2), later, columns)
    pd.testing.assert_frame_equal(wrap_like(frame, np.eye(2), {0: later}), expected)
    array = xr.DataArray(frame, name="t", attrs={"units": "K"})
    rebuilt = wrap_like(
        array.assign_coords(n=("time", [1, 2, 3])), np.eye(2), {0: later}
    )
    assert rebuilt.identical(xr.DataArray(expected, name="t", attrs={"units": "K"}))


@pytest.mark.parametrize("make", [pd.DataFrame, *TABLES.values()])
def test_columns_are_put_in_order_in_their_own_type(make):
    shuffled = make({name: COLUMNS[name] for name in "cab"})
    aligned = align_like(shuffled, labels_of(make(COLUMNS)), "tensor")
    assert aligned.equals(make(COLUMNS))


def test_a_record_batch_is_read_as_a_table():
    values, labels = split_labels(pa.record_batch(COLUMNS))
    np.testing.assert_array_equal(values, VALUES)
    assert list(labels.coords[1]) == ["a", "b", "c"]


def test_without_pyarrow_a_polars_table_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ImportError, match="'pyarrow'.*labels"):
        split_labels(pl.DataFrame(COLUMNS))


@pytest.mark.parametrize("kind", [pa.Table, pa.RecordBatch])
@pytest.mark.parametrize("rows", [pd.RangeIndex(7, 13, 2), pd.RangeIndex(3, name="n")])
def test_a_range_that_pandas_stored_in_arrow_is_kept(kind, rows):
    frame = pd.DataFrame(VALUES, rows, list("abc"))
    table = kind.from_pandas(frame)
    values, labels = split_labels(table)
    assert list(labels.coords[0]) == list(rows)
    assert wrap_like(table, values).schema.names == list("abc")
    pd.testing.assert_frame_equal(wrap_like(table, values).to_pandas(), frame)


@pytest.mark.parametrize("make", TABLES.values(), ids=TABLES)
def test_large_integers_are_rounded(make):
    values = split_labels(make({"a": [2**60 + 1, None]}))[0]
    np.testing.assert_array_equal(values, [[2.0**60], [np.nan]])
