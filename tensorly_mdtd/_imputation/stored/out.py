"""The ``out`` option: stage a fill in a file, copy it to an array, and read it back.

Nothing can tell in general whether a source is read from ``out``, or whether ``out``
keeps what it is given. So it is written only once the fill is whole, and then checked.
"""

import contextlib
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ..._api.optional import is_instance, require
from ..._api.warnings import warn
from ..._containers.carriers import as_array
from ..._containers.labels import Labels, alignment, bare_mask, labels_of
from ..._containers.labels.matching import Alignment
from ..._containers.stored import PACKING, with_nan
from ..._data.cluster import runs_locally
from ..._machine.memory import machine_memory
from ..._machine.threads import n_threads
from .blocks import BLOCK_CELLS, block_sizes, dask_array

# A store may round a fill, by up to this share of the largest value in its block.
_ROUNDING = 0.01


def checked_out(out: Any, given: Any, tensor: Any, mask: Any) -> tuple[Any, Alignment]:
    """The array inside ``out``, and how to bring the Dask array ``given`` to its order.

    Refuses whatever is already plain to see, so that no work is wasted.
    """
    array = bare_mask(out) if is_instance(out, "xarray", "DataArray") else out
    is_array = isinstance(getattr(array, "dtype", None), np.dtype)
    writable = is_array and hasattr(array, "__setitem__")
    if not writable or labels_of(array) or isinstance(array, dask_array().Array):
        raise TypeError(
            "out must be an array that can be written to, such as a Zarr, HDF5 or "
            f"memory-mapped one, not this {type(out).__name__}. For a file that xarray "
            "opened, pass the file's own array; for a Dask array, pass lazy=True."
        )
    if array.dtype.kind != "f":
        raise TypeError(f"out must hold floats, not {array.dtype}.")
    order = _order_of(labels_of(tensor), labels_of(out), given.ndim)
    if tuple(array.shape) != (shape := order.of_values(given).shape):
        raise ValueError(f"out has shape {array.shape}, but the tensor has {shape}.")
    if any(_holds(array, source) for source in (tensor, mask)):
        raise ValueError("out must not be the tensor or its mask. Pass a new array.")
    _check_exact(array, given)
    first = (slice(1),) * len(shape)
    try:
        array[first] = array[first]
    except Exception as error:  # each library has its own
        raise ValueError("out cannot be written to. Open it for writing.") from error
    folder, needed = tempfile.gettempdir(), given.nbytes + given.size
    if needed > shutil.disk_usage(folder).free:
        raise OSError(
            f"out is written from a temporary copy of {needed / 1e9:,.1f} GB, for "
            f"which {folder} has no room. Set TMPDIR to a folder that has."
        )
    return array, order


def _order_of(ours: Labels | None, theirs: Labels | None, n_modes: int) -> Alignment:
    has_coords = theirs and any(coords is not None for coords in theirs.coords)
    if ours and theirs and (has_coords or set(ours.dims) & set(theirs.dims)):
        try:
            return alignment(ours, theirs, "tensor")
        except ValueError as error:
            raise ValueError(f"out has other labels. {error}") from None
    return Alignment(tuple(range(n_modes)), {})


def _holds(array: Any, source: Any) -> bool:
    cells = as_array(source, "tensor")
    in_memory = isinstance(array, np.ndarray) and isinstance(cells, np.ndarray)
    return np.shares_memory(array, cells) if in_memory else array is source


def _check_exact(array: Any, given: Any) -> None:
    attrs = getattr(array, "attrs", {})
    for name, neutral in PACKING.items():
        if name in attrs and np.ravel(attrs[name])[0] != neutral:
            raise ValueError(
                f"out has the attribute {name}, but the fill is not packed. Remove it."
            )
    rounded = (given.astype(array.dtype) != given) & ~np.isnan(given)
    if not np.can_cast(given.dtype, array.dtype) and rounded.any().compute():
        raise ValueError(
            f"out holds {array.dtype}, which would change observed cells. Make it "
            f"{given.dtype}."
        )


def write(array: Any, filled: Any, given: Any) -> None:
    """Put the fill of ``given`` in ``array``. If that fails, keep it in a file."""
    with contextlib.ExitStack() as cleanup:
        folder = Path(tempfile.mkdtemp(prefix="tensorly-mdtd-"))
        cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
        _stage(filled, folder / "filled.npy")
        _stage(~np.isnan(given), folder / "observed.npy")
        removal = cleanup.pop_all()  # from now on it may be the data's only whole copy
    try:
        places = dask_array().core.slices_from_chunks(block_sizes(array))
        for place in places:
            array[place] = np.array(np.load(folder / "filled.npy", "r")[place])
            if place == places[0]:  # a lossy store should spoil no more than this
                _verify(array, place, folder)
        if hasattr(array, "flush"):
            array.flush()
        for place in places:
            _verify(array, place, folder)
    except BaseException as error:
        error.add_note(
            message := "out is only partly written, so do not use it. The whole fill, "
            f"with every observed cell, is kept in {folder / 'filled.npy'}."
        )
        with contextlib.suppress(UserWarning):  # which must not hide the cause
            warn(message)
        raise
    removal.close()


def _stage(values: Any, path: Path) -> None:
    """Save a Dask array in batches. Only this process writes: others may be remote."""
    np.lib.format.open_memmap(path, "w+", values.dtype, values.shape)
    places = dask_array().core.slices_from_chunks(values.chunks)
    blocks = values.to_delayed().ravel()
    n_cells = 4 * BLOCK_CELLS if runs_locally() else machine_memory() // 64
    step = max(n_threads(), n_cells * len(blocks) // values.size)
    for start in range(0, len(blocks), step):
        done = require("dask", "dask").compute(*blocks[start : start + step])
        for place, block in zip(places[start:], done, strict=False):
            np.load(path, "r+")[place] = block  # a lasting map would stay in memory
        del done


def _verify(array: Any, place: tuple[slice, ...], folder: Path) -> None:
    """Read a block of ``array`` as any tensor is read, and compare it with the fill."""
    found = with_nan(as_array(array, "out")[place])
    wanted = np.load(folder / "filled.npy", "r")[place]
    if np.array_equal(found, wanted):
        return
    observed = np.load(folder / "observed.npy", "r")[place]
    slack = _ROUNDING * np.abs(np.nan_to_num(wanted)).max()
    same = np.isclose(found, wanted, 0, slack * ~observed, equal_nan=True)
    if not same.all():
        cell = np.unravel_index(same.argmin(), same.shape)
        index = tuple(int(i + s.start) for i, s in zip(cell, place, strict=True))
        raise ValueError(
            f"out does not keep what is written to it: cell {index} reads back as "
            f"{found[cell]}, not {wanted[cell]}. Use an array with no lossy filter, "
            "scale factor or valid range, and with NaN for missing cells."
        )
