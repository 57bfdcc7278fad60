"""Functions that JAX compiles, and the loops and slices that it needs in them."""

import dataclasses
import functools
import sys
import typing
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from .._machine.threads import once
from .arrays import Function, Tensor, backend_of

Class = TypeVar("Class", bound=type)

_UNREGISTERED: list[type] = []


def traceable(cls: Class) -> Class:
    """Let a dataclass be an argument of ``compiled`` functions.

    Its ``int`` and ``bool`` fields are fixed at compilation; the others hold arrays.
    """
    _UNREGISTERED.append(cls)
    return cls


def _register(cls: type) -> None:
    fields = dataclasses.fields(cls)
    fixed = [field.name for field in fields if field.type in (int, bool)]
    arrays = [field.name for field in fields if field.name not in fixed]

    def flatten(item: object) -> tuple[tuple[Any, ...], tuple[int, ...]]:
        state = vars(item)
        return tuple(state[n] for n in arrays), tuple(state[n] for n in fixed)

    def unflatten(numbers: Sequence[int], values: Sequence[Any]) -> object:
        return cls(**dict(zip(fixed + arrays, (*numbers, *values), strict=True)))

    # Not register_dataclass: with it, JAX 0.10 takes classes with like fields for
    # equal, and now and then runs the code that it compiled for one on the other.
    sys.modules["jax"].tree_util.register_pytree_node(cls, flatten, unflatten)


def compiled(*static: int) -> Callable[[Function], Function]:
    """Compile a pure function if its last argument is JAX's, or begins with such.

    Eager JAX compiles each operation apart and copies on every reshape. The arguments
    at the ``static`` places are fixed at compilation.
    """

    def decorate(function: Function) -> Function:
        @once
        def jitted() -> Callable[..., Any]:
            while _UNREGISTERED:  # which had to wait until JAX was imported
                _register(_UNREGISTERED.pop())
            return sys.modules["jax"].jit(function, static_argnums=static)

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            array = args[-1][0] if isinstance(args[-1], tuple) else args[-1]
            return (jitted() if backend_of(array) == "jax" else function)(*args)

        return typing.cast(Function, call)

    return decorate


def window(array: Tensor, start: Sequence[Any], size: Sequence[int]) -> Tensor:
    """A box of an array. Under JAX its start need not be known when compiling."""
    if backend_of(array) == "jax":
        return sys.modules["jax"].lax.dynamic_slice(array, _indices(start), size)
    return array[tuple(slice(i, i + n) for i, n in zip(start, size, strict=True))]


def added_at(array: Tensor, start: Sequence[Any], piece: Tensor) -> Tensor:
    """Add ``piece`` to a box of ``array``: in place, unless that belongs to JAX."""
    box = window(array, start, piece.shape)
    box += piece
    if backend_of(array) == "jax":
        return sys.modules["jax"].lax.dynamic_update_slice(array, box, _indices(start))
    return array


def _indices(start: Sequence[Any]) -> list[Tensor]:
    return [sys.modules["jax.numpy"].asarray(index, int) for index in start]


def fold(step: Callable[[Tensor, Any], Tensor], array: Tensor, items: Any) -> Tensor:
    """``functools.reduce``, for which JAX compiles the step only once."""
    if backend_of(array) != "jax":
        return functools.reduce(step, items, array)
    scan = sys.modules["jax"].lax.scan
    return scan(lambda a, item: (step(a, tuple(item)), None), array, np.array(items))[0]
