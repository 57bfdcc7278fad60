"""Huge sparse shapes, and a cluster."""

import os
import signal
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import sparse
from dask.sizeof import sizeof
from distributed import Client, LocalCluster, wait
from helpers import distance, planted, quiet_fit, random_mask
from threadpoolctl import threadpool_info, threadpool_limits

from tensorly_mdtd import core_consistency, estimate_rank
from tensorly_mdtd._data.opening import open_data
from tensorly_mdtd._labels.formats import isin_cells
from tensorly_mdtd.dictionaries import dct

DATA = planted(noise=0.01)


def scattered(shape, count, fill_value=0.0):
    rng = np.random.default_rng(0)
    coords = np.array([rng.integers(length, size=count) for length in shape], np.int32)
    coords = coords[:, np.lexsort(coords[::-1])]
    return sparse.COO(
        coords,
        1 + rng.random(count),
        shape,
        fill_value=fill_value,
        sorted=True,
        has_duplicates=False,
    )


@pytest.mark.parametrize("meaning", ["zeros", "gaps", "stored only"])
def test_memory_follows_the_stored_cells(meaning):
    tensor = scattered((500, 500, 400), 1000, np.nan if meaning == "stored only" else 0)
    if meaning == "gaps":
        tensor.data[::3] = np.nan
    atoms = [dct(length, 5) for length in tensor.shape]
    quiet_fit(tensor, 1, atoms, n_iter_max=1, gaps="exact")  # loads the kernels
    tracemalloc.start()
    for init, solver in [("auto", "ao_admm"), ("svd", "paper"), ("random", "ao_admm")]:
        model = quiet_fit(tensor, 2, atoms, init=init, solver=solver, n_iter_max=4)
        assert 0 < model.report.errors[-1] <= 1
    with pytest.warns(UserWarning, match="edge"):
        estimate_rank(tensor, [2], atoms, n_iter_max=2, random_state=0)
    assert np.isfinite(core_consistency(model, tensor))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6


@pytest.mark.parametrize("shape", [(10000,) * 5, (2000,) * 3])
def test_shapes_beyond_fixed_width_integers(shape):
    tensor = scattered(shape, 10)
    tensor.data[:] = [9, *[0.5] * 8, np.nan]
    model = quiet_fit(tensor, 1)
    np.testing.assert_allclose(model.values_at(tensor.coords), [9, *[0] * 9], atol=1e-6)
    assert model.report.errors[-1] == pytest.approx((2 / 83) ** 0.5)


def test_cells_are_told_apart_where_flat_indices_would_wrap():
    top = 2**22 - 1
    listed = np.array([[0, top], [0, top], [5, top]])
    queried = np.array([[2**20, 0, top], [0, 0, top], [5, 5, top]])
    assert isin_cells(queried, listed).tolist() == [False, True, True]


def test_blas_threads_come_back_when_a_large_sparse_fit_ends():
    def blas_threads():
        return {p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"}

    seen, tensor = [], sparse.COO.from_numpy(np.ones((110, 100, 100)))

    def look(model, error):
        seen.append(blas_threads())

    with threadpool_limits(2):
        quiet_fit(tensor, 1, init="random", n_iter_max=0, callback=look)
        assert [*seen, blas_threads()] == [{1}, {2}]


def test_dask_knows_what_moving_a_chunk_costs():
    tensor = np.ones((50, 60, 70))
    assert sizeof(open_data(tensor)) == pytest.approx(tensor.nbytes, rel=0.01)
    cells = scattered((2000,) * 3, 5000)
    assert sizeof(open_data(cells)) == pytest.approx(cells.nbytes, rel=0.3)


def test_a_cluster_keeps_the_chunks_and_survives_a_lost_worker():
    gappy = np.where(random_mask(DATA.tensor.shape, 0.2), DATA.tensor, np.nan)
    options = {
        "dictionaries": DATA.dictionaries,
        "init": "random",
        "n_iter_max": 3,
        "tol": 0,
    }
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        LocalCluster(host="127.0.0.1", processes=True, **settings) as cluster,
        Client(cluster) as client,
    ):
        for tensor, store in [
            (DATA.tensor, np.asarray),
            (gappy, sparse.COO.from_numpy),
        ]:
            chunked = da.from_array(tensor, chunks=(6, 12, 8)).map_blocks(store)
            assert (
                distance(
                    quiet_fit(chunked, 3, **options), quiet_fit(tensor, 3, **options)
                )
                < 1e-9
            )

        def received():
            logs = client.run(
                lambda dask_worker: list(dask_worker.transfer_incoming_log)
            )
            return sum(entry["total"] for log in logs.values() for entry in log)

        large = (
            da.random.default_rng(0).random((200,) * 3, chunks=(50, -1, -1)).persist()
        )
        wait(large)
        before = received()
        quiet_fit(large, 2, init="random", n_iter_max=2, tol=0)
        assert received() - before < large.nbytes / 100
        del large

        sweeps, victims = iter(range(99)), []

        def kill_a_worker(model, error):
            if next(sweeps) == 1:
                victim = max(client.has_what().items(), key=lambda item: len(item[1]))
                victims.append(victim)
                process = client.run(os.getpid, workers=[victim[0]])[victim[0]]
                os.kill(process, signal.SIGKILL)

        model = quiet_fit(
            da.from_array(gappy, chunks=(3, 24, 8)),
            3,
            callback=kill_a_worker,
            **options,
        )
        assert len(victims[0][1]) >= 2
        assert victims[0][0] not in client.has_what()
        assert distance(model, quiet_fit(gappy, 3, **options)) < 1e-9
