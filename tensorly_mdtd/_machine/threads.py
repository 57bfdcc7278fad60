"""Share the cores between our threads and BLAS's, and settings between threads."""

import collections
import functools
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import copy_context
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from . import cgroups

Item = TypeVar("Item")
Result = TypeVar("Result")

_quota = functools.cache(cgroups.core_limit)


def n_threads() -> int:
    """The cores that this process may use, or fewer if OMP_NUM_THREADS says so."""
    usable = getattr(os, "sched_getaffinity", None)
    cores = math.ceil(min(len(usable(0)) if usable else os.cpu_count() or 1, _quota()))
    # A list has one count for each level of nesting, the outermost first.
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return max(1, min(cores, int(limit))) if limit.isdecimal() else cores


class Shared:
    """A context that sets something for the whole process.

    The first thread to come enters it, and the last to leave lifts it.
    """

    def __init__(self, setting: Callable[[], AbstractContextManager[object]]) -> None:
        self._setting = setting
        self._lock, self._users, self._held = threading.Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._held.enter_context(self._setting())
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._held.close()


# Finding the libraries takes longer than a small fit, and ours are loaded by then.
_blas = functools.cache(lambda: ThreadpoolController().select(user_api="blas"))


@Shared
def serial_blas() -> AbstractContextManager[object]:
    """Hold BLAS to one thread, whose others would spin while our own run."""
    return _blas().limit(limits=1)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Threads that are kept between passes. A forked process needs its own."""
    return ThreadPoolExecutor(os.cpu_count(), "tensorly-mdtd")


def map_in_threads(
    task: Callable[[Item], Result], items: Sequence[Item], most: float = math.inf
) -> list[Result]:
    """Apply a task to each item, on at ``most`` so many threads."""
    results: dict[int, Result] = {}

    def run(index: int) -> None:
        results[index] = task(items[index])

    run_in_threads([functools.partial(run, n) for n in range(len(items))], most)
    return [results[index] for index in range(len(items))]


def run_in_threads(
    tasks: Sequence[Callable[[], object]], most: float = math.inf
) -> None:
    """Run tasks that release the GIL. An error or an interrupt drops those left."""
    waiting = collections.deque(tasks)

    def work() -> None:
        try:
            while True:
                try:
                    task = waiting.popleft()
                except IndexError:
                    return
                task()
        finally:
            waiting.clear()

    if len(tasks) < 2 or (count := int(min(len(tasks), n_threads(), most))) == 1:
        return work()
    with serial_blas():
        submit = _pool(os.getpid()).submit
        # The copied context carries NumPy's handling of floating-point errors.
        helpers = [submit(copy_context().run, work) for _ in range(count - 1)]
        work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
