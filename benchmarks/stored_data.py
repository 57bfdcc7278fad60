"""Tensors in files and on a Dask cluster."""

import math
import statistics
from functools import partial

import dask.array as da
import numpy as np
import psutil
import sparse
from common import Table, in_new_process, peak_memory, scratch, timed
from distributed import Client, LocalCluster, wait

from tensorly_mdtd import dictionary_parafac
from tensorly_mdtd.datasets import make_synthetic
from tensorly_mdtd.dictionaries import graph_fourier, ramanujan


def plain_pass(tensor: np.ndarray) -> float:
    return sum(float(tensor[i : i + 16].sum()) for i in range(0, len(tensor), 16))


def measure_file(length: int) -> tuple[float, ...]:
    shape = length, 300, 400
    gigabytes = 8 * math.prod(shape) / 1e9
    with scratch(gigabytes) as folder:
        path = folder / "tensor.npy"
        out = np.lib.format.open_memmap(path, "w+", np.float64, shape)
        data = make_synthetic(shape, random_state=0, out=out)
        out.flush()
        atoms, atom_seconds = timed(
            lambda: [*map(graph_fourier, data.graphs, (50, 30)), ramanujan(400, 10)]
        )
        passes, fits = [], []
        for _ in range(3):
            passes.append(timed(plain_pass, np.load(path, mmap_mode="r"))[1])
            tensor = np.load(path, mmap_mode="r")
            with peak_memory() as memory:
                fit = timed(dictionary_parafac, tensor, 10, atoms, random_state=0)
            fits.append(fit[1])
    one_pass, fit = statistics.median(passes), statistics.median(fits)
    return gigabytes, one_pass, fit, atom_seconds, memory["peak"]


def file() -> Table:
    """The paper's generator on disk, at a tenth of its size and whole."""
    yield "File, GB", "Seconds for a plain sum", "Fit", "Dictionaries", "Peak GB"
    for length in (2000, 20000):
        yield in_new_process(measure_file, length)


def traffic(tensor: da.Array, rank: int, count: int) -> int:
    """Bytes over the loopback interface, for a fit of ``count`` sweeps."""
    before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
    options = {"init": "random", "n_iter_max": count, "tol": 0, "random_state": 0}
    dictionary_parafac(tensor, rank, **options)
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent - before


def cluster() -> Table:
    """Bytes moved per sweep, as the tensor grows and as the factors grow."""
    yield "Tensor, MB", "Rank", "Factors, kB", "kB in one sweep"
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as workers, Client(workers):
        for side, rank in [(200, 10), (432, 10), (200, 40), (432, 40)]:
            rng = da.random.default_rng(0)
            tensor = rng.random((side,) * 3, chunks=(side // 4, -1, -1)).persist()
            wait(tensor)
            traffic(tensor, rank, 1)
            moved = (traffic(tensor, rank, 12) - traffic(tensor, rank, 2)) / 10
            yield tensor.nbytes / 1e6, rank, 24 * side * rank / 1e3, moved / 1e3


def agreement() -> Table:
    """The largest difference in any factor from the dense path's, with one seed."""
    data = make_synthetic((100, 80, 120), random_state=0)
    yield "Hidden", "Sparse", "Memory-mapped", "Dask"
    for hidden in (0.0, 0.1):
        tensor = np.where(
            np.random.default_rng(0).random(data.tensor.shape) < hidden,
            np.nan,
            data.tensor,
        )
        fit = partial(
            dictionary_parafac, rank=10, dictionaries=data.dictionaries, random_state=0
        )
        reference = fit(tensor).factors
        with scratch(0.01) as folder:
            np.save(folder / "tensor.npy", tensor)
            copies = (
                sparse.COO.from_numpy(tensor),
                np.load(folder / "tensor.npy", mmap_mode="r"),
                da.from_array(tensor, chunks=(50, 40, -1)),
            )
            fitted = [np.vstack(fit(copy).factors) for copy in copies]
        differences = np.abs(fitted - np.vstack(reference)).max(axis=(1, 2))
        yield f"{hidden:.0%}", *(f"{difference:.0e}" for difference in differences)
