"""Arrays of any library that follows the array API: devices and precision."""

import functools
import importlib
import inspect
import re
import sys
import typing
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from contextvars import copy_context
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeAlias, TypeVar

import array_api_compat
import numpy as np
import scipy.fft
import tensorly as tl

from .._base.utils import is_instance
from .resources import EXCLUSIVE

Tensor: TypeAlias = Any
Function = TypeVar("Function", bound=Callable[..., Any])

JAX = "jax.numpy"


def _clip(array: Any, min: Any = None, max: Any = None) -> Any:
    array = array if min is None else np.maximum(array, min)
    return array if max is None else np.minimum(array, max)


# NumPy without the wrappers that take longer than a small array's arithmetic.
_NUMPY = SimpleNamespace(**vars(np))
vars(_NUMPY).update(
    fft=scipy.fft,
    clip=_clip,
    cumulative_sum=np.cumsum,  # NumPy 2.0 has only this name
    reshape=np.ndarray.reshape,
    permute_dims=np.ndarray.transpose,
    sum=functools.partial(np.add.reduce, axis=None),
    max=functools.partial(np.maximum.reduce, axis=None),
)
_BY_TYPE: dict[type, Any] = dict.fromkeys(
    (np.ndarray, np.float64, np.float32, float, int), _NUMPY
)
_BY_BACKEND: dict[str, str] = {}
# The calls that are running on PyTorch, and what to restore when the last has ended.
_pytorch_calls: set[object] = set()
_pytorch_settings = ExitStack()


def namespace(array: Tensor) -> Any:
    """The array API's functions for this array or number."""
    if (found := _BY_TYPE.get(type(array))) is None:
        is_numpy = isinstance(array, np.ndarray | np.generic)
        found = _NUMPY if is_numpy else array_api_compat.array_namespace(array)
        _BY_TYPE[type(array)] = found
    return found


class Context(NamedTuple):
    """Where arrays lie, and their precision."""

    library: str  # the name of the namespace's module
    dtype: Any
    device: Any = None  # None is the library's default

    @property
    def xp(self) -> Any:
        """The array API's functions for such arrays."""
        return _NUMPY if self.is_numpy else importlib.import_module(self.library)

    @property
    def is_numpy(self) -> bool:
        """Whether values can be read at no cost, and passed to compiled kernels."""
        return self.library == "numpy"

    @property
    def in_numpy(self) -> "Context":
        """NumPy, in the same precision."""
        return Context("numpy", _limits(self.dtype).dtype)


HOST = Context("numpy", np.dtype(float))


def active_library() -> str:
    """The namespace of TensorLy's backend, which the array API must cover."""
    if (backend := tl.get_backend()) not in _BY_BACKEND:
        try:
            _BY_BACKEND[backend] = namespace(tl.tensor(np.zeros(1, "f4"))).__name__
        except TypeError:
            raise NotImplementedError(
                f"tensorly-mdtd does not support TensorLy's {backend!r} backend, whose "
                "arrays do not follow the array API. Select another, such as 'numpy', "
                "with tl.set_backend or tl.backend_context."
            ) from None
    return _BY_BACKEND[backend]


@contextmanager
def on_backend(name: str) -> Iterator[None]:
    """Switch this thread's backend. Leaving ``tl.backend_context`` switches all."""
    with ExitStack() as held:
        if name != tl.get_backend():
            before = tl.backend.current_backend()
            held.callback(tl.set_backend, before, local_threadsafe=True)
            tl.set_backend(name, local_threadsafe=True)
        yield


def on_backend_of(array: Tensor) -> AbstractContextManager[None]:
    """Switch to an array's backend, for code that calls TensorLy's functions."""
    is_active = library_of(array) == active_library()
    return on_backend(tl.get_backend() if is_active else backend_of(array))


def backend_of(array: object) -> str:
    """TensorLy's name for an array's backend; "numpy" for all that is no such array."""
    if isinstance(array, (np.ndarray, float)):
        return "numpy"
    if is_instance(array, "torch", "Tensor"):
        return "pytorch"
    if is_instance(array, "jax", "Array"):
        return "jax"
    is_dense = hasattr(array, "__dlpack__") and array_api_compat.is_array_api_obj(array)
    return type(array).__module__.partition(".")[0] if is_dense else "numpy"


def library_of(array: object) -> str:
    """The name of an array's namespace; "numpy" for all that is no backend's array."""
    return "numpy" if backend_of(array) == "numpy" else namespace(array).__name__


