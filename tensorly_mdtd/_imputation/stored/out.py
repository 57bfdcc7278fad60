"""The ``out`` option: check an array before any work, and then write a fill to it."""

import contextlib
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._api.optional import is_instance
from ..._api.warnings import warn
from ..._containers.labels import Labels, alignment, bare_mask, labels_of
from ..._containers.labels.aligning import Alignment
from ..._containers.stored import PACKING, fill_values
from ..._data.cluster import runs_locally
from ..._machine.threads import n_threads
from .sources import overlaps

# Blocks are computed in batches of about this size, and then written.
_BATCH_BYTES = 2**26


@dataclass(frozen=True)
class Target:
    """The array inside ``out``, and how to bring a fill into its order."""

    array: Any
    order: Alignment

    @classmethod
    def of(cls, out: Any, values: Any, labels: Labels | None, inputs: Any) -> "Target":
        """Refuse an ``out`` that could not hold the Dask array ``values`` exactly.

        ``inputs`` are the arguments that ``values`` is read from.
        """
        array = _writable_array(out)
        order = Alignment(tuple(range(values.ndim)), {})
        if labels is not None and (theirs := labels_of(out)) is not None:
            order = _order_of(labels, theirs)
        if tuple(array.shape) != (shape := order.of_values(values).shape):
            raise ValueError(
                f"out has shape {array.shape}, but the tensor has shape {shape}."
            )
        if overlaps(array, inputs):
            raise ValueError(
                "out must not be the tensor or its mask, nor the same cells of their "
                "file: a failure would leave them half filled."
            )
        _check_holds(out, array.dtype, values)
        first = (slice(1),) * len(shape)
        try:
            array[first] = array[first]
        except Exception as error:  # each library has its own
            raise ValueError(
                f"out cannot be written to ({error}). Open it for writing."
            ) from error
        return cls(array, order)

    def write(self, filled: Any) -> None:
        """Compute a fill into the array, and say so if that is cut short."""
        try:
            self._write(self.order.of_values(filled))
        except BaseException as error:
            message = (
                "The fill was cut short, so out is only partly written. Do not use it."
            )
            error.add_note(message)
            with contextlib.suppress(UserWarning):  # which must not hide the cause
                warn(message)
            raise

    def _write(self, filled: Any) -> None:
        array, dask = self.array, sys.modules["dask"]
        if is_instance(array, "zarr", "Array"):
            whole = getattr(array, "shards", None) or array.chunks
            pairs = zip(filled.chunks, whole, strict=True)
            filled = filled.rechunk([max(c[0] // side, 1) * side for c, side in pairs])
            if not runs_locally() and "Memory" not in type(array.store).__name__:
                filled.store(array, lock=False)  # whole chunks, side by side
                return
        # Only this thread writes, and while no task runs. Another process would write
        # to a copy, and netCDF cannot be read and written at once.
        places = dask.array.core.slices_from_chunks(filled.chunks)
        blocks = filled.to_delayed().ravel()
        step = max(n_threads(), _BATCH_BYTES * len(blocks) // filled.nbytes)
        for start in range(0, len(blocks), step):
            done = dask.compute(*blocks[start : start + step])
            for place, block in zip(places[start:], done, strict=False):
                array[place] = block
            del done
        if hasattr(array, "flush"):
            array.flush()


def _writable_array(out: Any) -> Any:
    array, remedy = out, "For a Dask array, pass lazy=True."
    if is_instance(out, "xarray", "DataArray"):
        array = bare_mask(out)
        remedy = (
            "One that xarray opened is not written back: pass the file's own array."
        )
    numpy_like = isinstance(getattr(array, "dtype", None), np.dtype)
    if (
        not (numpy_like and hasattr(array, "__setitem__"))
        or is_instance(array, "dask.array", "Array")
        or labels_of(array) is not None
    ):
        raise TypeError(
            "out must be an array that can be written to, such as a Zarr, HDF5 or "
            f"memory-mapped one, not this {type(out).__name__}. {remedy}"
        )
    if array.dtype.kind != "f":
        raise TypeError(f"out must hold floats, not {array.dtype}.")
    return array


def _order_of(ours: Labels, theirs: Labels) -> Alignment:
    unrelated = not set(ours.dims) & set(theirs.dims)
    if unrelated and all(coords is None for coords in theirs.coords):
        return Alignment(tuple(range(len(ours.dims))), {})
    try:
        return alignment(ours, theirs, "tensor")
    except ValueError as error:
        raise ValueError(f"out has other labels than the tensor. {error}") from None


def _check_holds(out: Any, dtype: np.dtype, values: Any) -> None:
    """Refuse an array from which an observed cell would not be read back as it is."""
    attrs = dict(getattr(out, "encoding", {})) | dict(getattr(out, "attrs", {}))
    if is_instance(out, "netCDF4", "Variable"):
        attrs = {name: out.getncattr(name) for name in out.ncattrs()}
    for name in sorted(attrs.keys() & PACKING.keys()):
        if np.ravel(attrs[name])[0] != PACKING[name]:
            raise ValueError(
                f"out has the attribute {name}, so its cells would be read back as "
                "other numbers. The fill is not packed: remove that attribute."
            )
    if is_instance(out, "h5py", "Dataset") and out.scaleoffset is not None:
        raise ValueError(
            "out rounds its cells by the filter scaleoffset. Leave that off."
        )
    dtype = min(dtype, np.dtype(attrs.get("dtype", dtype)), key=_capacity)
    codes = fill_values(attrs, dtype)
    if codes or not np.can_cast(values.dtype, dtype):
        changed = values.map_blocks(
            _changes, dtype, codes, dtype=bool, meta=values._meta > 0
        )
        if changed.any().compute():
            code = f" with the fill value {codes[0]}" if codes else ""
            raise ValueError(
                f"out holds {dtype}{code}, which would change observed cells. Make it "
                f"{values.dtype}, with NaN for missing cells."
            )


def _capacity(dtype: np.dtype) -> tuple[bool, int]:
    return dtype.kind == "f", dtype.itemsize


def _changes(block: np.ndarray, dtype: np.dtype, codes: list[Any]) -> np.ndarray:
    with np.errstate(all="ignore"):
        held = block.astype(dtype)
    return ((held != block) | np.isin(held, codes)) & ~np.isnan(block)
