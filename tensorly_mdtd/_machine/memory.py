"""Refuse a request that is too large for memory, before any work is done."""

import functools
import os
import re

import psutil

from . import cgroups

_OVERRIDE = "TENSORLY_MDTD_MEMORY_LIMIT"


class SettingError(ValueError):
    """The environment is at fault, and not an argument or a file."""


def machine_memory() -> int:
    """Bytes of memory that this process may use."""
    stated = os.environ.get(_OVERRIDE, "").strip()
    return _bytes_in(stated) if stated else _found_memory()


@functools.cache  # every fit asks, and reading takes longer than a small sweep
def _found_memory() -> int:
    return int(min(psutil.virtual_memory().total, cgroups.memory_limit()))


def _bytes_in(size: str) -> int:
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
