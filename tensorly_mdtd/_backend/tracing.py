"""Code that runs at once, and that JAX can also trace and compile.

A value is *traced* while JAX builds a program and it is not yet known. A *number* is a
Python float or, then, a scalar with no gradient. Numbers steer the solver, by way of
``select``, ``cond`` and ``repeat`` wherever they may be traced.
"""

import dataclasses
import functools
import itertools
import sys
import typing
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

from .arrays import JAX, Function, Tensor, backend_of, namespace, to_device_of, to_numpy
from .resources import once

Tree = TypeVar("Tree")

_KNOWN = bool, np.bool_
# Whether the program that is being traced cannot be differentiated later.
_FORWARD_ONLY = ContextVar("forward_only", default=False)


def is_traced(value: Any) -> bool:
    """Whether this is a value that JAX does not know yet, as under jit or vmap."""
    jax = sys.modules.get("jax")
    if jax is None or not isinstance(value, jax.core.Tracer):
        return False
    return value.to_concrete_value() is None


def is_live(value: Tensor) -> bool:
    """Whether a value must stay on its backend, as it is traced or has a gradient."""
    if (backend := backend_of(value)) == "pytorch":
        return sys.modules["torch"].is_grad_enabled() and value.requires_grad
    return backend == "jax" and isinstance(value, sys.modules["jax"].core.Tracer)


def may_have_gradient(value: Tensor) -> bool:
    """Whether a value is live, and not merely in a program that only runs forward."""
    return is_live(value) and not _FORWARD_ONLY.get()


def detach(array: Tensor) -> Tensor:
    """The same values, with no gradient."""
    if backend_of(array) == "pytorch":
        return array.detach()
    if is_traced(array):
        return sys.modules["jax"].lax.stop_gradient(array)
    return array.to_concrete_value() if is_live(array) else array


def on_host(function: Callable[..., np.ndarray], *arrays: Tensor) -> Tensor:
    """Call a NumPy function whose result is like its first array, with no gradient."""
    first, arrays = arrays[0], tuple(map(detach, arrays))

    def call(*given: Any) -> np.ndarray:
        found = [to_numpy(array) for array in given]
        return function(*found).astype(found[0].dtype, copy=False)

    if not any(map(is_traced, arrays)):
        return to_device_of(call(*arrays), first)
    jax = sys.modules["jax"]
    result = jax.ShapeDtypeStruct(first.shape, first.dtype)
    return jax.pure_callback(call, result, *arrays, vmap_method="sequential")


def read_scalar(value: Tensor) -> float:
    """A scalar as a number."""
    if isinstance(value, float):
        return float(value)
    return detach(value) if is_traced(value) else float(to_numpy(value))


def read(
    groups: Sequence[Sequence[Tensor]], table: Tensor = None
) -> tuple[list[list[float]], Tensor]:
    """Read groups of scalars, and any matrix into NumPy, with one wait for a device."""
    if (backend := backend_of(groups[0][0])) == "jax":
        found = sys.modules["jax"].tree.map(detach, (list(groups), table))
        if any(map(is_traced, leaves(found))):
            return found
        groups, table = sys.modules["jax"].device_get(found)
    if backend in ("numpy", "jax"):
        return [[*map(float, group)] for group in groups], table
    xp = namespace(groups[0][0])
    stacked = xp.stack([*itertools.chain(*groups)])
    if table is not None:
        stacked = xp.concat([stacked, xp.reshape(table, (-1,))])
    listed = iter(to_numpy(stacked).tolist())
    lists = [[next(listed) for _ in group] for group in groups]
    return lists, None if table is None else np.reshape([*listed], table.shape)


def read_scalars(scalars: Sequence[Tensor]) -> list[float]:
    """Some scalars as numbers, with one wait for a device."""
    return read([scalars])[0][0]


def may_be_true(flag: Any) -> bool:
    """False only if no flag is set, and that can be seen with no wait for a device."""
    if isinstance(flag, _KNOWN):
        return bool(flag)
    return not isinstance(flag, np.ndarray) or bool(np.count_nonzero(flag))


