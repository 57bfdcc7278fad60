"""The same table gives the same tensor, whichever library or types hold it."""

import datetime
import re
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from tensorly_mdtd import dictionary_parafac, factor_frame, tensor_from_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HOLDERS = {
    "arrow": lambda table: table,
    "polars": pl.from_arrow,
    "lazy polars": lambda table: pl.from_arrow(table).lazy(),
    "arrow-backed": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
}
DAYS = pd.date_range("2024-03-30", periods=3, tz="Europe/Paris")
DATES = list(DAYS.date)


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize(
    ("keys", "step", "labels"),
    [
        (pa.array(["c", None, "a"]), None, ["a", "c"]),
        (pa.array(["Feb", None, "Jan"]).dictionary_encode(), None, ["Jan", "Feb"]),
        (pa.array([2**60 + 1, None, 2**60]), None, [2**60, 2**60 + 1]),
        (pa.array([2.5, np.nan, 1.5]), None, [1.5, 2.5]),
        (pa.array([True, None, False]), None, [False, True]),
        (pa.array([Decimal("10.5"), None, Decimal("9.5")]), None, [9.5, 10.5]),
        (pa.array([DAYS[2], None, DAYS[0]]), "D", list(DAYS)),
        (pa.array([DATES[2], None, DATES[0]]), "D", list(DAYS.tz_localize(None))),
        (
            pa.array([7200, None, 0], pa.duration("s")),
            "h",
            list(pd.to_timedelta([0, 1, 2], unit="h")),
        ),
        (
            pa.array([datetime.time(2), None, datetime.time(0)]),
            "h",
            list(pd.to_timedelta([0, 1, 2], unit="h")),
        ),
    ],
)
def test_arrow_types_as_keys(holder, keys, step, labels):
    table = HOLDERS[holder](pa.table({"key": keys, "x": [7, 8, 5]}))
    freq = step and {"key": step}
    tensor = tensor_from_table(table, ["key"], "x", freq=freq, dropna=True)
    assert tensor.get_index("key").tolist() == labels
    assert_array_equal(tensor, [5, np.nan, 7] if step else [5, 7])
    with pytest.raises(ValueError, match="empty in 1 of 3"):
        tensor_from_table(table, ["key"], "x", freq=freq)


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("one", [1, 1.0, True, "1", Decimal(1)])
def test_arrow_types_as_values(holder, one):
    table = HOLDERS[holder](pa.table({"key": [1, 2], "x": [None, one]}))
    assert_array_equal(tensor_from_table(table, ["key"], "x"), [np.nan, 1])


def test_an_enum_keeps_its_order_and_unused_labels():
    levels = ["low", "mid", "high"]
    frame = pl.DataFrame({"key": pl.Series(["high", "low"], dtype=pl.Enum(levels))})
    tensor = tensor_from_table(frame, ["key"])
    assert (tensor.key.values.tolist(), tensor.values.tolist()) == (levels, [1, 0, 1])


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_converted_columns_index_levels_and_coords(backend):
    frame = pd.DataFrame({"n": [1, 2, 1], "day": DAYS, "x": [0.5, np.nan, 2]})
    converted = frame.convert_dtypes(dtype_backend=backend)
    expected = tensor_from_table(frame, ["n", "day"], "x")
    for table in (converted, converted.set_index(["n", "day"])):
        for options in ({}, {"freq": "D"}, {"coords": {"day": converted.day}}):
            found = tensor_from_table(table, ["n", "day"], "x", **options)
            assert_array_equal(found, expected)
            assert list(found.get_index("day")) == list(DAYS)


def test_numbered_columns_are_not_mistaken_for_positions():
    frame = pd.DataFrame([[1.0, "a", 5], [2.0, "b", 7]])
    tensor = tensor_from_table(frame, [2, 1], 0, freq={2: 1}, absent="zero")
    assert tensor.dims == ("2", "1")
    assert_array_equal(tensor, [[1, 0], [0, 0], [0, 2]])
    model = dictionary_parafac(tensor, 1, random_state=0)
    assert factor_frame(model, "2").index.tolist() == [5, 6, 7]


@pytest.mark.parametrize("negative", ["(4.5)", "4.5-"])
def test_a_negative_in_accounting_form_is_refused_with_advice_on_its_sign(negative):
    frame = pd.DataFrame({"key": [1, 2], "x": ["3", negative]})
    with pytest.raises(ValueError, match=f"{re.escape(negative)}.*leading minus"):
        tensor_from_table(frame, ["key"], "x")


@pytest.mark.parametrize("odd", ["12%", "$3", "<0.1", "-", "n.d."])
def test_the_advice_for_a_non_number_never_coerces_the_column(odd):
    frame = pd.DataFrame({"key": [1, 2], "x": ["1,5", odd]})
    with pytest.raises(ValueError, match=re.escape(odd)) as refusal:
        tensor_from_table(frame, ["key"], "x")
    assert "coerce" not in str(refusal.value)
