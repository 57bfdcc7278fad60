"""Optional packages: imported on first use, recognised without importing them."""

import importlib
import sys
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import ``module``, or say which extra of this package provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise missing_extra(module, extra) from error


def missing_extra(module: str, extra: str) -> ImportError:
    """The error that says how to get ``module``."""
    return ImportError(
        f"This feature needs the package {module.partition('.')[0]!r}. Install "
        f'the "{extra}" extra: pip install ".[{extra}]" in a clone of '
        "tensorly-mdtd."
    )


def is_instance(value: object, module: str, *names: str) -> bool:
    """Whether ``value`` has one of a module's types, without importing the module."""
    for name in names:
        kind = getattr(sys.modules.get(module), name, None)
        if kind is not None and isinstance(value, kind):
            return True
    return False
