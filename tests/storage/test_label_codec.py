"""The labels of frames and of model calendars survive in a saved file."""

import enum
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from helpers import quiet_fit

from tensorly_mdtd import factor_frame, load, save
from tensorly_mdtd._io.codecs import pack_model_labels, unpack_model_labels
from tensorly_mdtd._labels.containers import attach_labels, labels_of
from tensorly_mdtd.dictionaries import Dictionary

VALUES = np.outer([1.0, 2, 3, 4], [1, 2])
INDEXES = {
    "levels": pd.MultiIndex.from_product([["u", "v"], [1, 2]], names=["farm", None]),
    "zoned": pd.date_range("2024-03-30", periods=4, tz="Europe/Oslo", name="day"),
    "periods": pd.period_range("2024", periods=4, freq="M"),
    "years": pd.RangeIndex(2001, 2005, name="year"),
    "unknown": pd.Index(["a", np.nan, pd.NA, np.inf], dtype=object),
}


def through_json(container):
    arrays = {}
    header = json.dumps(
        pack_model_labels(labels_of(container), arrays), allow_nan=False
    )
    return unpack_model_labels(json.loads(header), container.shape, arrays)


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_a_frame_keeps_its_labels(index):
    frame = pd.DataFrame(VALUES, index, ["x", "y"])
    rebuilt = attach_labels(VALUES, through_json(frame))
    assert list(map(str, rebuilt.index)) == list(map(str, index))
    assert (rebuilt.index.names, list(rebuilt.columns)) == (index.names, ["x", "y"])


def test_a_table_keeps_its_type():
    table = pl.DataFrame(VALUES, ["x", "y"])
    assert attach_labels(VALUES, through_json(table)).equals(table)


def test_a_frame_with_labels_that_need_pickle_is_saved_without_them():
    frame = pd.DataFrame(VALUES, columns=list(enum.Enum("Side", "left right")))
    with pytest.warns(UserWarning, match="mode 1 are left out"):
        assert through_json(frame).coords[1] is None


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "julian", "standard"])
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
