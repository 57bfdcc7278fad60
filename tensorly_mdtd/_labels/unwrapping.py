"""Unwrap whatever carries an array, without losing the cells that it masks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._backend.arrays import backend_of, to_numpy
from .._backend.gradients import without_gradient
from .._base.checks import preview
from .._base.utils import is_instance
from .containers import Stack, check_same_order, labels_of, materialize, split_labels
from .formats import as_stored, is_sparse, is_stored, with_nan
from .frames import (
    LARGEST_EXACT,
    Frame,
    exceeds_floats,
    is_frame,
    large_integer_error,
    open_frame,
)


def as_array(given: Any, name: str) -> Any:
    """Give a backend's tensor, or a masked, sparse or stored array, without labels.

    Nothing stored is read, and what is no array at all comes back as it is.
    """
    given = split_labels(given, name)[0]
    if is_instance(given, "torch.masked", "MaskedTensor"):
        # PyTorch marks the cells that are there, and NumPy those that are not.
        parts = given.get_data(), given.get_mask()
        values, observed = (to_numpy(part.to_dense()) for part in parts)
        return np.ma.array(values, mask=~observed)
    if is_stored(given) or is_sparse(given) or backend_of(given) != "numpy":
        return as_stored(given)
    if isinstance(given, list | tuple):
        return _stack_items(given, name)
    if type(given).__module__.partition(".")[0] == "pyttb":
        return _from_pyttb(given, name)
    if not hasattr(given, "__array__"):
        return given
    # Astropy's masked arrays refuse some conversions that their bare values allow.
    array = np.asanyarray(getattr(given, "unmasked", given))
    # As NumPy and Astropy define it, a mask is True where a cell is missing.
    if isinstance(mask := getattr(given, "mask", None), np.ndarray | np.bool_ | bool):
        return np.ma.array(np.asarray(array), mask=np.broadcast_to(mask, array.shape))
    return array if np.ma.isMaskedArray(array) else np.asarray(array)


def read_dense(given: Any, name: str) -> np.ndarray:
    """Read any dense array into NumPy, as a masked array if it masks any cells."""
    array = without_gradient(as_array(given, name), name)
    if is_stored(array):
        array = array.compute() if hasattr(array, "compute") else array[...]
    return array if np.ma.is_masked(array) else to_numpy(array)


def read_with_nan(given: Any, name: str) -> np.ndarray:
    """Read any dense array into NumPy, with NaN in the cells that it masks."""
    return with_nan(read_dense(given, name))


def materialize_exactly(tensor: Any) -> Any:
    """Compute a lazy frame or stack any list, but refuse one that would lose digits."""
    whole = materialize(tensor)
    if not isinstance(tensor, list | tuple):
        return whole
    values = as_array(whole, "tensor")
    rounded = values.dtype == float and np.any(np.abs(values) >= LARGEST_EXACT)
    if rounded and _has_large_integers(tensor):
        raise large_integer_error("in one array with floats or gaps")
    # A list with labels is stacked by now, and any other is still the list.
    return values if whole is tensor else whole


def _has_large_integers(given: Any) -> bool:
    """Whether any item of a nested list has integers that floats would round."""
    if isinstance(given, list | tuple):
        return any(map(_has_large_integers, given))
    if is_frame(given):
        return bool(Frame(given).large_integers())
    return exceeds_floats(np.asarray(given))


def private_copy(given: Any) -> Any:
    """A copy of an argument, which later edits of that cannot reach.

    Files, dictionaries and other libraries' objects are not copied.
    """
    if type(given) in (list, tuple):
        return type(given)(map(private_copy, given))
    if isinstance(given, dict):
        return {key: private_copy(value) for key, value in given.items()}
    if is_frame(given):
        frame, restore, _ = open_frame(given)
        # A plain copy would still share Arrow's buffers, and the labels' arrays.
        frame = frame.iloc[::-1].iloc[::-1].copy()
        for axis, index in enumerate(frame.axes):
            frame = frame.set_axis(index.copy(deep=True), axis=axis)
        return restore(frame)
    if isinstance(given, Stack):
        return Stack(given.array.copy(), given.labels)
    if backend_of(given) == "pytorch":
        return without_gradient(given, "the imputer's input").clone()
    if isinstance(given, np.ndarray):
        return given if is_stored(given) else given.copy("K")
    is_array = is_instance(given, "xarray", "DataArray") or backend_of(given) == "jax"
    copies = is_array or is_sparse(given) or isinstance(given, set)
    return given.copy() if copies else given


def _from_pyttb(given: Any, name: str) -> Any:
    """The cells of a pyttb tensor, as a NumPy or a SciPy sparse array."""
    if (kind := type(given).__name__) == "tensor":
        return given.data
    if kind == "sptensor":
        coords = given.subs.reshape(-1, len(given.shape)).T.astype(np.intp)
        return scipy.sparse.coo_array((given.vals.ravel(), tuple(coords)), given.shape)
    raise TypeError(
        f"{name} is a pyttb {kind}, which does not hold a tensor's cells. Pass a pyttb "
        "tensor or sptensor, such as its full()."
    )


def _stack_items(items: Sequence[Any], name: str) -> np.ndarray:
    """Stack a list's items by position, keeping their masks."""
    kinds = set(map(type, items))
    if all(issubclass(kind, int | float | np.generic) for kind in kinds):
        return np.asarray(items)
    check_same_order([labels_of(item) for item in items], name)
    parts = [read_dense(item, name) for item in items]
    if len(shapes := list(dict.fromkeys(part.shape for part in parts))) > 1:
        raise ValueError(
            f"The items of {name} need equally many entries, but have the shapes "
            f"{preview(shapes, 4)}. If they are series of different lengths, pad the "
            "shorter ones with NaN, which marks missing cells."
        )
    return np.ma.stack(parts) if any(map(np.ma.is_masked, parts)) else np.stack(parts)
