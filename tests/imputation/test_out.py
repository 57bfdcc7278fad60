"""``out`` is staged, written and read back, and lazy fills lose nothing."""

import shutil
import tempfile
import time
from types import SimpleNamespace

import dask
import dask.array as da
import h5py
import netCDF4
import numcodecs
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
import zarr
from distributed import Client
from series import gaps_in, sensors

from tensorly_mdtd import impute
from tensorly_mdtd._imputation import chunks as blocks
from tensorly_mdtd._labels.formats import as_stored

QUICK = {"rank": 1, "n_init": 1, "local": False, "random_state": 0}
TRUTH = sensors(90).to_numpy()
GIVEN = np.where(gaps_in(TRUTH.shape, share=0.1), np.nan, TRUTH)
LONG = np.where(gaps_in((900, 6), share=0.1), np.nan, sensors(900).to_numpy())
LABELLED = xr.DataArray(GIVEN, {"v": list("abcdef")}, ("t", "v"), name="x")


def check(found, given=GIVEN):
    seen = ~np.isnan(given)
    np.testing.assert_array_equal(np.asarray(found)[seen], given[seen])
    assert np.isfinite(found).all()


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """The folder for temporary files."""
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def chunks_of(n_cells):
    """Limit the sample and the blocks."""
    return dask.config.set({"array.chunk-size": 8 * n_cells})


@pytest.fixture
def small_blocks():
    """Fill and write in many steps, as for data beyond memory."""
    with chunks_of(600):
        yield


def kept_fill(scratch):
    [path] = scratch.glob("*/filled.npy")
    return np.load(path)


@pytest.fixture
def refused(capsys):
    """Assert that ``out`` is refused before the search, which would show a bar."""

    def run(tensor, out, reason, **options):
        with pytest.raises((TypeError, ValueError), match=f"^out .*{reason}"):
            impute(tensor, out=out, verbose=True, **options)
        assert not capsys.readouterr().err

    return run


def netcdf(path, mode="w"):
    file = netCDF4.Dataset(path, mode)
    if mode == "w":
        dims = [file.createDimension(*pair) for pair in LABELLED.sizes.items()]
        file.createVariable("x", "f8", dims)[:] = GIVEN
        file.createVariable("y", "f8", dims)
    return file


def test_the_tensor_itself_is_refused(refused):
    reason, given = "must not be the tensor", LABELLED.copy()
    refused(given, given.values, reason)
    refused(given.values, given[::-1], reason)
    refused(GIVEN, mask := np.ones(GIVEN.shape), reason, mask=mask)
    refused(stored := zarr.array(GIVEN), stored, reason)


def test_a_source_that_lies_in_out_is_read_before_it_is_changed(
    small_blocks, tmp_path, scratch
):
    store = zarr.create_array(tmp_path / "z", data=LONG, chunks=(100, 6))
    impute(da.from_zarr(str(tmp_path / "z"))[::-1], out=store, **QUICK)
    check(store[:], LONG[::-1])
    np.save(path := tmp_path / "a.npy", LONG)
    impute(np.load(path, "r")[::-1], out=np.load(path, "r+"), **QUICK)
    check(np.load(path), LONG[::-1])
    assert not list(scratch.iterdir())


def test_a_mask_that_lies_in_out_is_read_before_it_is_changed(small_blocks, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x"] = LONG[::-1]
        seen = ~da.isnan(da.from_array(file["x"], (100, 6)))[::-1]
        impute(np.nan_to_num(LONG), mask=seen, out=file["x"], **QUICK)
        found = file["x"][:]
    check(found, LONG)
    assert found.all()


def test_a_source_that_fails_late_leaves_out_as_it_was(small_blocks, scratch):
    given, out = LONG.copy(), np.zeros(LONG.shape)
    given[700, 0] = np.inf  # outside the sample
    with pytest.raises(ValueError, match="infinite"):
        impute(given, out=out, **QUICK)
    assert not out.any()
    assert not list(scratch.iterdir())


def packed_zarr(scale):
    packing = numcodecs.FixedScaleOffset(0, scale, "f8", "i4")
    options = {"dtype": "f8", "zarr_format": 2, "filters": [packing]}
    return zarr.create_array({}, shape=GIVEN.shape, **options)


def with_a_fill_value(_):
    stored = zarr.zeros(GIVEN.shape, dtype=float)
    stored.attrs["_FillValue"] = np.nanmax(GIVEN)
    return stored


def with_a_valid_range(file):
    file["y"].valid_max = np.nanmedian(GIVEN)
    return file["y"]


class Forgetful(np.ndarray):
    """Drops what is written to the cells that are missing."""

    def __setitem__(self, place, block):
        np.copyto(self[place], block, where=~np.isnan(GIVEN[place]))


@pytest.mark.parametrize(
    "make",
    [
        lambda _: packed_zarr(100),
        with_a_fill_value,
        with_a_valid_range,
        lambda file: file.createVariable("z", "f8", ("t", "v"), significant_digits=3),
        lambda _: np.zeros(GIVEN.shape).view(Forgetful),
    ],
    ids=["filter", "fill value", "valid range", "digits", "unwritten gaps"],
)
def test_cells_that_do_not_read_back_raise_and_are_kept(make, tmp_path, scratch):
    with (
        netcdf(tmp_path / "a.nc") as file,
        pytest.warns(match="filled.npy"),
        pytest.raises(ValueError, match="out does not keep what is written"),
    ):
        impute(GIVEN, out=make(file), **QUICK)
    check(kept_fill(scratch))


def test_a_store_may_round_the_fills_if_it_keeps_the_observed_cells():
    given = (GIVEN * 64).round() / 64
    check(impute(given, out=packed_zarr(64), **QUICK)[:], given)


def test_no_room_for_the_copy_is_noticed_before_any_work(capsys, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=100))
    with pytest.raises(OSError, match="Set TMPDIR"):
        impute(GIVEN, out=np.zeros(GIVEN.shape), verbose=True)
    assert not capsys.readouterr().err


