"""Tensors in files and on a Dask cluster.

    python benchmarks/stored_data.py [--folder DIR] [file cluster agreement]

``file`` writes up to 19 GB in the folder, and deletes it.
"""

import argparse
import math
import shutil
import statistics
import tempfile
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import psutil
import sparse
from common import (
    describe_machine,
    in_new_process,
    peak_memory,
    row,
    squared_distance,
    timed,
)
from distributed import Client, LocalCluster, wait

from tensorly_mdtd import dictionary_parafac
from tensorly_mdtd.datasets import make_synthetic
from tensorly_mdtd.dictionaries import graph_fourier, ramanujan


def plain_pass(tensor: np.ndarray) -> float:
    return sum(float(tensor[i : i + 16].sum()) for i in range(0, len(tensor), 16))


def measure_file(length: int, folder: Path | None) -> None:
    shape = length, 300, 400
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        if shutil.disk_usage(scratch).free < 1.2 * 8 * math.prod(shape):
            raise SystemExit(f"{scratch} has no room for a tensor of shape {shape}.")
        path = Path(scratch) / "tensor.npy"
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
                model, seconds = timed(
                    dictionary_parafac, tensor, 10, atoms, random_state=0
                )
            fits.append(seconds)
    one_pass, fit = statistics.median(passes), statistics.median(fits)
    error = math.sqrt(squared_distance(model, data.model)) / float(data.model.norm())
    sizes = 8 * math.prod(shape) / 1e9, one_pass, fit, fit / one_pass
    row(*sizes, atom_seconds, memory["peak"], memory["extra"], error)


def file(folder: Path | None) -> None:
    """The paper's generator on disk, at a tenth of its size and whole."""
    row("GB", "one pass", "fit", "passes", "atoms", "peak GB", "extra GB", "rel. error")
    for length in (2000, 20000):
        in_new_process(measure_file, length, folder)


def traffic(tensor: da.Array, rank: int, count: int) -> tuple[int, float]:
    """Bytes over the loopback interface, and seconds, for a fit of ``count`` sweeps."""
    before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
    options = {"init": "random", "n_iter_max": count, "tol": 0, "random_state": 0}
    seconds = timed(dictionary_parafac, tensor, rank, **options)[1]
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent - before, seconds


def cluster() -> None:
    """Bytes moved per sweep, as the tensor grows and as the factors grow."""
    row("shape", "rank", "tensor MB", "factors kB", "kB/sweep", "s/sweep")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as workers, Client(workers):
        for side, rank in [(200, 10), (432, 10), (200, 40), (432, 40)]:
            rng = da.random.default_rng(0)
            tensor = rng.random((side,) * 3, chunks=(side // 4, -1, -1)).persist()
            wait(tensor)
            traffic(tensor, rank, 1)
            moved, seconds = (
                np.subtract(traffic(tensor, rank, 12), traffic(tensor, rank, 2)) / 10
            )
            row(
                f"{side}^3",
                rank,
                tensor.nbytes / 1e6,
                24 * side * rank / 1e3,
                moved / 1e3,
                seconds,
            )


def agreement(folder: Path | None) -> None:
    """The largest difference in any factor from the dense path's, with one seed."""
    data = make_synthetic((100, 80, 120), random_state=0)
    row("storage", "hidden", "difference")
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
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            np.save(Path(scratch) / "tensor.npy", tensor)
            for name, stored in {
                "sparse": sparse.COO.from_numpy(tensor),
                "memmap": np.load(Path(scratch) / "tensor.npy", mmap_mode="r"),
                "Dask": da.from_array(tensor, chunks=(50, 40, -1)),
            }.items():
                pairs = zip(fit(stored).factors, reference, strict=True)
                row(name, hidden, max(np.abs(a - b).max() for a, b in pairs))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path)
    parser.add_argument("parts", nargs="*", default=["file", "cluster", "agreement"])
    options = parser.parse_args()
    describe_machine()
    if "agreement" in options.parts:
        agreement(options.folder)
    if "cluster" in options.parts:
        cluster()
    if "file" in options.parts:
        file(options.folder)


if __name__ == "__main__":
    main()