def to_numpy(array: Any) -> np.ndarray:
    """An array's values in NumPy, with no gradient. They may share its memory.

    Narrow numbers that NumPy lacks, such as bfloat16 and float8, become float32.
    """
    if (backend := backend_of(array)) == "pytorch":
        foreign = str(array.dtype).startswith(("torch.bfloat", "torch.float8"))
        return (array.cpu().float() if foreign else array).numpy(force=True)
    if is_instance(array, "jax.core", "Tracer"):
        array = array if (known := array.to_concrete_value()) is None else known
    elif backend not in ("numpy", "jax"):
        array = array.get() if backend == "cupy" else np.from_dlpack(array)
    array = np.asarray(array)
    if array.dtype.type.__module__ == "ml_dtypes":
        return array.astype(np.complex64 if "complex" in array.dtype.name else "f4")
    return array


def float_dtype(dtype: Any) -> np.dtype:
    """The precision in which data of ``dtype``, from any backend, is fitted."""
    narrow = re.search(r"float(\d|16|32)(_|$)", str(getattr(dtype, "name", dtype)))
    return np.dtype(np.float32 if narrow else np.float64)


def float_context(dtype: Any, like: Any = None) -> Context:
    """The active backend's context for data of ``dtype``.

    The device is that of ``like``, if that is an array of the active backend.
    """
    library = active_library()
    # With no device named, PyTorch would make some arrays on its default one.
    place = Context(library, None, "cpu" if tl.get_backend() == "pytorch" else None)
    return _floats_at(context_of(like) if library_of(like) == library else place, dtype)


def _floats_at(place: Context, dtype: Any) -> Context:
    """Give a place ``float_dtype``, or float32 if it has no float64."""
    precision = float_dtype(dtype if _has_float64(place) else "float32")
    if place.library not in ("numpy", JAX):
        precision = getattr(place.xp, precision.name)
    return place._replace(dtype=precision)


def _has_float64(place: Context) -> bool:
    """Whether float64 exists: not on Apple's GPUs, nor in JAX unless switched on."""
    if place.library == JAX:
        return sys.modules["jax"].config.jax_enable_x64
    with suppress(TypeError, RuntimeError):
        place.xp.ones(1, dtype=place.xp.float64, device=place.device)
        return True
    return False


def context_of(tensor: Tensor) -> Context:
    """A tensor's library, dtype and device."""
    if isinstance(tensor, np.ndarray) or (library := library_of(tensor)) == "numpy":
        return Context("numpy", getattr(tensor, "dtype", None))
    device = _jax_device(tensor) if library == JAX else tensor.device
    return Context(library, tensor.dtype, device)


def _jax_device(array: Tensor) -> Any:
    """The one device for work on a JAX array; None where JAX's default serves.

    A sharded array gets its first device, as the solver's steps are not partitioned.
    """
    jax = sys.modules["jax"]
    if isinstance(array, jax.core.Tracer):
        return None
    first = min(array.sharding.addressable_devices, key=lambda device: device.id)
    return first if array.committed or first != jax.local_devices()[0] else None


def _is_sharded(array: Tensor) -> bool:
    """Whether this is a JAX array that is laid over a mesh, if only of one device."""
    if backend_of(array) != "jax" or is_instance(array, "jax.core", "Tracer"):
        return False
    sharding = sys.modules["jax"].sharding
    if hasattr(sharding, "is_single_device_sharding"):  # from JAX 0.12
        return not sharding.is_single_device_sharding(array.sharding)
    return not isinstance(array.sharding, sharding.SingleDeviceSharding)


def lies_in(array: Any, context: Context) -> bool:
    """Whether an array belongs to a context's library, and is wholly on its device."""
    is_own = library_of(array) == context.library and not _is_sharded(array)
    return is_own and context_of(array).device == context.device


def is_cpu(context: Context) -> bool:
    """Whether a context's device is the host's processor."""
    library, _, device = context
    if library == JAX:
        return (device or sys.modules["jax"].local_devices()[0]).platform == "cpu"
    return library == "numpy" or "cpu" in str(device).lower()


def epsilon(context: Context) -> float:
    """Machine precision, as a Python float so that it never promotes float32."""
    return precision_of(context.dtype)


@functools.lru_cache(typed=True)
def precision_of(dtype: Any) -> float:
    """The same, for a dtype of any backend."""
    return float(_limits(dtype).eps)


def largest_number(context: Context) -> float:
    """The largest finite number of this precision."""
    return float(_limits(context.dtype).max)


def is_single(context: Context) -> bool:
    """Whether the precision is float32."""
    return _limits(context.dtype).bits == 32


# Spelling a dtype takes longer than a small tensor's product.
@functools.lru_cache(typed=True)
def _limits(dtype: Any) -> np.finfo:
    return np.finfo("float32" if "float32" in str(dtype) else "float64")


