"""Whatever marks a cell as missing is heard, and what is stored stays stored."""

import contextlib
import tracemalloc
import warnings

import dask.array as da
import h5py
import ml_dtypes
import netCDF4
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
import zarr
from helpers import distance, full, quiet_fit

from tensorly_mdtd import MDTD, core_consistency, estimate_rank, impute
from tensorly_mdtd.dictionaries import Dictionary, cooccurrence_graph, graph_fourier

RNG = np.random.default_rng(0)
START = np.ones(2), [RNG.uniform(1, 2, (length, 2)) for length in (6, 5, 8)]
# Quarters survive packing into integers exactly.
VALUES = np.round(4 * full(START)) / 4
SEEN = RNG.random(VALUES.shape) > 0.2
GAPPY, FILLED = np.where(SEEN, VALUES, np.nan), np.where(SEEN, VALUES, -999)
PACKED = np.where(SEEN, 4 * (VALUES - 10), -999).astype(np.int16)
PACKING = {"scale_factor": 0.25, "add_offset": 10.0}
DIMS = ("a", "b", "c")
FIXED = {"init": START, "n_iter_max": 3, "tol": 0, "gaps": "exact"}


@pytest.fixture
def place(tmp_path):
    """Where to write a file, and what closes it."""
    with contextlib.ExitStack() as stack:
        yield str(tmp_path / "file"), stack.enter_context


def netcdf(place, raw=PACKED, fill=-999, **attrs):
    path, keep = place
    with netCDF4.Dataset(path, "w") as file:
        for dim, length in zip(DIMS, raw.shape, strict=True):
            file.createDimension(dim, length)
        variable = file.createVariable("v", raw.dtype, DIMS, fill_value=fill)
        variable[:] = raw
        variable.setncatts(attrs)
    return keep(netCDF4.Dataset(path))["v"]


def hdf5(place, raw, **attrs):
    path, keep = place
    dataset = keep(h5py.File(path, "w")).create_dataset("v", data=raw)
    dataset.attrs.update(attrs)
    return dataset


def in_zarr(raw, **attrs):
    array = zarr.array(raw, chunks=(3, 5, 4))
    array.attrs.update(attrs)
    return array


def zarr_by_xarray(place, zarr_format):
    dataset = xr.Dataset({"v": (DIMS, GAPPY)})
    options = {"zarr_format": zarr_format, "consolidated": False}
    dataset.to_zarr(place[0], encoding={"v": {"_FillValue": -999.0}}, **options)
    return zarr.open(place[0])["v"]


def lazy(place, raw=FILLED, **options):
    path, keep = place
    array = xr.DataArray(raw, {"b": list("vwxyz")}, DIMS, attrs={"_FillValue": -999})
    array.to_netcdf(path)
    return keep(xr.open_dataarray(path, **options))


def torch_masked():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that it is a prototype
        return torch.masked.masked_tensor(torch.tensor(FILLED), torch.tensor(SEEN))


class WithMask:
    """Like Astropy's NDData, which converts to its bare values."""

    mask = ~SEEN

    def __array__(self, dtype=None, copy=None):
        return FILLED


MASKED = np.ma.array(FILLED, mask=~SEEN)
CARRIERS = {
    "netCDF": lambda p: netcdf(p, FILLED),
    "netCDF, packed": lambda p: netcdf(p, **PACKING),
    "HDF5": lambda p: hdf5(p, FILLED, missing_value=[-1, -999]),
    "HDF5, packed": lambda p: hdf5(p, PACKED, _FillValue=[-999], **PACKING),
    "Zarr, packed": lambda p: in_zarr(PACKED, _FillValue=-999, **PACKING),
    "Zarr 2 by xarray": lambda p: zarr_by_xarray(p, 2),
    "Zarr 3 by xarray": lambda p: zarr_by_xarray(p, 3),
    "lazy": lazy,
    "lazy, undecoded": lambda p: lazy(p, mask_and_scale=False),
    "chunked, undecoded": lambda p: lazy(p, mask_and_scale=False, chunks={"a": 3}),
    "undecoded": lambda p: lazy(p, mask_and_scale=False).load(),
    "masked chunks": lambda p: da.from_array(MASKED, (3, 5, 8), asarray=False),
    "list": lambda p: list(MASKED),
    "nested lists": lambda p: [[list(row) for row in part] for part in MASKED],
    "nullable frames": lambda p: [pd.DataFrame(x).convert_dtypes() for x in GAPPY],
    "torch": lambda p: torch_masked(),
    "attribute": lambda p: WithMask(),
}


