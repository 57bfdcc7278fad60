"""Share the cores between our threads and BLAS's, and settings between threads."""

import functools
import math
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from importlib.util import find_spec

from . import cgroups
from .optional import require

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


@Shared
def serial_blas() -> AbstractContextManager[object]:
    """Hold BLAS to one thread, whose others would spin while our own run."""
    if find_spec("threadpoolctl") is None:
        return nullcontext()
    return require("threadpoolctl", "sparse").threadpool_limits(1, user_api="blas")
