"""The limits that Linux's control groups put on this process, which psutil omits.

Containers, Slurm and systemd set them, on the process's own group or one above it.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


def memory_limit() -> float:
    """The bytes that the process may use; infinite if no group says."""
    names = "memory.max", "memory.limit_in_bytes"  # versions 2 and 1
    limits = (_numbers(group / name) for group in _groups("memory") for name in names)
    return min((found[0] for found in limits if found), default=math.inf)


def core_limit() -> float:
    """The cores' worth of time that the process may use; infinite if no group says."""
    quotas = (
        _numbers(group / "cpu.max")
        or _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        for group in _groups("cpu")
    )
    return min((q[0] / q[1] for q in quotas if len(q) == 2), default=math.inf)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of the process's groups, and of all that are visible above them."""
    for line in _text(_PROCESS / "cgroup").splitlines():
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
    mounts = re.findall(layout, _text(_PROCESS / "mountinfo"))
    for root, folder, kind, options in mounts:
        if controller in options.split(",") if controller else kind == "cgroup2":
            yield PurePosixPath(_unescaped(root)), Path(_unescaped(folder))


def _unescaped(path: str) -> str:
    """Undo the octal escapes with which Linux writes a space in a path."""
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), path)


def _numbers(path: Path) -> list[int]:
    """A file's positive numbers. No limit is spelled ``max`` or ``-1``."""
    return [int(word) for word in _text(path).split() if word.isdecimal() and int(word)]


def _text(path: Path) -> str:
    try:
        return path.read_text("utf-8", "surrogateescape")
    except OSError:
        return ""
