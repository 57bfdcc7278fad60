"""Fill one Zarr array into another, beside the fill of a part of it in memory."""

from pathlib import Path

import numpy as np
import zarr
from common import Table, in_new_process, peak_memory, rmse, scratch, timed
from scipy.signal import lfilter

from tensorly_mdtd import impute

RANK = 5
# Per kind: the shape of a slice, the slices in a chunk, and the part filled in memory.
KINDS = {
    "Cube": ((500, 500), 8, np.s_[:96, :100, :100]),
    "Table": ((50,), 20_000, np.s_[:20_000]),
}


def chunk_of(kind: str, number: int) -> tuple[np.ndarray, np.ndarray]:
    """A chunk's truth and its gaps: rank 5, with noise that lingers in a table."""
    shape, length, _ = KINDS[kind]
    shared, own = np.random.default_rng(0), np.random.default_rng(number + 1)
    patterns = np.ones((RANK, 1))
    for side in shape:
        patterns = (patterns[:, :, None] * shared.normal(size=(RANK, 1, side))).reshape(
            RANK, -1
        )
    times = np.arange(number * length, (number + 1) * length)[:, None]
    noise = own.normal(0, 0.1, (length, patterns.shape[1]))
    noise = lfilter([1], [1, -0.9], noise, axis=0) if kind == "Table" else noise
    truth = np.sin(times / shared.uniform(2, 30, RANK)) @ patterns + noise
    return truth.reshape(length, *shape), own.random((length, *shape)) < 0.2


def fill(source: Path, target: Path) -> tuple[float, float]:
    given = zarr.open_array(source)
    out = zarr.create_array(
        target, shape=given.shape, chunks=given.chunks, dtype="f8", compressors=None
    )
    with peak_memory() as memory:
        seconds = timed(impute, given, out=out, random_state=0)[1]
    return seconds, memory["peak"]


def measure(kind: str, gigabytes: float, folder: Path) -> tuple:
    shape, length, part = KINDS[kind]
    n_chunks = round(gigabytes * 1e9 / 8 / length / np.prod(shape))
    given = zarr.create_array(
        folder / "given",
        shape=(n_chunks * length, *shape),
        chunks=(length, *shape),
        dtype="f8",
        compressors=None,
    )
    for number in range(n_chunks):
        truth, hidden = chunk_of(kind, number)
        given[number * length : (number + 1) * length] = np.where(hidden, np.nan, truth)
    seconds, peak = in_new_process(fill, folder / "given", folder / "filled")
    first = np.index_exp[part][0].stop // length
    truth = np.concatenate([chunk_of(kind, number)[0] for number in range(first)])[part]
    fills = (
        zarr.open_array(folder / "filled")[part],
        impute(given[part], random_state=0),
    )
    errors = (rmse(filled, truth, np.isnan(given[part])) for filled in fills)
    sides = " \N{MULTIPLICATION SIGN} ".join(f"{side:,}" for side in given.shape)
    return sides, given.nbytes / 1e9, seconds, peak, *(f"{e:.4f}" for e in errors)


def zarr_to_zarr() -> Table:
    """The table is smaller, as each of its blocks gets the costly local methods."""
    yield "Shape", "GB", "Seconds", "Peak GB", "RMSE", "RMSE in memory"
    for kind, gigabytes in {"Cube": 10, "Table": 1}.items():
        with scratch(2 * gigabytes) as folder:
            yield measure(kind, gigabytes, folder)