def test_stores_that_workers_cannot_reach_are_written(tmp_path, monkeypatch):
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with Client(host="127.0.0.1", **options):
        monkeypatch.chdir(tmp_path)  # where the worker is not
        with zarr.storage.ZipStore("out.zip", mode="w") as zipped:
            for store in ("out.zarr", zipped):
                out = zarr.create_array(store, shape=GIVEN.shape, dtype=float)
                impute(GIVEN, out=out, **QUICK)
    check(zarr.open_array(tmp_path / "out.zarr")[:])
    with zarr.storage.ZipStore("out.zip") as zipped:
        check(zarr.open_array(zipped, mode="r")[:])


def test_another_variable_of_the_same_file_is_written(tmp_path):
    with netcdf(tmp_path / "a.nc") as file:
        impute(file["x"], out=file["y"], **QUICK)
        check(file["y"][:].filled(np.nan))


def test_another_part_of_the_same_array_is_written(tmp_path):
    np.save(path := tmp_path / "a.npy", both := np.stack([GIVEN, GIVEN]))
    check(impute(both[0], out=both[1], **QUICK))
    check(impute(np.load(path, "r")[0], out=np.load(path, "r+")[1], **QUICK))


def test_a_read_only_out_is_refused(refused, tmp_path):
    np.save(tmp_path / "a.npy", TRUTH)
    zarr.create_array(tmp_path / "z", data=TRUTH)
    netcdf(tmp_path / "a.nc").close()
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x"] = TRUTH
    with h5py.File(tmp_path / "a.h5") as file, netcdf(tmp_path / "a.nc", "r") as other:
        stored = zarr.open_array(tmp_path / "z", mode="r")
        for out in (np.load(tmp_path / "a.npy", "r"), stored, file["x"], other["x"]):
            refused(GIVEN, out, "cannot be written")


def test_what_would_not_keep_a_write_is_refused(refused, tmp_path):
    LABELLED.to_netcdf(tmp_path / "a.nc")
    with xr.open_dataarray(tmp_path / "a.nc") as opened:
        frame, tensor = pd.DataFrame(TRUTH), torch.zeros(GIVEN.shape)
        for out in (opened, LABELLED.chunk(), frame, tensor, da.zeros(GIVEN.shape)):
            refused(LABELLED, out, "can be written")


def test_what_would_change_observed_cells_is_refused(refused):
    refused(GIVEN, np.empty(GIVEN.shape, "f4"), "would change")
    stored = zarr.zeros(GIVEN.shape, dtype=float)
    stored.attrs["add_offset"] = 500.0
    refused(GIVEN, stored, "add_offset")
    refused(LABELLED, LABELLED.assign_coords(v=list("uvwxyz")).copy(), "other labels")


def test_out_is_matched_by_position_only_if_it_has_no_labels():
    check(impute(LABELLED, out=xr.DataArray(np.zeros(GIVEN.shape)), **QUICK).values)
    table = pd.DataFrame(GIVEN, columns=list("abcdef"))
    with pytest.raises(ValueError, match="out has other labels"):
        impute(table, out=xr.DataArray(table.rename(columns={"a": "z"}) * 0), **QUICK)


def test_a_narrow_out_serves_values_that_it_holds():
    check(
        impute(GIVEN.round(), out=np.empty(GIVEN.shape, "f4"), **QUICK), GIVEN.round()
    )


