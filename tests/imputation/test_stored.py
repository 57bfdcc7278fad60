"""Fills of data beyond memory: lazily, into an array, and on a cluster."""

import os
import signal

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import sparse
import xarray as xr
import zarr
from distributed import Client, LocalCluster, wait
from helpers import full
from series import drifting, gaps_in, rmse, sensors

from tensorly_mdtd import MDTDImputer, impute

QUICK = {"rank": 2, "n_init": 1, "random_state": 0}
TABLE = sensors(3000).to_numpy()
RNG = np.random.default_rng(0)
CUBE = full((np.ones(2), [RNG.normal(size=(n, 2)) for n in (40, 36, 32)]))
CUBE += RNG.normal(0, 0.1, CUBE.shape)


@pytest.fixture(autouse=True)
def small_chunks():
    """Samples and blocks have at most 6,000 cells."""
    with dask.config.set({"array.chunk-size": 8 * 6000}):
        yield


def gappy(truth):
    return np.where(gaps_in(truth.shape, share=0.2), np.nan, truth)


def check(filled, truth):
    given = gappy(truth)
    hidden = np.isnan(given)
    np.testing.assert_array_equal(np.asarray(filled)[~hidden], truth[~hidden])
    assert rmse(filled, truth, hidden) < 1.1 * rmse(
        impute(given, **QUICK), truth, hidden
    )


@pytest.mark.parametrize(
    "truth", [TABLE, TABLE[:900], CUBE], ids=["long", "small", "cube"]
)
def test_a_lazy_fill_is_as_good_as_one_in_memory(truth):
    filled = impute(
        da.from_array(gappy(truth), 500 if truth.ndim == 2 else 15), lazy=True, **QUICK
    )
    assert isinstance(filled, da.Array)
    check(filled, truth)


def test_a_cube_keeps_what_neighbours_know():
    truth = 300 + CUBE + drifting(np.random.default_rng(1), CUBE.shape, 0.98)
    hidden = np.isnan(gappy(truth))
    filled = impute(da.from_array(gappy(truth), 15), {0: "dct"}, lazy=True, **QUICK)
    assert rmse(filled, truth, hidden) < 0.4


def test_a_cube_with_an_empty_middle_is_filled():
    given = gappy(CUBE)
    given[8:32, 7:29, 6:26] = np.nan
    filled = impute(da.from_array(given, 15), lazy=True, **QUICK)
    assert rmse(filled, CUBE, np.isnan(given)) < 0.12


def test_a_cubes_empty_slice_is_named_unless_it_does_not_exist(recwarn):
    given = gappy(CUBE + 5)
    given[:, 17] = np.nan
    exists = (np.arange(36) != 17)[:, None]
    assert np.isnan(impute(given, lazy=True, where=exists, **QUICK)[:, 17]).all()
    assert not recwarn.list
    with pytest.warns(match="Nothing determines index 17 of mode 1"):
        filled = impute(given, lazy=True, **QUICK)
    assert filled[:, 17].mean().compute() == pytest.approx(5, abs=0.1)


def test_counts_are_filled_from_a_poisson_model():
    rng = np.random.default_rng(0)
    rates = full((np.ones(2), [rng.gamma(2, 0.7, (n, 2)) for n in CUBE.shape]))
    counts = rng.poisson(rates)
    given, hidden = gappy(counts), np.isnan(gappy(counts))
    filled = impute(da.from_array(given, 15), lazy=True, loss="poisson", **QUICK)
    assert rmse(filled, counts, hidden) < 1.02 * rmse(rates, counts, hidden)
    assert filled.compute()[hidden].sum() == pytest.approx(
        rates[hidden].sum(), rel=0.02
    )


def test_the_seed_decides_a_blocked_fit():
    given, options = da.from_array(gappy(CUBE)), {**QUICK, "n_iter_max": 2}
    one, again, other = (
        impute(given, lazy=True, **{**options, "random_state": seed}).compute()
        for seed in (0, 0, 1)
    )
    np.testing.assert_array_equal(one, again)
    assert not np.array_equal(one, other)


def test_files_are_filled_into_files(tmp_path):
    hidden = np.isnan(gappy(TABLE))
    with h5py.File(tmp_path / "in.h5", "w") as file:
        source = file.create_dataset(
            "v", data=np.where(hidden, -1, TABLE), chunks=(700, 2)
        )
        source.attrs["_FillValue"] = -1
        out = zarr.create_array(
            tmp_path / "out", shape=TABLE.shape, chunks=(130, 4), dtype="f8"
        )
        assert impute(source, out=out, **QUICK) is out
    check(out[:], TABLE)
    np.save(tmp_path / "in.npy", TABLE)
    mapped = np.lib.format.open_memmap(tmp_path / "out.npy", "w+", float, TABLE.shape)
    impute(np.load(tmp_path / "in.npy", "r"), mask=~hidden, out=mapped, **QUICK)
    check(mapped, TABLE)


