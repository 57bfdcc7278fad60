"""Everything that has to know which TensorLy backend is active."""

import functools
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import scipy.fft
import scipy.linalg.lapack
import tensorly as tl

from .._api.optional import is_instance
from .devices import has_float64, is_sharded, jax_device

Tensor: TypeAlias = Any
Function = TypeVar("Function", bound=Callable[..., Any])

# Up to this rank, a call costs more than its arithmetic, and BLAS starts no threads.
_SMALL = 32
_LIBRARIES = {"numpy": "numpy", "pytorch": "torch", "jax": "jax.numpy"}


class Context(NamedTuple):
    """Where arrays lie, and their precision. Autograd is left out of fits."""

    backend: str
    dtype: Any
    device: Any = None  # None is JAX's default

    @property
    def of_factors(self) -> "Context":
        """Where the solver works on the factors of data that lies here.

        JAX would compile each of its many small steps anew for every shape, which
        takes far longer than the host needs for them.
        """
        return Context("numpy", self.dtype) if self.backend == "jax" else self


def active_backend() -> str:
    """Name TensorLy's backend, or refuse one that the solver does not run on."""
    if (backend := tl.get_backend()) not in ("numpy", "pytorch", "jax"):
        raise NotImplementedError(
            f"tensorly-mdtd does not support TensorLy's {backend!r} backend. Select "
            "'numpy', 'pytorch' or 'jax' with tl.set_backend or tl.backend_context."
        )
    return backend


@contextmanager
def on_backend(name: str) -> Iterator[None]:
    """Switch this thread's backend. Leaving ``tl.backend_context`` switches all."""
    if (before := tl.get_backend()) == name:
        yield
        return
    tl.set_backend(name, local_threadsafe=True)
    try:
        yield
    finally:
        tl.set_backend(before, local_threadsafe=True)


def backend_of(array: object) -> str:
    """Name the backend that ``array`` belongs to."""
    if isinstance(array, np.ndarray):
        return "numpy"
    if is_instance(array, "torch", "Tensor"):
        return "pytorch"
    return "jax" if is_instance(array, "jax", "Array") else "numpy"


def to_numpy(array: Any) -> np.ndarray:
    """View an array of any backend in NumPy. The result may share its memory.

    Narrow numbers that NumPy lacks, such as bfloat16 and float8, become float32.
    """
    if backend_of(array) == "pytorch":
        foreign = str(array.dtype).startswith(("torch.bfloat", "torch.float8"))
        return (array.cpu().float() if foreign else array).numpy(force=True)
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
    backend = active_backend()
    # With no device named, PyTorch would make some arrays on its default one.
    device = "cpu" if backend == "pytorch" else None
    if like is not None and backend_of(like) == backend:
        device = context_of(like).device
    precision = _available(dtype, backend, device)
    if backend == "pytorch":
        return Context(backend, getattr(sys.modules["torch"], precision.name), device)
    return Context(backend, precision, device)


def _available(dtype: Any, backend: str, device: Any) -> np.dtype:
    """``float_dtype``, or float32 if the backend or the device has no float64."""
    return float_dtype(dtype if has_float64(backend, device) else "float32")


def context_of(tensor: Tensor) -> Context:
    """A tensor's backend, dtype and device."""
    backend = backend_of(tensor)
    if backend == "pytorch":
        return Context(backend, tensor.dtype, tensor.device)
    device = jax_device(tensor) if backend == "jax" else None
    return Context(backend, tensor.dtype, device)


def epsilon(context: Context) -> float:
    """Machine precision, as a Python float so that it never promotes float32."""
    return float(_limits(context.dtype).eps)


def largest_number(context: Context) -> float:
    """The largest finite number of this precision."""
    return float(_limits(context.dtype).max)


def is_single(context: Context) -> bool:
    """Whether the precision is float32."""
    return _limits(context.dtype).bits == 32


@functools.cache  # spelling a dtype takes longer than a small tensor's product
def _limits(dtype: Any) -> np.finfo:
    return np.finfo("float32" if "float32" in str(dtype) else "float64")


def to_backend(array: Any, context: Context) -> Tensor:
    """Move an array to a context. The result may share memory with ``array``."""
    backend, dtype, device = context
    if backend_of(array) != backend:
        array = to_numpy(array)
    if backend == "numpy":
        return np.asarray(array, dtype)
    if backend == "jax":
        return _to_jax(array, dtype, device)
    if isinstance(array, np.ndarray):
        array = _to_torch(np.asarray(array, _limits(dtype).dtype))
    return array.detach().to(device, dtype)


