"""Run a pass over a NumPy array on threads, by the kernel or by tiles."""

import functools
import importlib
import os
from collections.abc import Callable
from types import ModuleType

import numpy as np

from ..._backend.arrays import Context
from ..._machine.threads import map_in_threads, n_threads, once
from .alignment import aligned_zeros
from .job import Box, Job, Plan, Triple
from .tiles import add_box

# Work is counted in multiplications. With less than this, a thread costs more to wake
# than it saves.
_WORK_PER_SHARE = 2**22
# The kernel cannot be interrupted, so a share has at most about this much.
_MOST_WORK = 2**32
# Shorter runs of slices, rows and columns would be read slowly.
_SHORTEST = 1, 24, 128


def threaded_pass(plan: Plan, job: Job, context: Context) -> np.ndarray:
    """The result of a job whose arrays have three axes."""
    dtype, shape = np.dtype(context.dtype), job.values.shape
    work = job.work
    add: Callable[[Box, np.ndarray], object]
    add = functools.partial(add_box, plan, job, context)
    kernel = usable_kernel()
    if kernel is not None and kernel.covers(job, dtype):
        add = kernel.prepared(plan, job, dtype) or add
    if (wanted := work // _WORK_PER_SHARE) > 1:
        wanted = min(wanted, n_threads() * (1 + work // _MOST_WORK))
    axis, boxes = _shares(shape, plan.axis, wanted)
    # Shares that add to the same entries each get a result of their own.
    n_results = len(boxes) if plan.axis in (None, axis) else 1
    results = aligned_zeros(
        (n_results, *job.result_shape(plan)), dtype if plan.axis else np.dtype(float)
    )
    map_in_threads(lambda i: add(boxes[i], results[i % n_results]), range(len(boxes)))
    return results[0] if n_results == 1 else results.sum(axis=0)


@functools.lru_cache(maxsize=256)
def _shares(
    shape: Triple, contracted: int | None, wanted: int
) -> tuple[int, list[Box]]:
    """Choose an axis, if possible one that is not contracted, and cut along it."""
    counts = [
        min(length // shortest, wanted) or 1
        for length, shortest in zip(shape, _SHORTEST, strict=True)
    ]
    axis = max(range(3), key=lambda a: counts[a] / (4 if a == contracted else 1))
    boxes = []
    for share in range(counts[axis]):
        start, size = [0, 0, 0], list(shape)
        start[axis] = share * shape[axis] // counts[axis]
        size[axis] = (share + 1) * shape[axis] // counts[axis] - start[axis]
        boxes.append(Box(tuple(start), tuple(size)))
    return axis, boxes


@once
def usable_kernel() -> ModuleType | None:
    """The kernel, if Numba's compiler is there and on, and the processor suits."""
    if os.environ.get("NUMBA_DISABLE_JIT", "0") != "0":
        return None
    try:
        kernel = importlib.import_module(".kernel", __package__)
    except (ImportError, OSError):
        return None
    return kernel if kernel.processor()[2] else None
