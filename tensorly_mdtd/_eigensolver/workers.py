"""Threads for sparse products, which SciPy runs on one core without the GIL."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from .._machine.threads import n_threads, serial_blas

Map = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]
Rows = tuple[slice, scipy.sparse.csr_array]


@contextmanager
def workers(n_tasks: int) -> Iterator[Map]:
    """Give a ``map`` that runs on up to ``n_tasks`` threads.

    It is serial without threadpoolctl, as BLAS's idle threads would take the cores.
    """
    n_workers = min(n_threads(), n_tasks)
    if n_workers < 2 or find_spec("threadpoolctl") is None:
        yield lambda task, items: list(map(task, items))
        return
    with serial_blas(), ThreadPoolExecutor(n_workers - 1) as pool:
        yield partial(_share, pool, n_workers - 1)


def _share(
    pool: Executor, n_helpers: int, task: Callable[[Any], Any], items: Iterable[Any]
) -> list[Any]:
    """Work beside the helpers, so as not to wait for one that has no core yet."""
    results: dict[int, Any] = {}
    queue = deque(enumerate(items))

    def work() -> None:
        while True:
            try:
                index, item = queue.popleft()
            except IndexError:
                return
            results[index] = task(item)

    helpers = [pool.submit(work) for _ in range(n_helpers)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [results[index] for index in sorted(results)]


def split_rows(matrix: scipy.sparse.csr_array, n_parts: int) -> list[Rows]:
    """Cut a matrix into runs of rows with about as many entries each."""
    cuts = np.searchsorted(matrix.indptr, np.linspace(0, matrix.nnz, n_parts + 1))
    return [(slice(*ends), matrix[slice(*ends)]) for ends in pairwise(np.unique(cuts))]
