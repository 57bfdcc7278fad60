"""Fits beside TensorLy's on one device, such as a GPU.

    python benchmarks/device.py --device cuda [--side 600] [--hidden 0.2]

A backend that is not installed, or does not have the device, is left out.
"""

import argparse
import importlib
import os
import shutil
import statistics
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import tensorly as tl
from common import (
    Table,
    Unavailable,
    beside,
    in_new_process,
    seconds_per_sweep,
    squared_distance,
    text,
    timed,
)
from tensorly.decomposition import parafac

from tensorly_mdtd import dictionary_parafac
from tensorly_mdtd.dictionaries import dct

RANK = 10
BACKENDS = "pytorch", "jax", "cupy"
# The fewest times that a sweep of three modes has to read the tensor.
PASSES = 1.5


def _mover(backend: str, device: str) -> tuple[Callable[[np.ndarray], Any], str]:
    """A function that puts an array on the device, and the device's name."""
    library = importlib.import_module(backend.removeprefix("py"))
    on_host, index = device == "cpu", int(device.partition(":")[2] or 0)
    if backend == "pytorch":
        is_cuda = library.zeros(1, device=device).is_cuda
        name = library.cuda.get_device_name(index) if is_cuda else device
        return partial(library.tensor, device=device), name
    if backend == "jax":
        place = library.devices(device.partition(":")[0])[index]
        return partial(library.device_put, device=place), place.device_kind
    if on_host:
        raise RuntimeError("CuPy has only GPUs.")
    library.cuda.Device(index).use()
    name = library.cuda.runtime.getDeviceProperties(index)["name"].decode()
    return library.asarray, name


def _planted(side: int) -> tuple[np.ndarray, tuple]:
    """Two smooth modes and a plain one, in float32, with noise as strong as that."""
    rng = np.random.default_rng(0)
    smooth = (dct(side, min(side, 20)) for _ in range(2))
    factors = [atoms @ rng.standard_normal((atoms.n_atoms, RANK)) for atoms in smooth]
    truth = np.ones(RANK), [rng.standard_normal((side, RANK)), *factors]
    clean = np.einsum(
        "ir,jr,kr->ijk", *(f.astype("f4") for f in truth[1]), optimize=True
    )
    noise = rng.standard_normal(clean.shape, "f4")
    return np.ascontiguousarray(clean + clean.std() * noise), truth


def _finished(fit: Callable, *args: Any, **options: Any) -> tuple:
    """A model in NumPy, which waits for the device."""
    weights, factors = fit(*args, **options)
    weights, *factors = (tl.to_numpy(x).astype(float) for x in (weights, *factors))
    return weights, factors


def _row(tensor: Any, mask: Any, truth: tuple) -> list:
    atoms, found = [None, *(dct(length) for length in tensor.shape[1:])], []
    ours = partial(_finished, dictionary_parafac, tensor, RANK, mask=mask)
    theirs = partial(_finished, parafac, tensor, RANK, mask=mask, svd="randomized_svd")
    first = timed(ours, atoms, random_state=0)[1]
    theirs(random_state=0, n_iter_max=3)
    for fit in (partial(ours, atoms), partial(theirs, tol=1e-6, n_iter_max=1000)):
        runs = [timed(fit, random_state=seed) for seed in range(3)]
        errors = (squared_distance(model, truth) for model, _ in runs)
        found.append((statistics.median(s for _, s in runs), statistics.median(errors)))
    (seconds, error), (their_seconds, their_error) = found
    row = [first, seconds, beside(their_seconds, seconds), their_error / error]
    if mask is not None:
        return row

    def sweeps(count: int) -> None:
        ours(init="random", tol=0, n_iter_max=count, random_state=0)

    sweep = seconds_per_sweep(sweeps, 5, 45)[0]
    read = min(timed(lambda: float(tensor.sum()))[1] for _ in range(10))
    return [*row, f"{PASSES * read / sweep:.0%}"]


def fits(
    device: str = "cpu",
    side: int = 300,
    backends: Sequence = BACKENDS,
    hidden: float = 0,
) -> Table:
    """The time to a solution, and the share of the memory's bandwidth in a sweep."""
    (array, truth), seen = _planted(side), None
    if hidden:
        seen = (np.random.default_rng(1).random(array.shape, "f4") > hidden).astype(
            "f4"
        )
        array *= seen
    yield "Backend", "Device", "First", "This", "``parafac``", "Its error", "Bandwidth"
    for backend in backends:
        try:
            move, name = _mover(backend, device)
        except (ImportError, RuntimeError, AssertionError):  # as each library has it
            continue
        with tl.backend_context(backend), warnings.catch_warnings(action="ignore"):
            mask = None if seen is None else move(seen)
            yield backend, name, *_row(move(array), mask, truth)


def _on_gpu(side: int, hidden: float) -> list:
    # JAX would reserve most of the card, which the other backends need too.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    return list(fits("cuda", side, hidden=hidden))


def gpu() -> Table:
    """The same on a GPU, at two sizes and with gaps."""
    if not shutil.which("nvidia-smi"):
        raise Unavailable("there is no CUDA GPU")
    for case, (side, hidden) in enumerate([(500, 0), (1000, 0), (500, 0.2)]):
        heading, *rows = in_new_process(_on_gpu, side, hidden)
        if not case:
            yield "Side", "Hidden", *heading
        yield from ((side, f"{hidden:.0%}", *row) for row in rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", default="cpu", help="cpu, cuda or cuda:1")
    parser.add_argument("--side", type=int, default=300, help="each mode's length")
    parser.add_argument("--hidden", type=float, default=0, help="the share of gaps")
    parser.add_argument("--backends", nargs="+", default=BACKENDS, choices=BACKENDS)
    for row in fits(**vars(parser.parse_args())):
        print(" | ".join(map(text, row)), flush=True)