def cast(array: Tensor, context: Context) -> Tensor:
    """Give an array that lies in a context its precision, copying only if needed."""
    if context.backend == "pytorch":
        return array.to(context.dtype)
    return array if array.dtype == context.dtype else array.astype(context.dtype)


def zeros(shape: Sequence[int], context: Context) -> Tensor:
    """An array of zeros."""
    device = None if context.backend == "jax" else context.device
    library = sys.modules[_LIBRARIES[context.backend]]
    return library.zeros(tuple(shape), dtype=context.dtype, device=device)


def ones(shape: Sequence[int], context: Context) -> Tensor:
    """An array of ones."""
    return zeros(shape, context) + 1


def floats(numbers: Sequence[Tensor]) -> list[float]:
    """Read numbers that lie on one device, waiting for it only once."""
    if backend_of(numbers[0]) == "pytorch":
        return sys.modules["torch"].stack(list(numbers)).tolist()
    return [float(number) for number in numbers]


def _to_jax(array: Any, dtype: Any, device: Any) -> Tensor:
    put = sys.modules["jax"].device_put
    # A sharded array goes by the host, since a direct move leaves its mesh in its type.
    if isinstance(array, np.ndarray) or is_sharded(array):
        return put(np.asarray(array, dtype), device)
    return (array if device is None else put(array, device)).astype(dtype)


def _to_torch(array: np.ndarray) -> Tensor:
    # PyTorch warns about read-only memory, and refuses to step backwards or by part
    # of an entry, as a field of a record array does.
    odd = any(stride < 0 or stride % array.itemsize for stride in array.strides)
    if odd or not (array.flags.writeable and array.flags.aligned):
        array = array.copy()
    return sys.modules["torch"].from_numpy(array)


def beside(array: Any, other: Tensor) -> Tensor:
    """Move ``array``, with its dtype, to the backend and device of ``other``."""
    if backend_of(array) == backend_of(other):
        return array
    array = to_numpy(array)
    if backend_of(other) == "pytorch":
        return _to_torch(array).to(other.device)
    if backend_of(other) == "jax":
        # An array that is tied to no device can meet a sharded one.
        device = None if is_sharded(other) else jax_device(other)
        return sys.modules["jax"].device_put(array, device)
    return array


def match(array: np.ndarray, other: Tensor) -> Tensor:
    """Convert ``array`` to the backend and precision of ``other``, active or not."""
    backend = backend_of(other)
    device = other.device if backend == "pytorch" else None
    return beside(np.asarray(array, _available(other.dtype, backend, device)), other)


def in_memory_order(tensor: Tensor) -> tuple[Tensor, list[int]]:
    """Return ``tensor`` contiguous, by reordering its axes if that avoids a copy."""
    backend, axes = backend_of(tensor), list(range(tensor.ndim))
    if backend == "jax":
        return tensor, axes
    strides = tensor.stride() if backend == "pytorch" else tensor.strides
    axes.sort(key=lambda axis: -abs(strides[axis]))
    return contiguous(permuted(tensor, axes)), axes


def permuted(tensor: Tensor, axes: list[int] | tuple[int, ...]) -> Tensor:
    """Reorder the axes. JAX would copy even if their order stays."""
    if list(axes) == sorted(axes):
        return tensor
    return (
        tensor.permute(axes) if hasattr(tensor, "permute") else tensor.transpose(axes)
    )


def contiguous(tensor: Tensor) -> Tensor:
    """Lay ``tensor`` out in row-major order, copying only if it is not."""
    if backend_of(tensor) == "pytorch":
        return tensor.contiguous()
    return np.ascontiguousarray(tensor) if backend_of(tensor) == "numpy" else tensor


def column_major(matrix: Tensor) -> Tensor:
    """Lay a NumPy matrix out by columns. Its loops are slow along short rows."""
    return np.asfortranarray(matrix) if isinstance(matrix, np.ndarray) else matrix


