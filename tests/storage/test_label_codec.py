"""The labels of frames and of model calendars survive in a saved file."""

import enum

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from helpers import quiet_fit

from tensorly_mdtd import MDTD, factor_frame, load, save
from tensorly_mdtd.dictionaries import Dictionary

VALUES = np.outer([1.0, 2, 3, 4], [1, 2])
INDEXES = {
    "levels": pd.MultiIndex.from_product([["u", "v"], [1, 2]], names=["farm", None]),
    "zoned": pd.date_range("2024-03-30", periods=4, tz="Europe/Oslo", name="day"),
    "periods": pd.period_range("2024", periods=4, freq="M"),
    "years": pd.RangeIndex(2001, 2005, name="year"),
    "unknown": pd.Index(["a", np.nan, pd.NA, np.inf], dtype=object),
}


def saved_and_loaded(container, folder):
    save(folder / "model.npz", quiet_fit(container, 1))
    return load(folder / "model.npz")


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_a_frame_keeps_its_labels(index, tmp_path):
    model = saved_and_loaded(pd.DataFrame(VALUES, index, ["x", "y"]), tmp_path)
    rebuilt = MDTD.from_model(model).inverse_transform(model.factors[1], 1)
    assert list(map(str, rebuilt.index)) == list(map(str, index))
    assert (rebuilt.index.names, list(model.labels.coords[1])) == (index.names, [*"xy"])


def test_a_table_keeps_its_type(tmp_path):
    model = saved_and_loaded(table := pl.DataFrame(VALUES, ["x", "y"]), tmp_path)
    rebuilt = MDTD.from_model(model).inverse_transform(model.factors[0])
    assert (type(rebuilt), rebuilt.schema) == (pl.DataFrame, table.schema)
    np.testing.assert_allclose(rebuilt, VALUES)


def test_labels_that_need_pickle_are_left_out_of_a_frame_and_else_refused(tmp_path):
    frame = pd.DataFrame(VALUES, columns=list(enum.Enum("Side", "left right")))
    with pytest.warns(UserWarning, match="mode 1 are left out"):
        assert saved_and_loaded(frame, tmp_path).labels.coords[1] is None
    with pytest.raises(TypeError, match="without pickle"):
        saved_and_loaded(xr.DataArray(frame), tmp_path)


@pytest.mark.parametrize("calendar", ["noleap", "all_leap", "360_day", "standard"])
def test_model_calendars_are_saved(calendar, tmp_path):
    days = xr.date_range("0900-02-27", periods=4, calendar=calendar, use_cftime=True)
    model = quiet_fit(xr.DataArray(VALUES, {"day": days}, ["day", "site"]), 1)
    save(tmp_path / "model.npz", model)
    loaded = factor_frame(load(tmp_path / "model.npz"), "day").index
    assert list(map(repr, loaded)) == list(map(repr, days))


def test_a_model_of_a_frame_is_saved_whole(tmp_path):
    frame = pd.DataFrame(VALUES, INDEXES["levels"], ["x", "y"])
    atoms = Dictionary(pd.DataFrame(np.eye(2), ["y", "x"]))
    save(tmp_path / "model.npz", quiet_fit(frame, 1, {1: atoms}))
    loaded = load(tmp_path / "model.npz")
    pd.testing.assert_index_equal(factor_frame(loaded, 0).index, frame.index)
    assert loaded.labels.source == "pandas"
    assert loaded.dictionaries[1].loose_labels