@pytest.mark.parametrize("truth", [TABLE, CUBE], ids=["long", "cube"])
def test_labels_and_limits_are_kept(truth):
    given = xr.DataArray(
        da.from_array(gappy(truth).astype("f4"), len(truth) // 3), name="v"
    )
    exists = (np.arange(len(truth)) % 7 > 0).reshape(-1, *[1] * (truth.ndim - 1))
    imputer = MDTDImputer(bounds=(-1, 1), where=exists, lazy=True, **QUICK)
    filled = imputer.fit_transform(given)
    assert (filled.name, filled.dtype, type(filled.data)) == ("v", np.float32, da.Array)
    values, hidden = filled.to_numpy(), np.isnan(gappy(truth))
    np.testing.assert_array_equal(np.isnan(values), hidden & ~exists)
    assert np.abs(values[hidden & exists]).max() == 1
    with pytest.raises(AttributeError, match="sees only a sample"):
        imputer.interval()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"out": np.empty((3, 3))}, "out has shape"),
        ({"out": np.empty(CUBE.shape, int)}, "must hold floats"),
        ({"out": "filled.zarr"}, "can be written to"),
        ({"out": CUBE[:]}, "must not be the tensor"),
        ({"lazy": True, "where": False}, "where leaves no cell"),
        ({"lazy": True, "coords": [[0], [0], [0]]}, "drop coords"),
        ({"lazy": True, "tensor": sparse.COO.from_numpy(CUBE)}, "sparse tensor dense"),
        ({"lazy": True, "tensor": CUBE - 9, "stabilizer": "sqrt"}, "no negative value"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        impute(**{"tensor": CUBE, **options})


def test_a_cluster_fills_its_own_chunks_and_survives_a_lost_worker(tmp_path):
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        LocalCluster(host="127.0.0.1", **settings) as cluster,
        Client(cluster) as client,
    ):
        # A worker cannot write to this process's memory.
        check(
            impute(da.from_array(gappy(CUBE), 20), out=np.empty(CUBE.shape), **QUICK),
            CUBE,
        )
        filled = impute(
            da.from_array(gappy(TABLE), (500, 6)), lazy=True, **QUICK
        ).persist()
        wait(filled)
        victim, held = max(client.has_what().items(), key=lambda item: len(item[1]))
        assert held
        os.kill(client.run(os.getpid, workers=[victim])[victim], signal.SIGKILL)
        out = zarr.create_array(
            tmp_path / "out", shape=TABLE.shape, chunks=(500, 6), dtype="f8"
        )
        filled.store(out, lock=False)
        check(out[:], TABLE)


def test_options_may_name_the_modes_of_a_stored_cube():
    given = xr.DataArray(gappy(np.abs(CUBE)), dims=("t", "y", "x"))
    options = {"l1_reg": {"t": 0.01}, "non_negative": ["y"], "lazy": True, **QUICK}
    imputer = MDTDImputer({"t": "dct"}, **options)
    assert np.isfinite(imputer.fit_transform(given)).all()
    assert imputer.models_[0].report.non_negative == (1,)


def smooth_cube():
    """A field of rank 2 that changes slowly along its first mode."""
    rng = np.random.default_rng(1)
    waves = np.sin(np.arange(60)[:, None] / [7, 11])
    return full((np.ones(2), [waves, *(rng.uniform(0.5, 1, (n, 2)) for n in (30, 28))]))


def test_a_cube_of_north_winds_is_filled_on_the_circle():
    truth = np.random.default_rng(0).normal(25 * smooth_cube(), 3) % 360
    filled = impute(gappy(truth), lazy=True, **QUICK).compute()
    assert 0 <= filled.min() <= filled.max() <= 360
    assert np.abs((filled - truth + 180) % 360 - 180).max() < 20


def test_a_cube_of_growth_is_filled_as_logarithms():
    logs = np.random.default_rng(0).normal(4 * smooth_cube(), 0.1)
    filled = impute(np.exp(gappy(logs)), lazy=True, **QUICK)
    assert rmse(np.log(filled), logs, np.isnan(gappy(logs))) < 0.12


def test_stored_booleans_are_filled_within_their_range():
    flags, seen = CUBE > 0, ~np.isnan(gappy(CUBE))
    filled = impute(flags, mask=seen, lazy=True, **QUICK).compute()
    assert (filled.min(), filled.max()) == (0, 1)


def test_plain_modes_stay_plain():
    imputer = MDTDImputer([None, None], lazy=True, **QUICK)
    imputer.fit_transform(gappy(TABLE))
    assert imputer.settings_["dictionaries"] == [None, None]


def test_a_cube_is_balanced_on_request():
    # Left as they are, the noise of the large slices takes the second component.
    rng, is_large = np.random.default_rng(0), np.arange(40) % 8 == 0
    shares = np.column_stack([is_large, ~is_large]) * 1.0
    clean = full((np.ones(2), [shares, *(rng.normal(size=(n, 2)) for n in (36, 32))]))
    sizes = np.where(is_large, 1e4, 1)[:, None, None]
    given, errors = gappy(rng.normal(clean, 0.1) * sizes), {}
    for balance in (False, True):
        filled = impute(da.from_array(given, 15), lazy=True, balance=balance, **QUICK)
        errors[balance] = rmse(filled / sizes, clean, np.isnan(given))
    assert errors[True] < 0.03 < 0.3 < errors[False]


def test_a_cubes_absent_slices_follow_its_season():
    rng = np.random.default_rng(0)
    season = np.tile(np.sin(np.arange(12) * np.pi / 6) + 0.15 * rng.normal(size=12), 5)
    truth = np.einsum("i,j,k->ijk", season[:59], *rng.normal(size=(2, 70)))
    given = gappy(truth + rng.normal(0, 0.05, truth.shape))
    given[[8, 15, 16, 40]] = np.nan
    imputer = MDTDImputer(lazy=True, **{**QUICK, "rank": 1})
    with dask.config.set({"array.chunk-size": 8 * 10**4}):
        filled = imputer.fit_transform(da.from_array(given, (7, 20, 20)))
    assert rmse(filled, truth, np.isnan(given)) < 0.02