def product_of(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right``. On small NumPy arrays, ``dot`` takes half the time."""
    return left.dot(right) if isinstance(left, np.ndarray) else left @ right


def times_rows(matrix: Tensor, rows: Tensor) -> Tensor:
    """``matrix @ row`` for each row."""
    if not isinstance(rows, np.ndarray):
        return rows @ matrix.T
    # The result keeps the layout, as arithmetic on mixed layouts is slow.
    return matrix.dot(rows.T).T if rows.flags.f_contiguous else rows.dot(matrix.T)


def inner(left: Tensor, right: Tensor) -> Tensor:
    """The sum of the entrywise product of two arrays."""
    if isinstance(left, np.ndarray) and left.flags.f_contiguous:
        left, right = left.T, right.T
    return left.ravel().dot(right.ravel())


def zeroed(array: Tensor, observed: Tensor | None) -> Tensor:
    """The array with zeros where ``observed`` is false, even in place of NaN."""
    if observed is None:
        return array
    if not isinstance(array, np.ndarray):
        return library_of(array).where(observed, array, 0)
    # Clearing bits takes no branches, and so a fifth of the time of ``np.where``.
    bits = array.view(f"i{array.itemsize}") & np.negative(observed, dtype=np.int8)
    return bits.view(array.dtype)


def concatenate(arrays: list[Tensor]) -> Tensor:
    """Join arrays along their first axis, on their own backend, active or not."""
    return library_of(arrays[0]).concatenate(arrays)


def fft_of(array: Tensor) -> Any:
    """The module with ``rfft`` and ``irfft`` for this array; TensorLy has none."""
    return scipy.fft if backend_of(array) == "numpy" else library_of(array).fft


def sum_into_rows(rows: Tensor, terms: Tensor, length: int) -> Tensor:
    """Add each row of ``terms`` to its row of a new matrix, on PyTorch or JAX."""
    if backend_of(terms) == "pytorch":
        return terms.new_zeros((length, terms.shape[1])).index_add_(0, rows, terms)
    return sys.modules["jax"].ops.segment_sum(terms, rows, length)


def library_of(array: Tensor) -> Any:
    """NumPy, PyTorch or ``jax.numpy``: the one that ``array`` belongs to."""
    return sys.modules[_LIBRARIES[backend_of(array)]]


def take_columns(matrix: Tensor, columns: Tensor) -> Tensor:
    """Gather columns into a row-major matrix, which NumPy's indexing does not."""
    if isinstance(matrix, np.ndarray):
        return np.ascontiguousarray(matrix).take(columns, axis=1)
    return matrix[:, columns]


def may_be_any(flags: Tensor) -> bool:
    """Whether a flag may be set, so that work can be skipped if none is.

    Always true on PyTorch, where looking would wait for the device.
    """
    if isinstance(flags, np.ndarray | np.generic):
        return bool(np.count_nonzero(flags))
    return True


def inverse(matrices: Tensor) -> Tensor:
    """Invert one matrix or a stack of them; TensorLy has no such function."""
    one_in_numpy = isinstance(matrices, np.ndarray) and matrices.ndim == 2
    if one_in_numpy and len(matrices) <= _SMALL:
        # NumPy's checks take several times as long as a small inverse itself.
        lapack = scipy.linalg.lapack
        solve = lapack.sgesv if matrices.itemsize == 4 else lapack.dgesv
        *_, solved, singular = solve(matrices, identity_like(matrices))
        if not singular:
            return solved
    if backend_of(matrices) == "pytorch":
        # Checking for a singular matrix would wait for the device, and ours are not.
        return library_of(matrices).linalg.inv_ex(matrices).inverse
    return np.linalg.inv(matrices)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and vectors; found on the host where a device cannot, as on MPS."""
    try:
        return library_of(matrix).linalg.eigh(matrix)
    except NotImplementedError:
        values, vectors = np.linalg.eigh(to_numpy(matrix))
        return beside(values, matrix), beside(vectors, matrix)


def identity_like(matrices: Tensor) -> Tensor:
    """The identity of the size, backend and precision of these square matrices."""
    if isinstance(matrices, np.ndarray) and matrices.shape[-1] <= _SMALL:
        return _small_identity(matrices.shape[-1], matrices.dtype)
    _, dtype, device = context_of(matrices)
    return library_of(matrices).eye(matrices.shape[-1], dtype=dtype, device=device)


@functools.cache
def _small_identity(size: int, dtype: np.dtype) -> np.ndarray:
    identity = np.eye(size, dtype=dtype, order="F")
    identity.flags.writeable = False
    return identity


def column_norms(matrix: Tensor) -> Tensor:
    """The Euclidean norm of each column."""
    if isinstance(matrix, np.ndarray):  # one pass, where the general form takes two
        return np.sqrt(np.vecdot(matrix.T, matrix.T))
    return (matrix * matrix).sum(0) ** 0.5
