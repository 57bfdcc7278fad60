"""Set aside the user's backend settings that would spoil a computation of ours."""

import functools
import inspect
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import copy_context
from typing import Any, cast

import tensorly as tl

from .._machine.threads import EXCLUSIVE
from .arrays import Function, active_library, backend_of

# The calls that are running on PyTorch, and what to restore when the last has ended.
_callers: set[ExitStack] = set()
_products = ExitStack()


def full_precision(function: Function) -> Function:
    """Run ``function`` in its arrays' own precision, on a backend that is supported.

    Every public function or method that computes on a backend needs this. It holds
    the active backend, and that of any argument that is an array or a model.
    """

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        arrays = (getattr(a, "weights", a) for a in (*args, *kwargs.values()))
        active_library()  # refuses a backend that is not supported
        backends = {tl.get_backend(), *map(backend_of, arrays)}
        with ExitStack() as held:
            if "pytorch" in backends:
                _hold_pytorch(held)
            if "jax" in backends:
                _hold_jax(held)
            # NumPy keeps its error state in the context. An interrupt can cut an
            # errstate block short before it restores that, but then only in the copy.
            return copy_context().run(function, *args, **kwargs)

    # TensorLy reads defaults with getfullargspec, which does not look through wrappers.
    vars(call)["__signature__"] = inspect.signature(function)
    return cast(Function, call)


def _hold_jax(held: ExitStack) -> None:
    jax = sys.modules["jax"]
    # By default, GPUs and TPUs multiply float32 with about three digits.
    held.enter_context(jax.default_matmul_precision("highest"))
    held.enter_context(jax.numpy_rank_promotion("allow"))
    held.enter_context(jax.numpy_dtype_promotion("standard"))
    # A mesh refuses arrays that lie on one device. Under jit it cannot be left.
    if not jax.sharding.get_abstract_mesh().empty:
        with suppress(ValueError):
            held.enter_context(jax.set_mesh(None))


def _hold_pytorch(held: ExitStack) -> None:
    torch = sys.modules["torch"]
    for device in ("cpu", "cuda", "mps", "xpu"):
        if torch.is_autocast_enabled(device):
            held.enter_context(torch.autocast(device, enabled=False))
    held.callback(_release_pytorch, held)
    with EXCLUSIVE:
        if not _callers:
            _products.enter_context(_exact_products())
        _callers.add(held)


def _release_pytorch(held: ExitStack) -> None:
    with EXCLUSIVE:
        _callers.discard(held)
        if not _callers:
            _products.close()


@contextmanager
def _exact_products() -> Iterator[None]:
    """Keep PyTorch from multiplying float32 as TF32 or bfloat16, in any thread."""
    torch = sys.modules["torch"]
    engines = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
    chosen = [engine.fp32_precision for engine in engines]
    if set(chosen) <= {"none", "ieee"}:
        yield
        return
    # There is an older switch too. It cannot be read if only the newer was set.
    older = "highest"
    with suppress(RuntimeError):
        older = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(older)
        for engine, precision in zip(engines, chosen, strict=True):
            engine.fp32_precision = "none"  # which inherits, if it did before
            if engine.fp32_precision != precision:
                engine.fp32_precision = precision