def known_true(flag: Any) -> bool:
    """Whether a flag about numbers is known, and set."""
    return isinstance(flag, _KNOWN) and bool(flag)


def logical_not(flag: Any) -> Any:
    """``not flag``, for a flag about numbers."""
    return flag ^ True


def select(flag: Any, chosen: Tree, otherwise: Tree) -> Tree:
    """``chosen if flag else otherwise``, for a flag about numbers."""
    if isinstance(flag, _KNOWN):
        return chosen if flag else otherwise
    where = functools.partial(namespace(flag).where, flag)
    return sys.modules["jax"].tree.map(where, chosen, otherwise)


def maximum(one: float, other: float) -> float:
    """The larger of two numbers."""
    if (flag := other > one) is True or flag is False:
        return other if flag else one
    return select(flag, other, one)


def minimum(one: float, other: float) -> float:
    """The smaller of two numbers."""
    return -maximum(-one, -other)


def cond(flag: Any, first: Callable[[], Tree], second: Callable[[], Tree]) -> Tree:
    """As ``select``, but only the one that is chosen is computed."""
    if isinstance(flag, _KNOWN):
        return first() if flag else second()
    lax = sys.modules["jax"].lax
    return lax.cond(flag, lambda: _to_arrays(first()), lambda: _to_arrays(second()))


def repeat(
    step: Callable[[Tree], Tree],
    carry: Tree,
    count: float,
    most: int = 0,
    until: Callable[[Tree], Any] = lambda _: False,
) -> Tree:
    """Apply ``step`` up to ``count`` times. If that is traced, give the ``most``.

    Models that lie side by side have a count for each column.
    """
    if isinstance(count, np.ndarray):
        for index in range(int(count.max())):
            following = step(carry)
            if not (goes_on := count > index).all():
                new, old = leaves(following), leaves(carry)
                where = namespace(new[0]).where
                where = functools.partial(where, to_device_of(goes_on, new[0]))
                following = with_leaves(carry, [*map(where, new, old)])
            carry = following
        return carry
    if "jax" not in sys.modules or not any(map(is_traced, [count, *leaves(carry)])):
        for _ in range(int(count)):
            if until(carry):
                break
            carry = step(carry)
        return carry

    if _FORWARD_ONLY.get():
        return sys.modules["jax"].lax.while_loop(
            lambda now: (now[0] < count) & logical_not(until(now[1])),
            lambda now: (now[0] + 1, _to_arrays(step(now[1]))),
            (0, _to_arrays(carry)),
        )[1]

    def body(now: Tree, index: Tensor) -> tuple[Tree, None]:
        skips = (index >= count) | until(now)
        return cond(skips, lambda: now, lambda: step(now)), None

    # A while loop has no gradient in reverse mode.
    return scan(body, carry, range(most or int(count)))[0]


def scan(
    step: Callable[[Tree, Any], tuple[Tree, Any]], carry: Tree, indices: range
) -> tuple[Tree, Any]:
    """JAX's ``scan``, for a carry that may hold Python's numbers."""

    def body(now: Tree, index: Tensor) -> tuple[Tree, Any]:
        following, result = step(now, index)
        return _to_arrays(following), result

    # As integers, the indices would bring float64 into whatever they are divided by.
    carry, *steps = _to_arrays((carry, np.array(indices, float)))
    return sys.modules["jax"].lax.scan(body, carry, *steps)


def _to_arrays(tree: Tree) -> Tree:
    """Make every leaf an array, with floats in the lowest precision among them."""
    jax = sys.modules["jax"]
    floats = [jax.numpy.asarray(leaf) for leaf in jax.tree.leaves(tree)]
    dtype = min((f.dtype for f in floats if f.dtype.kind == "f"), key=np.dtype)

    def convert(leaf: Any) -> Tensor:
        is_float = jax.numpy.result_type(leaf).kind == "f"
        return jax.numpy.asarray(leaf, dtype if is_float else None)

    return jax.tree.map(convert, tree)


def leaves(tree: Any) -> list[Any]:
    """The arrays and floats in tuples, lists, dicts and dataclasses."""
    found: list[Any] = []
    _flatten(tree, found)
    return found


