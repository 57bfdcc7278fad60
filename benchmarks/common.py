"""Timing, memory and tables, shared by the benchmarks."""

import math
import multiprocessing
import os
import platform
import shutil
import statistics
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import threadpoolctl

# A benchmark yields its table's heading, and then its rows.
Table = Iterator[Sequence[Any]]


class Unavailable(Exception):
    """A benchmark lacks its data or its peer."""


def clone(name: str) -> Path:
    """The folder of a public repository, in the folder that ``DATA`` names."""
    if not (folder := Path(os.environ.get("DATA", ""), name)).is_dir():
        raise Unavailable(f"there is no clone of {name} in DATA")
    return folder


@contextmanager
def scratch(gigabytes: float) -> Iterator[Path]:
    """A temporary folder with this much room."""
    with tempfile.TemporaryDirectory() as folder:
        if shutil.disk_usage(folder).free < 1.1e9 * gigabytes:
            raise Unavailable(f"TMPDIR has no room for {gigabytes:.0f} GB")
        yield Path(folder)


def machine() -> Table:
    """What the figures were measured on."""
    pools = threadpoolctl.threadpool_info()
    kernels = {pool.get("architecture") for pool in pools} - {None}
    memory = psutil.virtual_memory().total / 2**30
    yield "Part", "Used"
    yield "Machine", f"{platform.machine()}, {os.cpu_count()} cores, {memory:.0f} GiB"
    yield "OpenBLAS kernels", ", ".join(sorted(kernels))
    for part, names in {
        "Backends": ("numpy", "torch", "jax"),
        "Tensor peers": ("tensorly", "pyttb", "pygenten"),
        "Other peers": ("pandas", "scikit-learn"),
    }.items():
        yield part, ", ".join(f"{name} {version(name)}" for name in names)


def text(cell: Any) -> str:
    """Write a cell, with three significant digits if it is a float."""
    if isinstance(cell, int | np.integer):
        return f"{cell:,}"
    if not isinstance(cell, float):
        return str(cell)
    if not math.isfinite(cell):
        return "none"
    return f"{cell:,.0f}" if abs(cell) >= 99.95 else f"{cell:#.3g}"


def beside(value: float, ours: float) -> str:
    """A peer's figure, and how many times ours it is."""
    ratio = value / ours
    return f"{text(value)} ({ratio:.{int(ratio < 10)}f}\N{MULTIPLICATION SIGN})"


def span(values: Sequence[Any]) -> str:
    """The lowest and the highest, or one of them if they read the same."""
    low, high = text(min(values)), text(max(values))
    return low if low == high else f"{low} to {high}"


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    """Return a call's result and its seconds."""
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - start


def seconds_per_sweep(
    run: Callable[[int], Any], few: int, many: int, repeats: int = 3
) -> tuple[float, float | str]:
    """Return the seconds per sweep and of set-up, from runs of two lengths."""
    short = statistics.median(timed(run, few)[1] for _ in range(repeats))
    long = statistics.median(timed(run, many)[1] for _ in range(repeats))
    sweep = (long - short) / (many - few)
    set_up = short - few * sweep  # unsteady sweeps can make this negative
    return sweep, set_up if set_up > 0 else "unclear"


def private_memory() -> int:
    """Bytes that this process holds, leaving out mapped files and the page cache."""
    info = psutil.Process().memory_info()
    return info.rss - getattr(info, "shared", 0)


@contextmanager
def peak_memory() -> Iterator[dict[str, float]]:
    """Sample the process's memory; yields its ``peak``, in GB."""
    found, done = {"peak": private_memory() / 1e9}, threading.Event()

    def watch() -> None:
        while not done.wait(0.01):
            found["peak"] = max(found["peak"], private_memory() / 1e9)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield found
    finally:
        done.set()
        watcher.join()


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    """Run a measurement where earlier ones have left no memory or threads."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def rmse(estimate: np.ndarray, truth: np.ndarray, scored: np.ndarray) -> float:
    """The root mean square error on the scored cells."""
    return float(np.sqrt(np.mean((estimate[scored] - truth[scored]) ** 2)))


def squared_distance(one: Sequence[Any], other: Sequence[Any]) -> float:
    """The squared distance between two CP tensors, from their factors."""

    def inner(left: Sequence[Any], right: Sequence[Any]) -> float:
        grams = [a.T @ b for a, b in zip(left[1], right[1], strict=True)]
        return float(left[0] @ np.prod(grams, axis=0) @ right[0])

    return inner(one, one) - 2 * inner(one, other) + inner(other, other)
