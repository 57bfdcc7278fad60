"""The memory limit, the CPU quota, and the threads that are shared with BLAS.

Containers, Slurm and systemd set both limits in Linux's control groups, on the
process's own group or one above it. psutil reads no group, and joblib only the root.
"""

import collections
import functools
import itertools
import math
import os
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import copy_context
from pathlib import Path
from typing import ParamSpec, TypeVar

import numpy as np
import psutil
from threadpoolctl import ThreadpoolController

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
Result = TypeVar("Result")

_OVERRIDE = "TENSORLY_MDTD_MEMORY_LIMIT"
# Held to load or run a compiler, or to change a setting of the process. A fork waits
# for it, since the child would inherit such work half done, with its locks taken.
EXCLUSIVE = threading.RLock()
_forking = ExitStack()
_blas_limits: set[ExitStack] = set()
# Finding the libraries takes longer than a small fit, and ours are loaded by then.
_blas = functools.cache(lambda: ThreadpoolController().select(user_api="blas"))


class SettingError(ValueError):
    """The environment is at fault, and not an argument or a file."""


def _cgroup_numbers(root: Path, controller: str, *names: str) -> Iterator[list[int]]:
    """The numbers in these files, for the process's group and each one above it."""

    def read(path: Path) -> str:
        with suppress(OSError):
            return path.read_text("utf-8", "surrogateescape")
        return ""

    groups = re.findall(r"(?m)^\d+:([^:]*):/(.*)$", read(root / "proc/self/cgroup"))
    for controllers, own in groups:
        # Version 2 has one hierarchy for all controllers, and names none.
        if not controllers or controller in controllers.split(","):
            mount = root / "sys/fs/cgroup" / (controllers and controller)
            # A container may have a group above its own mounted as the root.
            parts = Path(own).parts
            ends = itertools.combinations(range(len(parts) + 1), 2)
            for group in (mount, *(mount.joinpath(*parts[i:j]) for i, j in ends)):
                words = " ".join(read(group / name) for name in names).split()
                # No limit is spelled "max" or "-1".
                yield [int(word) for word in words if word.isdecimal() and int(word)]


@functools.cache  # every fit asks, and reading takes longer than a small sweep
def system_memory(root: Path = Path("/")) -> int:
    """Bytes of physical memory, or the tightest limit of a control group."""
    limits = _cgroup_numbers(root, "memory", "memory.max", "memory.limit_in_bytes")
    return min([psutil.virtual_memory().total, *(n for found in limits for n in found)])


@functools.cache
def cpu_quota(root: Path = Path("/")) -> float:
    """The cores' worth of time that the process may use; infinite if no group says."""
    names = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
    quotas = _cgroup_numbers(root, "cpu", *names)
    return min((q[0] / q[1] for q in quotas if len(q) == 2), default=math.inf)


def machine_memory() -> int:
    """Bytes that this process may use. The user may state them, as ``1.5 GiB``."""
    if not (size := os.environ.get(_OVERRIDE, "").strip()):
        return system_memory()
    layout = r"(\d+\.?\d*(?:e\+?\d\d?)?) *(?:([kmgt])(i?))?b?"
    if found := re.fullmatch(layout, size.lower()):
        number, prefix, binary = found.groups(" ")
        unit = (1024 if binary == "i" else 1000) ** " kmgt".index(prefix)
        if n_bytes := int(float(number) * unit):
            return n_bytes
    raise SettingError(
        f"The environment variable {_OVERRIDE} must be a positive size such as 16GB, "
        f"512MiB or a number of bytes, but is {size!r}."
    )


def check_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse to allocate more than the machine has, naming the way out."""
    # Small requests skip the look-up, which costs more than they do.
    if n_bytes > 2**26 and n_bytes > (available := machine_memory()):
        raise MemoryError(
            f"{what} would need {n_bytes / 1e9:,.1f} GB, and this machine has "
            f"{available / 1e9:,.1f} GB. {remedy} (To state another limit, set "
            f"{_OVERRIDE}.)"
        )


def n_threads() -> int:
    """The cores that this process may use, or fewer if OMP_NUM_THREADS says so."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    # A list has one count for each level of nesting, the outermost first.
    stated = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    limit = max(1, int(stated)) if stated.isdecimal() else cores
    return math.ceil(min(cores, cpu_quota(), limit))


def once(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """As ``functools.cache``, but other threads wait for a result that is under way."""
    cached: Callable[..., Result] = functools.cache(function)

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with EXCLUSIVE:
            return cached(*args, **kwargs)

    return call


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

    The calling thread is one of them, so calls may be nested. An error or an interrupt
    drops the items that are left.
    """
    if len(items) < 2 or (count := int(min(len(items), n_threads(), most))) == 1:
        return [task(item) for item in items]
    waiting = collections.deque([*enumerate(items), *[None] * count])  # None stops one
    results, helpers = {}, []

    @serial_blas()
    def work() -> None:
        try:
            for index, item in iter(waiting.popleft, None):
                results[index] = task(item)
        except BaseException:
            waiting.extendleft([None] * count)
            raise

    with serial_blas():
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
