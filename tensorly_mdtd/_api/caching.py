"""A cached property that holds no lock, on every version of Python."""

import functools
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeVar

Value = TypeVar("Value")


class cached_property(functools.cached_property[Value]):
    """The standard one, as it is from Python 3.12 on.

    In 3.11 all instances share a lock. Fits in threads wait for each other there, and
    a process that is forked meanwhile inherits the lock, and waits for ever.
    """

    def __init__(self, function: Callable[[Any], Value]) -> None:
        super().__init__(function)
        self.lock = nullcontext()
