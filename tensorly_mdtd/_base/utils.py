"""Optional imports, a cached property without a lock, and a progress bar."""

import functools
import importlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from types import ModuleType
from typing import Any, TypeVar

Value = TypeVar("Value")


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
        if isinstance(value, getattr(sys.modules.get(module), name, ())):
            return True
    return False


class cached_property(functools.cached_property[Value]):
    """The standard one, as it is from Python 3.12 on.

    In 3.11 all instances share a lock. Fits in threads wait for each other there, and
    a process that is forked meanwhile inherits the lock, and waits for ever.
    """

    def __init__(self, function: Callable[[Any], Value]) -> None:
        super().__init__(function)
        self.lock = nullcontext()


@contextmanager
def progress_bar(
    verbose: bool | int, total: int | None, unit: str
) -> Iterator[Callable[[int, str], None]]:
    """Yield a function that advances the bar and sets the text beside it."""
    if not verbose:
        yield lambda steps, text: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit=unit) as bar:

        def advance(steps: int, text: str) -> None:
            bar.set_postfix_str(text, refresh=False)
            bar.update(steps)

        yield advance
        bar.total = bar.n
