"""Over every container: observed cells come back exactly, and arguments stay apart."""

import copy
import tempfile
import warnings
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import jax
import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import sparse
import tensorly as tl
import torch
import xarray as xr
import zarr
from helpers import to_numpy
from hypothesis import given, settings
from hypothesis import strategies as st

from tensorly_mdtd import MDTD, MDTDImputer, impute, load, save

QUICK = {"rank": 1, "n_init": 1, "n_iter_max": 2, "random_state": 0}
NAMES = list("abc")
FEW = settings(max_examples=max(settings().max_examples // 6, 3))
# A case takes a second, and what is shared depends on the container, not the draw.
FEWER = settings(max_examples=min(FEW.max_examples, 30))
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def frame(values):
    days = pd.date_range("2024-01-01", periods=len(values), name="day")
    return pd.DataFrame(values, days, NAMES, copy=False)


def columns(values):
    return dict(zip(NAMES, values.T, strict=True))


def of_columns(table):
    return np.stack([np.asarray(table[name]) for name in NAMES], axis=1)


# How to wrap a column-major array, sharing its memory where possible, and to unwrap.
CONTAINERS = {
    "array": (lambda v: v, to_numpy),
    "masked array": (np.ma.array, to_numpy),
    "pytorch": (lambda v: torch.from_numpy(v), to_numpy),
    "zarr": (zarr.array, to_numpy),
    "dask": (da.from_array, to_numpy),
    "xarray": (lambda v: xr.DataArray(v, {"v": NAMES}, ("t", "v")), np.asarray),
    "pandas": (frame, of_columns),
    "nullable": (
        lambda v: frame(v).astype(pd.array(v[0]).dtype),
        of_columns,
    ),
    "polars": (lambda v: pl.DataFrame(columns(v)), of_columns),
    "arrow": (lambda v: pa.table(columns(v)), of_columns),
    "arrow with an index": (lambda v: pa.Table.from_pandas(frame(v)), of_columns),
    "narwhals": (lambda v: nw.from_native(frame(v)), of_columns),
    "dask frame": (lambda v: dd.from_pandas(frame(v), 2), of_columns),
    "list of series": (
        lambda v: [pd.Series(row, NAMES, copy=False) for row in v],
        to_numpy,
    ),
    "sparse": (sparse.COO, lambda result: result.todense()),
    "scipy": (scipy.sparse.csr_array, lambda result: result.toarray()),
}


@st.composite
def tables(draw, dtypes):
    dtype, rng = (
        draw(st.sampled_from(dtypes)),
        np.random.default_rng(draw(st.integers(0, 99))),
    )
    shape = draw(st.integers(12, 30)), 3
    if np.dtype(dtype).kind == "f":
        values = rng.normal(size=shape) * 10.0 ** draw(st.integers(-3, 3))
    else:
        highest = min(np.iinfo(dtype).max, 2 ** draw(st.sampled_from([6, 30, 62])))
        values = rng.integers(highest // 2, highest, shape)
    seen = rng.random(shape) > 0.15
    seen[0], seen[1, 0] = True, False
    return np.asfortranarray(values, dtype), seen


@pytest.mark.parametrize("container", CONTAINERS)
@FEW
@given(tables(["f8", "f4", "i8", "i4", "u1"]), st.sampled_from(["numpy", "jax"]))
def test_observed_cells_come_back_bit_for_bit(container, table, backend):
    (values, seen), (wrap, unwrap) = table, CONTAINERS[container]
    narrow = jax.enable_x64(False) if backend == "jax" else warnings.catch_warnings()
    with tl.backend_context(backend), narrow:
        try:
            filled = unwrap(impute(wrap(values), mask=seen, **QUICK))
        except ValueError as error:
            assert container in ("sparse", "scipy") and values.max() > 2**53
            assert "would be rounded" in str(error)
            return
    # Python compares its integers and floats exactly.
    assert filled[seen].tolist() == values[seen].tolist()
    assert np.isfinite(filled.astype(float)).all()


def scribble(argument):
    """Change an argument in place, in every way that its type allows."""
    if isinstance(argument, pd.DataFrame):
        argument.iloc[:, 1] = argument.iloc[:, 1] * 0
        argument["a"] = argument.pop("a")
        argument.index.name, argument.attrs["new"] = "other", 1
    elif isinstance(argument, xr.DataArray):
        argument["v"], argument.name = ["x", "y", "z"], "other"
    elif isinstance(argument, pl.DataFrame):
        argument.columns = ["x", "y", "z"]
    elif isinstance(argument, sparse.COO | scipy.sparse.sparray):
        argument.data *= 2
    elif isinstance(argument, list | dict):
        argument.clear()


def saved(fitted):
    with tempfile.TemporaryDirectory() as folder:
        save(path := Path(folder, "file.npz"), fitted)
        with np.load(path) as members:
            return members["checksum"].tolist()


@pytest.mark.parametrize("container", CONTAINERS)
@FEWER
@given(tables(["f8", "f4"]), st.booleans())
def test_editing_the_arguments_after_a_fit_changes_nothing(container, table, masked):
    (values, seen), (wrap, unwrap) = copy.deepcopy(table), CONTAINERS[container]
    tensor, twin = wrap(values), wrap(values.copy("K"))
    atoms, lower = np.vander(np.linspace(1, 2, len(values)), 4), np.full(3, -1e9)
    options = {
        "dictionaries": [atoms, None],
        "mask": seen if masked else None,
        "l1_reg": {0: 1e-6},
        "non_negative": [1],
        **QUICK,
    }
    imputer = MDTDImputer(bounds=(lower, None), **options).fit(tensor)
    decomposer = MDTD(**options).fit(tensor)
    filled = impute(tensor, **options)

    def results():
        arrays = [filled, imputer.transform(twin), *imputer.interval(0.8)]
        arrays += [imputer.forecast(2, mode=0)]
        return (
            [unwrap(array).tolist() for array in arrays[:-1]],
            repr(arrays[-1]),
            repr(decomposer.decomposition_.summary()),
            saved(imputer),
            saved(decomposer),
        )

    before = results()
    for array in (values, atoms, lower):
        array += 1
    seen[:] = ~seen
    for argument in (tensor, *options.values(), imputer.model_settings_[0]):
        scribble(argument)
    assert results() == before


def test_a_lazy_fill_does_not_follow_its_array():
    values = np.random.default_rng(0).random((30, 3))
    values[4, 1] = np.nan
    filled, first = impute(values, lazy=True, **QUICK), values[0].tolist()
    values += 1
    assert filled.compute()[0].tolist() == first


ITEMS = {
    "lists": np.ndarray.tolist,
    "arrays": np.asarray,
    "pandas": pd.DataFrame,
    "nullable": CONTAINERS["nullable"][0],
    "polars": lambda v: pl.DataFrame(columns(v)),
    "arrow": lambda v: pa.table(columns(v)),
    "xarray": xr.DataArray,
}


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("wrap", ITEMS.values(), ids=ITEMS)
def test_a_list_keeps_large_integers_or_is_refused(wrap, sign):
    stamps = sign * (2**60 + 1 + 10**15 * np.arange(36).reshape(2, 6, 3))
    seen = np.arange(36).reshape(stamps.shape) != 7
    filled = impute(list(map(wrap, stamps)), mask=seen, **QUICK)
    assert filled[seen].tolist() == stamps[seen].tolist()

    floats = np.where(seen, stamps, np.nan)
    assert np.isfinite(impute(list(map(wrap, floats)), **QUICK)).all()
    for lazy in (False, True):
        with pytest.raises(ValueError, match="would be rounded in one array"):
            impute([wrap(floats[0]), wrap(stamps[1])], lazy=lazy, **QUICK)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "wrap", [lambda item: item, xr.DataArray], ids=["bare", "xarray"]
)
def test_the_lazy_items_of_a_list_are_computed_once(wrap, lazy):
    values, computed = np.random.default_rng(0).random((2, 6, 3)), []
    values[1, 2, 0] = np.nan

    def read(place):
        computed.append(place)
        return values[place]

    items = [da.from_delayed(dask.delayed(read)(i), (6, 3), float) for i in range(2)]
    filled = np.asarray(impute(list(map(wrap, items)), lazy=lazy, **QUICK))
    assert computed == [0, 1]
    np.testing.assert_array_equal(filled, impute(values, lazy=lazy, **QUICK))


def test_large_integers_beside_gaps_and_floats():
    stamps = 1_704_067_200_123_456_789 + np.arange(40) * 3_600_000_000_007
    table = pd.DataFrame({"stamp": pd.array(stamps), "x": np.sin(np.arange(40))})
    table.loc[5, "stamp"] = pd.NA
    for given_ in (table, pl.from_pandas(table), table.stamp):
        filled = impute(given_, **QUICK)
        found = np.asarray(filled if filled.shape == (40,) else filled["stamp"])
        assert np.delete(found, 5).tolist() == np.delete(stamps, 5).tolist()
        assert stamps[0] < found[5] < stamps[-1]
    with pytest.raises(ValueError, match="would be rounded"):
        impute(np.c_[stamps, stamps], lazy=True, **QUICK)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_fill_is_not_written_in_its_inputs_packing(tmp_path, lazy):
    values = np.outer(np.arange(60.0), [1, 2, 3])
    values[50:, 2] = np.nan
    packed = xr.DataArray(values, name="x", attrs={"valid_range": [0, 32_000]})
    packed.encoding = {"dtype": "i2", "scale_factor": 147 / 32_000, "_FillValue": -1}
    packed.to_netcdf(tmp_path / "given.nc")
    filled = impute(xr.load_dataarray(tmp_path / "given.nc"), lazy=lazy, **QUICK)
    filled.to_netcdf(tmp_path / "filled.nc")
    again = xr.load_dataarray(tmp_path / "filled.nc")
    assert again.equals(filled) and again.max() > 160
    assert "valid_range" not in again.attrs


def test_a_saved_imputer_keeps_names_attributes_and_coordinates(tmp_path):
    table = frame(np.random.default_rng(0).normal(size=(30, 3)))
    cube = xr.DataArray(
        table, dims=("day", "v"), name="heat", attrs={"range": np.arange(2)}
    )
    cube = cube.assign_coords(lat=("v", [1.0, 2, 3], {"units": "N"}), height=2.0)
    cube = cube.assign_coords(town=("v", np.array(["x", "y", "z"], object)))
    series = table.a.rename(("heat", 1))
    series.attrs = {"units": "K", "maker": object()}
    for tensor, same in [
        (cube, xr.DataArray.identical),
        (series, lambda a, b: a.name == b.name),
    ]:
        imputer = MDTDImputer(**QUICK).fit(tensor)
        with warnings.catch_warnings(record=True, action="always") as said:
            save(tmp_path / "a.npz", imputer)
        assert same(coming := load(tmp_path / "a.npz").forecast(2), imputer.forecast(2))
    assert coming.attrs == {"units": "K"} and "'maker'" in str(said[0].message)


def test_an_estimator_does_not_share_the_model_that_it_is_made_of():
    tensor = np.random.default_rng(0).random((6, 5))
    model = MDTD(1, random_state=0).fit_transform(tensor)
    estimator = MDTD.from_model(model)
    before = estimator.transform(tensor)
    model.factors[1] *= 2
    np.testing.assert_array_equal(estimator.transform(tensor), before)