def to_backend(array: Any, context: Context) -> Tensor:
    """Move an array to a context. The result may share memory with ``array``."""
    library, dtype, device = context
    if library == "numpy" and type(array) is np.ndarray and array.dtype == dtype:
        return array
    if library_of(array) != library or library == "numpy" or _is_sharded(array):
        # A sharded array goes by the host, or its mesh would stay in its type.
        return _upload(np.asarray(to_numpy(array), _limits(dtype).dtype), context)
    if device is not None:
        array = array_api_compat.to_device(array, device)
    return cast(array, context)


def _upload(array: np.ndarray, place: Context) -> Tensor:
    """Move a NumPy array, with its dtype, to a library and a device."""
    if place.is_numpy:
        return array
    if place.library == JAX:
        return sys.modules["jax"].device_put(array, place.device)
    # PyTorch warns about read-only memory, and refuses to step backwards or by part
    # of an entry, as a field of a record array does.
    odd = any(stride < 0 or stride % array.itemsize for stride in array.strides)
    if odd or not (array.flags.writeable and array.flags.aligned):
        array = array.copy()
    return place.xp.asarray(array, device=place.device)


def cast(array: Tensor, context: Context) -> Tensor:
    """Give an array that lies in a context its precision, copying only if needed."""
    if array.dtype == context.dtype:
        return array
    return namespace(array).astype(array, context.dtype)


def zeros(shape: Sequence[int], context: Context) -> Tensor:
    """An array of zeros."""
    if context.library == JAX:  # which would compile a program for every shape
        return _upload(np.zeros(shape, context.dtype), context)
    return context.xp.zeros(tuple(shape), dtype=context.dtype, device=context.device)


def ones(shape: Sequence[int], context: Context) -> Tensor:
    """An array of ones."""
    if context.library == JAX:
        return _upload(np.ones(shape, context.dtype), context)
    return context.xp.ones(tuple(shape), dtype=context.dtype, device=context.device)


def to_device_of(array: Any, other: Tensor) -> Tensor:
    """Move ``array``, with its dtype, to the backend and device of ``other``."""
    if library_of(array) == library_of(other):
        return array
    # An array that is tied to no device can meet a sharded one.
    place = Context(JAX, None) if _is_sharded(other) else context_of(other)
    return _upload(to_numpy(array), place)


def convert_like(array: np.ndarray, other: Tensor) -> Tensor:
    """Convert ``array`` to the backend and precision of ``other``, active or not."""
    precision = _floats_at(context_of(other), other.dtype).in_numpy.dtype
    return to_device_of(np.asarray(array, precision), other)


def permute_dims(tensor: Tensor, axes: Sequence[int]) -> Tensor:
    """Reorder the axes. JAX would copy even if their order stays."""
    if list(axes) == sorted(axes):
        return tensor
    return namespace(tensor).permute_dims(tensor, tuple(axes))


def in_memory_order(tensor: Tensor) -> tuple[Tensor, tuple[int, ...]]:
    """Return ``tensor`` contiguous, by reordering its axes if that avoids a copy."""
    backend, axes = backend_of(tensor), tuple(range(tensor.ndim))
    if backend not in ("numpy", "pytorch"):
        return tensor, axes
    strides = tensor.stride() if backend == "pytorch" else tensor.strides
    axes = tuple(sorted(axes, key=lambda axis: -abs(strides[axis])))
    moved = permute_dims(tensor, axes)
    moved = np.ascontiguousarray(moved) if backend == "numpy" else moved.contiguous()
    return moved, axes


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
    return typing.cast(Function, call)


def _hold_jax(held: ExitStack) -> None:
    """Set aside JAX's settings in this thread."""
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
    """Set aside autocast in this thread, and lowered precision in all of them."""
    torch = sys.modules["torch"]
    for device in ("cpu", "cuda", "mps", "xpu"):
        if torch.is_autocast_enabled(device):
            held.enter_context(torch.autocast(device, enabled=False))

    @held.callback
    def release() -> None:
        with EXCLUSIVE:
            _pytorch_calls.discard(held)
            if not _pytorch_calls:
                _pytorch_settings.close()

    engines = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
    with EXCLUSIVE:
        _pytorch_calls.add(held)
        chosen = {engine: engine.fp32_precision for engine in engines}
        if not set(chosen.values()) <= {"none", "ieee"}:  # but TF32 or bfloat16
            # There is an older switch too. It cannot be read if only the newer was set.
            older = "highest"
            with suppress(RuntimeError):
                older = torch.get_float32_matmul_precision()
            _pytorch_settings.callback(_restore_precision, older, chosen)
            torch.set_float32_matmul_precision("highest")


def _restore_precision(older: str, chosen: dict[Any, str]) -> None:
    """Give PyTorch's two switches for float32 products their values back."""
    sys.modules["torch"].set_float32_matmul_precision(older)
    for engine, precision in chosen.items():
        engine.fp32_precision = "none"  # which inherits, if it did before
        if engine.fp32_precision != precision:
            engine.fp32_precision = precision