def with_leaves(tree: Tree, new: Sequence[Any]) -> Tree:
    """A copy of a tree that has other ``leaves``, and no cached results."""
    return _unflatten(_flatten(tree, []), iter(new))


def _flatten(item: Any, found: list[Any]) -> Any:
    """Move an item's leaves to ``found``, and describe the rest in hashable form."""
    if isinstance(item, float | np.floating):
        return found.append(float(item))
    if isinstance(item, tuple | list):
        return type(item), None, tuple(_flatten(part, found) for part in item)
    if isinstance(item, dict):
        held = item
    elif dataclasses.is_dataclass(item) and not isinstance(item, type):
        held = {n: vars(item)[n] for n in _fields(type(item)) if n in vars(item)}
    elif isinstance(item, np.ndarray) or backend_of(item) != "numpy":
        return found.append(item)
    else:
        return (item,)
    return type(item), tuple(held), tuple(_flatten(v, found) for v in held.values())


@functools.cache
def _fields(kind: type) -> list[str]:
    """The fields of a dataclass that go into compiled programs."""
    fields = dataclasses.fields(kind)
    return [field.name for field in fields if field.metadata.get("compiled", True)]


def _unflatten(structure: Any, given: Iterator[Any]) -> Any:
    """Rebuild a tree from its description and its leaves."""
    if structure is None or len(structure) == 1:
        return structure[0] if structure else next(given)
    kind, names, structures = structure
    parts = [_unflatten(part, given) for part in structures]
    if names is None:
        return getattr(kind, "_make", kind)(parts)
    item = kind.__new__(kind)
    (item if kind is dict else vars(item)).update(zip(names, parts, strict=True))
    return item


def jit(function: Function) -> Function:
    """Compile a pure function as one program when it runs on JAX.

    That is told by its first argument's ``context``, or else by its last argument.
    Arrays and floats may vary between calls; all else is fixed at compilation.
    """

    @once
    def compilation() -> Callable[..., Any]:
        def program(structure: Any, forward_only: bool, found: list[Any]) -> Any:
            token = _FORWARD_ONLY.set(forward_only)
            try:
                return function(*_unflatten(structure, iter(found)))
            finally:
                _FORWARD_ONLY.reset(token)

        program.__name__ = function.__name__
        return sys.modules["jax"].jit(program, static_argnums=(0, 1))

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        context = getattr(args[0], "context", None)
        if not (context.library == JAX if context else backend_of(args[-1]) == "jax"):
            return function(*args)
        found: list[Any] = []
        structure, tracer = _flatten(args, found), sys.modules["jax"].core.Tracer
        plain = _FORWARD_ONLY.get() or not any(isinstance(x, tracer) for x in found)
        return compilation()(structure, plain, found)

    return typing.cast(Function, call)


def window(array: Tensor, start: Sequence[Any], size: Sequence[int]) -> Tensor:
    """A view of a box of an array. JAX gives a copy, and takes a traced start."""
    if backend_of(array) == "jax":
        return sys.modules["jax"].lax.dynamic_slice(array, _indices(start), size)
    return array[tuple(slice(i, i + n) for i, n in zip(start, size, strict=True))]


def add_at(array: Tensor, start: Sequence[Any], piece: Tensor) -> Tensor:
    """Add ``piece`` to a box of ``array``: in place, unless that belongs to JAX."""
    box = window(array, start, piece.shape)
    box += piece
    if backend_of(array) != "jax":
        return array
    return sys.modules["jax"].lax.dynamic_update_slice(array, box, _indices(start))


def _indices(start: Sequence[Any]) -> list[Tensor]:
    """JAX wants indices of one dtype."""
    return [sys.modules[JAX].asarray(index, int) for index in start]


def fold(step: Callable[[Tensor, Any], Tensor], array: Tensor, items: Any) -> Tensor:
    """``functools.reduce``, for which JAX compiles the step only once."""
    if backend_of(array) != "jax":
        return functools.reduce(step, items, array)
    scan = sys.modules["jax"].lax.scan
    return scan(lambda a, item: (step(a, tuple(item)), None), array, np.array(items))[0]
