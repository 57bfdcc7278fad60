"""The memory limit, the CPU quota, and the threads that are shared with BLAS.

Containers, Slurm and systemd set both in Linux's control groups, on the process's own
group or one above it. psutil reads no group, and joblib only the root.
"""

import collections
import functools
import math
import os
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import copy_context
from pathlib import Path, PurePosixPath
from typing import ParamSpec, TypeVar

import numpy as np
import psutil
from threadpoolctl import ThreadpoolController

_OVERRIDE = "TENSORLY_MDTD_MEMORY_LIMIT"
_PROCESS = Path("/proc/self")


class SettingError(ValueError):
    """The environment is at fault, and not an argument or a file."""


def machine_memory() -> int:
    """Bytes of memory that this process may use."""
    stated = os.environ.get(_OVERRIDE, "").strip()
    return _parse_size(stated) if stated else _system_memory()


@functools.cache  # every fit asks, and reading takes longer than a small sweep
def _system_memory() -> int:
    return int(min(psutil.virtual_memory().total, _cgroup_memory()))


def _parse_size(size: str) -> int:
    """Read a size such as ``16GB``, ``1.5 GiB`` or ``4e9``."""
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


def _cgroup_memory() -> float:
    """The bytes that the process may use; infinite if no group says."""
    names = "memory.max", "memory.limit_in_bytes"  # versions 2 and 1
    limits = (
        _read_numbers(group / name) for group in _groups("memory") for name in names
    )
    return min((found[0] for found in limits if found), default=math.inf)


def cgroup_cores() -> float:
    """The cores' worth of time that the process may use; infinite if no group says."""
    quotas = (
        _read_numbers(group / "cpu.max")
        or _read_numbers(group / "cpu.cfs_quota_us")
        + _read_numbers(group / "cpu.cfs_period_us")
        for group in _groups("cpu")
    )
    return min((q[0] / q[1] for q in quotas if len(q) == 2), default=math.inf)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of the process's groups, and of all that are visible above them."""
    for line in _read_text(_PROCESS / "cgroup").splitlines():
        if not (found := re.fullmatch(r"\d+:([^:]*):(/.*)", line)):
            continue
        # Version 2 has one hierarchy for all controllers, and names none.
        if found[1] and controller not in found[1].split(","):
            continue
        own = PurePosixPath(found[2])
        for root, folder in _mounts(controller if found[1] else None):
            yield folder
            for group in (own, *own.parents):
                if root in group.parents:
                    yield folder / group.relative_to(root)


def _mounts(controller: str | None) -> Iterator[tuple[PurePosixPath, Path]]:
    """Each mounted group of a hierarchy, and its folder. A container mounts its own."""
    layout = r"(?m)^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$"
    mounts = re.findall(layout, _read_text(_PROCESS / "mountinfo"))
    for root, folder, kind, options in mounts:
        if controller in options.split(",") if controller else kind == "cgroup2":
            yield PurePosixPath(_unescape(root)), Path(_unescape(folder))


def _unescape(path: str) -> str:
    """Undo the octal escapes with which Linux writes a space in a path."""
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), path)


def _read_numbers(path: Path) -> list[int]:
    """A file's positive numbers. No limit is spelled ``max`` or ``-1``."""
    return [
        int(word) for word in _read_text(path).split() if word.isdecimal() and int(word)
    ]


def _read_text(path: Path) -> str:
    try:
        return path.read_text("utf-8", "surrogateescape")
    except OSError:
        return ""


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
