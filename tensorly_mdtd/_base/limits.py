"""The sizes beyond which a request is refused before any work is done."""

import os
from pathlib import Path

MAX_ORDER = 32
MAX_RANK = 4096
MAX_SMOOTHNESS = 4

_ASSUMED_MEMORY = 16 * 2**30
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def machine_memory() -> int:
    """Bytes of memory that this process may use."""
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_MEMORY
    try:
        return min(physical, int(_CONTAINER_LIMIT.read_text()))
    except (ValueError, OSError):
        return physical


def check_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse to allocate more than the machine has, naming the way out."""
    # Small requests skip the look-up, which costs more than they do.
    if n_bytes > 2**26 and n_bytes > (available := machine_memory()):
        raise MemoryError(
            f"{what} would need {n_bytes / 1e9:,.1f} GB, and this machine has "
            f"{available / 1e9:,.1f} GB. {remedy}"
        )
