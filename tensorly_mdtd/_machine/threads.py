"""Share the cores between our threads and BLAS's, and keep forks safe from both."""

import collections
import functools
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import copy_context
from typing import ParamSpec, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from .memory import cgroup_cores

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
Result = TypeVar("Result")

# Held to load or run a compiler, or to change a setting of the process. A fork waits
# for it, since the child would inherit such work half done, with its locks taken.
EXCLUSIVE = threading.RLock()
_blas_limits: set[ExitStack] = set()
_forking = ExitStack()


def _before_fork() -> None:
    _forking.enter_context(EXCLUSIVE)
    # Fits with no seed draw from NumPy's global generator, which is locked meanwhile.
    _forking.enter_context(np.random.mtrand.get_bit_generator().lock)


def _after_fork() -> None:
    _forking.pop_all().close()  # emptied first, as the next fork may be waiting


def _start_child() -> None:
    _after_fork()
    while _blas_limits:  # the threads that would lift them are gone
        _blas_limits.pop().close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_after_fork, after_in_child=_start_child
    )


def once(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """As ``functools.cache``, but other threads wait for a result that is under way."""
    cached: Callable[..., Result] = functools.cache(function)

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with EXCLUSIVE:
            return cached(*args, **kwargs)

    return call


_quota = functools.cache(cgroup_cores)
# Finding the libraries takes longer than a small fit, and ours are loaded by then.
_blas = functools.cache(lambda: ThreadpoolController().select(user_api="blas"))


def n_threads() -> int:
    """The cores that this process may use, or fewer if OMP_NUM_THREADS says so."""
    usable = getattr(os, "sched_getaffinity", None)
    cores = math.ceil(min(len(usable(0)) if usable else os.cpu_count() or 1, _quota()))
    # A list has one count for each level of nesting, the outermost first.
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return max(1, min(cores, int(limit))) if limit.isdecimal() else cores


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, whose others would spin while our own run.

    MKL's limit is a thread's own, and OpenBLAS's is usually the process's. So every
    thread limits the libraries in which it sees several, and restores only those.
    """
    limit = ExitStack()
    try:
        with EXCLUSIVE:
            pools = _blas().lib_controllers
            if paths := [pool.filepath for pool in pools if pool.num_threads != 1]:
                _blas_limits.add(limit)
                limit.enter_context(_blas().select(filepath=paths).limit(limits=1))
        yield
    finally:
        with EXCLUSIVE, limit:
            _blas_limits.discard(limit)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Threads that are kept between passes. A forked process needs its own."""
    return ThreadPoolExecutor(os.cpu_count(), "tensorly-mdtd")


def map_in_threads(
    task: Callable[[Item], Result], items: Sequence[Item], most: float = math.inf
) -> list[Result]:
    """Apply a task that releases the GIL to each item, on at ``most`` so many threads.

    An error or an interrupt drops the items that are left.
    """
    if len(items) < 2 or (count := int(min(len(items), n_threads(), most))) == 1:
        return [task(item) for item in items]
    waiting, results = collections.deque(enumerate(items)), {}

    @serial_blas()
    def work() -> None:
        try:
            while True:
                try:
                    index, item = waiting.popleft()
                except IndexError:
                    return
                results[index] = task(item)
        finally:
            waiting.clear()

    with serial_blas():
        helpers = []
        # No pool takes work once the main thread has ended. Then this one does it all.
        with suppress(RuntimeError):
            for _ in range(count - 1):
                # The copied context carries NumPy's handling of floating-point errors.
                helpers.append(_pool(os.getpid()).submit(copy_context().run, work))
        work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[index] for index in range(len(items))]