def test_a_labelled_out_is_written_by_label():
    out = xr.zeros_like(LABELLED).sel(v=list("cabfed")).T.copy()
    assert impute(LABELLED, out=out, **QUICK) is out
    check(out.sortby("v").T.values)


def test_out_is_written_under_the_process_scheduler():
    with dask.config.set(scheduler="processes", num_workers=1):
        check(impute(GIVEN, out=np.zeros(GIVEN.shape), **QUICK))


def test_an_interrupted_write_in_place_keeps_the_data(small_blocks, scratch):
    class Interrupted(np.ndarray):
        def __setitem__(self, place, block):
            if place[0].stop > 500:
                raise KeyboardInterrupt
            super().__setitem__(place, block)

    cells = LONG.copy()
    source = da.from_delayed(dask.delayed(lambda: cells[::-1])(), LONG.shape, float)
    with pytest.warns(match="partly written"), pytest.raises(KeyboardInterrupt) as stop:
        impute(source, out=cells.view(Interrupted), **QUICK)
    assert str(scratch) in stop.value.__notes__[0]
    check(kept_fill(scratch), LONG[::-1])


def test_netcdf_is_read_by_one_thread_at_a_time(monkeypatch):
    inside, most = [], []

    class Variable:
        ndim, shape = 2, GIVEN.shape

        def chunking(self):
            return [10, 6]

        def __getitem__(self, place):
            inside.append(place)
            time.sleep(0.005)
            most.append(len(inside))
            inside.pop()
            return GIVEN[place]

    monkeypatch.setattr(netCDF4, "Variable", Variable)
    with chunks_of(60):
        blocks.as_dask(Variable(), None).compute(num_workers=4)
    assert len(most) > 4 and max(most) == 1


@pytest.mark.parametrize("wrap", [pd.Series, xr.DataArray])
def test_a_series_is_filled_lazily_and_into_out(wrap):
    series = wrap(GIVEN[:, 0])
    check(np.asarray(impute(series, lazy=True, **QUICK)), GIVEN[:, 0])
    check(impute(series, out=np.zeros(90), **QUICK), GIVEN[:, 0])


@pytest.mark.parametrize("chunks", [(100, 100, 1), (1, 100, 100), (100, 2, 99)])
def test_a_short_chunk_leaves_the_others_their_whole_halo(chunks):
    lengths = []
    array = da.from_array(np.full((201, 2), np.nan), (chunks, 2))
    fill = lambda block: lengths.append(len(block)) or np.zeros_like(block)  # noqa: E731
    assert not blocks.with_halo(fill, array, 0).compute().any()
    assert sum(lengths) == 201 + 2 * blocks.HALO * (len(lengths) - 1)


def test_series_that_the_sample_misses_are_filled_from_their_own_readings():
    truth = sensors(8000).to_numpy() + np.array([0, 0, 1000, 0, -500, 0])
    given, rows = truth.copy(), np.arange(8000)
    given[(rows < 500) | (rows > 1500), 2] = given[(rows < 3500) | (rows > 4500), 4] = (
        np.nan
    )
    with chunks_of(6000):
        filled = impute(given, lazy=True, **{**QUICK, "local": "auto"}).compute()
    assert np.abs((filled - truth).mean(axis=0)).max() < 10


@pytest.mark.parametrize("shape", [(4000, 6), (40, 36, 32)])
def test_negative_values_outside_the_sample_refuse_square_roots(shape):
    tensor = np.random.default_rng(0).random(shape)
    tensor[len(tensor) // 6] *= -1
    tensor.flat[0] = np.nan
    with chunks_of(1000), pytest.raises(ValueError, match="no negative value"):
        impute(tensor, lazy=True, stabilizer="sqrt", **QUICK)


def test_a_memmap_is_not_copied_into_the_graph(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", GIVEN)
    monkeypatch.setattr(np.memmap, "copy", None, raising=False)
    found = blocks.as_dask(np.load(tmp_path / "a.npy", "r"), None).compute()
    np.testing.assert_array_equal(found, GIVEN)


def test_unknown_chunk_sizes_are_refused():
    array = da.from_array(GIVEN, 30)
    for options in ({}, {"lazy": True}):
        with pytest.raises(ValueError, match="compute_chunk_sizes"):
            impute(array[array[:, 0] > 0], **options)


def test_unsigned_cells_of_a_classic_file():
    stored = zarr.array(np.array([[100, 40_000, 65_535]], "u2").view("i2"))
    stored.attrs.update(_Unsigned="true", _FillValue=-1, scale_factor=0.5)
    np.testing.assert_array_equal(as_stored(stored), [[50, 20_000, np.nan]])
