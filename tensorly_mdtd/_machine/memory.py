"""The memory limit, which refuses a request before any work is done, and the CPU quota.

Containers, Slurm and systemd set both in Linux's control groups, on the process's own
group or one above it. psutil reads no group, and joblib only the root.
"""

import functools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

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
