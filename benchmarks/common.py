"""Timing, memory and tables, shared by the benchmarks."""

import multiprocessing
import os
import platform
import statistics
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np
import psutil
import threadpoolctl


def describe_machine() -> None:
    """Print what the figures were measured on."""
    pools = threadpoolctl.threadpool_info()
    kernels = {pool.get("architecture") for pool in pools} - {None}
    print(
        f"# {platform.machine()}, {os.cpu_count()} cores, "
        f"load {os.getloadavg()[0]:.1f}, NumPy {np.__version__}, "
        f"BLAS kernels {sorted(kernels)}",
        flush=True,
    )


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    """Return a call's result and its seconds."""
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - start


def seconds_per_sweep(
    run: Callable[[int], Any], few: int, many: int, repeats: int = 3
) -> tuple[float, float]:
    """Return the seconds per sweep and of set-up, from runs of two lengths."""
    short = statistics.median(timed(run, few)[1] for _ in range(repeats))
    long = statistics.median(timed(run, many)[1] for _ in range(repeats))
    sweep = (long - short) / (many - few)
    return sweep, short - few * sweep


def private_memory() -> int:
    """Bytes that this process holds, leaving out mapped files and the page cache."""
    info = psutil.Process().memory_info()
    return info.rss - getattr(info, "shared", 0)


@contextmanager
def peak_memory() -> Iterator[dict[str, float]]:
    """Sample the process's memory; yields ``peak`` and ``extra``, in GB."""
    before = private_memory()
    found, done = {"peak": before / 1e9, "extra": 0.0}, threading.Event()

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
        found["extra"] = found["peak"] - before / 1e9


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    """Run a measurement where earlier ones have left no memory or threads."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def row(*cells: Any) -> None:
    """Print one line of a table."""
    texts = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(" | ".join(f"{text:>10}" for text in texts), flush=True)


def rmse(estimate: np.ndarray, truth: np.ndarray, scored: np.ndarray) -> float:
    """The root mean square error on the scored cells."""
    return float(np.sqrt(np.mean((estimate[scored] - truth[scored]) ** 2)))


def squared_distance(one: Sequence[Any], other: Sequence[Any]) -> float:
    """The squared distance between two CP tensors, from their factors."""

    def inner(left: Sequence[Any], right: Sequence[Any]) -> float:
        grams = [a.T @ b for a, b in zip(left[1], right[1], strict=True)]
        return float(left[0] @ np.prod(grams, axis=0) @ right[0])

    return inner(one, one) - 2 * inner(one, other) + inner(other, other)