@pytest.mark.parametrize("make", CARRIERS.values(), ids=CARRIERS)
def test_missing_cells_stay_missing(make, place):
    tensor, expected = make(place), quiet_fit(GAPPY, 2, **FIXED)
    assert distance(quiet_fit(tensor, 2, **FIXED), expected) < 1e-9
    assert core_consistency(START, tensor) == pytest.approx(
        core_consistency(START, GAPPY)
    )
    graph = cooccurrence_graph(tensor, 0)
    np.testing.assert_array_equal(
        graph.toarray(), cooccurrence_graph(SEEN, 0).toarray()
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("make", CARRIERS.values(), ids=CARRIERS)
def test_missing_cells_stay_missing_when_read_whole(make, place):
    options = {"method": "holdout", "n_iter_max": 3, "random_state": 0}
    found, expected = (estimate_rank(x, [1], **options) for x in (make(place), GAPPY))
    assert found.scores[found.method] == pytest.approx(expected.scores[found.method])


def test_a_fill_value_matches_in_the_precision_of_the_cells(place):
    raw = np.where(SEEN, VALUES, 1e20).astype(np.float32)
    model = quiet_fit(hdf5(place, raw, missing_value=1e20), 2, **FIXED)
    assert distance(model, quiet_fit(GAPPY, 2, **FIXED)) < 1e-3


MASKS = {
    "masked": lambda p: MASKED > 0,
    "list": lambda p: list(np.ma.array(np.ones(SEEN.shape), mask=~SEEN)),
    "netCDF": lambda p: netcdf(p, SEEN.astype(np.int8), fill=0),
    "HDF5": lambda p: hdf5(p, np.where(SEEN, 1, -1), _FillValue=-1),
    "inherited attributes": lambda p: xr.DataArray(1 * SEEN, attrs={"_FillValue": 1}),
    "bfloat16": lambda p: SEEN.astype(ml_dtypes.bfloat16),
}


@pytest.mark.parametrize("wrap", [np.asarray, in_zarr, da.from_array])
@pytest.mark.parametrize("make", MASKS.values(), ids=MASKS)
def test_masked_entries_of_a_mask_count_as_missing(make, wrap, place):
    model = quiet_fit(wrap(FILLED), 2, mask=make(place), **FIXED)
    assert distance(model, quiet_fit(GAPPY, 2, **FIXED)) < 1e-9


def test_a_large_lazy_array_is_never_read_whole(place):
    path, keep = place
    xr.DataArray(np.ones((10, 1000, 1000), "f4")).to_netcdf(path)
    tensor = keep(xr.open_dataarray(path))
    options = {"init": "random", "n_iter_max": 0}
    quiet_fit(tensor[:1], 1, **options)  # what the compiler's import takes is no part
    tracemalloc.start()
    quiet_fit(tensor, 1, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.75 * tensor.nbytes


def test_a_lazy_array_stays_lazy(place):
    tensor = lazy(place)
    mdtd = MDTD(2, **FIXED).fit(tensor)
    scores = mdtd.transform(tensor.isel(b=[4, 2, 0, 1, 3]).transpose("c", "a", "b"))
    np.testing.assert_allclose(scores, mdtd.transform(GAPPY))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        impute(tensor, rank=1, n_init=1, local=False, random_state=0)
    assert not tensor.variable._in_memory


def test_a_lazy_mask_is_matched_by_label(place):
    mask = lazy(place, SEEN.astype(float)).isel(b=[4, 2, 0, 1, 3]).T
    tensor = xr.DataArray(FILLED, {"b": list("vwxyz")}, DIMS)
    expected = quiet_fit(GAPPY, 2, **FIXED)
    assert distance(quiet_fit(tensor, 2, mask=mask, **FIXED), expected) < 1e-9


def test_zarr_chunks_of_unequal_sizes(place):
    class Rectilinear(zarr.Array):
        read_chunk_sizes = (1, 3, 2), (5,), (4, 4)

        @property
        def chunks(self):
            raise NotImplementedError

    array = Rectilinear(in_zarr(GAPPY)._async_array)
    assert distance(quiet_fit(array, 2, **FIXED), quiet_fit(GAPPY, 2, **FIXED)) < 1e-9


def test_pyttb_tensors():
    ttb = pytest.importorskip("pyttb")
    values = VALUES * SEEN
    dense, expected = ttb.tensor(values), quiet_fit(values, 2, **FIXED)
    start = ttb.ktensor(START[1], START[0])
    for tensor in (dense, dense.to_sptensor()):
        assert (
            distance(quiet_fit(tensor, 2, **FIXED | {"init": start}), expected) < 1e-9
        )
    with pytest.raises(TypeError, match=r"pyttb ktensor.*full\(\)"):
        quiet_fit(start, 2)


@pytest.mark.parametrize("ragged", [[VALUES[0], VALUES[1, :3]], [[1, 2], [3]]])
def test_a_ragged_list_is_told_to_pad(ragged):
    with pytest.raises(ValueError, match="pad the shorter ones with NaN"):
        quiet_fit(ragged, 1)


@pytest.mark.parametrize("build", [Dictionary, graph_fourier])
def test_builders_refuse_masked_entries_however_they_come(build, place):
    matrix = np.ma.masked_equal([[0.0, 9], [1, 0]], 9)
    for given in (list(matrix), hdf5(place, matrix.data, _FillValue=9)):
        with pytest.raises(ValueError, match="masked entries"):
            build(given)


def test_a_dictionary_takes_any_kind_of_number():
    roughness = torch.tensor([0.0, 2.0], requires_grad=True).bfloat16()
    atoms = Dictionary(np.eye(2).astype(ml_dtypes.bfloat16), roughness=roughness)
    np.testing.assert_array_equal(atoms.matrix, np.eye(2))
    np.testing.assert_array_equal(atoms.roughness, [0, 2])
