"""Share the cores between the sparse kernels and BLAS."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from .optional import require


def n_threads() -> int:
    """The cores that this process may use, or fewer if OMP_NUM_THREADS says so."""
    usable = getattr(os, "sched_getaffinity", None)
    cores = len(usable(0)) if usable else os.cpu_count() or 1
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores, int(limit))) if limit.isdigit() else cores


class _SerialBlas:
    """Holds BLAS to one thread, whose others would spin while the kernels run.

    The limit is the whole process's, so the last fit to leave lifts it.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        limits = require("threadpoolctl", "sparse").threadpool_limits
        with self._lock:
            if self._users == 0:
                self._limit.enter_context(limits(1, user_api="blas"))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._limit.close()


serial_blas = _SerialBlas()
